"""The statistics max and cluster-mass, of a t map that total variation has denoised.

Cluster mass is that of Bullmore et al. (1999), IEEE Transactions on Medical Imaging 18:32.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.inference.neighbourhoods import averaged
from gfmr_cli.inference.permutation.freedman_lane import FREEDMAN_LANE, FreedmanLane, null_squares
from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.inference.permutation.smith import Smith
from gfmr_cli.inference.runner import PILOTS, Runner
from gfmr_cli.inference.statistics import denoising
from gfmr_cli.inference.statistics.base import TIE, Evidence, RunShuffles, Statistic, fwe_p_values
from gfmr_cli.model.replicator import Generators, Replicator
from gfmr_cli.model.study import Study

N_PILOTS = 64  # shuffles, from which the null scale and the cluster-forming threshold are learnt


class Maximum(Statistic):
    name = "max"
    constants: ClassVar = {
        "pilots": N_PILOTS,
        "of_fusing": denoising.OF_FUSING,
        "tol": denoising.TOL,
    }
    supports_freedman_lane = needs_float64 = True

    def test(self, runner: Runner, smith: Smith, run_shuffles: RunShuffles) -> Evidence:
        study, direction, scheme = runner.study, smith.hypothesis.directions[0], smith.scheme
        squares = null_squares(study, direction[None]).mean()
        source = FREEDMAN_LANE[scheme.kind].of(study, direction) if scheme.freedman_lane else smith
        maps = DenoisedMaps(source, denoising.lam_for_t(study, direction, squares, self.fixed_lam))
        maxima = DenoisedMaxima.piloted(runner, maps, smith.hypothesis, self.used("cluster_p"))
        null, observed = run_shuffles(maxima)[:, 0], next(maps(study, [None], range(1)))
        compared = (1 - TIE) * maxima.evidence(study, observed)
        p = fwe_p_values(compared, null)
        return Evidence(p, observed / maxima.scale, null, maps.lam, compared=compared)

    def describe(self, t: str) -> str:
        return f"the maximum of the {t} map"

    def bytes_per_node(self, n_scans: int) -> float:
        return 12 * N_PILOTS


class ClusterMass(Maximum):
    name, uses = "cluster-mass", ("cluster_p",)

    def on_tail_scale(self, values: NDArray) -> NDArray:
        return np.cbrt(values)

    def describe(self, t: str) -> str:
        return (
            f"the largest cluster mass of the {t} map (clusters formed at p < {self.cluster_p:g})"
        )


@dataclass(frozen=True, eq=False)
class DenoisedMaps(Replicator):
    """Gives each shuffle's denoised t map."""

    source: FreedmanLane | Smith
    lam: float

    @property
    def rows(self) -> int:
        return self.source.rows

    def __call__(self, study: Study, rngs: Generators, wanted: range) -> Iterator[NDArray]:
        for t in self.source.t_maps(study, rngs, wanted, self.lam > 0):
            yield denoising.denoised(t, study, self.lam)


@dataclass(frozen=True, eq=False)
class DenoisedMaxima(Replicator):
    """Gives each shuffle's largest scaled value, or with a `threshold` its largest cluster mass."""

    maps: DenoisedMaps
    hypothesis: Hypothesis
    scale: NDArray | float = 1.0
    threshold: float | None = None

    @classmethod
    def piloted(
        cls, runner: Runner, maps: DenoisedMaps, hypothesis: Hypothesis, cluster_p: float | None
    ) -> DenoisedMaxima:
        """Learn the statistic's null scale at each node, and the cluster-forming threshold.

        Nodes with few neighbours are smoothed less, and would otherwise supply every maximum. The
        pilot maps are shuffles too, so they know nothing of the labels.
        """
        scale: NDArray | float = 1.0
        if maps.lam == 0 and cluster_p is None:
            return cls(maps, hypothesis)
        pilots = np.array(list(runner.run(maps, range(N_PILOTS), PILOTS)))
        if maps.lam > 0:
            variance = np.einsum("ij,ij->j", pilots, pilots, dtype=float) / N_PILOTS
            variance = averaged(variance, runner.study.graph, 2)
            floor = 0.25 * np.median(variance[variance > 0]) if variance.any() else 1.0
            scale = np.sqrt(np.maximum(variance, floor))
        if cluster_p is None:
            return cls(maps, hypothesis, scale)
        pilots /= scale
        sizes = np.abs(hypothesis.tested_part(pilots), out=pilots)
        threshold = float(np.quantile(sizes, 1 - cluster_p, overwrite_input=True))
        return cls(maps, hypothesis, scale, threshold)

    @property
    def rows(self) -> int:
        return self.maps.rows

    def evidence(self, study: Study, values: NDArray) -> NDArray:
        """Return the unsigned map whose maximum is taken."""
        values = self.hypothesis.tested_part(values / self.scale)
        if self.threshold is None:
            return np.abs(values)
        return denoising.cluster_masses(values, study.graph, self.threshold)

    def __call__(self, study: Study, rngs: Generators, wanted: range) -> Iterator[NDArray]:
        for values in self.maps(study, rngs, wanted):
            yield self.evidence(study, values).max(keepdims=True)
