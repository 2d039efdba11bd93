"""Synthetic studies with known effects.

Four follow the simulations of Liu, Yan, Merikangas and Shou (2020, arXiv:2001.04968), called "the
paper" below. The small brain and the trial are gfmr's own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

BRAIN_SHAPE, BRAIN_VOXEL_MM = (28, 34, 28), 6.0


@dataclass(frozen=True, eq=False)
class Visits:
    """Repeated scans, whose subjects have independent random effects at every node."""

    subjects: NDArray  # n: numbered from 0
    sessions: NDArray  # n: numbered from 1
    Z: NDArray  # n×q: each effect's column times its SD, in units of the noise's SD
    seed: int

    def random_part(self, rows: slice, n_nodes: int) -> NDArray:
        generators = (np.random.default_rng([self.seed, x]) for x in self.subjects[rows])
        each = zip(self.Z[rows], generators, strict=True)
        return np.array([z @ rng.standard_normal((len(z), n_nodes)) for z, rng in each])


@dataclass(frozen=True, eq=False)
class Simulation:
    """A study in which each scan is its row of X times the true maps, plus Gaussian white noise."""

    about: str  # a description, for the study's README
    covariates: dict[str, NDArray]
    X: NDArray  # n×k
    truth: dict[str, NDArray]  # a map for each column of X, by the label that a fit gives it
    noise_sd: float | NDArray
    options: dict[str, object]  # the options to fit it with
    visits: Visits | None = None

    @property
    def coefficients(self) -> NDArray:
        return np.array([values.ravel() for values in self.truth.values()])

    def draw(self, rng: Generator, rows: slice = slice(None)) -> NDArray:
        """Draw the outcomes of these rows of X, as scans × nodes."""
        signal = self.X[rows] @ self.coefficients
        noise = rng.standard_normal(signal.shape)
        if self.visits:
            noise += self.visits.random_part(rows, signal.shape[1])
        return signal + np.ravel(self.noise_sd) * noise


def _three_groups(n: int, rng: Generator) -> dict[str, NDArray]:
    """Draw indicators X1 and X2 of two groups, each with probability 1/4. No group is empty."""
    while len(set(group := rng.choice(3, n, p=[0.5, 0.25, 0.25]))) < 3:
        pass
    return {"X1": (group == 1).astype(int), "X2": (group == 2).astype(int)}


def _curves(about: str, maps: list[NDArray], n: int, rng: Generator) -> Simulation:
    covariates = {**_three_groups(n, rng), "X3": rng.standard_normal(n).round(6)}
    X = np.column_stack([np.ones(n), *covariates.values()])
    truth = dict(zip(["intercept", *covariates], maps, strict=True))
    return Simulation(about, covariates, X, truth, 2.0, {"center": False})


def smooth_curves(n: int, rng: Generator) -> Simulation:
    angle = np.pi * np.arange(1, 201) / 100
    maps = [
        0.3 * np.sin(angle),
        0.5 * np.cos(angle),
        -0.3 * np.sin(2 * angle),
        0.5 * np.cos(4 * angle),
    ]
    return _curves("The paper's 1-D setting 1: smooth curves.", maps, n, rng)


def stepped_curves(n: int, rng: Generator) -> Simulation:
    t = np.arange(200) % 100 + 1
    steps = [(1, 1, 20), (0.5, 31, 70), (-1, 71, 80), (1, 61, 100)]
    maps = [np.where((first <= t) & (t <= last), value, 0.0) for value, first, last in steps]
    return _curves("The paper's 1-D setting 2: steps. Try it with --period 100.", maps, n, rng)


def _squares(*blocks: tuple[int, int, int, float]) -> NDArray:
    """Return a 40×40 map of squares, each given as (top, left, side, value)."""
    image = np.zeros((40, 40))
    for top, left, side, value in blocks:
        image[top : top + side, left : left + side] = value
    return image


def _images(about: str, covariates: dict[str, NDArray], maps: list[NDArray]) -> Simulation:
    X = np.column_stack(list(covariates.values())).astype(float)
    options: dict[str, object] = {"formula": " + ".join(["0", *covariates])}
    about += " The layout of the blocks is gfmr's own, not the paper's."
    truth = dict(zip(covariates, maps, strict=True))
    return Simulation(about, covariates, X, truth, 2**0.5, options)


def large_blocks(n: int, rng: Generator) -> Simulation:
    covariates = {**_three_groups(n, rng), "X3": rng.integers(56, 76, n)}
    maps = [
        _squares((4, 4, 14, 1.0), (24, 24, 12, -1.0)),
        _squares((4, 22, 14, 1.5)),
        _squares((14, 8, 18, 0.02)),
    ]
    return _images("After the paper's 2-D setting 1: large blocks.", covariates, maps)


def small_blocks(n: int, rng: Generator) -> Simulation:
    sizes = [(6, 1, 2.0), (17, 2, 1.5), (28, 5, 1.0)]
    blocks = [(top, left, side, value) for top, side, value in sizes for left in (5, 17, 29)]
    maps = [_squares(*blocks), _squares((12, 12, 16, 1.0))]
    about = "After the paper's 2-D setting 2: blocks of 1, 4 and 25 pixels."
    return _images(about, _three_groups(n, rng), maps)


def brain(n: int, rng: Generator) -> Simulation:
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, size) for size in BRAIN_SHAPE), indexing="ij")

    def distance(centre: tuple[float, float, float], radii: tuple[float, float, float]) -> NDArray:
        """Return each voxel's distance from the centre, scaled to be 1 on the ellipsoid."""
        squares = (((a - c) / r) ** 2 for a, c, r in zip((x, y, z), centre, radii, strict=True))
        return np.sqrt(sum(squares))

    depth = distance((0, 0, 0), (0.88, 0.92, 0.82))
    inside = depth < 1
    folds = 0.05 * (np.sin(11 * x) * np.cos(13 * y) + np.sin(9 * z + 4 * y))
    anatomy = 0.25 + 0.5 * np.exp(-(((depth - 0.84 + folds) / 0.15) ** 2))
    anatomy *= 1 - 0.6 * np.exp(-((x / 0.05) ** 2)) * (z > -0.1)
    for side in (-1, 1):
        anatomy += 0.4 * (distance((0.3 * side, -0.05, -0.1), (0.14, 0.22, 0.16)) < 1)
        anatomy *= 1 - 0.8 * (distance((0.12 * side, 0, 0.15), (0.08, 0.3, 0.12)) < 1)
    temporal = [distance((0.58 * side, -0.1, -0.25), (0.24, 0.32, 0.26)) < 1 for side in (-1, 1)]
    truth = {
        "intercept": anatomy,
        "age": -0.0016 * (distance((0, 0.6, 0.25), (0.5, 0.3, 0.36)) < 1),
        "groupPatient": -0.05 * (temporal[0] | temporal[1])
        + 0.05 * (distance((0.3, -0.55, 0.35), (0.24, 0.24, 0.26)) < 1),
        "siteB": 0.04 * y,
        "siteC": 0.04 * (z + 0.5),
    }
    age, patient, site = rng.integers(20, 71, n), rng.permutation(n) % 2, rng.permutation(n) % 3
    covariates = {
        "age": age,
        "group": np.array(["control", "patient"])[patient],
        "site": np.array(["A", "B", "C"])[site],
    }
    return Simulation(
        "A brain-like shape, in no standard space. Age thins one frontal region; patients differ "
        "in three regions; sites add smooth gradients.",
        covariates,
        np.column_stack([np.ones(n), age, patient, site == 1, site == 2]),
        {label: values * inside for label, values in truth.items()},
        0.06 * inside,
        {"confounds": "site"},
    )


