"""`SpaceTimeRegressor` on simulated histories."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from sklearn.base import clone

import gpgraph
from gpgraph.errors import GPGraphWarning, InputError, TooLargeError
from gpgraph.estimators.time.space_time import SpaceTimeRegressor
from gpgraph.models.histories import prior
from tests.models.test_histories import dense_conditional, dense_covariance


def field(times, nodes=8, seed=0, persistence=0.85, start="2025-01-06", **index):
    """A stationary field of variance 1 on a path, with a little noise."""
    random = np.random.default_rng(seed)
    root = np.linalg.cholesky(np.exp(-np.abs(np.subtract.outer(*[np.arange(nodes)] * 2)) / 5))
    innovations = random.normal(size=(times + 50, nodes)) @ root.T * np.sqrt(1 - persistence**2)
    values = lfilter([1], [1, -persistence], innovations, axis=0)[50:] + 0.05 * random.normal(size=(times, nodes))
    return pd.DataFrame(values, pd.date_range(start, periods=times, **{"freq": "h", **index}))


def with_gaps(Y, share=0.2, seed=1):
    return Y.mask(np.random.default_rng(seed).random(Y.shape) < share)


def fitted(Y, covariates=None, nodes=None, **options):
    return SpaceTimeRegressor(nx.path_graph(nodes or Y.shape[1]), **options).fit(Y, covariates)


def coverage(expected, truth):
    lower, upper = (end.loc[truth.index, truth.columns] for end in expected.interval())
    return ((lower <= truth) & (truth <= upper)).sum().sum() / truth.count().sum()


def error(predicted, truth):
    return np.nanmean(np.abs(predicted.loc[truth.index, truth.columns] - truth))


@pytest.fixture(scope="module")
def rough():
    """Positive readings with a daily season, rough spells, every kind of gap, and an unread node."""
    Z = field(1200)
    spells = np.where(np.arange(1200) // 100 % 2, 2.0, 0.5)[:, None]
    truth = 30 + 4 * np.sin(2 * np.pi * Z.index.hour.to_numpy() / 24)[:, None] + Z * spells
    Y = with_gaps(truth, 0.15)
    Y.iloc[326:374] = np.nan
    Y.iloc[:500, 1] = np.nan
    Y.iloc[700:760, 6] = np.nan
    Y[4] = np.nan
    return truth, Y, fitted(Y.drop(columns=4), nodes=8)


def test_gaps_are_filled_with_honest_error_bars(rough):
    truth, Y, model = rough
    expected = model.predict_distribution()
    hidden = truth.where(Y.isna())
    read = hidden.drop(columns=4)
    assert error(expected.median, read.iloc[500:]) < 0.6 * error(Y.interpolate(), read.iloc[500:])
    assert 0.9 < coverage(expected, read) < 0.99
    assert coverage(expected, hidden[[4]]) > 0.88
    assert error(expected.median, hidden[[4]]) < 0.7
    assert "daily" in model.seasons_
    assert model.outliers_.empty


def test_readings_are_predicted_as_themselves(rough):
    _, Y, model = rough
    mean, std = model.predict(return_std=True)
    np.testing.assert_array_equal(mean.where(Y.notna()), Y)
    np.testing.assert_array_equal(std == 0, Y.notna())
    np.testing.assert_array_equal(model.observed_, Y.notna())


def test_error_bars_follow_rough_spells_and_grow_with_the_horizon(rough):
    _, Y, model = rough
    std = model.predict(return_std=True)[1].where(Y.isna())[[0, 2, 7]]
    assert std.iloc[920:980].mean().mean() > 2.2 * std.iloc[820:880].mean().mean()
    mean, ahead = model.predict(30, return_std=True)
    assert mean.index[0] == Y.index[-1] + pd.Timedelta(hours=1)
    assert (ahead.iloc[5] > ahead.iloc[0]).all()


@pytest.mark.parametrize("X", [None, 12])
def test_draws_have_the_predicted_marginals_and_are_joint(rough, X):
    _, _, model = rough
    mean, std = (part.to_numpy() for part in model.predict(X, return_std=True))
    draws = model.sample(X, 150, random_state=1)
    scores = (
        ((draws - mean) / np.where(std > 0, std, np.nan))[:, -12:] if X else (draws - mean)[:, 326:374] / std[326:374]
    )
    assert abs(scores.mean()) < 0.2
    np.testing.assert_allclose(scores.std(axis=(0, 1)), 1, atol=0.2)
    assert np.mean(scores[:, 1:] * scores[:, :-1]) > 0.5
    assert np.mean(scores[..., 4] * scores[..., 3]) > 0.5
    np.testing.assert_array_equal(draws[0][std == 0], mean[std == 0])
    np.testing.assert_array_equal(model.sample(X, 2, 5), model.sample(X, 2, 5))


def test_times_may_be_asked_for_by_label(rough):
    _, Y, model = rough
    both = pd.concat([model.predict(), model.predict(5)])
    times = both.index[[-1, 3, 340, -5]]
    np.testing.assert_allclose(model.predict(times), both.loc[times], rtol=1e-6)
    for wrong in (Y.index[0] - pd.Timedelta(hours=1), Y.index[0] + pd.Timedelta(minutes=30)):
        with pytest.raises(InputError, match="before the history or between"):
            model.predict([wrong])


def test_saving_and_pickling_keep_every_prediction(rough, tmp_path):
    model = rough[2]
    model.save(tmp_path / "model.gpgraph")
    for twin in (gpgraph.load(tmp_path / "model.gpgraph"), pickle.loads(pickle.dumps(model))):
        for X in (None, 4):
            np.testing.assert_array_equal(twin.predict(X, return_std=True), model.predict(X, return_std=True))
        np.testing.assert_array_equal(twin.sample(3), model.sample(3))


def test_without_the_nonlinear_term_it_is_the_dense_gaussian_process():
    Y = with_gaps(field(40, 3), 0.3)
    model = fitted(Y, transform=None, nonlinear=False, seasons=None)
    history = model._fit.history
    volatility = np.append(history.series.volatility, np.ones(4))
    covariance = dense_covariance(model._fit.model.patches[0].model, volatility, np.arange(44) == 0)
    scale = np.tile(history.scale, 44)
    values = np.concatenate([Y - history.centre, np.full((4, 3), np.nan)])
    mean, covariance = dense_conditional(covariance * np.outer(scale, scale), values)
    found = np.concatenate([model.predict(X, return_std=True) for X in (None, 4)], axis=1)
    np.testing.assert_allclose(found[0], mean + history.centre, atol=1e-8)
    np.testing.assert_allclose(found[1].ravel() ** 2, np.diag(covariance), atol=1e-8)
    for X, cells in ((None, slice(120)), (4, slice(120, None))):
        draws = model.sample(X, 4000).reshape(4000, -1)
        np.testing.assert_allclose(
            np.cov(draws.T), covariance[cells, cells], atol=0.12 * covariance[cells, cells].max()
        )


@pytest.mark.parametrize("as_text", [False, True])
def test_seasons_follow_the_local_clock_through_daylight_saving(as_text):
    Z = field(24 * 24, 4, start="2025-03-08", tz="Europe/Berlin")
    truth = 20 + 0.3 * Z + 10 * np.isin(Z.index.hour, [8, 17])[:, None]
    known = 24 * 23 if as_text else 24 * 21  # text has no rules for changes to come
    Y = truth.iloc[:known]
    expected = fitted(Y.set_axis(Y.index.astype(str)) if as_text else Y).predict_distribution(len(Z) - known)
    later = truth.iloc[known:].set_axis(expected.mean.index)
    assert error(expected.median, later) < 0.5
    assert coverage(expected, later) > 0.8


def test_nights_that_are_absent_count_as_time():
    truth = field(24 * 25, 4)
    by_day = truth[(truth.index.hour >= 7) & (truth.index.hour < 19)]
    Y = with_gaps(by_day).sample(frac=1, random_state=0)
    absent = fitted(Y, nonlinear=False).predict()
    empty = fitted(Y.reindex(truth.index[7:-5]), nonlinear=False).predict()
    assert absent.index.equals(by_day.index)
    np.testing.assert_allclose(absent, empty.loc[by_day.index], atol=1e-8)


def test_years_between_two_campaigns_cost_nothing():
    Y = pd.concat([field(100, 3), field(100, 3, seed=1, start="2045-01-06")])
    model = fitted(with_gaps(Y), nonlinear=False)
    assert len(model._fit.readings) == 200
    assert "1 long run of absent rows" in model.approximations_[0]
    assert model.predict(2).index[0] == Y.index[-1] + pd.Timedelta(hours=1)


def test_a_table_that_lacks_most_rows_keeps_its_true_step():
    Y = field(600, 3).sample(frac=0.35, random_state=0).sort_index()
    assert fitted(Y, nonlinear=False).predict(1).index[0] == Y.index[-1] + pd.Timedelta(hours=1)


def test_a_period_is_found_without_dates():
    Z = field(500, 4).reset_index(drop=True)
    truth = Z + 5 * np.sin(2 * np.pi * np.arange(500) / 17)[:, None]
    model = fitted(truth.iloc[:460].to_numpy(), nonlinear=False)
    assert model.seasons_ == ["every 17 steps"]
    assert error(model.predict(40), truth.iloc[460:]) < 1.3


def test_covariates_per_time_node_and_cell(tmp_path):
    random = np.random.default_rng(0)
    Z = field(330, 12)
    weather = pd.DataFrame({"wind": random.normal(size=330), "sky": random.choice(["sun", "rain"], 330)}, Z.index)
    load = pd.DataFrame(random.normal(size=Z.shape), Z.index)
    height = pd.DataFrame({"height": random.normal(size=12)})
    truth = (0.3 * Z + 2 * load + 5 * height.height).add(3 * weather.wind + 2 * (weather.sky == "rain"), axis=0)
    Y = with_gaps(truth.iloc[:320]).drop(columns=5)
    model = fitted(Y, [weather.iloc[:320], height, {"load": load}], 12, nonlinear=False, transform=None)
    assert error(model.predict(), truth.iloc[:320].where(Y.isna())) < 0.2
    assert error(model.predict(), truth.iloc[:320, [5]]) < 0.4
    ahead = model.predict(10, covariates=weather)
    assert error(ahead, truth.iloc[320:]) < 0.6
    model.save(tmp_path / "model")
    np.testing.assert_allclose(gpgraph.load(tmp_path / "model").predict(weather.iloc[320:]), ahead)
    with pytest.raises(InputError, match="'wind' has no row for"):
        model.predict(10)
    long = fitted(Y, [weather, height, load.stack().rename("load")], 12, nonlinear=False, transform=None)
    np.testing.assert_allclose(long.predict(10), ahead)


@pytest.mark.parametrize("change", ["growth", "shift"])
def test_forecasts_keep_up_with_growth_and_shifts_of_level(change):
    time = np.arange(900)[:, None]
    truth = 50 + field(900, persistence=0.6) + (0.03 * time if change == "growth" else 8.0 * (time > 680))
    expected = fitted(truth.iloc[:800]).predict_distribution(100)
    assert coverage(expected, truth.iloc[800:]) > 0.85
    assert error(expected.median, truth.iloc[850:]) < 2
    assert expected.std.iloc[-20:].mean().mean() > expected.std.iloc[0].mean()


def test_counts_with_strong_peaks():
    Z = field(24 * 32)
    hour = Z.index.hour.to_numpy()[:, None]
    rate = (0.1 + 60 * np.exp(-((hour - 8) ** 2) / 2) + 40 * np.exp(-((hour - 17) ** 2) / 6)) * np.geomspace(0.2, 5, 8)
    truth = pd.DataFrame(np.random.default_rng(0).poisson(rate * np.exp(0.25 * Z)), Z.index).astype(float)
    Y = with_gaps(truth.iloc[:-48])
    model = fitted(Y)
    expected = model.predict_distribution()
    hidden = truth.iloc[:-48].where(Y.isna())
    assert model.outliers_.empty
    assert (expected.quantile(0.001) >= 0).all().all()
    assert error(expected.median, hidden) < 1.6 * error(rate * np.exp(0.25 * Z), hidden)  # the true rates
    for hours in ([7, 8, 9], [0, 1, 2, 3]):
        assert coverage(expected, hidden[hidden.index.hour.isin(hours)]) > 0.88
    assert coverage(model.predict_distribution(48), truth.iloc[-48:]) > 0.88


def test_wild_and_stuck_readings_are_flagged_and_spoil_nothing():
    truth = 20 + field(600)
    Y = with_gaps(truth, 0.1)
    Y.iloc[[100, 200, 300, 420], 3] = np.nan
    bad = Y.copy()
    bad.iloc[100, 2] = 9999.0
    bad.iloc[200, 4] = truth.iloc[200, 4] + 7
    bad.iloc[300, 2] = -1.0
    bad.iloc[400:450, 4] = truth.iloc[400, 4]
    model = fitted(bad, nonlinear=False)
    flagged = model.outliers_
    assert list(flagged[flagged.reason == "wild"].time) == list(Y.index[[100, 200, 300]])
    assert list(flagged[flagged.reason == "stuck"].time) == list(Y.index[401:450])
    assert error(model.predict(), truth.iloc[[100, 200, 300, 420], 2:5]) < 0.4
    assert fitted(bad, nonlinear=False, screen=False).outliers_.empty


def test_new_rows_are_added_without_a_refit():
    truth = 20 + field(500)
    Y = with_gaps(truth)
    Y.iloc[450, 2] = 500.0
    model = fitted(Y.iloc[:400], nonlinear=False)
    patches = model._fit.model.patches
    model.update(Y.iloc[400:430]).update(Y.iloc[435:490]).update(Y.iloc[490:].to_numpy())
    assert model._fit.model.patches is patches
    assert model.predict().index.equals(Y.index.delete(slice(430, 435)))
    assert list(model.outliers_.reading) == [500.0]
    hidden = truth.where(Y.isna()).iloc[435:]
    assert error(model.predict(), hidden) < 1.2 * error(fitted(Y, nonlinear=False).predict(), hidden)
    with pytest.raises(InputError, match="is not after the rows before it"):
        model.update(Y.iloc[-1:])


@pytest.mark.parametrize("jump", [15, 40])
def test_rows_added_one_by_one_tell_a_lasting_change_from_a_spike(jump):
    Y = 20 + field(170, 4)
    Y.iloc[150:, 2] += jump
    Y.iloc[158:160, 0] += jump
    model = fitted(Y.iloc[:150], nonlinear=False)
    for row in range(150, 170):
        model.update(Y.iloc[[row]])
    assert list(zip(model.outliers_.time, model.outliers_.node, strict=True)) == [(t, 0) for t in Y.index[158:160]]
    assert model.predict(1).iloc[0, 2] > 20 + jump / 2


def test_new_rows_warn_of_what_the_fit_cannot_use():
    Y = 3 + field(60, 3).abs()
    model = fitted(Y.iloc[:50, :2], nodes=3, nonlinear=False, screen=False)
    with pytest.warns(GPGraphWarning, match="had no reading in the fit"):
        model.update(Y.iloc[50:55])
    assert model.predict().iloc[-1, 2] == Y.iloc[54, 2]
    with pytest.warns(GPGraphWarning, match="none was negative"):
        model.update(-Y.iloc[55:, :2])


def test_dates_that_count_as_names_warn_and_can_be_continued_by_arrays():
    Y = field(16, 3)
    with pytest.warns(GPGraphWarning, match="'06/01/2025 00:00' are text"):
        model = fitted(Y.set_axis(Y.index.strftime("%d/%m/%Y %H:%M")).iloc[:12], nonlinear=False)
    model.update(Y.to_numpy()[12:14]).update(Y.to_numpy()[14:])
    assert list(model.readings_.index[12:]) == [1, 2, 3, 4]
    np.testing.assert_array_equal(model.readings_, Y)


def test_new_values_of_a_covariate_per_node_are_not_ignored_in_silence():
    height = pd.DataFrame({"height": [1.0, 2.0, np.nan]}, pd.RangeIndex(3, name="node"))
    model = fitted(field(12, 3), height, nonlinear=False)
    model.predict(1, covariates=height[::-1])
    with pytest.warns(GPGraphWarning, match="'height' is per node"):
        model.predict(1, covariates=height + 1)


def test_a_short_history_falls_back_on_the_graph():
    truth = field(12, 40, persistence=0.3)
    Y = with_gaps(truth, 0.25)
    hidden = truth.where(Y.isna())
    expected = fitted(Y).predict_distribution()
    assert error(expected.median, hidden) < 0.7 * error(Y.interpolate(limit_direction="both"), hidden)
    assert coverage(expected, hidden) > 0.85


def test_patches_are_nearly_as_good_as_one_model(monkeypatch):
    truth = field(200, 30)
    Y = with_gaps(truth)
    whole = fitted(Y, nonlinear=False)
    for name, value in (("WHOLE_NETWORK", 10), ("_PATCH_CORE", 10), ("_PATCH_HALO", 6)):
        monkeypatch.setattr(prior, name, value)
    parts = fitted(Y, nonlinear=False)
    assert parts.approximations_ == ["The nodes are modelled in 4 overlapping patches."]
    assert error(parts.predict(), truth) < 1.07 * error(whole.predict(), truth)
    draws = parts.sample(1, 400)[:, 0]
    assert np.diag(np.corrcoef(draws.T), 1).min() > 0.4


@pytest.mark.parametrize(
    "values",
    [
        [[1.0, np.nan, 2.0], [np.nan, np.nan, 3.0]],
        [[np.nan, 5.0, np.nan], [np.nan] * 3, [np.nan] * 3],
        np.where(np.eye(40, 3), np.nan, 7.0),
        np.where(np.eye(40, 3), np.nan, 0.0),
        np.where(np.eye(60, 3), np.nan, np.random.default_rng(0).normal(size=(60, 1))),
    ],
    ids=["two rows", "one reading", "constant", "zeros", "copies"],
)
def test_degenerate_tables_get_finite_answers(values):
    model = fitted(np.array(values))
    for X in (None, 3):
        assert np.isfinite(model.predict(X, return_std=True)).all()
        assert np.isfinite(model.sample(X, 2)).all()


def test_units_do_not_matter_and_the_input_is_unchanged():
    Y = with_gaps(np.exp(field(150, 4)))
    before = Y.copy()
    model = fitted(Y, nonlinear=False)
    np.testing.assert_allclose(clone(model).fit(1e6 * Y).predict() / 1e6, model.predict(), rtol=1e-6)
    pd.testing.assert_frame_equal(Y, before)


def test_refusals(monkeypatch):
    Y = field(30, 3)
    for options, message in (({"lags": 0}, "lags"), ({"transform": "cube"}, "transform"), ({"seasons": "x"}, "season")):
        with pytest.raises(InputError, match=message):
            fitted(Y, **options)
    with pytest.raises(InputError, match="two or more times"):
        fitted(Y * np.nan)
    with pytest.raises(InputError, match="needs dates"):
        fitted(Y.to_numpy(), seasons=["daily"])
    with pytest.raises(InputError, match="has no row for most times"):
        fitted(Y, field(30, 1, start="2020-01-01").rename(columns={0: "wind"}))
    with pytest.raises(TooLargeError, match="10,001 nodes"):
        fitted(Y, nodes=10_001)
    monkeypatch.setenv("GPGRAPH_MEMORY_GB", "0.01")
    with pytest.raises(TooLargeError, match="use fewer times"):
        fitted(np.zeros((100_000, 3)))
