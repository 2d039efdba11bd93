"""CIFTI-2 files as outcomes: checking them against each other and against their meshes."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from nibabel.cifti2 import BrainModelAxis
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, InputErrors, count
from gfmr_cli.options import Paths, as_paths
from gfmr_cli.qc.labels import notice_odd_labels
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces import base
from gfmr_cli.spaces.base import Loader, OutcomeInput, OutcomeKind, ReadTask, Source
from gfmr_cli.spaces.cifti.axis import difference
from gfmr_cli.spaces.cifti.files import CiftiFile, CiftiOpener, holds_parcels, is_cifti, short_name
from gfmr_cli.spaces.cifti.grayordinates import CiftiSpace, Grayordinates, Parcellation, mesh_file
from gfmr_cli.spaces.layout import Mesh
from gfmr_cli.spaces.selectors import require_one_map
from gfmr_cli.spaces.surface.files import read_mesh
from gfmr_cli.spaces.surface.meshes import MESH_FILE, assign_meshes

_BASE_MAPS = [f"{x}.[dp]scalar.nii" for x in base.STEMS]


@dataclass(frozen=True)
class DenseCifti(OutcomeKind):
    mesh: Paths | None
    connectivity: int
    zero_is_missing: bool

    name, plural = "grayordinates", "CIFTI files"
    noun, node_nouns = "CIFTI map", ("grayordinate", "grayordinates")
    base_patterns = *_BASE_MAPS, f"struct-*_{MESH_FILE}", base.EDGES

    def accepts(self, outcomes: OutcomeInput) -> bool:
        return bool(outcomes.files) and is_cifti(outcomes.files[0])

    def open(self, outcomes: OutcomeInput, errors: InputErrors, monitor: Monitor) -> Source | None:
        paths = outcomes.files
        if not (files := _open_all(paths, errors, monitor)):
            return None
        first = _check_axes(files, errors)
        space = self._space(first, self._meshes(first.axis, monitor))

        def loaders(wanted: Sequence[int]) -> Iterator[Loader]:
            return (partial(self._load, files[i]) for i in wanted)

        def read_task(i: int) -> ReadTask:
            file = replace(files[i], path=files[i].path.absolute(), axis_xml=b"", axis=None)
            return ReadTask((file.path,), partial(self._load, file))

        def from_stack(wanted: Sequence[int]) -> Iterator[Loader]:
            return (partial(self.mark_missing, values) for values in files[0].maps(wanted))

        if len(paths) == 1:
            names = [f"{paths[0]}[{i}]" for i in range(files[0].n_maps)]
            notice_odd_labels(names, titles := files[0].titles(), monitor)
            return Source(space, names, from_stack, titles=titles)
        notice_odd_labels([x.path for x in files], [x.map_name for x in files], monitor)
        return Source(space, list(map(str, paths)), loaders, read_task=read_task)

    def _load(self, file: CiftiFile) -> NDArray:
        return self.mark_missing(next(file.maps()))

    def restore(self, folder: Path, shape: tuple[int, ...], suffix: str) -> CiftiSpace:
        mask = CiftiOpener()(folder / (base.MASK + suffix))
        files = {name: folder / mesh_file(name) for name in mask.axis.nvertices}
        return self._space(mask, {name: read_mesh(x) for name, x in files.items() if x.exists()})

    def _space(self, like: CiftiFile, meshes: Mapping[str, Mesh]) -> CiftiSpace:
        is_dense = isinstance(like.axis, BrainModelAxis)
        return (Grayordinates if is_dense else Parcellation)(self, self.connectivity, like, meshes)

    def _meshes(self, axis: Any, monitor: Monitor) -> dict[str, Mesh]:
        """Read and check the meshes, and key them by CIFTI's names for their structures."""
        names = {short_name(name): name for name in axis.nvertices}

        def fits(short: str, mesh: Mesh) -> bool:
            return bool(len(mesh.points) == axis.nvertices[names[short]])

        found = assign_meshes(as_paths(self.mesh), list(names), fits, monitor)
        errors = InputErrors()
        for short, (path, mesh) in found.items():
            if not fits(short, mesh):
                errors.add(
                    f"The mesh {path} has {len(mesh.points):,} vertices, but the images' {short} "
                    f"is on a mesh of {axis.nvertices[names[short]]:,}.\n"
                    "Use the mesh that the images belong to."
                )
        errors.raise_any()
        return {names[x]: replace(mesh, structure=x) for x, (_, mesh) in found.items()}


@dataclass(frozen=True)
class ParcellatedCifti(DenseCifti):
    name, plural = "parcels", "parcellated CIFTI files"
    noun, node_nouns = "parcellated map", ("parcel", "parcels")

    def accepts(self, outcomes: OutcomeInput) -> bool:
        return super().accepts(outcomes) and holds_parcels(outcomes.files[0])


def _open_all(paths: Sequence[Path], errors: InputErrors, monitor: Monitor) -> list[CiftiFile]:
    opener, files = CiftiOpener(), []
    for done, path in enumerate(paths, 1):
        with errors.collect():
            if (file := opener(path)).has_labels:
                raise InputError(
                    f"{path} holds labels, not values. If it is an atlas, name it with --atlas."
                )
            files.append(file)
            if len(paths) > 1:
                require_one_map(file.path, file.n_maps)
        monitor.update("Checking headers", done, len(paths))
    return files


def _check_axes(files: Sequence[CiftiFile], errors: InputErrors) -> CiftiFile:
    """Return the first file on the commonest axis, and add an error for each file on another."""
    ((commonest, n),) = Counter(id(file.axis) for file in files).most_common(1)
    first = next(file for file in files if id(file.axis) == commonest)
    for file in (x for x in files if x.axis is not first.axis):
        errors.add(
            f"{file.path} {difference(file.axis, first.axis, count(n, 'other file'))}.\n"
            "Resample it to the same axis, or leave it out."
        )
    return first
