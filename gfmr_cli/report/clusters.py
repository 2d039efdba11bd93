"""Cluster tables: the connected components of a tail, or of a test's significant nodes.

Fused maps have plateaus instead of peaks, so a cluster is located by a representative point: the
node deepest inside its highest plateau. This rule is gfmr's own.
"""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from gfmr_cli.results.names import FOUND_BY, UNPENALISED
from gfmr_cli.results.record import TermTest
from gfmr_cli.results.stored import Maps, StoredResults
from gfmr_cli.spaces.atlas.regions import Atlas
from gfmr_cli.spaces.base import RESIDUAL_SD
from gfmr_cli.spaces.layout import units_to_compare

DEFAULT_TAIL = 5.0  # percent
PLATEAU = 0.9  # A cluster's plateau is where it reaches this fraction of its largest magnitude.
MAX_REGIONS = 3
N_LISTED = 8  # clusters that the page lists, and whose mean is computed for each scan
PART_COLUMNS = "series", "hemisphere", "structure", "parcel", "region"  # where a cluster lies

Row = dict[str, Any]


@dataclass(frozen=True)
class ClusterTable:
    is_from_test: bool  # Otherwise the clusters are those of a tail.
    tail: float | None  # the tail's percentage, unless all tails are empty
    columns: list[str]
    coordinates: list[str]  # the columns that locate a cluster's representative point
    rows: list[Row]  # in decreasing order of summed magnitude
    points: list[int]  # each cluster's representative node
    members: list[NDArray]  # each cluster's nodes
    has_tested_effects: bool = (
        False  # Its effects are the tested model's, and not the fitted map's.
    )

    def label_map(self, n_nodes: int) -> NDArray:
        """Return each node's cluster number, counted from 1, or 0 outside all clusters."""
        labels = np.zeros(n_nodes, np.int32)
        for number, nodes in enumerate(self.members, 1):
            labels[nodes] = number
        return labels


