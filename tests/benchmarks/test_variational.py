import numpy as np
import pytest
from scipy.interpolate import make_interp_spline

from benchmarks import variational
from benchmarks.variational import ALPHAS, tuned_fosr, variational_fosr
from gfmr_cli.model.nodewise.sums import assign_folds


def study(shape, n_subjects, subject_sd=0.0, seed=0):
    """X (intercept, arm, time), Y, unbalanced subjects with gaps in their labels, and the truth."""
    rng = np.random.default_rng(seed)
    visits = rng.integers(1, 5, n_subjects)
    who = np.repeat(np.arange(n_subjects), visits)
    X = np.column_stack([who**0, who % 2, np.concatenate([np.arange(v) for v in visits])])
    t = np.mean([axis / axis.max() for axis in np.indices(shape)], axis=0).ravel()
    truth = np.array([1 + t, np.sin(2 * np.pi * t), np.cos(np.pi * t) / 2])
    own = subject_sd * rng.standard_normal((n_subjects, 4)) @ np.cos(np.outer(range(4), np.pi * t))
    return X, X @ truth + own[who] + rng.standard_normal((len(X), len(t))), 3 * who + 7, truth


def ols(X, Y):
    return np.linalg.lstsq(X, Y, rcond=None)[0]


def error(maps, truth):
    return np.sum((maps - truth) ** 2)


def splines(length, size):
    """A basis from SciPy's interpolating splines, and its second derivatives."""
    curves = make_interp_spline(np.linspace(0, length - 1, size), np.eye(size))
    return curves(np.arange(length)), curves(np.arange(length), 2)


def textbook(shape, X, Y, subjects, size, alpha):
    """Plain coordinate ascent, with dense Kronecker products and Σ in full."""
    (n, p), M = X.shape, Y.shape[1]
    axes = [splines(length, size) for length in shape]
    if len(shape) == 1:
        [(theta, second)] = axes
        P2 = second.T @ second
    else:  # An image's factors lie along the penalty's eigenvectors, and two of those are tied.
        turns = [ols(values, variational._axis_basis(len(values), size)[0]) for values, _ in axes]
        (a, a2), (b, b2) = (np.array(axis) @ turn for axis, turn in zip(axes, turns, strict=True))
        theta, P2 = np.kron(a, b), np.kron(a2.T @ a2, b.T @ b) + np.kron(a.T @ a, b2.T @ b2)
    P, K = alpha * theta.T @ theta + (1 - alpha) * P2, len(P2)
    Z = np.zeros((n, 0)) if subjects is None else 1.0 * (subjects[:, None] == np.unique(subjects))
    H = np.hstack([X, Z])
    q, group = H.shape[1], np.minimum(np.arange(H.shape[1]), p)
    E, df = Y - H @ ols(H, Y), n - np.linalg.matrix_rank(H)
    S, nu = E.T @ E / df, variational.PRIOR_FREEDOM * (n + M)
    trace, square = np.trace(S), np.trace(S @ S)
    white = min(1, (square + trace**2) / (df + 1) / (square - trace**2 / M)) if len(axes) < 2 else 1
    psi = nu * ((1 - white) * S + white * trace / M * np.eye(M))
    C = ols(theta, np.vstack([ols(X, Y), ols(Z, Y - X @ ols(X, Y))]).T).T
    counts, start = K * np.bincount(group), np.bincount(group, np.diag(C @ P @ C.T))
    V, weight = np.zeros((q, K, q, K)), variational.PRIOR_WEIGHT
    for _ in range(150):
        R = Y - H @ C @ theta.T
        spread = theta @ np.einsum("ab,akbl->kl", H.T @ H, V) @ theta.T
        W = (nu + n) * np.linalg.inv(psi + R.T @ R + spread)
        squares = np.bincount(group, np.diag(C @ P @ C.T) + np.einsum("akal,kl->a", V, P))
        tau = (1 + weight) * counts / (weight * start + squares)
        precision = np.kron(H.T @ H, theta.T @ W @ theta) + np.kron(np.diag(tau[group]), P)
        C = np.linalg.solve(precision, (H.T @ Y @ W @ theta).ravel()).reshape(q, K)
        together = 1 if len(shape) == 1 else np.kron(np.ones((q, q)), np.eye(K))
        V = np.linalg.inv(precision * together).reshape(V.shape)
    return C[:p] @ theta.T


