"""A fit, from its inputs to its results folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from gfmr_cli.errors import listing
from gfmr_cli.intake.columns.stored_roles import StoredRoles
from gfmr_cli.intake.loading.study import LoadedStudy
from gfmr_cli.intake.plan import Plan
from gfmr_cli.model.estimators.adaptive.choices import Blend
from gfmr_cli.options import Options
from gfmr_cli.report.extras import ReportImages
from gfmr_cli.results import earlier_report
from gfmr_cli.results.derivative import description_files
from gfmr_cli.results.folder import ResultsFolder, claim
from gfmr_cli.results.names import DESIGN
from gfmr_cli.results.record import Record, ReportSources
from gfmr_cli.runtime.limits import require_memory
from gfmr_cli.runtime.progress import Monitor, NoticeRecorder
from gfmr_cli.runtime.threads import Workers, one_blas_thread
from gfmr_cli.runtime.workers import open_workers
from gfmr_cli.solvers.kernels.jit import announce_compiling
from gfmr_cli.spaces.base import COUNT, EDGES, MASK, MEAN, unmask
from gfmr_cli.spaces.edges import edges_bytes
from gfmr_cli.tables.writing import table_bytes
from gfmr_cli.workflows import resuming, up_to_date
from gfmr_cli.workflows.model_maps import ModelMaps
from gfmr_cli.workflows.node_scales import scale_files
from gfmr_cli.workflows.planning import make_plan, read_planned
from gfmr_cli.workflows.record import blends_by_label, design_rows, make_record
from gfmr_cli.workflows.reporting.cluster_means import ClusterMeanReader
from gfmr_cli.workflows.reporting.report import ReportError, write_report
from gfmr_cli.workflows.settings import fit_spec, pick_options
from gfmr_cli.workflows.term_maps import TermMaps


@dataclass(frozen=True)
class Completed:
    """The record of a results folder after a command."""

    record: Record
    was_up_to_date: bool  # The folder already held the results that were asked for.


@dataclass(frozen=True)
class Run:
    """A command's options, its claimed results folder, its workers and its notices."""

    options: Options
    results: ResultsFolder
    workers: Workers
    recorder: NoticeRecorder

    def add_report(self, plan: Plan, record: Record, extras: ReportImages) -> Record:
        """Draw the report, if wanted. The results are saved by now, and a failure says so."""
        if not self.options.report:
            return record
        monitor = self.recorder.monitor
        read_values = ClusterMeanReader(plan, record, self.workers, monitor)
        try:
            return write_report(self.results, record, extras, read_values, monitor)
        except Exception as error:
            raise ReportError.of(error, self.results.path, record) from error
        except KeyboardInterrupt:
            monitor.notice(f"The results are saved. {earlier_report.notice(record)}".strip())
            raise


@contextmanager
def open_run(options: Options, monitor: Monitor) -> Iterator[Run]:
    recorder = NoticeRecorder(monitor)
    with (
        claim(options.out, recorder, report_follows=options.report) as results,
        one_blas_thread(),
        announce_compiling(monitor),
        open_workers(options.threads, options.scheduler, monitor) as workers,
    ):
        yield Run(options, results, workers, recorder)


def run_fit(options: Options, monitor: Monitor) -> Completed:
    """Fit the study, unless the folder holds that very fit. Another fit there needs --force."""
    with open_run(options, monitor) as run:
        if stored := up_to_date.fit_to_compare(run.results, options.force):
            options = resuming.with_stored_contrasts(options, stored)
        plan, extras = checked_plan(options, run.results, run.recorder)
        if stored:
            up_to_date.require_same_request(stored, plan, options)
        keep_images = fit_spec(options).estimator.needs_images
        loaded = read_planned(plan, options, run.workers, run.recorder, keep_images)
        resuming.if_same_inputs(stored, plan, loaded, options)
        if not stored:
            record = fit_and_write(run, plan, loaded)
        elif (record := resuming.with_current_paths(stored, plan, options)) != stored:
            record = run.results.update(record)  # Later commands must find inputs that moved.
        del loaded
        if not stored or up_to_date.needs_report(record, options):
            record = run.add_report(plan, record, extras)
        return Completed(record, was_up_to_date=bool(stored))


def checked_plan(
    options: Options, results: ResultsFolder, monitor: Monitor, recorded: StoredRoles | None = None
) -> tuple[Plan, ReportImages]:
    """Make the plan, and read the report's extras, to refuse any fault before the long work."""
    plan = make_plan(options, monitor, recorded)
    fit_spec(options).extended(plan.extensions).check(plan.design.basis, plan.covariates.groups)
    stems, space = [MASK, MEAN, *[COUNT] * (options.min_coverage is not None)], plan.space
    maps = (name for stem in stems for name in space.file_names(stem + space.suffix))
    results.check_overwrite(True, [DESIGN, *maps])
    extras = ReportImages(pick_options(options, ReportSources)).read(plan.space)
    # The adaptive method asks for the rest of its memory once the mask is known.
    needed = plan.memory_needed(fit_spec(options).n_folds)
    require_memory(
        needed, "This fit", "To need less, use --mask or --downsample, or fit fewer terms."
    )
    return plan, extras


def fit_and_write(run: Run, plan: Plan, loaded: LoadedStudy) -> Record:
    options = run.options
    fit = fit_spec(options).fit(loaded.study, run.workers, run.recorder)
    _notice_unreliable(blends_by_label(plan, fit), run.recorder)
    solved = fit.coefficients, fit.solution.error_bound
    term_maps = TermMaps.of(plan.labels, *solved, plan, loaded.study, options, run.recorder)
    own = ModelMaps.of(loaded.study.nodewise, plan, options, run.recorder)
    record = make_record(plan, loaded, fit, options, term_maps.percents_kept, run.recorder.notices)
    record = replace(record, mixed=own.mixed, weighted=own.weighted)

    def files() -> Iterator[tuple[str, bytes]]:
        for maps, stat, tail in term_maps.maps():
            yield from plan.space.map_files(loaded.inside, maps, stat, tail)
        yield from plan.space.base_files(loaded.inside, loaded.mean)
        if options.min_coverage is not None:
            counts = unmask(loaded.study.nodewise.counts(), loaded.inside)
            yield from plan.space.files(COUNT + plan.space.suffix, counts)
        if plan.space.stores_edges and loaded.study.graph.n_edges:
            yield EDGES, edges_bytes(loaded.study.graph, loaded.inside)
        yield from scale_files(plan, loaded, fit.lam)
        yield from own.files(plan, loaded.inside)
        yield DESIGN, table_bytes(*design_rows(plan))
        yield from description_files(run.results.path, record, run.results.own_files())

    return run.results.replace(files(), record)


def _notice_unreliable(blends: dict[str, Blend | None], monitor: Monitor) -> None:
    if plain := [label for label, blend in blends.items() if blend is None]:
        monitor.notice(
            f"Left as least squares, without denoising: {listing(plain)}. The adaptive method "
            "needs enough scans to estimate a term and its noise in several cross-validation folds."
        )
    shown = {label: x.shows_effect or x.shows_pattern for label, x in blends.items() if x}
    if weak := [label for label in shown if not shown[label]]:
        maps = "their maps" if len(weak) > 1 else "its map"
        monitor.notice(
            f"Cross-validation finds no reliable effect of {listing(weak)}, so {maps} may be "
            "noise. To test for an effect, run gfmr permute with --term."
        )
