"""Opening an image file: its header is checked first, and its values are read in one pass."""

from __future__ import annotations

import html
import math
import os
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import nibabel as nib
import numpy as np
from isal import igzip
from nibabel.arrayproxy import ArrayProxy
from nibabel.openers import ImageOpener
from numpy.typing import NDArray

from gfmr_cli.errors import InputError
from gfmr_cli.qc.labels import contrast_in
from gfmr_cli.runtime.limits import MAX_NODES
from gfmr_cli.spaces.base import shape_text
from gfmr_cli.spaces.layout import ReferenceImage
from gfmr_cli.spaces.selectors import split_volume, volume_number, with_volume
from gfmr_cli.tables.text import first_bytes

_FORMATS = "gfmr reads NIfTI, Analyze, MGH, AFNI, GIFTI and CIFTI files."
_MILLIMETRES = {1: 1e3, 2: 1.0, 3: 1e-3}  # by NIfTI's code for the unit of length
_MAIN_EXTENSION = {"hdr": "img", "HDR": "IMG", "BRIK": "HEAD"}  # of a pair of files
_AFNI_EXTENSION = 4  # NIfTI's code for AFNI's attributes, as XML
_AFNI_LABELS = re.compile(rb'atr_name\s*=\s*"BRICK_LABS"[^>]*>([^<]*)')


