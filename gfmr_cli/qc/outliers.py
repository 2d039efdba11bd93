"""Finding outlying scans, and the reason for each, from a sample of their nodes.

A scan is an outlier if it has another scale than the rest, fits better when flipped or shifted,
lacks their spatial pattern, or has large least-squares residuals. Each measure is judged by a
robust z-score, and a departure that the design explains is not counted. The rules and their
thresholds are gfmr's own; docs/reference/screening.md gives their detection rates.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.qc.misalignment import Misalignment, alignment_gains

MIN_SCANS = 5  # to estimate what is usual
FEW_NODES = 10  # as in a small table of regions
Z_SUSPECT, Z_LISTED, Z_CLEAR = 2.5, 3.0, 4.5  # to be set aside, listed, named in a notice
LISTED_RATIO = 1.5  # A scan is listed beyond this ratio to the median residual or scale.
RAISED_RESIDUAL = 1.15  # times the median residual, for a scan to be called unlike the rest
NOTICE_RATIO, JUMP_RATIO = 2.0, 1.5  # times the median scan's measure, and the next scan's
MIN_UNEXPLAINED = 0.5  # the fraction of a scan's departure that the design must leave
SPARSE_OVERLAP = 0.4  # Within one scan's lesion, less than this fraction of scans are not 0.
MIN_LOSS_SDS = 1.5  # SDs by which a misalignment must worsen the median scan's fit
MIN_REGAINED = 0.25  # the fraction of that loss that a misaligned scan must gain
MIN_EXTENT = 0.7  # of the median scan's non-zero nodes, for a scan's alignment to be checked


@dataclass(frozen=True, eq=False)
class NodeSample:
    """Every scan's values at a sample of the nodes.

    `references` holds, for a few scans by number, an array of (1 + misalignments) × nodes: the
    values at the sampled nodes, and then at the nodes that each misalignment moves those to.
    """

    values: NDArray  # n×nodes
    weights: NDArray  # the fraction of all nodes that each sampled node stands for
    peaks: NDArray  # n: the largest magnitude in the whole image
    misalignments: list[Misalignment]
    references: dict[int, NDArray]


@dataclass(frozen=True)
class OutlierReport:
    relative_rms: NDArray  # n: each scan's residual RMS over the median scan's
    unusual: list[int]  # the outlying scans
    reasons: dict[int, str]  # for the outliers that have a reason other than a large residual
    clear_faults: list[int]  # the outliers whose reason sets them clearly apart from the rest

    def including(self, reasons: dict[int, str]) -> "OutlierReport":
        """Return a report that also lists these scans. One that has a reason already keeps it."""
        unusual = sorted({*self.unusual, *reasons})
        return replace(self, unusual=unusual, reasons=reasons | self.reasons)

    def extreme_residuals(self, expected_sds: NDArray | None = None) -> list[int]:
        """Return the outliers whose residuals lie far above the other scans', largest first.

        If a model's weights expect some scans to be noisier, their residuals must exceed that too.
        """
        listed = np.isin(np.arange(len(self.relative_rms)), self.unusual)
        if expected_sds is not None:
            listed &= self.relative_rms > NOTICE_RATIO * expected_sds / np.median(expected_sds)
        return _above_jump(self.relative_rms, listed & (self.relative_rms > NOTICE_RATIO))


@dataclass(frozen=True, eq=False)
class _Scaling:
    levels: NDArray  # n: the mean magnitude of each scan's non-zero values
    scales: NDArray  # n: each scan's scale over the median scan's
    extents: NDArray  # n: the number of non-zero nodes over the median scan's, at most 1
    is_sparse: bool  # The scans overlap little, as lesion masks do.


@dataclass(frozen=True)
class _Fault:
    reason: str
    is_clear: bool


Faults = dict[int, _Fault]


def find_outliers(sample: NodeSample, U: NDArray, min_coverage: float | None) -> OutlierReport:
    """Screen every scan. `U` is an n×k orthonormal basis of the design."""
    n_nodes = max(len(sample.weights), 1)
    with np.errstate(all="ignore"):
        scaling = _measure_scales(sample)
        misaligned, unlike = _spatial_faults(sample, scaling, U)
        scaled = _scale_faults(scaling, U) if _has_steady_scale(scaling, n_nodes) else {}
        suspects = unlike | misaligned | scaled
        relative, excess = _relative_residuals(sample, U, list(suspects), min_coverage)
        # Values that the design predicts are not a fault, however unlike the rest they are.
        is_scaled = scaling.is_sparse | (excess / np.log(scaling.scales) > MIN_UNEXPLAINED)
        faults = {i: x for i, x in unlike.items() if relative[i] > RAISED_RESIDUAL} | misaligned
        faults |= {i: x for i, x in scaled.items() if is_scaled[i]}
        if len(faults) < len(suspects):
            relative = _relative_residuals(sample, U, list(faults), min_coverage)[0]
    logs = np.log(np.maximum(relative, 1e-6))
    spread = max(_robust_sd(logs), (2 * n_nodes) ** -0.5)  # The latter is that of white noise.
    limit = max(np.log(LISTED_RATIO), Z_LISTED * spread)
    unusual = sorted({*faults, *np.flatnonzero(logs > limit).tolist()})
    reasons = {i: fault.reason for i, fault in faults.items()}
    clear = sorted(i for i, fault in faults.items() if fault.is_clear)
    return OutlierReport(relative, unusual, reasons, clear)


def _measure_scales(sample: NodeSample) -> _Scaling:
    """Measure each scan's scale: by its mean magnitude, or by its peak if the scans are sparse."""
    magnitudes, weights = np.abs(sample.values), sample.weights
    observed = np.isfinite(magnitudes)
    magnitudes[~observed] = 0
    nonzero = magnitudes > 0
    totals, extents, counts = magnitudes @ weights, nonzero @ weights, nonzero.sum(axis=0)
    # Values may be missing where they are large or small, so adjust for each node's usual level.
    usual = np.nan_to_num(extents / totals, posinf=0) @ magnitudes / np.maximum(counts, 1)
    levels = totals / (nonzero @ (weights * usual).astype(np.float32))
    is_known = np.isfinite(levels) & (levels > 0)
    levels[~is_known] = median = np.median(levels[is_known]) if is_known.any() else 1
    overlap = weights @ (counts**2 / np.maximum(observed.sum(axis=0), 1)) / (weights @ counts)
    if overlap > SPARSE_OVERLAP:
        return _Scaling(levels, levels / median, np.fmin(extents / np.median(extents), 1), False)
    # The sample may miss a lesion, so compare peaks. Downsampling lowers a small lesion's peak.
    peaks = np.where(np.isfinite(sample.peaks), sample.peaks, magnitudes.max(axis=1, initial=0))
    is_large = extents > np.median(extents)
    scales = peaks / np.median(peaks[is_large] if is_large.any() else peaks)
    return _Scaling(levels, np.where(is_large | (scales > 1), scales, 1), np.ones(len(peaks)), True)


