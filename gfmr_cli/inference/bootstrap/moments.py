"""The standard deviations of unpenalised refits, from their moments alone.

A calibrated interval needs no more of its replicates than that. Without a penalty they are also
quick to compute again, so they are not worth the disk. A checkpoint then has one record for every
IN_A_RECORD replicates. The records are pooled as by Chan, Golub and LeVeque (1983), The American
Statistician 37:242.
"""

from collections.abc import Iterable
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.inference.checkpoint import Checkpoint
from gfmr_cli.inference.runner import Runner
from gfmr_cli.model.estimators.refitting import Refitter
from gfmr_cli.solvers.kernels.jit import kernel

IN_A_RECORD = 50
MOST_KEPT_WHOLE = 4000  # values in a replicate. So few are stored as they are, for any later run.


def moments_suffice(refitter: Refitter, interval: str, n_values: int) -> bool:
    """Return whether to store only the moments, of replicates that have so many values."""
    return refitter.lam == 0 and interval == "calibrated" and n_values > MOST_KEPT_WHOLE


def moments_width(n_maps: int, n_nodes: int) -> int:
    """Return the values in a record.

    For each map it has the number of refits that determine it anywhere. Then, for each node, come
    the number that determine it there, their mean, and the root of their squares about that mean.
    """
    return n_maps * (1 + 3 * n_nodes)


def standard_deviations(
    runner: Runner, checkpoint: Checkpoint, refitter: Refitter, n_boot: int
) -> tuple[NDArray, NDArray]:
    """Return each map's number of refits, and their SD at each node. The checkpoint is extended."""
    n_maps, M = len(refitter.directions), runner.study.graph.n_nodes
    n_stored = min(checkpoint.count, n_boot // IN_A_RECORD)
    replicates = runner.resumed(refitter, n_stored * IN_A_RECORD, n_boot)
    n_kept, (counts, means, squares) = np.zeros(n_maps, int), np.zeros((3, n_maps, M))
    for number, first in enumerate(range(0, n_boot, IN_A_RECORD)):
        if number < n_stored:
            record = checkpoint.replicate(number)
        else:
            record = _record(islice(replicates, IN_A_RECORD), n_maps, M)
            if first + IN_A_RECORD <= n_boot:
                checkpoint.append(record)
        more, mean, root = record[n_maps:].astype(float).reshape(3, n_maps, M)
        n_kept += record[:n_maps].astype(int)
        step = (mean - means) * more / np.maximum(counts + more, 1)
        squares += root**2 + counts * step * (mean - means)
        counts, means = counts + more, means + step
    next(replicates, None)  # This ends the run, and its progress bar.
    return n_kept, np.sqrt(squares / np.where(counts > 1, counts - 1, np.nan))


def _record(replicates: Iterable[NDArray], n_maps: int, M: int) -> NDArray:
    """Summarise some replicates. Sums are of differences from each node's first value."""
    n_kept, first = np.zeros(n_maps), np.zeros((n_maps, M))
    counts, sums, squares = np.zeros((3, n_maps, M))
    for replicate in replicates:
        for j, values in enumerate(replicate.reshape(n_maps, M)):
            n_kept[j] += _add(values, first[j], counts[j], sums[j], squares[j])
    shift = sums / np.maximum(counts, 1)
    moments = counts, first + shift, np.sqrt(np.maximum(squares - sums * shift, 0))
    return np.concatenate([n_kept, np.ravel(moments)]).astype(np.float32)


@kernel
def _add(values: NDArray, first: NDArray, counts: NDArray, sums: NDArray, squares: NDArray) -> bool:
    """Add one map, and return whether it has any value."""
    n_known = 0
    for v in range(len(values)):
        if not np.isnan(values[v]):
            first[v] = first[v] if counts[v] else values[v]
            counts[v] += 1
            sums[v] += values[v] - first[v]
            squares[v] += (values[v] - first[v]) ** 2
            n_known += 1
    return n_known > 0
