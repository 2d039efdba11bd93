"""Weights from first-level variances: 1 / (vᵢ + τ²), with τ² by REML at each node.

This is random-effects meta-regression (Viechtbauer, 2005, Journal of Educational and Behavioral
Statistics 30:261). The standard error is rescaled by the weighted residuals, which is the method of
Knapp and Hartung (2003, Statistics in Medicine 22:2693).

Where the variances differ widely, the restricted likelihood may have several maxima. So it is first
taken on a grid in log(τ² + the least variance), and each maximum there is then refined.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.model.nodewise.cholesky import dot, factorise, log_product
from gfmr_cli.model.nodewise.weighted.least_squares import ScanValues, SharedColumns
from gfmr_cli.model.nodewise.weighted.weighting import Weighting
from gfmr_cli.solvers.kernels.jit import kernel, subroutine

STEP, TOLERANCE = 1.0, 1e-3  # in that logarithm
# The least variance counts as at least this fraction of the top of the grid, lest weights overflow.
LEAST_VARIANCE = 1e-12
MOST_POINTS, MOST_STEPS = 32, 40
GOLDEN = 0.382
NEAR = 0.1  # A parabola through points that are further apart cannot end the search.


class FirstLevelVariances(Weighting):
    """Its one parameter is τ², the variance between scans beyond their own."""

    name = "first-level variances"

    def key(self) -> dict[str, Any]:
        return {"name": self.name, "step": STEP, "tolerance": TOLERANCE}

    def estimate(self, columns: SharedColumns, values: ScanValues) -> NDArray:
        assert values.variances is not None
        (n, m), k = values.effects.shape, columns.U.shape[1] + len(values.confounds)
        own = np.stack([x.T for x in (*values.confounds, values.effects)], axis=1)
        rows = np.vstack([columns.U.T, np.empty(own.shape[1:])]).copy()
        shapes = n, n, n, n, (k + 1, k + 1), (k, k)
        work = _Workspace._make([rows, *map(np.zeros, shapes), np.ones(k, bool)])
        tau2 = np.empty((1, m))
        _search(np.ascontiguousarray(own), values.variances.T.astype(float, "C"), work, tau2[0])
        return tau2

    def weights(self, values: ScanValues, parameters: NDArray) -> NDArray:
        total = values.variances + parameters[0]
        least = LEAST_VARIANCE * total.max(axis=0)
        return values.normalised(np.divide(least, np.maximum(total, least, out=total), out=total))


class _Workspace(NamedTuple):
    """What one node after another uses."""

    rows: NDArray  # (k + 1)×n: the columns, and last the effects
    variances: NDArray  # n: in units of the top of the grid; infinite where a value is missing
    weights: NDArray  # n
    weighted: NDArray  # n
    totals: NDArray  # n: vᵢ + τ², or 1 where a value is missing
    system: NDArray  # (k + 1)²
    gram: NDArray  # k×k: that of the observed scans, unweighted
    is_kept: NDArray  # k


@kernel
def _search(own: NDArray, variances: NDArray, work: _Workspace, tau2: NDArray) -> None:
    """Fill in τ² from m × columns × n confounds and effects, and m×n variances, 0 if missing."""
    (m, c, n), k, grid = own.shape, len(work.gram), np.empty(MOST_POINTS)
    for v in range(m):
        for j in range(c):
            row, source = work.rows[k + 1 - c + j], own[v, j]
            for i in range(n):
                row[i] = source[i]
        least, most, count = np.inf, 0.0, 0
        for i in range(n):
            is_seen = variances[v, i] > 0
            work.weights[i], count = is_seen, count + is_seen
            least = min(least, variances[v, i] if is_seen else np.inf)
            most = max(most, variances[v, i])
        _products(work)
        for j in range(k):
            work.gram[j, j] = work.system[j, j]
        df = count - factorise(work.system, k, work.gram, work.is_kept, True)
        squares, tau2[v] = work.system[k, k], 0.0
        if df < 1 or not squares > 0:
            continue
        top = max(most, 2 * squares / df)  # The likelihood falls beyond this τ².
        least = max(least / top, LEAST_VARIANCE)
        for i in range(n):
            work.variances[i] = max(variances[v, i] / top, least) if work.weights[i] else np.inf
            work.rows[k, i] *= 1 / np.sqrt(top)
        width = np.log1p(1 / least)
        last = max(int(np.ceil(width / STEP)), 2)
        step, best = width / last, np.inf
        for j in range(last + 1):
            grid[j] = _criterion(work, least, j * step)
        for j in range(last + 1):
            below, above = max(j - 1, 0), min(j + 1, last)
            if grid[j] <= min(grid[below], grid[above]):
                points = below * step, j * step, above * step
                place, value = _refine(work, least, points, (grid[below], grid[j], grid[above]))
                if value < best:
                    best, tau2[v] = value, top * least * np.expm1(place)


@subroutine
def _refine(
    work: _Workspace, least: float, points: tuple[float, ...], values: tuple[float, ...]
) -> tuple[float, float]:
    """Return the minimum and its value, given three points of which the middle one is lowest.

    Each step goes to the vertex of the parabola through the three lowest points so far. If that
    lies outside the bracket, it divides the bracket by the golden section.
    """
    (low, x, high), (f_y, f_x, f_z) = points, values
    y, z = low, high
    for _ in range(MOST_STEPS):
        r, s = (x - y) * (f_x - f_z), (x - z) * (f_x - f_y)
        move = ((x - z) * s - (x - y) * r) / (2 * (r - s))
        if not low < x < high:  # At an end of the grid, only the slope matters.
            move = TOLERANCE if x == low else -TOLERANCE
        elif not low < x + move < high:
            move = GOLDEN * (high - x if high - x > x - low else low - x)
        elif abs(move) < TOLERANCE / 2:
            if max(abs(x - y), abs(x - z)) < NEAR:
                break
            move = min(NEAR / 10, GOLDEN * max(high - x, x - low)) * (
                1 if high - x > x - low else -1
            )
        new, f_new = x + move, _criterion(work, least, x + move)
        if f_new < f_x:
            low, high = (x, high) if move > 0 else (low, x)
            if x == y:
                y, f_y = z, f_z
            x, y, z, f_x, f_y, f_z = new, x, y, f_new, f_x, f_y
        else:
            low, high = (low, new) if move > 0 else (new, high)
            if f_y > f_z:
                y, f_y = z, f_z
            z, f_z = new, f_new
        if high - low <= 1.5 * TOLERANCE:
            break
    return x, f_x


@subroutine
def _criterion(work: _Workspace, least: float, place: float) -> float:
    """Return −2 log restricted likelihood, less a constant, at τ² = least·(exp(place) − 1)."""
    k, n, tau2 = len(work.gram), len(work.weights), least * np.expm1(place)
    variances, weights, totals = work.variances, work.weights, work.totals
    for i in range(n):
        weights[i] = 1 / (variances[i] + tau2)
        totals[i] = variances[i] + tau2 if variances[i] < np.inf else 1.0
    _products(work)
    factorise(work.system, k, work.gram, work.is_kept, False)
    total = log_product(totals, n) + work.system[k, k]
    for j in range(k):
        total += 2 * np.log(work.system[j, j])
    return total if np.isfinite(total) else np.inf


@subroutine
def _products(work: _Workspace) -> None:
    """Put the lower half of the rows' weighted Gram matrix into the system."""
    rows, weights, weighted = work.rows, work.weights, work.weighted
    for j in range(len(rows)):
        row = rows[j]
        for i in range(len(weights)):
            weighted[i] = weights[i] * row[i]
        for h in range(j + 1):
            work.system[j, h] = dot(weighted, rows[h], len(weights))
