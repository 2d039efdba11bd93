"""Finding each scan's variance map or confound image. Nothing is paired by order unless asked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from gfmr_cli.errors import InputError, InputErrors, count, listing
from gfmr_cli.intake.columns.evidence import FileNames
from gfmr_cli.intake.layers.names import partners_by_name
from gfmr_cli.intake.loading.outcomes import ImageOptions, Outcomes
from gfmr_cli.intake.loading.paths import expand, real_path, refuse_repeats
from gfmr_cli.intake.pairing.roster import Exclusion, Roster, RosterBuilder, Scan
from gfmr_cli.model.nodewise.base import VARIANCE, confound_layer
from gfmr_cli.runtime.progress import SILENT, Monitor
from gfmr_cli.spaces.base import OutcomeKind
from gfmr_cli.tables.reading import Table, clean_text


@dataclass(frozen=True)
class LayerRequest:
    """One layer as the options give it: as files, or as a column that lists them."""

    layer: str  # its name in the dataset
    option: str
    noun: str  # for one of its files
    files: tuple[Path, ...] = ()
    column: str = ""

    @property
    def name(self) -> str:
        return self.column or self.files[0].name


@dataclass(frozen=True)
class LayerOptions:
    variances: tuple[Path, ...]
    variance_column: str | None
    image_confound: tuple[str | Path, ...]

    @property
    def requests(self) -> list[LayerRequest]:
        found, option = [], "--variances" if self.variances else "--variance-column"
        if self.variances or self.variance_column:
            column = self.variance_column or ""
            found.append(LayerRequest(VARIANCE, option, "variance map", self.variances, column))
        for j, given in enumerate(self.image_confound):
            files, column = ((given,), "") if isinstance(given, Path) else ((), given)
            found.append(
                LayerRequest(confound_layer(j), "--image-confound", "confound image", files, column)
            )
        return found


@dataclass(frozen=True)
class LayerFiles:
    """The files of one layer: one for each scan, by the scan's index, or else one stack."""

    request: LayerRequest
    by_scan: Mapping[int, Path] = field(default_factory=dict)
    stack: Path | None = None
    hemispheres: Mapping[Path, Path] = field(default_factory=dict)  # each file's other one

    def name_of(self, index: int) -> str:
        return f"{self.stack}[{index}]" if self.stack else str(self.by_scan[index])


