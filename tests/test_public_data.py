"""Accuracy on each public data set, held to its targets. Speed and the slower variants are left to the benchmarks."""

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

import gpgraph
from benchmarks import classification, panel, streams, traffic
from benchmarks.common import read, splits
from gpgraph.metrics import scores

pytestmark = pytest.mark.usefixtures("public_data")


def test_traffic():
    found = traffic.held_out()
    assert found["rmse"] <= 12.6 and found["nll"] <= 3.97 and found["coverage"] >= 0.90


def test_cora():
    graph, topics, words, parts = classification.load()
    found = classification.over_splits(classification.own, graph, topics, parts)
    assert found["accuracy"] >= 0.785 and found["nll"] <= 0.72 and found["ece"] <= 0.06
    assert classification.over_splits(classification.own, graph, topics, parts[:3], features=words)["accuracy"] >= 0.82


def test_pubmed():
    nodes, graph = read("pubmed/nodes.csv"), gpgraph.Graph(read("pubmed/edges.csv"))
    train, test = (nodes[nodes.role == role] for role in ("train", "test"))
    assert gpgraph.GraphGPClassifier(graph).fit(train.node, train.topic).score(test.node, test.topic) >= 0.725


def test_air():
    graph, X, Y, stations = panel.load("no2")
    found = panel.score(Y, panel.DAYS, stations, panel.own(graph, X, Y[: panel.DAYS][stations])[0], None)
    assert (np.array(list(found.values())) <= [0.616, 0.585, 0.697]).all()  # the baseline: 0.623, 0.585, 0.700


def test_housing():
    nodes = read("california-housing/nodes.csv")
    graph = gpgraph.graphs.knn_graph(nodes[["latitude", "longitude"]], 10, "haversine")
    train, test = (np.log(nodes.median_house_value[nodes.test == k]) for k in (0, 1))
    found = scores(test, *gpgraph.GraphGPRegressor(graph).fit(train.index, train).predict(test.index, return_std=True))
    assert found["rmse"] <= 0.248 and found["nll"] <= 0.03 and 0.93 <= found["coverage"] <= 0.97


def test_webkb():
    y = read("webkb-cornell/nodes.csv", index_col="node").category.eq("student") * 2.0 - 1
    graph = gpgraph.Graph(read("webkb-cornell/edges.csv"), y.index, directed=True)
    model, parts = gpgraph.VariogramKriging(graph, "random-walk"), list(splits("webkb-cornell", y))[:10]
    assert np.mean([roc_auc_score(y[test], model.fit(train, y[train]).predict(test)) for train, test in parts]) >= 0.715


def test_brittany():
    graph, seen, truth = streams.load()
    mean, std = gpgraph.KrigedKalmanFilter(graph).fit(seen[:248]).filter(seen[248:], return_std=True)
    found = scores(truth.where(seen.isna())[248:][graph.nodes], mean, std)
    assert found["rmse"] <= 0.76 and found["nll"] <= 1.0 and 0.925 <= found["coverage"] <= 0.96
