"""Writing tables."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence

_BREAKS = re.compile(r"[\t-\r\x1c-\x1e\x85\u2028\u2029]")


def table_bytes(
    header: Sequence[str], rows: Iterable[Sequence[object]], delimiter: str = "\t"
) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    writer.writerows([_escape(cell) for cell in row] for row in (header, *rows))
    return text.getvalue().encode("utf-8", "backslashreplace")


def rows_bytes(columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> bytes:
    """Return a TSV file of results, with numbers to seven digits."""

    def cell(value: object) -> object:
        if not isinstance(value, float):
            return value
        return int(value) if value.is_integer() else float(f"{value:.7g}")

    return table_bytes(columns, ([cell(row[name]) for name in columns] for row in rows))


def unescape(cell: str) -> str:
    """Return a cell of `table_bytes` without the quote that stops it from running as a formula."""
    return re.sub(r"^'(?=\s*[=+@-])", "", cell) if cell[:1] == "'" else cell


def _escape(cell: object) -> object:
    """Escape text to keep it one text cell for a spreadsheet or a script that splits lines."""
    if not isinstance(cell, str) or (cell[:1].isalnum() and cell.isprintable()):
        return cell
    # A spreadsheet runs text that starts with a sign as a formula, unless a quote leads it.
    quote = "'" * cell.lstrip().startswith(tuple("=+-@"))
    return quote + _BREAKS.sub(lambda found: ascii(found[0])[1:-1], cell)
