"""Speed and memory, side by side in one run: python -m benchmarks.speed [PART...]"""

from __future__ import annotations

import argparse
import platform
import shutil
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks import cases, grayordinates, replicates
from benchmarks.bench import Bench, show
from benchmarks.cluster import cluster
from benchmarks.headline import headline, report
from benchmarks.levels import levels
from benchmarks.measure import Cost, heading, row
from benchmarks.mixed_speed import mixed, mixed_subjects
from benchmarks.pairs import pairs
from benchmarks.public_data import WAGER_EMOREG
from benchmarks.real_speed import real
from benchmarks.store import store_against_files, store_memory, store_rates
from benchmarks.weighted_speed import weighted
from gfmr_cli import Graph
from gfmr_cli.runtime.resources import available_threads
from gfmr_cli.runtime.threads import ThreadTeam, Workers, one_blas_thread
from gfmr_cli.solvers.dispatch import solve
from gfmr_cli.solvers.dual.coloured import ColouredAverage
from gfmr_cli.solvers.dual.colouring import colouring_of
from gfmr_cli.solvers.problem import Problem, SolverSettings

COLUMNS = "Run", "Time, s", "Peak, MB", "Ratio"


def main(bench: Bench) -> None:
    case = cases.main_case(bench.scratch)
    files = sorted(case.folder.glob("*.nii.gz"))
    nib.save(nib.concat_images(files), case.folder / "stack.nii")
    fixed = [*case.inputs, "--lam", 0.05]
    bench.gfmr(*fixed)
    heading("Main case: 770 × 30×36×30, p = 10", *COLUMNS)
    ours = bench.gfmr(*fixed, repeats=5)
    show("nilearn, from a stack", bench.rival("nilearn", case), ours, "gfmr")
    show("gfmr --lam auto", bench.gfmr(*case.inputs, repeats=3), ours, "gfmr")
    show("gfmr --solver admm", bench.gfmr(*fixed, "--solver", "admm", repeats=3), ours, "gfmr")
    with tempfile.TemporaryDirectory() as cache:
        cold = bench.gfmr(*fixed, NUMBA_CACHE_DIR=cache)
    assert "Compiling" in cold.stderr
    show("gfmr, first run", cold, ours, "gfmr")


def small(bench: Bench) -> None:
    case = cases.images(bench.scratch / "small", 40, 4, np.ones((6, 6, 6), bool), 6)
    heading("A size that CVXPY finishes: 40 × 6×6×6, p = 4", *COLUMNS)
    ours = show("gfmr", bench.gfmr(*case.inputs, "--lam", 0.05, repeats=3))
    show("CVXPY with Clarabel", bench.rival("cvxpy", case), ours, "gfmr")


def kernel(bench: Bench) -> None:
    rng, n, p = np.random.default_rng(0), 770, 10
    Q, differences = (
        np.linalg.qr(rng.normal(size=(n, p)))[0],
        Graph.grid((30, 36, 30)).differences(),
    )
    problem = Problem(Q, rng.normal(size=(p, 32400)), differences, 0.05, 1.0)
    square = rng.normal(size=(2048, 2048)).astype(np.float32)

    def rate(flops: float, work) -> float:
        times = []
        for _ in range(15):
            start = time.perf_counter()
            work()
            times.append(time.perf_counter() - start)
        return flops / np.median(times) / 1e9

    sgemm = rate(2 * 2048**3, lambda: square @ square)
    time.sleep(1)  # BLAS's threads spin for a while.
    with ThreadTeam(available_threads()) as team, one_blas_thread():
        state = ColouredAverage(problem, colouring_of(differences), problem.rows, team)
        ours = rate(4 * n * p * len(differences), lambda: state.run_until(state.iterations + 1))
    heading("An iteration on all rows", "sgemm, GFLOP/s", "gfmr, GFLOP/s", "Fraction")
    row(f"{sgemm:.0f}", f"{ours:.0f}", f"{ours / sgemm:.0%}")


def subjects(bench: Bench) -> None:
    heading("More subjects, λ = 0.05", *COLUMNS)
    few, many = (cases.main_case(bench.scratch, n) for n in (500, 5000))
    base = show("500", bench.gfmr(*few.inputs, "--lam", 0.05, repeats=3))
    show("5,000", bench.gfmr(*many.inputs, "--lam", 0.05), base, "500")
    few, many = (cases.biobank(bench.scratch, n) for n in (4000, 40_000))
    base = show("4,000 of 16×16×16", bench.gfmr(*few.inputs, "--lam", 0.05, repeats=3))
    show("40,000 of 16×16×16", bench.gfmr(*many.inputs, "--lam", 0.05), base, "4,000")


def adaptive(bench: Bench) -> None:
    mask = cases.ellipsoid((91, 109, 91), 0.255)
    studies = {
        "Whole brain": cases.whole_brain(bench.scratch),
        "The same, 100 subjects, p = 4, white noise": cases.images(
            bench.scratch / "white", 100, 4, mask, 2
        ),
        "Main case, 500 subjects": cases.main_case(bench.scratch, 500),
        "Main case, 5,000 subjects": cases.main_case(bench.scratch, 5000),
    }
    bench.gfmr(*cases.curves(bench.scratch), "--formula", "age", "--method", "adaptive")  # compiles
    heading("--method adaptive, beside the default fit", *COLUMNS)
    for name, case in studies.items():
        default = bench.gfmr(*case.inputs)
        show(name, bench.gfmr(*case.inputs, "--method", "adaptive"), default, "the default")


