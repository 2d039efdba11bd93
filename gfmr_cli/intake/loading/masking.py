"""The nodes that are fitted, once every scan's values have been seen."""

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.names import quote
from gfmr_cli.errors import InputError, InputErrors, listing
from gfmr_cli.intake.plan import Plan
from gfmr_cli.model.dataset import Coverage
from gfmr_cli.model.study import Study
from gfmr_cli.qc.screening import ScanScreen
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.layout import Line

WORTH_A_HINT = 0.02  # Incomplete nodes that most scans have, as a fraction of the complete ones.


def final_mask(
    plan: Plan, screen: ScanScreen, coverage: Coverage, min_coverage: float | None, monitor: Monitor
) -> NDArray:
    """Return the mask, flattened as the scans are, with a notice of the nodes that it loses."""
    space, errors = plan.space, InputErrors()
    where = "" if plan.domain.mask is None else " inside the mask"
    for i, what in sorted(_empty_scans(plan, screen).items()):
        what = "zero or NaN" if space.kind.drops_zeros else what
        errors.add(f"{plan.scans[i].image} is all {what}{where}.\n{_advice(plan, i)}")
    errors.raise_any()
    automatic = plan.domain.mask is None and not space.keeps_constant_nodes
    wanted = screen.allowed & (coverage.varies if automatic else True)
    inside, node = wanted & coverage.is_fittable, space.kind.node_nouns[0]
    if min_coverage is None:
        hint = _hint(plan, screen, int(inside.sum()))
        _notice_incomplete(plan, screen, hint, monitor)
        fault = "is finite in all subjects and differs between them." + hint.replace(" ", "\n", 1)
    else:
        _notice_uncovered(plan, wanted, coverage, min_coverage, monitor)
        most = coverage.counts[screen.allowed].max()
        fault = (
            f"meets --min-coverage {min_coverage:g}, has enough subjects for the design, and has "
            f"values that differ between them.\nThe best-covered {node} has values for {most:,} of "
            f"the {len(plan.scans):,} {plan.roles.row_noun}s."
        )
    if not (inside & coverage.varies).any():
        raise InputError(f"The mask is empty: no {node}{where} {fault}")
    return inside


def with_enough_overlap(
    plan: Plan, inside: NDArray, n_nonzero: NDArray, monitor: Monitor
) -> NDArray:
    """Return the mask without the nodes that are non-zero in fewer scans than --min-overlap."""
    if not (least := plan.domain.min_overlap):
        return inside
    kind, kept = plan.space.kind, inside & (n_nonzero >= least)
    if not kept.any():
        raise InputError(
            f"The mask is empty: no {kind.node_nouns[0]} is non-zero in as many scans as "
            f"--min-overlap {least:,} requires.\nThe largest overlap is "
            f"{n_nonzero[inside].max():,} of {len(plan.scans):,} scans. Lower --min-overlap."
        )
    monitor.status(
        f"--min-overlap {least:,} keeps {kept.sum():,} of {kind.count_nodes(int(inside.sum()))}."
    )
    return kept


def _empty_scans(plan: Plan, screen: ScanScreen) -> dict[int, str]:
    """Return what each empty scan is all of.

    A row of zeros is not empty among regions that are each 0 in other scans, as lesion loads are.
    """
    if not (plan.space.has_own_scales and screen.empty):
        return screen.empty
    loaders = plan.source.loaders([scan.index for scan in plan.scans])
    zeros = np.array([load()[screen.allowed] == 0 for load in loaders])
    is_blank = np.asarray(zeros.all(axis=1))
    if zeros.shape[1] > 1 and not zeros[~is_blank].any(axis=0).all():
        return screen.empty
    return {i: what for i, what in screen.empty.items() if not is_blank[i]}


