"""CIFTI-2, as nibabel writes and reads it."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.cifti2 import BrainModelAxis, LabelAxis, ParcelsAxis, ScalarAxis, SeriesAxis
from reference import available_cases, check_maps, incidence, neighbours
from scipy import sparse
from studies import AFFINE, gfmr, save, sphere

import gfmr_cli

CORTEX = {"cortex_left": np.arange(5, 45), "cortex_right": np.arange(32)}
GRID = np.arange(4)[:, None, None] // 2 + np.zeros((4, 4, 3))  # two structures, which touch


def dense_axis(cortex=CORTEX):
    left, right = (BrainModelAxis.from_surface(x, 50, name) for name, x in cortex.items())
    names = "thalamus_left", "thalamus_right"
    one, other = (BrainModelAxis.from_mask(i == GRID, x, AFFINE) for i, x in enumerate(names))
    return left + right + one + other


def write(path, values, axis, rows=None, dtype=np.float32):
    values = np.atleast_2d(values)
    rows = rows or ScalarAxis([f"#{i + 1}" for i in range(len(values))])
    nib.Cifti2Image(values, (rows, axis), dtype=dtype).to_filename(path)
    return path


@pytest.fixture
def cifti(study):
    study.Y, study.axis = study.Y.reshape(12, 120), dense_axis()
    study.meshes = study.folder / "a.L.surf.gii", study.folder / "a.R.surf.gii"
    study.edges, _ = (sphere(path, 50) for path in study.meshes)
    study.mesh_options = "--mesh", study.meshes[1], "--mesh", study.meshes[0]
    rewrite(study)
    return study


def rewrite(study, suffix="dscalar"):
    files = (study.folder / f"sub-{i + 1:02}.{suffix}.nii" for i in range(12))
    study.images = [write(x, y, study.axis) for x, y in zip(files, study.Y, strict=True)]


def image(fitted, label, stat="effect", suffix="dscalar"):
    return nib.load(fitted.folder / f"contrast-{label}_stat-{stat}_statmap.{suffix}.nii")


def test_cortex_without_the_medial_wall_and_separate_structures_against_cvxpy(cifti):
    fitted = cifti.fit(*cifti.mesh_options, lam=0.2)
    parts = [
        incidence(cifti.edges[np.isin(cifti.edges, x).all(axis=1)], 50).toarray()[x]
        for x in CORTEX.values()
    ]
    D = sparse.block_diag([*parts, *(neighbours(i == GRID) for i in range(2))], "csc")
    images = [image(fitted, label) for label in ("age", "sexM")]
    check_maps(cifti, fitted, [x.get_fdata()[0] for x in images], cifti.Y, D, 0.2)
    assert fitted.record["n_edges"] == D.shape[1] and not fitted.notices
    assert images[0].header.get_axis(1) == cifti.axis
    assert images[0].nifti_header.get_intent()[0] == "ConnDenseScalar"
    assert images[0].header.get_axis(0).name.tolist() == ["contrast-age_stat-effect"]


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int16])
def test_a_stack(cifti, dtype):
    rows = SeriesAxis(0, 1, 12)
    cifti.images = [write(cifti.folder / "all.dtseries.nii", cifti.Y, cifti.axis, rows, dtype)]
    ours = image(cifti.fit(*cifti.mesh_options, "--where", "age > 21"), "age").get_fdata()[0]
    np.testing.assert_allclose(ours, cifti.ols(cifti.table.age > 21)[1], atol=1e-4)


def test_a_stack_whose_names_contradict_the_order_of_the_rows(cifti):
    rows = ScalarAxis([f"{x}_myelin" for x in cifti.table.participant_id])
    cifti.images = [write(cifti.folder / "all.dscalar.nii", cifti.Y, cifti.axis, rows)]
    cifti.fit(*cifti.mesh_options)
    cifti.write_table(cifti.table[::-1])
    assert "is called 'sub-01_myelin'" in cifti.refusal(*cifti.mesh_options)


def test_one_map_of_each_file_and_a_mask_that_lists_other_nodes(cifti):
    for file, values in zip(cifti.images, cifti.Y, strict=True):
        write(file, [values * 0 + 1, values], cifti.axis)
    assert "--volume N" in cifti.refusal(*cifti.mesh_options)
    whole = dense_axis(dict.fromkeys(CORTEX, np.arange(50)))[:124]
    mask = write(cifti.folder / "m.dscalar.nii", 1.0 * (whole.vertex != 7), whole)
    ours = image(cifti.fit(*cifti.mesh_options, "--volume", 1, "--mask", mask), "age").get_fdata()[
        0
    ]
    inside = (cifti.axis.vertex != 7) & (np.arange(120) < 96)
    np.testing.assert_allclose(ours, cifti.ols()[1] * inside, atol=1e-5)


def test_missing_values_tests_intervals_and_a_dlabel_atlas(cifti):
    cifti.Y[:2, 100:] = np.nan
    cifti.Y[:, 96:] += np.outer(cifti.table.age, np.ones(24)) / 2
    rewrite(cifti)
    whole = dense_axis(dict.fromkeys(CORTEX, np.arange(50)))
    names = {i: (x, (1, 0, 0, 1)) for i, x in enumerate(["???", "<L>", "R", "deep"])}
    numbers = np.repeat([1.0, 2, 3], [50, 50, 48])
    atlas = write(cifti.folder / "a.dlabel.nii", numbers, whole, LabelAxis(["parcels"], [names]))
    options = "--min-coverage", 0.8, "--method", "adaptive", "--statistic", "combined"
    fitted = cifti.fit(
        *cifti.mesh_options, *options, "--n-perm", 199, lam="auto", command="permute"
    )
    gfmr("bootstrap", "--out", fitted.folder, "--n-boot", 9, "--atlas", atlas)
    estimates, errors, *_ = available_cases(cifti.X, cifti.Y.astype(float))
    t = image(fitted, "age", "t").get_fdata()[0]
    np.testing.assert_allclose(t, estimates[1] / errors[1], rtol=1e-3, atol=1e-3)
    table = pd.read_csv(fitted.folder / "contrast-age_desc-significant_clusters.tsv", sep="\t")
    deep, cortex = (table[table.structure == x].iloc[0] for x in ("ThalamusRight", "CortexLeft"))
    assert (deep.size_mm3, deep.regions, deep.x >= -3) == (24 * 27, "deep (100%)", True)
    assert cortex.regions == "<L> (100%)" and 5 <= cortex.vertex < 45 and cortex.size_mm2 > 0
    assert "figures/contrast-age_significant.png" in fitted.record["files"]
    assert gfmr_cli.load(fitted.folder).count().get_fdata()[0, [0, -1]].tolist() == [12, 10]


def test_refusals(cifti):
    left, right = cifti.meshes
    assert "no mesh is given for CortexLeft (50 vertices), CortexRight" in cifti.refusal()
    assert "no mesh is given for CortexRight" in cifti.refusal("--mesh", left)
    assert "--downsample is for volumes" in cifti.refusal(*cifti.mesh_options, "--downsample", 2)
    odd = cifti.images[3]
    for change, expected in [
        (lambda: write(odd, cifti.Y[3, :-1], cifti.axis[:-1]), "119 grayordinates, against 120"),
        (
            lambda: write(odd, cifti.Y[3], dense_axis({**CORTEX, "cortex_left": np.arange(40)})),
            "another CIFTI axis than 11 other files",
        ),
        (lambda: odd.write_bytes(cifti.images[0].read_bytes()[:-9]), "truncated"),
        (lambda: save(odd, np.ones((3, 3, 3))), "not a CIFTI-2 file"),
        (lambda: write(odd, np.eye(120), cifti.axis, cifti.axis), "does not hold maps"),
    ]:
        change()
        said = cifti.refusal(*cifti.mesh_options)
        assert expected in said and odd.name in said
    rewrite(cifti)
    sphere(right, 60)
    assert "a.R.surf.gii has 60 vertices" in cifti.refusal(*cifti.mesh_options)


@pytest.fixture
def parcels(cifti):
    cifti.axis = ParcelsAxis.from_brain_models(
        [(f"p{i}", cifti.axis[8 * i : 8 * i + 8]) for i in range(15)]
    )
    cifti.Y = cifti.Y[:, ::8]
    rewrite(cifti, "pscalar")
    return cifti


@pytest.mark.parametrize("prefix", ["", "p"])
def test_parcels_with_edges_by_number_or_name(parcels, prefix):
    assert "--edges" in parcels.refusal()
    edges = [(i, i + 1) for i in range(14)]
    file = parcels.folder / "edges.csv"
    file.write_text("".join(f"{prefix}{u},{prefix}{v}\n" for u, v in edges))
    fitted = parcels.fit("--edges", file, "--n-perm", 99, lam=0.1, command="permute")
    images = [image(fitted, label, suffix="pscalar") for label in ("age", "sexM")]
    maps = [x.get_fdata()[0] for x in images]
    check_maps(parcels, fitted, maps, parcels.Y, incidence(edges, 15), 0.1)
    assert images[0].header.get_axis(1) == parcels.axis
    file.unlink()
    gfmr("report", fitted.folder)
    table = pd.read_csv(fitted.folder / "contrast-age_desc-significant_clusters.tsv", sep="\t")
    assert table.n_nodes[0] > 2 and "p3, p4" in table.parcels[0]
    assert "figures/contrast-age_effect.png" in fitted.record["files"]


def test_parcels_that_touch_on_the_meshes_are_joined(parcels):
    fitted = parcels.fit(*parcels.mesh_options, "--report", lam=0.1)
    edges = pd.read_csv(fitted.folder / "graph_edges.tsv", sep="\t").to_numpy()[:, :2].astype(int)
    on_left = parcels.edges[np.isin(parcels.edges, CORTEX["cortex_left"]).all(axis=1)]
    expected = {(u, v) for u, v in (on_left - 5) // 8 if u != v}
    assert {(u, v) for u, v in edges if u < 5} == expected
