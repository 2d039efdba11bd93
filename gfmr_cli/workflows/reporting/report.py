"""Adding the report to a results folder."""

from dataclasses import astuple, replace
from functools import partial
from pathlib import Path
from typing import Self

from gfmr_cli.errors import InputError
from gfmr_cli.options import Options, Paths, as_paths
from gfmr_cli.report.extras import ReportImages, is_gone
from gfmr_cli.results import earlier_report
from gfmr_cli.results.folder import ResultsFolder, claim
from gfmr_cli.results.names import RECORD, REPORT
from gfmr_cli.results.record import Record, ReportSources
from gfmr_cli.results.stored import StoredResults
from gfmr_cli.results.subjects import ReadClusterMeans
from gfmr_cli.runtime.progress import Monitor, NoticeRecorder
from gfmr_cli.spaces.composite import CompositeLayout
from gfmr_cli.workflows.reporting.cluster_means import read_values_again
from gfmr_cli.workflows.settings import absolute, pick_options


class ReportError(OSError):
    """Raised when the results are saved, but their report could not be drawn."""

    record: Record  # of the results that are saved

    @classmethod
    def of(cls, cause: Exception, folder: Path, record: Record) -> Self:
        reason = getattr(cause, "strerror", None) or str(cause) or type(cause).__name__
        if isinstance(cause, MemoryError):
            reason = "out of memory"
        kept = "The earlier report is kept." * (REPORT in record.files)
        lines = (
            f"The results are saved in {folder}, but the report could not be drawn "
            f"({reason:.300}).",
            earlier_report.notice(record) or kept,
            f"To try again, run `gfmr report {folder}`.",
        )
        error = cls("\n".join(filter(None, lines)))
        error.errno, error.record = getattr(cause, "errno", None), record
        return error


def run_report(options: Options, monitor: Monitor) -> Path:
    if not options.out.is_dir():
        raise InputError(
            f"{options.out} is not a folder. Give the results folder that gfmr fit wrote."
        )
    with claim(options.out, monitor) as results:
        if (record := results.record()) is None:
            raise InputError(
                f"{options.out} holds no {RECORD}. Give the results folder that gfmr fit wrote."
            )
        read_values = partial(read_values_again, record, options.out, monitor)
        extras = ReportImages(pick_options(options, ReportSources))
        try:
            write_report(results, record, extras, read_values, monitor)
        except (OSError, MemoryError) as error:
            raise ReportError.of(error, options.out, record) from error
    return options.out / REPORT


def write_report(
    results: ResultsFolder,
    record: Record,
    extras: ReportImages,
    read_values: ReadClusterMeans,
    monitor: Monitor,
) -> Record:
    from gfmr_cli.report.drawing import draw_report

    stored, recorder = StoredResults(results.path, record), NoticeRecorder(monitor)
    sources = _with_earlier(extras.sources, record, recorder)
    extras = replace(extras, sources=sources).read(stored.space)
    is_composite = isinstance(stored.space.layout, CompositeLayout)  # Its atlas had to match.
    if extras.atlas and not is_composite:
        extras.atlas.notice_mismatch(stored.inside, recorder)
    record = earlier_report.without_notice(record).with_notices("report", recorder.notices)
    stored.record = record = replace(record, report=ReportSources(*absolute(astuple(sources))))
    files = draw_report(stored, extras, read_values, monitor)
    return results.add_report(files.items(), record)


def _with_earlier(given: ReportSources, record: Record, monitor: Monitor) -> ReportSources:
    """What the last report was given stays, unless something else is given or it is gone."""

    def still_there(*given: Paths | None) -> bool:
        paths = (path for some in given for path in as_paths(some))
        if gone := [path for path in paths if is_gone(path)]:
            monitor.notice(f"{gone[0]} is gone, so the report is drawn without it.")
        return not gone

    earlier = record.report_sources
    given = replace(given, measure=given.measure or earlier.measure)
    if not given.background and still_there(earlier.background):
        given = replace(given, background=earlier.background)
    labels = None if given.atlas_labels else earlier.atlas_labels
    if not given.atlas and still_there(earlier.atlas, labels):
        given = replace(given, atlas=earlier.atlas, atlas_labels=given.atlas_labels or labels)
    return given
