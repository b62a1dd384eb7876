"""Each filter against the batch minimiser of its objective, built here as one dense system."""

import copy

import numpy as np
import pandas as pd
import pytest
import scipy
import torch

import gpgraph
from gpgraph import InputError
from gpgraph.datasets import mesh_graph
from gpgraph.estimators.kernels import scaled
from gpgraph.filters import SpaceTimePrior, likelihood
from gpgraph.filters.tracker import Tracker
from gpgraph.filters.weights import Dictionary
from gpgraph.graphs import extended_graph
from gpgraph.kernels import CovarianceKernel, DiffusionKernel, GraphMaternKernel, IdentityKernel
from tests.reference import close, draw, krige, laplacian, log_likelihood, matern, random_graph, slopes, unit_variance

N, T = 6, 7
FIXED = {"optimize": False, "normalize_y": False, "noise_std": 0.3, "adaptive": False}
GRAPHS = [random_graph(N, seed) for seed in (0, 0, 1, 1, 1, 2, 0)]


def table(share=0.5):
    rng = np.random.default_rng(0)
    Y = pd.DataFrame(rng.standard_normal((T, N))).where(rng.random((T, N)) < share)
    Y.iloc[0, 0], Y.iloc[3] = 1.0, np.nan
    return Y


def batch(covariance, Y, upto):
    """(steps, N) means and variances given the first `upto` rows."""
    cells = np.flatnonzero(Y[:upto].notna())
    mean, posterior = krige(covariance, cells, Y.to_numpy().ravel()[cells], 0.09)
    return mean.reshape(-1, N), np.diag(posterior).reshape(-1, N)


def chain_precision(graphs, coupling):
    steps = np.diff(np.eye(len(graphs)), axis=0)
    spatial = [np.linalg.inv(matern(graph, 2, 2.0)) for graph in graphs]
    return scipy.linalg.block_diag(*spatial) + coupling * np.kron(steps.T @ steps, np.eye(N))


def follow(model, Y, graphs, covariance_at):
    """Every update, the smoother and a forecast equal the batch solution."""
    model.fit(Y[:1])
    for t in range(1, T):
        mean, std = model.update(Y.iloc[t].dropna(), graphs[t], latent=True)
        means, variances = batch(covariance_at(t), Y, t + 1)
        close([mean, std**2], [means[t], variances[t]], 1e-7)
    mean, std = model.smooth(Y, return_std=True, latent=True, graphs=graphs)
    close([mean, std**2], [means[:T], variances[:T]], 1e-7)
    mean, std = model.forecast(2, return_std=True)
    close([mean, std**2], [means[T : T + 2], variances[T : T + 2] + 0.09], 1e-7)


def test_kernel_filter_on_changing_graphs():
    model = gpgraph.KernelKalmanFilter(
        GRAPHS[0], GraphMaternKernel(GRAPHS[0], 2, lengthscale=2.0), coupling=1.5, **FIXED
    )
    follow(model, table(), GRAPHS, lambda t: np.linalg.inv(chain_precision(GRAPHS[: t + 1] + [GRAPHS[t]] * 60, 1.5)))


def test_known_horizon():
    Y, covariance = table(), np.linalg.inv(chain_precision(GRAPHS, 1.5))
    prior = SpaceTimePrior.from_graphs(GraphMaternKernel(GRAPHS[0], 2, lengthscale=2.0).double(), GRAPHS, 1.5)
    y = torch.tensor(Y.to_numpy())
    close(torch.stack(prior.estimate(y, 0.09)), batch(covariance, Y, T))
    online = torch.stack(prior.estimate(y, 0.09, online=True))
    for t in range(T):
        close(online[:, t], np.array(batch(covariance, Y, t + 1))[:, t])
    seen = Y.stack().dropna()
    regressor = gpgraph.KernelRidgeRegressor(extended_graph(GRAPHS), prior.kernel(), mu=0.09 / len(seen), center=False)
    close(regressor.fit(seen.index, seen).predict().reshape(T, N), batch(covariance, Y, T)[0])


