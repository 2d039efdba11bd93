"""What a paired test costs as the pairs grow in number."""

from __future__ import annotations

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from benchmarks.bench import Bench
from benchmarks.measure import heading, row


def write_study(folder: Path, n_pairs: int, missing: float) -> list[object]:
    """Write a stack of 216 voxels, of which a fraction is missing, and return its options."""
    rng, (pair, after) = np.random.default_rng(0), np.divmod(np.arange(2 * n_pairs), 2)
    Y = rng.normal(size=(6, 6, 6, len(pair))) + rng.normal(size=(6, 6, 6, n_pairs))[..., pair]
    Y[rng.random(Y.shape) < missing] = np.nan
    nib.save(nib.Nifti1Image(Y.astype(np.float32), np.eye(4)), folder / "all.nii")
    pd.DataFrame({"subject": pair, "after": after}).to_csv(folder / "table.csv", index=False)
    inputs = "--images", folder / "all.nii", "--covariates", folder / "table.csv"
    return [*inputs, *(["--min-coverage", 0.5] if missing else [])]


def pairs(bench: Bench) -> None:
    options = "--formula", "after", "--groups", "subject", "--blocks", "subject", "--method", "ols"
    heading("Paired tests", "Pairs", "Missing", "CPU seconds", "MB", "÷ a tenth of the pairs")
    for missing in 0, 0.05:
        fewer = None
        for n_pairs in 100, 1000, 10_000:
            inputs = write_study(bench.scratch, n_pairs, missing)
            cost = bench.gfmr(*inputs, *options, "--statistic", "combined", command="permute")
            ratio = f"{cost.cpu_seconds / fewer.cpu_seconds:.1f}" if fewer else ""
            seconds, megabytes = f"{cost.cpu_seconds:.1f}", f"{cost.megabytes:.0f}"
            row(f"{n_pairs:,}", f"{missing:.0%}", seconds, megabytes, ratio)
            fewer = cost
