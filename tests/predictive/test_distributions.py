"""Each distribution against draws made from its definition, and against its own cdf."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

from gpgraph import GPGraphWarning, InputError
from gpgraph.predictive import Predictive
from gpgraph.predictive.continuous import Mixture, Normal, as_readings, with_student_noise
from gpgraph.predictive.counts import Counts
from gpgraph.predictive.recalibration import learn_shape, recalibrated
from gpgraph.transforms import Affine, Power, SinhArcsinh, YeoJohnson, candidates, choose_transform
from tests.reference import close, slopes

MEAN, STD = np.array([-1.0, 0.3, 1.2]), np.array([0.8, 0.2, 0.5])
SIGNAL = Normal(MEAN, STD**2)
SIZE = (200_000, 3)


def normal(rng):
    return rng.normal(MEAN, STD, SIZE)


CASES = {
    "normal": (SIGNAL, normal),
    "student-noise": (with_student_noise(SIGNAL, 0.25, 7.0), lambda rng: normal(rng) + 0.5 * rng.standard_t(7, SIZE)),
    "mixture": (
        Mixture([SIGNAL, Normal(MEAN + 2, STD**2)], [0.7, 0.3]),
        lambda rng: normal(rng) + 2 * (rng.random(SIZE) < 0.3),
    ),
    "log": (as_readings(SIGNAL, Power(0.0, unit=3.0)), lambda rng: 3 * np.exp(normal(rng))),
    "log1p": (as_readings(SIGNAL, Power(0.0, 1.0)), lambda rng: np.expm1(normal(rng)).clip(0)),
    "sqrt": (as_readings(SIGNAL, Power(0.5).then(Affine(0.0, 2.0))), lambda rng: (1 + normal(rng)).clip(0) ** 2),
    "yeo-johnson": (as_readings(SIGNAL, YeoJohnson(0.5)), lambda rng: YeoJohnson(0.5).inverse(normal(rng))),
    "poisson": (Counts(2 * MEAN, STD**2), lambda rng: rng.poisson(np.exp(MEAN + normal(rng)))),
    "large-counts": (Counts(MEAN + 8, STD**2), lambda rng: rng.poisson(np.exp(8 + normal(rng)))),
    "negative-binomial": (
        Counts(MEAN + 3, STD**2, 0.1),
        lambda rng: rng.negative_binomial(10, 1 / (1 + 0.1 * np.exp(3 + normal(rng)))),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_against_draws(name):
    distribution, simulate = CASES[name]
    draws = np.sort(simulate(np.random.default_rng(0)).astype(float), axis=0)
    spread = draws.std(axis=0)
    close((distribution.mean - draws.mean(axis=0)) / spread, 0, 0.012)
    close(distribution.std / spread, 1, 0.04)
    for level in (0.025, 0.5, 0.975):
        value = distribution.quantile(level)
        close(distribution.cdf(value), (draws <= value).mean(axis=0), 0.005)
        assert (distribution.cdf(value) >= level - 1e-7).all()
        assert (distribution.cdf(value - 1e-5) < level).all()
    ranks = np.linspace(-1, 1, len(draws))[:, None]
    for y in (draws[1000], draws[120_000], draws[-1] + 3):
        expected = np.abs(draws - y).mean(axis=0) - (ranks * draws).mean(axis=0)
        close(distribution.crps(y) / spread, expected / spread, 0.012)


@pytest.mark.parametrize("name", CASES)
def test_the_density_is_the_slope_of_the_cdf(name):
    distribution = CASES[name][0]
    y = distribution.quantile(0.95)
    step = 1.0 if distribution.discrete else 1e-6
    close(np.exp(distribution.log_density(y)) * step / (distribution.cdf(y) - distribution.cdf(y - step)), 1, 2e-3)
    unknown = np.full(3, np.nan)
    assert np.isnan([distribution.cdf(unknown), distribution.log_density(unknown), distribution.crps(unknown)]).all()


def test_a_mean_with_a_floor_is_exact():
    distribution = as_readings(SIGNAL, Power(1.0))
    z = (MEAN + 1) / STD
    close(distribution.mean, STD * (z * stats.norm.cdf(z) + stats.norm.pdf(z)), 1e-8)
    close(distribution.log_density(0.0), stats.norm.logcdf(-z))


def test_the_crps_of_counts_is_the_sum_over_counts():
    distribution, y = Counts(MEAN + 1, STD**2), np.array([0.0, 7.0, 4.0])
    counts = np.arange(400.0)[:, None]
    rates = np.exp(MEAN + 1 + STD * special.ndtri(np.linspace(0, 1, 4002)[1:-1, None, None]))
    cdf = stats.poisson.cdf(counts[:120], rates).mean(axis=0)
    close(distribution.crps(y), ((cdf - (counts[:120] >= y)) ** 2).sum(axis=0), 3e-3)


@pytest.mark.parametrize(
    "transform",
    [
        Affine(1.0, 2.0),
        Power(0.0, 0.5, 2.0),
        Power(1.5),
        YeoJohnson(0.25, 2.0, 3.0),
        Power(0.5).then(SinhArcsinh(0.3, 0.6)),
    ],
)
def test_transforms_invert_and_know_their_slope(transform):
    y = np.array([0.2, 1.0, 7.0])
    close(transform.inverse(transform.forward(y)), y)
    close(np.exp(transform.log_jacobian(y)), np.diag(slopes(transform.forward, y)), 1e-6)


def test_the_choice_of_transform():
    z = np.random.default_rng(0).normal(size=3000)
    assert str(choose_transform("auto", np.exp(z))) == "log"
    assert str(choose_transform("auto", 1e6 * (4 + z) ** 2)) == "sqrt"
    assert str(choose_transform("auto", z)) == str(choose_transform("auto", 10 + z)) == "none"
    assert choose_transform("auto", 10 + z).floor == 0
    assert choose_transform("auto", np.exp(z) - 1).power < 0.5
    assert choose_transform("log", np.floor(np.exp(z))).shift == 1
    for readings in (np.zeros(3), np.array([0.0, 0.0, 5.0]), np.array([2.0, np.nan])):
        assert all(np.isfinite(each.forward(readings[:1])) for each in candidates("auto", readings))
    with pytest.raises(InputError, match="not negative"):
        choose_transform("sqrt", z)


def test_recalibration_only_where_it_is_needed():
    rng = np.random.default_rng(0)
    assert learn_shape(rng.normal(size=2000)) is None
    residuals = rng.gamma(3, size=20_000) / 2 - 1.5
    distribution = recalibrated(np.zeros(1), np.ones(1), learn_shape(residuals[:2000]))
    close([np.mean(residuals < distribution.quantile(level)) for level in (0.025, 0.975)], [0.025, 0.975], 0.012)
    close(integrate.quad(lambda y: np.exp(distribution.log_density(y))[0], -30, 30, points=[0])[0], 1, 1e-6)


def test_labels_decide_where_there_are_any():
    by_node = Predictive(SIGNAL, pd.Index(list("abc"), name="node"))
    close(by_node.cdf(pd.Series(MEAN, list("abc"))[::-1]), 0.5)
    assert by_node.crps(pd.Series({"b": 1.0})).isna().tolist() == [True, False, True]
    with pytest.warns(GPGraphWarning, match="another order"):
        Predictive(SIGNAL, pd.Index([2, 0, 1])).cdf(pd.Series(MEAN))
    with pytest.raises(InputError, match="shape"):
        by_node.cdf([1.0, 2.0])
    places = pd.MultiIndex.from_arrays([list("pqr"), [0.5] * 3], names=["edge", "fraction"])
    close(Predictive(SIGNAL, places).cdf(pd.Series(MEAN, list("pqr"))[::-1]), 0.5)
    table = Predictive(Normal(np.outer([1, 2], MEAN), 1.0), pd.date_range("2024", periods=2), pd.Index(list("abc")))
    close(table.cdf(table.mean.iloc[::-1, ::-1]), 0.5)
    with pytest.raises(InputError, match="cannot be matched"):
        table.cdf(table.mean.reset_index(drop=True))
