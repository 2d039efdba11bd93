"""A long table of outcomes, with one row for each curve and point, as in AFQ and tidy data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, count, listing
from gfmr_cli.runtime.limits import require_memory
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.cells import is_missing, to_number_by_own_mark
from gfmr_cli.tables.missing import NaValues
from gfmr_cli.tables.outcomes.coded import (
    CodedColumn,
    chunks,
    compact,
    pair_codes,
    renumber,
)
from gfmr_cli.tables.outcomes.long_rows import LongRows
from gfmr_cli.tables.outcomes.values import blank_codes, notice_codes
from gfmr_cli.tables.outcomes.wide import CurveValues
from gfmr_cli.tables.reading import Table

BYTES_PER_VALUE = 20  # in the array of curves × points, with its copies


@dataclass(frozen=True, eq=False)
class LongTable:
    """The rows of a long table, each assigned to a point: a position within a series.

    `labels` holds the columns of `rows` other than the series and the position, by their index. The
    `keys` that methods take are the indices of the columns that identify a curve.
    """

    rows: LongRows
    labels: dict[int, CodedColumn]
    points: NDArray  # the point of each row
    positions: NDArray  # the position of each point, increasing within a series
    series: CodedColumn | None  # the series of each point

    @classmethod
    def of(cls, rows: LongRows) -> LongTable:
        for i in rows.coordinates:
            require_filled(rows, i)
        labels = {i: x for i, x in rows.columns.items() if i not in rows.coordinates}
        *series_columns, position = (rows.columns[i] for i in rows.coordinates)
        distinct, ranks = np.unique(_positions(rows), return_inverse=True)
        ranks = compact(ranks)[position.codes]
        if not series_columns:
            return cls(rows, labels, ranks, distinct, None)
        series = CodedColumn.combine(series_columns)
        pairs, first = renumber(pair_codes(series.codes, ranks, len(distinct)))
        unsorted = cls(rows, labels, pairs, distinct[ranks[first]], None)
        return unsorted.with_series(CodedColumn(series.levels, series.codes[first]))

    def with_series(self, series: CodedColumn) -> LongTable:
        """Return the table with its points in these series. Points that then coincide are one."""
        distinct, ranks = np.unique(self.positions, return_inverse=True)
        places = series.codes.astype(np.int64) * len(distinct) + ranks
        used, points = np.unique(places, return_inverse=True)
        return replace(
            self,
            points=compact(points)[self.points],
            positions=distinct[used % len(distinct)],
            series=CodedColumn(series.levels, compact(used // len(distinct))),
        )

    def curves(self, keys: Sequence[int]) -> CodedColumn:
        """Return each row's curve."""
        return CodedColumn.combine([self.labels[i] for i in keys])

    def has_order(self, keys: Sequence[int]) -> bool:
        """Return whether the curves come in the same order at every point, unlike shuffled rows."""
        curves = self.curves(keys).codes
        latest = np.zeros(len(self.positions), curves.dtype)  # at each point, in earlier chunks
        for some in chunks(len(curves)):
            by_point = np.argsort(self.points[some], kind="stable")
            points, found = self.points[some][by_point], curves[some][by_point]
            falls = (found[1:] < found[:-1]) & (points[1:] == points[:-1])
            if falls.any() or (found < latest[points]).any():
                return False
            np.maximum.at(latest, points, found)
        return True

    def n_repeats(self, keys: Sequence[int]) -> int:
        """Return how many rows repeat a point that their curve already has."""
        indices = pair_codes(self.curves(keys).codes, self.points, len(self.positions))
        indices.sort()
        return int(np.count_nonzero(indices[1:] == indices[:-1]))

    def constant(self, keys: Sequence[int]) -> list[int]:
        """Return the columns that are constant along each curve."""
        curves = self.curves(keys)
        codes = {i: x.codes for i, x in self.labels.items()}
        return [i for i, x in codes.items() if (x == x[curves.first_rows][curves.codes]).all()]

    def split(
        self, keys: Sequence[int], kept: Sequence[int], na: NaValues, monitor: Monitor
    ) -> tuple[Table, CurveValues]:
        """Pivot to one row per curve, and return the `kept` columns as text, and the values.

        A point for which a curve has no row is a missing value.
        """
        if self.n_repeats(keys):
            raise self._repeats_error(keys)
        rows, curves = self.rows, self.curves(keys)
        shape = len(curves.levels), len(self.positions)
        require_memory(
            BYTES_PER_VALUE * shape[0] * shape[1],
            f"A table of {shape[0]:,} curves and {shape[1]:,} distinct points",
            "The curves must share their positions. Round the positions, or resample the curves.",
        )
        labels = rows.table(kept, curves.first_rows)
        named = zip(labels.lines, curves.levels, strict=True)
        names = [f"{rows.path.name}:{line} {name}" for line, name in named]
        values = np.full(shape, np.nan)
        for some, numbers in rows.numbers(na):
            values[curves.codes[some], self.points[some]] = numbers
        blank_codes(values.reshape(-1, 1), [rows.header[rows.value]], na)
        notice_codes(values, names, monitor)
        columns = list(map(self._point_name, range(shape[1])))
        series = list(map(self.series.cell, range(shape[1]))) if self.series else None
        return labels, CurveValues(columns, names, values, self.positions, series)

    def _point_name(self, point: int) -> str:
        position = f"{self.positions[point]:.12g}"
        return f"{self.series.cell(point)} {position}" if self.series else position

    def _repeats_error(self, keys: Sequence[int]) -> InputError:
        rows, curves, n_repeats = self.rows, self.curves(keys), self.n_repeats(keys)
        indices = pair_codes(curves.codes, self.points, len(self.positions))
        one, other = _first_repeat(indices)
        advice = "Keep one row for each curve and point."
        separating = [i for i in self.labels if rows.header[i] and not self.n_repeats([*keys, i])]
        if separating and n_repeats > rows.n_rows / 10:
            name = rows.header[min(separating, key=lambda i: len(self.labels[i].levels))]
            ids = ",".join(rows.header[i] for i in keys)
            series = ",".join([*(rows.header[i] for i in rows.coordinates[:-1]), name])
            advice = (
                f"Column '{name}' tells those rows apart. Use --series {series} if it names parts "
                f"such as tracts, or --id-column {ids},{name} if it names a subject's scans."
            )
        lines = rows.lines([one, other])
        return InputError(
            f"{rows.path} gives a point twice: {curves.cell(one)} has "
            f"{rows.header[rows.coordinates[-1]]} {self._point_name(self.points[one])} on lines "
            f"{lines[0]} and {lines[1]}. In all, "
            f"{count(n_repeats, 'row repeats', 'rows repeat')} a point.\n{advice}"
        )


