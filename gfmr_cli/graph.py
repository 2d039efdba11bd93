"""Nodes, edges and weights: which outcomes are neighbours."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gfmr_cli.errors import InputError

if TYPE_CHECKING:
    from scipy import sparse

# How many of the three spatial coordinates may differ between two neighbours.
_AXES_CROSSED = {6: 1, 18: 2, 26: 3}


@dataclass(frozen=True, eq=False)
class Differences:
    """The penalised differences: the matrix D, stored one column a row.

    Difference e is `sum(signs[e] * x[nodes[e]])`, and counts `weights[e]` times in the penalty.
    """

    n_nodes: int
    nodes: NDArray  # m×2, or m×3 with second differences
    signs: NDArray  # like nodes; small integers
    weights: NDArray  # m

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def order(self) -> int:
        return self.nodes.shape[1] - 1

    @cached_property
    def norm_bound(self) -> float:
        """An upper bound on ‖D‖², by Gershgorin: the largest deg u + deg v for plain edges."""
        size = np.abs(self.signs)
        load = np.bincount(self.nodes.ravel(), size.ravel(), self.n_nodes)
        return float((size * load[self.nodes]).sum(axis=1).max(initial=1.0))

    @cached_property
    def is_chain(self) -> bool:
        """Whether these are first differences that each join a node to the next."""
        return self.order == 1 and bool((self.nodes[:, 1] - self.nodes[:, 0] == 1).all())


@dataclass(frozen=True, eq=False)
class Graph:
    """An undirected graph on nodes 0 … n_nodes − 1. Build one with a class method.

    `edges` is m×2 with the smaller node first, and `weights` multiplies each edge's penalty.
    Chains and grids also know their straight `lines`, which second differences need.
    """

    n_nodes: int
    edges: NDArray
    weights: NDArray
    lines: NDArray | None = None  # k×3: three nodes in a row
    on_line: NDArray | None = None  # m booleans: the edges that `lines` replace at order 2
    _differences: dict[int, Differences] = field(default_factory=dict, repr=False)

    def __repr__(self) -> str:
        return f"<Graph of {self.n_nodes:,} nodes and {self.n_edges:,} edges>"

    @property
    def n_edges(self) -> int:
        return len(self.edges)

    @classmethod
    def from_edges(cls, edges: ArrayLike, n_nodes: int, weights: ArrayLike | None = None) -> Graph:
        """Any graph, from pairs of node numbers. The weights of a repeated pair add up."""
        pairs = np.asarray(edges)
        if pairs.size == 0:
            pairs = np.empty((0, 2), np.int64)
        if n_nodes < 1:
            raise InputError("A graph needs at least one node.")
        if pairs.ndim != 2 or pairs.shape[1] != 2 or (pairs != np.round(pairs)).any():
            raise InputError("Edges must be pairs of whole node numbers, in an m×2 array.")
        pairs = np.sort(pairs.astype(np.int64), axis=1)
        bad = (pairs[:, 0] < 0) | (pairs[:, 1] >= n_nodes) | (pairs[:, 0] == pairs[:, 1])
        if bad.any():
            raise InputError(
                f"Edge {bad.argmax()} is {pairs[bad.argmax()].tolist()}, but an edge must join two "
                f"different nodes from 0 to {n_nodes - 1}."
            )
        given = np.ones(len(pairs)) if weights is None else np.asarray(weights, float)
        if given.shape != (len(pairs),) or not (np.isfinite(given) & (given >= 0)).all():
            raise InputError("Give one finite weight, zero or more, for each edge.")
        pairs, given = pairs[given > 0], given[given > 0]
        # Sorted by offset, edges that run side by side are adjacent, which the kernels exploit.
        keys, slot = np.unique(
            (pairs[:, 1] - pairs[:, 0]) * n_nodes + pairs[:, 0], return_inverse=True
        )
        offset, first = np.divmod(keys, n_nodes)
        summed = np.bincount(slot, given, len(keys)).astype(float)
        return cls(int(n_nodes), np.column_stack([first, first + offset]), summed)

    @classmethod
    def grid(cls, mask_or_shape: ArrayLike | Sequence[int], connectivity: int = 6) -> Graph:
        """A grid of any dimension, from its shape or a mask. Nodes are numbered in C order.

        Connectivity 6 joins faces, 18 edges too and 26 corners too, within the first three axes.
        A diagonal edge weighs 1 / its length.
        """
        if connectivity not in _AXES_CROSSED:
            raise InputError(f"Connectivity must be 6, 18 or 26, not {connectivity}.")
        mask = _as_mask(mask_or_shape)
        n_nodes = int(mask.sum())
        if n_nodes == 0:
            raise InputError("The mask is empty.")
        number = np.full(mask.shape, -1, np.int32)
        number[mask] = np.arange(n_nodes)
        steps = _grid_steps(mask.ndim, _AXES_CROSSED[connectivity])
        edges = [_nodes_in_line(number, step, 2) for step in steps]
        crossed = np.repeat(np.abs(steps).sum(axis=1), [len(group) for group in edges])
        lines = [_nodes_in_line(number, step, 3) for step in np.eye(mask.ndim, dtype=int)]
        return cls(n_nodes, np.vstack(edges), 1 / np.sqrt(crossed), np.vstack(lines), crossed == 1)

    @classmethod
    def chain(cls, n_nodes: int, period: int | None = None, circular: bool = False) -> Graph:
        """Points in a row. `period` also joins points that far apart; `circular` joins the ends."""
        if n_nodes < (3 if circular else 1):
            raise InputError(f"{n_nodes} points are too few for this chain.")
        line = np.arange(n_nodes)[:, None] + np.arange(3)
        edges = np.sort(line[:, :2] % n_nodes, axis=1) if circular else line[:-1, :2]
        lines = line % n_nodes if circular else line[:-2]
        graph = cls(n_nodes, edges, np.ones(len(edges)), lines, np.ones(len(edges), bool))
        if period is None:
            return graph
        if not 2 <= period < n_nodes:
            raise InputError(
                f"The period must be from 2 to {n_nodes - 1}, for {n_nodes} points; it is {period}."
            )
        first = np.arange(n_nodes - period)
        return graph.union(cls.from_edges(np.column_stack([first, first + period]), n_nodes))

    @classmethod
    def mesh(cls, faces: ArrayLike, n_nodes: int) -> Graph:
        """The sides of a mesh's triangles, each once."""
        corners = np.asarray(faces)
        if corners.ndim != 2 or corners.shape[1] != 3:
            raise InputError("A mesh's faces must be triangles, in a k×3 array.")
        sides = corners[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
        edges = cls.from_edges(sides[sides[:, 0] != sides[:, 1]], n_nodes).edges
        return cls(int(n_nodes), edges, np.ones(len(edges)))

    @classmethod
    def side_by_side(cls, graphs: Sequence[Graph]) -> Graph:
        """Several graphs as one, with their nodes numbered in turn, and no edge between them."""
        *starts, n_nodes = np.cumsum([0, *(graph.n_nodes for graph in graphs)]).tolist()
        placed = list(zip(starts, graphs, strict=True))
        lines = [x.lines + start for start, x in placed if x.lines is not None]
        on_line = [x.on_line for x in graphs if x.on_line is not None]
        return cls(
            n_nodes,
            np.vstack([x.edges + start for start, x in placed]),
            np.concatenate([x.weights for x in graphs]),
            *((np.vstack(lines), np.concatenate(on_line)) if len(lines) == len(graphs) else ()),
        )

    def union(self, other: Graph) -> Graph:
        """This graph with the edges of another on the same nodes. Shared edges count twice."""
        if other.n_nodes != self.n_nodes:
            raise InputError(f"The graphs have {self.n_nodes} and {other.n_nodes} nodes.")
        extra = np.zeros(other.n_edges, bool)
        return Graph(
            self.n_nodes,
            np.vstack([self.edges, other.edges]),
            np.concatenate([self.weights, other.weights]),
            self.lines,
            None if self.on_line is None else np.concatenate([self.on_line, extra]),
        )

    def subgraph(self, keep: ArrayLike) -> Graph:
        """The graph among the nodes where `keep` is true, renumbered in order."""
        kept = np.asarray(keep, bool)
        number = np.cumsum(kept) - 1
        inside = kept[self.edges].all(axis=1)
        return Graph(
            int(kept.sum()),
            number[self.edges[inside]],
            self.weights[inside],
            None if self.lines is None else number[self.lines[kept[self.lines].all(axis=1)]],
            None if self.on_line is None else self.on_line[inside],
        )

    def averaging(self) -> sparse.csr_array:
        """The matrix that replaces each value by the mean of itself and its neighbours."""
        from scipy import sparse

        weights = self.weights / (self.weights.mean() if self.n_edges else 1)
        half = sparse.csr_array((weights, tuple(self.edges.T)), (self.n_nodes,) * 2)
        near = half + half.T + sparse.identity(self.n_nodes)
        return sparse.csr_array(near.multiply(1 / near.sum(axis=1).reshape(-1, 1)))

    def differences(self, order: int = 1) -> Differences:
        """The differences to penalise. At order 2, edges off the axes stay first differences."""
        if order not in self._differences:
            self._differences[order] = self._build_differences(order)
        return self._differences[order]

    def _build_differences(self, order: int) -> Differences:
        if order == 1:
            signs = np.broadcast_to(np.array([1, -1], np.int8), self.edges.shape)
            return Differences(self.n_nodes, self.edges, signs, self.weights)
        if order != 2:
            raise InputError(f"The order of differences must be 1 or 2, not {order}.")
        if self.lines is None or self.on_line is None:
            raise InputError(
                "Second differences need a chain or a grid: a mesh or a list of edges has no "
                "straight lines to take them along. Use order 1."
            )
        other = ~self.on_line
        stencils = np.array([[1, -2, 1], [1, -1, 0]], np.int8)
        return Differences(
            self.n_nodes,
            np.vstack([self.lines, self.edges[other][:, [0, 1, 1]]]),
            np.repeat(stencils, [len(self.lines), other.sum()], axis=0),
            np.concatenate([np.ones(len(self.lines)), self.weights[other]]),
        )


def _as_mask(mask_or_shape: ArrayLike | Sequence[int]) -> NDArray:
    given = np.atleast_1d(mask_or_shape)
    is_list = not isinstance(mask_or_shape, np.ndarray)
    if given.ndim == 1 and given.dtype.kind in "iu" and (is_list or given.max() > 1):
        if given.min() < 1:
            raise InputError(f"{tuple(given.tolist())} is not a shape. Give a mask as booleans.")
        return np.ones(tuple(given), bool)
    return np.nan_to_num(given, posinf=0, neginf=0) != 0


def _grid_steps(ndim: int, axes_crossed: int) -> NDArray:
    """One step to each neighbour, without its opposite."""
    spatial = min(ndim, 3)
    diagonals = [
        (*step, *[0] * (ndim - spatial))
        for step in itertools.product((-1, 0, 1), repeat=spatial)
        if step > (0,) * spatial and 1 < np.count_nonzero(step) <= axes_crossed
    ]
    return np.array([*np.eye(ndim, dtype=int), *diagonals])


def _nodes_in_line(number: NDArray, step: NDArray, length: int) -> NDArray:
    """Every run of `length` nodes, each one `step` from the last, that lies in the mask."""
    reach = np.abs(step) * (length - 1)
    size = np.maximum(np.array(number.shape) - reach, 0)
    origin = np.where(step < 0, reach, 0)
    views = [
        number[tuple(map(slice, origin + k * step, origin + k * step + size))]
        for k in range(length)
    ]
    inside = np.logical_and.reduce([view >= 0 for view in views])
    return np.column_stack([view[inside] for view in views])
