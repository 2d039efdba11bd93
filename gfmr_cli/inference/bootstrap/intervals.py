"""Bootstrap confidence intervals. All but the bands of `bands.py` are pointwise.

The percentile interval is that of Liu et al. (2020): quantiles of refits at the fit's own λ.
Shrinkage moves all of those refits the same way, so it misses effects far more often than it says.

The calibrated interval undersmooths, so that the bias is small beside the spread. It is the fit at
the smaller λ that the estimator chooses, plus and minus a t multiple of a standard error from its
refits (see `calibration.py`).
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from gfmr_cli.design.basis import Basis
from gfmr_cli.errors import InputError, count
from gfmr_cli.inference.bootstrap.bands import simultaneous_band
from gfmr_cli.inference.bootstrap.calibration import calibrate
from gfmr_cli.inference.bootstrap.estimability import can_resample
from gfmr_cli.inference.bootstrap.moments import moments_width, standard_deviations
from gfmr_cli.inference.checkpoint import Checkpoint
from gfmr_cli.inference.effects.blocks import joined, map_effects
from gfmr_cli.inference.effects.sizes import size_limits
from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.inference.runner import PILOTS, Runner, generator
from gfmr_cli.model.estimators.graph_fused import GraphFused
from gfmr_cli.model.estimators.refitting import Refitter, Resample
from gfmr_cli.model.nodewise.mixed.fit import MixedFit
from gfmr_cli.model.study import require_groups
from gfmr_cli.options import SIMULTANEOUS
from gfmr_cli.runtime.limits import slices
from gfmr_cli.runtime.progress import SILENT
from gfmr_cli.runtime.threads import ordered_map
from gfmr_cli.solvers.problem import SolverSettings

VALUES_AT_ONCE = 4_000_000
# A mixed model is calibrated under the pooled θ. Where a node's resamples show less than this
# fraction of the true variance, that is too rough to correct them, and the node gets no interval.
LEAST_SEEN = 0.25
SIZE_LIMITS = "r_lower", "r_upper", "d_lower", "d_upper"


@dataclass(frozen=True, eq=False)
class Intervals:
    """The result of `bootstrap`.

    Attributes
    ----------
    lower, upper : ndarray of shape (n_maps, M)
        The limits of the pointwise intervals, or of the simultaneous bands.
    se : ndarray of shape (n_maps, M)
        The bootstrap standard errors.
    n_lost : ndarray of shape (n_maps,)
        The number of resamples that could not estimate each map, and were left out for it. If a
        map depends on the coefficients of single groups, all are lost, and its limits are NaN.
    n_boot : int
        The number of resamples.
    level : float
        The nominal coverage.
    interval : {"calibrated", "percentile", "simultaneous"}
        The kind of interval.
    lam : float
        The λ of the refits.
    r_lower, r_upper, d_lower, d_upper : ndarray of shape (n_maps, M)
        Pointwise intervals of the `r` and `d` that `permutation_test` gives.
    multiples : ndarray of shape (n_maps,) or None
        For simultaneous bands, the number of standard errors on each side of the estimate.
    faults : tuple of str or None
        For simultaneous bands, the reason why each band may not reach its confidence level, or an
        empty string if none was found.
    """

    lower: NDArray
    upper: NDArray
    se: NDArray
    n_lost: NDArray
    n_boot: int
    level: float
    interval: str
    lam: float
    r_lower: NDArray | None = None
    r_upper: NDArray | None = None
    d_lower: NDArray | None = None
    d_upper: NDArray | None = None
    multiples: NDArray | None = None
    faults: tuple[str, ...] | None = None


def require_enough(basis: Basis, groups: NDArray, weights: NDArray) -> None:
    """Refuse a study in which none of the maps `weights · coefficients` can have an interval."""
    require_groups(groups, "The bootstrap resamples whole subjects or groups")
    if not (is_possible := can_resample(basis, groups, weights)).any():
        raise InputError(
            "The design gives each subject or group a coefficient of its own, and every map of "
            "interest depends on those coefficients. The bootstrap resamples whole subjects or "
            "groups, so it cannot estimate the error of such a map.\n"
            "Leave the subject out of the design, or add a term that varies within subjects."
        )
    directions = weights[is_possible] @ basis.to_terms
    resamples = (Resample.draw(basis, groups, generator(0, r, PILOTS)) for r in range(40))
    lost = np.isnan([x.least_squares(directions)[:, 0] for x in resamples])
    if lost.mean(axis=0).min() > 0.6:
        raise InputError(
            f"A bootstrap resample holds only about {round(0.63 * len(groups))} distinct subjects. "
            "In most resamples, that is too few to estimate the design's "
            f"{count(len(basis.to_terms), 'term')}.\n"
            "Drop some terms."
        )


def bootstrap_intervals(
    runner: Runner,
    checkpoint: Checkpoint,
    weights: NDArray,
    refitter: Refitter,
    n_boot: int,
    level: float,
    interval: str,
    replicated: NDArray | None = None,
) -> Intervals:
    """Return intervals for the maps `weights · coefficients`, which are the refitter's.

    `replicated` is a mask of the maps that the checkpoint holds, by default all. It must include
    those that the bootstrap `can_resample`, since only they get an interval. The checkpoint's width
    says whether it holds the replicates or only their moments.
    """
    study, M, lam = runner.study, runner.study.graph.n_nodes, refitter.lam
    directions, is_possible = refitter.directions, can_resample(study.basis, study.groups, weights)
    replicated = np.ones(len(weights), bool) if replicated is None else replicated
    refitter = replace(refitter, directions=directions[replicated]).without_whole_levels(study)
    maps, places = np.flatnonzero(is_possible).tolist(), np.cumsum(replicated) - 1
    lower, upper, se = np.full((3, len(weights), M), np.nan)
    n_lost, tails = np.full(len(weights), n_boot), [(1 - level) / 2, (1 + level) / 2]
    if checkpoint.width == moments_width(int(replicated.sum()), M):
        n_kept, sds = standard_deviations(runner, checkpoint, refitter, n_boot)
        n_lost[maps], se[maps] = n_boot - n_kept[places[maps]], sds[places[maps]]
    else:
        runner.fill(checkpoint, refitter, n_boot)
        starts, summarise = {j: M * places[j] for j in maps}, partial(_spread, tails, interval)
        for j, nodes, n, found in _spreads(runner, checkpoint, starts, n_boot, summarise):
            n_lost[j] = min(n_lost[j], n_boot - n)
            se[j, nodes], lower[j, nodes], upper[j, nodes] = found
    if interval == "percentile":
        offset = weights @ study.coefficients(np.zeros((weights.shape[1], M)))
        lower, upper = lower + offset, upper + offset
    else:
        centre = GraphFused(study).fit(lam, SolverSettings(), runner.workers.local(), SILENT)
        ratio, df = calibrate(study, directions[maps], n_boot, runner.seed)
        if isinstance(study.nodewise, MixedFit):
            ratio = np.where(ratio < LEAST_SEEN, np.nan, ratio)
        se[maps] /= np.sqrt(ratio)
        middle, margin = weights[maps] @ centre.coefficients, se[maps] * stdtrit(df, tails[1])
        lower[maps], upper[maps] = middle - margin, middle + margin
    return Intervals(lower, upper, se, n_lost, n_boot, level, interval, lam)


def simultaneous_intervals(
    runner: Runner, weights: NDArray, n_boot: int, level: float, wanted: NDArray | None = None
) -> Intervals:
    """Return a band for each map `weights · coefficients`, or for a `wanted` mask of them."""
    study, faults = runner.study, [""] * len(weights)
    is_possible = can_resample(study.basis, study.groups, weights)
    maps = np.flatnonzero(is_possible if wanted is None else is_possible & wanted).tolist()
    estimate, se = np.full((2, len(weights), study.graph.n_nodes), np.nan)
    multiples = np.full(len(weights), np.nan)
    for done, j in enumerate(maps):
        runner.monitor.update("Bands", done, len(maps))
        band = simultaneous_band(
            runner, Hypothesis.of("", study.basis, weights[[j]]), n_boot, level
        )
        estimate[j], se[j], multiples[j] = band.estimate, band.se, band.multiple
        faults[j] = band.fault.value if band.fault else ""
    margin, n_lost = multiples[:, None] * se, n_boot * ~is_possible
    found = Intervals(
        estimate - margin, estimate + margin, se, n_lost, n_boot, level, SIMULTANEOUS, 0.0
    )
    return replace(found, multiples=multiples, faults=tuple(faults))


def size_intervals(runner: Runner, weights: NDArray, level: float) -> dict[str, Any]:
    """Return the SIZE_LIMITS of the maps `weights · coefficients`, by name."""
    study, limits = runner.study, partial(size_limits, level=level)
    found = np.full((len(SIZE_LIMITS), len(weights), study.graph.n_nodes), np.nan)
    for j in np.flatnonzero(can_resample(study.basis, study.groups, weights)).tolist():
        runner.monitor.update("Intervals of effect sizes", j, len(weights))
        hypothesis = Hypothesis.of("", study.basis, weights[[j]])
        found[:, j] = joined(map_effects(study, hypothesis, limits, runner.workers.threads))
    return dict(zip(SIZE_LIMITS, found, strict=True))


def _spreads(
    runner: Runner,
    checkpoint: Checkpoint,
    starts: Mapping[int, int],
    n_boot: int,
    summarise: Callable[[NDArray], tuple[int, NDArray]],
) -> Iterator[tuple[int, slice, int, NDArray]]:
    """Yield a map's number, some nodes, and their summary. Map j begins at `starts[j]`."""
    M = runner.study.graph.n_nodes
    blocks = [(j, x) for j in starts for x in slices(M, VALUES_AT_ONCE // n_boot)]
    stored = (checkpoint.read(n_boot, starts[j] + x.start, starts[j] + x.stop) for j, x in blocks)
    spreads = ordered_map(summarise, stored, min(runner.workers.threads, 4))
    for done, (block, spread) in enumerate(zip(blocks, spreads, strict=True), 1):
        yield *block, *spread
        runner.monitor.update("Summarising", done, len(blocks))


def _spread(tails: list[float], interval: str, refits: NDArray) -> tuple[int, NDArray]:
    """Return the number of refits, their standard deviation and, if wanted, their quantiles.

    A refit is NaN at a node whose own design it left undetermined.
    """
    if np.isnan(refits[:, 0]).any():
        refits = refits[~np.isnan(refits).all(axis=1)]
    found = np.full((3, refits.shape[1]), np.nan)
    if len(refits) < 2:
        return len(refits), found
    centred = refits - refits.mean(axis=0, dtype=float).astype(refits.dtype)
    found[0] = np.sqrt(np.einsum("ij,ij->j", centred, centred, dtype=float) / (len(refits) - 1))
    has_nan = np.isnan(found[0])
    has_nan[has_nan] = np.isfinite(refits[:, has_nan]).sum(axis=0) > 1
    found[0, has_nan] = np.nanstd(refits[:, has_nan], axis=0, ddof=1, dtype=float)
    if interval == "percentile":
        found[1:] = np.quantile(refits, tails, axis=0)
        if has_nan.any():
            found[1:, has_nan] = np.nanquantile(refits[:, has_nan], tails, axis=0)
    return len(refits), found
