"""The scans of the public studies, as arrays to draw smaller studies from."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, dijkstra

from benchmarks import public_data
from gfmr_cli import Graph
from gfmr_cli.options import Options
from gfmr_cli.runtime.progress import SILENT
from gfmr_cli.runtime.threads import Workers
from gfmr_cli.workflows.planning import make_plan, read_planned


@dataclass(frozen=True, eq=False)
class Cohort:
    """All the scans of one public study, at the nodes of its mask."""

    Y: np.ndarray  # scans×nodes
    graph: Graph
    covariates: dict[str, np.ndarray]  # by label
    subjects: np.ndarray  # the number of each scan's subject
    inside: np.ndarray | None = None  # the mask, if the nodes lie on one grid

    def first_scans(self) -> Cohort:
        rows = np.unique(self.subjects, return_index=True)[1]
        covariates = {name: values[rows] for name, values in self.covariates.items()}
        return Cohort(self.Y[rows], self.graph, covariates, np.arange(len(rows)), self.inside)

    def ball(self, centre: int, size: int) -> np.ndarray:
        """Return a mask of the `size` nodes that are the fewest edges away from `centre`."""
        M, edges = self.graph.n_nodes, self.graph.edges
        links = sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), (M, M))
        return np.isin(np.arange(M), breadth_first_order(links, centre, False, False)[:size])

    def parcels(self, count: int) -> np.ndarray:
        """Number the nodes from 1 by the nearest of `count` centres, which lie far apart.

        Each large piece of the graph, such as a tract, has at least one centre.
        """
        M, edges = self.graph.n_nodes, self.graph.edges
        links = sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), (M, M))
        pieces = connected_components(links, directed=False)[1]
        _, first, sizes = np.unique(pieces, return_index=True, return_counts=True)
        centres = first[sizes >= 20].tolist()
        while True:
            steps, _, nearest = dijkstra(links, False, centres, True, True, min_only=True)
            if len(centres) >= count:
                return np.unique(np.maximum(nearest, -1), return_inverse=True)[1] + (
                    nearest.min() >= 0
                )
            centres.append(int(np.argmax(np.where(np.isfinite(steps), steps, -1))))

    def random_ball(self, rng: np.random.Generator) -> np.ndarray:
        """Return a ball of a few percent of the nodes.

        Its centre is nonzero in over 10% of the scans, which avoids places where lesions are rare.
        """
        M, usual = self.graph.n_nodes, np.flatnonzero((self.Y != 0).mean(axis=0) > 0.1)
        size = max(4, int(M * rng.choice([0.04, 0.08, 0.12] if M < 200 else [0.005, 0.02, 0.05])))
        return self.ball(rng.choice(usual), size)


def read_cohorts(data: Path) -> dict[str, Cohort]:
    """Return the cohorts by name, without missing values.

    Volumes are downsampled to about 10,000 voxels, so that thousands of tests are affordable.
    """
    overrides = {
        public_data.REFUND_DTI: {},
        public_data.SPINAL_CORD: {},
        public_data.NHANES_ACTIVITY: {"formula": "age + gender"},
        public_data.SUDMEX_CAUDATE: {},
        public_data.WAGER_EMOREG: {"formula": "X_RVLPFC + Y_Reappraisal_Success", "downsample": 2},
        public_data.SOOP_LESIONS: {"formula": "nihss + age", "downsample": 6},
    }
    cohorts = {study.name: read_cohort(study.options(data, **x)) for study, x in overrides.items()}
    return cohorts | {public_data.ALS_TRACTS.name: _complete_tracts(data)}


def read_incomplete_cohorts(data: Path) -> dict[str, Cohort]:
    """Return the cohorts that have missing values, as NaN, at nodes that half the scans have."""
    return {
        study.name: read_cohort(study.options(data, formula="age", min_coverage=0.5))
        for study in (public_data.SPINAL_CORD, public_data.ALS_TRACTS)
    }


def read_cohort(inputs: dict) -> Cohort:
    options = Options(**inputs | {"drop_missing": True, "lam": 0.0})
    plan = make_plan(options, SILENT)
    loaded = read_planned(plan, options, Workers(2), SILENT, keep_images=True)
    study, inside = loaded.study, None if options.mesh else loaded.inside
    columns = zip(plan.design.terms, plan.design.X.T, strict=True)
    covariates = {term.label: x for term, x in columns if term.is_of_interest}
    Y = (study.images.rows(slice(None)) + study.sums.offset).astype(np.float32)
    for nodes, missing in () if study.nodewise.shares_design else study.nodewise.patterns.by_node():
        Y[:, nodes] = np.where(missing, np.nan, Y[:, nodes])
    return Cohort(Y, study.graph, covariates, study.groups, inside)


def _complete_tracts(data: Path) -> Cohort:
    """Read fractional anisotropy at the points that every subject has. Each tract is a chain."""
    als = public_data.ALS_TRACTS.options(data)
    table, points = pd.read_csv(als["curves"]), [als["series"], als["position"]]
    wide = table.pivot(index="subjectID", columns=points, values=als["value"])
    wide = wide.sort_index(axis=1)
    tracts = wide.columns.get_level_values(0)
    first = np.flatnonzero(tracts[1:] == tracts[:-1])
    graph = Graph.from_edges(np.column_stack([first, first + 1]), len(tracts))
    complete = wide.notna().all().to_numpy()
    participants = pd.read_csv(als["covariates"]).set_index("subjectID").loc[wide.index]
    covariates = {"class": 1.0 * (participants["class"] == "ALS"), "age": participants["age"]}
    return Cohort(
        wide.to_numpy(np.float32)[:, complete],
        graph.subgraph(complete),
        {name: values.to_numpy(float) for name, values in covariates.items()},
        np.arange(len(wide)),
    )
