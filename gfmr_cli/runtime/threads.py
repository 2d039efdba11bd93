"""Running work on threads."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache, partial
from itertools import pairwise
from typing import Any, TypeVar

from gfmr_cli.runtime.resources import available_threads

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")
Actor = Callable[[Any], Any]  # keeps its state on the worker that created it


def ordered_map(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    threads: int,
    on_stop: Callable[[], None] | None = None,
) -> Iterator[Result]:
    """Yield `function(item)` for each item in order, computed on threads.

    Only a few results are pending at a time, so memory does not grow with the number of items. When
    iteration ends, tasks that have started are waited for. `on_stop` is called before that wait,
    and may tell long tasks to end.
    """
    if threads <= 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(threads)
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        if on_stop:
            on_stop()
        pool.shutdown(cancel_futures=True)


def one_blas_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread, since gfmr's own threads already occupy the CPUs."""
    return _blas().limit(limits=1)


@cache
def _blas() -> Any:
    import numpy  # noqa: F401 (The controller finds only libraries that are loaded.)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class Workers:
    """Runs independent tasks on local threads. `DaskWorkers` runs them on a cluster instead."""

    are_local = True

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or available_threads()  # in this process
        self.slots = self.threads  # tasks that can run at once

    def local(self) -> Workers:
        """Return workers that use the threads of this process."""
        return Workers(self.threads)

    def remote_threads(self) -> int:
        """Return the threads that one long task would get remotely, or 0 if it should run here."""
        return 0

    def map(
        self, function: Callable[[Shared, Item], Result], shared: Shared, items: Iterable[Item]
    ) -> Iterator[Result]:
        """Yield `function(shared, item)` for each item, in order."""
        return ordered_map(partial(function, shared), items, self.threads)

    def keep(self, value: object, owner: object) -> None:
        """Let each worker keep its copy of `value` between calls, while `owner` lives."""

    def start_actors(
        self, make: Callable[[Shared, Item], Actor], shared: Shared, items: Sequence[Item]
    ) -> Callable[[Any], Any]:
        """Create an actor, `make(shared, item)`, for each item.

        Returns a function that calls every actor with the same message, and sums their results.
        """
        actors = list(self.map(make, shared, items))
        threads = min(self.threads, len(actors))
        return lambda message: sum(ordered_map(lambda actor: actor(message), actors, threads))


class ThreadTeam:
    """Threads that divide one loop among them.

    The kernels must release the GIL and write to disjoint ranges.
    """

    def __init__(self, threads: int) -> None:
        self.threads = max(1, threads)
        self._pool = ThreadPoolExecutor(threads - 1) if threads > 1 else None

    def split(self, kernel: Callable[..., object], size: int, *arguments: object) -> None:
        """Call `kernel(start, stop, *arguments)` on one chunk of `range(size)` per thread."""
        if self._pool is None:
            kernel(0, size, *arguments)
            return
        bounds = [size * i // self.threads for i in range(self.threads + 1)]
        futures = [self._pool.submit(kernel, *chunk, *arguments) for chunk in pairwise(bounds[1:])]
        kernel(0, bounds[1], *arguments)
        for future in futures:
            future.result()

    def __enter__(self) -> ThreadTeam:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._pool is not None:
            self._pool.shutdown()
