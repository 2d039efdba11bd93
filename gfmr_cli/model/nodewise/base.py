"""The interface of a node model, and ordinary least squares, which is the simplest.

A node model knows nothing of files, of the penalty or of tests. It reduces each node's values to
an estimate Z and its precision H (see `fit.NodeFit`), from which maps, intervals and tests start.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

from numpy.typing import NDArray

from gfmr_cli.design.basis import Basis
from gfmr_cli.model.nodewise.accumulator import Accumulator
from gfmr_cli.model.nodewise.fit import NodeFit
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.runtime.threads import Workers

# Some nodes' positions among those that were asked for, and all scans' values there, n×nodes.
Blocks = Iterator[tuple[NDArray, NDArray]]


@dataclass(frozen=True, eq=False)
class SecondPass:
    """What a model gets if sums over the scans are not enough for it."""

    blocks: Callable[[NDArray, int], Blocks]  # of some fitted nodes, at most so many at a time
    folds: NDArray
    keeps_pools: bool
    weights: NDArray  # on the design's columns: the maps that need standard errors
    images: NDArray | None  # n×M, to be filled with Y − offset, whitened
    workers: Workers
    monitor: Monitor


class NodeModel(ABC):
    """The regression at each node, as it is specified before any image is read."""

    name: ClassVar[str]  # in its `key`
    revision: ClassVar[int] = 1  # Raise it when a change would alter a stored replicate.
    has_second_pass: ClassVar[bool] = False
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

    def second_pass(self, first: NodeFit, work: SecondPass) -> NodeFit:
        """Return the final fit, from the accumulator's and from the scans' values themselves."""
        raise NotImplementedError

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
