"""CIFTI-2: the vertices of the cortex and the voxels below it, or parcels of them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.cifti2 import BrainModelAxis
from numpy.typing import NDArray

from gfmr_cli.errors import Findings, InputError, count, listing
from gfmr_cli.graph import Graph
from gfmr_cli.options import Paths, each
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.assembly import Assembly, Parcels, Sheet, Solid
from gfmr_cli.spaces.base import (
    COUNT,
    EDGES,
    MASK,
    MEAN,
    Kind,
    Loader,
    Offer,
    OneFile,
    Regions,
    Select,
    Source,
    without_zeros,
)
from gfmr_cli.spaces.ciftiaxis import difference, nodes_of_vertices, nodes_of_voxels, part_names
from gfmr_cli.spaces.ciftifile import (
    CiftiFile,
    CiftiOpener,
    CiftiWriter,
    holds_parcels,
    is_cifti,
    short_name,
)
from gfmr_cli.spaces.imagefile import in_memory
from gfmr_cli.spaces.layouts import Backdrop, Mesh, Voxels
from gfmr_cli.spaces.meshes import MESH_FILE, assign_meshes, mesh_bytes, side_in
from gfmr_cli.spaces.surfacefile import read_mesh


@dataclass(frozen=True)
class Dense(Kind):
    mesh: Paths | None
    connectivity: int
    zero_is_missing: bool

    name, plural = "grayordinates", "CIFTI files"
    noun, node_nouns = "CIFTI map", ("grayordinate", "grayordinates")
    base_patterns = (
        *(f"{x}.[dp]scalar.nii" for x in (MASK, MEAN, COUNT)),
        f"struct-*_{MESH_FILE}",
        EDGES,
    )

    def takes(self, offer: Offer) -> bool:
        return bool(offer.files) and is_cifti(offer.files[0])

    def open(self, offer: Offer, findings: Findings, monitor: Monitor) -> Source | None:
        paths = offer.files
        if not (files := _open_all(paths, findings, monitor)):
            return None
        axis = _usual_axis(files, findings)
        space = self._space(axis, self._meshes(axis, monitor))

        def load(maps: Iterator[NDArray]) -> NDArray:
            return without_zeros(next(maps)) if self.zero_is_missing else next(maps)

        def from_stack(wanted: Sequence[int]) -> Iterator[Loader]:
            return (partial(load, iter([values])) for values in files[0].maps(wanted))

        if len(paths) == 1:
            names = [f"{paths[0]}[{i}]" for i in range(files[0].n_maps)]
            return Source(space, names, from_stack, titles=files[0].titles())
        names = list(map(str, paths))
        return Source(space, names, lambda some: (partial(load, files[i].maps()) for i in some))

    def restore(self, folder: Path, shape: tuple[int, ...], suffix: str) -> CiftiSpace:
        axis = CiftiOpener()(folder / (MASK + suffix)).axis
        files = {name: folder / _mesh_file(name) for name in axis.nvertices}
        return self._space(axis, {name: read_mesh(x) for name, x in files.items() if x.exists()})

    def _space(self, axis: Any, meshes: Mapping[str, Mesh]) -> CiftiSpace:
        is_dense = isinstance(axis, BrainModelAxis)
        return (Grayordinates if is_dense else Parcellation)(self, axis, meshes)

    def _meshes(self, axis: Any, monitor: Monitor) -> dict[str, Mesh]:
        """By CIFTI's name for their structure."""
        names = {short_name(name): name for name in axis.nvertices}

        def fits(short: str, mesh: Mesh) -> bool:
            return bool(len(mesh.points) == axis.nvertices[names[short]])

        found = assign_meshes(each(self.mesh), list(names), fits, monitor)
        wrong = Findings()
        for short, (path, mesh) in found.items():
            if not fits(short, mesh):
                wrong.add(
                    f"The mesh {path} has {len(mesh.points):,} vertices, but the images' {short} "
                    f"is on one of {axis.nvertices[names[short]]:,}.\nGive the mesh that they "
                    "belong to."
                )
        wrong.raise_any()
        return {names[x]: replace(mesh, structure=x) for x, (_, mesh) in found.items()}


@dataclass(frozen=True)
class Parcellated(Dense):
    name, plural = "parcels", "parcellated CIFTI files"
    noun, node_nouns = "parcellated map", ("parcel", "parcels")

    def takes(self, offer: Offer) -> bool:
        return super().takes(offer) and holds_parcels(offer.files[0])


class CiftiSpace(OneFile):
    kind: Dense
    edges_per_node = 3.0

    def __init__(self, kind: Dense, axis: Any, meshes: Mapping[str, Mesh]) -> None:
        self.kind, self.axis, self.meshes, self.shape = kind, axis, meshes, (len(axis),)
        self.unmeshed = [name for name in axis.nvertices if name not in meshes]
        sheets = [
            Sheet(meshes[name], nodes_of_vertices(axis, name), side_in(name))
            for name in axis.nvertices
            if name in meshes
        ]
        nodes = nodes_of_voxels(axis)
        solid = None if nodes is None else Solid(Voxels(nodes.shape, axis.affine, 1.0), nodes)
        self.assembly = Assembly(sheets, solid, part_names(axis), "structure")

    def _lacking(self) -> str:
        sizes = self.axis.nvertices
        return listing(f"{short_name(x)} ({sizes[x]:,} vertices)" for x in self.unmeshed)

    @cached_property
    def _writer(self) -> CiftiWriter:
        return CiftiWriter(self.axis)

    def encode(self, values: NDArray, title: str = "") -> bytes:
        return self._writer(values, title)

    def files(self, name: str, values: NDArray) -> Iterator[tuple[str, bytes]]:
        yield name, self.encode(values, name.removesuffix(self.suffix).removesuffix("_statmap"))

    def decode(self, path: Path) -> NDArray:
        return next(self._open(path).maps())

    @cached_property
    def _open(self) -> CiftiOpener:
        return CiftiOpener()

    def load(self, path: Path) -> Any:
        return in_memory(path)

    def geometry(self) -> bytes:
        sheets, solid = self.assembly.sheets, self.assembly.solid
        arrays = [*(x.nodes for x in sheets), *([solid.nodes] if solid else [])]
        names = "\0".join(dict.fromkeys(self.assembly.parts.tolist())).encode()
        return names + b"".join(x.astype("<i4").tobytes() for x in arrays)

    def base_files(self, inside: NDArray, mean: NDArray) -> Iterator[tuple[str, bytes]]:
        yield from super().base_files(inside, mean)
        for name, mesh in self.meshes.items():
            yield _mesh_file(name), mesh_bytes(mesh)


