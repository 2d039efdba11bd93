"""Orthographic views of a mesh.

Each view is rendered once, to find the node at every pixel. Drawing a map is then a look-up.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.report.figures.panels import Panel, PanelView, mask_greys, node_numbers
from gfmr_cli.spaces.layout import Mesh

PIXELS = 520  # across the mesh's longest side
Direction = tuple[Sequence[float], Sequence[float]]  # the view's right and up vectors
FROM_LEFT, FROM_RIGHT = ((0, -1, 0), (0, 0, 1)), ((0, 1, 0), (0, 0, 1))
FROM_ABOVE, FROM_BELOW = ((1, 0, 0), (0, 1, 0)), ((-1, 0, 0), (0, 1, 0))
FROM_BEHIND = (1, 0, 0), (0, 0, 1)
_VIEWS = {
    "From the left": FROM_LEFT,
    "From the right": FROM_RIGHT,
    "From above": FROM_ABOVE,
    "From below": FROM_BELOW,
}
_LIGHT = np.array([-0.3, 0.4, 0.87])


def surface(mesh: Mesh, inside: NDArray) -> PanelView:
    masked = "" if inside.all() else " Dark grey is outside the mask."
    panels = views(mesh, node_numbers(inside), _VIEWS)
    panels = panels or views(mesh, node_numbers(inside), {"From behind": FROM_BEHIND})
    return PanelView(
        panels, "The names of the views assume that the mesh has RAS coordinates." + masked
    )


def views(
    mesh: Mesh, numbers: NDArray, directions: Mapping[str, Direction], pixels: int = PIXELS
) -> list[Panel]:
    """Render the mesh from each direction. `numbers` holds each vertex's node, or −1."""
    points = mesh.points.astype(float) * (pixels / np.ptp(mesh.points, axis=0).max())
    normals, panels = _normals(points, mesh.faces), []
    for title, (right, up) in directions.items():
        rotation = np.array([right, up, np.cross(right, up)]).T
        projected = points @ rotation - (points @ rotation).min(axis=0) + 2
        if np.ptp(projected[:, :2], axis=0).min() < 0.02 * pixels:  # a flat map, seen edge on
            continue
        faces = _nearest_faces(projected, mesh.faces)
        hit = faces >= 0
        corners = mesh.faces[faces[hit]]
        weights = _barycentric(projected[corners, :2], np.argwhere(hit)[:, ::-1] + 0.5)
        nodes, light = np.full(hit.shape, -1), np.ones(hit.shape)
        nodes[hit] = numbers[corners[np.arange(len(corners)), weights.argmax(axis=1)]]
        brightness = np.abs(normals @ rotation @ _LIGHT)
        light[hit] = 0.5 + 0.55 * (brightness[corners] * weights).sum(axis=1)
        panels.append(Panel(title, nodes, mask_greys(nodes, hit), light))
    return panels


def _normals(points: NDArray, faces: NDArray) -> NDArray:
    a, b, c = np.swapaxes(points[faces], 0, 1)
    normals = np.zeros_like(points)
    np.add.at(normals, faces, np.cross(b - a, c - a)[:, None])
    return normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-12)


def _nearest_faces(projected: NDArray, faces: NDArray) -> NDArray:
    """Return the index of the frontmost triangle at each pixel, or −1.

    This is the painter's algorithm: triangles are drawn from back to front, each in a colour that
    encodes its index.
    """
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.collections import PolyCollection
    from matplotlib.figure import Figure
    from matplotlib.transforms import IdentityTransform

    width, height = np.ceil(projected[:, :2].max(axis=0)).astype(int) + 2
    order = np.argsort(projected[faces, 2].sum(axis=1))
    colours = ((order[:, None] + 1) >> [0, 8, 16] & 255) / 255
    figure = Figure((width, height), dpi=1, facecolor="black")
    triangles: Any = projected[faces[order], :2]
    polygons = PolyCollection(triangles, facecolors=colours, linewidths=0, antialiaseds=False)
    polygons.set_transform(IdentityTransform())
    figure.add_artist(polygons)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[::-1, :, :3] @ [1, 1 << 8, 1 << 16] - 1


def _barycentric(triangles: NDArray, pixels: NDArray) -> NDArray:
    """Return the barycentric coordinates (pixels × 3) of each pixel in its triangle."""
    first, second = (np.roll(triangles, k, axis=1) - pixels[:, None] for k in (1, 2))
    areas = np.abs(first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]) + 1e-12
    return areas / areas.sum(axis=1, keepdims=True)
