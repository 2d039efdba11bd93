"""Where the viewer draws the nodes: on surfaces, in a grid of voxels, or both."""

from typing import Any

import numpy as np

from gfmr_cli.report.charts.images import PlaneView
from gfmr_cli.report.figures.montage import to_ras
from gfmr_cli.report.figures.panels import Panel, node_numbers
from gfmr_cli.report.figures.slices import SliceView
from gfmr_cli.report.figures.volumes import Volume, VolumeImage
from gfmr_cli.report.viewer.packing import Packer
from gfmr_cli.results.stored import StoredResults
from gfmr_cli.spaces.composite import CompositeLayout, MeshPart, Parcels
from gfmr_cli.spaces.layout import Mesh, Voxels

Json = dict[str, Any]


def make_scene(stored: StoredResults, view: object, packer: Packer) -> Json | None:
    """Return the viewer's geometry, or None for a layout that it cannot show.

    `view` is what draws the static figures. The viewer uses the same background.
    """
    layout, inside = stored.space.layout, stored.inside
    match layout.geometry if isinstance(layout, Parcels) else layout, view:
        case Voxels(), SliceView(volume):
            return {"surfaces": [], "grid": _grid(volume, packer)}
        case Voxels() as voxels, PlaneView(panel) if len(panel.nodes) > 1:
            return {"surfaces": [], "grid": _plane(voxels, panel, packer)}
        case Mesh() as mesh, _:
            surface = _surface(MeshPart(mesh, node_numbers(inside), ""), mesh, packer)
            return {"surfaces": [surface], "grid": None}
        case CompositeLayout() as composite, _:
            numbers = np.append(node_numbers(inside), -1)
            parts = sorted(composite.mesh_parts, key=lambda x: x.side)
            surfaces = [
                _surface(MeshPart(x.mesh, numbers[x.nodes], x.side), y.mesh, packer)
                for x, y in zip(parts, to_ras(parts), strict=True)
            ]
            subcortex = composite.voxel_part and Volume.of_part(composite.voxel_part, numbers)
            scene: Json = {"surfaces": surfaces, "grid": subcortex and _grid(subcortex, packer)}
            if isinstance(layout, Parcels):
                scene["names"] = np.array(layout.names)[inside].tolist()
            return scene
    return None


def _surface(part: MeshPart, drawn: Mesh, packer: Packer) -> Json:
    points = part.mesh.points.astype(float)
    step = 10 ** np.floor(np.log10(np.ptp(points, axis=0).max() / 4000 or 1))
    return {
        "name": part.side.title() or part.mesh.structure,
        "side": part.side,
        "key": part.key,
        "isRotated": drawn is not part.mesh,
        "points": packer.integers(np.rint(points.T / step), float(step), True),
        "faces": packer.integers(part.mesh.faces.T, is_smooth=True),
        "nodes": packer.integers(part.nodes, is_smooth=True),
    }


def _plane(voxels: Voxels, panel: Panel, packer: Packer) -> Json:
    """Return a 2-D image as a grid of one slice, oriented as stored, like its figures."""
    aspect, greys = panel.aspect, (255 * panel.grey).astype(int)
    images = (
        VolumeImage(x.T[..., None], np.diag([1, aspect, 1, 1.0])) for x in (panel.nodes, greys)
    )
    grid = _grid(Volume(*images), packer)
    to_mm = np.column_stack([voxels.affine[:3, :3], np.zeros(3)]) * voxels.millimetres
    across, up = to_mm.T[np.flatnonzero(np.array(voxels.shape) > 1)]
    origin = voxels.affine[:3, 3] * voxels.millimetres
    to_world = np.column_stack([across, up / aspect, np.zeros(3), origin])
    return grid | {"planeToWorld": to_world.tolist()}


def _grid(volume: Volume, packer: Packer) -> Json:
    def packed(image: VolumeImage) -> Json:
        filled = np.asarray(image.values >= 0 if (image.values >= 0).any() else image.values < 0)
        others = (tuple(y for y in range(filled.ndim) if y != x) for x in range(3))
        ends = np.array([np.flatnonzero(filled.any(axis=x))[[0, -1]] for x in others])
        values = image.values[tuple(slice(low, high + 1) for low, high in ends)]
        affine = image.affine.copy()
        affine[:, 3] = image.affine @ [*ends[:, 0], 1]
        return {
            "shape": [*values.shape, 1][:4],
            "toWorld": affine[:3].tolist(),
            "toIndex": np.linalg.inv(affine)[:3].tolist(),
            "values": packer.integers(values, is_smooth=True),
        }

    images = {"nodes": packed(volume.nodes), "background": packed(volume.background)}
    return images | {"bounds": volume.bounds.tolist()}
