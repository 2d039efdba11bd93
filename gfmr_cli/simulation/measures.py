"""Studies whose outcomes come in a table: tract profiles, and the thickness of regions."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from gfmr_cli.simulation.formats import RegionFormat, TractFormat
from gfmr_cli.simulation.noise import MissingAtRandom, SmoothNoise
from gfmr_cli.simulation.study import Simulation

TRACTS = tuple(
    f"{side} {name}"
    for name in ("Corticospinal", "Arcuate", "Uncinate")
    for side in ("Left", "Right")
)
POINTS_PER_TRACT = 100

# The regions of the Desikan–Killiany atlas, with FreeSurfer's names and a plausible thickness (mm).
THICKNESS = {
    "bankssts": 2.5, "caudalanteriorcingulate": 2.6, "caudalmiddlefrontal": 2.5, "cuneus": 1.9,
    "entorhinal": 3.3, "fusiform": 2.7, "inferiorparietal": 2.4, "inferiortemporal": 2.8,
    "isthmuscingulate": 2.4, "lateraloccipital": 2.2, "lateralorbitofrontal": 2.6, "lingual": 2.0,
    "medialorbitofrontal": 2.4, "middletemporal": 2.8, "parahippocampal": 2.7, "paracentral": 2.4,
    "parsopercularis": 2.6, "parsorbitalis": 2.7, "parstriangularis": 2.4, "pericalcarine": 1.6,
    "postcentral": 2.1, "posteriorcingulate": 2.5, "precentral": 2.5, "precuneus": 2.4,
    "rostralanteriorcingulate": 2.8, "rostralmiddlefrontal": 2.3, "superiorfrontal": 2.7,
    "superiorparietal": 2.2, "superiortemporal": 2.8, "supramarginal": 2.5, "frontalpole": 2.7,
    "temporalpole": 3.6, "transversetemporal": 2.4, "insula": 3.0,
}  # fmt: skip
THINNING = {"entorhinal": 0.3, "parahippocampal": 0.2, "middletemporal": 0.15}


def _cases_and_controls(n: int, ages: range, rng: Generator) -> tuple[dict[str, NDArray], NDArray]:
    """Return the covariates, and a design of the intercept, the patients and age."""
    patient, age = rng.permutation(n) % 2, rng.integers(ages.start, ages.stop, n)
    covariates = {"group": np.array(["control", "patient"])[patient], "age": age}
    return covariates, np.column_stack([np.ones(n), patient, age])


def tracts(n: int, rng: Generator) -> Simulation:
    covariates, X = _cases_and_controls(n, range(40, 76), rng)
    points = np.arange(POINTS_PER_TRACT)
    along = np.pi * points / points[-1]
    profiles = [
        0.5 + 0.2 * np.sin(along) + 0.05 * np.sin(2 * along),
        0.45 + 0.12 * np.sin(along) + 0.06 * np.sin(3 * along),
        0.4 + 0.1 * np.sin(along) - 0.04 * np.sin(2 * along),
    ]
    loss = np.zeros((len(TRACTS), POINTS_PER_TRACT))
    loss[0, 30:60], loss[1, 30:60] = -0.06, -0.04
    truth = {
        "intercept": np.repeat(profiles, 2, axis=0),
        "groupPatient": loss,
        "age": np.full(loss.shape, -0.0008),
    }
    # Tractography misses the right arcuate in a tenth of people, and others lack a tract's end.
    missing, order = np.zeros((n, *loss.shape), bool), rng.permutation(n)
    missing[order[: n // 10], TRACTS.index("Right Arcuate")] = True
    missing[order[-(n // 10) :], TRACTS.index("Left Uncinate"), -5:] = True
    return Simulation(
        "Fractional anisotropy (FA) at 100 points along each of six tracts, with a few missing "
        "values. In patients, FA at points 30 to 59 is lower by 0.06 in the left corticospinal "
        "tract, and by 0.04 in the right one.",
        covariates,
        X,
        truth,
        0.04,
        {"min_coverage": 0.8, "formula": "group", "confounds": "age"},
        TractFormat(TRACTS),
        MissingAtRandom(SmoothNoise(widths=(0, 4), shared=0.15, white=0.03), missing),
    )


def regions(n: int, rng: Generator) -> Simulation:
    covariates, X = _cases_and_controls(n, range(60, 86), rng)
    thickness = np.tile(list(THICKNESS.values()), 2)
    slope = -0.002 * thickness
    truth = {
        "intercept": thickness - 70 * slope,
        "groupPatient": np.tile([-THINNING.get(name, 0) for name in THICKNESS], 2),
        "age": slope,
    }
    return Simulation(
        "Cortical thickness of 68 regions. In both hemispheres, patients' cortex is thinner by "
        "0.3 mm in the entorhinal region, 0.2 mm in the parahippocampal region and 0.15 mm in the "
        "middle temporal region.",
        covariates,
        X,
        truth,
        0.05 * thickness,
        {"formula": "group", "confounds": "age"},
        RegionFormat(tuple(THICKNESS)),
        SmoothNoise(widths=(0,), shared=0.3, white=0.7),
    )
