"""The time of whole commands against baselines. Runs alternate, since a machine's speed drifts."""

from __future__ import annotations

import gzip
import shutil
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from isal import igzip

from benchmarks import cases
from benchmarks.bench import Bench
from benchmarks.measure import Cost, heading, row
from benchmarks.public_data import ALS_TRACTS, SOOP_LESIONS, SUDMEX_CAUDATE, WAGER_EMOREG

Run = Callable[..., Cost]
Comparison = tuple[str, Run, str, Run, int]  # two named runs, and how often to repeat them


def headline(bench: Bench) -> None:
    compare(bench, "Whole commands", _comparisons(bench))


def report(bench: Bench) -> None:
    compare(bench, "With the report", _reports(bench))


def compare(bench: Bench, title: str, comparisons: Iterator[Comparison]) -> None:
    versions = bench.versions
    columns = "Run", "Time, s", "Peak, MB", "Baseline", "Its time, s", "Ratio", "Earlier version"
    heading(title, *columns[: 5 + len(versions)])
    for env in versions:  # A first run compiles the kernels.
        bench.gfmr(*cases.main_case(bench.scratch).inputs, "--report", **env)
    for name, ours, baseline_name, baseline, repeats in comparisons:
        pairs = [(ours(), baseline()) for _ in range(repeats)]
        pairs.sort(key=lambda pair: pair[0].seconds / pair[1].seconds)
        both = [pairs[repeats // 2], *((ours(**env), baseline(**env)) for env in versions[1:])]
        (cost, base), ratios = both[0], (f"{x.seconds / y.seconds:.2f}×" for x, y in both)
        size = f"{cost.seconds:.1f}", f"{cost.megabytes:.0f}"
        row(name, *size, baseline_name, f"{base.seconds:.1f}", *ratios)


def _reports(bench: Bench) -> Iterator[Comparison]:
    studies = {
        "Main case, λ = 0.05": ([*cases.main_case(bench.scratch).inputs, "--lam", 0.05], 15),
        "Whole brain, 200 subjects": (cases.whole_brain(bench.scratch).inputs, 3),
        "40,000 small images": ([*cases.biobank(bench.scratch, 40_000).inputs, "--lam", 0.05], 1),
    }
    if bench.data:
        qtim = bench.data / "qtim_twins"
        for study in SOOP_LESIONS, WAGER_EMOREG, SUDMEX_CAUDATE:
            studies[study.name] = study.flags(bench.data), 3
        studies[ALS_TRACTS.name] = ALS_TRACTS.flags(bench.data, min_coverage=0.5), 3
        tables = "--regions", qtim / "thickness.csv", "--covariates", qtim / "covariates.csv"
        studies[qtim.name] = [*tables, "--min-coverage", 0.9, "--formula", "age + sex"], 3
    for name, (inputs, repeats) in studies.items():
        fit = partial(bench.gfmr, *inputs)
        yield name, partial(fit, "--report"), "Without", fit, repeats


def _comparisons(bench: Bench) -> Iterator[Comparison]:
    def ols(case: cases.Case) -> Run:
        return lambda **env: bench.rival("ols", case)

    def bootstrap(**env: str) -> Cost:
        shutil.rmtree(bench.out)
        return fit("--n-boot", 1000, command="bootstrap", **env)

    main = cases.main_case(bench.scratch)
    fit = partial(bench.gfmr, *main.inputs, "--lam", 0.05)
    yield "Main case, λ = 0.05", fit, "OLS script", ols(main), 7
    yield "With 1,000 bootstrap replicates", bootstrap, "Without", fit, 1
    brains = {
        "Whole brain, 200 subjects": cases.whole_brain(bench.scratch),
        "Whole brain, 100 subjects": cases.smaller_study(bench.scratch),
    }
    for name, case in brains.items():
        yield name, partial(bench.gfmr, *case.inputs), "OLS script", ols(case), 3
    if bench.data:
        lesions = partial(bench.gfmr, *SOOP_LESIONS.flags(bench.data))
        lesions("--lam", 0)
        files = pd.read_csv(bench.out / "design.tsv", sep="\t").image.tolist()
        yield "soop_lesions", lesions, "Python's gzip", partial(_inflate, gzip, files), 3
        baseline = partial(_inflate, igzip, files)
        yield "soop_lesions, λ = 0", partial(lesions, "--lam", 0), "ISA-L", baseline, 1


def _inflate(library, files: list[str], **env: str) -> Cost:
    start = time.perf_counter()
    with ThreadPoolExecutor(2) as pool:
        sum(pool.map(lambda file: len(library.decompress(Path(file).read_bytes())), files))
    return Cost(time.perf_counter() - start, np.nan, np.nan, "")
