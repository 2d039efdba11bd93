"""Writing tables."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Sequence


def table_bytes(
    header: Sequence[str], rows: Iterable[Sequence[object]], delimiter: str = "\t"
) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    writer.writerows([_inert(cell) for cell in row] for row in (header, *rows))
    return text.getvalue().encode("utf-8", "backslashreplace")


def _inert(cell: object) -> object:
    """A spreadsheet runs text that starts with a sign as a formula, unless a quote leads it."""
    return "'" + cell if isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@")) else cell
