"""The Python interface to the bootstrap and to permutation tests, on arrays."""

import numbers
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gfmr_cli.errors import InputError, count
from gfmr_cli.inference.bootstrap.intervals import (
    SIZE_LIMITS,
    Intervals,
    bootstrap_intervals,
    require_enough,
    simultaneous_intervals,
    size_intervals,
)
from gfmr_cli.inference.bootstrap.moments import moments_suffice, moments_width
from gfmr_cli.inference.checkpoint import Checkpoint
from gfmr_cli.inference.permutation.exchangeability import choose_scheme
from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.inference.permutation.scores import are_modelled
from gfmr_cli.inference.permutation.whitening import ScanVariances
from gfmr_cli.inference.permutation_tests import PermutationTest, PreparedTest
from gfmr_cli.inference.runner import Runner, require_inference
from gfmr_cli.inference.statistics.null_tail import require_enough_shuffles
from gfmr_cli.inference.statistics.register import STATISTICS
from gfmr_cli.model.api import GFMR
from gfmr_cli.model.arguments import given_extensions
from gfmr_cli.model.nodewise.mixed.fit import MixedFit
from gfmr_cli.model.study import Study, numbered_labels
from gfmr_cli.options import DEFAULTS, SIMULTANEOUS, checked
from gfmr_cli.runtime.limits import require_memory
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
    random: ArrayLike | None = None,
    variance_groups: ArrayLike | None = None,
    variances: ArrayLike | None = None,
    image_confounds: ArrayLike | None = None,
) -> Intervals:
    """Return bootstrap confidence intervals for a model's coefficient maps.

    For pointwise intervals, scans or whole groups of scans are drawn with replacement, and the
    model is refitted to each resample. Give the same data that the model was fitted to, including
    any `groups`, `confounds`, `random`, `variance_groups`, `variances` and `image_confounds`.

    Parameters
    ----------
    model : GFMR
        The model. If it is not fitted yet, a copy is fitted, and the model itself is unchanged.
        Its `threads` and `scheduler` say where the resamples are computed.
    X : array_like of shape (n, p)
        The covariates, with one row for each scan, as given to `GFMR.fit`.
    Y : array_like of shape (n, M)
        The outcomes, with one row for each scan and one column for each node of the graph.
    n_boot : int, default=200
        The number of resamples.
    seed : int, default=0
        The random seed of the resamples.
    level : float, default=0.95
        The confidence level.
    interval : {"calibrated", "percentile", "simultaneous"}, default="calibrated"
        The kind of interval. "calibrated" allows for the bias that the penalty causes.
        "percentile" is the interval of Liu et al. (2020), and does not allow for that bias. Both
        are pointwise. "simultaneous" is a band around the unpenalised estimate that covers the
        true map at all nodes at once (Telschow and Schwartzman, 2022).
    groups : array_like of shape (n,), optional
        Each scan's group, as given to `GFMR.fit`. The scans of a group are resampled together.
    confounds : array_like of shape (n, q), optional
        The confounds, as given to `GFMR.fit`.
    contrasts : array_like of shape (n_maps, p), optional
        Weights on the columns of X, with one row for each contrast. If given, the intervals are
        for `contrasts @ model.coef_`. By default they are for `model.coef_`.
    random : array_like of shape (n, r), optional
        The design of the random effects, as given to `GFMR.fit`.
    variance_groups : array_like of shape (n,), optional
        Each scan's variance group, as given to `GFMR.fit`.
    variances : array_like of shape (n, M), optional
        The first-level variances, as given to `GFMR.fit`.
    image_confounds : array_like of shape (n, M) or (c, n, M), optional
        The confound images, as given to `GFMR.fit`.

    Returns
    -------
    Intervals
        Its `lower` and `upper` are the confidence limits, and `se` the standard errors. It also
        has limits for the partial correlation r and for Cohen's d. Each is an array with one row
        for each column of X, or each contrast, and one column for each node.

    Raises
    ------
    InputError
        If the arguments do not match those of the fit, or the study is too small to resample.

    References
    ----------
    Liu, Yan, Merikangas and Shou (2020). Graph-Fused Multivariate Regression via Total Variation
    Regularization. arXiv:2001.04968.
    """
    n_boot, level = checked("n_boot", n_boot), checked("level", level)
    interval = checked("interval", interval)
    more = given_extensions(variance_groups, variances, image_confounds)
    study = _study(model, X, Y, confounds, groups, random, more)
    p = study.basis.n_penalised
    weights = _weights(np.eye(p) if contrasts is None else contrasts, study, "contrasts")
    require_enough(study.basis, study.groups, weights)
    spec, M, blends = model.recipe(), model.graph.n_nodes, ()
    lam = 0.0 if interval == SIMULTANEOUS else spec.lam
    if lam is None:
        given = X, Y, confounds, groups, random
        fitted = model if hasattr(model, "lam_") else replace(model).fit(*given, **more)
        lam, blends = fitted.lam_, getattr(fitted, "blends_", ())  # Older pickles have none.
    refitter, width = None, len(weights) * study.graph.n_nodes
    if interval != SIMULTANEOUS:
        with one_blas_thread():
            directions = weights @ study.basis.to_terms
            refitter = spec.estimator(study).refitter(directions, lam, blends, interval)
        if moments_suffice(refitter, interval, width):
            width = moments_width(len(weights), study.graph.n_nodes)
    with _running(model, study, seed, width) as (runner, checkpoint):
        if refitter is None:
            found = simultaneous_intervals(runner, weights, n_boot, level)
        else:
            how = n_boot, level, interval
            found = bootstrap_intervals(runner, checkpoint, weights, refitter, *how)
        found = replace(found, **size_intervals(runner, weights, level))
    names = "lower", "upper", "se", *SIZE_LIMITS
    return replace(found, **_on_all_nodes(found, names, study, M, np.nan))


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
    side: str = DEFAULTS["side"],
    blocks: ArrayLike | None = None,
    tfce_e: float = DEFAULTS["tfce_e"],
    random: ArrayLike | None = None,
    variance_groups: ArrayLike | None = None,
    variances: ArrayLike | None = None,
    image_confounds: ArrayLike | None = None,
    tail_approximation: bool = DEFAULTS["tail_approximation"],
) -> PermutationTest:
    """Test an effect at every node by permutation, and return its corrected p values.

    The p values are corrected for the family-wise error (FWE) over all nodes. The null
    distribution comes from shuffles of the data, where a shuffle is a permutation or a sign flip.
    If the model is fitted, give the same data that it was fitted to, including any `groups`,
    `confounds`, `random`, `variance_groups`, `variances` and `image_confounds`.

    Parameters
    ----------
    model : GFMR
        The model, which need not be fitted. Its `threads` and `scheduler` say where the shuffles
        are computed.
    X : array_like of shape (n, p)
        The covariates, with one row for each scan, as given to `GFMR.fit`.
    Y : array_like of shape (n, M)
        The outcomes, with one row for each scan and one column for each node of the graph.
    term : int or array_like of shape (p,) or (k, p), default=0
        The effect to test. An integer is the index of a column of X. A row of p weights is a
        contrast of the columns. Several rows of weights are tested together, by one F test.
    n_perm : int, default=999
        The number of shuffles.
    seed : int, default=0
        The random seed of the shuffles.
    statistic : {"max", "cluster-mass", "tfce", "focal", "combined"}, default="max"
        The test statistic. "max" and "cluster-mass" are the height and the cluster mass of a
        denoised t map. "tfce" is threshold-free cluster enhancement (Smith and Nichols, 2009),
        which suits widespread effects. "focal" first discounts the broad patterns in which scans
        differ, and suits local effects. "combined" runs those two together, and has the most
        power overall.
    cluster_p : float, default=0.01
        For "cluster-mass", the cluster-forming threshold, as an uncorrected p.
    scheme : {"auto", "permute", "flip"}, default="auto"
        Whether to permute the scans or to flip their signs. "auto" flips signs to test a mean, if
        there are groups, if the blocks hold repeated scans of a subject, or if each node has its
        own weights or confounds. Otherwise it permutes.
    groups : array_like of shape (n,), optional
        Each scan's group, as given to `GFMR.fit`. The scans of a group have their signs flipped
        together.
    confounds : array_like of shape (n, q), optional
        The confounds, as given to `GFMR.fit`.
    side : {"both", "positive", "negative"}, default="both"
        The alternative hypothesis: an effect of either sign, or of that sign only.
    blocks : array_like of shape (n,), optional
        Each scan's exchangeability block, such as its site. A scan is compared only with the
        other scans in its block.
    tfce_e : float, default=0.5
        For threshold-free cluster enhancement, the exponent E of a cluster's extent.
    random : array_like of shape (n, r), optional
        The design of the random effects, as given to `GFMR.fit`. The test then flips the sign of
        each group's score in the mixed model, and takes no `blocks` other than the groups.
    variance_groups : array_like of shape (n,), optional
        Each scan's variance group, as given to `GFMR.fit`.
    variances : array_like of shape (n, M), optional
        The first-level variances, as given to `GFMR.fit`.
    image_confounds : array_like of shape (n, M) or (c, n, M), optional
        The confound images, as given to `GFMR.fit`.
    tail_approximation : bool, default=False
        Whether to take the smallest FWE-corrected p values from a generalised Pareto distribution
        that is fitted to the tail of the null distribution (Winkler et al., 2016). They can then
        be below 1 / (n_perm + 1).

    Returns
    -------
    PermutationTest
        Its `p_fwe` holds the FWE-corrected p value of each node, and its `p_fdr` the p values
        that are adjusted for the false discovery rate. It also has the t or F map and the effect
        sizes.

    Raises
    ------
    InputError
        If the arguments do not match those of the fit, or if neither permutations nor sign flips
        are valid for the term.

    References
    ----------
    Winkler et al. (2014), NeuroImage 92:381, for permutations and sign flips in the linear model.
    """
    n_perm, side, M = checked("n_perm", n_perm), checked("side", side), model.graph.n_nodes
    scheme, cluster_p = checked("scheme", scheme), checked("cluster_p", cluster_p)
    kind = STATISTICS[checked("statistic", statistic)]
    if fits_tail := checked("tail_approximation", tail_approximation):
        require_enough_shuffles(n_perm)
    method = kind(model.recipe().lam, cluster_p, checked("tfce_e", tfce_e), None, fits_tail)
    if isinstance(method.tfce_e, tuple):
        raise InputError("tfce_e must be one number for arrays. Only CIFTI files can take two.")
    more = given_extensions(variance_groups, variances, image_confounds)
    study = _study(model, X, Y, confounds, groups, random, more, may_round=not kind.needs_float64)
    p, name = study.basis.n_penalised, " ".join(f"term {term!s}".split())
    if isinstance(term, numbers.Integral):
        if not -p <= int(term) < p:
            raise InputError(f"term is {term}, but the columns of X go from 0 to {p - 1}.")
        term = np.eye(p)[int(term)]
    weights = _weights(term, study, "term")
    hypothesis, levels = Hypothesis.of(name, study.basis, weights, side), None
    if blocks is not None:
        levels = numbered_labels(blocks, "blocks", len(study.groups))
    if not isinstance(fit := study.nodewise, MixedFit):
        hypothesis = hypothesis.within(levels)
    elif levels is not None and not are_modelled(levels, fit.random, fit.pooled.design.X):
        raise InputError(
            "With random effects, the test uses the fitted model as it is, and takes no blocks.\n"
            "To adjust for the blocks, give their indicators as confounds."
        )
    with _running(model, study, seed, method.width) as (runner, checkpoint):
        threads = runner.workers.threads
        needed = method.memory_needed(hypothesis, study.graph.n_nodes, threads)
        require_memory(needed, "This test", "Use fewer nodes, or fewer threads.")
        of_scans = ScanVariances.of(study, hypothesis, threads)
        freedman_lane = kind.supports_freedman_lane
        chosen = choose_scheme(study, hypothesis, scheme, freedman_lane, of_scans)
        test = PreparedTest.of(runner, hypothesis, chosen).run(checkpoint, method, n_perm)
    # Nothing is found at a node that was left out.
    members = {name: study.on_all_nodes(p, M, 1) for name, p in test.members.items()}
    maps = _on_all_nodes(test, ("p_fwe", "p_fdr", "p_counted"), study, M, 1)
    maps |= _on_all_nodes(test, ("statistic", "ordinary", "z", "logp"), study, M, 0)
    maps |= _on_all_nodes(test, ("estimate", "r", "d"), study, M, np.nan)
    return replace(test, members=members, **maps)


