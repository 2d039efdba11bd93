"""One wild value in one scan."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.cifti2 import BrainModelAxis, ScalarAxis
from scipy.ndimage import gaussian_filter
from studies import AFFINE, gifti, run, save, sphere, spy

from gfmr_cli import Graph
from gfmr_cli.design.basis import Basis
from gfmr_cli.intake.loading import wild_values
from gfmr_cli.model.nodewise.fit import NodeFit
from gfmr_cli.model.nodewise.sums import Sums
from gfmr_cli.qc.spikes import SpikeScreen

N, SHAPE = 24, (20, 20, 20)


def noise(seed=0):
    return np.random.default_rng(seed).normal(size=(N, *SHAPE))


def found(images, has_edges=True):
    """The scan and the node of each wild value."""
    n, Y = len(images), images.reshape(len(images), -1)
    X = np.column_stack([np.ones(n), np.arange(n) % 2])
    basis, centred = Basis.of(X, np.array([False, True]), ["1", "x"]), Y - Y.mean(axis=0)
    sums = Sums((basis.U.T @ centred)[None], (centred**2).sum(0), Y.mean(0), np.zeros(n, int))
    edges = Graph.grid(images.shape[1:]).edges[: None if has_edges else 0]
    screen = SpikeScreen.of(NodeFit(basis, sums), edges)
    nodes = screen.nodes_to_read(2000, not has_edges)
    return {(x.scan, x.node) for x in screen.spikes(nodes, Y[:, nodes])}


@pytest.mark.parametrize("size", [40, -1000, 3e38])
def test_any_node_of_any_scan(size):
    for scan, node in (0, 0), (7, 4321), (23, 7999):
        images = noise() + 1e4 * np.random.default_rng(1).random(SHAPE)
        images[scan].flat[node] += size
        assert found(images) == {(scan, node)}


def test_wild_values_do_not_hide_each_other():
    images, wild = noise(), {(i, 300 * i + j) for i in range(N) for j in (0, 1)} | {(5, 0)}
    for scan, node in wild:
        images[scan].flat[node] = -9999
    assert found(images) == wild


def test_a_wild_value_that_was_smoothed():
    images = noise()
    images[3, 10, 10, 10] = 1000
    wild = found(gaussian_filter(images, (0, 1, 1, 1)))
    assert (3, 4210) in wild and {scan for scan, _ in wild} == {3}


def test_clean_but_uneven_data_have_none():
    rng, grid = np.random.default_rng(0), np.indices(SHAPE)
    centres = rng.uniform(3, 17, (N, 3, 1, 1, 1))
    lesions = 1.0 * (np.linalg.norm(grid - centres, axis=1) < rng.uniform(1, 4, (N, 1, 1, 1)))
    one_noisy_node, one_large_scan = noise(), noise()
    one_noisy_node[:, 4, 4, 4] *= 1000
    one_large_scan[2] *= 1000
    assert not found(one_noisy_node) and not found(one_large_scan)
    assert not found(lesions) and not found(gaussian_filter(lesions, (0, 1, 1, 1)))
    assert not found(rng.poisson(0.02, lesions.shape)) and not found(np.exp(noise()))
    assert not found(rng.standard_t(3, lesions.shape))
    lesions[5, 0, 0, 0] = 255
    assert found(lesions) == {(5, 0)}


def test_regions_are_judged_in_their_own_units():
    values = (20 + noise()[:, 0, 0]) * np.geomspace(0.1, 1e5, 20)
    values[:, 4] = np.arange(N) == 3
    assert not found(values, has_edges=False)
    values[9, 0] *= 100
    assert found(values, has_edges=False) == {(9, 0)}


def test_a_slipped_decimal_point_among_many_scans_but_not_a_skewed_measure():
    values = noise().reshape(-1, 40)[:1000]
    assert not found(np.exp(values), has_edges=False)
    thickness = 2.5 + 0.3 * values
    thickness[17, 4] *= 10
    assert found(thickness, has_edges=False) == {(17, 4)}


def only_wild(fitted, scan):
    (notice,) = [x for x in fitted.record["notices"] if "kept in the fit" in x]
    subjects = fitted.record["subjects"]
    assert [i for i, x in enumerate(subjects) if x["unusual"]] == [scan]
    assert subjects[scan]["reason"].startswith("has a wild value at")
    return notice


@pytest.mark.parametrize("scan", [0, 7])
@pytest.mark.parametrize("case", ["plain", "mask", "missing", "stack"])
def test_a_voxel(study, scan, case):
    study.Y[scan, 4, 1, 2], options = 1234, []
    if case == "mask":
        options = [
            "--mask",
            save(study.folder / "m.nii", 1.0 * (np.indices(study.Y[0].shape)[0] > 1)),
        ]
    if case == "missing":
        study.Y[7 - scan, 3:] = study.Y[scan, 0] = np.nan
        options = ["--min-coverage", 0.5]
    study.write_images("imgs/sub-{:02}_gm.nii.gz")
    if case == "stack":
        study.images = [save(study.folder / "all.nii", np.moveaxis(study.Y, 0, -1))]
    notice = only_wild(study.fit(*options), scan)
    assert f"sub-{scan + 1:02} has 1234 at voxel (4, 1, 2), at (3, -3, 18) mm" in notice
    assert f"median of {np.nanmedian(study.Y[:, 4, 1, 2]):.3g} there" in notice


def test_a_clean_study_is_read_once_and_a_value_outside_the_mask_is_harmless(study, monkeypatch):
    reads, study.Y[3, 0, 0, 0] = spy(monkeypatch, wild_values, "read_means"), 1e6
    study.write_images("imgs/sub-{:02}_gm.nii.gz")
    mask = save(study.folder / "m.nii", 1.0 * (np.indices(study.Y[0].shape)[0] > 0))
    assert not study.check(study.fit("--mask", mask)).notices and not reads


def test_a_vertex_of_two_hemispheres(study):
    Y, meshes = study.Y.reshape(12, 2, 60), [study.folder / f"{x}h.surf.gii" for x in "lr"]
    Y[2, 1, 17], study.images = -500, []
    for side, mesh in enumerate(meshes):
        sphere(mesh, 60)
        names = (f"sub-{i + 1:02}_hemi-{'LR'[side]}.gii" for i in range(12))
        study.images += [gifti(study.folder / x, (Y[i, side],)) for i, x in enumerate(names)]
    notice = only_wild(study.fit("--mesh", meshes[0], "--mesh", meshes[1]), 2)
    assert "sub-03 has -500 at vertex 17 of the right hemisphere" in notice


def test_a_grayordinate(study):
    study.Y[2, 4, 1, 2] = 900
    axis = BrainModelAxis.from_mask(np.ones(study.Y[0].shape), "thalamus_left", AFFINE)
    image = nib.Cifti2Image(study.Y.reshape(12, -1), (ScalarAxis([""] * 12), axis))
    image.to_filename(stack := study.folder / "all.dscalar.nii")
    study.images = [stack]
    assert "grayordinate 86 of ThalamusLeft, at (3, -3, 18) mm" in only_wild(study.fit(), 2)


def test_a_point_of_a_series(study):
    study.Y.reshape(12, 120)[5, 70] = 999
    index = pd.MultiIndex.from_product(
        [study.table.participant_id, ["arcuate", "cingulum"], range(100, 160)],
        names=["participant_id", "tract", "node"],
    )
    pd.DataFrame({"fa": study.Y.ravel()}, index).to_csv(long := study.folder / "long.csv")
    options = "--value", "fa", "--position", "node", "--series", "tract", "--lam", 0
    fitted = run(study.folder / "out", "--curves", long, "--covariates", study.csv, *options)
    assert "sub-06 has 999 at position 110 of cingulum" in only_wild(fitted, 5)
