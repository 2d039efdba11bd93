"""One CIFTI-2 file, whose rows are maps and whose columns are grayordinates or parcels.

nibabel takes longer to parse or write the list of grayordinates than all other work on a scan
takes. So that list is parsed once for a study, and output maps get a copy of its XML.
"""

import html
import os
import re
import struct
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import nibabel as nib
import numpy as np
from nibabel.cifti2 import BrainModelAxis, LabelAxis, ScalarAxis
from nibabel.cifti2.parse_cifti2 import Cifti2Parser
from nibabel.openers import ImageOpener
from numpy.typing import NDArray

from gfmr_cli.errors import InputError
from gfmr_cli.spaces.image_files import reading
from gfmr_cli.spaces.selectors import split_volume, volume_number
from gfmr_cli.tables.text import first_bytes

HEADER_BYTES, EXTENSION_CODE = 540, 32
MAPS_AT_ONCE = 32  # of a stack
_CIFTI_NAME = re.compile(r"(?i)\.[dp](scalar|tseries|label|conn)\.nii(\.gz)?$")
_BRAIN_AXIS = re.compile(rb"<MatrixIndicesMap[^>]*CIFTI_INDEX_TYPE_(BRAIN_MODELS|PARCELS)")
_MAP_NAME = re.compile(rb"(?s)<MapName\s*(?:/>|>(?:\s*<!\[CDATA\[)?(.*?)(?:\]\]>\s*)?</MapName>)")
_END = b"</MatrixIndicesMap>"
_DOCUMENT = b'<CIFTI Version="2"><Matrix>%b</Matrix></CIFTI>'
_SCALARS = (
    '<MatrixIndicesMap AppliesToMatrixDimension="0" IndicesMapToDataType='
    '"CIFTI_INDEX_TYPE_SCALARS"><NamedMap><MapName>{}</MapName></NamedMap></MatrixIndicesMap>'
)
_DENSE, _PARCELLATED = (3006, b"ConnDenseScalar"), (3008, b"ConnParcelScalr")  # NIfTI's intents


def is_cifti(path: Path) -> bool:
    file = split_volume(path)[0]
    if file.name.lower().endswith((".nii", ".nii.gz")):
        with suppress(InputError):
            return 3000 <= _read_header(file)["intent_code"] < 3100
    return bool(_CIFTI_NAME.search(file.name))


def holds_parcels(path: Path) -> bool:
    with suppress(InputError):
        file = split_volume(path)[0]
        found = _BRAIN_AXIS.search(_read_xml(file, _read_header(file)))
        return bool(found and found[1] == b"PARCELS")
    return False


def short_name(structure: str) -> str:
    """Return GIFTI's name for a structure: CortexLeft for CIFTI_STRUCTURE_CORTEX_LEFT."""
    return structure.removeprefix("CIFTI_STRUCTURE_").title().replace("_", "")


@dataclass(frozen=True, eq=False)
class CiftiFile:
    path: Path
    header: Any
    axis_xml: bytes
    axis: Any  # nibabel's BrainModelAxis or ParcelsAxis; files that agree on it share one
    selected: int | None  # the map that file[N] selects
    has_labels: bool
    map_name: str  # of the first map, or the selected one

    @property
    def n_maps(self) -> int:
        return 1 if self.selected is not None else int(self.header["dim"][5])

    def maps(self, wanted: Sequence[int] = (0,)) -> Iterator[NDArray]:
        """Yield the wanted maps. A stack is read in batches, since it is stored node by node."""
        header, numbers = self.header, list(wanted) if self.selected is None else [self.selected]
        shape, dtype = tuple(header["dim"][6:4:-1]), header.get_data_dtype()
        slope, inter = header.get_slope_inter()
        with reading(self.path):
            if self.path.suffix == ".gz" or shape[1] == 1:
                with ImageOpener(str(self.path)) as file:
                    file.seek(header.get_data_offset())
                    stored = np.frombuffer(file.read(), dtype, int(np.prod(shape))).reshape(shape)
            else:
                stored = np.memmap(self.path, dtype, "r", header.get_data_offset(), shape)
            for first in range(0, len(numbers), MAPS_AT_ONCE):
                batch = np.array(stored[:, numbers[first : first + MAPS_AT_ONCE]]).T
                if slope not in (None, 1) or inter:
                    batch = batch * np.float64(slope) + np.float64(inter)
                yield from batch.astype(np.result_type(batch.dtype, np.float32), order="C")

    def _row_axis(self) -> Any:
        with reading(self.path):
            xml = _read_xml(self.path, self.header).replace(self.axis_xml, b"")
            return _parse_axis(xml[xml.index(b"<CIFTI") : xml.index(b"</CIFTI>")] + b"</CIFTI>", 0)

    def titles(self) -> list[str]:
        rows = self._row_axis()
        return list(map(str, rows.name)) if isinstance(rows, ScalarAxis) else []

    def label_names(self) -> dict[int, str]:
        rows = self._row_axis() if self.has_labels else None
        labels = rows.label[self.selected or 0] if isinstance(rows, LabelAxis) else {}
        return {int(key): name for key, (name, _) in labels.items()}

    def on_surface(self, structure: str, n_vertices: int) -> NDArray:
        """Return the first map at every vertex of a structure, with 0 where it has no value."""
        axis, values = self.dense_axis(), np.zeros(n_vertices)
        if (own := axis.nvertices.get(structure, n_vertices)) != n_vertices:
            raise InputError(
                f"{self.path} is for a {short_name(structure)} mesh of {own:,} vertices, but the "
                f"images' mesh has {n_vertices:,}.\n"
                "Resample the file to the images' mesh."
            )
        columns = (axis.name == structure) & (axis.vertex >= 0)
        values[axis.vertex[columns]] = next(self.maps())[columns]
        return values

    def on_cortex(self, side: str, n_vertices: int) -> NDArray:
        if not side:
            raise InputError(
                f"{self.path} holds both hemispheres, and gfmr cannot tell which hemisphere the "
                "images are of.\n"
                "Put lh. or rh. in the mesh's file name."
            )
        return self.on_surface(f"CIFTI_STRUCTURE_CORTEX_{side.upper()}", n_vertices)

    def dense_axis(self) -> Any:
        if not isinstance(self.axis, BrainModelAxis):
            raise InputError(f"{self.path} is parcellated, but a dense CIFTI file is needed here.")
        return self.axis


