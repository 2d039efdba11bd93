"""Curves: a table with one row a curve and one column a time point."""

from __future__ import annotations

import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, listing
from gfmr_cli.graph import Graph
from gfmr_cli.intake.pairing import is_id_name
from gfmr_cli.options import Options
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.base import Source, Space, spread
from gfmr_cli.tables.cells import decimal_marks, is_missing, looks_numeric, to_number
from gfmr_cli.tables.reading import Row, Sheet, Table, open_sheet, tidy
from gfmr_cli.tables.text import read_text
from gfmr_cli.tables.writing import table_bytes

POSITION = "position"
_NUMBER = re.compile(r"(?:^-)?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?")


class Axis(Space):
    kind, noun, suffix = "curve", "point", ".csv"

    def __init__(self, positions: NDArray) -> None:
        self.positions, self.shape = positions, (len(positions),)

    def graph(self, inside: NDArray, options: Options) -> Graph:
        return Graph.chain(len(inside), options.period, options.circular).subgraph(inside)

    def read_mask(self, path: Path) -> NDArray:
        """One 0 or 1 a point, in a row or a column; or a mask.csv from earlier results."""
        text = read_text(path)
        words = text.replace(",", " ").split()
        words = words[3::2] if text.startswith(POSITION) else words
        values = [to_number(word) for word in words]
        if None in values or len(values) != self.shape[0]:
            raise InputError(f"The mask {path} must hold {self.shape[0]} numbers, one a point.")
        return np.array(values)

    def encode(self, values: NDArray) -> bytes:
        return self._table({"value": values})

    def decode(self, path: Path) -> NDArray:
        return read_columns(path)["value"]

    def geometry(self) -> bytes:
        return self.positions.tobytes()

    def map_files(
        self, inside: NDArray, maps: Mapping[str, NDArray], stat: str, tail: str = ""
    ) -> Iterator[tuple[str, bytes]]:
        columns = {label: spread(values, inside) for label, values in maps.items()}
        yield self.map_name("", stat, tail), self._table(columns)

    def read_map(self, folder: Path, label: str, stat: str) -> NDArray:
        return read_columns(folder / self.map_name(label, stat))[label]

    def map_name(self, label: str, stat: str, tail: str = "") -> str:
        part = tail or ("" if stat == "effect" else stat)
        return f"coefficients{part and '_' + part}.csv"

    def _table(self, columns: Mapping[str, NDArray]) -> bytes:
        positions = [int(x) if x.is_integer() else x for x in self.positions.tolist()]
        return table_bytes(
            [POSITION, *columns], zip(positions, *columns.values(), strict=True), ","
        )


def read_columns(path: Path) -> dict[str, NDArray]:
    """A table that `Axis` wrote."""
    header, _, body = read_text(path).partition("\n")
    values = np.loadtxt(io.StringIO(body), delimiter=",", ndmin=2)
    return dict(zip(header.strip().split(","), values.T, strict=True))


@dataclass(frozen=True)
class Curves:
    source: Source
    labels: Table  # the columns that are not time points
    time_columns: list[str]
    gaps: dict[int, str]  # for each curve with missing values, where they are


def open_curves(path: Path, options: Options, monitor: Monitor) -> Curves:
    sheet = open_sheet(path, options.encoding, monitor)
    header, rows = _header_and_rows(sheet, monitor)
    is_time = _time_columns(header, rows[0][1], options)
    times = [name for name, timed in zip(header, is_time, strict=True) if timed]
    if len(times) < 2:
        raise InputError(f"{path} needs one column for each time point, but has {listing(header)}.")
    others = [i for i, timed in enumerate(is_time) if not timed]
    if unexpected := [header[i] for i in others if header[i] and not is_id_name(header[i])]:
        monitor.notice(f"{path.name}: not taken as time points: {listing(unexpected)}.")
    cells = [[tidy(row[i]) for i in others] for _, row in rows]
    lines = [line for line, _ in rows]
    labels = Table(path, [header[i] for i in others], cells, lines, sheet.delimiter)
    names = [
        " ".join([f"{path.name}:{line}", *row[:2]]) for line, row in zip(lines, cells, strict=True)
    ]
    values = _values(rows, is_time, times, names, sheet.delimiter)
    gaps = {
        int(i): listing(itertools.compress(times, np.isnan(values[i])), 3)
        for i in np.flatnonzero(np.isnan(values).any(axis=1))
    }
    prepared = _prepared(values, options, names)
    source = Source(
        Axis(_positions(times)), names, lambda wanted: (prepared[i].copy for i in wanted)
    )
    return Curves(source, labels, times, gaps)


