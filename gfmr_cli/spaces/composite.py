"""Layouts made of several meshes and perhaps voxels too: both hemispheres, or CIFTI."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import listing
from gfmr_cli.graph import Graph
from gfmr_cli.spaces.layout import Layout, Mesh, NodeLocations, Voxels


@dataclass(frozen=True, eq=False)
class MeshPart:
    mesh: Mesh
    nodes: NDArray  # each vertex's node, or −1 if it has none, as on the medial wall
    side: str  # left, right or ""

    @property
    def key(self) -> str:
        """A word that tells the part from the others."""
        return self.side or "".join(filter(str.isalnum, self.mesh.structure)).lower()


@dataclass(frozen=True, eq=False)
class VoxelPart:
    voxels: Voxels
    nodes: NDArray  # each voxel's node, or −1, in the grid's shape


@dataclass(frozen=True, eq=False)
class CompositeLayout(Layout):
    mesh_parts: Sequence[MeshPart]
    voxel_part: VoxelPart | None
    parts: NDArray  # the name of each node's part. A cluster never spans two parts.
    part_column: str  # the column of a cluster table that names the part

    def neighbours(self, connectivity: int) -> tuple[NDArray, NDArray]:
        """Return the edges between adjacent nodes (edges × 2), and their weights."""
        graphs = [(Graph.mesh(x.mesh.faces, len(x.nodes)), x.nodes) for x in self.mesh_parts]
        if self.voxel_part:
            has_node = self.voxel_part.nodes >= 0
            graphs.append((Graph.grid(has_node, connectivity), self.voxel_part.nodes[has_node]))
        pairs = np.vstack([np.empty((0, 2), int), *(nodes[x.edges] for x, nodes in graphs)])
        weights = np.concatenate([[], *(x.weights for x, _ in graphs)])
        kept = (pairs >= 0).all(axis=1) & (pairs[:, 0] != pairs[:, 1])
        return pairs[kept], weights[kept]

    def locations(self, inside: NDArray) -> NodeLocations:
        world, (area, volume) = np.zeros((len(inside), 3)), np.zeros((2, len(inside)))
        vertex = np.full(len(inside), -1)
        for part in self.mesh_parts:
            nodes = part.nodes[has_node := part.nodes >= 0]
            world[nodes], area[nodes] = part.mesh.points[has_node], part.mesh.areas[has_node]
            vertex[nodes] = np.flatnonzero(has_node)
        if solid := self.voxel_part:
            nodes, affine = solid.nodes[solid.nodes >= 0], solid.voxels.affine
            world[nodes] = np.argwhere(solid.nodes >= 0) @ affine[:3, :3].T + affine[:3, 3]
            volume[nodes] = abs(np.linalg.det(affine[:3, :3]))
        parts, area, volume, vertex = (x[inside] for x in (self.parts, area, volume, vertex))

        def extent(nodes: NDArray, point: int) -> dict[str, Any]:
            """Surface columns are empty for a cluster of voxels, and the volume otherwise."""
            row: dict[str, Any] = {self.part_column: str(parts[point])}
            is_vertex = vertex[point] >= 0
            if self.mesh_parts:
                row["size_mm2"] = round(float(area[nodes].sum()), 2) if is_vertex else ""
                row["vertex"] = int(vertex[point]) if is_vertex else ""
            if self.voxel_part:
                row["size_mm3"] = "" if is_vertex else round(float(volume[nodes].sum()), 2)
            return row

        return NodeLocations(dict(zip("xyz", world[inside].T.round(2) + 0.0, strict=True)), extent)


@dataclass(frozen=True, eq=False)
class Parcels(Layout):
    names: Sequence[str]
    geometry: CompositeLayout | None  # where each parcel lies, if the meshes are known

    def locations(self, inside: NDArray) -> NodeLocations:
        numbers = np.flatnonzero(inside)

        def extent(nodes: NDArray, point: int) -> dict[str, Any]:
            members = listing((self.names[i] for i in numbers[nodes]), 1000)
            return {"parcel": self.names[numbers[point]], "parcels": members}

        return NodeLocations({"node": numbers}, extent)
