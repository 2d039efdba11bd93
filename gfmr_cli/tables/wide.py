"""A table of outcomes: one row a curve, one column a point, and perhaps some columns of labels."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.cells import decimal_marks, is_missing, looks_numeric, to_number
from gfmr_cli.tables.reading import Row, Sheet, Table, open_sheet, tidy

NUMBER_IN_NAME = re.compile(r"(?:^-)?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?")


@dataclass(frozen=True, eq=False)
class Points:
    """The numbers of a wide table."""

    columns: list[str]
    rows: list[str]  # what to call each in a message
    values: NDArray  # rows×columns; NaN where a cell is missing


@dataclass(frozen=True)
class Wide:
    path: Path
    header: list[str]
    rows: list[Row]
    delimiter: str

    def split(self, is_point: Sequence[bool]) -> tuple[Table, Points]:
        """The other columns as text, and the points as numbers."""
        others = [i for i, chosen in enumerate(is_point) if not chosen]
        cells = [[tidy(row[i]) for i in others] for _, row in self.rows]
        lines = [line for line, _ in self.rows]
        labels = Table(self.path, [self.header[i] for i in others], cells, lines, self.delimiter)
        names = [
            " ".join([f"{self.path.name}:{line}", *row[:2]])
            for line, row in zip(lines, cells, strict=True)
        ]
        times = list(itertools.compress(self.header, is_point))
        values = _values(self.rows, is_point, times, names, self.delimiter)
        return labels, Points(times, names, values)


def read_wide(path: Path, encoding: str | None, monitor: Monitor) -> Wide:
    sheet = open_sheet(path, encoding, monitor)
    return Wide(path, *_header_and_rows(sheet, monitor), sheet.delimiter)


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


def _values(
    rows: list[Row], is_point: Sequence[bool], times: list[str], names: list[str], delimiter: str
) -> NDArray:
    sample = [cell for _, row in rows[:20] for cell in itertools.compress(row, is_point)]
    marks = decimal_marks(sample)
    commas = any("," in cell for cell in sample)
    if commas and len(marks) != 1 and delimiter != ";":
        raise InputError(f"{names[0]}: a comma in these numbers could mark decimals or thousands.")
    decimal = "," if marks == {","} or (commas and not marks) else "."
    values = np.empty((len(rows), len(times)))
    for i, (_, row) in enumerate(rows):
        cells = list(itertools.compress(row, is_point))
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
