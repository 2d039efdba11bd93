"""The graph that says which nodes are neighbours, and the differences that are penalised on it.

The differences are the columns of D in the total-variation penalty λ‖XΓD‖₁ of Liu, Yan, Merikangas
and Shou (2020, arXiv:2001.04968).
"""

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
AXES_CROSSED = {6: 1, 18: 2, 26: 3}


@dataclass(frozen=True, eq=False)
class Differences:
    """The sparse difference matrix D (nodes × m), stored with a row for each of its m columns.

    Difference e of a map x is `sum(signs[e] * x[nodes[e]])`, and its absolute value is multiplied
    by `weights[e]` in the penalty.

    Attributes
    ----------
    n_nodes : int
        The number of nodes of the graph.
    nodes : ndarray of shape (m, 2) or (m, 3)
        The nodes in each difference. There are three columns if any is a second difference.
    signs : ndarray of the same shape as `nodes`
        The integer that multiplies each of those nodes' values.
    weights : ndarray of shape (m,)
        The weight of each difference in the penalty.
    """

    n_nodes: int
    nodes: NDArray
    signs: NDArray
    weights: NDArray

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def order(self) -> int:
        """1 for first differences, or 2 for second differences."""
        return self.nodes.shape[1] - 1

    @cached_property
    def norm_bound(self) -> float:
        """An upper bound on the squared spectral norm of the unweighted D.

        It follows from Gershgorin's theorem. For first differences it is the largest sum of the
        degrees of an edge's two nodes.
        """
        magnitudes = np.abs(self.signs)
        degrees = np.bincount(self.nodes.ravel(), magnitudes.ravel(), self.n_nodes)
        return float((magnitudes * degrees[self.nodes]).sum(axis=1).max(initial=1.0))

    @cached_property
    def is_chain(self) -> bool:
        """Whether these are first differences that each join a node to the next."""
        return self.order == 1 and bool((self.nodes[:, 1] - self.nodes[:, 0] == 1).all())


