"""Permutation tests of one effect, corrected for the whole map."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from gfmr_cli.inference.checkpoint import Checkpoint
from gfmr_cli.inference.runner import PILOTS, Runner
from gfmr_cli.inference.schemes import SCHEMES, Permuted, null_squares
from gfmr_cli.inference.statistic import averaged, cluster_masses, denoised, lam_for_t
from gfmr_cli.model.study import Study

N_PILOTS = 64
TIE = 1e-4  # Rearrangements that only swap equal rows must tie, whatever the rounding.


@dataclass(frozen=True, eq=False)
class PermutationTest:
    """`p_fwe` is two-sided, and corrected for all nodes under the null of no effect anywhere.

    `statistic` is each node's signed statistic, and `null` the largest evidence in each
    rearrangement. `lam` is the λ that t maps were denoised with.
    """

    p_fwe: NDArray
    statistic: NDArray
    null: NDArray
    scheme: str
    lam: float


@dataclass(frozen=True)
class Method:
    """How to test."""

    scheme: str
    fixed_lam: float | None  # the fit's λ, unless the data chose it
    cluster_p: float | None  # None: the maximum statistic


@dataclass(frozen=True, eq=False)
class _Statistic:
    """A replicator of signed maps."""

    scheme: Permuted
    lam: float

    def __call__(self, study: Study, rng: Generator | None) -> NDArray:
        return denoised(self.scheme.t_map(study, rng, self.lam > 0), study, self.lam)


@dataclass(frozen=True, eq=False)
class _Largest:
    """A replicator of the largest evidence."""

    statistic: _Statistic
    scale: NDArray | float = 1.0
    threshold: float | None = None

    def evidence(self, study: Study, values: NDArray) -> NDArray:
        if self.threshold is None:
            return np.abs(values / self.scale)
        return cluster_masses(values / self.scale, study.graph, self.threshold)

    def __call__(self, study: Study, rng: Generator) -> NDArray:
        return self.evidence(study, self.statistic(study, rng)).max(keepdims=True)


def run_test(
    runner: Runner,
    checkpoint: Checkpoint,
    weights: NDArray,
    method: Method,
    n_perm: int,
    stage: str = "Permuting",
) -> PermutationTest:
    """Test that `weights · coefficients` is zero at every node."""
    study = runner.study
    direction = study.basis.direction(weights)
    lam = lam_for_t(study, direction, null_squares(study, direction).mean(), method.fixed_lam)
    statistic = _Statistic(SCHEMES[method.scheme].of(study, direction), lam)
    largest = _piloted(runner, statistic, method.cluster_p, stage)
    runner.fill(checkpoint, largest, n_perm, stage)
    null, observed = checkpoint.read(n_perm, 0, 1)[:, 0], statistic(study, None)
    smaller = np.searchsorted(np.sort(null), (1 - TIE) * largest.evidence(study, observed))
    p_fwe = (1 + n_perm - smaller) / (1 + n_perm)
    return PermutationTest(p_fwe, observed / largest.scale, null, method.scheme, lam)


def _piloted(
    runner: Runner, statistic: _Statistic, cluster_p: float | None, stage: str
) -> _Largest:
    """Learn the statistic's null scale at each node, and the cluster-forming threshold.

    Nodes with few neighbours are smoothed less, and would otherwise supply every maximum. The pilot
    maps are rearrangements too, so they know nothing of the labels.
    """
    largest = _Largest(statistic)
    if statistic.lam == 0 and cluster_p is None:
        return largest
    pilots = np.array(list(runner.run(statistic, range(N_PILOTS), f"{stage} (pilot)", PILOTS)))
    if statistic.lam > 0:
        variance = np.einsum("ij,ij->j", pilots, pilots, dtype=float) / N_PILOTS
        variance = averaged(variance, runner.study.graph, 2)
        floor = 0.25 * np.median(variance[variance > 0]) if variance.any() else 1.0
        largest = replace(largest, scale=np.sqrt(np.maximum(variance, floor)))
    if cluster_p is not None:
        pilots /= largest.scale
        threshold = np.quantile(np.abs(pilots, out=pilots), 1 - cluster_p, overwrite_input=True)
        largest = replace(largest, threshold=float(threshold))
    return largest
