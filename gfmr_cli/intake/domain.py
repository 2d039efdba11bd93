"""Where the fit may be, and which nodes it joins: the user's mask and edges on a space."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import Findings, InputError, count
from gfmr_cli.graph import Graph
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.base import Space
from gfmr_cli.spaces.edges import read_edges


@dataclass(frozen=True)
class DomainSettings:
    mask: Path | None
    edges: Path | None
    edges_mode: str
    order: int
    encoding: str | None


@dataclass(frozen=True, eq=False)
class Domain:
    space: Space
    mask: NDArray | None
    edges: Graph | None  # on all nodes, before the mask
    edges_alone: bool  # They replace the space's own.
    order: int

    def graph(self, inside: NDArray, monitor: Monitor) -> Graph:
        if self.edges is None:
            return self.space.graph(inside)
        listed, total = self.edges.subgraph(inside.ravel()), self.edges.n_edges
        if lost := total - listed.n_edges:
            monitor.notice(
                f"{lost:,} of the {total:,} listed edges leave the mask, and are dropped."
            )
        return listed if self.edges_alone else self.space.graph(inside).union(listed)


def read_domain(
    space: Space, settings: DomainSettings, findings: Findings, monitor: Monitor
) -> Domain:
    """A part that cannot be read is left out, and a finding says why."""
    mask, edges, edges_alone = None, None, settings.edges_mode == "replace"
    if settings.order == 2 and (edges_alone or not space.has_lines):
        findings.add(
            "--order 2 needs curves or a grid: a mesh or a list of edges has no straight lines to "
            "take second differences along.\nUse --order 1."
        )
    if settings.mask:
        with findings.collect():
            mask = _read_mask(space, settings.mask)
    if settings.edges:
        with findings.collect():
            edges = read_edges(settings.edges, math.prod(space.shape), settings.encoding, monitor)
    return Domain(space, mask, edges, edges_alone, settings.order)


def _read_mask(space: Space, path: Path) -> NDArray:
    values = space.read_mask(path)
    inside = np.isfinite(values) & (values != 0)
    if not inside.any():
        raise InputError(f"The mask {path} is empty: none of {count(inside.size, 'value')} is set.")
    return inside
