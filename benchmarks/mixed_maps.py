"""The mixed models' squared error and power, for effects that are planted in repeated scans."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
from numpy.random import Generator

from benchmarks import public_data
from benchmarks.cohorts import Cohort, read_cohort
from benchmarks.detection import FIRST_SEED
from benchmarks.measure import heading, row
from benchmarks.mixed_nulls import p_values
from benchmarks.repeated_studies import RepeatedStudy, real, trial
from benchmarks.studies import in_processes
from benchmarks.variational import variational_fosr
from gfmr_cli import InputError, permutation_test
from gfmr_cli.inference.neighbourhoods import averaged

CURVES = {"refund_dti, cca": "cca", "refund_dti, rcst": "rcst", "spinal_cord": "spinal_cord"}
VOLUMES = "Made of wager2008_emoreg"


def mixed_maps(data: Path, fraction: float) -> None:
    seeds = range(FIRST_SEED, FIRST_SEED + max(2, round(100 * fraction)))
    ours = "Pooled θ", "`gfmr`", "`adaptive`"
    columns = "Least squares", "`adaptive`, no random term", "FoSR", *ours
    title = f"Mixed models: squared error over that of REML at each node, {len(seeds)} studies each"
    heading(title, "Study", "Effect", "Random", *columns, "SE of the last")
    cases = [(x, "patches", slopes) for x in CURVES for slopes in (False, True)]
    cases += [(x, "bumps", False) for x in CURVES]
    for name, shape, slopes in (*cases, (VOLUMES, "patches", True)):
        some = seeds[: len(seeds) // 4 + 2] if name == VOLUMES else seeds
        errors = np.array(in_processes(partial(_errors, data, name, shape, slopes), some))
        ratios = errors[:, 1:].mean(axis=0) / errors[:, 0].mean()
        spread = np.std(errors[:, -1] - ratios[-1] * errors[:, 0], ddof=1) / errors[:, 0].mean()
        cells = (f"{x:.2f}".replace("nan", "") for x in (*ratios, spread / np.sqrt(len(some))))
        row(name, shape, "slope" if slopes else "intercept", *cells)


def _errors(data: Path, name: str, shape: str, slopes: bool, seed: int) -> list[float]:
    """Return the mean squared error of the map of arm:time, by REML and then by each column."""
    study, truth = planted(data, name, shape, slopes, np.random.default_rng(seed))
    X, Y, groups = study.X, study.Y, study.groups
    maps = [study.model("ols").fit(X, Y, **study.effects).coef_]
    maps += [study.model(x).fit(X, Y, groups=groups).coef_ for x in ("ols", "adaptive")]
    with_ones = np.column_stack([X, np.ones(len(X))])
    is_curve = name in CURVES
    maps.append(variational_fosr(Y.shape[1:], with_ones, Y, groups) if is_curve else [np.nan])
    pooled = study.model("ols").study(X, Y, None, keep_images=False, **study.effects)
    maps.append(pooled.coefficients(pooled.sums.total))
    maps += [study.model(x).fit(X, Y, **study.effects).coef_ for x in ("gfmr", "adaptive")]
    return [float(np.mean((x[0] - truth) ** 2)) for x in maps]


def mixed_power(data: Path, fraction: float) -> None:
    seeds = range(FIRST_SEED, FIRST_SEED + max(2, round(100 * fraction)))
    columns = [f"`{x}`, {y}" for x in ("max", "combined") for y in ("groups", "mixed")]
    heading(f"Mixed models: planted patches found, of {len(seeds)}", "Study", "Random", *columns)
    for name in CURVES:
        for slopes in False, True:
            found = [x for x in in_processes(partial(_finds, data, name, slopes), seeds) if x]
            cells = (f"{x:.2f}" for x in np.mean(found, axis=0))
            row(name, "slope" if slopes else "intercept", *cells)


def _finds(data: Path, name: str, slopes: bool, seed: int) -> list[bool] | None:
    study, truth = planted(data, name, "patches", slopes, np.random.default_rng(seed))
    shuffles, given = {"max": 99, "combined": 199}, (study.model("gfmr"), study.X, study.Y, 0)
    try:
        mixed = p_values(study, shuffles, seed)
        grouped = [
            permutation_test(*given, n, seed, statistic=x, groups=study.groups).p_fwe
            for x, n in shuffles.items()
        ]
    except InputError:
        return None
    return [p[truth != 0].min() <= 0.05 for pair in zip(grouped, mixed, strict=True) for p in pair]


def planted(
    data: Path, name: str, shape: str, slopes: bool, rng: Generator
) -> tuple[RepeatedStudy, np.ndarray]:
    """Return 40 people with an effect of arm:time in one or two balls, and its map.

    A ball's height is 1.5 to 5 standard errors. Bumps are balls that are blurred by their radius.
    """
    if name == VOLUMES:
        study = _volumes(data, rng)
    else:
        study = real(data, rng, CURVES[name], slopes=slopes, complete=True)
    errors = np.sqrt(study.model("ols").fit(study.X, study.Y, **study.effects).variance_[0])
    cohort, truth = Cohort(study.Y, study.graph, {}, study.groups), np.zeros(len(errors))
    for _ in range(rng.integers(1, 3)):
        ball = cohort.random_ball(rng)
        patch = averaged(1.0 * ball, study.graph, (shape == "bumps") * (1 + ball.sum() ** 2 // 12))
        truth += (
            rng.choice([-1, 1]) * rng.uniform(1.5, 5) * errors[ball].mean() * patch / patch.max()
        )
    return replace(study, Y=study.Y + np.outer(study.X[:, 0], truth)), truth


@cache
def _contrast_maps(data: Path) -> Cohort:
    return read_cohort(public_data.WAGER_EMOREG.options(data, downsample=3))


def _volumes(data: Path, rng: Generator) -> RepeatedStudy:
    """Mix real maps into intercepts, slopes and errors, whose ratios change across the brain."""
    cohort, sizes = _contrast_maps(data), rng.integers(2, 5, 40)
    maps, subject = cohort.Y - cohort.Y.mean(axis=0), np.repeat(np.arange(40), sizes)
    time = np.concatenate([np.arange(x) for x in sizes]) + rng.normal(0, 0.2, len(subject))
    intercepts, slopes, errors = (
        rng.normal(size=(x, len(maps))) @ maps for x in (40, 40, len(time))
    )
    ramp = np.linspace(0.3, 2, maps.shape[1])
    Y = errors + ramp * intercepts[subject] + 0.3 * ramp[::-1] * time[:, None] * slopes[subject]
    return trial(subject, time, Y, 1.0 * (np.arange(40) % 2), cohort.graph, True)
