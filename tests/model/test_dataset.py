"""Datasets, and the one way in which a study is built from them."""

import numpy as np
import pytest
from studies import SHAPE, Study

from gfmr_cli import GFMR, Graph
from gfmr_cli.options import Options
from gfmr_cli.runtime.progress import SILENT
from gfmr_cli.runtime.threads import Workers
from gfmr_cli.workflows.planning import make_plan, read_planned


@pytest.mark.parametrize("min_coverage", [None, 0.7])
def test_files_and_arrays_give_the_same_study(tmp_path, min_coverage):
    files = Study(tmp_path, 18)
    if min_coverage:
        files.Y[:3, 0], files.Y[:9, 1, 0] = np.nan, np.nan
        files.write_images("imgs/sub-{:02}_gm.nii.gz")
    given = {"images": tuple(files.images), "covariates": files.csv, "out": tmp_path}
    options = Options(**given, min_coverage=min_coverage)
    one = read_planned(make_plan(options, SILENT), options, Workers(), SILENT, True).study
    model = GFMR(Graph.grid(SHAPE), min_coverage=min_coverage)
    other = model.study(files.X[:, 1:], files.Y.reshape(18, -1), None, None, True, may_round=True)
    assert one.graph.n_nodes == other.graph.n_nodes == (116 if min_coverage else 120)
    np.testing.assert_array_equal(one.nodewise.counts(), other.nodewise.counts())
    np.testing.assert_allclose(one.sums.by_fold, other.sums.by_fold, atol=1e-10)
    np.testing.assert_allclose(*(x.images.rows(slice(None)) for x in (one, other)), atol=1e-6)


@pytest.mark.parametrize("scale, dtype", [(1, "f4"), (1e-25, "f8"), (1e25, "f8")])
def test_arrays_are_kept_as_float32_only_within_its_range(scale, dtype):
    X, Y = np.split(np.random.default_rng(0).normal(size=(12, 6)), [1], axis=1)
    study = GFMR(Graph.chain(5)).study(X, scale * Y, None, None, True, may_round=True)
    assert study.images.dtype == dtype
    np.testing.assert_allclose(study.images.block(slice(5)) / scale, Y - Y.mean(axis=0), atol=1e-6)


@pytest.mark.parametrize("level, scale", [(7, 0), (1e4, 1e-4)], ids=["constant", "tiny"])
def test_rounding_keeps_nodes_that_the_first_scan_lacks_and_that_are_unlike_the_rest(level, scale):
    Y = np.random.default_rng(0).normal(size=(20, 30))
    Y[:, :3] *= scale
    Y[:, 3:] += level
    Y[0, :3] = np.nan
    model = GFMR(Graph.chain(30), center=False, min_coverage=0.5)
    study = model.study(np.ones(20), Y, None, None, True, may_round=True)
    np.testing.assert_allclose(study.images.block(slice(3))[1:], Y[1:, :3], rtol=1e-6)
