"""The panel's distributions, its unread nodes, and what its predictions must not depend on."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import gpgraph
from gpgraph import GPGraphWarning, KernelGraphRegressor
from gpgraph.estimators.time.skew import table_transform
from gpgraph.metrics import rmse
from gpgraph.transforms import Power
from tests.estimators.time.simulation import field, with_islands
from tests.reference import close

FIXTURES = Path(__file__).parents[2] / "fixtures" / "format-1-time"
GRAPH, CORRELATION = with_islands(6, 0)
Y = field(CORRELATION, 20, np.random.default_rng(0)).drop(columns=3)
X = np.random.default_rng(1).standard_normal((20, 2))


def linear(graph=GRAPH, **options):
    return KernelGraphRegressor(graph, time_kernel="linear", **options)


def test_a_log_transform_is_the_model_of_the_logarithms(tmp_path):
    plain = linear().fit(None, Y)
    linear(transform="log").fit(None, np.exp(Y)).save(tmp_path / "model")
    model = gpgraph.load(tmp_path / "model")
    mean, std = plain.predict(3, True)
    close(model.predict(3), np.exp(mean + std**2 / 2), 1e-3)
    close(model.predict_interval(3), np.exp(plain.predict_interval(3)), 1e-3)
    close(model.predict_distribution(3).log_density(np.e), plain.predict_distribution(3).log_density(1.0) - 1, 1e-3)
    close(model.sample(3, 2), np.exp(plain.sample(3, 2)), 1e-3)
    close(model.readings_, np.exp(Y))


@pytest.mark.parametrize("power", [0.0, 0.5, 1.0])
def test_auto_finds_the_power_despite_unequal_scales_and_gaps(power):
    rng = np.random.default_rng(0)
    values = field(with_islands(20, 0)[1], 400, rng).to_numpy() * rng.uniform(0.1, 0.25, 20)
    readings = Power(power).inverse(values * (3 - 2 * power)) * rng.lognormal(0, 1, 20)
    readings[rng.random(readings.shape) < 0.3] = np.nan
    assert abs(table_transform("auto", readings).power - power) <= 0.125


def test_zeros_get_no_negative_bound():
    rain = np.maximum(Y, 0) ** 2
    found = linear(transform="auto").fit(None, rain).predict_distribution(3)
    assert (found.quantile(0.025) >= 0).all(axis=None) and np.isfinite(found.log_density(0.0)).all(axis=None)


def test_values_never_decide_in_silence_which_times_are_meant():
    model = linear().fit(X, Y)
    ahead = model.predict(pd.DataFrame(X, range(20, 40)))
    for given in (X, X[:-1]):
        with pytest.warns(GPGraphWarning, match="taken for the training times"):
            close(model.predict(given), model.reconstruct()[: len(given)])
    close(model.predict(pd.DataFrame(X)), model.reconstruct())  # its index and its values agree
    with pytest.warns(GPGraphWarning, match="number it from 20"):
        close(model.predict(pd.DataFrame(X + 1e-12)), ahead)
    close(model.predict(X + 1e-12), ahead)


def test_threads_share_a_bayesian_fit():
    model = gpgraph.load(FIXTURES / "svi.gpgraph")
    before = model.hyperparameters_
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda _: np.array(model.predict(2, True)), range(3)))
    close(found, [model.predict(2, True)] * 3)
    assert model.hyperparameters_ == before


@pytest.mark.parametrize("inference", ["map", "flip-flop"])
def test_a_fit_ignores_inference_mode(inference):
    graph = with_islands(6, 0)[0]  # a new one, with no eigenbasis yet
    with torch.inference_mode():
        inside = linear(graph, inference=inference).fit(X[:10], Y[:10]).reconstruct(True)
    close(inside, linear(graph, inference=inference).fit(X[:10], Y[:10]).reconstruct(True))


def test_seeded_draws_do_not_depend_on_the_signs_of_eigenvectors(monkeypatch):
    model = gpgraph.load(FIXTURES / "features.gpgraph").model_

    def draws():
        posterior = model.posterior()
        of_gaps = posterior.gaps.right_sides_of_draws(2, torch.Generator().manual_seed(0))
        cells = posterior.prior.cells._replace(times=model.times + 0.5)
        return of_gaps, posterior.sample(cells, True, 2, torch.Generator().manual_seed(0)).detach()

    expected = draws()
    eigh = torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda a: (eigh(a)[0], eigh(a)[1] * (-1) ** torch.arange(len(a))))
    for found, same in zip(draws(), expected, strict=True):
        close(found, same, 1e-6)


@pytest.mark.parametrize("options", [{"inference": "flip-flop"}, {"node_noise": "full"}], ids=str)
def test_a_full_node_covariance_reaches_unread_nodes(options, tmp_path):
    graph, correlation = with_islands(14, 0)
    truth = field(correlation, 80, np.random.default_rng(0))
    seen = truth.drop(columns=[2, 7, 11])
    linear(graph, standardize=False, **options).fit(None, seen).save(tmp_path / "model")
    model = gpgraph.load(tmp_path / "model")
    best = seen @ np.linalg.solve(correlation[np.ix_(seen.columns, seen.columns)], correlation[seen.columns])
    unread = [2, 7, 11]
    assert rmse(truth[unread], model.reconstruct()[unread]) < 1.1 * rmse(truth[unread], best[unread])
    whole = model.model_.prior().node_noise(graph.index()).detach()
    close(whole[seen.columns][:, seen.columns], model.likelihood_.own_covariance(), 1e-7)
    assert torch.linalg.eigvalsh(whole).min() > 0


def test_the_summary_names_a_cycle_and_shares_out_the_variance():
    wave = 2 * np.sin(2 * np.pi * np.arange(48) / 6)[:, None] + np.random.default_rng(0).normal(0, 0.3, (48, 6))
    summary = KernelGraphRegressor(GRAPH).fit(None, wave).summary_
    close(sum(value for name, value in summary.items() if name.startswith("share")), 1.0)
    assert summary["share of variance: cycle of 6 steps"] > 0.5


@pytest.mark.parametrize("curved", [False, True])
def test_a_curved_term_is_kept_only_if_it_predicts_held_out_blocks(curved, monkeypatch):
    """The feature drifts, so a curve in it can fit a wander that has nothing to do with it."""
    monkeypatch.setattr("gpgraph.estimators.time.time_kernels.MOST_EXACT_WITH_FEATURES", 30)
    rng = np.random.default_rng(0)
    x = np.linspace(-2, 2, 60)
    wander = np.sin(7 * x)
    if curved:
        x = rng.permutation(x)
    table = (x + (np.sin(3 * x) if curved else 0.3 * wander))[:, None] + rng.normal(0, 0.1, (60, 6))
    model = KernelGraphRegressor(GRAPH, noise="iid").fit(x, table)
    assert any("act linearly" in note for note in model.approximations_) != curved
