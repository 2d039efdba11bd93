"""Reading a CSV, TSV or xlsx file into a header and rows of text."""

import itertools
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from gfmr_cli.errors import InputError, count, listing, nearest
from gfmr_cli.runtime.progress import SILENT, Monitor
from gfmr_cli.tables.cells import Row, is_missing, looks_numeric
from gfmr_cli.tables.separators import SAMPLE_ROWS, text_rows
from gfmr_cli.tables.text import first_bytes, open_text
from gfmr_cli.tables.workbook import (
    Hidden,
    notice_hidden_columns,
    notice_hidden_rows,
    read_workbook,
)


@dataclass(frozen=True)
class Sheet:
    """A table whose rows are read lazily. Every row is as long as the header."""

    path: Path
    header: list[str]  # "" for a column without a name
    rows: Iterator[Row]
    delimiter: str
    header_line: int
    n_lines: int  # in the whole file, so no fewer than the rows
    hidden_columns: frozenset[str]  # the names of those that a workbook does not show


@dataclass(frozen=True)
class Table:
    """A table in memory, as text. `lines` holds each row's line number in the file."""

    path: Path
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    delimiter: str
    is_design: bool = False  # Its columns are a design matrix, to be taken as it is written.
    categories: frozenset[str] = frozenset()  # the columns that hold levels, even if numbered
    hidden_columns: frozenset[str] = frozenset()
    rival_order: Path | None = None  # a joined table that lists the scans in another order
    _blanked: dict[int, tuple[str, ...]] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    @property
    def names(self) -> list[str]:
        return [name for name in self.header if name]

    @property
    def title(self) -> str:
        """What messages about the whole table call it."""
        return str(self.path)

    def source_of(self, name: str) -> "Table":
        """Return the table that a column was read from, which differs if tables were joined."""
        return self

    def column(self, name: str, option: str = "") -> list[str]:
        position = self.position(name, option)
        return [row[position] for row in self.rows]

    def position(self, name: str, option: str = "") -> int:
        """Return the index of a column. `option` is the flag that named it, for the error."""
        name = clean_text(name)
        if name not in self.names:
            asked = f", which {option} names" if option else ""
            raise InputError(
                f"{self.title} has no column '{name}'{asked}. {nearest(name, self.names)}"
            )
        if self.header.count(name) > 1:
            raise InputError(f"{self.path} has two columns named '{name}'. Rename one.")
        return self.header.index(name)

    def cells(self, name: str) -> tuple[str, ...]:
        """Return a column's cells, with "" where they are missing.

        Several columns may share a name, such as "". The last is then taken, preferring one that is
        not all numbers.
        """
        columns = [self.blanked(i) for i, other in enumerate(self.header) if other == name]
        if len(columns) > 1:
            texts = [x for x in columns if not all(map(looks_numeric, filter(None, x)))]
            columns = texts or columns
        return columns[-1]

    def blanked(self, position: int) -> tuple[str, ...]:
        """Return a column with "" for each missing cell. It is cached, as it is needed often."""
        if position not in self._blanked:
            cells = (row[position] for row in self.rows)
            self._blanked[position] = tuple("" if is_missing(x) else x for x in cells)
        return self._blanked[position]


def clean_text(cell: str) -> str:
    """Normalise text to NFC, and remove zero-width characters and surrounding whitespace."""
    if not cell.isascii():
        cell = re.sub("[\u200b\u200e\u200f\u2060]", "", unicodedata.normalize("NFC", cell))
    return cell.strip()


def read_table(path: Path, encoding: str | None = None, monitor: Monitor = SILENT) -> Table:
    sheet = open_sheet(path, encoding, monitor, uses_all=False)
    numbered = list(sheet.rows)
    rows = [[clean_text(cell) for cell in cells] for _, cells in numbered]
    if _looks_like_data(sheet.header, rows[:1000]):
        raise InputError(
            f"{path} has no header: line {sheet.header_line} holds {listing(sheet.header)}.\n"
            "Add a first row that names the columns."
        )
    if not numbered:
        raise InputError(f"{path} has a header, but no rows.")
    lines, hidden = [line for line, _ in numbered], sheet.hidden_columns
    return Table(path, sheet.header, rows, lines, sheet.delimiter, hidden_columns=hidden)


def _looks_like_data(header: list[str], rows: list[list[str]]) -> bool:
    """Return whether the first line resembles the rows below it, and so is not a header."""

    def is_like_below(i: int) -> bool:
        name, forms = header[i], (re.sub(r"\d+", "#", row[i]) for row in rows)
        return looks_numeric(name) or is_missing(name) or re.sub(r"\d+", "#", name) in forms

    if not any(map(looks_numeric, header)):
        return bool(rows) and all(header) and all(map(is_like_below, range(len(header))))
    # If the first column is free-text IDs, its header cannot be told from one more ID.
    first_is_free = len({row[0] for row in rows}) == len(rows)
    rest_are_numbers = all(looks_numeric(x) or is_missing(x) for x in header[1:])
    skipped = len(header) > 1 and (first_is_free or rest_are_numbers)
    return all(map(is_like_below, range(skipped, len(header))))


