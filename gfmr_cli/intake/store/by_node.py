"""All of a study's scans at some nodes, read from the parts of a store."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.intake.store.manifest import UNSCALED
from gfmr_cli.intake.store.parts import Part, scaled
from gfmr_cli.intake.store.reading import PackedScan
from gfmr_cli.model.dataset import where_all_known
from gfmr_cli.model.nodewise.base import EFFECT
from gfmr_cli.model.nodewise.second_pass import Layers
from gfmr_cli.spaces.base import Source


@dataclass(frozen=True, eq=False)
class _PartScans:
    """The scans that a study takes from one part."""

    part: Part
    rows: slice | NDArray  # in the part
    places: slice | NDArray  # in the study
    backgrounds: NDArray
    scaling: NDArray | None  # their slopes, intercepts and divisors, if any is scaled

    @classmethod
    def of(cls, scans: Sequence[PackedScan], places: Sequence[int]) -> _PartScans:
        scaling = np.array([x.entry.scaling for x in scans])
        return cls(
            scans[0].part,
            _as_index([x.row for x in scans]),
            _as_index(places),
            np.array([np.nan if x.entry.is_nan_outside else 0 for x in scans], np.float32),
            scaling.T if (scaling != UNSCALED).any() else None,
        )

    def read_into(self, values: NDArray, nodes: NDArray) -> None:
        is_kept, stored = self.part.at_nodes(nodes)
        stored = stored[:, self.rows]
        if self.scaling is not None:
            stored = scaled(stored, self.scaling)
        if not is_kept.all():
            whole = np.tile(self.backgrounds.astype(values.dtype), (len(nodes), 1))
            whole[is_kept], stored = stored, whole
        values[:, self.places] = stored


@dataclass(frozen=True, eq=False)
class NodeReader:
    """It holds no values, and so is cheap to send to a worker."""

    parts: Sequence[_PartScans]
    n_scans: int
    dtype: np.dtype

    @classmethod
    def of(cls, scans: Sequence[PackedScan]) -> NodeReader:
        places = defaultdict(list)
        for place, scan in enumerate(scans):
            places[scan.part.layout.number].append(place)
        parts = [_PartScans.of([scans[i] for i in own], own) for own in places.values()]
        return cls(parts, len(scans), np.result_type(*{x.entry.dtype for x in scans}))

    def __call__(self, nodes: NDArray) -> NDArray:
        """Return the n×m values, in Fortran order. The nodes are numbered in C order."""
        if (np.diff(nodes) <= 0).any():
            rising, places = np.unique(nodes, return_inverse=True)
            return self(rising).T[places].T
        values = np.empty((len(nodes), self.n_scans), self.dtype)
        for part in self.parts:
            part.read_into(values, nodes)
        return values.T


@dataclass(frozen=True, eq=False)
class StoreLayers:
    """The outcome and any other layers, each from a store of its own."""

    readers: Mapping[str, NodeReader]  # by the layer's name
    shape: tuple[int, ...]

    @classmethod
    def of(cls, sources: Mapping[str, Source], indices: Sequence[int]) -> StoreLayers | None:
        """Return the layers of these scans; or None, unless every source is a store."""
        if not all(source.is_packed for source in sources.values()):
            return None
        scans = {x: cast(list[PackedScan], list(y.loaders(indices))) for x, y in sources.items()}
        return cls(
            {name: NodeReader.of(x) for name, x in scans.items()}, sources[EFFECT].space.shape
        )

    def __call__(self, nodes: NDArray) -> Layers:
        """Return the layers at these places of a scan's row, which is in Fortran order."""
        in_c_order = np.ravel_multi_index(np.unravel_index(nodes, self.shape, "F"), self.shape)
        layers = {name: read(in_c_order) for name, read in self.readers.items()}
        return layers | {EFFECT: where_all_known(layers)}


def _as_index(numbers: Sequence[int]) -> slice | NDArray:
    is_run = (np.diff(numbers) == 1).all()
    return slice(numbers[0], numbers[-1] + 1) if is_run else np.array(numbers)
