import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.signal
from sklearn.base import clone

from gpgraph import GPGraphWarning, Graph, InputError, KernelGraphRegressor, metrics
from gpgraph.datasets import mesh_graph
from gpgraph.estimators.time.cycles import periods
from gpgraph.graphs import knn_graph
from gpgraph.kernels import DiffusionKernel
from tests.reference import close, draw, matern, moments_match

GRAPH = Graph(mesh_graph(14)[0].adjacency, nodes=[f"s{k}" for k in range(14)])
SMALL = Graph(mesh_graph(6)[0].adjacency, nodes=GRAPH.nodes[:6])


def simulate(length=170, theta=0.7):
    rng, spatial = np.random.default_rng(0), matern(GRAPH, 2, 2.0)
    X = pd.DataFrame(rng.standard_normal((length, 2)), pd.date_range("2024-01-01", periods=length), ["a", "b"])
    noise = scipy.signal.lfilter(
        [(1 - theta**2) ** 0.5], [1, -theta], draw(0.5 * spatial + 0.1 * np.eye(14), 0, length), axis=0
    )
    truth = pd.DataFrame(
        50 + np.column_stack([X.a, np.sin(2 * X.b)]) @ (2 + draw(0.2 * spatial, 1, 2)) + noise, X.index, GRAPH.nodes
    )
    return X, truth, truth.where(rng.random(truth.shape) > 0.15).iloc[:, 2:]


@pytest.fixture(scope="module")
def case():
    X, truth, Y = simulate()
    return X, truth, Y[:120], KernelGraphRegressor(GRAPH).fit(X[:120], Y[:120])


def test_gaps_new_nodes_and_new_times(case):
    X, truth, Y, model = case
    assert abs(model.theta_ - 0.7) < 0.1 and "theta = 0" not in " ".join(model.approximations_)
    mean, std = model.reconstruct(return_std=True)
    assert mean.columns.equals(GRAPH.nodes) and mean.index.equals(Y.index) and (std > 0).all(axis=None)
    gaps, ahead = truth[:120].where(Y.isna()), model.predict(X[120:], return_std=True)
    assert metrics.rmse(gaps, mean) < 0.42 and metrics.rmse(truth[:120], mean) < 0.5 * metrics.rmse(
        truth[:120], model.reconstruct(latent=True)
    )
    assert 0.9 < metrics.coverage(gaps, mean, std) < 0.99 and 0.88 < metrics.coverage(truth[120:], *ahead) < 0.995
    assert ahead[1].iloc[0, 5] < 0.95 * ahead[1].iloc[10:, 5].min()  # tomorrow inherits today's residual
    assert (model.predict(X[120:], return_std=True, latent=True)[1] < ahead[1]).all(axis=None)
    close(model.predict_interval(X[120:])[1], ahead[0] + 1.959964 * ahead[1], 1e-6)


def test_samples_have_the_predicted_moments(case):
    X, _, _, model = case
    mean, std = (frame.to_numpy().ravel() for frame in model.predict(X[120:122], return_std=True))
    for column, samples in enumerate(model.sample(X[120:122], 1500).reshape(1500, -1).T):
        moments_match(samples[:, None], mean[column], np.array([[std[column] ** 2]]))


def test_rows_with_no_index_follow_the_history(case):
    X, _, _, model = case
    close(model.predict(X[120:].to_numpy()), model.predict(X[120:]))
    close(model.predict(X[120:].reset_index(drop=True)), model.predict(X[120:]))
    with pytest.warns(GPGraphWarning, match="taken for the training times"):
        close(model.predict(X[:120].to_numpy()), model.reconstruct())
    close(pickle.loads(pickle.dumps(model)).predict(X[120:]), model.predict(X[120:]))


def test_units_order_and_empty_rows_do_not_matter():
    X, _, Y = simulate(40)
    Y.iloc[7] = np.nan
    model, scales = KernelGraphRegressor(GRAPH, time_kernel="linear"), np.arange(1.0, 13)
    expected = model.fit(X, Y).predict(X)[Y.columns]
    changed = (Y * scales + 1000).drop(Y.index[7]).assign(s0=np.nan).iloc[::-1, ::-1]
    again = clone(model).fit(5 * X.drop(X.index[7]), changed).predict(5 * X)[Y.columns]
    close((again - 1000) / scales, expected, 1e-3)


