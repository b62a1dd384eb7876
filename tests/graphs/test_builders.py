import networkx as nx
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances

from gpgraph import Graph, InputError
from gpgraph.graphs import cartesian_product, extended_graph, knn_graph, perturbed_mst, terrain_distances
from gpgraph.graphs.walks import random_walk
from tests.reference import close, laplacian, random_graph

POINTS = np.random.default_rng(0).uniform([-80, -180], [80, 180], (40, 2))


@pytest.mark.parametrize("metric", ["euclidean", "haversine"])
def test_nearest_neighbours(metric):
    distances = cdist(POINTS, POINTS) if metric == "euclidean" else haversine_distances(np.radians(POINTS))
    near = distances.argsort(axis=1).argsort(axis=1) <= 3
    close(knn_graph(POINTS, 3, metric).adjacency.toarray(), (near | near.T) - np.eye(40))


def test_coinciding_points_keep_k_neighbours():
    assert knn_graph(np.repeat(POINTS[:3], 8, axis=0), 2).degrees.min() >= 2
    assert perturbed_mst(np.zeros((5, 5))).components.max() == 0


def test_swapped_coordinates_are_refused():
    with pytest.raises(InputError, match="latitude, longitude"):
        knn_graph(POINTS[:, ::-1], 3, "haversine")


def test_perturbed_trees_contain_the_minimum_one():
    heights = np.arange(40) * 100.0
    distances = terrain_distances(POINTS, heights, 5.0)
    close(
        distances, 6371.0088 * haversine_distances(np.radians(POINTS)) + 5e-3 * np.abs(heights[:, None] - heights), 1e-6
    )
    graph = perturbed_mst(distances)
    assert all(graph.adjacency[edge] > 0 for edge in nx.minimum_spanning_tree(nx.Graph(distances)).edges)
    assert 39 < graph.num_edges < 160


def test_the_product_has_the_kronecker_sum():
    a, b = random_graph(3, 0), Graph(nx.path_graph("xy"))
    product = cartesian_product(a, b)
    assert product.nodes[3] == (1, "y")
    close(laplacian(product), np.kron(laplacian(a), np.eye(2)) + np.kron(np.eye(3), laplacian(b)))


@pytest.mark.parametrize("links", ["replicas", "neighbours"])
def test_extended_graph(links):
    a, b = (random_graph(4, seed).adjacency.toarray() for seed in (0, 1))
    between = 0.5 * (np.eye(4) if links == "replicas" else a)
    later = Graph(b[::-1, ::-1], nodes=list("dcba"))
    graph = extended_graph([Graph(a, nodes=list("abcd")), later], 0.5, links)
    close(graph.adjacency.toarray(), np.block([[a, between.T], [between, b]]))


@pytest.mark.parametrize(
    "graph",
    [random_graph(9, 0), random_graph(9, 1, directed=True), Graph(nx.DiGraph([(0, 1), (1, 2), (2, 0), (0, 2)]))],
)
def test_stationary_distribution(graph):
    network = nx.DiGraph(graph.weights)
    ranks = nx.pagerank(network, 1.0 if nx.is_strongly_connected(network) else 0.85, max_iter=10**5, tol=1e-13)
    stationary, flows = random_walk(graph)
    close(stationary, list(ranks.values()))
    close(flows.toarray().sum(axis=1), 2 * stationary)
