"""A notice about terms that are estimated where a number is 0, although no subject is near 0."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.coding import Factor
from gfmr_cli.design.matrix import Design
from gfmr_cli.design.meaning.baselines import Baselines
from gfmr_cli.errors import listing
from gfmr_cli.runtime.progress import Monitor

NEAR_ZERO = 0.02  # as a fraction of a number's range
MAX_NOTICES = 5


def notice_extrapolation(design: Design, wanted: Mapping[str, NDArray], monitor: Monitor) -> None:
    """Give a notice for each such number. `wanted` holds the terms' weights, by label."""
    baselines, labels = Baselines(design), defaultdict(list)
    for label, weights in wanted.items():
        for factor in baselines.held(weights):
            labels[factor].append(label)
    for factor in list(filter(_is_far_from_zero, labels))[:MAX_NOTICES]:
        name, values, is_one = factor.short_name, factor.value, len(labels[factor]) == 1
        advice = f"write center({name}) wherever the formulas have {name}"
        if design.is_given:
            advice = f"demean {name} in the design file, or write center({name}) in --formula"
        elif made := _made_by_hand(factor, baselines):
            advice += f", and write {listing(made)} in the formula as a product with center({name})"
        elif name.isidentifier() and len(np.unique(values)) == 2:
            advice += f"; or write C({name}), if its two values are codes for categories"
        maps = (
            f"map of {labels[factor][0]} is" if is_one else f"maps of {listing(labels[factor])} are"
        )
        # A column that gives one group its own slope is 0 for the other groups.
        given = (x.values() for product in design.products for x in product if x.factor == factor)
        whose = " in its group" * any((column == 0).any() for column in given)
        monitor.notice(
            f"The {maps} estimated where {name} is 0, a value that no subject{whose} has: {name} "
            f"runs from {values.min():.4g} to {values.max():.4g}. To estimate "
            f"{'the map' if is_one else 'the maps'} at the mean of {name}, {advice}."
        )


def _is_far_from_zero(factor: Factor) -> bool:
    if factor.levels or factor.value.ndim > 1:
        return False
    low, high = factor.value.min(), factor.value.max()
    return bool(max(low, -high) > NEAR_ZERO * (high - low) > 0)


def _made_by_hand(factor: Factor, baselines: Baselines) -> list[str]:
    """Return the columns of the table that are products of this factor."""
    return [
        given[0].name
        for given, found in zip(baselines.design.products, baselines.products, strict=True)
        if len(given) == 1 < len(found)
        and not given[0].factor.function
        and any(part.factor == factor for part in found)
    ]
