"""What random terms cost on a whole brain, and what statsmodels and lme4 take for its voxels."""

from __future__ import annotations

import shutil
import subprocess
import time
import warnings
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from isal import igzip

from benchmarks import cases
from benchmarks.bench import Bench, show
from benchmarks.measure import heading, row
from gfmr_cli.runtime.threads import one_blas_thread

FIXED = "arm * time + age"
RANDOM = {"Intercept": "(1 | participant_id)", "Slope": "(time | participant_id)"}
N_VOXELS = 40
# It prints the seconds for all voxels, and then each one's estimate, standard error and df.
LME4 = """
suppressMessages(library(lmerTest))
given <- commandArgs(TRUE)
table <- read.csv(given[1])
values <- read.csv(given[2])
fit <- function(y) {
  model <- lmer(as.formula(paste("y ~", given[3])), cbind(table, y = y))
  coef(summary(model))["arm:time", 1:3]
}
seconds <- system.time(found <- suppressMessages(suppressWarnings(sapply(values, fit))))
cat(format(c(seconds[["elapsed"]], found), digits = 12))
"""


def visits(scratch: Path, n_subjects: int, shape: tuple[int, ...] = (91, 109, 91)) -> cases.Case:
    """Write three scans of each subject, in smooth noise whose variances change across the map."""
    case = cases.Case(scratch / f"visits{n_subjects}x{shape[0]}")
    if case.table.exists():
        return case
    case.folder.mkdir(parents=True, exist_ok=True)
    rng, mask, rows = np.random.default_rng(0), cases.ellipsoid(shape, 0.255), []
    ramp = np.linspace(0.5, 2, shape[1], dtype=np.float32)[:, None]
    effect = np.zeros(shape, np.float32)
    effect[tuple(slice(size // 3, size // 2) for size in shape)] = 4 / np.sqrt(n_subjects)
    noise = partial(cases.smooth_noise, rng, mask)

    for i in range(n_subjects):
        level, age = ramp * noise(), round(rng.uniform(50, 80), 1)
        slope = 0.3 * ramp[::-1] * noise() + i % 2 * effect
        for visit in range(3):
            years = round(visit + (visit > 0) * rng.uniform(-0.3, 0.3), 2)
            image = nib.Nifti1Image(
                (10 + level + years * slope + noise()) * mask, np.diag([2.0, 2, 2, 1])
            )
            rows.append((f"sub-{i:04}", f"ses-{visit + 1}", i % 2, years, age))
            file = case.folder / f"{rows[-1][0]}_{rows[-1][1]}.nii.gz"
            file.write_bytes(igzip.compress(image.to_bytes(), 1))
    columns = ["participant_id", "session_id", "arm", "time", "age"]
    pd.DataFrame(rows, columns=columns).to_csv(case.table, index=False)
    return case


def mixed(bench: Bench) -> None:
    case, compared = visits(bench.scratch, 200), []
    small = visits(bench.scratch, 20, (16, 16, 16))
    bench.gfmr(*small.inputs, "--formula", f"{FIXED} + {RANDOM['Slope']}")  # It compiles.
    heading("600 scans of 200 subjects at 2 mm", "Run", "Time, s", "Peak, MB", "Ratio")
    for method in "ols", "gfmr", "adaptive":
        options = *case.inputs, "--method", method, "--formula"
        plain = show(f"`{method}`, no random term", bench.gfmr(*options, FIXED))
        for name, term in RANDOM.items():
            cost = show(name, bench.gfmr(*options, f"{FIXED} + {term}"), plain, "that")
            if method == "ols":
                compared += _beside_others(bench, case, name, cost.cpu_seconds)
    columns = "ms a voxel", "Over gfmr's whole command", "Estimates, SE", "SE", "df"
    heading(
        f"Other tools on {N_VOXELS} voxels, and their largest differences",
        "Random",
        "Tool",
        *columns,
    )
    for cells in compared:
        row(*cells)


def mixed_subjects(bench: Bench) -> None:
    heading("A random intercept on 8,400 voxels", "Scans", "Time, s", "Peak, MB", "Ratio")
    for n in 1000, 4000:
        options = *visits(bench.scratch, n, (32, 32, 32)).inputs, "--method", "ols", "--formula"
        plain = show(f"{3 * n:,}, no random term", bench.gfmr(*options, FIXED))
        show(f"{3 * n:,}", bench.gfmr(*options, f"{FIXED} + {RANDOM['Intercept']}"), plain, "that")


def _beside_others(bench: Bench, case: cases.Case, name: str, cpu_seconds: float) -> list[list]:
    """Compare the fit in `bench.out` with other tools' on a sample of its voxels."""
    inside = np.argwhere(nib.load(bench.out / "mask.nii.gz").get_fdata())
    voxels = tuple(np.random.default_rng(0).choice(inside, N_VOXELS, replace=False).T)
    maps = (
        bench.out / f"contrast-armTime_stat-{x}_statmap.nii.gz"
        for x in ("effect", "variance", "dof")
    )
    estimate, variance, df = (nib.load(x).get_fdata()[voxels] for x in maps)
    Y = np.array([nib.load(x).dataobj[...][voxels] for x in sorted(case.folder.glob("*.nii.gz"))])
    rows = []
    for tool, fit in {"statsmodels' MixedLM": _statsmodels, "lme4 and lmerTest": _lme4}.items():
        if found := fit(case, Y.astype(float), name):
            seconds, theirs = found[0] / N_VOXELS, found[1].T
            apart = np.abs(
                [
                    (estimate - theirs[0]) / theirs[1],
                    variance**0.5 / theirs[1] - 1,
                    df / theirs[2] - 1,
                ]
            )
            cells = (f"{x:.1g}".replace("nan", "") for x in apart.max(axis=1))
            rows.append(
                [
                    name,
                    tool,
                    f"{1e3 * seconds:.0f}",
                    f"{seconds * len(inside) / cpu_seconds:,.0f}×",
                    *cells,
                ]
            )
    return rows


def _statsmodels(case: cases.Case, Y: np.ndarray, name: str) -> tuple[float, np.ndarray]:
    from statsmodels.formula.api import mixedlm

    table, start, found = pd.read_csv(case.table), time.process_time(), []
    how = {"groups": "participant_id", "re_formula": "time" if name == "Slope" else "1"}
    for y in Y.T:
        with warnings.catch_warnings(record=True), one_blas_thread():
            fit = mixedlm(f"y ~ {FIXED}", table.assign(y=y), **how).fit()
        found.append([fit.params["arm:time"], fit.bse["arm:time"], np.nan])
    return time.process_time() - start, np.array(found)


def _lme4(case: cases.Case, Y: np.ndarray, name: str) -> tuple[float, np.ndarray] | None:
    """Return nothing unless Rscript is on the PATH, and has lmerTest."""
    if not shutil.which("Rscript"):
        return None
    pd.DataFrame(Y).add_prefix("v").to_csv(values := case.folder / "voxels.csv", index=False)
    line = ["Rscript", "-", case.table, values, f"{FIXED} + {RANDOM[name]}"]
    done = subprocess.run(line, input=LME4, capture_output=True, text=True)
    if done.returncode:
        return None
    seconds, *found = map(float, done.stdout.split())
    return seconds, np.reshape(found, (-1, 3))
