"""Finding the outcomes and opening them, as the kind that they are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from gfmr_cli.errors import Findings
from gfmr_cli.intake.decision import curve_roles, listed_in
from gfmr_cli.intake.evidence import Evidence, FileNames, Labelled, Listed, Stack
from gfmr_cli.intake.paths import expand, locate, refuse_repeats
from gfmr_cli.intake.roles import Role, Told
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.base import Kind, Offer, Source
from gfmr_cli.spaces.imagefile import main_file
from gfmr_cli.spaces.kinds import kind_for
from gfmr_cli.tables.reading import Table
from gfmr_cli.tables.wide import read_wide


@dataclass(frozen=True)
class Inputs:
    """The options that say where the outcomes are. With neither, the table lists them."""

    images: tuple[Path, ...]
    curves: Path | None
    encoding: str | None


@dataclass(frozen=True)
class Outcomes:
    source: Source | None  # None: a finding says why. The names still serve to check the pairing.
    names: list[str]
    evidence: Evidence
    images: tuple[Path, ...]  # `Inputs.images`, with globs and lists expanded

    @property
    def are_files(self) -> bool:
        """Whether the names are paths, rather than rows of a table."""
        return not isinstance(self.evidence, Labelled)


def open_outcomes(
    inputs: Inputs,
    table: Table | None,
    told: Told,
    kinds: Sequence[Kind],
    findings: Findings,
    monitor: Monitor,
) -> Outcomes | None:
    """None if a finding says why not even their names are known."""
    evidence: Evidence
    images = tuple(expand(inputs.images, inputs.encoding))
    if inputs.curves:
        wide = read_wide(inputs.curves, inputs.encoding, monitor)
        columns = curve_roles(wide, told, monitor)
        labels, points = wide.split([column.role is Role.POINT for column in columns])
        offer, evidence = Offer(points=points), Labelled(columns, labels)
    elif images:
        offer, evidence = Offer(images), FileNames(images)
    elif table:
        offer, evidence = _listed(table, told)
    else:
        return None
    source = None
    with findings.collect():
        source = kind_for(offer, kinds).open(offer, findings, monitor)
    if len(offer.files) > 1:
        return Outcomes(source, list(map(str, offer.files)), evidence, images)
    if offer.files:
        evidence = Stack(offer.files[0])
    return Outcomes(source, source.names, evidence, images) if source else None


def _listed(table: Table, told: Told) -> tuple[Offer, Listed]:
    listed = listed_in(table, told)
    files = [main_file(locate(listed.key.cells[row], table.path.parent)) for row in listed.rows]
    refuse_repeats(files)
    return Offer(files), listed
