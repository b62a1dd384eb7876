import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from gpytorch.kernels import RBFKernel, ScaleKernel
from scipy import special, stats

import gpgraph
from gpgraph import Graph, GraphGPRegressor
from gpgraph.errors import InputError
from gpgraph.inference.tilting import tilted
from gpgraph.predictive.continuous import Normal

GRID = Graph(nx.convert_node_labels_to_integers(nx.grid_2d_graph(7, 7)))
NODES = np.arange(49)
SIGNAL = np.sin(NODES // 7 / 2) * np.cos(NODES % 7 / 3)


def simulate(likelihood, seed=0):
    """Readings, and the arguments that describe them."""
    rng = np.random.default_rng(seed)
    if likelihood == "binomial":
        return rng.binomial(30, special.expit(SIGNAL)), {"exposure": 30}
    if likelihood in ("poisson", "negative-binomial"):
        return rng.poisson(6 * np.exp(SIGNAL)), {"exposure": 6}
    y = SIGNAL + 0.2 * rng.normal(size=49)
    return ([f"<{-0.1}" if value < -0.1 else value for value in y] if likelihood == "censored" else y), {}


@pytest.mark.parametrize(
    ("likelihood", "kernel", "solver"),
    [
        ("gaussian", "diffusion", "chebyshev"),
        ("student-t", "diffusion", "lowrank"),
        ("poisson", "diffusion", "dense"),
        ("negative-binomial", "matern", "columns"),
        ("binomial", "bym2", "sparse"),
        ("censored", "matern", "sparse"),
    ],
)
def test_integration_serves_every_likelihood_and_solver_and_is_saved(likelihood, kernel, solver, tmp_path):
    y, given = simulate(likelihood)
    model = GraphGPRegressor(GRID, kernel, solver, "integrated", likelihood=likelihood).fit(NODES, y, **given)
    table = model.predict_table(latent=True, **given)
    assert np.corrcoef(table["mean"], SIGNAL)[0, 1] > 0.7
    spread = model.hyperparameter_table()
    assert (spread.lower < spread.estimate).all() and (spread.estimate < spread.upper).all()
    assert spread.estimate["signal_std"] == pytest.approx(model.hyperparameters_["signal_std"])
    np.testing.assert_allclose(model.predict(**given), table["mean"], rtol=1e-3, atol=1e-6)
    draws = model.sample(NODES[:5], 1500, latent=True, **given)
    np.testing.assert_allclose(draws.std(0), table["std"][:5], rtol=0.12)
    left_out = model.leave_one_out()
    assert 0.5 < left_out.z.std() < 1.5
    model.save(tmp_path / "model")
    loaded = gpgraph.load(tmp_path / "model")
    for twin in (loaded, pickle.loads(pickle.dumps(model))):
        pd.testing.assert_frame_equal(twin.predict_table(latent=True, **given), table)
    pd.testing.assert_frame_equal(loaded.leave_one_out(), left_out)


@pytest.mark.parametrize("columns", [6, 30])
def test_integration_over_many_hyperparameters(columns):
    features = pd.DataFrame(np.random.default_rng(0).normal(size=(49, columns)))
    effects = ScaleKernel(RBFKernel(ard_num_dims=columns, active_dims=range(1, columns + 1)))
    kernel = ScaleKernel(gpgraph.kernels.DiffusionKernel(GRID, active_dims=0)) + effects
    fits = [GraphGPRegressor(GRID, kernel, inference=name, features=features) for name in ("map", "integrated")]
    y = simulate("gaussian")[0]
    mode, averaged = (model.fit(NODES[:45], y[:45]).predict_table(NODES[45:]) for model in fits)
    assert (np.abs(averaged["mean"] - mode["mean"]) < 0.5 * mode["std"]).all()
    np.testing.assert_allclose(averaged["std"], mode["std"], rtol=0.3)
    is_held = "stay at their mode" in " ".join(fits[1].approximations_)
    assert (len(fits[1].hyperparameter_table()), is_held) == ((10, False) if columns == 6 else (4, True))


def test_tilting_gives_the_exact_interval_of_a_lone_place():
    grid = np.linspace(-12, 6, 20001)
    below = special.softmax(stats.norm.logpdf(grid, 0.5, 1.2) + stats.poisson.logpmf([[0], [1]], np.exp(grid)).sum(0))
    sites = Normal([-1.0, 0.2, 3.0], [1.5, 2.0, 1.0])
    precision = 1 / 1.2**2 + 1 / 1.5 + 1 / 2
    signal = Normal([(0.5 / 1.2**2 - 1 / 1.5 + 0.1) / precision, 4.0], [1 / precision, 0.25])
    found = tilted(
        signal, np.array([7, 1]), np.array([7, 7, 2]), sites, lambda f: stats.poisson.logpmf([0, 1, 9], np.exp(f))
    )
    for level in (0.025, 0.5, 0.975):
        expected = [np.interp(level, below.cumsum(), grid), stats.norm.ppf(level, 4, 0.5)]
        np.testing.assert_allclose(found.quantile(level), expected, atol=5e-3)
    density = np.exp(found.log_density(grid[:, None]))[:, 0] * (grid[1] - grid[0])
    np.testing.assert_allclose(density.cumsum(), found.cdf(grid[:, None])[:, 0], atol=1e-3)
    assert (found.mean[0], found.variance[0]) == pytest.approx((density @ grid, density @ (grid - found.mean[0]) ** 2))


@pytest.mark.parametrize("kernel", ["matern", "bym2"])
def test_an_island_is_no_false_hotspot_and_no_first_suggestion(kernel):
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(20, 20))
    graph.add_nodes_from(["read", "unread"])
    cells = np.arange(400)[np.arange(400) % 20 < 16]
    risk = 1 + 0.4 * np.sin(cells // 20 / 3) * np.cos(cells % 20 / 3)
    y = [*np.random.default_rng(0).poisson(20 * risk), 2]
    model = GraphGPRegressor(graph, kernel, likelihood="poisson")
    model.fit([*cells, "read"], y, exposure=[20] * len(cells) + [0.5])
    mean, std = model.predict(["read", "unread"], return_std=True, latent=True)
    assert 0.95 < mean[0] < 1.35 and std[1] < 0.5
    assert model.suggest(1)[0] != "unread"


def test_a_binomial_slope_is_recovered_with_an_interval():
    rng = np.random.default_rng(1)
    X = pd.DataFrame({"node": NODES, "dose": rng.normal(size=49)})
    trials = rng.integers(20, 200, 49)
    y = rng.binomial(trials, special.expit(-1 + 0.7 * X.dose + 0.5 * SIGNAL))
    model = GraphGPRegressor(GRID, "bym2", likelihood="binomial").fit(X, y, exposure=trials)
    slope = model.coefficient_table(0.999).loc["dose"]
    assert 0.4 < slope.lower < 0.7 < slope.upper < 1.0
    table = model.predict_table(X[:2], exposure=[0, 3])
    assert table["upper"].iloc[0] == 0 and table["upper"].iloc[1] <= 3


def test_limits_do_better_than_substitution_and_choose_the_logarithm():
    graph = nx.path_graph(200)
    rng = np.random.default_rng(2)
    signal = 1.5 * np.sin(np.arange(200) / 9)
    values = np.exp(signal + 0.3 * rng.normal(size=200))
    below = values < 0.6
    model = GraphGPRegressor(graph, likelihood="censored", transform="auto")
    model.fit(None, values.clip(0.6), below_limit=below)
    assert model.transform_ in ("log", "box-cox with power 0.125", "box-cox with power 0.25")
    model.set_params(transform="log").fit(None, pd.Series(values, dtype=object).mask(below, "< 0.6"))
    substituted = GraphGPRegressor(graph, transform="log").fit(None, values.clip(0.6))
    errors = [np.log(each.predict_distribution(latent=True).median) - signal for each in (model, substituted)]
    assert np.abs(errors[0][below]).mean() < 0.6 * np.abs(errors[1][below]).mean()
    assert model.hyperparameters_["noise_std"] == pytest.approx(0.3, rel=0.25)


@pytest.mark.parametrize(
    ("likelihood", "y", "given", "message"),
    [
        ("gaussian", ["<1", 2, 3], {}, "likelihood='censored'"),
        ("censored", ["<1", "<2", "<3"], {}, "Every reading"),
        ("censored", ["<LOD", 2, 3], {}, "LOD"),
        ("censored", [1, 2, 3], {"below_limit": [0.5, 0, 0]}, "True or False"),
        ("censored", ["<1", 2, 3], {"below_limit": [1, 0, 0]}, "one of the two"),
        ("binomial", [1, 2, 3], {}, "trials as exposure"),
        ("binomial", [1, 2, 3], {"exposure": 4.5}, "whole"),
        ("binomial", [3, 3, 3], {"exposure": 3}, "Every trial"),
    ],
)
def test_unusable_readings_are_refused(likelihood, y, given, message):
    with pytest.raises(InputError, match=message):
        GraphGPRegressor(GRID, likelihood=likelihood).fit([0, 1, 2], y, **given)
