"""Running work on threads."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache, partial
from itertools import pairwise
from typing import Any, TypeVar

from gfmr_cli.runtime.allowance import available_threads

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")


def ordered_map(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    threads: int,
    on_stop: Callable[[], None] | None = None,
) -> Iterator[Result]:
    """Like `map`, on threads. Few results wait at a time, so memory stays flat.

    Tasks that have begun are waited for. `on_stop` is called first, and may tell long ones to end.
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
    """gfmr's own threads already fill the CPUs, so BLAS must not start more."""
    return _blas().limit(limits=1)


@cache
def _blas() -> Any:
    import numpy  # noqa: F401 (The controller finds only libraries that are loaded.)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class Workers:
    """Where independent tasks run. These are local threads; `DaskWorkers` are elsewhere."""

    are_local = True

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or available_threads()  # in this process
        self.slots = self.threads  # tasks that can run at once

    def here(self) -> Workers:
        """The threads of this process."""
        return Workers(self.threads)

    def threads_to_lend(self) -> int:
        """The threads that one long task would have elsewhere, or 0 if it is better run here."""
        return 0

    def map(
        self, function: Callable[[Shared, Item], Result], shared: Shared, items: Iterable[Item]
    ) -> Iterator[Result]:
        """`function(shared, item)` for each item, in order."""
        return ordered_map(partial(function, shared), items, self.threads)

    def settle(
        self,
        make: Callable[[Shared, Item], Callable[[Any], Any]],
        shared: Shared,
        items: Sequence[Item],
    ) -> Callable[[Any], Any]:
        """Make an object of each item, to stay where it is made.

        Returns a function that calls them all with one message, and adds up their answers.
        """
        residents = list(self.map(make, shared, items))
        threads = min(self.threads, len(residents))
        return lambda message: sum(ordered_map(lambda one: one(message), residents, threads))


class Team:
    """Threads that share one loop. Kernels release the GIL and write disjoint ranges."""

    def __init__(self, threads: int) -> None:
        self.threads = max(1, threads)
        self._pool = ThreadPoolExecutor(threads - 1) if threads > 1 else None

    def split(self, kernel: Callable[..., object], size: int, *arguments: object) -> None:
        """Call `kernel(start, stop, *arguments)` over shares of `range(size)`."""
        if self._pool is None:
            kernel(0, size, *arguments)
            return
        cuts = [size * share // self.threads for share in range(self.threads + 1)]
        others = [
            self._pool.submit(kernel, start, stop, *arguments) for start, stop in pairwise(cuts[1:])
        ]
        kernel(0, cuts[1], *arguments)
        for other in others:
            other.result()

    def __enter__(self) -> Team:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._pool is not None:
            self._pool.shutdown()
