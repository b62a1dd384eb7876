"""Normal distributions, mixtures, and either of them mapped back through a transform."""

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
from scipy import special

from gpgraph._typing import Values
from gpgraph.predictive.base import LEAST_VARIANCE, Distribution, legendre
from gpgraph.transforms import Affine, Chain, Power, Transform

# Moments are integrated over the normal scores within these limits. The upper one leaves room for a long tail.
_SCORE_RANGE = (-7.0, 9.0)
_MOMENT_POINTS = 40
# For `copula_covariance`: the terms of its series, and the points of the rule that finds their coefficients.
_HERMITE_TERMS = 30
_HERMITE_POINTS = 120
# A grid of log precisions, in about their standard deviations. It reaches far down, as outliers need small ones.
_LOG_PRECISION_GRID = 0.6 * np.arange(-80.0, 10.0)


class Normal(Distribution):
    """Normal distributions with the given means and variances."""

    def __init__(self, mean: Values, variance: Values) -> None:
        self._mean, self._variance = np.broadcast_arrays(np.asarray(mean, float), np.asarray(variance, float))

    @property
    def mean(self) -> np.ndarray:
        return self._mean

    @property
    def variance(self) -> np.ndarray:
        return self._variance

    @cached_property
    def _scale(self) -> np.ndarray:
        return np.sqrt(np.maximum(self._variance, LEAST_VARIANCE))

    def cdf(self, y: Values) -> np.ndarray:
        return special.ndtr((y - self._mean) / self._scale)

    def log_density(self, y: Values) -> np.ndarray:
        with np.errstate(over="ignore"):
            return -(((y - self._mean) / self._scale) ** 2 + np.log(2 * np.pi)) / 2 - np.log(self._scale)

    def quantile(self, level: Values) -> np.ndarray:
        return self.at_score(special.ndtri(level))

    def at_score(self, score: Values) -> np.ndarray:
        return self._mean + self._scale * score

    def crps(self, y: Values) -> np.ndarray:
        density = np.exp(self.log_density(y)) * self._scale
        return (y - self._mean) * (2 * self.cdf(y) - 1) + self._scale * (2 * density - np.pi**-0.5)


class Mixture(Distribution):
    """A mixture of `components` that have the same shape. The `weights` sum to 1, and by default are equal."""

    def __init__(self, components: Sequence[Distribution], weights: Sequence[float] | np.ndarray | None = None) -> None:
        self.components = components
        self.weights = np.full(len(components), 1 / len(components)) if weights is None else np.asarray(weights)
        self.discrete = components[0].discrete

    @property
    def _weighted(self) -> list[tuple[float, Distribution]]:
        return list(zip(self.weights.tolist(), self.components, strict=True))

    @cached_property
    def mean(self) -> np.ndarray:
        return np.asarray(sum(weight * part.mean for weight, part in self._weighted))

    @cached_property
    def variance(self) -> np.ndarray:
        return np.asarray(
            sum(weight * (part.variance + (part.mean - self.mean) ** 2) for weight, part in self._weighted)
        )

    def cdf(self, y: Values) -> np.ndarray:
        return np.minimum(sum(weight * part.cdf(y) for weight, part in self._weighted), 1.0)

    def log_density(self, y: Values) -> np.ndarray:
        terms = (np.log(weight) + part.log_density(y) for weight, part in self._weighted if weight)
        with np.errstate(invalid="ignore"):  # NaN stays NaN
            return reduce(np.logaddexp, terms)

    def quantile(self, level: Values) -> np.ndarray:
        ends = [part.quantile(level) for part in self.components]
        return self._bisect(level, reduce(np.minimum, ends), reduce(np.maximum, ends))


def mixture(components: Sequence[Distribution], weights: Sequence[float] | np.ndarray | None = None) -> Distribution:
    """A `Mixture`, or the component itself if there is only one."""
    return components[0] if len(components) == 1 else Mixture(components, weights)


def with_student_noise(signal: Distribution, noise: float, freedom: float) -> Mixture:
    """A normal signal plus Student-t noise with the squared scale `noise`.

    Such noise is normal with a gamma-distributed precision, so the sum is a mixture over a grid of precisions.
    """
    log_precisions = (2 / freedom) ** 0.5 * _LOG_PRECISION_GRID
    weights = special.softmax(freedom / 2 * (log_precisions - np.exp(log_precisions)))
    parts = [Normal(signal.mean, signal.variance + noise / precision) for precision in np.exp(log_precisions)]
    result = Mixture(parts, weights)
    result.variance = signal.variance + noise * freedom / (freedom - 2)  # the grid would miss some of the tail
    return result


