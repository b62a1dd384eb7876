"""A normal distribution with one side stretched, for a posterior that is known to be skewed."""

import numpy as np
from scipy import special

from gpgraph._typing import Values
from gpgraph.predictive.base import LEAST_STD, Distribution
from gpgraph.predictive.continuous import Normal

MATCHED_SCORE = 1.96
"""`Skewed.through` matches the median, and the quantiles at this normal score on either side: the 95% interval."""

_MEAN_ROOT = 1.3545308064813155  # E √(1 + z²) for standard normal z
_LARGEST_TANH = 0.9  # of the skew; at 1 the distribution would end abruptly on one side


class Skewed(Distribution):
    """centre + scale · sinh(asinh z + skew) for standard normal z (Jones and Pewsey, 2009)."""

    def __init__(self, centre: Values, scale: Values, skew: Values) -> None:
        self._centre, self._scale, self._skew = np.broadcast_arrays(centre, np.maximum(scale, LEAST_STD), skew)

    @classmethod
    def through(cls, lower: np.ndarray, median: np.ndarray, upper: np.ndarray) -> "Skewed":
        """The distribution with these quantiles at the normal scores -`MATCHED_SCORE`, 0 and `MATCHED_SCORE`."""
        # The quantile at z is centre + scale · (z cosh(skew) + √(1 + z²) sinh(skew)).
        scaled_cosh = np.maximum((upper - lower) / (2 * MATCHED_SCORE), LEAST_STD)
        scaled_sinh = (upper + lower - 2 * median) / (2 * (np.hypot(1, MATCHED_SCORE) - 1))
        skew = np.arctanh(np.clip(scaled_sinh / scaled_cosh, -_LARGEST_TANH, _LARGEST_TANH))
        scale = scaled_cosh / np.cosh(skew)
        return cls(median - scale * np.sinh(skew), scale, skew)

    @property
    def mean(self) -> np.ndarray:
        return self._centre + self._scale * np.sinh(self._skew) * _MEAN_ROOT

    @property
    def variance(self) -> np.ndarray:
        return self._scale**2 * (np.cosh(self._skew) ** 2 + np.sinh(self._skew) ** 2 * (2 - _MEAN_ROOT**2))

    def _score(self, y: Values) -> np.ndarray:
        return np.sinh(np.arcsinh((y - self._centre) / self._scale) - self._skew)

    def cdf(self, y: Values) -> np.ndarray:
        return special.ndtr(self._score(y))

    def log_density(self, y: Values) -> np.ndarray:
        score = self._score(y)
        with np.errstate(invalid="ignore"):
            slope = np.hypot(1, score) / np.hypot(self._scale, y - self._centre)
        return np.where(np.isinf(score), -np.inf, Normal(0.0, 1.0).log_density(score) + np.log(slope))

    def quantile(self, level: Values) -> np.ndarray:
        return self.at_score(special.ndtri(level))

    def at_score(self, score: Values) -> np.ndarray:
        return self._centre + self._scale * np.sinh(np.arcsinh(score) + self._skew)
