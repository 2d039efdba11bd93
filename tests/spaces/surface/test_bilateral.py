"""Both hemispheres in one fit."""

import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from reference import available_cases, check_maps, incidence
from studies import gfmr, gifti, save, sphere

import gfmr_cli
from gfmr_cli import GFMR, Graph, permutation_test

SIZES = {"L": 70, "R": 50}
STRUCTURES = {"L": "CortexLeft", "R": "CortexRight"}


@pytest.fixture
def both(study):
    study.Y = study.Y.reshape(12, 120)
    study.halves = dict(zip("LR", np.split(study.Y, [70], axis=1), strict=True))
    study.meshes = {x: study.folder / f"{x.lower()}h.surf.gii" for x in SIZES}
    left, right = (sphere(study.meshes[x], size) for x, size in SIZES.items())
    study.edges = np.vstack([left, right + 70])
    study.given = "--mesh", study.meshes["R"], "--mesh", study.meshes["L"]
    write(study, "sub-{i:02}_hemi-{side}.shape.gii")
    return study


def write(study, pattern, says_side=False):
    study.images = [
        gifti(
            study.folder / pattern.format(i=i, side=side, low=side.lower(), code=SIZES[side] * 7),
            (values,),
            structure=STRUCTURES[side] if says_side else None,
        )
        for side, half in study.halves.items()
        for i, values in enumerate(half, 1)
    ]


def read(fitted, label, stat="effect", suffix=".shape.gii"):
    files = (fitted.folder / f"hemi-{x}_contrast-{label}_stat-{stat}_statmap{suffix}" for x in "LR")
    return np.concatenate([nib.load(file).agg_data() for file in files])


def test_one_lambda_on_both_meshes_against_cvxpy(both):
    both.images = both.images[::-1]
    fitted = both.fit(*both.given, lam=0.2)
    maps = [read(fitted, label) for label in ("age", "sexM")]
    check_maps(both, fitted, maps, both.Y, incidence(both.edges, 120), 0.2)
    assert fitted.record["n_subjects"] == 12 and not fitted.notices


def test_one_fwe_correction_and_a_report_without_the_inputs(both):
    options = "--statistic", "tfce", "--n-perm", 99, "--term", "age"
    fitted = both.fit(*both.given, *options, command="permute")
    model = GFMR(Graph.from_edges(both.edges, 120), 0)
    test = permutation_test(model, both.X[:, 1:], both.Y, 0, 99, statistic="tfce")
    np.testing.assert_allclose(read(fitted, "age", "logpfwe"), -np.log10(test.p_fwe), atol=1e-5)
    gfmr("bootstrap", "--out", fitted.folder, "--n-boot", 5, "--no-report")
    gfmr("permute", "--out", fitted.folder, "--term", "sexM", "--no-report")
    for file in *both.images, *both.meshes.values():
        file.unlink()
    gfmr("report", fitted.folder)
    table = pd.read_csv(fitted.folder / "contrast-age_desc-significant_clusters.tsv", sep="\t")
    assert table.hemisphere[0] == "L" and table.vertex[0] < 60
    numbers = read(fitted, "age", "clusters_desc-significant")
    assert np.bincount(numbers)[1:].tolist() == table.n_nodes.tolist()
    assert (numbers[table.vertex + 70 * (table.hemisphere == "R")] == table.cluster).all()
    images = gfmr_cli.load(fitted.folder).map("age", "logpfwe")
    assert [len(images[x].agg_data()) for x in "LR"] == [70, 50]


@pytest.mark.parametrize(
    "pattern, says_side",
    [
        ("s{i}/surf/{low}h.thickness.shape.gii", False),
        ("{low}h/sub-{i:02}.shape.gii", False),
        ("sub-{i:02}.{side}.32k.shape.gii", True),
        ("sub-{i:02}_x{code}.shape.gii", True),
    ],
)
def test_sides_by_name_or_metadata(both, pattern, says_side):
    write(both, pattern, says_side)
    both.images = both.images[:12] + both.images[12:][::-1]
    np.testing.assert_allclose(read(both.fit(*both.given), "age"), both.ols()[1], atol=1e-5)


def test_meshes_by_metadata_before_their_names_and_else_by_size(both):
    sphere(both.meshes["L"], 50, "CortexRight")
    sphere(both.meshes["R"], 70, "CortexLeft")
    assert (
        "as its metadata say, although its name suggests the other hemisphere"
        in both.fit(*both.given).notices
    )
    sphere(first := both.folder / "a.surf.gii", 50)
    sphere(second := both.folder / "b.surf.gii", 70)
    fitted = both.fit("--mesh", first, "--mesh", second)
    np.testing.assert_allclose(read(fitted, "age"), both.ols()[1], atol=1e-5)


@pytest.mark.parametrize("named", [(), ("--image-column", "b,a")])
def test_two_columns_of_paths(both, named):
    both.write_table(both.table.assign(a=both.images[12:], b=both.images[:12])[::-1])
    both.images = []
    fitted = both.fit(*both.given, *named)
    assert fitted.labels == ["intercept", "age", "sexM"]
    np.testing.assert_allclose(read(fitted, "age"), both.ols()[1], atol=1e-5)


