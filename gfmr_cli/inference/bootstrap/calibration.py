"""The bias and the degrees of freedom of a least-squares map's bootstrap variance.

A resample's OLS estimate is a weighted sum of the scans, and the weights depend on the design
alone. So under equal variances the bootstrap variance has a known mean and, by the approximation of
Satterthwaite (1946, Biometrics Bulletin 2:110), known degrees of freedom. That accounts for few
subjects, rare categories and few replicates alike.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.basis import Basis
from gfmr_cli.design.basis.levels import LevelElimination
from gfmr_cli.inference.runner import generator
from gfmr_cli.model.estimators.refitting import Resample
from gfmr_cli.model.linalg import inverse_root
from gfmr_cli.model.nodewise.schur import ROUNDING, SchurComplement
from gfmr_cli.model.study import Study
from gfmr_cli.runtime.limits import slices

MOST_RESAMPLES = 400
MOST_DESIGNS = 24  # are worked out for a map. Any other local one follows the most similar.
VALUES_AT_ONCE = 10_000_000


def calibrate(study: Study, directions: NDArray, n_boot: int, seed: int) -> NDArray:
    """Return its ratio to the true variance, and its df: maps×M, or maps×1 if nodes are alike."""
    basis, found = study.basis, np.empty((2, len(directions), 1))
    numbers = range(min(n_boot, MOST_RESAMPLES))
    for some in slices(len(directions), VALUES_AT_ONCE // (len(numbers) * directions.shape[1])):
        matrices, drawn = [], []
        for resample in (Resample.draw(basis, study.groups, generator(seed, i)) for i in numbers):
            matrices.append(resample.least_squares(directions[some]))
            drawn.append(resample.repeats)
        repeats = np.array(drawn)
        for j, matrix in enumerate(np.swapaxes(matrices, 0, 1), some.start):
            weights = basis.fitted(matrix.T).T if basis.levels else matrix @ basis.U.T
            found[:, j, 0] = _moments(weights * repeats, directions[j] @ directions[j])
    if not (local := (whole := study.nodewise.whole(directions)).precision):
        return found
    variances, weigh = whole.local_variances, _weights_within_levels if basis.levels else _weights
    keys = study.nodewise.design_keys(whole, directions)
    chosen, nearest = zip(*map(_representatives, keys.T), strict=True)
    moments = {}
    for design in np.unique(np.concatenate(chosen)).tolist():  # Each is factorised only once.
        maps = [j for j, designs in enumerate(chosen) if design in designs]
        rows, scan_weights = study.nodewise.local_design(design)
        each = weigh(rows, repeats * scan_weights, directions[maps])
        for j, weights in zip(maps, each, strict=True):
            moments[j, design] = _moments(weights, variances[design, j])
    found = np.repeat(found, study.graph.n_nodes, axis=2)
    for j, designs in enumerate(chosen):
        by_design = np.transpose([moments[j, design] for design in designs.tolist()])
        found[:, j, local.nodes] = by_design[:, nearest[j][local.which]]
    return found


def _moments(weights: NDArray, variance: float) -> tuple[float, float]:
    """Return that ratio and df from resamples×n weights, which are NaN if undetermined."""
    weights = weights[~np.isnan(weights[:, 0])]
    if len(weights) > 1:
        weights -= weights.mean(axis=0)
        gram = weights @ weights.T / ((len(weights) - 1) * variance)
        if (ratio := np.trace(gram)) > 1e-12:
            return ratio, ratio**2 / np.sum(gram**2)
    return np.nan, np.nan


def _weights(basis: Basis, repeats: NDArray, directions: NDArray) -> Iterator[NDArray]:
    """Yield for each direction the scans' weights in each resample's estimate along it."""
    U, shape = basis.U, (len(repeats), len(directions))
    solved, is_lost = np.empty((*shape[::-1], U.shape[1])), np.empty(shape[::-1], bool)
    batches = slices(len(repeats), 2_000_000 // U.size)
    for some in batches:
        grams = (U.T * repeats[some, None]) @ U
        inverses = np.linalg.pinv(grams, 1e-9, hermitian=True)
        H = SchurComplement.of(grams, basis.n_unpenalised)
        is_lost[:, some] = np.isinf(H.variances(directions)).T
        solved[:, some] = [direction @ inverses for direction in directions]
    for rows, lost in zip(solved, is_lost, strict=True):
        weights = np.vstack([rows[some] @ U.T for some in batches]) * repeats
        yield np.where(lost[:, None], np.nan, weights)


def _weights_within_levels(
    basis: Basis, repeats: NDArray, directions: NDArray
) -> Iterator[NDArray]:
    """Yield the same for a basis with `levels`."""
    assert basis.levels
    L, within = basis.levels.count, LevelElimination.of(basis.levels, basis.dense, repeats)
    H = SchurComplement.of(within.gram, basis.n_unpenalised - L)
    is_lost = np.isinf(H.variances_beside(within, directions))
    roots = inverse_root(within.gram, ROUNDING)
    for direction, lost in zip(directions, is_lost.T, strict=True):
        of_dense = np.swapaxes(within.dense_part(direction[None]) @ roots @ roots, 1, 2)
        solved = within.completed(of_dense)[:, :, 0]
        solved[:, :L] += within.inverse_sizes * direction[:L]
        solved[lost] = np.nan
        yield basis.fitted(np.ascontiguousarray(solved.T)).T * repeats


def _representatives(keys: NDArray) -> tuple[NDArray, NDArray]:
    """Return some designs, spread evenly in log key, and for every design the nearest one."""
    if len(keys) <= MOST_DESIGNS:
        return np.arange(len(keys)), np.arange(len(keys))
    is_known = np.isfinite(keys)
    sizes = np.log(np.where(is_known, keys, keys[is_known].max(initial=1e-300)))
    steps = np.round((sizes - sizes.min()) / (np.ptp(sizes) or 1) * (MOST_DESIGNS - 1))
    _, chosen, nearest = np.unique(np.where(is_known, steps, -1), True, True)
    return chosen, nearest
