"""What leave-one-out predictions say about a fit: whether its intervals hold, and whether it beats a simpler one."""

from dataclasses import replace

import numpy as np
import torch
from gpytorch.priors import LogNormalPrior, NormalPrior
from scipy import special, stats

from gpgraph.estimators.nodes.base import NodeFit
from gpgraph.estimators.nodes.regression_fit import RegressionFit
from gpgraph.inference.objective import priors_of
from gpgraph.predictive import recalibration
from gpgraph.transforms import Affine, Transform

# The interval whose coverage is checked, and the significance at which a wrong coverage calls for rescaling.
_LEVEL = 0.95
_NORMAL_QUANTILE = float(special.ndtri((1 + _LEVEL) / 2))
_SIGNIFICANCE = 0.1
# Fewer residuals say nothing about the tails of a 95% interval.
_FEWEST_RESIDUALS = 40
# Akaike's correction is for few parameters, so it may raise a variance by no more than this factor.
_LARGEST_CORRECTION = 1.5
# Readings that are mostly tied, or constant, must not shrink an interval to nothing.
_LARGEST_STRETCH = 3.0
# With a few dozen readings, one standard error is too small a margin for preferring a richer model.
_DECISIVE_NATS = 4.0


def recalibrated(fit: RegressionFit) -> RegressionFit:
    """The fit with intervals that cover its leave-one-out residuals.

    Those residuals are too small, since each reading helped to choose the hyperparameters. With p of them
    determined by m readings, a new reading's variance is larger by a share of about 2p/m (Akaike, 1970).
    """
    correction = min(1 + 2 * effective_parameters(fit) / len(fit.y), _LARGEST_CORRECTION)
    _, scores = fit.left_out()
    residuals = scores[np.isfinite(scores)] * np.sqrt(correction)
    if len(residuals) < _FEWEST_RESIDUALS:
        return replace(fit, variance_factor=correction)

    shape = recalibration.learn_shape(residuals)
    median, stretch = _median_and_stretch(residuals, shape)
    if shape is not None:
        fit = replace(fit, residual_shape=Affine(median * (1 - stretch), stretch).then(shape))
        return fit.with_notes("intervals take the shape of the leave-one-out residuals, which are not normal")

    covered = int((np.abs(residuals) <= _NORMAL_QUANTILE * np.sqrt(correction)).sum())
    if stats.binomtest(covered, len(residuals), _LEVEL).pvalue > _SIGNIFICANCE:
        return replace(fit, variance_factor=correction)
    fit = replace(fit, variance_factor=stretch**2)
    return fit.with_notes(f"intervals are scaled by {stretch:.2f} to cover the leave-one-out residuals")


def _median_and_stretch(residuals: np.ndarray, shape: Transform | None) -> tuple[float, float]:
    """The shape's median, and the stretch about it at which intervals cover the residuals.

    People use both the central interval and the mean ± 1.96 standard deviations, so the two count equally.
    """
    standard = recalibration.recalibrated(np.zeros(1), np.ones(1), shape)
    median = float(standard.quantile(0.5)[0])
    central = (standard.quantile((1 - _LEVEL) / 2), standard.quantile((1 + _LEVEL) / 2))
    symmetric = (standard.mean - _NORMAL_QUANTILE * standard.std, standard.mean + _NORMAL_QUANTILE * standard.std)
    stretches_to_cover = []
    for lower, upper in (central, symmetric):
        nearer_bound = np.where(residuals < median, lower, upper)
        stretches_to_cover.append((residuals - median) / (nearer_bound - median))
    # As in conformal prediction, this is the quantile at which a new residual is covered with the nominal probability.
    level = min(_LEVEL * (1 + 1 / len(residuals)), 1.0)
    stretch = np.quantile(stretches_to_cover, level, method="higher")
    return median, float(np.clip(stretch, 1 / _LARGEST_STRETCH, _LARGEST_STRETCH))


def predicts_better(rich: RegressionFit, plain: RegressionFit) -> bool:
    """Whether `rich` predicts left-out readings decisively better than `plain`."""
    with np.errstate(invalid="ignore", divide="ignore"):
        gains = rich.left_out()[0].log_density(rich.y) - plain.left_out()[0].log_density(plain.y)
    return is_decisive(gains, rich, plain)


def is_decisive(gains: np.ndarray, rich: NodeFit, plain: NodeFit) -> bool:
    """Whether the gains of `rich` over `plain` in left-out log density, one for each reading, are beyond doubt.

    Their sum must exceed a nat for each further hyperparameter, plus one standard error, plus a fixed margin.
    """
    gains = gains[np.isfinite(gains)]
    if not len(gains):
        return False
    further_parameters = max(effective_parameters(rich) - effective_parameters(plain), 1.0)
    standard_error = gains.std() * np.sqrt(len(gains))
    return bool(gains.sum() > further_parameters + standard_error + _DECISIVE_NATS)


@torch.no_grad()
def effective_parameters(fit: NodeFit) -> float:
    """How many hyperparameters the readings have determined (MacKay, 1992).

    At the mode, each one's squared distance from its prior's centre, in prior standard deviations, is on average the
    share of its prior variance that the readings remove.
    """
    distances = []
    for _, term, slot in priors_of(torch.nn.ModuleList([fit.kernel, fit.likelihood])):
        if slot is not None and slot.raw.requires_grad and isinstance(term.prior, NormalPrior | LogNormalPrior):
            value = slot.get().log() if isinstance(term.prior, LogNormalPrior) else slot.get()
            distances += ((value - term.prior.loc) / term.prior.scale).flatten().tolist()
    return min(float(np.square(distances).sum()), len(distances))
