"""What a fit adds where each node has a scale of its own, as in a table of regions.

There are few such nodes, so each has its residual SD and its standard errors stored.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.intake.loading.study import LoadedStudy
from gfmr_cli.intake.plan import Plan
from gfmr_cli.model.nodewise.variances import estimate_variances
from gfmr_cli.model.study import Study
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.base import RESIDUAL_SD, unmask
from gfmr_cli.spaces.layout import UNLIKE_SCALES, units_to_compare

MOST_TERMS = 100  # that get standard errors. A study may have a term for each subject.


def comparable(effects: NDArray, plan: Plan, study: Study, monitor: Monitor) -> NDArray:
    """Return the effects in units in which nodes can be ranked. Warn of edges between scales."""
    if not plan.space.has_own_scales:
        return effects
    sds = np.sqrt(study.nodewise.residual_variances())
    if not study.graph.n_edges:
        return effects / units_to_compare(sds)
    ends = np.sort(sds[study.graph.edges], axis=1)
    if n_unlike := np.count_nonzero(ends[:, 1] > UNLIKE_SCALES * ends[:, 0]):
        monitor.notice(
            f"{n_unlike:,} of the edges join {plan.space.kind.node_nouns[1]} whose residual SDs "
            f"differ by a factor of over {UNLIKE_SCALES}. The penalty pulls their coefficients "
            "together whatever their scale. For volumes and areas, add --transform log1p."
        )
    return effects


def scale_files(plan: Plan, loaded: LoadedStudy, lam: float) -> Iterator[tuple[str, bytes]]:
    """Yield the residual SDs and, for a least-squares fit, each estimate's variance and df."""
    space, inside = plan.space, loaded.inside
    if not space.has_own_scales:
        return
    sds = np.sqrt(loaded.study.nodewise.residual_variances())
    yield from space.files(RESIDUAL_SD + space.suffix, unmask(sds, inside))
    if lam or loaded.study.nodewise.standard_errors is not None:  # The model gives its own.
        return
    Y = np.array([load()[inside] for load in plan.source.loaders([x.index for x in plan.scans])])
    is_confound = [not term.is_of_interest for term in plan.terms]
    chosen = np.argsort(is_confound, kind="stable")[:MOST_TERMS]
    maps = np.full((2, len(plan.terms), Y.shape[1]), np.nan)
    groups = plan.covariates.groups
    maps[:, chosen] = estimate_variances(plan.design.X, Y, groups, plan.weights[chosen])
    for stat, values in zip(("variance", "dof"), maps, strict=True):
        yield from space.map_files(inside, dict(zip(plan.labels, values, strict=True)), stat)
