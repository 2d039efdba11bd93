"""Reading the cells of an xlsx workbook as text."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.parsers import expat

from gfmr_cli.errors import InputError, count, listing
from gfmr_cli.runtime.limits import require_memory
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.cells import Row

MAX_BLANK_ROWS = 1000  # A lone cell below more blank rows than this is not part of the table.
MAX_COLUMNS = 16_384  # of an xlsx sheet
BYTES_PER_XML_BYTE = 5  # the memory that a sheet's cells take

Cells = dict[int, dict[int, str]]  # the non-empty cells, by line and column


@dataclass(frozen=True)
class Hidden:
    """What a sheet does not show: the line numbers of rows, and the positions of columns."""

    lines: frozenset[int] = frozenset()
    columns: frozenset[int] = frozenset()


def read_workbook(path: Path, monitor: Monitor) -> tuple[list[Row], Hidden]:
    """Return the rows of the first non-empty visible sheet, without empty rows and columns.

    Hidden rows and columns are among them, and the second result says which those are.
    """
    import openpyxl

    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            contents = ((x, found) for x in sheets if (found := _cells(x, path)))
            sheet, cells = next(contents, (None, {}))
            hidden = _hidden(sheet) if sheet else Hidden()
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever zipfile and the XML parser raise.
        raise InputError(f"{path} cannot be read as an xlsx workbook: {error}") from None
    if sheet is not None and len(sheets) > 1:
        monitor.notice(f"{path.name} has {len(sheets)} sheets, and only '{sheet.title}' was read.")
    if strays := _pop_stray_cells(cells):
        letter = openpyxl.utils.get_column_letter
        where = listing(f"{letter(column)}{line}" for line, column in strays)
        monitor.notice(f"{path.name}: cells far from the table were not read: {where}.")
    columns = sorted({column for row in cells.values() for column in row})
    rows = [(line, [row.get(column, "") for column in columns]) for line, row in cells.items()]
    positions = frozenset(i for i, column in enumerate(columns) if column in hidden.columns)
    return rows, Hidden(hidden.lines, positions)


def notice_hidden_rows(path: Path, rows: Sequence[Row], monitor: Monitor) -> None:
    if rows:
        where = listing(f"line {line} ({cells[0]})" if cells[0] else line for line, cells in rows)
        monitor.notice(
            f"{path.name} has {count(len(rows), 'hidden row')}: {where}. Rows that are hidden, by "
            "a filter or by hand, are read like the others. To leave them out, delete them or use "
            "--where."
        )


def notice_hidden_columns(path: Path, names: Sequence[str], advice: str, monitor: Monitor) -> None:
    if names:
        monitor.notice(
            f"{path.name} has {count(len(names), 'hidden column')}: {listing(map(repr, names))}. "
            f"Hidden columns are used like the others. {advice}"
        )


def _hidden(sheet: Any) -> Hidden:
    """Return the numbers, from 1, of the rows and columns that are hidden or have no size.

    A filter and a collapsed group both mark their rows as hidden. openpyxl drops those marks when
    it streams a sheet, so they are read from its XML.
    """
    lines, columns, line = set[int](), set[int](), 0

    def is_hidden(attributes: dict[str, str], size: str) -> bool:
        return attributes.get("hidden") in ("1", "true") or float(attributes.get(size) or 1) == 0

    def visit(tag: str, attributes: dict[str, str]) -> None:
        nonlocal line
        if tag.endswith("main row"):
            line = int(float(attributes.get("r", line + 1)))
            lines.update([line] * is_hidden(attributes, "ht"))
        elif tag.endswith("main col") and is_hidden(attributes, "width"):
            first, last = int(attributes["min"]), int(attributes.get("max", attributes["min"]))
            columns.update(range(max(first, 1), min(last, MAX_COLUMNS) + 1))

    parser = expat.ParserCreate(namespace_separator=" ")
    parser.StartElementHandler = visit
    with sheet._get_source() as xml:
        parser.ParseFile(xml)
    return Hidden(frozenset(lines), frozenset(columns))


def _cells(sheet: Any, path: Path) -> Cells:
    size = sheet.parent._archive.getinfo(sheet._worksheet_path).file_size
    require_memory(
        BYTES_PER_XML_BYTE * size, f"Reading {path}", "Save it as CSV, which needs less memory."
    )
    sheet.reset_dimensions()  # Some programs record a wrong size.
    cells = {}
    for line, values in enumerate(sheet.values, 1):
        texts = ((i, str(value)) for i, value in enumerate(values, 1) if value is not None)
        if values and (row := {i: text for i, text in texts if text.strip()}):
            cells[line] = row
    return cells


def _pop_stray_cells(cells: Cells) -> list[tuple[int, int]]:
    """Remove lone cells at the bottom that are far below the table, or beyond its last column.

    Return the line and column of each.
    """
    lines, strays = list(cells), []
    last_column = max((max(row) for row in cells.values() if len(row) > 1), default=1)
    while len(lines) > 2 and len(cells[lines[-1]]) == 1:
        line = lines.pop()
        if (column := max(cells[line])) <= last_column and line - lines[-1] <= MAX_BLANK_ROWS:
            break
        strays.append((line, column))
        del cells[line]
    return strays[::-1]
