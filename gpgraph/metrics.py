"""Scores for predictions. Regression scores are in the readings' units, and skip entries where `y` is NaN.

A prediction is a `Predictive`, as from `predict_distribution`, or the means and standard deviations of normal ones.
"""

import warnings

import numpy as np
import pandas as pd

from gpgraph._typing import Numbers
from gpgraph.errors import GPGraphWarning, InputError, check_range
from gpgraph.graphs.alignment import is_shuffled
from gpgraph.predictive import Predictive
from gpgraph.predictive.base import Distribution
from gpgraph.predictive.continuous import Normal

__all__ = ["calibration_error", "coverage", "crps", "nll", "reliability", "rmse", "scores"]

_ROUNDING = 1e-6  # a computed probability may exceed 1 by this much


def _paired(y: Numbers, mean: "Numbers | Predictive", std: "Numbers | None") -> tuple[np.ndarray, Distribution]:
    """The readings and their distributions. Shapes must agree: broadcasting (n,) with (n, 1) scores nonsense."""
    if isinstance(mean, Predictive):
        if std is not None:
            message = "std is ignored, as a Predictive has its own. To give an interval's probability, write level=."
            warnings.warn(message, GPGraphWarning, stacklevel=3)
        readings = mean._aligned(y)
        distribution = mean._distribution
    elif std is None:
        raise InputError("This score needs std beside the means, or the result of predict_distribution in their place.")
    else:
        _check_labels(y, mean, std)
        readings = np.asarray(y, dtype=float)
        means = np.asarray(mean, dtype=float)
        stds = np.asarray(std, dtype=float)
        if any(values.ndim and values.shape != readings.shape for values in (means, stds)):
            raise InputError(
                f"y has the shape {readings.shape}, mean {means.shape} and std {stds.shape}: they must agree."
            )
        if not ((stds > 0) | np.isnan(readings)).all():
            raise InputError("Scores need standard deviations above zero.")
        distribution = Normal(means, stds**2)
    known = ~np.isnan(readings)
    if not (known.any() and np.isfinite(readings - distribution.mean)[known].all()):
        raise InputError("Scores need at least one known y, and finite means.")
    return readings, distribution


def _check_labels(y: Numbers, *predictions: Numbers) -> None:
    """Means are matched to `y` by position, which is wrong if both carry the same labels in different orders."""
    for values in predictions:
        if isinstance(y, pd.Series | pd.DataFrame) and type(values) is type(y):
            for own, other in zip(y.axes, values.axes, strict=True):  # type: ignore[union-attr]
                if is_shuffled(own, other):
                    message = "y has the predictions' labels in another order, and is matched by position: reindex it."
                    warnings.warn(message, GPGraphWarning, stacklevel=4)


def _average(values: np.ndarray, readings: np.ndarray) -> float:
    return float(np.mean(values[~np.isnan(readings)]))


def rmse(y: Numbers, mean: "Numbers | Predictive") -> float:
    """The root mean squared error.

    Args:
        y: the readings, of any shape, with NaN where there is none.
        mean: the predicted means, of the same shape, or a `Predictive`.

    Returns:
        The error, in the readings' units. Lower is better.
    """
    readings, distribution = _paired(y, mean, None if isinstance(mean, Predictive) else 1.0)  # the spread plays no part
    return _average((readings - distribution.mean) ** 2, readings) ** 0.5


def nll(y: Numbers, mean: "Numbers | Predictive", std: "Numbers | None" = None) -> float:
    """The mean negative log predictive density.

    Args:
        y: the readings, of any shape, with NaN where there is none.
        mean: a `Predictive`, or the means of normal predictions, in the shape of `y`.
        std: the standard deviations of normal predictions. Leave it out with a `Predictive`.

    Returns:
        The score. Lower is better.
    """
    readings, distribution = _paired(y, mean, std)
    return -_average(distribution.log_density(readings), readings)


