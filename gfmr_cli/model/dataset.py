"""Datasets: the values of scans × nodes, wherever they are kept. They know nothing of the design.

Values come in named layers: the outcome, and any first-level variances and confound images. The
pass over the scans sums the outcome alone, which must be NaN wherever another layer lacks a value.
A model's second pass gets them all.
`intake.loading.study.FileDataset` is the dataset of files, and of stores.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError
from gfmr_cli.graph import Graph
from gfmr_cli.model.lazy_arrays import runner_of, scratch_array
from gfmr_cli.model.nodewise.accumulator import Accumulator
from gfmr_cli.model.nodewise.base import EFFECT, VARIANCE
from gfmr_cli.model.nodewise.second_pass import Blocks, StoredNodes
from gfmr_cli.model.nodewise.sums import Sums
from gfmr_cli.runtime.block_runner import BlockRunner
from gfmr_cli.runtime.limits import slices

VALUES_AT_ONCE = 4_000_000


@dataclass(frozen=True, eq=False)
class Coverage:
    """What the pass over the scans found at each of a dataset's nodes."""

    counts: NDArray  # the scans that have a value
    varies: NDArray  # Those values are not all equal.
    is_covered: NDArray  # They are as many as the node model asks for,
    is_fittable: NDArray  # and they determine the penalised terms.


class Dataset(ABC):
    """What `model.specification.build_study` needs of the data."""

    @property
    def spills_into(self) -> Path | None:
        """The folder for arrays that are too large for memory, if there is one."""
        return None

    @property
    @abstractmethod
    def allowed(self) -> NDArray:
        """A mask of the nodes that may be fitted. It is as long as a scan's row."""

    @property
    @abstractmethod
    def layer_names(self) -> list[str]: ...

    @abstractmethod
    def stream(self, accumulator: Accumulator, again: bool = False) -> NDArray:
        """Add every scan to the accumulator once. Return how many lack a value, at each node.

        `again` says that `node_blocks` will be called afterwards, and `centred` will not.
        """

    @abstractmethod
    def node_blocks(self, nodes: NDArray, size: int) -> Blocks:
        """Yield the layers at these nodes in any order, for at most `size` nodes at a time."""

    def stored(self, nodes: NDArray) -> StoredNodes | None:
        """Return these nodes, if any process can read them. No images are then held or sent."""
        return None

    @abstractmethod
    def empty_images(self, n_nodes: int) -> NDArray:
        """Return room for the scans' values at so many nodes, for resampling."""

    @abstractmethod
    def select(self, coverage: Coverage) -> NDArray:
        """Return the fittable nodes that are to be fitted, in order. Refuse if none is left."""

    @abstractmethod
    def graph_of(self, nodes: NDArray) -> Graph:
        """Return the graph of the nodes that `select` chose."""

    @abstractmethod
    def centred(self, accumulator: Accumulator, nodes: NDArray, sums: Sums) -> NDArray:
        """Return the effects at those nodes minus `sums.offset`, whitened, for resampling."""


@dataclass(frozen=True, eq=False)
class ArrayDataset(Dataset):
    """Layers that are n×M arrays, in memory or in a memory map.

    A study's kept images may also be `LazyArray`s, which have no `rows`. Work on more than a few of
    their nodes goes through `runner`.
    """

    graph: Graph
    layers: Mapping[str, NDArray]
    may_round: bool = False  # `centred` may be float32, where that has the range for it.
    scratch: Path | None = None

    @property
    def spills_into(self) -> Path | None:
        return self.scratch

    @property
    def runner(self) -> BlockRunner:
        return runner_of(self.layers[EFFECT], self.scratch)

    @property
    def dtype(self) -> np.dtype:
        return self.layers[EFFECT].dtype

    @property
    def allowed(self) -> NDArray:
        return np.ones(self.graph.n_nodes, bool)

    @property
    def layer_names(self) -> list[str]:
        return list(self.layers)

    def rows(self, scans: NDArray | slice) -> NDArray:
        """Return some scans' effects at all nodes."""
        return self.layers[EFFECT][scans]

    def block(self, nodes: slice | NDArray, layer: str = EFFECT) -> NDArray:
        """Return all scans' values at some nodes."""
        return self.layers[layer][:, nodes]

    def blocks(self, values: int = VALUES_AT_ONCE) -> list[slice]:
        """Cut the nodes into blocks of about this many values each."""
        return slices(self.graph.n_nodes, values // len(self.layers[EFFECT]))

    def weighted_sums(self, weights: NDArray) -> NDArray:
        """Return weights · effects, at the precision of the effects."""
        return weights.astype(self.dtype) @ self.layers[EFFECT]

    def node_blocks(self, nodes: NDArray, size: int) -> Blocks:
        for some in slices(len(nodes), size):
            layers = {name: x.take(nodes[some], axis=1) for name, x in self.layers.items()}
            yield np.arange(some.start, some.stop), layers

    def empty_images(self, n_nodes: int, dtype: type = float) -> NDArray:
        shape = len(self.layers[EFFECT]), n_nodes
        return scratch_array(shape, self.scratch) if self.scratch else np.empty(shape, dtype)

    def stream(self, accumulator: Accumulator, again: bool = False) -> NDArray:
        (n, M), missing = self.layers[EFFECT].shape, np.zeros(self.graph.n_nodes, int)
        for scans in np.array_split(np.arange(n), min(n, 1 + n * M // VALUES_AT_ONCE)):
            batch = self.rows(scans)
            missing += np.count_nonzero(~np.isfinite(batch), axis=0)
            accumulator.add(scans, batch)
        return missing

    def select(self, coverage: Coverage) -> NDArray:
        if not coverage.is_fittable.any():
            raise InputError(
                "No node is left with this min_coverage: each has values in at most "
                f"{coverage.counts.max()} of the {len(self.layers[EFFECT])} scans.\n"
                "Lower min_coverage."
            )
        return np.flatnonzero(coverage.is_fittable)

    def graph_of(self, nodes: NDArray) -> Graph:
        is_kept = np.bincount(nodes, minlength=self.graph.n_nodes) > 0
        return self.graph if is_kept.all() else self.graph.subgraph(is_kept)

    def centred(self, accumulator: Accumulator, nodes: NDArray, sums: Sums) -> NDArray:
        Y = self.layers[EFFECT][:, nodes if len(nodes) < self.graph.n_nodes else slice(None)]
        dtype = np.float32 if self.may_round and 1e-40 < sums.squares.mean() < 1e40 else float
        centred = np.subtract(Y, sums.offset, np.empty(Y.shape, dtype))
        return accumulator.whiten(np.arange(len(Y)), centred).astype(dtype, copy=False)


def where_all_known(layers: Mapping[str, NDArray]) -> NDArray:
    """Return the effects, with NaN where another layer is not finite or a variance is 0."""
    effects = layers[EFFECT]
    for name, values in ((x, y) for x, y in layers.items() if x != EFFECT):
        is_known = np.isfinite(values) & (values > 0) if name == VARIANCE else np.isfinite(values)
        effects = effects if is_known.all() else np.where(is_known, effects, np.nan)
    return effects
