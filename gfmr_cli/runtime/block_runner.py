"""Running work on blocks of the images where the images are: here, or on workers that read them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from gfmr_cli.runtime.limits import slices
from gfmr_cli.runtime.threads import Item, Result, Workers, ordered_map

TASKS_PER_SLOT = 4
MOST_PARTIAL_SUMS = 32  # It does not depend on the workers, so that neither does the rounding.


@dataclass(frozen=True)
class BlockRunner:
    """With `workers`, the images are in a store, and are read by whoever needs them.

    The functions must then change nothing outside themselves, and may be closures. A copy that is
    sent to a worker has no cluster of its own, and so does the work there.
    """

    workers: Workers | None = None
    scratch: Path | None = None  # the folder for arrays that are too large for memory

    def __reduce__(self) -> tuple[Any, ...]:
        return BlockRunner, (self.workers and Workers(1),)

    @property
    def is_remote(self) -> bool:
        return bool(self.workers and not self.workers.are_local)

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], threads: int = 1
    ) -> Iterator[Result]:
        """Yield `function(item)` for each item, in order. `threads` is for work in this process."""
        if not self.workers:
            return ordered_map(function, items, threads)
        # Neighbouring blocks are read together, so each task takes a run of them.
        slots = self.workers.slots if self.is_remote else threads
        runs = _runs(items, TASKS_PER_SLOT * slots)
        return (x for run in self._each(partial(_list, function), runs, threads) for x in run)

    def total(
        self, function: Callable[[Item], Any], items: Sequence[Item], threads: int = 1
    ) -> Any:
        """Return the sum of the arrays `function(item)` in float64, from a few partial sums."""
        parts = self._each(partial(_sum, function), _runs(items, MOST_PARTIAL_SUMS), threads)
        total = next(parts).astype(float)
        for part in parts:
            total += part
        return total

    def run(self, function: Callable[[], Result]) -> Result:
        """Return `function()`."""
        (result,) = self._each(lambda _: function(), [None], 1)
        return result

    def _each(
        self, function: Callable[[Item], Result], items: Sequence[Item], threads: int
    ) -> Iterator[Result]:
        if not (self.workers and self.is_remote):
            return ordered_map(function, items, threads)
        return self.workers.map(_run_job, _Job(function), items)


@dataclass(frozen=True)
class _Job:
    """Dask would take a bare function among its arguments for a task."""

    function: Callable[[Any], Any]


def _run_job(job: _Job, item: Any) -> Any:
    return job.function(item)


def _runs(items: Sequence[Item], most: int) -> list[Sequence[Item]]:
    return [items[some] for some in slices(len(items), math.ceil(len(items) / most))]


def _list(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    return list(map(function, items))


def _sum(function: Callable[[Item], Any], items: Sequence[Item]) -> Any:
    total = function(items[0])
    for item in items[1:]:
        total += function(item)
    return total
