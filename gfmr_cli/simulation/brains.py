"""Studies of a small brain-like volume, which is in no standard space."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from gfmr_cli.simulation.formats import ImageFormat
from gfmr_cli.simulation.noise import SmoothNoise, SubjectEffects, UnequalVariances
from gfmr_cli.simulation.study import Simulation, Visits

BRAIN_SHAPE = (28, 34, 28)
_X, _Y, _Z = np.meshgrid(*(np.linspace(-1, 1, size) for size in BRAIN_SHAPE), indexing="ij")
_THOUSANDTHS = ImageFormat("int16", 0.001)  # This keeps the sample data small.
_REALISTIC = SmoothNoise(widths=(1, 1, 1), shared=0.03, white=0.3)

Point = tuple[float, float, float]


def _distance(centre: Point, radii: Point) -> NDArray:
    """Return each voxel's distance from the centre, scaled to be 1 on the ellipsoid."""
    squares = (((a - c) / r) ** 2 for a, c, r in zip((_X, _Y, _Z), centre, radii, strict=True))
    return np.sqrt(sum(squares))


_DEPTH = _distance((0, 0, 0), (0.88, 0.92, 0.82))
_INSIDE = _DEPTH < 1


def _ellipsoid(centre: Point, radii: Point) -> NDArray:
    return _distance(centre, radii) < 1


def _both_sides(centre: Point, radii: Point) -> NDArray:
    return _ellipsoid(centre, radii) | _ellipsoid((-centre[0], *centre[1:]), radii)


def _anatomy() -> NDArray:
    """Return a map like that of grey matter: a cortex, two deep nuclei and two ventricles."""
    folds = 0.05 * (np.sin(11 * _X) * np.cos(13 * _Y) + np.sin(9 * _Z + 4 * _Y))
    anatomy = 0.25 + 0.5 * np.exp(-(((_DEPTH - 0.84 + folds) / 0.15) ** 2))
    anatomy *= 1 - 0.6 * np.exp(-((_X / 0.05) ** 2)) * (_Z > -0.1)
    for side in (-1, 1):
        anatomy += 0.4 * _ellipsoid((0.3 * side, -0.05, -0.1), (0.14, 0.22, 0.16))
        anatomy *= 1 - 0.8 * _ellipsoid((0.12 * side, 0, 0.15), (0.08, 0.3, 0.12))
    return anatomy


def _in_brain(maps: dict[str, NDArray]) -> dict[str, NDArray]:
    return {label: values * _INSIDE for label, values in maps.items()}


def brain(n: int, rng: Generator) -> Simulation:
    truth = {
        "intercept": _anatomy(),
        "age": -0.0016 * _ellipsoid((0, 0.6, 0.25), (0.5, 0.3, 0.36)),
        "groupPatient": -0.05 * _both_sides((0.58, -0.1, -0.25), (0.24, 0.32, 0.26))
        + 0.05 * _ellipsoid((0.3, -0.55, 0.35), (0.24, 0.24, 0.26)),
        "siteB": 0.04 * _Y,
        "siteC": 0.04 * (_Z + 0.5),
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
        _in_brain(truth),
        0.06 * _INSIDE,
        {"confounds": "site"},
        _THOUSANDTHS,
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
        noise=SubjectEffects(subjects, Z, int(rng.integers(2**32))),
        visits=Visits(subjects, sessions),
    )


def task(n: int, rng: Generator) -> Simulation:
    response = 0.6 * _both_sides((0.5, -0.1, 0.35), (0.22, 0.26, 0.26))
    response -= 0.4 * _ellipsoid((0, 0.6, 0.15), (0.24, 0.24, 0.28))
    return Simulation(
        "One group's contrast maps from task fMRI, in per cent signal change. The task raises the "
        "signal by 0.6 in both motor regions, and lowers it by 0.4 in one medial frontal region.",
        {"age": rng.integers(18, 41, n), "sex": np.array(["F", "M"])[rng.permutation(n) % 2]},
        np.ones((n, 1)),
        _in_brain({"intercept": response}),
        0.5 * _INSIDE,
        {"formula": "1"},
        ImageFormat(suffix="_con", template=_anatomy() * _INSIDE),
        _REALISTIC,
    )