def notice_lost_confounds(plan: Plan, study: Study, monitor: Monitor) -> None:
    if lost := int(np.count_nonzero(study.nodewise.ranks < len(plan.design.terms))):
        monitor.notice(
            f"At {plan.space.kind.count_nodes(lost)}, the subjects who have a value do not "
            "determine every unpenalised term, as when a whole site is missing. The maps of the "
            "penalised terms are valid there, but those of the intercept and the confounds are not "
            "estimable."
        )


def _hint(plan: Plan, screen: ScanScreen, n_complete: int) -> str:
    lacking, kind = screen.missing_by_node, plan.space.kind
    more = int(np.count_nonzero((lacking > 0) & (lacking <= len(plan.scans) / 2)))
    if more <= WORTH_A_HINT * n_complete:
        return ""
    return (
        f" --min-coverage 0.5 would keep up to {kind.count_nodes(more)} of those with missing "
        "values, by fitting each one to the subjects who have a value there."
    )


def _notice_incomplete(plan: Plan, screen: ScanScreen, hint: str, monitor: Monitor) -> None:
    kind, lacking = plan.space.kind, screen.missing_by_node
    in_all = np.count_nonzero(is_empty := lacking == len(plan.scans))
    # A variance of 0 in every scan is mere background, as an effect of 0 is.
    if lacking[~is_empty].any() or (in_all and not plan.extensions.has_variances):
        nodes = kind.count_nodes(int(np.count_nonzero(lacking)))
        others = ", or for having no first-level variance" * plan.extensions.has_variances
        others += ", or for having no value in a confound image" * bool(
            plan.extensions.n_image_confounds
        )
        worst = int(screen.missing_by_scan.argmax())
        own = int(screen.missing_by_scan[worst] - in_all)
        monitor.notice(
            f"Outside the mask for being {'0, ' * kind.drops_zeros}NaN or "
            f"infinite{others}{',' * bool(others)} in at least one scan: {nodes}."
            + f" Of these, {in_all:,} {'is' if in_all == 1 else 'are'} missing in every subject."
            * bool(in_all)
            + (
                f" {'The scan of ' * bool(others)}{plan.scans[worst].image} lacks the most"
                f"{' of the rest' * bool(in_all)}: {own:,}."
                if own
                else ""
            )
            + hint
        )


def _notice_uncovered(
    plan: Plan, wanted: NDArray, coverage: Coverage, min_coverage: float, monitor: Monitor
) -> None:
    nodes = plan.space.kind.count_nodes
    if few := int(np.count_nonzero(wanted & ~coverage.is_covered)):
        monitor.notice(
            f"Outside the mask, since fewer than {100 * min_coverage:g}% of the "
            f"{plan.roles.row_noun}s have a value there: {nodes(few)}."
        )
    if lost := listing(_lost_series(plan, wanted, coverage.is_covered)):
        monitor.notice(
            f"Every point of {lost} is missing too often. As a result, {lost} cannot be analysed "
            "at all, unless you lower --min-coverage."
        )
    if alike := int(np.count_nonzero(wanted & coverage.is_covered & ~coverage.is_fittable)):
        monitor.notice(
            "Outside the mask, since the subjects who have a value there are too few, or too alike "
            f"in their covariates, to estimate the terms: {nodes(alike)}."
        )


def _lost_series(plan: Plan, wanted: NDArray, is_covered: NDArray) -> list[str]:
    """Return the names of the series, such as tracts, of which no point is left."""
    line = plan.space.layout
    if not (isinstance(line, Line) and line.series):
        return []
    runs = (run for run in line.runs if wanted[run].any() and not (wanted & is_covered)[run].any())
    return [line.series[run.start] for run in runs]


def _advice(plan: Plan, i: int) -> str:
    column, name = plan.roles.names_subjects, plan.scans[i].id
    how = (
        f""", for example with --where "{quote(column)} != {name!r}\"""" if column and name else ""
    )
    return f"Check that scan's data, or leave the scan out{how}. Nothing was fitted."
