"""What leave-one-out residuals say about a fit: whether its intervals hold, and whether it beats a simpler one."""

from dataclasses import replace

import numpy as np
from scipy import special, stats

from gpgraph.estimators.nodes.regression_fit import RegressionFit
from gpgraph.inference.additive import effective_parameters
from gpgraph.predictive.recalibration import learn_shape
from gpgraph.predictive.recalibration import recalibrated as with_shape
from gpgraph.transforms import Affine, Transform

# The interval whose coverage is checked, and the significance at which a miss counts as a need to rescale.
_LEVEL = 0.95
_NORMAL_QUANTILE = float(special.ndtri((1 + _LEVEL) / 2))
_SIGNIFICANCE = 0.1
_FEWEST_RESIDUALS = 40
# Readings that are mostly tied, or constant, must not shrink an interval to nothing.
_LARGEST_RESCALING = 3.0
# With a few dozen readings, one standard error is too small a margin for preferring a richer model.
_DECISIVE_NATS = 4.0


def recalibrated(fit: RegressionFit) -> RegressionFit:
    """The fit with intervals that cover its leave-one-out residuals.

    Those residuals flatter the model, since each reading helped to choose the hyperparameters. With p of them
    determined by m readings, a new reading's variance is larger by about 2p/m (Akaike, 1970).
    """
    factor = 1 + 2 * min(effective_parameters(fit.kernel, fit.likelihood) / len(fit.y), 0.25)
    residuals = fit.left_out()[1] * np.sqrt(factor)
    residuals = residuals[np.isfinite(residuals)]
    if len(residuals) < _FEWEST_RESIDUALS:
        return replace(fit, variance_factor=factor)
    shape = learn_shape(residuals)
    median, rescaling = _rescaling(residuals, shape)
    if shape is not None:
        note = "intervals take the shape of the leave-one-out residuals, which are not normal"
        shape = Affine(median * (1 - rescaling), rescaling).then(shape)
        return replace(fit, residual_shape=shape, approximations=(*fit.approximations, note))
    covered = int((np.abs(residuals) <= _NORMAL_QUANTILE * np.sqrt(factor)).sum())
    if stats.binomtest(covered, len(residuals), _LEVEL).pvalue > _SIGNIFICANCE:
        return replace(fit, variance_factor=factor)
    note = f"intervals are scaled by {rescaling:.2f} to cover the leave-one-out residuals"
    return replace(fit, variance_factor=rescaling**2, approximations=(*fit.approximations, note))


def _rescaling(residuals: np.ndarray, shape: Transform | None) -> tuple[float, float]:
    """The shape's median, and the stretch about it at which intervals cover the residuals.

    People use both the central interval and the mean ± 1.96 standard deviations, so the two count equally.
    """
    standard = with_shape(np.zeros(1), np.ones(1), shape)
    median = float(standard.quantile(0.5)[0])
    central = (standard.quantile((1 - _LEVEL) / 2), standard.quantile((1 + _LEVEL) / 2))
    symmetric = (standard.mean - _NORMAL_QUANTILE * standard.std, standard.mean + _NORMAL_QUANTILE * standard.std)
    needed = [
        (residuals - median) / (np.where(residuals < median, low, high) - median) for low, high in (central, symmetric)
    ]
    # The rank of conformal prediction, at which a new residual is covered with the nominal probability.
    stretch = np.quantile(needed, min(_LEVEL * (1 + 1 / len(residuals)), 1.0), method="higher")
    return median, float(np.clip(stretch, 1 / _LARGEST_RESCALING, _LARGEST_RESCALING))


def earns_its_place(rich: RegressionFit, plain: RegressionFit) -> bool:
    """Whether `rich` predicts left-out readings decisively better than `plain`."""
    with np.errstate(invalid="ignore", divide="ignore"):
        gains = rich.left_out()[0].log_density(rich.y) - plain.left_out()[0].log_density(plain.y)
    extra = effective_parameters(rich.kernel, rich.likelihood) - effective_parameters(plain.kernel, plain.likelihood)
    return is_decisive(gains, extra)


def is_decisive(gains: np.ndarray, parameters: float) -> bool:
    """Whether gains in held-out log density exceed a nat for each further hyperparameter, and one standard error."""
    gains = gains[np.isfinite(gains)]
    if not len(gains):
        return False
    return bool(gains.sum() > max(parameters, 1.0) + gains.std() * np.sqrt(len(gains)) + _DECISIVE_NATS)
