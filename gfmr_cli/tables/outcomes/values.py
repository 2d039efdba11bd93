"""The values of curves, from a wide or a long table: parsing them, and codes for missing ones."""

import itertools
import re
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, listing
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.cells import decimal_marks, is_missing, to_number
from gfmr_cli.tables.codes import looks_like_code
from gfmr_cli.tables.missing import MissingCodes, NaValues, na_option

INFINITY = re.compile(r"\s*[+-]?inf(inity)?\s*", re.IGNORECASE)


def decimal_mark(sample: list[str], where: str, delimiter: str) -> str:
    marks, commas = decimal_marks(sample), any("," in cell for cell in sample)
    if commas and len(marks) != 1 and delimiter != ";":
        raise InputError(
            f"{where}: a comma in these numbers could mark decimals or thousands.\n"
            "Save the numbers without thousands separators, with one decimal mark throughout."
        )
    return "," if marks == {","} or (commas and not marks) else "."


def parse_cells(
    cells: list[str], decimal: str, codes: list[MissingCodes]
) -> tuple[NDArray, int | None]:
    """Return the numbers, and the index of the first cell that is neither a number nor missing."""
    with suppress(ValueError):  # Most are plain, and float() is twenty times as fast.
        if decimal == "." and "_" not in "".join(cells):
            values = np.array(list(map(float, cells)))
            if not np.isinf(values).any():
                return values, None
    values = np.empty(len(cells))
    for j, cell in enumerate(cells):
        number = np.nan if is_missing(cell, among_numbers=True) else to_number(cell, decimal)
        if number is None and cell not in codes[j]:
            if not INFINITY.fullmatch(cell):
                return values, j
            number = np.inf
        values[j] = np.nan if number is None else number
    return values, None


def not_a_number(row: str, cell: str, column: str) -> InputError:
    return InputError(
        f"{row} has '{cell}' in column {column}, which is not a number.\n"
        f"Correct it, or use {na_option('', [cell.strip()])} if it marks a missing value."
    )


def blank_codes(values: NDArray, points: list[str], na: NaValues) -> None:
    """Set the numeric codes of --na-values to NaN, in place.

    A code that is declared for every column counts only outside the range of the other values.
    Otherwise a questionnaire's 777 would remove real counts that run into thousands.
    """
    codes = np.array(sorted(MissingCodes(na.everywhere).numbers))
    if len(codes):
        low, high = _range(values, np.isin(values, codes, invert=True))
        values[np.isin(values, codes[(codes < low) | (codes > high)])] = np.nan
    for name, column in zip(points, values.T, strict=True):
        if name in na.by_column:
            column[np.isin(column, list(MissingCodes(na.by_column[name]).numbers))] = np.nan


def notice_codes(values: NDArray, names: list[str], monitor: Monitor) -> None:
    """Warn if the lowest or highest value looks like a missing-value code, far from the rest."""
    n_known = np.count_nonzero(np.isfinite(values))
    for code in {x for x in _range(values) if abs(x) >= 9 and looks_like_code(x)}:
        is_other = values != code
        low, high = _range(values, is_other)
        is_rare = values.size - np.count_nonzero(is_other) < n_known / 2
        if is_rare and (max(low - code, code - high) > high - low or code < 0 <= low):
            who = listing(itertools.compress(names, ~is_other.all(axis=1)), 3)
            monitor.notice(
                f"The outcomes hold {code:g} (in {who}), which is fitted as a real value. If it "
                f"stands for a missing value, use {na_option('', [f'{code:g}'])}."
            )


def _range(values: NDArray, where: NDArray | bool = True) -> tuple[float, float]:
    """Return the lowest and highest of the values that are finite, without copying them."""
    where = where & np.isfinite(values)
    low, high = (x.reduce(values, None, initial=np.nan, where=where) for x in (np.fmin, np.fmax))
    return float(low), float(high)
