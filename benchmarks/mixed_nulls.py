"""The mixed models' family-wise error rates, and the coverage of their intervals."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np
from scipy.special import stdtrit

from benchmarks.detection import FIRST_SEED
from benchmarks.measure import heading, row
from benchmarks.nulls import N_PERM
from benchmarks.repeated_studies import NULLS, RepeatedStudy
from benchmarks.studies import in_processes
from gfmr_cli import InputError, bootstrap
from gfmr_cli.inference.permutation.exchangeability import Scheme, kind_for_design
from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.inference.permutation.scores import GroupScores
from gfmr_cli.inference.runner import Runner
from gfmr_cli.inference.statistics.register import STATISTICS
from gfmr_cli.options import DEFAULTS
from gfmr_cli.runtime.threads import Workers


def mixed_nulls(data: Path, fraction: float) -> None:
    seeds = range(FIRST_SEED, FIRST_SEED + max(2, round(1000 * fraction)))
    title = f"Mixed models: null studies with a false positive, of {len(seeds):,}"
    heading(title, "Null study", *(f"`{x}`" for x in N_PERM), "Refused")
    for name in NULLS:
        found = in_processes(partial(_rejects, data, name), seeds)
        tested = [x for x in found if x is not None]
        row(name, *(f"{x:.3f}" for x in np.mean(tested, axis=0)), len(found) - len(tested))


def _rejects(data: Path, name: str, seed: int) -> list[bool] | None:
    try:
        p_maps = p_values(NULLS[name](data, np.random.default_rng(seed)), N_PERM, seed)
    except InputError:  # One subject has most of the information, or too few scans are left.
        return None
    return [p.min() <= 0.05 for p in p_maps]


def p_values(drawn: RepeatedStudy, shuffles: dict[str, int], seed: int) -> list[np.ndarray]:
    """Return what `permutation_test` gives for each statistic, but fit the model only once."""
    study = drawn.model("gfmr").study(drawn.X, drawn.Y, None, keep_images=True, **drawn.effects)
    weights = np.eye(len(study.basis.to_terms))[: drawn.n_tested]
    hypothesis, workers = Hypothesis.of("", study.basis, weights), Workers(1)
    scheme = Scheme(kind_for_design(hypothesis, study.groups, "auto"), False)
    scores = GroupScores.of(study, hypothesis, workers)
    smith, runner, found = scores.smith(scheme, 1), Runner(scores.study, seed, workers), []
    for name, count in shuffles.items():

        def run(replicator, count=count):
            return np.array(list(runner.run(replicator, range(count))))

        statistic = STATISTICS[name](None, DEFAULTS["cluster_p"], DEFAULTS["tfce_e"])
        found.append(statistic.test(runner, smith, run).p_fwe)
    return found


def mixed_coverage(data: Path, fraction: float) -> None:
    seeds = range(FIRST_SEED, FIRST_SEED + max(2, round(80 * fraction)))
    columns = "Satterthwaite's t", "Bootstrap, `ols` or `adaptive`", "Bootstrap, `gfmr`"
    heading(f"Mixed models: coverage at 95%, {len(seeds)} studies each", "Study", *columns)
    for name in (x for x in NULLS if "F test" not in x):
        found = in_processes(partial(_covers, data, name), seeds)
        row(name, *(f"{x:.3f}" for x in np.mean([x for x in found if x], axis=0)))


def _covers(data: Path, name: str, seed: int) -> list[float] | None:
    drawn = NULLS[name](data, np.random.default_rng(seed))
    try:
        fits = [drawn.model(x).fit(drawn.X, drawn.Y, **drawn.effects) for x in ("ols", "gfmr")]
    except InputError:
        return None
    reml, first = fits[0], np.eye(drawn.X.shape[1])[:1]
    margins = np.sqrt(reml.variance_[0]) * stdtrit(reml.dof_[0], 0.975)
    covered = [np.abs(reml.coef_[0]) <= margins]
    for fit in fits:
        found = bootstrap(fit, drawn.X, drawn.Y, 100, seed, contrasts=first, **drawn.effects)
        covered.append((found.lower[0] <= 0) & (found.upper[0] >= 0))
    return [float(x[np.isfinite(reml.coef_[0])].mean()) for x in covered]
