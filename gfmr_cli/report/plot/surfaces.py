"""Views of surfaces, and 2-D images.

nilearn's surface plots average the values of each triangle's corners, which blurs the edge of a
plateau or a cluster. So these are the report's own projections, in which each pixel shows a vertex.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, listing
from gfmr_cli.report.charts.images import show_panel
from gfmr_cli.report.figures.montage import side_by_side, to_ras
from gfmr_cli.report.figures.panels import Panel
from gfmr_cli.report.figures.projection import Direction, views
from gfmr_cli.report.plot.options import SIDES
from gfmr_cli.report.plot.request import PlotRequest
from gfmr_cli.report.plot.tiles import TALLEST, Tile, draw_outline
from gfmr_cli.spaces.composite import MeshPart

_NAMES = {"left": "from the left", "right": "from the right"}


def surface_tiles(parts: Sequence[MeshPart], request: PlotRequest) -> list[Tile]:
    """Return the views of --sides. The `parts` hold the numbers of the nodes of the mask."""
    parts = to_ras(sorted(parts, key=lambda x: x.side))
    pixels = int(request.options.dpi * min(TALLEST, request.style.width / 2))
    for sides in [request.options.sides] if request.options.sides else _default_sides(parts):
        shown = (x for side in sides for x in _seen(side, parts))
        panels = [
            panel
            for part, title, direction in shown
            for panel in views(part.mesh, part.nodes, {title: direction}, pixels)
        ]
        if panels:
            height = max(len(panel.nodes) for panel in panels)
            return [_tile(panel, height, request) for panel in panels]
    raise InputError(
        "The surface is flat, and these --sides would show it edge on. Try --sides dorsal."
    )


def _default_sides(parts: Sequence[MeshPart]) -> list[list[str]]:
    """Return the sides to try in turn, since a flat map is seen from only one."""
    usual = []
    for part in parts:
        sides = ["lateral", "medial"] if part.side else ["left", "right"]
        usual += [f"{part.key}:{x}" for x in sides[:: -1 if part.side == "right" else 1]]
    return [usual + ["dorsal", "ventral"] * (len(parts) == 1), ["dorsal"], ["posterior"]]


def _seen(word: str, parts: Sequence[MeshPart]) -> list[tuple[MeshPart, str, Direction]]:
    """Return what one entry of --sides shows. A pair is seen together from above or in front."""
    key, _, side = word.rpartition(":")
    if key and key not in (keys := [x.key for x in parts]):
        known = f"Choose from: {listing(keys)}." if any(keys) else "There is only one surface."
        raise InputError(f"--sides names the surface '{key}', which is not here. {known}")
    parts = [x for x in parts if key in ("", x.key)]
    azimuth, elevation = SIDES.get(side) or map(float, side.split("/"))
    if [x.side for x in parts] == ["left", "right"] and side in SIDES and azimuth % 180:
        parts = [MeshPart(side_by_side(*parts), np.concatenate([x.nodes for x in parts]), "")]
    seen = []
    for part in parts:
        is_mirrored = side in ("lateral", "medial") and part.side == "right"
        what = _NAMES.get(side, side) if side in SIDES else _nearest_side(part, azimuth, elevation)
        title = ", ".join(filter(None, [part.side or part.mesh.structure, what]))
        direction = _direction(azimuth + 180 * is_mirrored, elevation)
        seen.append((part, title[0].upper() + title[1:], direction))
    return seen


def _direction(azimuth: float, elevation: float) -> Direction:
    """Return the right and up vectors, as `axesOf` in the viewer's rendering.js does."""
    yaw, pitch = np.radians([azimuth, elevation])
    right = -np.sin(yaw), -np.cos(yaw), 0.0
    return right, (np.sin(pitch) * np.cos(yaw), -np.sin(pitch) * np.sin(yaw), np.cos(pitch))


def _nearest_side(part: MeshPart, azimuth: float, elevation: float) -> str:
    eye = np.cross(*_direction(azimuth, elevation))
    names = ("left", "right"), ("posterior", "anterior"), ("ventral", "dorsal")
    side = names[axis := int(np.abs(eye).argmax())][int(eye[axis] > 0)]
    if part.side and axis == 0:
        side = "lateral" if side == part.side else "medial"
    return _NAMES.get(side, side) + ", oblique" * bool(abs(eye[axis]) < 0.94)  # beyond 20°


def _tile(panel: Panel, height: int, request: PlotRequest) -> Tile:
    """Pad the panel with white to the `height` of the others, in pixels."""
    rows = ((height - len(panel.nodes)) // 2, (height - len(panel.nodes) + 1) // 2), (0, 0)

    def padded(values: NDArray, fill: int) -> NDArray:
        return np.pad(values, rows, constant_values=fill)

    assert panel.light is not None
    panel = replace(
        panel,
        nodes=padded(panel.nodes, -1),
        grey=padded(panel.grey, 1),
        light=padded(panel.light, 1),
    )
    return panel_tile(panel, request)


def panel_tile(panel: Panel, request: PlotRequest) -> Tile:
    return Tile(panel.title, panel.ratio, partial(_draw, panel, request))


def _draw(panel: Panel, request: PlotRequest, axes: Axes) -> None:
    show_panel(axes, panel, request.node_colours)
    if (outlined := request.outline) is not None:
        draw_outline(axes, np.append(outlined, False)[panel.nodes], axes.images[0].get_extent())
    axes.set_axis_off()
