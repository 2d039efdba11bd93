"""K-fold cross-validation of λ (Stone, 1974, JRSS B 36:111), from each fold's sums alone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.model.estimators.selection import Score, Selection, choose_lam, nears_flat
from gfmr_cli.model.study import Study
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.runtime.threads import Workers
from gfmr_cli.solvers.components import average_over_components

if TYPE_CHECKING:
    from gfmr_cli.model.estimators.graph_fused import GraphFused

FINEST = 0.025  # standard errors


def cross_validate(estimator: GraphFused, workers: Workers, monitor: Monitor) -> Selection:
    study = estimator.study
    folds = range(len(study.sums.by_fold))
    n_values = study.nodewise.counts().sum()
    done, tried = 0, list[Score]()

    def score(lams: Sequence[float]) -> list[Score]:
        nonlocal done
        results = []
        estimator.prepare_folds(lams, _tolerance(study), workers)
        finest = _finest(study, tried)
        # Where flat maps may still win, a λ that leaves little detail is slow to solve from zero.
        are_heavy = [finest < _tolerance(study) and nears_flat(tried, lam) for lam in lams]
        tasks = [(fold, *x, finest) for x in zip(lams, are_heavy, strict=True) for fold in folds]
        for (_, lam, *_), result in zip(
            tasks, workers.map(_score_fold, estimator, tasks), strict=True
        ):
            results.append(result)
            done += 1
            monitor.update("Choosing λ", done, None, f"λ = {lam:.3g}")
        totals = np.reshape(results, (len(lams), len(folds), 2)).sum(axis=1)
        errors, details = (study.sums.squares.sum() + totals[:, 0]) / n_values, totals[:, 1]
        scores = list(map(Score, lams, errors.tolist(), (details / len(folds)).tolist()))
        tried.extend(scores)
        return scores

    ols, flat = score([0.0, np.inf])
    selection = choose_lam(score, estimator.first_lam(), ols.error, flat.error, study.order == 1)
    monitor.update("Choosing λ", done, done)
    return selection


def _score_fold(estimator: GraphFused, task: tuple[int, float, bool, float]) -> tuple[float, float]:
    """Fit without one fold. Return its squared error minus Σy², and the `Score.detail`."""
    fold, lam, is_heavy, finest = task
    study, train = estimator.study, estimator.training(fold)
    Z, edges = train.Z, study.graph.differences(1)
    flat = average_over_components(Z, edges, None, train.precision) if len(Z) else Z
    B = flat if lam == np.inf else Z
    if 0 < lam < np.inf and len(Z):
        potentials = estimator.potentials(fold, train) if is_heavy else None
        accuracy = {"tol": _tolerance(study), "finest": finest, "potentials": potentials}
        B = estimator.on_fold(fold, train, lam, **accuracy)
    error = study.nodewise.held_out_error(fold, train.C(B))
    return error, _sum_of_squares(B - flat) / (_sum_of_squares(Z - flat) or 1.0)


def _tolerance(study: Study) -> float:
    """Return the folds' tolerance. A loose one ranks λ, but small problems can afford better."""
    return 0.02 if study.basis.n_penalised * study.graph.n_nodes < 100_000 else 0.1


def _finest(study: Study, tried: Sequence[Score]) -> float:
    """Return a tolerance for nearly flat maps, at which the solver's error cannot decide on λ.

    Until some λ has clearly beaten flat maps, a little leftover noise would hide a small effect.
    """
    flat = min((x.error for x in tried if x.lam == np.inf), default=0.0)
    gain = flat - min((x.error for x in tried), default=0.0)
    each = gain * len(study.groups) / max(study.basis.n_penalised, 1)
    return max(FINEST, 0.3 * float(np.sqrt(each)) / study.sigma)


def _sum_of_squares(maps: NDArray) -> float:
    return float(np.vdot(maps, maps))
