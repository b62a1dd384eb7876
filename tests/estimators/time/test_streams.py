"""The filters' error bars, transforms, purity and costs. Their recursions are tested in tests/filters."""

import copy
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch

import gpgraph
from gpgraph import GPGraphWarning, InputError
from gpgraph.estimators.time import stream_fit
from gpgraph.filters import kalman, likelihood
from gpgraph.filters.tracker import Reading, Tracker
from gpgraph.inference import streams
from tests.estimators.time.simulation import field, with_islands
from tests.reference import close, random_graph

KINDS = [gpgraph.KernelKalmanFilter, gpgraph.KrigedKalmanFilter, gpgraph.MultiKernelKalmanFilter]
GRAPH, CORRELATION = with_islands(6, 0)
Y = field(CORRELATION, 60, np.random.default_rng(0))
GAPPY = Y.where(np.random.default_rng(1).random(Y.shape) < 0.7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("spell", [Y[40:41] + 8, 0 * Y[40:52]], ids=["rough", "calm"])
def test_a_long_forecast_forgets_the_latest_volatility(kind, spell):
    model = kind(GRAPH, optimize=False).fit(Y[:40])
    usual = kind(GRAPH, optimize=False, adaptive=False).fit(Y[:40]).update(pd.Series(name=600, dtype=float))[1]
    model.filter(spell)
    std = model.forecast(400, True)[1]
    own = copy.copy(model).set_params(adaptive=False).forecast(1, True)[1]
    assert np.abs(np.log(std.iloc[0] / own.iloc[0])).max() > 0.1
    close(std.iloc[-1], usual, 0.01)
    close(model.update(pd.Series(name=model.time_ + 500, dtype=float))[1], usual, 0.03)  # as after an outage


def test_a_node_that_dies_after_rough_readings_does_not_stay_rough():
    model = gpgraph.KrigedKalmanFilter(GRAPH, optimize=False).fit(Y[:40])
    twin = copy.copy(model)
    model.filter(Y[40:50] * [20, 1, 1, 1, 1, 1])
    twin.filter(Y[40:50])
    later = field(CORRELATION, 400, np.random.default_rng(2)).drop(columns=0)
    rough, calm = (each.filter(later, True)[1][0] for each in (model, twin))
    assert rough.iloc[20] > 1.3 * calm.iloc[20]
    close(rough.iloc[-1], calm.iloc[-1], 0.03)


@pytest.mark.parametrize("kind", KINDS)
def test_smoothing_and_forecasting_change_nothing_even_in_threads(kind):
    model = kind(GRAPH, optimize=False).fit(GAPPY[:20])
    others = [[random_graph(6, seed)] * 4 for seed in range(6)]
    expected = [model.smooth(GAPPY[:4], graphs=graphs) for graphs in others]
    ahead = model.forecast(3)
    assert all(part.graph is model.graph_ for part in model.model_.modules() if hasattr(part, "graph"))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda graphs: (model.smooth(GAPPY[:4], graphs=graphs), model.forecast(3)), others))
    close([pair[0] for pair in found], expected)
    close([pair[1] for pair in found], [ahead] * 6)


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])
def test_a_fit_ignores_torchs_modes(mode):
    graph = with_islands(6, 0)[0]  # a new one, with no eigenbasis yet
    with mode():
        model = gpgraph.KrigedKalmanFilter(graph).fit(GAPPY[:15])
        inside = model.filter(GAPPY[15:17])
    usual = gpgraph.KrigedKalmanFilter(graph).fit(GAPPY[:15])
    close(inside, usual.filter(GAPPY[15:17]))
    close(model.filter(GAPPY[17:20]), usual.filter(GAPPY[17:20]))


@pytest.mark.parametrize("kind", KINDS)
def test_smoothing_from_checkpoints_is_exact_and_holds_few_steps(kind, monkeypatch):
    model = kind(GRAPH, optimize=False, reject=3).fit(GAPPY[:5])
    graphs = [random_graph(6, 1) if row == 30 else None for row in range(59)]
    expected = model.smooth(GAPPY.drop(17), True, graphs=graphs)
    alive = weakref.WeakSet()
    most = []

    class Counted(kalman.Step):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            alive.add(self)
            most.append(len(alive))

    monkeypatch.setattr("gpgraph.filters.tracker.Step", Counted)
    monkeypatch.setattr(stream_fit, "_KEPT_FLOATS", 0)
    close(model.smooth(GAPPY.drop(17), True, graphs=graphs), expected)
    assert max(most) <= 8


