"""The subjects of public studies, as arrays to draw smaller studies from."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from gfmr_cli import Graph
from gfmr_cli.options import Options
from gfmr_cli.runtime.progress import SILENT
from gfmr_cli.runtime.threads import Workers
from gfmr_cli.workflows.planning import make_plan, read_planned


@dataclass(frozen=True, eq=False)
class Cohort:
    Y: np.ndarray  # scans×nodes
    graph: Graph
    covariates: dict[str, np.ndarray]  # by label
    persons: np.ndarray  # each scan's
    inside: np.ndarray | None = None  # the mask, if the nodes lie on one grid

    def first_scans(self) -> Cohort:
        rows = np.unique(self.persons, return_index=True)[1]
        covariates = {name: values[rows] for name, values in self.covariates.items()}
        return Cohort(self.Y[rows], self.graph, covariates, np.arange(len(rows)), self.inside)

    def ball(self, centre: int, size: int) -> np.ndarray:
        """A mask of the nodes that are nearest to one."""
        M, edges = self.graph.n_nodes, self.graph.edges
        links = sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), (M, M))
        return np.isin(np.arange(M), breadth_first_order(links, centre, False, False)[:size])

    def some_ball(self, rng: np.random.Generator) -> np.ndarray:
        """A few percent of the nodes, but not where lesions hardly occur."""
        M, usual = self.graph.n_nodes, np.flatnonzero((self.Y != 0).mean(axis=0) > 0.1)
        size = max(4, int(M * rng.choice([0.04, 0.08, 0.12] if M < 200 else [0.005, 0.02, 0.05])))
        return self.ball(rng.choice(usual), size)


def read_cohorts(data: Path) -> dict[str, Cohort]:
    """Volumes are coarsened to about 10,000 voxels, so that thousands of tests are affordable."""
    caudate, soop = data / "sudmex_caudate_surface", data / "soop_lesions"
    dti, cord, nhanes = data / "refund_dti", data / "spinal_cord", data / "nhanes_activity"
    wager = data / "wager2008_emoreg/covariates.csv"
    return {
        "refund_dti": _read(
            "case + sex",
            curves=dti / "cca_all_visits.csv",
            covariates=dti / "covariates_all_visits.csv",
            groups="ID",
        ),
        "spinal_cord": _read(
            "age + sex", curves=cord / "area.csv", covariates=cord / "covariates.csv"
        ),
        "nhanes_activity": _read(
            "age + gender",
            curves=nhanes / "activity_counts.csv",
            covariates=nhanes / "covariates.csv",
            transform="log1p",
            circular=True,
        ),
        "sudmex_caudate_surface": _read(
            "age + sex + group",
            covariates=caudate / "covariates.csv",
            image_column="image_L",
            mesh=caudate / "caudate_L.surf.gii",
        ),
        "wager2008_emoreg": _read(
            "X_RVLPFC + Y_Reappraisal_Success", covariates=wager, downsample=2
        ),
        "soop_lesions": _read(
            "nihss + age",
            images=(soop / "maps/*.nii.gz",),
            covariates=soop / "participants.tsv",
            na_values=("age=89+",),
            downsample=6,
        ),
        "als_tracts": _tracts(data / "als_tracts"),
    }


def read_gapped_cohorts(data: Path) -> dict[str, Cohort]:
    """With NaN in their own gaps, at the nodes that half of the scans have."""
    cord, als = data / "spinal_cord", data / "als_tracts"
    tracts = {"curves": als / "nodes.csv", "value": "fa", "position": "nodeID", "series": "tractID"}
    return {
        "spinal_cord": _read(
            "age", curves=cord / "area.csv", covariates=cord / "covariates.csv", min_coverage=0.5
        ),
        "als_tracts": _read("age", covariates=als / "subjects.csv", min_coverage=0.5, **tracts),
    }


def _read(formula: str, **inputs) -> Cohort:
    options = Options(formula=formula, drop_missing=True, lam=0.0, **inputs)
    plan = make_plan(options, SILENT)
    reading = read_planned(plan, options, Workers(2), SILENT, keep_images=True)
    study, inside = reading.study, None if options.mesh else reading.inside
    columns = zip(plan.design.terms, plan.design.X.T, strict=True)
    covariates = {term.label: x for term, x in columns if term.is_of_interest}
    Y = (study.images + study.sums.offset).astype(np.float32)
    for nodes, missing in study.gaps.by_node() if study.gaps else ():
        Y[:, nodes] = np.where(missing, np.nan, Y[:, nodes])
    return Cohort(Y, study.graph, covariates, study.groups, inside)


def _tracts(folder: Path) -> Cohort:
    """Fractional anisotropy at the points that every subject has. Each tract is a chain."""
    table = pd.read_csv(folder / "nodes.csv")
    wide = table.pivot(index="subjectID", columns=["tractID", "nodeID"], values="fa")
    wide = wide.sort_index(axis=1)
    tracts = wide.columns.get_level_values(0)
    first = np.flatnonzero(tracts[1:] == tracts[:-1])
    graph = Graph.from_edges(np.column_stack([first, first + 1]), len(tracts))
    whole = wide.notna().all().to_numpy()
    subjects = pd.read_csv(folder / "subjects.csv").set_index("subjectID").loc[wide.index]
    covariates = {"class": 1.0 * (subjects["class"] == "ALS"), "age": subjects["age"]}
    return Cohort(
        wide.to_numpy(np.float32)[:, whole],
        graph.subgraph(whole),
        {name: values.to_numpy(float) for name, values in covariates.items()},
        np.arange(len(wide)),
    )
