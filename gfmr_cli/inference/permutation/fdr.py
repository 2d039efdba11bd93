"""Each node by itself: the ordinary t or F, and p values adjusted for the false discovery rate.

The adjustment is that of Benjamini and Hochberg (1995), JRSS B 57:289.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import special

from gfmr_cli.inference.permutation.exchangeability import Scheme
from gfmr_cli.inference.permutation.freedman_lane import null_squares
from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.inference.permutation.reduced_model import ReducedModel
from gfmr_cli.inference.permutation.smith import Smith
from gfmr_cli.inference.permutation.transforms import t_or_f
from gfmr_cli.inference.runner import CHECKS, Runner, batch_size, generator
from gfmr_cli.model.linalg import reciprocal
from gfmr_cli.model.study import Study
from gfmr_cli.runtime.limits import slices
from gfmr_cli.runtime.threads import Result

N_CHECKS = 192  # shuffles on which the parametric p values are checked
LEVEL = 0.05
MOST_WITH_DISCOVERY = 18  # of those shuffles. At a true rate of LEVEL, 1 study in 250 has more.


def ols_statistic(study: Study, hypothesis: Hypothesis, threads: int) -> NDArray:
    """Return the t or F of least squares, with any blocks in the model; 0 if nothing varies."""
    nodes, unshuffled = study.nodewise.local_nodes, Scheme("permute", False)
    if len(nodes) or hypothesis.adds_blocks:  # Otherwise the sums are enough.
        smith = Smith.of(study, hypothesis, unshuffled, threads, ReducedModel.of(hypothesis))
        *_, correlations, drawn = smith.fit(study, [None])
        df = np.full(study.graph.n_nodes, hypothesis.df)
        if smith.local:
            correlations[..., nodes] = smith.local.correlations(*drawn)
            df[nodes] = np.maximum(smith.local.df(smith.rows), 0)
        return t_or_f(correlations[0].astype(float), df)
    effects = hypothesis.directions @ study.total_with_offset
    norms = np.sqrt(null_squares(study, hypothesis.directions))
    return t_or_f(effects * reciprocal(norms), hypothesis.df, 1e-14)


def false_discovery(runner: Runner, smith: Smith, t: NDArray) -> tuple[NDArray, bool]:
    """Return the FDR-adjusted p values, and whether they rest on permutation p values.

    A node's parametric p is that of `ols_statistic`, or of the same with whitened rows. It is
    trusted for independent scans of equal variance, as long as shuffled studies seldom have a
    discovery by it, which sparse or skewed values can spoil. Otherwise a node's p is at least its
    rank among all the nodes of those shuffles.
    """
    study, hypothesis = runner.study, smith.hypothesis
    correlations = smith.fit(study, [None]).correlations[0]
    is_whitened = smith.reduced.whitener is not None or smith.has_scores
    if is_whitened or smith.local:
        t = t_or_f(correlations.astype(float), hypothesis.df)
    p = _p_values(t, hypothesis)
    by_ranks = is_whitened or not smith.scheme.assumes_iid
    by_ranks = by_ranks or _count_discoveries(runner, smith) > MOST_WITH_DISCOVERY
    if by_ranks:
        p = np.maximum(p, _ranks(runner, smith, _unsigned_correlation(correlations, hypothesis)))
    return benjamini_hochberg(np.where(smith.norms > 0, p, 1)), by_ranks


def benjamini_hochberg(p: NDArray) -> NDArray:
    order, adjusted = np.argsort(-p), np.empty(len(p))
    adjusted[order] = np.minimum.accumulate(p[order] * len(p) / np.arange(len(p), 0, -1))
    return adjusted


def _p_values(t: NDArray, hypothesis: Hypothesis) -> NDArray:
    """Return the parametric p values of a t map, or for a joint hypothesis of an F map."""
    if hypothesis.is_joint:
        return special.fdtrc(len(hypothesis.directions), hypothesis.df, t)
    if hypothesis.side == "both":
        return 2 * special.stdtr(hypothesis.df, -np.abs(t))
    return special.stdtr(hypothesis.df, t if hypothesis.side == "negative" else -t)


def _unsigned_correlation(correlations: NDArray, hypothesis: Hypothesis) -> NDArray:
    """Return a float32 map that rises as p falls."""
    if hypothesis.is_joint:
        return np.linalg.norm(correlations, axis=0).astype(np.float32)
    return np.abs(hypothesis.tested_part(correlations[0]), dtype=np.float32)


def _count_discoveries(runner: Runner, smith: Smith) -> int:
    """Return how many shuffles have a discovery by the parametric p values."""
    hypothesis, M = smith.hypothesis, len(smith.norms)
    levels = LEVEL * np.arange(M, 0, -1) / M * (1 if hypothesis.side == "both" else 2)
    critical = np.sqrt(1 - _quantiles(hypothesis.df / 2, smith.rows / 2, levels)).astype(np.float32)
    least = critical.min()

    def count(maps: list[NDArray]) -> int:
        largest = (np.sort(sizes[sizes >= least]) for sizes in maps)
        return sum(bool((sizes >= critical[M - len(sizes) :]).any()) for sizes in largest)

    return sum(_over_shuffles(runner, smith, count))


def _ranks(runner: Runner, smith: Smith, observed: NDArray) -> NDArray:
    """Return each node's p among all the nodes of the shuffles."""
    order, beyond = np.argsort(observed), np.ones(len(observed))
    reached = observed[order] * np.float32(1 - 1e-5)

    def count(maps: list[NDArray]) -> NDArray:
        pooled = np.concatenate(maps)
        pooled.sort()
        return len(pooled) - np.searchsorted(pooled, reached)

    for counts in _over_shuffles(runner, smith, count):
        beyond[order] += counts
    return beyond / (1 + N_CHECKS * (np.count_nonzero(smith.norms) or 1))


def _over_shuffles(
    runner: Runner, smith: Smith, function: Callable[[list[NDArray]], Result]
) -> Iterator[Result]:
    """Yield what a function makes of the unsigned correlations of each batch of shuffles."""
    study, seed = runner.study, runner.seed

    def of_batch(numbers: slice) -> Result:
        rngs = [generator(seed, r, CHECKS) for r in range(N_CHECKS)[numbers]]
        maps = smith.fit(study, rngs).correlations
        return function([_unsigned_correlation(x, smith.hypothesis) for x in maps])

    batches = slices(N_CHECKS, batch_size(study.graph.n_nodes, smith.rows))
    return study.images.runner.map(of_batch, batches, runner.workers.threads)


def _quantiles(a: float, b: float, levels: NDArray) -> NDArray:
    """Interpolate a beta distribution's quantiles. Exact ones would take longer than the check."""
    some = np.geomspace(levels.min(), levels.max(), 200)
    return np.interp(np.log(levels), np.log(some), special.betaincinv(a, b, some))