@dataclass(frozen=True, eq=False, slots=True)
class ImageFile:
    path: Path
    image: Any  # nibabel's image, for its header only: files with equal headers share one
    shape: tuple[int, ...]  # without axes of length 1 after the third
    offset: int | None = None  # the number of values before this volume, if one was selected

    @property
    def millimetres(self) -> float | None:
        """The affine's unit of length in millimetres, or None if the header states none."""
        header = self.image.header
        # Not by `get_xyzt_units`, which raises if either the space or the time code is undefined.
        code = int(header["xyzt_units"]) % 8 if isinstance(header, nib.Nifti1Header) else 2
        return _MILLIMETRES.get(code)

    @property
    def is_bucket(self) -> bool:
        """Whether it has several volumes that are not marked as time points.

        A mark is a step with a unit, since programs copy a step from whatever file they began with.
        Analyze has no units, so there it is any step but the default of 1.
        """
        if self.offset is not None or len(self.shape) < 4:
            return False
        header = self.image.header
        if isinstance(self.image, nib.brikhead.AFNIImage):
            return "TAXIS_NUMS" not in header.info
        if math.prod(self.image.shape[4:]) > 1:
            return True
        if not (step := header.get_zooms()[3]) > 0:
            return True
        if isinstance(header, nib.Nifti1Header):
            return not header["xyzt_units"] & 56
        return step == 1 and not isinstance(self.image, nib.MGHImage)

    @property
    def scaling(self) -> tuple[float, float]:
        """The slope and the intercept that turn the numbers in the file into values."""
        proxy = self.image.dataobj
        return (float(proxy.slope), float(proxy.inter)) if type(proxy) is ArrayProxy else (1.0, 0.0)

    def labels(self) -> list[str]:
        """Return what the header calls each volume, or the selected one. It may name none."""
        header, text = self.image.header, ""
        if isinstance(self.image, nib.brikhead.AFNIImage):
            text = str(header.info.get("BRICK_LABS", ""))
        elif isinstance(header, nib.Nifti1Header) and self.image.dataobj.offset > 352:
            text = self._afni_extension_labels()
        if text:
            labels, size = text.split("~"), math.prod(self.shape)
            return labels if self.offset is None else labels[self.offset // size :][:1]
        if isinstance(header, nib.AnalyzeHeader):
            description = header["descrip"].item().partition(b"\0")[0]
            return [contrast_in(description.decode(errors="replace").strip())]
        return []

    def _afni_extension_labels(self) -> str:
        """Read them from the file, since files that share `image` may differ in extensions."""
        if _AFNI_EXTENSION not in self.image.header.extensions.get_codes():
            return ""
        with reading(self.path), ImageOpener(str(self.path)) as file:
            found = _AFNI_LABELS.search(file.read(self.image.dataobj.offset))
        # A long attribute is quoted in parts.
        text = re.sub(rb'\s*"\s*', b"", found[1]) if found else b""
        return html.unescape(text.decode(errors="replace").strip())

    def volume(self, chosen: str) -> ImageFile:
        """Select one volume, by its index on the last axis after the third."""
        shape = self.shape[: max(3, len(self.shape) - 1)]
        number = volume_number(self.path, chosen, math.prod(self.shape) // math.prod(shape))
        return replace(self, shape=shape, offset=number * math.prod(shape))

    def read_array(self) -> NDArray:
        (values,) = self.read_parts(1)
        return values.reshape(self.shape, order="F")

    def read_parts(self, n: int, as_stored: bool = False) -> Iterator[NDArray]:
        """Yield the values in n equal parts along the last axis, each flat and scaled.

        With `as_stored`, values that need no scaling keep their data type.
        """
        size, proxy = math.prod(self.shape) // n, self.image.dataobj
        offset = self.offset or 0
        with reading(self.path):
            if type(proxy) is not ArrayProxy or self.path.suffix in (".bz2", ".zst"):
                values = np.asarray(proxy, float).ravel("F")
                yield from values[offset : offset + n * size].reshape(n, size)
                return
            with _open(self.path) as file:
                file.seek(proxy.offset + offset * proxy.dtype.itemsize)
                for part in range(n):
                    raw = file.read(size * proxy.dtype.itemsize)
                    if len(raw) < size * proxy.dtype.itemsize:
                        raise EOFError("it holds less data than its header says")
                    if part == n - 1:
                        file.read(1 << 16)  # Reaching the end makes gzip verify its checksum.
                    values = np.frombuffer(raw, proxy.dtype)
                    if proxy.slope != 1 or proxy.inter != 0:
                        values = values * np.float64(proxy.slope) + np.float64(proxy.inter)
                    yield values if as_stored else as_floats(values)


class ImageOpenerCache:
    """Opens image files, and parses each distinct NIfTI header only once.

    Parsing a header takes longer than reading a small image.
    """

    def __init__(self) -> None:
        self._seen: dict[bytes, ImageFile] = {}

    def __call__(self, path: Path) -> ImageFile:
        path, volume = split_volume(main_file(path))
        start = first_bytes(path, 4096)
        key = _nifti_header(path, start)
        file = replace(self._seen[key], path=path) if key in self._seen else _parse(path)
        if key:
            self._seen[key] = file
        _check_length(file)
        return file if volume is None else file.volume(volume)


def main_file(path: Path) -> Path:
    """Return the path that stands for an Analyze or AFNI pair of files, given either of them."""
    path, volume = split_volume(path)
    name = path.name
    if half := re.fullmatch(r"(.*\.)(hdr|HDR|BRIK)(\.gz)?", name):
        name = half[1] + _MAIN_EXTENSION[half[2]] + (half[3] or "") * (half[2] != "BRIK")
    elif re.search(r"\+(orig|acpc|tlrc)\.?$", name):  # AFNI's own name for the pair
        name = name.removesuffix(".") + ".HEAD"
    return with_volume(path if name == path.name else path.with_name(name), volume)


def in_memory(path: Path) -> Any:
    """Load an image fully into memory, so that it stays valid when its file is replaced."""
    image: Any = nib.load(path)
    where = image.header if isinstance(image, nib.Cifti2Image) else image.affine
    header = image.nifti_header if isinstance(image, nib.Cifti2Image) else image.header
    return type(image)(np.asarray(image.dataobj).copy(), where, header)


def read_backdrop(path: Path, option: str) -> ReferenceImage:
    file = ImageOpenerCache()(path)
    if len(file.shape) > 3:
        raise InputError(f"{option} needs one 3-D image, but {path} is {shape_text(file.shape)}.")
    values = np.nan_to_num(file.read_array(), posinf=0, neginf=0).reshape((*file.shape, 1, 1)[:3])
    return ReferenceImage(values, file.image.affine, file.millimetres)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn any error that a library raises on a file into an InputError that names the file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except nib.filebasedimages.ImageFileError:
        message = f"{path} is truncated or damaged, or is not an image.\n{_FORMATS}"
        raise InputError(message) from None
    except FileNotFoundError as error:
        raise InputError(
            f"{path} cannot be read, because {error.filename or error} is missing."
        ) from None
    except Exception as error:
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(
            f"{path} is truncated or damaged: {cause.rstrip('.')}.\nCopy it again, or leave it out."
        ) from None


def _open(path: Path) -> IO[bytes]:
    return igzip.open(path, "rb") if path.suffix.lower() in (".gz", ".mgz") else path.open("rb")


def as_floats(values: NDArray) -> NDArray:
    return values.astype(np.result_type(values.dtype, np.float32), copy=False)


def _nifti_header(path: Path, start: bytes) -> bytes:
    """Return the header of a single-file NIfTI-1 image from its first bytes, else b""."""
    try:
        if path.name.endswith(".nii.gz"):
            start = zlib.decompressobj(31).decompress(start, 348)
    except zlib.error:
        return b""
    is_nifti = path.name.endswith((".nii", ".nii.gz")) and start[344:348] == b"n+1\0"
    return start[:348] if is_nifti else b""


def _load_with_bad_offset(path: Path) -> Any:
    """Load a .nii whose vox_offset points into its header. Return None for any other file.

    The standard starts such data just after the header. nibabel would read the header as voxels.
    """
    if not re.search(r"(?i)\.nii(\.\w+)?$", path.name):
        return None
    with suppress(OSError, EOFError, zlib.error), ImageOpener(str(path)) as file:
        start = file.read(544)
        for kind, magic in (nib.Nifti1Image, start[344:348]), (nib.Nifti2Image, start[4:8]):
            if magic == kind.header_class.single_magic + b"\0":
                header = kind.header_class(start[: kind.header_class.sizeof_hdr], check=False)
                if header["vox_offset"] < header.single_vox_offset:
                    header["vox_offset"] = header.single_vox_offset
                    header.check_fix()
                    return kind(ArrayProxy(str(path), header), header.get_best_affine(), header)
    return None


def _parse(path: Path) -> ImageFile:
    with (
        reading(path),
        warnings.catch_warnings(action="ignore"),
        nib.imageglobals.LoggingOutputSuppressor(),
    ):
        image: Any = _load_with_bad_offset(path) or nib.load(path)
    if isinstance(image, nib.Cifti2Image):
        raise InputError(
            f"{path} is a CIFTI file, which can be used only if all the images are CIFTI files.\n"
            "Use files of one kind."
        )
    if isinstance(image, nib.GiftiImage):
        raise InputError(f"{path} is a GIFTI surface file, not a volume.")
    dtype, shape = image.get_data_dtype(), tuple(int(size) for size in image.shape)
    if dtype.kind not in "biuf":
        content = "RGB colours" if dtype.names else "complex numbers"
        raise InputError(f"{path} holds {content}.\nConvert it to one real number per voxel.")
    shape = shape[:3] + tuple(size for size in shape[3:] if size != 1)
    if min(shape, default=0) < 1 or len(shape) > 5:
        raise InputError(f"{path} has the shape {shape_text(shape)}, which gfmr cannot use.")
    check_size(path, shape[:3])
    if not np.isfinite(image.affine).all() or np.linalg.det(image.affine) == 0:
        raise InputError(f"{path} has a singular or non-finite affine. Correct its header.")
    return ImageFile(path, image, shape)


def check_size(path: Path, shape: tuple[int, ...]) -> None:
    if (size := math.prod(shape)) > MAX_NODES:
        raise InputError(
            f"The header of {path} claims {shape_text(shape)}: {size:,} voxels, or "
            f"{size * 4e-9:,.1f} GB per image. The limit is {MAX_NODES:,} voxels."
        )


def _check_length(file: ImageFile) -> None:
    """Refuse a truncated file by its size, so that the error comes before the scans are read."""
    proxy = file.image.dataobj
    if type(proxy) is not ArrayProxy or file.path.suffix.lower() in (".bz2", ".zst"):
        return
    needed = proxy.offset + math.prod(file.shape) * proxy.dtype.itemsize
    size = os.path.getsize(file.path)
    # Deflate packs at most 1,032 bytes into one.
    if size * (1040 if file.path.suffix.lower() in (".gz", ".mgz") else 1) < needed:
        raise InputError(
            f"{file.path} is truncated: its header claims {shape_text(file.shape)}, which needs "
            f"{needed:,} bytes, but the file has {size:,}.\nCopy it again, or leave it out."
        )
