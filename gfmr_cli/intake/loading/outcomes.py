"""Finding the outcomes, and opening them as volumes, surfaces, curves or another kind."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from gfmr_cli.errors import InputError, InputErrors, count, listing
from gfmr_cli.intake.columns.curve_roles import curve_roles, is_covariate_table, region_roles
from gfmr_cli.intake.columns.decision import image_columns
from gfmr_cli.intake.columns.evidence import (
    Evidence,
    FileNames,
    ImageStack,
    LabelledCurves,
    ListedFiles,
    PackedFiles,
)
from gfmr_cli.intake.columns.long_roles import keys_and_labels, long_roles
from gfmr_cli.intake.columns.roles import ColumnOptions, Role
from gfmr_cli.intake.columns.stored_roles import StoredRoles
from gfmr_cli.intake.loading.named_regions import (
    check_positions,
    notice_regions_as_curve,
    with_a_series_per_region,
)
from gfmr_cli.intake.loading.paths import expand, locate, refuse_repeats
from gfmr_cli.intake.loading.transposition import with_a_row_per_scan
from gfmr_cli.intake.store.manifest import READING_OPTIONS
from gfmr_cli.intake.store.reading import Store
from gfmr_cli.options import Paths, as_paths
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.base import OutcomeInput, OutcomeKind, Source
from gfmr_cli.spaces.image_files import main_file
from gfmr_cli.spaces.kinds import kind_for
from gfmr_cli.spaces.selectors import split_volume, with_volume
from gfmr_cli.spaces.surface.hemispheres import pair_by_name
from gfmr_cli.tables.cells import is_missing
from gfmr_cli.tables.missing import NaValues
from gfmr_cli.tables.outcomes.alignment import align_curves
from gfmr_cli.tables.outcomes.long import LongTable
from gfmr_cli.tables.outcomes.long_rows import LongRows
from gfmr_cli.tables.outcomes.wide import CurveValues, WideTable
from gfmr_cli.tables.reading import Table


@dataclass(frozen=True)
class ImageOptions:
    """The options that say where the outcomes are. Without any, the table lists them."""

    images: tuple[Path, ...]
    volume: int | None
    encoding: str | None
    mesh: Paths | None
    drop_missing: bool
    downsample: int
    zero_is_missing: bool

    def selected(self, file: Path) -> Path:
        """Return the file with --volume applied, unless it has a selector [N] of its own."""
        return file if split_volume(file)[1] else with_volume(file, self.volume)

    def listed_files(self, table: Table, column: str) -> dict[int, Path]:
        """Map each row that names a file in this column to that file."""
        cells = {i: x for i, x in enumerate(table.column(column)) if not is_missing(x)}
        if not cells:
            raise InputError(f"Column '{column}' of {table.path} is empty.")
        return {i: self.selected(main_file(locate(x, table.path.parent))) for i, x in cells.items()}


@dataclass(frozen=True)
class TableOptions:
    """The options that say what a table of outcomes holds."""

    curves: Path | None
    regions: Path | None
    edges_mode: str

    @property
    def noun(self) -> str:
        """What messages call one scan's values."""
        return "scan" if self.regions else "curve"

    @property
    def chains_points(self) -> bool:
        """Whether each point will be joined to the next."""
        return bool(self.curves) and self.edges_mode != "replace"


@dataclass(frozen=True)
class Outcomes:
    """The images or curves that were found, and the evidence for pairing them with rows."""

    names: list[str]
    evidence: Evidence
    images: tuple[Path, ...] = ()  # `ImageOptions.images`, with globs and lists expanded
    source: Source | None = None  # With a file per scan, None until the roster is known.
    partners: Mapping[Path, Path] = field(default_factory=dict)  # a file's other hemisphere
    noun: str = "image"  # what messages call one of them
    store: Store | None = None  # if the images are read from one

    @property
    def are_files(self) -> bool:
        """Whether the names are paths, rather than rows of a table."""
        return not isinstance(self.evidence, LabelledCurves)

    @property
    def are_in_covariate_table(self) -> bool:
        return isinstance(self.evidence, LabelledCurves) and self.evidence.is_covariate_table


