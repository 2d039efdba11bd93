"""Workers on other machines, through dask.distributed."""

from __future__ import annotations

import itertools
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

from gfmr_cli.errors import InputError
from gfmr_cli.runtime.progress import SILENT, Monitor
from gfmr_cli.runtime.threads import Item, Result, Shared, Workers

CONNECT_SECONDS = 5
WAIT_SECONDS = 60  # for a worker, when there is none
LOOK_SECONDS = 1.0  # between looks at which workers there are
MOST_TRIES = 4  # of one task, so that it cannot take down worker after worker


@contextmanager
def open_workers(
    threads: int | None, scheduler: str | None, monitor: Monitor = SILENT
) -> Iterator[Workers]:
    """Local threads, or the workers of the scheduler at this address."""
    if scheduler is None:
        yield Workers(threads)
        return
    # A notice, which nothing silences: the address, and `quiet`, may be from someone's config file.
    monitor.notice(f"This study's data will be sent to the Dask scheduler at {scheduler}.")
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install distributed") from None
    try:
        client = distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler} ({error}).\n"
            "Check the address, or leave out --scheduler to run here."
        ) from None
    try:
        yield DaskWorkers(client, threads, monitor)
    finally:
        client.close()


@dataclass
class _Task:
    item: Any
    worker: str
    future: Any
    tries: int = 1


class DaskWorkers(Workers):
    """Tasks are tied to workers, and each worker holds its own copy of what they share.

    Left to itself Dask would drop idle copies and send them again, and would move tasks away from
    the state that they change. The price is that this class replaces lost workers' tasks itself.
    """

    are_local = False

    def __init__(self, client: Any, threads: int | None, monitor: Monitor) -> None:
        super().__init__(threads)
        self.client, self.monitor = client, monitor
        self._alive: dict[str, int] = {}  # each worker's threads
        self._looked = -LOOK_SECONDS
        self._copies: dict[int, tuple[Any, Any, dict[str, Any]]] = {}  # value, source, by worker
        self.slots = sum(self._workers().values())
        self._require_same_gfmr()

    def threads_to_lend(self) -> int:
        threads = min(self._workers().values())
        return threads if 2 * threads >= self.threads else 0

    def map(
        self, function: Callable[[Shared, Item], Result], shared: Shared, items: Iterable[Item]
    ) -> Iterator[Result]:
        """The members of a shared tuple travel separately, so one can outlast the others."""
        copy_on, waiting = self._share(shared), deque[_Task]()

        def start(item: Item, tries: int = 1) -> _Task:
            workers = self._workers()
            busy = Counter(task.worker for task in waiting if not task.future.done())
            worker = min(workers, key=lambda name: busy[name] / workers[name])
            return _Task(item, worker, self._submit(worker, function, copy_on(worker), item), tries)

        remaining = iter(items)
        while True:
            room = 3 * sum(self._workers().values()) - len(waiting)
            for item in itertools.islice(remaining, max(room, 0)):
                waiting.append(start(item))
            if not waiting:
                return
            task = waiting.popleft()
            while not self._finishes(task.future, task.worker):
                if task.tries == MOST_TRIES:
                    raise ConnectionError("Workers keep dying on one task; give them more memory")
                task = start(task.item, task.tries + 1)
            yield task.future.result()

    def settle(
        self,
        make: Callable[[Shared, Item], Callable[[Any], Any]],
        shared: Shared,
        items: Sequence[Item],
    ) -> Callable[[Any], Any]:
        copy_on = self._share(shared)
        places = itertools.cycle(Counter(self._workers()).elements())
        homes = list(itertools.islice(places, len(items)))
        residents = [
            self._submit(home, make, copy_on(home), item)
            for home, item in zip(homes, items, strict=True)
        ]

        def ask(message: Any) -> Any:
            answers = [
                self._submit(home, _call, resident, message)
                for home, resident in zip(homes, residents, strict=True)
            ]
            if not all(map(self._finishes, answers, homes)):
                raise ConnectionError("A worker was lost with its subjects' state; run this again")
            return sum(self.client.gather(answers))

        return ask

    def _share(self, shared: Any) -> Callable[[str], Any]:
        """A function from a worker to its copy. What only earlier calls shared is freed."""
        parts = shared if isinstance(shared, tuple) else (shared,)
        # Unlike scattered data, a task's result is made again if all who held it are lost.
        copies = self._copies = {
            id(part): self._copies.get(id(part)) or (part, self._submit(None, _same, part), {})
            for part in parts
        }

        def copy_on(worker: str) -> Any:
            for _, source, held in copies.values():
                if worker not in held:
                    held[worker] = self._submit(worker, _same, source)
            here = [copies[id(part)][2][worker] for part in parts]
            return here if isinstance(shared, tuple) else here[0]

        return copy_on

    def _submit(self, worker: str | None, function: Callable[..., Any], *arguments: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph|Large object")
            return self.client.submit(function, *arguments, workers=worker and [worker], pure=False)

    def _finishes(self, future: Any, worker: str) -> bool:
        """Wait until the result is here, or its worker is gone. A task's own error is raised."""
        while True:
            with suppress(TimeoutError):
                future.result(LOOK_SECONDS)
                return True
            if worker not in self._workers():
                return False

    def _workers(self) -> dict[str, int]:
        start = time.monotonic()
        if start - self._looked < LOOK_SECONDS:
            return self._alive
        while not (alive := self._ask_scheduler()):
            self.monitor.update("Waiting for Dask workers", time.monotonic() - start, WAIT_SECONDS)
            if time.monotonic() - start > WAIT_SECONDS:
                raise ConnectionError(f"The Dask scheduler has had no workers for {WAIT_SECONDS} s")
            time.sleep(LOOK_SECONDS)
        self._alive, self._looked = alive, time.monotonic()
        return alive

    def _ask_scheduler(self) -> dict[str, int]:
        if self.client.status != "running":
            raise ConnectionError("The Dask scheduler is gone")
        return self.client.nthreads()

    def _require_same_gfmr(self) -> None:
        found = self.client.run(version, "gfmr", on_error="return")
        for worker, theirs in found.items():
            if theirs != version("gfmr"):
                has = f"gfmr {theirs}" if isinstance(theirs, str) else "no gfmr"
                raise InputError(
                    f"The Dask worker {worker} has {has}, but this is gfmr {version('gfmr')}.\n"
                    "Start the scheduler and its workers from this environment."
                )


def _same(value: Any) -> Any:
    return value


def _call(function: Callable[[Any], Any], argument: Any) -> Any:
    return function(argument)
