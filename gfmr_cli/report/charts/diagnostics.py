"""The diagnostic charts: the cross-validation curve, and the size of each scan's residual."""

from collections.abc import Sequence

import numpy as np

from gfmr_cli.report.charts.chart import REPORT, Chart
from gfmr_cli.report.figures.canvas import INK, MUTED
from gfmr_cli.report.figures.style import BLUE, RED
from gfmr_cli.results.record import CrossValidation, SubjectEntry


def cross_validation(entry: CrossValidation, lam: float) -> Chart:
    errors = [entry.ols_error, *entry.error]
    with REPORT.chart(2.7) as chart:
        axes = chart.subplots()
        axes.semilogx(entry.lam, entry.error, "o-", color=INK, markersize=4, label="Tried")
        axes.axhline(entry.ols_error, color=MUTED, label="No smoothing (OLS)")
        # Flat maps are left out if their error is so large that it would flatten the curve.
        if entry.flat_error < max(errors) + np.ptp(errors):
            axes.axhline(entry.flat_error, color=BLUE, label="Flat maps")
        if lam > 0:
            axes.axvline(lam, color=RED, linewidth=1, label=f"Chosen: {lam:.4g}")
        ticks = entry.lam[:1]
        for value in entry.lam:
            ticks += (value,) * (value > ticks[-1] * (entry.lam[-1] / ticks[0]) ** 0.1)
        axes.minorticks_off()
        axes.set_xticks(ticks, [f"{x:.3g}" for x in ticks])
        axes.set(xlabel="λ", ylabel="Held-out mean squared error")
        chart.legend(loc="outside right center")
    return chart


def residuals(scans: Sequence[SubjectEntry]) -> Chart:
    sizes, unusual = map(np.array, zip(*((x.residual, x.unusual) for x in scans), strict=True))
    rows = np.arange(len(sizes)) + 1
    with REPORT.chart(2.2) as chart:
        axes, size = chart.subplots(), 4.5 if len(rows) < 300 else 2.5
        axes.axhline(1, color=MUTED, linewidth=0.6)
        axes.plot(rows[~unusual], sizes[~unusual], "o", color=MUTED, markersize=size, mew=0)
        axes.plot(rows[unusual], sizes[unusual], "o", color=RED, markersize=4.5, mew=0)
        axes.set(xlabel="Row of design.tsv", ylabel="Residual ÷ median")
        axes.set_ylim(0, 1.08 * max(sizes.max(), 1))
        axes.locator_params(nbins=5, steps=[1, 2, 5, 10])
        axes.locator_params("x", integer=True)
    return chart
