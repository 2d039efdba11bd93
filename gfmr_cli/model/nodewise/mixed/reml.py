"""Restricted maximum likelihood: each node's θ, the pooled θ, and Satterthwaite's df."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.model.linalg import reciprocal
from gfmr_cli.model.nodewise.mixed.blocks import NodeBlock
from gfmr_cli.model.nodewise.mixed.newton import FLAT, TOLERANCE, Minima, minimise

LEAST_START = 0.3  # on the diagonal of Λ, since the criterion has no slope at 0
# With few scans a subject, the criterion can have a second minimum, mostly at a large θ. The search
# is repeated from each other start whose criterion is within this much of the best so far.
REACH = 50
STEEP = 200  # A minimum whose curvatures all exceed this is taken to be the only one.
NEARLY_ZERO = 0.1  # A smaller entry of that diagonal is tried at exactly 0.
LARGE = 100  # A shallow minimum beyond this θ is on the way to a residual variance of 0.
DIFFERENCE = 1e-5  # for the slope of a variance in θ


class Convergence(IntEnum):
    """How a node's search ended. The numbers are those of the stored map."""

    CONVERGED = 0
    SINGULAR = 1  # It converged to a variance of 0, or to a correlation of ±1.
    FAILED = 2  # It did not converge, or the node's scans do not determine the variances.


@dataclass(frozen=True, eq=False)
class RemlFit:
    """The fits of m nodes, each with its own θ. The first axis of every array is the nodes."""

    theta: NDArray  # m×d
    convergence: NDArray
    residual_variances: NDArray
    C: NDArray  # m×k: the coefficients of the design's columns
    variances: NDArray  # m × directions: the squared standard errors; NaN if undetermined
    dfs: NDArray  # m × directions
    axes: NDArray  # m×d×d: the eigenvectors of the criterion's Hessian in θ
    curvatures: NDArray  # m×d: its eigenvalues

    @classmethod
    def of(cls, block: NodeBlock, start: NDArray, directions: NDArray) -> RemlFit:
        """Fit every node from the θ `start`. The rows of `directions` get standard errors."""
        found, nodes = search(block, start), np.flatnonzero(block.squares > 0)
        convergence = np.full(len(block), Convergence.CONVERGED, np.int8)
        _search_again(block, found, nodes)
        convergence[_onto_boundary(block, found, nodes)] = Convergence.SINGULAR
        convergence[nodes[_has_failed(block, found)[nodes]]] = Convergence.FAILED
        k, theta = directions.shape[1], found.theta[:, None]
        solved = block.solve(theta, np.vstack([np.eye(k), directions]))
        variances = np.where(solved.is_estimable, solved.variances[:, 0], np.nan)[:, k:]
        minima = found.theta, found.axes, found.curvatures
        dfs = _satterthwaite(block, *minima, directions, variances)
        dfs[np.isnan(variances)] = np.nan
        scale, C = solved.residual_variances[:, 0], solved.estimates[:, 0, :k]
        return cls(found.theta, convergence, scale, C, variances, dfs, *minima[1:])

    def dfs_along(
        self, block: NodeBlock, nodes: slice, directions: NDArray, variances: NDArray
    ) -> NDArray:
        """Return the df of other directions' estimates, given their variances at some nodes."""
        minima = self.theta[nodes], self.axes[nodes], self.curvatures[nodes]
        return _satterthwaite(block, *minima, directions, variances)

    @classmethod
    def joined(cls, parts: Sequence[RemlFit], places: NDArray) -> RemlFit:
        """Join blocks of nodes. `places` gives the position of each node of one after another."""
        order = np.argsort(places)
        return cls(*(np.concatenate([vars(x)[y] for x in parts])[order] for y in vars(parts[0])))


