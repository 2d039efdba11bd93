"""What gfmr is timed against. Each runs as its own process: python rivals.py NAME FOLDER."""

import csv
import os
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np


def design(folder):
    with open(folder / "covariates.csv") as file:
        header, *rows = csv.reader(file)
    X = np.array([row[1:] for row in rows], float)
    return [row[0] for row in rows], ["intercept", *header[1:]], np.c_[np.ones(len(X)), X]


def ols(folder, out):
    """The baseline: read every image with nibabel, and one matrix product."""
    ids, names, X = design(folder)
    first = nib.load(folder / f"{ids[0]}.nii.gz")
    Y = np.empty((len(ids), np.prod(first.shape)), np.float32)
    for row, name in zip(Y, ids, strict=True):
        row[:] = np.asarray(nib.load(folder / f"{name}.nii.gz").dataobj).ravel("F")
    for name, values in zip(names, np.linalg.pinv(X).astype(np.float32) @ Y, strict=True):
        image = nib.Nifti1Image(values.reshape(first.shape, order="F"), first.affine)
        nib.save(image, out / f"{name}.nii.gz")


def nilearn(folder, out):
    """What users run today: smoothing, then a second-level model, on a stack made beforehand."""
    import pandas as pd
    from nilearn.glm.second_level import SecondLevelModel

    _, names, X = design(folder)
    stack = nib.load(folder / "stack.nii")
    mask = nib.Nifti1Image(np.ones(stack.shape[:3], np.uint8), stack.affine)
    model = SecondLevelModel(mask_img=mask, smoothing_fwhm=12)
    model.fit(stack, design_matrix=pd.DataFrame(X, columns=names))
    for name in names[1:]:
        model.compute_contrast(name, output_type="effect_size").to_filename(out / f"{name}.nii.gz")


def permuted_ols(folder, out):
    """999 permutations for the maximum t of one term, on two cores, from the same files."""
    from nilearn.mass_univariate import permuted_ols

    ids, names, X = design(folder)
    Y = np.array([np.asarray(nib.load(folder / f"{x}.nii.gz").dataobj).ravel() for x in ids])
    tested = names.index("adhd")
    others = np.delete(X, [0, tested], axis=1)
    found = permuted_ols(X[:, [tested]], Y, others, n_perm=999, n_jobs=2, output_type="dict")
    np.save(out / "logp.npy", found["logp_max_t"])


def tfce(folder, out):
    """999 permutations of `group` by Smith's method, enhanced by the PyPI package tfce."""
    import tfce as package

    ids, names, X = design(folder)
    mask = np.asarray(nib.load(folder / f"{ids[0]}.nii.gz").dataobj) != 0
    Y = np.array([np.asarray(nib.load(folder / f"{x}.nii.gz").dataobj)[mask] for x in ids])
    tested, rng, maxima = names.index("group"), np.random.default_rng(0), []
    Z = np.linalg.qr(np.delete(X, tested, axis=1))[0].astype(np.float32)
    Y -= Z @ (Z.T @ Y)
    Y /= np.linalg.norm(Y, axis=0)
    x = X[:, tested] - Z @ (Z.T @ X[:, tested])
    regressors = np.transpose([x, *(rng.permutation(x) for _ in range(999))]).astype(np.float32)
    regressors -= Z @ (Z.T @ regressors)
    for some in np.split(regressors / np.linalg.norm(regressors, axis=0), 25, axis=1):
        r, volumes = Y.T @ some, np.zeros((*mask.shape, some.shape[1]), np.float32, order="F")
        volumes[mask] = r * np.sqrt((len(X) - X.shape[1]) / (1 - r**2))
        enhanced = package.tfce(volumes, connectivity=6, n_jobs=2)
        if not maxima:
            observed = np.abs(enhanced[..., 0])
        maxima += list(np.maximum(enhanced.max(axis=(0, 1, 2)), -enhanced.min(axis=(0, 1, 2))))
    np.save(out / "p.npy", 1 - np.searchsorted(np.sort(maxima), observed) / len(maxima))


def mrclusterstats(folder, out):
    """A twentieth of that test by MRtrix, whose TFCE is a sum over steps, and has one side."""
    ids, names, X = design(folder)
    first = nib.load(folder / f"{ids[0]}.nii.gz")
    mask = nib.Nifti1Image((np.asarray(first.dataobj) != 0).astype(np.uint8), first.affine)
    mask.to_filename(out / "mask.nii")
    (out / "files.txt").write_text(
        "".join(f"{os.path.relpath(folder, out)}/{x}.nii.gz\n" for x in ids)
    )
    np.savetxt(out / "design.txt", X)
    np.savetxt(out / "contrast.txt", [np.equal(names, "group")], "%d")
    files = "files.txt", "design.txt", "contrast.txt", "mask.nii", "group_"
    options = "-nshuffles", "50", "-nthreads", "2", "-force", "-quiet"
    subprocess.run(["mrclusterstats", *files, *options], cwd=out, check=True)


def cvxpy(folder, out):
    """The same problem as gfmr's, centred, at λ = 0.05, by a general solver."""
    import cvxpy as cp
    import scipy.sparse as sp

    from gfmr_cli import Graph

    ids, _, X = design(folder)
    images = np.array([nib.load(folder / f"{name}.nii.gz").get_fdata() for name in ids])
    Y, X = images.reshape(len(ids), -1), X[:, 1:] - X[:, 1:].mean(axis=0)
    edges, nodes = Graph.grid(images.shape[1:]).edges, sp.eye(Y.shape[1], format="csc")
    D = nodes[:, edges[:, 0]] - nodes[:, edges[:, 1]]
    maps = cp.Variable((X.shape[1], Y.shape[1]))
    loss = cp.sum_squares(Y - Y.mean(axis=0) - X @ maps) / 2
    cp.Problem(cp.Minimize(loss + 0.05 * cp.sum(cp.abs(X @ maps @ D)))).solve(cp.CLARABEL)
    np.save(out / "maps.npy", maps.value)


if __name__ == "__main__":
    name, folder, out = sys.argv[1:]
    Path(out).mkdir(exist_ok=True)
    rivals = ols, nilearn, permuted_ols, tfce, mrclusterstats, cvxpy
    {x.__name__: x for x in rivals}[name](Path(folder).absolute(), Path(out))
