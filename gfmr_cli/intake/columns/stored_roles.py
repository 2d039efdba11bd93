"""Restoring the column roles of a stored fit, whatever would be guessed today."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from gfmr_cli.design.names import Aliases
from gfmr_cli.intake.columns.curve_keys import curve_id_column
from gfmr_cli.intake.columns.curve_roles import legacy_curve_roles
from gfmr_cli.intake.columns.decision import decide_roles, naming_column
from gfmr_cli.intake.columns.evidence import Evidence, FileNames, ImageStack, LabelledCurves
from gfmr_cli.intake.columns.heuristics import is_id_name
from gfmr_cli.intake.columns.roles import ColumnOptions, ColumnRole, Key, Origin, Role, Roles
from gfmr_cli.runtime.progress import SILENT, Monitor
from gfmr_cli.tables.outcomes.wide import WideTable
from gfmr_cli.tables.reading import Table

_AS_STORED = "as in the stored fit"


@dataclass(frozen=True)
class StoredRoles:
    """What a stored fit records about its columns.

    The first release stored no `roles`, so they are reconstructed from the next two fields.
    """

    roles: Roles | None
    paired_by: str
    default_formula: str | None  # the stored formula, if the user gave none
    shape: tuple[int, ...] | None = None  # of its maps

    def curve_roles(self, wide: WideTable, options: ColumnOptions) -> tuple[ColumnRole, ...]:
        if self.roles is None:
            return legacy_curve_roles(wide, options)
        labels = {column.name: column for column in self.roles.curve_columns}
        return tuple(labels.get(x, ColumnRole(x, Role.POINT, _AS_STORED)) for x in wide.header)

    def has_column(self, name: str) -> bool:
        """Return whether the fit's table of outcomes had this column, beside its points."""
        return bool(self.roles and any(x.name == name for x in self.roles.curve_columns))

    def long_roles(self, header: Sequence[str]) -> tuple[ColumnRole, ...] | None:
        """Return the stored roles, or None if the table lacks one of the curves' keys."""
        known = {x.name: x for x in self.roles.curve_columns} if self.roles else {}
        keys = {x.name for x in known.values() if x.role in (Role.ID, Role.SESSION)}
        if not keys or not keys <= set(header):
            return None
        return tuple(known.get(x, ColumnRole(x, Role.UNUSED, _AS_STORED)) for x in header)

    def recall(
        self, table: Table | None, options: ColumnOptions, evidence: Evidence, monitor: Monitor
    ) -> Roles | None:
        """Return the stored roles, applied to the present inputs.

        Return None if the inputs lack a column that the fit had, and so belong to another study.
        """
        roles = self.roles or self._reconstruct(table, options, evidence, monitor)
        header = table.header if table else []
        curves = evidence if isinstance(evidence, LabelledCurves) else None
        needed = {*roles.covariates, *(key.name for key in roles.keys), roles.names_subjects}
        labels = {key.among_curves for key in roles.keys}
        if (subjects := roles.subjects) and subjects.origin is not Origin.PATHS:
            (labels if subjects.origin is Origin.CURVES else needed).add(subjects.column)
        if needed - {None, *header} or labels - {None, *(curves.labels.header if curves else ())}:
            return None
        if any((key.among_curves is None) != isinstance(evidence, FileNames) for key in roles.keys):
            return None
        known = {column.name: column for column in roles.columns}
        unused = Role.UNUSED, "the stored fit did not use it"
        return replace(
            roles,
            columns=tuple(known.get(name, ColumnRole(name, *unused)) for name in header),
            curve_columns=curves.columns if curves else (),
        )

    def _reconstruct(
        self, table: Table | None, options: ColumnOptions, evidence: Evidence, monitor: Monitor
    ) -> Roles:
        """Reconstruct the first release's roles from the stored formula and pairing.

        That release grouped scans only by --groups.
        """
        current = decide_roles(table, replace(options, match="order"), evidence, SILENT)
        columns, ids = current.columns, [x.name for x in current.columns if x.role is Role.ID]
        if table and self.default_formula is not None:
            text = f"{self.default_formula} + {options.confounds or ''}"
            used = Aliases(table.names, "column").found_in(text)
            columns = tuple(_with_stored_use(column, column.name in used) for column in columns)
        keys = self._keys(ids, options, evidence)
        changes = [f"'{x.name}'" for x, y in zip(columns, current.columns, strict=True) if x != y]
        changes += ["repeated subjects"] * bool(current.persons)
        if changes:
            monitor.notice(
                "The stored fit is resumed with its original column roles. A new fit would treat "
                f"{' and '.join(changes)} differently. To see how, run `gfmr fit --dry-run`."
            )
        names = naming_column(table, ids, keys) if table else None
        return replace(current, columns=columns, keys=keys, names_subjects=names, persons=None)

    def _keys(
        self, ids: Sequence[str], options: ColumnOptions, evidence: Evidence
    ) -> tuple[Key, ...]:
        """Reconstruct the keys from the stored text of `paired_by`."""
        stated = re.fullmatch(r"(id|path) \(column '(.*)'\)", self.paired_by, re.DOTALL)
        # A key without a name was recorded as "order".
        unnamed = "" in ids and options.match != "order" and not isinstance(evidence, ImageStack)
        if not isinstance(evidence, LabelledCurves):
            if stated:
                return (Key(Role.PATH if stated[1] == "path" else Role.ID, stated[2]),)
            return (Key(Role.ID, ""),) if unnamed else ()
        name, header = stated[2] if stated else "", evidence.labels.names
        names = [name] if name in header else name.split(", ")
        if stated and set(names) <= set(header):
            return tuple(Key(Role.SESSION if i else Role.ID, x, x) for i, x in enumerate(names))
        named = [x for x in evidence.labels.header if is_id_name(x)]
        own = named[0] if named else curve_id_column(evidence)
        return (Key(Role.ID, name, own),) if own is not None and (stated or unnamed) else ()


def without_points(roles: Roles) -> Roles:
    """Return the roles without the points, which are many, and are all the columns left out."""
    return replace(
        roles,
        columns=tuple(x for x in roles.columns if x.role is not Role.POINT),
        curve_columns=tuple(x for x in roles.curve_columns if x.role is not Role.POINT),
    )


def _with_stored_use(column: ColumnRole, was_used: bool) -> ColumnRole:
    """Make the column a covariate if, and only if, the stored fit used it."""
    if was_used == (column.role is Role.COVARIATE):
        return column
    return ColumnRole(column.name, Role.COVARIATE if was_used else Role.UNUSED, _AS_STORED)
