"""The views that have axes: curves, regions, and the subjects behind a cluster.

Each returns its chart, and a note to print below it.
"""

from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, nearest
from gfmr_cli.report.charts.chart import Chart
from gfmr_cli.report.charts.intervals import MOST_ROWS, interval_plot
from gfmr_cli.report.charts.profiles import MAX_PANELS, Profile, ProfileView
from gfmr_cli.report.charts.scatter import N_PLOTTED
from gfmr_cli.report.clusters import N_LISTED
from gfmr_cli.report.findings.outcome import position_name
from gfmr_cli.report.pictures import curve_profile
from gfmr_cli.report.plot.request import PlotRequest
from gfmr_cli.report.regions import RegionView, with_marks
from gfmr_cli.report.subjects import scan_means, subjects_chart, subjects_table
from gfmr_cli.results.subjects import ReadClusterMeans
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.layout import Line


def curves(line: Line, request: PlotRequest, monitor: Monitor) -> tuple[Chart, str]:
    """A threshold is drawn as a line, and --significant chooses among the series."""
    record, profile = request.stored.record, Profile(*_values(request))
    if request.section and request.maps:
        own = curve_profile(request.section, request.maps, record)
        profile = own if request.choice.stat == "effect" else replace(profile, marks=own.marks)
    signs = [1, -1] if np.any(profile.values < 0) else [1]
    profile = replace(
        profile,
        title=request.options.label or profile.title,
        marks={} if request.marked is None else profile.marks,
        strip=None,
        levels=[sign * request.least for sign in signs if request.least],
    )
    view = ProfileView(line, request.stored.inside, position_name(record))
    if len(runs := _chosen_series(view, request)) > MAX_PANELS:
        monitor.notice(
            f"Only the first {MAX_PANELS} series are drawn. Choose others with --series."
        )
    return _limited(view.draw(profile, request.style, runs), "y", request)


def _chosen_series(view: ProfileView, request: PlotRequest) -> list[slice]:
    options, runs, series = request.options, view.line.runs, view.line.series
    by_name = {series[run.start]: run for run in runs} if series else {}
    for name in (x for x in options.series if x not in by_name):
        hint = (
            nearest(name, by_name)
            if by_name
            else "These curves have only one series, so leave out --series."
        )
        raise InputError(f"There is no series '{name}'. {hint}")
    runs = [by_name[name] for name in options.series] or runs
    if options.significant:
        found = view.series_of(np.flatnonzero(request.shown))
        if not (runs := [run for run in runs if run in found]):
            raise InputError(
                f"No chosen series has a significant effect of {request.choice.label}."
            )
    return runs


def regions(view: RegionView, request: PlotRequest, monitor: Monitor) -> tuple[Chart, str]:
    """A threshold, or --significant, chooses the rows."""
    if not request.shown.any():
        raise InputError(f"There is nothing to draw for {request.choice.label}. {request.rule}")
    if request.shown.sum() > MOST_ROWS:
        monitor.notice(f"Only {MOST_ROWS} regions are drawn: the highest and the lowest.")
    tested = request.maps if request.options.outline and request.layer.kind != "p" else None
    if request.maps and request.choice.stat == "effect":
        rows, caption = view.coefficients(request.maps, request.stored)
    else:
        rows, caption = view.values(*_values(request))
    rows, caption = with_marks(rows, caption, tested, request.stored)
    monitor.status(f"Text for the figure's caption: {caption}")
    rows = replace(rows, title=request.options.label or rows.title)
    chart = interval_plot(rows.take(np.flatnonzero(request.shown)), request.style)
    notes = [request.rule]
    if rows.marked is not None and not request.options.significant:
        notes.append(f"Filled dots mark {request.significance}.")
    return _limited(chart, "x", request, *notes)


def subjects(read: ReadClusterMeans, request: PlotRequest, monitor: Monitor) -> tuple[Chart, str]:
    """Plot the significant clusters; or, if there are none, those of the tail."""
    section, options, stored = request.section, request.options, request.stored
    if not (section and section.listed):
        raise InputError(
            f"{request.choice.label} has no clusters, so --view subjects has nothing to plot."
        )
    table = section.listed[0]
    most = min(len(table.rows), N_LISTED)
    numbers = options.clusters or range(1, min(most, N_PLOTTED) + 1)
    if max(numbers) > most:
        raise InputError(f"--clusters names cluster {max(numbers)}, but the last is {most}.")
    means = scan_means(stored, [(section, table)], read)
    if not (values := means.values.get(subjects_table(section, table))):
        raise InputError(f"--view subjects needs the fit's input files. {means.failure}")
    indices, style = [number - 1 for number in numbers], request.style
    caption, chart = subjects_chart(stored, section, table, values, indices, style, options.label)
    monitor.status(f"Text for the figure's caption: {caption}")
    note = "These clusters are where the map is largest, and are not from a test."
    return _limited(chart, "y", request, "" if table.is_from_test else note)


def _values(request: PlotRequest) -> tuple[NDArray, str]:
    """Return the whole map and its title. On an axis, a p is drawn without the effect's sign."""
    layer = request.choice.layer
    if layer.kind == "p":
        return np.abs(layer.values), f"{layer.title}, as −log10"
    return layer.values, layer.title


def _limited(
    chart: Chart, name: Literal["x", "y"], request: PlotRequest, *notes: str
) -> tuple[Chart, str]:
    """Set the limits of the axis of values. Return the chart, and the notes as one."""
    if not request.limits:
        return chart, " ".join(filter(None, notes))
    (low, high), values = request.limits, list[float]()
    low = max(low, 0) if request.layer.kind == "p" else low
    for axes in chart.axes:
        axes.set(**{f"{name}lim": (low, high)})
        axes.locator_params(name, prune=None)
        lines = (x for x in axes.lines if x.get_transform() is axes.transData)
        values += (y for x in lines for y in np.asarray(x.get_xydata())[:, "xy".index(name)])
    beyond = "Some values lie beyond the axis." * any(x < low or x > high for x in values)
    return chart, " ".join(filter(None, [*notes, beyond]))
