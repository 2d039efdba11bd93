"""Reading a study's scans chunk by chunk, on threads or on Dask workers.

The chunks depend on the study alone, and are added up in their order. So the sums have the same
bits wherever each chunk was read.
"""

from __future__ import annotations

import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, InputErrors
from gfmr_cli.intake.loading.chunk_results import ChunkResult, ChunkSummariser, Image, load
from gfmr_cli.intake.loading.scan_file import ScanFile
from gfmr_cli.intake.pairing.roster import Scan
from gfmr_cli.model.nodewise.accumulator import Accumulator
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.runtime.threads import Workers, ordered_map
from gfmr_cli.spaces.base import Loader, ReadTask, Source

MOST_CHUNKS, USUAL_CHUNKS = 256, 10
CHUNK_SIZES = 8, 64  # scans, as far as MOST_CHUNKS allows
MOST_THREADS = 8  # Each holds a chunk's sums, and more would wait for the disk.

Stamps = list[tuple[int, int] | None]


class HasFaults(Protocol):
    """A summary of a chunk, which says why any of its scans could not be read."""

    @property
    def faults(self) -> Mapping[int, str]: ...


Summary = TypeVar("Summary", bound=HasFaults)
Work = Callable[[NDArray, Iterable[Image]], Summary]  # from a chunk's scans and their images


@dataclass(frozen=True, eq=False)
class _WholeImage:
    image: Image
    faults: Mapping[int, str]

    @classmethod
    def of(cls, scans: NDArray, images: Iterable[Image]) -> _WholeImage:
        (image,) = images
        return cls(image, {int(scans[0]): str(image)} if isinstance(image, InputError) else {})


