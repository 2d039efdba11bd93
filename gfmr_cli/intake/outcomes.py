"""Finding the outcomes and opening them, as the kind that they are."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from gfmr_cli.errors import Findings, InputError
from gfmr_cli.intake.curve_roles import curve_roles, is_the_table
from gfmr_cli.intake.decision import listing_column
from gfmr_cli.intake.evidence import Evidence, FileNames, Labelled, Listed, Stack
from gfmr_cli.intake.paths import expand, locate, refuse_repeats
from gfmr_cli.intake.recall import Recorded
from gfmr_cli.intake.roles import Role, Told
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.base import Kind, Offer, Source
from gfmr_cli.spaces.imagefile import main_file
from gfmr_cli.spaces.kinds import kind_for
from gfmr_cli.spaces.selectors import split_volume, with_volume
from gfmr_cli.tables.cells import is_missing
from gfmr_cli.tables.missing import NaValues
from gfmr_cli.tables.reading import Table
from gfmr_cli.tables.wide import Wide


@dataclass(frozen=True)
class Inputs:
    """The options that say where the outcomes are. Without any, the table lists them."""

    images: tuple[Path, ...]
    volume: int | None
    encoding: str | None


@dataclass(frozen=True)
class Outcomes:
    names: list[str]
    evidence: Evidence
    images: tuple[Path, ...] = ()  # `Inputs.images`, with globs and lists expanded
    source: Source | None = None  # One file a subject is opened only once the subjects are known.

    @property
    def are_files(self) -> bool:
        """Whether the names are paths, rather than rows of a table."""
        return not isinstance(self.evidence, Labelled)

    @property
    def are_in_the_table(self) -> bool:
        return isinstance(self.evidence, Labelled) and self.evidence.is_the_table

    @property
    def noun(self) -> str:
        return "image" if self.are_files else "curve"


@dataclass(frozen=True)
class Opening:
    """Opens outcomes. Where it gives None, a finding says why."""

    kinds: Sequence[Kind]
    findings: Findings
    monitor: Monitor

    def curves(
        self, wide: Wide, table: Table | None, told: Told, recorded: Recorded | None, na: NaValues
    ) -> Outcomes | None:
        if recorded:
            columns = recorded.curve_roles(wide, told)
        else:
            columns = curve_roles(wide, table, told, self.monitor)
        labels, points = wide.split([x.role is Role.POINT for x in columns], na, self.monitor)
        source = self._open(Offer(points=points))
        evidence = Labelled(columns, labels, is_the_table(wide, table))
        return Outcomes(source.names, evidence, source=source) if source else None

    def images(self, inputs: Inputs, table: Table | None, told: Told) -> Outcomes | None:
        def chosen(files: Iterable[Path]) -> list[Path]:
            """A file's own [N] outranks --volume."""
            return [x if split_volume(x)[1] else with_volume(x, inputs.volume) for x in files]

        if images := tuple(expand(inputs.images, inputs.encoding)):
            evidence = FileNames(chosen(images))
        elif table:
            column = listing_column(table, told)
            cells = {i: x for i, x in enumerate(table.column(column)) if not is_missing(x)}
            if not cells:
                raise InputError(f"Column '{column}' of {table.path} is empty.")
            files = chosen(main_file(locate(cell, table.path.parent)) for cell in cells.values())
            refuse_repeats(files)
            evidence = Listed(files, column, list(cells))
        else:
            return None
        if len(evidence.files) > 1:
            return Outcomes(list(map(str, evidence.files)), evidence, images)
        source = self._open(Offer(evidence.files))
        return Outcomes(source.names, Stack(evidence.files[0]), images, source) if source else None

    def files_of(self, outcomes: Outcomes, wanted: Iterable[int]) -> Outcomes:
        """Open the wanted files, so that a fault in one that is left out stops nothing."""
        if not isinstance(outcomes.evidence, FileNames):
            return outcomes
        files, kept = outcomes.evidence.files, sorted(set(wanted))
        kept = kept if len(kept) > 1 else list(range(len(files)))
        if not (source := self._open(Offer([files[i] for i in kept]))):
            return outcomes
        position, loaders = {index: i for i, index in enumerate(kept)}, source.loaders
        whole = replace(
            source, names=outcomes.names, loaders=lambda some: loaders([position[i] for i in some])
        )
        return replace(outcomes, source=whole)

    def _open(self, offer: Offer) -> Source | None:
        with self.findings.collect():
            return kind_for(offer, self.kinds).open(offer, self.findings, self.monitor)
        return None
