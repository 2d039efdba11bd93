"""Function-on-scalar regression by variational Bayes, a rival of GFMR.

Goldsmith and Kitago (2016), Assessing systematic effects of stroke on motor control by using
hierarchical function-on-scalar regression, JRSS C 65:215. With Θ a cubic B-spline basis,

    Y = (X B + Z U) Θᵀ + E,    each row of E ~ N(0, Σ),    Σ ~ inverse Wishart(ν, Ψ),
    Bₖ ~ N(0, σₖ² P⁻¹),    Uᵢ ~ N(0, σ² P⁻¹),    P = α P₀ + (1 − α) P₂,

where Z marks each scan's subject, P₀ and P₂ penalize a curve's square and that of its second
derivative, and the variances have inverse-gamma priors. The posterior is approximated by a product
of factors for the coefficients, for each variance, and for Σ.

Only the paper's abstract could be opened, and none of its authors' code was read. The model follows
the published description from memory, and these choices are ours:

- Fixed effects act on scans, so X may vary within a subject. For covariates that do not, this is
  the same as centring each subject's curve on the fixed effects.
- B and U share one factor, so neither has to wait for the other to converge.
- The penalties are sums over the points, a unit apart. A grid takes the tensor product of the
  bases, and adds up the second derivatives' penalties along its axes.
- By default there are as many splines as points, and the penalty does all the smoothing.
- Each variance's prior is centred on its least-squares estimate, but is weak. Least squares is
  rough, so a strong prior smooths too little.
- Σ's prior is strong, so Σ stays near Ψ/ν. Under a weak one, Σ takes a shrunk effect's misfit for
  noise, and images are smoothed too much.
- For curves, Ψ/ν is the covariance of least-squares residuals, within subjects, shrunk towards
  white noise so that it has an inverse.
- For images, Ψ/ν is white noise of the residuals' variance, and the coefficients' factor is split
  further, along the penalty's eigenvectors. Σ is still unstructured, but is never formed.

The priors' strengths and the default α were set for the least error in a few trial studies:
simulated images on other seeds than the benchmarks', and effects planted in refund_dti.
"""

from __future__ import annotations

from functools import cache, partial, reduce

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import cho_factor, cho_solve, eigh, null_space

from gfmr_cli.model.nodewise.sums import assign_folds

ALPHAS = 1e-1, 1e-3, 1e-5
PRIOR_WEIGHT = 1e-4  # of a variance's prior, relative to its coefficients
PRIOR_FREEDOM = 100  # ν, per scan and per point
MAX_ITER = 200
TOLERANCE = 1e-3  # on each map's change, over the noise in a least-squares fit of it alone


def variational_fosr(
    shape: tuple[int, ...], X, Y, subjects=None, n_basis=None, alpha: float = 0.1
) -> np.ndarray:
    """Return the p×M posterior means of the fixed effects.

    X is n×p and Y is n×M, with M = prod(shape) in C order. Neither is centred. `subjects` labels
    the scans, and gives each subject a random curve. X may vary within subjects. `n_basis` counts
    the splines along each axis, from 4 up to its length, which is the default.

    Subjects' curves share the penalty. If they are rough and α is very small, their variance grows
    until the intercept is shrunk into the other effects. `tuned_fosr` sees that in its errors.
    """
    return _Study(shape, X, Y, subjects, n_basis).fit(alpha)


def tuned_fosr(shape: tuple[int, ...], X, Y, subjects=None, n_basis=None) -> np.ndarray:
    """The p×M maps at the α with the least error in held-out subjects."""
    groups = np.arange(len(X)) if subjects is None else np.unique(subjects, return_inverse=True)[1]
    folds, errors = assign_folds(groups, 0), 0
    for fold in np.unique(folds):
        out = folds == fold
        study = _Study(shape, X[~out], Y[~out], None if subjects is None else groups[~out], n_basis)
        errors += np.array([np.sum((Y[out] - X[out] @ study.fit(alpha)) ** 2) for alpha in ALPHAS])
    return variational_fosr(shape, X, Y, subjects, n_basis, ALPHAS[np.argmin(errors)])


