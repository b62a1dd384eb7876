"""Recalibration: if standardised held-out errors are clearly not standard normal, predictions take their shape."""

import numpy as np
from scipy import optimize

from gpgraph.predictive.base import LEAST_VARIANCE, Distribution
from gpgraph.predictive.continuous import Normal, as_readings
from gpgraph.transforms import Affine, SinhArcsinh, Transform

# A shape has four parameters. It must gain this many nats over the normal: a likelihood ratio test at 1%.
_DECISIVE_NATS = 6.6
_FEWEST_RESIDUALS = 30
# Bounds on the centre, the log scale, the skew and the log tail. Without them, ties and outliers give extreme shapes.
_BOUNDS = [(-1.0, 1.0), (-2.0, 1.0), (-1.0, 1.0), (-0.9, 0.5)]


def _shape(parameters: np.ndarray) -> Transform:
    centre, log_scale, skew, log_tail = parameters.tolist()
    return Affine(centre, float(np.exp(log_scale))).then(SinhArcsinh(skew, float(np.exp(log_tail))))


def learn_shape(residuals: np.ndarray) -> Transform | None:
    """The map that makes standardised held-out residuals standard normal, or None if they need none."""
    residuals = residuals[np.isfinite(residuals)]
    if len(residuals) < _FEWEST_RESIDUALS:
        return None

    def loss(parameters: np.ndarray) -> float:
        shape = _shape(parameters)
        return float(np.mean(shape.forward(residuals) ** 2 / 2 - shape.log_jacobian(residuals)))

    unchanged = np.zeros(len(_BOUNDS))
    best = optimize.minimize(loss, unchanged, method="L-BFGS-B", bounds=_BOUNDS)
    gain = (loss(unchanged) - best.fun) * len(residuals)
    return _shape(best.x) if gain > _DECISIVE_NATS else None


def recalibrated(mean: np.ndarray, variance: np.ndarray, shape: Transform | None) -> Distribution:
    """The distribution of mean + std · r, where `shape.forward(r)` is standard normal.

    A draw from the plain normal becomes one from this through `mean + std * shape.inverse((draw - mean) / std)`.
    """
    if shape is None:
        return Normal(mean, variance)
    standard = Normal(np.zeros(np.shape(mean)), 1.0)
    return as_readings(standard, Affine(mean, np.sqrt(np.maximum(variance, LEAST_VARIANCE))).then(shape))
