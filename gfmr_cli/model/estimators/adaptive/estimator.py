"""The adaptive estimator: what it needs of a study and of the machine, and its fit."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.basis import Basis
from gfmr_cli.errors import InputError, count
from gfmr_cli.model.estimators.adaptive.blending import blenders
from gfmr_cli.model.estimators.adaptive.directions import term_directions
from gfmr_cli.model.estimators.adaptive.noise import ALL, N_FOLDS
from gfmr_cli.model.estimators.adaptive.refitting import BlendRefitter
from gfmr_cli.model.estimators.adaptive.terms import TermFitter
from gfmr_cli.model.estimators.base import Blends, Estimator, Fit
from gfmr_cli.model.estimators.graph_fused import GraphFused
from gfmr_cli.model.estimators.refitting import Refitter, plain_refitter
from gfmr_cli.model.nodewise.pools import pools_per_fold
from gfmr_cli.model.study import require_groups
from gfmr_cli.runtime.limits import require_memory
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.runtime.resources import available_memory
from gfmr_cli.runtime.threads import Workers
from gfmr_cli.solvers.descent.solver import NAME
from gfmr_cli.solvers.descent.sweeps import MAPS
from gfmr_cli.solvers.problem import Solution, SolverSettings

FEWEST_DF = 4


class Adaptive(Estimator):
    name = "adaptive"
    description = (
        "the adaptive method of the gfmr software, which differs from the estimator of Liu et al. "
        "(2020)"
    )
    n_folds, needs_pools, supports_inference = N_FOLDS, True, True

    @classmethod
    def resolve(cls, lam: float | None) -> tuple[type[Estimator], float | None]:
        if lam:
            raise InputError(
                f"The adaptive method chooses each term's penalties itself, but lam is {lam:g}.\n"
                "Leave --lam at auto, or use --method gfmr."
            )
        return cls if lam is None else GraphFused, lam

    @classmethod
    def check(cls, basis: Basis, groups: NDArray, order: int, settings: SolverSettings) -> None:
        n, k = basis.U.shape
        if order != 1:
            raise InputError(
                "The adaptive method cannot penalise second differences. It already allows for "
                "smooth effects in another way.\n"
                "Use --order 1, or --method gfmr."
            )
        if settings.solver == "admm":
            raise InputError("The adaptive method has a solver of its own. Leave --solver at auto.")
        if n - k < FEWEST_DF:
            raise InputError(
                "The adaptive method estimates the noise covariance from the residuals. With "
                f"{count(k, 'term')}, it needs at least {k + FEWEST_DF} subjects, but there are "
                f"{n}.\n"
                "Drop some terms, or use --method gfmr."
            )
        require_groups(groups, "The adaptive method cross-validates over whole groups")

    @classmethod
    def bytes_per_node(cls, basis: Basis, edges_per_node: float, threads: int) -> float:
        n, k = basis.U.shape
        pools, terms = min(n, N_FOLDS * pools_per_fold(k, N_FOLDS)), min(threads, basis.n_penalised)
        return max(12 * pools, 4 * pools + terms * _bytes_per_term(edges_per_node))

    def fit(
        self, lam: float | None, settings: SolverSettings, workers: Workers, monitor: Monitor
    ) -> Fit:
        """A term that cannot be cross-validated keeps its least-squares map, and has no blend."""
        study = replace(self.study, kept_images=None)  # Workers need not be sent the images.
        graph, directions = study.graph, term_directions(study.basis)
        monitor.update("Fitting each term", 0, len(directions))
        terms = TermFitter(study, directions, blenders(study, None, workers.threads), settings)
        if workers.are_local:
            needed = graph.n_nodes * _bytes_per_term(graph.n_edges / graph.n_nodes)
            require_memory(
                needed, "The adaptive method", "Fit fewer nodes, with --mask or --downsample."
            )
            workers = Workers(max(1, int(min(workers.threads, 0.5 * available_memory() / needed))))
        blends, solutions = zip(*terms.fit(workers, monitor), strict=True)
        maps = study.sigma * np.vstack([solution.B for solution in solutions])
        B = np.linalg.solve(directions[:, study.basis.n_unpenalised :], maps)
        bound, sweeps = max(x.error_bound for x in solutions), max(x.iterations for x in solutions)
        solution = Solution(B, bound, bound <= settings.tol, sweeps, NAME)
        lam = float(np.median([blend.penalties.lam for blend in blends if blend] or [0]))
        return Fit(study.coefficients(study.nodewise.whole().C(B)), lam, solution, None, blends)

    def refitter(self, directions: NDArray, lam: float, blends: Blends, interval: str) -> Refitter:
        """A calibrated interval is that of least squares.

        Adaptive maps owe their accuracy to a bias that no resample can show. In real noise a λ
        above 0 saves little width, and biases the quietest nodes.
        """
        if interval == "calibrated" or not any(blends):
            return plain_refitter(self.study, directions, 0.0)
        each = map(blenders(self.study, [ALL] * MAPS), term_directions(self.study.basis))
        return BlendRefitter(directions, lam, blends, list(each))


def _bytes_per_term(edges_per_node: float) -> float:
    return 700 + 200 * edges_per_node
