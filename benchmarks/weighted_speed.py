"""What variance groups, first-level variances and a confound image cost on a whole brain."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from isal import igzip

from benchmarks import cases
from benchmarks.bench import Bench, show
from benchmarks.measure import heading

MODEL = "--image-column", "image", "--formula", "group + age + sex", "--confounds", "site"
OPTIONS = (
    ("--variance-groups", "site"),
    ("--variance-column", "variance"),
    ("--image-confound", "grey"),
)


def layered_study(scratch: Path, n: int = 200, shape: tuple[int, ...] = (91, 109, 91)) -> Path:
    """Write scans of six sites with their variance maps and confound images. Return the table."""
    folder, rng = scratch / f"layered{n}x{shape[0]}", np.random.default_rng(0)
    if (file := folder / "covariates.csv").exists():
        return file
    folder.mkdir(parents=True, exist_ok=True)
    mask, site = cases.ellipsoid(shape, 0.255), np.arange(n) % 6
    table = pd.DataFrame({"group": rng.integers(2, size=n), "age": rng.uniform(20, 70, n).round()})
    table = table.assign(sex=rng.integers(2, size=n), site=np.array(list("ABCDEF"))[site])
    effect = np.zeros(shape, np.float32)
    effect[tuple(slice(size // 3, size // 2) for size in shape)] = 8 / np.sqrt(n)
    noise = partial(cases.smooth_noise, rng, mask)

    for i in range(n):
        variance, grey = (1 + 3 * (site[i] % 2)) * np.exp(0.3 * noise()), noise() + table.group[i]
        image = table.group[i] * effect + 0.3 * grey + np.sqrt(variance + 0.5) * noise()
        for name, values in {"image": image, "variance": variance, "grey": 5 + grey}.items():
            table.loc[i, name] = f"sub-{i:03}_{name}.nii.gz"
            volume = nib.Nifti1Image((values * mask).astype("f4"), np.diag([2.0, 2, 2, 1]))
            (folder / table.loc[i, name]).write_bytes(igzip.compress(volume.to_bytes(), 1))
    table.to_csv(file, index=False)
    return file


def weighted(bench: Bench) -> None:
    table, small = layered_study(bench.scratch), layered_study(bench.scratch, 30, (12, 12, 12))
    for option in OPTIONS:  # These compile.
        bench.gfmr("--covariates", small, *MODEL, *option)
    heading("200 scans of six sites at 2 mm", "Run", "Time, s", "Peak, MB", "Ratio")
    for method in "ols", "gfmr", "adaptive":
        options = "--covariates", table, *MODEL, "--method", method
        plain = show(f"`{method}`", bench.gfmr(*options))
        for option in OPTIONS:
            show(f"`{option[0]}`", bench.gfmr(*options, *option), plain, "that")
