"""Newton's method on many small problems at once, with derivatives by finite differences.

The REML criterion is smooth in θ, and does not change when a column of Λ changes sign. So θ needs
no bounds: a variance of 0 is an ordinary minimum, or else a saddle that is left along its negative
curvature (Nocedal and Wright, Numerical Optimization, 2006, section 3.4).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

# From the numbers of m problems and m × points × d values of θ to m × points values.
Criterion = Callable[[NDArray, NDArray], NDArray]

DIFFERENCE = 3e-4  # the step of the finite differences, in the units of a large step
TOLERANCE = 1e-5  # A search ends with a step that is expected to gain about this little.
FLAT = 1e-3  # Smaller curvatures are taken for 0.
MOST_STEPS, MOST_HALVINGS = 60, 12
LARGEST = 1e4  # Beyond this θ, the residual variance is lost in rounding.


@dataclass(frozen=True, eq=False)
class Minima:
    theta: NDArray  # m×d
    values: NDArray  # m
    curvatures: NDArray  # m×d: the eigenvalues of the Hessian, in the units of a large step
    axes: NDArray  # m×d×d: its eigenvectors as columns, in the units of θ
    converged: NDArray  # m

    def improve(self, problems: NDArray, other: "Minima") -> None:
        """Take the other search's results for those of the problems in which it did better."""
        margin = np.where(other.converged & ~self.converged[problems], -TOLERANCE, TOLERANCE)
        is_better = other.values < self.values[problems] - margin
        for name, values in vars(self).items():
            values[problems[is_better]] = getattr(other, name)[is_better]


def minimise(
    criterion: Criterion,
    problems: NDArray,
    starts: NDArray,
    units_at: Callable[[NDArray], NDArray],
    tolerance: float = TOLERANCE,
) -> Minima:
    """Descend from m×d starts. `units_at` gives the size of a large step in each entry of θ."""
    (m, d), theta = starts.shape, starts.copy()
    values = criterion(problems, theta[:, None])[:, 0]
    found = Minima(theta, values, np.zeros((m, d)), np.zeros((m, d, d)), np.zeros(m, bool))
    active = np.flatnonzero(np.isfinite(values))
    for _ in range(MOST_STEPS):
        if not len(active):
            break
        units = units_at(theta[active])
        around = theta[active, None] + DIFFERENCE * _stencil(d) * units[:, None]
        rises = np.minimum(criterion(problems[active], around) - values[active, None], 1e6)
        gradient, hessian = _derivatives(rises, d)
        curvatures, axes = np.linalg.eigh(hessian)
        steps, gains = _steps(np.einsum("mi,mij->mj", gradient, axes), curvatures)
        found.curvatures[active], found.axes[active] = curvatures, axes * units[:, :, None]
        moves = np.einsum("mij,mj->mi", found.axes[active], steps)
        # Near a variance of 0 the least curvature changes fast, and the df depend on it.
        flatness = curvatures[:, 0] ** 2 / np.maximum(curvatures[:, -1], 1)
        found.converged[active] = is_done = gains < tolerance * np.clip(flatness, 1e-4, 30)
        theta[active[is_done]] += moves[is_done] * (curvatures[is_done, :1] > 1)
        active, moves, gains = active[~is_done], moves[~is_done], gains[~is_done]
        is_stuck = _backtrack(criterion, problems, found, active, moves)
        found.converged[active[is_stuck]] = gains[is_stuck] < 100 * tolerance
        active = active[~is_stuck & (np.abs(theta[active]).max(axis=1) < LARGEST)]
    return found


def _stencil(d: int) -> NDArray:
    """Return steps up and down each axis, and then up each pair of axes."""
    axes, (first, second) = np.eye(d), np.triu_indices(d, 1)
    return np.vstack([axes, -axes, axes[first] + axes[second]])


def _derivatives(rises: NDArray, d: int) -> tuple[NDArray, NDArray]:
    (up, down, both), (first, second) = np.split(rises, [d, 2 * d], axis=1), np.triu_indices(d, 1)
    hessian = np.empty((len(rises), d, d))
    hessian[:, range(d), range(d)] = up + down
    hessian[:, first, second] = hessian[:, second, first] = both - up[:, first] - up[:, second]
    return (up - down) / (2 * DIFFERENCE), hessian / DIFFERENCE**2


def _steps(slopes: NDArray, curvatures: NDArray) -> tuple[NDArray, NDArray]:
    """Return the steps along the Hessian's axes, and the gain that is expected of each problem."""
    sizes = np.minimum(np.abs(slopes) / np.maximum(np.abs(curvatures), FLAT), 0.7)
    sizes = np.where(curvatures < -FLAT, np.maximum(sizes, 0.2), sizes)
    gains = np.abs(slopes) * sizes - curvatures * sizes**2 / 2
    return np.copysign(sizes, -slopes), gains.sum(axis=1)


def _backtrack(
    criterion: Criterion, problems: NDArray, found: Minima, active: NDArray, moves: NDArray
) -> NDArray:
    """Halve each move until it descends, and make it. Return a mask of those that never did."""
    is_stuck = np.ones(len(active), bool)
    for halvings in range(MOST_HALVINGS):
        if not len(some := active[is_stuck]):
            break
        tried = found.theta[some] + moves[is_stuck] / 2**halvings
        values = criterion(problems[some], tried[:, None])[:, 0]
        descends = values < found.values[some]
        found.theta[some[descends]], found.values[some[descends]] = (
            tried[descends],
            values[descends],
        )
        is_stuck[is_stuck] = ~descends
    return is_stuck
