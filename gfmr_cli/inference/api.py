"""The Python interface to the bootstrap and to permutation tests."""

from __future__ import annotations

import numbers
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gfmr_cli.errors import InputError
from gfmr_cli.inference.checkpoint import Checkpoint
from gfmr_cli.inference.intervals import Intervals, bootstrap_intervals, refit_lam, require_enough
from gfmr_cli.inference.permutation import Method, PermutationTest, run_test
from gfmr_cli.inference.runner import Runner, require_resamplable
from gfmr_cli.inference.validity import choose_scheme, subject_noise
from gfmr_cli.model.estimator import GFMR
from gfmr_cli.model.study import Study
from gfmr_cli.options import DEFAULTS, checked
from gfmr_cli.runtime.threads import one_blas_thread
from gfmr_cli.runtime.workers import open_workers


def bootstrap(
    model: GFMR,
    X: ArrayLike,
    Y: ArrayLike,
    n_boot: int = DEFAULTS["n_boot"],
    seed: int = DEFAULTS["seed"],
    *,
    level: float = DEFAULTS["level"],
    interval: str = DEFAULTS["interval"],
    groups: ArrayLike | None = None,
    confounds: ArrayLike | None = None,
    contrasts: ArrayLike | None = None,
) -> Intervals:
    """Pointwise intervals for `model.coef_`, or for `contrasts @ model.coef_`.

    Give the `groups` and `confounds` that the model was fitted with. If the model is not fitted
    yet, a copy of it is. Its `threads` and `scheduler` say where the replicates run.
    """
    n_boot, level = checked("n_boot", n_boot), checked("level", level)
    interval = checked("interval", interval)
    study = _study(model, X, Y, confounds, groups)
    p = study.basis.n_penalised
    weights = _weights(np.eye(p) if contrasts is None else contrasts, study, "contrasts")
    require_enough(study.basis, study.groups, weights)
    lam = model.recipe().fixed_lam
    if lam is None:
        lam = (
            model if hasattr(model, "lam_") else replace(model).fit(X, Y, confounds, groups)
        ).lam_
    with _running(model, study, seed, len(weights) * study.graph.n_nodes) as (runner, checkpoint):
        lam = refit_lam(study, lam, interval)
        return bootstrap_intervals(
            runner, checkpoint, weights, lam, n_boot=n_boot, level=level, interval=interval
        )


def permutation_test(
    model: GFMR,
    X: ArrayLike,
    Y: ArrayLike,
    term: int | ArrayLike = 0,
    n_perm: int = DEFAULTS["n_perm"],
    seed: int = DEFAULTS["seed"],
    *,
    statistic: str = DEFAULTS["statistic"],
    cluster_p: float = DEFAULTS["cluster_p"],
    scheme: str = DEFAULTS["scheme"],
    groups: ArrayLike | None = None,
    confounds: ArrayLike | None = None,
) -> PermutationTest:
    """Test one column of X, or a contrast given as a weight for each column.

    Give the `groups` and `confounds` that the model was fitted with. It need not be fitted.
    """
    n_perm, cluster_p = checked("n_perm", n_perm), checked("cluster_p", cluster_p)
    by_clusters = checked("statistic", statistic) == "cluster-mass"
    study = _study(model, X, Y, confounds, groups)
    p, name = study.basis.n_penalised, f"term {term!s}"
    if isinstance(term, numbers.Integral):
        if not -p <= int(term) < p:
            raise InputError(f"term is {term}, but the columns of X go from 0 to {p - 1}.")
        term = np.eye(p)[int(term)]
    weights, *more = _weights(term, study, "term")
    if more:
        raise InputError("term must be one column's number, or one contrast.")
    wanted, noise = checked("scheme", scheme), subject_noise(study)
    scheme = choose_scheme(study.basis, study.groups, weights, wanted, name, noise)
    method = Method(scheme, model.recipe().fixed_lam, cluster_p if by_clusters else None)
    with _running(model, study, seed, 1) as (runner, checkpoint):
        return run_test(runner, checkpoint, weights, method, n_perm)


def _study(
    model: GFMR, X: ArrayLike, Y: ArrayLike, confounds: ArrayLike | None, groups: ArrayLike | None
) -> Study:
    require_resamplable(model.recipe().method)
    if confounds is None and len(getattr(model, "confound_coef_", ())):
        raise InputError("The model was fitted with confounds; give the same ones here.")
    if groups is None and getattr(model, "grouped_", False):
        raise InputError("The model was fitted with groups; give the same ones here.")
    study = model.study(X, Y, confounds, groups, keep_images=True)
    if (p := len(getattr(model, "coef_", ()))) not in (0, study.basis.n_penalised):
        raise InputError(f"The model was fitted to {p} columns of X; give the same ones here.")
    return study


def _weights(given: ArrayLike, study: Study, name: str) -> NDArray:
    """Rows of weights on the columns of X, padded to the whole design."""
    p = study.basis.n_penalised
    try:
        rows = np.atleast_2d(np.asarray(given, float))
    except (TypeError, ValueError):
        rows = np.empty((0, 0))
    if rows.shape[1:] != (p,) or not (np.isfinite(rows).all() and rows.any(axis=1).all()):
        raise InputError(f"{name} needs a finite weight for each of X's {p} columns, not all zero.")
    return np.pad(rows, ((0, 0), (0, study.basis.n_free)))


@contextmanager
def _running(
    model: GFMR, study: Study, seed: int, width: int
) -> Iterator[tuple[Runner, Checkpoint]]:
    seed = checked("seed", seed)
    with (
        one_blas_thread(),
        open_workers(model.threads, model.scheduler) as workers,
        tempfile.TemporaryFile() as file,
    ):
        yield Runner(study, seed, workers), Checkpoint(file, width, {})
