"""A store against its files, its memory as scans are added, and the rates for a biobank."""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import cases
from benchmarks.bench import Bench
from benchmarks.measure import Cost, heading, measure, row

FIXED = "--lam", 0.05
PLAIN, MIXED = "age + adhd + male + right + site1", "age + adhd + male + right + site1 + (1 | pair)"
COMBINED = "--statistic", "combined", "--term", "age", "--groups", "none"
N_BRAINS = 600  # Their images are too many to be held in memory, as those of a biobank are.


def store_of(case: cases.Case) -> Path:
    return case.folder.with_name(case.folder.name + ".zarr")


def pack(case: cases.Case, *options: str) -> Cost:
    command = [sys.executable, "-P", "-m", "gfmr_cli", "pack", *case.inputs[:2], *options]
    return measure([*command, "--out", store_of(case)])


def packed(case: cases.Case, table: Path | None = None) -> list[object]:
    """Return the flags that read the study from its store, which is made if need be."""
    if not (store_of(case) / "zarr.json").exists():
        pack(case)
    return ["--images", store_of(case), "--covariates", table or case.table]


def with_pairs(case: cases.Case) -> Path:
    """Write a table in which every two scans share a level of `pair`, for a random intercept."""
    table = pd.read_csv(case.table)
    table.assign(pair=np.arange(len(table)) // 2).to_csv(case.folder / "pairs.csv", index=False)
    return case.folder / "pairs.csv"


def brains(scratch: Path, n: int = N_BRAINS) -> cases.Case:
    return cases.images(scratch / f"brains{n}", n, 5, cases.ellipsoid((91, 109, 91), 0.255), 2)


def _gigabytes(folder: Path) -> str:
    return f"{sum(x.stat().st_size for x in folder.rglob('*') if x.is_file()) / 1e9:.2f}"


def store_against_files(bench: Bench) -> None:
    studies = {
        "Main case, 4,000 subjects": cases.main_case(bench.scratch, 4000),
        f"Whole brain, {N_BRAINS} subjects": brains(bench.scratch),
    }
    columns = "From files", "From the store", "Ratio", "Ratio of CPU time", "Packing"
    heading("A fit at a given λ, in seconds", "Study", *columns, "Files, GB", "Store, GB")
    for name, case in studies.items():
        packing = pack(case, "--force")
        files, store = (bench.gfmr(*x, *FIXED, repeats=3) for x in (case.inputs, packed(case)))
        row(
            name,
            *(f"{x.seconds:.1f}" for x in (files, store)),
            f"{store.seconds / files.seconds:.2f}",
            f"{store.cpu_seconds / files.cpu_seconds:.2f}",
            f"{packing.seconds:.1f}",
            *map(_gigabytes, (case.folder, store_of(case))),
        )


def store_memory(bench: Bench) -> None:
    columns = "The images as float32", "A fit", "A mixed model", "combined"
    heading("Peak memory from a store of 16×16×16 voxels, in MB", "Scans", *columns)
    for n in 4000, 40_000:
        case = cases.biobank(bench.scratch, n)
        inputs = *packed(case, with_pairs(case)), *FIXED, "--threads", 2, "--formula"
        costs = (
            bench.gfmr(*inputs, PLAIN, "--groups", "none"),
            bench.gfmr(*inputs, MIXED),
            bench.gfmr(*inputs, PLAIN, *COMBINED, "--n-perm", 128, command="permute"),
        )
        peaks = (f"{x.megabytes:.0f} ({x.seconds:.0f} s)" for x in costs)
        row(f"{n:,}", f"{4 * n * 16**3 / 1e6:.0f}", *peaks)


def store_rates(bench: Bench) -> None:
    """Each rate is the CPU time that the second half of the scans adds to a run."""
    case, half = brains(bench.scratch), N_BRAINS // 2
    table = with_pairs(case)
    files, store = [*case.inputs[:2], "--covariates", table], packed(case, table)
    plain = "--formula", PLAIN, "--groups", "none"
    test = *store, "--formula", PLAIN, *COMBINED, "--n-perm", 34
    steps = {
        "A fit from files": ("fit", *files, *plain),
        "A fit from the store": ("fit", *store, *plain),
        "A mixed model from the store": ("fit", *store, "--formula", MIXED),
        "combined from the store, with 34 shuffles": ("permute", *test),
    }
    heading("CPU time for a brain at 2 mm, without a penalty", "Run", "ms per scan", "Fixed, s")
    packing = pack(case, "--force")
    row("Packing", f"{1000 * packing.cpu_seconds / N_BRAINS:.1f}", "")
    for name, (command, *options) in steps.items():
        some, every = (
            bench.gfmr(*options, "--lam", 0, "--where", f"pair < {n // 2}", command=command)
            for n in (half, N_BRAINS)
        )
        rate = (every.cpu_seconds - some.cpu_seconds) / half
        row(name, f"{1000 * rate:.1f}", f"{some.cpu_seconds - half * rate:.1f}")
