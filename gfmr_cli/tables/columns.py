"""Turning the used columns of a table into numbers and categories."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.transforms import Category
from gfmr_cli.errors import InputError, listing
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.cells import decimal_marks, is_missing, looks_numeric, to_number
from gfmr_cli.tables.reading import Table

_CODE_NAMES = r"site|cent(er|re)|scanner|batch|cohort|study|group|diag|dx|race|ethnic|weekday"
_QUANTITY = re.compile(r"[$€£<>≤≥] ?-?[\d.,]+|-?[\d.,]+ ?[%$€£]")
_SENTINELS = (-9999, -999, -99, 999, 9999)


class Column:
    """One column, on the rows that have an image. `subjects` names those rows in messages."""

    def __init__(
        self,
        table: Table,
        name: str,
        rows: Sequence[int],
        subjects: Sequence[str],
        as_category: bool,
    ) -> None:
        self.table, self.name, self.as_category = table, name, as_category
        every = table.column(name)
        self.cells, self.subjects = [every[row] for row in rows], list(subjects)
        self.lines = [table.lines[row] for row in rows]
        present = [cell for cell in self.cells if not is_missing(cell, among_numbers=True)]
        numbers = [cell for cell in present if looks_numeric(cell)]
        if as_category:
            self.is_numeric = len(numbers) == len(present)
        else:
            self.is_numeric = 2 * len(numbers) >= len(present) or len(set(numbers)) > 2
        self.missing = np.array(
            [is_missing(cell, self.is_numeric and not as_category) for cell in self.cells], bool
        )

    def values(self, kept: Sequence[int], monitor: Monitor) -> NDArray | Category:
        """The values at the `kept` positions, none of which is missing."""
        if self.is_numeric and not (self.as_category and self._numbers_would_merge(kept)):
            return self._numbers(kept, monitor)
        return self._category([self.cells[i] for i in kept], monitor)

    def _numbers_would_merge(self, kept: Sequence[int]) -> bool:
        cells = {self.cells[i] for i in kept}
        return any(to_number(cell) is None or len(cell) > 15 for cell in cells)

    def _numbers(self, kept: Sequence[int], monitor: Monitor) -> NDArray:
        decimal = self._decimal_mark(kept)
        values = np.array([to_number(self.cells[i], decimal) for i in kept], float)
        bad = [kept[i] for i in np.flatnonzero(~np.isfinite(values)).tolist()]
        if bad:
            raise InputError(
                f"Column '{self.name}' of {self.table.path} holds numbers, but also "
                f"{listing(map(self._describe, bad), 4)}.\n"
                f"Correct it, or write C({self.name}) if the column is a set of categories."
            )
        if not self.as_category:
            self._notice_codes(values, monitor)
        return values

    def _describe(self, i: int) -> str:
        return f"'{self.cells[i]}' for {self.subjects[i]} (line {self.lines[i]})"

    def _decimal_mark(self, kept: Sequence[int]) -> str:
        cells = self.table.column(self.name)
        marks = decimal_marks(cells)
        if len(marks) > 1:  # The rarer kind is reported as not a number.
            return max(".,", key=lambda mark: sum(to_number(x, mark) is not None for x in cells))
        doubtful = [i for i in kept if re.search("[.,]", self.cells[i])]
        if marks or not doubtful:
            return marks.pop() if marks else "."
        written = "," if any("," in self.cells[i] for i in doubtful) else "."
        elsewhere = decimal_marks(cell for row in self.table.rows for cell in row)
        usual = "," if self.table.delimiter == ";" else "."
        if elsewhere == {written} or (not elsewhere and written == usual):
            return written
        if written == "." and (self.table.delimiter != ";" or not elsewhere):
            return "."
        raise InputError(
            f"In column '{self.name}' of {self.table.path}, {self._describe(doubtful[0])} is "
            f"ambiguous: '{written}' could mark decimals or thousands.\n"
            "Save the numbers without thousands separators, with one decimal mark throughout."
        )

    def _notice_codes(self, values: NDArray, monitor: Monitor) -> None:
        distinct = np.unique(values)
        whole = bool((distinct == distinct.round()).all())
        counts_up = distinct[0] in (0, 1) and distinct[-1] - distinct[0] == len(distinct) - 1
        named = re.search(_CODE_NAMES, self.name, re.IGNORECASE)
        if whole and 2 < len(distinct) <= len(values) / 2 and (named or counts_up):
            monitor.notice(
                f"'{self.name}' takes {len(distinct)} whole values and is used as a number. "
                f"If they are codes, write C({self.name})."
            )
        for code in np.intersect1d(distinct, _SENTINELS):
            rest = np.abs(values[values != code])
            if len(rest) and abs(code) > 5 * rest.max():
                monitor.notice(
                    f"'{self.name}' holds {code:g}, which is used as a number. "
                    "If it stands for a missing value, empty those cells."
                )

    def _category(self, cells: list[str], monitor: Monitor) -> Category:
        spellings: dict[str, Counter[str]] = {}
        keys = [" ".join(cell.casefold().split()) for cell in cells]
        for key, cell in zip(keys, cells, strict=True):
            spellings.setdefault(key, Counter())[cell] += 1
        level = {key: min(seen, key=lambda x: (-seen[x], x)) for key, seen in spellings.items()}
        for key, seen in spellings.items():
            if len(seen) > 1:
                forms = listing(repr(form) for form in sorted(seen))
                monitor.notice(f"In '{self.name}', {forms} are taken as one level, '{level[key]}'.")
        many = len(level) > max(8, len(cells) / 2)
        if not self.as_category and (many or all(map(_QUANTITY.fullmatch, cells))):
            raise InputError(
                f"Column '{self.name}' of {self.table.path} is text with {len(level)} different "
                f"values ({listing(level.values(), 3)}).\nWrite quantities as plain numbers, leave "
                f"the column out with --formula, or write C({self.name}) if these are categories."
            )
        return Category.of(np.array([level[key] for key in keys]))
