"""Values on a mesh, in each form that tools write them."""

import gzip
import itertools
import warnings

import nibabel as nib
import numpy as np
import pytest
from reference import check_maps, incidence
from scipy.spatial import ConvexHull
from studies import gfmr, gifti, save


def make_surface(study, suffix=".shape.gii", mesh="mesh.surf.gii"):
    points = np.random.default_rng(0).normal(size=(120, 3)).astype(np.float32)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    faces = ConvexHull(points).simplices.astype(np.int32)
    study.Y = study.Y.reshape(12, 120) * (points[:, 0] < 0.6)  # a medial wall of zeros
    study.mesh, study.faces = study.folder / mesh, faces
    if mesh.endswith(".gii"):
        gifti(study.mesh, (points, "pointset"), (faces, "triangle"), structure="CortexLeft")
    else:
        nib.freesurfer.write_geometry(study.mesh, points, faces)
    study.images = [study.folder / f"sub-{i + 1:02}{suffix}" for i in range(12)]
    for file, values in zip(study.images, study.Y, strict=True):
        if suffix.endswith(".gii"):
            gifti(file, (values,))
        elif suffix == ".thickness":
            nib.freesurfer.write_morph_data(file, values)
        else:
            save(file, values[:, None, None], kind=nib.MGHImage)
    return study


@pytest.mark.parametrize(
    "suffix, mesh, read",
    [
        (".func.gii", "mesh.surf.gii", lambda file: nib.load(file).agg_data()),
        (".mgh", "lh.white", lambda file: nib.load(file).get_fdata().ravel()),
        (".mgz", "mesh.surf.gii", lambda file: nib.load(file).get_fdata().ravel()),
        (".thickness", "lh.white", nib.freesurfer.read_morph_data),
    ],
)
def test_surfaces_come_back_in_their_format(study, suffix, mesh, read):
    fitted = make_surface(study, suffix, mesh).fit("--mesh", study.mesh, lam=0.2)
    suffix = suffix.replace(".thickness", ".curv")
    inside = read(fitted.folder / f"mask{suffix}") > 0
    assert (inside == (study.Y[0] != 0)).all()
    sides = {side for face in study.faces for side in itertools.combinations(sorted(face), 2)}
    D = incidence([side for side in sides if inside[list(side)].all()], 120).toarray()[inside]
    files = [f"contrast-{label}_stat-effect_statmap{suffix}" for label in ("age", "sexM")]
    maps = [read(fitted.folder / name)[inside] for name in files]
    check_maps(study, fitted, maps, study.Y[:, inside], D, 0.2)


def test_surface_faults(study):
    make_surface(study)
    assert "Name the surface's file with --mesh" in study.refusal()
    assert "no straight lines" in study.refusal("--mesh", study.mesh, "--order", 2)
    assert "is not a mesh" in study.refusal("--mesh", study.images[0])
    gifti(study.images[2], (study.Y[2, :100],))
    gifti(study.images[3], (study.Y[3],), structure="CortexRight")
    said = study.refusal("--mesh", study.mesh)
    assert "sub-03.shape.gii has 100 vertices, but the mesh has 120" in said
    assert "sub-04.shape.gii (CortexRight)" in said
    assert "--mesh" in make_surface(study, ".mgh").refusal()


def test_a_gifti_stack_with_a_label_as_mask(study):
    make_surface(study).images = [study.folder / "all.func.gii"]
    gifti(study.images[0], *((values,) for values in study.Y))
    label = study.folder / "lh.cortex.label"
    label.write_text("#\n50\n" + "".join(f"{i} 0 0 0 0\n" for i in range(50)))
    out = study.fit("--mesh", study.mesh, "--mask", label).folder
    age = nib.load(out / "contrast-age_stat-effect_statmap.func.gii").agg_data()
    np.testing.assert_allclose(age, study.ols()[1] * (np.arange(120) < 50), atol=1e-6)


def check_age(study, fitted):
    effect, inside = fitted.stored.maps("age").effect, fitted.stored.inside
    np.testing.assert_allclose(effect, study.ols()[1][inside], atol=1e-5)
    assert inside.sum() > 60
    return fitted


def rename(files, pattern):
    moved = [file.parent / pattern.format(i + 1) for i, file in enumerate(files)]
    moved[0].parent.mkdir(exist_ok=True)
    return [file.rename(name) for file, name in zip(files, moved, strict=True)]


@pytest.mark.parametrize(
    "pattern",
    [
        "sub-{:02}_hemi-L_thickness.shape.gii",
        "lh.sub-{:02}.gii",
        "sub-{:02}.L.thickness.32k_fs_LR.shape.gii",
        "s{}_thick_left.gii",
        "lh/sub-{:02}.gii",
        "sub-{:02}_MOTOR_rh.L.func.gii",
    ],
)
def test_one_hemisphere_is_refused_on_the_others_mesh(study, pattern):
    make_surface(study, mesh="lh.white")
    study.images = rename(study.images, pattern)
    assert not check_age(study, study.fit("--mesh", study.mesh)).notices
    right = study.mesh.rename(study.folder / "rh.white")
    assert "rh.white (right, by its name)" in study.refusal("--mesh", right)