class ClusterFinder:
    def __init__(self, stored: StoredResults, atlas: Atlas | None) -> None:
        self.stored, self.atlas = stored, atlas
        self.index = np.argwhere(stored.inside)
        graph = stored.adjacency()
        self.ends = np.ascontiguousarray(graph.edges.T, np.intp)
        degree = np.bincount(graph.edges.ravel(), minlength=graph.n_nodes)
        self.full_degree = np.maximum(degree, np.median(degree))
        self.locations = stored.space.layout.locations(stored.inside)
        self.units = node_units(stored)

    def tail_table(self, maps: Maps) -> ClusterTable:
        """Return the clusters of the non-empty tail that is nearest to 5%."""
        percents = self.stored.record.settings.tails[: np.abs(maps.tails).max()]
        tail = min(percents, key=lambda x: abs(np.log(x / DEFAULT_TAIL)), default=None)
        depth = np.inf if tail is None else percents.index(tail)
        signs = np.where(maps.effect < 0, -1, 1) * (np.abs(maps.tails) > depth)
        return self.table_of(signs, maps.effect / self.units, maps, test=None, tail=tail)

    def test_table(self, significant: NDArray, maps: Maps, test: TermTest) -> ClusterTable:
        """Return the clusters of the nodes where `significant` is True.

        Smoothing, or blocks that only the test adjusts for, can give the fitted map the opposite
        sign to a cluster's. The table then has the tested model's own estimates instead.
        """
        signs, values = np.where(maps.effect < 0, -1, 1), maps.effect / self.units
        if maps.statistic is not None and self.stored.record.shows_statistic(test):
            values = maps.statistic
            signs = np.where((values if maps.found_by is None else maps.found_by) < 0, -1, 1)
        if maps.tested is not None and test.tested_t:  # Weights can change the effect's sign.
            signs = np.where(maps.tested < 0, -1, 1)
        table = self.table_of(signs * significant, values, maps, test=test, tail=None)
        if test.parts or not any(map(_contradictions, table.rows)):
            return table
        if (estimate := maps.unpenalised) is not None:
            if test.blocks or test.tested_t:  # The intervals are those of another model.
                maps = replace(maps, lower=None, upper=None)
            maps, agrees = replace(maps, effect=estimate), signs * estimate > 0
            table = self.table_of(signs * significant, values * agrees, maps, test=test, tail=None)
            rows = [{**row, "effect_from": UNPENALISED} for row in table.rows]
            table = replace(table, rows=rows, columns=list(rows[0]), has_tested_effects=True)
        rows = [row | dict.fromkeys(_contradictions(row), np.nan) for row in table.rows]
        return replace(table, rows=rows)

    def table_of(
        self, signs: NDArray, values: NDArray, maps: Maps, test: TermTest | None, tail: float | None
    ) -> ClusterTable:
        """Cluster the nodes by `signs` (1, −1, or 0 to leave a node out), and rank by `values`."""
        rows, points, clusters = [], [], list[NDArray]()
        if signs.any():
            clusters, depth = self._clusters(signs, np.abs(values))
            for number, nodes in enumerate(clusters, 1):
                points.append(point := self._representative(nodes, depth))
                row = self._row(nodes, point, signs[point], maps, test)
                rows.append({"cluster": number, **row})
        columns = ["cluster", *self._row(np.arange(1), 0, 1, maps, test)]
        coordinates = list(self.locations.coordinates)
        return ClusterTable(test is not None, tail, columns, coordinates, rows, points, clusters)

    def coordinates_of(self, node: int) -> Row:
        """Return a node's coordinates. That of time is renamed, since t is the statistic."""
        found = self.locations.coordinates.items()
        return {"time" if name == "t" else name: x[node].item() for name, x in found}

    def part_of(self, node: int) -> Row:
        """Return the columns that name a node's series, hemisphere, parcel or vertex."""
        extent = self.locations.extent(np.array([node]), node)
        return {name: extent[name] for name in (*PART_COLUMNS, "vertex") if name in extent}

    def region_of(self, node: int) -> str:
        number = self.atlas.numbers[tuple(self.index[node, :3])].item() if self.atlas else 0
        return self.atlas.name(number) if self.atlas and number > 0 else ""

    def _clusters(self, signs: NDArray, values: NDArray) -> tuple[list[NDArray], NDArray]:
        """Return each cluster's nodes, and each node's depth.

        The depth is the number of edges to the border of the cluster's plateau, or −1 for a node
        outside the plateau.
        """
        nodes = np.flatnonzero(signs)
        labels = connected_components(self._adjacency(signs), directed=False)[1]
        highest = np.zeros(len(signs))
        np.maximum.at(highest, labels[nodes], values[nodes])
        plateau = signs * (values >= PLATEAU * highest[labels])
        edges = self._adjacency(plateau)
        border = np.flatnonzero((plateau != 0) & (edges.sum(0) + edges.sum(1) < self.full_degree))
        depth = dijkstra(edges, False, border, unweighted=True, min_only=True) if len(border) else 0
        nodes = nodes[np.argsort(labels[nodes], kind="stable")]
        clusters = np.split(nodes, np.flatnonzero(np.diff(labels[nodes])) + 1)
        return sorted(clusters, key=lambda x: -values[x].sum()), np.where(plateau, depth, -1)

    def _adjacency(self, signs: NDArray) -> sparse.csr_array:
        """Return the adjacency matrix of the edges whose two nodes have the same non-zero sign."""
        first, second = signs.astype(np.int8).take(self.ends)
        ends = self.ends.compress(first * second > 0, axis=1).astype(np.int32)
        return sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (len(signs),) * 2)

    def _representative(self, nodes: NDArray, depth: NDArray) -> int:
        """Return the deepest node of a cluster's plateau, or the most central if several tie."""
        deepest = nodes if len(nodes) == 1 else nodes[depth[nodes] == depth[nodes].max()]
        if len(deepest) == 1:
            return int(deepest[0])
        points = np.column_stack([x[deepest] for x in self.locations.coordinates.values()])
        return int(deepest[((points - points.mean(axis=0)) ** 2).sum(axis=1).argmin()])

    def _row(self, nodes: NDArray, point: int, sign: int, maps: Maps, test: TermTest | None) -> Row:
        row: Row = {"sign": "negative" if sign < 0 else "positive", "n_nodes": len(nodes)}
        row |= self.locations.extent(nodes, point)
        row |= {name: x[point].item() for name, x in self.locations.coordinates.items()}
        row["mean_effect"], row["effect"] = maps.effect[nodes].mean(), maps.effect[point]
        if maps.lower is not None and maps.upper is not None:
            row["ci_lower"], row["ci_upper"] = maps.lower[point], maps.upper[point]
        if maps.logp is not None:
            row["p_fwe"] = p_of(maps.logp[nodes].max())
        if self.atlas:
            row["regions"] = _regions(self.atlas, self.index[nodes, :3])
        if test is None:
            return row | self._least_effects(nodes, sign, maps)
        if test.parts:  # An F test has no coefficient.
            del row["sign"], row["mean_effect"], row["effect"]
        if maps.statistic is not None:
            row[f"peak_{test.letter}"] = sign * (sign * maps.statistic[nodes]).max()
        if maps.logp_fdr is not None:
            row["p_fdr"] = p_of(maps.logp_fdr[nodes].max())
        if maps.found_by is not None:
            codes = np.bitwise_or.reduce(np.abs(maps.found_by[nodes]).astype(int))
            row["found_by"] = "+".join(x for x, code in FOUND_BY.items() if codes & code)
        if maps.tested is not None and test.tested_t:
            row["peak_tested"] = sign * (sign * maps.tested[nodes]).max()
        if maps.statistic is not None:
            peak = self.coordinates_of(nodes[np.argmax(sign * maps.statistic[nodes])])
            row |= {f"peak_{name}": value for name, value in peak.items()}
        return row | self._least_effects(nodes, sign, maps)

    def _least_effects(self, nodes: NDArray, sign: int, maps: Maps) -> Row:
        """Return how large a simultaneous band shows the effect to be, or NaN if it may be 0.

        A band holds at all nodes at once, so these claims hold for any cluster, however chosen.
        """
        bootstrap, edge = self.stored.record.bootstrap, maps.lower if sign > 0 else maps.upper
        if edge is None or not (bootstrap and bootstrap.settings.is_simultaneous):
            return {}
        sizes = sign * edge[nodes]
        least = {"peak_at_least": np.fmax.reduce(sizes), "mean_at_least": sizes.mean()}
        return {name: sign * size if size > 0 else np.nan for name, size in least.items()}


