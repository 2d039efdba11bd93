"""The coverage of simultaneous bands and of the intervals of r and d, on real subjects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy.special import stdtrit

from benchmarks import public_data, repeated_studies
from benchmarks.cohorts import Cohort, read_cohort, read_cohorts, read_incomplete_cohorts
from benchmarks.measure import heading, row
from benchmarks.studies import in_processes
from gfmr_cli import GFMR, Graph, bootstrap

FIRST_SEED = 400_000  # The band was tuned on lower seeds, and without pain21 or repeated scans.
LEAST_OVERLAP = 0.05  # of the scans have a value other than 0, at a node that is fitted


@dataclass(frozen=True, eq=False)
class KnownStudy:
    """The truth is that of the first column of X."""

    X: np.ndarray
    Y: np.ndarray
    truth: np.ndarray  # 3×nodes: the coefficient, r and d; NaN where one is not defined
    effects: dict = field(default_factory=dict)  # any groups and random effects


def bands(data: Path, fraction: float) -> None:
    cohorts = {name: x.first_scans() for name, x in read_cohorts(data).items()}
    cohorts |= {"qtim_twins": _one_of_each_family(data)}
    holes = read_incomplete_cohorts(data)["spinal_cord"].first_scans()
    wager = read_cohort(public_data.WAGER_EMOREG.options(data))
    pain = {"covariates": data / "pain21/covariates.csv", "image_column": "effect"}
    pain = read_cohort(pain | {"formula": "1", "zero_is_missing": True})
    resampled = [
        ("qtim_twins", "age", 30),
        ("qtim_twins", "sex", 100),
        ("refund_dti", "case", 40),
        ("refund_dti", None, 30),
        ("spinal_cord", "age", 50),
        ("spinal_cord", "sexM", 100),
        ("sudmex_caudate_surface", "age", 50),
        ("sudmex_caudate_surface", "group", 80),
        ("sudmex_caudate_surface", None, 50),
        ("als_tracts", "age", 40),
        ("als_tracts", "class", 40),
    ]
    heavy = [("nhanes_activity", "age", 40), ("soop_lesions", "nihss", 100)]
    heavy += [("nhanes_activity", "age", 400), ("soop_lesions", "nihss", 800)]
    heavy += [("wager2008_emoreg", None, 30), ("als_tracts", None, 30)]

    def drawn(cases: list[tuple]) -> dict[str, Callable]:
        return {
            f"{name}, {term or 'the mean'}, n = {n}": partial(_resampled, cohorts[name], term, n)
            for name, term, n in cases
        }

    usual = drawn(resampled) | {
        "als_tracts, a skewed null covariate, n = 40": partial(
            _null, cohorts["als_tracts"], 40, _skewed
        ),
        "spinal_cord with missing values, the same, n = 60": partial(_null, holes, 60, _skewed),
        "Repeated scans of 40, groups alone": partial(_repeated, data, False),
        "Repeated scans of 40, mixed model": partial(_repeated, data, True),
        "wager2008_emoreg, null mean, n = 30": partial(_flipped, wager),
        "wager2008_emoreg, null covariate, n = 30": partial(_null, wager, 30, _normal),
    }
    others = drawn(heavy) | {"pain21, null mean, n = 21": partial(_flipped, pain)}
    studies = max(2, round(200 * fraction))
    _table(f"95% bands and intervals, {studies} studies each", usual, studies)
    _table("Heavy tails, skewed means and small samples", others, studies)


def _table(title: str, cases: dict[str, Callable], studies: int) -> None:
    columns = "Band holds", "Bonferroni holds", "Width ÷ Bonferroni's", "Notice", "r", "d"
    heading(title, "Study", *columns)
    results = {}
    for name, draw in cases.items():
        scores = in_processes(partial(_scores, draw), range(FIRST_SEED, FIRST_SEED + studies))
        results[name] = np.mean(scores, axis=0)
        row(name, *("" if np.isnan(x) else f"{x:.2f}" for x in results[name]))
    row("**Mean**", *(f"{x:.3f}" for x in np.nanmean(list(results.values()), axis=0)))


def _one_of_each_family(data: Path) -> Cohort:
    table, Y = repeated_studies.twins(data)
    rows = ~table.family.duplicated().to_numpy() & np.isfinite(Y).all(axis=1)
    covariates = {
        "age": table.age[rows].to_numpy(),
        "sex": 1.0 * (table.sex[rows] == "M").to_numpy(),
    }
    return Cohort(Y[rows], _no_edges(Y.shape[1]), covariates, np.arange(rows.sum()))


def _no_edges(n_nodes: int) -> Graph:
    return Graph.from_edges(np.empty((0, 2), int), n_nodes)


def _resampled(cohort: Cohort, term: str | None, n: int, rng: Generator) -> KnownStudy:
    """Take the cohort as the population, and draw with replacement. Its own fit is the truth."""
    Y, N = cohort.Y.astype(float), len(cohort.Y)
    x = cohort.covariates[term] if term else np.ones(N)
    while term and np.sum(x[rows := rng.integers(N, size=n)] != np.median(x[rows])) < 3:
        pass
    rows = rows if term else rng.integers(N, size=n)
    Y = Y[:, np.mean(np.abs(Y[rows]) > 1e-5, axis=0) >= LEAST_OVERLAP]
    centred, deviations = (x - x.mean(), Y - Y.mean(axis=0)) if term else (x, Y)
    slope = centred @ deviations / (centred @ centred)
    d = slope / np.sqrt(np.mean((deviations - np.outer(centred, slope)) ** 2, axis=0))
    f = d * np.sqrt(np.mean(centred**2))
    has_d = len(np.unique(x)) <= 2
    truth = np.array([slope, f / np.sqrt(1 + f**2), d if has_d else d * np.nan])
    return KnownStudy(x[rows, None], Y[rows], truth)


def _skewed(rng: Generator, n: int) -> np.ndarray:
    return rng.lognormal(0, 0.8, n)


def _normal(rng: Generator, n: int) -> np.ndarray:
    return rng.normal(size=n)


def _null(cohort: Cohort, n: int, covariate: Callable, rng: Generator) -> KnownStudy:
    Y = cohort.Y[rng.permutation(len(cohort.Y))[:n]]
    return KnownStudy(covariate(rng, n)[:, None], Y, np.outer([0, 0, np.nan], np.ones(Y.shape[1])))


def _flipped(cohort: Cohort, rng: Generator) -> KnownStudy:
    """Give each subject's deviation from the mean a random sign."""
    Y = (cohort.Y - cohort.Y.mean(axis=0)) * rng.choice([-1, 1], (len(cohort.Y), 1))
    return KnownStudy(np.ones((len(Y), 1)), Y, np.zeros((3, Y.shape[1])))


