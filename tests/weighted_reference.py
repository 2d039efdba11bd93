"""Small studies with weights and confound images, and their fits by plain algebra and CVXPY."""

import cvxpy as cp
import numpy as np
from reference import residuals, with_missing


class Layered:
    """30 scans of three sites at 18 nodes, with variances and a confound that follows X[:, 0]."""

    def __init__(self, seed=0, n=30, M=18, is_complete=True):
        rng = np.random.default_rng(seed)
        self.X = np.column_stack([rng.permutation(np.arange(n) % 2), rng.normal(size=n)])
        self.site = np.arange(n) * 3 // n
        self.others = np.eye(3)[self.site, 1:]
        self.free = np.column_stack([np.ones(n), self.others])
        self.grey = 5 + self.X[:, :1] + rng.normal(size=(n, M))
        self.variances = (1 + 2 * self.site[:, None]) * np.exp(rng.normal(size=(n, M)))
        effects = np.repeat(rng.normal(size=(2, 3)), -(-M // 3), axis=1)[:, :M]
        noise = np.sqrt(self.variances + 0.5) * rng.normal(size=(n, M))
        self.Y = 20 + self.X @ effects + self.grey / 2 + self.site[:, None] + noise
        self.Y = self.Y if is_complete else with_missing(self.Y)
        self.coverage = None if is_complete else 0.3

    def given(self, *names):
        every = {
            "variance_groups": self.site,
            "variances": self.variances,
            "image_confounds": self.grey,
        }
        return {"confounds": self.others, **{name: every[name] for name in names}}

    def weights(self, model):
        """Those that the fit's own variances give, with a mean of 1 over each node's scans."""
        variances = np.ones(self.Y.shape)
        if model.tau2_ is not None:
            variances = self.variances + model.tau2_
        if model.group_variances_ is not None:
            variances = model.group_variances_[self.site]
        weights = np.where(np.isfinite(self.Y), 1 / variances, np.nan)
        return np.nan_to_num(weights / np.nanmean(weights, axis=0))

    def adjusted_for(self, node, given):
        return np.column_stack([self.free, *[self.grey[:, node]] * ("image_confounds" in given)])


EXTENSIONS = [
    ("image_confounds",),
    ("variances",),
    ("variance_groups",),
    ("variances", "image_confounds"),
    ("variance_groups", "image_confounds"),
]


def whitened_residuals(values, columns, weights):
    roots = np.sqrt(weights)[:, None]
    return residuals(roots * np.nan_to_num(values.reshape(len(roots), -1)), roots * columns)


def weighted_optimum(study, given, weights, D, lam):
    """Return the exact maps, and a function that gives others' distance in standard errors."""
    G, loss, own, squares, df = cp.Variable((2, study.Y.shape[1])), 0, [], 0, 0
    for v, (y, w) in enumerate(zip(study.Y.T, weights.T, strict=True)):
        free = study.adjusted_for(v, given)
        others = cp.Variable(free.shape[1])
        fitted = study.X @ G[:, v] + free @ others
        loss += cp.sum_squares(cp.multiply(np.sqrt(w), np.nan_to_num(y) - fitted)) / 2
        own.append(whitened_residuals(study.X, free, w))
        design = np.hstack([study.X, free])
        squares += np.sum(whitened_residuals(y, design, w) ** 2)
        df += np.count_nonzero(w) - np.linalg.matrix_rank(design[w > 0])
    penalty = cp.sum(cp.abs(residuals(study.X, study.free) @ G @ D))
    cp.Problem(cp.Minimize(loss + lam * penalty)).solve(
        cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-11, tol_feas=1e-10
    )

    def distance(maps):
        apart = sum(np.sum((x @ b) ** 2) for x, b in zip(own, (maps - G.value).T, strict=True))
        return np.sqrt(apart / maps.size / (squares / df))

    return G.value, distance


def restricted_deviance(X, y, variances):
    """Return −2 log restricted likelihood, less a constant, for known variances."""
    weights = 1 / variances
    squares = np.sum(whitened_residuals(y, X, weights) ** 2)
    return np.log(variances).sum() + np.linalg.slogdet(X.T * weights @ X)[1] + squares
