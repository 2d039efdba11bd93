"""Both hemispheres in one fit. Each scan has two files, and the left vertices come first."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, InputErrors, count, listing
from gfmr_cli.graph import Graph
from gfmr_cli.options import Paths, as_paths
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces import base
from gfmr_cli.spaces.base import (
    Intent,
    Loader,
    OutcomeInput,
    OutcomeKind,
    SingleFileSpace,
    Source,
    Space,
)
from gfmr_cli.spaces.cifti.files import is_cifti
from gfmr_cli.spaces.composite import CompositeLayout, MeshPart
from gfmr_cli.spaces.layout import Mesh
from gfmr_cli.spaces.selectors import split_volume
from gfmr_cli.spaces.surface.files import read_header, read_mesh
from gfmr_cli.spaces.surface.gifti import contents_of, is_gifti
from gfmr_cli.spaces.surface.hemispheres import SideClue, pair_by_name, sides_of
from gfmr_cli.spaces.surface.meshes import MESH_FILE, assign_meshes
from gfmr_cli.spaces.surface.surfaces import Surfaces, SurfaceSpace

SIDES = {"left": "L", "right": "R"}
PREFIXES = "hemi-L_", "hemi-R_"
_NAMING_ADVICE = "Put lh. or rh., or hemi-L or hemi-R, in each file's name."


@dataclass(frozen=True)
class Bilateral(OutcomeKind):
    mesh: Paths | None
    zero_is_missing: bool

    name, plural = "hemispheres", "pairs of hemispheres"
    noun, node_nouns = "bilateral surface map", ("vertex", "vertices")
    has_two_files = True
    base_patterns = tuple(f"hemi-[LR]_{x}" for x in (*Surfaces.base_patterns, "m*.nii.gz"))

    def accepts(self, outcomes: OutcomeInput) -> bool:
        return bool(outcomes.files) and len(as_paths(self.mesh)) > 1

    def pair_up(self, files: Sequence[Path]) -> dict[Path, Path | None]:
        sides = {file: _side(file) for file in files}
        if unknown := [file for file, side in sides.items() if not side]:
            raise InputError(
                "There are two meshes, but the hemisphere of these files is unknown: "
                f"{listing(unknown, 3)}.\n{_NAMING_ADVICE}"
            )
        left, right = ([x for x in files if sides[x] == side] for side in SIDES)
        if not (left and right):
            raise InputError(
                f"There are two meshes, but every file is of the {sides[files[0]]} hemisphere.\n"
                "List the other hemisphere's files too, or use only one --mesh."
            )
        if not (pairs := pair_by_name(left, right)):
            raise InputError(
                f"The left and right files cannot be paired by name: {left[0]}; {right[0]}.\n"
                "Add a column of paths for each hemisphere to the table of covariates, and leave "
                "out --images."
            )
        paired = set(pairs.values())
        return {file: pairs.get(file) for file in files if file not in paired}

    def open(self, outcomes: OutcomeInput, errors: InputErrors, monitor: Monitor) -> Source | None:
        if unpaired := [file for file in outcomes.files if file not in outcomes.partners]:
            raise InputError(
                f"The other hemisphere's file is missing for {count(len(unpaired), 'subject')}: "
                f"{listing(unpaired)}.\n"
                "Add each missing file, or use --drop-missing to leave such subjects out."
            )
        files = [list(outcomes.files), [outcomes.partners[file] for file in outcomes.files]]
        first, second = (_side(paths[0]) for paths in files)
        if not (first or second):
            monitor.notice(f"The hemisphere of {files[0][0]} is unknown, so it is taken as left.")
        is_swapped = first == "right" or second == "left"
        by_side = dict(zip(SIDES, files[::-1] if is_swapped else files, strict=True))
        meshes = self._meshes({side: paths[0] for side, paths in by_side.items()}, monitor)
        halves = []
        for side, paths in by_side.items():
            kind = Surfaces(meshes[side], self.zero_is_missing)
            clue = SideClue(side, f"{kind.mesh} (the {side} mesh)")
            halves.append(kind.open(OutcomeInput(paths), errors, monitor, clue))
        left, right = halves
        return self._joined(left, right) if left and right else None

    def _meshes(self, examples: dict[str, Path], monitor: Monitor) -> dict[str, Path]:
        """Return the mesh file of each side. `examples` holds one scan's file for each side."""

        def fits(side: str, mesh: Mesh) -> bool:
            with suppress(InputError):
                return bool(read_header(examples[side], len(mesh.points)))
            return False

        if len(paths := as_paths(self.mesh)) > 2:
            raise InputError(f"There are {len(paths)} meshes. Use --mesh once for each hemisphere.")
        meshes = assign_meshes(paths, list(SIDES), fits, monitor)
        return {side: path for side, (path, _) in meshes.items()}

    def _joined(self, left: Source, right: Source) -> Source:
        assert isinstance(left.space, SurfaceSpace) and isinstance(right.space, SurfaceSpace)
        if len(left.names) != len(right.names):
            raise InputError(
                f"The left stack has {count(len(left.names), 'map')}, but the right one has "
                f"{len(right.names):,}.\n"
                "Each needs one map for every subject, in the same order."
            )

        def loaders(wanted: Sequence[int]) -> Iterator[Loader]:
            pairs = zip(left.loaders(wanted), right.loaders(wanted), strict=True)
            return (partial(_load_both, *pair) for pair in pairs)

        def read_task(i: int) -> base.ReadTask:
            assert left.read_task and right.read_task
            one, other = left.read_task(i), right.read_task(i)
            return base.ReadTask(one.files + other.files, partial(_load_both, one.load, other.load))

        right.space.suffix = left.space.suffix
        space = BilateralSpace(self, left.space, right.space)
        return Source(space, left.names, loaders, read_task=left.read_task and read_task)

    def restore(self, folder: Path, shape: tuple[int, ...], suffix: str) -> BilateralSpace:
        kind = Surfaces(None, self.zero_is_missing)
        files = [folder / (prefix + MESH_FILE) for prefix in PREFIXES]
        left, right = (SurfaceSpace(kind, read_mesh(x), suffix, sides_of(x)) for x in files)
        return BilateralSpace(self, left, right)


