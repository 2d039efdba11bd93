"""The report's figures for a table of regions: which interval each shows, and in what units."""

import itertools
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from gfmr_cli.report.clusters import node_units, where_significant
from gfmr_cli.report.figures.canvas import Canvas
from gfmr_cli.report.figures.intervals import MOST_ROWS, RegionRows, interval_plot
from gfmr_cli.report.page.sections import Picture, Section
from gfmr_cli.results.stored import Maps, StoredResults
from gfmr_cli.spaces.layout import NamedRegions


def with_interval_plot(
    section: Section, maps: Maps, stored: StoredResults, layout: NamedRegions
) -> Section:
    """Return the section with its sorted plot: of the coefficient and its interval, or of an F."""
    names = list(itertools.compress(layout.names, stored.inside))
    permutation = stored.record.permutation
    if not section.term.is_joint:
        rows, caption = _coefficients(names, maps, stored)
    elif maps.statistic is not None:
        rows = RegionRows(names, maps.statistic, "F", notes=[f"{x:.1f}" for x in maps.statistic])
        caption = f"The {stored.record.kind_of_t} F of each region."
    else:
        return section
    if permutation and maps.logp is not None:
        rows = replace(rows, marked=where_significant(maps.logp, permutation.alpha))
        caption += f" A filled dot marks an FWE-corrected p of {permutation.alpha} or less."
    if len(names) > MOST_ROWS:
        caption += f" Only the {MOST_ROWS // 2} highest and the {MOST_ROWS // 2} lowest are drawn."
    name = f"contrast-{maps.label}_{'F' if section.term.is_joint else 'effect'}"
    flat_value = section.flat_value if stored.record.lam else None
    picture = Picture.of(name, caption, interval_plot(rows))
    return replace(section, pictures=[picture], flat_value=flat_value)


def missing_plot(counts: NDArray, stored: StoredResults, layout: NamedRegions) -> Canvas:
    """Draw the regions that some scans lack, with the number of those scans."""
    lacking = stored.record.n_subjects - counts
    names = itertools.compress(layout.names, stored.inside)
    incomplete = list(itertools.compress(names, lacking))
    return interval_plot(RegionRows(incomplete, lacking[lacking > 0], "Subjects missing"))


def _coefficients(names: list[str], maps: Maps, stored: StoredResults) -> tuple[RegionRows, str]:
    (limits, about), units = _limits(maps, stored), node_units(stored)
    numbers = np.vstack([maps.effect, *(() if limits is None else limits)]).T
    notes, caption = list(map(_note, numbers)), f"Each region's coefficient{about}"
    title = "Coefficient"
    if (units != 1).any():
        title += " ÷ the region's residual SD"
        caption += (
            " The regions differ greatly in scale, so each is drawn and ranked in units of its "
            "residual SD. Printed values and the files keep the table's units."
        )
    scaled = None if limits is None else limits / units
    return RegionRows(names, maps.effect / units, title, scaled, notes=notes), caption


def _limits(maps: Maps, stored: StoredResults) -> tuple[NDArray | None, str]:
    """Return the best interval that the folder holds, and the words that say which it is."""
    record, uncorrected = stored.record, "It is not corrected for multiple comparisons."
    if record.bootstrap and maps.lower is not None and maps.upper is not None:
        level = f"{100 * record.bootstrap.settings.level:g}%"
        limits = np.array([maps.lower, maps.upper])
        if record.bootstrap.settings.is_simultaneous:
            return limits, f", with its {level} simultaneous interval, which holds for all at once."
        return limits, f", with its {level} bootstrap interval. {uncorrected}"
    space, stats = stored.space, ("variance", "dof")
    if record.lam or not all(map(stored.read_file, space.names_of_maps(maps.label, stats))):
        return None, ". gfmr bootstrap adds intervals."
    variance, df = (space.read_map(stored.folder, maps.label, x)[stored.inside] for x in stats)
    margin = np.sqrt(variance) * stdtrit(df, 0.975)
    how = "of least squares, which assumes independent scans of equal variance"
    if record.mixed:
        how = "of the mixed model, with Satterthwaite's degrees of freedom"
    elif record.is_grouped:
        how = f"from standard errors that are cluster-robust over the groups ({record.grouped_by})"
    limits = np.array([maps.effect - margin, maps.effect + margin])
    return limits, f", with the 95% t interval {how}. {uncorrected}"


def _note(numbers: NDArray) -> str:
    """Write an estimate and any limits, to the second digit of the interval's width."""
    numbers = numbers if np.isfinite(numbers).all() else numbers[:1]
    size = np.ptp(numbers) or abs(numbers[0]) / 10 or 1
    decimals = 1 - int(np.floor(np.log10(size)))
    form = f"z,.{max(decimals, 0)}f" if decimals < 8 and size < 1e9 else ".2e"
    estimate, *limits = (format(x, form).replace("-", "−") for x in numbers.tolist())
    return f"{estimate} [{', '.join(limits)}]" if limits else estimate
