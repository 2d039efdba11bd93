"""What `gfmr plot` draws, read back from the figure and compared with the folder's files."""

import io

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from matplotlib import colormaps
from matplotlib.colors import to_rgb
from planted import (
    BRAIN_AFFINE,
    PERMUTED_AXES,
    TRACTS,
    ball,
    blocks,
    cifti_study,
    flat_square,
    labels_of,
    one_sample,
    table,
)
from studies import run

from gfmr_cli import InputError, plot


def panels(figure):
    return {axes.get_title(): axes for axes in figure.axes if axes.get_title()}


def colour_at(axes, x, y):
    """The rendered colour at a point in the axes' own units."""
    axes.figure.savefig(content := io.BytesIO(), format="rgba")
    width = int(axes.figure.bbox.width)
    pixels = np.frombuffer(content.getvalue(), np.uint8).reshape(-1, width, 4)[::-1, :, :3]
    across, up = axes.transData.transform((x, y)).astype(int)
    return pixels[up, across] / 255


def warmth_at(axes, x, y):
    red, _, blue = colour_at(axes, x, y)
    return 0 if abs(red - blue) < 0.2 else np.sign(red - blue)


def drawn_values(axes):
    """A slice's values, with x or y first, and 0 where nothing is drawn."""
    return axes.images[-1].get_array().filled(0)[::-1].T


@pytest.mark.parametrize("tilt", [0, 0.2])
def test_voxels_are_drawn_at_their_coordinates_however_they_are_stored(tmp_path, tilt):
    affine = nib.affines.from_matvec(nib.eulerangles.euler2mat(tilt, tilt / 2)) @ PERMUTED_AXES
    fitted = one_sample(tmp_path, blocks(), "--lam", 0.002, "--no-report", affine=affine)
    for index, sign in ((3, 4, 5), -1), ((11, 10, 2), 1), ((11, 3, 10), 0):
        point = nib.affines.apply_affine(affine, index)
        cuts = [f"{name}={x}" for name, x in zip("xyz", point, strict=True)]
        for axis, axes in enumerate(panels(plot(fitted.folder, cuts=cuts, dpi=100)).values()):
            assert warmth_at(axes, *np.delete(point, axis)) == sign
            assert axes.get_xlim()[0] < axes.get_xlim()[1]
            assert [x.get_text() for x in axes.texts] == [*("LR" if axis else "PA")]


@pytest.mark.parametrize("stat", ["effect", "t", "r", "se", "cilower"])
def test_a_slice_holds_the_values_of_the_file(brain, stat):
    figure = plot(brain.folder, term="age", map=stat, view="coronal", cuts=[0], dpi=50)
    np.testing.assert_allclose(drawn_values(panels(figure)["y = 0"]), brain.map("age", stat)[:, 7])


def test_thresholds_hide_what_they_say(brain):
    t, logp, logpfwe = (brain.map("age", x)[:, :, 5] for x in ("t", "logp", "logpfwe"))
    for options, expected, note in [
        ({"map": "t", "threshold": 2}, t * (abs(t) >= 2), "Shown where |t| ≥ 2."),
        ({"map": "t", "significant": True}, t * (logpfwe > 1.3), "the FWE-corrected p ≤ 0.05."),
        ({"map": "logp", "threshold": 0.1}, np.sign(t) * logp * (logp >= 1), "where p ≤ 0.1."),
        ({"map": "logp", "threshold": 2}, np.sign(t) * logp * (logp >= 2), "where p ≤ 0.01."),
        ({"map": "logpfwe"}, -logpfwe * (logpfwe > 1.3), "Shown where p ≤ 0.05."),
    ]:
        figure = plot(brain.folder, cuts=6, **options)
        np.testing.assert_allclose(drawn_values(panels(figure)["z = 6"]), expected)
        assert expected.any() and note in figure.get_supxlabel()


