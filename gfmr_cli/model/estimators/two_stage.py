"""The two baselines of Liu et al. (2020), which denoise before or after least squares.

Both use total-variation denoising (Rudin, Osher and Fatemi, 1992, Physica D 60:259).
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.basis import Reduction
from gfmr_cli.model.estimators.graph_fused import GraphFused
from gfmr_cli.model.nodewise.fit import Estimate
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.runtime.threads import Workers
from gfmr_cli.solvers.approximate import solve_approximately
from gfmr_cli.solvers.dispatch import solve
from gfmr_cli.solvers.problem import Problem, Solution, SolverSettings

IMAGES_AT_ONCE = 8


class OlsThenTv(GraphFused):
    """Each least-squares map is denoised by itself: ½‖map − γ‖² + λ·(SE/σ)·‖γD‖₁.

    Scaling λ by the map's standard error lets one λ serve covariates in any units.
    """

    name = "ols-tv"
    description = (
        "least squares, followed by total-variation denoising of each map (Liu et al., 2020)"
    )
    supports_inference = denoises_Z = False

    def first_lam(self) -> float:
        return super().first_lam() * float(np.sqrt(np.divide(*self.whole.reduction.Q.shape)))

    def solve(
        self, lam: float, settings: SolverSettings, workers: Workers, monitor: Monitor
    ) -> Solution:
        to_maps = self._to_maps(self.whole.reduction)
        maps = to_maps @ self.whole.Z
        solution = solve(self._problem(np.eye(len(maps)), maps, lam), settings, workers, monitor)
        return replace(solution, B=np.linalg.solve(to_maps, solution.B))

    def on_fold(self, fold: int, train: Estimate, lam: float, **accuracy: Any) -> NDArray:
        to_maps = self._to_maps(train.reduction)
        problem = self._problem(np.eye(len(to_maps)), to_maps @ train.Z, lam)
        return np.linalg.pinv(to_maps) @ solve_approximately(problem, **accuracy)

    def _to_maps(self, reduction: Reduction) -> NDArray:
        """Return the matrix from Z to the coefficient maps, each scaled to the images' noise."""
        to_maps = self.study.basis.effects @ reduction.to_Q
        return to_maps / np.maximum(np.linalg.norm(to_maps, axis=1, keepdims=True), 1e-300)


class TvThenOls(GraphFused):
    """Each image is denoised by itself, ½‖y − μ‖² + λ‖μD‖₁, and then least squares is fitted."""

    name = "tv-ols"
    description = "least squares, after total-variation denoising of each scan (Liu et al., 2020)"
    needs_images, has_plateaus, supports_inference = True, False, False
    denoises_Z = False

    def first_lam(self) -> float:
        return super().first_lam() * float(np.sqrt(np.divide(*self.whole.reduction.Q.shape))) / 2

    def solve(
        self, lam: float, settings: SolverSettings, workers: Workers, monitor: Monitor
    ) -> Solution:
        # The images' errors could all fall into the p maps, so each must be that much smaller.
        n, p = (Q := self.whole.reduction.Q).shape
        stricter = replace(settings, tol=settings.tol * float(np.sqrt(p / n)))
        B, squares, iterations = np.zeros((p, self.study.graph.n_nodes)), 0.0, 0
        for rows, problem in self._images(lam):
            solution = solve(problem, stricter, workers)
            B += Q[rows].T @ solution.B
            squares += len(rows) * solution.error_bound**2
            iterations = max(iterations, solution.iterations)
            monitor.update("Denoising images", rows[-1] + 1, n)
        bound = float(np.sqrt(squares / p))
        return Solution(B, bound, bound <= settings.tol, iterations, solution.solver)

    def prepare_folds(self, lams: Sequence[float], tol: float, workers: Workers) -> None:
        """Denoise every image at each λ, and keep the sums of the results by fold."""

        def denoise(tol: float, batch: tuple[NDArray, Problem]) -> tuple[NDArray, NDArray]:
            return batch[0], solve_approximately(batch[1], tol)

        sums, U = self.study.sums, self.study.basis.U
        self._denoised = {lam: np.zeros_like(sums.by_fold) for lam in lams if 0 < lam < np.inf}
        for lam, by_fold in self._denoised.items():
            for rows, images in workers.map(denoise, tol, self._images(lam)):
                for row, image in zip(rows, images, strict=True):
                    by_fold[sums.folds[row]] += np.outer(U[row], image)

    def on_fold(self, fold: int, train: Estimate, lam: float, **accuracy: Any) -> NDArray:
        return train.reduction.Z(self._denoised[lam].sum(axis=0) - self._denoised[lam][fold])

    def _images(self, lam: float) -> Iterator[tuple[NDArray, Problem]]:
        """Yield a few scans at a time, and the problem of denoising their adjusted images."""
        study, n, q = self.study, len(self.study.groups), self.study.basis.n_unpenalised
        unpenalised = study.sums.total[:q]
        for rows in np.split(np.arange(n), range(IMAGES_AT_ONCE, n, IMAGES_AT_ONCE)):
            images = study.images.rows(rows) - study.basis.U[rows, :q] @ unpenalised
            yield rows, self._problem(np.eye(len(rows)), images, lam)
