"""The files that a pack is given: finding them, and opening those that the store lacks."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from gfmr_cli.errors import InputError, InputErrors, count
from gfmr_cli.intake.columns.roles import ColumnOptions
from gfmr_cli.intake.joining.join import join_tables, read_tables
from gfmr_cli.intake.loading.outcomes import ImageOptions, OutcomeOpener, reindexed
from gfmr_cli.intake.loading.paths import expand
from gfmr_cli.intake.store.geometry import StoreGeometry
from gfmr_cli.intake.store.manifest import is_store
from gfmr_cli.intake.store.options import PackOptions
from gfmr_cli.options import as_paths, pick
from gfmr_cli.runtime.progress import SILENT, Monitor
from gfmr_cli.spaces.base import OutcomeInput, OutcomeKind, Source, shape_text
from gfmr_cli.spaces.kinds import KINDS, kind_for
from gfmr_cli.tables.missing import NaValues

_TABLES = ".csv", ".tsv", ".xlsx", ".xls"


@dataclass(frozen=True)
class Listing:
    files: Sequence[Path]
    partners: Mapping[Path, Path]  # each file's other hemisphere
    kinds: Sequence[OutcomeKind]

    @classmethod
    def of(cls, options: PackOptions, monitor: Monitor) -> Listing:
        images = tuple(expand(options.images, options.encoding))
        tables = [options.curves, options.regions, *(x for x in images if x.suffix in _TABLES)]
        for table_file in filter(None, tables):
            raise InputError(
                f"{table_file} is a table. A table of curves or regions is one file already, and "
                "needs no packing.\n"
                "Give it directly to gfmr fit. If the table lists the paths of images, give it to "
                "gfmr pack as --covariates."
            )
        if not (images or options.covariates):
            raise InputError("Give --images, or --covariates with a column of the images' paths.")
        for path in images:
            if path.suffix == ".zarr" or (len(options.images) == 1 and is_store(path)):
                raise InputError(
                    f"{path} is a store. To add scans to it, give it as --out, and the new files "
                    "as --images."
                )
        values, table = {**vars(options), "images": images}, None
        if not options.images:
            assert options.covariates
            given = read_tables(as_paths(options.covariates), options.encoding, False, monitor)
            table = join_tables(given, None, monitor)
        kinds = [pick(kind, values) for kind in KINDS]
        opener = OutcomeOpener(kinds, None, NaValues(), InputErrors(), monitor)
        found = opener.image_files(pick(ImageOptions, values), table, pick(ColumnOptions, values))
        return cls(found.files, found.partners, kinds)

    def name(self, i: int) -> str:
        return os.path.abspath(self.files[i])

    def partner(self, i: int) -> str:
        other = self.partners.get(self.files[i])
        return os.path.abspath(other) if other else ""

    def open(self, files: Sequence[Path], monitor: Monitor) -> Source:
        """Open some of the files. A single one is a stack."""
        errors, given = InputErrors(), OutcomeInput(files, partners=self.partners)
        source = kind_for(given, self.kinds).open(given, errors, monitor)
        errors.raise_any()
        assert source
        return source

    def open_for(self, geometry: StoreGeometry, wanted: Sequence[int], monitor: Monitor) -> Source:
        """Open the wanted files in a store's space. The source is indexed as the listing is."""
        files, kind, blank = (
            [self.files[i] for i in wanted],
            geometry.kind(self.kinds),
            geometry.blank,
        )
        alone = self.open(files * (1 + (len(files) == 1)), monitor).space
        errors, partners = InputErrors(), {**self.partners, **blank.partners}
        space, source = geometry.space(kind, InputErrors()), None
        with errors.collect():
            if alone.kind.name == kind.name:
                given = OutcomeInput([blank.files[0], *files], partners=partners)
                source = kind.open(given, errors, SILENT)
        is_own_mesh = not geometry.manifest.has_given_meshes and geometry.meshes
        if not source or errors.messages or (is_own_mesh and not alone.is_like(space)):
            others = f", like {count(len(files) - 1, 'other file')}," * (len(files) > 1)
            raise InputError(
                f"{files[0]}{others} is not in the space of the store {geometry.folder}. It has "
                f"{shape_text(alone.shape)} {alone.kind.node_nouns[1]}, and each scan in the store "
                f"has {shape_text(space.shape)} {kind.node_nouns[1]}. Images must also have the "
                "same position in space, and surfaces must be of the same hemisphere.\n"
                "Resample the file to match the store, or use another --out."
            )
        places = {index: place for place, index in enumerate(wanted, 1)}
        scalings = {i: source.scalings[x] for i, x in places.items() if x in source.scalings}
        return replace(reindexed(source, places, list(map(str, self.files))), scalings=scalings)
