"""Small studies with effects at known places, for the tests of reports and figures."""

from unittest import mock

import nibabel as nib
import numpy as np
import pandas as pd
from matplotlib.text import Text
from nibabel.cifti2 import BrainModelAxis, ParcelsAxis, ScalarAxis
from scipy.spatial import Delaunay
from studies import AFFINE, Fitted, gfmr, gifti, run, save, sphere

PERMUTED_AXES = np.array([[-2.0, 0, 0, 30], [0, 0, 3, -20], [0, 4, 0, 5], [0, 0, 0, 1]])
BRAIN_AFFINE = nib.affines.from_matvec(6 * np.eye(3), [-48, -42, -24])


def table(fitted, label, which="", kind="clusters"):
    return pd.read_csv(fitted.folder / f"contrast-{label}{which}_{kind}.tsv", sep="\t")


def page_of(fitted):
    return " ".join((fitted.folder / "report.html").read_text(encoding="utf-8").split())


def one_sample(folder, truth, *options, affine=PERMUTED_AXES, write=None, **how):
    noise = np.random.default_rng(0).normal(0, 0.01, (8, *truth.shape))
    write = write or (lambda stem, values: [save(f"{stem}.nii", values, affine)])
    images = [
        y for i, x in enumerate(noise) for y in write(folder / f"s{i}", np.float32(truth + x))
    ]
    return run(folder / "out", "--images", *images, "--formula", 1, "--report", *options, **how)


def as_gifti(stem, values):
    return [gifti(f"{stem}.shape.gii", (values,))]


def blocks():
    truth = np.zeros((15, 14, 14))
    truth[1:6, 2:7, 3:8], truth[10:13, 9:12, 1:4] = -2, 3
    return truth


def ball(folder, *options, **how):
    """A warm cap at the front left, and a cool one below. Also returns the points and the truth."""
    sphere(mesh := folder / "ball.surf.gii", 2000)
    points = nib.load(mesh).agg_data("pointset")
    truth = 2.0 * (points @ [-0.8, 0.6, 0] > 0.94) - (points[:, 2] < -0.96)
    options = "--mesh", mesh, "--lam", 0.01, *options
    return one_sample(folder, truth, *options, write=as_gifti, **how), points, truth


def flat_square(folder, axis, *options):
    """A warm patch in the middle of a mesh that is flat along `axis`. Also returns the truth."""
    plane = np.random.default_rng(0).random((400, 2), np.float32)
    faces = Delaunay(plane).simplices.astype(np.int32), "triangle"
    mesh = gifti(folder / "flat.surf.gii", (np.insert(plane, axis, 0, axis=1), "pointset"), faces)
    truth = 1.0 * (np.abs(plane - 0.5).max(axis=1) < 0.1)
    return one_sample(folder, truth, "--mesh", mesh, "--lam", 0.01, *options, write=as_gifti), truth


