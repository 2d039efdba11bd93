"""What a node model adds to a fit: standard errors, variance components, and their record."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.names import make_labels
from gfmr_cli.intake.plan import Plan
from gfmr_cli.model.nodewise.base import VARIANCE
from gfmr_cli.model.nodewise.fit import NodeFit
from gfmr_cli.model.nodewise.mixed.fit import MixedFit
from gfmr_cli.model.nodewise.weighted.fit import WeightedFit
from gfmr_cli.model.nodewise.weighted.own_designs import OwnDesignFit
from gfmr_cli.options import Options
from gfmr_cli.results.names import CONVERGENCE, TAU2, VARIANCE_COMPONENT
from gfmr_cli.results.record import ComponentEntry, MixedEntry, WeightedEntry
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.workflows.mixed.maps import Component, mixed_components, mixed_entry

ByStat = dict[str, dict[str, NDArray]]  # maps by their stat, and then by their label


@dataclass(frozen=True, eq=False)
class ModelMaps:
    mixed: MixedEntry | None
    weighted: WeightedEntry | None
    by_stat: ByStat

    @classmethod
    def of(cls, fit: NodeFit, plan: Plan, options: Options, monitor: Monitor) -> "ModelMaps":
        by_stat, mixed, weighted = defaultdict(dict, variance_maps(fit, plan)), None, None
        if isinstance(fit, MixedFit):
            by_stat[CONVERGENCE][MixedEntry.LABEL] = fit.reml.convergence
            mixed = mixed_entry(fit, _added(mixed_components(fit), by_stat, plan), plan, monitor)
        if isinstance(fit, OwnDesignFit):
            components = _added(_weighted_components(fit.variances, plan, options), by_stat, plan)
            weighted = WeightedEntry(
                components,
                dict(Counter(plan.covariates.variance_groups or ())) or None,
                plan.extensions.has_variances,
                _without_confounds(fit, plan, monitor) if isinstance(fit, WeightedFit) else None,
            )
        return cls(mixed, weighted, by_stat)

    def files(self, plan: Plan, inside: NDArray) -> Iterator[tuple[str, bytes]]:
        for stat, maps in self.by_stat.items():
            yield from plan.space.map_files(inside, maps, stat)


def variance_maps(fit: NodeFit, plan: Plan) -> ByStat:
    """Return the maps "variance" and "dof", of the terms that have them."""
    labels = list(compress(plan.labels, plan.has_standard_errors))
    if not labels or (errors := fit.standard_errors) is None:
        return {}
    maps = (dict(zip(labels, x, strict=True)) for x in errors)
    return dict(zip(("variance", "dof"), maps, strict=True))


def _added(
    components: Iterable[Component], by_stat: ByStat, plan: Plan
) -> tuple[ComponentEntry, ...]:
    """Add the components' maps under labels of their own, and return their entries."""
    entries = []
    for stat, name, meaning, values in components:
        (label,) = make_labels([name], [*by_stat[stat], *plan.space.reserved_labels])
        by_stat[stat][label], known = values, values[np.isfinite(values)]
        quartiles = np.quantile(known if len(known) else 0.0, [0.25, 0.5, 0.75])
        entries.append(ComponentEntry(label, stat, meaning, tuple(quartiles.tolist())))
    return tuple(entries)


def _weighted_components(variances: NDArray, plan: Plan, options: Options) -> Iterator[Component]:
    if plan.extensions.has_variances:
        meaning = "τ², the variance between scans beyond their first-level variances"
        yield VARIANCE_COMPONENT, TAU2, meaning, variances[0]
    for name, values in zip(
        dict.fromkeys(plan.covariates.variance_groups or ()), variances, strict=False
    ):
        meaning = f"the residual variance where {options.variance_groups} is {name}"
        yield VARIANCE_COMPONENT, f"residual {name}", meaning, values


def _without_confounds(fit: WeightedFit, plan: Plan, monitor: Monitor) -> dict[str, int] | None:
    """Return how many nodes were fitted without each confound image, and say so."""
    names = [x.request.name for x in plan.layer_files if x.request.layer != VARIANCE]
    names = [x if names.count(x) == 1 else f"{x} ({j + 1})" for j, x in enumerate(names)]
    counts = dict(zip(names, fit.n_without_confound.tolist(), strict=True))
    for name in (name for name in counts if counts[name]):
        monitor.notice(
            f"The confound image {name} is left out at "
            f"{plan.space.kind.count_nodes(counts[name])}, where it is constant, or where the "
            "other confounds determine it."
        )
    return counts or None
