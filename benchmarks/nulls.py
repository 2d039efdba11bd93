"""Family-wise error, in null studies that are made of real subjects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.random import Generator

from benchmarks.cohorts import Cohort, read_cohorts
from benchmarks.detection import FIRST_SEED, OURS
from benchmarks.measure import heading, row
from benchmarks.studies import in_processes
from gfmr_cli import GFMR, InputError, permutation_test

MOST_NODES = 1500
N_PERM = {"max": 19, "tfce": 39, "focal": 39, "combined": 99}  # Each tests at exactly 0.05.


@dataclass(frozen=True)
class Null:
    X: np.ndarray  # All its columns are tested at once.
    Y: np.ndarray
    options: dict = field(default_factory=dict)
    center: bool = True


def _people(cohort: Cohort, rng: Generator, n: int) -> np.ndarray:
    """About the cohort's mean, which keeps their skew. A small cohort gives all that it has."""
    Y = cohort.first_scans().Y
    return (Y - np.nanmean(Y, axis=0))[rng.permutation(len(Y))[:n]].astype(float)


def _levels(rng: Generator, n: int, count: int = 2) -> np.ndarray:
    return rng.permutation(np.arange(n) % count)


def _effects(Y: np.ndarray, columns: np.ndarray, rng: Generator) -> np.ndarray:
    """Each column gets a map as large as a subject's own."""
    columns = columns.reshape(len(Y), -1)
    return columns @ np.nan_to_num(Y[rng.choice(len(Y), columns.shape[1])])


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


def noisy(few: int, times: float, added: str | None, cohort: Cohort, rng: Generator) -> Null:
    """Their own noise is scaled up; or white noise is added to it, or a shift of the whole map."""
    Y = _people(cohort, rng, 45)
    if added:
        shape = few, Y.shape[1] if added == "white" else 1
        Y[:few] += np.sqrt(times**2 - 1) * Y.std(axis=0) * rng.normal(size=shape)
    else:
        Y[:few] *= times
    return Null(np.arange(len(Y)) < few, Y)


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
    Y = _people(cohort, rng, 25)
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


DENSE = "refund_dti", "spinal_cord", "sudmex_caudate_surface", "wager2008_emoreg", "als_tracts"
EVERY, LARGE, LESIONS = (*DENSE, "nhanes_activity", "soop_lesions"), DENSE[:3], ("soop_lesions",)
NULLS = {  # Scaling sparse values about their mean would make a true difference.
    "Two groups of 20": (plain, EVERY),
    "One side, a skewed covariate": (one_sided, EVERY),
    "30 subjects, seven confounds": (confounded, EVERY),
    "Lesion masks, 4 of 45 in a group": (rare, LESIONS),
    "4 of 45, three times as noisy": (partial(noisy, 4, 3, None), DENSE),
    "The same, by added white noise": (partial(noisy, 4, 3, "white"), DENSE),
    "The same, by a shift of the whole map": (partial(noisy, 4, 3, "shift"), DENSE),
    "10 of 45, twice as noisy": (partial(noisy, 10, 2, None), DENSE),
    "10 of 45, 1.3 times as noisy": (partial(noisy, 10, 1.3, None), DENSE),
    "Repeated subjects, a term between them": (repeated, EVERY),
    "Repeated subjects, a term within them": (within, EVERY),
    "Blocks that differ in mean, noise and covariate": (blocks, EVERY),
    "Sign flips of differences": (flips, EVERY),
    "Sign flips of skewed values": (skewed_flips, LARGE),
    "F test of four levels": (joint, EVERY),
    "F test, one level small and noisy": (joint_noisy, DENSE),
    "F test, repeated subjects": (joint_repeated, EVERY),
}


def nulls(data: Path, share: float) -> None:
    """The studies of a row are shared evenly among its cohorts. Refused ones do not count."""
    cohorts = {name: cropped(cohort) for name, cohort in read_cohorts(data).items()}
    columns = *(f"`{x}`" for x in OURS), "FDR", "Studies"
    heading("Null studies with any p ≤ 0.05", "Null study", *columns)
    for title, (draw, names) in NULLS.items():
        each, rejected = int(np.ceil(1000 * share / len(names))), []
        for i, name in enumerate(names):
            seeds = range(FIRST_SEED + i * each, FIRST_SEED + (i + 1) * each)
            rejected += filter(None, in_processes(partial(rejects, draw, cohorts[name]), seeds))
        row(title, *(f"{x:.3f}" for x in np.mean(rejected, axis=0)), f"{len(rejected):,}")


def cropped(cohort: Cohort) -> Cohort:
    if cohort.graph.n_nodes <= MOST_NODES:
        return cohort
    kept = cohort.ball(int(np.nanstd(cohort.Y, axis=0).argmax()), MOST_NODES)
    return replace(cohort, Y=cohort.Y[:, kept], graph=cohort.graph.subgraph(kept))


def rejects(
    draw: Callable[[Cohort, Generator], Null], cohort: Cohort, seed: int, **how: float
) -> list[bool]:
    null = draw(cohort, np.random.default_rng(seed))
    model = GFMR(cohort.graph, center=null.center, threads=1, **how)
    X = null.X.reshape(len(null.Y), -1)
    test = partial(permutation_test, model, X, null.Y, np.eye(X.shape[1]), **null.options)
    try:
        tests = [test(N_PERM[x], seed, statistic=x) for x in OURS]
    except InputError:
        return []
    return [p.min() <= 0.05 for p in (*(x.p_fwe for x in tests), tests[-1].p_fdr)]
