"""Studies of real scans with sites, first-level variances or a confound image, and no effect."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from benchmarks.cohorts import Cohort
from gfmr_cli import GFMR

SITE_SIZES = 0.5, 0.28, 0.13, 0.09  # as fractions of a study


@dataclass(frozen=True, eq=False)
class WeightedStudy:
    """All columns of X are tested at once. `given` goes to the fit, the bootstrap and the test."""

    X: np.ndarray
    Y: np.ndarray
    given: dict
    center: bool = True
    of_test: dict = field(default_factory=dict)

    def model(self, cohort: Cohort, method: str = "gfmr") -> GFMR:
        coverage = 0.5 if np.isnan(self.Y).any() else None
        return GFMR(
            cohort.graph, center=self.center, method=method, threads=1, min_coverage=coverage
        )

    def with_effect(self, effect: np.ndarray) -> WeightedStudy:
        return replace(self, Y=self.Y + np.outer(self.X[:, 0], effect))


def _noise(cohort: Cohort, rng: Generator, n: int, replace: bool = False) -> np.ndarray:
    """Return up to n subjects' scans, less the cohort's mean."""
    Y = cohort.Y - cohort.Y.mean(axis=0, dtype=float)
    return Y[rng.choice(len(Y), n if replace else min(n, len(Y)), replace)]


def _part(cohort: Cohort, rng: Generator, fraction: float) -> np.ndarray:
    M = cohort.graph.n_nodes
    return cohort.ball(int(rng.integers(M)), int(fraction * M))


def sites(
    cohort: Cohort,
    rng: Generator,
    variances: tuple[float, ...] = (1, 1, 2, 4),
    local_sd: float = 3,
    patients: tuple[float, ...] = (0.3, 0.7, 0.5, 0.6),
    sizes: tuple[float, ...] = SITE_SIZES,
    n: int = 60,
) -> WeightedStudy:
    """Patients and controls at unbalanced sites, each with a mean of its own.

    The second site's noise is `local_sd` times larger in a quarter of the map.
    """
    Y = _noise(cohort, rng, n)
    site = np.searchsorted(np.cumsum(sizes), (np.arange(len(Y)) + 0.5) / len(Y))
    counts = np.bincount(site)
    x = np.concatenate(
        [np.arange(k) < round(k * p) for k, p in zip(counts, patients, strict=False)]
    )
    Y *= np.sqrt(variances)[site, None]
    Y[np.ix_(site == 1, _part(cohort, rng, 0.25))] *= local_sd
    Y += _noise(cohort, rng, len(counts), True)[site]
    given = {"variance_groups": site, "confounds": np.eye(len(counts))[site, 1:]}
    return WeightedStudy(1.0 * x[:, None], Y, given)


def welch(cohort: Cohort, rng: Generator, small: int = 10) -> WeightedStudy:
    """A small group that is twice as noisy as the other, and four times in a quarter of the map."""
    Y = _noise(cohort, rng, 40)
    Y[:small] *= 2 + 2 * _part(cohort, rng, 0.25)
    group = np.arange(len(Y)) < small
    return WeightedStudy(1.0 * group[:, None], Y, {"variance_groups": group})


def longitudinal_sites(cohort: Cohort, rng: Generator) -> WeightedStudy:
    """Arm × time over three visits, with a random intercept. The visits' noise differs by site."""
    base = sites(cohort, rng, n=40)
    site, arm = base.given["variance_groups"], base.X[:, 0]
    subject, time = np.repeat(np.arange(len(site)), 3), np.tile([0.0, 1, 2], len(site))
    visits = _noise(cohort, rng, len(time), True) * rng.choice([-0.7, 0.7], (len(time), 1))
    visits *= np.sqrt([1, 1, 2, 4])[site[subject], None]
    visits[np.ix_(site[subject] == 1, _part(cohort, rng, 0.25))] *= 3
    others = np.column_stack([arm[subject], time, base.given["confounds"][subject]])
    given = {"variance_groups": site[subject], "confounds": others, "groups": subject}
    Y = _noise(cohort, rng, len(site))[subject] + visits
    return WeightedStudy((arm[subject] * time)[:, None], Y, given | {"random": np.ones(len(Y))})


def first_level(cohort: Cohort, rng: Generator, is_mean: bool = True) -> WeightedStudy:
    """25 scans whose own variances span a factor of ten, and are known on 30 df at each node.

    Half of the studies also vary between subjects. The noisier scans are mostly in one group.
    """
    scales, sd = np.geomspace(1, 10, 25)[:, None], cohort.Y.std(axis=0)
    Y = _noise(cohort, rng, 25) * np.sqrt(scales) + _noise(cohort, rng, 25) * rng.integers(2)
    variances = scales * sd**2 * rng.chisquare(30, Y.shape) / 30
    if is_mean:  # A mean is tested under symmetric errors.
        Y *= rng.choice([-1, 1], (25, 1))
        return WeightedStudy(np.ones((25, 1)), Y, {"variances": variances}, center=False)
    group = np.argsort(np.argsort(np.arange(25) + 5 * rng.normal(size=25))) >= 15
    return WeightedStudy(1.0 * group[:, None], Y, {"variances": variances})


def confound_image(
    cohort: Cohort, rng: Generator, follows: float = 1.5, n: int = 40
) -> WeightedStudy:
    """The confound is other subjects' scans, with a group difference of about `follows` SDs."""
    Y, sd = _noise(cohort, rng, n), cohort.Y.std(axis=0)
    x, confound = 1.0 * (np.arange(len(Y)) < 0.4 * len(Y)), _noise(cohort, rng, len(Y))
    confound = confound[:, rng.permutation(len(sd))] if len(cohort.Y) < 2 * n else confound
    confound = confound / confound.std(axis=0) + follows * np.outer(
        x, 0.5 + _part(cohort, rng, 0.5)
    )
    return WeightedStudy(x[:, None], Y + confound * sd, {"image_confounds": confound + 5})


def _incomplete(draw, cohort: Cohort, rng: Generator) -> WeightedStudy:
    """A third of the scans each lack a fifth of the map."""
    study = draw(cohort, rng)
    for scan in rng.permutation(len(study.Y))[: len(study.Y) // 3]:
        study.Y[scan, _part(cohort, rng, 0.2)] = np.nan
    return study


def _permuted(draw, cohort: Cohort, rng: Generator) -> WeightedStudy:
    return replace(draw(cohort, rng), of_test={"scheme": "permute"})


def _with_a_score(draw, cohort: Cohort, rng: Generator) -> WeightedStudy:
    study = draw(cohort, rng)
    return replace(study, X=np.column_stack([study.X, rng.normal(size=len(study.X))]))


NULLS = {
    "Four unbalanced sites, one noisy in a part of the map": sites,
    "The same, permuted within sites": partial(
        _permuted, partial(sites, patients=(0.4, 0.5, 0.5, 0.5))
    ),
    "The same sites, with missing values": partial(_incomplete, sites),
    "The same sites, an F test": partial(_with_a_score, sites),
    "The same sites, three visits and a random intercept": longitudinal_sites,
    "Welch's test, 10 noisy scans of 40": welch,
    "Welch's test, 5 noisy scans of 40": partial(welch, small=5),
    "A tenfold range of first-level variances, the mean": first_level,
    "The same, two groups": partial(first_level, is_mean=False),
    "The same two groups, with missing values": partial(
        _incomplete, partial(first_level, is_mean=False)
    ),
    "A confound image that follows the term": confound_image,
    "The same, permuted": partial(_permuted, confound_image),
    "The same, 16 scans": partial(confound_image, n=16),
}
