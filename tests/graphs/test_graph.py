import copy
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch

from gpgraph import GPGraphWarning, Graph, InputError
from tests.reference import close, laplacian

WEIGHTS = np.array([[0, 2.0, 0.5], [2.0, 0, 0], [0.5, 0, 0]])
TABLE = pd.DataFrame({"source": [2, 0], "target": [0, 1], "weight": [0.5, 2.0]})


@pytest.mark.parametrize(
    "build",
    [
        lambda: Graph(WEIGHTS),
        lambda: Graph(np.triu(WEIGHTS)),
        lambda: Graph(WEIGHTS + np.diag([3.0, 0, 0])),
        lambda: Graph(sp.coo_matrix(WEIGHTS)),
        lambda: Graph(torch.tensor(WEIGHTS, requires_grad=True)),
        lambda: Graph(torch.tensor(WEIGHTS).to_sparse()),
        lambda: Graph(TABLE),
        lambda: Graph(TABLE.rename(columns=str.upper)[["WEIGHT", "TARGET", "SOURCE"]]),
        lambda: Graph(TABLE.astype({"source": float})),
        lambda: Graph(nx.Graph([(2, 0, {"weight": 0.5}), (0, 1, {"weight": 2}), (0, 0, {"weight": 3})])),
        lambda: Graph(nx.MultiGraph([(2, 0, {"weight": 0.5}), (0, 1), (1, 0)])),
        lambda: Graph(WEIGHTS[::-1, ::-1], nodes=[2, 1, 0]),
        lambda: Graph.from_edge_index(torch.tensor([[2, 0, 0, 1], [0, 2, 1, 0]]), torch.tensor([0.5, 0.5, 2, 2])),
    ],
)
def test_every_source_gives_the_same_graph(build):
    graph = build()
    assert list(graph.nodes) == [0, 1, 2]
    close(graph.laplacian().toarray(), np.diag(WEIGHTS.sum(axis=1)) - WEIGHTS)


def test_repeats_add_and_directions_merge_by_the_larger():
    table = pd.DataFrame({"source": list("aab"), "target": list("bba"), "weight": [1.0, 2.0, 2.5]})
    assert Graph(table).adjacency[0, 1] == 3
    assert Graph(table, weight=None).adjacency[0, 1] == 1
    close(Graph(table, directed=True).weights.toarray(), [[0, 3], [2.5, 0]])
    directed = Graph(nx.DiGraph([("a", "b")]))
    assert directed.directed and directed.weights[1, 0] == 0 and directed.adjacency[1, 0] == 1


@pytest.mark.parametrize(
    "labels", [["c", "a", "b"], [3, 1, 2], [(0, 1), (1, 0), (1, 1)], [1, "1", (1,)], [frozenset("a"), 2.5, "x"]]
)
def test_any_hashable_labels(labels):
    graph = Graph(nx.path_graph(labels))
    index = graph.index(labels[::-1])
    assert index.dtype == torch.float64 and index.tolist() == [[2.0], [1.0], [0.0]]
    assert graph.index(labels[1]).tolist() == [[1.0]]


def test_an_isolated_node_has_a_zero_row():
    graph = Graph(pd.DataFrame({"u": [0, 1, 2], "v": [1, 2, 0]}), nodes=range(4))
    for normalized in (False, True):
        close(graph.laplacian(normalized).toarray(), laplacian(graph, normalized))
        assert not graph.laplacian(normalized).toarray()[3].any()
        close((graph.laplacian(normalized) @ graph.null_space(normalized)).toarray(), np.zeros((4, 2)))


@pytest.mark.parametrize("weight", [-1.0, np.nan, np.inf, "heavy"])
def test_a_bad_weight_is_named(weight):
    for source in (
        pd.DataFrame({"source": ["a"], "target": ["b"], "weight": [weight]}),
        nx.Graph([("a", "b", {"weight": weight})]),
    ):
        with pytest.raises(InputError, match=f"'a', 'b'.*{weight}"):
            Graph(source)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Graph(WEIGHTS).index([0, "zebra"]), "zebra"),
        (lambda: Graph(np.ones((2, 3))), "square"),
        (lambda: Graph(WEIGHTS, nodes="aab"), "repeated"),
        (lambda: Graph(TABLE, nodes=[0, 1]), "lacks"),
        (lambda: Graph(TABLE, weight="length"), "length"),
        (lambda: Graph(TABLE.assign(source=[None, 1])), "Row 0"),
        (lambda: Graph(pd.DataFrame(WEIGHTS)), "matrix"),
        (lambda: Graph("edges.csv"), "read_graph"),
        (lambda: Graph(nx.Graph()), "no nodes"),
        (lambda: Graph.from_edge_index([[0], [5]], num_nodes=3), "num_nodes"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_an_ignored_numeric_column_is_announced():
    with pytest.warns(GPGraphWarning, match="distance"):
        Graph(TABLE.rename(columns={"weight": "distance"}))


def test_the_graph_owns_its_data_and_copies_share_it():
    matrix = sp.csr_array(WEIGHTS)
    graph = Graph(matrix)
    matrix.data[:] = 9
    close(graph.adjacency.toarray(), WEIGHTS)
    assert copy.deepcopy(graph) is graph
    close(pickle.loads(pickle.dumps(graph)).adjacency.toarray(), WEIGHTS)
