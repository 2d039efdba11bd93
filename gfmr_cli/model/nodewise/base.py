"""The interface of a node model, and ordinary least squares, which is the simplest.

A node model knows nothing of files, of the penalty or of tests. It reduces each node's values to
an estimate Z and its precision H (see `fit.NodeFit`), from which maps, intervals and tests start.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.basis import Basis
from gfmr_cli.model.nodewise.accumulator import Accumulator
from gfmr_cli.model.nodewise.fit import NodeFit
from gfmr_cli.model.nodewise.second_pass import Blocks, Layers, SecondPass

# The layers of a dataset: the outcome, and its first-level variance. Any other is a confound image.
EFFECT, VARIANCE = "effect", "variance"
SAMPLED_NODES, SAMPLED_VALUES = 1000, 8_000_000  # at most, for what all nodes have in common


def confound_layer(number: int) -> str:
    return f"confound {number + 1}"


def sampled_nodes(fit: NodeFit) -> NDArray:
    """Return some nodes that have residuals, spread evenly over the map."""
    nodes = np.flatnonzero(fit.residual_variances() > 0)
    nodes = nodes if len(nodes) else np.arange(1)
    size = min(SAMPLED_NODES, max(SAMPLED_VALUES // len(fit.basis.U), 20), len(nodes))
    return nodes[np.linspace(0, len(nodes) - 1, size).round().astype(int)]


def read_sample(fit: NodeFit, blocks: Callable[[NDArray, int], Blocks]) -> tuple[NDArray, Layers]:
    """Return the `sampled_nodes` in any order, and their values. `blocks` is a `SecondPass`'s."""
    nodes = sampled_nodes(fit)
    places, parts = zip(*blocks(nodes, len(nodes)), strict=True)
    layers = {name: np.hstack([x[name] for x in parts]) for name in parts[0]}
    return nodes[np.concatenate(places)], layers


class NodeModel(ABC):
    """The regression at each node, as it is specified before any image is read."""

    name: ClassVar[str]  # in its `key`
    revision: ClassVar[int] = 1  # Raise it when a change would alter a stored replicate.
    takes_missing_values = False
    min_coverage: float = 1.0  # the fraction of the scans that a node must have

    def whiten(self, scans: NDArray, rows: NDArray) -> NDArray:
        """Rescale rows so that their errors have one variance. `scans` holds the rows' numbers.

        The design's rows and the images' go through it alike, in any batches. So it must scale each
        row by itself, and must not change `rows` in place.
        """
        return rows

    @abstractmethod
    def accumulator(
        self, basis: Basis, folds: NDArray, allowed: NDArray, keeps_pools: bool
    ) -> Accumulator:
        """Return an empty accumulator, which sums the scans and gives this model's `NodeFit`."""

    def key(self) -> dict[str, Any]:
        """Return the name, revision and parameters as JSON data, to tell this model from others."""
        parameters = {name: x for name, x in vars(self).items() if name != "min_coverage"}
        return {"name": self.name, "revision": self.revision, **parameters}

    def describe(self, nodes: str) -> str:
        """Return any sentences for the methods paragraph. `nodes` is a word such as "voxels"."""
        return ""


@dataclass(frozen=True)
class LeastSquares(NodeModel):
    """Least squares on all scans, with one design for every node."""

    name = "least squares"

    def accumulator(
        self, basis: Basis, folds: NDArray, allowed: NDArray, keeps_pools: bool
    ) -> Accumulator:
        return Accumulator(basis, self.whiten, folds, allowed, keeps_pools)


class TwoPassModel(NodeModel):
    """A model that needs each node's values, beside the sums of a `first` one.

    That is least squares on all scans or on the available cases. It finds the mask and the missing
    values.
    """

    def __init__(self, first: NodeModel) -> None:
        self.first, self.min_coverage = first, first.min_coverage
        self.takes_missing_values = first.takes_missing_values

    def key(self) -> dict[str, Any]:
        """What it knows of the scans, such as their groups, is in the digest of the covariates."""
        return {"name": self.name, "revision": self.revision}

    def accumulator(
        self, basis: Basis, folds: NDArray, allowed: NDArray, keeps_pools: bool
    ) -> Accumulator:
        return self.first.accumulator(basis, np.zeros_like(folds), allowed, False)

    @abstractmethod
    def second_pass(self, first: NodeFit, work: SecondPass) -> NodeFit:
        """Return the final fit, from the accumulator's and from the scans' values themselves."""
