"""The autoregression's banded solver, blocks and marginals, against dense Gaussian algebra."""

import networkx as nx
import numpy as np
import pytest
from scipy import integrate, linalg, stats

from gpgraph.graphs import Graph
from gpgraph.models.histories import blocks, gaps, prior
from gpgraph.models.histories.autoregression import LARGEST_ROOT, Autoregression, stabilised
from gpgraph.models.histories.blocks import Patch, condition_in_blocks
from gpgraph.models.histories.gaps import Series, condition, last_rows
from gpgraph.models.histories.hiding import hide_like_gaps
from gpgraph.models.histories.learning import learn
from gpgraph.models.histories.marginals import PiecewiseNormal
from gpgraph.models.histories.network import SCORES
from gpgraph.models.histories.windows import runs


def random_model(random, nodes, order):
    roots = random.normal(size=(2, nodes, 2 * nodes))
    covariance, start = roots @ roots.transpose(0, 2, 1) / nodes
    lags = random.normal(size=(order, nodes, nodes)) * 0.15 / np.sqrt(nodes)
    lags[0] += 0.6 * np.eye(nodes)
    return Autoregression(lags, covariance, start)


def dense_covariance(model, volatility, first):
    """Of all cells, by running the recursion on the loadings of each cell on every innovation."""
    times = len(first)
    nodes = len(model.start)
    loadings = np.zeros((times, nodes, times * nodes))
    for time in range(times):
        own = slice(time * nodes, (time + 1) * nodes)
        if first[time]:
            began = time
            loadings[time][:, own] = np.linalg.cholesky(model.start)
            continue
        loadings[time][:, own] = volatility[time] * np.linalg.cholesky(model.covariance)
        for lag, matrix in enumerate(model.lags, 1):
            loadings[time] += matrix @ loadings[max(time - lag, began)]
    loadings = loadings.reshape(times * nodes, -1)
    return loadings @ loadings.T


def dense_conditional(covariance, values):
    seen = ~np.isnan(values.ravel())
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
    return (gain @ values.ravel()[seen]).reshape(values.shape), covariance - gain @ covariance[seen]