def test_by_default_the_strongest_finding_is_cut_through_and_outlined(brain):
    figure = plot(brain.folder, view="ortho")
    peak = table(brain, "age", kind="peaks").loc[0]
    assert [*panels(figure)] == [f"{x} = {peak[x]:g}".replace("-", "−") for x in "xyz"]
    assert figure.get_suptitle() == "grey matter: the slope per unit of age"
    outline = [*panels(figure).values()][2].lines[0].get_xydata()
    k = int(nib.affines.apply_affine(np.linalg.inv(BRAIN_AFFINE), peak[[*"xyz"]].astype(float))[2])
    inside = np.argwhere(brain.map("age", "logpfwe")[:, :, k] > 1.3) * 6 + BRAIN_AFFINE[:2, 3]
    np.testing.assert_allclose(np.nanmin(outline, axis=0), inside.min(axis=0) - 3)
    np.testing.assert_allclose(np.nanmax(outline, axis=0), inside.max(axis=0) + 3)
    assert not panels(plot(brain.folder, cuts=6, outline=False))["z = 6"].lines


def test_an_empty_or_flat_map_says_so(brain, study, capsys):
    flat = study.fit(lam=1000)
    assert plot(flat.folder).get_supxlabel() == f"The map is flat, at {flat.map('age').mean():.2g}."
    figure = plot(brain.folder, term="dose", map="logpfwe")
    assert figure.get_supxlabel().startswith("There is no voxel where p ≤ 0.05.")
    assert "The figure is empty." in capsys.readouterr().err


def test_colours_and_limits_are_the_given_ones(brain):
    value = brain.map("age")[2, 7, 5]
    for cmap in "viridis", "cold_hot":  # The second is nilearn's.
        axes = panels(plot(brain.folder, cuts=6, cmap=cmap, limits=(-0.4, 0.1), dpi=100))["z = 6"]
        expected = colormaps[cmap]((value + 0.4) / 0.5)[:3]
        np.testing.assert_allclose(colour_at(axes, -36, 0), expected, atol=0.03)
    axes = panels(plot(brain.folder, cuts=6, cmap="navy,orange", limits=0.01, dpi=100))["z = 6"]
    np.testing.assert_allclose(colour_at(axes, -36, 0), to_rgb("navy"), atol=0.01)


def test_a_p_maps_colour_bar_is_in_p_and_is_never_blank(brain):
    for options, end in ({"limits": 0.001}, 3), ({"threshold": 0.005}, 1.2 * np.log10(200)):
        image = panels(plot(brain.folder, map="logpfwe", cuts=6, **options))["z = 6"].images[-1]
        assert image.get_clim() == pytest.approx((-end, end))
        assert 0.1 < image.cmap(np.linspace(0, 1, 100))[:, 3].mean() < 0.7


def test_a_note_says_what_the_limits_leave_out(brain, tracts):
    assert "Negative values are not shown." in plot(brain.folder, limits=(0, 1)).get_supxlabel()
    for limit, note in (1e-5, "Some values lie beyond the axis."), (1e-4, ""):
        assert plot(tracts.folder, limits=limit).get_supxlabel() == note


def test_a_glass_brain_projects_the_largest_values(brain, tmp_path, capsys):
    t, drawn = brain.map("age", "t"), panels(plot(brain.folder, map="t", view="glass", dpi=100))
    for axis, axes in enumerate(drawn.values()):
        largest = np.take_along_axis(t, np.abs(t).argmax(axis, keepdims=True), axis).squeeze()
        np.testing.assert_allclose(drawn_values(axes), largest)
    assert warmth_at(drawn["Coronal"], -36, 6) == -1 and drawn["Axial"].patches
    away = nib.affines.from_matvec(np.eye(3), [100, 100, 100])
    fitted = one_sample(tmp_path, blocks(), "--lam", 0.002, "--no-report", affine=away)
    axial = panels(plot(fitted.folder, view="glass", dpi=100))["Axial"]
    assert warmth_at(axial, 111, 110) == 1 and warmth_at(axial, 103, 104) == -1
    assert not axial.patches and "the mask's own outline" in capsys.readouterr().err


