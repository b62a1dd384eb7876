"""On simulations, 95% intervals hold about 95% of the hidden readings.

Each node counts equally. An unread node's errors all share its unknown level and scale, so a few of them decide the
spread from seed to seed, and the bounds for them alone are looser.
"""

import numpy as np

import gpgraph
from tests.estimators.time.simulation import held, skewed, unequal


def test_a_panel_with_skew_unequal_scales_and_islands():
    shares = []
    for seed in range(3):
        graph, truth, Y = skewed(seed, 60)
        found = gpgraph.KernelGraphRegressor(graph, transform="auto").fit(None, Y).predict_distribution()
        shares.append(held(found, truth.where(Y.reindex_like(truth).isna())).mean())
        assert (found.quantile(0.025) > 0).all(axis=None)
    assert 0.93 <= np.mean(shares) <= 0.97


def test_a_stream_with_skew_unequal_scales_and_islands():
    shares = []
    for seed in range(3):
        graph, truth, Y = skewed(seed, 200)
        found = gpgraph.KrigedKalmanFilter(graph, transform="auto").fit(Y[:80]).filter_distribution(Y[80:])
        shares.append(held(found, truth.where(Y.reindex_like(truth).isna())[80:]).mean())
        assert (found.quantile(0.025) > 0).all(axis=None)
    assert 0.93 <= np.mean(shares) <= 0.97


def test_an_unread_nodes_scale_is_uncertain():
    graph, truth, Y = unequal(0, 50, nodes=75)
    unread = truth.columns.difference(Y.columns)
    panel = gpgraph.KernelGraphRegressor(graph).fit(None, Y)
    stream = gpgraph.KrigedKalmanFilter(graph).fit(Y)
    for found in (panel.predict_distribution(), stream.smooth_distribution(Y)):
        assert 0.90 <= held(found, truth)[unread].mean(axis=None) <= 0.995
    mean, std = panel.predict([10], return_std=True)
    z = (panel.sample([10], 400)[:, 0, unread] - mean[unread].to_numpy()) / std[unread].to_numpy()
    assert abs(z.mean()) < 0.1 and abs(z.var() - 1) < 0.25
