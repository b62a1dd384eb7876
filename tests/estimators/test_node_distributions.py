"""Distributions and transforms of the estimators for nodes, and what must not change a prediction."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from scipy import stats

import gpgraph
from gpgraph import GPGraphWarning, Graph, GraphGPRegressor, InputError, metrics
from gpgraph.datasets import road_graph
from gpgraph.linalg import dense
from tests.reference import close, draw, krige, matern, random_graph, readings

KINDS = [
    GraphGPRegressor,
    gpgraph.VariogramKriging,
    gpgraph.GraphSmoother,
    gpgraph.KernelRidgeRegressor,
    gpgraph.MultiKernelRegressor,
    gpgraph.SemiParametricRegressor,
]


@pytest.fixture(scope="module", params=KINDS)
def fitted(request):
    """A fit on `random_graph(30, 1)`, with its rows, its readings and the true signal."""
    graph = random_graph(30, 1)
    rows, y, signal = readings(graph, 20)
    return request.param(graph).fit(rows, y), rows, y, signal


def test_the_other_methods_are_views_of_the_distribution(fitted):
    model, _, _, signal = fitted
    predictive, (mean, std) = model.predict_distribution(), model.predict(return_std=True)
    assert predictive.mean.index.equals(model.graph_.nodes)
    close([predictive.mean, predictive.std, model.predict()], [mean, std, mean])
    close(predictive.quantile(0.975), model.predict_table().upper)
    close(predictive.log_density(signal), stats.norm.logpdf(signal, mean, std))
    close(list(metrics.scores(signal, predictive).values()), list(metrics.scores(signal, mean, std).values()))


def test_the_order_of_the_rows_and_inference_mode_do_not_matter(fitted):
    model, rows, y, _ = fitted
    kind = type(model)
    order = np.random.default_rng(0).permutation(len(rows))
    expected = model.predict(return_std=True)
    with torch.inference_mode():
        graph = random_graph(30, 1)
        close(kind(graph).fit(rows[order], y[order]).predict(return_std=True), expected, 1e-5)
    close(kind(graph).fit(rows, y).predict(return_std=True), expected, 1e-5)


def test_a_classifier_fits_under_inference_mode(graph):
    expected = gpgraph.GraphGPClassifier(graph).fit([0, 1, 20, 21], list("aabb")).predict_proba()
    with torch.inference_mode():
        close(gpgraph.GraphGPClassifier(graph).fit([0, 1, 20, 21], list("aabb")).predict_proba(), expected)


@pytest.mark.parametrize(("name", "forward", "inverse"), [("log", np.log, np.exp), ("sqrt", np.sqrt, np.square)])
def test_a_named_transform_is_a_fit_to_the_transformed_readings(name, forward, inverse, graph):
    rows, y, _ = readings(graph, 22)
    X = pd.DataFrame({"node": range(30), "height": np.cos(np.arange(30)) + 4})
    y = np.exp(y / 2 + 3)
    model = GraphGPRegressor(graph, transform=name).fit(X.iloc[rows], y)
    plain = GraphGPRegressor(graph).fit(X.iloc[rows], forward(y))
    (mean, std), predictive = plain.predict(X, return_std=True), model.predict_distribution(X)
    assert model.transform_ == name
    close(predictive.quantile(0.9), inverse(stats.norm.ppf(0.9, mean, std)), 1e-6)
    close(model.predict(X), np.exp(mean + std**2 / 2) if name == "log" else mean**2 + std**2, 1e-4)
    close(model.coefficient_table(), plain.coefficient_table(), 1e-6)
    close(list(model.hyperparameters_.values()), list(plain.hyperparameters_.values()), 1e-6)
    close(model.leave_one_out().z, plain.leave_one_out().z, 1e-6)
    normal, mean = plain.predict(X, return_cov=True)[1], model.predict(X)
    centre = plain.predict(X)
    exact = (
        np.outer(mean, mean) * np.expm1(normal)
        if name == "log"
        else (2 * normal + 4 * np.outer(centre, centre)) * normal
    )
    close(model.predict(X, return_cov=True)[1], exact, 1e-3)
    close(model.sample(X[:3], 20_000).mean(axis=0) / model.predict(X[:3]), 1, 0.02)


@pytest.mark.parametrize(
    ("expected", "skew"), [("log", lambda z: np.exp(1.2 * z)), ("none", lambda z: z), ("none", lambda z: 20 + z)]
)
def test_auto_finds_the_transform(expected, skew):
    graph = road_graph(300)[0]
    rows, y, _ = readings(graph, 250)
    assert GraphGPRegressor(graph, transform="auto").fit(rows, skew(y)).transform_ == expected


@pytest.mark.parametrize("transform", ["log", "sqrt", "box-cox", "auto"])
def test_zeros_work_and_no_bound_is_negative(transform, graph, tmp_path):
    rows, y, _ = readings(graph, 24)
    y = (y - np.median(y)).clip(0) ** 2
    model = GraphGPRegressor(graph, transform=transform).fit(rows, y, noise_std=0.01)
    table = model.predict_table()
    assert table.notna().all(axis=None) and (table.lower >= 0).all() and (model.sample(None, 50) >= 0).all()
    assert np.isfinite(model.log_density(rows, y)).all()
    model.save(tmp_path / "model")
    close(gpgraph.load(tmp_path / "model").predict_table(), table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "log"}, "not negative"),
        ({"transform": "logit"}, "box-cox"),
        ({"transform": "log", "likelihood": "poisson"}, "takes no transform"),
    ],
)
def test_a_transform_that_cannot_apply(options, message, graph):
    with pytest.raises(InputError, match=message):
        GraphGPRegressor(graph, **options).fit([0, 1], [-1.0, 2.0])


@cache
def with_islands(seed):
    """Roads, a few hamlets of three nodes and some lone nodes, and a field of variance 1 on each part."""
    parts = [road_graph(240, seed)[0], *[Graph(nx.path_graph(3))] * 10, *[Graph(nx.empty_graph(1))] * 30]
    covariance = sp.block_diag([matern(part, 2, 4.0) for part in parts]).toarray()
    return Graph(sp.block_diag([part.adjacency for part in parts])), draw(covariance, seed)


@pytest.mark.parametrize("family", ["skewed", "counts"])
def test_intervals_hold_with_skew_unequal_scales_and_islands(family):
    """Counts take the share of the interval's probability that lies within the central 95%, as they are discrete."""
    inside = []
    for seed in range(10):
        (graph, signal), rng = with_islands(seed), np.random.default_rng(100 + seed)
        train, test = np.split(rng.permutation(300), [150])
        if family == "skewed":
            y = 10.0 ** (seed - 3) * np.exp(0.8 * signal + rng.normal(0, 0.3, 300))
            predictive = GraphGPRegressor(graph, transform="auto").fit(train, y[train]).predict_distribution(test)
            share = predictive.cdf(y[test])
        else:
            exposure = rng.lognormal(2, 1, 300)
            y = rng.poisson(exposure * np.exp(0.6 * signal))
            model = GraphGPRegressor(graph, likelihood="poisson").fit(train, y[train], exposure=exposure[train])
            predictive = model.predict_distribution(test, exposure=exposure[test])
            share = rng.uniform(predictive.cdf(y[test] - 1), predictive.cdf(y[test]))
        inside.append(np.abs(share - 0.5) <= 0.475)
    assert 0.93 <= np.mean(inside) <= 0.97


