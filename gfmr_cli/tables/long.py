"""A table of outcomes with one row for each curve and point, as AFQ and tidy data have it."""

from __future__ import annotations

import itertools
from array import array
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, count, listing
from gfmr_cli.runtime.limits import require_memory
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.cells import is_missing, to_number
from gfmr_cli.tables.missing import NaValues
from gfmr_cli.tables.reading import Table, open_sheet, tidy
from gfmr_cli.tables.wide import Points, column_of_numbers, notice_codes

ROWS_AT_ONCE = 20_000


@dataclass(frozen=True)
class LongColumns:
    """The options that name them."""

    value: str | None
    position: str | None
    series: str | None


@dataclass(frozen=True, eq=False)
class Coded:
    """A column whose cells repeat."""

    levels: list[str]  # in order of first appearance
    codes: NDArray  # one a row

    @classmethod
    def joined(cls, columns: Sequence[Coded]) -> Coded:
        """The combinations that occur."""
        codes = np.zeros(len(columns[0].codes), np.int64)
        for column in columns:
            combined = codes * len(column.levels) + column.codes
            _, first, codes = np.unique(combined, return_index=True, return_inverse=True)
        levels = [" ".join(x.levels[x.codes[row]] for x in columns) for row in np.sort(first)]
        return cls(levels, np.argsort(np.argsort(first))[codes])


@dataclass(frozen=True, eq=False)
class Long:
    path: Path
    header: list[str]
    delimiter: str
    lines: NDArray
    labels: dict[int, Coded]  # the other columns by position, but for those that seldom repeat
    value: int
    cells: list[str]  # of the values
    places: tuple[int, ...]  # the columns of the series, and last that of the position
    points: NDArray  # each row's
    positions: NDArray  # each point's, rising within a series
    series: list[str] | None  # each point's

    def repeats(self, keys: Sequence[int]) -> int:
        """The rows that give a point again, if these columns tell the curves apart."""
        return len(self.lines) - len(np.unique(self._cells_of(keys)[1]))

    def constant(self, keys: Sequence[int]) -> list[int]:
        """The columns that are the same all along each curve."""
        curves = self._cells_of(keys)[0].codes
        first = np.unique(curves, return_index=True)[1][curves]
        return [i for i, x in self.labels.items() if (x.codes == x.codes[first]).all()]

    def split(
        self, keys: Sequence[int], kept: Sequence[int], na: NaValues, monitor: Monitor
    ) -> tuple[Table, Points]:
        """One row a curve: the `kept` columns as text, and the values. An absent row is a gap."""
        curves, cells = self._cells_of(keys)
        shape = len(curves.levels), len(self.positions)
        self._refuse_repeats(keys, curves, cells)
        require_memory(
            40 * shape[0] * shape[1],
            f"A table of {shape[0]:,} curves and {shape[1]:,} distinct points",
            "The curves must share their positions. Round those, or resample the curves.",
        )
        first = np.unique(curves.codes, return_index=True)[1].tolist()
        rows = [[self.labels[i].levels[self.labels[i].codes[x]] for i in kept] for x in first]
        lines, header = self.lines[first].tolist(), [self.header[i] for i in kept]
        names = [f"{self.path.name}:{x} {y}" for x, y in zip(lines, curves.levels, strict=True)]
        values = np.full(shape, np.nan)
        values.flat[cells] = column_of_numbers(
            self.cells, self.header[self.value], self.path, self.lines, self.delimiter, na
        )
        notice_codes(values, names, monitor)
        columns = list(map(self._point_name, range(shape[1])))
        points = Points(columns, names, values, self.positions, self.series)
        return Table(self.path, header, rows, lines, self.delimiter), points

    def _cells_of(self, keys: Sequence[int]) -> tuple[Coded, NDArray]:
        """Each row's curve, and its place in the array of curves × points."""
        curves = Coded.joined([self.labels[i] for i in keys])
        return curves, curves.codes * len(self.positions) + self.points

    def _point_name(self, point: int) -> str:
        position = f"{self.positions[point]:.12g}"
        return f"{self.series[point]} {position}" if self.series else position

    def _refuse_repeats(self, keys: Sequence[int], curves: Coded, cells: NDArray) -> None:
        order = np.argsort(cells, kind="stable")
        again = np.flatnonzero(np.diff(cells[order]) == 0)
        if not len(again):
            return
        at = again[order[again + 1].argmin()]
        one, other = order[at], order[at + 1]
        advice = "Keep one row for each curve and point."
        telling = [i for i in self.labels if self.header[i] and not self.repeats([*keys, i])]
        if telling and len(again) > len(cells) / 10:
            name = self.header[min(telling, key=lambda i: len(self.labels[i].levels))]
            ids = ",".join(self.header[i] for i in keys)
            series = ",".join([*(self.header[i] for i in self.places[:-1]), name])
            advice = (
                f"'{name}' tells them apart. Give --series {series} if it names parts such as "
                f"tracts, or --id-column {ids},{name} if it names a subject's scans."
            )
        raise InputError(
            f"{self.path} gives a point twice: {curves.levels[curves.codes[one]]} has "
            f"{self.header[self.places[-1]]} {self._point_name(self.points[one])} on lines "
            f"{self.lines[one]} and {self.lines[other]}. In all, "
            f"{count(len(again), 'row repeats', 'rows repeat')} a point.\n{advice}"
        )


