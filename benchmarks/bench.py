"""Running gfmr and its rivals on the studies of a scratch folder."""

from __future__ import annotations

import json
import sys
from dataclasses import dataclass
from pathlib import Path

from benchmarks import cases
from benchmarks.measure import Cost, measure, row


@dataclass(frozen=True)
class Bench:
    scratch: Path
    data: Path | None  # the folder of public data sets
    earlier: Path | None  # a checkout of another version

    @property
    def out(self) -> Path:
        return self.scratch / "out"

    @property
    def versions(self) -> list[dict[str, str]]:
        """The environment in which each version runs: this one, and any earlier one."""
        return [{}, *([{"PYTHONPATH": str(self.earlier)}] if self.earlier else [])]

    def gfmr(self, *options: object, command: str = "fit", repeats: int = 1, **env: str) -> Cost:
        line = [sys.executable, "-P", "-m", "gfmr_cli", command, "--out", self.out, "--force"]
        return measure([*line, "--no-report", *options], repeats, **env)

    def rival(self, name: str, case: cases.Case, repeats: int = 1) -> Cost:
        script = Path(__file__).with_name("rivals.py")
        return measure([sys.executable, script, name, case.folder, self.scratch / name], repeats)

    @property
    def record(self) -> dict:
        return json.loads((self.out / "fit.json").read_text())


def show(name: str, cost: Cost, base: Cost | None = None, of: str = "", digits: int = 1) -> Cost:
    ratio = f"{cost.seconds / base.seconds:.{digits}f}× {of}" if base else ""
    row(name, f"{cost.seconds:.1f}", f"{cost.megabytes:.0f}", ratio)
    return cost