@pytest.mark.parametrize(
    "options",
    [{"noise": "iid"}, {"node_noise": "scalar"}, {"node_noise": "full"}, {"inference": "flip-flop"}]
    + [{"time_kernel": name} for name in ("rbf", "compact", "nystrom")],
    ids=str,
)
def test_every_option_predicts_new_times(options):
    X, truth, _ = simulate(110)
    truth = truth.iloc[:, :6]
    model = KernelGraphRegressor(SMALL, **options).fit(X[:80], truth[:80])
    assert metrics.rmse(truth[80:], model.predict(X[80:])) < 0.5 * truth.stack().std()


def test_a_graph_over_the_features_replaces_the_time_kernel():
    X, truth, _ = simulate(150)
    model = KernelGraphRegressor(GRAPH, time_kernel=DiffusionKernel(knn_graph(X, 6, nodes=X.index))).fit(
        None, truth[:120]
    )
    assert metrics.rmse(truth[120:], model.predict(X.index[120:])) < 0.6 * truth.stack().std()


def test_time_alone():
    wave = np.sin(np.arange(63) / 6)[:, None] + np.random.default_rng(0).normal(0, 0.05, (63, 14))
    model = KernelGraphRegressor(GRAPH).fit(None, wave[:60])
    assert list(model.predict(3).index) == [60, 61, 62] and metrics.rmse(wave[60:], model.predict(3)) < 0.2
    close(model.predict([60, 61, 62]), model.predict(3))


@pytest.mark.parametrize("period", [12, 9.6])
def test_a_cycle_is_found_and_carried_through_an_outage_and_ahead(period):
    rng, phase = np.random.default_rng(0), 2 * np.pi * np.arange(130)[:, None] / period
    truth = pd.DataFrame(3 * np.sin(phase) + np.cos(2 * phase) + rng.normal(0, 0.3, (130, 14)), columns=GRAPH.nodes)
    model = KernelGraphRegressor(GRAPH).fit(None, truth[:100].drop(range(40, 60)))
    for times in (range(40, 60), range(100, 130)):
        mean, std = model.predict(times, return_std=True)
        assert metrics.rmse(truth.loc[times], mean) < 0.5 and metrics.coverage(truth.loc[times], mean, std) > 0.85


def test_noise_rarely_shows_a_cycle():
    noise = np.random.default_rng(0).standard_normal((3, 100, 200, 1))
    series = [noise[0], noise[1].cumsum(axis=1), scipy.signal.lfilter([1], [1, -0.8], noise[2], axis=1)]
    assert np.mean([bool(periods(np.arange(200.0), y - y.mean())) for y in np.concatenate(series)]) < 0.1


def test_numbered_rows_mean_the_same_in_any_slice():
    X, _, Y = (frame.reset_index(drop=True) for frame in simulate(40))
    model = KernelGraphRegressor(GRAPH, time_kernel="linear").fit(X[:30], Y[:30])
    close(model.predict(X[:10])[1:], model.predict(X[1:10]))
    close(model.predict(X)[1:], model.predict(X[1:]))


def test_lagged_features_are_noticed():
    rng = np.random.default_rng(0)
    Y = scipy.signal.lfilter([1], [1, -0.8], rng.standard_normal((900, 1)) + rng.standard_normal((900, 14)), axis=0)
    X, Y = Y[:-1].mean(axis=1, keepdims=True), Y[1:]
    model = KernelGraphRegressor(GRAPH, time_kernel="linear").fit(X[:600], Y[:600])
    assert "theta = 0" in " ".join(model.approximations_)
    assert metrics.rmse(Y[600:], model.predict(X[600:])) < 1.01 * metrics.rmse(Y[600:], 0.8 * X[600:] + 0 * Y[600:])


