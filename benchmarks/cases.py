"""The studies that speed is measured on. Each is written once into a scratch folder."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from isal import igzip
from scipy.ndimage import gaussian_filter


@dataclass(frozen=True)
class Case:
    folder: Path

    @property
    def table(self) -> Path:
        return self.folder / "covariates.csv"

    @property
    def inputs(self) -> list[str]:
        return ["--images", str(self.folder / "*.nii.gz"), "--covariates", str(self.table)]


def covariates(n: int, p: int, rng: np.random.Generator) -> pd.DataFrame:
    """Age, diagnosis, sex, handedness and sites, as in the paper's ADHD-200 analysis."""
    columns = {"age": rng.uniform(7, 21, n).round(2)}
    for name, fraction in ("adhd", 0.37), ("male", 0.62), ("right", 0.9):
        columns[name] = (rng.random(n) < fraction).astype(int)
    site = rng.integers(p - 3, size=n)
    columns |= {f"site{k}": (site == k).astype(int) for k in range(1, p - 3)}
    return pd.DataFrame(columns)


def images(
    folder: Path, n: int, p: int, mask: np.ndarray, voxel_mm: float, fwhm_mm: float = 0
) -> Case:
    """Write n images of unit noise, with a block of effect for each covariate.

    An effect is two standard errors high up to n = 770, and keeps that size in larger studies.
    """
    case = Case(folder)
    if case.table.exists():
        return case
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    table = covariates(n, p, rng)
    X = (table - table.mean()).to_numpy()
    effects = np.zeros((p, *mask.shape), np.float32)
    for j, effect in enumerate(effects):
        corner = (rng.uniform(0.2, 0.5, 3) * mask.shape).astype(int)
        block = tuple(slice(c, c + size // 4) for c, size in zip(corner, mask.shape, strict=True))
        effect[block] = 2 / np.sqrt(min(n, 770)) / X[:, j].std()
    affine = np.diag([voxel_mm] * 3 + [1.0])
    for i in range(n):
        noise = rng.standard_normal(mask.shape, np.float32)
        if fwhm_mm:
            noise = gaussian_filter(noise, fwhm_mm / voxel_mm / 2.3548)
            noise /= noise[mask].std()
        values = (np.tensordot(X[i].astype(np.float32), effects, 1) + noise) * mask
        content = igzip.compress(nib.Nifti1Image(values, affine).to_bytes(), 1)
        (folder / f"sub-{i:04}.nii.gz").write_bytes(content)
    table.insert(0, "participant_id", [f"sub-{i:04}" for i in range(n)])
    table.to_csv(case.table, index=False)
    return case


def ellipsoid(shape: tuple[int, ...], fraction: float) -> np.ndarray:
    radius = sum(x**2 for x in np.meshgrid(*(np.linspace(-1, 1, s) for s in shape), indexing="ij"))
    return radius <= np.quantile(radius, fraction)


def smooth_noise(rng: np.random.Generator, mask: np.ndarray) -> np.ndarray:
    """Return a volume of smooth noise whose SD is 1 inside the mask."""
    values = gaussian_filter(rng.standard_normal(mask.shape, np.float32), 1.7, truncate=2.5)
    return values / values[mask].std()


def main_case(scratch: Path, n: int = 770) -> Case:
    return images(scratch / f"main{n}", n, 10, np.ones((30, 36, 30), bool), 6)


def whole_brain(scratch: Path) -> Case:
    return images(scratch / "brain", 200, 5, ellipsoid((91, 109, 91), 0.255), 2, fwhm_mm=8)


def smaller_study(scratch: Path) -> Case:
    return images(scratch / "smooth", 100, 4, ellipsoid((91, 109, 91), 0.255), 2, fwhm_mm=8)


def biobank(scratch: Path, n: int) -> Case:
    return images(scratch / f"many{n}", n, 5, np.ones((16, 16, 16), bool), 8)


def native_grid(scratch: Path) -> Case:
    return images(scratch / "native", 770, 10, ellipsoid((121, 145, 121), 0.255), 1.5)


def curves(scratch: Path, n: int = 50) -> list[str]:
    """Write minute-by-minute counts with a daily rhythm, and return the flags that read them.

    With over 100 curves, each subject has seven days.
    """
    folder, rng = scratch / f"curves{n}", np.random.default_rng(0)
    if not (folder / "covariates.csv").exists():
        folder.mkdir(parents=True, exist_ok=True)
        person = np.arange(n) // 7 if n > 100 else np.arange(n)
        n_subjects = person.max() + 1
        diagnoses = ["control", "BPI", "BPII", "MDD", "other"]
        table = pd.DataFrame(
            {
                "curve_id": np.arange(n) + 1,
                "person": person,
                "diagnosis": rng.choice(diagnoses, n_subjects)[person],
                "age": rng.uniform(10, 80, n_subjects).round(1)[person],
                "bmi": rng.uniform(16, 36, n_subjects).round(1)[person],
                "gender": rng.choice(["F", "M"], n_subjects)[person],
                "weekday": np.resize(["Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat"], n),
            }
        )
        hour = np.arange(1440) / 60
        wake = 7 + 1.5 * table.weekday.isin(["Sat", "Sun"]) + rng.normal(0, 0.7, n)
        level = 4.5 - 0.015 * table.age + rng.normal(0, 0.4, n_subjects)[person]
        rate = level.to_numpy()[:, None] * ((hour > wake.to_numpy()[:, None]) & (hour < 22.5))
        rate -= 0.5 * np.outer(table.diagnosis == "BPI", hour > 15)
        counts = pd.DataFrame(rng.poisson(np.exp(rate + rng.normal(0, 1, rate.shape))))
        counts = counts.set_axis(table.curve_id).rename(columns=lambda i: f"min_{i + 1}")
        counts.to_csv(folder / "curves.csv")
        table.to_csv(folder / "covariates.csv", index=False)
    return ["--curves", str(folder / "curves.csv"), "--covariates", str(folder / "covariates.csv")]
