"""Telling which columns of the formulas stand for the subjects, whatever they are called."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.matrix import Design
from gfmr_cli.design.names import quote
from gfmr_cli.design.transforms import Category
from gfmr_cli.intake.columns.roles import Role, Roles
from gfmr_cli.intake.covariates import Covariates
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.column_warnings import are_numbered_levels
from gfmr_cli.tables.reading import Table

MIN_SUBJECTS = 6  # Fewer values may behave as subjects do by chance.
OLDEST = 120  # years
MANY_SUBJECTS, FEW_SCANS = 10, 6  # A category of so many levels, each so small, needs no visits.


@dataclass(frozen=True)
class SubjectColumns:
    """The evidence on the subjects: the columns' roles, the groups, and the table's cells."""

    table: Table
    roles: Roles
    covariates: Covariates

    def categories(self) -> list[str]:
        """Return the columns that are fitted as categories, and whose levels are subjects."""
        data, formulas = self.covariates.data, (self.covariates.formula, self.covariates.confounds)
        factors = (x for formula in formulas if formula for term in formula.terms for x in term)
        coded = {factor.short_name for factor in factors if factor.function == "C"}
        names = [name for name in data if name in coded or isinstance(data[name], Category)]
        return list(filter(self._is_category_of_subjects, names))

    def notice_numbered(self, design: Design, monitor: Monitor) -> None:
        """Give a notice for each column of subjects' numbers that is fitted as a quantity."""
        factors = dict.fromkeys(part.factor for product in design.products for part in product)
        quantities = (y for x in factors if not x.levels for y in x.operands or (x,))
        for name in dict.fromkeys(x.short_name for x in quantities):
            values = self.covariates.data.get(name)
            if not isinstance(values, np.ndarray) or (values != values.round()).any():
                continue
            if are_numbered_levels(name, values):  # Reading the column has suggested C() already.
                continue
            n_values, category = len(np.unique(values)), f"C({quote(name)})"
            if n_values > 2 and (name in self._declared or self._is_numbering(name, values)):
                advice = f"To fit a separate mean for each, write {category}."
                if name in self.covariates.grouping.levels:
                    advice = "Leave it out of the fixed terms: its random term is enough."
                elif n_values == len(values):
                    advice = (
                        f"Leave it out of the formula: {category} is useful only if subjects have "
                        "several scans."
                    )
                noun = "groups" if name == self.roles.group else "subjects"
                monitor.notice(
                    f"'{name}' seems to number the {noun}, but it is fitted as a continuous "
                    f"covariate, with one slope across its {n_values:,} values. {advice}"
                )

    @cached_property
    def _declared(self) -> set[str | None]:
        """The columns that hold IDs or groups, by their roles."""
        ids = {column.name for column in self.roles.columns if column.role is Role.ID}
        return {*ids, self.roles.group, self.roles.persons.column if self.roles.persons else None}

    def _cells(self, name: str) -> list[str]:
        cells = self.table.cells(name)
        return [cells[scan.row] for scan in self.covariates.scans]

    def _is_category_of_subjects(self, name: str) -> bool:
        cells, groups = self._cells(name), self.covariates.group_names
        if name in self._declared or _are_alike(cells, groups):
            return True
        if groups and not _is_nested(cells, groups):  # It holds several subjects, as a family does.
            return False
        n_levels = len(set(cells))
        is_fine = n_levels >= MANY_SUBJECTS and len(cells) <= FEW_SCANS * n_levels
        return is_fine or self._has_visits(cells)

    def _is_numbering(self, name: str, values: NDArray) -> bool:
        """Return whether whole numbers tell the subjects apart, and are serial as no measure is.

        An age at baseline may also differ for every subject, so that alone is not enough.
        """
        distinct, groups = np.unique(values), self.covariates.group_names
        if not MIN_SUBJECTS <= len(distinct) <= 0.75 * len(values):
            return False
        cells = self._cells(name)
        is_serial = distinct[0] % 100 <= 1 and distinct[-1] - distinct[0] < 1.25 * len(distinct)
        if groups and _are_alike(cells, groups):
            digits = ["".join(re.findall(r"\d", group)).lstrip("0") for group in groups]
            return bool(is_serial) or digits == [cell.lstrip("0") for cell in cells]
        if groups and not _is_nested(cells, groups):
            return False
        rows = [scan.row for scan in self.covariates.scans]
        as_listed = list(dict.fromkeys(values[np.argsort(rows)].tolist()))
        # Beside a column of IDs, small sorted numbers may be the ages of matched pairs.
        may_be_ages = distinct[-1] <= OLDEST and any(self._declared)
        is_sorted = as_listed == sorted(as_listed) and not may_be_ages
        return bool(is_serial or is_sorted) and self._has_visits(cells)

    def _has_visits(self, cells: Sequence[str]) -> bool:
        """Return whether another column tells each value's few scans apart, as a visit does."""
        sizes = Counter(cells)
        if (
            len(sizes) < max(MIN_SUBJECTS, *sizes.values())
            or len(cells) - len(sizes) < MIN_SUBJECTS
        ):
            return False
        others = (self._cells(x.name) for x in self.roles.columns if x.role is not Role.POINT)
        # Times of visits may all differ, but then most subjects share that of the first.
        return any(
            max(Counter(visits).values()) > 0.8 * len(sizes)
            and len(set(zip(cells, visits, strict=True))) == len(cells)
            for visits in others
        )


def _is_nested(inner: Sequence[str], outer: Sequence[str]) -> bool:
    return len(set(zip(inner, outer, strict=True))) == len(set(inner))


def _are_alike(first: Sequence[str], second: Sequence[str] | None) -> bool:
    """Return whether two columns split the scans in the same way."""
    return second is not None and _is_nested(first, second) and _is_nested(second, first)