def test_a_node_read_only_in_summer_is_not_thereby_warm():
    season = 10 * np.sin(np.arange(60) / 10)[:, None] + np.random.default_rng(0).normal(0, 0.3, (60, 14))
    Y = pd.DataFrame(season, columns=GRAPH.nodes)
    Y.loc[season[:, 0] < 0, "s0"] = np.nan
    mean, std = KernelGraphRegressor(GRAPH).fit(None, Y).reconstruct(return_std=True)
    assert metrics.rmse(season[:, 0], mean.s0) < 1.0 and metrics.coverage(season[:, 0], mean.s0, std.s0) > 0.85


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X, Y: (X, Y.rename(columns={"s5": "zebra"})), "zebra"),
        (lambda X, Y: (X[1:], Y), "rows"),
        (lambda X, Y: (X.shift(3, freq="D"), Y), "same times"),
        (lambda X, Y: (X.where(X > -1), Y), "covariate"),
        (lambda X, Y: (X, Y.fillna(np.inf)), "inf"),
        (lambda X, Y: (None, Y.iloc[[0, 1, 1]]), "twice"),
        (lambda X, Y: (X, Y.to_numpy()), "column for each"),
    ],
)
def test_bad_input(change, message):
    X, _, Y = simulate(20)
    with pytest.raises(InputError, match=message):
        KernelGraphRegressor(GRAPH).fit(*change(X, Y))


def test_error_bars_hold_with_a_handful_of_readings_per_node():
    truth = pd.DataFrame(
        scipy.signal.lfilter([1], [1, -0.8], draw(matern(GRAPH, 2, 1.5), 0, 60), axis=0), columns=GRAPH.nodes
    )
    Y = truth.where(np.random.default_rng(0).random(truth.shape) < 0.12)
    assert metrics.coverage(truth.where(Y.isna()), *KernelGraphRegressor(GRAPH).fit(None, Y).reconstruct(True)) > 0.88


def test_a_trend_is_carried_ahead_and_through_a_sensor_that_died():
    noise = scipy.signal.lfilter([0.3], [1, -0.6], draw(matern(GRAPH, 2, 1.5) + 0.2 * np.eye(14), 0, 120), axis=0)
    truth = pd.DataFrame(0.1 * np.arange(120)[:, None] + noise, columns=GRAPH.nodes)
    Y = truth[:100].assign(s3=truth.s3[:25])
    model = KernelGraphRegressor(GRAPH).fit(None, Y)
    ahead = model.predict(20, return_std=True)
    assert metrics.rmse(truth[100:], ahead[0]) < 0.7 and metrics.coverage(truth[100:], *ahead) > 0.85
    mean, std = (frame.s3[25:] for frame in model.reconstruct(return_std=True))
    assert metrics.coverage(truth.s3[25:100], mean, std) > 0.85 and std.iloc[-1] > 1.5 * std.iloc[10]
    moments_match(model.sample([99], 1000)[:, 0, 3:4], mean.iloc[-1], np.array([[std.iloc[-1] ** 2]]))
    assert np.nanmax(np.abs(model.sample(None, 3) - Y.to_numpy())) < 1e-6


def test_bars_stay_wide_beyond_the_last_landmark():
    rng = np.random.default_rng(0)
    signal = scipy.signal.lfilter([1], [1, -1.8, 0.81], rng.standard_normal(200))
    Y = signal[:, None] / signal.std() + rng.normal(0, 0.1, (200, 6))
    models = [KernelGraphRegressor(SMALL, time_kernel=name).fit(None, Y) for name in ("nystrom", "smooth")]
    (mean, std), (_, exact) = (model.predict([260, 261], return_std=True) for model in models)
    close(std / exact, 1.0, 0.15)
    draws = models[0].sample([260, 261], 1000)[:, :, 0]
    moments_match(draws[:, :1], mean.iloc[0, 0], np.array([[std.iloc[0, 0] ** 2]]))
    assert np.corrcoef(draws.T)[0, 1] > 0.9


@pytest.mark.parametrize("seed", range(4))
def test_four_weeks_of_hours_show_the_week(seed):
    hours = np.arange(672.0)[:, None]
    table = np.sin(2 * np.pi * hours / 24) * np.where(hours // 24 % 7 < 5, 1, 0.2) + (hours // 24 % 7 < 5)
    table = table + np.random.default_rng(seed).normal(0, 0.3, (672, 3))
    close(periods(hours[:, 0], table - table.mean()), [24, 168])