class ChunkReader:
    """One pass over a study's images."""

    def __init__(
        self,
        source: Source,
        scans: Sequence[Scan],
        workers: Workers,
        monitor: Monitor,
        stage: str = "Reading",
    ) -> None:
        self.source, self.workers, self.monitor, self.stage = source, workers, monitor, stage
        self.indices = np.array([scan.index for scan in scans])
        self._done, self._lock, self._stopped = 0, threading.Lock(), False
        self._has_warned = False
        self._first: Image | None = None  # kept, so that its file is read once

    def read(
        self,
        accumulator: Accumulator,
        scan_files: Sequence[ScanFile] = (),
        counts_nonzero: bool = False,
    ) -> ChunkResult:
        """Add every scan to the accumulator. All files that cannot be read are refused together."""
        every_scan, are_files = np.arange(len(self.indices)), self.source.read_task is not None
        images = self._images(every_scan, 1 if are_files else self.workers.threads)
        first = self._first = self._fetch(0) if self._are_on_workers else next(images)
        if isinstance(first, InputError):
            refuse_faults(
                str(x) for x in itertools.chain([first], images) if isinstance(x, InputError)
            )
        assert isinstance(first, tuple)
        summariser = ChunkSummariser.of(accumulator, first[0], self.source.space, scan_files)
        summariser = replace(summariser, counts_nonzero=counts_nonzero)
        stays_here = accumulator.store is not None or bool(scan_files)
        total, work = summariser.empty(every_scan, accumulator.partial_sums), summariser.summarise
        for result in (
            self.by_chunk(work, accumulator.best_order, stays_here)
            if are_files
            else [work(every_scan, itertools.chain([first], images))]
        ):
            total.merge(result)
        refuse_faults(total.faults[scan] for scan in sorted(total.faults))
        return total

    def values(self) -> Iterator[NDArray]:
        """Yield each scan's values. This is for a few scans, which one pass has checked."""
        every_scan = np.arange(len(self.indices))
        images = (
            map(self._fetch, every_scan.tolist())
            if self._are_on_workers
            else self._images(every_scan, 1)
        )
        for image in images:
            if isinstance(image, InputError):
                raise image
            yield image[0]

    @property
    def _are_on_workers(self) -> bool:
        """Whether even single scans are read by workers, as those of a store are."""
        return self.source.is_packed and not self.workers.are_local

    def _fetch(self, scan: int) -> Image:
        (fetched,) = self._on_workers(_WholeImage.of, [np.array([scan])])
        return fetched.image

    def by_chunk(
        self, work: Work[Summary], order: NDArray, stays_here: bool = False
    ) -> Iterable[Summary]:
        """Cut the scans, in this order, into chunks, and yield what `work` makes of each."""
        self._done = 0
        if self.source.read_task is None:  # A stack is read from end to end.
            return [work(order, self._images(order, self.workers.threads))]
        where = self._locally if self.workers.are_local or stays_here else self._on_workers
        return where(work, _chunks(order))

    def _images(self, scans: NDArray, threads: int) -> Iterator[Image]:
        def read(task: tuple[int, Loader]) -> Image:
            return self._first if task[0] == 0 and self._first else load(task[1])

        loaders = self.source.loaders(self.indices[scans].tolist())
        for image in ordered_map(read, zip(scans.tolist(), loaders, strict=True), threads):
            if self._stopped:
                raise InterruptedError
            self._count(1)
            yield image

    def _count(self, more: int) -> None:
        with self._lock:
            self._done += more
            self.monitor.update(self.stage, self._done, len(self.indices))

    def _locally(self, work: Work[Summary], chunks: Sequence[NDArray]) -> Iterator[Summary]:
        def read(chunk: NDArray) -> Summary:
            return work(chunk, self._images(chunk, 1))

        threads = min(self.workers.threads, MOST_THREADS)
        return ordered_map(read, chunks, threads, on_stop=self._stop)

    def _stop(self) -> None:
        self._stopped = True

    def _on_workers(self, work: Work[Summary], chunks: Sequence[NDArray]) -> Iterator[Summary]:
        """A chunk that a worker cannot read is read here, which also names any bad file."""
        read_task = self.source.read_task
        assert read_task

        def task(chunk: NDArray) -> tuple[NDArray, list[ReadTask], Stamps]:
            read_tasks = [read_task(i) for i in self.indices[chunk].tolist()]
            return chunk, read_tasks, _stamps(read_tasks)

        in_a_row, answers = 0, self.workers.map(_run_read_tasks, work, map(task, chunks))
        for done, (chunk, answer) in enumerate(zip(chunks, answers, strict=True), 1):
            if not isinstance(answer, Path):
                in_a_row = 0
                self._count(len(chunk))
                yield answer
                continue
            own = work(chunk, self._images(chunk, self.workers.threads))
            yield own
            if not own.faults:
                if not self._has_warned:
                    self.monitor.notice(
                        f"A Dask worker does not see {answer} as this machine does: there, the "
                        "file is missing, unreadable or different. This machine reads such files "
                        "itself, which takes longer."
                    )
                self._has_warned, in_a_row = True, in_a_row + 1
            if in_a_row > 3 * self.workers.slots:
                yield from self._locally(work, chunks[done:])
                return


def _chunks(order: NDArray) -> list[NDArray]:
    size = np.clip(len(order) / USUAL_CHUNKS, *CHUNK_SIZES)
    return np.array_split(order, min(int(np.ceil(len(order) / size)), MOST_CHUNKS))


def _run_read_tasks(
    work: Work[Summary], task: tuple[NDArray, list[ReadTask], Stamps]
) -> Summary | Path:
    """Summarise a chunk on a worker; or return a file that is absent, different or damaged."""
    chunk, read_tasks, stamps = task
    files = [file for read_task in read_tasks for file in read_task.files]
    for file, theirs, own in zip(files, stamps, _stamps(read_tasks), strict=True):
        if own is None or own != theirs:
            return file
    summary = work(chunk, (load(read_task.load) for read_task in read_tasks))
    faults = summary.faults
    return read_tasks[chunk.tolist().index(min(faults))].files[0] if faults else summary


def _stamps(read_tasks: Sequence[ReadTask]) -> Stamps:
    """Return each file's size and time of change. Elsewhere its path may name another file."""
    stamps: Stamps = []
    for file in (file for read_task in read_tasks for file in read_task.files):
        try:
            status = os.stat(file)
            stamps.append((status.st_size, int(status.st_mtime)))
        except OSError:
            stamps.append(None)
    return stamps


def refuse_faults(faults: Iterable[str]) -> None:
    errors = InputErrors()
    errors.messages += faults
    errors.raise_any()
