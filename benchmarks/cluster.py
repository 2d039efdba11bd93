"""How CPU time divides between the command and two local Dask workers, under --scheduler."""

from __future__ import annotations

import time

from benchmarks import cases
from benchmarks.bench import Bench
from benchmarks.measure import heading, row
from benchmarks.public_data import SOOP_LESIONS
from benchmarks.store import COMBINED, FIXED, MIXED, PLAIN, packed, with_pairs


def cluster(bench: Bench) -> None:
    from distributed import Client, LocalCluster

    brain = cases.whole_brain(bench.scratch).inputs
    runs = {"Whole brain": brain, "Whole brain, λ = 0": [*brain, "--lam", 0]}
    if bench.data:
        runs["soop_lesions"] = SOOP_LESIONS.flags(bench.data)
        runs["soop_lesions, λ = 0"] = [*SOOP_LESIONS.flags(bench.data), "--lam", 0]
    runs["Main case, 5,000 subjects"] = cases.main_case(bench.scratch, 5000).inputs
    runs["40,000 subjects of 16×16×16"] = cases.biobank(bench.scratch, 40_000).inputs
    case = cases.whole_brain(bench.scratch)
    store = *packed(case, with_pairs(case)), *FIXED, "--formula"
    runs["Whole brain from a store, at a given λ"] = [*store, PLAIN, "--groups", "none"]
    runs["The same, with a random intercept"] = [*store, MIXED]
    runs[test := "The same without it, tested by combined"] = [
        *store,
        PLAIN,
        *COMBINED,
        "--n-perm",
        199,
    ]
    where = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **where) as own,
        Client(own, set_as_default=False) as client,
    ):

        def spent() -> float:
            return sum(client.run(time.process_time).values())

        there = "--scheduler", own.scheduler_address
        bench.gfmr(*cases.main_case(bench.scratch).inputs, *there)  # The workers load gfmr.
        columns = "The command", "The workers", "Command's fraction", "Command's peak, MB"
        heading("CPU seconds", "Run", *columns)
        for name, inputs in runs.items():
            before = spent()
            cost = bench.gfmr(*inputs, *there, command="permute" if name == test else "fit")
            ours, theirs = cost.cpu_seconds, spent() - before
            fraction = f"{ours / (ours + theirs):.0%}"
            row(name, f"{ours:.1f}", f"{theirs:.1f}", fraction, f"{cost.megabytes:.0f}")
