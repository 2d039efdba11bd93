"""Values on the vertices of a mesh: GIFTI, MGH, or FreeSurfer's curv format."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from isal import igzip
from numpy.typing import NDArray

from gfmr_cli.errors import Findings, InputError, listing
from gfmr_cli.graph import Graph
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.base import MASK, MEAN, Kind, Loader, Offer, Source, Space, in_words
from gfmr_cli.spaces.imagefile import Opener, reading
from gfmr_cli.spaces.layouts import Mesh
from gfmr_cli.tables.text import first_bytes

MESH_FILE = "mesh.surf.gii"
_STRUCTURE = "AnatomicalStructurePrimary"


@dataclass(frozen=True)
class Header:
    n_vertices: int
    n_maps: int
    suffix: str
    structure: str = ""


@dataclass(frozen=True)
class Surfaces(Kind):
    mesh: Path | None

    name, noun, node_nouns = "surface", "surface map", ("vertex", "vertices")
    extensions = "gii", "mgh", "mgz"
    base_patterns = (
        *(f"{x}.{y}" for x in (MASK, MEAN) for y in ("gii", "*.gii", "mgh", "mgz", "curv")),
        MESH_FILE,
    )

    def takes(self, offer: Offer) -> bool:
        return bool(offer.files) and (self.mesh is not None or is_gifti(offer.files[0]))

    def open(self, offer: Offer, findings: Findings, monitor: Monitor) -> Source | None:
        return _open(self, offer.files, findings, monitor)

    def restore(self, folder: Path, shape: tuple[int, ...], suffix: str) -> Surface:
        return Surface(self, read_mesh(folder / MESH_FILE), suffix)


class Surface(Space):
    def __init__(self, kind: Surfaces, mesh: Mesh, suffix: str) -> None:
        self.kind, self.suffix, self.shape = kind, suffix, (len(mesh.points),)
        self.mesh = self.layout = mesh

    def graph(self, inside: NDArray) -> Graph:
        return Graph.mesh(self.mesh.faces, len(inside)).subgraph(inside)

    def read_regions(self, path: Path) -> tuple[NDArray, dict[int, str]]:
        first_bytes(path, 64)
        if path.suffix == ".annot":
            with reading(path):
                values, _, names = nib.freesurfer.read_annot(path)
            if values.shape != self.shape:
                raise InputError(
                    f"{path} has {len(values):,} vertices, but the mesh has {self.shape[0]:,}."
                )
            return values + 1, {i: x.decode(errors="replace") for i, x in enumerate(names, 1)}
        values = self.read_mask(path)
        table = nib.GiftiImage.from_filename(path).labeltable.labels if is_gifti(path) else []
        return values, {entry.key: entry.label for entry in table if hasattr(entry, "label")}

    def read_mask(self, path: Path) -> NDArray:
        if path.suffix == ".label":
            first_bytes(path, 64)
            with reading(path):
                vertices = nib.freesurfer.read_label(path)
            if vertices.max(initial=0) >= self.shape[0]:
                raise InputError(f"{path} names vertex {vertices.max()}, which the mesh lacks.")
            return np.isin(np.arange(self.shape[0]), vertices)
        _check(path, _header(path), self.mesh, single=True)
        return self.decode(path)

    def encode(self, values: NDArray) -> bytes:
        if self.suffix.endswith(".gii"):
            array = nib.gifti.GiftiDataArray(
                values.astype(np.float32 if values.dtype.kind == "f" else np.int32),
                "NIFTI_INTENT_SHAPE" if self.suffix == ".shape.gii" else "NIFTI_INTENT_NONE",
            )
            return _gifti([array], self.mesh.structure)
        if self.suffix == ".curv":
            content = io.BytesIO()
            nib.freesurfer.write_morph_data(content, values, len(self.mesh.faces))
            return content.getvalue()
        raw = nib.MGHImage(values[:, None, None], np.eye(4)).to_bytes()
        return igzip.compress(raw, mtime=0) if self.suffix == ".mgz" else raw

    def decode(self, path: Path) -> NDArray:
        return _values(path)[0]

    def geometry(self) -> bytes:
        return self.mesh.faces.astype(np.int64).tobytes()

    def base_files(self, inside: NDArray, mean: NDArray) -> Iterator[tuple[str, bytes]]:
        yield from super().base_files(inside, mean)
        points = nib.gifti.GiftiDataArray(self.mesh.points.astype(np.float32), "pointset")
        faces = nib.gifti.GiftiDataArray(self.mesh.faces.astype(np.int32), "triangle")
        yield MESH_FILE, _gifti([points, faces], self.mesh.structure)


def is_gifti(path: Path) -> bool:
    return path.suffix.lower() == ".gii"


def read_mesh(path: Path) -> Mesh:
    start = first_bytes(path, 64)
    with reading(path):
        if is_gifti(path):
            image = nib.GiftiImage.from_filename(path)
            points, faces = image.agg_data("pointset"), image.agg_data("triangle")
        elif start.startswith(b"\xff\xff\xfe"):
            points, faces = nib.freesurfer.read_geometry(path)
        else:
            points = faces = ()
    if np.ndim(points) != 2 or np.ndim(faces) != 2 or np.size(faces) == 0:
        raise InputError(f"{path} is not a mesh. Give a .surf.gii, or a surface such as lh.white.")
    if faces.min() < 0 or faces.max() >= len(points):
        raise InputError(f"{path} is damaged: its triangles name vertices that it does not have.")
    return Mesh(points, faces, _structure(path.read_bytes()) if is_gifti(path) else "")


def _open(
    kind: Surfaces, paths: Sequence[Path], findings: Findings, monitor: Monitor
) -> Source | None:
    """Check every file against the mesh. One path is a stack of all subjects."""
    if kind.mesh is None:
        raise InputError(f"{paths[0]} holds values on a surface.\nGive the surface with --mesh.")
    mesh, headers, examples = read_mesh(kind.mesh), [], {}
    for done, path in enumerate(paths, 1):
        with findings.collect():
            headers.append(_header(path))
            _check(path, headers[-1], mesh, single=len(paths) > 1)
            examples[headers[-1].structure] = path
        monitor.update("Checking headers", done, len(paths))
    if not headers:
        return None
    examples.pop("", None)
    if len(examples) > 1:
        mixed = listing(f"{path} ({structure})" for structure, path in examples.items())
        raise InputError(f"The files are of different structures: {mixed}.\nFit each by itself.")
    space = Surface(kind, mesh, headers[0].suffix)
    if len(paths) > 1:
        return Source(
            space,
            list(map(str, paths)),
            lambda wanted: (partial(space.decode, paths[i]) for i in wanted),
        )

    def from_stack(wanted: Sequence[int]) -> Iterator[Loader]:
        maps = _values(paths[0])
        return (maps[i].copy for i in wanted)

    return Source(space, [f"{paths[0]}[{i}]" for i in range(headers[0].n_maps)], from_stack)


def _check(path: Path, header: Header, mesh: Mesh, single: bool) -> None:
    if header.n_vertices != len(mesh.points):
        raise InputError(
            f"{path} has {header.n_vertices:,} vertices, but the mesh has {len(mesh.points):,}.\n"
            "Resample it to the mesh, or give the mesh that it belongs to."
        )
    if single and header.n_maps != 1:
        raise InputError(f"{path} holds {header.n_maps} maps, where one is needed.")
    sides = {side for side in ("Left", "Right") if side in header.structure + mesh.structure}
    if len(sides) > 1:
        raise InputError(f"{path} is of {header.structure}, but the mesh is of {mesh.structure}.")


def _header(path: Path) -> Header:
    start = first_bytes(path, 64)
    if is_gifti(path):
        return _gifti_header(path)
    if start.startswith(b"\xff\xff\xff"):
        return Header(int.from_bytes(start[3:7], "big"), 1, ".curv")
    file = Opener()(path)
    if not isinstance(file.image, nib.MGHImage):
        raise InputError(f"{path} is a {in_words(file.shape)} volume; --mesh needs GIFTI or MGH.")
    return Header(int(np.prod(file.shape[:3])), int(np.prod(file.shape[3:])), path.suffix.lower())


def _gifti_header(path: Path) -> Header:
    """From the tags alone, without decoding the values."""
    text = path.read_bytes()
    tags = re.findall(rb"<DataArray\b[^>]*>", text)
    shapes = [[int(n) for n in re.findall(rb"""Dim\d\s*=\s*["'](\d+)""", tag)] for tag in tags]
    if not tags or not all(shapes) or b"</GIFTI>" not in text[-1000:]:
        raise InputError(f"{path} is truncated, or is not a GIFTI file.")
    if any(b"POINTSET" in tag or b"TRIANGLE" in tag for tag in tags):
        raise InputError(f"{path} is a mesh, not values on one. Give it as --mesh.")
    if any(b"NODE_INDEX" in tag for tag in tags) or len({shape[0] for shape in shapes}) > 1:
        raise InputError(f"{path} covers only some vertices. Save it with a value at each.")
    kind = next((x for x in (".shape", ".func") if path.stem.lower().endswith(x)), "")
    n_maps = sum(int(np.prod(shape[1:])) for shape in shapes)
    return Header(shapes[0][0], n_maps, kind + ".gii", _structure(text))


def _structure(gifti: bytes) -> str:
    found = re.search(
        _STRUCTURE.encode() + rb"\W*Name\W*Value\W*(?:CDATA\[)?([A-Z]\w+)\W*/Val", gifti
    )
    return found[1].decode() if found and found[1] != b"Invalid" else ""


def _values(path: Path) -> NDArray:
    """One map a row."""
    with reading(path):
        if is_gifti(path):
            arrays = nib.GiftiImage.from_filename(path).darrays
            maps = np.column_stack([np.asarray(array.data) for array in arrays]).T
        elif first_bytes(path, 3) == b"\xff\xff\xff":
            maps = nib.freesurfer.read_morph_data(path)[None]
            if maps.size != _header(path).n_vertices:
                raise EOFError("it holds less data than its header says")
        else:
            file = Opener()(path)
            maps = np.array(list(file.parts(int(np.prod(file.shape[3:])))))
    return maps.astype(np.result_type(maps.dtype, np.float32))


def _gifti(arrays: list[nib.gifti.GiftiDataArray], structure: str) -> bytes:
    meta = nib.gifti.GiftiMetaData({_STRUCTURE: structure} if structure else {})
    return nib.GiftiImage(meta=meta, darrays=arrays).to_bytes()
