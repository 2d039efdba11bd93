"""Surfaces, 2-D and 4-D images, and listed edges, each against CVXPY."""

import itertools

import nibabel as nib
import numpy as np
import pytest
from reference import distance, incidence, neighbours, optimum
from scipy.spatial import ConvexHull
from studies import SHAPE, save


def check(study, fitted, maps, Y, D, lam):
    X, free, Y = study.X[:, 1:], study.X[:, :1], Y.astype(float)
    error = distance(np.array(maps), optimum(X, Y, D, lam, free), X, Y, free)
    assert error - 2e-5 <= fitted.record["error_bound"] <= 0.01


@pytest.mark.parametrize(
    "shape, connectivity, reach, stacked",
    [
        ((12, 10), 6, 1, False),
        ((12, 10), 6, 1, True),
        ((12, 10, 1), 18, 1.5, False),
        ((3, 4, 2, 5), 6, 1, False),
        ((3, 4, 2, 5), 6, 1, True),
        (SHAPE, 26, 1.8, False),
    ],
)
def test_grids(study, shape, connectivity, reach, stacked):
    study.Y = study.Y.reshape(12, *shape)
    study.write_images("imgs/sub-{:02}_gm.nii.gz")
    if stacked:
        study.images = [save(study.folder / "all.nii", np.moveaxis(study.Y, 0, -1))]
    space = np.random.default_rng(0).random(shape[:3]) < 0.8
    file = save(study.folder / "m.nii", space.astype(np.uint8))
    mask = np.broadcast_to(space[..., None], shape) if len(shape) == 4 else space
    fitted = study.fit("--connectivity", connectivity, "--mask", file, lam=0.2)
    maps = [fitted.map(label)[mask] for label in ("age", "sexM")]
    check(study, fitted, maps, study.Y[:, mask], neighbours(mask, reach), 0.2)


@pytest.mark.parametrize("mode", ["add", "replace"])
@pytest.mark.parametrize("header", ["", "from,to,weight\n"])
def test_listed_edges_number_the_whole_grid_in_c_order(study, mode, header):
    mask = np.arange(120).reshape(SHAPE) >= 20
    file = study.folder / "edges.csv"
    file.write_text(header + "20,119,3\n119,20,3\n50,21,0.5\n5,60,1\n")
    options = "--edges", file, "--edges-mode", mode
    fitted = study.fit(*options, "--mask", save(study.folder / "m.nii", mask * 1.0), lam=0.2)
    D = incidence([(0, 99), (1, 30)], 100, [3, 0.5]).toarray()
    D = np.hstack([D, neighbours(mask).toarray()]) if mode == "add" else D
    check(study, fitted, [fitted.map(x)[mask] for x in ("age", "sexM")], study.Y[:, mask], D, 0.2)
    assert "1 of the 3 listed edges" in fitted.said


@pytest.mark.parametrize("line", ["3,120,1", "3,3,1", "3,x,1", "3.5,4,1", "3,4,-1", "1,0,2", "3"])
def test_bad_edges_are_refused_by_line(study, line):
    (study.folder / "e.csv").write_text(f"a,b,w\n0,1,1\n{line}\n4,5,1\n")
    assert "e.csv, line 3" in study.refusal("--edges", study.folder / "e.csv")


def gifti(path, *arrays, structure=None):
    meta = nib.gifti.GiftiMetaData({"AnatomicalStructurePrimary": structure} if structure else {})
    nib.save(
        nib.GiftiImage(meta=meta, darrays=[nib.gifti.GiftiDataArray(*x) for x in arrays]), path
    )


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
    check(study, fitted, maps, study.Y[:, inside], D, 0.2)


def test_surface_faults(study):
    make_surface(study)
    assert "Give the surface with --mesh" in study.refusal()
    assert "no straight lines" in study.refusal("--mesh", study.mesh, "--order", 2)
    assert "is not a mesh" in study.refusal("--mesh", study.images[0])
    gifti(study.images[2], (study.Y[2, :100],))
    gifti(study.images[3], (study.Y[3],), structure="CortexRight")
    said = study.refusal("--mesh", study.mesh)
    assert "sub-03.shape.gii has 100 vertices, but the mesh has 120" in said
    assert "sub-04.shape.gii is of CortexRight" in said
    assert "--mesh" in make_surface(study, ".mgh").refusal()


def test_a_gifti_stack_with_a_label_as_mask(study):
    make_surface(study).images = [study.folder / "all.func.gii"]
    gifti(study.images[0], *((values,) for values in study.Y))
    label = study.folder / "lh.cortex.label"
    label.write_text("#\n50\n" + "".join(f"{i} 0 0 0 0\n" for i in range(50)))
    out = study.fit("--mesh", study.mesh, "--mask", label).folder
    age = nib.load(out / "contrast-age_stat-effect_statmap.func.gii").agg_data()
    np.testing.assert_allclose(age, study.ols()[1] * (np.arange(120) < 50), atol=1e-6)
