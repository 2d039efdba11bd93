"""The second pass: all scans' values by blocks of nodes, for models that need more than sums."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.model.lazy_arrays import Nodes, lazy_arrays
from gfmr_cli.runtime.block_runner import BlockRunner
from gfmr_cli.runtime.limits import slices
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.runtime.threads import Result, Shared, Workers

Layers = Mapping[str, NDArray]  # all scans' values at some nodes, n×nodes, by the layer's name
Blocks = Iterator[tuple[NDArray, Layers]]  # with those nodes' positions among the ones asked for


@dataclass(frozen=True, eq=False)
class StoredNodes:
    """The fitted nodes of a dataset that any process can read by itself."""

    read: Callable[[NDArray], Layers]  # at some of the dataset's nodes
    nodes: NDArray
    runner: BlockRunner

    def __call__(self, nodes: Nodes) -> Layers:
        return self.read(self.nodes[nodes])

    def blocks(self, nodes: NDArray, size: int) -> Blocks:
        """Within a block, the nodes and the memory are in the order that files would give."""
        for some in slices(len(nodes), size):
            places = some.start + np.argsort(self.nodes[nodes[some]])
            yield places, {x: np.ascontiguousarray(y) for x, y in self(nodes[places]).items()}


@dataclass(frozen=True, eq=False)
class SecondPass:
    """What a model gets if sums over the scans are not enough for it."""

    blocks: Callable[[NDArray, int], Blocks]  # of some fitted nodes, at most so many at a time
    n_nodes: int
    folds: NDArray
    keeps_pools: bool
    weights: NDArray  # on the design's columns: the maps that need standard errors
    # n×M, for resampling: the effect with Y − offset, whitened. The model fills any arrays that are
    # here as it goes, and afterwards calls `keep_lazily`.
    kept: dict[str, Any]
    workers: Workers
    monitor: Monitor
    stored: StoredNodes | None = None
    lazy_layers: tuple[str, ...] = ()  # that are to be kept, but are read from a store

    @property
    def runner(self) -> BlockRunner:
        """For any work that calls `blocks` itself."""
        return self.stored.runner if self.stored else BlockRunner()

    def map(
        self,
        function: Callable[[Shared, tuple[NDArray, Layers]], Result],
        shared: Shared,
        size: int,
    ) -> Iterator[Result]:
        """Yield `function(shared, (nodes, layers))` for blocks of at most `size` nodes.

        Workers are sent the values, unless they can read those from a store.
        """
        if not self.stored:
            return self.workers.map(function, shared, self.blocks(np.arange(self.n_nodes), size))
        work = _StoredWork(function, shared, self.stored)
        return self.workers.map(_StoredWork.on, work, slices(self.n_nodes, size))

    def keep_lazily(
        self, function: Callable[[Layers, Nodes], Layers], is_costly: bool = False
    ) -> None:
        """For a store, let the kept layers be what `function` makes of those at any nodes."""
        if (stored := self.stored) and (names := self.lazy_layers):

            def compute(nodes: Nodes) -> list[NDArray]:
                layers = function(stored(nodes), nodes)
                return [layers[name].astype(np.float32, copy=False) for name in names]

            shape = len(self.folds), self.n_nodes
            arrays = lazy_arrays(compute, shape, len(names), stored.runner, is_costly)
            self.kept.update(zip(names, arrays, strict=True))


@dataclass(frozen=True, eq=False)
class _StoredWork:
    function: Callable[[Any, tuple[NDArray, Layers]], Any]
    shared: Any
    stored: StoredNodes

    def on(self, some: slice) -> Any:
        nodes = np.arange(some.start, some.stop)
        ((places, layers),) = self.stored.blocks(nodes, len(nodes))
        return self.function(self.shared, (nodes[places], layers))
