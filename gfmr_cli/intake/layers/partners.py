"""Finding each scan's variance map or confound image. Nothing is paired by order unless asked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from gfmr_cli.errors import InputError, InputErrors, count, listing
from gfmr_cli.intake.columns.evidence import FileNames
from gfmr_cli.intake.layers import names
from gfmr_cli.intake.loading.outcomes import ImageOptions, Outcomes
from gfmr_cli.intake.loading.paths import SAVED_IMAGE, expand, real_path, refuse_repeats
from gfmr_cli.intake.pairing.roster import Exclusion, Roster, RosterBuilder, Scan
from gfmr_cli.intake.store.reading import Store
from gfmr_cli.model.nodewise.base import VARIANCE, confound_layer
from gfmr_cli.runtime.progress import SILENT, Monitor
from gfmr_cli.spaces.base import OutcomeKind
from gfmr_cli.tables.cells import is_missing, looks_numeric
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
        """The column; or the files, by their path from the folder before any wildcard."""
        if self.column:
            return self.column
        parts = self.files[0].parts
        wild = [i for i, part in enumerate(parts) if set(part) & set("*?")]
        return "/".join(parts[max(wild[0] - 1, 1) if wild else -1 :])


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
    store: Store | None = None  # that those files were packed into, if it is given in their place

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
            if store := Store.among(files, request.option):
                stack = store.manifest.stack
                pairs = dict.fromkeys([Path(stack)] if stack else store.files)
            else:
                pairs = self.kind.pair_up(files)
            found = LayerFiles(request, {}, None, {x: y for x, y in pairs.items() if y}, store)
            if len(pairs) == 1 and not self._effects:
                return replace(found, stack=next(iter(pairs)))
            found = replace(found, by_scan=self._matched(found, list(pairs), scans))
        self._refuse_wrong_partners(found)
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
                    f"{who}.\n"
                    f"Add each missing {noun}, or use --drop-missing to leave such images out."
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
                f"{request.option} names a column, but there is no table of covariates. Name one "
                "with --covariates."
            )
        whole, images = clean_text(request.column), replace(self.images, volume=None)
        given = [whole] if whole in table.names else whole.split(",", self.kind.has_two_files)
        columns = [table.header[table.position(x, request.option)] for x in given]
        cells = [x for x in table.column(columns[0]) if not is_missing(x)]
        if cells and all(map(looks_numeric, cells)):
            advice = " To adjust for a numeric column, use --confounds." * (
                request.layer != VARIANCE
            )
            raise InputError(
                f"{request.option} needs a column of paths, but '{columns[0]}' holds numbers."
                + advice
            )
        if self.kind.has_two_files and len(columns) < 2:
            raise InputError(
                f"Each scan has two hemispheres, so {request.option} needs two columns, as "
                "LEFT,RIGHT."
            )
        first, *others = (images.listed_files(table, x) for x in columns)
        rows = set(first).intersection(*others)
        by_scan = {x.index: first[x.row] for x in scans if x.row in rows}
        return LayerFiles(request, by_scan, None, {first[x]: y[x] for y in others for x in rows})

    def _matched(
        self, layer: LayerFiles, files: list[Path], scans: Sequence[Scan]
    ) -> dict[int, Path]:
        """Pair by order if that is asked for, and otherwise by what the paths say."""
        request, in_order = layer.request, len(files) == len(self.outcomes.names)
        is_asked = in_order and self.builder.options.match == "order"
        # Images without names of their own go by order, but their partners may well have IDs.
        ignores_paths = is_asked and _are_named(self._effects)
        if not ignores_paths and (found := self._by_paths(request, files, scans)):
            return found
        if is_asked:
            for store in filter(None, (self.outcomes.store, layer.store)):
                store.require_order()
            return {x.index: files[x.index] for x in scans}
        if len(files) == 1:
            raise InputError(
                f"{request.option} names only the one file {files[0]}, but each scan needs its own "
                f"{request.noun}.\n"
                "List one for each scan, as a quoted glob or in a column of the table."
            )
        column = "--variance-column" if request.layer == VARIANCE else request.option
        raise InputError(
            f"The {request.noun}s cannot be paired one to one with the images, either by the "
            f"table's IDs or by their file names.\nImages: {listing(self.outcomes.names, 3)}\n"
            f"{request.noun.capitalize()}s: {listing(files, 3)}\n"
            f"List the {request.noun}s in a column of the table, and name that column with "
            f"{column}." + " If both lists are in the same order, use --match order." * in_order
        )

    def _by_paths(
        self, request: LayerRequest, files: list[Path], scans: Sequence[Scan]
    ) -> dict[int, Path]:
        """Pair by the subjects in the paths, by the table's IDs or by names, whichever finds most.

        It finds nothing if the two sets may be numbered differently, and so agree by accident.
        """
        if not _are_named(files):
            return {}
        effects = self._effects if _are_named(self._effects) else ()
        if effects:  # A wide glob also holds the files of other sessions, runs or contrasts.
            common = names.in_common(effects)
            files = [x for x in files if not names.conflicts(common, names.entities_of(x))] or files
        by_name, by_row = names.partners_by_name(effects, files), self._by_row(files)
        rows = {effects[x.index] for x in scans if effects and x.row in by_row}
        zero, their_zero = names.numbered_zero(effects), names.numbered_zero(files)
        if their_zero and their_zero not in (*by_name.values(), *by_row.values()):
            return {}
        is_lopsided = len(by_name) < min(len(effects), len(files))  # Each has files of its own.
        if is_lopsided or (zero and zero not in by_name and zero not in rows):
            by_name = {}
        ignored = (
            () if request.layer == VARIANCE else names.in_common(files).keys() - {names.SUBJECT}
        )
        by_subject, by_numbers = (
            {x.index: pairs[effects[x.index]] for x in scans if pairs and effects[x.index] in pairs}
            for pairs in (names.partners_by_subject(effects, files, ignored), by_name)
        )
        by_id = {x.index: by_row[x.row] for x in scans if x.row in by_row}
        return max(by_subject, by_id, by_numbers, key=len)

    def _by_row(self, files: list[Path]) -> dict[int, Path]:
        """Pair the files with the rows as the images would be; or not at all, if that fails."""
        if not self.table or len(files) < 2:
            return {}
        options = replace(self.builder.options, image_column=None, match="auto")
        builder = replace(self.builder, options=options, stored=None, drop_missing=True)
        outcomes = Outcomes(list(map(str, files)), FileNames(files))
        roster = builder.enrol(self.table, outcomes, InputErrors(), SILENT)
        return {x.row: files[x.index] for x in roster.scans if roster.roles.keys}

    def _refuse_wrong_partners(self, found: LayerFiles) -> None:
        """Refuse a pairing that the files' names contradict, however it was made."""
        request, is_variance = found.request, found.request.layer == VARIANCE
        if is_variance:  # Several scans of a subject may share a confound image.
            refuse_repeats(found.by_scan.values())
        pairs = {self._effects[i]: file for i, file in found.by_scan.items() if self._effects}
        advice = f"Check {request.option}" + " and its column" * bool(request.column)
        for image, file in pairs.items():
            if real_path(image) == real_path(file):
                raise InputError(
                    f"{file} is given both as an image and as its {request.noun}.\n{advice}."
                )
        named = {}
        if (
            len(set(pairs.values())) == len(pairs)
            and _are_named(list(pairs))
            and _are_named(list(pairs.values()))
        ):
            named = names.partners_by_name(list(pairs), list(pairs.values()))
        wrong = [image for image in named if named[image] != pairs[image]]
        # Two sets that are only numbered differently neither match in full nor mostly agree.
        if wrong and (len(named) == len(pairs) or 2 * (len(named) - len(wrong)) > len(pairs)):
            others = f" The same goes for {count(len(wrong) - 1, 'other image')}." * (
                len(wrong) > 1
            )
            raise InputError(
                f"{wrong[0]} is paired with the {request.noun} {pairs[wrong[0]]}, but its name "
                f"matches {named[wrong[0]]}.{others}\n"
                f"The {request.noun}s seem to be swapped. {advice}."
            )
        for image, file in pairs.items():
            differing = names.conflicts(names.entities_of(image), names.entities_of(file))
            if differing := [x for x in differing if is_variance or x == names.SUBJECT]:
                raise InputError(
                    f"{image} is paired with the {request.noun} {file}, whose path names another "
                    f"{names.NOUNS[differing[0]]}.\n"
                    f"{advice}."
                )


def _are_named(files: Sequence[Path]) -> bool:
    """Return whether these are files with names of their own, and not numbered ones from Python."""
    return bool(files) and not SAVED_IMAGE.search(str(files[0]))
