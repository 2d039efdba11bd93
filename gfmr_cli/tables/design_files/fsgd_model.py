"""Saying where the fitted model differs from the one that FreeSurfer makes of an FSGD file."""

import numpy as np

from gfmr_cli.design.formula import Formula
from gfmr_cli.design.names import quote
from gfmr_cli.errors import listing
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.cells import to_number_by_own_mark
from gfmr_cli.tables.design_files.fsgd import CLASS, SUBJECT, GroupDescriptor

DEMEANED_TOLERANCE = 0.01  # the mean, in SDs, that rounding may leave in a demeaned variable


def compare_with_freesurfer(
    fsgd: GroupDescriptor,
    formula: Formula,
    confounds: Formula | None,
    is_default: bool,
    monitor: Monitor,
) -> None:
    """Name each line of the file that the model does not follow, with a formula that does.

    `is_default` says that the user gave no formula.
    """
    terms = formula.terms + (confounds.terms if confounds else ())
    sources = [{name for factor in term for name in factor.columns} for term in terms]
    factors = {factor.name for term in terms for factor in term}
    used = [x for x in fsgd.names if any(x in source for source in sources)]
    variables = [x for x in used if x not in (SUBJECT, CLASS)]
    crossed = [x for x in variables if any({x, CLASS} <= source for source in sources)]
    shared = [x for x in variables if x not in crossed and CLASS in used]
    flags = {x: _unmet_flags(fsgd, x, factors) for x in variables}
    written = [_as_flagged(fsgd, x) for x in variables]
    slopes = f"({' + '.join(written)})" if len(written) > 1 else "".join(written)
    doss, dods = (
        f'--formula "{text}"' + " without --confounds" * bool(confounds)
        for text in (" + ".join([CLASS] * (CLASS in used) + written), f"{CLASS} * {slopes}")
    )
    name = fsgd.path.name
    if fsgd.slopes == "DODS" and shared:
        monitor.notice(
            f"{name} asks for DODS, a slope for each class, but in this model the classes share "
            f"one slope of {listing(shared)} (DOSS). For DODS, use {dods}."
        )
    elif fsgd.slopes == "DOSS" and crossed:
        monitor.notice(
            f"{name} asks for DOSS, one slope for all classes, but the formula gives each class "
            f"its own slope of {listing(crossed)} (DODS). For DOSS, use {doss}."
        )
    elif not fsgd.slopes and shared and is_default:
        monitor.status(
            "The classes share their slopes (DOSS). FreeSurfer's default is DODS, a slope for each "
            f"class. For DODS, use {dods}."
        )
    if unmet := sorted({flag for some in flags.values() for flag in some}):
        wants_dods = CLASS in used and (fsgd.slopes == "DODS" or (crossed and not fsgd.slopes))
        changed = [x for x in variables if flags[x]]
        affected = "The intercept is"
        if any("DeMeanFlag" in flags[x] for x in crossed):
            affected = "The intercept and the differences between the classes are"
        effects = {
            "DeMeanFlag": f"{affected} estimated at a value of 0, and not at the mean.",
            "ReScaleFlag": "Slopes are per unit and not per standard deviation.",
        }
        monitor.notice(
            f"{name} sets {' and '.join(unmet)}, but gfmr follows only the formula, and so uses "
            f"{listing(changed)} unchanged. {' '.join(effects[flag] for flag in unmet)} To follow "
            f"the file, use {dods if wants_dods else doss}."
        )


def _unmet_flags(fsgd: GroupDescriptor, variable: str, factors: set[str]) -> list[str]:
    """Return the flags that would change this variable, which the `factors` do not follow."""
    mean, sd = _mean_and_sd(fsgd, variable)
    is_plain, is_centred = variable in factors, f"center({variable})" in factors
    needs_demeaning = fsgd.demeans and is_plain and abs(mean) > DEMEANED_TOLERANCE * sd
    needs_rescaling = fsgd.rescales and (is_plain or is_centred) and abs(sd - 1) > 0.05
    return ["DeMeanFlag"] * needs_demeaning + ["ReScaleFlag"] * needs_rescaling


def _as_flagged(fsgd: GroupDescriptor, variable: str) -> str:
    """Return the variable as a formula must write it to follow the file's flags."""
    if fsgd.demeans:
        return f"{'scale' if fsgd.rescales else 'center'}({quote(variable)})"
    if fsgd.rescales and (sd := _mean_and_sd(fsgd, variable)[1]):
        return f"I({quote(variable)} / {sd:.6g})"
    return quote(variable)


def _mean_and_sd(fsgd: GroupDescriptor, variable: str) -> tuple[float, float]:
    numbers = map(to_number_by_own_mark, fsgd.column(variable))
    values = [x for x in numbers if x is not None] or [0.0]
    return float(np.mean(values)), float(np.std(values))