def _has_steady_scale(scaling: _Scaling, n_nodes: int) -> bool:
    """Return whether a scan's scale can be judged. A few values near 0 may be tiny by chance."""
    spread = _robust_sd(np.log(scaling.levels))
    return n_nodes > FEW_NODES or spread < np.log(LISTED_RATIO) / 2


def _scale_faults(scaling: _Scaling, U: NDArray) -> Faults:
    """Find the scans whose values are much larger or smaller than the others'.

    A scan that covers only part of the image says less about its scale, and is weighted down.
    """
    logs = np.nan_to_num(np.log(scaling.scales), posinf=0, neginf=0) * np.sqrt(scaling.extents)
    z, clear = _z_scores(logs, np.abs(logs) > np.log(LISTED_RATIO), U), set()
    for side in logs, -logs:
        clear.update(_above_jump(np.exp(side), (side > 0) & (z > Z_CLEAR)))
        clear.update(_above_jump(np.exp(side), (side > 0) & (z > Z_LISTED), 2 * JUMP_RATIO))
    return {
        i: _Fault(f"values are {float(f'{scaling.scales[i]:.2g}'):,g}× the others'", i in clear)
        for i in np.flatnonzero(z > Z_LISTED).tolist()
    }


def _spatial_faults(sample: NodeSample, scaling: _Scaling, U: NDArray) -> tuple[Faults, Faults]:
    """Return the misaligned scans, and the scans that lack the others' spatial pattern.

    The latter are known by losing little fit under any misalignment, where the others lose much.
    """
    if scaling.is_sparse or not sample.misalignments:
        return {}, {}
    gains, errors = alignment_gains(
        sample.values, sample.misalignments, sample.references, scaling.levels, sample.weights
    )
    is_whole, mean = scaling.extents > MIN_EXTENT, gains.mean(axis=1)
    loss = -np.median(mean)
    z = _z_scores(mean, is_whole & (mean > -loss / 2) & (loss > Z_CLEAR * _robust_sd(mean)), U)
    clear = _above_jump(mean + loss, z > Z_CLEAR)
    unlike = {
        i: _Fault("shares little of the others' spatial pattern", i in clear)
        for i in np.flatnonzero(z > Z_LISTED).tolist()
    }
    is_better = is_whole[:, None] & (gains > Z_LISTED * errors)
    return _alignment_faults(gains, is_better, sample.misalignments, U), unlike


