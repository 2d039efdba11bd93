import base64
import shutil
from html.parser import HTMLParser

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from planted import one_sample
from scipy.ndimage import binary_opening, find_objects, label
from scipy.spatial import ConvexHull
from studies import contents, gfmr, run, save


class Page(HTMLParser):
    def __init__(self, fitted):
        super().__init__()
        self.scripts, self.links, self.text = [], [], ""
        self.feed((fitted.folder / "report.html").read_text(encoding="utf-8"))
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        if self.cdata_elem == "script":
            self.scripts.append(data)
        else:
            self.text += data


def colours(fitted, name="intercept_effect"):
    """The warm and the cool pixels' positions, as fractions of the area left of the colour bar."""
    pixels = imread(fitted.folder / f"figures/contrast-{name}.png")[:, :-180]
    warmth = pixels[..., 0] - pixels[..., 2]
    return (np.argwhere(side * warmth > 0.2) / warmth.shape for side in (1, -1))


def test_the_page_stands_alone_and_says_what_was_done(study):
    study.write_table(study.table.assign(age=study.table.age.mask(study.table.index == 4)))
    save(study.images[2], np.where(study.Y[2] == study.Y[2].max(), np.nan, study.Y[2]))
    save(study.images[7], study.Y[7] + 20 * np.random.default_rng(0).normal(size=(6, 5, 4)))
    fitted = study.fit("--drop-missing", "--report", lam="auto")
    page, record = Page(fitted), fitted.record
    assert all(x.startswith(("#", "data:")) for x in page.links)
    embedded = {base64.b64decode(x.partition(",")[2]) for x in page.links if "png" in x[:20]}
    assert embedded == set(contents(fitted.folder / "figures").values())
    for fact in "sub-05missing age", f"λ = {record['lam']:.4g}", "÷ medianWhy sub-08":
        assert fact in page.text
    assert f"gfmr {record['version']}" in page.text and "ranking, not a test" in page.text
    assert str(study.folder) not in page.text


def test_the_report_is_redrawn_from_a_moved_folder_without_the_inputs(study):
    fitted = study.fit("--report", "--n-boot", 5, lam=0.2, command="bootstrap")
    moved = shutil.copytree(fitted.folder, study.folder / "elsewhere" / fitted.folder.name)
    shutil.rmtree(study.folder / "imgs")
    shutil.rmtree(moved / "figures")
    gfmr("report", moved)
    assert contents(moved) == contents(fitted.folder)
    assert "holds no fit.json" in gfmr("report", study.folder, status=2)


def test_users_text_stays_text(study):
    levels = ["<b>x</b>", "$\\oops$", "<script>alert(1)</script>"] * 4
    study.write_table(study.table.assign(sex=levels))
    page = Page(study.fit("--report", lam=0.2))
    assert all(level in page.text for level in levels)
    assert page.scripts and not any("<script>alert" in x for x in page.scripts)


def test_the_fit_is_kept_if_drawing_fails(study, monkeypatch):
    monkeypatch.setattr("gfmr_cli.report.figures.canvas.Canvas.png", lambda _: 1 / 0)
    fitted = study.check(study.fit("--report", status=1))
    assert "could not be drawn (division by zero)" in fitted.said
    assert "report.html" not in fitted.record["files"]


def test_flat_and_unconverged_fits_say_so(study):
    fitted = study.fit("--report", lam=1000)
    assert Page(fitted).text.count("This map is flat") == 2
    assert pd.read_csv(fitted.folder / "contrast-age_clusters.tsv", sep="\t").empty
    fitted = study.fit("--report", "--max-iter", 2, lam=0.5, status=3)
    assert "The fit did not converge" in Page(fitted).text