class Grayordinates(CiftiSpace):
    suffix = ".dscalar.nii"

    def __init__(self, kind: Dense, axis: Any, meshes: Mapping[str, Mesh]) -> None:
        super().__init__(kind, axis, meshes)
        if self.unmeshed:
            self.stores_edges = True
            self.doubt = (
                f"CIFTI files do not hold their meshes, and none is given for {self._lacking()}.\n"
                "Give --mesh once for each, such as the midthickness .surf.gii files."
            )
        else:
            self.layout = self.assembly

    def graph(self, inside: NDArray) -> Graph:
        pairs, weights = self.assembly.neighbours(self.kind.connectivity)
        parts = np.unique(self.assembly.parts, return_inverse=True)[1]
        within = parts[pairs[:, 0]] == parts[pairs[:, 1]]
        return Graph.from_edges(pairs[within], len(inside), weights[within]).subgraph(inside)

    @property
    def neighbours(self) -> str:
        return "neighbouring vertices, and neighbouring voxels of one structure"

    def read_mask(self, path: Path, select: Select) -> NDArray:
        file = self._open(path)
        _require_one_map(file)
        return select(self._resampled(file))

    def read_regions(self, path: Path) -> Regions:
        file = self._open(path)
        return self._resampled(file), file.label_names()

    def _resampled(self, file: CiftiFile) -> NDArray:
        """Its first map at these nodes. It may list others, such as the medial wall."""
        values, theirs = np.zeros(self.shape), nodes_of_voxels(file.dense_axis())
        for name, n_vertices in self.axis.nvertices.items():
            nodes = nodes_of_vertices(self.axis, name)
            values[nodes[nodes >= 0]] = file.on_surface(name, n_vertices)[nodes >= 0]
        if (solid := self.assembly.solid) and theirs is not None:
            image = Backdrop(np.append(next(file.maps()), 0)[theirs], file.axis.affine, 1.0)
            values[solid.nodes[solid.nodes >= 0]] = solid.voxels.sample(image)[solid.nodes >= 0]
        return values


class Parcellation(CiftiSpace):
    suffix, stores_edges = ".pscalar.nii", True

    def __init__(self, kind: Dense, axis: Any, meshes: Mapping[str, Mesh]) -> None:
        super().__init__(kind, axis, meshes)
        self.layout = Parcels(self.node_names, None if self.unmeshed else self.assembly)
        if self.unmeshed:
            self.needs_edges = (
                "The images are parcellated, and do not say which parcels are neighbours.\nGive "
                f"--edges; or, to join those that touch, a --mesh for {self._lacking()}."
            )

    @property
    def node_names(self) -> Sequence[str]:
        return list(map(str, self.axis.name))

    def graph(self, inside: NDArray) -> Graph:
        pairs = self.assembly.neighbours(self.kind.connectivity)[0][: 0 if self.unmeshed else None]
        return Graph.from_edges(np.unique(np.sort(pairs), axis=0), len(inside)).subgraph(inside)

    def read_mask(self, path: Path, select: Select) -> NDArray:
        file = self._open(path)
        _require_one_map(file)
        if file.axis != self.axis:
            raise InputError(f"The mask {path} {difference(file.axis, self.axis, 'the images')}.")
        return select(next(file.maps()))


def _mesh_file(structure: str) -> str:
    return f"struct-{short_name(structure)}_{MESH_FILE}"


def _open_all(paths: Sequence[Path], findings: Findings, monitor: Monitor) -> list[CiftiFile]:
    opener, files = CiftiOpener(), []
    for done, path in enumerate(paths, 1):
        with findings.collect():
            if (file := opener(path)).has_labels:
                raise InputError(f"{path} holds labels, not values. It may serve as --atlas.")
            files.append(file)
            if len(paths) > 1:
                _require_one_map(file)
        monitor.update("Checking headers", done, len(paths))
    return files


def _require_one_map(file: CiftiFile) -> None:
    if file.n_maps != 1:
        raise InputError(
            f"{file.path} holds {file.n_maps:,} maps, where one is needed.\n"
            "Choose one with --volume N, or as file[N]."
        )


def _usual_axis(files: Sequence[CiftiFile], findings: Findings) -> Any:
    ((usual, n),) = Counter(id(file.axis) for file in files).most_common(1)
    axis = next(file.axis for file in files if id(file.axis) == usual)
    for file in (x for x in files if x.axis is not axis):
        findings.add(
            f"{file.path} {difference(file.axis, axis, count(n, 'other file'))}.\n"
            "Resample it to the same axis, or leave it out."
        )
    return axis