def crps(y: Numbers, mean: "Numbers | Predictive", std: "Numbers | None" = None) -> float:
    """The mean continuous ranked probability score, which is the absolute error if a prediction has no spread.

    Args:
        y: the readings, of any shape, with NaN where there is none.
        mean: a `Predictive`, or the means of normal predictions, in the shape of `y`.
        std: the standard deviations of normal predictions. Leave it out with a `Predictive`.

    Returns:
        The score. Lower is better.
    """
    readings, distribution = _paired(y, mean, std)
    return _average(distribution.crps(readings), readings)


def coverage(y: Numbers, mean: "Numbers | Predictive", std: "Numbers | None" = None, level: float = 0.95) -> float:
    """The share of the readings that lie inside their central intervals.

    Args:
        y: the readings, of any shape, with NaN where there is none.
        mean: a `Predictive`, or the means of normal predictions, in the shape of `y`.
        std: the standard deviations of normal predictions. Leave it out with a `Predictive`.
        level: the probability of each interval.

    Returns:
        The share, which should be near `level`. For small counts it is higher, since their intervals are whole numbers.
    """
    check_range("level", level, 0.0, 1.0)
    readings, distribution = _paired(y, mean, std)
    lower = distribution.quantile(0.5 - level / 2)
    upper = distribution.quantile(0.5 + level / 2)
    return _average((lower <= readings) & (readings <= upper), readings)


def scores(y: Numbers, mean: "Numbers | Predictive", std: "Numbers | None" = None) -> dict[str, float]:
    """The four regression scores together.

    Args:
        y: the readings, of any shape, with NaN where there is none.
        mean: a `Predictive`, or the means of normal predictions, in the shape of `y`.
        std: the standard deviations of normal predictions. Leave it out with a `Predictive`.

    Returns:
        `rmse`, `nll`, `crps`, and the `coverage` of 95% intervals.

    Example:
        >>> import gpgraph
        >>> gpgraph.metrics.scores([1.0, 3.0], [2.0, 2.0], 1.0)["rmse"]
        1.0
    """
    return {
        "rmse": rmse(y, mean),
        "nll": nll(y, mean, std),
        "crps": crps(y, mean, std),
        "coverage": coverage(y, mean, std),
    }


def reliability(correct: Numbers, confidence: Numbers, bins: int = 10) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How often a classifier is right, by how sure it was.

    Args:
        correct: (n,) whether each predicted class is the true one.
        confidence: (n,) the probability that the classifier gave to each predicted class.
        bins: the number of equal bins of confidence.

    Returns:
        Three arrays with an entry for each bin that is not empty: its mean confidence, its accuracy and its count.
    """
    correct = np.asarray(correct, dtype=float)
    confidence = np.asarray(confidence, dtype=float)
    if confidence.ndim != 1 or correct.shape != confidence.shape:
        raise InputError(
            f"correct has the shape {correct.shape} and confidence {confidence.shape}: give one value of each for "
            "every prediction, such as probabilities.max(axis=1) for confidence."
        )
    if ((confidence < 0) | (confidence > 1 + _ROUNDING) | (correct < 0) | (correct > 1)).any():
        raise InputError("confidence must hold probabilities, and correct True or False, as from predicted == truth.")
    which = np.clip(np.ceil(confidence * bins).astype(int) - 1, 0, bins - 1)
    count = np.bincount(which, minlength=bins)
    claimed = np.bincount(which, confidence, bins)
    right = np.bincount(which, correct, bins)
    used = count > 0
    return claimed[used] / count[used], right[used] / count[used], count[used]


def calibration_error(correct: Numbers, confidence: Numbers, bins: int = 10) -> float:
    """The expected calibration error: the mean gap between confidence and accuracy over the bins of `reliability`.

    Args:
        correct: (n,) whether each predicted class is the true one.
        confidence: (n,) the probability that the classifier gave to each predicted class.
        bins: the number of equal bins of confidence.

    Returns:
        The score, from 0 to 1. Lower is better.
    """
    claimed, right, count = reliability(correct, confidence, bins)
    return float(np.average(np.abs(claimed - right), weights=count))
