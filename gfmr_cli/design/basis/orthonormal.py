"""An orthonormal basis of the design's columns, and the refusal of dependent ones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.basis.levels import Levels, find_factor
from gfmr_cli.errors import InputError, count, listing

MOST_PROBLEMS = 8  # dependent columns that a refusal names


@dataclass(frozen=True, eq=False)
class Basis:
    """U spans the design, unpenalised terms first. A fit U·C has coefficients to_terms·C."""

    U: NDArray  # n×k
    to_terms: NDArray  # k×k; its rows are in the design's order
    penalised: NDArray  # k booleans, in the design's order
    constant: NDArray | None  # The unpenalised coefficients that add 1 to every image, if any do.
    ones: NDArray  # n: a column of ones, whitened as U is
    smoothed: NDArray | None = None  # `effects`, where those are not the penalised terms' own
    levels: Levels | None = None  # the first columns of U, if a confound has many levels
    absorbed: Levels | None = None  # those, in the basis `without_levels`

    @property
    def effects(self) -> NDArray:
        """The p×k matrix that turns C into the maps that are smoothed."""
        return self.to_terms[self.penalised] if self.smoothed is None else self.smoothed

    @property
    def n_unpenalised(self) -> int:
        return int(np.count_nonzero(~self.penalised))

    @property
    def n_penalised(self) -> int:
        return int(np.count_nonzero(self.penalised))

    @cached_property
    def dense(self) -> NDArray:
        """The columns of U after those of the `levels`."""
        return self.U[:, self.levels.count :].copy() if self.levels else self.U

    @cached_property
    def without_levels(self) -> Basis:
        """The dense columns alone, which serve for any rows that keep or drop each level whole.

        They are orthogonal to the levels in such rows, but not once some of those are missing.
        """
        assert self.levels
        r, effects = self.dense.shape[1], self.effects[:, self.levels.count :]
        penalised = np.arange(r) >= r - self.n_penalised
        return Basis(self.dense, np.eye(r), penalised, None, self.ones, effects, None, self.levels)

    def fitted(self, C: NDArray, scans: NDArray | slice = slice(None)) -> NDArray:
        """Return U[scans]·C, for k×M coefficients."""
        if not self.levels:
            return self.U[scans] @ C
        return self.levels.fitted(C, scans) + self.dense[scans] @ C[self.levels.count :]

    def sums(self, values: NDArray, scans: NDArray | slice = slice(None)) -> NDArray:
        """Return U[scans]ᵀ·values, which is k×M."""
        of_dense = self.dense[scans].T @ values
        return np.vstack([self.levels.sums(values, scans), of_dense]) if self.levels else of_dense

    def sums_of_ones(self, scans: NDArray) -> NDArray:
        """Return the k sums that some scans would have at a node where every value is 1."""
        if self.levels:
            return self.sums(self.ones[scans, None], scans)[:, 0]
        return (self.U * self.ones[:, None])[scans].sum(axis=0)

    def sums_of_fit(self, C: NDArray, scans: NDArray) -> NDArray:
        """Return the sums that some scans would have if their values were U·C."""
        if self.levels:
            return self.sums(self.fitted(C, scans), scans)
        U = self.U[scans]
        return (U.T @ U) @ C

    def direction(self, weights: NDArray) -> NDArray:
        """Return the unit vector d for which d·C is proportional to `weights · coefficients`."""
        direction = weights @ self.to_terms
        return direction / np.linalg.norm(direction)

    @classmethod
    def of(cls, X: NDArray, penalised: NDArray, names: Sequence[str]) -> Basis:
        """Factorise the n×k design X. One whose columns are dependent is refused."""
        n, k = X.shape
        if n <= k:
            raise InputError(
                f"The design has {count(k, 'term')} ({listing(names)}) but only "
                f"{count(n, 'subject')}.\n"
                "A model needs more subjects than terms, so drop some terms."
            )
        U, to_terms, levels = _within_levels(X, penalised) or _factorise(X, penalised, names)
        unpenalised = U[:, : np.count_nonzero(~penalised)]
        ones = unpenalised.sum(axis=0)
        spans_ones = np.allclose(unpenalised @ ones, 1, rtol=0, atol=1e-9)
        constant = to_terms[:, : len(ones)] @ ones if spans_ones else None
        return cls(U, to_terms, penalised, constant, np.ones(n), levels=levels)

    def whitened(self, whiten: Callable[[NDArray], NDArray]) -> Basis:
        """Return the basis of `whiten(X)`. Its coefficients are still those of the terms of X."""
        if (rows := whiten(self.U)) is self.U:
            return self
        if levels := self.levels and Levels.of(rows[:, : self.levels.count]):
            U, back, levels = _orthonormalise_beside(levels, rows[:, levels.count :])
        else:
            U, R = np.linalg.qr(rows)
            sign = np.sign(np.diag(R))
            U, back = U * sign, np.linalg.inv(R) * sign
        to_terms, effects = self.to_terms @ back, self.effects @ back
        ones = whiten(self.ones[:, None])[:, 0]
        return replace(self, U=U, to_terms=to_terms, ones=ones, smoothed=effects, levels=levels)

    def weights_of_ones(self) -> NDArray | None:
        """Return the combination of the design's columns that is 1 in every row, or None."""
        ones = self.U.sum(axis=0)
        return self.to_terms @ ones if np.allclose(self.U @ ones, 1, rtol=0, atol=1e-9) else None

    def centred(self, X: NDArray, names: Sequence[str]) -> Basis:
        """Leave the constant unpenalised, if some columns add up to it as groups' indicators do.

        The constant replaces the first of those columns, so what is smoothed is the others'
        differences from it. The coefficients are still those of X as it was given.
        """
        weights = self.weights_of_ones()
        if weights is None or self.constant is not None or self.n_penalised == 1:
            return self
        change, penalised = np.eye(len(weights)), self.penalised.copy()
        first = np.argmax(penalised & (np.abs(weights * X).max(axis=0) > 1e-6))
        change[:, first], penalised[first] = weights, False
        other = Basis.of(X @ change, penalised, names)
        assert other.constant is not None
        to_terms, constant = change @ other.to_terms, change @ other.constant
        return replace(other, to_terms=to_terms, constant=constant, smoothed=other.effects)


