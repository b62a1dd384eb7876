import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from gpytorch.kernels import RBFKernel, ScaleKernel
from sklearn.base import clone

import gpgraph
from gpgraph import GraphGPRegressor
from gpgraph.errors import InputError
from gpgraph.graphs import MetricGraph
from gpgraph.inference import network as fitting
from gpgraph.kernels import WhittleMaternKernel


def town(side=5):
    """Streets 100 long, with edges named by tuples, as OSMnx's are."""
    graph = nx.MultiGraph(nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side)))
    return MetricGraph(graph, nodes={k: (100.0 * (k // side), 100.0 * (k % side)) for k in graph})


def survey(network, count, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"edge": network.edges[rng.integers(len(network), size=count)], "fraction": rng.random(count)})
    east, north = network.coordinates(X).T
    return X, np.sin(east / 150) + np.cos(north / 120), rng


def test_every_method_works_along_edges(tmp_path):
    network = town()
    X, signal, rng = survey(network, 80)
    y = signal + 0.1 * rng.normal(size=80)
    model = clone(GraphGPRegressor(network)).fit(X, y)
    assert model.solver_ == "sparse" and model.hyperparameters_["alpha"] == 2 and not model.approximations_
    new, truth, _ = survey(network, 60, seed=1)
    mean, std = model.predict(new, return_std=True, latent=True)
    assert np.abs(mean - truth).mean() < 0.15 and (np.abs(mean - truth) < 2 * std).mean() > 0.85
    np.testing.assert_allclose(model.predict(new, return_cov=True, latent=True)[1].diagonal() ** 0.5, std, rtol=1e-5)
    np.testing.assert_allclose(model.sample(new, 2000, latent=True).std(0), std, rtol=0.12)
    np.testing.assert_allclose(model.predict(pd.DataFrame(network.coordinates(new), columns=["x", "y"])), mean)
    table = model.predict_table()
    assert table.index.get_level_values("edge").equals(network.edges) and table.index.names == ["edge", "fraction"]
    assert list(model.leave_one_out()) == ["edge", "fraction", "observed", "mean", "std", "z"]
    assert model.predict_distribution(new).log_density(truth).mean() > 0 and model.score(new, truth) > 0.9
    assert len(model.predict(model.suggest(3))) == 3 and model.suggest(2, candidates=new[:2]).nunique() == 2
    assert model.terms_.share.sum() == pytest.approx(1)
    model.save(tmp_path / "model")
    for twin in (gpgraph.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        pd.testing.assert_frame_equal(twin.predict_table(), table)
        pd.testing.assert_frame_equal(twin.graph_.snap([[30, 5]]), network.snap([[30, 5]]))


@pytest.mark.parametrize(
    "options",
    [
        {"transform": "log", "inference": "integrated"},
        {"likelihood": "poisson", "kernel": "auto"},
        {"likelihood": "censored", "transform": "log", "kernel": "matern-3/2"},
    ],
)
def test_covariates_of_edges_and_of_readings(options):
    network = town()
    X, signal, rng = survey(network, 90)
    features = pd.DataFrame({"lanes": rng.integers(1, 4, len(network))}, network.edges)[::-1]
    X["rain"] = rng.random(90)
    y = rng.poisson(np.exp(4 + 0.5 * signal + 0.4 * features.lanes[X.edge].to_numpy() - X.rain))
    model = GraphGPRegressor(network, features=features, **options).fit(X, y)
    assert dict(model.coefficients_.estimate) == pytest.approx({"rain": -1, "lanes": 0.4}, abs=0.15)


def test_a_fit_does_not_depend_on_how_roads_are_divided():
    roads = pd.DataFrame({"edge": list("pqrs"), "source": list("aabc"), "target": list("bbcc"), "length": [1, 2, 3, 4]})
    halves = pd.DataFrame({"edge": ["r1", "r2"], "source": ["b", "m"], "target": ["m", "c"], "length": [1.2, 1.8]})
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"edge": rng.choice(list("pqrs"), 70), "fraction": rng.random(70)})
    y = np.sin(4 * X.fraction) + 0.1 * rng.normal(size=70)
    moved = X.copy()
    for name, rows, start, share in (("r1", X.fraction < 0.4, 0, 0.4), ("r2", X.fraction >= 0.4, 0.4, 0.6)):
        moved.loc[rows & (X.edge == "r"), ["edge", "fraction"]] = X.assign(
            edge=name, fraction=(X.fraction - start) / share
        )
    split = pd.concat([roads[roads.edge != "r"], halves]).assign(length=lambda table: 1000 * table.length)
    before = GraphGPRegressor(MetricGraph(roads)).fit(X[:40], y[:40]).predict_table(X[40:])
    after = GraphGPRegressor(MetricGraph(split)).fit(moved[:40], y[:40]).predict_table(moved[40:])
    np.testing.assert_allclose(after, before, atol=1e-3 * y.std())


def test_a_rough_signal_gets_the_rough_field():
    road = MetricGraph(pd.DataFrame({"source": [0], "target": [1], "length": [1.0]}))
    X = pd.DataFrame({"edge": 0, "fraction": np.linspace(0, 1, 300)})
    model = GraphGPRegressor(road).fit(X, np.random.default_rng(0).normal(size=300).cumsum())
    assert model.hyperparameters_["alpha"] == 1


def test_a_rehearsal_leads_to_the_same_fit(monkeypatch):
    network = town(12)
    X, signal, rng = survey(network, 600)
    y = signal + 0.2 * rng.normal(size=600)
    direct = GraphGPRegressor(network).fit(X, y)
    monkeypatch.setattr(fitting, "LARGE_EDGES", 260)
    assert len(fitting._district(direct.model_).train_y) < 300
    np.testing.assert_allclose(GraphGPRegressor(network).fit(X, y).predict_table(), direct.predict_table(), atol=0.02)


def test_own_kernels_and_wrong_ones():
    network = town(3)
    X, signal, rng = survey(network, 40)
    X["hour"] = rng.random(40)
    kernel = ScaleKernel(WhittleMaternKernel(network, 2)) + ScaleKernel(RBFKernel(active_dims=[2]))
    y = signal + np.sin(6 * X.hour) + 0.05 * rng.normal(size=40)
    assert GraphGPRegressor(network, kernel).fit(X[:30], y[:30]).score(X[30:], y[30:]) > 0.8
    for wrong in ("bym2", WhittleMaternKernel(town(4)), gpgraph.kernels.IdentityKernel(nx.path_graph(12))):
        with pytest.raises(InputError, match="MetricGraph"):
            GraphGPRegressor(network, wrong).fit(X, y)


def test_readings_indexed_by_edge_in_another_order_are_refused():
    network = town(3)
    with pytest.raises(InputError, match="another order"):
        GraphGPRegressor(network).fit(network.edges, pd.Series(np.arange(12.0), network.edges)[::-1])