def warm_places(axes):
    """As fractions of a picture: up, then across."""
    pixels = np.asarray(axes.images[0].get_array(), float)
    return np.argwhere(pixels[..., 0] > 1.5 * pixels[..., 2]) / pixels.shape[:2]


def test_a_surface_is_seen_from_the_chosen_sides(tmp_path):
    folder = ball(tmp_path, "--no-report")[0].folder
    left, right, above, below = panels(plot(folder, dpi=60)).values()
    assert warm_places(left)[:, 1].mean() < 0.4 and not len(warm_places(right))
    up, across = warm_places(above).mean(axis=0)  # The cap is at the front left.
    assert up > 0.7 and across < 0.3 and warm_places(below).mean(axis=0).max() < 0.3
    (facing,) = panels(plot(folder, sides="37/0", dpi=60)).values()
    np.testing.assert_allclose(warm_places(facing).mean(axis=0), 0.5, atol=0.03)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_flat_mesh_is_seen_from_its_face(tmp_path, axis):
    fitted, _ = flat_square(tmp_path, axis, "--no-report")
    for axes in panels(plot(fitted.folder, dpi=60)).values():
        np.testing.assert_allclose(warm_places(axes).mean(axis=0), 0.5, atol=0.06)


@pytest.mark.parametrize("kind", ["dscalar", "pscalar"])
def test_cifti_has_both_cortices_above_the_subcortex(tmp_path, kind):
    folder = cifti_study(tmp_path, kind, "--lam", 0, "--no-report").folder
    drawn = panels(plot(folder, cuts="-6,0,12", dpi=60))
    assert [*drawn] == [
        *("Left, lateral", "Left, medial", "Right, medial", "Right, lateral"),
        *("x = −6", "y = 0", "z = 12"),
    ]
    assert warmth_at(drawn["z = 12"], -6, 0) == 1
    for side in "Left", "Right":
        assert any(len(warm_places(drawn[f"{side}, {x}"])) for x in ("lateral", "medial"))
    if kind == "pscalar":
        names = labels_of(plot(folder, view="regions", threshold=0.5))
        assert [x for x in names if x.startswith("<")] == ["<28>", "<200>", "<600>"]


def test_planes_and_time_series(tmp_path):
    for name, shape in ("plane", (14, 9)), ("series", (8, 7, 6, 4)):
        truth = np.zeros(shape)
        truth[(slice(-3, None),) * len(shape)] = -1
        one_sample(tmp_path / name, truth, "--lam", 0.002, "--tails", 8, affine=np.eye(4))
    axes = plot(tmp_path / "plane/out", dpi=100).axes[0]
    assert warmth_at(axes, 12, 7) == -1 and warmth_at(axes, 2, 7) == 0
    for time, sign in (None, -1), (0, 0):
        (axes,) = panels(plot(tmp_path / "series/out", cuts=4, time=time, dpi=100)).values()
        assert warmth_at(axes, 6, 5) == sign
        assert ("This is time 0," in axes.figure.get_supxlabel()) == (time == 0)
    with pytest.raises(InputError, match="volumes 0 to 3"):
        plot(tmp_path / "series/out", time=4)