@dataclass(frozen=True, eq=False)
class Graph:
    """An undirected, weighted graph that says which nodes are neighbours.

    A node is one column of the outcomes: a voxel, a vertex or a point of a curve. `GFMR` penalises
    the difference between the two nodes of each edge, so that neighbours are smoothed together.

    Build a graph with `Graph.grid`, `Graph.chain`, `Graph.mesh` or `Graph.from_edges`. Do not call
    the constructor, which does not check its arguments.

    Attributes
    ----------
    n_nodes : int
        The number of nodes, which are numbered from 0.
    n_edges : int
        The number of edges.
    edges : ndarray of shape (n_edges, 2)
        The two nodes of each edge, with the smaller number first.
    weights : ndarray of shape (n_edges,)
        The factor by which each edge's penalty is multiplied.
    lines : ndarray of shape (n_lines, 3) or None
        Each run of three consecutive nodes along an axis. With `order=2`, the penalty takes a
        second difference over each run. It is None unless the graph is a chain or a grid.
    on_line : ndarray of bool of shape (n_edges,) or None
        Whether each edge runs along an axis. With `order=2`, the second differences over `lines`
        replace the first differences over these edges.
    line_weights : ndarray of shape (n_lines,) or None
        The factor by which each second difference's penalty is multiplied, or None if all are 1.

    Examples
    --------
    >>> from gfmr_cli import Graph
    >>> Graph.grid((4, 5))
    <Graph of 20 nodes and 31 edges>
    """

    n_nodes: int
    edges: NDArray
    weights: NDArray
    lines: NDArray | None = None
    on_line: NDArray | None = None
    _differences: dict[int, Differences] = field(default_factory=dict, repr=False)
    line_weights: NDArray | None = None

    def __repr__(self) -> str:
        return f"<Graph of {self.n_nodes:,} nodes and {self.n_edges:,} edges>"

    @property
    def n_edges(self) -> int:
        """The number of edges."""
        return len(self.edges)

    @classmethod
    def from_edges(cls, edges: ArrayLike, n_nodes: int, weights: ArrayLike | None = None) -> Graph:
        """Build a graph from a list of edges.

        Parameters
        ----------
        edges : array_like of shape (m, 2)
            Pairs of different node numbers, from 0 to `n_nodes` − 1, in either order.
        n_nodes : int
            The number of nodes, including any that have no edge.
        weights : array_like of shape (m,), optional
            A finite weight of 0 or more for each pair. The default is 1.

        Returns
        -------
        Graph
            The graph with these edges, which it may list in a different order. The weights of a
            repeated pair are added, and pairs of weight 0 are dropped.

        Raises
        ------
        InputError
            If a pair or a weight is not as described, or `n_nodes` is less than 1.

        Examples
        --------
        >>> graph = Graph.from_edges([(0, 1), (1, 2), (1, 0)], n_nodes=3)
        >>> graph.edges.tolist(), graph.weights.tolist()
        ([[0, 1], [1, 2]], [2.0, 1.0])
        """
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
        values = np.ones(len(pairs)) if weights is None else np.asarray(weights, float)
        if values.shape != (len(pairs),) or not (np.isfinite(values) & (values >= 0)).all():
            raise InputError("Give one finite weight, zero or more, for each edge.")
        pairs, values = pairs[values > 0], values[values > 0]
        # Sorted by offset, edges that run side by side are adjacent, which the kernels exploit.
        keys = (pairs[:, 1] - pairs[:, 0]) * n_nodes + pairs[:, 0]
        keys, inverse = np.unique(keys, return_inverse=True)
        offset, first = np.divmod(keys, n_nodes)
        summed = np.bincount(inverse, values, len(keys)).astype(float)
        return cls(int(n_nodes), np.column_stack([first, first + offset]), summed)

    @classmethod
    def grid(
        cls,
        mask_or_shape: ArrayLike | Sequence[int],
        connectivity: int = 6,
        spacing: ArrayLike | None = None,
    ) -> Graph:
        """Build the graph of a regular grid of any dimension, such as an image's voxels.

        Parameters
        ----------
        mask_or_shape : array_like or sequence of int
            Either a mask, whose finite, non-zero elements become the nodes, or a full grid's shape.
            A list of integers is read as a shape, so give a 1-D mask as booleans.
        connectivity : {6, 18, 26}, default=6
            6 joins voxels that share a face, 18 also those that share an edge, and 26 also those
            that share a corner. Diagonal edges lie within the first three axes, and have a weight
            of 1 over their length in voxels.
        spacing : array_like, optional
            The size of a voxel along each spatial axis, in any one unit. The spatial axes are the
            first three, or all of them if there are fewer. Give it for thick slices: an edge's
            weight is then the voxel's shortest side divided by the edge's length. A second
            difference is weighted by the square of its edges' weight. Edges along any further axis
            have a weight of 1. For cubic voxels, `spacing` makes no difference.

        Returns
        -------
        Graph
            The grid's graph. Its nodes are numbered in C order, as the values of `image[mask]` are.

        Raises
        ------
        InputError
            If the mask is empty, a length is less than 1, the connectivity is not 6, 18 or 26, or
            the spacing is not one positive number for each spatial axis.

        Examples
        --------
        >>> Graph.grid((2, 2, 2), connectivity=26)
        <Graph of 8 nodes and 28 edges>
        >>> Graph.grid([[True, True], [True, False]]).edges.tolist()
        [[0, 2], [0, 1]]
        >>> Graph.grid((2, 2), spacing=(0.5, 2.0)).weights.tolist()
        [1.0, 1.0, 0.25, 0.25]
        """
        if connectivity not in AXES_CROSSED:
            raise InputError(f"Connectivity must be 6, 18 or 26, not {connectivity}.")
        mask = _as_mask(mask_or_shape)
        n_nodes = int(mask.sum())
        if n_nodes == 0:
            raise InputError("The mask is empty.")
        number = np.full(mask.shape, -1, np.int32)
        number[mask] = np.arange(n_nodes)
        steps = _grid_steps(mask.ndim, AXES_CROSSED[connectivity])
        edges = [_nodes_in_line(number, step, 2) for step in steps]
        sides, sizes = _relative_sides(spacing, mask.shape), list(map(len, edges))
        weights = np.repeat(1 / np.sqrt(((steps * sides) ** 2).sum(axis=1)), sizes)
        on_line = np.repeat(np.abs(steps).sum(axis=1) == 1, sizes)
        lines = [_nodes_in_line(number, step, 3) for step in np.eye(mask.ndim, dtype=int)]
        of_lines = None if (sides == 1).all() else np.repeat(sides**-2, list(map(len, lines)))
        return cls(n_nodes, np.vstack(edges), weights, np.vstack(lines), on_line, {}, of_lines)

    @classmethod
    def chain(cls, n_nodes: int, period: int | None = None, circular: bool = False) -> Graph:
        """Build the graph of a curve, in which each point is joined to the next.

        Parameters
        ----------
        n_nodes : int
            The number of points.
        period : int, optional
            Also join the points that are this far apart, such as the same hour on successive
            days. It must be from 2 to `n_nodes` − 1.
        circular : bool, default=False
            Also join the last point to the first. This needs at least three points.

        Returns
        -------
        Graph
            The chain, in which every edge has a weight of 1.

        Raises
        ------
        InputError
            If there are too few points, or the period is out of range.

        Examples
        --------
        >>> Graph.chain(4, period=2).edges.tolist()
        [[0, 1], [1, 2], [2, 3], [0, 2], [1, 3]]
        """
        if n_nodes < (3 if circular else 1):
            raise InputError(
                f"{n_nodes} points are too few. A chain needs one, and a circular chain three."
            )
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
        """Build the graph of a triangle mesh, such as a cortical surface.

        Parameters
        ----------
        faces : array_like of shape (n_faces, 3)
            The vertex numbers of each triangle.
        n_nodes : int
            The number of vertices.

        Returns
        -------
        Graph
            The mesh's graph. Each side of a triangle is one edge of weight 1, however many
            triangles share it.

        Raises
        ------
        InputError
            If the faces are not triangles, or name a vertex that is out of range.

        Examples
        --------
        >>> Graph.mesh([[0, 1, 2], [2, 1, 3]], n_nodes=4)
        <Graph of 4 nodes and 5 edges>
        """
        corners = np.asarray(faces)
        if corners.ndim != 2 or corners.shape[1] != 3:
            raise InputError("A mesh's faces must be triangles, in a k×3 array.")
        sides = corners[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
        edges = cls.from_edges(sides[sides[:, 0] != sides[:, 1]], n_nodes).edges
        return cls(int(n_nodes), edges, np.ones(len(edges)))

    @classmethod
    def side_by_side(cls, graphs: Sequence[Graph]) -> Graph:
        """Combine graphs into their disjoint union, with no edge from one to another.

        Parameters
        ----------
        graphs : sequence of Graph
            The parts, such as two hemispheres or several tracts.

        Returns
        -------
        Graph
            The combined graph. The first part's nodes come first, then the second's, and so on. It
            can be used with `order=2` only if every part can.

        Examples
        --------
        >>> Graph.side_by_side([Graph.chain(2), Graph.chain(3)]).edges.tolist()
        [[0, 1], [2, 3], [3, 4]]
        """
        *starts, n_nodes = np.cumsum([0, *(graph.n_nodes for graph in graphs)]).tolist()
        placed = list(zip(starts, graphs, strict=True))
        edges = np.vstack([x.edges + start for start, x in placed])
        weights = np.concatenate([x.weights for x in graphs])
        lines = [x.lines + start for start, x in placed if x.lines is not None]
        on_line = [x.on_line for x in graphs if x.on_line is not None]
        if len(lines) < len(graphs):
            return cls(n_nodes, edges, weights)
        of_lines = np.concatenate([x._weights_of_lines() for x in graphs])
        return cls(n_nodes, edges, weights, np.vstack(lines), np.concatenate(on_line), {}, of_lines)

    def union(self, other: Graph) -> Graph:
        """Return a graph with the edges of both this graph and another on the same nodes.

        Parameters
        ----------
        other : Graph
            A graph with as many nodes as this one.

        Returns
        -------
        Graph
            A new graph with the edges of both. An edge that is in both counts twice. The edges of
            `other` are penalised by first differences, even with `order=2`.

        Raises
        ------
        InputError
            If the numbers of nodes differ.

        Examples
        --------
        >>> Graph.chain(3).union(Graph.from_edges([(0, 2)], 3)).edges.tolist()
        [[0, 1], [1, 2], [0, 2]]
        """
        if other.n_nodes != self.n_nodes:
            raise InputError(
                f"The graphs have {self.n_nodes} and {other.n_nodes} nodes, but a union needs the "
                "same nodes in both."
            )
        edges = np.vstack([self.edges, other.edges])
        weights = np.concatenate([self.weights, other.weights])
        on_line = None if self.on_line is None else np.pad(self.on_line, (0, other.n_edges))
        return Graph(self.n_nodes, edges, weights, self.lines, on_line, {}, self.line_weights)

    def subgraph(self, keep: ArrayLike) -> Graph:
        """Return the graph of some of the nodes, with the edges among them.

        Parameters
        ----------
        keep : array_like of bool of shape (n_nodes,)
            True at each node to keep.

        Returns
        -------
        Graph
            A new graph, whose nodes are renumbered from 0 in their present order.

        Examples
        --------
        >>> Graph.chain(4).subgraph([True, False, True, True]).edges.tolist()
        [[1, 2]]
        """
        kept = np.asarray(keep, bool)
        number = np.cumsum(kept) - 1
        inside = kept[self.edges].all(axis=1)
        edges, weights = number[self.edges[inside]], self.weights[inside]
        on_line = None if self.on_line is None else self.on_line[inside]
        if self.lines is None:
            return Graph(int(kept.sum()), edges, weights, None, on_line)
        whole = kept[self.lines].all(axis=1)
        lines, of_lines = number[self.lines[whole]], self._weights_of_lines()[whole]
        return Graph(int(kept.sum()), edges, weights, lines, on_line, {}, of_lines)

    def averaging(self) -> sparse.csr_array:
        """Return the matrix that replaces each value by the mean of itself and its neighbours.

        Returns
        -------
        scipy.sparse.csr_array of shape (n_nodes, n_nodes)
            The weights of the means, scaled so that each row sums to 1. Before that scaling, the
            node itself has a weight of 1, and each neighbour has its edge's weight divided by the
            mean weight of all edges.

        Examples
        --------
        >>> (Graph.chain(3).averaging() @ [0, 0, 6]).tolist()
        [0.0, 2.0, 3.0]
        """
        from scipy import sparse

        weights = self.weights / (self.weights.mean() if self.n_edges else 1)
        half = sparse.csr_array((weights, tuple(self.edges.T)), (self.n_nodes,) * 2)
        near = half + half.T + sparse.identity(self.n_nodes)
        return sparse.csr_array(near.multiply(1 / near.sum(axis=1).reshape(-1, 1)))

    def differences(self, order: int = 1) -> Differences:
        """Return the differences between neighbouring nodes that the penalty sums.

        Parameters
        ----------
        order : {1, 2}, default=1
            1 gives a first difference for each edge. 2 gives second differences along the axes of
            a chain or a grid, and first differences for any other edges.

        Returns
        -------
        Differences
            The differences, whose arrays `nodes`, `signs` and `weights` have a row for each.
            Difference e of a map x is `sum(signs[e] * x[nodes[e]])`. The result is cached.

        Raises
        ------
        InputError
            If the order is not 1 or 2, or is 2 on a graph without `lines`, such as a mesh.

        Examples
        --------
        >>> second = Graph.chain(3).differences(order=2)
        >>> second.nodes.tolist(), second.signs.tolist()
        ([[0, 1, 2]], [[1, -2, 1]])
        """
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
        nodes = np.vstack([self.lines, self.edges[other][:, [0, 1, 1]]])
        signs = np.repeat(stencils, [len(self.lines), other.sum()], axis=0)
        weights = np.concatenate([self._weights_of_lines(), self.weights[other]])
        return Differences(self.n_nodes, nodes, signs, weights)

    def _weights_of_lines(self) -> NDArray:
        assert self.lines is not None
        return np.ones(len(self.lines)) if self.line_weights is None else self.line_weights


def _as_mask(mask_or_shape: ArrayLike | Sequence[int]) -> NDArray:
    """Return a boolean mask, from a mask of any type or from the shape of a full grid."""
    given = np.atleast_1d(mask_or_shape)
    is_list = not isinstance(mask_or_shape, np.ndarray)
    if given.ndim == 1 and given.dtype.kind in "iu" and (is_list or given.max() > 1):
        if given.min() < 1:
            raise InputError(f"{tuple(given.tolist())} is not a shape. Give a mask as booleans.")
        return np.ones(tuple(given), bool)
    return np.nan_to_num(given, posinf=0, neginf=0) != 0


def _relative_sides(spacing: ArrayLike | None, shape: tuple[int, ...]) -> NDArray:
    """Return a voxel's size along each axis, over the smallest along an axis that has edges.

    The ratios are rounded, so that the rounding in an affine leaves the sides of a cube equal.
    """
    sides, n_spatial = np.ones(len(shape)), min(len(shape), 3)
    if spacing is not None:
        given, has_edges = np.asarray(spacing, float), np.array(shape[:3]) > 1
        if given.shape != (n_spatial,) or not (np.isfinite(given) & (given > 0)).all():
            raise InputError(
                f"The spacing must be {n_spatial} positive numbers, one for each axis."
            )
        if has_edges.any():
            sides[:3][has_edges] = (given[has_edges] / given[has_edges].min()).round(5)
    return sides


def _grid_steps(ndim: int, axes_crossed: int) -> NDArray:
    """Return the offsets from a voxel to its neighbours, one of each opposite pair."""
    spatial = min(ndim, 3)
    diagonals = [
        (*step, *[0] * (ndim - spatial))
        for step in itertools.product((-1, 0, 1), repeat=spatial)
        if step > (0,) * spatial and 1 < np.count_nonzero(step) <= axes_crossed
    ]
    return np.array([*np.eye(ndim, dtype=int), *diagonals])


def _nodes_in_line(number: NDArray, step: NDArray, length: int) -> NDArray:
    """Return, one a row, every run of `length` nodes in the mask that are `step` apart.

    `number` holds each voxel's node number, or −1 outside the mask.
    """
    reach = np.abs(step) * (length - 1)
    size = np.maximum(np.array(number.shape) - reach, 0)
    origin = np.where(step < 0, reach, 0)
    starts = [origin + k * step for k in range(length)]
    views = [number[tuple(map(slice, start, start + size))] for start in starts]
    inside = np.logical_and.reduce([view >= 0 for view in views])
    return np.column_stack([view[inside] for view in views])
