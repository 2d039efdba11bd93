"""The README's figure, from the public data in DIR: python -m benchmarks.planted_figure DIR

A group difference is planted in real fMRI maps, and four methods estimate it. The figure shows
the study with the median gain of the adaptive method over Gaussian smoothing.
docs/accuracy/maps.md has the tables that this prints.
"""

from __future__ import annotations

import argparse
import tempfile
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from matplotlib import style
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from nibabel.affines import apply_affine, voxel_sizes
from nilearn.datasets import load_mni152_brain_mask, load_mni152_template
from nilearn.image import resample_to_img
from scipy.ndimage import gaussian_filter

from benchmarks.cohorts import Cohort, read_cohort
from benchmarks.measure import heading, row
from benchmarks.public_data import WAGER_EMOREG
from gfmr_cli import GFMR

FIGURE = Path(__file__).parent.parent / "docs/pictures/planted.png"
SEEDS = range(200_000, 200_021)  # An odd number of them, so that one study is the median.
SLICE = 18.0  # z, in mm
BALLS = {(-34, 16, SLICE): 1, (32, -56, SLICE): -1}  # each centre in MNI mm, and its sign
WIDTHS = *range(31), 35, 40, 50, 60, 90, 140, 250, 500  # FWHM, in mm
METHODS = "Least squares", "Gaussian smoothing", "gfmr, default", "gfmr, adaptive"
COLOURS = LinearSegmentedColormap.from_list(
    "effect", ["#b8f4ff", "#1f9bff", "#2a3fc0", "#303030", "#c02a1f", "#ff8c14", "#fff3a0"]
)


@dataclass(frozen=True)
class Brains:
    """The subjects' maps within the brain, and the affine of their grid."""

    cohort: Cohort
    affine: np.ndarray

    def volume(self, values: np.ndarray) -> np.ndarray:
        whole = np.zeros(self.cohort.inside.shape)
        whole[self.cohort.inside] = values
        return whole

    def smoothed(self, values: np.ndarray, fwhm: float) -> np.ndarray:
        """Smooth within the mask. By linearity, this equals least squares on smoothed images."""
        sd = fwhm / np.sqrt(8 * np.log(2)) / voxel_sizes(self.affine)
        blurred, weights = (
            gaussian_filter(self.volume(x), sd, mode="constant")[self.cohort.inside]
            for x in (values, np.ones_like(values))
        )
        return blurred / weights


@dataclass(frozen=True)
class Estimates:
    """One study's maps and squared errors, in the order of METHODS, and the Gaussian's FWHM."""

    seed: int
    maps: np.ndarray
    errors: np.ndarray
    width: int

    @property
    def adaptive_over_gaussian(self) -> float:
        return self.errors[3] / self.errors[1]


def read_brains(data: Path) -> Brains:
    """Read the voxels of the MNI brain mask that every subject has."""
    complete = nib.load(data / WAGER_EMOREG.name / "mask_all_subjects.nii.gz")
    brain = resample_to_img(load_mni152_brain_mask(), complete, "nearest")
    inside = (complete.get_fdata() > 0) & (brain.get_fdata() > 0)
    with tempfile.TemporaryDirectory() as scratch:
        mask = Path(scratch, "mask.nii")
        nib.Nifti1Image(inside.astype(np.uint8), complete.affine).to_filename(mask)
        return Brains(read_cohort(WAGER_EMOREG.options(data, mask=mask)), complete.affine)


def planted_effect(brains: Brains, radius: float, t: float) -> np.ndarray:
    """Return the true difference between two equal groups: two balls of opposite sign.

    `radius` is in mm, and `t` is the expected t at a typical voxel of the balls.
    """
    Y = brains.cohort.Y
    positions = apply_affine(brains.affine, np.argwhere(brains.cohort.inside))
    signs = sum(
        sign * (np.linalg.norm(positions - centre, axis=1) <= radius)
        for centre, sign in BALLS.items()
    )
    standard_error = 2 * Y[:, signs != 0].std(axis=0).mean() / np.sqrt(len(Y))
    return t * standard_error * signs


def estimate(brains: Brains, truth: np.ndarray, seed: int) -> Estimates:
    """Split the subjects into two groups at random, add the effect to one, and fit each method.

    The Gaussian is given the width that brings it closest to the truth. gfmr never sees the truth.
    """

    def error(values: np.ndarray) -> float:
        return float(np.mean((values - truth) ** 2))

    cohort = brains.cohort
    group = np.random.default_rng(seed).permutation(np.resize([0.0, 1.0], len(cohort.Y)))
    Y = cohort.Y + np.outer(group, truth)
    ols = Y[group == 1].mean(axis=0) - Y[group == 0].mean(axis=0)
    width = min(WIDTHS, key=lambda fwhm: error(brains.smoothed(ols, fwhm)))
    maps = [ols, brains.smoothed(ols, width)]
    maps += [GFMR(cohort.graph, method=x).fit(group, Y).coef_[0] for x in ("gfmr", "adaptive")]
    return Estimates(seed, np.array(maps), np.array([error(x) for x in maps]), width)


