"""Graph-fused multivariate regression (Liu, Yan, Merikangas and Shou, 2020, arXiv:2001.04968).

It turns the least-squares maps Z into smoothed maps B, once the unpenalised terms are projected
out. λ is given, or is chosen by cross-validation.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.model.estimators.base import Blends, Estimator, Fit
from gfmr_cli.model.estimators.cross_validation import cross_validate
from gfmr_cli.model.estimators.refitting import Refitter, plain_refitter
from gfmr_cli.model.nodewise.fit import Estimate
from gfmr_cli.model.study import Study
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.runtime.threads import Workers
from gfmr_cli.solvers.approximate import solve_approximately
from gfmr_cli.solvers.components import average_over_components
from gfmr_cli.solvers.dispatch import solve
from gfmr_cli.solvers.dual.flatness import electrical_potentials, solve_if_flat
from gfmr_cli.solvers.precision import Precision
from gfmr_cli.solvers.problem import Problem, Solution, SolverSettings

FLAT = 0.05  # Maps count as flat if they are within this many standard errors of it.
# The λ of a calibrated interval is at most these fractions of the fit's, and of `typical_lam`.
# The second keeps the interval honest where sparse or absent effects make the fit's λ large.
OF_FITTED, OF_TYPICAL = 0.5, 0.18


class GraphFused(Estimator):
    """Least squares with a total-variation penalty on the fitted images."""

    name = "gfmr"
    description = (
        "graph-fused multivariate regression (Liu et al., 2020), which is least squares with a "
        "total-variation penalty on the fitted values"
    )
    supports_inference = True
    denoises_Z: ClassVar[bool] = True  # and not something else, as the two-stage baselines do

    def __init__(self, study: Study) -> None:
        # The folds may go to workers, which need not be sent the images.
        self.study = study if self.needs_images else replace(study, kept_images=None)
        self._training: dict[int, Estimate] = {}
        self._potentials: dict[int, NDArray | None] = {}

    @cached_property
    def whole(self) -> Estimate:
        return self.study.nodewise.whole()

    def fit(
        self, lam: float | None, settings: SolverSettings, workers: Workers, monitor: Monitor
    ) -> Fit:
        workers, selection = workers.local() if self.needs_images else workers, None
        if len(self.study.differences) == 0:
            lam = 0.0
        elif lam is None:
            selection = cross_validate(self, workers, monitor)
            lam = selection.lam
        is_flat = selection is not None and selection.flat
        proved = self._if_flat(lam, settings, workers) if is_flat else None
        solution = proved or self.solve(lam, settings, workers, monitor)
        if selection is not None and is_flat:
            # The folds only show that flat maps win, not how large a λ makes the full fit flat.
            while solution.converged and _rms(self._from_flat(solution)) > 2 * settings.tol:
                lam *= 4
                solution = self.solve(lam, settings, workers, monitor)
            selection = replace(selection, lam=lam)
        elif selection is not None and lam > 0 and self._from_flat(solution).max() < FLAT:
            selection = replace(selection, flat=True)  # Only some folds' maps had any pattern.
        C = self.whole.C(solution.B) if lam else self.study.nodewise.unpenalised()
        return Fit(self.study.coefficients(C), lam, solution, selection)

    def refitter(self, directions: NDArray, lam: float, blends: Blends, interval: str) -> Refitter:
        if interval == "calibrated":
            lam = float(f"{min(OF_FITTED * lam, OF_TYPICAL * self.study.typical_lam):.4g}")
        return plain_refitter(self.study, directions, lam)

    def solve(
        self, lam: float, settings: SolverSettings, workers: Workers, monitor: Monitor
    ) -> Solution:
        """Return the certified B from all scans."""
        return solve(self._whole_problem(lam), settings, workers, monitor)

    def _if_flat(self, lam: float, settings: SolverSettings, workers: Workers) -> Solution | None:
        """Return flat maps, if they can be quickly proved at this λ."""
        if not self.denoises_Z or settings.solver == "admm":
            return None
        problem = self._whole_problem(lam)
        return solve_if_flat(problem, settings.tol, settings.max_iter, workers.threads)

    def first_lam(self) -> float:
        """Return the λ at which cross-validation begins its search."""
        return self.study.typical_lam

    def prepare_folds(self, lams: Sequence[float], tol: float, workers: Workers) -> None:
        """Compute whatever the folds have in common at these λ."""

    def training(self, fold: int) -> Estimate:
        """Return the estimate without a fold. With local designs that is slow, and so is kept."""
        estimate = self._training.get(fold) or self.study.nodewise.without_fold(fold)
        if estimate.precision:
            self._training[fold] = estimate
        return estimate

    def potentials(self, fold: int, train: Estimate) -> NDArray | None:
        """Return a start for this fold's solves at a heavy λ, if there is one. It is kept."""
        if self.denoises_Z and fold not in self._potentials:
            self._potentials[fold] = electrical_potentials(self._fold_problem(train, 1.0))
        return self._potentials.get(fold)

    def on_fold(self, fold: int, train: Estimate, lam: float, **accuracy: Any) -> NDArray:
        """Return an approximate B from `train`, the estimate without this fold.

        `accuracy` holds options of `solve_approximately`.
        """
        return solve_approximately(self._fold_problem(train, lam), **accuracy)

    def _whole_problem(self, lam: float) -> Problem:
        return self._problem(self.whole.reduction.Q, self.whole.Z, lam, self.whole.precision)

    def _fold_problem(self, train: Estimate, lam: float) -> Problem:
        Q = train.reduction.Q
        lam *= float(np.sqrt(len(self.study.groups) / len(Q)))
        return self._problem(Q, train.Z, lam, train.precision)

    def _problem(self, Q: NDArray, Z: NDArray, lam: float, H: Precision | None = None) -> Problem:
        return Problem(Q, Z, self.study.differences, lam, self.study.sigma, H)

    def _from_flat(self, solution: Solution) -> NDArray:
        """Return how far each value is from that of a flat map, in standard errors."""
        edges = self.study.graph.differences(1)
        flat = average_over_components(solution.B, edges, None, self.whole.precision)
        return np.abs(solution.B - flat) / self.study.sigma


class Unpenalised(GraphFused):
    """The node model's own estimates, whatever λ is asked for."""

    name = "ols"
    description = "ordinary least squares"

    @classmethod
    def resolve(cls, lam: float | None) -> tuple[type[Estimator], float | None]:
        return cls, 0.0


def _rms(values: NDArray) -> float:
    return float(np.sqrt(np.mean(values**2)))
