"""Choosing what draws a study's maps, by the layout of its nodes."""

from collections.abc import Sequence

import numpy as np

from gfmr_cli.report.charts.bars import ParcelBars
from gfmr_cli.report.charts.chart import REPORT
from gfmr_cli.report.charts.images import PlaneView
from gfmr_cli.report.charts.intervals import RegionRows, interval_plot
from gfmr_cli.report.charts.profiles import Profile, ProfileView
from gfmr_cli.report.figures import panels, projection
from gfmr_cli.report.figures.montage import MontageView
from gfmr_cli.report.figures.slices import SliceView
from gfmr_cli.report.figures.style import Drawing, Layer, View
from gfmr_cli.report.figures.volumes import Volume
from gfmr_cli.report.findings.outcome import position_name
from gfmr_cli.report.regions import RegionView
from gfmr_cli.results.stored import StoredResults
from gfmr_cli.spaces.composite import CompositeLayout, Parcels
from gfmr_cli.spaces.layout import Line, Mesh, NamedRegions, ReferenceImage, Voxels

AnyView = View | ProfileView | RegionView


def view_of(stored: StoredResults, background: ReferenceImage | None) -> AnyView | None:
    """Return the report's view, or None if the nodes have no location."""
    match layout := stored.space.layout:
        case Line():
            return ProfileView(layout, stored.inside, position_name(stored.record))
        case NamedRegions(names):
            return RegionView.of(names, stored.inside)
        case Mesh():
            return projection.surface(layout, stored.inside)
        case (CompositeLayout() as geometry) | Parcels(geometry=CompositeLayout() as geometry):
            return MontageView(geometry, stored.inside)
        case Parcels(names):
            return ParcelBars(names, stored.inside)
        case Voxels() if panels.is_plane(layout):
            return PlaneView(panels.plane(stored, layout, background))
        case Voxels():
            return SliceView(Volume.of(stored, layout, background))
    return None


def draw_layer(view: AnyView, layer: Layer, points: Sequence[int] = ()) -> Drawing:
    """Draw the whole of a map that has no interval and no test. Regions at 0 are left out."""
    if isinstance(view, ProfileView):
        return view.draw(Profile(layer.values, layer.title), REPORT)
    if isinstance(view, RegionView):
        rows = RegionRows(view.names, layer.values, layer.title)
        return interval_plot(rows.take(np.flatnonzero(layer.values)), REPORT)
    return view.overview(layer, points)
