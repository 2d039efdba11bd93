"""Each scan's mean in the report's clusters. A fit keeps no images, so they are read again."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.expression import call_key
from gfmr_cli.design.transforms import Category
from gfmr_cli.errors import InputError
from gfmr_cli.intake.loading.means import read_means
from gfmr_cli.intake.plan import Plan
from gfmr_cli.options import Options, as_paths
from gfmr_cli.results.record import Record
from gfmr_cli.results.subjects import ClusterMeans, ClusterRequest, Column
from gfmr_cli.runtime.progress import SILENT, Monitor
from gfmr_cli.runtime.threads import Workers
from gfmr_cli.workflows.mixed.trajectories import trajectories
from gfmr_cli.workflows.planning import make_plan
from gfmr_cli.workflows.record import covariates_digest
from gfmr_cli.workflows.resuming import inherited_options, recorded_roles


@dataclass(frozen=True, eq=False)
class ClusterMeanReader:
    """Reads the cluster means that a report asks for, from the plan of the record's fit."""

    plan: Plan
    record: Record
    workers: Workers
    monitor: Monitor

    def __call__(self, wanted: Sequence[ClusterRequest]) -> list[ClusterMeans]:
        checksums = [subject.checksum for subject in self.record.subjects]
        clusters = [places for one in wanted for places in one.clusters]
        means = read_means(self.plan, clusters, checksums, self.workers, self.monitor)
        parts = np.split(means, np.cumsum([len(one.clusters) for one in wanted])[:-1], axis=1)
        return [self._described(one.label, part) for one, part in zip(wanted, parts, strict=True)]

    def _described(self, label: str, means: NDArray) -> ClusterMeans:
        plan, test = self.plan, self.record.tests.get(label)
        parts = test.parts if test and test.parts else [label]
        weights = plan.weights[[plan.labels.index(part) for part in parts]]
        covariates = self._covariates(label, weights)
        return ClusterMeans(covariates, means, trajectories(plan, weights, means))

    def _covariates(self, label: str, weights: NDArray) -> list[Column]:
        """Return a term's covariates as the table has them, or one column for a mixed contrast."""
        plan, data = self.plan, self.plan.covariates.data
        factors = [x for x in plan.design.formula_terms if weights[:, x.columns].any()]
        names = dict.fromkeys(name for factor in factors for name in factor.covariates)
        columns = {name: data[name if name in data else call_key(name)] for name in names}
        if len(weights) == 1 and len(factors) > 1 and len(names) > 1:
            columns = {label: plan.design.X @ weights[0]}
        cells = ((name, _cells(values)) for name, values in columns.items())
        return sorted(cells, key=lambda column: -len(set(column[1])))


def _cells(values: Category | NDArray) -> list[str] | list[float]:
    if isinstance(values, Category):
        return list(values.values.tolist())
    return [int(x) if x.is_integer() else x for x in values.astype(float).tolist()]


def read_values_again(
    record: Record, folder: Path, monitor: Monitor, wanted: Sequence[ClusterRequest]
) -> list[ClusterMeans]:
    """Read cluster means from the inputs of a stored fit, if they are still there and unchanged."""
    options = Options(**inherited_options(record.options, folder), out=folder)
    try:
        for table in filter(None, (*as_paths(options.covariates), options.curves, options.regions)):
            if not (table.is_file() or table.is_dir()):  # A pipe would now be waited for.
                raise InputError(f"{table.name} is gone.")
        plan = make_plan(options, SILENT, recorded_roles(record, options))
    except OSError as error:
        raise InputError(f"They cannot be read: {error.strerror}.") from None
    now = plan.terms, plan.space.shape, covariates_digest(plan)
    if now != (record.mapped_terms, record.space.shape, record.inputs.covariates):
        raise InputError("The study has changed since the fit.")
    return ClusterMeanReader(plan, record, Workers(), monitor)(wanted)