class _Study:
    """The data, the basis and Σ's prior, which the fits at every α share."""

    def __init__(self, shape: tuple[int, ...], X, Y, subjects, n_basis) -> None:
        sizes = np.broadcast_to(shape if n_basis is None else n_basis, len(shape))
        if np.any((sizes < 4) | (sizes > shape)):
            raise ValueError("Each axis takes from 4 splines up to as many as it has points.")
        self.bases, roughness = zip(*map(_axis_basis, shape, sizes), strict=True)
        self.roughness = reduce(np.add.outer, roughness).ravel()
        self.X, self.Y = np.asarray(X, float), np.asarray(Y, float)
        self.Z = np.zeros((len(X), 0))
        if subjects is not None:
            self.Z = np.equal.outer(subjects, np.unique(subjects)).astype(float)
        self.visits, self.totals = self.Z.sum(axis=0)[:, None], self.Z.T @ self.X
        self.gram = self.X.T @ self.X
        residuals = _residuals(self.X, self.Y, self.Z)
        self.variance, nu = np.mean(residuals**2), PRIOR_FREEDOM * sum(self.Y.shape)
        self.psi = nu * (_shrunk_covariance(residuals) if len(shape) == 1 else self.variance)
        self.freedom = nu + len(X)  # of Σ's factor

    def fit(self, alpha: float) -> np.ndarray:
        bases, penalty = self.bases, alpha + (1 - alpha) * self.roughness
        scores = _multiply(self.Y, bases)
        B = np.linalg.pinv(self.X) @ scores
        U = self.Z.T @ (scores - self.X @ B) / self.visits
        # There is a variance for each fixed effect, and a last one for all the subjects.
        counts = np.r_[np.full(len(B), len(penalty)), max(U.size, 1)]
        start = np.maximum(_squares(B, U, penalty), 1e-100)
        precisions, fitted, spread = counts / start, self.X @ B + self.Z @ U, 0
        if len(bases) == 1:
            update = partial(self._update_curves, bases[0], penalty)
        else:
            outside = self.Y @ self.Y.T - scores @ scores.T
            update = partial(self._update_images, scores, outside, penalty)
        limit = TOLERANCE**2 * self.variance * self.Y.shape[1]
        for step in range(MAX_ITER):
            before, (B, U, used, spread) = B, update(fitted, spread, precisions)
            if step and np.max(np.diag(self.gram) * np.sum((B - before) ** 2, axis=1)) < limit:
                break
            # MacKay's form of the update has the same fixed point, and reaches it in fewer steps.
            squares, fitted = _squares(B, U, penalty), self.X @ B + self.Z @ U
            precisions = (PRIOR_WEIGHT * counts + used) / (PRIOR_WEIGHT * start + squares)
        return _multiply(B, [basis.T for basis in bases])

    def _update_curves(self, basis, penalty, fitted, spread, precisions):
        """Update Σ, then the coefficients, along axes that make both Σ⁻¹ and P diagonal.

        `spread` is the posterior covariance of the fitted curves, summed over the scans.
        """
        residuals = self.Y - fitted @ basis.T
        scale = cho_factor(self.psi + residuals.T @ residuals + spread)
        weighted = self.freedom * cho_solve(scale, basis)
        ratios, axes = eigh(np.diag(penalty), basis.T @ weighted)
        priors = np.outer(ratios, precisions)
        B, U, used = self._effects(self.Y @ (weighted @ axes), priors)
        root = basis @ axes
        return B @ axes.T, U @ axes.T, used.sum(axis=0), root * used.sum(axis=1) @ root.T

    def _update_images(self, scores, outside, penalty, fitted, spread, precisions):
        """The same by Woodbury's identity, since Σ's scale is a diagonal plus a matrix of rank n.

        `spread` is diagonal in the basis, and `outside` is the n×n Gram matrix of the rest of Y.
        """
        residuals, diagonal = scores - fitted, self.psi + spread
        scaled = residuals / diagonal
        inner = np.eye(len(scores)) + outside / self.psi + scaled @ residuals.T
        pull = np.linalg.inv(inner) @ scaled
        # Σ⁻¹ is at most `bound`, so a step that takes it for the curvature cannot overshoot.
        bound = self.freedom / diagonal
        working = fitted + pull * diagonal
        B, U, _ = self._effects(working, np.outer(penalty / bound, precisions))
        weights = bound - self.freedom * np.sum(pull * scaled, axis=0)
        used = self._effects(working, np.outer(penalty / weights, precisions))[2]
        return B, U, used.sum(axis=0), used.sum(axis=1) / weights

    def _effects(self, T, priors):
        """Ridge regressions of each column of T (n×K) on X and Z, at K×(p + 1) prior precisions.

        Returns B, U, and the K×(p + 1) degrees of freedom that each prior leaves to the data.
        """
        (n_subjects, p), fixed, random = self.totals.shape, priors[:, :-1], priors[:, -1]
        shares, sums = 1 / (self.visits + random), self.Z.T @ T
        outer = (self.totals[:, :, None] * self.totals[:, None]).reshape(n_subjects, p * p)
        precision = self.gram - (shares.T @ outer).reshape(-1, p, p)
        covariance = np.linalg.inv(precision + fixed[:, None] * np.eye(p))
        B = np.einsum("kab,bk->ak", covariance, self.X.T @ T - self.totals.T @ (shares * sums))
        variances = shares + shares**2 * (outer @ covariance.reshape(-1, p * p).T)
        used = 1 - fixed * np.einsum("kaa->ka", covariance), np.sum(1 - random * variances, axis=0)
        return B, shares * (sums - self.totals @ B), np.column_stack(used)


