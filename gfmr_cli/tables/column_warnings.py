"""Warnings about a column that can be fitted, but may be misread: codes, dates, typos and IDs."""

import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.dates.parsing import is_date, is_month
from gfmr_cli.design.dates.recognition import are_dates, date_advice
from gfmr_cli.design.names import quote
from gfmr_cli.errors import listing
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.cells import to_number
from gfmr_cli.tables.codes import (
    codes_among_levels,
    codes_among_numbers,
    is_error_cell,
    is_lettered_missing,
)
from gfmr_cli.tables.levels import likely_typos
from gfmr_cli.tables.missing import na_option

_CODE_NAMES = r"site|cent(er|re)|scanner|batch|cohort|study|group|diag|dx|race|ethnic|weekday"
_CODE_NAME = re.compile(rf"(?i:{_CODE_NAMES}|.*[ _.-](id|code)$)|[a-z]I[Dd]$")
_COUNT_NAME = re.compile(
    r"(?i:visit|wave|^time$|count|number|score|year|^(n|num|nr)[ _.-])|^[Nn][A-Z]|^N[a-z]+s$"
)
_SIGNED_NAME = re.compile(
    r"(?i)delta|Δ|change|diff|cent[er]{2}e?d|demean|resid|(^|[ _.-])[zc]($|[ _.-])"
)
MAX_CODED_LEVELS = 12  # More consecutive integers are a score, unless the name says otherwise.


@dataclass(frozen=True)
class ColumnWarnings:
    """Checks the column `name`. Every method takes one value for each of `scan_names`."""

    name: str
    scan_names: Sequence[str]
    monitor: Monitor

    def check_numbers(self, values: NDArray, as_category: bool) -> None:
        codes = codes_among_numbers(values, signed=bool(_SIGNED_NAME.search(self.name)))
        cells = [f"{x:.15g}" for x in values.tolist()]
        if has_dates := are_dates(cells):
            codes = [x for x in codes if not is_date(f"{x:.15g}")]
        coded = np.isin(values, codes)
        use = "a level" if as_category else "a number"
        self._notice_codes([f"{x:.10g}" for x in codes], coded, use)
        if has_dates and not as_category:
            period = "year" if all(map(is_month, filter(is_date, cells))) else "month"
            self._notice_dates(cells, f"a plain number, which jumps at the end of each {period}")
        elif not as_category and are_numbered_levels(self.name, values[~coded]):
            self.monitor.notice(
                f"'{self.name}' takes only {len(np.unique(values[~coded]))} whole values, and is "
                "used as a number. If the values are codes for categories, write "
                f"C({quote(self.name)}) in the formula."
            )

    def check_levels(
        self, values: NDArray, levels: Mapping[str, Counter[str]], as_category: bool
    ) -> None:
        notice_spellings(self.name, levels, self.monitor)
        codes = codes_among_levels(levels)
        self._notice_codes(codes, np.isin(values, codes), "a level")
        if are_dates(cells := values.tolist()):
            if not as_category:
                use = f"{len(levels)} unordered levels, as C({quote(self.name)}) would be"
                self._notice_dates(cells, use)
            return
        counts = {level: seen.total() for level, seen in levels.items() if level not in codes}
        for rare, usual in itertools.islice(likely_typos(counts), 5):
            self.monitor.notice(
                f"In '{self.name}', {rare!r} (for {self._scans(values == rare)}) is fitted as a "
                f"level of its own, but is spelled almost like {usual!r}. If that is a typo, "
                "correct the table."
            )

    def check_groups(self, cells: Sequence[str]) -> None:
        """Warn of a missing-value code, which would put unrelated scans in one group."""
        codes = [x for x in set(cells) if (to_number(x) or 0) < 0 or is_error_cell(x)]
        codes = codes if len(codes) < len(set(cells)) / 4 else []
        codes += filter(is_lettered_missing, set(cells))
        self._notice_codes(sorted(codes), np.isin(cells, codes), "a level")

    def _notice_dates(self, cells: Sequence[str], use: str) -> None:
        self.monitor.notice(
            f"'{self.name}' seems to hold dates, such as {next(filter(is_date, cells))}, but is "
            f"used as {use}. {date_advice(self.name, cells)}"
        )

    def _notice_codes(self, codes: list[str], coded: NDArray, use: str) -> None:
        """Warn of `codes`. `coded` marks the scans with one, and `use` says how it is fitted."""
        if codes:
            which = "which is" if len(codes) == 1 else "each of which is"
            self.monitor.notice(
                f"'{self.name}' holds {listing(codes, 12)} (for {self._scans(coded)}), {which} "
                f"used as {use}. If that stands for a missing value, use "
                f"{na_option(self.name, codes)}."
            )

    def _scans(self, chosen: NDArray) -> str:
        return listing(itertools.compress(self.scan_names, chosen), 4)


def are_numbered_levels(name: str, values: NDArray) -> bool:
    """Return whether a column's numbers seem to be the codes of categories."""
    distinct = np.unique(values)
    if not 2 < len(distinct) <= len(values) / 2 or (distinct != distinct.round()).any():
        return False
    counts_up = distinct[0] in (0, 1) and distinct[-1] - distinct[0] == len(distinct) - 1
    counts_up &= len(distinct) <= MAX_CODED_LEVELS and not _COUNT_NAME.search(name)
    return bool(counts_up or _CODE_NAME.search(name))


def notice_spellings(name: str, levels: Mapping[str, Counter[str]], monitor: Monitor) -> None:
    """Report each level that was merged from several spellings."""
    for level, seen in levels.items():
        if len(seen) > 1:
            forms = listing(repr(form) for form in sorted(seen))
            monitor.notice(f"In '{name}', {forms} are taken as one level, '{level}'.")


def notice_if_like_ids(name: str, cells: Sequence[str], monitor: Monitor) -> None:
    """Warn if a covariate's integers, in the table's order, look like IDs.

    This is the only evidence where there are no paths to look for the IDs in.
    """
    numbers = np.array([int(x) for x in cells if re.fullmatch(r"[0-9]{1,18}", x)])
    if not len(numbers) == len(cells) >= 8 or are_dates(cells):
        return
    distinct, counts = np.unique(numbers, return_counts=True)
    is_large = distinct[0] > 2100  # too large for a year
    is_dense = distinct[-1] - distinct[0] == len(distinct) - 1
    if len(distinct) == len(numbers):
        is_id_like = is_dense or (np.diff(numbers) > 0).all()
    else:
        is_id_like = is_large and 4 * len(distinct) >= len(numbers) and np.mean(counts > 1) > 0.5
    if is_id_like and (is_large or distinct[0] <= 1):
        monitor.notice(
            f"The numbers in '{name}' look like IDs, but the column is fitted as a covariate. If "
            "it is an ID, list the other covariates in --formula. If the IDs repeat, also use "
            f"--groups {name}."
        )
