"""Parsing one cell of a table as a number or a missing value."""

import re
from collections.abc import Iterable
from functools import lru_cache

Row = tuple[int, list[str]]  # the line number, and the cells

_MISSING = frozenset(["", ".", "na", "n/a", "n.a.", "nan", "<na>", "#n/a", "null", "#null!"])
_MISSING_NUMBER = frozenset(["-", "--", "–", "—", "?", "none", "missing"])  # or else levels
_SIGN, _EXPONENT = r"[+-]?", r"(?:[eE][+-]?[0-9]+)?"
_GROUPING = "[ \u00a0\u202f\u2009'’]"
_remembered = lru_cache(2**12)  # A column's cells repeat, and several checks ask about each.
_TO_ASCII = {0x2212: "-"} | {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    integer = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:(?:{grouping}|{_GROUPING})[0-9]{{3}})+)"
    return re.compile(rf"{_SIGN}(?:{integer}(?:{decimal}[0-9]*)?|{decimal}[0-9]+){_EXPONENT}")


_NUMBER_PATTERNS = {".": _number_pattern(r"\.", ","), ",": _number_pattern(",", r"\.")}


@_remembered
def is_missing(cell: str, among_numbers: bool = False) -> bool:
    """Return whether a cell is a missing value.

    Words such as "none" could be levels of a factor, so they count only `among_numbers`.
    """
    word = cell.strip().casefold()
    return word in _MISSING or (among_numbers and word in _MISSING_NUMBER)


@_remembered
def to_number(cell: str, decimal: str = ".") -> float | None:
    """Return the cell's value with this decimal mark, or None if it is not a number."""
    cell = _to_ascii(cell)
    if not _NUMBER_PATTERNS[decimal].fullmatch(cell):
        return None
    return float(re.sub(rf"[^0-9eE+{decimal}-]", "", cell).replace(",", "."))


def to_number_by_own_mark(cell: str) -> float | None:
    """Like `to_number`, but a comma in the cell is its decimal mark."""
    return to_number(cell, "," if "," in cell else ".")


@_remembered
def looks_numeric(cell: str) -> bool:
    """Return whether the cell is a number with either decimal mark."""
    cell = _to_ascii(cell)
    return bool(_NUMBER_PATTERNS["."].fullmatch(cell) or _NUMBER_PATTERNS[","].fullmatch(cell))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some cell shows unambiguously, as 1,234 and 1.234 do not."""
    marks = set()
    for cell in cells:
        if "," in cell or "." in cell:
            fits = [mark for mark in ".," if to_number(cell, mark) is not None]
            marks.update(fits if len(fits) == 1 else [])
    return marks


def _to_ascii(cell: str) -> str:
    """Strip the cell, and turn Unicode's minus sign and full-width characters into ASCII."""
    return cell.strip() if cell.isascii() else cell.translate(_TO_ASCII).strip()
