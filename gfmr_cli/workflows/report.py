"""Adding the report to a results folder. It comes last, so that its failure costs nothing else."""

from __future__ import annotations

import gc
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from gfmr_cli.errors import Findings, InputError
from gfmr_cli.options import Options, to_json
from gfmr_cli.results.folder import Record, Results, claim
from gfmr_cli.results.stored import Stored
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.atlas import read_atlas, read_picture, resampled
from gfmr_cli.spaces.base import Space
from gfmr_cli.spaces.volumes import Volume

ENTRY = "report"  # in fit.json
_EXTRAS = ("background", "atlas", "atlas_labels")


def check_report(space: Space, options: Options) -> None:
    """Refuse a wrong atlas or background before the long work, not after it."""
    findings = Findings()
    if options.atlas_labels and not options.atlas:
        findings.add("--atlas-labels needs --atlas.")
    with findings.collect():
        if options.atlas:
            read_atlas(options.atlas, options.atlas_labels, space)
    with findings.collect():
        if options.background:
            _check_background(options.background, space)
    findings.raise_any()


def _check_background(path: Path, space: Space) -> None:
    if not isinstance(space, Volume):
        raise InputError(f"--background is for volumes, but the input is {space.kind}s.")
    if not resampled(*read_picture(path, "--background"), space).any():
        raise InputError(
            f"The background {path} is empty where the images are.\n"
            "Give one in the images' own space."
        )


def report_files(record: Record) -> list[str]:
    return [
        name
        for name in record["files"]
        if name == "report.html" or name.startswith("figures/") or name.endswith("_clusters.tsv")
    ]


def add_report(results: Results, record: Record, options: Options, monitor: Monitor) -> None:
    """After an analysis, whose results are already in place."""
    if not options.report:
        return
    try:
        _write(results, Stored(results.path, record), options, monitor)
    except Exception as error:
        monitor.notice(
            f"The results are saved, but the report could not be drawn ({error!s:.300}). "
            f"To try again: gfmr report {results.path}"
        )


def run_report(options: Options, monitor: Monitor) -> Path:
    if not options.out.is_dir():
        raise InputError(f"{options.out} is not a folder. Give the --out of a fit.")
    with claim(options.out) as results:
        if (record := results.whole_record()) is None:
            raise InputError(f"{options.out} holds no fit.json. Give the --out of a fit.")
        _write(results, Stored(results.path, record), options, monitor)
    return options.out / "report.html"


def _write(results: Results, stored: Stored, options: Options, monitor: Monitor) -> None:
    os.environ["MPLBACKEND"] = "agg"  # No window opens, whatever the shell asks for.
    from gfmr_cli.report.drawing import Extras, draw_report

    record = stored.record
    options = _with_earlier_extras(options, record, monitor)
    check_report(stored.space, options)
    gc.freeze()  # nilearn collects garbage at every slice, which would take most of the time.
    try:
        files = draw_report(stored, Extras(*(getattr(options, x) for x in _EXTRAS)), monitor)
    finally:
        gc.unfreeze()
    record[ENTRY] = {name: to_json(options)[name] for name in _EXTRAS}
    results.add(files.items(), record, drop=report_files(record))


def _with_earlier_extras(options: Options, record: Record, monitor: Monitor) -> Options:
    """The last report's background and atlas stay, unless others are given or they are gone."""
    earlier, kept = record.get(ENTRY) or record["options"], dict[str, Any]()
    for names in _EXTRAS[:1], _EXTRAS[1:]:  # An atlas and its labels go together.
        if getattr(options, names[0]):
            continue
        paths = {x: Path(earlier[x]) for x in names if earlier[x] and not getattr(options, x)}
        if gone := [path for path in paths.values() if not path.exists()]:
            monitor.notice(f"{gone[0]} is gone, so the report is drawn without it.")
        else:
            kept |= paths
    return replace(options, **kept)
