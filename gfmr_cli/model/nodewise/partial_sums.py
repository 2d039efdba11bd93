"""The sums over a chunk of scans. They are what a worker sends back, and can be merged."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray


class PartialSums:
    """Named arrays with a column for each of `nodes`, which are those that have varied so far.

    An array that was last added to before some nodes were included is shorter, and counts as zero
    there. `parts` holds whatever else an accumulator keeps; each part has its own `merge`.
    """

    def __init__(self, size: int, parts: dict[str, Any] | None = None) -> None:
        self.nodes, self.is_included = np.empty(0, np.int64), np.zeros(size, bool)
        self.has_all_in_order, self.parts = False, parts or {}
        self._sums: dict[Hashable, NDArray] = {}

    def include(self, mask: NDArray) -> None:
        """Give a column to each node of the mask that has none yet."""
        if len(new := np.flatnonzero(mask & ~self.is_included)):
            self.is_included[new], self.has_all_in_order = True, len(new) == len(mask)
            self.nodes = np.concatenate([self.nodes, new])

    def to_add_to(self, name: Hashable, rows: tuple[int, ...] = ()) -> NDArray:
        """Return a sum with every column, to be added to in place. A new one is zero."""
        if name not in self._sums:
            self._sums[name] = np.zeros((*rows, len(self.nodes)))
        return self.padded(name)

    def padded(self, name: Hashable) -> NDArray:
        """Return a sum with a column for each of `nodes`."""
        sums = self._sums[name]
        if lacking := len(self.nodes) - sums.shape[-1]:
            sums = self._sums[name] = np.pad(sums, [(0, 0)] * (sums.ndim - 1) + [(0, lacking)])
        return sums

    def popper(self, nodes: NDArray) -> Callable[[Hashable], NDArray]:
        """Return a function that removes a sum, to free its memory, and gives it at `nodes`."""
        columns = self._columns(nodes)
        constant = np.flatnonzero(columns < 0)

        def pop(name: Hashable) -> NDArray:
            sums = self.padded(name)
            del self._sums[name]
            if not len(self.nodes):
                return np.zeros((*sums.shape[:-1], len(nodes)))
            found = sums.take(columns, axis=-1)
            found[..., constant] = 0
            return found

        return pop

    def merge(self, other: PartialSums) -> None:
        """Add the sums over another chunk of scans, which are used up."""
        self.include(other.is_included)
        is_alike = np.array_equal(other.nodes, self.nodes)
        columns = slice(None) if is_alike else self._columns(other.nodes)
        with np.errstate(invalid="ignore", over="ignore"):
            for name in other._sums:
                theirs = other.padded(name)
                if is_alike and name not in self._sums:
                    self._sums[name] = theirs
                    continue
                total = self.to_add_to(name, theirs.shape[:-1])
                for own, row in zip(*np.atleast_2d(total, theirs), strict=True):
                    own[columns] += row
        for name, part in self.parts.items():
            part.merge(other.parts[name])

    def _columns(self, nodes: NDArray) -> NDArray:
        """Return each node's column, or −1 if it has none."""
        columns = np.full(len(self.is_included), -1)
        columns[self.nodes] = np.arange(len(self.nodes))
        return columns[nodes]
