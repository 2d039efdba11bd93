"""Parsing the formulas, and reading their columns for the complete cases."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.formula import Formula, RandomTerm, parse_formula
from gfmr_cli.design.names import quote
from gfmr_cli.design.transforms import SUBJECTS
from gfmr_cli.errors import InputError, InputErrors, count, listing
from gfmr_cli.intake.pairing.ids import in_one_spelling
from gfmr_cli.intake.pairing.roster import Exclusion, Roster, Scan
from gfmr_cli.model.study import number_groups
from gfmr_cli.runtime.progress import SILENT, Monitor
from gfmr_cli.tables.column_warnings import notice_if_like_ids, notice_spellings
from gfmr_cli.tables.columns import Column
from gfmr_cli.tables.design_files.fsl import BLOCKS
from gfmr_cli.tables.levels import spellings
from gfmr_cli.tables.missing import NaValues
from gfmr_cli.tables.reading import Table

MissingScans = dict[str, list[int]]  # for each column, the positions of the scans that lack it
EVERY_POINT = "every point"  # where an entirely empty curve is said to be missing
DEMEANED_TOLERANCE = 0.05  # the mean, in SDs, that rounding may leave in a demeaned column
MANY_INCOMPLETE = 0.05  # the fraction of curves above which --min-coverage is suggested
_MIN_COVERAGE_HINT = (
    " To keep incomplete {0}s, use --min-coverage, such as --min-coverage 0.5: each {1} is "
    "then fitted to the {0}s that have a value there."
)


@dataclass(frozen=True)
class CovariateSpec:
    """The options that say which values are needed, and what to do where one is missing."""

    formula: str | None
    confounds: str | None
    drop_missing: bool
    center: bool
    demean: bool
    groups: str | None
    variance_groups: str | None = None


@dataclass(frozen=True, eq=False)
class Grouping:
    """Which of the fitted scans belong together."""

    names: list[str] | None  # of each scan's group, if there are groups
    levels: dict[str, NDArray]  # each scan's level of each random term's grouping factor
    subjects: NDArray | None  # each scan's subject; or else its innermost factor, or its group
    are_people: bool = False  # whether `subjects` are known to be subjects

    @property
    def n_people(self) -> int | None:
        if self.subjects is None or not self.are_people:
            return None
        return int(self.subjects.max()) + 1


@dataclass(frozen=True)
class Covariates:
    """The formulas, and the values of their columns (`data`) for the scans that are fitted."""

    formula: Formula
    confounds: Formula | None
    scans: tuple[Scan, ...]  # the complete cases
    dropped: tuple[Exclusion, ...]
    data: dict[str, Any]
    grouping: Grouping
    variance_groups: list[str] | None = None  # each scan's, by name

    @property
    def random_terms(self) -> tuple[RandomTerm, ...]:
        return _random_terms(self.formula, self.confounds)

    @property
    def group_names(self) -> list[str] | None:
        return self.grouping.names

    @property
    def groups(self) -> NDArray:
        """Each scan's group, numbered from 0. Without groups, each scan is its own."""
        if self.group_names is None:
            return np.arange(len(self.scans))
        return _numbered(self.group_names)


def _numbered(*columns: Sequence[str]) -> NDArray:
    """Number the combinations of some columns of labels, whatever their case."""
    return number_groups(["\0".join(cells).casefold() for cells in zip(*columns, strict=True)])


def _random_terms(formula: Formula, confounds: Formula | None) -> tuple[RandomTerm, ...]:
    return formula.random + (confounds.random if confounds else ())