def test_images_in_memory_are_paired_by_metadata_and_order(both):
    write(both, "sub-{i:02}_hemi-{side}.shape.gii", says_side=True)
    inputs = {"images": map(nib.load, both.images), "mesh": list(both.meshes.values())}
    result = gfmr_cli.fit(
        **inputs, covariates=both.table, lam=0, out=both.folder / "o", report=False
    )
    np.testing.assert_allclose(result.map("age")["R"].agg_data(), both.ols()[1, 70:], atol=1e-5)


def test_two_stacks(both):
    both.images = [
        save(both.folder / f"{x.lower()}h.all.mgh", half.T[:, None, None], kind=nib.MGHImage)
        for x, half in both.halves.items()
    ]
    images = gfmr_cli.load(both.fit(*both.given).folder).map("age")
    ours = np.concatenate([images[x].get_fdata().ravel() for x in "LR"])
    np.testing.assert_allclose(ours, both.ols()[1], atol=1e-5)


def test_masks_atlases_missing_values_and_the_adaptive_method(both):
    both.Y[:3, 100:110] = np.nan
    write(both, "sub-{i:02}_hemi-{side}.shape.gii")
    options = []
    for side, size in SIZES.items():
        mask = gifti(both.folder / f"m.{side}.func.gii", (np.float32(np.arange(size) > 4),))
        file = gifti(both.folder / f"a.{side}.label.gii", (np.ones(size, np.int32),))
        atlas = nib.load(file)
        atlas.labeltable.labels.append(label := nib.gifti.GiftiLabel(1))
        label.label = f"all of {side}"
        nib.save(atlas, file)
        options += ["--mask", mask, "--atlas", file]
    fitted = both.fit(*both.given, *options, "--min-coverage", 0.5, "--report")
    inside = np.concatenate([np.arange(size) > 4 for size in SIZES.values()])
    expected = available_cases(both.X, both.Y.astype(float))[0][1] * inside
    np.testing.assert_allclose(read(fitted, "age"), expected, atol=1e-5)
    table = pd.read_csv(fitted.folder / "contrast-sexM_clusters.tsv", sep="\t")
    assert (table.regions == "all of " + table.hemisphere + " (100%)").all()
    assert nib.load(fitted.folder / "hemi-R_count.shape.gii").agg_data()[30:41].tolist() == [
        *[9] * 10,
        12,
    ]
    gfmr("report", fitted.folder)
    assert "use --mask twice" in both.refusal(*both.given, *options[:2])
    assert both.fit(*both.given, "--min-coverage", 0.5, "--method", "adaptive", lam="auto").record[
        "adaptive"
    ]


def test_a_scan_with_one_hemisphere(both):
    unpaired = both.images.pop(2).name.replace("-L", "-R")
    said = both.refusal(*both.given)
    assert "other hemisphere's file is missing for 1 subject" in said and unpaired in said
    rows = np.arange(12) != 2
    for how in ["--drop-missing"], ["--where", "participant_id != 'sub-03'"]:
        ours = read(both.fit(*both.given, *how), "age")
        np.testing.assert_allclose(ours, both.ols(rows)[1], atol=1e-5)


def test_refusals(both):
    left, right = both.meshes.values()
    assert "--mesh twice" in both.refusal("--mesh", left)
    other = shutil.copy(left, both.folder / "lh.pial.surf.gii")
    assert "both meshes of the left" in both.refusal("--mesh", left, "--mesh", other)
    assert "There are 3 meshes" in both.refusal(*both.given, "--mesh", other)
    sphere(right, 60)
    assert "has 50 vertices, but the mesh has 60" in both.refusal(*both.given)
    both.images = both.images[:12]
    assert "every file is of the left" in both.refusal(*both.given)


def test_columns_of_freesurfer_paths_and_another_subjects_right_side(both):
    for side, half in both.halves.items():
        files = [both.folder / f"fs/s{i + 1}/surf/{side.lower()}h.thickness" for i in range(12)]
        for file, values in zip(files, half, strict=True):
            file.parent.mkdir(parents=True, exist_ok=True)
            nib.freesurfer.write_morph_data(file, values)
        both.table[side] = files
    options = {"mesh": list(both.meshes.values()), "lam": 0, "report": False, "force": True}
    options |= {"covariates": both.table, "out": both.folder / "out"}
    result = gfmr_cli.fit(**options)
    assert result.labels == ["intercept", "age", "sexM"] and not result.notices
    both.table.loc[[3, 4], "R"] = both.table.R[[4, 3]].to_numpy()
    assert "Line 5 of" in gfmr_cli.fit(**options).notices[0]


def test_images_in_memory_by_side(both):
    images = {
        side: [nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(x.astype("f4"))]) for x in half]
        for side, half in both.halves.items()
    }
    options = {"mesh": both.meshes, "lam": 0, "report": False, "out": both.folder / "out"}
    found = gfmr_cli.fit(images=images, covariates=both.table, **options).map("age")
    expected = available_cases(both.X, both.halves["R"])[0][1]
    np.testing.assert_allclose(found["R"].agg_data(), expected, atol=1e-5)
