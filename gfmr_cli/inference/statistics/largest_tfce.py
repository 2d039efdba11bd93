"""The largest value of a map's threshold-free cluster enhancement, which is all a shuffle needs.

It equals the maximum of what `tfce.py` gives, and is several times quicker for two reasons.

- Each cluster carries only the largest integral among its nodes, so most nodes just add one to the
  extent of the single cluster that they touch. That takes no search, and no unpredictable branch.
- The maximum has one sign. Once the highest nodes of each sign are taken, a bound on the rest of
  the integral mostly shows that one sign cannot have it, and its other nodes are never sorted.
"""

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.solvers.kernels.jit import inlined, kernel
from gfmr_cli.solvers.kernels.simd import prefetch

HIGHEST = 0.2  # the fraction of a sign's nodes that are taken before the bound
AHEAD = 4  # nodes. What a node needs is fetched into the cache in three steps of this many.
ROOT, NEXT, MEMBERS, EXTENT = range(4)  # the columns of `_Descent.links`
INTEGRAL, VOLUME = range(2)  # and of `_Descent.sums`


def largest_tfce(
    heights: NDArray, adjacency: tuple[NDArray, NDArray], powers: NDArray, E: float, floor: float
) -> float:
    """`heights` are float32, and `powers` holds extent^E for every extent."""
    keys = np.empty(len(heights) + 1, np.uint64)
    n_positive, n_negative = _pack_by_sign(heights, np.float32(floor), keys)
    signs = keys[:n_positive], keys[len(keys) - n_negative :]
    descents = [_Descent(x, adjacency, powers) for x in signs if len(x)]
    largest = 0.0
    for bound, i in sorted(((x.bound(E, floor), i) for i, x in enumerate(descents)), reverse=True):
        if bound > largest:
            largest = max(largest, descents[i].finish(floor))
    return largest


class _Descent:
    """The clusters of one sign, as the threshold falls.

    Each peak has a number from 1, and a row of `links` and of `sums`. A node is labelled with some
    peak of its cluster, or with 0 until it is taken. A cluster's peaks form a ring by NEXT, and all
    name one of them as their ROOT. That one has the cluster's EXTENT, and its largest INTEGRAL down
    to the height whose cube over 3 is its VOLUME.
    """

    def __init__(self, keys: NDArray, adjacency: tuple[NDArray, NDArray], powers: NDArray) -> None:
        self.adjacency, self.powers, self.n_peaks = adjacency, powers, 0
        self.labels = np.zeros(len(powers) - 1, np.uint32)
        self.links, self.sums = (
            np.empty((len(keys) + 1, 4), np.uint32),
            np.empty((len(keys) + 1, 2)),
        )
        self.links[0], n_highest = 0, int(HIGHEST * len(keys)) + 1
        keys.partition(n_highest - 1)
        self.highest, self.rest = keys[:n_highest], keys[n_highest:]
        self._take(self.highest)

    def _take(self, keys: NDArray) -> None:
        keys.sort()
        (starts, neighbours), state = self.adjacency, (self.labels, self.links, self.sums)
        self.n_peaks = _descend(keys, starts, neighbours, self.powers, *state, self.n_peaks)

    def _largest_at(self, volume: float) -> float:
        return _largest_integral(self.links, self.sums, self.n_peaks, self.powers, volume)

    def bound(self, E: float, floor: float) -> float:
        """Return no less than `finish` would.

        No cluster is larger than the number of nodes that reach its threshold. That number's mean
        over the remaining integral follows from their heights, unsorted. Up to E = 1, the mean of
        its power is at most the power of its mean, by Jensen's inequality.
        """
        reached, lowest = _total_volume(self.highest[-1:]), floor**3 / 3
        extent = float(len(self.highest) + len(self.rest))
        if E <= 1 and reached > lowest:
            above = _total_volume(self.rest) - len(self.rest) * lowest
            extent = len(self.highest) + max(above, 0) / (reached - lowest)
        return (self._largest_at(reached) + extent**E * (reached - lowest)) * (1 + 1e-6)

    def finish(self, floor: float) -> float:
        self._take(self.rest)
        return self._largest_at(floor**3 / 3)


