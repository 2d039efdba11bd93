"""Drawing one figure from a results folder, which is only read."""

import io
from dataclasses import replace
from functools import partial
from pathlib import Path

from gfmr_cli.errors import InputError
from gfmr_cli.report.charts.chart import Chart
from gfmr_cli.report.extras import is_gone, read_background
from gfmr_cli.report.plot.figure import Plotter
from gfmr_cli.report.plot.options import PlotOptions
from gfmr_cli.report.plot.request import MM, PlotRequest
from gfmr_cli.results.folder import ResultsFolder
from gfmr_cli.results.names import RECORD
from gfmr_cli.results.stored import StoredResults
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.layout import ReferenceImage
from gfmr_cli.workflows.reporting.cluster_means import read_values_again

# Without a date, the same command writes the same file.
_METADATA = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": None}


def run_plot(folder: Path, options: PlotOptions, monitor: Monitor) -> Chart:
    """Return the figure, and save it if the options name a file."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the results folder that gfmr fit wrote.")
    if (record := ResultsFolder(folder).record()) is None:
        raise InputError(
            f"{folder} holds no {RECORD}. Give the results folder that gfmr fit wrote."
        )
    if options.out:
        _check_target(options.out, [folder / name for name in record.files])
    sources = record.report_sources
    named = replace(record, report=replace(sources, measure=options.measure or sources.measure))
    request = PlotRequest.of(stored := StoredResults(folder, named), options)
    read_means = partial(read_values_again, record, folder, monitor)
    chart = Plotter(request, _background(stored, options, monitor), read_means, monitor).draw()
    if options.out:
        _save(chart, options.out)
        size = " × ".join(f"{x:.0f}" for x in chart.get_size_inches() / MM)
        what = "subjects" if options.view == "subjects" else request.choice.stat
        monitor.status(f"Wrote {options.out} ({request.choice.label}, {what}), of {size} mm.")
    return chart


def _format(file: Path) -> str:
    return file.suffix.lower().removeprefix(".")


def _check_target(file: Path, own_files: list[Path]) -> None:
    if _format(file) not in _METADATA:
        raise InputError(f"--out must end in .svg, .pdf or .png, but is {file}.")
    if file.is_dir():
        raise InputError(f"--out is the file to write, but {file} is a folder.")
    if file.resolve() in (x.resolve() for x in own_files if x.suffix == file.suffix):
        raise InputError(f"{file} is one of the report's own files. Choose another --out.")


def _save(chart: Chart, file: Path) -> None:
    """The figure is drawn whole before an earlier file is replaced."""
    chart.savefig(content := io.BytesIO(), format=_format(file), metadata=_METADATA[_format(file)])
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(content.getvalue())


def _background(
    stored: StoredResults, options: PlotOptions, monitor: Monitor
) -> ReferenceImage | None:
    path = options.background or stored.record.report_sources.background
    if path and not options.background and is_gone(path):
        monitor.notice(f"{path} is gone, so the figure is drawn without it.")
        return None
    return read_background(path, stored.space) if path else None
