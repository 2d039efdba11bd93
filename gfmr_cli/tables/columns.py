"""Turning the used columns of a table into numbers and categories."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.names import fold, quote
from gfmr_cli.design.transforms import Category
from gfmr_cli.errors import InputError, count, listing
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.cells import decimal_marks, is_missing, looks_numeric, to_number
from gfmr_cli.tables.codes import codes_among_levels, codes_among_numbers, is_error_cell
from gfmr_cli.tables.levels import slips, spellings
from gfmr_cli.tables.missing import NaValues, suggestion
from gfmr_cli.tables.reading import Table

_CODE_NAMES = r"site|cent(er|re)|scanner|batch|cohort|study|group|diag|dx|race|ethnic|weekday"
_CODE_NAME = re.compile(rf"(?i:{_CODE_NAMES}|.*[ _.-](id|code)$)|[a-z]I[Dd]$")
_COUNT_NAME = re.compile(
    r"(?i:visit|wave|count|number|score|year|^(n|num|nr)[ _.-])|^[Nn][A-Z]|^N[a-z]+s$"
)
_SIGNED_NAME = re.compile(
    r"(?i)delta|Δ|change|diff|cent[er]{2}e?d|demean|resid|(^|[ _.-])[zc]($|[ _.-])"
)
_QUANTITY = re.compile(r"[$€£<>≤≥] ?-?[\d.,]+|-?[\d.,]+ ?[%$€£]")
_BOUND = re.compile(r"(?i)([<>≤≥]=?|over|under) ?-?[\d.,]+|[\d.,]+ ?(\+|plus|(or|and) \w+)")
MOST_CODED_LEVELS = 12  # More whole numbers in a row are a score, unless the name says otherwise.


class Column:
    """One column, on the rows that have an image. `subjects` names those rows in messages."""

    def __init__(
        self,
        table: Table,
        name: str,
        rows: Sequence[int],
        subjects: Sequence[str],
        as_category: bool,
        na_values: NaValues,
    ) -> None:
        self.table, self.name, self.as_category = table, name, as_category
        every = table.column(name)
        absent = na_values.of_column(name)
        self.cells = ["" if every[row] in absent else every[row] for row in rows]
        self.subjects = list(subjects)
        self.lines = [table.lines[row] for row in rows]
        present = [cell for cell in self.cells if not is_missing(cell, among_numbers=True)]
        numbers = [cell for cell in present if looks_numeric(cell)]
        if as_category:
            self.is_numeric = len(numbers) == len(present)
        else:
            values = set(numbers) - set(codes_among_levels(set(present)))
            self.is_numeric = 2 * len(numbers) >= len(present) or len(values) > 2
        self.missing = np.array(
            [is_missing(cell, self.is_numeric and not as_category) for cell in self.cells], bool
        )

    def values(self, kept: Sequence[int], monitor: Monitor) -> NDArray | Category:
        """The values at the `kept` positions, none of which is missing."""
        if self.is_numeric and not (self.as_category and self._numbers_would_merge(kept)):
            return self._numbers(kept, monitor)
        return self._category(kept, monitor)

    def is_constant(self, kept: Sequence[int]) -> bool:
        """Whether the cells at these positions, but for missing ones, hold one value or none."""
        cells = {self.cells[i] for i in kept if not self.missing[i]}
        return len({fold(cell) if (x := to_number(cell)) is None else x for cell in cells}) <= 1

    def readable_numbers(self) -> NDArray:
        """Each cell's number, or NaN."""
        decimal = self._decimal_mark(np.flatnonzero(~self.missing).tolist())
        return np.array([to_number(cell, decimal) for cell in self.cells], float)

    def is_unreadable(self, i: int) -> bool:
        return not self.missing[i] and not looks_numeric(self.cells[i])

    def as_groups(self, kept: Sequence[int], monitor: Monitor) -> list[str]:
        """A code for 'missing' would join strangers in one group."""
        cells = [self.cells[i] for i in kept]
        codes = [x for x in set(cells) if (to_number(x) or 0) < 0 or is_error_cell(x)]
        codes = sorted(codes) if len(codes) < len(set(cells)) / 4 else []
        self._notice_codes(codes, np.isin(cells, codes), kept, monitor)
        return cells

    def notice_if_like_ids(self, monitor: Monitor) -> None:
        """Where no path can show that a column is an ID, the way that its numbers run may."""
        rows = sorted(zip(self.lines, self.cells, strict=True))
        numbers = np.array([int(x) for _, x in rows if re.fullmatch(r"[0-9]{1,18}", x)])
        if not len(numbers) == len(rows) >= 8:
            return
        distinct, counts = np.unique(numbers, return_counts=True)
        is_long = distinct[0] > 2100  # and so no year
        is_dense = distinct[-1] - distinct[0] == len(distinct) - 1
        if len(distinct) == len(numbers):
            is_like = is_dense or (np.diff(numbers) > 0).all()
        else:
            is_like = is_long and 4 * len(distinct) >= len(numbers) and np.mean(counts > 1) > 0.5
        if is_like and (is_long or distinct[0] <= 1):
            monitor.notice(
                f"The numbers of '{self.name}' run as IDs do, but it is fitted as a covariate. If "
                f"it is an ID, leave it out by --formula, or by --groups {self.name} if it repeats."
            )

    def notice_spellings(self, monitor: Monitor, cells: Sequence[str] = ()) -> None:
        present = cells or list(itertools.compress(self.cells, ~self.missing))
        for level, seen in spellings(present).items():
            if len(seen) > 1:
                forms = listing(repr(form) for form in sorted(seen))
                monitor.notice(f"In '{self.name}', {forms} are taken as one level, '{level}'.")

    def not_numbers(self, bad: Sequence[int]) -> InputError:
        """The refusal of the cells at these positions."""
        first = {self.cells[i]: i for i in reversed(bad)}
        kinds = sorted(first, key=first.__getitem__)
        more = f"; {count(len(bad), 'cell')} in all" * (len(bad) > len(kinds))
        leave_out = (
            f"give {suggestion(self.name, kinds[:8])} --drop-missing to leave those rows out"
        )
        if all(map(_BOUND.fullmatch, kinds)):
            advice = f"A bound is not a value. Write a number for it, or {leave_out}."
        else:
            advice = (
                f"Correct it; {leave_out}; or write C({quote(self.name)}) if the column is a set "
                "of categories."
            )
        return InputError(
            f"Column '{self.name}' of {self.table.path} holds numbers, but also "
            f"{listing((self._describe(first[cell]) for cell in kinds), 4)}{more}.\n{advice}"
        )

    def _numbers_would_merge(self, kept: Sequence[int]) -> bool:
        cells = {self.cells[i] for i in kept}
        return any(to_number(cell) is None or len(cell) > 15 for cell in cells)

    def _numbers(self, kept: Sequence[int], monitor: Monitor) -> NDArray:
        decimal = self._decimal_mark(kept)
        values = np.array([to_number(self.cells[i], decimal) for i in kept], float)
        bad = [kept[i] for i in np.flatnonzero(~np.isfinite(values)).tolist()]
        if bad:
            raise self.not_numbers(bad)
        codes = codes_among_numbers(values, signed=bool(_SIGNED_NAME.search(self.name)))
        self._notice_codes([f"{x:.10g}" for x in codes], np.isin(values, codes), kept, monitor)
        if not self.as_category:
            self._notice_numbered_levels(values[~np.isin(values, codes)], monitor)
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

    def _notice_codes(
        self, codes: list[str], coded: NDArray, kept: Sequence[int], monitor: Monitor
    ) -> None:
        if codes:
            who = listing((self.subjects[kept[i]] for i in np.flatnonzero(coded).tolist()), 4)
            use = "a number" if self.is_numeric and not self.as_category else "a level"
            monitor.notice(
                f"'{self.name}' holds {listing(codes, 12)} (for {who}), used as {use}. If that "
                f"stands for a missing value, give {suggestion(self.name, codes)}."
            )

    def _notice_numbered_levels(self, values: NDArray, monitor: Monitor) -> None:
        distinct = np.unique(values)
        whole = bool((distinct == distinct.round()).all())
        counts_up = distinct[0] in (0, 1) and distinct[-1] - distinct[0] == len(distinct) - 1
        counts_up &= len(distinct) <= MOST_CODED_LEVELS and not _COUNT_NAME.search(self.name)
        named = _CODE_NAME.search(self.name)
        if whole and 2 < len(distinct) <= len(values) / 2 and (named or counts_up):
            monitor.notice(
                f"'{self.name}' takes {len(distinct)} whole values and is used as a number. "
                f"If they are codes, write C({quote(self.name)})."
            )

    def _category(self, kept: Sequence[int], monitor: Monitor) -> Category:
        cells = [self.cells[i] for i in kept]
        levels = spellings(cells)
        many = len(levels) > max(8, len(cells) / 2)
        if not self.as_category and (many or all(map(_QUANTITY.fullmatch, cells))):
            raise InputError(
                f"Column '{self.name}' of {self.table.path} is text with {len(levels)} different "
                f"values ({listing(levels, 3)}).\nWrite quantities as plain numbers, leave "
                f"the column out with --formula, or write C({self.name}) if these are categories."
            )
        level_of = {form: level for level, seen in levels.items() for form in seen}
        values = np.array([level_of[cell] for cell in cells])
        self.notice_spellings(monitor, cells)
        codes = codes_among_levels(levels)
        self._notice_codes(codes, np.isin(values, codes), kept, monitor)
        counts = {level: seen.total() for level, seen in levels.items() if level not in codes}
        for rare, usual in itertools.islice(slips(counts), 5):
            who = listing(
                (self.subjects[kept[i]] for i in np.flatnonzero(values == rare).tolist()), 4
            )
            monitor.notice(
                f"In '{self.name}', {rare!r} (for {who}) is a level of its own, but is nearly "
                f"spelled like {usual!r}. If they are one, correct the table."
            )
        return Category.of(values)