@pytest.mark.parametrize(
    "name, structure", [("sub-05_hemi-R.gii", None), ("sub-05.gii", "CortexRight")]
)
def test_one_file_of_the_other_hemisphere_is_refused(study, name, structure):
    make_surface(study, mesh="white")
    study.images = rename(study.images, "sub-{:02}_hemi-L.gii")
    study.images[4] = study.folder / name
    gifti(study.images[4], (study.Y[4],), structure=structure)
    assert name in study.refusal("--mesh", study.mesh)


@pytest.mark.parametrize(
    "option, name", [("--mask", "lh.cortex.label"), ("--atlas", "lh.aparc.annot")]
)
def test_a_mask_or_atlas_of_the_other_hemisphere_is_refused(study, option, name):
    make_surface(study, mesh="rh.white")
    (study.folder / name).write_text("#\n1\n0 0 0 0 0\n")
    assert "different hemispheres" in study.refusal(
        "--mesh", study.mesh, option, study.folder / name
    )


@pytest.mark.parametrize(
    "pattern", ["sub-{:02}_left_hand.gii", "sub-{:02}_task-left_dir-L.gii", "L_{}.gii"]
)
def test_other_uses_of_left_name_no_hemisphere(study, pattern):
    make_surface(study, mesh="rh.white")
    study.images = rename(study.images, pattern)
    check_age(study, study.fit("--mesh", study.mesh))


@pytest.mark.parametrize("shape", [(120, 1, 1), (20, 1, 6), (1, 120, 1), (60, 2, 1)])
def test_values_in_nifti(study, shape):
    make_surface(study)
    folded = [values.reshape(shape, order="F") for values in study.Y]
    study.images = [save(study.folder / f"sub-{i + 1}.nii", x) for i, x in enumerate(folded)]
    out = check_age(study, study.fit("--mesh", study.mesh)).folder
    written = nib.load(out / "contrast-age_stat-effect_statmap.nii.gz").get_fdata()
    np.testing.assert_allclose(written[:, 0, 0], study.ols()[1], atol=1e-5)
    study.images = [save(study.folder / "all.nii.gz", np.stack(folded, axis=-1))]
    check_age(study, study.fit("--mesh", study.mesh))


@pytest.mark.parametrize("shape", [(120, 1, 1), (27307, 1, 6), (20481, 1, 2), (163842, 1, 1)])
def test_surface_values_without_a_mesh_are_not_fitted_as_a_volume(study, shape):
    study.Y = np.ones((12, *shape), np.uint8)
    with warnings.catch_warnings(action="ignore"):
        study.write_images("flat/sub-{:02}.nii.gz")
    assert "--mesh" in study.refusal()


@pytest.mark.parametrize("form", ["row", "gzipped", "with its mesh", "stack of rows", "second map"])
def test_forms_of_gifti(study, form):
    options = ["--mesh", make_surface(study).mesh]
    mesh = [(x.data, x.intent) for x in nib.load(study.mesh).darrays]
    for file, values in zip(study.images, study.Y, strict=True):
        before = {"with its mesh": mesh, "second map": [(values[::-1],)]}.get(form, [])
        gifti(file, *before, (values[None] if form == "row" else values,))
    if form == "gzipped":
        for file in [*study.images, study.mesh]:
            file.with_suffix(".gii.gz").write_bytes(gzip.compress(file.read_bytes()))
        *study.images, options[1] = (x.with_suffix(".gii.gz") for x in [*study.images, study.mesh])
    elif form == "stack of rows":
        study.images = study.images[:1]
        gifti(study.images[0], (study.Y,))
    elif form == "second map":
        assert "--volume" in study.refusal(*options)
        options += ["--volume", 1]
    check_age(study, study.fit(*options * (form != "with its mesh")))


def test_files_that_bring_their_meshes_must_share_the_triangles(study):
    points, faces = (x.data for x in nib.load(make_surface(study).mesh).darrays)
    for i, (file, values) in enumerate(zip(study.images, study.Y, strict=True)):
        gifti(file, (points, "pointset"), ((faces + (i == 4)) % 120, "triangle"), (values,))
    assert "sub-05.shape.gii has other triangles" in study.refusal()


def test_every_map_names_the_structure(study):
    make_surface(study, mesh="white")
    for file, values in zip(study.images, study.Y, strict=True):
        gifti(file, (values,), structure="CortexRight")
    out = study.fit("--mesh", study.mesh, "--n-boot", 3, command="bootstrap").folder
    gfmr("permute", "--out", out, "--n-perm", 3, "--no-report")
    found = [nib.load(file).meta["AnatomicalStructurePrimary"] for file in out.glob("*.gii")]
    assert len(found) > 30 and set(found) == {"CortexRight"}
