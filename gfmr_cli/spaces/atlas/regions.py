"""An atlas: the region that each node lies in, and the regions' names."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, listing
from gfmr_cli.options import Paths, as_paths
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.atlas import annot
from gfmr_cli.spaces.atlas.region_names import read_names
from gfmr_cli.spaces.base import SingleFileSpace, Space
from gfmr_cli.spaces.composite import CompositeLayout


@dataclass(frozen=True, eq=False)
class Atlas:
    numbers: NDArray  # the space's shape, without time; 0 or less is no region
    names: dict[int, str]

    def name(self, number: int) -> str:
        return self.names.get(number, f"region {number}")

    def regions_in(self, space: Space, inside: NDArray) -> tuple[NDArray, list[dict[str, object]]]:
        """Number the regions in a mask from 1. Return each node's, or 0, and the columns of each.

        Both hemispheres' files may use one number, but each hemisphere's region is its own.
        """
        numbers = np.broadcast_to(self.numbers.T, inside.T.shape).T[inside]
        is_named, layout, sides = numbers > 0, space.layout, np.full(len(numbers), "")
        if isinstance(layout, CompositeLayout) and layout.part_column == "hemisphere":
            sides = layout.parts[inside]
        keys = np.rec.fromarrays([sides[is_named], numbers[is_named]])
        regions, (distinct, which) = np.zeros(len(numbers), int), np.unique(keys, False, True)
        regions[is_named] = which + 1
        return regions, [
            {"region": self.name(number)} | ({"hemisphere": side} if side else {})
            for side, number in distinct.tolist()
        ]

    def notice_mismatch(self, inside: NDArray, monitor: Monitor) -> None:
        """Give a notice if the atlas covers little of the mask, or has regions without a name."""
        covered = (self.numbers.T > 0) & inside.T
        if (fraction := covered.sum() / inside.sum()) < 0.25:
            monitor.notice(
                f"The atlas covers only {fraction:.0%} of the mask. Check that it is in the same "
                "space as the images."
            )
        present = np.unique(self.numbers[self.numbers > 0]).tolist()
        if self.names and (unnamed := [x for x in present if x not in self.names]):
            monitor.notice(
                f"The atlas's labels have no name for these region numbers: {listing(unnamed)}. If "
                "the labels are for another version of the atlas, their other names may be wrong "
                "too."
            )


def read_atlas(paths: Paths, labels: Path | None, space: Space) -> Atlas:
    """Read an atlas from one file, or one for each hemisphere. `labels` names its regions."""
    parts = space.by_side(as_paths(paths), "--atlas")
    atlas, *others = (_read(path, labels, part) for part, path in parts)
    for other in others:  # The two hemispheres may give one number different names.
        present = np.unique(other.numbers[other.numbers > 0]).tolist()
        shift = max([atlas.numbers.max(), *atlas.names])
        if all(atlas.name(x) == other.name(x) for x in present):
            shift = 0
        names = {x + shift: other.name(x) for x in present if shift}
        numbers = np.where(other.numbers > 0, other.numbers + shift, 0)
        atlas = Atlas(np.concatenate([atlas.numbers, numbers]), atlas.names | names)
    return atlas


def _read(path: Path, labels: Path | None, space: SingleFileSpace) -> Atlas:
    values, names = space.read_regions(path)
    if (np.abs(values - values.round()) > 1e-3).any():
        raise InputError(f"The atlas {path} must hold whole region numbers, but has fractions.")
    if not (values > 0).any():
        raise InputError(
            f"No region of the atlas {path} lies within the images.\n"
            "Use an atlas that is in the same space as the images."
        )
    numbers = values.round().astype(int)
    if labels:
        shift = annot.NUMBER_OFFSET if path.suffix == ".annot" else 0
        listed = read_names(labels, set((np.unique(numbers[numbers > 0]) - shift).tolist()))
        names = {number + shift: name for number, name in listed.items()}
    return Atlas(numbers, names)
