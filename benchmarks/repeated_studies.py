"""Studies of repeated scans in which the tested term has no effect, for the mixed models."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.ndimage import gaussian_filter

from gfmr_cli import GFMR, Graph

SHAPE = 9, 9


@dataclass(frozen=True, eq=False)
class RepeatedStudy:
    """The first `n_tested` columns of X are tested together."""

    X: np.ndarray
    Y: np.ndarray
    groups: np.ndarray
    random: np.ndarray
    graph: Graph
    n_tested: int = 1

    def model(self, method: str) -> GFMR:
        coverage = 0.5 if np.isnan(self.Y).any() else None
        return GFMR(self.graph, method=method, threads=1, min_coverage=coverage)

    @property
    def effects(self) -> dict:
        return {"groups": self.groups, "random": self.random}


@cache
def real_visits(data: Path, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the subjects, the years since baseline and the curves of those with several scans."""
    if name == "spinal_cord":
        table, curves = (pd.read_csv(data / name / f"{x}.csv") for x in ("covariates", "area"))
        subject = table.participant_id
        years = table.age - table.groupby(subject).age.transform("min")
    else:
        files = (data / "refund_dti" / f"{x}_all_visits.csv" for x in ("covariates", name))
        table, curves = map(pd.read_csv, files)
        subject, years = table.ID, table["visit.time"] / 365.25
    kept = years.notna() & (years.groupby(subject).transform("nunique") > 1)
    values = curves.select_dtypes("number")[kept].to_numpy(float)
    return pd.factorize(subject[kept])[0], years[kept].to_numpy(), values


def trial(
    subject: np.ndarray,
    time: np.ndarray,
    Y: np.ndarray,
    arm: np.ndarray,
    graph: Graph,
    slopes: bool,
) -> RepeatedStudy:
    """Return the model arm * time, with arm:time first. `arm` is that of each subject."""
    X = np.column_stack([arm[subject] * time, arm[subject], time])
    random = np.column_stack([np.ones(len(time)), time])[:, : 1 + slopes]
    return RepeatedStudy(X, Y, subject, random, graph)


def _arms(rng: Generator, n: int, one_in: int = 2) -> np.ndarray:
    return 1.0 * (rng.permutation(n) % one_in == 0)


def real(
    data: Path, rng: Generator, name: str, n: int = 40, slopes: bool = False, complete: bool = False
) -> RepeatedStudy:
    """Draw n people from a real study, and deal them into two arms at random."""
    subject, years, Y = real_visits(data, name)
    rows = np.zeros(0, bool)
    while rows.sum() <= 2 * n + 2:
        rows = np.isin(subject, rng.choice(subject.max() + 1, n, replace=False))
    observed = np.isfinite(Y[rows]).mean(axis=0)
    nodes = observed >= (1 if complete else 0.6)
    graph, subject = Graph.chain(Y.shape[1]).subgraph(nodes), pd.factorize(subject[rows])[0]
    return trial(subject, years[rows], Y[np.ix_(rows, nodes)], _arms(rng, n), graph, slopes)


def _smooth(rng: Generator, n: int) -> np.ndarray:
    noise = gaussian_filter(rng.standard_normal((n, *SHAPE)), (0, 0.8, 0.8), mode="wrap")
    return (noise / noise.std()).reshape(n, -1)


def simulated(
    rng: Generator,
    n: int = 40,
    slopes: bool = True,
    slope_sd: float = 0.5,
    serial: float = 0,
    dropout: float = 0,
    one_in: int = 2,
    arm_sd: float = 1,
) -> RepeatedStudy:
    """Simulate up to five visits. The variances differ across the map.

    `slopes` says whether the model has them. The last three arguments are the first arm's chance of
    leaving at each visit, its share of the subjects, and the size of its noise.
    """
    arm, errors = _arms(rng, n, one_in), [_smooth(rng, n)]
    for _ in range(4):
        errors.append(serial * errors[-1] + np.sqrt(1 - serial**2) * _smooth(rng, n))
    time = np.arange(5)[:, None] + rng.normal(0, 0.15, (5, n))
    ramp = np.linspace(0.3, 1.7, errors[0].shape[1])
    Y = errors + ramp * _smooth(rng, n) + time[..., None] * slope_sd * ramp[::-1] * _smooth(rng, n)
    Y = Y * np.where(arm, arm_sd, 1)[:, None] + 10 - 0.3 * time[..., None]
    stays = rng.random((5, n)) > np.where(arm, max(dropout, 0.08), 0.08)
    stays[0] = True
    visit, subject = np.nonzero(np.cumprod(stays, axis=0))
    return trial(subject, time[visit, subject], Y[visit, subject], arm, Graph.grid(SHAPE), slopes)


def between_arms(study: RepeatedStudy) -> RepeatedStudy:
    """Test the difference at baseline instead."""
    return replace(study, X=study.X[:, [1, 0, 2]])


def with_holes(study: RepeatedStudy, rng: Generator) -> RepeatedStudy:
    """Take half of the map from 40% of one arm's scans, and from 5% of the other's."""
    Y, lacks = study.Y.copy(), rng.random(len(study.Y)) < np.where(study.X[:, 1], 0.4, 0.05)
    Y[lacks, : Y.shape[1] // 2] = np.nan
    return replace(study, Y=Y)


@cache
def twins(data: Path) -> tuple[pd.DataFrame, np.ndarray]:
    table, values = (pd.read_csv(data / f"qtim_twins/{x}.csv") for x in ("covariates", "thickness"))
    return table, values.select_dtypes("number").to_numpy()


def families(data: Path, rng: Generator) -> RepeatedStudy:
    """Draw 60 families of twins, some scanned twice, and a score that relatives partly share."""
    (table, Y), repeats = twins(data), 0
    while repeats < 4:
        rows = table.family.isin(rng.choice(table.family.unique(), 60, replace=False))
        family, subject = (pd.factorize(table[x][rows])[0] for x in ("family", "subject"))
        repeats = len(subject) - subject.max() - 1
    score = rng.normal(size=60)[family] + rng.normal(size=len(subject))[subject]
    X = np.column_stack([score, table.age[rows], table.sex[rows] == "M"])
    groups, ones = np.column_stack([family, subject]), np.ones((len(X), 1))
    return RepeatedStudy(X, Y[rows], groups, ones, Graph.from_edges(np.empty((0, 2), int), 68))


NULLS = {
    "Real scans, random intercept": lambda data, rng: real(data, rng, either(rng)),
    "Real scans, random slope": lambda data, rng: real(data, rng, either(rng), slopes=True),
    "Real scans, the arms at baseline": lambda data, rng: between_arms(
        real(data, rng, either(rng))
    ),
    "Real scans, F test of both": lambda data, rng: replace(
        real(data, rng, either(rng)), n_tested=2
    ),
    "12 real subjects, random slope": lambda data, rng: real(data, rng, either(rng), 12, True),
    "Real families": families,
    "Slopes": lambda _, rng: simulated(rng),
    "Slopes left out of the model": lambda _, rng: simulated(rng, slopes=False),
    "AR(1) errors": lambda _, rng: simulated(rng, slopes=False, slope_sd=0, serial=0.7),
    "Dropout in one arm": lambda _, rng: simulated(rng, dropout=0.35),
    "12 subjects": lambda _, rng: simulated(rng, 12),
    "Missing values mostly in one arm": lambda _, rng: with_holes(simulated(rng), rng),
    "An arm of 10 with twice the SD": lambda _, rng: simulated(rng, one_in=4, arm_sd=2),
}


def either(rng: Generator) -> str:
    return rng.choice(["cca", "rcst", "spinal_cord"])
