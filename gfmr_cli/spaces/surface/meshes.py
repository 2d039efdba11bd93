"""Assigning the given meshes to structures: by metadata, then by file name, then by size."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import nibabel as nib
import numpy as np

from gfmr_cli.errors import InputError
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.layout import Mesh
from gfmr_cli.spaces.surface.files import read_mesh
from gfmr_cli.spaces.surface.gifti import gifti_bytes
from gfmr_cli.spaces.surface.hemispheres import conflict, sides_of

MESH_FILE = "mesh.surf.gii"


def assign_meshes(
    paths: Sequence[Path],
    structures: Sequence[str],
    fits: Callable[[str, Mesh], bool],
    monitor: Monitor,
) -> dict[str, tuple[Path, Mesh]]:
    """Return the path and mesh of each structure that gets one.

    `structures` are named as in GIFTI, or just "left" and "right". `fits` says whether a mesh has
    the number of vertices that a structure needs.
    """
    found: dict[str, tuple[Path, Mesh]] = {}
    meshes = [(path, read_mesh(path)) for path in paths]
    for path, mesh in sorted(meshes, key=lambda x: not sides_of(x[0], x[1].structure)):
        sides = sides_of(path, mesh.structure)
        if conflict(sides):
            monitor.notice(
                f"{path.name} is used as {mesh.structure}, as its metadata say, although its name "
                "suggests the other hemisphere."
            )
        matches = [x for x in structures if x.casefold() == mesh.structure.casefold()]
        if sides and not matches:
            matches = [x for x in structures if side_in(x) == sides[0].side]
        elif not matches:
            matches = [x for x in structures if x not in found]
            if len(matches) > 1 and not any(fits(x, mesh) for x in matches):
                raise InputError(
                    f"The mesh {path} has {len(mesh.points):,} vertices, which matches neither "
                    "hemisphere's number of values.\n"
                    "Use the mesh that the images belong to."
                )
        matches = [x for x in matches if fits(x, mesh)] if len(matches) > 1 else matches
        if len(matches) > 1:
            raise InputError(
                f"The mesh {path} could be {' or '.join(matches)}.\n"
                "Put lh. or rh., or hemi-L or hemi-R, in its name."
            )
        if sides and not matches:
            monitor.notice(f"{path.name} is not used: the images have no {sides[0].side} surface.")
        for structure in matches:
            if structure in found:
                raise InputError(
                    f"{found[structure][0]} and {path} are both meshes of the "
                    f"{side_in(structure) or structure} side.\n"
                    "Use one --mesh for each side."
                )
            found[structure] = path, mesh
    return found


def side_in(structure: str) -> str:
    """Return "left" or "right" if a structure's name holds that word, else ""."""
    found = re.search("left|right", structure.lower())
    return found[0] if found else ""


def mesh_bytes(mesh: Mesh) -> bytes:
    points = nib.gifti.GiftiDataArray(mesh.points.astype(np.float32), "pointset")
    faces = nib.gifti.GiftiDataArray(mesh.faces.astype(np.int32), "triangle")
    return gifti_bytes([points, faces], mesh.structure)
