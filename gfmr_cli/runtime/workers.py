"""Workers on other machines, through dask.distributed."""

import asyncio
import itertools
import logging
import operator
import time
import warnings
import weakref
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, wait
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

from gfmr_cli.errors import InputError
from gfmr_cli.runtime.progress import SILENT, Monitor
from gfmr_cli.runtime.threads import Actor, Item, Result, Shared, Workers

CONNECT_SECONDS = 5
WAIT_SECONDS = 60  # to wait when the scheduler has no workers
POLL_SECONDS = 1.0  # between requests for the scheduler's list of workers
MAX_TRIES = 4  # per task, so that one task cannot kill worker after worker
_SCHEDULER_GONE = "The Dask scheduler is gone"


@contextmanager
def open_workers(
    threads: int | None, scheduler: str | None, monitor: Monitor = SILENT
) -> Iterator[Workers]:
    """Yield local threads, or the workers of the Dask scheduler at the address `scheduler`."""
    if scheduler is None:
        yield Workers(threads)
        return
    # Notices ignore `quiet`, which may come with the address from someone else's config file.
    monitor.notice(f"This study's data will be sent to the Dask scheduler at {scheduler}.")
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install it with: pip install distributed"
        ) from None
    try:
        client = distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler} ({error}).\n"
            "Check the address, or leave out --scheduler to run here."
        ) from None
    with closing(client):
        try:
            yield DaskWorkers(client, threads, monitor)
        except BaseException:
            _abandon(client)
            raise


def _abandon(client: Any) -> None:
    """Close the client at once. An orderly close would first upload all that is queued."""
    if client.status == "running" and (stream := client.scheduler_comm) is not None:
        client.status = "closing"  # Otherwise the client would connect again.
        client.loop.add_callback(stream.abort)
    log = logging.getLogger("distributed.client")  # It prints a traceback if it was reconnecting.
    was_disabled, log.disabled = log.disabled, True
    try:
        client.close()
    finally:
        log.disabled = was_disabled


@dataclass
class _Task:
    item: Any
    worker: str
    future: Any
    tries: int = 1


