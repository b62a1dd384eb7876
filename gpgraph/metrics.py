"""Scores for predictions. Regression scores are in the target's units; lower is better except for coverage."""

from typing import Any

import numpy as np
from scipy.stats import norm

from gpgraph.errors import InputError, check_range

__all__ = ["calibration_error", "coverage", "crps", "nll", "reliability", "rmse", "scores"]


def _residuals(y: Any, mean: Any, std: Any = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """y - mean and std where y is not NaN. Shapes must agree: broadcasting (n,) with (n, 1) scores nonsense."""
    y, mean, std = (np.asarray(values, dtype=float) for values in (y, mean, std))
    if any(values.ndim and values.shape != y.shape for values in (mean, std)):
        raise InputError(f"y has the shape {y.shape}, mean {mean.shape} and std {std.shape}: they must agree.")
    known = ~np.isnan(y)
    residuals, std = (y - mean)[known], np.broadcast_to(std, y.shape)[known]
    if not (known.any() and np.isfinite(residuals).all() and (std > 0).all()):
        raise InputError("Scores need at least one known y, finite means, and standard deviations above zero.")
    return residuals, std


def rmse(y: Any, mean: Any) -> float:
    """Root mean squared error. Like every score here, it skips entries where `y` is NaN."""
    return float(np.sqrt(np.mean(_residuals(y, mean)[0] ** 2)))


def nll(y: Any, mean: Any, std: Any) -> float:
    """Mean negative log density of `y` under normal predictions."""
    residuals, std = _residuals(y, mean, std)
    return float(-norm.logpdf(residuals, scale=std).mean())


def crps(y: Any, mean: Any, std: Any) -> float:
    """Mean continuous ranked probability score of normal predictions."""
    residuals, std = _residuals(y, mean, std)
    z = residuals / std
    return float(np.mean(std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)))


def coverage(y: Any, mean: Any, std: Any, level: float = 0.95) -> float:
    """The share of `y` inside the central normal intervals of probability `level`."""
    check_range("level", level, 0.0, 1.0)
    residuals, std = _residuals(y, mean, std)
    return float(np.mean(np.abs(residuals) <= norm.ppf(0.5 + level / 2) * std))


def scores(y: Any, mean: Any, std: Any) -> dict[str, float]:
    """RMSE, NLL, CRPS and 95% coverage together."""
    return {"rmse": rmse(y, mean)} | {score.__name__: score(y, mean, std) for score in (nll, crps, coverage)}


def reliability(correct: Any, confidence: Any, bins: int = 10) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mean confidence, accuracy and count in each non-empty one of `bins` equal-width bins of confidence."""
    confidence = np.asarray(confidence, dtype=float)
    which = np.clip(np.ceil(confidence * bins).astype(int) - 1, 0, bins - 1)
    count, said, right = (np.bincount(which, w, bins) for w in (None, confidence, np.asarray(correct, dtype=float)))
    used = count > 0
    return said[used] / count[used], right[used] / count[used], count[used]


def calibration_error(correct: Any, confidence: Any, bins: int = 10) -> float:
    """Expected calibration error: the mean gap between confidence and accuracy over `reliability`'s bins."""
    said, right, count = reliability(correct, confidence, bins)
    return float(np.average(np.abs(said - right), weights=count))
