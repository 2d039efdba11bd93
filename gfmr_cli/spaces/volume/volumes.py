"""Images on a voxel grid: 2-D, 3-D, or 3-D over time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, InputErrors, count
from gfmr_cli.graph import Graph
from gfmr_cli.qc.labels import notice_odd_labels
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces import base, image_files
from gfmr_cli.spaces.base import Loader, OutcomeInput, OutcomeKind, SingleFileSpace, Source
from gfmr_cli.spaces.image_files import ImageFile, ImageOpenerCache
from gfmr_cli.spaces.layout import ReferenceImage, Voxels
from gfmr_cli.spaces.volume.grids import Downsampler, Grid, Reorientation
from gfmr_cli.spaces.volume.orientation import is_oriented, orientation_notices
from gfmr_cli.spaces.volume.skeletons import skeleton_notice

_EDGES_PER_AXIS = {6: 1, 18: 3, 26: 4.4}  # of a voxel, by connectivity
THICK = 1.75  # A voxel's longest side over its shortest, from which there is a notice.


@dataclass(frozen=True)
class Volumes(OutcomeKind):
    downsample: int
    connectivity: int
    zero_is_missing: bool
    spacing_weights: bool
    resample_mask: bool

    name, noun, node_nouns = "volume", "image", ("voxel", "voxels")
    extensions = "nii", "img", "hdr", "mgh", "mgz", "head", "brik"
    base_patterns = "mask.nii.gz", "mean.nii.gz", "count.nii.gz"

    def accepts(self, outcomes: OutcomeInput) -> bool:
        return bool(outcomes.files)

    def open(self, outcomes: OutcomeInput, errors: InputErrors, monitor: Monitor) -> Source | None:
        """Check the images' headers and grids. A single path is a stack along its last axis."""
        paths, opener, files = outcomes.files, ImageOpenerCache(), []
        for done, path in enumerate(paths, 1):
            with errors.collect():
                files.append(opener(path))
            monitor.update("Checking headers", done, len(paths))
        if not files:
            return None
        first, reorientations = _align(files, errors)
        shape = first.shape if len(paths) > 1 else first.shape[:-1]
        described = f"{first.path} is {base.shape_text(first.shape)}"
        if not 1 <= len(shape) <= 4:
            raise InputError(f"{described}; a scan may have 1 to 4 axes.")
        image_files.check_size(first.path, shape)
        space = VolumeSpace(self, first, shape, self.downsample)
        if len(first.shape) >= 3 and _looks_like_surface(shape[:3]):
            space.graph_warning = (
                f"{described}, which is the shape of values on a surface.\n"
                "Name the surface with --mesh, or supply a graph with --edges and --edges-mode "
                "replace."
            )
        if len(paths) > 1 and first.is_bucket:
            monitor.notice(
                f"Each image holds {first.shape[-1]} volumes, and its header gives no time step "
                "with a unit, so the volumes may be components or statistics. They are fitted as a "
                "time series, in which each volume is smoothed with the next. To fit only one, use "
                "--volume N, counted from 0."
            )
        if len(paths) == 1 and first.offset is not None and len(first.shape) <= 3:
            raise InputError(
                f"{paths[0]} is one volume, and so only one subject.\n"
                "Leave out --volume or [N], and gfmr will read each volume of the file as a "
                "subject."
            )
        if any(np.array(space.fine.shape[:3]) % space.downsampler.sides):
            monitor.notice(
                f"--downsample {self.downsample} reduces the images from {base.shape_text(shape)} "
                f"to {base.shape_text(space.shape)}; the planes left over at the far ends are "
                "dropped."
            )
        if len(shape) > 2 and not space.graph_warning:
            for notice in orientation_notices(files):
                monitor.notice(notice)
        if len(paths) == 1:
            names = [f"{paths[0]}[{i}]" for i in range(first.shape[-1])]
            notice_odd_labels(names, first.labels(), monitor)
            scalings = dict.fromkeys(range(len(names)), first.scaling)
            return Source(space, names, partial(_from_stack, first, space), scalings=scalings)
        notice_odd_labels([x.path for x in files], [", ".join(x.labels()) for x in files], monitor)

        def loaders(wanted: Sequence[int]) -> Iterator[Loader]:
            return (partial(_load, space, files[i], reorientations[i]) for i in wanted)

        def read_task(i: int) -> base.ReadTask:
            load = partial(_reopen, space, task_opener, paths[i].absolute(), reorientations[i])
            return base.ReadTask((files[i].path.absolute(),), load)

        task_opener = ImageOpenerCache()
        scalings = {i: x.scaling for i, x in enumerate(files) if x.scaling != (1, 0)}
        return Source(space, list(map(str, paths)), loaders, read_task=read_task, scalings=scalings)

    def restore(self, folder: Path, shape: tuple[int, ...], suffix: str) -> VolumeSpace:
        mask = ImageOpenerCache()(folder / (base.MASK + suffix))
        return VolumeSpace(self, mask, shape, downsample=1)

    def preprocessing_sentences(self) -> list[str]:
        sentence = f"Images were first averaged in blocks of {self.downsample} voxels a side."
        return [sentence] if self.downsample > 1 else []


