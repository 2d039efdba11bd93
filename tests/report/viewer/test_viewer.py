"""The viewer's read-out and pixels, compared with the folder's files."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from planted import (
    PERMUTED_AXES,
    ball,
    blocks,
    cifti_study,
    flat_square,
    one_sample,
    table,
)
from studies import Study, gfmr, save

from gfmr_cli import load

pytestmark = pytest.mark.xdist_group("browser")


@pytest.mark.parametrize("tilt", [0, 0.3])
def test_rows_clicks_and_keys_lead_to_the_voxels_that_the_files_have(viewer, tmp_path, tilt):
    affine = nib.affines.from_matvec(nib.eulerangles.euler2mat(tilt, tilt / 2)) @ PERMUTED_AXES
    fitted = one_sample(tmp_path, blocks() + np.arange(14) / 50, "--lam", 0.002, affine=affine)
    stats = "effect", "clusters"

    def check():
        effect, number = (viewer.value_in(fitted.image("intercept", x)) for x in stats)
        assert float(viewer.readout["Coefficient"]) == pytest.approx(effect, abs=6e-4)
        assert viewer.readout["Tail cluster"] == str(int(number) or "none")

    viewer.open(fitted)
    for row in table(fitted, "intercept")[1::-1].itertuples():
        assert viewer.click_row("intercept", row.cluster)["Tail cluster"] == str(row.cluster)
        assert viewer.place == pytest.approx([row.x, row.y, row.z], abs=0.011)
        check()
    seen = {tuple(viewer.place)}
    for panel, across, down in (2, 0.4, 0.6), (0, 0.45, 0.4), (1, 0.6, 0.55):
        viewer.click(panel, across, down)
        check()
        before = viewer.place
        viewer.page.keyboard.press("ArrowUp")
        assert np.flatnonzero(np.subtract(viewer.place, before) > 1).tolist() == [
            1 if panel == 2 else 2
        ]
        check()
        seen.add(tuple(viewer.place))
    assert len(seen) == 4


def test_slices_are_drawn_where_they_are_with_left_on_the_left(viewer, tmp_path):
    viewer.open(one_sample(tmp_path, blocks(), "--lam", 0.002))
    viewer.page.locator("#viewer-outline").uncheck()
    # The cool block has x from 19 to 29 of 1 to 31, and y from −12.5 to 2.5 of −21.5 to 20.5.
    cool = viewer.coloured(2, -1)
    corners = [18 / 42, 18 / 30], [33 / 42, 28 / 30]
    np.testing.assert_allclose([cool.min(axis=0), cool.max(axis=0)], corners, atol=0.01)
    assert not len(viewer.coloured(2))
    viewer.type("input[name=z]", "45")
    assert viewer.place[2] == 45 and viewer.coloured(2)[:, 1].max() < 0.4
    viewer.page.locator("#viewer-threshold").fill("80")  # of 3, so only the warm block is left
    assert len(viewer.coloured(2)) and not len(viewer.coloured(0, -1))


def test_a_coordinates_arrows_step_by_one_voxel_of_any_size(viewer, tmp_path):
    viewer.open(one_sample(tmp_path, blocks(), "--lam", 0.002, affine=np.diag([-3.4375, 3, 3, 1])))
    for key in ["ArrowUp"] * 3 + ["ArrowDown"] * 6:
        before = viewer.place[0]
        viewer.page.press("input[name=x]", key)
        step = 3.4375 if key == "ArrowUp" else -3.4375
        assert viewer.place[0] - before == pytest.approx(step, abs=0.011)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_flat_mesh_is_seen_from_its_face(viewer, tmp_path, axis):
    fitted, truth = flat_square(tmp_path, axis)
    viewer.open(fitted)
    assert truth[int(viewer.click(0, 0.5, 0.5)["Vertex"])] == 1 and len(viewer.coloured(0)) > 3000


def test_each_of_twenty_terms_and_each_map_can_be_chosen(viewer, tmp_path):
    study, rng = Study(tmp_path, 60), np.random.default_rng(0)
    X = rng.normal(size=(60, 20))
    study.write_table(study.table[["participant_id"]].join(pd.DataFrame(X).add_prefix("x")))
    # Term k has an effect at the six voxels from 6k on.
    study.Y = (X.repeat(6, axis=1) * 2 + rng.normal(size=(60, 120))).reshape(60, 6, 5, 4)
    study.write_images("imgs/sub-{:02}_gm.nii.gz")
    options = "--statistic", "combined", "--term", "x7", "--f-test", "both=x1,x2", "--n-perm", 99
    fitted = study.fit(*options, lam=0.02, command="permute")
    gfmr("bootstrap", "--out", fitted.folder, "--n-boot", 10)

    def here(label, stat="effect"):
        return viewer.value_in(fitted.image(label, stat))

    readout = viewer.open(fitted)
    assert viewer.page.input_value("#viewer-term") in ("x7", "both")  # the strongest finding
    readout = viewer.click_row("x7", 1, "test")
    assert float(readout["t"]) == pytest.approx(here("x7", "t"), abs=0.01)
    assert float(readout["Partial r"]) == pytest.approx(here("x7", "r"), abs=0.001)
    for name, stat in ("FWE p", "logpfwe"), ("FDR p", "logpfdr"), ("Uncorrected p", "logp"):
        assert float(readout[name]) == pytest.approx(10 ** -here("x7", stat), rel=0.05)
    for key in "effect", "tails", "interval", "t", "z", "r", "logpfdr", "foundby", "logpfwe":
        viewer.choose(map=key)
        assert len(viewer.coloured(0)) > 1000
    assert "Coefficient" not in viewer.click_row("both", 1, "test")
    assert float(viewer.readout["F"]) == pytest.approx(here("both", "F"), abs=0.1)
    assert viewer.page.input_value("#viewer-map") == "logpfwe" and len(viewer.coloured(0))
    assert 0 <= viewer.canvas(0).bounding_box()["y"] < 400  # It came into sight.
    for label in (*(f"x{k}" for k in range(20)), "intercept"):
        viewer.choose(term=label)
        assert float(viewer.readout["Coefficient"]) == pytest.approx(here(label), abs=0.001)


def test_a_surface_is_picked_and_turned_and_shows_a_hidden_cluster(viewer, tmp_path):
    fitted, points, truth = ball(tmp_path)
    viewer.open(fitted)
    down, across = viewer.coloured(0).mean(axis=0)
    assert across < 0.4 and not len(viewer.coloured(1))  # From the left, the front is on the left.
    readout = viewer.click(0, across, down)
    assert (
        truth[int(readout["Vertex"])] == 2 == pytest.approx(float(readout["Coefficient"]), abs=0.1)
    )
    assert points[int(viewer.click(1, 0.5, 0.5)["Vertex"]), 0] > 0.98
    box = viewer.canvas(0).bounding_box()
    viewer.page.mouse.move(box["x"] + 100, box["y"] + 100)
    viewer.page.mouse.down()
    viewer.page.mouse.move(box["x"] + 164, box["y"] + 100, steps=3)
    viewer.page.mouse.up()
    assert viewer.coloured(0)[:, 1].mean() == pytest.approx(0.5, abs=0.03)
    before = len(viewer.coloured(0, -1))
    assert truth[int(viewer.click_row("intercept", 2)["Vertex"])] == -1
    assert max(len(viewer.coloured(i, -1)) for i in (0, 1)) > 3 * before + 1000


@pytest.mark.parametrize("kind", ["dscalar", "pscalar"])
def test_cifti_clusters_are_shown_on_either_cortex_and_in_the_subcortex(viewer, tmp_path, kind):
    viewer.open(cifti_study(tmp_path, kind, "--lam", 0))
    right, left, below = (viewer.click_row("intercept", number) for number in (3, 2, 1))
    assert [round(float(x["Coefficient"])) for x in (below, left, right)] == [3, 2, 1]
    assert 100 <= int(left["Left vertex"]) < 104 and 220 <= int(right["Right vertex"]) < 224
    assert viewer.place[:2] == [-6, 0] and below.get("Parcel", "<28>") == "<28>"


@pytest.mark.parametrize("shape", [(14, 9), (9, 1, 14), (8, 7, 6, 4)])
def test_planes_and_time_series(viewer, tmp_path, shape):
    truth = np.zeros(shape)
    truth[(slice(-3, None),) * len(shape)] = -1
    fitted = one_sample(tmp_path, truth, "--lam", 0.002, "--tails", 8)
    readout = viewer.open(fitted)
    assert viewer.place == table(fitted, "intercept").loc[0, ["x", "y", "z"]].tolist()
    assert float(readout["Coefficient"]) == pytest.approx(-1, abs=0.05) and len(
        viewer.coloured(0, -1)
    )
    if len(shape) == 4:
        viewer.page.locator("input[type=range][aria-label=t]").fill("0")
        assert readout["Time"] != viewer.readout["Time"] == "0" and not len(viewer.coloured(0, -1))
        assert viewer.type("input[name=x]", "x = 20, y = −8, z = 21 mm, time 2")["Time"] == "2"
    else:
        assert viewer.click(0, 0.01, 0.99)["Pixel"] == "0, 0"
        assert float(viewer.click(0, 0.99, 0.01)["Coefficient"]) < -0.9


def test_flat_maps_holes_in_the_mask_and_users_text(viewer, study):
    study.write_table(study.table.assign(sex=["</script><img src=x onerror=alert(1)>", "a"] * 6))
    mask = save(study.folder / "mask.nii", np.uint8(np.indices((6, 5, 4))[:2].sum(axis=0) > 2))
    fitted = study.fit("--report", "--mask", mask, lam=1000)
    flat = fitted.map("age")[-1, -1, -1]
    assert float(viewer.open(fitted)["Coefficient"]) == pytest.approx(flat, rel=0.01)
    assert viewer.click(2, 0.05, 0.95)["Value"] == "outside the mask"


@pytest.mark.parametrize("kind", ["dscalar", "pscalar"])
def test_ciftis_p_values_and_peaks_are_those_of_its_files(viewer, tmp_path, kind):
    fitted = cifti_study(tmp_path, kind, "--lam", 0, "--n-perm", 99, command="permute")
    t, logp = (fitted.stored.added_map("intercept", x) for x in ("t", "logpfwe"))
    viewer.open(fitted)
    rows = viewer.page.locator("#term-intercept [data-node]").all()
    for row, node in ((x, int(x.get_attribute("data-node"))) for x in rows):
        row.click()
        assert float(viewer.readout["t"]) == pytest.approx(t[node], rel=0.01)
        assert float(viewer.readout["FWE p"]) == pytest.approx(10 ** -logp[node], rel=0.05)
    assert len(rows) == 3


def test_an_atlas_names_the_region_at_the_cross_and_an_roi_leads_to_its_own_p(viewer, brain):
    viewer.open(brain)
    assert viewer.type("input[name=x]", "-36, 0, 6")["Region"] == "Left half"
    assert viewer.type("input[name=x]", "12")["Region"] == "Right <half>"
    viewer.page.click("#term-age tr[data-map]")
    expected = 10 ** -viewer.value_in(load(brain.folder).map("age", "roi-front_logpfwe"))
    assert float(viewer.readout["p in front"]) == pytest.approx(expected, rel=0.05)
    assert viewer.page.input_value("#viewer-map") == "roi-front_logpfwe"


def test_a_mixed_models_variances_are_maps_too(viewer, study):
    study.write_table(study.table.assign(person=np.repeat(list("abcdef"), 2)))
    fitted = study.fit("--report", "--formula", "age + (1 | person)")
    viewer.open(fitted)
    viewer.choose(map="dof")
    dof = viewer.value_in(fitted.image("age", "dof"))
    assert float(viewer.readout["Degrees of freedom"]) == pytest.approx(dof, abs=0.01)
    viewer.choose(term="variance-components")
    for label, stat in fitted.stored.record.mixed.maps:
        if name := {"icc": "ICC", "varcomp": "Variance"}.get(stat):
            expected = viewer.value_in(fitted.image(label, stat))
            assert float(viewer.readout[f"{name}: {label}"]) == pytest.approx(expected, abs=0.01)


def test_without_scripts_the_figures_and_tables_are_there(browser, study):
    page = browser.new_page(java_script_enabled=False)
    page.goto((study.fit("--report", lam=0.2).folder / "report.html").as_uri())
    assert page.is_hidden("#viewer") and page.is_visible("#viewer-absent")
    assert page.is_visible("#term-age img") and page.is_visible("#term-age [data-cluster='1']")