def _header_and_rows(sheet: Sheet, monitor: Monitor) -> tuple[list[str], list[Row]]:
    """A first row of numbers is a header only if they rise, as times do."""
    rows, header = list(sheet.rows), sheet.header
    if not rows:
        raise InputError(f"{sheet.path} holds no curves.")
    numbers = [to_number(name) if "," not in name else to_number(name, ",") for name in header[1:]]
    known = [number for number in numbers if number is not None]
    if len(known) <= len(numbers) / 2 or (np.diff(known) > 0).all():
        return header, rows
    monitor.notice(f"{sheet.path.name} has no header, so its first row is a curve.")
    has_id = not looks_numeric(header[0]) and not is_missing(header[0])
    names = ["id"] * has_id + [str(i + 1) for i in range(len(header) - has_id)]
    return names, [(sheet.header_line, header), *rows]


def _time_columns(header: list[str], first: list[str], options: Options) -> list[bool]:
    """Time points are named alike but for a number. Columns before or after them are labels."""
    forms = [_NUMBER.sub("#", name) for name in header]
    form, n_alike = Counter(forms).most_common(1)[0]
    if "#" in form and n_alike > len(header) * 0.6:
        start, stop = forms.index(form), len(forms) - forms[::-1].index(form)
        is_time = [start <= i < stop for i in range(len(header))]
    else:
        is_time = [looks_numeric(cell) or is_missing(cell) for cell in first]
    return [
        timed
        and bool(name)
        and not is_id_name(name)
        and name not in (options.id_column, options.groups)
        for timed, name in zip(is_time, header, strict=True)
    ]


def _positions(times: list[str]) -> NDArray:
    """The number in each column's name if those rise, else 1, 2, 3…"""
    found = [_NUMBER.findall(name) for name in times]
    if all(len(numbers) == 1 for numbers in found):
        positions = np.array([numbers[0].replace(",", ".") for numbers in found], float)
        if (np.diff(positions) > 0).all():
            return positions
        if times == sorted(times):
            raise InputError(
                f"The time points are sorted as text, not by time: {listing(times, 4)}.\n"
                "Put the columns in order of time."
            )
    return np.arange(1.0, len(times) + 1)


def _values(
    rows: list[Row], is_time: list[bool], times: list[str], names: list[str], delimiter: str
) -> NDArray:
    """NaN where a cell is missing."""
    sample = [cell for _, row in rows[:20] for cell in itertools.compress(row, is_time)]
    marks = decimal_marks(sample)
    commas = any("," in cell for cell in sample)
    if commas and len(marks) != 1 and delimiter != ";":
        raise InputError(f"{names[0]}: a comma in these numbers could mark decimals or thousands.")
    decimal = "," if marks == {","} or (commas and not marks) else "."
    values = np.empty((len(rows), len(times)))
    for i, (_, row) in enumerate(rows):
        cells = list(itertools.compress(row, is_time))
        try:  # Most rows are plain, and float() is twenty times as fast as the careful way.
            if decimal == "." and "_" not in "".join(cells):
                values[i] = list(map(float, cells))
                values[i, np.isinf(values[i])] = np.nan
                continue
        except ValueError:
            pass
        for j, cell in enumerate(cells):
            number = np.nan if is_missing(cell, among_numbers=True) else to_number(cell, decimal)
            if number is None:
                raise InputError(f"{names[i]} has '{cell}' at {times[j]}, which is not a number.")
            values[i, j] = number
    return values


def _prepared(values: NDArray, options: Options, names: Sequence[str]) -> NDArray:
    if options.transform == "log1p":
        if low := np.flatnonzero((values <= -1).any(axis=1)).tolist():
            culprits = listing(names[i] for i in low)
            raise InputError(f"log1p needs values above -1, unlike some in {culprits}.")
        values = np.log1p(values)
    width, length = options.window, values.shape[1]
    if width > length:
        raise InputError(f"--window {width} is longer than the curves, which have {length} points.")
    if width == 1:
        return values

    def window_sums(curves: NDArray) -> NDArray:
        reach = (0, 0), (width // 2 + 1, (width - 1) // 2)
        padded = np.pad(curves, reach, "wrap") if options.circular else np.pad(curves, reach)
        running = np.cumsum(padded, axis=1)
        return running[:, width:] - running[:, :-width]

    return window_sums(values) / window_sums(np.ones((1, length)))
