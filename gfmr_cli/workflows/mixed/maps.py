"""What a mixed model adds to a fit: its variance components, and its entry in the record."""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.intake.plan import Plan
from gfmr_cli.model.linalg import reciprocal
from gfmr_cli.model.nodewise.mixed.fit import MixedFit
from gfmr_cli.model.nodewise.mixed.reml import Convergence
from gfmr_cli.results.names import CONVERGENCE, CORRELATION, ICC, VARIANCE_COMPONENT
from gfmr_cli.results.record import ComponentEntry, FactorEntry, MixedEntry
from gfmr_cli.runtime.progress import Monitor

Component = tuple[str, str, str, NDArray]  # its stat, its name, its meaning and its map


def mixed_entry(
    fit: MixedFit, components: tuple[ComponentEntry, ...], plan: Plan, monitor: Monitor
) -> MixedEntry:
    counts = np.bincount(fit.reml.convergence, minlength=len(Convergence)).tolist()
    entry = MixedEntry(
        tuple(FactorEntry(x.name, x.n_levels, x.effects, x.blocks) for x in fit.random.factors),
        components,
        counts[Convergence.SINGULAR],
        counts[Convergence.FAILED],
    )
    if entry.n_unconverged:
        monitor.notice(
            f"REML did not converge at {plan.space.kind.count_nodes(entry.n_unconverged)}, where "
            f"the stat-{CONVERGENCE} map has the value {Convergence.FAILED:d}. Do not trust the "
            "standard errors there. The variance components there are NaN. The usual causes are "
            "values that hardly change within subjects, and too few repeated scans."
        )
    return entry


def mixed_components(fit: MixedFit) -> Iterator[Component]:
    """Yield the variance components, which are NaN where REML failed or nothing varies."""
    is_known = (fit.reml.residual_variances > 0) & (fit.reml.convergence != Convergence.FAILED)
    for stat, name, meaning, values in _components(fit):
        yield stat, name, meaning, np.where(is_known, values, np.nan)


def _components(fit: MixedFit) -> Iterator[Component]:
    structure, covariances = fit.pooled.design.structure, fit.random_covariances()
    added = structure.mean_variances(fit.reml.theta)
    shared = np.cumsum(added[:, ::-1], axis=1)[:, ::-1] / (1 + added.sum(axis=1, keepdims=True))
    for f, factor in reversed(list(enumerate(fit.random.factors))):
        own, of = slice(*structure.starts[f : f + 2]), f"of {factor.name}"
        covariance = covariances[:, own, own]
        words = ["intercept" if x == "Intercept" else f"slope of {x}" for x in factor.effects]
        for a, effect in enumerate(factor.effects):
            meaning = f"the variance of the random {words[a]}, between levels {of}"
            yield VARIANCE_COMPONENT, f"{factor.name} {effect}", meaning, covariance[:, a, a]
        for a, b in (y for x in factor.block_columns for y in itertools.combinations(x, 2)):
            scales = np.sqrt(reciprocal(covariance[:, a, a] * covariance[:, b, b]))
            name = f"{factor.name} {factor.effects[a]} {factor.effects[b]}"
            meaning = f"the correlation of the random {words[a]} and {words[b]}, across levels {of}"
            yield CORRELATION, name, meaning, np.where(scales, covariance[:, a, b] * scales, np.nan)
        meaning = f"the fraction of the variance that scans share within a level {of} (ICC)"
        yield ICC, factor.name, meaning, shared[:, f]
    over_groups = "" if fit.variance_groups is None else ", as a harmonic mean over the scans"
    meaning = f"the residual variance{over_groups}"
    yield VARIANCE_COMPONENT, "residual", meaning, fit.reml.residual_variances
