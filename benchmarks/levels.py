"""What a confound with many levels costs.

Every figure is a ratio, of CPU time on one thread or of the peak memory of the arrays.
"""

from __future__ import annotations

import time
import timeit
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from benchmarks.bench import Bench
from benchmarks.measure import heading, row
from gfmr_cli import GFMR, Graph, bootstrap

SIDE = 12  # of the cube of voxels
N_BOOT = 200


@dataclass(frozen=True)
class Study:
    X: np.ndarray
    Y: np.ndarray
    level: np.ndarray
    indicators: np.ndarray
    min_coverage: float | None

    @classmethod
    def of(cls, n_levels: int, has_missing: bool) -> Study:
        """Levels of 2 to 5 scans. A quarter of the voxels may each lack their own tenth of them."""
        rng, M = np.random.default_rng(0), SIDE**3
        level = np.repeat(np.arange(n_levels), rng.integers(2, 6, n_levels))
        X, effect = rng.normal(size=(len(level), 1)), (np.arange(M) < M // 3) / len(level) ** 0.5
        Y = X * effect + rng.normal(size=(n_levels, M))[level] + rng.normal(size=(len(level), M))
        if has_missing:
            Y[:, ::4][rng.random(Y[:, ::4].shape) < 0.1] = np.nan
        return cls(X, Y, level, np.eye(n_levels)[level, 1:], 0.5 if has_missing else None)

    def model(self, method: str = "gfmr") -> GFMR:
        graph = Graph.grid((SIDE,) * 3)
        return GFMR(graph, method=method, min_coverage=self.min_coverage, threads=1)


def cpu_seconds(run: Callable[[], object]) -> float:
    """Return the least of three runs, which leaves out the loading of the kernels."""
    return min(timeit.repeat(run, timer=time.process_time, repeat=3, number=1))


def peak_bytes(run: Callable[[], object]) -> int:
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def fits() -> None:
    heading("A fit with 1,000 levels ÷ one with 100", "Missing values", "λ", "Time", "Memory")
    for has_missing in False, True:
        studies = [Study.of(n_levels, has_missing) for n_levels in (100, 1000)]
        for method, lam in ("ols", "0"), ("gfmr", "auto"):
            few, many = (partial(x.model(method).fit, x.X, x.Y, x.indicators) for x in studies)
            ratios = (f"{cost(many) / cost(few):.1f}" for cost in (cpu_seconds, peak_bytes))
            row("yes" if has_missing else "no", lam, *ratios)


def bootstraps() -> None:
    columns = "Levels", "Missing values", "gfmr", "ols", "adaptive"
    heading("A calibrated bootstrap with the confound ÷ one without", *columns)
    for n_levels, name in (150, "subjects"), (40, "sites"):
        for has_missing in False, True:
            study = Study.of(n_levels, has_missing)
            groups = study.level if name == "subjects" else None
            ratios = (f"{_bootstrap_ratio(study, x, groups):.1f}" for x in columns[2:])
            row(f"{n_levels} {name}", "yes" if has_missing else "no", *ratios)


def _bootstrap_ratio(study: Study, method: str, groups: np.ndarray | None) -> float:
    seconds = []
    for confounds in study.indicators, None:
        model = study.model(method).fit(study.X, study.Y, confounds, groups)
        run = partial(bootstrap, model, study.X, study.Y, groups=groups, confounds=confounds)
        seconds.append(cpu_seconds(partial(run, n_boot=N_BOOT)))
    return seconds[0] / seconds[1]


def levels(bench: Bench) -> None:
    fits()
    bootstraps()
