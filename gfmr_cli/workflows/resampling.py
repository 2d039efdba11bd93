"""What bootstrap and permute share: the fit that they add to, and their checkpoints."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gfmr_cli.errors import InputError, listing
from gfmr_cli.inference.checkpoint import Checkpoint, read_header, size_on_disk
from gfmr_cli.inference.runner import Runner, require_resamplable
from gfmr_cli.intake.reading import Reading, read_study
from gfmr_cli.intake.scratch import require_disk
from gfmr_cli.options import SPECS, Options, flag, from_json, to_json
from gfmr_cli.results.folder import CHECKPOINTS, Record, Results, claim
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.workflows.fit import checked_plan, fit_and_write, open_run
from gfmr_cli.workflows.planning import Plan
from gfmr_cli.workflows.record import option_entries, term_entries

# The options that change a fit without changing its inputs' digests or its terms.
_SHAPE_THE_FIT = ("lam", "method", "tails", "order", "solver", "tol", "max_iter")
_INPUT_PATHS = ("images", "curves", "covariates", "mask", "mesh", "edges")


def resolve_options(given: Mapping[str, Any], entry: str) -> Options:
    """Without inputs, the options are those of the fit in --out, and of its last `entry`."""
    options = Options(**given)
    if options.images or options.curves or options.covariates:
        return options
    with claim(options.out) as results:
        record = results.whole_record()
    if record is None:
        raise InputError(
            f"{options.out} holds no fit to take the inputs from.\n"
            "Give the --out of an earlier fit, or --images and --covariates."
        )
    stored = record["options"] | record.get(entry, {}).get("options", {})
    kept = {x for x, spec in SPECS.items() if spec.section not in ("Run", "Report")} - {"term"}
    for name in _INPUT_PATHS:
        stored[name] = _followed(stored[name], stored["out"], options.out)
    return replace(from_json({x: stored[x] for x in stored if x in kept or x == "seed"}), **given)


def _followed(paths: Any, was: str, folder: Path) -> Any:
    """Inputs that were moved or copied together with the results are taken from their new place."""
    if not isinstance(paths, str):
        return paths and [_followed(path, was, folder) for path in paths]
    with suppress(ValueError):  # Another drive has no relative path.
        if os.path.exists(moved := os.path.abspath(folder / os.path.relpath(paths, was))):
            return moved
    return paths


@dataclass(frozen=True, eq=False)
class Resampling:
    """A fit that is on disk, with its images at hand."""

    options: Options
    results: Results
    plan: Plan
    reading: Reading
    record: Record
    runner: Runner

    def require_same(self, name: str, settings: Mapping[str, Any], finished: Record | None) -> None:
        """Refuse to discard replicates, or results, that were made with other settings."""
        file, header = self._checkpoint_file(name), None
        if file.exists():
            with file.open("rb") as stream:
                header = read_header(stream)
        earlier = header or finished
        if earlier and not self.options.force and (changes := _differences(earlier, settings)):
            raise InputError(
                f"{self.options.out} holds replicates made otherwise: {listing(changes)}.\n"
                "Give --force to replace them, or choose another --out."
            )

    @contextmanager
    def checkpoint(
        self, name: str, n_replicates: int, width: int, subject: Mapping[str, Any]
    ) -> Iterator[Checkpoint]:
        file = self._checkpoint_file(name)
        needed = size_on_disk(n_replicates, width) - (file.stat().st_size if file.exists() else 0)
        require_disk(self.results.path, needed, f"Storing {n_replicates:,} replicates")
        file.parent.mkdir(exist_ok=True)
        file.touch()
        with file.open("r+b") as stream:
            yield Checkpoint(stream, width, {**subject, "inputs": self.record["inputs"]})

    def own_options(self, section: str) -> dict[str, Any]:
        plain = to_json(self.options)
        return {x: plain[x] for x, spec in SPECS.items() if spec.section == section or x == "seed"}

    def _checkpoint_file(self, name: str) -> Path:
        return self.results.path / CHECKPOINTS / f"{name}.ckpt"


@contextmanager
def open_resampling(
    options: Options, monitor: Monitor, check: Callable[[Plan, Options], object]
) -> Iterator[Resampling]:
    """Read the images, and fit them unless the folder holds that very fit."""
    require_resamplable(options.method)
    with open_run(options, monitor) as run:
        record = _earlier_record(run.results, options)
        plan = checked_plan(options, run.results, run.recorder)
        record = _check_model(record, plan, options)
        check(plan, options)
        reading = read_study(plan, options, run.workers.threads, run.recorder, keep_images=True)
        record = _unless_changed(record, options, lambda old: _changed_inputs(old, plan, reading))
        record = record or fit_and_write(run, plan, reading)
        now = option_entries(options)  # The inputs are the fit's, wherever they are today.
        record["options"] |= {name: now[name] for name in (*_INPUT_PATHS, "out")}
        runner = Runner(reading.study, options.seed, run.workers, monitor)
        try:
            yield Resampling(options, run.results, plan, reading, record, runner)
        except KeyboardInterrupt:
            monitor.notice("The finished replicates are kept. The same command goes on from them.")
            raise


def rehearse(plan: Plan, options: Options) -> None:
    """For a dry run, the checks of `open_resampling` that need no images."""
    require_resamplable(options.method)
    _check_model(_earlier_record(Results(options.out), options), plan, options)


def _check_model(record: Record | None, plan: Plan, options: Options) -> Record | None:
    return _unless_changed(record, options, lambda old: _changed_model(old, plan, options))


def _earlier_record(results: Results, options: Options) -> Record | None:
    try:
        record = results.whole_record()
    except InputError:
        if not options.force:
            raise
        record = None
    if record is None:
        results.require_room(options.force)
    return record


def _unless_changed(
    record: Record | None, options: Options, find_changes: Callable[[Record], list[str]]
) -> Record | None:
    if record is None or not (changes := find_changes(record)):
        return record
    if options.force:
        return None
    raise InputError(
        f"The fit in {options.out} is not the one asked for: {'; '.join(changes)}.\n"
        "Give --force to replace it and its inference, or choose another --out."
    )


def _changed_model(record: Record, plan: Plan, options: Options) -> list[str]:
    plain = to_json(options)
    changes = _differences(record["options"], {name: plain[name] for name in _SHAPE_THE_FIT})
    entries = term_entries(plan)
    changes += [f"the {key} have changed" for key in entries if entries[key] != record[key]]
    maps = {plan.space.map_name(x, stat) for x in plan.labels for stat in ("effect", "tails")}
    gone = [name for name in record["files"] if name in maps and not (options.out / name).exists()]
    return changes + [f"it lacks {listing(gone, 2)}"] * bool(gone)


def _changed_inputs(record: Record, plan: Plan, reading: Reading) -> list[str]:
    known = {subject["checksum"] for subject in record["subjects"]}
    subjects = zip(plan.subjects, reading.checksums, strict=True)
    new = listing((subject.name for subject, checksum in subjects if checksum not in known), 3)
    wording = {
        "images": "the images have changed" + (new and f" ({new})"),
        "covariates": "the covariates or groups have changed",
        "mask": "the mask has changed",
        "graph": "the graph has changed",
    }
    digests = reading.digests(plan)
    return [wording[part] for part in digests if digests[part] != record["inputs"][part]]


def _differences(earlier: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    return [
        f"{flag(name)} was {earlier[name]} and is now {value}"
        for name, value in now.items()
        if earlier.get(name) not in (value, None) and value is not None
    ]
