"""Thick slices, and edges that are weighted by their length."""

import nibabel as nib
import numpy as np
import pytest
from reference import check_maps, incidence
from scipy.spatial.transform import Rotation
from studies import SHAPE, gfmr, gifti, sphere

import gfmr_cli
from gfmr_cli import Graph, InputError
from gfmr_cli.solvers.dual.colouring import colouring_of

SIDES = np.array([1.0, 1.5, 4.0])
WEIGHTS = "--spacing-weights"


def with_sides(study, sides, unit="mm"):
    turned = Rotation.from_euler("xz", [20, 35], degrees=True).as_matrix() * sides
    for path, values in zip(study.images, study.Y, strict=True):
        image = nib.Nifti1Image(values, nib.affines.from_matvec(turned))
        image.header.set_xyzt_units(unit)
        nib.save(image, path)


def differences(shape, order, most_axes):
    """D by brute force, with the shortest side as the unit of length."""
    points = np.argwhere(np.ones(shape))
    steps = np.abs(points[:, None] - points)
    near = np.triu((steps.max(axis=2) == 1) & (steps.sum(axis=2) <= most_axes))
    if order == 1:
        lengths = np.linalg.norm(steps[near] * SIDES, axis=1)
        return incidence(np.argwhere(near), len(points), 1 / lengths)
    nodes = np.eye(len(points)).reshape(-1, *shape)
    along = (np.diff(nodes, 2, axis=i + 1) / side**2 for i, side in enumerate(SIDES))
    return np.hstack([x.reshape(len(points), -1) for x in along])


@pytest.mark.parametrize(
    "order, connectivity, solver", [(1, 6, "dual"), (1, 6, "admm"), (1, 26, "auto"), (2, 6, "auto")]
)
def test_against_cvxpy(study, order, connectivity, solver):
    study.Y = study.Y[:, 1:5, :3]
    with_sides(study, 0.5 * SIDES)
    options = "--order", order, "--connectivity", connectivity, "--solver", solver
    fitted = study.fit(WEIGHTS, *options, lam=0.15)
    D = differences((4, 3, 4), order, 1 if connectivity == 6 else 3)
    maps = [fitted.map(label).ravel() for label in ("age", "sexM")]
    check_maps(study, fitted, maps, study.Y.reshape(12, -1), D, 0.15)
    assert not fitted.notices


def test_cubes_give_exactly_the_unweighted_fit(study):
    with_sides(study, 0.7)
    plain, weighted = (study.fit("--connectivity", 18, *x, lam=0.2) for x in ([], [WEIGHTS]))
    assert plain.record["inputs"] == weighted.record["inputs"]
    np.testing.assert_array_equal(plain.map("age"), weighted.map("age"))


def test_the_notice_gives_the_size_in_millimetres(study):
    with_sides(study, [500, 500, 5000], "micron")
    assert "0.5×0.5×5 mm" in study.fit().notices and WEIGHTS in study.fit("--dry-run").said
    assert "1×1×10 mm" in study.fit("--dry-run", "--downsample", 2).said
    with_sides(study, [3.4375, 3.4375, 4.5])
    assert not study.fit().notices
    study.Y = study.Y[..., :1]  # No edge crosses a single slice.
    with_sides(study, SIDES)
    assert not study.fit().notices


def test_a_weighted_fit_is_resumed_and_is_that_of_the_array_api(study):
    with_sides(study, SIDES)
    fitted = study.fit(WEIGHTS, lam=0.2)
    model = gfmr_cli.GFMR(Graph.grid(SHAPE, spacing=SIDES), lam=0.2)
    model.fit(study.X[:, 1:], study.Y.reshape(12, -1))
    np.testing.assert_allclose(fitted.map("sexM").ravel(), model.coef_[1], atol=0.02)
    gfmr("permute", "--out", fitted.folder, "--n-perm", 19, "--no-report")
    gfmr("bootstrap", "--out", fitted.folder, "--n-boot", 5, "--no-report")
    assert "inverse distance" in fitted.stored.space.neighbours_text
    assert "graph of neighbours has changed" in study.refusal(
        lam=0.2, out=fitted.folder, command="permute"
    )


def test_weights_follow_the_nodes_and_leave_time_alone():
    graph, keep = Graph.grid((3, 1, 3, 3), spacing=(2, 0.1, 4)), np.arange(27) < 18
    assert graph.weights.tolist() == [1] * 18 + [0.5] * 18 + [1] * 18
    part = Graph.side_by_side([graph.subgraph(keep).union(Graph.from_edges([], 18))])
    assert part.differences(2).weights.tolist() == [0.25] * 6 + [1] * 6
    with pytest.raises(InputError, match="2 positive numbers"):
        Graph.grid((3, 3), spacing=(1, 0))


def test_the_fast_solver_for_grids_takes_weights():
    assert colouring_of(Graph.grid((20, 20, 20), spacing=SIDES).differences())


def test_a_mesh_is_refused(study):
    sphere(mesh := study.folder / "mesh.surf.gii", 120)
    names = (study.folder / f"{x}.gii" for x in study.table.participant_id)
    study.images = [gifti(x, (y.ravel(),)) for x, y in zip(names, study.Y, strict=True)]
    assert f"{WEIGHTS} is for volumes" in study.refusal("--mesh", mesh, WEIGHTS)