@pytest.fixture(scope="module")
def sampled():
    graph = random_graph(30, 0)
    X = pd.DataFrame({"node": range(30), "height": 3 + np.cos(np.arange(30))})
    rows, y, _ = readings(graph, 12)
    y = y + 2 * X.height[rows].to_numpy()
    return GraphGPRegressor(graph, inference="svi", n_draws=8).fit(X.iloc[rows], y), X, rows, y


def test_threads_share_a_sampled_model(sampled):
    model, X = sampled[:2]
    expected, before = model.predict(X, return_std=True), pickle.dumps(model.hyperparameters_)
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(lambda _: model.predict(X, return_std=True), range(8)):
            close(found, expected, 1e-12)
    assert pickle.dumps(model.hyperparameters_) == before


def test_slopes_the_constant_and_outliers_come_from_the_draws(sampled):
    model, X, rows, y = sampled
    basis, means, variances, left_out = np.column_stack([np.ones(30), X.height]), [], [], []
    for values in model.draws_.thinned():
        at = {name: value.item() for name, value in values.items()}
        prior = at["outputscale"] * y.var() * matern(model.graph_, at["nu"], at["lengthscale"])
        noise = at["noise"] * y.var()
        weighted = np.linalg.solve(prior[np.ix_(rows, rows)] + noise * np.eye(12), basis[rows]).T
        spread = np.linalg.inv(weighted @ basis[rows])
        means.append(spread @ weighted @ y)
        variances.append(np.diag(spread))
        left_out.append(krige(prior, rows[1:], y[1:], noise, basis)[0][rows[0]])
    table = model.coefficient_table()
    close(table.estimate, np.mean(means, axis=0), 1e-5)
    close(table["std"] ** 2, np.mean(variances, axis=0) + np.var(means, axis=0), 1e-5)
    close([model.intercept_, model.coefficients_.estimate["height"]], table.estimate)
    close(model.leave_one_out()["mean"][0], np.mean(left_out), 1e-5)


