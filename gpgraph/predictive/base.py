"""What every predictive distribution offers, and the numerical rules for those that have no closed form."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy import special

from gpgraph._typing import Values

# These stand in for a spread of zero, which would leave densities undefined.
LEAST_STD = 1e-150
LEAST_VARIANCE = 1e-300

# A normal score z stands for the quantile at the level Φ(z). Beyond this one, Φ(z) loses its digits to rounding.
_LARGEST_SCORE = 7.0
# The CRPS is integrated piece by piece, between the quantiles at these normal scores.
_KNOT_SCORES = (-6.0, -4.0, -3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0, 4.0, 6.0)
_POINTS_PER_PIECE = 8
_CELLS_PER_PIECE = 16  # for counts
# Bisection ends once its bracket holds this share of the tail's probability. Linear interpolation does the rest.
_BRACKET_SHARE = 1e-4
_MOST_HALVINGS = 200

Rule = Iterator[tuple[np.ndarray, np.ndarray]]  # the points and weights of a quadrature


class Distribution(ABC):
    """An array of distributions, one for each entry. Arguments are broadcast against it."""

    discrete = False

    @property
    @abstractmethod
    def mean(self) -> np.ndarray:
        """The expected values."""

    @property
    @abstractmethod
    def variance(self) -> np.ndarray:
        """The variances."""

    @abstractmethod
    def cdf(self, y: Values) -> np.ndarray:
        """The probability of a value of at most `y`."""

    @abstractmethod
    def log_density(self, y: Values) -> np.ndarray:
        """The log density at `y`, or the log probability where `y` has a probability of its own."""

    @abstractmethod
    def quantile(self, level: Values) -> np.ndarray:
        """The smallest value whose `cdf` reaches `level`."""

    @property
    def std(self) -> np.ndarray:
        """The standard deviations."""
        return np.sqrt(self.variance)

    def at_score(self, score: Values) -> np.ndarray:
        """The quantile at the level Φ(score). Subclasses with a closed form use it, to reach the far tails."""
        return self.quantile(special.ndtr(np.clip(score, -_LARGEST_SCORE, _LARGEST_SCORE)))

    def crps(self, y: Values) -> np.ndarray:
        """The continuous ranked probability score, ∫ (F(x) - [x ≥ y])² dx."""
        knots = np.broadcast_arrays(y, *(self.at_score(score) for score in _KNOT_SCORES))
        edges = np.sort(knots, axis=0)
        total = np.zeros(edges.shape[1:])
        for low, high in zip(edges[:-1], edges[1:], strict=True):
            rule = _whole_cells(low, high) if self.discrete else legendre(low, high, _POINTS_PER_PIECE)
            for point, width in rule:
                total += width * (self.cdf(point) - (low >= y)) ** 2
        return np.where(np.isnan(y), np.nan, total)

    def _bisect(self, level: Values, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The quantile, given that it lies between `low` and `high`."""
        cdf_low = self.cdf(low)
        cdf_high = self.cdf(high)
        high = np.where(cdf_low >= level, low, high)
        tolerance = _BRACKET_SHARE * np.minimum(level, 1 - np.asarray(level))
        for _ in range(_MOST_HALVINGS):
            middle = np.floor((low + high) / 2) if self.discrete else (low + high) / 2
            unsettled = (low < middle) & (middle < high)
            if not self.discrete:
                unsettled &= cdf_high - cdf_low > tolerance
            if not unsettled.any():
                break
            cdf_middle = self.cdf(middle)
            reached = unsettled & (cdf_middle >= level)
            short = unsettled & (cdf_middle < level)
            high = np.where(reached, middle, high)
            cdf_high = np.where(reached, cdf_middle, cdf_high)
            low = np.where(short, middle, low)
            cdf_low = np.where(short, cdf_middle, cdf_low)
        if self.discrete:
            return high + 0.0  # adding zero turns -0.0 into 0.0
        fraction = (level - cdf_low) / np.maximum(cdf_high - cdf_low, 1e-300)
        return low + (high - low) * fraction.clip(0.0, 1.0)


def legendre(low: np.ndarray, high: np.ndarray, count: int) -> Rule:
    """The points and weights of the Gauss-Legendre rule from `low` to `high`."""
    half = (high - low) / 2
    for point, weight in zip(*special.roots_legendre(count), strict=True):
        yield low + half * (point + 1), half * weight


def _whole_cells(low: np.ndarray, high: np.ndarray) -> Rule:
    """A midpoint rule for a function that steps at whole numbers. It is exact on a short range."""
    start = low
    for cell in range(1, _CELLS_PER_PIECE + 1):
        share = cell / _CELLS_PER_PIECE
        end = high if share == 1 else np.maximum(np.floor(low + (high - low) * share), start)
        if (end > start).any():
            # Of the two whole numbers nearest the middle, take each in turn, so that their errors cancel.
            yield np.maximum(np.floor((start + end - cell % 2) / 2), np.floor(start)), end - start
        start = end
