"""2-D and 4-D images, and listed edges, each against CVXPY."""

import numpy as np
import pytest
from reference import check_maps, incidence, neighbours
from studies import SHAPE, save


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
    check_maps(study, fitted, maps, study.Y[:, mask], neighbours(mask, reach), 0.2)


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
    check_maps(
        study, fitted, [fitted.map(x)[mask] for x in ("age", "sexM")], study.Y[:, mask], D, 0.2
    )
    assert "1 of the 3 edges in --edges" in fitted.said


@pytest.mark.parametrize("line", ["3,120,1", "3,3,1", "3,x,1", "3.5,4,1", "3,4,-1", "1,0,2", "3"])
def test_bad_edges_are_refused_by_line(study, line):
    (study.folder / "e.csv").write_text(f"a,b,w\n0,1,1\n{line}\n4,5,1\n")
    assert "e.csv, line 3" in study.refusal("--edges", study.folder / "e.csv")
