"""Arrays of scans × nodes that are never held whole: their columns are computed when asked for.

They stand in for a store's images, and for what a test derives from those. Sending one to a worker
sends only the way to compute it. Columns are computed in fixed panels, so they have the same bits
wherever and in whatever order that happens.
"""

from __future__ import annotations

import bisect
import tempfile
import threading
import uuid
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.runtime.block_runner import BlockRunner
from gfmr_cli.runtime.limits import require_disk, slices

MOST_IN_MEMORY = 200_000_000  # bytes
PANEL_VALUES = 4_000_000

Nodes = slice | NDArray
Arrays = Sequence[NDArray]  # each with a column for each of some nodes


class PanelCache:
    """The panels that this process has computed. Its copies in one process are one object."""

    _living: ClassVar = weakref.WeakValueDictionary[str, Any]()
    _making = threading.Lock()

    def __init__(self, name: str, n_panels: int) -> None:
        self.name, self.locks = name, [threading.Lock() for _ in range(n_panels)]
        self.is_filled, self.lock, self.last = (
            [False] * n_panels,
            threading.Lock(),
            threading.local(),
        )
        self.arrays: list[NDArray] = []
        self.file: IO[bytes] | None = None

    @classmethod
    def named(cls, name: str, n_panels: int) -> PanelCache:
        with cls._making:
            return cls._living.setdefault(name, cls(name, n_panels))

    def __reduce__(self) -> tuple[Any, ...]:
        return PanelCache.named, (self.name, len(self.locks))

    def __del__(self) -> None:
        if self.file:
            self.file.close()


@dataclass(frozen=True, eq=False)
class LazyPanels:
    """Some float32 arrays whose columns are computed together.

    Small arrays stay in memory. Panels of larger ones go to a scratch file if they are costly to
    compute, and are otherwise computed again each time.
    """

    compute: Callable[[Any], Arrays]  # for a panel's nodes
    heights: Sequence[int]
    panels: Sequence[slice]
    is_costly: bool
    takes_any_nodes: bool  # `compute` also takes an array of nodes.
    runner: BlockRunner
    cache: PanelCache

    @classmethod
    def of(
        cls,
        compute: Callable[[Any], Arrays],
        heights: Sequence[int],
        panels: Sequence[slice],
        runner: BlockRunner,
        is_costly: bool,
        takes_any_nodes: bool,
    ) -> LazyPanels:
        cache = PanelCache.named(uuid.uuid4().hex, len(panels))
        made = cls(compute, heights, panels, is_costly, takes_any_nodes, runner, cache)
        assert runner.workers
        runner.workers.keep(cache, made)
        return made

    @property
    def arrays(self) -> list[Any]:
        return [LazyArray(self, which) for which in range(len(self.heights))]

    @property
    def n_nodes(self) -> int:
        return self.panels[-1].stop

    @property
    def is_small(self) -> bool:
        return 4 * sum(self.heights) * self.n_nodes <= MOST_IN_MEMORY

    def panel(self, i: int, which: int) -> NDArray:
        """Return one array's i-th panel, which must not be changed."""
        cache = self.cache
        if self.is_small or self.is_costly:
            self.fill(i)
        if self.is_small:
            return cache.arrays[which][:, self.panels[i]]
        if getattr(cache.last, "number", None) != i:
            cache.last.number, cache.last.arrays = None, {}
            if not self.is_costly:
                cache.last.arrays = dict(enumerate(self.compute(self.panels[i])))
            cache.last.number = i
        if which not in cache.last.arrays:
            cache.last.arrays[which] = self._read(i, which)
        return cache.last.arrays[which]

    def fill(self, i: int, waits: bool = True) -> None:
        """Compute and keep a panel. Unless this `waits`, leave it to a thread that is at it."""
        if not self.cache.is_filled[i] and self.cache.locks[i].acquire(waits):
            try:
                if not self.cache.is_filled[i]:
                    self.put(i, self.compute(self.panels[i]))
            finally:
                self.cache.locks[i].release()

    def put(self, i: int, arrays: Arrays) -> None:
        cache, nodes = self.cache, self.panels[i]
        with cache.lock:
            if self.is_small and not cache.arrays:
                cache.arrays = [np.empty((x, self.n_nodes), np.float32) for x in self.heights]
            if not (self.is_small or cache.file):
                folder = self.runner.scratch or Path(tempfile.gettempdir())
                require_disk(
                    folder, 4 * sum(self.heights) * self.n_nodes, "A temporary copy of the images"
                )
                cache.file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        for which, values in enumerate(arrays):
            if self.is_small:
                cache.arrays[which][:, nodes] = values
                continue
            values = np.ascontiguousarray(values, np.float32)
            with cache.lock:
                self._file_at(i, which).write(values.data)
        cache.is_filled[i] = True

    def _read(self, i: int, which: int) -> NDArray:
        nodes = self.panels[i]
        values = np.empty((self.heights[which], nodes.stop - nodes.start), np.float32)
        with self.cache.lock:
            self._file_at(i, which).readinto(values.data)
        return values

    def _file_at(self, i: int, which: int) -> Any:
        before = sum(self.heights[:which]) * self.n_nodes
        assert self.cache.file
        self.cache.file.seek(4 * (before + self.heights[which] * self.panels[i].start))
        return self.cache.file


