"""The figures of a table of regions: which interval each shows, and in what units."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.report.charts.intervals import RegionRows
from gfmr_cli.report.clusters import node_units, where_significant
from gfmr_cli.report.findings.wording import number
from gfmr_cli.results.stored import Maps, StoredResults


@dataclass(frozen=True)
class RegionView:
    names: list[str]  # of the nodes of the mask

    @classmethod
    def of(cls, names: Sequence[str], inside: NDArray) -> Self:
        return cls(list(itertools.compress(names, inside)))

    def coefficients(self, maps: Maps, stored: StoredResults) -> tuple[RegionRows, str]:
        """Return each region's coefficient with its interval, and a caption."""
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
        return RegionRows(self.names, maps.effect / units, title, scaled, notes=notes), caption

    def values(self, values: NDArray, title: str) -> tuple[RegionRows, str]:
        """Return the values of any other map, and a caption."""
        rows = RegionRows(self.names, values, title, notes=[number(x) for x in values])
        return rows, f"{title} in each region."


def with_marks(
    rows: RegionRows, caption: str, maps: Maps | None, stored: StoredResults
) -> tuple[RegionRows, str]:
    """Mark the significant regions, if the term was tested."""
    if not (permutation := stored.record.permutation) or not maps or maps.logp is None:
        return rows, caption
    caption += f" A filled dot marks an FWE-corrected p of {permutation.alpha} or less."
    return replace(rows, marked=where_significant(maps.logp, permutation.alpha)), caption


def _limits(maps: Maps, stored: StoredResults) -> tuple[NDArray | None, str]:
    """Return the best interval that the folder holds, and the words that say which it is."""
    record, uncorrected = stored.record, "The intervals are not corrected for multiple comparisons."
    if record.bootstrap and maps.lower is not None and maps.upper is not None:
        level = f"{100 * record.bootstrap.settings.level:g}%"
        limits = np.array([maps.lower, maps.upper])
        if record.bootstrap.settings.is_simultaneous:
            return (
                limits,
                f", with its {level} simultaneous interval, which holds for all regions at once.",
            )
        return limits, f", with its {level} bootstrap interval. {uncorrected}"
    variance, df = (stored.fit_map(maps.label, stat) for stat in ("variance", "dof"))
    if record.lam or variance is None or df is None:
        return None, ". Run gfmr bootstrap to add intervals."
    from scipy.special import stdtrit  # Other reports need not wait for it.

    margin = np.sqrt(variance) * stdtrit(df, 0.975)
    how = "of least squares, which assumes independent scans of equal variance"
    if record.mixed:
        how = "of the mixed model, with Satterthwaite's degrees of freedom"
    elif record.weighted:
        how = f"of {record.unpenalised_method}"
        how += ", with Satterthwaite's degrees of freedom" * bool(record.weighted.variance_groups)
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
