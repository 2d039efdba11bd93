"""What each column is for. `decision` settles that once, and everything later reads it here."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum


class Role(StrEnum):
    ID = "ID"
    PATH = "path"
    GROUP = "group"
    POINT = "point"  # of a curve
    INDEX = "index"
    COVARIATE = "covariate"  # The default formula takes these. A user's own may name any column.
    UNUSED = "unused"


@dataclass(frozen=True)
class ColumnRole:
    name: str  # "" if it has none
    role: Role
    reason: str


@dataclass(frozen=True)
class Key:
    """A column of the covariates that pairs rows with outcomes."""

    role: Role  # ID or PATH
    name: str
    cells: tuple[str, ...]
    among_labels: int | None = None  # its match among the curves' columns that are not points


@dataclass(frozen=True)
class Roles:
    columns: tuple[ColumnRole, ...] = ()  # of the covariates, in their order
    curve_columns: tuple[ColumnRole, ...] = ()  # of the table of curves, if there is one
    keys: tuple[Key, ...] = ()  # Without any, rows are paired by order.
    against_order: str | None = None  # a column that is no key, yet fits the paths in another order
    subject_ids: tuple[str, ...] = ()  # what each row's subject is called; "" if nothing
    group: str | None = None

    @property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(x.name for x in self.columns if x.role is Role.COVARIATE))


@dataclass(frozen=True)
class Told:
    """What the options say about the columns. It outranks any evidence."""

    id_column: str | None
    image_column: str | None
    groups: str | None
    match: str