class VolumeSpace(SingleFileSpace):
    kind: Volumes
    layout: Voxels
    suffix, has_lines = ".nii.gz", True

    def __init__(
        self, kind: Volumes, file: ImageFile, shape: tuple[int, ...], downsample: int
    ) -> None:
        """`shape` is that of one scan in `file`, before downsampling."""
        self.kind, self.fine = kind, Grid.of(shape, file.image.affine)
        self._file_header, self._file_shape = file.image.header, shape
        self.downsampler = Downsampler.of(downsample, self.fine.shape)
        self.shape = self.downsampler.shape(self.fine.shape)[: len(shape)]
        self.affine = self.fine.affine @ self.downsampler.to_fine
        self._header = header = _fresh_header(file.image, self.shape, self.downsampler.to_fine)
        # The affine as the maps' header rounds it, so that a report drawn from them later agrees.
        self.layout = Voxels(self.shape, header.get_best_affine(), file.millimetres or 1.0)
        self.edges_per_node = _EDGES_PER_AXIS[kind.connectivity] * len(self.shape)
        self.values_per_node, self._is_oriented = downsample**3, is_oriented(file)
        sides = np.linalg.norm(self.layout.affine[:3, : min(len(shape), 3)], axis=0)
        self._spacing = sides * self.layout.millimetres
        joined = self._spacing[np.array(self.shape[:3]) > 1]
        if len(joined) and joined.max() >= THICK * joined.min() and not kind.spacing_weights:
            self.graph_notice = (
                f"The voxels are {'×'.join(f'{x:.3g}' for x in self._spacing)} mm, but they are "
                "treated as cubes: any smoothing is as strong across slices as within them. Use "
                "--spacing-weights to smooth less between voxels that are further apart."
            )

    def graph(self, inside: NDArray) -> Graph:
        spacing = self._spacing if self.kind.spacing_weights else None
        return Graph.grid(inside, self.kind.connectivity, spacing)

    def mask_notice(self, inside: NDArray) -> str:
        return skeleton_notice(inside, self.kind.connectivity)

    def order_warning(self, path: Path) -> str:
        with suppress(InputError):  # A table of edges is no image.
            if self._is_oriented and len(self.shape) > 2:
                return " ".join(orientation_notices([ImageOpenerCache()(path)]))
        return ""

    @property
    def neighbours_text(self) -> str:
        weighted = ", weighted by inverse distance" * self.kind.spacing_weights
        if len(self.shape) <= 2:
            return f"neighbouring pixels{weighted}"
        return f"neighbouring voxels ({self.kind.connectivity}-connected{weighted})"

    def read_regions(self, path: Path) -> base.Regions:
        """Look the regions up by world coordinates, so that the atlas may be on any grid."""
        return self.layout.sample(image_files.read_backdrop(path, "--atlas")), {}

    def read_mask(self, path: Path, select: base.MaskRule) -> NDArray:
        """Read a mask on the images' grid, on the downsampled one, or if allowed on any other.

        When a mask is downsampled, a block is inside if at least half of its voxels are.
        """
        file = ImageOpenerCache()(path)
        grid = Grid.of(file.shape, file.image.affine)
        axes = 3 if len(grid.shape) == 3 else None  # A 3-D mask serves every time point.
        fine = Grid(self.fine.shape[:axes], self.fine.affine)
        coarse = Grid(self.downsampler.shape(fine.shape), self.affine)
        to_fine = grid.reorient_to(fine)
        if reorient := to_fine or grid.reorient_to(coarse):
            values = reorient(select(file.read_array().reshape(grid.shape)))
        elif self.kind.resample_mask and axes:
            selected = select(file.read_array().reshape(grid.shape))
            image = ReferenceImage(selected, grid.affine, file.millimetres)
            values = Voxels(fine.shape, fine.affine, self.layout.millimetres).sample(image)
            if selected.any() and not values.any():
                raise InputError(
                    f"No part of the mask {path} lies on a voxel of the images.\n"
                    "The mask is either in another space, or smaller than one of the images' "
                    "voxels."
                )
        else:
            advice = (
                " If it is already registered to the images, --resample-mask does that for you."
                * bool(axes)
            )
            raise InputError(
                f"The mask {path} {grid.difference(fine, 'the images are')}.\n"
                f"Resample it to the images' grid.{advice}"
            )
        if values.shape[:3] != coarse.shape[:3]:
            values = self.downsampler.average(values) >= 0.5
        spread = values.reshape(self.shape[:axes] + (1,) * (len(self.shape) - values.ndim))
        return np.broadcast_to(spread, self.shape)

    def encode(self, values: NDArray, intent: base.Intent | None = None) -> bytes:
        kind = nib.Nifti2Image if isinstance(self._header, nib.Nifti2Header) else nib.Nifti1Image
        image = kind(values, None, self._header, dtype=values.dtype)
        if intent:
            image.header.set_intent(intent.code, intent.df)
        return igzip.compress(image.to_bytes(), compresslevel=1, mtime=0)

    def blank_files(self) -> Iterator[tuple[str, bytes]]:
        """It is on the files' own grid. NIfTI-2 keeps another format's affine without rounding."""
        old, zeros = self._file_header, np.zeros(self._file_shape, np.uint8)
        header: Any = nib.Nifti2Header()
        header.set_data_shape(zeros.shape)
        if isinstance(old, nib.Nifti1Header):
            header = type(old)(old.binaryblock, old.endianness, check=False)
            header["descrip"], header["aux_file"], header["vox_offset"] = b"", b"", 0
        else:
            header.set_sform(self.fine.affine, 2)
            header.set_xyzt_units("mm")
        kind = nib.Nifti2Image if isinstance(header, nib.Nifti2Header) else nib.Nifti1Image
        content = kind(zeros, None, header, dtype=np.uint8).to_bytes()
        yield base.BLANK + self.suffix, igzip.compress(content, compresslevel=1, mtime=0)

    def decode(self, path: Path) -> NDArray:
        return ImageOpenerCache()(path).read_array()

    def load(self, path: Path) -> Any:
        return image_files.in_memory(path)

    def geometry(self) -> bytes:
        return (self.affine.round(4) + 0.0).tobytes()

    def is_like(self, other: base.Space) -> bool:
        if not isinstance(other, VolumeSpace) or self.shape != other.shape:
            return False
        return self.fine.reorient_to(other.fine) == Reorientation((0, 1, 2), ())

    def prepare(self, values: NDArray, shape: tuple[int, ...], reorient: Reorientation) -> NDArray:
        """Reorient and downsample one scan. Input and output are flat, in Fortran order."""
        if self.kind.zero_is_missing:
            values = self.kind.mark_missing(image_files.as_floats(values))
        image = reorient(values.reshape(shape, order="F"))
        return image_files.as_floats(self.downsampler.average(image).ravel("F"))


