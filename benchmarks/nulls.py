"""Family-wise error, in null studies that are made of real subjects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from benchmarks.cohorts import Cohort


@dataclass(frozen=True)
class Null:
    X: np.ndarray  # All its columns are tested at once.
    Y: np.ndarray
    options: dict = field(default_factory=dict)
    center: bool = True


def _people(cohort: Cohort, rng: Generator, n: int) -> np.ndarray:
    """About the cohort's mean, which keeps their skew. A small cohort gives all that it has."""
    Y = cohort.first_scans().Y
    return (Y - Y.mean(axis=0))[rng.permutation(len(Y))[:n]].astype(float)


def _levels(rng: Generator, n: int, count: int = 2) -> np.ndarray:
    return rng.permutation(np.arange(n) % count)


def _effects(Y: np.ndarray, columns: np.ndarray, rng: Generator) -> np.ndarray:
    """Each column gets a map as large as a subject's own."""
    columns = columns.reshape(len(Y), -1)
    return columns @ Y[rng.choice(len(Y), columns.shape[1])]


def plain(cohort: Cohort, rng: Generator) -> Null:
    Y = _people(cohort, rng, 40)
    return Null(_levels(rng, len(Y)), Y)


def one_sided(cohort: Cohort, rng: Generator) -> Null:
    Y = _people(cohort, rng, 40)
    return Null(rng.exponential(size=len(Y)), Y, {"side": "positive"})


def confounded(cohort: Cohort, rng: Generator) -> Null:
    Y, confounds = _people(cohort, rng, 30), rng.normal(size=(30, 7))
    x = 0.7 * (confounds[:, 0] + rng.normal(size=30))
    return Null(x, Y + _effects(Y, confounds, rng), {"confounds": confounds})


def rare(cohort: Cohort, rng: Generator) -> Null:
    Y = _people(cohort, rng, 45)
    return Null(np.arange(len(Y)) < 4, Y, {"confounds": rng.normal(size=len(Y))})


def noisy(few: int, times: float, white: bool = False) -> Callable[[Cohort, Generator], Null]:
    def draw(cohort: Cohort, rng: Generator) -> Null:
        Y = _people(cohort, rng, 45)
        if white:
            Y[:few] += np.sqrt(times**2 - 1) * Y.std(axis=0) * rng.normal(size=Y[:few].shape)
        else:
            Y[:few] *= times
        return Null(np.arange(len(Y)) < few, Y)

    return draw


def _visits(cohort: Cohort, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """Real repeated scans; or, where there are none, some that share half of their variance."""
    if cohort.persons.max() + 1 < len(cohort.Y):
        rows = np.isin(cohort.persons, rng.permutation(cohort.persons.max() + 1)[:30])
        return cohort.Y[rows].astype(float), np.unique(cohort.persons[rows], return_inverse=True)[1]
    Y = _people(cohort, rng, 90)
    groups = np.repeat(np.arange(len(Y) // 3), rng.permutation(1 + np.arange(len(Y) // 3) % 3))
    return Y[groups] + Y[-len(groups) :], groups


def repeated(cohort: Cohort, rng: Generator) -> Null:
    Y, groups = _visits(cohort, rng)
    age = rng.normal(size=groups.max() + 1)[groups] + 0.3 * rng.normal(size=len(Y))
    x = _levels(rng, groups.max() + 1)[groups]
    return Null(x, Y + _effects(Y, age, rng), {"groups": groups, "confounds": age})


def within(cohort: Cohort, rng: Generator) -> Null:
    Y, groups = _visits(cohort, rng)
    return Null(rng.normal(size=len(Y)), Y, {"groups": groups})


def few_repeated(cohort: Cohort, rng: Generator) -> Null:
    Y, groups = _visits(cohort, rng)
    return Null(rng.permutation(groups.max() + 1)[groups] < 4, Y, {"groups": groups})


def blocks(cohort: Cohort, rng: Generator) -> Null:
    Y = _people(cohort, rng, 45)
    site = _levels(rng, len(Y), 3)
    x = site + (1 + site) * rng.normal(size=len(Y))
    Y = Y * (1 + site[:, None]) + _effects(Y, np.eye(3)[site], rng)
    return Null(x, Y, {"blocks": site, "confounds": rng.normal(size=len(Y))})


def flips(cohort: Cohort, rng: Generator) -> Null:
    Y = _people(cohort, rng, 60)
    Y = Y[::2] - Y[1::2]
    age = rng.normal(size=len(Y))
    return Null(np.ones(len(Y)), Y + _effects(Y, age, rng), {"confounds": age}, center=False)


def skewed_flips(cohort: Cohort, rng: Generator) -> Null:
    Y = cohort.first_scans().Y
    Y = (Y - Y.mean(axis=0))[rng.permutation(len(Y))[:25]]
    return Null(np.ones(len(Y)), Y, center=False)


def joint(cohort: Cohort, rng: Generator) -> Null:
    Y = _people(cohort, rng, 40)
    level = _levels(rng, len(Y), 4)
    age = level / 2 + rng.normal(size=len(Y))
    return Null(np.eye(4)[level, 1:], Y + _effects(Y, age, rng), {"confounds": age})


def joint_noisy(cohort: Cohort, rng: Generator) -> Null:
    Y = _people(cohort, rng, 45)
    level = np.where(np.arange(len(Y)) < 4, 2, _levels(rng, len(Y)))
    Y[:4] *= 3
    return Null(np.eye(3)[level, 1:], Y)


def joint_repeated(cohort: Cohort, rng: Generator) -> Null:
    Y, groups = _visits(cohort, rng)
    return Null(np.eye(3)[_levels(rng, groups.max() + 1, 3)[groups], 1:], Y, {"groups": groups})
