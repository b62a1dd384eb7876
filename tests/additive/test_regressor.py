"""`GraphGPRegressor(kernel="auto")` on simulated data whose truth is known."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from gpytorch.kernels import ScaleKernel

import gpgraph
from gpgraph import GraphGPRegressor, kernels
from gpgraph.errors import InputError
from gpgraph.estimators.nodes import additive_regression, assessment
from gpgraph.inference import additive
from tests import reference
from tests.reference import close

SIZE = 400
GRAPH = gpgraph.Graph(nx.convert_node_labels_to_integers(nx.grid_2d_graph(20, 20)))
RNG = np.random.default_rng(0)
ROOT = np.linalg.cholesky(reference.matern(GRAPH, 2, 4.0))
FIELD = ROOT @ RNG.normal(size=SIZE)
TABLE = pd.DataFrame(
    {"wave": RNG.uniform(-2, 2, SIZE), "loud": RNG.normal(size=SIZE), "kind": RNG.choice([*"abc"], SIZE)}
)
NOISE = 0.25 * np.exp(0.6 * TABLE.loud.to_numpy())
SIGNAL = 0.6 * FIELD + np.sin(2.5 * TABLE.wave.to_numpy()) + (TABLE.kind == "b").to_numpy()
Y = SIGNAL + NOISE * RNG.normal(size=SIZE)
TRAIN, TEST = np.split(RNG.permutation(SIZE), [240])


def rmse(model, truth, rows=TEST):
    return np.sqrt(np.mean((model.predict(rows) - truth[rows]) ** 2))


@pytest.fixture(scope="module", params=["dense", "sparse"])
def model(request):
    return GraphGPRegressor(GRAPH, "auto", request.param, transform="auto", features=TABLE).fit(TRAIN, Y[TRAIN])


@pytest.fixture(scope="module")
def default_model():
    return GraphGPRegressor(GRAPH, features=TABLE).fit(TRAIN, Y[TRAIN])


@pytest.fixture
def all_terms_kept(monkeypatch):
    """Skips the comparison with a Matérn field, for tests of how the terms themselves are fitted."""
    monkeypatch.setattr(additive_regression, "_FEW_READINGS", 0)


def test_it_finds_curves_and_varying_noise(model, default_model):
    assert rmse(model, SIGNAL) < 0.5 * rmse(default_model, SIGNAL)
    table = model.predict_table(TEST)
    assert 0.89 < ((table.lower <= Y[TEST]) & (table.upper >= Y[TEST])).mean() < 0.995
    loud = TABLE.loud[TEST].to_numpy()
    assert table["std"][loud > 1].mean() > 1.6 * table["std"][loud < -1].mean()


def test_terms_and_effects_say_what_was_learned(model):
    shares = model.terms_.share
    close(shares.sum(), 1.0)
    assert shares["curves"] + shares["smooth effects"] > 0.25 and 0.03 < shares["noise"] < 0.25
    assert shares["graph field"] + shares.get("interaction", 0) > 0.08
    effects = model.effects_.set_index("covariate")
    wave = effects.loc["wave"]
    assert np.abs(wave.effect - np.sin(2.5 * wave.value.astype(float))).max() < 0.35 and (wave["std"] > 0).all()
    kinds = effects.loc["kind"].set_index("value").effect
    assert abs(kinds["b"] - kinds["a"] - 1) < 0.25 and effects.loc["loud"].effect.abs().max() < 0.3
    power = model.spectrum_.power
    assert power.iloc[0] > 10 * power.iloc[-1]


def test_draws_have_the_predicted_moments(model):
    mean, std = model.predict(TEST[:5], return_std=True)
    draws = model.sample(TEST[:5], 2000)
    assert (np.abs(draws.mean(axis=0) - mean) < 0.12 * std).all() and (np.abs(draws.std(axis=0) / std - 1) < 0.15).all()
    assert 0.8 < model.leave_one_out().z.std() < 1.15
    assert not np.isin(model.suggest(3), TRAIN).any()


def test_it_survives_saving_and_pickling(model, tmp_path):
    model.save(tmp_path / "model.gpgraph")
    for restored in (gpgraph.load(tmp_path / "model.gpgraph"), pickle.loads(pickle.dumps(model))):
        close(restored.predict_table(TEST), model.predict_table(TEST))
        close(restored.terms_, model.terms_)


def test_covariates_may_come_in_X_and_be_missing(all_terms_kept):
    table = TABLE.assign(node=range(SIZE))
    table.loc[::9, "wave"] = np.nan
    table.loc[::11, "kind"] = None
    fitted = GraphGPRegressor(GRAPH, "auto").fit(table.iloc[TRAIN], Y[TRAIN])
    complete = TEST[table.iloc[TEST].notna().all(axis=1)]
    assert np.sqrt(np.mean((fitted.predict(table.iloc[complete]) - SIGNAL[complete]) ** 2)) < 0.45
    assert np.isfinite(fitted.predict_table(table)).all(axis=None)


def test_a_neighbours_covariate_counts_even_where_nothing_is_read():
    rng = np.random.default_rng(1)
    own = rng.normal(size=SIZE)
    signal = 2 * GRAPH.adjacency @ own / GRAPH.degrees
    y = signal + rng.normal(0, 0.1, SIZE)
    fitted = GraphGPRegressor(GRAPH, "auto", features=pd.DataFrame({"own": own})).fit(TRAIN[:100], y[TRAIN[:100]])
    assert rmse(fitted, signal) < 0.2 * signal.std()


def test_it_learns_that_neighbours_are_unlike():
    signal = FIELD * (-1) ** (np.arange(SIZE) // 20 + np.arange(SIZE))
    y = signal + np.random.default_rng(2).normal(0, 0.1, SIZE)
    fitted = GraphGPRegressor(GRAPH, "auto").fit(TRAIN, y[TRAIN])
    assert rmse(fitted, signal) < 0.5 * signal.std()
    assert fitted.spectrum_.power.iloc[-1] > 10 * fitted.spectrum_.power.median()


def test_it_is_no_worse_than_matern_where_matern_is_true():
    errors = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        signal = ROOT @ rng.normal(size=SIZE)
        y = signal[TRAIN[:60]] + rng.normal(0, 0.3, 60)
        fits = [GraphGPRegressor(GRAPH, kernel, features=TABLE).fit(TRAIN[:60], y) for kernel in ("auto", "matern")]
        errors.append([rmse(fit, signal) for fit in fits])
    assert np.divide(*np.mean(errors, axis=0)) < 1.02


def test_a_plain_field_may_keep_the_varying_noise(monkeypatch, tmp_path):
    verdicts = iter([False, True])
    monkeypatch.setattr(assessment, "predicts_better", lambda *_: next(verdicts))
    y = FIELD + NOISE * np.random.default_rng(5).normal(size=SIZE) * 2
    fitted = GraphGPRegressor(GRAPH, "auto", features=TABLE[["loud"]]).fit(TRAIN[:150], y[TRAIN[:150]])
    assert list(fitted.terms_.index) == ["linear slopes", "graph field", "noise"] and fitted.likelihood_.slopes[0] > 0.3
    fitted.save(tmp_path / "model.gpgraph")
    close(gpgraph.load(tmp_path / "model.gpgraph").predict_table(), fitted.predict_table())


def test_counts():
    exposure = np.linspace(5, 30, SIZE)
    rate = np.exp(0.6 * SIGNAL)
    counts = np.random.default_rng(3).poisson(exposure * rate)
    rows = TRAIN[:120]
    fitted = GraphGPRegressor(GRAPH, "auto", likelihood="poisson", features=TABLE)
    fitted.fit(rows, counts[rows], exposure=exposure[rows])
    assert np.std(np.log(fitted.predict(TEST, latent=True) / rate[TEST])) < 0.27
    assert fitted.terms_.share[["curves", "smooth effects"]].sum() > 0.25


def test_twins_that_repeat_a_reading_do_not_hide_the_noise():
    rng = np.random.default_rng(4)
    network = nx.path_graph(60)
    network.add_edges_from((60 + k, k % 60) for k in range(180))
    y = np.append(rng.normal(size=60), np.tile(rng.normal(size=60), 3))
    rows, others = np.split(rng.permutation(240), [160])
    fitted = GraphGPRegressor(network, "auto").fit(rows, y[rows])
    mean, std = fitted.predict(others, return_std=True)
    copied = np.isin(y[others], y[rows])
    assert "twins" in fitted.terms_.index and np.abs(mean - y[others])[copied].max() < 0.3
    assert std[~copied].mean() > 3 * std[copied].mean()
    assert "signal_std" not in fitted.hyperparameters_ and fitted.hyperparameters_["twins_std"] > 0.5


@pytest.mark.parametrize("solver, limit", [("dense", "_DENSE_READINGS"), ("sparse", "_SPARSE_READINGS")])
def test_hyperparameters_from_patches_serve_the_whole_graph(solver, limit, monkeypatch, all_terms_kept):
    monkeypatch.setattr(additive, limit, 110)
    fitted = GraphGPRegressor(GRAPH, "auto", solver, features=TABLE).fit(TRAIN, Y[TRAIN])
    assert any("patches" in note for note in fitted.approximations_) and rmse(fitted, SIGNAL) < 0.4


def test_single_precision_finds_the_same_fit(monkeypatch, all_terms_kept):
    fits = []
    for limit in (10, 1000):
        monkeypatch.setattr(additive, "_SINGLE_PRECISION_READINGS", limit)
        fits.append(GraphGPRegressor(GRAPH, "auto", features=TABLE).fit(TRAIN[:150], Y[TRAIN[:150]]).predict(TEST))
    close(*fits, 0.05)


def test_users_can_compose_terms():
    features = kernels.node_features(GRAPH, TABLE[["wave"]])
    kernel = ScaleKernel(kernels.MarkovSpectrumKernel(GRAPH)) + kernels.CurvesKernel(features)
    fitted = GraphGPRegressor(GRAPH, kernel, "sparse").fit(TRAIN, Y[TRAIN])
    assert list(fitted.terms_.index) == ["graph field", "curves", "noise"] and fitted.terms_.share["curves"] > 0.2


@pytest.mark.parametrize("y", [[2.0], [2.0, 2.0, 2.0], [1.0, 5.0]], ids=["one", "constant", "two"])
@pytest.mark.parametrize("network", [nx.cycle_graph(6), nx.empty_graph(4), nx.star_graph(4)], ids=str)
def test_degenerate_inputs_give_finite_answers(network, y):
    fitted = GraphGPRegressor(network, "auto", transform="auto").fit(range(len(y)), y)
    assert np.isfinite(fitted.predict_table()).all(axis=None) and np.isfinite(fitted.terms_).all(axis=None)


def test_options_that_cannot_apply_are_refused():
    with pytest.raises(InputError, match="omit laplacian"):
        GraphGPRegressor(GRAPH, "auto", laplacian="combinatorial").fit(TRAIN, Y[TRAIN])
    with pytest.raises(InputError, match="use 'sparse'"):
        GraphGPRegressor(GRAPH, "auto", "columns").fit(TRAIN, Y[TRAIN])
