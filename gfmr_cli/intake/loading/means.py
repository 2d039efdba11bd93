"""Each scan's mean over some sets of nodes, by another pass over the images."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError
from gfmr_cli.intake.loading.chunk_results import Image
from gfmr_cli.intake.loading.chunks import ChunkReader
from gfmr_cli.intake.plan import Plan
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.runtime.threads import Workers


@dataclass(frozen=True, eq=False)
class _ChunkMeans:
    means: list[NDArray]
    checksums: list[str]
    faults: dict[int, str]


@dataclass(frozen=True, eq=False)
class _Averager:
    nodes: NDArray  # of all sets, one after another, as an image is flattened
    sizes: NDArray

    def summarise(self, scans: NDArray, images: Iterable[Image]) -> _ChunkMeans:
        chunk, starts = _ChunkMeans([], [], {}), np.cumsum(self.sizes) - self.sizes
        for scan, image in zip(scans.tolist(), images, strict=True):
            if isinstance(image, InputError):
                chunk.faults[scan] = str(image)
                continue
            values, sizes = image[0].take(self.nodes).astype(float), self.sizes
            if not (seen := np.isfinite(values)).all():
                values[~seen], sizes = 0, np.add.reduceat(seen, starts, dtype=int)
            with np.errstate(invalid="ignore"):
                chunk.means.append(np.add.reduceat(values, starts) / sizes)
            chunk.checksums.append(image[1])
        return chunk


def read_means(
    plan: Plan,
    sets: Sequence[NDArray],
    checksums: list[str],
    workers: Workers,
    monitor: Monitor,
    stage: str = "Reading the clusters' values",
) -> NDArray:
    """Return the means of the observed values, scans × sets. A set lists its nodes in C order.

    Images that no longer have their `checksums` are refused.
    """
    shape, every_scan = plan.space.shape, np.arange(len(plan.scans))
    nodes = np.ravel_multi_index(np.unravel_index(np.concatenate(sets), shape), shape, order="F")
    averager, means = _Averager(nodes, np.array([len(x) for x in sets])), list[NDArray]()
    reader = ChunkReader(plan.source, plan.scans, workers, monitor, stage)
    for chunk in reader.by_chunk(averager.summarise, every_scan):
        if chunk.faults:
            raise InputError(chunk.faults[min(chunk.faults)])
        for mean, checksum in zip(chunk.means, chunk.checksums, strict=True):
            if checksum != checksums[len(means)]:
                raise InputError(f"{plan.scans[len(means)].name} has changed since the fit.")
            means.append(mean)
    return np.array(means)
