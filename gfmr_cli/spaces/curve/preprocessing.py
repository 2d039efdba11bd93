"""Preprocessing of curves before the fit: a log transform and a moving average."""

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, listing
from gfmr_cli.tables.outcomes.wide import CurveValues


def log_transform(points: CurveValues) -> NDArray:
    if low := np.flatnonzero((points.values <= -1).any(axis=1)).tolist():
        culprits = listing(points.rows[i] for i in low)
        raise InputError(
            "--transform log1p needs values above -1, but there are values of -1 or less in "
            f"{culprits}."
        )
    return np.log1p(points.values)


def moving_average(values: NDArray, width: int, circular: bool) -> NDArray:
    """Average the observed values in a window around each point. A missing value stays missing."""
    if width > (length := values.shape[1]):
        raise InputError(f"--window {width} is longer than the curves, which have {length} points.")

    def sums(curves: NDArray) -> NDArray:
        padding = (0, 0), (width // 2 + 1, (width - 1) // 2)
        padded = np.pad(curves, padding, "wrap") if circular else np.pad(curves, padding)
        running = np.cumsum(padded, axis=1)
        return running[:, width:] - running[:, :-width]

    observed = ~np.isnan(values)
    totals = sums(np.where(observed, values, 0))
    return np.divide(totals, sums(observed), values.copy(), where=observed)