@dataclass(frozen=True)
class PartnerFinder:
    """Pairs the files of a layer with the scans on the roster."""

    table: Table | None
    outcomes: Outcomes
    kind: OutcomeKind
    builder: RosterBuilder
    images: ImageOptions

    def find(self, request: LayerRequest, scans: Sequence[Scan]) -> LayerFiles:
        """Return the files that are found. A scan may have none."""
        if not self.outcomes.are_files:
            raise InputError(
                f"{request.option} is for images, but the input is {self.kind.plural_name()}."
            )
        if request.column:
            found = self._listed(request, scans)
        else:
            files = expand(request.files, self.images.encoding)
            pairs = self.kind.pair_up(files)
            found = LayerFiles(request, hemispheres={x: y for x, y in pairs.items() if y})
            if len(pairs) == 1 and not self._effects:
                return replace(found, stack=next(iter(pairs)))
            found = replace(found, by_scan=self._matched(request, list(pairs), scans))
        self._refuse_wrong_partners(found, scans)
        return found

    def complete(self, roster: Roster, layers: Sequence[LayerFiles], monitor: Monitor) -> Roster:
        """Return the roster without the scans that lack a file, if they may be left out."""
        for found in (x for x in layers if not x.stack):
            if not (lacking := [x for x in roster.scans if x.index not in found.by_scan]):
                continue
            noun, who = found.request.noun, listing((x.image for x in lacking), 5)
            if not self.builder.drop_missing or len(lacking) == len(roster.scans):
                raise InputError(
                    f"{found.request.option} has no {noun} for {count(len(lacking), 'image')}: "
                    f"{who}.\nAdd what is missing, or give --drop-missing to leave them out."
                )
            monitor.notice(
                f"Left out for having no {noun}: {count(len(lacking), 'image')} ({who})."
            )
            kept = tuple(x for x in roster.scans if x.index in found.by_scan)
            left = (Exclusion(x.name, f"no {noun}") for x in lacking)
            roster = replace(roster, scans=kept, excluded=(*roster.excluded, *left))
        return roster

    @property
    def _effects(self) -> Sequence[Path]:
        """The scans' own files, or none for a stack."""
        return self.outcomes.evidence.files if isinstance(self.outcomes.evidence, FileNames) else ()

    def _listed(self, request: LayerRequest, scans: Sequence[Scan]) -> LayerFiles:
        if not (table := self.table):
            raise InputError(
                f"{request.option} names a column of --covariates, which is not given."
            )
        whole, images = clean_text(request.column), replace(self.images, volume=None)
        names = [whole] if whole in table.names else whole.split(",", self.kind.has_two_files)
        columns = [table.header[table.position(x, request.option)] for x in names]
        if self.kind.has_two_files and len(columns) < 2:
            raise InputError(
                f"Each scan has two hemispheres, so {request.option} needs the columns LEFT,RIGHT."
            )
        first, *others = (images.listed_files(table, x) for x in columns)
        rows = set(first).intersection(*others)
        by_scan = {x.index: first[x.row] for x in scans if x.row in rows}
        return LayerFiles(request, by_scan, None, {first[x]: y[x] for y in others for x in rows})

    def _matched(
        self, request: LayerRequest, files: list[Path], scans: Sequence[Scan]
    ) -> dict[int, Path]:
        """Pair by the table's IDs, or else by the files' names."""
        effects, by_row = self._effects, self._by_row(files)
        by_id = {x.index: by_row[x.row] for x in scans if x.row in by_row}
        partners = partners_by_name(effects, files) if effects else {}
        by_name = {
            x.index: partners[effects[x.index]]
            for x in scans
            if effects and effects[x.index] in partners
        }
        if by_id and len(by_id) >= len(by_name):
            return by_id
        # If each side has files that the other lacks, the rest may agree by accident.
        spare = (
            [x for x in files if x not in set(partners.values())]
            if len(by_name) < len(scans)
            else []
        )
        if by_name and not spare:
            return by_name
        if self.builder.options.match == "order" and len(files) == len(self.outcomes.names):
            return {x.index: files[x.index] for x in scans}
        if len(files) == 1:
            raise InputError(
                f"{request.option} gives the one file {files[0]}, but each scan has a file of its "
                f"own.\nGive one {request.noun} for each, as a quoted glob or in a column."
            )
        alone = listing((x.image for x in scans if x.index not in by_name), 3)
        in_order = " If both are in one order, give --match order." * (
            len(files) == len(self.outcomes.names)
        )
        column = "--variance-column" if request.layer == VARIANCE else request.option
        raise InputError(
            f"The {request.noun}s cannot be paired with the images, by the table's IDs or by their "
            f"names.\nImages without one: {alone}\nLeft over: {listing(spare, 3)}\nList them in a "
            f"column of the table, and name it with {column}.{in_order}"
        )

    def _by_row(self, files: list[Path]) -> dict[int, Path]:
        """Pair the files with the rows as the images would be; or not at all, if that fails."""
        if not self.table or len(files) < 2:
            return {}
        options = replace(self.builder.options, image_column=None)
        builder = replace(self.builder, options=options, stored=None, drop_missing=True)
        outcomes = Outcomes(list(map(str, files)), FileNames(files))
        roster = builder.enrol(self.table, outcomes, InputErrors(), SILENT)
        return {x.row: files[x.index] for x in roster.scans if roster.roles.keys}

    def _refuse_wrong_partners(self, found: LayerFiles, scans: Sequence[Scan]) -> None:
        request, effects, by_scan = found.request, self._effects, found.by_scan
        if request.layer == VARIANCE:  # Several scans of a subject may share a confound image.
            refuse_repeats(by_scan.values())
        if not (effects and by_scan):
            return
        if same := [x for i, x in by_scan.items() if real_path(x) == real_path(effects[i])]:
            raise InputError(
                f"{same[0]} is given both as an image and as its {request.noun}.\n"
                f"Check {request.option}."
            )
        if len(set(by_scan.values())) < len(by_scan):
            return  # Files that scans share are not named after single scans.
        named = partners_by_name([effects[i] for i in by_scan], list(by_scan.values()))
        wrong = [
            x
            for x in scans
            if x.index in by_scan
            and named.get(effects[x.index], by_scan[x.index]) != by_scan[x.index]
        ]
        for scan in wrong[:1]:
            line = f", on line {self.table.lines[scan.row]} of the table," if self.table else ""
            others = f" The same goes for {count(len(wrong) - 1, 'other image')}." * (
                len(wrong) > 1
            )
            raise InputError(
                f"{scan.image}{line} has the {request.noun} {by_scan[scan.index]}, but is named "
                f"like {named[effects[scan.index]]}.{others}\nThey seem to be swapped. Correct the "
                "table; or if it is right, rename the files."
            )
