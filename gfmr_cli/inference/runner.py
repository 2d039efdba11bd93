"""Running replicates. Each depends only on the seed and its number, wherever it runs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from gfmr_cli.errors import InputError
from gfmr_cli.inference.checkpoint import Checkpoint
from gfmr_cli.model.study import Study
from gfmr_cli.runtime.progress import SILENT, Monitor
from gfmr_cli.runtime.threads import Workers

REPLICATES, PILOTS = 0, 1  # independent streams of random numbers
VALUES_IN_A_TASK, MOST_IN_A_TASK = 50_000, 16  # Small replicates go several to a task.

# Makes one replicate's values. The study is kept apart from it, to go to each worker only once.
Replicator = Callable[[Study, Generator], NDArray]


def require_resamplable(method: str) -> None:
    if method not in ("gfmr", "ols"):
        raise InputError(
            f"The baseline {method} is for comparing estimates, and has no intervals or tests.\n"
            "Use the method gfmr, or ols."
        )


def generator(seed: int, number: int, stream: int = REPLICATES) -> Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, number)))


@dataclass(frozen=True)
class Runner:
    study: Study
    seed: int
    workers: Workers
    monitor: Monitor = SILENT

    def run(
        self, replicator: Replicator, numbers: range, stage: str, stream: int = REPLICATES
    ) -> Iterator[NDArray]:
        """The replicates with these numbers, in order, as flat float32 arrays."""
        values = self.study.graph.n_nodes * len(self.study.basis.to_terms)
        size = max(1, min(VALUES_IN_A_TASK // values, MOST_IN_A_TASK))
        tasks = ((self.seed, stream, numbers[i : i + size]) for i in range(0, len(numbers), size))
        done, total = numbers.start, numbers.stop
        for replicates in self.workers.map(_run, (self.study, replicator), tasks):
            yield from replicates
            done += len(replicates)
            self.monitor.update(stage, done, total, f"({done:,} of {total:,})")

    def fill(self, checkpoint: Checkpoint, replicator: Replicator, total: int, stage: str) -> None:
        """Add replicates until the checkpoint has `total`."""
        if 0 < checkpoint.count < total:
            self.monitor.status(f"{stage}: going on from {checkpoint.count:,} stored replicates.")
        for values in self.run(replicator, range(checkpoint.count, total), stage):
            checkpoint.append(values)


def _run(shared: tuple[Study, Replicator], task: tuple[int, int, range]) -> list[NDArray]:
    (study, replicator), (seed, stream, numbers) = shared, task
    return [
        replicator(study, generator(seed, number, stream)).astype(np.float32).ravel()
        for number in numbers
    ]
