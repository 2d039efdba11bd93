"""Line charts: coefficient curves, the cross-validation curve, and subjects' residuals."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, MaxNLocator, NullFormatter
from numpy.typing import NDArray

from gfmr_cli.report.style import COOL, INK, MUTED, WARM, WIDTH, tail_layer
from gfmr_cli.results.names import FOUND_BY
from gfmr_cli.results.record import CrossValidation, SubjectEntry
from gfmr_cli.results.stored import Maps, Stored
from gfmr_cli.spaces.layouts import Line


def curve(stored: Stored, line: Line, maps: Maps, significant: NDArray | None) -> Figure:
    """The coefficient with its band, or an F, above strips for tails and significant points."""
    x, settings, test = line.positions, stored.record.settings, stored.record.tests.get(maps.label)
    is_f = bool(test and test.parts)
    values = maps.height if is_f and maps.height is not None else maps.effect

    def whole(values: NDArray) -> NDArray:
        gapped = np.full(len(x), np.nan)
        gapped[stored.inside] = values
        return gapped

    layer = tail_layer(maps.tails, settings.tails)
    rows = {} if is_f else {"tails": layer.colours(0.5 + whole(layer.values) / (2 * layer.limit))}
    marked = {} if significant is None else {"significant": significant}
    if maps.found is not None and test and test.statistic == "combined":
        codes = np.abs(maps.found).astype(int)
        marked = {f"by {member}": codes & code > 0 for member, code in FOUND_BY.items()}
    rows |= {name: np.outer(whole(at) == 1, (0.1, 0.15, 0.2, 1)) for name, at in marked.items()}
    figure, tall = Figure((WIDTH, 2.7)), 0.06 * max(len(rows), 2)
    axes = figure.add_axes((0.085, 0.19 + tall, 0.9, 0.78 - tall))
    strips = figure.add_axes((0.085, 0.165, 0.9, tall), sharex=axes)
    if maps.lower is not None and maps.upper is not None:
        ends = whole(maps.lower), whole(maps.upper)
        axes.fill_between(x, *ends, step="mid", color=COOL(0.33), alpha=0.35, linewidth=0)
    style = "steps-mid" if settings.order == 1 else "default"
    axes.plot(x, whole(values), color=INK, linewidth=1.3, drawstyle=style)
    low, high = axes.get_ylim()
    if min(abs(low), abs(high)) < 2 * (high - low) or np.ptp(values) < 1e-3 * (high - low):
        axes.axhline(0, color=MUTED, linewidth=0.6, zorder=0)
    axes.set_ylabel("F" if is_f else "Coefficient")
    axes.tick_params(bottom=False, labelbottom=False)
    middles = (x[1:] + x[:-1]) / 2
    edges = np.concatenate([[2 * x[0] - middles[0]], middles, [2 * x[-1] - middles[-1]]])
    for i, colours in enumerate(rows.values()):
        strips.pcolormesh(edges, [-i - 0.4, -i + 0.4], colours[None])
    strips.set(xlim=(edges[0], edges[-1]), ylim=(0.4 - len(rows), 0.5), xlabel="Position")
    strips.set_yticks(-np.arange(len(rows)), list(rows), fontsize=8)
    strips.tick_params(left=False)
    strips.spines["left"].set_visible(False)
    return figure


def cross_validation(entry: CrossValidation, lam: float) -> Figure:
    figure = Figure((WIDTH, 2.7))
    axes = figure.add_axes((0.1, 0.17, 0.68, 0.79))
    axes.semilogx(entry.lam, entry.error, "o-", color=INK, markersize=4, label="Tried")
    axes.axhline(entry.ols_error, color=MUTED, linestyle="--", label="No smoothing (OLS)")
    # Flat maps can be so much worse that the rest would be squeezed to a line.
    reach = max(entry.ols_error, *entry.error) - min(entry.ols_error, *entry.error)
    if entry.flat_error < max(entry.ols_error, *entry.error) + reach:
        axes.axhline(entry.flat_error, color=COOL(0.6), linestyle=":", label="Flat maps")
    if lam > 0:
        axes.axvline(lam, color=WARM(0.66), linewidth=1, label=f"Chosen: {lam:.4g}")
    axes.set_xticks(entry.lam[:: 1 + len(entry.lam) // 9])
    axes.xaxis.set_major_formatter(FormatStrFormatter("%.3g"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set(xlabel="λ", ylabel="Held-out mean squared error")
    axes.legend(loc="center left", bbox_to_anchor=(1.01, 0.5))
    return figure


def residuals(subjects: Sequence[SubjectEntry]) -> Figure:
    figure = Figure((WIDTH, 2.2))
    axes = figure.add_axes((0.1, 0.21, 0.88, 0.74))
    sizes = [subject.residual for subject in subjects]
    colours = [WARM(0.66) if subject.unusual else MUTED for subject in subjects]
    axes.scatter(np.arange(len(sizes)) + 1, sizes, 16 if len(sizes) < 300 else 4, colours)
    axes.axhline(1, color=MUTED, linewidth=0.6)
    axes.set(
        xlabel="Row of design.tsv", ylabel="Residual ÷ median", ylim=(0, 1.12 * max(*sizes, 1))
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
