"""Weights from variance groups, such as sites: each has its own variance at each node.

A few scans give a poor variance, so it is shrunk towards the group's level over the map times the
node's level over the groups. The levels are themselves drawn together as far as chance explains
them. The prior counts for fewer degrees of freedom where a group's variances depart from it by more
than chance, as in Smyth (2004, Statistical Applications in Genetics and Molecular Biology 3:3). The
two-way prior and its limits are gfmr's own.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gfmr_cli.model.linalg import reciprocal
from gfmr_cli.model.nodewise.nuisance import membership
from gfmr_cli.model.nodewise.weighted.least_squares import ScanValues, SharedColumns, WeightedBlock
from gfmr_cli.model.nodewise.weighted.weighting import Weighting

ROUNDS = 4  # of weighting, for the levels. Noisy scans spoil the others' residuals until then.
LEAST_PRIOR_DF, MOST_PRIOR_DF = 4.0, 30.0
FEWEST_DF = 4.0  # A level that rests on fewer is drawn towards the other groups'.
LEAST_SPREAD = 0.02  # the variance of the log levels, even if chance explains all of it
LEAST_VARIANCE = 1e-3  # of a group at a node, over its prior; and of a level, over the largest
NO_DF = 1e-6

# From n×1 weights: the n×m residuals, and the fraction of its variance that each of them keeps.
Residuals = Callable[[NDArray], tuple[NDArray, NDArray]]


@dataclass(frozen=True, eq=False)
class VarianceGroups(Weighting):
    """Its parameters are the G groups' variances, and then the df of their residuals."""

    groups: NDArray  # n: numbered from 0
    levels: NDArray  # G: relative variances over the map
    prior_df: NDArray  # G

    name = "variance groups"

    @classmethod
    def of(cls, groups: NDArray) -> VarianceGroups:
        return cls(groups, np.ones(groups.max() + 1), np.zeros(groups.max() + 1))

    def key(self) -> dict[str, Any]:
        """The groups themselves are in the digest of the covariates."""
        return {"name": self.name, "prior_df": [LEAST_PRIOR_DF, MOST_PRIOR_DF], "rounds": ROUNDS}

    @cached_property
    def _members(self) -> sparse.csr_array:
        return membership(self.groups)

    @property
    def scan_weights(self) -> NDArray:
        """n×1: the weights that the levels alone give, with a mean of 1."""
        weights = 1 / self.levels[self.groups, None]
        return weights / weights.mean()

    def pooled(self, columns: SharedColumns, sample: Callable[[], ScanValues]) -> VarianceGroups:
        return self.pooled_from(_least_squares(columns, sample()))

    def estimate(self, columns: SharedColumns, values: ScanValues) -> NDArray:
        return self.estimate_from(_least_squares(columns, values))

    def pooled_from(self, fit: Residuals) -> VarianceGroups:
        """Return the rule with the levels and the prior df that some nodes' residuals show."""
        rule = self.of(self.groups)
        for _ in range(ROUNDS):
            residuals, kept = fit(rule.scan_weights)
            squares, dfs = self._members @ residuals**2, self._members @ kept
            of_nodes = rule._node_levels(squares, dfs)
            if not (varies := of_nodes > 0).any():
                return rule
            totals = dfs[:, varies].sum(axis=1)
            levels = squares @ reciprocal(of_nodes) * reciprocal(totals * (totals > NO_DF))
            levels = np.where(
                totals > NO_DF, np.maximum(levels, LEAST_VARIANCE**2 * levels.max()), 1
            )
            scaled = residuals**2 @ reciprocal(of_nodes) / levels[self.groups]
            n_nodes = _effective_nodes(scaled, kept[:, varies].sum(axis=1), int(varies.sum()))
            typical_df = totals / varies.sum()
            rule = replace(rule, levels=_shrunk(levels, n_nodes * typical_df))
        excess = rule._excess(squares[:, varies], dfs[:, varies])
        prior_df = np.clip(2 / np.maximum(excess, 1e-9), LEAST_PRIOR_DF, MOST_PRIOR_DF)
        of_others = np.maximum(n_nodes * typical_df, FEWEST_DF) - typical_df  # what other nodes add
        return replace(rule, prior_df=prior_df * of_others / (prior_df + of_others))

    def estimate_from(self, fit: Residuals) -> NDArray:
        residuals, kept = fit(self.scan_weights)
        squares, dfs = self._members @ residuals**2, np.maximum(self._members @ kept, 0)
        prior = self.levels[:, None] * self._node_levels(squares, dfs)
        prior_df = self.prior_df[:, None] + NO_DF
        variances = (prior_df * prior + squares) / (prior_df + dfs)
        return np.vstack([np.maximum(variances, LEAST_VARIANCE * prior), dfs])

    def variances(self, parameters: NDArray) -> NDArray:
        return parameters[: len(self.levels)]

    def weights(self, values: ScanValues, parameters: NDArray) -> NDArray:
        return self.weights_of(values.observed, parameters)

    def weights_of(self, observed: NDArray | None, parameters: NDArray) -> NDArray:
        """Return the `weights`, given an n×m mask of the observed values if some are missing."""
        variances = self.variances(parameters)
        inverse = np.where(variances > 0, reciprocal(variances), 1)
        counts = (
            np.bincount(self.groups)[:, None]
            if observed is None
            else self._members @ (1.0 * observed)
        )
        weights = (inverse * (counts.sum(axis=0) / np.sum(counts * inverse, axis=0)))[self.groups]
        return weights if observed is None else weights * observed

    def df(
        self, parameters: NDArray, residual_df: NDArray, information: Callable[[], NDArray]
    ) -> NDArray:
        """Satterthwaite's df, with the prior as one more source of error; without it, Welch's."""
        parts, dfs = self._members @ information(), parameters[len(self.levels) :]
        parts *= reciprocal(parts.sum(axis=0))
        prior_df = self.prior_df[:, None] + NO_DF
        of_prior = parts * prior_df / (prior_df + dfs)
        of_data = parts - of_prior + of_prior.sum(axis=0) * dfs * reciprocal(dfs.sum(axis=0))
        spread = np.sum(of_data**2 / (dfs + NO_DF) + of_prior**2 / prior_df, axis=0)
        return np.where(spread > 0, np.minimum(reciprocal(spread), residual_df), residual_df)

    def _node_levels(self, squares: NDArray, dfs: NDArray) -> NDArray:
        return (1 / self.levels) @ squares * reciprocal(dfs.sum(axis=0))

    def _excess(self, squares: NDArray, dfs: NDArray) -> NDArray:
        """Return the variance over nodes, beyond chance, of each group's log ratio to the rest."""
        from scipy.special import polygamma  # It is slow to load, and few fits need it.

        own = squares / self.levels[:, None]
        rest, rest_dfs = own.sum(axis=0) - own, dfs.sum(axis=0) - dfs
        is_known = (np.minimum(dfs, rest_dfs) > 0.5) & (np.minimum(own, rest) > 1e-9 * (own + rest))
        excess = np.zeros(len(own))
        for g in np.flatnonzero(is_known.sum(axis=1) > 1):
            a, b, a_df, b_df = (x[g, is_known[g]] for x in (own, rest, dfs, rest_dfs))
            by_chance = polygamma(1, a_df / 2) + polygamma(1, b_df / 2)
            excess[g] = np.var(np.log(a * b_df / (b * a_df)), ddof=1) - by_chance.mean()
        return excess