def _on_all_nodes(
    result: object, names: Sequence[str], study: Study, size: int, elsewhere: float
) -> dict[str, Any]:
    """Return those of a result's maps that it has, with a value for each node that was left out."""
    maps = {name: getattr(result, name) for name in names}
    return {x: study.on_all_nodes(y, size, elsewhere) for x, y in maps.items() if y is not None}


def _study(
    model: GFMR,
    X: ArrayLike,
    Y: ArrayLike,
    confounds: ArrayLike | None,
    groups: ArrayLike | None,
    random: ArrayLike | None,
    extensions: dict[str, Any],
    may_round: bool = False,
) -> Study:
    require_inference(model.recipe().estimator)
    if confounds is None and len(getattr(model, "confound_coef_", ())):
        raise InputError("The model was fitted with confounds; give the same ones here.")
    if groups is None and getattr(model, "grouped_", False):
        raise InputError("The model was fitted with groups; give the same ones here.")
    if hasattr(model, "coef_"):  # Older pickles have no `extensions_`.
        for name in sorted(extensions.keys() ^ getattr(model, "extensions_", ())):
            if name in extensions:
                raise InputError(f"The model was fitted without {name}; give none here.")
            raise InputError(f"The model was fitted with {name}; give the same ones here.")
    with one_blas_thread() if random is not None or extensions else nullcontext():
        study = model.study(X, Y, confounds, groups, True, may_round, random, **extensions)
    fit, covariance = study.nodewise, getattr(model, "random_covariance_", None)
    given = len(fit.pooled.design.structure.Z) if isinstance(fit, MixedFit) else 0
    fitted = 0 if covariance is None else len(covariance)
    if hasattr(model, "coef_") and given != fitted:
        raise InputError(
            f"The model was fitted with {count(fitted, 'random effect')}, but has {given} here; "
            "give the same ones."
        )
    if (p := len(getattr(model, "coef_", ()))) not in (0, study.basis.n_penalised):
        raise InputError(f"The model was fitted to {p} columns of X; give the same ones here.")
    return study


def _weights(given: ArrayLike, study: Study, name: str) -> NDArray:
    """Return rows of weights on the columns of X, padded to the whole design."""
    p = study.basis.n_penalised
    try:
        rows = np.atleast_2d(np.asarray(given, float))
    except (TypeError, ValueError):
        rows = np.empty((0, 0))
    has_shape = len(rows) and rows.shape[1:] == (p,)
    if not (has_shape and np.isfinite(rows).all() and rows.any(axis=1).all()):
        raise InputError(f"{name} needs a finite weight for each of X's {p} columns, not all zero.")
    return np.pad(rows, ((0, 0), (0, study.basis.n_unpenalised)))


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