def kriged_covariance(transitions, innovations, instants, first, instantaneous=0.0, level=0.0):
    """From the penalties |(I - A₀) χ_t - A χ_(t-1)|² in K_η and |ν_t|² in K_ν."""
    steps = len(transitions)
    operator = np.kron(np.eye(steps), np.eye(N) - instantaneous)
    operator[N:, :-N] -= scipy.linalg.block_diag(*transitions[1:])
    spread = np.linalg.inv(operator)
    trend = spread @ scipy.linalg.block_diag(first * innovations[0], *innovations[1:]) @ spread.T
    return trend + scipy.linalg.block_diag(*instants) + np.kron(np.ones((steps, steps)), level * np.ones((N, N)))


def walk(graph):
    weights = graph.adjacency.toarray()
    return 0.8 * (0.8 * np.eye(N) + 0.2 * weights / weights.sum(axis=1, keepdims=True))


MATRIX, MIXING = np.random.default_rng(0).normal(0, 0.25, (2, N, N))
TRANSITIONS = {
    "random walk": ({"decay": 0.8}, lambda graph: 0.8 * np.eye(N), 1 / 0.36),
    "no decay": ({"decay": 1.0}, lambda graph: np.eye(N), 1.0),
    "diffusion": ({"transition": "diffusion", "decay": 0.8}, walk, 1 / 0.36),
    "matrix": ({"transition": MATRIX}, lambda graph: MATRIX, 1.0),
    "structural": ({"transition": MATRIX, "instantaneous": MIXING}, lambda graph: MATRIX, 1.0),
    "levels": ({"decay": 0.8, "levels": True}, lambda graph: 0.8 * np.eye(N), 1 / 0.36),
}


def kriged(options):
    kernels = [GraphMaternKernel(GRAPHS[0], nu, lengthscale=2.0) for nu in (1, 2)]
    return gpgraph.KrigedKalmanFilter(
        GRAPHS[0], scaled(kernels[0], 0.4), kernels[1], **({"levels": False} | FIXED | options)
    )


def kriged_reference(graphs, options, transition, first):
    level = 0.2 * matern(graphs[0], 1.5, 5 / np.median(graphs[0].degrees) ** 0.5) + 0.02 * np.eye(N)
    kernels = [[scale * matern(graph, nu, 2.0) for graph in graphs] for scale, nu in ((1.0, 2), (0.4, 1))]
    return kriged_covariance(
        list(map(transition, graphs)),
        *kernels,
        first,
        options.get("instantaneous", 0.0),
        level * options.get("levels", 0),
    )


@pytest.mark.parametrize("name", TRANSITIONS)
def test_kriged_filter_on_changing_graphs(name):
    covariance = kriged_reference(GRAPHS + GRAPHS[-1:] * 2, *TRANSITIONS[name])
    follow(kriged(TRANSITIONS[name][0]), table(), GRAPHS, lambda t: covariance)


def innovations_likelihood(stream, Y, fast=False):
    """By the Kalman step and autograd, or by the recursion that learning uses."""
    steps = np.diff(Y.index, prepend=-1).tolist()
    if fast:
        return likelihood.log_likelihood(stream.model_.dynamics(stream.graph_), likelihood.as_rows(Y.to_numpy(), steps))
    readings = list(stream._fit.readings(steps, Y.to_numpy(), None, stream.graph_))
    return Tracker(stream.model_, stream._fit.tracker.basis).log_likelihood(readings)


def test_innovations_likelihood_surprise_and_skipped_times():
    Y, (options, *rest) = table(), TRANSITIONS["levels"]
    covariance, model = kriged_reference(GRAPHS[:1] * T, options, *rest), kriged(options).fit(Y.drop(3))
    cells, y = np.flatnonzero(Y.notna()), Y.stack().dropna().to_numpy()
    for fast in (False, True):
        close(innovations_likelihood(model, Y, fast), log_likelihood(covariance, cells, y, 0.09))
    mean, posterior = krige(covariance, cells[:-1], y[:-1], 0.09)
    close(
        model.surprise_.stack().dropna().iloc[-1],
        (y[-1] - mean[cells[-1]]) / np.sqrt(posterior[cells[-1], cells[-1]] + 0.09),
        1e-7,
    )