def gappy_series(random, times, nodes, share):
    values = random.normal(size=(times, nodes))
    values[random.random(values.shape) < share] = np.nan
    first = np.isin(np.arange(times), [0, times // 2, times // 2 + 1])
    return Series(values, random.uniform(0.5, 2, times), first)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("share", [0.0, 0.05, 0.4, 0.95])
def test_means_variances_and_draws_equal_the_dense_ones(order, share, monkeypatch):
    monkeypatch.setattr(gaps, "_GROUP", 2 + 3 * order)
    random = np.random.default_rng(order)
    model = random_model(random, 4, order)
    series = gappy_series(random, 30, 4, share)
    if share:
        series.values[5:11] = np.nan
        series.values[:20, 2] = np.nan
    mean, covariance = dense_conditional(dense_covariance(model, series.volatility, series.first), series.values)
    found = condition(model, series, np.eye(120).reshape(120, 30, 4))
    root = found.deviations.reshape(120, 120)
    np.testing.assert_allclose(found.mean, mean, atol=1e-9)
    np.testing.assert_allclose(found.variance.ravel(), np.diag(covariance), atol=1e-9)
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-9)


@pytest.mark.parametrize(("times", "share"), [(30, 0.0), (30, 0.5), (2, 0.4), (5, 0.4)])
def test_forecasts_equal_the_dense_ones(times, share, monkeypatch):
    monkeypatch.setattr(gaps, "_GROUP", 7)
    random = np.random.default_rng(0)
    model = random_model(random, 3, 3)
    series = gappy_series(random, times, 3, share)
    covariance = dense_covariance(model, np.append(series.volatility, np.ones(6)), np.append(series.first, [False] * 6))
    mean, covariance = dense_conditional(covariance, np.concatenate([series.values, np.full((6, 3), np.nan)]))
    state, root = last_rows(model, series)
    np.testing.assert_allclose(model.simulate(state[None], np.zeros((1, 6, 3)))[0], mean[times:], atol=1e-9)
    np.testing.assert_allclose(model.forecast_variance(6, root).ravel(), np.diag(covariance)[-18:], atol=1e-9)
    from_state = model.simulate(root, np.zeros((len(root), 6, 3))) if len(root) else np.empty((0, 6, 3))
    from_noise = model.simulate(np.zeros((18, 3, 3)), np.eye(18).reshape(18, 6, 3))
    paths = np.concatenate([from_state, from_noise]).reshape(-1, 18)
    np.testing.assert_allclose(paths.T @ paths, covariance[-18:, -18:], atol=1e-9)


def test_long_forecasts_reach_the_stationary_variance():
    model = random_model(np.random.default_rng(0), 6, 1)
    stationary = linalg.solve_discrete_lyapunov(model.lags[0], model.covariance)
    np.testing.assert_allclose(model.forecast_variance(300)[-1], np.diag(stationary), rtol=1e-6)


def test_blocks_agree_with_one_solve_and_do_not_depend_on_the_workers(monkeypatch):
    import joblib

    monkeypatch.setattr(blocks, "BLOCK_ROWS", 100)
    random = np.random.default_rng(0)
    patch = Patch(np.arange(5), np.ones(5, bool), random_model(random, 5, 3))
    series = gappy_series(random, 450, 5, 0.3)
    series.values[90:115] = np.nan
    noise = random.normal(size=(2, 450, 5))
    whole = condition(patch.model, series, noise)
    alone = condition_in_blocks([patch], series, noise)
    with joblib.parallel_config(backend="threading"):
        shared = condition_in_blocks([patch], series, noise, n_jobs=2)
    assert len(blocks.time_blocks(np.isnan(series.values), 3)) == 5
    for name in ("mean", "variance", "deviations"):
        np.testing.assert_allclose(getattr(alone, name), getattr(whole, name), atol=1e-8)
        np.testing.assert_array_equal(getattr(shared, name), getattr(alone, name))


def test_explosive_dynamics_are_scaled_back():
    lags = stabilised(np.array([np.diag([1.3, 0.2]), np.diag([-0.1, 0.1])]))
    assert np.abs(np.roots([1, -lags[0, 0, 0], -lags[1, 0, 0]])).max() == pytest.approx(LARGEST_ROOT, abs=1e-6)


def test_the_data_teach_a_lag_and_a_covariance_that_the_graph_lacks():
    random = np.random.default_rng(0)
    lags = 0.5 * np.eye(5)[None]
    lags[0, 4, 0] = 0.4
    covariance = np.eye(5)
    covariance[0, 3] = covariance[3, 0] = -0.7
    values = Autoregression(lags, covariance, covariance).simulate(
        np.zeros((1, 1, 5)), random.normal(size=(1, 2500, 5))
    )
    values = np.where(random.random((2500, 5)) < 0.2, np.nan, values[0])
    correlation = prior.graph_correlation(Graph(nx.path_graph(5)))
    found = learn(Series(values, np.ones(2500), np.arange(2500) == 0), correlation, 2, 0).model
    np.testing.assert_allclose(found.lags, np.concatenate([lags, 0 * lags]), atol=0.12)
    np.testing.assert_allclose(found.covariance, covariance, atol=0.15)


@pytest.mark.parametrize("graph", [nx.path_graph(200), nx.complete_graph(5), nx.empty_graph(3)])
def test_the_graph_correlation_is_the_matern_one(graph):
    laplacian = nx.laplacian_matrix(graph).toarray() / Graph(graph).typical_eigenvalue()
    values, vectors = np.linalg.eigh(laplacian)
    covariance = vectors / (0.1 + values) ** 2 @ vectors.T
    expected = covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    np.testing.assert_allclose(prior.graph_correlation(Graph(graph)), expected, atol=1e-9)


def test_patches_tile_the_nodes_and_hold_most_of_their_neighbours():
    graph = Graph(nx.convert_node_labels_to_integers(nx.grid_2d_graph(20, 20)))
    parts = prior.partition(prior.graph_correlation(graph))
    assert sorted(np.concatenate([nodes[core] for nodes, core in parts])) == list(range(400))
    for nodes, core in parts:
        assert np.isin(graph.adjacency[nodes[core]].indices, nodes).mean() > 0.98


def test_hidden_readings_have_the_shape_of_the_gaps():
    missing = np.zeros((2000, 6), bool)
    for start in range(0, 2000, 200):
        missing[start : start + 25, 1] = True
        missing[start + 90 : start + 97] = True
    hidden = hide_like_gaps(missing, np.random.default_rng(3))
    assert not (hidden & missing).any()
    assert set(np.subtract(*runs(hidden.all(axis=1))[::-1])) == {7}
    assert set(np.subtract(*runs(hidden[:, 1])[::-1])) == {7, 25}
    assert 0.01 < hide_like_gaps(np.zeros((2000, 6), bool), np.random.default_rng(0)).mean() < 0.05


def test_piecewise_normal_distributions():
    knots = np.array([3 + 2 * SCORES, [-9, -4, -1, 0, 0.5, 3, 4]])
    found = PiecewiseNormal(knots)
    for y in (-20.0, -2.0, 0.2, 3.5, 9.0):
        assert found.cdf(y)[0] == pytest.approx(stats.norm.cdf(y, 3, 2))
        assert found.log_density(y)[0] == pytest.approx(stats.norm.logpdf(y, 3, 2))
    for level in (0.001, 0.3, 0.9):
        np.testing.assert_allclose(found.cdf(found.quantile(level)), level)

    def moment(power):
        return integrate.quad(lambda y: y**power * np.exp(found.log_density(y)[1]), -40, 20, points=knots[1])[0]

    assert moment(0) == pytest.approx(1)
    np.testing.assert_allclose(found.mean, [3, moment(1)])
    np.testing.assert_allclose(found.variance, [4, moment(2) - moment(1) ** 2])
