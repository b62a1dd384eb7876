import networkx as nx
import numpy as np
import pandas as pd
import pytest

from gpgraph import Graph
from gpgraph.kernels import EmpiricalVariogramKernel, variogram
from tests.reference import close, random_graph, readings


@pytest.mark.parametrize("rank", [None, 3])
def test_the_papers_steps(rank):
    graph = Graph(random_graph(25, 0, 3.0, directed=True).weights, weight=None, directed=True)
    rng = np.random.default_rng(0)
    rows, y, v, X = rng.permutation(25)[:20], rng.normal(2, 1, 20), rng.uniform(1, 2, 25), rng.uniform(1, 2, 25)
    s, residual = (graph.weights + graph.weights.T).toarray(), y - np.mean(y / X[rows]) * X[rows]
    naive = {value: [] for value in np.unique(s)}
    for a, b in zip(*np.triu_indices(20, 1), strict=True):
        i, j = rows[a], rows[b]
        naive[s[i, j]].append(
            (0.7 * (v[i] ** 2 + v[j] ** 2) / 2 + 0.3 - (residual[a] - residual[b]) ** 2 / 2) / (0.7 * v[i] * v[j])
        )
    R = np.vectorize(lambda value: np.mean(naive[value]))(s)
    np.fill_diagonal(R, 1)
    values, vectors = np.linalg.eigh(0.7 * np.outer(v, v) * R)
    values[: -(rank or 25)] = 0
    kernel = EmpiricalVariogramKernel(graph, rows, y, rank=rank, variance=0.7, noise=0.3, scales=v, trend=X)
    close(kernel(graph.index()).to_dense(), vectors * values.clip(0) @ vectors.T)


@pytest.mark.parametrize("similarity", ["weights", "random-walk"])
def test_sparse_plus_low_rank_equals_dense(similarity, monkeypatch):
    graph = random_graph(50, 0, 2.0, directed=True)
    rows, y, _ = readings(graph, 40)
    dense = EmpiricalVariogramKernel(graph, rows, y, similarity, 4)(graph.index()).to_dense()
    monkeypatch.setattr(variogram, "DENSE_NODES", 10)
    close(EmpiricalVariogramKernel(graph, rows, y, similarity, 4)(graph.index()).to_dense(), dense, 1e-6)


def test_sampled_pairs_estimate_all_pairs(monkeypatch):
    graph = Graph(random_graph(400, 0).adjacency, weight=None)
    rows, y, _ = readings(graph, 300)
    geometry = variogram.Geometry(graph, "weights")
    exact = variogram.Variogram(geometry, rows, y).naive(1.0, 0.1)
    monkeypatch.setattr(variogram, "MOST_PAIRS", 20_000)
    close(variogram.Variogram(geometry, rows, y).naive(1.0, 0.1), exact, 0.03)


def test_the_spline_follows_a_smooth_curve():
    rng = np.random.default_rng(0)
    y = rng.standard_normal(60)
    half_squares = (y[:, None] - y) ** 2 / 2
    similarity = np.exp(-half_squares)  # so that the naive correlation is exactly 1.1 + log s
    geometry = variogram.Geometry(random_graph(60, 0), similarity)
    fitted = variogram.Variogram(geometry, np.arange(60), y)
    close(fitted.correlation(np.array([0.2, 0.5, 0.9]), 1.0, 0.1), 1.1 + np.log([0.2, 0.5, 0.9]), 0.03)


@pytest.mark.parametrize("form", ["networkx", "edge table", "square table"])
def test_a_similarity_is_matched_to_the_graph_by_its_labels(form):
    rng = np.random.default_rng(0)
    labels = list("abcdefgh")
    graph = Graph(np.eye(8, k=1), nodes=labels)
    upper = np.triu(rng.integers(1, 4, (8, 8)), 1)
    table = pd.DataFrame(upper + upper.T, labels, labels)
    order = list(rng.permutation(labels))
    network = nx.from_pandas_adjacency(table.loc[order, order], nx.DiGraph)
    given = {"networkx": network, "edge table": nx.to_pandas_edgelist(network), "square table": table.loc[order]}
    close(variogram.Geometry(graph, given[form]).similarity.toarray(), table)