@pytest.mark.parametrize("name", ["kernel", "diffusion", "structural", "levels"])
@pytest.mark.parametrize("fast", [False, True])
def test_gradient_of_the_innovations_likelihood(name, fast):
    """By the lengthscale of the kernel that lasts, through a skipped time."""
    Y, graph = table(), GRAPHS[0]
    cells, y = np.flatnonzero(Y.notna()), Y.stack().dropna().to_numpy()

    def dense(lengthscale):
        lasting = matern(graph, 2, lengthscale.item())
        if name == "kernel":
            precision = chain_precision([graph] * 80, 1.5)
            precision += np.kron(np.eye(80), np.linalg.inv(lasting) - np.linalg.inv(matern(graph, 2, 2.0)))
            return log_likelihood(np.linalg.inv(precision), cells, y, 0.09)
        options, transition, first = TRANSITIONS[name]
        change, mixing = lasting - matern(graph, 2, 2.0), options.get("instantaneous", 0.0)
        covariance = kriged_reference([graph] * T, options, transition, first)
        covariance += kriged_covariance([transition(graph)] * T, [change] * T, [0 * change] * T, first, mixing)
        return log_likelihood(covariance, cells, y, 0.09)

    if name == "kernel":
        model = gpgraph.KernelKalmanFilter(graph, GraphMaternKernel(graph, 2, lengthscale=2.0), coupling=1.5, **FIXED)
        kernel = model.fit(Y).model_.kernel.base_kernel
    else:
        kernel = (model := kriged(TRANSITIONS[name][0]).fit(Y)).model_.state_kernel.base_kernel
    (by_raw,) = torch.autograd.grad(innovations_likelihood(model, Y.drop(3), fast), kernel.raw_lengthscale)
    (stretch,) = torch.autograd.grad(kernel.lengthscale.sum(), kernel.raw_lengthscale)
    close((by_raw / stretch).flatten(), slopes(dense, np.array([2.0])), 1e-6)


@pytest.mark.parametrize("share", [0.3, 1.0])  # fewer readings than modes, and more
def test_reduced_rank_is_exact_for_truncated_kernels(share):
    values, vectors = (part[..., :3] for part in np.linalg.eigh(laplacian(GRAPHS[0])))
    instant, innovation = (unit_variance(vectors * (nu / 2 + values) ** -nu @ vectors.T) for nu in (1, 2))
    covariance = kriged_covariance([0.8 * np.eye(N)] * 9, [innovation] * 9, [0.4 * instant] * 9, 1 / 0.36)
    model, Y = kriged({"decay": 0.8, "rank": 3}), table(share)
    follow(model, Y, [None] * T, lambda t: covariance)
    cells = np.flatnonzero(Y.notna())
    close(
        innovations_likelihood(model, Y),
        log_likelihood(covariance, cells, Y.stack().dropna().to_numpy(), 0.09),
        1e-7,
    )


@pytest.mark.parametrize("penalty", [None, 0.1])
def test_multi_kernel_filter_is_the_batch_solution_for_its_weights(penalty):
    kernels, Y = [GraphMaternKernel(GRAPHS[0], nu, lengthscale=2.0) for nu in (1, 2)], table()
    model = gpgraph.MultiKernelKalmanFilter(
        GRAPHS[0], kernels, kernels, penalty=penalty, decay=0.8, levels=False, **FIXED
    ).fit(Y[:1])
    used = [(model.state_weights_, model.weights_)]
    for t in range(1, T):
        used.append((model.state_weights_, model.weights_))
        mean, std = model.update(Y.iloc[t], GRAPHS[t], latent=True)
        parts = [
            [w[k][0] * matern(g, 1, 2.0) + w[k][1] * matern(g, 2, 2.0) for w, g in zip(used, GRAPHS, strict=False)]
            for k in (0, 1)
        ]
        means, variances = batch(kriged_covariance([0.8 * np.eye(N)] * (t + 1), *parts, 1 / 0.36), Y, t + 1)
        close([mean, std**2], [means[t], variances[t]], 1e-7)
    assert not np.allclose(used[0], used[-1])