def _squares(B: np.ndarray, U: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """The penalty on each fixed effect, and that on all the subjects."""
    return np.r_[B**2 @ penalty, np.sum(U**2 @ penalty)]


def _residuals(X, Y, Z) -> np.ndarray:
    """Independent rows of noise: what X and the subjects leave of Y, or else what X does."""
    for design in np.hstack([X, Z]), X:
        rest = null_space(design.T)
        if rest.shape[1] > 1:
            return rest.T @ Y
    raise ValueError("The noise needs at least two more scans than X has columns.")


def _shrunk_covariance(residuals: np.ndarray) -> np.ndarray:
    """Oracle approximating shrinkage, towards white noise of the same variance."""
    n, M = residuals.shape
    S = residuals.T @ residuals / n
    trace, square = np.trace(S), np.sum(S**2)
    share = min(1, (square + trace**2) / ((n + 1) * (square - trace**2 / M)))
    return (1 - share) * S + share * trace / M * np.eye(M)


@cache
def _axis_basis(length: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal columns that span the splines, and the second derivative's penalty on each.

    The outer intervals are twice as long, so that there may be as many splines as points.
    """
    t, knots = np.arange(length), np.delete(np.linspace(0, length - 1, size), [1, -2])
    splines = BSpline(np.pad(knots, 3, "edge"), np.eye(size), 3)
    values, second_derivatives = splines(t), splines(t, 2)
    roughness, eigenvectors = eigh(second_derivatives.T @ second_derivatives, values.T @ values)
    return values @ eigenvectors, np.maximum(roughness, 0)


def _multiply(maps: np.ndarray, matrices) -> np.ndarray:
    """Flattened maps, times the Kronecker product of one matrix for each axis."""
    tensors = maps.reshape(len(maps), *map(len, matrices))
    for matrix in matrices:
        tensors = np.tensordot(tensors, matrix, (1, 0))
    return tensors.reshape(len(maps), -1)
