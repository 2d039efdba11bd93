import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gfmr_cli import Graph
from gfmr_cli.model.tails import tail_sizes

EDGES = Graph.chain(1000).edges
PERCENTS = (10, 5, 2.5, 0.5)


def test_distinct_values_give_exact_shares_by_magnitude():
    values = np.random.default_rng(0).normal(size=1000)
    rank, sizes = tail_sizes(values, PERCENTS, EDGES, ripple=0)
    assert sizes == [100, 50, 25, 5]
    assert np.abs(values[rank < 50]).min() > np.abs(values[rank >= 50]).max()


@given(st.lists(st.integers(1, 200), min_size=1, max_size=5), st.integers(0, 99))
def test_a_rippled_plateau_is_taken_whole_or_not_at_all(lengths, seed):
    heights = np.pad(np.repeat(np.arange(len(lengths), 0, -1), lengths), (0, 1000 - sum(lengths)))
    values = heights + np.random.default_rng(seed).normal(0, 1e-5, 1000)
    _, sizes = tail_sizes(values, PERCENTS, EDGES, ripple=1e-3)
    whole = np.cumsum([0, *lengths])
    for size, percent in zip(sizes, PERCENTS, strict=True):
        assert size in whole
        assert abs(size - 10 * percent) <= np.abs(whole - 10 * percent).min() + 0.04 * size


def test_a_flat_map_has_empty_tails():
    values = 2 + np.random.default_rng(0).normal(0, 1e-5, 1000)
    assert tail_sizes(values, PERCENTS, EDGES, ripple=1e-3)[1] == [0, 0, 0, 0]
    assert tail_sizes(np.zeros(1000), PERCENTS, EDGES, ripple=0)[1] == [0, 0, 0, 0]
