import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gfmr_cli import Graph
from gfmr_cli.inference.neighbourhoods import averaged
from gfmr_cli.inference.statistics.tfce import TfceTransform

rng = np.random.default_rng(0)
GRAPHS = {
    "volume": Graph.grid(rng.random((5, 5, 4)) < 0.8, 26),
    "plane": Graph.grid((8, 9)),
    "ring": Graph.chain(40, period=7, circular=True),
    "mesh": Graph.mesh(rng.integers(50, size=(40, 3)), 50),
    "no edges": Graph.from_edges([], 6),
}


def extents(heights, graph, level):
    """The size of each node's cluster among those that reach the level."""
    inside = heights >= level
    ends = graph.edges[inside[graph.edges].all(axis=1)].T.astype(np.int32)
    links = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (graph.n_nodes,) * 2)
    labels = connected_components(links, directed=False)[1]
    return np.bincount(labels)[labels] * inside


@pytest.mark.parametrize("E, floor", [(0.5, 0.0), (1.0, 0.0), (2 / 3, 1.5)])
@pytest.mark.parametrize("name", GRAPHS)
def test_it_is_the_direct_sum_over_heights(name, E, floor):
    """The heights lie on the sum's own steps, so that it is exact, and many of them tie."""
    graph, step = GRAPHS[name], 1 / 8
    heights = np.round(np.random.default_rng(1).normal(0.3, 1.5, graph.n_nodes) / step) * step
    expected = sum(
        sign * extents(sign * heights, graph, top) ** E * (top**3 - (top - step) ** 3) / 3
        for sign in (1, -1)
        for top in np.arange(floor + step, 8, step)
    )
    np.testing.assert_allclose(TfceTransform.of(graph)(heights, E, floor), expected, rtol=1e-6)


@given(
    st.sampled_from(list(GRAPHS)),
    st.integers(0, 10**6),
    st.sampled_from([0.0, 0.5, 2 / 3, 1.0, 2.0]),
    st.sampled_from([0.0, 1.5]),
    st.sampled_from([0, 1, 7]),
)
@settings(max_examples=300)
def test_the_largest_value_is_that_of_the_whole_map(name, seed, E, floor, decimals):
    """Smoothing gives one sign a large cluster and the other a high peak. Rounding gives ties."""
    graph, rng = GRAPHS[name], np.random.default_rng(seed)
    heights = averaged(rng.normal(0, 3, graph.n_nodes), graph, seed % 3).round(decimals)
    enhance = TfceTransform.of(graph)
    whole = np.abs(enhance(heights, E, floor)).max()
    assert enhance.largest(heights, E, floor) == pytest.approx(whole, rel=2e-7)


def test_a_low_wide_plateau_beats_a_higher_peak_of_the_other_sign():
    heights = np.r_[np.linspace(0.9, 1.1, 400), 0, -2.0, 0, np.full(500, -0.01)]
    enhance = TfceTransform.of(Graph.chain(len(heights)))
    assert enhance.largest(heights, 0.5) == enhance(heights, 0.5).max() > 8 / 3
    assert enhance.largest(np.zeros(len(heights)), 0.5) == 0


def test_smith_and_nichols_steps_converge_to_it():
    graph = GRAPHS["plane"]
    heights = np.abs(np.random.default_rng(2).normal(size=graph.n_nodes)) + 0.5
    levels = np.arange(0.002, heights.max(), 0.004)
    expected = sum(extents(heights, graph, h) ** 0.5 * h**2 * 0.004 for h in levels)
    np.testing.assert_allclose(TfceTransform.of(graph)(heights, 0.5), expected, rtol=0.015)


def test_a_plateau_and_an_empty_map_have_closed_forms():
    enhance = TfceTransform.of(Graph.chain(9))
    np.testing.assert_allclose(enhance(np.full(9, -2.0), 0.5), -3 * 8 / 3)
    assert not enhance(np.zeros(9), 0.5).any() and not enhance(np.ones(9), 0.5, 1.5).any()