def search(block: NodeBlock, start: NDArray, tolerance: float = TOLERANCE) -> Minima:
    """Minimise each node's criterion from one θ, or from its own. Without residuals, θ is 0."""
    structure = block.design.structure
    starts = np.broadcast_to(start, (len(block), start.shape[-1]))
    is_small = structure.is_diagonal & (np.abs(starts) < LEAST_START)
    starts = np.where(is_small, LEAST_START, starts) * (block.squares > 0)[:, None]
    nodes = np.arange(len(block))
    return minimise(block.criterion, nodes, starts, structure.step_units, tolerance)


def pooled_theta(block: NodeBlock) -> NDArray:
    """Return the one θ that minimises the nodes' mean criterion. Each node keeps its own σ²."""
    structure, nodes = block.design.structure, np.flatnonzero(block.squares > 0)
    start = structure.is_diagonal[None].astype(float)
    if not len(nodes):
        return 0 * start[0]

    def mean(_: NDArray, thetas: NDArray) -> NDArray:
        return block.criterion(nodes, thetas.repeat(len(nodes), axis=0)).mean(axis=0)[None]

    return minimise(mean, np.arange(1), start, structure.step_units).theta[0]


def _search_again(block: NodeBlock, found: Minima, nodes: NDArray) -> None:
    """Search from larger variances, and from smaller ones, where those are within reach."""
    structure = block.design.structure
    nodes = nodes[(found.curvatures[nodes, 0] < STEEP) | ~found.converged[nodes]]
    for sizes in 3 * structure.step_units(found.theta[nodes]), 8, NEARLY_ZERO:
        starts = np.ones((len(nodes), 1)) * sizes * structure.is_diagonal
        rises = block.criterion(nodes, starts[:, None])[:, 0] - found.values[nodes]
        some = (rises < REACH) | ~found.converged[nodes]
        again = minimise(block.criterion, nodes[some], starts[some], structure.step_units)
        found.improve(nodes[some], again)


def _onto_boundary(block: NodeBlock, found: Minima, nodes: NDArray) -> NDArray:
    """Set to 0 each entry of Λ's diagonal that fits as well there. Return the nodes with one."""
    diagonal = np.flatnonzero(block.design.structure.is_diagonal)
    for entry in diagonal:
        some = nodes[np.abs(found.theta[nodes, entry]) < NEARLY_ZERO]
        theta = found.theta[some]
        theta[:, entry] = 0
        is_as_good = block.criterion(some, theta[:, None])[:, 0] <= found.values[some] + 1e-8
        found.theta[some[is_as_good], entry] = 0
    return nodes[(found.theta[np.ix_(nodes, diagonal)] == 0).any(axis=1)]


def _has_failed(block: NodeBlock, found: Minima) -> NDArray:
    """Return where there is no minimum, or a flat one that no variance near 0 explains."""
    diagonal = np.abs(found.theta[:, block.design.structure.is_diagonal])
    is_flat = (found.curvatures[:, 0] < FLAT) & (diagonal.min(axis=1) >= NEARLY_ZERO)
    is_unbounded = (found.curvatures[:, 0] < 1) & (np.abs(found.theta).max(axis=1) > LARGE)
    return ~found.converged | is_flat | is_unbounded


def _satterthwaite(
    block: NodeBlock,
    theta: NDArray,
    axes: NDArray,
    curvatures: NDArray,
    directions: NDArray,
    variances: NDArray,
) -> NDArray:
    """Return 2 / Var(log v) for each estimated variance v (Satterthwaite, 1946).

    It uses the slopes of log v along the axes of the criterion's Hessian, with σ² profiled out.
    The error of σ² at a fixed θ adds 2 / residual df, and is independent of the error of θ.
    """
    nearby = block.solve(theta[:, None] + DIFFERENCE * np.swapaxes(axes, 1, 2), directions)
    slopes = (nearby.variances * reciprocal(variances)[:, None] - 1) / DIFFERENCE
    of_theta = np.einsum("mi,mij->mj", reciprocal(curvatures * (curvatures > FLAT)), slopes**2)
    return 1 / (1 / np.maximum(nearby.df, 1)[:, None] + of_theta)
