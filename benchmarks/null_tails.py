"""The tail approximation of FWE-corrected p values, against long runs and in null studies."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.cohorts import Cohort, read_cohorts
from benchmarks.measure import heading, row
from benchmarks.nulls import cropped
from benchmarks.studies import in_processes
from gfmr_cli import GFMR, permutation_test
from gfmr_cli.inference.statistics.base import Evidence, fwe_p_values
from gfmr_cli.inference.statistics.register import STATISTICS

FIRST_SEED, LONG_RUN, SHORT_RUNS = 500_000, 50_000, 100  # It was tuned on seed 0.
LEVELS = (99, 0.01), (99, 0.002), (999, 0.001), (999, 0.0002)  # each with its number of shuffles
DENOISED = "max", "cluster-mass"  # are slow, and so get a part of each large map


def null_tails(data: Path, fraction: float) -> None:
    cohorts = [x.first_scans() for x in read_cohorts(data).values()]
    columns = [f"{level:g} from {n}" for n, level in LEVELS]
    runs = {}
    for name in STATISTICS:
        own = list(map(cropped, cohorts)) if name in DENOISED else cohorts
        against = partial(_against_long_run, name, round(LONG_RUN * fraction))
        runs[name] = np.array(in_processes(against, enumerate(own)))
    heading("Error rate over the level: mean (largest) of the studies", "Statistic", *columns)
    for name, found in runs.items():
        row(name, *(f"{x.mean():.2f} ({x.max():.2f})" for x in found[:, 0].T))
    heading("Fitted p over the long run's: median (middle 80%)", "Statistic", *columns)
    for name, found in runs.items():
        middle, low, high = np.median(found[:, 1:], axis=0)
        row(name, *map("{:.1f} ({:.1f}–{:.1f})".format, middle, low, high))
    seeds = range(FIRST_SEED, FIRST_SEED + round(4000 * fraction))
    heading(f"{len(seeds):,} null studies of 99 shuffles", "Statistic", "p ≤ 0.01", "p ≤ 0.002")
    for name in STATISTICS:
        p = np.array(in_processes(partial(_smallest_p, list(map(cropped, cohorts)), name), seeds))
        row(name, f"{np.mean(p <= 0.01):.4f}", f"{np.mean(p <= 0.002):.4f}")


def _test(cohort: Cohort, seed: int, n_perm: int, **options):
    """Test a random covariate, or two random groups, in up to 50 subjects."""
    rng = np.random.default_rng(seed)
    Y = cohort.Y[rng.permutation(len(cohort.Y))[:50]]
    x = rng.normal(size=len(Y)) if seed % 2 else rng.permutation(len(Y)) % 2
    return permutation_test(GFMR(cohort.graph, threads=1), x, Y, 0, n_perm, seed, **options)


def _smallest_p(cohorts: list[Cohort], name: str, seed: int) -> float:
    cohort = cohorts[seed % len(cohorts)]
    return _test(cohort, seed, 99, statistic=name, tail_approximation=True).p_fwe.min()


def _against_long_run(name: str, length: int, study: tuple[int, Cohort]) -> np.ndarray:
    """Return, for each of LEVELS, the error rate and three quantiles of the fitted p, over it.

    A short run is a sample of the long run's maxima. Each of those is also a null study's result.
    """
    seed, statistic = FIRST_SEED + study[0], STATISTICS[name](None, 0.01, 0.5, None, True)
    maxima = np.sort(_test(study[1], seed, length, statistic=name).null)[::-1]
    rng, largest, found = np.random.default_rng(seed), maxima[: length // 5], []
    for n, level in LEVELS:
        short_runs = (rng.choice(maxima, n, replace=False) for _ in range(SHORT_RUNS))
        counted = (Evidence(fwe_p_values(largest, x), largest, x) for x in short_runs)
        p = np.array([statistic.with_tail(x).p_fwe for x in counted])
        at_level = np.quantile(p[:, int(level * length)], [0.5, 0.1, 0.9])
        found.append(np.r_[np.sum(p <= level) / SHORT_RUNS / length, at_level] / level)
    return np.transpose(found)
