"""Running replicates. Each depends only on the seed and its number, wherever it runs."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from gfmr_cli.errors import InputError
from gfmr_cli.inference.checkpoint import Checkpoint
from gfmr_cli.model.estimators.base import Estimator
from gfmr_cli.model.estimators.register import ESTIMATORS
from gfmr_cli.model.replicator import Replicator
from gfmr_cli.model.study import Study
from gfmr_cli.runtime.progress import SILENT, Monitor
from gfmr_cli.runtime.threads import Workers

REPLICATES, PILOTS, CHECKS = 0, 1, 2  # independent streams of random numbers
ROWS_IN_A_BATCH, VALUES_IN_A_BATCH = 64, 8_000_000  # of its product with the images, at most


def batch_size(n_nodes: int, rows: int) -> int:
    """Return the number of replicates in a batch, if each has this many rows of the product."""
    return max(1, min(ROWS_IN_A_BATCH, VALUES_IN_A_BATCH // n_nodes) // rows)


def require_inference(estimator: type[Estimator]) -> None:
    """Refuse an estimator that has no intervals or tests."""
    if not estimator.supports_inference:
        *others, last = (name for name, x in ESTIMATORS.items() if x.supports_inference)
        raise InputError(
            f"The method {estimator.name} is only a baseline for comparing estimates, and has no "
            "intervals or tests.\n"
            f"Use --method {', '.join(others)} or {last}."
        )


def generator(seed: int, number: int, stream: int = REPLICATES) -> Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, number)))


@dataclass(frozen=True)
class Runner:
    study: Study
    seed: int
    workers: Workers
    monitor: Monitor = SILENT
    stage: str = "Resampling"  # what the progress bar calls the replicates

    def run(
        self, replicator: Replicator, numbers: range, stream: int = REPLICATES
    ) -> Iterator[NDArray]:
        """Yield the replicates with these numbers, in order, as flat float32 arrays."""
        size = batch_size(self.study.graph.n_nodes, replicator.rows)
        done, total = numbers.start, numbers.stop
        stage = f"{self.stage} (pilot)" if stream == PILOTS else self.stage
        parts = (
            range(max(first, numbers.start), min(first + size, total))
            for first in range(done - done % size, total, size)
        )
        tasks = ((self.seed, stream, part) for part in parts if part)
        for replicates in self.workers.map(_run_batch, (self.study, replicator), tasks):
            yield from replicates
            done += len(replicates)
            self.monitor.update(stage, done, total, f"({done:,} of {total:,})")

    def resumed(self, replicator: Replicator, stored: int, total: int) -> Iterator[NDArray]:
        """Return the replicates that follow the `stored` ones, up to `total`."""
        if 0 < stored < total:
            self.monitor.status(
                f"{self.stage}: resuming after the {stored:,} replicates that are already saved."
            )
        return self.run(replicator, range(stored, total))

    def fill(self, checkpoint: Checkpoint, replicator: Replicator, total: int) -> None:
        """Add replicates until the checkpoint has `total`."""
        for values in self.resumed(replicator, checkpoint.count, total):
            checkpoint.append(values)


def _run_batch(shared: tuple[Study, Replicator], task: tuple[int, int, range]) -> list[NDArray]:
    (study, replicator), (seed, stream, numbers) = shared, task
    size = batch_size(study.graph.n_nodes, replicator.rows)
    place = numbers.start % size
    rngs = [generator(seed, numbers.start - place + i, stream) for i in range(size)]
    replicates = replicator(study, rngs, range(place, place + len(numbers)))
    return [values.astype(np.float32).ravel() for values in replicates]