@dataclass(frozen=True)
class CovariateReader:
    """Reads the covariates of the scans on the roster."""

    table: Table | None
    roster: Roster
    na_values: NaValues
    missing_at: Mapping[int, str]  # where each incomplete curve has missing values, by its index
    nouns: tuple[str, str] = "curve", "point"  # for one scan's values, and for one of those

    def read(self, spec: CovariateSpec, errors: InputErrors, monitor: Monitor) -> Covariates | None:
        """Return the covariates, or None if there are no scans or an error was collected."""
        known, before = self.table.names if self.table else [], len(errors.messages)
        scans, group = self.roster.scans, self.roster.roles.group
        formula = confounds = None
        with errors.collect():
            if spec.confounds:
                confounds = parse_formula(spec.confounds, known, "--confounds")
        with errors.collect():
            if spec.formula or scans:
                text = spec.formula
                if not text and self.table and self.table.is_design:
                    text = self._design_formula(confounds, spec, monitor)
                text = text or self._default_formula(confounds, monitor)
                formula = parse_formula(text, known)
        with errors.collect():
            if group is not None:
                if self.table is None:
                    raise InputError(
                        "--groups names a column, but there is no table of covariates. Name one "
                        "with --covariates."
                    )
                self.table.position(group, "--groups")
        of_variances: list[Column] = []
        with errors.collect():
            of_variances = (
                self._variance_columns(spec.variance_groups) if spec.variance_groups else []
            )
        if formula is None or len(errors.messages) > before or not scans:
            return None

        used = formula.columns
        for name, as_category in confounds.columns.items() if confounds else ():
            used[name] = as_category and used.get(name, True)
        data: dict[str, Any] = {}
        random = _random_terms(formula, confounds)
        with errors.collect():
            if random and spec.groups and not group:
                raise InputError(
                    "--groups none treats the scans as independent, but the formula has a random "
                    "term.\n"
                    "Leave out either --groups none or the random term."
                )
            columns = [self._column(name, only) for name, only in used.items()]
            named = [*filter(None, [group]), *(name for x in random for name in x.grouping)]
            labels = [self._column(name, True) for name in dict.fromkeys(named)]
            needed = [*columns, *labels, *of_variances]
            kept, dropped = self._complete_cases(needed, spec.drop_missing, errors, monitor)
            for column in columns:
                with errors.collect():
                    data[column.name] = column.values(kept, monitor)
        if len(errors.messages) > before:
            return None
        complete = tuple(scans[i] for i in kept)
        cells = {column.name: column.as_groups(kept, monitor) for column in labels}
        grouping = self._grouping(complete, cells, random, monitor)
        data[SUBJECTS] = grouping.subjects
        levels = (x.levels(kept, SILENT if x.name in used else monitor) for x in of_variances)
        sites = list(map(", ".join, zip(*levels, strict=True))) or None
        return Covariates(formula, confounds, complete, dropped, data, grouping, sites)

    def _variance_columns(self, name: str) -> list[Column]:
        """Return the column or columns that --variance-groups names. A .grp is the design's."""
        if self.table is None:
            raise InputError(
                "--variance-groups names a column, but there is no table of covariates. Name one "
                "with --covariates."
            )
        grp = self.table.path.with_suffix(".grp")
        if self.table.is_design and Path(name).name in (BLOCKS, grp.name):
            if BLOCKS not in self.table.header:
                raise InputError(
                    f"--variance-groups {name} needs the file {grp}, with two or more groups."
                )
            name = BLOCKS
        names = [name] if name in self.table.names else name.split(",")
        positions = (self.table.position(x, "--variance-groups") for x in names)
        return [self._column(self.table.header[x], True) for x in positions]

    def _grouping(
        self,
        scans: Sequence[Scan],
        cells: dict[str, list[str]],
        random: Sequence[RandomTerm],
        monitor: Monitor,
    ) -> Grouping:
        """`cells` holds the labels in the columns that --groups and the random terms name."""
        if random:
            cells = {name: in_one_spelling(labels) for name, labels in cells.items()}
        columns = {x.factor: [cells[name] for name in x.grouping] for x in random}
        levels = {factor: _numbered(*labels) for factor, labels in columns.items()}
        inwards = sorted(levels, key=lambda factor: levels[factor].max())
        people, group = self._subject_ids(scans), self.roster.roles.group
        if group:
            names: list[str] | None = cells[group]
        elif random:
            names = [":".join(labels) for labels in zip(*columns[inwards[0]], strict=True)]
        elif names := people:
            self._notice_repeats(names, monitor)
        if people:
            return Grouping(names, levels, _numbered(people), are_people=True)
        subjects = levels[inwards[-1]] if random else _numbered(names) if names else None
        return Grouping(names, levels, subjects)

    def _column(self, name: str, as_category: bool = False) -> Column:
        assert self.table
        rows, names = zip(*((x.row, x.name) for x in self.roster.scans), strict=True)
        return Column(self.table, name, rows, names, as_category, self.na_values)

    def _design_formula(
        self, confounds: Formula | None, spec: CovariateSpec, monitor: Monitor
    ) -> str:
        """Return the formula for a design matrix: all its columns, usually with no intercept.

        It gets one from --demean; or if it is demeaned already, unless --no-center is given.
        """
        assert self.table
        names, rows = self.roster.roles.covariates, range(len(self.table.rows))
        unnamed = [""] * len(rows)
        columns = (Column(self.table, x, rows, unnamed, False, self.na_values) for x in names)
        X = np.nan_to_num([column.readable_numbers() for column in columns]).T
        terms = [x for x in names if not (confounds and x in confounds.columns)]
        if spec.demean:
            return " + ".join(terms) or "1"
        if spec.center and (np.abs(X.mean(axis=0)) <= DEMEANED_TOLERANCE * X.std(axis=0)).all():
            monitor.notice(
                f"Every column of {self.table.path.name} has a mean of 0, so gfmr removes the "
                "images' mean too, as randomise -D does. To leave the mean in, use --no-center."
            )
            return " + ".join(terms) or "1"
        if spec.center and not np.allclose(X @ np.linalg.lstsq(X, np.ones(len(X)), None)[0], 1):
            monitor.notice(
                f"No columns of {self.table.path.name} add up to a constant, so the model has no "
                "intercept, and the images' mean will be mistaken for an effect. Unless the images "
                "are demeaned already, use --demean, which does what randomise -D does."
            )
        return " + ".join(["0", *terms])

    def _default_formula(self, confounds: Formula | None, monitor: Monitor) -> str:
        """Return a formula of all covariates but confounds that vary among the fitted scans."""
        nuisance, scans = confounds.columns if confounds else {}, self.roster.scans
        columns = [self._column(x) for x in self.roster.roles.covariates if x not in nuisance]
        varying = [x for x in columns if not x.is_constant(range(len(scans)))]
        missing = self._missing_scans([*varying, *map(self._column, nuisance)])
        incomplete = {i for positions in missing.values() for i in positions}
        incomplete |= {i for i, x in enumerate(scans) if x.index in self.missing_at}
        complete = [i for i in range(len(scans)) if i not in incomplete]
        if len(complete) > len(varying):
            varying = [column for column in varying if not column.is_constant(complete)]
        for column in (x for x in columns if x not in varying):
            notice_spellings(column.name, spellings(column.present()), monitor)
        if constant := [f"'{column.name}'" for column in columns if column not in varying]:
            monitor.notice(
                "These columns are left out of the model for being constant or empty among the "
                f"fitted subjects: {listing(constant, 20)}."
            )
        if not varying:
            monitor.notice("The table has no covariates, so only the mean is fitted.")
        for column in varying if not self.roster.roles.persons else ():
            notice_if_like_ids(column.name, column.in_table_order(), monitor)
        return " + ".join(quote(column.name) for column in varying) or "1"

    def _missing_scans(self, columns: Sequence[Column]) -> MissingScans:
        """Return the scans that lack each of these columns, or a column that --where needs."""
        missing = {column.name: np.flatnonzero(column.missing).tolist() for column in columns}
        for i, scan in enumerate(self.roster.scans):
            for column in self.roster.row_filter.undecided.get(scan.row, ()):
                positions = missing.setdefault(column.name, [])
                positions += [i] * (i not in positions)
        return {name: positions for name, positions in missing.items() if positions}

    def _refuse_undecidable(self) -> None:
        """Refuse a cell that --where cannot compare, unless it is a missing value."""
        bad: dict[Column, list[int]] = {}
        for scan in self.roster.scans:
            for column in self.roster.row_filter.undecided.get(scan.row, ()):
                if column.is_unreadable(scan.row):
                    bad.setdefault(column, []).append(scan.row)
        for column, rows in bad.items():
            raise column.non_numeric_error(rows)

    def _complete_cases(
        self, columns: Sequence[Column], may_drop: bool, errors: InputErrors, monitor: Monitor
    ) -> tuple[list[int], tuple[Exclusion, ...]]:
        """Return the positions of the scans with no missing value, and the others' exclusions."""
        self._refuse_undecidable()
        scans, where, problems = self.roster.scans, self.missing_at, ""
        noun, reasons = self.roster.roles.row_noun, dict[int, list[str]]()
        for name, positions in self._missing_scans(columns).items():
            names = listing(scans[i].name for i in positions)
            problems += f"'{name}' is missing for {count(len(positions), noun)}: {names}.\n"
            for i in positions:
                reasons.setdefault(i, []).append(name)
        curves = {i: where[x.index] for i, x in enumerate(scans) if x.index in where}
        for i, point in curves.items():
            reasons.setdefault(i, []).append(point)
        if curves:
            names = listing(f"{scans[i].name} (at {point})" for i, point in curves.items())
            how_many = count(len(curves), f"{self.nouns[0]} has", f"{self.nouns[0]}s have")
            problems += f"{how_many} missing values: {names}.\n"
        hint = _MIN_COVERAGE_HINT.format(*self.nouns) * bool(set(curves.values()) - {EVERY_POINT})
        if len(reasons) == len(scans):
            advice = hint or " Use --formula to choose columns with fewer missing values."
            raise InputError(f"{problems}Leaving these out would leave no subject.{advice}")
        dropped = tuple(
            Exclusion(scans[i].name, f"missing {', '.join(reasons[i])}") for i in sorted(reasons)
        )
        if dropped and not may_drop:
            errors.add(
                f"{problems}Fill in the values, or use --drop-missing to leave out the incomplete "
                f"{noun}s.{hint}"
            )
        elif dropped:
            left = listing((f"{x.subject} ({x.reason})" for x in dropped), 10)
            monitor.notice(
                f"Left out for missing values: {count(len(dropped), noun)}: {left}."
                + hint * (len(curves) > MANY_INCOMPLETE * len(scans))
            )
        return [i for i in range(len(scans)) if i not in reasons], dropped

    def _subject_ids(self, scans: Sequence[Scan]) -> list[str] | None:
        """Return each scan's subject if some subjects have several scans, and otherwise None."""
        names = [scan.subject or scan.image for scan in scans]
        n_subjects = len({name.casefold() for name in names})
        return names if self.roster.roles.subjects and 1 < n_subjects < len(names) else None

    def _notice_repeats(self, names: Sequence[str], monitor: Monitor) -> None:
        n_subjects = _numbered(names).max() + 1
        monitor.notice(
            f"Subjects repeat: these {len(names):,} scans are of {n_subjects:,} people, according "
            f"to {self.roster.roles.persons}. Cross-validation and resampling keep each person's "
            "scans together. To treat the scans as independent, use --groups none."
        )
