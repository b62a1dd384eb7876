"""Cora (largest component, ten splits of 140 labels) and PubMed (60 labels)."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from sklearn.semi_supervised import LabelSpreading

import gpgraph
from benchmarks import traffic
from benchmarks.common import mean_of, median_time, peak_gb, read, show, splits, timed
from gpgraph.metrics import calibration_error

# Borovitskiy et al. (2021), table 1: traffic "MSE" and citation accuracy, on their own splits.
PUBLISHED = {
    ("matern", "combinatorial"): (1.37, 0.79),
    ("diffusion", "combinatorial"): (1.38, 0.79),
    ("matern", "normalized"): (1.48, 0.79),
    ("diffusion", "normalized"): (1.49, 0.78),
    ("random-walk", "normalized"): (1.52, 0.78),
    ("inverse-cosine", "normalized"): (1.92, 0.48),
}


def load():
    topics = read("cora/nodes.csv", index_col="node").query("in_largest_component == 1").topic
    edges, words = read("cora/edges.csv"), read("cora/words.csv")
    graph = gpgraph.Graph(edges[edges.source.isin(topics.index)], nodes=topics.index)
    words = words[words.node.isin(topics.index)]
    features = sp.csr_array((np.ones(len(words)), (graph.positions(words.node), words.word)))
    return graph, topics, features, list(splits("cora", topics))


def class_scores(probabilities, classes, truth):
    codes = pd.Index(classes).get_indexer(truth)
    correct, own = probabilities.argmax(axis=1) == codes, probabilities[np.arange(len(codes)), codes]
    ece = calibration_error(correct, probabilities.max(axis=1))
    return {"accuracy": correct.mean(), "nll": -np.log(np.maximum(own, 1e-12)).mean(), "ece": ece}


def own(graph, topics, train, test, **options):
    model = gpgraph.GraphGPClassifier(graph, **options).fit(train, topics[train])
    return model.predict_proba(test), model.classes_


def spreading(graph, topics, train, test):
    classes, codes = np.unique(topics[train], return_inverse=True)
    y = np.full(len(graph), -1)
    y[graph.positions(train)] = codes
    model = LabelSpreading(kernel=lambda *_: sp.csr_matrix(graph.adjacency), alpha=0.9, max_iter=1000)
    return model.fit(np.zeros((len(y), 1)), y).label_distributions_[graph.positions(test)], classes


def over_splits(method, graph, topics, parts, **options):
    rows = []
    for train, test in parts:
        result, seconds = timed(method, graph, topics, train, test, **options)
        rows.append(class_scores(*result, topics[test]) | {"seconds": seconds})
    return mean_of(rows)


def cora():
    graph, topics, words, parts = load()
    own(graph, topics, *parts[0])  # the eigenbasis
    laplacian = torch.tensor(graph.laplacian(True).toarray())
    unit = min(median_time(lambda f=f: f(laplacian), 2) for f in (torch.linalg.eigh, np.linalg.eigh))
    table = {
        "LabelSpreading, alpha = 0.9": over_splits(spreading, graph, topics, parts),
        "gpgraph": over_splits(own, graph, topics, parts),
        "gpgraph, with the words": over_splits(own, graph, topics, parts, features=words),
        "gpgraph, sparse solver": over_splits(own, graph, topics, parts[:3], solver="sparse"),
    }
    table["gpgraph, sparse solver (3 splits)"] = table.pop("gpgraph, sparse solver")
    show({name: row | {"in eigendecompositions": row["seconds"] / unit} for name, row in table.items()})


def paper_table():
    graph, topics, _, parts = load()
    table = {}
    for (kernel, laplacian), (error, accuracy) in PUBLISHED.items():
        table[f"{kernel}, {laplacian}"] = {
            "traffic rmse": traffic.held_out(kernel=kernel, laplacian=laplacian)["rmse"],
            "published, as rmse": error * 75**0.5,  # their figure appears to be the error's norm over 75
            "cora accuracy": over_splits(own, graph, topics, parts, kernel=kernel, laplacian=laplacian)["accuracy"],
            "published": f"{accuracy}",
        }
    show(table, "Kernel")


def pubmed():
    nodes, graph = read("pubmed/nodes.csv", index_col="node"), gpgraph.Graph(read("pubmed/edges.csv"))
    parts = [(nodes.index[nodes.role == "train"], nodes.index[nodes.role == "test"])]
    table = {"LabelSpreading, alpha = 0.9": over_splits(spreading, graph, nodes.topic, parts)}
    show(table | {"gpgraph": over_splits(own, graph, nodes.topic, parts) | {"GB": peak_gb()}})