def _first_repeat(indices: NDArray) -> tuple[int, int]:
    """Return the first row whose index an earlier row has, preceded by that earlier row."""
    length = 1024  # The search doubles, as a table that lacks --series repeats within a few rows.
    while len(first := np.unique(indices[:length], return_index=True)[1]) == len(indices[:length]):
        length *= 2
    is_repeat = np.ones(len(indices[:length]), bool)
    is_repeat[first] = False
    later = int(is_repeat.argmax())
    return int((indices == indices[later]).argmax()), later


def require_filled(rows: LongRows, position: int) -> None:
    """Refuse an empty cell in the column at this position."""
    column, name = rows.columns[position], rows.header[position]
    if "" in column.levels:
        where = listing(rows.lines(np.flatnonzero(column.codes == column.levels.index(""))), 3)
        raise InputError(
            f"In {rows.path}, '{name}' is empty on line {where}.\nFill it in on every row."
        )


def _positions(rows: LongRows) -> NDArray:
    """Return the number that each level of the position column stands for."""
    column, name = rows.columns[rows.coordinates[-1]], rows.header[rows.coordinates[-1]]
    numbers = np.array([to_number_by_own_mark(x) for x in column.levels], float)
    for code in np.flatnonzero(~np.isfinite(numbers))[:1]:
        cell, line = column.levels[code], rows.lines(column.first_rows[[code]])[0]
        advice = "Fill it in." if is_missing(cell) else "Positions must be numbers."
        raise InputError(f"In {rows.path}, '{name}' is '{cell}' on line {line}.\n{advice}")
    return numbers
