"""Error rates over terms, within an ROI and over regions; and the power of the regions' means."""

from __future__ import annotations

import io
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.random import Generator

from benchmarks import repeated_studies
from benchmarks.cohorts import Cohort, read_cohorts, read_incomplete_cohorts
from benchmarks.detection import REAL, subsample
from benchmarks.measure import heading, row
from benchmarks.nulls import cropped
from benchmarks.studies import in_processes
from gfmr_cli import GFMR, Graph, InputError
from gfmr_cli.inference.checkpoint import Checkpoint
from gfmr_cli.inference.families.regions import RegionMeans, study_within
from gfmr_cli.inference.families.terms import across_terms
from gfmr_cli.inference.permutation.exchangeability import choose_scheme
from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.inference.permutation.whitening import ScanVariances
from gfmr_cli.inference.permutation_tests import PreparedTest
from gfmr_cli.inference.runner import Runner
from gfmr_cli.inference.statistics.base import Evidence, Statistic
from gfmr_cli.inference.statistics.register import STATISTICS
from gfmr_cli.model.study import Study
from gfmr_cli.options import DEFAULTS
from gfmr_cli.runtime.threads import Workers

N_PERM, FIRST_SEED, N_REGIONS = 199, 300_000, 20
ROTATED = "max", "tfce", "tfce", "combined", "combined"  # A null study draws one; max is slow.
PARCELLATIONS = 4, 20, 80


@dataclass(frozen=True, eq=False)
class NullStudy:
    """The first `n_null` columns of X have no effect; or none in the ROI, if `is_null` is False."""

    cohort: Cohort  # with the values that were drawn
    X: np.ndarray
    n_null: int
    roi: np.ndarray
    effects: dict = field(default_factory=dict)  # any groups and random effects
    is_null: bool = True


def family_nulls(data: Path, fraction: float) -> None:
    cohorts = [cropped(x.first_scans()) for x in read_cohorts(data).values()]
    # Scaling lesion masks or counts moves their floor, which is a true difference.
    dense = [x for x in cohorts if np.mean(np.abs(x.Y) < 1e-5) < 0.1]
    incomplete = [cropped(x.first_scans()) for x in read_incomplete_cohorts(data).values()]
    cases = {
        "Three correlated null terms": (_plain, cohorts),
        "A strong effect all around the ROI": (_effect_around, cohorts),
        "A quarter of the subjects with twice the SD": (_noisy_group, dense),
        "Missing values, more of them in one group": (_with_holes, incomplete),
        "Repeated scans, with groups alone": (partial(_repeated, False), [data]),
        "Repeated scans, mixed model": (partial(_repeated, True), [data]),
    }
    studies = max(len(cohorts), round(1000 * fraction))
    title = f"Family-wise error, {studies:,} null studies each"
    heading(title, "Real subjects", "Over terms", "In an ROI", "Over regions")
    for name, (draw, sources) in cases.items():
        errors = []
        for i, source in enumerate(sources):
            seeds = range(FIRST_SEED + i, FIRST_SEED + studies, len(sources))
            errors += in_processes(partial(_errors, draw, source), seeds)
        row(name, *("" if np.isnan(x) else f"{x:.3f}" for x in np.mean(errors, axis=0)))


def _plain(cohort: Cohort, rng: Generator) -> NullStudy:
    """A group, a normal and a skewed covariate, beside one of the study's real covariates."""
    n = min(len(cohort.Y), rng.choice([30, 50, 80]))
    rows, shared = rng.permutation(len(cohort.Y))[:n], rng.normal(size=n)
    a, b, c = shared + rng.normal(size=(3, n))
    real = max(cohort.covariates.values(), key=lambda x: len(np.unique(x)))[rows]
    X = np.column_stack([a > np.median(a), b, np.exp(c / 2), *[real] * bool(np.ptp(real))])
    return NullStudy(replace(cohort, Y=cohort.Y[rows].astype(float)), X, 3, cohort.random_ball(rng))


def _effect_around(cohort: Cohort, rng: Generator) -> NullStudy:
    drawn = _plain(cohort, rng)
    drawn.cohort.Y[:] += np.outer(drawn.X[:, 0], 2 * cohort.Y.std(axis=0) * ~drawn.roi)
    return replace(drawn, is_null=False)


def _noisy_group(cohort: Cohort, rng: Generator) -> NullStudy:
    drawn, mean = _plain(cohort, rng), cohort.Y.mean(axis=0)
    drawn.X[:, 0] = is_noisy = np.arange(len(drawn.X)) % 4 == 0
    drawn.cohort.Y[is_noisy] = 2 * drawn.cohort.Y[is_noisy] - mean
    return drawn


