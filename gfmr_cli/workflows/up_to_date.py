"""Telling whether `gfmr fit` asks for the very fit that its folder holds already."""

from contextlib import suppress
from pathlib import Path

import numpy as np
from nibabel.gifti import GiftiImage

from gfmr_cli.errors import InputError, count, listing
from gfmr_cli.intake.plan import Plan
from gfmr_cli.options import Options, pick
from gfmr_cli.results import earlier_report
from gfmr_cli.results.folder import ResultsFolder
from gfmr_cli.results.names import DESCRIPTION, REPORT, table_name
from gfmr_cli.results.record import Record
from gfmr_cli.spaces.image_files import reading
from gfmr_cli.workflows import resuming
from gfmr_cli.workflows.settings import to_record


def fit_to_compare(results: ResultsFolder, force: bool) -> Record | None:
    """Return the stored fit; or None, after checking that a new fit may be written there."""
    with suppress(InputError):
        if not force and (record := results.record()):
            return record
    results.check_overwrite(force)
    return None


def require_same_request(record: Record, plan: Plan, options: Options) -> None:
    """Refuse, before the images are read, if a new fit would differ or files have been lost."""
    resuming.if_same_model(record, plan, options)
    changes = resuming.differences(_details(pick(Options, record.options)), _details(options))
    changes += ["the covariates have changed"] * (not _means_the_same(record, plan))
    changes += ["the mesh has changed"] * (not _has_same_meshes(plan, options.out))
    if len(record.exclusions) != len(plan.excluded):
        changes.append(
            f"{count(len(plan.excluded), 'row or scan', 'rows or scans')} would be left out, "
            f"instead of {len(record.exclusions)}"
        )
    if gone := _lost_files(record, plan, options):
        changes.append(f"{listing(gone, 2)} {'is' if len(gone) == 1 else 'are'} missing")
    resuming.unless_changed(changes, record, options)


def needs_report(record: Record, options: Options) -> bool:
    """Whether the report that the options ask for is missing, incomplete or out of date."""
    stored = vars(record.report_sources)
    is_other = any(x and x != stored[name] for name, x in to_record(options, stored).items())
    files = filter(earlier_report.is_in_any_report, record.files)
    is_whole = REPORT in record.files and all((options.out / x).exists() for x in files)
    return options.report and (is_other or not is_whole or bool(earlier_report.notice(record)))


def _means_the_same(record: Record, plan: Plan) -> bool:
    """Compare what the design does not show: levels' names, and centres, scales and knots."""
    sites = list(dict.fromkeys(plan.covariates.variance_groups or ()))
    if record.weighted and list(record.weighted.variance_groups or ()) != sites:
        return False
    transforms = plan.design.transforms
    for text, states in (record.transforms or {}).items():
        for name, was in states.items():
            now = transforms.get(text, {}).get(name, ())
            if len(now) != len(was) or not np.allclose(now, was, rtol=1e-9, atol=1e-12):
                return False
    return record.reference_levels == plan.design.references


def _has_same_meshes(plan: Plan, folder: Path) -> bool:
    """A mesh's coordinates do not change a fit, but they do change its clusters and figures."""
    if not any(folder.glob("*.surf.gii")):
        return True
    blank = np.zeros(plan.space.shape, bool)
    for name, content in plan.space.base_files(blank, blank):
        if name.endswith(".surf.gii") and (folder / name).is_file():
            with reading(folder / name):
                meshes = map(GiftiImage.from_bytes, ((folder / name).read_bytes(), content))
                was, now = (mesh.agg_data("pointset") for mesh in meshes)
            if not np.array_equal(was, now):
                return False
    return True


def _lost_files(record: Record, plan: Plan, options: Options) -> list[str]:
    """Return the fit's own files that are gone. Other commands make theirs again."""
    labels = (x.label for x in (*record.mapped_terms, *record.f_tests))
    added = {
        name
        for label in labels
        for name in (
            *plan.space.names_of_maps(label, record.added_stats(label)),
            table_name(label, False, "regions"),
        )
    }
    own = (x for x in record.files if x not in added and not earlier_report.is_in_any_report(x))
    return [name for name in own if name != DESCRIPTION and not (options.out / name).exists()]


def _details(options: Options) -> dict[str, object]:
    """Return what changes a fit's files too, but may differ in a command that only resamples it."""
    values = {name: getattr(options, name) for name in ("seed", "rho", "batch_size")}
    return {name: "not given" if value is None else value for name, value in values.items()}