def sites(n: int, rng: Generator) -> Simulation:
    # Each site has at least two subjects, and both a patient and a control.
    sizes = 2 + np.diff(np.round((n - 8) * np.array([0, 0.42, 0.72, 0.9, 1]))).astype(int)
    n_patients = np.clip(np.round(sizes * [0.35, 0.5, 0.65, 0.7]), 1, sizes - 1)
    site = np.repeat(np.arange(4), sizes)
    patient = np.concatenate([rng.permutation(x) for x in sizes]) < n_patients[site]
    age = rng.integers(20, 71, n)
    truth = {
        "intercept": _anatomy(),
        "groupPatient": -0.06 * _both_sides((0.5, 0.3, 0.1), (0.24, 0.3, 0.28)),
        "age": -0.001 * _anatomy(),
        "siteB": 0.06 * _Y,
        "siteC": -0.1 * _anatomy(),
        "siteD": 0.06 * (_Z + 0.5),
    }
    covariates = {
        "site": np.array(list("ABCD"))[site],
        "group": np.where(patient, "patient", "control"),
        "age": age,
    }
    return Simulation(
        "Grey matter from four sites of unequal size. Each site has its own bias, and the noise "
        "SDs of sites A to D are 0.04, 0.05, 0.08 and 0.12. The noisier sites have a larger "
        "fraction of patients. Patients have 0.06 less grey matter in two frontal regions.",
        covariates,
        np.column_stack([np.ones(n), patient, age, site == 1, site == 2, site == 3]),
        _in_brain(truth),
        0.04 * _INSIDE,
        {"formula": "group", "confounds": "age + C(site)", "variance_groups": "site"},
        _THOUSANDTHS,
        UnequalVariances(_REALISTIC, np.array([1, 1.25, 2, 3])[site]),
    )


@dataclass(frozen=True, eq=False)
class LesionSimulation(Simulation):
    """A study in which the images cause the covariate, so that they are drawn before it.

    The truth is not a coefficient map: it marks the region whose damage raises the score.
    """

    seeds: NDArray = field(kw_only=True)  # one for each patient's lesion

    truth_is = "a mask of that region"
    truth_stat = "region"

    def draw(self, rng: Generator, rows: slice = slice(None)) -> NDArray:
        return np.array([_lesion(seed).ravel() for seed in self.seeds[rows]], float)


def _lesion(seed: int) -> NDArray:
    """Return the mask of an ellipsoid in the left hemisphere. Most are small, and a few large."""
    rng = np.random.default_rng(seed)
    centre = rng.uniform((-0.6, -0.5, -0.25), (-0.3, 0.5, 0.45))
    radii = np.clip(rng.lognormal(np.log(0.3), 0.3) * rng.uniform(0.7, 1.3, 3), 0.1, 0.7)
    return _ellipsoid(tuple(centre), tuple(radii)) & _INSIDE & (_X < 0)


def lesions(n: int, rng: Generator) -> Simulation:
    critical, seeds = _ellipsoid((-0.5, 0.25, 0.1), (0.2, 0.2, 0.22)), rng.integers(2**32, size=n)
    damage, volume = np.array([(x[critical].mean(), x.sum()) for x in map(_lesion, seeds)]).T
    deficit = np.maximum(0, np.round(4 + 12 * damage + 0.004 * volume + rng.normal(0, 3, n)))
    return LesionSimulation(
        "Binary lesion masks of strokes in the left hemisphere. The deficit score rises with the "
        "lesion's volume, and by up to 12 points with the damage to one frontal region.",
        {"deficit": deficit.astype(int), "age": rng.integers(45, 86, n)},
        deficit[:, None],
        {"deficit": 1.0 * critical},
        0.0,
        {
            "formula": "deficit",
            "confounds": "image_sum()",
            "min_overlap": int(np.clip(n // 10, 2, 10)),
            "method": "ols",
            "side": "positive",
        },
        ImageFormat("uint8", suffix="_lesion", template=_anatomy() * _INSIDE),
        seeds=seeds,
    )