def _contradictions(row: Row) -> list[str]:
    """Return the columns of effects that do not have their cluster's sign."""
    sign = -1 if row["sign"] == "negative" else 1
    return [name for name in ("mean_effect", "effect") if sign * row[name] <= 0]


def node_units(stored: StoredResults) -> NDArray:
    """Return what to divide effects by, so as to rank nodes that are on very different scales."""
    name = RESIDUAL_SD + stored.space.suffix
    if stored.record.n_edges or not stored.read_file(name):
        return np.ones(stored.record.n_nodes)
    return units_to_compare(stored.space.read(stored.folder, name)[stored.inside])


def where_significant(logp: NDArray, alpha: float) -> NDArray:
    return logp >= -np.log10(alpha) - 1e-6


def cluster_title(row: Row) -> str:
    return ", ".join([f"Cluster {row['cluster']}", *(row[x] for x in PART_COLUMNS if x in row)])


def p_of(logp: float) -> float:
    """Return a p from its stored logarithm, without the digits that are only rounding."""
    return float(f"{10**-logp:.5g}")


def _regions(atlas: Atlas, index: NDArray) -> str:
    counts = Counter(np.maximum(atlas.numbers[tuple(index.T)], 0).tolist())
    return "; ".join(
        f"{atlas.name(number) if number else 'no region'} ({n / len(index):.0%})"
        for number, n in counts.most_common(MAX_REGIONS)
    )
