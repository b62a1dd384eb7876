"""Guards on the additive model's headline figures, with a margin."""

import pytest

from benchmarks import additive, classification

pytestmark = pytest.mark.usefixtures("public_data")


@pytest.mark.parametrize("name, least", [("anaheim", 0.82), ("twitch", 0.75)])
def test_node_regression(name, least):
    scores = additive.gaussian_process(*additive.task(name, [1])[0], **additive.AUTO)
    assert scores["R²"] > least and 0.9 < scores["coverage"] < 0.985


def test_chameleon():
    scores = additive.gaussian_process(*additive.pages("chameleon")[0], **additive.AUTO)
    assert scores["rmse"] < 1.25 and 0.93 < scores["coverage"] < 0.97


def test_cora_with_words():
    graph, topics, words, parts = classification.load()
    scores = classification.over_splits(classification.own, graph, topics, parts[:1], kernel="auto", features=words)
    assert scores["accuracy"] > 0.82 and scores["ece"] < 0.06