def open_sheet(
    path: Path,
    encoding: str | None = None,
    monitor: Monitor = SILENT,
    headerless: bool = False,
    uses_all: bool = True,
) -> Sheet:
    """Open a table and find its header.

    A `headerless` table may have no header, in which case `header` holds its first row. Hidden
    columns get a notice if the caller `uses_all` the columns; any other caller sees to that itself.
    """
    start = first_bytes(path, 8)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if start.startswith(b"PK\x03\x04"):
        stored, hidden = read_workbook(path, monitor)
        delimiter, rows, n_lines = "", iter(stored), len(stored)
    else:
        text, stored, hidden = open_text(path, encoding, monitor), [], Hidden()
        (delimiter, rows), n_lines = text_rows(text.lines(), path, headerless), text.n_lines
    rows = (row for row in rows if any(map(str.strip, row[1])))
    sample = list(itertools.islice(rows, SAMPLE_ROWS))
    if not sample:
        raise InputError(f"{path} holds no table.")
    top = _header_position([cells for _, cells in sample])
    above, first = sample[top - 1][1] if top else [], sample[top][1]
    if above[:1] == ["#"] and len(above) == len(first) + 1 and any(map(looks_numeric, first)):
        top -= 1  # numpy writes the header as a comment.
        del above[0]
    if top:
        monitor.notice(f"{path.name}: the header is taken from line {sample[top][0]}.")
    header = [re.sub(r"\s+", " ", clean_text(cell)) for cell in sample[top][1]]
    below = [cells for _, cells in sample[top + 1 :]]
    if below and all(len(cells) == len(header) + 1 and cells[-1].strip() for cells in below):
        header.insert(0, "")  # R's write.table gives the row names no header.
    header = ["" if re.fullmatch(r"Unnamed: \d+(\.\d+)?|\.\.\.\d+", x) else x for x in header]
    body = _body(itertools.chain(sample[top + 1 :], rows), header, path, monitor)
    notice_hidden_rows(path, [row for row in stored[top + 1 :] if row[0] in hidden.lines], monitor)
    unseen = [name for i, name in enumerate(header) if name and i in hidden.columns]
    if uses_all:
        notice_hidden_columns(path, unseen, "To leave them out, delete them.", monitor)
    return Sheet(path, header, body, delimiter, sample[top][0], n_lines, frozenset(unseen))


def _header_position(rows: list[list[str]]) -> int:
    """Return the index of the first row that is not a title or a comment."""
    filled = [[cell.strip() for cell in row if cell.strip()] for row in rows]
    usual = sorted(map(len, filled))[len(rows) // 2]
    for i, (cells, following) in enumerate(itertools.pairwise(filled)):
        unnamed_index = not rows[i][0].strip() and len(cells) == len(following) - 1
        names_follow = not any(looks_numeric(x) or is_missing(x) for x in following)
        is_title = (
            len(cells) <= (usual - 1) / 2
            or (len(cells) < max(usual, len(following)) and names_follow and not unnamed_index)
            or (len(cells) == 1 < usual and not unnamed_index and not following[0].isdecimal())
            or (cells[0].startswith("#") and len(rows[i]) != len(rows[-1]))
        )
        if not is_title:
            return i
    return 0


def _body(rows: Iterator[Row], header: list[str], path: Path, monitor: Monitor) -> Iterator[Row]:
    """Yield the data rows at the header's width, skipping remarks and repeated headers."""
    width = len(header)
    named = max((i + 1 for i, name in enumerate(header) if name), default=0)
    for line, cells in rows:
        if cells[0].strip() == header[0] and [clean_text(cell) for cell in cells] == header:
            continue  # Two files were joined, each with its header.
        if len(cells) == width:
            yield line, cells
            continue
        is_remark = cells[0].startswith("#") or (len(cells) == 1 and not looks_numeric(cells[0]))
        if len(cells) < named and is_remark:
            monitor.notice(
                f"{path.name}: line {line} is not a row of the table, and was skipped: "
                f"{cells[0]!r}."
            )
            continue
        if len(cells) < named or any(cell.strip() for cell in cells[width:]):
            raise InputError(
                f"{path}, line {line} has {count(len(cells), 'cell')}, but the header has "
                f"{width}.\nEach row needs one cell per column. Put quotes round any cell that "
                "holds the separator."
            )
        yield line, (cells + [""] * width)[:width]