@pytest.mark.parametrize("spectral", [True, False])
def test_the_weight_step_minimises_equation_50(spectral):
    graph, values = GRAPHS[0], torch.randn(5, N).double()
    matrices = [matern(graph, 2, 3.0), np.eye(N)]
    kernels = (
        [GraphMaternKernel(graph, 2, lengthscale=3.0).double(), IdentityKernel(graph)]
        if spectral
        else list(map(CovarianceKernel, matrices))
    )
    with torch.no_grad():
        dictionary = Dictionary(kernels, graph.index(), None)
    moment = sum(map(dictionary.squared, values)) / 5
    assert moment.dim() == (1 if spectral else 2)

    def objective(theta):
        return (
            np.trace(values.numpy() @ np.linalg.solve(np.tensordot(theta, matrices, 1), values.numpy().T)) / 5
            + 0.3 * theta @ theta
        )

    expected = scipy.optimize.minimize(objective, np.ones(2), bounds=[(1e-6, None)] * 2, tol=1e-12).x
    close(dictionary.reweigh(torch.ones(2).double(), moment, 0.3, sweeps=300), expected, 1e-4)


@pytest.mark.parametrize("penalty", [None, 1.0])
def test_weights_follow_a_switch_of_the_true_kernel(penalty):
    graph = mesh_graph(40)[0]
    kernels = [DiffusionKernel(graph, lengthscale=scale).double() for scale in (0.3, 3.0)]
    rough, smooth = (draw(kernel(graph.index()).to_dense().detach().numpy(), 0, 150) for kernel in kernels)
    model = gpgraph.MultiKernelKalmanFilter(
        graph, kernels, kernels[:1], penalty=penalty, decay=0.0, levels=False, **(FIXED | {"noise_std": 0.05})
    )
    model.set_params(state_kernels=[CovarianceKernel(1e-6 * np.ones((40, 40)))])
    first = model.fit(pd.DataFrame(smooth)).weights_
    model.filter(pd.DataFrame(rough, index=range(150, 300)))
    margin = 10 if penalty is None else 1.5  # the ridge penalty spreads the weights
    assert first[1] > margin * first[0] and model.weights_[0] > margin * model.weights_[1]


def test_learning_recovers_the_dynamics_and_flags_a_failing_sensor():
    graph, rng = mesh_graph(15)[0], np.random.default_rng(0)
    signal = scipy.signal.lfilter([1.0], [1.0, -0.7], draw(matern(graph, 2, 1.5), 0, 260), axis=0)
    truth = pd.DataFrame(20 + signal + rng.normal(0, 0.1, signal.shape))
    Y = truth.where(rng.random(signal.shape) < 0.6)
    model = gpgraph.KrigedKalmanFilter(graph).fit(Y[:100])
    assert abs(model.hyperparameters_["decay"] - 0.7) < 0.08
    assert (
        0.92
        < gpgraph.metrics.coverage(truth.where(Y.isna())[100:259], *model.filter(Y[100:259], return_std=True))
        < 0.98
    )
    model.update(truth.iloc[259] + 8 * (np.arange(15) == 4))
    assert model.surprise_.abs().idxmax() == 4 and model.surprise_[4] > 5


@pytest.mark.parametrize(
    "kind", [gpgraph.KernelKalmanFilter, gpgraph.KrigedKalmanFilter, gpgraph.MultiKernelKalmanFilter]
)
@pytest.mark.parametrize("rank", [None, 3])
def test_bad_rows_and_forecasts_leave_the_state_alone(kind, rank):
    Y = table()
    model, twin = (kind(GRAPHS[0], rank=rank).fit(Y[:5]) for _ in range(2))
    for row, message in (({"zebra": 1.0}, "zebra"), ({0: "warm"}, "warm"), ({0: np.inf}, "inf")):
        with pytest.raises(InputError, match=message):
            model.update(row)
    with pytest.raises(InputError, match="sort"):
        model.filter(Y[::-1])
    ahead = model.forecast(2)
    model.smooth(Y)
    close(model.update({})[0], ahead.iloc[0])
    close(model.filter(Y[6:]), twin.filter(Y[6:]))


def uneven_stream(steps):
    rng = np.random.default_rng(0)
    signal = scipy.signal.lfilter([1.0], [1.0, -0.7], draw(matern(GRAPHS[0], 2, 4.0), 0, steps), axis=0)
    truth = pd.DataFrame(signal * [0.2, 0.5, 1, 1, 2, 5] + rng.normal(0, 0.05, signal.shape))
    return truth, truth.where(rng.random(truth.shape) < 0.6)


