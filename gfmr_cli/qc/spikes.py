"""Finding wild values: those of one scan, at one node or a few, that lie far from all the others.

A wild value of s SDs among n scans raises its node's residual variance by about s²/n times the
pooled variance, and that ratio also decides how far it moves the cross-validated λ. So the sums
that a fit keeps anyway show every node that has a harmful one. Only if there is such a node are the
scans' values there needed, to tell one wild value from a node that is noisy in all scans. The rules
and their thresholds are gfmr's own; docs/reference/screening.md gives the sizes that do harm.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.model.nodewise.fit import NodeFit
from gfmr_cli.qc.outliers import MIN_SCANS

MOST_TRIMMED = 500  # nodes, or a tenth of all, are left out of the pooled variance
MIN_EXCESS = 8  # of a lone node's variance over its neighbours', as a multiple of theirs
TAIL_RANK, TAIL_JUMP = 10, 25  # That excess must also be this many times the tenth largest,
HEAVY_TAIL = 3  # and more where the tenth largest is above this.
PATCH_RATIO, PATCH_JUMP = 150, 20  # times the pooled variance, and its 99th percentile over nodes
HARMFUL_RATIO = 10  # times the pooled variance and the root of the number of nodes
MIN_SDS = 20  # of the other scans at the node, and pooled
MIN_OWN_SDS = 100  # of the other scans at the node, where the pooled SD is not considered
MIN_NORMAL_SDS, MANY_SCANS = 30, 50  # the same, if this many values show that the tails are light


@dataclass(frozen=True)
class Spike:
    scan: int
    node: int  # its number in the fit's graph
    value: float
    median: float  # of all scans at the node
    sds: float  # the distance between those two


@dataclass(frozen=True, eq=False)
class SpikeScreen:
    variances: NDArray  # of each node's residuals
    pooled: float  # their mean, without the nodes that a wild value may have raised
    is_suspect: NDArray  # The node's variance stands out.

    @classmethod
    def of(cls, fit: NodeFit, edges: NDArray) -> "SpikeScreen":
        variances = fit.residual_variances()
        positive = variances[variances > 0]
        n_kept = len(positive) - min(-(-len(positive) // 10), MOST_TRIMMED)
        if n_kept < 1 or len(fit.sums.folds) < MIN_SCANS:
            return cls(variances, np.inf, np.zeros(len(variances), bool))
        pooled = float(np.partition(positive, n_kept)[:n_kept].mean())
        return cls(variances, pooled, _stands_out(variances / pooled, edges))

    def nodes_to_read(self, most: int, by_own_noise: bool) -> NDArray:
        """Return the suspect nodes, noisiest first; or with `by_own_noise` any that vary."""
        nodes = np.flatnonzero(self.variances > 0 if by_own_noise else self.is_suspect)
        return nodes[np.argsort(-self.variances[nodes], kind="stable")[:most]]

    def spikes(self, nodes: NDArray, values: NDArray) -> list[Spike]:
        """Return the wild ones among scans × `nodes` values, the wildest first.

        A value may also be wild by its node's own noise alone. That is for regions, which may each
        have another unit.
        """
        found = []
        for node, column in zip(nodes.tolist(), values.T, strict=True):
            scans = np.flatnonzero(np.isfinite(column))
            if len(scans) < MIN_SCANS:
                continue
            median = float(np.median(column[scans]))
            distances = np.abs(column[scans] - median)
            wild = scans[:0]
            if self.is_suspect[node]:
                wild, sd = _beyond(distances, MIN_SDS, max(self.pooled**0.5, 1e-6 * abs(median)))
            if not len(wild):
                wild, sd = _beyond_own_noise(distances)
            for scan, distance in zip(scans[wild].tolist(), distances[wild].tolist(), strict=True):
                found.append(Spike(scan, node, float(column[scan]), median, distance / sd))
        return sorted(found, key=lambda spike: -spike.sds)


def _stands_out(ratios: NDArray, edges: NDArray) -> NDArray:
    """Return which nodes may hold a wild value, given their variances over the pooled variance.

    Real noise can be a hundred times larger in some places, but it changes gradually; and heavy
    tails have no jump below their largest values. A node stands out if it is far noisier than its
    neighbours and than the tail, if it is in a small and very noisy patch, as after smoothing, or
    if it is noisy enough to move λ whatever the other nodes hold.
    """
    if ratios.max() <= MIN_EXCESS:
        return np.zeros(len(ratios), bool)
    around = np.ones(len(ratios))  # the largest ratio among a node's neighbours, and at least 1
    for own, other in edges.T, edges.T[::-1]:
        np.maximum.at(around, own, ratios[other])
    excess, rank = ratios / around - 1, int(np.clip(len(ratios) // 10, 2, TAIL_RANK))
    tail = np.partition(excess, -rank)[-rank]
    is_lone = excess > max(MIN_EXCESS, TAIL_JUMP * tail * max(1, tail / HEAVY_TAIL))
    in_patch = np.minimum(ratios, around) > max(PATCH_RATIO, PATCH_JUMP * np.quantile(ratios, 0.99))
    return is_lone | in_patch | (ratios > HARMFUL_RATIO * len(ratios) ** 0.5)


def _beyond_own_noise(distances: NDArray) -> tuple[NDArray, float]:
    """Like `_beyond`, by one node's values alone. Sparse ones, such as lesion loads, have none."""
    if not (typical := np.median(distances)):
        return np.empty(0, int), 1.0
    wild, sd = _beyond(distances, MIN_NORMAL_SDS, 0)
    is_near_normal = len(distances) >= MANY_SCANS and sd < 2 * typical  # 1.48 if normal
    return (wild, sd) if is_near_normal or not len(wild) else _beyond(distances, MIN_OWN_SDS, 0)


def _beyond(distances: NDArray, limit: float, least_sd: float) -> tuple[NDArray, float]:
    """Return which distances are over `limit` times the RMS of all smaller ones, and that RMS.

    Up to two, or a tenth of them, may be so, and they do not hide each other.
    """
    n, order = len(distances), np.argsort(distances)
    sds = np.maximum(np.sqrt(np.cumsum(distances[order] ** 2) / np.arange(1, n + 1)), least_sd)
    starts = np.arange(n - max(1 + (n >= 2 * MIN_SCANS), n // 10), n)
    starts = starts[distances[order[starts]] > limit * sds[starts - 1]]
    return (order[starts[0] :], float(sds[starts[0] - 1])) if len(starts) else (order[:0], 1.0)
