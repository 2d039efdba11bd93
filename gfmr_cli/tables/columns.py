"""Turning the used columns of a table into numbers and categories."""

import itertools
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.dates.recognition import are_dates, date_advice
from gfmr_cli.design.names import normalise, quote
from gfmr_cli.design.transforms import Category
from gfmr_cli.errors import InputError, count, listing
from gfmr_cli.runtime.progress import SILENT, Monitor
from gfmr_cli.tables.cells import decimal_marks, is_missing, looks_numeric, to_number
from gfmr_cli.tables.codes import codes_among_levels
from gfmr_cli.tables.column_warnings import ColumnWarnings
from gfmr_cli.tables.levels import spellings
from gfmr_cli.tables.missing import NaValues, na_option
from gfmr_cli.tables.reading import Table

_QUANTITY = re.compile(r"[$€£<>≤≥] ?-?[\d.,]+|-?[\d.,]+ ?[%$€£]")
_BOUND = re.compile(r"(?i)([<>≤≥]=?|over|under) ?-?[\d.,]+|[\d.,]+ ?(\+|plus|(or|and) \w+)")


class Column:
    """One column of a table, on the given `rows`. `scan_names` names those rows in messages.

    Methods take positions among those rows. `as_category` asks for the cells as they are written,
    which is what C() and days() take.
    """

    def __init__(
        self,
        table: Table,
        name: str,
        rows: Sequence[int],
        scan_names: Sequence[str],
        as_category: bool,
        na_values: NaValues,
    ) -> None:
        table = table.source_of(name)
        as_category |= name in table.categories
        self.table, self.name, self.as_category = table, name, as_category
        all_cells = table.column(name)
        codes = na_values.of_column(name)
        self.cells = ["" if all_cells[row] in codes else all_cells[row] for row in rows]
        self.scan_names = list(scan_names)
        self.lines = [table.lines[row] for row in rows]
        present = [cell for cell in self.cells if not is_missing(cell, among_numbers=True)]
        numbers = [cell for cell in present if looks_numeric(cell)]
        if as_category:
            self.is_numeric = len(numbers) == len(present)
        else:
            values = set(numbers) - set(codes_among_levels(set(present)))
            self.is_numeric = 2 * len(numbers) >= len(present) or len(values) > 2
        among_numbers = self.is_numeric and not as_category
        self.missing = np.array([is_missing(cell, among_numbers) for cell in self.cells], bool)

    def values(self, kept: Sequence[int], monitor: Monitor) -> NDArray | Category:
        """Return the numbers or the factor at the `kept` positions, none of which is missing."""
        is_numeric = self.is_numeric and self.name not in self.table.categories
        if is_numeric and not (self.as_category and self._numbers_would_merge(kept)):
            return self._numbers(kept, monitor)
        return self._category(kept, monitor)

    def levels(self, kept: Sequence[int], monitor: Monitor) -> list[str]:
        """Return the levels at the `kept` positions, as C() of this column would have them."""
        values = self.values(kept, monitor)
        return (values if isinstance(values, Category) else Category.of(values)).values.tolist()

    def is_constant(self, kept: Sequence[int]) -> bool:
        """Return whether these positions hold at most one distinct value, missing ones aside."""
        cells = {self.cells[i] for i in kept if not self.missing[i]}
        values = {normalise(cell) if (x := to_number(cell)) is None else x for cell in cells}
        return len(values) <= 1

    def readable_numbers(self) -> NDArray:
        """Return each cell's number, or NaN where it has none."""
        decimal = self._decimal_mark(np.flatnonzero(~self.missing).tolist())
        return np.array([to_number(cell, decimal) for cell in self.cells], float)

    def is_unreadable(self, i: int) -> bool:
        return not self.missing[i] and not looks_numeric(self.cells[i])

    def as_groups(self, kept: Sequence[int], monitor: Monitor) -> list[str]:
        """Return the cells at the `kept` positions as group labels."""
        cells = [self.cells[i] for i in kept]
        self._warnings(kept, monitor).check_groups(cells)
        return cells

    def present(self) -> list[str]:
        return list(itertools.compress(self.cells, ~self.missing))

    def in_table_order(self) -> list[str]:
        return [cell for _, cell in sorted(zip(self.lines, self.cells, strict=True))]

    def non_numeric_error(self, bad: Sequence[int]) -> InputError:
        """Return the error for the cells at these positions, which should be numbers."""
        first = {self.cells[i]: i for i in reversed(bad)}
        distinct = sorted(first, key=first.__getitem__)
        more = f"; {count(len(bad), 'cell')} in all" * (len(bad) > len(distinct))
        flag = na_option(self.name, distinct[:8])
        leave_out = f"use {flag} --drop-missing to leave those rows out"
        if all(map(_BOUND.fullmatch, distinct)):
            advice = (
                f"A limit such as '{distinct[0]}' cannot be fitted. Replace it with a number, or "
                f"{leave_out}."
            )
        else:
            advice = (
                f"Correct the table; {leave_out}; or write C({quote(self.name)}) in the formula if "
                "the column is a set of categories."
            )
        return InputError(
            f"Column '{self.name}' of {self.table.path} holds numbers, but also "
            f"{listing((self._describe(first[cell]) for cell in distinct), 4)}{more}.\n{advice}"
        )

    def _numbers_would_merge(self, kept: Sequence[int]) -> bool:
        """Return whether some cell is not a plain number, or has more digits than a float."""
        cells = {self.cells[i] for i in kept}
        return any(to_number(cell) is None or len(cell) > 15 for cell in cells)

    def _numbers(self, kept: Sequence[int], monitor: Monitor) -> NDArray:
        decimal = self._decimal_mark(kept)
        values = np.array([to_number(self.cells[i], decimal) for i in kept], float)
        if bad := [kept[i] for i in np.flatnonzero(~np.isfinite(values)).tolist()]:
            raise self.non_numeric_error(bad)
        self._warnings(kept, monitor).check_numbers(values, self.as_category)
        return values

    def _describe(self, i: int) -> str:
        return f"'{self.cells[i]}' for {self.scan_names[i]} (line {self.lines[i]})"

    def _decimal_mark(self, kept: Sequence[int]) -> str:
        """Infer the decimal mark from the column, then the whole table, then its separator."""
        cells = self.table.column(self.name)
        marks = decimal_marks(cells)
        if len(marks) > 1:  # The rarer kind is reported as not a number.
            return max(".,", key=lambda mark: sum(to_number(x, mark) is not None for x in cells))
        ambiguous = [i for i in kept if re.search("[.,]", self.cells[i])]
        if marks or not ambiguous:
            return marks.pop() if marks else "."
        written = "," if any("," in self.cells[i] for i in ambiguous) else "."
        elsewhere = decimal_marks(cell for row in self.table.rows for cell in row)
        usual = "," if self.table.delimiter == ";" else "."
        if elsewhere == {written} or (not elsewhere and written == usual):
            return written
        if written == "." and (self.table.delimiter != ";" or not elsewhere):
            return "."
        raise InputError(
            f"In column '{self.name}' of {self.table.path}, {self._describe(ambiguous[0])} is "
            f"ambiguous: '{written}' could mark decimals or thousands.\n"
            "Save the numbers without thousands separators, with one decimal mark throughout."
        )

    def _warnings(self, kept: Sequence[int], monitor: Monitor) -> ColumnWarnings:
        """Return the checks. They are silent for a design matrix, whose −1, 0 and 1 are meant."""
        scan_names = [self.scan_names[i] for i in kept]
        return ColumnWarnings(self.name, scan_names, SILENT if self.table.is_design else monitor)

    def _category(self, kept: Sequence[int], monitor: Monitor) -> Category:
        cells = [self.cells[i] for i in kept]
        levels = spellings(cells)
        many = len(levels) > max(8, len(cells) / 2)
        if not self.as_category and many and are_dates(cells):
            raise InputError(
                f"Column '{self.name}' of {self.table.path} holds dates ({listing(levels, 3)}).\n"
                f"{date_advice(self.name, cells)} Or write a --formula without the column."
            )
        if not self.as_category and (many or all(map(_QUANTITY.fullmatch, cells))):
            raise InputError(
                f"Column '{self.name}' of {self.table.path} is text with {len(levels)} different "
                f"values ({listing(levels, 3)}).\nIf they are quantities, write them as plain "
                f"numbers. If they are categories, write C({quote(self.name)}) in the formula. Or "
                "write a --formula without the column."
            )
        level_of = {form: level for level, seen in levels.items() for form in seen}
        values = np.array([level_of[cell] for cell in cells])
        self._warnings(kept, monitor).check_levels(values, levels, self.as_category)
        return Category.of(values)
