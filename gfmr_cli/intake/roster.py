"""Who takes part: each image with its row of the table, and who is left out."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from gfmr_cli.design.names import natural
from gfmr_cli.errors import Findings, InputError, count, listing
from gfmr_cli.intake.joining import pair_curves
from gfmr_cli.intake.pairing import (
    Pairing,
    files_in_table,
    id_columns,
    pair_by_order,
    pair_files,
    path_columns,
)
from gfmr_cli.intake.paths import expand
from gfmr_cli.options import Options
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.base import Source
from gfmr_cli.spaces.curves import open_curves
from gfmr_cli.spaces.surfaces import is_gifti, open_surfaces
from gfmr_cli.spaces.volumes import open_volumes
from gfmr_cli.tables.cells import is_missing
from gfmr_cli.tables.reading import Table


@dataclass(frozen=True)
class Subject:
    index: int  # in the source
    row: int  # in the table
    id: str  # may be empty
    image: str

    @property
    def name(self) -> str:
        return self.id or self.image


@dataclass(frozen=True)
class Exclusion:
    subject: str
    reason: str


@dataclass
class Roster:
    """A part that could not be made is None, and a finding says why."""

    source: Source | None = None
    pairing: Pairing | None = None
    subjects: list[Subject] = field(default_factory=list)
    excluded: list[Exclusion] = field(default_factory=list)
    gaps: dict[int, str] = field(default_factory=dict)  # by index: what the outcome lacks
    not_covariates: set[str] = field(default_factory=set)


def enrol(table: Table | None, options: Options, findings: Findings, monitor: Monitor) -> Roster:
    """Open the outcomes and pair them. Without a table, they are only opened."""
    roster, names = Roster(), list[str]()
    with findings.collect():
        if options.curves:
            names = _enrol_curves(roster, options.curves, table, options, monitor)
        elif options.images or table:
            names = _enrol_images(roster, table, options, findings, monitor)
    if table is None:
        roster.subjects = [Subject(i, i, "", name) for i, name in enumerate(names)]
    elif roster.pairing:
        with findings.collect():
            _name_subjects(roster, roster.pairing, names, table, options, monitor)
    return roster


def _enrol_curves(
    roster: Roster, path: Path, table: Table | None, options: Options, monitor: Monitor
) -> list[str]:
    curves = open_curves(path, options, monitor)
    roster.source, roster.gaps = curves.source, curves.gaps
    if table:
        roster.pairing = pair_curves(table, curves.labels, options)
        roster.not_covariates.update(curves.time_columns)
    return curves.source.names


def _enrol_images(
    roster: Roster, table: Table | None, options: Options, findings: Findings, monitor: Monitor
) -> list[str]:
    if table and not options.images:
        files, roster.pairing = files_in_table(table, options)
    else:
        files = expand(options.images, options.encoding)
    opener = open_surfaces if options.mesh or is_gifti(files[0]) else open_volumes
    with findings.collect():
        roster.source = opener(files, options, findings, monitor)
    if len(files) > 1:
        if table and options.images:
            roster.pairing = pair_files(table, files, options)
        return list(map(str, files))
    if roster.source is None:
        roster.pairing = None
        return []
    if table:
        try:
            roster.pairing = pair_by_order(table, len(roster.source.names), "image")
        except InputError as error:
            raise InputError(
                f"{files[0]} is the only image, so its last axis is taken as subjects.\n{error}"
            ) from None
    return roster.source.names


def _name_subjects(
    roster: Roster,
    pairing: Pairing,
    names: Sequence[str],
    table: Table,
    options: Options,
    monitor: Monitor,
) -> None:
    candidates = id_columns(table, options)
    ids = candidates.get(pairing.column or "") if pairing.how == "id" else None
    ids = ids or max(candidates.values(), key=lambda cells: len(set(cells)), default=None)
    ids = ["" if is_missing(cell) else cell for cell in ids or [""] * len(table.rows)]
    roster.not_covariates.update(candidates, path_columns(table), [pairing.column or ""])
    roster.subjects = [Subject(i, row, ids[row], names[i]) for i, row in enumerate(pairing.rows)]
    # One order however the files or rows were listed, so that folds and replicates are the same.
    if pairing.how != "order" and not options.curves:
        roster.subjects.sort(key=lambda subject: natural(os.path.abspath(subject.image)))
    noun = "curve" if options.curves else "image"
    if pairing.how == "order":
        monitor.notice(
            f"{count(len(names), noun)} are paired with the rows by order: the first, {names[0]}, "
            f"with line {table.lines[0]}{ids[0] and f' ({ids[0]})'}. Check design.tsv."
        )
    unused = sorted(set(range(len(table.rows))) - set(pairing.rows))
    roster.excluded = [Exclusion(ids[i] or f"line {table.lines[i]}", f"no {noun}") for i in unused]
    if unused:
        left = listing((exclusion.subject for exclusion in roster.excluded), 10)
        monitor.notice(f"Left out for having no {noun}: {count(len(unused), 'row')} ({left}).")
