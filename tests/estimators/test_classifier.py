import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.model_selection import cross_val_score

from gpgraph import GPGraphWarning, Graph, GraphGPClassifier, InputError, metrics
from tests.reference import close

LABELS = np.repeat([0, 1, 2], 100)
ORDER = np.random.default_rng(0).permutation(300)


@pytest.fixture(scope="module")
def blocks():
    return Graph(nx.stochastic_block_model([100] * 3, 0.008 + 0.06 * np.eye(3), seed=0))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"likelihood": "softmax"},
        {"solver": "sparse"},
        {"solver": "chebyshev"},
        {"num_eigenpairs": 20},
        {"batch_size": 16, "num_inducing": 40},
        {"batch_size": 25, "num_inducing": 50, "features": np.random.default_rng(0).standard_normal((300, 2))},
    ],
    ids=lambda options: ",".join(options) or "default",
)
def test_every_route_is_accurate_and_calibrated(options, blocks):
    train, test = np.split(ORDER, [60])
    model = GraphGPClassifier(blocks, **options).fit(train, LABELS[train])
    probabilities = model.predict_proba()[test]
    correct = probabilities.argmax(axis=1) == LABELS[test]
    close(probabilities.sum(axis=1), 1.0)
    assert correct.mean() > 0.85 and metrics.calibration_error(correct, probabilities.max(axis=1)) < 0.1
    close(pickle.loads(pickle.dumps(model)).predict_proba()[test], probabilities, 1e-6)


@pytest.mark.parametrize("calibrate", [True, False])
@pytest.mark.parametrize("labels", [["b", "a", "c"], [(1, 2), (0, 1), (5,)], [7, "7", 2.5]])
def test_three_classes_on_three_nodes_and_an_unlabelled_component(labels, calibrate):
    graph = nx.disjoint_union_all([nx.complete_graph(3)] * 4 + [nx.empty_graph(1)])
    model = GraphGPClassifier(graph, calibrate=calibrate).fit([0, 3, 6], labels)
    assert list(model.predict([1, 4, 7])) == labels
    close(model.predict_proba([9, 12]), np.full((2, 3), 1 / 3), 1e-6)
    assert set(model.suggest(2)) <= {9, 10, 11, 12} and 12 in model.suggest(2)


def test_order_labels_and_the_unit_of_weights_do_not_matter(blocks):
    train = ORDER[:40]
    expected = GraphGPClassifier(blocks).fit(train, LABELS[train]).predict_proba()
    other = Graph(1e6 * blocks.adjacency[ORDER][:, ORDER], nodes=ORDER + 1000)
    close(
        GraphGPClassifier(other).fit(train[::-1] + 1000, LABELS[train[::-1]]).predict_proba(np.arange(1000, 1300)),
        expected,
        0.02,
    )


def test_features_help_where_the_graph_cannot():
    rng, graph = np.random.default_rng(0), Graph(nx.gnm_random_graph(300, 60, seed=0))
    words = rng.random((300, 60)) < np.where(np.arange(60) % 3 == LABELS[:, None], 0.3, 0.02)
    train, test = np.split(ORDER, [60])
    dense, sparse = (
        GraphGPClassifier(graph, features=each).fit(train, LABELS[train])
        for each in (pd.DataFrame(words)[::-1], sp.csr_array(words))
    )
    close(dense.predict_proba(), sparse.predict_proba(), 1e-4)
    X = pd.DataFrame(words * 1.0).assign(node=range(300))
    assert dense.score(test, LABELS[test]) > 0.8
    assert GraphGPClassifier(graph).fit(X.iloc[train], LABELS[train]).score(X.iloc[test], LABELS[test]) > 0.8


def test_cross_validation_and_repeated_nodes(blocks):
    rows = np.append(ORDER[:60], ORDER[:6])
    assert cross_val_score(GraphGPClassifier(blocks), rows, LABELS[rows].astype(str), cv=2).mean() > 0.75


@pytest.mark.parametrize(("y", "message"), [(["a", "a"], "two classes"), (["a", None], "node 1"), (["a"], "1 labels")])
def test_bad_labels(y, message, blocks):
    with pytest.raises(InputError, match=message):
        GraphGPClassifier(blocks).fit([0, 1], y)


def test_labels_that_are_measurements_or_covariates_are_announced():
    model = GraphGPClassifier(nx.path_graph(21), calibrate=False)
    table = pd.DataFrame({"node": range(21), "kind": list("aab") * 7})
    with pytest.warns(GPGraphWarning, match="'kind' is the same as y"):
        model.fit(table, table.kind)
    with pytest.warns(GPGraphWarning, match="21 distinct numbers"):
        model.fit(range(21), np.arange(21) + 0.5)


def test_far_from_the_labels_the_class_frequencies_hold():
    y = np.where(np.arange(100) % 50 < 3, "fraud", "ok")
    model = GraphGPClassifier(nx.disjoint_union(nx.path_graph(400), nx.empty_graph(1))).fit(range(100), y)
    close(model.predict_proba([399, 400])[:, 0], [0.07, 0.07], 0.03)


def test_a_rare_class_with_no_pattern_keeps_its_base_rate(blocks):
    labels = np.arange(120) % 12 == 0
    found = GraphGPClassifier(blocks).fit(ORDER[:120], labels).predict_proba(ORDER[120:])[:, 1]
    assert abs(found.mean() - labels.mean()) < 0.025


def test_one_label_per_class_does_not_teach_that_neighbours_differ():
    model = GraphGPClassifier(nx.barbell_graph(8, 0)).fit([0, 15], ["left", "right"])
    assert model.predict_proba([3])[0, 0] > 0.75 and "one label per class" in " ".join(model.approximations_)