@kernel
def _pack_by_sign(heights: NDArray, floor: np.float32, keys: NDArray) -> tuple[int, int]:
    """Put the keys of `tfce._pack` at the start if positive, or else the end. Count each kind."""
    bits, low, high = heights.view(np.uint32), np.uint64(0), np.uint64(len(keys) - 1)
    for v in range(len(heights)):
        keys[low] = keys[high] = np.uint64(~bits[v] & 0x7FFFFFFF) << np.uint64(32) | np.uint64(v)
        low += np.uint64(heights[v] > floor)
        high -= np.uint64(heights[v] < -floor)
    return int(low), len(keys) - 1 - int(high)


@inlined
def _volume(key: np.uint64) -> float:
    height = np.float64(np.uint32(~(key >> np.uint64(32)) & np.uint64(0x7FFFFFFF)).view(np.float32))
    return height * height * height * (1 / 3)


@kernel
def _total_volume(keys: NDArray) -> float:
    total = 0.0
    for i in range(len(keys)):
        total += _volume(keys[i])
    return total


@kernel
def _descend(
    keys: NDArray,
    starts: NDArray,
    neighbours: NDArray,
    powers: NDArray,
    labels: NDArray,
    links: NDArray,
    sums: NDArray,
    n_peaks: int,
) -> int:
    """Take these nodes in turn, and return the number of peaks so far."""
    last, one = len(keys) - 1, np.uint32(1)
    for rank in range(len(keys)):
        prefetch(starts, np.uint32(keys[min(rank + 3 * AHEAD, last)]))
        prefetch(neighbours, starts[np.uint32(keys[min(rank + 2 * AHEAD, last)])])
        soon = np.uint32(keys[min(rank + AHEAD, last)])
        prefetch(labels, soon)
        if starts[soon] < starts[soon + one]:
            prefetch(labels, neighbours[starts[soon]])
            prefetch(labels, neighbours[starts[soon + one] - one])
        v, volume = np.uint32(keys[rank]), _volume(keys[rank])
        own, least = np.uint32(0), np.uint32(0xFFFFFFFF)
        for e in range(starts[v], starts[v + one]):
            root = links[labels[neighbours[e]], ROOT]
            own, least = max(own, root), min(least, np.uint32(root - one))  # 0 wraps around.
        if own == 0:
            n_peaks += 1
            own = np.uint32(n_peaks)
            links[own, ROOT] = links[own, NEXT] = own
            links[own, MEMBERS], links[own, EXTENT] = 1, 0
            sums[own, INTEGRAL], sums[own, VOLUME] = 0.0, volume
        else:
            _lower(links, sums, own, powers, volume)
            if least + one != own:
                for e in range(starts[v], starts[v + one]):
                    other = links[labels[neighbours[e]], ROOT]
                    if other != own and other != 0:
                        _lower(links, sums, other, powers, volume)
                        own = _merged(links, sums, own, other)
        links[own, EXTENT] += one
        labels[v] = own
    return n_peaks


@inlined
def _lower(links: NDArray, sums: NDArray, root: np.uint32, powers: NDArray, volume: float) -> None:
    sums[root, INTEGRAL] += powers[links[root, EXTENT]] * (sums[root, VOLUME] - volume)
    sums[root, VOLUME] = volume


@inlined
def _merged(links: NDArray, sums: NDArray, kept: np.uint32, lost: np.uint32) -> np.uint32:
    """Merge two clusters, and return the root. The one with fewer peaks gives up its own."""
    if links[kept, MEMBERS] < links[lost, MEMBERS]:
        kept, lost = lost, kept
    peak = lost
    for _ in range(links[lost, MEMBERS]):
        links[peak, ROOT], peak = kept, links[peak, NEXT]
    links[kept, NEXT], links[lost, NEXT] = links[lost, NEXT], links[kept, NEXT]
    links[kept, MEMBERS] += links[lost, MEMBERS]
    links[kept, EXTENT] += links[lost, EXTENT]
    sums[kept, INTEGRAL] = max(sums[kept, INTEGRAL], sums[lost, INTEGRAL])
    return kept


@kernel
def _largest_integral(
    links: NDArray, sums: NDArray, n_peaks: int, powers: NDArray, volume: float
) -> float:
    largest = 0.0
    for peak in range(1, n_peaks + 1):
        more = powers[links[peak, EXTENT]] * (sums[peak, VOLUME] - volume)
        largest = max(largest, (sums[peak, INTEGRAL] + more) * (links[peak, ROOT] == peak))
    return largest
