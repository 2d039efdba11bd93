"""Resuming a stored fit: its options, and whether it is still the fit that is asked for."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from gfmr_cli.design.contrasts import contrast_name
from gfmr_cli.errors import InputError, listing
from gfmr_cli.intake.columns.stored_roles import StoredRoles
from gfmr_cli.intake.loading.study import LoadedStudy
from gfmr_cli.intake.plan import Plan
from gfmr_cli.model.specification import choose_node_model
from gfmr_cli.options import SPECS, Options, OptionValues, flag, pick
from gfmr_cli.results.folder import ResultsFolder, claim
from gfmr_cli.results.record import Record, WeightedEntry
from gfmr_cli.spaces.selectors import split_volume
from gfmr_cli.workflows.record import digests, recorded_options
from gfmr_cli.workflows.settings import to_record

# The options that change a fit without changing its inputs' digests or its terms.
_FIT_OPTIONS = ("lam", "method", "tails", "order", "solver", "tol", "max_iter", "demean")
# The options that a later command inherits. Its terms and ROIs to test are always its own.
_OWN = "term", "f_test", "f_test_file", "roi"
_INHERITED = [
    name
    for name, spec in SPECS.items()
    if spec.section not in ("Run", "Report") and name not in _OWN
]
_TERM_OPTIONS = ("formula", "confounds")
_ROLE_OPTIONS = ("id_column", "image_column", "groups", "match")
_CURVE_OPTIONS = ("points", "value", "position", "series")
_INPUT_PATHS = [name for name in _INHERITED if SPECS[name].kind.is_path]


def resolve_options(given: OptionValues, last_run: Callable[[Record], OptionValues]) -> Options:
    """Return the options. Without inputs, they are those of the fit and the command's last run.

    Contrasts are added to the fit's own, so a command can be repeated after one was added.
    """
    options = Options(**given)
    if has_inputs(options):
        with suppress(InputError, OSError):  # A damaged folder is refused later.
            if not options.force and (record := ResultsFolder(options.out).record()):
                return with_stored_contrasts(options, record)
        return options
    with claim(options.out) as results:
        record = results.record()
    if record is None:
        raise InputError(
            f"{options.out} holds no fit.\n"
            "Set --out to the folder of an earlier fit, or add --images and --covariates to fit "
            "the study first."
        )
    inherited = inherited_options({**record.options, **last_run(record)}, options.out)
    return with_stored_contrasts(Options(**{**inherited, **given}), record)


def with_stored_contrasts(options: Options, record: Record) -> Options:
    """Return the options with the fit's own contrasts too, unless they define those again."""
    if not options.force and differences(record.options, to_record(options, _TERM_OPTIONS)):
        return options  # They ask for other terms, which is refused later.
    stored = {contrast_name(x): x for x in pick(Options, record.options).contrast}
    given = {contrast_name(x): x for x in options.contrast}
    if len(given) < len(options.contrast):  # A name that is given twice is refused later.
        return options
    return replace(options, contrast=tuple((stored | given).values()))


def has_inputs(options: Options) -> bool:
    return bool(options.images or options.curves or options.regions or options.covariates)


def inherited_options(recorded: OptionValues, folder: Path) -> OptionValues:
    """Return the options that a later command on this folder starts from."""
    stored = pick(Options, recorded)
    kept = {name: getattr(stored, name) for name in (*_INHERITED, "seed")}
    return kept | {name: _relocated(kept[name], stored.out, folder) for name in _INPUT_PATHS}


def _relocated(paths: Any, was: Path, folder: Path) -> Any:
    """Return the new paths of inputs that were moved or copied together with the results."""
    if not isinstance(paths, Path):
        return paths and tuple(_relocated(path, was, folder) for path in paths)
    with suppress(ValueError):  # Another drive has no relative path.
        moved = Path(os.path.abspath(folder / os.path.relpath(paths, was)))
        if os.path.exists(split_volume(moved)[0]):
            return moved
    return paths


def with_current_paths(record: Record, plan: Plan, options: Options) -> Record:
    """Return the record with the paths at which its inputs are now."""
    now = recorded_options(plan, options)
    paths = {name: now[name] for name in (*_INPUT_PATHS, "out")}
    return replace(record, options={**record.options, **paths})


def earlier_record(results: ResultsFolder, force: bool) -> Record | None:
    """Return the folder's record; or None, after checking that a new fit may be written there."""
    try:
        record = results.record()
    except InputError:
        if not force:
            raise
        record = None
    if record is None:
        results.check_overwrite(force)
    return record