def _factorise(
    X: NDArray, penalised: NDArray, names: Sequence[str]
) -> tuple[NDArray, NDArray, None]:
    """Return U and `to_terms` from the QR factorisation, and no levels."""
    order = np.argsort(penalised, kind="stable")
    scale = np.linalg.norm(X, axis=0)[order]
    scaled = X[:, order] / np.where(scale > 0, scale, 1)
    U, R = np.linalg.qr(scaled)
    _refuse_dependence(scaled, R, [names[j] for j in order])
    sign = np.sign(np.diag(R))
    U, R = U * sign, R * sign[:, None]
    to_terms = np.empty(R.shape)
    to_terms[order] = np.linalg.inv(R) / scale[:, None]
    return U, to_terms, None


def _within_levels(X: NDArray, penalised: NDArray) -> tuple[NDArray, NDArray, Levels] | None:
    """Return U, `to_terms` and the levels of a confound that has many, if there is one.

    Dependent columns also give None, so that they are named in the design's own order.
    """
    if not len(factor := find_factor(X, ~penalised)):
        return None
    coded, others = X[:, factor], np.setdiff1d(np.arange(len(penalised)), factor)
    others = others[np.argsort(penalised[others], kind="stable")]
    dense, levels = X[:, others], Levels.of(np.maximum(coded, 0))
    assert levels
    intercept = others[(dense == 1).all(axis=0) & ~penalised[others]]
    is_sum_coded = coded.min() < 0
    if is_sum_coded and not (len(intercept) and ((levels.values == 0) == (coded < 0).T).all()):
        return None
    scale = np.linalg.norm(dense, axis=0)
    scaled = dense / np.where(scale > 0, scale, 1)
    if (np.abs(np.diag(_residual_qr(levels, scaled)[1])) <= 2 * _least_residuals(scaled)).any():
        return None
    U, back, levels = _orthonormalise_beside(levels, scaled)
    to_terms = np.empty_like(back)
    to_terms[factor], to_terms[others] = back[: len(factor)], back[len(factor) :] / scale[:, None]
    if is_sum_coded:  # So far the terms are differences from the last level, not from the mean.
        mean = to_terms[factor].sum(axis=0) / (len(factor) + 1)
        to_terms[factor] -= mean
        to_terms[intercept] += mean
    return U, to_terms, levels


def _residual_qr(levels: Levels, dense: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return Q and R of the columns' residuals on the levels, and their coefficients on those."""
    sizes, means = levels.sums(levels.values[:, None]), np.zeros((levels.count, dense.shape[1]))
    for _ in range(2):  # The second pass removes the rounding that a large mean has left.
        more = levels.sums(dense) / sizes
        dense, means = dense - levels.fitted(more), means + more
    Q, R = np.linalg.qr(dense)
    return Q, R, means


def _orthonormalise_beside(levels: Levels, dense: NDArray) -> tuple[NDArray, NDArray, Levels]:
    """Return U, the matrix that takes the levels and the dense columns to it, and U's levels."""
    (n, r), L, (Q, R, means) = dense.shape, levels.count, _residual_qr(levels, dense)
    sign, scales = np.sign(np.diag(R)), levels.sums(levels.values[:, None])[:, 0] ** -0.5
    U, back, levels = np.zeros((n, L + r)), np.zeros((L + r, L + r)), levels.scaled(scales)
    U[np.arange(n), levels.of_scan], U[:, L:] = levels.values, Q * sign
    back[range(L), range(L)], back[L:, L:] = scales, np.linalg.inv(R) * sign
    back[:L, L:] = -means @ back[L:, L:]
    return U, back, levels


def _spreads(scaled: NDArray) -> NDArray:
    return np.linalg.norm(scaled - scaled.mean(axis=0), axis=0)


def _least_residuals(scaled: NDArray) -> NDArray:
    """Return the length of residual at which each column counts as dependent on those before it.

    It is judged against the column's own spread, so that neither units nor a large mean matter.
    """
    return np.maximum(1e-6 * _spreads(scaled), 1e-12)


def _refuse_dependence(scaled: NDArray, R: NDArray, names: list[str]) -> None:
    floor, kept, problems = _least_residuals(scaled), np.arange(len(names)), list[str]()
    while len(problems) < MOST_PROBLEMS and (low := np.abs(np.diag(R)) <= floor[kept]).any():
        i = int(low.argmax())
        if _spreads(scaled[:, [j := kept[i]]]) < 1e-12:
            problems.append(f"'{names[j]}' is constant: every subject has the same value.")
        else:
            weights = np.abs(np.linalg.solve(R[:i, :i], R[:i, i]))
            others = [f"'{names[x]}'" for x in kept[:i][weights > 1e-5 * weights.max()]]
            problems.append(f"'{names[j]}' is a linear combination of {listing(others, 12)}.")
        kept, R = np.delete(kept, i), np.linalg.qr(np.delete(R, i, axis=1))[1]
    if not problems:
        return
    raise InputError(
        "The design's columns are linearly dependent, so their effects cannot be told apart.\n"
        + "\n".join(problems)
        + "\nLeave one column of each such set out of the formula."
    )
