"""The README's route on a whole brain with real noise, and its tests beside other tools'."""

from __future__ import annotations

import importlib.util
import shutil
from collections.abc import Iterator
from functools import cache, partial

from benchmarks.bench import Bench
from benchmarks.headline import Comparison, compare
from benchmarks.measure import Cost, heading, row
from benchmarks.real_brain import real_brain

PEERS = {  # by their names in rivals.py
    "tfce": ("A script on the package tfce", importlib.util.find_spec("tfce"), 3),
    "mrclusterstats": (
        "MRtrix's mrclusterstats, for only 50 shuffles",
        shutil.which("mrclusterstats"),
        1,
    ),
}


def real(bench: Bench) -> None:
    if not bench.data:
        print("\nThe part real needs --data.")
        return
    for env in bench.versions:  # A first run compiles the kernels.
        _route(bench, env)
        bench.gfmr(*real_brain(bench.scratch, bench.data, 59, False).inputs, **env)
    compare(bench, "Real noise at 2 mm", _comparisons(bench))
    columns = ["Time, s", "Peak, MB", "Earlier version: time, s", "Peak, MB"]
    heading("The README's route", "Command", *columns[: 2 * len(bench.versions)])
    routes = [_route(bench, env) for env in bench.versions]
    for name in routes[0][0]:
        costs = (route[name] for route, _ in routes)
        row(name, *(cell for x in costs for cell in (f"{x.seconds:.1f}", f"{x.megabytes:.0f}")))
    row("In all", *(f"{sum(x.seconds for x in route.values()):.1f} | " for route, _ in routes))
    print("\nThe bootstrap's checkpoint, MB:", *(f"{size / 1e6:.0f}" for _, size in routes))


def _route(bench: Bench, env: dict[str, str]) -> tuple[dict[str, Cost], int]:
    """Return the cost of each command, and the size of the bootstrap's checkpoint."""
    assert bench.data
    case, run = real_brain(bench.scratch, bench.data), partial(bench.gfmr, **env)
    shutil.rmtree(bench.out, ignore_errors=True)
    costs = {
        "fit": run(*case.inputs, "--method", "adaptive"),
        "bootstrap": run(command="bootstrap"),
        "permute, with the report": run("--statistic", "combined", "--report", command="permute"),
    }
    return costs, (bench.out / "checkpoints/bootstrap.ckpt").stat().st_size


def _comparisons(bench: Bench) -> Iterator[Comparison]:
    assert bench.data
    case = real_brain(bench.scratch, bench.data)
    fit = partial(bench.gfmr, *case.inputs)
    null = partial(bench.gfmr, *real_brain(bench.scratch, bench.data, 59, False).inputs)
    yield "adaptive", partial(fit, "--method", "adaptive"), "λ = 0", partial(fit, "--lam", 0), 5
    yield "Flat maps win, 59 scans", null, "λ = 0", partial(null, "--lam", 0), 5

    def test(statistic: str, **env: str) -> Cost:
        shutil.rmtree(bench.out / "checkpoints", ignore_errors=True)
        return bench.gfmr("--term", "group", "--statistic", statistic, command="permute", **env)

    fit("--lam", 0)
    for peer, (name, is_installed, repeats) in PEERS.items():
        theirs = cache(partial(bench.rival, peer, case, repeats))
        for statistic in ("tfce", "combined") if is_installed else ():
            yield statistic, partial(test, statistic), name, lambda run=theirs, **env: run(), 3