def test_curves_have_the_files_values_and_bands(tracts):
    assert [x.replace("\n", " ") for x in panels(plot(tracts.folder))] == [*TRACTS]
    (axes,) = plot(tracts.folder, series=TRACTS[1]).axes
    effect, lower, upper = (
        tracts.curves(x).groupPatient.to_numpy()[40:80] for x in ("", "_cilower", "_ciupper")
    )
    np.testing.assert_allclose(axes.lines[0].get_ydata(), effect, rtol=1e-5)
    band, marks = (x.get_paths()[0].vertices for x in axes.collections)
    assert [band[:, 1].min(), band[:, 1].max()] == pytest.approx([lower.min(), upper.max()], 1e-5)
    assert [marks[:, 0].min(), marks[:, 0].max()] == [9.5, 19.5]
    assert {"Pointwise 95% interval", "FWE-corrected p ≤ 0.05", "node"} <= {*labels_of(axes.figure)}
    found = tracts.curves("_logpfwe").groupPatient.to_numpy().reshape(3, 40).max(axis=1) > 1.3
    assert 0 < len(plot(tracts.folder, significant=True).axes) == found.sum() < 3
    (axes,) = plot(tracts.folder, series=TRACTS[2], limits=(-1, 2)).axes
    assert axes.get_title() == TRACTS[2] and axes.get_ylim() == (-1, 2)


def test_regions_are_sorted_and_named(study):
    names = [f"area {x}" for x in "abcdef"]
    values = pd.DataFrame(study.Y[:, :, 0, 0], columns=names)
    study.table[["participant_id"]].join(values).to_csv(file := study.folder / "r.csv", index=False)
    fitted = run(study.folder / "out", "--regions", file, "--covariates", study.csv)
    (axes,) = plot(fitted.folder, term="age").axes
    expected = study.ols()[1, :, 0, 0]
    np.testing.assert_allclose(axes.lines[1].get_xdata(), np.sort(expected)[::-1], atol=1e-5)
    assert [x.get_text() for x in axes.texts[:6]] == [names[i] for i in np.argsort(-expected)]


def test_the_subjects_dots_are_their_means_in_the_cluster(brain):
    (axes,) = plot(brain.folder, view="subjects", clusters=1).axes
    label_map = nib.load(
        brain.folder / "contrast-age_stat-clusters_desc-significant_statmap.nii.gz"
    )
    images = (nib.load(brain.folder.parent / f"{x}_gm.nii") for x in brain.design.subject_id)
    means = [x.get_fdata()[label_map.get_fdata() == 1].mean() for x in images]
    expected = np.column_stack([brain.design.age, means])
    np.testing.assert_allclose(axes.lines[-1].get_xydata(), expected, rtol=1e-5)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("age", "Mean grey matter")


@pytest.mark.parametrize(
    "options, message",
    [
        ({"term": "aeg"}, "There is no term 'aeg'.*age"),
        ({"map": "d"}, "There is no map 'd' of age. Its maps are: effect"),
        ({"view": "surface"}, "--view surface does not suit.*ortho"),
        ({"cuts": 200}, "The cut at z = 200 misses the image"),
        ({"cuts": "w=3"}, "cuts must be positions in mm"),
        ({"view": "ortho", "cuts": "1,2"}, "--cuts is one point"),
        ({"view": "glass", "cuts": 0}, "--cuts does not apply to --view glass"),
        ({"view": "axial", "cuts": "x=6"}, "an axis that --view axial does not cut"),
        ({"map": "logp", "limits": (0.001, 0.05)}, "a single p that is smaller than the threshold"),
        ({"series": "a"}, "--series does not apply"),
        ({"threshold": -2}, "Give 2, not -2"),
        ({"map": "tails", "threshold": 1}, "holds codes"),
        ({"limits": (2, 1)}, "limits must be"),
        ({"cmap": "viridus"}, "neither a colour map nor a colour.*viridis"),
        ({"width": "triple"}, "width must be single, double"),
        ({"view": "subjects", "clusters": 99}, "names cluster 99"),
        ({"term": "intercept", "significant": True}, "needs a test of intercept"),
        ({"colour": "red"}, "colour"),
    ],
)
def test_a_figure_that_cannot_be_drawn_is_refused_by_name(brain, options, message):
    with pytest.raises(InputError, match=message):
        plot(brain.folder, **options)