def _load(space: VolumeSpace, file: ImageFile, reorient: Reorientation) -> NDArray:
    (values,) = file.read_parts(1, as_stored=True)
    return space.prepare(values, (*file.shape, 1, 1)[: len(space.fine.shape)], reorient)


def _reopen(
    space: VolumeSpace, opener: ImageOpenerCache, path: Path, reorient: Reorientation
) -> NDArray:
    """Open and read one scan, on a worker that has not seen its header."""
    return _load(space, opener(path), reorient)


def _looks_like_surface(shape: tuple[int, ...]) -> bool:
    """Return whether a shape is that of V values on a surface, and not that of a volume.

    They are stored as V×1×1, or folded to fit NIfTI's limit on an axis, as fsaverage is into
    27307×1×6.
    """
    *_, second, longest = sorted((1, *shape))
    if 1 not in shape or second == 1:
        return second == 1 and longest > 1
    is_icosahedral = any(second * longest == 10 * 4**order + 2 for order in range(5, 10))
    return is_icosahedral or longest > max(4096, 100 * second)


def _from_stack(file: ImageFile, space: VolumeSpace, wanted: Sequence[int]) -> Iterator[Loader]:
    kept = set(wanted)
    for i, values in enumerate(file.read_parts(file.shape[-1], as_stored=True)):
        if i in kept:
            yield partial(space.prepare, values, space.fine.shape, Reorientation((0, 1, 2), ()))