def _alignment_faults(
    gains: NDArray, is_better: NDArray, misalignments: list[Misalignment], U: NDArray
) -> Faults:
    """Find the scans that fit better under some misalignment, and name the best one for each.

    `gains` is scans × misalignments, and `is_better` marks the gains that exceed their noise.
    """
    z, losses, faults = np.zeros(gains.shape), -np.median(gains, axis=0), {}
    for j in np.flatnonzero(is_better.any(axis=0)):
        gain = gains[:, j]
        if losses[j] > MIN_LOSS_SDS * _robust_sd(gain):
            z[:, j] = _z_scores(gain, is_better[:, j] & (gain > MIN_REGAINED * losses[j]), U)
    best = np.where((z > Z_LISTED).any(axis=1), np.argmax(gains * (z > Z_LISTED), axis=1), -1)
    for j in set(best.tolist()) - {-1}:
        # A scan that has another misalignment must not hide the jump below these.
        clear = _above_jump((gains[:, j] + losses[j]) * np.isin(best, (j, -1)), z[:, j] > Z_CLEAR)
        for i in np.flatnonzero(best == j).tolist():
            faults[i] = _Fault(f"fits better when {misalignments[j].name}", i in clear)
    return faults


def _z_scores(scores: NDArray, eligible: NDArray, U: NDArray) -> NDArray:
    """Return the absolute z-score of each eligible scan against the scans that are not suspect.

    It is 0 where the score is near the median, or where the design explains it.
    """
    deviations, z = scores - np.median(scores), np.zeros(len(scores))
    suspect = eligible & (np.abs(deviations) > Z_SUSPECT * _robust_sd(scores))
    rest = scores[~suspect]
    if suspect.any() and len(rest) >= MIN_SCANS - 1:
        from scipy.special import ndtri, stdtr

        unexplained = deviations - U @ (_pseudoinverse(U, suspect) @ deviations)
        suspect &= unexplained / deviations > MIN_UNEXPLAINED
        sd = min(rest.std(ddof=1), 2 * _robust_sd(rest)) * np.sqrt(1 + 1 / len(rest))
        # Student's t allows for the error in an SD that comes from few scans.
        z[suspect] = -ndtri(stdtr(len(rest) - 1, -np.abs(deviations[suspect]) / sd))
    return z


def _pseudoinverse(U: NDArray, left_out: NDArray) -> NDArray:
    """Return the k×n matrix that gives least-squares coefficients without the `left_out` scans.

    Those keep a tiny weight, so that they determine only what the other scans cannot.
    """
    weighted = U.T * np.where(left_out, 1e-10, 1)
    return np.linalg.solve(weighted @ U, weighted)


def _relative_residuals(
    sample: NodeSample, U: NDArray, faulty: list[int], min_coverage: float | None
) -> tuple[NDArray, NDArray]:
    """Return each scan's residual RMS over the median scan's, and its excess scale.

    The excess is the log of the RMS of the scan's values over the RMS that the fit predicts, and is
    computed only if some scans are `faulty`. Those are left out of the fit, because one image of
    another scale would inflate every scan's residual.
    """
    is_sound = ~np.isin(np.arange(len(U)), faulty)
    pinv = _pseudoinverse(U, ~is_sound)
    squares, actual, expected, coverage = np.zeros((4, len(U)))
    step = max(1, 200_000 // len(U))
    for start in range(0, len(sample.weights), step):
        values, weights = (x[..., start : start + step] for x in (sample.values, sample.weights))
        observed = np.isfinite(values)
        observed &= observed.mean(axis=0) >= (1 if min_coverage is None else min_coverage)
        values = np.where(observed, values, 0).astype(float)
        mean = is_sound @ values / np.maximum(observed[is_sound].sum(axis=0), 1)
        centred = observed * (values - mean)
        residuals = observed * (centred - U @ (pinv @ centred))
        squares += residuals**2 @ weights
        coverage += observed @ weights
        if faulty:
            actual += values**2 @ weights
            expected += (values - residuals) ** 2 @ weights
    # A residual's variance over the noise's: below 1 if the scan was fitted, above 1 if left out.
    variance = 1 - 2 * (U * pinv.T).sum(axis=1) + (U @ (pinv @ pinv.T) * U).sum(axis=1)
    rms = np.sqrt(squares / np.where(coverage > 0, coverage, 1) / np.maximum(variance, 1e-6))
    median = np.median(rms)
    return rms / (median or 1.0), np.log(actual / (expected + coverage * median**2)) / 2


def _above_jump(scores: NDArray, listed: NDArray, ratio: float = JUMP_RATIO) -> list[int]:
    """Return the listed scans that lie above a jump in the sorted scores, largest first.

    A jump is where one score is over `ratio` times the next. A distribution's own tail has none.
    """
    order = np.argsort(-scores, kind="stable")
    jumps = np.flatnonzero((scores[order[:-1]] > ratio * scores[order[1:]]) & listed[order[:-1]])
    return [i for i in order[: jumps[-1] + 1].tolist() if listed[i]] if len(jumps) else []


def _robust_sd(values: NDArray) -> float:
    """Return the median absolute deviation, scaled to estimate a normal distribution's SD."""
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))
