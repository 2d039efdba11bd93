"""Regions in a long table, and regions that were given as the points of a curve."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from gfmr_cli.errors import InputError, listing
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.curve.column_names import are_region_names, summaries
from gfmr_cli.tables.outcomes.long_rows import CodedColumn, LongRows


def with_a_series_per_region(rows: LongRows, monitor: Monitor) -> LongRows:
    """Return the rows of the regions, with one more column, which puts each at position 1.

    The columns of --series and --position then name a series together, which is the region.
    """
    names = rows.columns[last := rows.coordinates[-1]]
    if any(is_total := summaries(names.levels)):
        totals = listing(np.compress(is_total, names.levels))
        monitor.notice(
            f"{rows.path.name}: whole-brain measures are not fitted as regions: {totals}."
        )
        rows = rows.subset(~np.array(is_total)[names.codes])
    added = len(rows.header)
    ones = CodedColumn(["1"], np.zeros(len(rows.columns[last].codes), np.int32))
    return replace(
        rows,
        header=[*rows.header, rows.header[last]],
        columns={**rows.columns, added: ones},
        coordinates=(*rows.coordinates, added),
    )


def notice_regions_as_curve(path: Path, names: Sequence[str], monitor: Monitor) -> None:
    """Warn if the points of a curve are named like regions."""
    if are_region_names(names):
        monitor.notice(
            f"{path.name} seems to hold regions ({listing(names, 3)}), but --curves treats them as "
            "points along a line. Each is then smoothed and clustered with the next one in the "
            "table, and loses its name. If they are regions, use --regions in place of --curves."
        )


def check_positions(rows: LongRows, chains_points: bool, monitor: Monitor) -> None:
    """Refuse a long table of curves whose positions are regions, or warn if they number them."""
    *series, last = rows.coordinates
    positions = rows.columns[last]
    if are_region_names(positions.levels):
        raise InputError(
            f"In {rows.path}, '{rows.header[last]}' holds names ({listing(positions.levels, 3)}), "
            "but a curve's positions must be numbers.\n"
            "If they are regions, use --regions in place of --curves."
        )
    alike = [i for i, x in rows.columns.items() if len(x.levels) == len(positions.levels)]
    named = [i for i in alike if np.array_equal(rows.columns[i].codes, positions.codes)]
    for i in named if chains_points and set(named).isdisjoint(series) else ():
        notice_regions_as_curve(rows.path, rows.columns[i].levels, monitor)
