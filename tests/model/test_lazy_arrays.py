"""Resampling from a store, whose images are never held whole, against the same from files."""

import pickle

import numpy as np
import pytest
from stores import ANALYSES, analyse, assert_close, assert_same, repeated_study

from gfmr_cli.model import lazy_arrays
from gfmr_cli.runtime.block_runner import BlockRunner
from gfmr_cli.runtime.limits import slices
from gfmr_cli.runtime.threads import Workers

VALUES = np.random.default_rng(0).normal(size=(7, 50)).astype(np.float32)


@pytest.fixture(scope="module")
def repeated(tmp_path_factory):
    return repeated_study(tmp_path_factory.mktemp("repeated"))


def as_if_large(monkeypatch):
    monkeypatch.setattr(lazy_arrays, "MOST_IN_MEMORY", 0)
    monkeypatch.setattr(lazy_arrays, "PANEL_VALUES", 1000)


@pytest.mark.parametrize("case", ANALYSES)
def test_a_store_gives_the_results_of_its_files(repeated, case, monkeypatch):
    expected = analyse(repeated, case, "/*")
    assert_same(
        analyse(repeated, case, ".zarr"), expected, ["fit.json"] * ("weighted test" in case)
    )
    as_if_large(monkeypatch)
    assert_close(analyse(repeated, case, ".zarr"), expected)


@pytest.mark.parametrize(("limit", "is_costly"), [(10**6, False), (0, False), (0, True)])
def test_a_lazy_array_acts_as_the_array(limit, is_costly, monkeypatch):
    monkeypatch.setattr(lazy_arrays, "MOST_IN_MEMORY", limit)
    monkeypatch.setattr(lazy_arrays, "PANEL_VALUES", 200)
    calls = []

    def compute(nodes):
        calls.append(nodes)
        return VALUES[:, nodes], -VALUES[:, nodes]

    _, lazy = lazy_arrays.lazy_arrays(compute, VALUES.shape, 2, BlockRunner(Workers(2)), is_costly)
    np.testing.assert_allclose(VALUES[:, :7] @ lazy, VALUES[:, :7] @ -VALUES, atol=1e-5)
    n_panels = len(calls)
    np.testing.assert_array_equal(lazy[[3, 1], 5:44], -VALUES[[3, 1], 5:44])
    assert n_panels > 3 and (len(calls) == n_panels) == bool(limit or is_costly)
    for nodes in slice(None, None, 9), np.array([40, 2]), slice(49, None):
        np.testing.assert_array_equal(lazy[:, nodes], -VALUES[:, nodes])


@pytest.mark.parametrize("workers", [None, Workers(2)])
def test_derived_arrays_are_computed_once(workers, monkeypatch, tmp_path):
    as_if_large(monkeypatch)
    calls = []

    def double(nodes):
        calls.append(nodes)
        return [2 * VALUES[:, nodes]], [VALUES[0, nodes]]

    runner = BlockRunner(workers, tmp_path)
    (tall,), (first,) = lazy_arrays.derive(runner, double, [7], slices(50, 4), 2)
    np.testing.assert_array_equal(tall[:, np.arange(50)], 2 * VALUES)
    np.testing.assert_array_equal(first, VALUES[0])
    assert len(calls) == 13 and not list(tmp_path.iterdir())


def test_a_copy_of_a_runner_works_where_it_is():
    copy = pickle.loads(pickle.dumps(BlockRunner(Workers(2))))
    assert not copy.is_remote and copy.total(
        lambda i: VALUES[0, [i]], range(50), 2
    ) == pytest.approx(VALUES[0].sum(), abs=1e-5)
