"""The power of gfmr's tests in real data, compared with the maximum t and TFCE."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from numpy.random import Generator

from benchmarks.cohorts import Cohort, read_cohorts
from benchmarks.measure import heading, row
from benchmarks.studies import in_processes
from gfmr_cli import GFMR, permutation_test
from gfmr_cli.inference.neighbourhoods import averaged, neighbourhood
from gfmr_cli.inference.statistics.tfce import TfceTransform

N_PERM = 199
FIRST_SEED = 100_000  # The statistics were tuned on lower seeds, and without als_tracts.
STATISTICS = "max", "tfce", "focal", "combined"
SMOOTHING = 0.25, 0.5, 2  # multiples of gfmr's own averaging steps; the best is shown

# The study, the term, and a sample size at which the rivals' power is neither 0 nor 1.
REAL = [
    ("refund_dti", "case", 20),
    ("spinal_cord", "age", 60),
    ("spinal_cord", "sexM", 50),
    ("sudmex_caudate_surface", "age", 70),
    ("sudmex_caudate_surface", "sex", 70),
    ("sudmex_caudate_surface", "group", 110),
    ("wager2008_emoreg", "YReappraisalSuccess", 25),
    ("soop_lesions", "nihss", 40),
    ("soop_lesions", "age", 250),
    ("als_tracts", "class", 20),
    ("als_tracts", "age", 36),
]

DrawnStudy = tuple[np.ndarray, np.ndarray, np.ndarray]  # x, Y, and the nodes of the effect


def detection(data: Path, fraction: float) -> None:
    cohorts = {name: cohort.first_scans() for name, cohort in read_cohorts(data).items()}
    studies = max(2, round(100 * fraction))

    def measured(cases: dict[str, tuple[str, Callable]], studies: int) -> dict[str, dict]:
        seeds, results = range(FIRST_SEED, FIRST_SEED + studies), {}
        for title, (name, draw) in cases.items():
            each = in_processes(partial(_scores, cohorts[name], draw), seeds)
            results[title] = {test: np.mean([x[test] for x in each], axis=0) for test in each[0]}
        return results

    weak = measured({x: (x, partial(_planted, (1.5, 3.5))) for x in cohorts}, studies)
    _table(f"Planted effects found, {studies} studies each", weak, 0, "{:.2f}")
    _table("Their Dice overlap with what was found", weak, 1, "{:.2f}")
    strong = measured({x: (x, partial(_planted, (6, 12))) for x in cohorts}, studies)
    _table("Nodes found outside a strong planted effect", strong, 2, "{:.1%}")
    real = {f"{x}, {term}, n = {n}": (x, partial(subsample, term, n)) for x, term, n in REAL}
    _table(f"Real effects found, {studies} subsamples each", measured(real, studies), 0, "{:.2f}")


def _table(title: str, results: dict[str, dict], score: int, form: str) -> None:
    tests = list(next(iter(results.values())))
    means = {test: np.mean([x[test] for x in results.values()], axis=0) for test in tests}
    smoothing = max((f"smooth {x}" for x in SMOOTHING), key=lambda test: means[test][0])
    shown = ["t", smoothing, "TFCE", *STATISTICS]
    heading(title, "Study", "Maximum t", "Smoothed", "TFCE", *(f"`{x}`" for x in STATISTICS))
    for name, scores in {**results, "**Mean**": means}.items():
        row(name, *(form.format(scores[test][score]) for test in shown))


def _planted(strength: tuple[float, float], cohort: Cohort, rng: Generator) -> DrawnStudy:
    """Add a ball of constant effect. `strength` is the range of the expected t at its nodes."""
    n_subjects, sd = len(cohort.Y), cohort.Y.std(axis=0)
    n = min(n_subjects * 5 // 6, rng.choice([30, 50, 80]))
    x = rng.permutation(np.resize([-1.0, 1.0], n)) if rng.random() < 0.5 else rng.normal(size=n)
    ball = cohort.random_ball(rng)
    height = rng.uniform(*strength) * sd[ball].mean() / np.sqrt(n)
    return x, cohort.Y[rng.permutation(n_subjects)[:n]] + np.outer(x, height * ball), ball


def subsample(term: str, n: int, cohort: Cohort, rng: Generator) -> DrawnStudy:
    x = cohort.covariates[term]
    while np.ptp(x[rows := rng.permutation(len(x))[:n]]) == 0:
        pass
    return x[rows], cohort.Y[rows].astype(float), np.ones(cohort.graph.n_nodes, bool)


def _scores(cohort: Cohort, draw: Callable, seed: int) -> dict[str, tuple[float, float, float]]:
    """Score each test on one study.

    The scores are whether it found the effect, its Dice overlap with the effect, and the fraction
    of the other nodes that it marked as significant.
    """
    rng, model = np.random.default_rng(seed), GFMR(cohort.graph, threads=1)
    x, Y, inside = draw(cohort, rng)
    p_values = _rivals(cohort, x, Y, rng)
    for statistic in STATISTICS:
        p_values[statistic] = permutation_test(model, x, Y, 0, N_PERM, statistic=statistic).p_fwe
    scores = {}
    for test, p in p_values.items():
        hit = p <= 0.05
        dice = 2 * hit[inside].sum() / (hit.sum() + inside.sum())
        scores[test] = hit[inside].any(), dice, hit[~inside].sum() / max((~inside).sum(), 1)
    return scores


def _rivals(cohort: Cohort, x: np.ndarray, Y: np.ndarray, rng: Generator) -> dict[str, np.ndarray]:
    """Return FWE-corrected p by plain permutation, which assumes equal variances as others do."""
    x = (x - x.mean()) / np.linalg.norm(x - x.mean())
    X, graph = np.array([x, *(rng.permutation(x) for _ in range(N_PERM))]), cohort.graph

    def t_maps(Y: np.ndarray) -> np.ndarray:
        Y = Y - Y.mean(axis=0)
        r = X @ Y / np.maximum(np.linalg.norm(Y, axis=0), 1e-6 * Y.std())
        return r * np.sqrt((len(x) - 2) / np.maximum(1 - r**2, 1e-6))

    enhance, maps = TfceTransform.of(graph), {"t": t_maps(Y)}
    maps["TFCE"] = np.array([enhance(t, 0.5) for t in maps["t"]])
    for width in SMOOTHING:
        steps = max(1, int(width * neighbourhood(graph)))
        maps[f"smooth {width}"] = t_maps(averaged(Y.T, graph, steps).T)
    return {
        test: (np.abs(values).max(axis=1)[:, None] >= 0.9999 * np.abs(values[0])).mean(axis=0)
        for test, values in maps.items()
    }