def lams(bench: Bench) -> None:
    inputs = {
        "Main case": cases.main_case(bench.scratch).inputs,
        "1,440-point chain": [*cases.curves(bench.scratch), "--formula", "age + gender"],
    }
    inputs["1,440-point chain"] += ["--transform", "log1p"]
    if bench.data:
        inputs[WAGER_EMOREG.name] = WAGER_EMOREG.flags(bench.data)
    factors = 0.03, 0.3, 1, 2, 4, 10, 30, 1000
    heading("Seconds at multiples of the chosen λ", "Case", *map(str, factors), "Worst ÷ chosen")
    for name, given in inputs.items():
        bench.gfmr(*given)
        chosen = bench.record["lam"]
        times = {k: bench.gfmr(*given, "--lam", k * chosen).seconds for k in factors}
        worst = max(times.values()) / times[1]
        row(name, *(f"{seconds:.1f}" for seconds in times.values()), f"{worst:.1f}")


def solvers(bench: Bench) -> None:
    """Time the solvers alone. The rule of --solver auto is based on these times."""
    rng = np.random.default_rng(0)
    graphs = {"20×20×20 grid": Graph.grid((20,) * 3), "chain of 1,440": Graph.chain(1440)}
    graphs["chain of 20,000"] = Graph.chain(20_000)
    heading("Seconds to solve, n = 48, p = 3", "Graph", "λ", "dual", "admm", "auto")
    for name, graph in graphs.items():
        Q, Z = np.linalg.qr(rng.normal(size=(48, 3)))[0], rng.normal(size=(3, graph.n_nodes))
        Z[:, : graph.n_nodes // 3] += 1
        for lam in 0.2, 2, 200:
            problem, times = Problem(Q, Z, graph.differences(), lam, 1.0), []
            for solver in "dual", "admm", "auto":
                with one_blas_thread():
                    solve(problem, SolverSettings(solver, max_iter=50), Workers())
                    start = time.perf_counter()
                    done = solve(problem, SolverSettings(solver), Workers()).converged
                times.append(f"{time.perf_counter() - start:.2f}" + " (unconverged)" * (not done))
            row(name, lam, *times)


def inference(bench: Bench) -> None:
    replicates.compare(cases.main_case(bench.scratch), 0.05)


def tests(bench: Bench) -> None:
    def permute(statistic: str) -> Cost:
        shutil.rmtree(bench.out / "checkpoints", ignore_errors=True)
        return bench.gfmr("--term", "adhd", "--statistic", statistic, command="permute")

    case = cases.main_case(bench.scratch)
    bench.gfmr(*case.inputs, "--lam", 0.05)
    permute("combined")  # It compiles.
    heading("999 permutations of one term, with reading the images", *COLUMNS)
    theirs = show("Main case: nilearn's permuted_ols", bench.rival("permuted_ols", case))
    for statistic in "combined", "focal", "tfce", "max":
        show(statistic, permute(statistic), theirs, "nilearn", 2)


def cifti(bench: Bench) -> None:
    if not bench.data:
        print("\nThe part cifti needs --data.")
        return
    heading("91,282 grayordinates, beside as many voxels", "Run", "Volume, s", "CIFTI, s", "Ratio")
    for n in 60, 400:
        surface, volume = bench.scratch / f"cifti{n}", bench.scratch / f"ball{n}"
        grayordinates.cifti_study(bench.data / "cifti", surface, n)
        grayordinates.volume_study(volume, n)
        meshes = [f"--mesh={surface / name}" for name in grayordinates.MESHES.values()]
        runs = {"fit": ("fit",), "fit, with the report": ("fit", "--report")}
        if n == 60:
            runs["--lam 0"] = "fit", "--lam", 0
            runs["--method adaptive"] = "fit", "--method", "adaptive"
            runs["bootstrap"] = ("bootstrap",)
            runs["permute --statistic combined"] = "permute", "--statistic", "combined"
        for name, (command, *options) in runs.items():
            times = []
            for folder, more in (volume, []), (surface, meshes):
                given = "--images", folder / "maps/*", "--covariates", folder / "covariates.csv"
                shutil.rmtree(bench.out, ignore_errors=True)
                how = {"command": command, "repeats": 3 if command == "fit" else 1}
                times.append(bench.gfmr(*given, *more, *options, **how).seconds)
            row(f"{n} subjects: {name}", *(f"{x:.1f}" for x in (*times, times[1] / times[0])))


def native(bench: Bench) -> None:
    case = cases.native_grid(bench.scratch)
    heading("The paper's native grid: 770 × 121×145×121, p = 10, λ = 0.05", *COLUMNS)
    cost = bench.gfmr(*case.inputs, "--lam", 0.05)
    show(f"{bench.record['n_nodes']:,} voxels", cost)
    show("--downsample 4", bench.gfmr(*case.inputs, "--lam", 0.05, "--downsample", 4))


PARTS = {
    x.__name__: x
    for x in (
        real,
        headline,
        report,
        main,
        small,
        kernel,
        subjects,
        store_against_files,
        store_memory,
        store_rates,
        cluster,
        adaptive,
        lams,
        solvers,
        inference,
        tests,
        cifti,
        pairs,
        levels,
        mixed,
        mixed_subjects,
        weighted,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"{', '.join(PARTS)}; or native (2 GB of files)")
    parser.add_argument("--scratch", type=Path, help="keep the generated studies here")
    parser.add_argument("--data", type=Path, help="the folder of public data sets")
    parser.add_argument("--earlier", type=Path, help="a checkout of another version, to compare")
    given = parser.parse_args()
    print(f"{platform.platform()}, {available_threads()} threads")
    with tempfile.TemporaryDirectory() as temporary:
        for name in given.parts or PARTS:
            bench = Bench(given.scratch or Path(temporary), given.data, given.earlier)
            (PARTS | {"native": native})[name](bench)
