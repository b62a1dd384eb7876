"""`GraphGPClassifier(kernel="auto")` on simulated graphs."""

import pickle
from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch

import gpgraph
from gpgraph import GraphGPClassifier
from gpgraph.errors import GPGraphWarning
from gpgraph.inference.self_training import self_train
from gpgraph.kernels import SmoothedFeatureKernel
from tests import reference
from tests.reference import close

CLASSES = np.repeat(range(3), 80)


def blocks(within, between):
    chances = np.where(np.eye(3), within, between) / 80
    return gpgraph.Graph(nx.stochastic_block_model([80] * 3, chances.tolist(), seed=0))


def best_spreading(graph, rows, others):
    """The accuracy of label spreading (Zhou et al., 2004) at the α that suits these very nodes."""
    sources = np.zeros((len(graph), 3))
    sources[rows, CLASSES[rows]] = 1
    laplacian = reference.laplacian(graph, True)
    spread = [np.linalg.solve(np.eye(len(graph)) / alpha - np.eye(len(graph)) + laplacian, sources) for alpha in ALPHAS]
    return [(scores[others].round(12).argmax(axis=1) == CLASSES[others]).mean() for scores in spread]


ALPHAS = (0.2, 0.5, 0.8, 0.9, 0.99)


@pytest.mark.parametrize("graph, margin", [(blocks(7, 0.7), 0.02), (blocks(1.8, 0.05), -0.02)], ids=["whole", "pieces"])
def test_one_label_per_class_matches_label_spreading(graph, margin):
    rng = np.random.default_rng(0)
    own = []
    rival = []
    for _ in range(6):
        rows = rng.integers(80, size=3) + np.arange(0, 240, 80)
        others = np.setdiff1d(range(240), rows)
        own.append(GraphGPClassifier(graph, "auto").fit(rows, CLASSES[rows]).score(others, CLASSES[others]))
        rival.append(best_spreading(graph, rows, others))
    assert np.mean(own) > np.mean(rival, axis=0).max() + margin


def test_a_component_keeps_its_only_label():
    network = nx.disjoint_union_all([nx.path_graph(9), nx.path_graph(4), nx.path_graph(3)])
    model = GraphGPClassifier(network, "auto").fit([0, 8, 9], [*"abc"])
    assert "".join(model.predict([1, 2, 6, 7, 10, 12])) == "aabbcc"
    close(model.predict_proba([14]), np.full((1, 3), 1 / 3), 1e-6)


def test_it_learns_a_curved_boundary_from_untidy_features(tmp_path):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"size": rng.normal(size=200), "kind": rng.choice([*"ab"], 200)})
    y = (table["size"].abs() > 0.7).to_numpy()
    table.loc[::20, "size"] = np.nan
    model = GraphGPClassifier(nx.cycle_graph(200), "auto", features=table).fit(range(0, 200, 2), y[::2])
    assert model.score(range(1, 200, 2), y[1::2]) > 0.85
    model.save(tmp_path / "model.gpgraph")
    for restored in (gpgraph.load(tmp_path / "model.gpgraph"), pickle.loads(pickle.dumps(model))):
        close(restored.predict_proba(), model.predict_proba())


def test_a_level_that_no_label_has_is_an_average_of_the_others(tmp_path):
    table = pd.DataFrame({"kind": [*"aabbc"]})
    model = GraphGPClassifier(nx.path_graph(5), "auto", features=table)
    with pytest.warns(GPGraphWarning, match="average of the others"):
        model.fit([0, 1, 2, 3], [0, 0, 1, 1])
        close(model._fitted.points([4]).covariates, [[0.5]])
    model.save(tmp_path / "model.gpgraph")
    close(gpgraph.load(tmp_path / "model.gpgraph").predict_proba([1]), model.predict_proba([1]))


def test_restarts_give_personalised_pagerank(graph):
    values = np.random.default_rng(0).normal(size=(30, 1))
    looped = graph.adjacency.toarray() + np.median(graph.adjacency.data) * np.eye(30)
    step = looped / np.sqrt(np.outer(looped.sum(axis=1), looped.sum(axis=1)))
    expected = np.linalg.solve(np.eye(30) - 0.7 * step, values - values.mean())
    close(SmoothedFeatureKernel(graph, values, 80, restart=0.3).root, (expected - expected.mean()) / expected.std())


@pytest.mark.parametrize("informative", [True, False])
def test_self_training_does_no_harm_where_words_say_little(informative, tmp_path):
    rng = np.random.default_rng(2)
    graph = blocks(3, 0.8) if informative else blocks(7, 0.7)
    topical = informative & (np.arange(300) % 3 == CLASSES[:, None])
    words = rng.random((240, 300)) < np.where(topical, 0.07, 0.03)
    rows, others = np.split(rng.permutation(240), [36])
    model = GraphGPClassifier(graph, "auto", features=words).fit(rows, CLASSES[rows])
    without = replace(model._fitted, self_trained=None)
    before = (without.probabilities(without.points(others)).argmax(axis=1) == CLASSES[others]).mean()
    assert model.score(others, CLASSES[others]) > before - 0.03
    model.save(tmp_path / "model.gpgraph")
    close(gpgraph.load(tmp_path / "model.gpgraph").predict_proba(), model.predict_proba())


@pytest.mark.parametrize("solver", ["sparse", "chebyshev"])
def test_the_solvers_for_large_graphs(solver):
    model = GraphGPClassifier(nx.barbell_graph(8, 0), "auto", solver).fit([0, 1, 14, 15], [*"aabb"])
    assert "".join(model.predict([3, 12])) == "ab"


def test_unlabelled_nodes_teach_which_features_matter():
    rng = np.random.default_rng(3)
    classes = np.arange(900) % 3
    x = rng.normal(size=(900, 150)) + 0.22 * rng.normal(size=(3, 150))[classes]
    covariance = (x - x.mean(axis=0)) @ (x - x.mean(axis=0)).T / 150
    supervised = covariance[:, :21] @ np.linalg.solve(covariance[:21, :21] + np.eye(21), np.eye(3)[classes[:21]])
    learned = self_train(torch.tensor(covariance), torch.arange(21), torch.tensor(classes[:21]), np.zeros((21, 3)))
    assert (learned.logits.argmax(axis=1) == classes).mean() > (supervised.argmax(axis=1) == classes).mean() + 0.04
