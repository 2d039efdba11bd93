"""Error rates, coverage and error with gaps: real ones, and ones cut into complete studies."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.random import Generator

from benchmarks import nulls
from benchmarks.cohorts import Cohort, read_cohorts, read_gapped_cohorts
from benchmarks.detection import FIRST_SEED, OURS
from benchmarks.measure import heading, row
from benchmarks.nulls import Null
from benchmarks.studies import in_processes
from gfmr_cli import GFMR, bootstrap

MIN_COVERAGE = 0.3
# A subject's chance of having a gap, if their tested covariate is low or high.
EVEN, IN_THE_HIGH, IN_THE_LOW = (0.5, 0.5), (0.15, 0.8), (0.8, 0.15)


def cut(cohort: Cohort, Y: np.ndarray, chances: np.ndarray, rng: Generator) -> np.ndarray:
    """Like fields of view: at two places, a ball of up to 30% of the nodes is lost."""
    Y, M = Y.copy(), cohort.graph.n_nodes
    for centre in rng.integers(M, size=2):
        balls = [cohort.ball(centre, int(share * M)) for share in np.linspace(0.03, 0.3, 10)]
        for i in np.flatnonzero(rng.random(len(Y)) < chances):
            Y[i, balls[rng.integers(len(balls))]] = np.nan
    return Y


def _with_gaps(
    draw: Callable, chances: tuple[float, float], cohort: Cohort, rng: Generator
) -> Null:
    null = draw(cohort, rng)
    x = null.X.reshape(len(null.Y), -1)[:, 0]
    return replace(null, Y=cut(cohort, null.Y, np.take(chances, 1 * (x > x.mean())), rng))


def _a_quarter(cohort: Cohort, rng: Generator) -> Null:
    null = nulls.plain(cohort, rng)
    return replace(null, X=np.arange(len(null.Y)) < len(null.Y) // 4)


def _a_third_repeated(cohort: Cohort, rng: Generator) -> Null:
    null = nulls.repeated(cohort, rng)
    groups = null.options["groups"]
    people = groups.max() + 1
    return replace(null, X=(rng.permutation(people) < people // 3)[groups])


_OWN = {
    "Own gaps: two groups of 20": nulls.plain,
    "Own gaps: 30 subjects, seven confounds": nulls.confounded,
    "Own gaps: repeated subjects": nulls.repeated,
    "Own gaps: F test of four levels": nulls.joint,
}
_NOISY = "10 of 45 twice as noisy, with most gaps"  # Scaling sparse values would be an effect.
_SPARSE = "Repeated lesion masks, a third of people with most gaps"
_CUT = {
    "Two groups of 20": (nulls.plain, EVEN),
    "The same, gaps mostly in one": (nulls.plain, IN_THE_HIGH),
    "10 of 40, gaps mostly in the few": (_a_quarter, IN_THE_HIGH),
    "10 of 40, gaps mostly in the many": (_a_quarter, IN_THE_LOW),
    "One side, a skewed covariate": (nulls.one_sided, IN_THE_HIGH),
    "Seven confounds, gaps by the covariate": (nulls.confounded, IN_THE_HIGH),
    _NOISY: (partial(nulls.noisy, 10, 2, None), IN_THE_HIGH),
    "Repeated subjects, a term between them": (nulls.repeated, IN_THE_HIGH),
    "Repeated subjects, a term within them": (nulls.within, IN_THE_HIGH),
    "Blocks": (nulls.blocks, IN_THE_HIGH),
    "Sign flips of differences": (nulls.flips, EVEN),
    "F test of four levels": (nulls.joint, IN_THE_HIGH),
    _SPARSE: (_a_third_repeated, IN_THE_HIGH),
}


def gap_nulls(data: Path, share: float) -> None:
    whole = {x: nulls.cropped(y) for x, y in read_cohorts(data).items() if x in nulls.EVERY}
    only = {_NOISY: nulls.DENSE, _SPARSE: nulls.LESIONS}
    cases = {title: (draw, read_gapped_cohorts(data)) for title, draw in _OWN.items()}
    for title, how in _CUT.items():
        cases[title] = partial(_with_gaps, *how), {x: whole[x] for x in only.get(title, whole)}
    columns = *(f"`{x}`" for x in OURS), "FDR", "Studies"
    heading("Null studies with gaps that have any p ≤ 0.05", "Null study", *columns)
    for title, (draw, cohorts) in cases.items():
        each, rejected = int(np.ceil(1000 * share / len(cohorts))), []
        for i, cohort in enumerate(cohorts.values()):
            seeds = range(FIRST_SEED + i * each, FIRST_SEED + (i + 1) * each)
            one = partial(nulls.rejects, draw, cohort, min_coverage=MIN_COVERAGE)
            rejected += filter(None, in_processes(one, seeds))
        row(title, *(f"{x:.3f}" for x in np.mean(rejected, axis=0)), f"{len(rejected):,}")


def gap_maps(data: Path, share: float) -> None:
    seeds = range(FIRST_SEED, FIRST_SEED + max(2, round(100 * share)))
    cohorts = {f"{x}, own gaps": y for x, y in read_gapped_cohorts(data).items()}
    cohorts |= {x: nulls.cropped(y) for x, y in read_cohorts(data).items() if x in nulls.DENSE}
    where = "complete", "gaps", "under 60%", "patch in gaps"
    columns = [f"{method}: {x}" for method in ("Default", "λ = 0") for x in where]
    errors = "Error: `gfmr`", "Error: `adaptive`"
    heading(f"Coverage at 95% with gaps, {len(seeds)} studies each", "Study", *columns, *errors)
    totals = 0
    for name, cohort in cohorts.items():
        sums = np.sum(in_processes(partial(_measured, cohort.first_scans()), seeds), axis=0)
        totals = totals + sums[:, 0] / np.maximum(sums[:, 1], 1e-300) / len(cohorts)
        _row(name, sums[:, 0] / np.maximum(sums[:, 1], 1e-300))
    _row("**Mean**", totals)


def _row(name: str, values: np.ndarray) -> None:
    row(name, *(f"{x:.0%}" for x in values[:-2]), *(f"{x:.2f}" for x in values[-2:]))


def _measured(cohort: Cohort, seed: int) -> list[tuple[float, float]]:
    """Sums with their divisors: of nodes covered, and of squared error at the gaps."""
    rng, n = np.random.default_rng(seed), min(len(cohort.Y) * 5 // 6, 50)
    x, Y = rng.permutation(np.resize([-1.0, 1.0], n)), cohort.Y[rng.permutation(len(cohort.Y))[:n]]
    if not np.isnan(cohort.Y).any():
        Y = cut(cohort, Y, np.take([EVEN, IN_THE_HIGH][seed % 2], 1 * (x > 0)), rng)
    seen, M = np.isfinite(Y).mean(axis=0), cohort.graph.n_nodes
    centre = rng.choice(M, p=(1 - seen) / np.sum(1 - seen))
    ball = cohort.ball(centre, int(M * (0.1 if M < 200 else 0.03)))
    truth = ball * rng.uniform(2, 5) * np.nanstd(cohort.Y, axis=0)[ball].mean() / np.sqrt(n)
    Y, found, errors = Y + np.outer(x, truth), [], {}
    for method in "gfmr", "ols", "adaptive":
        model = GFMR(cohort.graph, method=method, threads=1, min_coverage=MIN_COVERAGE).fit(x, Y)
        gapped = (seen < 1) & (model.count_ > 0)
        errors[method] = np.sum((model.coef_[0] - truth)[gapped] ** 2)
        if method != "adaptive":
            interval = bootstrap(model, x, Y, 200, seed)
            holds = (interval.lower[0] <= truth) & (truth <= interval.upper[0])
            parts = seen == 1, gapped, gapped & (seen < 0.6), gapped & ball
            found += [(holds[part].sum(), part.sum()) for part in parts]
    return [*found, (errors["gfmr"], errors["ols"]), (errors["adaptive"], errors["ols"])]
