"""What is recorded of a new fit: the record, and design.tsv."""

import hashlib
import itertools
import os
import platform
from collections.abc import Mapping
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import numpy as np

from gfmr_cli import __version__
from gfmr_cli.design.marginal.curves import fitted_curves
from gfmr_cli.intake.columns.stored_roles import without_points
from gfmr_cli.intake.loading.paths import expand
from gfmr_cli.intake.loading.study import LoadedStudy
from gfmr_cli.intake.plan import Plan
from gfmr_cli.intake.store.geometry import as_option
from gfmr_cli.model.estimators.adaptive.choices import Blend
from gfmr_cli.model.estimators.base import Fit
from gfmr_cli.model.estimators.selection import Selection
from gfmr_cli.options import SPECS, Options, OptionValues
from gfmr_cli.results import record
from gfmr_cli.workflows.settings import to_record

_LIBRARIES = ("numpy", "scipy", "numba", "nibabel", "formulaic")


def make_record(
    plan: Plan,
    loaded: LoadedStudy,
    fit: Fit,
    options: Options,
    tails: Mapping[str, Mapping[str, float]],
    notices: list[str],
) -> record.Record:
    """Return a new fit's record."""
    study, space = loaded.study, plan.space
    return record.Record(
        format=record.FORMAT,
        version=__version__,
        n_subjects=len(plan.scans),
        n_groups=study.n_groups,
        n_nodes=study.graph.n_nodes,
        n_edges=study.graph.n_edges,
        method=options.method,
        lam=fit.lam,
        solver=fit.solution.solver,
        converged=bool(fit.solution.converged),
        error_bound=fit.solution.error_bound,
        iterations=fit.solution.iterations,
        sigma=study.nodewise.residual_sd,
        formula=plan.covariates.formula.text,
        terms=plan.design.terms,
        contrasts=plan.contrasts,
        reference_levels=plan.design.references,
        cross_validation=_validation(fit.selection, len(study.sums.by_fold)),
        space=record.SpaceEntry(space.kind.name, space.shape, space.suffix),
        paired_by=plan.roles.paired_by,
        exclusions=plan.excluded,
        options=recorded_options(plan, options),
        versions={"python": platform.python_version(), **{x: version(x) for x in _LIBRARIES}},
        inputs=digests(plan, loaded),
        subjects=tuple(_subject(scan.name, i, loaded) for i, scan in enumerate(plan.scans)),
        tails=tails,
        notices=tuple(notices),
        files=(),
        roles=without_points(plan.roles),
        adaptive=blends_by_label(plan, fit) or None,
        meanings=plan.meanings,
        transforms=plan.design.transforms or None,
        fitted_curves=fitted_curves(plan.design) or None,
        n_distinct_subjects=plan.covariates.grouping.n_people,
    )


def _subject(name: str, i: int, loaded: LoadedStudy) -> record.SubjectEntry:
    outliers, checksum = loaded.outliers, loaded.checksums[i]
    residual, reason = round(float(outliers.relative_rms[i]), 3), outliers.reasons.get(i)
    return record.SubjectEntry(name, checksum, residual, i in outliers.unusual, reason)


def blends_by_label(plan: Plan, fit: Fit) -> dict[str, Blend | None]:
    labels = itertools.compress(plan.labels, plan.design.basis.penalised)
    return dict(zip(labels, fit.blends, strict=False))


def recorded_options(plan: Plan, options: Options) -> OptionValues:
    """A glob or a list may later name other files, so the files themselves are recorded.

    A store's own mask is recorded as if it had been given.
    """
    if (store := plan.outcomes.store) and not options.mask:
        options = replace(options, mask=as_option(store.geometry.masks))
    variances = tuple(expand(options.variances, options.encoding))
    return to_record(replace(options, images=plan.outcomes.images, variances=variances), SPECS)


def digests(plan: Plan, loaded: LoadedStudy) -> record.Digests:
    study, checksums = loaded.study, itertools.chain(loaded.checksums, *loaded.layer_checksums)
    return record.Digests(
        images=_digest("".join(checksums).encode(), plan.space.geometry()),
        covariates=covariates_digest(plan),
        mask=_digest(np.packbits(loaded.inside).tobytes()),
        graph=_digest(study.graph.edges.astype("<i4").tobytes(), study.graph.weights.tobytes()),
    )


def covariates_digest(plan: Plan) -> str:
    X, groups = plan.design.X.astype(np.float32), plan.covariates.groups
    random = plan.random.to_bytes() if plan.random else b""
    sites = b"" if plan.variance_groups is None else plan.variance_groups.astype("<i4").tobytes()
    return _digest(X.tobytes(), groups.tobytes(), random, sites)


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()


def _validation(selection: Selection | None, n_folds: int) -> record.CrossValidation | None:
    if selection is None:
        return None
    return record.CrossValidation(
        n_folds=n_folds,
        lam=tuple(score.lam for score in selection.scores),
        error=tuple(score.error for score in selection.scores),
        ols_error=selection.ols_error,
        flat_error=selection.flat_error,
        flat=selection.flat,
        lam_to_explore=selection.lam_to_explore if selection.flat else None,
    )


def design_rows(plan: Plan, absolute: bool = True) -> tuple[list[str], list[list[object]]]:
    """Return the header and rows of design.tsv: each scan's image, table line and covariates."""
    labels = {
        "group_id": plan.covariates.group_names,
        "variance_group": plan.covariates.variance_groups,
    }
    labels = {name: cells for name, cells in labels.items() if cells}
    layers = {x.request.layer.replace(" ", "_") + "_image": x for x in plan.layer_files}
    rows: list[list[object]] = []
    for i, scan in enumerate(plan.scans):
        files = [scan.image, *(x.name_of(scan.index) for x in layers.values())]
        if absolute and plan.outcomes.are_files:
            files = [Path(os.path.abspath(x)).as_posix() for x in files]
        line = plan.table.lines[scan.row] if plan.table else ""
        values = [int(x) if x.is_integer() else x for x in plan.design.X[i].tolist()]
        rows.append(
            [scan.id, files[0], line, *(x[i] for x in labels.values() if x), *files[1:], *values]
        )
    header = ["subject_id", "image", "table_line", *labels, *layers]
    return header + [term.label for term in plan.design.terms], rows
