"""The viewer in headless Chromium. Its read-out and pixels are compared with the folder's files."""

import base64
import os
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.cifti2 import BrainModelAxis, ParcelsAxis, ScalarAxis
from playwright.sync_api import sync_playwright
from scipy.spatial import Delaunay
from studies import AFFINE, Study, gfmr, gifti, run, save, sphere

pytestmark = pytest.mark.xdist_group("browser")

NAMES = "chromium", "chromium-browser", "chromium-headless-shell", "google-chrome"
PERMUTED_AXES = np.array([[-2.0, 0, 0, 30], [0, 0, 3, -20], [0, 4, 0, 5], [0, 0, 0, 1]])
# Base64 is made and read much faster than a list of numbers.
PIXELS = """c => new Promise(resolve => {
    const reader = new FileReader();
    reader.onload = () => resolve(reader.result.split(",")[1]);
    reader.readAsDataURL(new Blob([c.getContext("2d").getImageData(0, 0, c.width, c.height).data]));
})"""


@pytest.fixture(scope="module")
def browser():
    found = os.environ.get("GFMR_BROWSER") or next(filter(None, map(shutil.which, NAMES)), None)
    if not found:
        pytest.skip("There is no Chromium on the PATH, and GFMR_BROWSER names none")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=found)


class ViewerPage:
    """A report opened offline, from a copy that has none of the other results beside it."""

    def __init__(self, browser, folder):
        self.page = page = browser.new_page(viewport={"width": 1100, "height": 900}, offline=True)
        self.copy, self.problems = folder / "alone.html", []
        page.on("console", lambda message: self.problems.append(message.text))
        page.on("pageerror", lambda error: self.problems.append(error.stack))
        page.on("dialog", lambda dialog: (self.problems.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda x: x.url == self.copy.as_uri() or self.problems.append(x.url))

    def open(self, fitted):
        self.page.goto(shutil.copy(fitted.folder / "report.html", self.copy).as_uri())
        return self.readout

    @property
    def readout(self):
        self.page.wait_for_selector("#viewer[aria-busy=false]")
        texts = self.page.locator("#viewer-readout :is(dt, dd)").all_inner_texts()
        return dict(zip(texts[::2], (x.replace("−", "-") for x in texts[1::2]), strict=True))

    @property
    def place(self):
        return [float(x) for x in self.readout["x, y, z"].split(", ")]

    def canvas(self, number):
        return self.page.locator("#viewer-panels canvas").nth(number)

    def click(self, number, across, down):
        box = self.canvas(number).bounding_box()
        self.canvas(number).click(position={"x": across * box["width"], "y": down * box["height"]})
        return self.readout

    def click_row(self, label, number, table="tail"):
        rows = f"#term-{label} [data-table={table}] [data-cluster='{number}']"
        self.page.locator(rows).click()
        return self.readout

    def coloured(self, number, side=1):
        """The warm or the cool pixels, as fractions of the canvas: down, then across."""
        assert self.readout
        canvas = self.canvas(number)
        pixels = np.frombuffer(base64.b64decode(canvas.evaluate(PIXELS)), np.uint8).astype(int)
        pixels = pixels.reshape(-1, int(canvas.get_attribute("width")), 4)
        is_cross = pixels[..., 1] > pixels[..., [0, 2]].max(axis=2) + 5
        return (
            np.argwhere((side * (pixels[..., 0] - pixels[..., 2]) > 60) & ~is_cross)
            / pixels.shape[:2]
        )


@pytest.fixture
def viewer(browser, tmp_path):
    viewer = ViewerPage(browser, tmp_path)
    yield viewer
    viewer.page.close()
    assert not viewer.problems


def clusters(fitted, label, which=""):
    return pd.read_csv(fitted.folder / f"contrast-{label}{which}_clusters.tsv", sep="\t")


def one_sample(folder, truth, *options, affine=PERMUTED_AXES, write=None):
    noise = np.random.default_rng(0).normal(0, 0.01, (8, *truth.shape))
    write = write or (lambda stem, values: [save(f"{stem}.nii", values, affine)])
    images = [
        y for i, x in enumerate(noise) for y in write(folder / f"s{i}", np.float32(truth + x))
    ]
    return run(folder / "out", "--images", *images, "--formula", 1, "--report", *options)


def as_gifti(stem, values):
    return [gifti(f"{stem}.shape.gii", (values,))]


@pytest.fixture
def blocks():
    truth = np.zeros((15, 14, 14))
    truth[1:6, 2:7, 3:8], truth[10:13, 9:12, 1:4] = -2, 3
    return truth


@pytest.mark.parametrize("tilt", [0, 0.3])
def test_rows_clicks_and_keys_lead_to_the_voxels_that_the_files_have(
    viewer, tmp_path, blocks, tilt
):
    affine = nib.affines.from_matvec(nib.eulerangles.euler2mat(tilt, tilt / 2)) @ PERMUTED_AXES
    fitted = one_sample(tmp_path, blocks + np.arange(14) / 50, "--lam", 0.002, affine=affine)
    effect, numbers = fitted.map("intercept"), fitted.map("intercept", "clusters")

    def check():
        index = nib.affines.apply_affine(np.linalg.inv(affine), viewer.place).round().astype(int)
        assert float(viewer.readout["Coefficient"]) == pytest.approx(effect[*index], abs=6e-4)
        assert viewer.readout["Tail cluster"] == f"{numbers[*index] or 'none'}".removesuffix(".0")

    viewer.open(fitted)
    for row in clusters(fitted, "intercept")[1::-1].itertuples():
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


def test_slices_are_drawn_where_they_are_with_left_on_the_left(viewer, tmp_path, blocks):
    viewer.open(one_sample(tmp_path, blocks, "--lam", 0.002))
    viewer.page.locator("#viewer-outline").uncheck()
    # The cool block has x from 19 to 29 of 1 to 31, and y from −12.5 to 2.5 of −21.5 to 20.5.
    cool = viewer.coloured(2, -1)
    corners = [18 / 42, 18 / 30], [33 / 42, 28 / 30]
    np.testing.assert_allclose([cool.min(axis=0), cool.max(axis=0)], corners, atol=0.01)
    assert not len(viewer.coloured(2))
    viewer.page.locator("input[name=z]").fill("45")
    viewer.page.keyboard.press("Enter")
    assert viewer.place[2] == 45 and viewer.coloured(2)[:, 1].max() < 0.4
    viewer.page.locator("#viewer-threshold").fill("80")  # of 3, so only the warm block is left
    assert len(viewer.coloured(2)) and not len(viewer.coloured(0, -1))


def test_a_coordinates_arrows_step_by_one_voxel_of_any_size(viewer, tmp_path, blocks):
    viewer.open(one_sample(tmp_path, blocks, "--lam", 0.002, affine=np.diag([-3.4375, 3, 3, 1])))
    for key in ["ArrowUp"] * 3 + ["ArrowDown"] * 6:
        before = viewer.place[0]
        viewer.page.press("input[name=x]", key)
        step = 3.4375 if key == "ArrowUp" else -3.4375
        assert viewer.place[0] - before == pytest.approx(step, abs=0.011)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_flat_mesh_is_seen_from_its_face(viewer, tmp_path, axis):
    plane = np.random.default_rng(0).random((400, 2), np.float32)
    faces = Delaunay(plane).simplices.astype(np.int32), "triangle"
    mesh = gifti(tmp_path / "flat.surf.gii", (np.insert(plane, axis, 0, axis=1), "pointset"), faces)
    truth = 1.0 * (np.abs(plane - 0.5).max(axis=1) < 0.1)
    viewer.open(one_sample(tmp_path, truth, "--mesh", mesh, "--lam", 0.01, write=as_gifti))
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
        index = nib.affines.apply_affine(np.linalg.inv(AFFINE), viewer.place).round().astype(int)
        return fitted.map(label, stat)[*index]

    readout = viewer.open(fitted)
    assert viewer.page.input_value("#viewer-term") == "x7"  # the first with a finding
    assert float(readout["t"]) == pytest.approx(here("x7", "t"), abs=0.01)
    assert float(readout["FWE p"]) == pytest.approx(10 ** -here("x7", "logpfwe"), rel=0.05)
    assert float(readout["FDR"]) == pytest.approx(10 ** -here("x7", "logpfdr"), rel=0.05)
    assert float(readout["Interval's nearer end"]) == pytest.approx(
        here("x7", "cilower"), abs=0.001
    )
    for key in "effect", "tails", "interval", "statistic", "logpfdr", "found", "logp":
        viewer.page.select_option("#viewer-map", key)
        assert len(viewer.coloured(0)) > 1000
    assert "Coefficient" not in viewer.click_row("both", 1, "test")
    assert float(viewer.readout["F"]) == pytest.approx(here("both", "F"), abs=0.1)
    assert viewer.page.input_value("#viewer-map") == "logp"
    assert 0 <= viewer.canvas(0).bounding_box()["y"] < 400  # It came into sight.
    for label in (f"x{k}" for k in range(20)):
        viewer.page.select_option("#viewer-term", label)
        assert 1 < float(viewer.readout["Coefficient"]) == pytest.approx(here(label), abs=0.001)
    viewer.page.select_option("#viewer-term", "intercept")
    assert float(viewer.readout["Coefficient"]) == pytest.approx(here("intercept"), abs=0.001)


def test_a_surface_is_picked_and_turned_and_shows_a_hidden_cluster(viewer, tmp_path):
    sphere(mesh := tmp_path / "ball.surf.gii", 2000)
    points = nib.load(mesh).agg_data("pointset")
    truth = 2.0 * (points @ [-0.8, 0.6, 0] > 0.94) - (points[:, 2] < -0.96)

    viewer.open(one_sample(tmp_path, truth, "--mesh", mesh, "--lam", 0.01, write=as_gifti))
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
    meshes = [tmp_path / f"a.{side}.surf.gii" for side in "LR"]
    axis = BrainModelAxis.from_mask(np.ones((6, 5, 4)), "thalamus_left", AFFINE)
    for mesh, side in zip(meshes, ("left", "right"), strict=True):
        sphere(mesh, 300)
        axis += BrainModelAxis.from_surface(np.arange(20, 300), 300, f"cortex_{side}")
    if kind == "pscalar":
        axis = ParcelsAxis.from_brain_models(
            [(f"<{i}>", axis[i : i + 4]) for i in range(0, 680, 4)]
        )
    truth = np.zeros(len(axis))
    truth[[len(axis) * x // 680 for x in (28, 200, 600)]] = 3, 2, 1

    def write(stem, values):
        nib.Cifti2Image(values[None], (ScalarAxis(["a"]), axis)).to_filename(f"{stem}.{kind}.nii")
        return [f"{stem}.{kind}.nii"]

    options = "--mesh", meshes[0], "--mesh", meshes[1], "--lam", 0
    viewer.open(one_sample(tmp_path, truth, *options, write=write))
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
    assert viewer.place == clusters(fitted, "intercept").loc[0, ["x", "y", "z"]].tolist()
    assert float(readout["Coefficient"]) == pytest.approx(-1, abs=0.05) and len(
        viewer.coloured(0, -1)
    )
    if len(shape) == 4:
        viewer.page.locator("input[type=range][aria-label=t]").fill("0")
        assert readout["Time"] != viewer.readout["Time"] == "0" and not len(viewer.coloured(0, -1))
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


def test_without_scripts_the_figures_and_tables_are_there(browser, study):
    page = browser.new_page(java_script_enabled=False)
    page.goto((study.fit("--report", lam=0.2).folder / "report.html").as_uri())
    assert page.is_hidden("#viewer") and page.is_visible("#viewer-absent")
    assert page.is_visible("#term-age img") and page.is_visible("#term-age [data-cluster='1']")
