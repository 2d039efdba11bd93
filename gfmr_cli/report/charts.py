"""The charts that check a fit: the cross-validation curve, and subjects' residuals."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, MaxNLocator, NullFormatter

from gfmr_cli.report.raster import INK
from gfmr_cli.report.style import COOL, MUTED, WARM, WIDTH
from gfmr_cli.results.record import CrossValidation, SubjectEntry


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
