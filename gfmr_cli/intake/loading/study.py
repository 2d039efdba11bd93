"""From a plan's files to a study, with notices of whatever is odd about the scans."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import count, listing
from gfmr_cli.graph import Graph
from gfmr_cli.intake.loading.chunks import ChunkReader
from gfmr_cli.intake.loading.masking import final_mask, notice_lost_confounds, with_enough_overlap
from gfmr_cli.intake.loading.scan_file import ScanFile
from gfmr_cli.intake.loading.wild_values import notice_spikes, read_spikes
from gfmr_cli.intake.plan import Plan
from gfmr_cli.intake.store.by_node import StoreLayers
from gfmr_cli.model.dataset import Coverage, Dataset
from gfmr_cli.model.lazy_arrays import scratch_array
from gfmr_cli.model.linalg import reciprocal
from gfmr_cli.model.nodewise.accumulator import Accumulator
from gfmr_cli.model.nodewise.base import TwoPassModel, read_sample
from gfmr_cli.model.nodewise.second_pass import Blocks, StoredNodes
from gfmr_cli.model.nodewise.sums import Sums
from gfmr_cli.model.nodewise.weighted.least_squares import ScanValues
from gfmr_cli.model.nodewise.weighted.own_designs import OwnDesignFit
from gfmr_cli.model.specification import FitSpec, build_study
from gfmr_cli.model.study import Study
from gfmr_cli.qc.duplicates import find_duplicates
from gfmr_cli.qc.outliers import OutlierReport
from gfmr_cli.qc.variances import suspect_name, suspect_values
from gfmr_cli.qc.zeros import ZeroScreen
from gfmr_cli.runtime.block_runner import BlockRunner
from gfmr_cli.runtime.progress import SILENT, Monitor
from gfmr_cli.runtime.threads import Workers


@dataclass(eq=False)
class FileDataset(Dataset):
    """The scans of a plan. A row is an image flattened in Fortran order, as it is stored.

    Streaming it also screens the scans, and sets `screen`, `zeros`, `checksums` and `mean`.
    """

    plan: Plan
    min_coverage: float | None  # as the user gave it
    workers: Workers
    monitor: Monitor
    scratch: Path
    keep_images: bool
    store: StoreLayers | None = None  # if the scans can be read again from one, by node
    scan_files: Sequence[ScanFile] = ()  # one for each layer, if the scans are wanted again

    @property
    def spills_into(self) -> Path:
        return self.scratch

    @cached_property
    def allowed(self) -> NDArray:
        mask = self.plan.domain.mask
        return np.ones(math.prod(self.plan.space.shape), bool) if mask is None else mask.ravel("F")

    @property
    def layer_names(self) -> list[str]:
        return list(self.plan.sources)

    def stream(self, accumulator: Accumulator, again: bool = False) -> NDArray:
        if self.keep_images and not (again or self.store):
            accumulator.store = self.empty_images(self.plan.most_nodes)
        if again and not self.store:
            self.scan_files = [ScanFile(self.scratch, self.allowed) for _ in self.layer_names]
        reader = ChunkReader(self.plan.layered_source, self.plan.scans, self.workers, self.monitor)
        total = reader.read(accumulator, self.scan_files, bool(self.plan.domain.min_overlap))
        self.screen, self.zeros, self._n_nonzero = total.screen, total.zeros, total.n_nonzero
        by_scan = [checksums.split() for _, checksums in sorted(total.checksums.items())]
        self.checksums, *self.layer_checksums = map(list, zip(*by_scan, strict=True))
        mean = np.nan_to_num(accumulator.mean(), posinf=0, neginf=0)
        self.mean = mean.reshape(self.plan.space.shape, order="F")
        return self.screen.missing_by_node

    def node_blocks(self, nodes: NDArray, size: int) -> Blocks:
        for blocks in zip(*(x.blocks(nodes, size) for x in self.scan_files), strict=True):
            places, layers = zip(*blocks, strict=True)
            yield places[0], dict(zip(self.layer_names, layers, strict=True))

    def stored(self, nodes: NDArray) -> StoredNodes | None:
        runner = BlockRunner(self.workers, self.scratch)
        return StoredNodes(self.store, nodes, runner) if self.store else None

    def empty_images(self, n_nodes: int) -> NDArray:
        return scratch_array((len(self.plan.scans), n_nodes), self.scratch)

    def select(self, coverage: Coverage) -> NDArray:
        inside = final_mask(self.plan, self.screen, coverage, self.min_coverage, self.monitor)
        inside = with_enough_overlap(self.plan, inside, self._n_nonzero, self.monitor)
        self.inside = inside.reshape(self.mean.shape, order="F")
        return np.ravel_multi_index(np.nonzero(self.inside), self.mean.shape, order="F")

    def graph_of(self, nodes: NDArray) -> Graph:
        return self.plan.domain.graph(self.inside, self.monitor)

    def centred(self, accumulator: Accumulator, nodes: NDArray, sums: Sums) -> NDArray:
        return accumulator.stored(nodes, sums.offset)


@dataclass(frozen=True, eq=False)
class LoadedStudy:
    study: Study
    inside: NDArray  # the mask
    mean: NDArray  # the mean image, outside the mask too
    checksums: list[str]  # of each scan's values
    outliers: OutlierReport
    layer_checksums: list[list[str]]  # the same, for each of the plan's layers


def read_study(
    plan: Plan, spec: FitSpec, workers: Workers, monitor: Monitor, scratch: Path, keep_images: bool
) -> LoadedStudy:
    """Read every scan once. Whatever must be kept of the images may spill into `scratch`."""
    min_coverage = spec.node_model.min_coverage if spec.node_model.takes_missing_values else None
    needs_nodes = keep_images or isinstance(spec.node_model, TwoPassModel)
    store = None
    if needs_nodes and not spec.estimator.needs_images:  # Such an estimator takes whole scans.
        store = StoreLayers.of(plan.sources, [scan.index for scan in plan.scans])
    files = FileDataset(plan, min_coverage, workers, monitor, scratch, keep_images, store)
    basis, groups = plan.design.basis, plan.covariates.groups
    try:
        wanted = plan.weights[plan.has_standard_errors]
        study = build_study(files, basis, groups, spec, keep_images, wanted, workers, monitor)
        expected_sds = _check_weights(files, study, monitor)
    finally:
        for scan_file in files.scan_files:
            scan_file.close()
    spikes = read_spikes(plan, study.unweighted, files.checksums, workers, monitor)
    for scan, own in spikes.items():
        files.screen.mend(scan, {study.nodes[spike.node]: spike.median for spike in own})
    if plan.space.has_own_scales:
        files.screen.equalise_scales()
    outliers = files.screen.outliers(basis, min_coverage)
    notice_lost_confounds(plan, study.unweighted, monitor)
    _notice_zeros(plan, files.zeros, monitor)
    _notice_duplicates(plan, files.checksums, workers, monitor)
    _notice_outliers(plan, outliers, expected_sds, monitor)
    outliers = outliers.including(notice_spikes(plan, study, spikes, monitor))
    return LoadedStudy(
        study, files.inside, files.mean, files.checksums, outliers, files.layer_checksums
    )


def _check_weights(files: FileDataset, study: Study, monitor: Monitor) -> NDArray | None:
    """Warn of suspect variance maps. Return the SD that any weights expect of each scan."""
    plan, fit = files.plan, study.nodewise
    if not (isinstance(fit, OwnDesignFit) and fit.is_weighted):
        return None
    stored, has_variances = files.stored(study.nodes), plan.extensions.has_variances
    blocks = stored.blocks if stored else lambda x, size: files.node_blocks(study.nodes[x], size)

    def examine() -> tuple[str, NDArray]:
        nodes, layers = read_sample(fit, blocks)
        values = ScanValues.of(layers, fit.sums.offset[nodes])
        suspicion = suspect_values(values, fit.basis.U) if has_variances else ""
        variances = reciprocal(fit.weighting.weights(values, fit.parameters[:, nodes]))
        variances *= np.count_nonzero(variances, axis=0) / variances.sum(axis=0)
        return suspicion, variances.sum(axis=1) * reciprocal(np.count_nonzero(variances, axis=1))

    suspicion, variances = stored.runner.run(examine) if stored else examine()
    if has_variances:
        names = [plan.layer_files[0].name_of(scan.index) for scan in plan.scans]
        for text in filter(None, (suspect_name(names), suspicion)):
            monitor.notice(text)
    return np.sqrt(variances)


def _notice_zeros(plan: Plan, zeros: ZeroScreen, monitor: Monitor) -> None:
    fractions = {} if plan.source.are_counts else zeros.suspect_scans(plan.space.values_per_node)
    if fractions:
        worst = sorted(fractions, key=lambda i: -fractions[i])
        who = listing(f"{plan.scans[i].name} ({fractions[i]:.1%})" for i in worst)
        monitor.notice(
            f"{count(len(worst), 'scan is', 'scans are')} exactly 0 at some of the "
            f"{plan.space.kind.node_nouns[1]} where most subjects have values: {who}. The zeros "
            "are fitted as real values. If they lie outside the field of view, use "
            "--zero-is-missing, and add --min-coverage to fit the other subjects there."
        )


def _notice_duplicates(
    plan: Plan, checksums: list[str], workers: Workers, monitor: Monitor
) -> None:
    def read(scans: list[int]) -> Iterator[NDArray]:
        reader = ChunkReader(plan.source, [plan.scans[i] for i in scans], workers, SILENT)
        return reader.values()

    if sets := find_duplicates(checksums, read, math.prod(plan.space.shape)):
        copies = (" = ".join(plan.scans[i].name for i in same[:3]) for same in sets)
        monitor.notice(
            f"Some subjects have identical values: {listing(copies, 3)}. They are all kept. Check "
            "that none is a copy of another."
        )


def _notice_outliers(
    plan: Plan, outliers: OutlierReport, expected_sds: NDArray | None, monitor: Monitor
) -> None:
    names, sizes = [scan.name for scan in plan.scans], outliers.relative_rms
    if worst := outliers.extreme_residuals(expected_sds):
        why = defaultdict(str, {i: f"; {reason}" for i, reason in outliers.reasons.items()})
        who = listing(f"{names[i]} ({sizes[i]:.1f}×{why[i]})" for i in worst)
        monitor.notice(
            f"{count(len(worst), 'scan has', 'scans have')} much larger residuals than the typical "
            f"scan: {who}. Such scans are kept in the fit, so check each one. If it is faulty, "
            "leave it out with --where."
        )
    if others := [i for i in outliers.clear_faults if i not in worst]:
        who = listing(f"{names[i]} ({outliers.reasons[i]})" for i in others)
        monitor.notice(
            f"{count(len(others), 'scan is', 'scans are')} unlike the others: {who}. Such scans "
            "are kept in the fit, so check each one. If it is faulty, leave it out with --where."
        )
