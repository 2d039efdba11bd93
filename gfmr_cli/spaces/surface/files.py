"""One file of values on vertices, or of a mesh: GIFTI, MGH, NIfTI, or FreeSurfer's own formats."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError
from gfmr_cli.spaces.base import shape_text
from gfmr_cli.spaces.image_files import ImageOpenerCache, reading
from gfmr_cli.spaces.layout import Mesh
from gfmr_cli.spaces.selectors import split_volume, volume_number
from gfmr_cli.spaces.surface.gifti import contents_of, is_gifti, read_gifti, vertices_in
from gfmr_cli.tables.text import first_bytes

_CURV, _GEOMETRY = b"\xff\xff\xff", b"\xff\xff\xfe"


@dataclass(frozen=True)
class SurfaceHeader:
    n_maps: int
    suffix: str  # for output maps in the same format
    structure: str = ""
    labels: Sequence[str] = ()  # what the file calls its maps, if it names them


def read_mesh(path: Path) -> Mesh:
    start = first_bytes(path, 64)
    with reading(path):
        if is_gifti(path):
            image = nib.GiftiImage.from_filename(path)
            points, faces = image.agg_data("pointset"), image.agg_data("triangle")
        elif start.startswith(_GEOMETRY):
            points, faces = nib.freesurfer.read_geometry(path)
        else:
            points = faces = ()
    if np.ndim(points) != 2 or np.ndim(faces) != 2 or np.size(faces) == 0:
        raise InputError(
            f"{path} is not a mesh. --mesh needs a .surf.gii file, or a FreeSurfer surface such as "
            "lh.white."
        )
    if faces.min() < 0 or faces.max() >= len(points):
        raise InputError(f"{path} is damaged: its triangles name vertices that it does not have.")
    return Mesh(points, faces, contents_of(path).structure if is_gifti(path) else "")


def read_header(path: Path, n_vertices: int) -> SurfaceHeader:
    """Read a file's header, and refuse the file unless it has `n_vertices` values in each map."""
    file, volume = split_volume(path)
    start = first_bytes(file, 64)
    if is_gifti(file):
        length, header = _gifti_header(file, n_vertices)
    elif start.startswith(_CURV):
        length, header = int.from_bytes(start[3:7], "big"), SurfaceHeader(1, ".curv")
    else:
        image = ImageOpenerCache()(file)
        is_mgh, shape = isinstance(image.image, nib.MGHImage), (*image.shape, 1, 1)
        if not is_mgh and 1 not in shape[:3]:
            raise InputError(
                f"{file} is a {shape_text(image.shape)} volume, not values on a surface, so it "
                "takes no --mesh."
            )
        axes = 1 if shape[0] == n_vertices else 3  # Longer lists are folded over three axes.
        suffix = file.suffix.lower() if is_mgh else ".nii.gz"
        length = math.prod(shape[:axes])
        header = SurfaceHeader(math.prod(shape[axes:]), suffix, labels=image.labels())
    if length != n_vertices:
        raise InputError(
            f"{file} has {length:,} vertices, but the mesh has {n_vertices:,}.\n"
            "Resample it to the mesh, or use the mesh that it belongs to."
        )
    if volume is None:
        return header
    number = volume_number(file, volume, header.n_maps)
    return replace(header, n_maps=1, labels=header.labels[number : number + 1])


def read_maps(path: Path, mesh: Mesh, must_share_mesh: bool = False) -> NDArray:
    """Return a file's maps as rows. With `must_share_mesh`, any mesh in it must match `mesh`."""
    (file, volume), n_vertices = split_volume(path), len(mesh.points)
    with reading(file):
        if is_gifti(file):
            maps, faces = read_gifti(file, n_vertices)
            if must_share_mesh and faces is not None and not np.array_equal(faces, mesh.faces):
                raise InputError(
                    f"The mesh in {file} has other triangles than the mesh in the first file.\n"
                    "Resample the file to the same mesh, or name one mesh for all the files with "
                    "--mesh."
                )
        elif first_bytes(file, 3) == _CURV:
            maps = nib.freesurfer.read_morph_data(file)[None]
            if maps.size != n_vertices:
                raise EOFError("it holds less data than its header says")
        else:
            image = ImageOpenerCache()(file)
            maps = np.array(list(image.read_parts(math.prod(image.shape) // n_vertices)))
    maps = maps if volume is None else maps[[int(volume)]]
    return maps.astype(np.result_type(maps.dtype, np.float32))


def _gifti_header(path: Path, n_vertices: int) -> tuple[int, SurfaceHeader]:
    contents = contents_of(path)
    if not contents.shapes:
        raise InputError(f"{path} is a mesh, not values on one. Name it with --mesh.")
    lengths = {vertices_in(shape, n_vertices) for shape in contents.shapes}
    if contents.is_sparse or len(lengths) > 1:
        raise InputError(f"{path} covers only some vertices. Save it with a value at every vertex.")
    kind = re.search(r"(\.shape|\.func)?\.gii", path.name.lower()[-15:])
    n_maps = sum(map(math.prod, contents.shapes)) // n_vertices
    suffix = kind[0] if kind else ".gii"
    return lengths.pop(), SurfaceHeader(n_maps, suffix, contents.structure, contents.names)
