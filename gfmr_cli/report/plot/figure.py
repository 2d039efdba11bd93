"""Choosing the view for a study's layout, and drawing it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gfmr_cli.errors import InputError, listing
from gfmr_cli.options import flag
from gfmr_cli.report.charts.chart import Chart
from gfmr_cli.report.figures.canvas import font_covers
from gfmr_cli.report.figures.panels import is_plane, node_numbers, plane
from gfmr_cli.report.figures.volumes import Volume
from gfmr_cli.report.plot import with_axes
from gfmr_cli.report.plot.options import PLOT_SPECS, SLICE_VIEWS, VIEWS
from gfmr_cli.report.plot.request import PlotRequest
from gfmr_cli.report.plot.surfaces import panel_tile, surface_tiles
from gfmr_cli.report.plot.tiles import Tile, draw_tiles, in_rows
from gfmr_cli.report.regions import RegionView
from gfmr_cli.results.subjects import ReadClusterMeans
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.composite import CompositeLayout, MeshPart, Parcels
from gfmr_cli.spaces.layout import Line, Mesh, NamedRegions, ReferenceImage, Voxels
from gfmr_cli.spaces.surface.meshes import side_in

SLICE_WIDTH, SURFACE_WIDTH = 0.85, 1.25  # the least, in inches
_OF_VOLUMES = *SLICE_VIEWS, "ortho"
# The options that only some views take.
_VIEWS_OF = {
    "cuts": (*_OF_VOLUMES, "surface"),
    "time": (*_OF_VOLUMES, "glass"),
    "background": (*_OF_VOLUMES, "image"),
    "sides": ("surface",),
    "series": ("curves",),
    "clusters": ("subjects",),
    **dict.fromkeys(["map", "threshold"], tuple(x for x in VIEWS if x != "subjects")),
}


@dataclass(frozen=True, eq=False)
class Plotter:
    request: PlotRequest
    background: ReferenceImage | None
    read_means: ReadClusterMeans
    monitor: Monitor

    def draw(self) -> Chart:
        options, stored = self.request.options, self.request.stored
        subjects = partial(with_axes.subjects, self.read_means, self.request, self.monitor)
        views = self._views() | {"subjects": subjects}
        view = options.view or next(iter(views))
        if view not in views:
            raise InputError(
                f"--view {view} does not suit these {stored.space.kind.plural_name()}. "
                f"Choose from: {listing(views, 12)}."
            )
        for name, takers in _VIEWS_OF.items():
            if getattr(options, name) != PLOT_SPECS[name].default and view not in takers:
                raise InputError(f"{flag(name)} does not apply to --view {view}.")
        chart, note = views[view]()
        significant = self.request.significant
        if significant is not None and not significant.any() and self.request.layer.values.any():
            noun = stored.space.kind.node_nouns[0]
            note = f"{note} No {noun} has {self.request.significance}.".strip()
        chart.add_texts(self.request.title, note)
        if not font_covers(self.request.title + self.request.layer.title):
            self.monitor.notice(
                "Some characters of the title or label may be drawn as empty boxes. "
                "Write an SVG file, or give other text with --title and --label."
            )
        return chart

    def _views(self) -> dict[str, Callable[[], tuple[Chart, str]]]:
        """Return what can draw this layout, by the view's name. The default is first."""
        stored = self.request.stored
        layout, numbers = stored.space.layout, node_numbers(stored.inside)
        views: dict[str, Callable[[], tuple[Chart, str]]] = {}
        volume: Callable[[], Volume] | None = None
        match layout.geometry if isinstance(layout, Parcels) else layout:
            case Line() as line:
                views["curves"] = partial(with_axes.curves, line, self.request, self.monitor)
            case Voxels() as voxels if is_plane(voxels):
                views["image"] = partial(self._image, voxels)
            case Voxels() as voxels:
                volume = partial(Volume.of, stored, voxels, self.background)
            case Mesh() as mesh:
                part = MeshPart(mesh, numbers, side_in(mesh.structure))
                views["surface"] = partial(self._surfaces, [part], None)
            case CompositeLayout(mesh_parts, voxel_part):
                numbers = np.append(numbers, -1)
                volume = partial(Volume.of_part, voxel_part, numbers) if voxel_part else None
                if parts := [replace(x, nodes=numbers[x.nodes]) for x in mesh_parts]:
                    views["surface"] = partial(self._surfaces, parts, volume)
        if volume:
            views |= {x: partial(self._volume, volume, x) for x in (*_OF_VOLUMES, "glass")}
        if isinstance(layout, NamedRegions | Parcels):
            rows = RegionView.of(layout.names, stored.inside)
            views["regions"] = partial(with_axes.regions, rows, self.request, self.monitor)
        return views

    def _tiled(self, *groups: list[list[Tile]], has_outline: bool = True) -> tuple[Chart, str]:
        request, notes = self.request, [self.request.rule]
        if has_outline and request.outline is not None:
            notes.append(f"Outlines mark {request.significance}.")
        if request.layer.kind == "p" and request.layer.is_signed:
            notes.append("The upper half of the colour bar is for positive effects.")
        low, high = request.limits or (-np.inf, np.inf)
        signs = {"Negative": (low >= 0, -1), "Positive": (high <= 0, 1)}
        for name, (is_cut, sign) in signs.items():
            if is_cut and not request.options.cmap and (sign * request.layer.values > 0).any():
                notes.append(f"{name} values are not shown.")
        if not request.layer.values.any():
            self.monitor.notice(f"The figure is empty. {request.rule}")
        return draw_tiles(groups, request), " ".join(filter(None, notes))

    def _slice_rows(self, volume: Volume, view: str) -> list[list[Tile]]:
        from gfmr_cli.report.plot.volumes import VolumeTiles  # nilearn is slow to import.

        tiles = VolumeTiles.of(volume, self.request)
        if view == "glass":
            if not tiles.suits_mni:
                self.monitor.notice(
                    "The data do not seem to be in MNI space, so the glass brain has the mask's "
                    "own outline instead of the MNI outline."
                )
            return [tiles.glass()]
        slices = tiles.slices(view, 6)
        return [slices] if view == "ortho" else in_rows(slices, self.request, SLICE_WIDTH)

    def _volume(self, volume: Callable[[], Volume], view: str) -> tuple[Chart, str]:
        time = self.request.time_in(whole := volume())
        chart, note = self._tiled(self._slice_rows(whole, view), has_outline=view != "glass")
        return chart, note if time is None else f"This is time {time}, counted from 0. {note}"

    def _surfaces(
        self, parts: list[MeshPart], subcortex: Callable[[], Volume] | None
    ) -> tuple[Chart, str]:
        """Below the surfaces of CIFTI go slices: three through --cuts, if that is a point."""
        cuts = self.request.options.cuts
        if cuts and not subcortex:
            raise InputError(
                "--cuts is for volumes, but these data are surfaces. Choose their views with "
                "--sides."
            )
        groups = [in_rows(surface_tiles(parts, self.request), self.request, SURFACE_WIDTH)]
        if subcortex:
            is_point = len(cuts) == 3 and "=" not in "".join(cuts)
            groups.append(self._slice_rows(subcortex(), "ortho" if is_point else "slices"))
        return self._tiled(*groups)

    def _image(self, voxels: Voxels) -> tuple[Chart, str]:
        panel = plane(self.request.stored, voxels, self.background)
        return self._tiled([[panel_tile(panel, self.request)]])