def _with_holes(cohort: Cohort, rng: Generator) -> NullStudy:
    drawn = _plain(cohort, rng)
    for scan in np.flatnonzero(rng.random(len(drawn.X)) < np.where(drawn.X[:, 0], 0.4, 0.05)):
        start = rng.integers(cohort.graph.n_nodes)
        drawn.cohort.Y[scan, start : start + cohort.graph.n_nodes // 5] = np.nan
    return drawn


def _repeated(is_mixed: bool, data: Path, rng: Generator) -> NullStudy:
    """Arms are dealt at random, so both arm × time and the arm are null."""
    drawn = repeated_studies.real(data, rng, repeated_studies.either(rng))
    cohort = Cohort(drawn.Y, drawn.graph, {}, drawn.groups)
    effects = drawn.effects | ({} if is_mixed else {"random": None})
    return NullStudy(cohort, drawn.X, 2, cohort.random_ball(rng), effects)


def _errors(draw: Callable, source: object, seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    statistic = _statistic(rng.choice(ROTATED))
    while True:
        drawn = draw(source, rng)
        try:
            study = _study(drawn.cohort.graph, drawn.X, drawn.cohort.Y, **drawn.effects)
            n_tested = drawn.n_null if drawn.is_null else 1
            tests = [_prepared(study, j, statistic, seed) for j in range(n_tested)]
        except InputError:  # The design cannot be tested, as when one subject dominates a term.
            continue
        if (roi := drawn.roi[study.nodes]).any():
            break
    within = _evidence(tests[0].on(study_within(study, roi, Workers(1))), statistic).p_fwe
    if not drawn.is_null:
        return [np.nan, within.min() <= 0.05, np.nan]
    found = [_evidence(test, statistic) for test in tests]
    across = across_terms([x.p_fwe for x in found], [x.null for x in found])
    means = RegionMeans.of(study, drawn.cohort.parcels(N_REGIONS)[study.nodes], Workers(1))
    return [np.min(p) <= 0.05 for p in (across, within, means.test(tests[0], N_PERM)[1])]


def region_power(data: Path, fraction: float) -> None:
    cohorts = {name: cohort.first_scans() for name, cohort in read_cohorts(data).items()}
    studies, found = max(2, round(200 * fraction)), []
    columns = "`tfce`", "`combined`", *(f"{count} regions" for count in PARCELLATIONS)
    heading(f"Real effects found, {studies} subsamples each", "Study", *columns)
    for name, term, n in REAL:
        atlases = [cohorts[name].parcels(count) for count in PARCELLATIONS]
        each = partial(_finds, cohorts[name], atlases, term, n)
        found.append(np.mean(in_processes(each, range(FIRST_SEED, FIRST_SEED + studies)), axis=0))
        row(f"{name}, {term}, n = {n}", *(f"{x:.2f}" for x in found[-1]))
    row("**Mean**", *(f"{x:.2f}" for x in np.mean(found, axis=0)))


def _finds(cohort: Cohort, atlases: list[np.ndarray], term: str, n: int, seed: int) -> list[bool]:
    x, Y, _ = subsample(term, n, cohort, np.random.default_rng(seed))
    study, statistics = _study(cohort.graph, x, Y), list(map(_statistic, ("tfce", "combined")))
    test = _prepared(study, 0, statistics[1], seed)
    p_maps = [_evidence(test, statistic).p_fwe for statistic in statistics]
    p_maps += [RegionMeans.of(study, x, Workers(1)).test(test, N_PERM)[1] for x in atlases]
    return [p.min() <= 0.05 for p in p_maps]


def _statistic(name: str) -> Statistic:
    return STATISTICS[name](None, DEFAULTS["cluster_p"], DEFAULTS["tfce_e"])


def _study(graph: Graph, X: np.ndarray, Y: np.ndarray, groups=None, random=None) -> Study:
    model = GFMR(graph, lam=0, threads=1, min_coverage=0.5 if np.isnan(Y).any() else None)
    return model.study(X, Y, None, groups, True, True, random)


def _prepared(study: Study, column: int, statistic: Statistic, seed: int) -> PreparedTest:
    hypothesis = Hypothesis.of("", study.basis, np.eye(len(study.basis.to_terms))[[column]])
    variances = ScanVariances.of(study, hypothesis, 1)
    scheme = choose_scheme(study, hypothesis, "auto", statistic.supports_freedman_lane, variances)
    return PreparedTest.of(Runner(study, seed, Workers(1)), hypothesis, scheme)


def _evidence(test: PreparedTest, statistic: Statistic) -> Evidence:
    return test.evidence(Checkpoint(io.BytesIO(), statistic.width, {}), statistic, N_PERM)
