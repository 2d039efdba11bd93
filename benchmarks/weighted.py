"""Variance groups, first-level variances and confound images: error rates, coverage and maps."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterable
from contextlib import redirect_stdout
from dataclasses import replace
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from benchmarks.cohorts import Cohort, read_cohorts
from benchmarks.detection import FIRST_SEED
from benchmarks.measure import heading, row
from benchmarks.nulls import DENSE, N_PERM, cropped
from benchmarks.studies import in_processes
from benchmarks.weighted_studies import NULLS, WeightedStudy, first_level, sites
from gfmr_cli import InputError, bootstrap, permutation_test

FOURFOLD = partial(sites, variances=(1, 4, 1, 4), local_sd=1, sizes=(0.3, 0.3, 0.2, 0.2))


@cache
def _cohorts(data: Path) -> dict[str, Cohort]:
    every = read_cohorts(data)
    return {name: cropped(every[name].first_scans()) for name in DENSE}


def _over(function: Callable, cohorts: Iterable[Cohort], studies: float) -> np.ndarray:
    """Return the results of about so many studies, divided evenly among the cohorts."""
    cohorts, found = list(cohorts), []
    each = max(2, round(studies / len(cohorts)))
    for i, cohort in enumerate(cohorts):
        seeds = range(FIRST_SEED + i * each, FIRST_SEED + (i + 1) * each)
        found += filter(None, in_processes(partial(function, cohort), seeds))
    return np.array(found, float)


def weighted_nulls(data: Path, fraction: float) -> None:
    columns = *(f"`{x}`" for x in N_PERM), "FDR", "Studies"
    heading("Weighted models: null studies with any p ≤ 0.05", "Null study", *columns)
    for title, draw in NULLS.items():
        rejected = _over(partial(_rejects, draw), _cohorts(data).values(), 1000 * fraction)
        row(title, *(f"{x:.3f}" for x in rejected.mean(axis=0)), f"{len(rejected):,}")


def _test(study: WeightedStudy, cohort: Cohort, statistic: str, n_perm: int, seed: int):
    given = study.model(cohort), study.X, study.Y, np.eye(study.X.shape[1]), n_perm, seed
    return permutation_test(*given, statistic=statistic, **study.given, **study.of_test)


def _rejects(draw: Callable, cohort: Cohort, seed: int) -> list[bool]:
    study = draw(cohort, np.random.default_rng(seed))
    try:
        tests = [_test(study, cohort, name, n_perm, seed) for name, n_perm in N_PERM.items()]
    except InputError:
        return []
    return [p.min() <= 0.05 for p in (*(x.p_fwe for x in tests), tests[-1].p_fdr)]


def weighted_coverage(data: Path, fraction: float) -> None:
    columns = "The model's t", "Bootstrap, `ols` or `adaptive`", "Bootstrap, `gfmr`", "Band"
    heading("Weighted models: coverage at 95%", "Study", *columns)
    for title, draw in NULLS.items():
        if "F test" not in title and "permuted" not in title:
            covered = _over(partial(_covers, draw), _cohorts(data).values(), 200 * fraction)
            row(title, *(f"{x:.3f}" for x in covered.mean(axis=0)))


def _covers(draw: Callable, cohort: Cohort, seed: int) -> list[float]:
    study = draw(cohort, np.random.default_rng(seed))
    data = study.X, study.Y
    ols, fused = (study.model(cohort, x).fit(*data, **study.given) for x in ("ols", "gfmr"))
    margins = np.sqrt(ols.variance_[0]) * stdtrit(ols.dof_[0], 0.975)
    found = [bootstrap(x, *data, 100, seed, **study.given) for x in (ols, fused)]
    band = bootstrap(ols, *data, 199, seed, interval="simultaneous", **study.given)
    misses = [np.abs(ols.coef_[0]) > margins, *((x.lower > 0) | (x.upper < 0) for x in found)]
    return [*(1 - x.mean() for x in misses), not ((band.lower > 0) | (band.upper < 0)).any()]


def weighted_maps(data: Path, fraction: float) -> None:
    methods = "ols", "gfmr", "adaptive"
    draws = {
        "Two of four sites have four times the variance": FOURFOLD,
        "The same sites with equal variances": partial(FOURFOLD, variances=(1, 1, 1, 1)),
        "A tenfold range of first-level variances": first_level,
    }
    for title, draw in draws.items():
        heading(f"{title}: squared error with the option, over that without", "Study", *methods)
        ratios = []
        for name, cohort in _cohorts(data).items():
            errors = _over(partial(_errors, draw, methods), [cohort], 100 * fraction).mean(axis=0)
            ratios.append(errors[:, 0] / errors[:, 1])
            row(name, *(f"{x:.2f}" for x in ratios[-1]))
        row("**Mean**", *(f"**{x:.2f}**" for x in np.mean(ratios, axis=0)))


def _patch(cohort: Cohort, rng: np.random.Generator, study: WeightedStudy, t: float) -> np.ndarray:
    """Return a ball of effect that would have this t if no scan were noisier than the cohort."""
    ball, x = cohort.random_ball(rng), study.X[:, 0] - study.center * study.X[:, 0].mean()
    return t * cohort.Y.std(axis=0)[ball].mean() / np.linalg.norm(x) * ball


def _errors(draw: Callable, methods: tuple[str, ...], cohort: Cohort, seed: int) -> list:
    rng = np.random.default_rng(seed)
    study = draw(cohort, rng)
    truth = _patch(cohort, rng, study, rng.choice([-1, 1]) * rng.uniform(2, 7))
    study, plain = study.with_effect(truth), {"confounds": study.given.get("confounds")}
    return [
        [
            np.mean((study.model(cohort, x).fit(study.X, study.Y, **given).coef_[0] - truth) ** 2)
            for given in (study.given, plain)
        ]
        for x in methods
    ]


def combat(data: Path, fraction: float) -> None:
    """Compare with neuroCombat followed by the same test."""
    if not find_spec("neuroCombat"):
        print("\nThe comparison with ComBat needs: pip install neuroCombat")
        return
    routes = (
        "`--variance-groups`",
        "ComBat",
        "ComBat, then sites as confounds",
        "Sites as confounds",
    )
    designs = {
        "30% to 70% patients at a site": sites,
        "15% to 85%": partial(sites, patients=(0.15, 0.85, 0.3, 0.8)),
        "30% to 70%, equal variances": partial(sites, variances=(1, 1, 1, 1), local_sd=1),
    }
    heading("Sites: error rate, and power, of `combined`", "Design", *routes)
    for title, draw in designs.items():
        null, planted = (
            _over(partial(_finds, draw, t), _cohorts(data).values(), n * fraction).mean(axis=0)
            for t, n in ((0, 1000), (2.5, 500))
        )
        row(title, *(f"{a:.3f}, {b:.2f}" for a, b in zip(null, planted, strict=True)))


def _finds(draw: Callable, t: float, cohort: Cohort, seed: int) -> list[bool]:
    """Return whether each route finds the effect; or anything at all, if there is none."""
    from neuroCombat import neuroCombat

    rng = np.random.default_rng(seed)
    study = draw(cohort, rng)
    truth = _patch(cohort, rng, study, t)
    study, means = study.with_effect(truth), {"confounds": study.given["confounds"]}
    table = pd.DataFrame({"site": study.given["variance_groups"], "x": study.X[:, 0]})
    with redirect_stdout(io.StringIO()):
        harmonised = neuroCombat(study.Y.T, table, "site", continuous_cols=["x"])["data"].T
    routes = [
        study,
        *(replace(study, Y=harmonised, given=given) for given in ({}, means)),
        replace(study, given=means),
    ]
    where = truth != 0 if t else slice(None)
    return [_test(x, cohort, "combined", 99, seed).p_fwe[where].min() <= 0.05 for x in routes]