@pytest.mark.parametrize("repeated", [False, True])
@pytest.mark.parametrize(("shape", "size"), [((12,), 7), ((9,), 9), ((6, 5), 4)])
def test_it_reaches_the_fixed_point_of_the_dense_updates(monkeypatch, shape, size, repeated):
    # A weak prior on Σ lets its update matter, and a firm one on the variances speeds the textbook.
    for name, value in ("PRIOR_FREEDOM", 1), ("PRIOR_WEIGHT", 0.2), ("TOLERANCE", 1e-9):
        monkeypatch.setattr(variational, name, value)
    X, Y, subjects, _ = study(shape, 7, subject_sd=1)
    arguments = shape, X, Y, subjects if repeated else None, size, 0.05
    assert np.allclose(variational_fosr(*arguments), textbook(*arguments), rtol=0, atol=1e-6)


@pytest.mark.parametrize("shape", [(60,), (16, 12)])
def test_it_recovers_smooth_effects_better_than_least_squares(shape):
    X, Y, _, truth = study(shape, 20)
    assert error(tuned_fosr(shape, X, Y), truth) < 0.3 * error(ols(X, Y), truth)


def test_subject_effects_sharpen_an_effect_within_subjects():
    pooled = mixed = 0
    for seed in range(4):
        X, Y, subjects, truth = study((30,), 30, subject_sd=2, seed=seed)
        pooled += error(variational_fosr((30,), X, Y)[2], truth[2])
        mixed += error(variational_fosr((30,), X, Y, subjects)[2], truth[2])
    assert mixed < 0.5 * pooled


def test_the_units_of_the_data_do_not_matter():
    X, Y, subjects, _ = study((20,), 15, subject_sd=1)
    units = np.array([1, 1e-2, 365])
    rescaled = variational_fosr((20,), X * units, Y * 1e-4, subjects) * units[:, None] * 1e4
    assert np.allclose(rescaled, variational_fosr((20,), X, Y, subjects), atol=1e-6)


def test_a_group_that_a_fold_leaves_empty_has_no_effect():
    X, Y, _, _ = study((20,), 15)
    maps = variational_fosr((20,), np.column_stack([X, np.zeros(len(X))]), Y)
    assert np.allclose(maps, [*variational_fosr((20,), X, Y), np.zeros(20)], atol=1e-6)


@pytest.mark.parametrize("subject_sd", [0, 1])
def test_tuning_takes_the_least_error_in_held_out_subjects(subject_sd):
    X, Y, subjects, _ = study((20,), 15, subject_sd)
    folds = assign_folds((subjects - 7) // 3, 0)

    def held_out(alpha):
        fits = [
            variational_fosr((20,), X[folds != k], Y[folds != k], subjects[folds != k], alpha=alpha)
            for k in range(5)
        ]
        return error(np.einsum("np,npm->nm", X, np.array(fits)[folds]), Y)

    best = variational_fosr((20,), X, Y, subjects, alpha=min(ALPHAS, key=held_out))
    assert np.allclose(tuned_fosr((20,), X, Y, subjects), best)


@pytest.mark.parametrize("n_basis", [3, 21])
def test_it_refuses_a_basis_that_the_points_cannot_carry(n_basis):
    X, Y, _, _ = study((20,), 15)
    with pytest.raises(ValueError, match="from 4 splines"):
        variational_fosr((20,), X, Y, n_basis=n_basis)
