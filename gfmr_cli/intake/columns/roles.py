"""The role of each column. `decision` assigns the roles once, and later steps read them here.

`Roles` is stored with a fit, so no field may be renamed, and a new one needs a default.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from gfmr_cli.design.names import Aliases
from gfmr_cli.design.random.syntax import grouping_columns
from gfmr_cli.tables.reading import clean_text


class Role(StrEnum):
    ID = "ID"
    SESSION = "session"  # or run: it tells a subject's scans apart
    PATH = "path"
    GROUP = "group"
    POINT = "point"  # of a curve
    INDEX = "index"
    COVARIATE = "covariate"  # The default formula takes these. A user's own may name any column.
    UNUSED = "unused"


RoleAndReason = tuple[Role, str]


class Origin(StrEnum):
    """Where the subject IDs come from."""

    COVARIATES = "covariates"
    CURVES = "curves"
    PATHS = "paths"


@dataclass(frozen=True)
class ColumnRole:
    name: str  # "" if it has none
    role: Role
    reason: str


@dataclass(frozen=True)
class Key:
    """A column of the covariates that pairs rows with outcomes."""

    role: Role  # ID or PATH; SESSION for any key after the first
    name: str
    among_curves: str | None = None  # the matching column in the table of curves


@dataclass(frozen=True)
class Persons:
    """The source of each scan's subject ID, by which a subject's scans are kept together."""

    origin: Origin
    column: str = ""

    def __str__(self) -> str:
        return "sub- in the paths" if self.origin is Origin.PATHS else self.column or "(unnamed)"


@dataclass(frozen=True)
class Roles:
    columns: tuple[ColumnRole, ...] = ()  # of the covariates, in their order
    curve_columns: tuple[ColumnRole, ...] = ()  # of the table of curves, if there is one
    keys: tuple[Key, ...] = ()  # Without any, rows are paired by order.
    names_subjects: str | None = None  # the column that names a row in messages
    group: str | None = None  # the column that --groups names
    persons: Persons | None = None  # set if subjects repeat and --groups is not given
    repeats: Persons | None = None  # the same, if --groups names a column

    @property
    def subjects(self) -> Persons | None:
        """The source of the subject IDs, if subjects are known to repeat."""
        return self.persons or self.repeats

    @property
    def row_noun(self) -> str:
        """What messages call a row of the study."""
        is_grouped = self.subjects or any(x.role is Role.GROUP for x in self.columns)
        return "scan" if is_grouped else "subject"

    @property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(x.name for x in self.columns if x.role is Role.COVARIATE))

    @property
    def key_names(self) -> str:
        return ", ".join(key.name or "(unnamed)" for key in self.keys)

    @property
    def paired_by(self) -> str:
        """How the rows were paired, in words for the summary and the record."""
        return f"{self.keys[0].role.lower()} (column '{self.key_names}')" if self.keys else "order"


@dataclass(frozen=True)
class ColumnOptions:
    """The options that concern the columns. They outrank any evidence."""

    id_column: str | None
    image_column: str | None
    groups: str | None
    match: str
    points: str | None
    formula: str | None
    confounds: str | None
    where: str | None
    variance_column: str | None = None
    image_confound: tuple[str | Path, ...] = ()

    def of_other_images(self, names: Sequence[str]) -> list[str]:
        """Return those of these columns that list variance maps or confound images."""
        given = (x for x in (self.variance_column, *self.image_confound) if isinstance(x, str))
        named = {clean_text(part) for x in given for part in (x, *x.split(","))}
        return [name for name in names if name in named]

    def in_formulas(self, names: Sequence[str]) -> set[str]:
        """Return those of these columns that --formula or --confounds uses."""
        return self.in_terms(names) | self.after_bars(names)

    def in_terms(self, names: Sequence[str]) -> set[str]:
        """Return those that they use as covariates."""
        return grouping_columns(self._formulas, names)[1]

    def after_bars(self, names: Sequence[str]) -> set[str]:
        """Return those that group the scans in a random term."""
        return grouping_columns(self._formulas, names)[0]

    @property
    def _formulas(self) -> str:
        return f"{self.formula or ''} + {self.confounds or ''}"

    def in_where(self, names: Sequence[str]) -> set[str]:
        """Return those of these columns that --where uses."""
        return Aliases(names, "column", has_keywords=False).found_in(self.where or "")