@dataclass(frozen=True, eq=False)
class LazyArray:
    """It offers `array[rows, nodes]` and `weights @ array`, as a float32 ndarray would."""

    source: LazyPanels
    which: int

    dtype = np.dtype(np.float32)
    __array_ufunc__ = None  # So numpy leaves `weights @ array` to this class.

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.heights[self.which], self.source.n_nodes

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: tuple[Any, Nodes]) -> NDArray:
        return self.source.runner.run(lambda: self._columns(index[1])[index[0]])

    def _columns(self, nodes: Nodes) -> NDArray:
        source = self.source
        if not (isinstance(nodes, slice) and nodes.step in (None, 1)):
            nodes = np.arange(source.n_nodes)[nodes]
            if source.takes_any_nodes:
                return np.ascontiguousarray(source.compute(nodes)[self.which], np.float32)
            return np.hstack([self._columns(slice(x, x + 1)) for x in nodes.tolist()])
        start, stop, _ = nodes.indices(source.n_nodes)
        values = np.empty((len(self), stop - start), np.float32)
        first = bisect.bisect_right(source.panels, start, key=lambda x: x.stop)
        for i in range(first, bisect.bisect_left(source.panels, stop, key=lambda x: x.start)):
            low, high = max(start, (own := source.panels[i]).start), min(stop, own.stop)
            part = source.panel(i, self.which)[:, low - own.start : high - own.start]
            for rows in slices(len(part), 512):  # The panel may be in Fortran order.
                values[rows, low - start : high - start] = part[rows]
        return values

    def __rmatmul__(self, weights: NDArray) -> NDArray:
        source = self.source
        if source.is_small:
            return source.runner.run(lambda: weights @ self._whole())
        numbers = range(len(source.panels))
        for i in numbers if source.is_costly and not source.runner.is_remote else ():
            source.fill(i, waits=False)
        parts = source.runner.map(lambda i: weights @ source.panel(i, self.which), numbers)
        return np.hstack(list(parts))

    def _whole(self) -> NDArray:
        for waits in False, True:
            for i in range(len(self.source.panels)):
                self.source.fill(i, waits)
        return self.source.cache.arrays[self.which]


def lazy_arrays(
    compute: Callable[[Nodes], Arrays],
    shape: tuple[int, int],
    count: int,
    runner: BlockRunner,
    is_costly: bool = False,
) -> list[Any]:
    """Return `count` arrays of one shape, whose columns at any nodes `compute` gives."""
    panels = slices(shape[1], PANEL_VALUES // (shape[0] * count * (1 + is_costly)))
    return LazyPanels.of(compute, [shape[0]] * count, panels, runner, is_costly, True).arrays


def runner_of(array: Any, scratch: Path | None = None) -> BlockRunner:
    """Return what runs work on the blocks of a lazy or an ordinary array."""
    return array.source.runner if isinstance(array, LazyArray) else BlockRunner(None, scratch)


def derive(
    runner: BlockRunner,
    function: Callable[[slice], tuple[Arrays, Arrays]],
    heights: Sequence[int],
    blocks: Sequence[slice],
    threads: int,
) -> tuple[list[Any], list[NDArray]]:
    """Join the two kinds of arrays that a function gives for each block of nodes.

    The first kind have these `heights`, which may be as large as the number of scans. They become
    float32, and are lazy if the runner's images are. The second kind are a few maps.
    """
    if not runner.workers:
        arrays = [scratch_array((x, blocks[-1].stop), runner.scratch) for x in heights]

        def fill(nodes: slice) -> Arrays:
            tall, maps = function(nodes)
            for array, values in zip(arrays, tall, strict=True):
                array[:, nodes] = values
            return maps

        return arrays, _joined(list(runner.map(fill, blocks, threads)))
    size = PANEL_VALUES // (sum(heights) * blocks[0].stop)
    runs = {blocks[x.start].start: blocks[x] for x in slices(len(blocks), size)}
    panels = [slice(run[0].start, run[-1].stop) for run in runs.values()]

    def both(panel: slice) -> tuple[Arrays, Arrays]:
        tall, maps = [], []
        for own, own_maps in map(function, runs[panel.start]):
            tall.append([x.astype(np.float32, copy=False) for x in own])
            maps.append(own_maps)
        return _joined(tall), _joined(maps)

    source = LazyPanels.of(lambda panel: both(panel)[0], heights, panels, runner, True, False)

    def keep(i: int) -> Arrays:
        tall, maps = both(panels[i])
        source.put(i, tall)
        return maps

    return source.arrays, _joined(list(runner.map(keep, range(len(panels)), threads)))


def _joined(parts: Sequence[Arrays]) -> list[NDArray]:
    return [np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)]


def scratch_array(shape: tuple[int, int], folder: Path | None) -> NDArray:
    """Return an empty float32 array: a memory map if it is large and there is a folder for it.

    The map's file has no name, so not even a killed run leaves it behind.
    """
    size = 4 * shape[0] * shape[1]
    if size <= MOST_IN_MEMORY or folder is None:
        return np.empty(shape, np.float32)
    require_disk(folder, size, "A temporary copy of the images")
    with tempfile.TemporaryFile(dir=folder) as file:
        return np.memmap(file, np.float32, "w+", shape=shape)