def test_gains_find_each_nodes_scale_and_cut_the_error():
    truth, Y = uneven_stream(160)
    models = [gpgraph.KrigedKalmanFilter(GRAPHS[0], gains=each).fit(Y[:80]) for each in (True, False)]
    own, plain = (gpgraph.metrics.rmse(truth.where(Y.isna())[80:], model.filter(Y[80:])) for model in models)
    assert own < 0.7 * plain and "gain" not in models[1].hyperparameters_
    assert np.ptp(np.log(models[0].hyperparameters_["gain"] / np.array([0.2, 0.5, 1, 1, 2, 5]))) < 0.5
    assert "gain" not in gpgraph.KrigedKalmanFilter(GRAPHS[0]).fit(Y[:80] / Y[:80].std()).hyperparameters_


@pytest.mark.parametrize("kind", ["kernel", "kriged", "multi-kernel"])
def test_a_filter_with_gains_is_the_filter_of_the_rescaled_kernels(kind):
    gains, Y, shapes = np.linspace(0.5, 2, N), table(0.8), [matern(GRAPHS[0], nu, 2.0) for nu in (1, 2)]

    def make(factors):
        kernels = [CovarianceKernel(shape * np.outer(factors, factors)) for shape in shapes]
        if kind == "kernel":
            return gpgraph.KernelKalmanFilter(GRAPHS[0], kernels[0], **FIXED).fit(Y[:1])
        if kind == "kriged":
            return gpgraph.KrigedKalmanFilter(GRAPHS[0], *kernels, **FIXED).fit(Y[:1])
        return gpgraph.MultiKernelKalmanFilter(GRAPHS[0], kernels, kernels, **FIXED).fit(Y[:1])

    model = make(np.ones(N))
    model.model_.add_hyperparameter("gain", torch.tensor(gains), (N,))
    model.model_.double()
    close(model.smooth(Y, True), make(gains).smooth(Y, True), 1e-6)


@pytest.mark.parametrize("fault", ["quiet", "wild"])
def test_a_faulty_sensor_does_not_learn_a_gain_that_does_harm_later(fault):
    graph, rng = mesh_graph(12)[0], np.random.default_rng(0)
    signal = scipy.signal.lfilter([0.6], [1.0, -0.8], draw(matern(graph, 2, 4.0), 0, 160), axis=0)
    truth = pd.DataFrame(signal * np.linspace(0.7, 1.4, 12) + rng.normal(0, 0.1, signal.shape))
    Y = truth.where(rng.random(truth.shape) < 0.7)
    history = Y[:100].copy()
    history[5] = history[5] / 20 if fault == "quiet" else history[5].mask(history.index == 50, 30.0)
    own, plain = (
        gpgraph.metrics.rmse(truth.where(Y.isna())[100:], model.fit(history).filter(Y[100:]))
        for model in (gpgraph.KrigedKalmanFilter(graph, gains=each) for each in (True, False))
    )
    assert own < 1.05 * plain


@pytest.mark.parametrize("kind", [gpgraph.KrigedKalmanFilter, gpgraph.MultiKernelKalmanFilter])
def test_a_sensor_that_joins_late_at_another_level_disturbs_no_other(kind):
    truth, Y = uneven_stream(120)
    model, shift = kind(GRAPHS[0]).fit(Y[:60].drop(columns=2)), 30.0 * (np.arange(N) == 2)
    hidden = truth.where(Y.isna())[70:]
    alike, apart = (gpgraph.metrics.rmse(hidden + s, copy.copy(model).filter(Y[60:] + s)[10:]) for s in (0, shift))
    assert apart < 1.1 * alike


@pytest.mark.parametrize("reject", [None, 10])
@pytest.mark.parametrize(("wild", "count"), [(30.0, 1), (9999.0, 1), (-999.0, 12), (1e12, 1)])
def test_a_late_sensor_outlives_wild_first_readings(reject, wild, count, tmp_path):
    truth, Y = uneven_stream(120)
    model, later = gpgraph.KrigedKalmanFilter(GRAPHS[0], reject=reject).fit(Y[:60].drop(columns=2)), Y[60:].copy()
    later[2] = truth[2][60:]
    sound = gpgraph.metrics.rmse(truth[80:], copy.copy(model).filter(later)[20:])
    later.iloc[:count, 2] = wild
    model.filter(later[:count])
    model.save(tmp_path / "state")
    found = gpgraph.load(tmp_path / "state").filter(later[count:])
    assert gpgraph.metrics.rmse(truth[80:], found[20 - count :]) < 1.1 * sound
    assert found.equals(model.filter(later[count:]))


