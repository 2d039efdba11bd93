"""Datasets, and the one way in which a study is built from them."""

from dataclasses import replace

import numpy as np
import pytest
from studies import SHAPE, Study

from gfmr_cli import GFMR, Graph
from gfmr_cli.design.basis import Basis
from gfmr_cli.model import dataset
from gfmr_cli.model.dataset import ArrayDataset
from gfmr_cli.model.nodewise.accumulator import Accumulator
from gfmr_cli.model.nodewise.base import EFFECT, LeastSquares
from gfmr_cli.model.specification import build_study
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


def test_a_node_model_is_given_every_layer_of_each_scan(monkeypatch):
    class Halves(Accumulator):
        def add(self, scans, effect, other_half):
            super().add(scans, effect + other_half)

    class SumOfHalves(LeastSquares):
        def accumulator(self, basis, folds, allowed, keeps_pools):
            return Halves(basis, self.whiten, folds, allowed)

    monkeypatch.setattr(dataset, "VALUES_AT_ONCE", 20)
    rng, graph = np.random.default_rng(0), Graph.chain(5)
    X, (one, other) = rng.normal(size=(12, 2)), rng.normal(size=(2, 12, 5))
    spec = replace(GFMR(graph, 0).recipe(), node_model=SumOfHalves())
    layers, basis = {EFFECT: one, "other_half": other}, Basis.of(X, np.ones(2, bool), "ab")
    study = build_study(ArrayDataset(graph, layers), basis, np.arange(12), spec, False)
    expected = np.linalg.pinv(X) @ (one + other)
    np.testing.assert_allclose(spec.fit(study, Workers()).coefficients, expected)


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