def _repeated(data: Path, is_mixed: bool, rng: Generator) -> KnownStudy:
    """Arms are dealt at random, and the band is that of arm × time."""
    drawn = repeated_studies.real(data, rng, repeated_studies.either(rng))
    effects = drawn.effects | ({} if is_mixed else {"random": None})
    return KnownStudy(drawn.X, drawn.Y, np.zeros((3, drawn.Y.shape[1])), effects)


def _scores(draw: Callable, seed: int) -> list[float]:
    study = draw(np.random.default_rng(seed))
    (n, p), M, is_mean = study.X.shape, study.Y.shape[1], not np.ptp(study.X)
    coverage = 0.5 if np.isnan(study.Y).any() else None
    model = GFMR(_no_edges(M), lam=0, center=not is_mean, threads=1, min_coverage=coverage)
    how = {"interval": "simultaneous", "contrasts": np.eye(p)[:1], **study.effects}
    band = bootstrap(model, study.X, study.Y, seed=seed, **how)
    fitted = band.se[0] > 0
    limits = (band.lower, band.upper), (band.r_lower, band.r_upper), (band.d_lower, band.d_upper)
    holds, of_r, of_d = (
        np.where(np.isnan(x), np.nan, (low[0] <= x) & (x <= high[0]))[fitted]
        for (low, high), x in zip(limits, study.truth, strict=True)
    )
    bonferroni = [np.nan, np.nan]
    if not (study.effects or coverage):
        X = study.X if is_mean else np.column_stack([study.X, np.ones(n)])
        weights, df = np.linalg.pinv(X), n - X.shape[1]
        C = weights @ study.Y[:, fitted]
        sd = np.sqrt(np.sum((study.Y[:, fitted] - X @ C) ** 2, axis=0) / df)
        margin = stdtrit(df, 1 - 0.025 / fitted.sum()) * sd * np.linalg.norm(weights[0])
        widths = (band.upper - band.lower)[0, fitted] / (2 * margin)
        bonferroni = [np.all(np.abs(C[0] - study.truth[0, fitted]) <= margin), widths.mean()]
    return [holds.all(), *bonferroni, bool(band.faults[0]), of_r.mean(), of_d.mean()]
