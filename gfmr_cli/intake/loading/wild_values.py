"""Wild values in the scans: reading the nodes that may hold one, and saying where they are."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import count
from gfmr_cli.intake.loading.means import read_means
from gfmr_cli.intake.plan import Plan
from gfmr_cli.model.study import Study
from gfmr_cli.qc.spikes import Spike, SpikeScreen
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.runtime.threads import Workers
from gfmr_cli.spaces.base import Space
from gfmr_cli.spaces.layout import Voxels

NODES_READ = 50, 2000  # the minimum and the maximum of the limit on them
VALUES_READ = 4_000_000
MOST_NAMED = 6  # scans in the notice

Spikes = Mapping[int, list[Spike]]  # by scan; the wildest scan and value come first


def read_spikes(
    plan: Plan, study: Study, checksums: list[str], workers: Workers, monitor: Monitor
) -> Spikes:
    """Find the wild values. The files are read again only if some node's variance stands out."""
    screen = SpikeScreen.of(study.nodewise, study.graph.edges)
    most = int(np.clip(VALUES_READ // len(plan.scans), *NODES_READ))
    nodes = screen.nodes_to_read(most, not (study.graph.n_edges or plan.outcomes.are_files))
    by_scan = defaultdict(list)
    if len(nodes):
        sets = list(_in_c_order(study.nodes[nodes], plan.space)[:, None])
        values = read_means(plan, sets, checksums, workers, monitor, "Checking for wild values")
        for spike in screen.spikes(nodes, values):
            by_scan[spike.scan].append(spike)
    return dict(by_scan)


def notice_spikes(plan: Plan, study: Study, spikes: Spikes, monitor: Monitor) -> dict[int, str]:
    """Name the scans that have wild values, and return each one's reason for the record."""
    if not spikes:
        return {}
    nodes = study.nodes[[own[0].node for own in spikes.values()]]
    places = dict(zip(spikes, _places(plan.space, _in_c_order(nodes, plan.space)), strict=True))
    clauses = []
    for scan, (worst, *others) in list(spikes.items())[:MOST_NAMED]:
        more = f", and at least {count(len(others), 'more such value')}" if others else ""
        clauses.append(
            f"{plan.scans[scan].name} has {worst.value:.6g} at {places[scan]}, which is "
            f"{float(f'{worst.sds:.2g}'):,g} SDs from the median of {worst.median:.3g} there{more}"
        )
    if rest := len(spikes) - len(clauses):
        clauses.append(f"and so on in {count(rest, 'more scan')}")
    monitor.notice(
        f"{count(len(spikes), 'scan has', 'scans have')} a wild value: {'; '.join(clauses)}. Such "
        "values are kept in the fit, but even one can inflate the pooled noise variance and λ, and "
        "so flatten every map. Correct the value, leave the scan out with --where, or leave the "
        f"{plan.space.kind.node_nouns[0]} out with --mask."
    )
    return {scan: f"has a wild value at {place}" for scan, place in places.items()}


def _in_c_order(nodes: NDArray, space: Space) -> NDArray:
    return np.ravel_multi_index(np.unravel_index(nodes, space.shape, order="F"), space.shape)


def _places(space: Space, nodes: NDArray) -> list[str]:
    """Say where each node is, as a user would look it up. `nodes` are numbered in C order."""
    noun, layout = space.kind.node_nouns[0], space.layout
    if names := list(space.node_names):
        return [f"{noun} {names[node]}" for node in nodes]
    marked = np.zeros(space.shape, bool)
    marked.flat[nodes] = True
    locations, places = layout.locations(marked), []
    for node, row in zip(nodes, np.searchsorted(np.unique(nodes), nodes).tolist(), strict=True):
        known = {name: values[row] for name, values in locations.coordinates.items()}
        known |= locations.extent(np.array([row]), row)
        if isinstance(layout, Voxels):
            place = f"voxel ({', '.join(map(str, np.unravel_index(node, space.shape)))})"
            place += " of the downsampled grid" * (space.values_per_node > 1)
        elif "position" in known:
            place = f"position {known['position']:.10g}"
        else:
            is_vertex = known.get("vertex", "") != ""
            place = f"vertex {known['vertex']}" if is_vertex else f"{noun} {node}"
        if "hemisphere" in known:
            place += f" of the {'left' if known['hemisphere'] == 'L' else 'right'} hemisphere"
        place += "".join(f" of {known[part]}" for part in ("structure", "series") if part in known)
        if "x" in known and known.get("vertex", "") == "":
            place += f", at ({known['x']:g}, {known['y']:g}, {known['z']:g}) mm"
        places.append(place)
    return places