class CiftiOpener:
    """Opens CIFTI files. Those with equal axes get the same axis object."""

    def __init__(self) -> None:
        self._axes: dict[bytes, Any] = {}

    def __call__(self, path: Path) -> CiftiFile:
        file, volume = split_volume(path)
        first_bytes(file, 64)
        if not is_cifti(file):
            raise InputError(
                f"{file} is not a CIFTI-2 file. It must be one, because the images are."
            )
        header = _read_header(file)
        xml, dims = _read_xml(file, header), header["dim"]
        starts = [found.start() for found in _BRAIN_AXIS.finditer(xml)]
        if dims[0] != 6 or len(starts) != 1 or b'Dimension="1"' not in _tag(xml, starts[0]):
            raise InputError(
                f"{file} does not hold maps. It may be a connectivity matrix.\n"
                "gfmr reads dscalar, dtseries, pscalar and ptseries files."
            )
        needed = header.get_data_offset() + dims[5] * dims[6] * header.get_data_dtype().itemsize
        if file.suffix != ".gz" and (size := os.path.getsize(file)) < needed:
            raise InputError(
                f"{file} is truncated: it needs {needed:,} bytes, but has {size:,}.\n"
                "Copy it again, or leave it out."
            )
        with reading(file):
            axis_xml, axis = _cached_axis(xml[starts[0] : xml.index(_END, starts[0]) + len(_END)])
        if axis_xml not in self._axes:
            self._axes[axis_xml] = next((x for x in self._axes.values() if x == axis), axis)
        if len(axis) != dims[6]:
            raise InputError(f"{file} is damaged: its header and its list of nodes disagree.")
        selected = None if volume is None else volume_number(file, volume, int(dims[5]))
        has_labels = b"INDEX_TYPE_LABELS" in xml
        names = _MAP_NAME.findall(xml[: starts[0]] + xml[starts[0] + len(axis_xml) :])
        name = html.unescape(b"".join(names[selected or 0 :][:1]).decode(errors="replace")).strip()
        return CiftiFile(file, header, axis_xml, self._axes[axis_xml], selected, has_labels, name)


def cifti_bytes(values: NDArray, title: str, like: CiftiFile) -> bytes:
    """Return a CIFTI file of one scalar map, with an exact copy of the axis of `like`."""
    xml = _DOCUMENT % (_SCALARS.format(escape(title)).encode() + like.axis_xml)
    xml += b"\0" * (-(len(xml) + 8) % 16)
    header = nib.Nifti2Header()
    header.set_data_shape((1, 1, 1, 1, 1, len(values)))
    header.set_data_dtype(np.float32)
    header.set_slope_inter(1, 0)
    header["vox_offset"] = HEADER_BYTES + 12 + len(xml)
    is_dense = isinstance(like.axis, BrainModelAxis)
    header["intent_code"], header["intent_name"] = _DENSE if is_dense else _PARCELLATED
    extension = struct.pack("=4B2i", 1, 0, 0, 0, len(xml) + 8, EXTENSION_CODE) + xml
    return header.binaryblock + extension + values.astype(np.float32).tobytes()


@lru_cache(4)
def _cached_axis(axis_xml: bytes) -> tuple[bytes, Any]:
    """Parse an axis. Its XML is returned too, so that all files with it share one copy."""
    return axis_xml, _parse_axis(_DOCUMENT % axis_xml, 1)


def _parse_axis(xml: bytes, dimension: int) -> Any:
    parser = Cifti2Parser()
    with warnings.catch_warnings(action="ignore"):
        parser.parse(string=xml)
        return parser.header.get_axis(dimension)


def _read_header(file: Path) -> Any:
    with reading(file), ImageOpener(str(file)) as stream:
        start = stream.read(HEADER_BYTES)
        if start[4:7] != b"n+2":
            raise InputError(
                f"{file} is not a CIFTI-2 file: it has no NIfTI-2 header.\n"
                "Copy it again, or leave it out."
            )
        return nib.Nifti2Header(start, check=False)


def _read_xml(file: Path, header: Any) -> bytes:
    with reading(file), ImageOpener(str(file)) as stream:
        return stream.read(min(header.get_data_offset(), 10**9))


def _tag(xml: bytes, start: int) -> bytes:
    return re.sub(rb"\s", b"", xml[start : xml.find(b">", start)]).replace(b"'", b'"')
