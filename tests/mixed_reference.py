"""Mixed models by the textbook's dense formulas, and small studies to try them on."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from gfmr_cli import GFMR, Graph


def covariance(terms):
    """Return V = I + Σ ZΨZᵀ within levels. Each term is (levels, Z, Ψ)."""
    parts = (np.equal.outer(levels, levels) * (Z @ Psi @ Z.T) for levels, Z, Psi in terms)
    return np.eye(len(terms[0][0])) + sum(parts)


@dataclass
class Gls:
    """Generalised least squares on the values that are not NaN."""

    beta: np.ndarray
    precision: np.ndarray  # XᵀV⁻¹X
    scale: float
    criterion: float  # −2 log restricted likelihood, as lme4 reports it

    @classmethod
    def of(cls, X, y, V):
        seen = np.isfinite(y)
        X, y, V = X[seen], y[seen], V[np.ix_(seen, seen)]
        weighted, df = np.linalg.solve(V, X), len(y) - X.shape[1]
        beta = np.linalg.solve(X.T @ weighted, weighted.T @ y)
        scale = (y - X @ beta) @ np.linalg.solve(V, y - X @ beta) / df
        logs = np.linalg.slogdet(V)[1] + np.linalg.slogdet(X.T @ weighted)[1]
        return cls(beta, X.T @ weighted, scale, logs + df * (1 + np.log(2 * np.pi * scale)))

    @property
    def variances(self):
        return self.scale * np.diag(np.linalg.inv(self.precision))


def reml(X, y, V_at, starts):
    """Return the best fit that Nelder and Mead's search finds, and its V."""
    options = {"xatol": 1e-6, "fatol": 1e-9, "maxiter": 3000}

    def criterion(theta):
        return Gls.of(X, y, V_at(theta)).criterion

    found = (minimize(criterion, x, method="Nelder-Mead", options=options) for x in starts)
    V = V_at(min(found, key=lambda x: x.fun).x)
    return Gls.of(X, y, V), V


@dataclass
class Trial:
    """Two arms with unequal numbers of visits. The columns of X are arm:time, arm and time."""

    X: np.ndarray
    Y: np.ndarray
    subject: np.ndarray
    Z: np.ndarray

    @classmethod
    def draw(cls, seed, n=20, M=12, slope_sd=0.5, effect=0.0, missing=0.0):
        rng = np.random.default_rng(seed)
        subject = np.repeat(np.arange(n), rng.integers(2, 6, n))
        time = (
            np.arange(len(subject)) - np.searchsorted(subject, subject) + rng.random(len(subject))
        )
        X = np.column_stack([subject % 2 * time, subject % 2, time])
        intercepts, slopes = rng.normal(size=(2, n, M))[:, subject]
        Y = 50 + np.linspace(0.5, 2, M) * intercepts + slope_sd * time[:, None] * slopes
        Y += rng.normal(size=Y.shape) + effect * np.outer(X[:, 0], np.arange(M) < M // 3)
        Y[:, ::2][rng.random(Y[:, ::2].shape) < missing] = np.nan
        return cls(X, Y, subject, np.column_stack([np.ones(len(time)), time]))

    @property
    def design(self):
        return np.column_stack([self.X, np.ones(len(self.X))])

    def effects(self, q=2):
        return {"groups": self.subject, "random": self.Z[:, :q]}

    def model(self, method="ols", **options):
        coverage = 0.5 if np.isnan(self.Y).any() else None
        return GFMR(Graph.chain(self.Y.shape[1]), method=method, min_coverage=coverage, **options)

    def fit(self, method="ols", q=2, **options):
        return self.model(method, **options).fit(self.X, self.Y, **self.effects(q))

    def V_at(self, theta):
        factor = np.array([[theta[0], 0], theta[1:]])
        return covariance([(self.subject, self.Z, factor @ factor.T)])

    def V_of(self, fitted, node):
        Psi = fitted.random_covariance_[..., node] / fitted.residual_variance_[node]
        return covariance([(self.subject, self.Z[:, : len(Psi)], Psi)])