@dataclass(frozen=True)
class FoundFiles:
    """The images' files, before any is opened. A single one is a stack."""

    files: list[Path]
    partners: Mapping[Path, Path]  # a file's other hemisphere
    columns: Sequence[str]  # of the table, if that lists them
    rows: Sequence[int]  # each file's there


def reindexed(source: Source, positions: Mapping[int, int], names: list[str]) -> Source:
    """Return the source whose scan i, which is called `names[i]`, is at `positions[i]` in this."""
    loaders, read_task = source.loaders, source.read_task
    return replace(
        source,
        names=names,
        loaders=lambda indices: loaders([positions[i] for i in indices]),
        read_task=read_task and (lambda i: read_task(positions[i])),
    )


@dataclass(frozen=True)
class OutcomeOpener:
    """Opens the outcomes. A method that fails adds the reason to `errors`, and returns None."""

    kinds: Sequence[OutcomeKind]
    stored: StoredRoles | None
    na: NaValues
    errors: InputErrors
    monitor: Monitor

    def wide_table(
        self, wide: WideTable, table: Table | None, options: ColumnOptions, given: TableOptions
    ) -> Outcomes | None:
        """Open the curves or the regions of a wide table."""
        holds_covariates = is_covariate_table(wide, table)
        if not holds_covariates:
            wide = with_a_row_per_scan(wide, table, options, self.stored, self.monitor)
        if not wide.has_header:
            self.monitor.notice(
                f"{wide.path.name} has no header, so its first row is read as a {given.noun}."
            )
        if self.stored:
            columns = self.stored.curve_roles(wide, options)
        else:
            decide = region_roles if given.regions else curve_roles
            columns = decide(wide, table, options, self.monitor)
        labels, points = wide.split([x.role is Role.POINT for x in columns], self.na, self.monitor)
        if given.chains_points:
            notice_regions_as_curve(wide.path, points.columns, self.monitor)
        return self._open_table(points, LabelledCurves(columns, labels, holds_covariates), given)

    def long_table(
        self, rows: LongRows, table: Table | None, options: ColumnOptions, given: TableOptions
    ) -> Outcomes | None:
        """Open a long table. `table` holds the covariates, if the long table does not."""
        if given.regions:
            long = LongTable.of(with_a_series_per_region(rows, self.monitor))
        else:
            check_positions(rows, given.chains_points, self.monitor)
            long = LongTable.of(rows)
        columns = self.stored.long_roles(long.rows.header) if self.stored else None
        columns = columns or long_roles(long, table, options)
        keys, kept = keys_and_labels(long, columns)
        long = align_curves(long, keys, self.stored.shape if self.stored else None, self.monitor)
        labels, points = long.split(keys, kept, self.na, self.monitor)
        in_file = columns[: len(rows.header)]
        evidence = LabelledCurves(in_file, labels, table is None, long.has_order(keys))
        return self._open_table(points, evidence, given)

    def _open_table(
        self, values: CurveValues, evidence: LabelledCurves, given: TableOptions
    ) -> Outcomes | None:
        held = OutcomeInput(regions=values) if given.regions else OutcomeInput(points=values)
        source = self._open(held)
        return Outcomes(source.names, evidence, source=source, noun=given.noun) if source else None

    def images(
        self, inputs: ImageOptions, table: Table | None, options: ColumnOptions
    ) -> Outcomes | None:
        """Find the images, from --images or the table. Only a single file is opened at once."""
        if not (images := tuple(expand(inputs.images, inputs.encoding))) and not table:
            return None
        if store := Store.among(images, "--images"):
            return self._open_store(store, inputs)
        found = self.image_files(replace(inputs, images=images), table, options)
        files, partners = found.files, found.partners
        if len(files) > 1:
            is_listed = bool(found.columns)
            evidence = (
                ListedFiles(files, found.columns, found.rows) if is_listed else FileNames(files)
            )
            return Outcomes(list(map(str, files)), evidence, images, partners=partners)
        source = self._open(OutcomeInput(files, partners=partners))
        if not source:
            return None
        return Outcomes(source.names, ImageStack(files[0], source.titles), images, source)

    def _open_store(self, store: Store, inputs: ImageOptions) -> Outcomes:
        reading = {name: getattr(inputs, name) for name in READING_OPTIONS}
        source, stack = (
            store.source(self.kinds, reading, self.errors, self.monitor),
            store.manifest.stack,
        )
        evidence = ImageStack(Path(stack), source.titles) if stack else PackedFiles(store)
        return Outcomes(source.names, evidence, (store.path,), source, store=store)

    def image_files(
        self, inputs: ImageOptions, table: Table | None, options: ColumnOptions
    ) -> FoundFiles:
        """Find the files in `inputs.images`, which are expanded already, or else in the table."""
        rows, columns = dict[Path, int](), list[str]()
        pairs: Mapping[Path, Path | None] | None = None
        if inputs.images:
            files = [inputs.selected(file) for file in inputs.images]
        else:
            assert table
            columns = image_columns(table, options, min(len(as_paths(inputs.mesh)), 2) or 1)
            listed = [inputs.listed_files(table, name) for name in columns]
            rows = {file: row for by_row in listed for row, file in by_row.items()}
            refuse_repeats(file for by_row in listed for file in by_row.values())
            files = list((listed[-1] | listed[0]).values())
            if len(columns) > 1:
                others = {row: x for row, x in listed[1].items() if row in listed[0]}
                pairs = {file: others.get(rows[file]) for file in files}
                self._notice_mismatched_pairs(pairs, rows, table)
        kind = kind_for(OutcomeInput(files), self.kinds)
        if pairs and not kind.has_two_files:
            raise InputError(
                f"The table has two columns of paths, but {kind.plural_name()} have one file per "
                "scan.\n"
                "Choose one column with --image-column."
            )
        if pairs := pairs or (kind.pair_up(files) if kind.has_two_files else None):
            files = self._complete_pairs(pairs, inputs.drop_missing)
        partners = {file: other for file, other in (pairs or {}).items() if other}
        return FoundFiles(files, partners, columns, [rows[file] for file in files if rows])

    def _notice_mismatched_pairs(
        self, pairs: Mapping[Path, Path | None], rows: Mapping[Path, int], table: Table
    ) -> None:
        """Warn where the names of the files pair the hemispheres differently from the table."""
        given = {file: other for file, other in pairs.items() if other}
        by_name = pair_by_name(list(given), list(given.values())) if given else {}
        wrong = [file for file, other in by_name.items() if other != given[file]]
        for file in wrong[:1]:
            self.monitor.notice(
                f"Line {table.lines[rows[file]]} of {table.path.name} pairs {file} with "
                f"{given[file]}, but the file names suggest that its other hemisphere is "
                f"{by_name[file]}."
                + f" The same goes for {count(len(wrong) - 1, 'other row')}." * (len(wrong) > 1)
                + " Check that each row's two files belong to one subject."
            )

    def _complete_pairs(self, pairs: Mapping[Path, Path | None], may_drop: bool) -> list[Path]:
        """Return the files, without those that lack their other hemisphere if `may_drop`.

        A lone file that stays is refused when it is opened, unless --where leaves it out.
        """
        lone = [file for file, other in pairs.items() if other is None]
        if not (may_drop and 0 < len(lone) < len(pairs)):
            return list(pairs)
        self.monitor.notice(f"Left out for lacking the other hemisphere: {listing(lone, 10)}.")
        return [file for file, other in pairs.items() if other]

    def open_files(self, outcomes: Outcomes, wanted: Iterable[int]) -> Outcomes:
        """Open only the `wanted` files, so that a fault in an excluded file stops nothing."""
        if outcomes.source or not isinstance(outcomes.evidence, FileNames):
            return outcomes
        files, kept = outcomes.evidence.files, sorted(set(wanted))
        kept = kept if len(kept) > 1 else list(range(len(files)))
        source = self._open(OutcomeInput([files[i] for i in kept], None, outcomes.partners))
        if not source:
            return outcomes
        positions = {index: i for i, index in enumerate(kept)}
        return replace(outcomes, source=reindexed(source, positions, outcomes.names))

    def _open(self, given: OutcomeInput) -> Source | None:
        with self.errors.collect():
            return kind_for(given, self.kinds).open(given, self.errors, self.monitor)
        return None