class BilateralSpace(Space):
    """Two `SurfaceSpace`s as one. Each array is stored in two files, one for each of them."""

    edges_per_node = 3.0

    def __init__(self, kind: Bilateral, left: SurfaceSpace, right: SurfaceSpace) -> None:
        self.kind, self.halves, self.suffix = kind, (left, right), left.suffix
        sizes = left.shape[0], right.shape[0]
        self.shape = (sum(sizes),)
        nodes = self._split(np.arange(sum(sizes)))
        parts = list(map(MeshPart, (left.mesh, right.mesh), nodes, SIDES))
        letters = np.repeat(list(SIDES.values()), sizes)
        self.layout = CompositeLayout(parts, None, letters, "hemisphere")

    def _split(self, values: NDArray) -> list[NDArray]:
        return np.split(values, self.halves[0].shape)

    def graph(self, inside: NDArray) -> Graph:
        return Graph.side_by_side(list(map(SurfaceSpace.graph, self.halves, self._split(inside))))

    @property
    def neighbours_text(self) -> str:
        return "neighbouring vertices of each hemisphere"

    def by_side(self, paths: Sequence[Path], option: str) -> list[tuple[SingleFileSpace, Path]]:
        """One file serves both hemispheres if it is a CIFTI file, or if it is given twice."""
        if len(set(paths)) == 1 and (len(paths) == 2 or is_cifti(paths[0])):
            return [(half, paths[0]) for half in self.halves]
        by_side = {_side(path): path for path in paths}
        if len(paths) != 2 or by_side.keys() != SIDES.keys():
            raise InputError(
                f"With both hemispheres, use {option} twice, with one file for each hemisphere. "
                f"You gave {listing(paths)}." + f"\n{_NAMING_ADVICE}" * ("" in by_side)
            )
        return [(half, by_side[side]) for half, side in zip(self.halves, SIDES, strict=True)]

    def read_roi(self, paths: Sequence[Path], select: base.MaskRule) -> NDArray:
        """An ROI may lie in one hemisphere alone, which its file must name."""
        inside = np.zeros(self.shape, bool)
        for path in paths:
            sides = list(SIDES) if is_cifti(path) or paths.count(path) > 1 else [_side(path)]
            if not any(sides):
                raise InputError(
                    f"gfmr cannot tell which hemisphere {path} belongs to.\n{_NAMING_ADVICE}"
                )
            for side, half, part in zip(SIDES, self.halves, self._split(inside), strict=True):
                part |= half.read_mask(path, select) if side in sides else False
        return inside

    def geometry(self) -> bytes:
        return b"|".join(half.geometry() for half in self.halves)

    def file_names(self, name: str) -> list[str]:
        return [prefix + name for prefix in PREFIXES]

    def files(
        self, name: str, values: NDArray, intent: Intent | None = None
    ) -> Iterator[tuple[str, bytes]]:
        contents = map(SurfaceSpace.encode, self.halves, self._split(values), (intent, intent))
        return zip(self.file_names(name), contents, strict=True)

    def read(self, folder: Path, name: str) -> NDArray:
        paths = (folder / x for x in self.file_names(name))
        return np.concatenate(list(map(SurfaceSpace.decode, self.halves, paths)))

    def load_named(self, folder: Path, name: str) -> Any:
        paths = (folder / x for x in self.file_names(name))
        return dict(zip(SIDES.values(), map(SurfaceSpace.load, self.halves, paths), strict=True))

    def base_files(self, inside: NDArray, mean: NDArray) -> Iterator[tuple[str, bytes]]:
        files = map(SurfaceSpace.base_files, self.halves, self._split(inside), self._split(mean))
        for prefix, of_half in zip(PREFIXES, files, strict=True):
            yield from ((prefix + name, content) for name, content in of_half)


def _side(path: Path) -> str:
    """Return "left", "right" or "", by the file's name or else by its metadata.

    A conflict between the two is reported later, when the file is opened.
    """
    file = split_volume(path)[0]
    sides = sides_of(file) or (is_gifti(file) and sides_of(file, contents_of(file).structure))
    return sides[0].side if sides else ""


def _load_both(left: Loader, right: Loader) -> NDArray:
    return np.concatenate([left(), right()])
