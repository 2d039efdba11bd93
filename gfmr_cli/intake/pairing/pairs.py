"""Pairing each outcome with a row of the table, by the key columns or else by order."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from gfmr_cli.errors import InputError, InputErrors, count, listing
from gfmr_cli.intake.columns.evidence import (
    Evidence,
    FileNames,
    ImageStack,
    LabelledCurves,
    PackedFiles,
)
from gfmr_cli.intake.columns.roles import Role, Roles
from gfmr_cli.intake.pairing.joining import join_curves
from gfmr_cli.intake.pairing.matching import Hits
from gfmr_cli.intake.pairing.order import refuse_alphabetical_order, refuse_contradicting_titles
from gfmr_cli.tables.reading import Table


@dataclass(frozen=True)
class Pairing:
    table: Table
    roles: Roles
    evidence: Evidence
    names: Sequence[str]  # of the outcomes
    noun: str  # "image" or "curve"

    def rows(
        self, rejected: Collection[int], may_drop: bool, trust_order: bool
    ) -> list[int | None]:
        """Return each outcome's row, or None if it has none and `may_drop` allows that.

        Rows that --where `rejected` never make a match ambiguous.
        """
        hits = self._by_keys(rejected) if self.roles.keys else self._by_order(trust_order)
        wanted = {i: left for i, rows in hits.items() if (left := rows.difference(rejected))}
        errors, outcomes = InputErrors(), range(len(self.names))
        if not hits or (len(hits) < len(self.names) and not may_drop):
            errors.add(self._unpaired_message([i for i in outcomes if i not in hits]))
        self._report_duplicates(wanted, errors)
        errors.raise_any(most=5)
        return [min(wanted.get(i) or hits[i]) if i in hits else None for i in outcomes]

    def _by_keys(self, rejected: Collection[int]) -> Hits:
        table, evidence, (first, *later) = self.table, self.evidence, self.roles.keys
        if isinstance(evidence, LabelledCurves):
            return join_curves(table, evidence.labels, self.roles.keys)
        assert isinstance(evidence, FileNames)
        hits, ids = evidence.by_key(table, first), table.cells(first.name)
        if first.role is Role.ID and not hits:
            raise InputError(
                f"No ID in column '{self.roles.key_names}' is found in the paths of the images.\n"
                f"IDs: {listing(filter(None, ids), 3)}\nImages: {listing(self.names, 3)}\n"
                "Name the right column with --id-column, add a column of paths to the table, or "
                "use --match order to pair the images with the rows in order."
            )
        if first.role is Role.ID and (rival := evidence.by_id(table, first.name).rival):
            raise InputError(
                f"The IDs in column '{first.name}' match the images' paths in two ways: "
                f"{self.names[rival[0]]} could be '{ids[min(hits[rival[0]])]}' or "
                f"'{ids[rival[1]]}'.\n"
                "Add a column of paths to the table."
            )
        for key in later:
            narrowed = evidence.narrowed(hits, table, first.name, key.name)
            if not narrowed or narrowed.is_ambiguous:
                raise InputError(
                    f"The values of column '{key.name}' ({self._examples(key.name)}) cannot be "
                    "found at one consistent place in the images' paths, such as "
                    f"{self.names[0]}.\n"
                    "Add a column of paths to the table."
                )
            if shifted := self.shifted_sessions(key.name, hits, narrowed.hits, rejected):
                raise InputError(shifted)
            hits = narrowed.hits
        return hits

    def shifted_sessions(
        self, name: str, before: Hits, after: Hits, rejected: Collection[int]
    ) -> str | None:
        """Return a message if the sessions seem to be numbered differently on the two sides.

        If each side has a session that the other lacks, the rest may agree by accident. The hits
        are those `before` and `after` the column `name` is used.
        """
        cells, lost = self.table.cells(name), [i for i in before if i not in after]
        found = {cells[row] for rows in after.values() for row in rows} | {""}
        spare = {i: {cells[x] for x in before[i].difference(rejected)} - found for i in lost}
        if len([i for i in lost if spare[i]]) <= max(1, len(set(before.values())) / 2):
            return None
        remedy = "add a column of paths" if self.noun == "image" else "renumber them to agree"
        return (
            f"The sessions of the table are not those of the {self.noun}s: '{name}' has "
            f"{listing(sorted(set().union(*spare.values())))}, which no {self.noun} has, and no "
            f"row matches {listing(map(self.name_of, lost), 3)}.\n"
            f"If the same sessions are numbered differently, {remedy}. Otherwise use --where to "
            "keep the sessions that both have, with --drop-missing."
        )

    def _by_order(self, trust_order: bool) -> Hits:
        table, evidence, n, cause = self.table, self.evidence, len(self.names), ""
        if isinstance(evidence, ImageStack):
            cause = (
                f"{evidence.file} is the only image, so it is read as a stack, with the scans "
                "along its last axis.\n"
            )
        if n != len(table.rows):
            how = ", in order" if table.is_design else ", or pair them by a column of IDs or paths"
            raise InputError(
                f"{cause}{count(n, self.noun)} cannot be paired by order with the "
                f"{count(len(table.rows), 'row')} of {table.path}.\n"
                f"Make sure that the table has one row for each {self.noun}{how}."
            )
        hits = {i: frozenset([i]) for i in range(n)}
        if isinstance(evidence, PackedFiles):
            evidence.store.require_order()
        if trust_order:
            return hits
        if isinstance(evidence, FileNames):
            refuse_alphabetical_order(self.names)
        elif isinstance(evidence, ImageStack):
            column = self.roles.names_subjects
            refuse_contradicting_titles(evidence, () if column is None else table.cells(column))
        elif not (evidence.has_order or evidence.is_covariate_table):
            raise InputError(
                f"{table.path} has no IDs, and the rows of {evidence.labels.path} are in no "
                "consistent order of subjects.\nAdd a column of IDs, or sort the rows by subject."
            )
        return hits

    def _examples(self, name: str) -> str:
        return listing(dict.fromkeys(filter(None, self.table.cells(name))), 3)

    def name_of(self, outcome: int) -> str:
        """Return an image's path, or a curve's keys."""
        if not isinstance(self.evidence, LabelledCurves):
            return self.names[outcome]
        header, row = self.evidence.labels.header, self.evidence.labels.rows[outcome]
        return " ".join(row[header.index(key.among_curves or "")] for key in self.roles.keys)

    def _unpaired_message(self, unpaired: Sequence[int]) -> str:
        keys, who = self.roles.keys, listing(map(self.name_of, unpaired))
        holds = " ".join(f"Column '{x.name}' holds {self._examples(x.name)}." for x in keys)
        advice = f"Add a row for each such {self.noun}, or use --drop-missing to leave it out."
        if len(unpaired) == len(self.names):
            advice = (
                "Name the right column with --id-column, or use --match order to pair the "
                f"{self.noun}s with the rows in order."
            )
        fault = f"No row of the table has the ID of {count(len(unpaired), self.noun)}: {who}."
        if keys[0].role is Role.PATH:
            fault = f"{self.table.path} has no row for {who}."
        return f"{fault}\n{holds}\n{advice}"

    def _report_duplicates(self, hits: Hits, errors: InputErrors) -> None:
        """Add an error for each outcome with several rows, and each row with several files."""
        if not self.roles.keys:
            return
        table, first, owners = self.table, self.roles.keys[0], defaultdict(list)
        ids = table.cells(first.name)
        for i, rows in hits.items():
            if len(rows) == 1:
                owners[min(rows)].append(i)
                continue
            lines = listing(f"'{ids[row]}' on line {table.lines[row]}" for row in sorted(rows))
            if first.role is Role.PATH:
                advice = "Keep only one of those rows."
            elif isinstance(self.evidence, LabelledCurves):
                advice = "Add a column, such as the day, to both tables to tell them apart."
            else:
                advice = (
                    "If the paths also hold the values of a second column, such as the session, "
                    f"use --id-column {first.name},COLUMN. Otherwise keep one of the rows with "
                    "--where, or add a column of paths."
                )
            fault = f"{self.name_of(i)} matches {len(rows)} rows of column '{self.roles.key_names}'"
            errors.add(f"{fault}: {lines}.\n{advice}")
        # A subject may have several curves and one row. A second file is more often a wrong glob.
        for row, files in owners.items() if isinstance(self.evidence, FileNames) else ():
            if len(files) > 1:
                images = listing(map(self.name_of, files))
                errors.add(
                    f"'{ids[row]}' matches {len(files)} images: {images}.\n"
                    "List only one image for each row, or add a column with each row's path."
                )
