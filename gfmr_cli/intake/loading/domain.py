"""The domain of the fit: a space, with the user's mask and edges."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, InputErrors, count
from gfmr_cli.graph import Graph
from gfmr_cli.options import Paths, as_paths
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.base import SingleFileSpace, Source, Space
from gfmr_cli.spaces.edges import read_edges


@dataclass(frozen=True)
class DomainSettings:
    mask: Paths | None
    mask_threshold: float | None
    min_overlap: int | None
    edges: Path | None
    edges_mode: str
    order: int
    encoding: str | None


@dataclass(frozen=True, eq=False)
class Domain:
    space: Space
    mask: NDArray | None
    edges: Graph | None  # on all nodes, before the mask
    replaces_edges: bool  # `edges` replace the space's own, and are not added to them.
    order: int
    checks_final_mask: bool  # against the space's graph, unless the user's already has a notice
    min_overlap: int | None  # the fewest scans in which a node must be non-zero

    def graph(self, inside: NDArray, monitor: Monitor) -> Graph:
        """Return the graph on the nodes that are `inside`."""
        if self.checks_final_mask and (notice := self.space.mask_notice(inside)):
            monitor.notice(notice)
        if self.edges is None:
            return self.space.graph(inside)
        listed, total = self.edges.subgraph(inside.ravel()), self.edges.n_edges
        if lost := total - listed.n_edges:
            monitor.notice(
                f"{lost:,} of the {total:,} edges in --edges {'leaves' if lost == 1 else 'leave'} "
                f"the mask, and {'is' if lost == 1 else 'are'} dropped."
            )
        return listed if self.replaces_edges else self.space.graph(inside).union(listed)


def read_domain(
    source: Source, settings: DomainSettings, errors: InputErrors, monitor: Monitor
) -> Domain:
    """Read the mask and the edges. One that cannot be read is left out, and added to `errors`."""
    space, mask = source.space, source.mask
    edges, replaces_edges = None, settings.edges_mode == "replace"
    if settings.order == 2 and (replaces_edges or not space.has_lines):
        errors.add(
            "--order 2 needs curves or a grid: a mesh or a list of edges has no straight lines "
            "along which to take second differences.\n"
            "Use --order 1."
        )
    if space.graph_warning and not replaces_edges:
        errors.add_suspicion(space.graph_warning)
    if space.needs_edges and not settings.edges:
        errors.add(space.needs_edges)
    if settings.mask:
        with errors.collect():
            mask = read_mask(space, as_paths(settings.mask), settings.mask_threshold, monitor)
            if source.mask is not None and (beyond := int(np.count_nonzero(mask > source.mask))):
                raise InputError(
                    f"--mask has {space.kind.count_nodes(beyond)} outside the mask that the store "
                    "was packed with.\n"
                    "Leave --mask out, or run gfmr pack again without a mask."
                )
    if settings.edges:
        with errors.collect():
            size, names = math.prod(space.shape), space.node_names
            edges = read_edges(settings.edges, size, settings.encoding, monitor, names)
    files = *as_paths(settings.mask), *as_paths(settings.edges)
    for path in files if not errors.messages else ():
        if suspicion := space.order_warning(path):
            monitor.notice(suspicion)
    of_mask = "" if mask is None or replaces_edges else space.mask_notice(mask)
    for notice in () if replaces_edges else filter(None, (space.graph_notice, of_mask)):
        monitor.notice(notice)
    checks_final_mask = not (replaces_edges or of_mask)
    rules = settings.order, checks_final_mask, settings.min_overlap
    return Domain(space, mask, edges, replaces_edges, *rules)


def read_mask(
    space: Space, paths: Sequence[Path], threshold: float | None, monitor: Monitor
) -> NDArray:
    """Read the files of --mask, in the space's shape."""
    parts = space.by_side(paths, "--mask")
    return np.concatenate([_read_mask(*x, threshold, monitor) for x in parts])


def _read_mask(
    space: SingleFileSpace, path: Path, threshold: float | None, monitor: Monitor
) -> NDArray:
    def select(values: NDArray) -> NDArray:
        inside = np.isfinite(values) & (values != 0 if threshold is None else values > threshold)
        if threshold is None and is_probability_map(values, inside):
            low, high = values[inside].min(), values[inside].max()
            monitor.notice(
                f"The values of the mask {path.name} run from {low:.3g} to {high:.3g}, like those "
                "of a probability map. Every nonzero value counts as inside the mask. To threshold "
                f"it, use, for example, --mask-threshold {float(f'{high / 2:.1g}'):g}."
            )
        return inside

    inside = space.read_mask(path, select)
    if not inside.any():
        how = "nonzero" if threshold is None else f"above --mask-threshold {threshold:g}"
        raise InputError(
            f"The mask {path} is empty: none of its {count(inside.size, 'value')} is {how}."
        )
    return inside


def is_probability_map(values: NDArray, inside: NDArray) -> bool:
    """Return whether a mask is graded: neither binary, up to rounding, nor region labels."""
    selected = values[inside]
    if not len(selected) or np.mean(np.abs(selected) < 0.9 * np.abs(selected).max()) < 0.01:
        return False
    if (selected != selected.round()).any():
        return True
    # Probabilities may be stored as 0 to 100 or 255. Unlike regions, they change by small steps.
    is_pair = inside[1:] & inside[:-1]
    steps = np.abs(values[1:][is_pair] - values[:-1][is_pair])
    is_smooth = bool(2 * np.sum(steps > 0) > len(steps))
    return values.ndim > 1 and len(np.unique(selected)) > 10 and is_smooth
