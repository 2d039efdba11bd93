"""Both hemispheres in one figure, above axial slices through any subcortical voxels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.report.figures.canvas import Canvas
from gfmr_cli.report.figures.panels import Panel, draw_headline, draw_panels, node_numbers
from gfmr_cli.report.figures.projection import FROM_ABOVE, FROM_LEFT, FROM_RIGHT, views
from gfmr_cli.report.figures.style import Layer
from gfmr_cli.report.figures.volumes import Volume
from gfmr_cli.spaces.composite import CompositeLayout, MeshPart
from gfmr_cli.spaces.layout import Mesh

N_SLICES, MAX_HEIGHT = 6, 1.9  # the height of a row is in inches


class MontageView:
    close_up_caption = "The cross marks {}."

    def __init__(self, layout: CompositeLayout, inside: NDArray) -> None:
        numbers = np.append(node_numbers(inside), -1)
        self.rows = _surface_rows(layout.mesh_parts, numbers)
        self.volume = layout.voxel_part and Volume.of_part(layout.voxel_part, numbers)
        is_unmasked = all((numbers[x.nodes] >= 0).all() for x in layout.mesh_parts) and inside.all()
        self.overview_caption = "Dark grey is outside the mask." * (not is_unmasked)
        self.overview_caption += " The slices are axial, with left on the left." * bool(self.volume)

    def close_up(self, layer: Layer, points: Sequence[int]) -> Canvas:
        return draw_panels(self._panel_rows(layer, points), layer, MAX_HEIGHT, points)

    def overview(self, layer: Layer, points: Sequence[int]) -> Canvas:
        return draw_panels(self._panel_rows(layer, points), layer, MAX_HEIGHT)

    def headline(self, layer: Layer, point: int) -> Canvas:
        panels = [panel for row in self._panel_rows(layer, [point], 1) for panel in row]
        return draw_headline(panels, layer, point)

    def _panel_rows(
        self, layer: Layer, points: Sequence[int], n_slices: int = N_SLICES
    ) -> list[list[Panel]]:
        if not self.volume:
            return self.rows
        cuts = self.volume.cuts(2, layer, points, n_slices)
        return [*self.rows, [self.volume.panel(cut) for cut in cuts]]


def _surface_rows(parts: Sequence[MeshPart], numbers: NDArray) -> list[list[Panel]]:
    """Return a row of lateral and a row of medial views, with views from above and below."""
    parts, rows = sorted(parts, key=lambda x: x.side), list[list[Panel]](([], []))
    is_pair = [part.side for part in parts] == ["left", "right"]
    parts = to_ras(parts)
    for part in parts:
        name = part.side.title() if is_pair else part.mesh.structure
        directions = (FROM_RIGHT, FROM_LEFT) if part.side == "right" else (FROM_LEFT, FROM_RIGHT)
        titles = ("lateral", "medial") if part.side else ("from the left", "from the right")
        for row, title, direction in zip(rows, titles, directions, strict=True):
            row += views(part.mesh, numbers[part.nodes], {f"{name}, {title}": direction})
    if is_pair:
        mesh, nodes = side_by_side(*parts), numbers[np.concatenate([x.nodes for x in parts])]
        rows[0][1:1] = views(mesh, nodes, {"From above": FROM_ABOVE})
        rows[1][1:1] = views(mesh, nodes, {"From below": ((1, 0, 0), (0, -1, 0))})
    return [row for row in rows if row]


def to_ras(parts: Sequence[MeshPart]) -> list[MeshPart]:
    """Rotate a pair of hemispheres by 180° about z if their x axis points left.

    That is so in ITK's (LPS) coordinates, and in voxel coordinates.
    """
    if [part.side for part in parts] != ["left", "right"]:
        return list(parts)
    left_x, right_x = (part.mesh.points[:, 0] for part in parts)
    if left_x.mean() - right_x.mean() < 0.3 * np.ptp(left_x):
        return list(parts)
    return [replace(x, mesh=replace(x.mesh, points=x.mesh.points * [-1, -1, 1])) for x in parts]


def side_by_side(left: MeshPart, right: MeshPart) -> Mesh:
    """Join two hemispheres into one mesh, moved apart because inflated ones overlap."""
    one, other = left.mesh.points.astype(float), right.mesh.points.astype(float)
    other[:, 0] += one[:, 0].max() - other[:, 0].min() + 0.04 * np.ptp(one[:, 0])
    faces = np.vstack([left.mesh.faces, right.mesh.faces + len(one)])
    return Mesh(np.vstack([one, other]), faces, "")
