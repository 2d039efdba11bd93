import numpy as np
import pytest
from reference import incidence, neighbours

from gfmr_cli import Graph, InputError


def laplacian(D):
    return (D @ D.T).toarray()


@pytest.mark.parametrize(
    "shape, connectivity, reach",
    [((9,), 6, 1), ((4, 5), 6, 1), ((4, 5), 26, 1.5), ((3, 4, 3, 2), 6, 1)]
    + [((4, 3, 4), c, r) for c, r in [(6, 1), (18, 1.5), (26, 1.8)]],
)
def test_a_masked_grid_joins_exactly_the_neighbours(shape, connectivity, reach):
    mask = np.random.default_rng(0).random(shape) < 0.7
    graph = Graph.grid(mask, connectivity)
    ours = incidence(graph.edges, graph.n_nodes, graph.weights)
    np.testing.assert_allclose(laplacian(ours), laplacian(neighbours(mask, reach)))
    assert graph.differences().norm_bound >= np.linalg.eigvalsh(laplacian(ours.sign())).max()


def test_chains_take_a_period_and_a_closing_edge():
    edges = {tuple(edge) for edge in Graph.chain(5, period=3, circular=True).edges.tolist()}
    assert edges == {(0, 1), (1, 2), (2, 3), (3, 4), (0, 4), (0, 3), (1, 4)}


def test_a_mesh_counts_a_shared_side_once():
    graph = Graph.mesh([[0, 1, 2], [2, 1, 3]], 4)
    assert graph.n_edges == 5 and (graph.weights == 1).all()


@pytest.mark.parametrize("edges", [[[0, 3]], [[1, 1]], [[-1, 0]], [[0.5, 1]], [0, 1, 2]])
def test_bad_edges_are_refused(edges):
    with pytest.raises(InputError, match="Edge"):
        Graph.from_edges(edges, 3)