def trial(n: int, rng: Generator) -> Simulation:
    study = brain(n, rng)
    n_visits, treated = np.resize([4, 4, 3, 4, 2], n), rng.permutation(n) % 2
    subjects = np.repeat(np.arange(n), n_visits)
    sessions = np.concatenate([np.arange(1, count + 1) for count in n_visits])
    years = (sessions - 1 + (sessions > 1) * rng.uniform(-0.2, 0.2, len(sessions))).round(2)
    age, arm, known = study.covariates["age"][subjects], treated[subjects], study.truth
    truth = {
        "intercept": known["intercept"],
        "armTreated": 0 * known["age"],
        "years": -0.02 * known["intercept"] - 0.015 * (known["groupPatient"] < 0),
        "age": known["age"],
        "armTreatedYears": 0.015 * (known["groupPatient"] < 0),
    }
    Z = np.column_stack([np.full(len(years), 2.0), 0.3 * years])
    return replace(
        study,
        about="A trial with up to four yearly scans. Both temporal lobes shrink faster than the "
        "rest of the brain, except in the treated arm. Each subject has a level and a slope.",
        covariates={"arm": np.array(["placebo", "treated"])[arm], "years": years, "age": age},
        X=np.column_stack([np.ones(len(years)), arm, years, age, arm * years]),
        truth=truth,
        noise_sd=study.noise_sd / 2,
        options={"formula": "arm * years + age + (years | participant_id)"},
        visits=Visits(subjects, sessions, Z, int(rng.integers(2**32))),
    )


SCENARIOS: dict[str, Callable[[int, Generator], Simulation]] = {
    "brain": brain,
    "trial": trial,
    "1d-1": smooth_curves,
    "1d-2": stepped_curves,
    "2d-1": large_blocks,
    "2d-2": small_blocks,
}