def cifti_study(folder, kind, *options, **how):
    """Effects of 3 in the thalamus, 2 in the left cortex and 1 in the right."""
    meshes = [folder / f"a.{side}.surf.gii" for side in "LR"]
    axis = BrainModelAxis.from_mask(np.ones((6, 5, 4)), "thalamus_left", AFFINE)
    for mesh, side in zip(meshes, ("left", "right"), strict=True):
        sphere(mesh, 300)
        axis += BrainModelAxis.from_surface(np.arange(20, 300), 300, f"cortex_{side}")
    if kind == "pscalar":
        parcels = [(f"<{i}>", axis[i : i + 4]) for i in range(0, 680, 4)]
        axis = ParcelsAxis.from_brain_models(parcels)
    truth = np.zeros(len(axis))
    truth[[len(axis) * x // 680 for x in (28, 200, 600)]] = 3, 2, 1

    def write(stem, values):
        nib.Cifti2Image(values[None], (ScalarAxis(["a"]), axis)).to_filename(f"{stem}.{kind}.nii")
        return [f"{stem}.{kind}.nii"]

    options = "--mesh", meshes[0], "--mesh", meshes[1], *options
    return one_sample(folder, truth, *options, write=write, **how)


def _covariates(folder, rng, n):
    group = ["control", "patient"] * (n // 2)
    columns = {"age": rng.uniform(20, 70, n).round(1), "group": group, "dose": rng.normal(size=n)}
    covariates = pd.DataFrame({"id": [f"sub-{i:02}" for i in range(n)], **columns})
    covariates.loc[0, "dose"] = np.nan
    covariates.to_csv(folder / "cov.csv", index=False)
    return covariates


def _tested(folder, *options):
    inputs = "--covariates", folder / "cov.csv", "--formula", "dose + group + age", "--drop-missing"
    return run(folder / "out", *inputs, "--n-perm", 199, *options, command="permute")


def brain_study(folder):
    """Grey matter falls with age at x = −36, and is higher in patients at x = 30. Dose is null."""
    rng, shape = np.random.default_rng(0), (17, 15, 11)
    x, y, z = nib.affines.apply_affine(BRAIN_AFFINE, np.moveaxis(np.indices(shape), 0, -1)).T
    x, y, z = x.T, y.T, z.T

    def near(*point):
        return np.max(np.abs([x - point[0], y - point[1], z - point[2]]), axis=0) <= 6

    for row in _covariates(folder, rng, 30).itertuples():
        values = (
            9 - 0.1 * row.age * near(-36, 0, 6) + 2.2 * (row.group == "patient") * near(30, 18, 12)
        )
        values += 0.5 * rng.normal(size=shape)
        save(folder / f"{row.id}_gm.nii", np.float32(values), BRAIN_AFFINE)
    images = {"mask": 0.9 - 0.8 * (z > 30), "atlas": 1.0 + (x > 0), "roi": 1.0 * (y >= 0)}
    for name, values in images.items():
        save(folder / f"{name}.nii", values, BRAIN_AFFINE)
    (folder / "names.tsv").write_text("index\tname\n1\tLeft half\n2\tRight <half>\n")
    options = "--mask", folder / "mask.nii", "--mask-threshold", 0.5, "--lam", 0.01
    options += "--roi", f"front={folder / 'roi.nii'}", "--statistic", "tfce"
    fitted = _tested(folder, "--images", *folder.glob("sub-*.nii"), *options)
    atlas = "--atlas", folder / "atlas.nii", "--atlas-labels", folder / "names.tsv"
    options = "--out", fitted.folder, "--n-boot", 20, "--measure", "grey matter", "--report"
    return Fitted(fitted.folder, gfmr("bootstrap", *options, *atlas))


TRACTS = "Left arcuate", "Right inferior fronto-occipital fasciculus", "Forceps $minor$"


def tract_study(folder):
    """Values of about 1e-5. In the second tract they are lower in patients, at nodes 10 to 19."""
    rng = np.random.default_rng(0)
    covariates = _covariates(folder, rng, 30)
    rows = covariates.merge(pd.DataFrame({"tract": TRACTS}), how="cross")
    rows = rows.merge(pd.DataFrame({"node": range(40)}), how="cross")
    effect = (rows.group == "patient") & (rows.tract == TRACTS[1]) & (rows.node // 10 == 1)
    rows["md"] = 1e-5 * (9 - 3 * effect + 0.5 * rng.normal(size=len(rows)))
    rows[["id", "tract", "node", "md"]].to_csv(folder / "long.csv", index=False)
    roles = "--value", "md", "--position", "node", "--series", "tract"
    fitted = _tested(folder, "--curves", folder / "long.csv", *roles, "--lam", 0)
    return Fitted(
        fitted.folder, gfmr("bootstrap", "--out", fitted.folder, "--n-boot", 20, "--report")
    )


def texts_of(figure):
    """The texts that are drawn. Ticks beyond an axis's ends have labels too, which are not."""
    drawn, draw = {}, Text.draw
    with mock.patch.object(Text, "draw", lambda x, y: (drawn.setdefault(x), draw(x, y))):
        figure.draw_without_rendering()
    return [x for x in drawn if x.get_visible() and x.get_text()]


def labels_of(figure):
    return [x.get_text() for x in texts_of(figure)]
