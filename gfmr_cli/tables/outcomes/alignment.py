"""Checking that the curves of a long table have their series and their positions in common."""

import itertools
from collections.abc import Sequence

import numpy as np

from gfmr_cli.errors import InputError, count, listing
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.outcomes.coded import CodedColumn, count_codes, pair_codes
from gfmr_cli.tables.outcomes.long import LongTable
from gfmr_cli.tables.outcomes.series import SeriesRows

SHARED_FRACTION = 0.2  # A point is shared if this fraction of the curves has it,
FEWEST_CURVES = 3  # and they are at least this many.


def align_curves(
    long: LongTable, keys: Sequence[int], stored_shape: tuple[int, ...] | None, monitor: Monitor
) -> LongTable:
    """Join the spellings of each series, and refuse curves that share too few of their points.

    A stored fit that has the table's points as they stand keeps them, whatever is done today.
    """
    is_stored = stored_shape == long.positions.shape
    if not is_stored:
        long = _join_spellings(long, keys, monitor)
    _notice_spellings(long, keys, monitor)
    if not is_stored:
        _require_shared_points(long, long.curves(keys))
    return long


def _series_rows(long: LongTable, keys: Sequence[int]) -> SeriesRows | None:
    """Count each curve's rows in each series, unless there is nothing to find or it is too vast."""
    curves = long.curves(keys)
    if not long.series or long.rows.n_rows == len(curves.levels) * len(long.positions):
        return None
    shape = len(long.series.levels), len(curves.levels)
    if shape[0] * shape[1] > 4 * long.rows.n_rows:
        return None
    pairs = pair_codes(long.series.codes[long.points], curves.codes, shape[1])
    counts = count_codes(pairs, shape[0] * shape[1]).reshape(shape)
    return SeriesRows(long.series.levels, counts, count_codes(long.series.codes, shape[0]))


def _join_spellings(long: LongTable, keys: Sequence[int], monitor: Monitor) -> LongTable:
    """Make one series of those whose names differ only in case, spacing or Unicode form.

    They must have points in common, and no curve may give one of those under both names.
    """
    found = _series_rows(long, keys)
    if not (found and long.series):
        return long
    names, target, joined = list(found.names), np.arange(len(found.names)), []
    for same in found.equivalent():
        n_positions = len(np.unique(long.positions[np.isin(long.series.codes, same)]))
        if found.counts[same].sum(axis=0).max() <= n_positions < found.lengths[same].sum():
            target[same], names[min(same)] = min(same), found.names[same[0]]
            joined.append([found.names[i] for i in same])
    if not joined:
        return long
    kept, codes = np.unique(target, return_inverse=True)
    result = long.with_series(CodedColumn([names[i] for i in kept], codes[long.series.codes]))
    if result.n_repeats(keys) > long.n_repeats(keys):
        return long
    described = (f"{' and '.join(map(repr, forms))} as {forms[0]!r}" for forms in joined)
    monitor.notice(
        f"In {long.rows.path.name}, names that differ only in case or spacing are taken as one "
        f"series: {listing(described)}."
    )
    return result


def _notice_spellings(long: LongTable, keys: Sequence[int], monitor: Monitor) -> None:
    """Name the series that stay apart, though they seem to be one."""
    if not (found := _series_rows(long, keys)):
        return
    equivalent = ((same[0], other) for same in found.equivalent() for other in same[1:])
    pairs = {frozenset(x): x for x in itertools.chain(equivalent, found.nearly_equivalent())}
    holders = np.count_nonzero(found.counts, axis=1)
    described = [
        " and ".join(f"{found.names[i]!r} ({count(holders[i], 'curve')})" for i in pair)
        for pair in pairs.values()
    ]
    if described:
        monitor.notice(
            f"In {long.rows.path.name}, some series are fitted separately, though they are spelled "
            f"nearly alike and some curves lack one of them: {listing(described)}. If two such "
            "names mean one series, correct the table."
        )


def _require_shared_points(long: LongTable, curves: CodedColumn) -> None:
    """Refuse a table in which most rows are at points that few curves have."""
    rows, n_curves, n_points = long.rows, len(curves.levels), len(long.positions)
    fraction = min(SHARED_FRACTION, rows.min_coverage or 1)
    holders = count_codes(long.points, n_points)
    is_rare = holders < min(max(FEWEST_CURVES, fraction * n_curves - 1e-9), n_curves)
    n_complete = np.count_nonzero(count_codes(curves.codes, n_curves) == n_points)
    if holders[is_rare].sum() <= rows.n_rows / 2 or n_complete >= FEWEST_CURVES:
        return
    ordered = np.sort(holders)
    usual = int(ordered[np.searchsorted(ordered.cumsum(), rows.n_rows / 2, side="right")])
    advice = (
        "Resample the curves to common positions, round the positions, or use --position with a "
        "column that numbers the points."
    )
    if usual >= FEWEST_CURVES:
        least = np.format_float_positional(0.95 * usual / n_curves, 2, fractional=False)
        advice += f" To fit each point to the few curves that have it, use --min-coverage {least}."
    raise InputError(
        f"The curves of {rows.path} do not share their positions: "
        f"'{rows.header[rows.coordinates[-1]]}' gives {n_points:,} distinct points, and most rows "
        f"are at a point that no more than {usual:,} of the {n_curves:,} curves "
        f"{'has' if usual == 1 else 'have'}.\n{advice}"
    )