def _shrunk(levels: NDArray, dfs: NDArray) -> NDArray:
    """Draw levels on these df towards their mean, as far as chance explains their differences.

    Their true spread is estimated on a log scale as by DerSimonian and Laird (1986, Controlled
    Clinical Trials 7:177).
    """
    precisions = np.maximum(dfs, NO_DF) / 2
    logs = np.log(levels) - np.average(np.log(levels), weights=precisions)
    scale = precisions.sum() - precisions @ precisions / precisions.sum()
    spread = max(precisions @ logs**2 - (len(logs) - 1), 0) / max(scale, NO_DF) + LEAST_SPREAD
    return np.exp(logs * np.minimum(spread / (spread + 1 / precisions), dfs / FEWEST_DF))


def _effective_nodes(squares: NDArray, expected: NDArray, n_nodes: int) -> float:
    """Return how many independent nodes would make the scans' sums of squares this uneven."""
    if not (is_free := expected > 0.1 * n_nodes).any():
        return 1.0
    spread = np.var(squares[is_free] / expected[is_free])
    return float(np.clip(2 / max(spread, 1e-9), 1, n_nodes))


def _least_squares(columns: SharedColumns, values: ScanValues) -> Residuals:
    def fit(weights: NDArray) -> tuple[NDArray, NDArray]:
        observed = 1.0 if values.observed is None else values.observed
        if values.observed is None and not values.confounds:  # One factorisation serves all nodes.
            roots = np.sqrt(weights)
            Q = np.linalg.qr(roots * columns.U)[0]
            fitted = (Q / roots) @ ((Q * roots).T @ values.effects)
            kept = 1 - np.sum(Q**2, axis=1, keepdims=True)
            return np.subtract(values.effects, fitted, out=fitted), np.broadcast_to(
                kept, fitted.shape
            )
        weights = np.broadcast_to(weights * observed, values.effects.shape)
        block = WeightedBlock.fitted(columns, values, np.ascontiguousarray(weights))
        return block.residuals(block.effect) * observed, observed - block.leverages()

    return fit