class Transformed(Distribution):
    """Readings whose transform has the distribution `base`.

    The transform's floor is the smallest possible reading, such as 0. All the probability that `base` puts below it
    goes to the floor itself.
    """

    def __init__(self, base: Distribution, transform: Transform) -> None:
        self.base = base
        self.transform = transform

    @cached_property
    def _floor_probability(self) -> np.ndarray:
        floor = self.transform.floor
        if np.isinf(floor) or self._is_plain_log:
            return np.zeros(self.base.mean.shape)
        return self.base.cdf(self.transform.forward(floor))

    @property
    def _is_plain_log(self) -> bool:
        return isinstance(self.transform, Power) and self.transform.power == 0 == self.transform.shift

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance."""
        median = self.at_score(0.0)
        if self._is_plain_log and isinstance(self.base, Normal):
            mean = median * np.exp(self.base.variance / 2)
            return mean, mean**2 * np.expm1(self.base.variance)
        # Sums of deviations from the median lose no digits when the spread is small.
        deviation = self.at_score(_SCORE_RANGE[0]) - median
        first = self._floor_probability * deviation
        second = self._floor_probability * deviation**2
        start = special.ndtri(self._floor_probability).clip(*_SCORE_RANGE)
        if (start == _SCORE_RANGE[0]).all():  # one rule then serves every entry, which is quicker
            start = np.array(_SCORE_RANGE[0])
        for score, width in legendre(start, np.array(_SCORE_RANGE[1]), _MOMENT_POINTS):
            weight = width * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
            deviation = self.at_score(score) - median
            first += weight * deviation
            second += weight * deviation**2
        return median + first, np.maximum(second - first**2, 0.0)

    @property
    def mean(self) -> np.ndarray:
        return self._moments[0]

    @property
    def variance(self) -> np.ndarray:
        return self._moments[1]

    def cdf(self, y: Values) -> np.ndarray:
        floor = self.transform.floor
        inside = np.where(y == floor, self._floor_probability, self.base.cdf(self.transform.forward(y)))
        return np.where(y < floor, 0.0, inside)

    def log_density(self, y: Values) -> np.ndarray:
        floor = self.transform.floor
        with np.errstate(divide="ignore", invalid="ignore"):
            density = self.base.log_density(self.transform.forward(y)) + self.transform.log_jacobian(y)
            inside = np.where(y == floor, np.log(self._floor_probability), density)
        return np.where(y < floor, -np.inf, inside)

    def quantile(self, level: Values) -> np.ndarray:
        return self.transform.inverse(self.base.quantile(level))

    def at_score(self, score: Values) -> np.ndarray:
        return self.transform.inverse(self.base.at_score(score))


def as_readings(distribution: Distribution, transform: Transform) -> Distribution:
    """The distribution of the readings, given that of their transform. Closed forms are kept where they exist."""
    if isinstance(transform, Chain):
        return as_readings(as_readings(distribution, transform.second), transform.first)
    if isinstance(distribution, Mixture):
        result = Mixture([as_readings(part, transform) for part in distribution.components], distribution.weights)
        if isinstance(transform, Affine):
            result.variance = distribution.variance * transform.scale**2  # keeps an exact variance, if it has one
        return result
    if isinstance(distribution, Normal) and isinstance(transform, Affine):
        return Normal(transform.inverse(distribution.mean), distribution.variance * transform.scale**2)
    return Transformed(distribution, transform)


def copula_covariance(marginals: Distribution, normal_covariance: np.ndarray) -> np.ndarray:
    """The (n, n) covariance of values with these marginals, each an increasing function of one of n joint normals.

    Mehler's formula gives it as a power series in the normals' correlation. The part of each variance that the
    truncated series misses goes into one last term, so that the diagonal is exact.
    """
    spread = np.sqrt(np.maximum(np.diag(normal_covariance), LEAST_VARIANCE))
    correlation = (normal_covariance / spread / spread[:, None]).clip(-1.0, 1.0)
    if isinstance(marginals, Normal):
        return correlation * np.outer(marginals.std, marginals.std)
    scores, weights = special.roots_hermitenorm(_HERMITE_POINTS)
    values = marginals.at_score(scores[:, None]) - marginals.mean
    total = np.zeros_like(correlation)
    power = np.ones_like(correlation)
    for order in range(1, _HERMITE_TERMS):
        polynomial = special.eval_hermitenorm(order, scores) / np.sqrt(special.factorial(order))
        coefficients = (weights * polynomial) @ values / weights.sum()
        power *= correlation
        total += np.outer(coefficients, coefficients) * power
    rest = np.sqrt(np.maximum(marginals.variance - np.diag(total), 0.0))
    return total + np.outer(rest, rest) * power * correlation