class DaskWorkers(Workers):
    """Runs tasks on Dask workers, each of which holds its own copy of the shared data.

    Every task is pinned to a worker. Otherwise Dask would drop idle copies and send them again, and
    would move tasks away from the state that they change. As a result, this class must itself
    resubmit the tasks of a lost worker.
    """

    are_local = False

    def __init__(self, client: Any, threads: int | None, monitor: Monitor) -> None:
        super().__init__(threads)
        self.client, self.monitor = client, monitor
        self._alive: dict[str, int] = {}  # threads, by worker
        self._last_poll = -POLL_SECONDS
        self._copies: dict[int, tuple[Any, Any, dict[str, Any]]] = {}  # value, source, copies
        self._kept = weakref.WeakKeyDictionary[Any, Any]()  # values, by their owners
        self.slots = sum(self._workers().values())
        self._require_same_gfmr()

    def remote_threads(self) -> int:
        threads = min(self._workers().values())
        return threads if 2 * threads >= self.threads else 0

    def map(
        self, function: Callable[[Shared, Item], Result], shared: Shared, items: Iterable[Item]
    ) -> Iterator[Result]:
        """Yield `function(shared, item)` for each item, in order.

        If `shared` is a tuple, its members are sent separately, so that a member that the next call
        also uses is not sent again.
        """
        copy_on, waiting = self._broadcast(shared), deque[_Task]()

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
            while not (results := self._fetch([task.future], [task.worker])):
                if task.tries == MAX_TRIES:
                    raise ConnectionError(
                        "Dask workers keep dying on the same task; give them more memory"
                    )
                task = start(task.item, task.tries + 1)
            yield results.pop()

    def keep(self, value: object, owner: object) -> None:
        self._kept[owner] = value

    def start_actors(
        self, make: Callable[[Shared, Item], Actor], shared: Shared, items: Sequence[Item]
    ) -> Callable[[Any], Any]:
        copy_on = self._broadcast(shared)
        slots = itertools.cycle(Counter(self._workers()).elements())
        hosts = list(itertools.islice(slots, len(items)))
        assigned = zip(hosts, items, strict=True)
        actors = [(host, self._submit(host, make, copy_on(host), item)) for host, item in assigned]

        def call_all(message: Any) -> Any:
            futures = [self._submit(host, operator.call, actor, message) for host, actor in actors]
            if not (results := self._fetch(futures, hosts)):
                raise ConnectionError(
                    "A Dask worker was lost, and with it the ADMM's progress on its scans; run the "
                    "command again"
                )
            return sum(results)

        return call_all

    def _broadcast(self, shared: Any) -> Callable[[str], Any]:
        """Return a function that gives a worker's copy of `shared`, sending it on first use.

        Copies from earlier calls that this call does not use are freed, unless they are to `keep`.
        """
        parts = shared if isinstance(shared, tuple) else (shared,)
        # Unlike scattered data, a task's result is recomputed if all its holders are lost.
        copies = self._copies = {
            id(part): self._copies.get(id(part)) or (part, self._submit(None, _identity, part), {})
            for part in (*parts, *self._kept.values())
        }

        def copy_on(worker: str) -> Any:
            for _, source, by_worker in copies.values():
                if worker not in by_worker:
                    by_worker[worker] = self._submit(worker, _identity, source)
            here = [copies[id(part)][2][worker] for part in parts]
            return here if isinstance(shared, tuple) else here[0]

        return copy_on

    def _submit(self, worker: str | None, function: Callable[..., Any], *arguments: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph|Large object")
            return self.client.submit(function, *arguments, workers=worker and [worker], pure=False)

    def _fetch(self, futures: list[Any], hosts: list[str]) -> list[Any] | None:
        """Return the tasks' results, or None if one of their workers is lost.

        The download is begun once and has no time limit. It runs in the client's own thread, while
        this one watches the workers and can be interrupted. The tasks' errors are raised.
        """
        if not self._are_alive(hosts):
            return None
        loop = self.client.loop.asyncio_loop
        download = asyncio.run_coroutine_threadsafe(self._gather(futures), loop)
        try:
            while not wait([download], POLL_SECONDS).done:
                if not self._are_alive(hosts):
                    return None
            return download.result()
        except (OSError, CancelledError, asyncio.CancelledError):
            if any(future.status == "error" for future in futures):
                raise
            raise ConnectionError(_SCHEDULER_GONE) from None
        finally:
            download.cancel()

    async def _gather(self, futures: list[Any]) -> list[Any]:
        for future in futures:  # Unlike the wait in `gather`, this one can be cancelled cleanly.
            await future.exception(asynchronous=True)
        return await self.client.gather(futures, asynchronous=True)

    def _are_alive(self, hosts: list[str]) -> bool:
        return self._workers().keys() >= set(hosts)

    def _workers(self) -> dict[str, int]:
        """Return each live worker's number of threads, waiting for a worker if there is none."""
        start = time.monotonic()
        if start - self._last_poll < POLL_SECONDS:
            return self._alive
        while not (alive := self._ask_scheduler()):
            self.monitor.update("Waiting for Dask workers", time.monotonic() - start, WAIT_SECONDS)
            if time.monotonic() - start > WAIT_SECONDS:
                raise ConnectionError(f"The Dask scheduler has had no workers for {WAIT_SECONDS} s")
            time.sleep(POLL_SECONDS)
        self._alive, self._last_poll = alive, time.monotonic()
        return alive

    def _ask_scheduler(self) -> dict[str, int]:
        if self.client.status == "running":
            with suppress(OSError):
                return self.client.nthreads()
        raise ConnectionError(_SCHEDULER_GONE)

    def _require_same_gfmr(self) -> None:
        versions = self.client.run(version, "gfmr", on_error="return")
        for worker, their_version in versions.items():
            if their_version != version("gfmr"):
                has = f"gfmr {their_version}" if isinstance(their_version, str) else "no gfmr"
                raise InputError(
                    f"The Dask worker {worker} has {has}, but this is gfmr {version('gfmr')}.\n"
                    "Start the scheduler and its workers from this environment."
                )


def _identity(value: Any) -> Any:
    return value