@pytest.mark.parametrize(
    "options", [{}, {"levels": False}, {"transition": "diffusion"}, {"instantaneous": 0.1 * np.eye(6)[::-1]}, None]
)
def test_learning_has_the_value_and_every_gradient_of_the_kalman_steps(options):
    kind = gpgraph.KernelKalmanFilter if options is None else gpgraph.KrigedKalmanFilter
    model = kind(GRAPH, optimize=False, **(options or {})).fit(Y[:2]).model_
    model.add_hyperparameter("gain", torch.linspace(0.5, 2, 6), (6,))
    table = GAPPY[:8].to_numpy(copy=True)
    table[[0, 4]] = np.nan
    steps = [1, 1, 3, 1, 1, 2, 1, 3]
    readings = [Reading(torch.tensor(row), GRAPH, count) for row, count in zip(table, steps, strict=True)]
    slow = Tracker(model.double(), None).log_likelihood(readings)
    fast = likelihood.log_likelihood(model.dynamics(GRAPH), likelihood.as_rows(table, steps))
    close(fast, slow)
    parameters = list(model.parameters())
    for found, expected in zip(*(torch.autograd.grad(value, parameters) for value in (fast, slow)), strict=True):
        close(found, expected, 1e-7)


@pytest.mark.parametrize("kind", KINDS[:2])
def test_learning_in_groups_predicts_as_well_as_the_joint_likelihood(kind, monkeypatch):
    graph, correlation = with_islands(48, 0)
    rng = np.random.default_rng(0)
    truth = field(correlation, 70, rng)
    seen = truth.where(rng.random(truth.shape) < 0.4)
    joint = kind(graph, gains=False).fit(seen[:30])
    monkeypatch.setattr(streams, "MOST_JOINT_NODES", 20)
    monkeypatch.setattr(streams, "GROUP_NODES", 16)
    grouped = kind(graph, gains=False).fit(seen[:30])
    assert "3 groups" in grouped.approximations_[0] and not joint.approximations_
    hidden = truth.where(seen.isna())[30:]
    scores = [np.nanmean(each.filter_distribution(seen[30:]).log_density(hidden)) for each in (grouped, joint)]
    assert scores[0] > scores[1] - 0.02


@pytest.mark.parametrize("kind", KINDS[:2])
def test_a_log_transform_is_the_filter_of_the_logarithms(kind, tmp_path):
    plain = kind(GRAPH, optimize=False).fit(GAPPY[:30])
    kind(GRAPH, optimize=False, transform="log").fit(np.exp(GAPPY[:30])).save(tmp_path / "model")
    model = pickle.loads(pickle.dumps(gpgraph.load(tmp_path / "model")))
    mean, std = plain.filter(GAPPY[30:40], True)
    close(model.filter(np.exp(GAPPY[30:40])), np.exp(mean + std**2 / 2))
    close(model.forecast_distribution(3).quantile(0.1), np.exp(plain.forecast_distribution(3).quantile(0.1)))
    close(model.smooth_distribution(np.exp(GAPPY)).median, np.exp(plain.smooth(GAPPY)))
    assert model.transform_ == "log" and plain.transform_ == "none"


def test_a_stream_may_fall_below_zero_after_a_positive_history():
    model = gpgraph.KrigedKalmanFilter(GRAPH, optimize=False, transform="auto").fit(Y[:40] + 6)
    plain = gpgraph.KrigedKalmanFilter(GRAPH, optimize=False).fit(Y[:40] + 6)
    assert model.transform_ == "none"
    close(model.filter(Y[40:] - 3, True), plain.filter(Y[40:] - 3, True))
    model.set_params(transform="log").fit(Y[:40] + 6)
    with pytest.warns(GPGraphWarning, match="node 2 at time 40 is -1"):
        assert (model.update({2: -1.0})[0] > 0).all()
    with pytest.raises(InputError, match="noise_std"):
        model.set_params(noise_std=0.1).fit(Y + 6)


def test_the_summary_is_in_steps_and_in_the_readings_units():
    first, second = (
        gpgraph.KrigedKalmanFilter(GRAPH, decay=0.5**0.25, noise_std=unit / 4, optimize=False).fit(unit * Y).summary_
        for unit in (1, 10)
    )
    close([first["half-life of a change, in steps"], first["std of noise"]], [4, 0.25], 1e-6)
    close([second[name] / first[name] for name in first], [10 if name.startswith("std") else 1 for name in first])