def test_a_late_sensor_at_a_distant_level_loses_only_its_wild_reading():
    truth, Y = uneven_stream(90)
    model, later = gpgraph.KrigedKalmanFilter(GRAPHS[0], reject=10).fit(Y[:60].drop(columns=2)), Y[60:].copy()
    later[2] = truth[2][60:] + 3000
    later.iloc[20, 2] = 0.0
    assert (model.filter(later)[2] - 3000).abs().max() < 30
    assert list(np.flatnonzero(model.surprise_[2].abs() > 10)) == [20]


def test_a_flat_history_teaches_nothing_and_says_so():
    truth, Y = uneven_stream(60)
    with pytest.warns(gpgraph.GPGraphWarning, match="the same"):
        model = gpgraph.KrigedKalmanFilter(GRAPHS[0]).fit(np.zeros((40, N)))
    assert gpgraph.metrics.coverage(10 * truth.where(Y.isna()), *model.filter(10 * Y, return_std=True)) > 0.8


def test_error_bars_follow_a_change_of_volatility():
    rng = np.random.default_rng(0)
    truth = pd.DataFrame(rng.standard_normal((200, N)) * np.repeat([1.0, 3.0], 100)[:, None])
    Y = truth.where(rng.random(truth.shape) < 0.6)
    fixed, adaptive = (
        gpgraph.KrigedKalmanFilter(GRAPHS[0], adaptive=each).fit(Y[:100]).filter(Y[100:], True)
        for each in (False, True)
    )
    close(adaptive[0], fixed[0])
    hidden = truth.where(Y.isna())[100:]
    assert gpgraph.metrics.coverage(hidden, *fixed) < 0.6 < 0.8 < gpgraph.metrics.coverage(hidden, *adaptive)


def test_a_noisy_node_gets_wider_error_bars_and_a_wild_reading_can_be_rejected():
    rng = np.random.default_rng(0)
    truth = pd.DataFrame(rng.standard_normal((250, N)) * [1, 1, 1, 1, 1, 8])
    Y = truth.where(rng.random(truth.shape) < 0.7)
    model = gpgraph.KrigedKalmanFilter(GRAPHS[0], reject=50).fit(Y[:100])
    mean, std = model.filter(Y[100:], return_std=True)
    assert gpgraph.metrics.coverage(truth.where(Y.isna())[5][100:], mean[5], std[5]) > 0.85
    expected = copy.copy(model).update({0: 0.5})
    close(model.update({0: 0.5, 3: -9999.0}), expected)
    assert model.surprise_[3] < -50


@pytest.mark.parametrize("freq", ["MS", "B", "YE", "h"])
def test_the_clock_follows_the_calendar_and_never_runs_back(freq):
    times, Y = pd.date_range("2023-01-01", periods=T + 14, freq=freq), table()
    numbered, dated = (kriged({"decay": 0.8}).fit(each) for each in (Y, Y.set_axis(times[:T])))
    assert list(dated.forecast(14).index) == list(times[T:])
    with pytest.warns(gpgraph.GPGraphWarning, match="not after"):
        dated.update(pd.Series({0: 1.0}, name=times[1]))
    numbered.update({0: 1.0})
    close(dated.update(pd.Series({1: 2.0}, name=times[T + 3])), numbered.update(pd.Series({1: 2.0}, name=T + 3)))


@pytest.mark.parametrize(("freq", "zone"), [("MS", None), ("ME", None), ("B", None), ("D", "Europe/Berlin")])
def test_the_calendar_survives_an_absent_period(freq, zone):
    times = pd.date_range("2024-10-07", periods=30, freq=freq, tz=zone)
    model = kriged({"decay": 0.8}).fit(pd.DataFrame(1.0, times[:16].delete(3), range(N)))
    assert list(model.forecast(14).index) == list(times[16:])


def test_a_daily_time_that_the_clocks_skip_nearby():
    times = pd.date_range("2024-04-01 02:00", periods=20, tz="Europe/Berlin")
    model = kriged({"decay": 0.8}).fit(pd.DataFrame(1.0, times[:10], range(N)))
    assert list(model.forecast(400).index[:10]) == list(times[10:])
