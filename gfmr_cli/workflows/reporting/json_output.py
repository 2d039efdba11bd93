"""The object that --json prints. Its keys are promised to scripts; see docs/reference/json.md."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gfmr_cli import __version__
from gfmr_cli.results.names import RECORD

if TYPE_CHECKING:
    from gfmr_cli.report.findings.sentences import Finding
    from gfmr_cli.results.record import Record

NOT_CONVERGED = 3  # the exit status


class RunStatus(StrEnum):
    DONE = "done"
    UP_TO_DATE = "up_to_date"
    DRY_RUN = "dry_run"
    NOT_CONVERGED = "not_converged"
    ERROR = "error"


@dataclass
class JsonOutput:
    """What a command did. The command fills it in as it goes, so an error keeps what is known."""

    version: str = __version__
    command: str | None = None
    status: RunStatus = RunStatus.DONE
    exit_status: int = 0
    out: str | None = None
    findings: list[dict[str, Any]] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    files: list[str] = field(default_factory=list)
    plan: str | None = None

    def add_files(self, out: Path, files: Sequence[Path]) -> None:
        self.out, self.files = os.path.abspath(out), list(map(os.path.abspath, files))

    def add_results(self, folder: Path, record: Record) -> list[Finding]:
        """Add a results folder's files, its findings, and the notices of all its commands.

        Returns the findings of the tested terms, which a summary shows too.
        """
        from gfmr_cli.workflows.reporting.findings import tested_findings, untested_findings

        files = (folder / name for name in (RECORD, *record.files))
        self.add_files(folder, [file for file in files if file.exists()])
        self.notices[:0] = record.notices
        tested = tested_findings(folder, record)
        self.findings = [_finding(x, record) for x in tested + untested_findings(folder, record)]
        return tested

    def text(self) -> str:
        """Return one line of JSON. It is ASCII, so that no terminal's encoding can damage it."""
        entries = asdict(self) | {"notices": list(dict.fromkeys(self.notices))}
        return json.dumps(entries, allow_nan=False)


def _finding(finding: Finding, record: Record) -> dict[str, Any]:
    section = finding.section
    term, test = section.term, section.test
    peak = section.peak and {x: _plain(y) for x, y in section.peak.items() if x != "index"}
    strongest = {}
    if section.significant and section.strongest is not None:
        strongest = section.significant.rows[section.strongest]
    return {
        "term": term.label,
        "name": term.name,
        "meaning": (record.meanings or {}).get(term.label),
        "sentence": finding.sentence,
        "details": [*finding.details, *filter(None, [finding.caution])],
        "tested": test is not None,
        "significant": test and finding.is_significant,
        "p_fwe": test and test.smallest_p,
        "n_significant": test and test.n_significant,
        "statistic": test and test.statistic,
        "n_perm": test and test.n_perm,
        "sign": strongest.get("sign"),
        "peak": peak,
    }


def _plain(value: Any) -> Any:
    """JSON has neither numpy's numbers, nor NaN or infinity."""
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