def _align(files: list[ImageFile], errors: InputErrors) -> tuple[ImageFile, list[Reorientation]]:
    """Return the first file on the commonest grid, and each file's reorientation onto it.

    An error is added for each file that is on another grid.
    """
    keys = [(id(file.image), file.shape) for file in files]  # file[N] has its file's header.
    matches: dict[object, tuple[Grid, Reorientation]] = {}
    members: dict[Grid, list[ImageFile]] = {}
    for key, file in zip(keys, files, strict=True):
        if key not in matches:
            grid = Grid.of(file.shape, file.image.affine)
            fits = ((other, grid.reorient_to(other)) for other in [*list(members)[:20], grid])
            matches[key] = next((other, x) for other, x in fits if x)
        members.setdefault(matches[key][0], []).append(file)
    commonest = max(members, key=lambda grid: len(members[grid]))
    others = count(len(members[commonest]), "other image is", "other images are")
    for grid, group in members.items():
        for file in group if grid is not commonest else ():
            errors.add(
                f"{file.path} {grid.difference(commonest, others)}.\n"
                "Resample it to the same grid, or leave it out."
            )
    return members[commonest][0], [matches[key][1] for key in keys]


def _fresh_header(image: Any, shape: tuple[int, ...], to_fine: NDArray) -> Any:
    """Return a header for output maps that keeps only the affines, space codes and units.

    The input's scaling, display range and intent do not carry over.
    """
    header = nib.Nifti2Header() if max(shape) > 32767 else nib.Nifti1Header()
    header.set_data_shape(shape)
    affine, old = image.affine @ to_fine, image.header
    qform, qform_code, sform_code = None, 0, 2
    if isinstance(old, nib.Nifti1Header):
        header["xyzt_units"], header["pixdim"][4] = old["xyzt_units"], old["pixdim"][4]
        qform, qform_code = old.get_qform(coded=True)
        placed = qform_code or np.array_equal(to_fine, np.eye(4))
        sform_code = int(old["sform_code"]) or (0 if placed else 2)
    else:
        header.set_xyzt_units("mm")
    header.set_qform(affine if qform is None else qform @ to_fine, qform_code)
    header.set_sform(affine, sform_code)
    return header