def test_a_series_in_another_order_gets_a_warning(graph):
    table = pd.DataFrame({"node": np.random.default_rng(0).permutation(30), "y": np.sin(np.arange(30))})
    model = GraphGPRegressor(graph).fit(table.node, table.y)
    with pytest.warns(GPGraphWarning, match="another order"):
        model.fit(table.node.to_numpy(), table.y)
    with pytest.warns(GPGraphWarning, match="same index as X"):
        model.fit(table[["node"]][:9], table.y[:9].sort_values())
    with pytest.warns(GPGraphWarning, match="another order"):
        metrics.rmse(table.y.sort_values(), table.y)


@pytest.mark.parametrize("kind", [gpgraph.GraphSmoother, gpgraph.VariogramKriging])
def test_a_mean_held_at_zero_is_announced(kind, graph):
    signs = np.where(np.arange(20) < 14, 1.0, -1.0)
    assert "held at zero" in kind(graph).fit(range(20), signs).approximations_[-1]
    assert not kind(graph).fit(range(20), 2 * signs).approximations_


def test_a_district_with_nobody_at_risk_is_unobserved(graph):
    counts, people = np.arange(12) % 5, np.arange(12) * 10.0
    model = GraphGPRegressor(graph, likelihood="poisson").fit(range(12), counts, exposure=people)
    without = GraphGPRegressor(graph, likelihood="poisson").fit(range(1, 12), counts[1:], exposure=people[1:])
    close(model.predict(latent=True), without.predict(latent=True))
    close(model.predict_table([0], exposure=0.0), 0)
    with pytest.raises(InputError, match="exposure is 0 at 0, but its count is 1"):
        model.fit(range(12), counts + 1, exposure=people)


def test_features_are_covariates_that_are_looked_up(graph):
    rows, y, _ = readings(graph, 20)
    X = pd.DataFrame({"node": range(30), "height": np.cos(np.arange(30))})
    looked_up = GraphGPRegressor(graph, features=X.set_index("node")[::-1]).fit(rows, y)
    close(looked_up.predict(), GraphGPRegressor(graph).fit(X.iloc[rows], y).predict(X))
    with pytest.raises(InputError, match="no row for 29"):
        GraphGPRegressor(graph, features=X[:29]).fit(rows, y)


def test_seeded_draws_do_not_depend_on_the_eigenvectors_signs(fitted, monkeypatch):
    model, rows, y, _ = fitted
    expected = model.sample(n_samples=2)
    eigh = torch.linalg.eigh

    def flipped(matrix):
        values, vectors = eigh(matrix)
        return values, vectors * (-1.0) ** torch.arange(len(values))

    monkeypatch.setattr(dense.torch.linalg, "eigh", flipped)
    close(type(model)(random_graph(30, 1)).fit(rows, y).sample(n_samples=2), expected, 1e-5)
