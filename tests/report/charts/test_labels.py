"""No label runs off its figure or over another, and ticks say where they are."""

import itertools

import matplotlib
import numpy as np
import pytest
from planted import labels_of, texts_of

from gfmr_cli import plot
from gfmr_cli.report.charts.chart import HEADLINE, REPORT
from gfmr_cli.report.charts.intervals import RegionRows, interval_plot
from gfmr_cli.report.charts.profiles import Profile, ProfileView
from gfmr_cli.report.charts.scatter import report_style, scatter
from gfmr_cli.results.subjects import ClusterMeans
from gfmr_cli.spaces.layout import Line

LONG = "Mean diffusivity of the right inferior fronto-occipital fasciculus, in square mm per second"


def check_labels(figure):
    texts = texts_of(figure)
    with figure.style.applied():
        boxes = [(x.get_text(), x.get_window_extent().padded(-1.5)) for x in texts]
    inside = figure.bbox.contains
    assert len(boxes) > 5
    assert not [text for text, box in boxes if not (inside(*box.min) and inside(*box.max))]
    assert not [(a, b) for (a, x), (b, y) in itertools.combinations(boxes, 2) if x.overlaps(y)]


@pytest.mark.parametrize("width", ["single", "double"])
@pytest.mark.parametrize("view", ["slices", "ortho", "glass", "subjects", "curves"])
def test_a_journals_figure_holds_its_labels(brain, tracts, view, width):
    folder = (tracts if view == "curves" else brain).folder
    check_labels(plot(folder, view=view, width=width, measure=LONG, label=LONG[:60], dpi=150))


@pytest.mark.parametrize("size", [1e-5, 1, 1e7])
@pytest.mark.parametrize("style", [REPORT, HEADLINE])
def test_the_reports_curves_and_regions_hold_their_labels(size, style):
    values = size * np.linspace(-3, 5, 12)
    view = ProfileView(Line(np.arange(12.0)), np.ones(12, bool), LONG)
    check_labels(view.draw(Profile(values, LONG), style))
    rows = RegionRows([f"{i} {LONG} {i}" for i in range(12)], values, LONG)
    check_labels(interval_plot(rows, style))


@pytest.mark.parametrize("n_clusters", [1, 3])
@pytest.mark.parametrize("size", [1e-5, 1, 1e5, 1e9])
@pytest.mark.parametrize("kind", ["number", "groups", "interaction"])
def test_the_subjects_plots_hold_their_labels(n_clusters, size, kind):
    rng = np.random.default_rng(0)
    number = LONG, (size * rng.normal(size=30)).tolist()
    groups = LONG, ["healthy controls", "mild cognitive impairment", "dementia"] * 10
    covariates = {"number": [number], "groups": [groups], "interaction": [number, groups]}[kind]
    values = ClusterMeans(covariates, -size * rng.normal(3, 1, (30, n_clusters)))
    check_labels(scatter(values, [LONG] * n_clusters, LONG, False, report_style(n_clusters))[1])


def test_small_values_have_their_multiplier(tracts):
    figure = plot(tracts.folder)
    labels = labels_of(figure)
    ticks = {x.get_text(): x.get_position()[1] for x in figure.axes[0].get_yticklabels()}
    assert (
        "Coefficient\n(×10⁻⁵)" in labels
        and "1e−5" not in labels
        and ticks["−2"] == pytest.approx(-2e-5)
    )


def test_the_users_matplotlib_settings_neither_change_a_figure_nor_are_changed(tracts):
    expected = plot(tracts.folder, dpi=50).png()
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "k", "font.size": 30}):
        assert plot(tracts.folder, dpi=50).png() == expected
        assert matplotlib.rcParams["font.size"] == 30
