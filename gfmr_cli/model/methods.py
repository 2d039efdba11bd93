"""The estimators: GFMR, and the paper's two-stage baselines.

Each turns the least-squares maps Z of some rows into smoothed maps B. All of them project the
unpenalised terms out first.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.model.basis import Reduction
from gfmr_cli.model.study import Study
from gfmr_cli.parallel import Workers
from gfmr_cli.progress import Monitor
from gfmr_cli.solvers.choice import solve, solve_roughly
from gfmr_cli.solvers.problem import Problem, Settings, Solution

ONE_ROW = np.ones((1, 1))


class GraphFused:
    """Least squares with a total-variation penalty on the fitted images."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.reduction = Reduction.of(study.basis)

    def start(self) -> float:
        """Where the search for λ begins."""
        return self.study.typical_lam

    def solve(self, lam: float, settings: Settings, workers: Workers, monitor: Monitor) -> Solution:
        problem = self._problem(self.reduction.Q, self.reduction.Z(self.study.sums.total), lam)
        return solve(problem, settings, workers, monitor)

    def on_fold(self, fold: int, part: Reduction, Z: NDArray, lam: float, tol: float) -> NDArray:
        """A rough B from the subjects outside a fold, whose reduction is `part`."""
        return solve_roughly(self._problem(part.Q, Z, self._for_fold(lam, part)), tol)

    def _for_fold(self, lam: float, part: Reduction) -> float:
        return lam * float(np.sqrt(len(self.study.groups) / len(part.Q)))

    def _problem(self, Q: NDArray, Z: NDArray, lam: float) -> Problem:
        return Problem(Q, Z, self.study.differences, lam, self.study.sigma)


METHODS: dict[str, type[GraphFused]] = {"gfmr": GraphFused, "ols": GraphFused}
