"""Values on the vertices of a mesh."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, InputErrors, listing
from gfmr_cli.graph import Graph
from gfmr_cli.qc.labels import notice_odd_labels
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces import base
from gfmr_cli.spaces.atlas.annot import read_annot
from gfmr_cli.spaces.base import Intent, Loader, OutcomeInput, OutcomeKind, SingleFileSpace, Source
from gfmr_cli.spaces.cifti.files import CiftiOpener, is_cifti
from gfmr_cli.spaces.image_files import in_memory, reading
from gfmr_cli.spaces.layout import Mesh
from gfmr_cli.spaces.selectors import require_one_map, split_volume
from gfmr_cli.spaces.surface.files import SurfaceHeader, read_header, read_maps, read_mesh
from gfmr_cli.spaces.surface.gifti import contents_of, gifti_bytes, is_gifti
from gfmr_cli.spaces.surface.hemispheres import SideClue, conflict, sides_of
from gfmr_cli.spaces.surface.meshes import MESH_FILE, mesh_bytes
from gfmr_cli.tables.text import first_bytes


@dataclass(frozen=True)
class Surfaces(OutcomeKind):
    mesh: Path | None
    zero_is_missing: bool

    name, noun, node_nouns = "surface", "surface map", ("vertex", "vertices")
    extensions = "gii", "mgh", "mgz"
    base_patterns = (
        *(f"{x}.{y}" for x in base.STEMS for y in ("gii", "*.gii", "mgh", "mgz", "curv")),
        MESH_FILE,
    )

    def accepts(self, outcomes: OutcomeInput) -> bool:
        files = [split_volume(path)[0] for path in outcomes.files[:1]]
        return bool(files) and (self.mesh is not None or is_gifti(files[0]))

    def open(
        self,
        outcomes: OutcomeInput,
        errors: InputErrors,
        monitor: Monitor,
        side: SideClue | None = None,
    ) -> Source | None:
        """Check every file against the mesh, whose `side` may be known. One file is a stack."""
        paths = outcomes.files
        mesh_file = self.mesh or split_volume(paths[0])[0]
        if self.mesh is None and not contents_of(mesh_file).has_mesh:
            raise InputError(
                f"{paths[0]} holds values on a surface.\nName the surface's file with --mesh."
            )
        mesh, headers = read_mesh(mesh_file), dict[Path, SurfaceHeader]()
        for done, path in enumerate(paths, 1):
            with errors.collect():
                headers[path] = read_header(path, len(mesh.points))
                if len(paths) > 1:
                    require_one_map(path, headers[path].n_maps)
            monitor.update("Checking headers", done, len(paths))
        if not headers:
            return None
        structures = {path: header.structure for path, header in headers.items()}
        examples = {structure: path for path, structure in structures.items() if structure}
        if len(examples) > 1:
            mixed = listing(f"{path} ({structure})" for structure, path in examples.items())
            raise InputError(
                f"The files are of different structures: {mixed}.\n"
                "Fit each structure by itself, or use --mesh twice if they are the two hemispheres."
            )
        sides = [x for path in paths for x in sides_of(path, structures.get(path, ""))]
        # If only a few of the names suggest a side, those words probably mean something else.
        sides = sides if examples or len(sides) > len(headers) / 2 or conflict(sides) else []
        sides = ([side] if side else sides_of(mesh_file, mesh.structure)) + sides
        if message := conflict(sides):
            errors.add_suspicion(message)
        first = next(iter(headers.values()))
        mesh = replace(mesh, structure=next(iter(examples), mesh.structure))
        space = SurfaceSpace(self, mesh, first.suffix, [] if message else sides)

        def loaders(wanted: Sequence[int]) -> Iterator[Loader]:
            return (partial(space.read_scan, paths[i]) for i in wanted)

        def read_task(i: int) -> base.ReadTask:
            path = paths[i].absolute()
            return base.ReadTask((split_volume(path)[0],), partial(space.read_scan, path))

        def from_stack(wanted: Sequence[int]) -> Iterator[Loader]:
            maps = space.read_scans(paths[0])
            return (maps[i].copy for i in wanted)

        if len(paths) == 1:
            names = [f"{paths[0]}[{i}]" for i in range(first.n_maps)]
            notice_odd_labels(names, first.labels, monitor)
            return Source(space, names, from_stack)
        notice_odd_labels(list(headers), [", ".join(x.labels) for x in headers.values()], monitor)
        return Source(space, list(map(str, paths)), loaders, read_task=read_task)

    def restore(self, folder: Path, shape: tuple[int, ...], suffix: str) -> SurfaceSpace:
        mesh = read_mesh(folder / MESH_FILE)
        sides = sides_of(self.mesh or folder / MESH_FILE, mesh.structure)
        return SurfaceSpace(self, mesh, suffix, sides)


class SurfaceSpace(SingleFileSpace):
    kind: Surfaces

    def __init__(self, kind: Surfaces, mesh: Mesh, suffix: str, sides: list[SideClue]) -> None:
        self.kind, self.suffix, self.shape = kind, suffix, (len(mesh.points),)
        self.mesh = self.layout = mesh
        self.sides = sides[:1]

    def graph(self, inside: NDArray) -> Graph:
        return Graph.mesh(self.mesh.faces, len(inside)).subgraph(inside)

    def read_scans(self, path: Path) -> NDArray:
        maps = read_maps(path, self.mesh, must_share_mesh=self.kind.mesh is None)
        return self.kind.mark_missing(maps)

    def read_scan(self, path: Path) -> NDArray:
        return self.read_scans(path)[0]

    def read_regions(self, path: Path) -> base.Regions:
        if is_cifti(path):
            side = self.sides[0].side if self.sides else ""
            file = CiftiOpener()(path)
            return file.on_cortex(side, self.shape[0]), file.label_names()
        if path.suffix != ".annot":
            values = self.read_mask(path, lambda values: values)
            table = nib.GiftiImage.from_filename(path).labeltable.labels if is_gifti(path) else []
            return values, {entry.key: entry.label for entry in table if hasattr(entry, "label")}
        first_bytes(path, 64)
        self._require_side(path)
        values, names = read_annot(path)
        if values.shape != self.shape:
            raise InputError(
                f"{path} has {len(values):,} vertices, but the mesh has {self.shape[0]:,}."
            )
        return values, names

    def read_mask(self, path: Path, select: base.MaskRule) -> NDArray:
        if path.suffix != ".label":
            header = read_header(path, self.shape[0])
            require_one_map(path, header.n_maps)
            self._require_side(path, header.structure)
            return select(self.decode(path))
        first_bytes(path, 64)
        self._require_side(path)
        with reading(path):
            vertices = nib.freesurfer.read_label(path)
        if vertices.max(initial=0) >= self.shape[0]:
            raise InputError(f"{path} names vertex {vertices.max()}, which the mesh lacks.")
        return select(np.isin(np.arange(self.shape[0]), vertices).astype(float))

    def _require_side(self, path: Path, structure: str = "") -> None:
        if message := conflict(self.sides + sides_of(path, structure)[:1]):
            raise InputError(message)

    def encode(self, values: NDArray, intent: Intent | None = None) -> bytes:
        if self.suffix.endswith(".gii"):
            array = nib.gifti.GiftiDataArray(
                values.astype(np.float32 if values.dtype.kind == "f" else np.int32),
                "NIFTI_INTENT_SHAPE" if self.suffix == ".shape.gii" else "NIFTI_INTENT_NONE",
            )
            if intent:
                array.intent = nib.nifti1.intent_codes.code[intent.code]
                array.meta.update({f"intent_p{i}": str(x) for i, x in enumerate(intent.df, 1)})
            return gifti_bytes([array], self.mesh.structure)
        if self.suffix == ".curv":
            content = io.BytesIO()
            nib.freesurfer.write_morph_data(content, values, len(self.mesh.faces))
            return content.getvalue()
        kind = nib.Nifti1Image if self.suffix == ".nii.gz" else nib.MGHImage
        with warnings.catch_warnings(action="ignore"):  # nibabel warns of long NIfTI axes.
            image = kind(values[:, None, None], np.eye(4))
            if intent and isinstance(image, nib.Nifti1Image):
                image.header.set_intent(intent.code, intent.df)
            raw = image.to_bytes()
        return igzip.compress(raw, mtime=0) if self.suffix.endswith("gz") else raw

    def decode(self, path: Path) -> NDArray:
        return read_maps(path, self.mesh)[0]

    def load(self, path: Path) -> Any:
        if self.suffix == ".curv":
            return self.decode(path)
        return nib.load(path) if is_gifti(path) else in_memory(path)

    def geometry(self) -> bytes:
        return self.mesh.faces.astype(np.int64).tobytes()

    def blank_files(self) -> Iterator[tuple[str, bytes]]:
        prefix = "".join(f"{clue.side[0]}h." for clue in self.sides)
        return ((prefix + name, content) for name, content in super().blank_files())

    def base_files(self, inside: NDArray, mean: NDArray) -> Iterator[tuple[str, bytes]]:
        yield from super().base_files(inside, mean)
        yield MESH_FILE, mesh_bytes(self.mesh)
