"""Checking the groups that --variance-groups names, before any image is read."""

from collections import Counter
from collections.abc import Sequence

from numpy.typing import NDArray

from gfmr_cli.design.matrix import Design
from gfmr_cli.design.names import as_confound
from gfmr_cli.design.random.effects import RandomEffects, are_same_partition
from gfmr_cli.errors import listing
from gfmr_cli.model.nodewise.nuisance import BlockMeans
from gfmr_cli.model.study import number_groups, require_variance_groups
from gfmr_cli.runtime.progress import Monitor

FEW_SCANS = 4  # With fewer, a group's variances are mostly those of the others.


def check_variance_groups(
    column: str,
    names: Sequence[str],
    design: Design,
    random: RandomEffects | None,
    monitor: Monitor,
) -> NDArray:
    """Return each scan's group, numbered from 0 in the order in which they first occur."""
    sizes, groups = Counter(names), number_groups(names)
    require_variance_groups(groups, f"--variance-groups {column}")
    if len(sizes) == 1:
        monitor.notice(f"All scans have the same level of {column}, so their weights are equal.")
    elif small := [f"{name} ({size})" for name, size in sizes.items() if size < FEW_SCANS]:
        monitor.notice(
            f"Some levels of {column} have fewer than {FEW_SCANS} scans, so their variances are "
            f"mostly borrowed from other levels: {listing(small)}. Consider merging similar levels."
        )
    is_random = random and any(are_same_partition(groups, x.levels) for x in random.factors)
    is_fixed = BlockMeans.of(groups, design.basis.ones).are_spanned_by(design.basis.U)
    if len(sizes) > 1 and "," not in column and not (is_fixed or is_random):
        how = (
            "add a column for each level to the design"
            if design.is_given
            else f"fit with {as_confound(column)}"
        )
        monitor.notice(
            f"Each level of {column} has its own variance, but not its own mean. If the means may "
            f"differ too, as those of sites do, {how}."
        )
    return groups