def compare(title: str, brains: Brains, truth: np.ndarray) -> Estimates:
    """Print the spread of the errors over the seeds, and return the study with the median gain."""
    studies = [estimate(brains, truth, seed) for seed in SEEDS]
    median = sorted(studies, key=lambda study: study.adaptive_over_gaussian)[len(studies) // 2]
    ols, gaussian, default, adaptive = np.transpose([study.errors for study in studies])
    rows = {
        "Gaussian smoothing ÷ least squares": gaussian / ols,
        "`gfmr` ÷ least squares": default / ols,
        "`adaptive` ÷ least squares": adaptive / ols,
        "A map of zeros ÷ least squares": np.mean(truth**2) / ols,
        "`gfmr` ÷ Gaussian smoothing": default / gaussian,
        "`adaptive` ÷ Gaussian smoothing": adaptive / gaussian,
    }
    columns = f"Seed {median.seed}", "Smallest", "Median", "Largest", "Studies below 1"
    heading(f"{title}: squared error in {len(studies)} studies", "Ratio", *columns)
    for label, values in rows.items():
        cells = values[SEEDS.index(median.seed)], *np.quantile(values, [0, 0.5, 1])
        row(label, *(f"{x:.2f}" for x in cells), np.sum(values < 1))
    widths = np.quantile([study.width for study in studies], [0, 0.5, 1])
    row("The Gaussian's best FWHM, mm", *(f"{x:.0f}" for x in (median.width, *widths)), "")
    return median


def draw(brains: Brains, truth: np.ndarray, study: Estimates) -> Figure:
    """Draw one axial slice of each map over the MNI template. All panels share one colour scale."""
    template = load_mni152_template(resolution=1)
    k = round(apply_affine(np.linalg.inv(template.affine), (0, 0, SLICE))[2])
    template = template.slicer[22:175, 24:209, k : k + 1]
    anatomy = template.get_fdata()[..., 0].T
    height = np.abs(truth).max()
    scale = ScalarMappable(Normalize(-1.5, 1.5), COLOURS)
    titles = ["Planted truth", *METHODS]
    notes = ["", *(f"squared error {x:.0%}" for x in study.errors / study.errors[0])]
    titles[2] = f"Gaussian smoothing,\nbest width ({study.width} mm)"

    figure = Figure(figsize=(9, 3.05), dpi=144, layout="constrained")
    figure.get_layout_engine().set(h_pad=0.08)
    figure.suptitle(
        f"A group difference planted in {len(brains.cohort.Y)} real fMRI maps, and four estimates",
        fontsize=12,
        fontweight="bold",
    )
    panels = figure.subplots(1, len(titles))
    for panel, title, note, values in zip(panels, titles, notes, [truth, *study.maps], strict=True):
        image = nib.Nifti1Image(brains.volume(values / height), brains.affine)
        shown = resample_to_img(image, template, "nearest").get_fdata()[..., 0].T
        colours = scale.to_rgba(shown)
        colours[..., 3] = _opacity(shown)
        panel.imshow(anatomy, cmap="gray", vmin=0, vmax=1.5 * anatomy.max(), origin="lower")
        panel.imshow(colours, origin="lower", interpolation="nearest")
        panel.set_title(title, fontsize=11)
        panel.set_xlabel(note, fontsize=10.5)
        panel.set(xticks=[], yticks=[], frame_on=False)
    bar = figure.colorbar(scale, ax=panels, shrink=0.9, pad=0.01, ticks=[-1, 0, 1], extend="both")
    bar.set_label("Difference ÷ planted size", fontsize=10)
    return figure


def _opacity(values: np.ndarray) -> np.ndarray:
    """Values near 0 fade into the anatomy. Nothing is thresholded."""
    return np.clip(np.abs(values) / 0.4, 0, 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DIR", help=f"holds {WAGER_EMOREG.name}")
    brains = read_brains(parser.parse_args().data)
    truth = planted_effect(brains, radius=25, t=5)
    print(f"{len(truth):,} voxels, of which {np.count_nonzero(truth):,} have the effect")
    median = compare("The figure's effect", brains, truth)
    with style.context("dark_background"):
        draw(brains, truth, median).savefig(FIGURE)
    blurred = brains.smoothed(truth, 25)
    compare("The same with blurred edges", brains, blurred * truth.max() / np.abs(blurred).max())
    compare("A smaller, weaker effect", brains, planted_effect(brains, radius=18, t=3))


if __name__ == "__main__":
    main()