def read_long(path: Path, named: LongColumns, encoding: str | None, monitor: Monitor) -> Long:
    sheet = open_sheet(path, encoding, monitor)
    value, places = _positions_of(Table(path, sheet.header, [], [], sheet.delimiter), named)
    lines, cells = array("q"), list[str]()
    found = {i: (dict[str, int](), array("i")) for i in range(len(sheet.header)) if i != value}
    while rows := list(itertools.islice(sheet.rows, ROWS_AT_ONCE)):
        lines.extend(line for line, _ in rows)
        cells += [row[value] for _, row in rows]
        for i, (levels, codes) in list(found.items()):
            codes.extend(levels.setdefault(row[i], len(levels)) for _, row in rows)
            if i not in places and _holds_measures(levels, len(lines)):
                del found[i]
    if not lines:
        raise InputError(f"{path} holds no curves.")
    labels = {i: _tidied(levels, codes) for i, (levels, codes) in found.items()}
    numbered, of_places = np.array(lines), [labels.pop(i) for i in places]
    for i, column in zip(places, of_places, strict=True):
        require_filled(column, sheet.header[i], path, numbered)
    numbers = _numbers(of_places.pop(), sheet.header[places[-1]], path, numbered)
    distinct, rank = np.unique(numbers, return_inverse=True)
    series = Coded.joined(of_places) if of_places else None
    used, points = np.unique(rank + (series.codes * len(distinct) if series else 0), False, True)
    names = [series.levels[i] for i in used // len(distinct)] if series else None
    of_points = points, distinct[used % len(distinct)], names
    return Long(
        path, sheet.header, sheet.delimiter, numbered, labels, value, cells, places, *of_points
    )


def require_filled(column: Coded, name: str, path: Path, lines: NDArray) -> None:
    if "" in column.levels:
        where = listing(lines[column.codes == column.levels.index("")], 3)
        raise InputError(f"In {path}, '{name}' is empty on line {where}.\nFill it in on every row.")


def _positions_of(table: Table, named: LongColumns) -> tuple[int, tuple[int, ...]]:
    """Several columns may name a series together, as in tract,hemisphere."""
    assert named.value and named.position
    whole = tidy(named.series or "")
    series = [whole] if whole in table.names else filter(None, whole.split(","))
    value = table.position(named.value, "--value")
    places = [table.position(name, "--series") for name in series]
    places.append(table.position(named.position, "--position"))
    if len({value, *places}) <= len(places):
        raise InputError("--value, --position and --series must name different columns.")
    return value, tuple(places)


def _holds_measures(levels: Collection[str], n_rows: int) -> bool:
    """Another measure, which it would take much memory to keep."""
    if n_rows < ROWS_AT_ONCE or len(levels) < n_rows / 2:
        return False
    return sum("." in x or "," in x for x in itertools.islice(levels, 100)) > 50


def _tidied(levels: Collection[str], codes: array[int]) -> Coded:
    tidied = dict[str, int]()
    numbers = np.array([tidied.setdefault(tidy(x), len(tidied)) for x in levels], np.int32)
    return Coded(list(tidied), numbers[np.array(codes)])


def _numbers(column: Coded, name: str, path: Path, lines: NDArray) -> NDArray:
    numbers = np.array([to_number(x, "," if "," in x else ".") for x in column.levels], float)
    for code in np.flatnonzero(~np.isfinite(numbers))[:1]:
        cell, line = column.levels[code], lines[np.argmax(column.codes == code)]
        advice = (
            "Fill it in." if is_missing(cell) else "Positions must be numbers, to have an order."
        )
        raise InputError(f"In {path}, '{name}' is '{cell}' on line {line}.\n{advice}")
    return numbers[column.codes]
