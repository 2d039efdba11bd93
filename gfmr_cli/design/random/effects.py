"""Random effects as arrays, and the refusal of those that no data could estimate."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gfmr_cli.design.basis import Basis
from gfmr_cli.design.basis.levels import is_nested
from gfmr_cli.design.names import as_confound, quote
from gfmr_cli.errors import InputError, count, listing

MOST_EFFECTS = 8  # for one level of a factor


@dataclass(frozen=True, eq=False)
class RandomFactor:
    """A grouping factor, such as the subject, and the q effects that each of its levels has."""

    name: str
    levels: NDArray  # n: each scan's level, numbered from 0
    Z: NDArray  # n×q
    effects: tuple[str, ...]  # the names of Z's columns
    blocks: tuple[int, ...]  # Effects are correlated only if they have the same number here.

    @property
    def n_levels(self) -> int:
        return int(self.levels.max()) + 1

    @property
    def block_columns(self) -> list[NDArray]:
        """The columns of Z in each set of correlated effects."""
        return [np.flatnonzero(np.equal(self.blocks, x)) for x in dict.fromkeys(self.blocks)]

    def can_join(self, other: RandomFactor) -> bool:
        """Whether another term is on this factor, perhaps by another name, as id and family:id."""
        is_alike = are_same_partition(self.levels, other.levels)
        return self.name == other.name or (is_alike and not {*self.effects} & {*other.effects})

    def joined(self, other: RandomFactor) -> RandomFactor:
        """Add the effects of another term on the same factor. They are independent of these."""
        blocks = *self.blocks, *(max(self.blocks) + 1 + x for x in other.blocks)
        Z = np.hstack([self.Z, other.Z])
        return RandomFactor(self.name, self.levels, Z, self.effects + other.effects, blocks)


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """Nested grouping factors. The innermost comes first."""

    factors: tuple[RandomFactor, ...]

    @classmethod
    def of(cls, terms: Sequence[RandomFactor], basis: Basis) -> RandomEffects:
        """Join and order the terms. `basis` is that of the fixed effects."""
        factors = list[RandomFactor]()
        for term in sorted(terms, key=lambda factor: -factor.n_levels):
            if factors and factors[-1].can_join(term):
                term = factors.pop().joined(term)
            factors.append(term)
        for factor in factors:
            _check_levels(factor)
            _check_effects(factor)
            _check_not_fixed(factor, basis)
        for inner, outer in itertools.pairwise(factors):
            _check_nested(inner, outer)
        return cls(tuple(factors))

    @property
    def outermost(self) -> RandomFactor:
        return self.factors[-1]

    def to_bytes(self) -> bytes:
        """Return what tells these effects from any others, for a digest."""
        parts = ((x.levels, x.Z, x.blocks) for x in self.factors)
        return b"".join(np.asarray(x, "<f4").tobytes() for part in parts for x in part)


def are_same_partition(first: NDArray, second: NDArray) -> bool:
    return is_nested(first, second) and is_nested(second, first)


def level_means(values: NDArray, levels: NDArray) -> NDArray:
    """Return for each scan the mean of its level, for n or n×m values."""
    if values.ndim == 2:
        return np.column_stack([level_means(column, levels) for column in values.T])
    return (np.bincount(levels, values) / np.bincount(levels))[levels]


def varies_within(values: NDArray, levels: NDArray) -> bool:
    """Return whether n or n×m values differ among the scans of some level."""
    return bool(np.abs(values - level_means(values, levels)).max() > 1e-9 * np.abs(values).max())


def _check_levels(factor: RandomFactor) -> None:
    n, name = len(factor.levels), factor.name
    if factor.n_levels == 1:
        raise InputError(
            f"The grouping factor '{name}' has only one level, so its variance cannot be "
            "estimated.\n"
            "Leave its random term out, or group by the column that tells subjects apart."
        )
    if factor.n_levels == n:
        raise InputError(
            f"No level of the grouping factor '{name}' repeats: each of the {n:,} scans has its "
            "own level, so the factor's variance cannot be separated from the residual variance.\n"
            "Leave its random term out, or group by the column that a subject's scans share."
        )


def _check_effects(factor: RandomFactor) -> None:
    n, name, q = len(factor.levels), factor.name, len(factor.effects)
    if q > MOST_EFFECTS:
        raise InputError(f"Each {name} has {q} random effects; the limit is {MOST_EFFECTS}.")
    lengths = np.linalg.norm(factor.Z, axis=0)
    if not lengths.all() or np.linalg.matrix_rank(factor.Z / lengths, 1e-7) < q:
        raise InputError(
            f"The random effects of '{name}' are linearly dependent: {listing(factor.effects)}.\n"
            "Write each effect once. A random slope's term includes an intercept unless it begins "
            "with 0 +, as in (0 + time | id)."
        )
    for effect, column in zip(factor.effects, factor.Z.T, strict=True):
        if np.ptp(column) and not varies_within(column, factor.levels):
            raise InputError(
                f"'{effect}' never varies within a level of '{name}', so it cannot have a random "
                "slope there.\nKeep it as a fixed term, and take it out of the random term."
            )
    if (each := max(map(len, factor.block_columns))) * factor.n_levels >= n:
        raise InputError(
            f"The model has {each * factor.n_levels:,} random effects ({each} for each of the "
            f"{factor.n_levels:,} levels of '{name}'), but only {count(n, 'scan')}. It needs more "
            "scans than random effects.\nWith so few scans in each level, fit a random intercept "
            "alone."
        )


def _check_not_fixed(factor: RandomFactor, basis: Basis) -> None:
    if basis.U.shape[1] < factor.n_levels:
        return
    for column in factor.Z.T:
        by_level = sparse.csr_array((column, (factor.levels, np.arange(len(column)))))
        if np.sum((by_level @ basis.U) ** 2) > (1 - 1e-9) * column @ column:
            raise InputError(
                f"The fixed terms already give each level of '{factor.name}' its own coefficient, "
                "so nothing is left for its random effect.\n"
                f"Fit '{factor.name}' as a fixed or as a random term, but not as both."
            )


def _check_nested(inner: RandomFactor, outer: RandomFactor) -> None:
    if not is_nested(inner.levels, outer.levels):
        nested = f"(1 | {quote(outer.name)}/{quote(inner.name)})"
        pairs = np.unique(inner.levels * outer.n_levels + outer.levels)
        raise InputError(
            f"The grouping factors '{inner.name}' and '{outer.name}' are crossed: some "
            f"{inner.name} has scans in more than one {outer.name}. gfmr fits only nested "
            f"factors.\nFit {outer.name} as a fixed confound instead, with "
            f"{as_confound(outer.name)}."
            + (
                f" If the same {inner.name} labels are merely reused in each {outer.name}, write "
                f"{nested}."
            )
            * (len(pairs) < len(inner.levels))
        )
    if inner.n_levels == outer.n_levels:
        raise InputError(
            f"The grouping factors '{outer.name}' and '{inner.name}' group the scans in the same "
            "way, so their variances cannot be told apart.\nKeep one of them."
        )
