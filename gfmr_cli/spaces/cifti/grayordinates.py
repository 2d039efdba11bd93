"""The spaces of CIFTI-2: vertices of the cortex and voxels below it, or parcels of them."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, listing
from gfmr_cli.graph import Graph
from gfmr_cli.spaces.base import Intent, MaskRule, OutcomeKind, Regions, SingleFileSpace
from gfmr_cli.spaces.cifti.axis import difference, nodes_of_vertices, nodes_of_voxels, part_names
from gfmr_cli.spaces.cifti.files import CiftiFile, CiftiOpener, cifti_bytes, short_name
from gfmr_cli.spaces.composite import CompositeLayout, MeshPart, Parcels, VoxelPart
from gfmr_cli.spaces.image_files import in_memory
from gfmr_cli.spaces.layout import Mesh, ReferenceImage, Voxels
from gfmr_cli.spaces.selectors import require_one_map
from gfmr_cli.spaces.surface.meshes import MESH_FILE, mesh_bytes, side_in


class CiftiSpace(SingleFileSpace):
    """The columns of the CIFTI file `like`, with any meshes given for its surface structures.

    `unmeshed` lists the surface structures that have no mesh, for messages. It may be empty.
    """

    edges_per_node = 3.0

    def __init__(
        self, kind: OutcomeKind, connectivity: int, like: CiftiFile, meshes: Mapping[str, Mesh]
    ) -> None:
        self.axis = axis = like.axis
        self.kind, self.like, self.meshes, self.shape = kind, like, meshes, (len(axis),)
        self.connectivity, self._open = connectivity, CiftiOpener()
        sizes = {name: n for name, n in axis.nvertices.items() if name not in meshes}
        self.unmeshed = listing(f"{short_name(x)} ({n:,} vertices)" for x, n in sizes.items())
        meshed = [name for name in axis.nvertices if name in meshes]
        mesh_parts = [MeshPart(meshes[x], nodes_of_vertices(axis, x), side_in(x)) for x in meshed]
        nodes = nodes_of_voxels(axis)
        volume = None if nodes is None else VoxelPart(Voxels(nodes.shape, axis.affine, 1.0), nodes)
        self.composite = CompositeLayout(mesh_parts, volume, part_names(axis), "structure")

    def encode(self, values: NDArray, intent: Intent | None = None, title: str = "") -> bytes:
        """CIFTI uses the header's intent for the kind of file, so a statistic's is left out."""
        return cifti_bytes(values, title, self.like)

    def files(
        self, name: str, values: NDArray, intent: Intent | None = None
    ) -> Iterator[tuple[str, bytes]]:
        title = name.removesuffix(self.suffix).removesuffix("_statmap")
        yield name, self.encode(values, intent, title)

    def decode(self, path: Path) -> NDArray:
        return next(self._open(path).maps())

    def load(self, path: Path) -> Any:
        return in_memory(path)

    def geometry(self) -> bytes:
        mesh_parts, volume = self.composite.mesh_parts, self.composite.voxel_part
        arrays = [*(x.nodes for x in mesh_parts), *([volume.nodes] if volume else [])]
        names = "\0".join(dict.fromkeys(self.composite.parts.tolist())).encode()
        return names + b"".join(x.astype("<i4").tobytes() for x in arrays)

    def base_files(self, inside: NDArray, mean: NDArray) -> Iterator[tuple[str, bytes]]:
        yield from super().base_files(inside, mean)
        for name, mesh in self.meshes.items():
            yield mesh_file(name), mesh_bytes(mesh)


class Grayordinates(CiftiSpace):
    """A dense CIFTI space. Its graph has no edge between one structure and another."""

    suffix = ".dscalar.nii"

    def __init__(
        self, kind: OutcomeKind, connectivity: int, like: CiftiFile, meshes: Mapping[str, Mesh]
    ) -> None:
        super().__init__(kind, connectivity, like, meshes)
        self.subcortex = self.axis.volume_mask
        if self.unmeshed:
            self.stores_edges = True
            self.graph_warning = (
                f"CIFTI files do not hold their meshes, and no mesh is given for {self.unmeshed}.\n"
                "Use --mesh once for each, for example with the midthickness .surf.gii files."
            )
        else:
            self.layout = self.composite

    def graph(self, inside: NDArray) -> Graph:
        pairs, weights = self.composite.neighbours(self.connectivity)
        parts = np.unique(self.composite.parts, return_inverse=True)[1]
        within = parts[pairs[:, 0]] == parts[pairs[:, 1]]
        return Graph.from_edges(pairs[within], len(inside), weights[within]).subgraph(inside)

    @property
    def neighbours_text(self) -> str:
        return "neighbouring vertices, and neighbouring voxels of one structure"

    def read_mask(self, path: Path, select: MaskRule) -> NDArray:
        file = self._open(path)
        require_one_map(file.path, file.n_maps)
        return select(self._resampled(file))

    def read_regions(self, path: Path) -> Regions:
        file = self._open(path)
        return self._resampled(file), file.label_names()

    def _resampled(self, file: CiftiFile) -> NDArray:
        """Return a file's first map at these nodes. It may have others, as on the medial wall."""
        values, theirs = np.zeros(self.shape), nodes_of_voxels(file.dense_axis())
        for name, n_vertices in self.axis.nvertices.items():
            nodes = nodes_of_vertices(self.axis, name)
            values[nodes[nodes >= 0]] = file.on_surface(name, n_vertices)[nodes >= 0]
        if (volume := self.composite.voxel_part) and theirs is not None:
            image = ReferenceImage(np.append(next(file.maps()), 0)[theirs], file.axis.affine, 1.0)
            values[volume.nodes[volume.nodes >= 0]] = volume.voxels.sample(image)[volume.nodes >= 0]
        return values


class Parcellation(CiftiSpace):
    """A parcellated CIFTI space. With meshes, its graph joins the parcels that touch."""

    suffix, stores_edges = ".pscalar.nii", True

    def __init__(
        self, kind: OutcomeKind, connectivity: int, like: CiftiFile, meshes: Mapping[str, Mesh]
    ) -> None:
        super().__init__(kind, connectivity, like, meshes)
        self.layout = Parcels(self.node_names, None if self.unmeshed else self.composite)
        if self.unmeshed:
            self.needs_edges = (
                "The images are parcellated, and do not say which parcels are neighbours.\n"
                "List the neighbours with --edges. Or, to join the parcels that touch, add a "
                f"--mesh for {self.unmeshed}."
            )

    @property
    def node_names(self) -> Sequence[str]:
        return list(map(str, self.axis.name))

    def graph(self, inside: NDArray) -> Graph:
        pairs = self.composite.neighbours(self.connectivity)[0][: 0 if self.unmeshed else None]
        return Graph.from_edges(np.unique(np.sort(pairs), axis=0), len(inside)).subgraph(inside)

    def read_mask(self, path: Path, select: MaskRule) -> NDArray:
        file = self._open(path)
        require_one_map(file.path, file.n_maps)
        if file.axis != self.axis:
            raise InputError(f"The mask {path} {difference(file.axis, self.axis, 'the images')}.")
        return select(next(file.maps()))


def mesh_file(structure: str) -> str:
    return f"struct-{short_name(structure)}_{MESH_FILE}"