def recorded_roles(record: Record | None, options: Options) -> StoredRoles | None:
    """Return the roles that the fit gave its columns, unless the options now change them.

    --force on other inputs asks for a new fit, which decides the roles afresh.
    """
    if record is None:
        return None
    was, now = pick(Options, record.options), pick(Options, to_record(options, SPECS))
    tables = ("covariates", "curves", "regions") if options.force else ()
    compared = *_ROLE_OPTIONS, *_CURVE_OPTIONS, *tables
    if any(getattr(was, name) != getattr(now, name) for name in compared):
        return None
    are_roles_unknown = was.formula and not now.formula and not record.roles
    is_other_kind = bool(was.curves) != bool(now.curves) or bool(was.regions) != bool(now.regions)
    if is_other_kind or are_roles_unknown:
        return None
    formula = None if was.formula else record.formula
    return StoredRoles(record.roles, record.paired_by, formula, record.space.shape)


def if_same_model(record: Record | None, plan: Plan, options: Options) -> Record | None:
    """Return the record if it has this model and its maps. Else refuse, or with --force None.

    The plan may have more contrasts than the record.
    """
    if record is None:
        return None
    changes = differences(record.options, to_record(options, _FIT_OPTIONS))
    was, now = (choose_node_model(x).key() for x in (record.options, vars(options)))
    changes += ["the model at each node, or its --min-coverage, has changed"] * (was != now)
    changes += ["the kind of outcome has changed"] * (record.space.kind != plan.space.kind.name)
    changes += ["the terms have changed"] * (record.terms != plan.design.terms)
    fitted = [(x.name, x.effects, x.blocks) for x in (record.mixed.factors if record.mixed else ())]
    asked = [(x.name, x.effects, x.blocks) for x in (plan.random.factors if plan.random else ())]
    changes += ["the random terms have changed"] * (fitted != asked)
    entry, asked_for = record.weighted or WeightedEntry(()), plan.extensions
    changed = {
        "--variance-groups": bool(entry.variance_groups) != (asked_for.variance_groups is not None),
        "--variances": entry.has_variances != asked_for.has_variances,
        "--image-confound": len(entry.image_confounds or ()) != asked_for.n_image_confounds,
    }
    changes += [f"{option} has changed" for option in changed if changed[option]]
    lost = [x.name for x in record.contrasts if not any(map(x.is_same, plan.contrasts))]
    changes += [f"the contrasts have changed ({listing(lost)})"] * bool(lost)
    taken = {x.label.lower() for x in record.f_tests}
    changes += [
        f"the contrast {x.name} has the name of an F test"
        for x in plan.contrasts
        if x.label.lower() in taken
    ]
    maps = {y for x in plan.labels for y in plan.space.names_of_maps(x, ("effect", "tails"))}
    gone = [name for name in record.files if name in maps and not (options.out / name).exists()]
    return unless_changed(changes + [f"it lacks {listing(gone, 2)}"] * bool(gone), record, options)


def if_same_inputs(
    record: Record | None, plan: Plan, loaded: LoadedStudy, options: Options
) -> Record | None:
    """Like `if_same_model`, but compare the images, the covariates, the mask and the graph."""
    if record is None:
        return None
    known = {subject.checksum for subject in record.subjects}
    scans = zip(plan.scans, loaded.checksums, strict=True)
    new = listing((scan.name for scan, checksum in scans if checksum not in known), 3)
    was, now = record.inputs, digests(plan, loaded)
    images = "variance maps or confound images" if plan.layers and not new else "images"
    changed = {
        f"the {images} have changed" + (new and f" ({new})"): was.images != now.images,
        "the covariates or groups have changed": was.covariates != now.covariates,
        "the mask has changed": was.mask != now.mask,
        "the graph of neighbours has changed": was.graph != now.graph,
    }
    return unless_changed([change for change, holds in changed.items() if holds], record, options)


def differences(earlier: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """Return a clause for each option that is set in both, and differs."""

    def shown(value: Any) -> Any:
        return list(value) if isinstance(value, tuple) else value

    return [
        f"{flag(name)} was {shown(earlier[name])} and is now {shown(value)}"
        for name, value in now.items()
        if earlier.get(name) not in (value, None) and value is not None
    ]


def unless_changed(changes: list[str], record: Record, options: Options) -> Record | None:
    if not changes:
        return record
    if options.force:
        return None
    raise InputError(
        f"The folder {options.out} already holds a fit, which is not the one asked for: "
        f"{'; '.join(changes)}.\n"
        "Add --force to replace it, with any intervals and tests, or choose another --out."
    )