@pytest.mark.parametrize("x_step, turn", [(2, 0), (-2, 0), (2, 0.15)])
def test_left_is_drawn_on_the_left_however_it_is_stored(tmp_path, x_step, turn):
    truth = np.zeros((12, 12, 6))
    truth[1:3, 4:7], truth[9:11, 4:7] = np.sign(x_step), -np.sign(x_step)
    linear = nib.eulerangles.euler2mat(turn) @ np.diag([x_step, 2, 2])
    affine = nib.affines.from_matvec(linear, [300, -500, 40])
    fitted = one_sample(tmp_path, truth, "--lam", 0.05, affine=affine)
    warm, cool = (places[places[:, 1] > 0.7] for places in colours(fitted))  # the axial slice
    assert warm[:, 1].max() < cool[:, 1].min()


def test_voxels_are_drawn_where_they_are(tmp_path):
    truth = np.zeros((9, 8, 3))
    truth[:3, :3, 0] = 1
    fitted = one_sample(tmp_path, truth, "--lam", 0.05, affine=np.diag([2, 2, 10, 1]))
    pixels = imread(fitted.folder / "figures/contrast-intercept_effect.png")[:, :-180, :3]
    painted = binary_opening(pixels.min(axis=2) < 0.97, np.ones((9, 9)))  # not labels or lines
    panels = sorted(find_objects(label(painted)[0]), key=lambda box: box[1].start)
    # Along y and z, along x and z, and along x and y: the panel's sides, and the block's, in mm.
    sides = ((16, 30), (6, 10)), ((18, 30), (6, 10)), ((18, 16), (6, 6))
    for box, (whole, block) in zip(panels, sides, strict=True):
        panel = pixels[box][::-1].transpose(1, 0, 2)
        warm, scale = np.argwhere(panel[..., 0] - panel[..., 2] > 0.2), whole[0] / len(panel)
        np.testing.assert_allclose(scale * np.array(panel.shape[:2]), whole, atol=0.2)
        np.testing.assert_allclose(scale * warm.min(axis=0), 0, atol=0.2)
        np.testing.assert_allclose(scale * warm.max(axis=0), block, atol=0.2)


@pytest.mark.parametrize("shape", [(14, 9), (9, 1, 14), (8, 7, 6, 4), (40,)])
def test_planes_and_time_series_are_drawn(tmp_path, shape):
    truth = np.zeros(shape)
    truth[(slice(0, 3),) * len(shape)] = -1
    background = save(tmp_path / "t1.nii", np.random.default_rng(0).random((50, 50, 50)), np.eye(4))
    fitted = one_sample(
        tmp_path, truth, "--lam", 0.05, "--background", background, affine=np.eye(4)
    )
    warm, cool = colours(fitted)
    assert len(cool) > 500 and not len(warm)


def test_a_surface_is_seen_from_outside(tmp_path):
    points = np.random.default_rng(0).normal(size=(1500, 3))
    points *= 10 / np.linalg.norm(points, axis=1, keepdims=True)
    faces, cap = ConvexHull(points).simplices, points[:, 0] < -9
    nib.freesurfer.write_geometry(tmp_path / "lh.ball", points, faces)
    nib.freesurfer.write_annot(
        tmp_path / "lh.annot", cap.astype(int), np.array([[1, 2, 3, 0], [4, 5, 6, 0]]), ["a", "cap"]
    )
    values = cap + np.random.default_rng(0).normal(0, 0.01, (8, 1500))
    stack = save(tmp_path / "all.mgh", values.T[:, None, None].astype("f4"), kind=nib.MGHImage)
    inputs = "--images", stack, "--mesh", tmp_path / "lh.ball", "--atlas", tmp_path / "lh.annot"
    fitted = run(tmp_path / "out", *inputs, "--formula", 1, "--lam", 0.05, "--report")
    across = next(colours(fitted))[:, 1]
    assert np.mean(across < 0.27) > 0.7 and not ((across > 0.3) & (across < 0.5)).any()
    cluster = pd.read_csv(fitted.folder / "contrast-intercept_clusters.tsv", sep="\t").iloc[0]
    assert cluster.size_mm2 == pytest.approx(2 * np.pi * 10, rel=0.15) and cluster.x < -9.7
    assert cluster.regions == "cap (100%)"
