"""What the regressor needs to know about each likelihood that is not Gaussian."""

import warnings
from abc import ABC, abstractmethod

import numpy as np
import torch
from gpytorch.constraints import GreaterThan
from gpytorch.likelihoods import Likelihood
from scipy.stats import median_abs_deviation

from gpgraph._hyperparameters import Slot, positive
from gpgraph.data.readings import Measurements, Readings
from gpgraph.errors import GPGraphWarning, InputError, listing
from gpgraph.inference.training import Expectation
from gpgraph.likelihoods import NegativeBinomialLikelihood, PoissonLikelihood, StudentTLikelihood
from gpgraph.models import ExactGraphGP
from gpgraph.predictive.base import Distribution
from gpgraph.predictive.continuous import Normal, as_readings, with_student_noise
from gpgraph.predictive.counts import Counts, log_normal
from gpgraph.transforms import Affine, Transform, standardisation


class Observations(ABC):
    """How readings arise from the signal. `y` is always on the model's scale.

    Attributes:
        takes_exposure: whether `exposure=` has a meaning.
        takes_transform: whether `transform=` has one.
    """

    takes_exposure = False
    takes_transform = False

    @abstractmethod
    def scalings(self, readings: Readings, transformed: np.ndarray) -> list[Affine]:
        """Check the readings, and return the scalings to fit under. The fit with the best bound is kept."""

    @abstractmethod
    def likelihood(self, y: np.ndarray) -> Likelihood:
        """A likelihood at its starting values."""

    def with_prior_readings(self, readings: Readings, y: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """`y` with any prior that takes the form of extra data, and a sentence for each such prior."""
        return y, []

    @abstractmethod
    def sites(self, y: np.ndarray, given: Measurements) -> tuple[np.ndarray, np.ndarray]:
        """Pseudo-readings of the signal and their variances, to start from."""

    @abstractmethod
    def expectation(self, likelihood: Likelihood, y: np.ndarray, given: Measurements) -> Expectation:
        """Each reading's expected log likelihood, as a function of the signal's means and variances."""

    @abstractmethod
    def warn_if_misleading(self, model: ExactGraphGP, likelihood: Likelihood, y: np.ndarray) -> None:
        """Look at the fitted model, and warn if its summaries will mislead."""

    @abstractmethod
    def distribution(
        self, likelihood: Likelihood, signal: Normal, scale: Transform, given: Measurements, latent: bool
    ) -> Distribution:
        """Of new readings or, if `latent`, of their expected values. `scale` maps readings to the model's scale."""

    @abstractmethod
    def draw(
        self,
        likelihood: Likelihood,
        signal: np.ndarray,
        scale: Transform,
        given: Measurements,
        latent: bool,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """As `distribution`, for (draws, points) values of the signal."""


class StudentNoise(Observations):
    """Student-t noise around the signal."""

    _OUTLIER_SCALES = 6  # robust standard deviations from the median
    _REGION_SHARE = 0.03  # more outliers than this may be a region with a level of its own
    _IGNORED_SCALES = 10  # of the noise; a reading this far off has almost no weight
    _IGNORED_SHARE = 0.1

    def scalings(self, readings: Readings, transformed: np.ndarray) -> list[Affine]:
        """Outliers must not set the scale. But many of them may be a region, and then both views are tried."""
        plain = standardisation(transformed)
        spread = float(median_abs_deviation(transformed, scale="normal"))
        robust = Affine(float(np.median(transformed)), spread or plain.scale)
        outliers = np.abs(robust.forward(transformed)) > self._OUTLIER_SCALES
        return [robust, plain] if outliers.mean() > self._REGION_SHARE else [robust]

    def likelihood(self, y: np.ndarray) -> Likelihood:
        """For rounded readings the noise is at least the rounding's, or it would collapse onto their ties."""
        steps = np.diff(np.unique(y.round(9)))
        is_rounded = 0 < len(steps) < len(y) / 2
        floor = max(1e-6, steps.min() ** 2 / 12 if is_rounded else 0.0)
        likelihood = StudentTLikelihood(deg_free_constraint=GreaterThan(2.1), noise_constraint=positive(floor)).double()
        Slot(likelihood, "noise").set(max(0.2, 2 * floor))
        Slot(likelihood, "deg_free").set(4.0)
        return likelihood

    def sites(self, y: np.ndarray, given: Measurements) -> tuple[np.ndarray, np.ndarray]:
        return y, 0.3 + 0.25 * y**2

    def expectation(self, likelihood: Likelihood, y: np.ndarray, given: Measurements) -> Expectation:
        return lambda marginals: likelihood.expected_log_prob(torch.from_numpy(y), marginals)

    def warn_if_misleading(self, model: ExactGraphGP, likelihood: Likelihood, y: np.ndarray) -> None:
        errors = y - model.posterior().mean(model.train_x, model.basis).detach().numpy()
        ignored = int((errors**2 > self._IGNORED_SCALES**2 * likelihood.noise.item()).sum())
        if ignored > max(self._IGNORED_SHARE * len(y), 2):
            warnings.warn(
                f"{ignored:,} of the {len(y):,} readings are taken for outliers and all but ignored. If they are "
                "sound, as in a region with a sharp edge or among many zeros, the intervals are too narrow: use the "
                "Gaussian likelihood.",
                GPGraphWarning,
                stacklevel=4,
            )

    def distribution(
        self, likelihood: Likelihood, signal: Normal, scale: Transform, given: Measurements, latent: bool
    ) -> Distribution:
        if latent:
            return as_readings(signal, scale)
        return as_readings(with_student_noise(signal, likelihood.noise.item(), likelihood.deg_free.item()), scale)

    def draw(
        self,
        likelihood: Likelihood,
        signal: np.ndarray,
        scale: Transform,
        given: Measurements,
        latent: bool,
        rng: np.random.Generator,
    ) -> np.ndarray:
        size = 0.0 if latent else likelihood.noise.item() ** 0.5
        return scale.inverse(signal + size * rng.standard_t(likelihood.deg_free.item(), signal.shape))


class LogRateCounts(Observations):
    """Counts whose expected value is the exposure times the exponential of the signal."""

    takes_exposure = True
    _ROUGH_VARIANCE = 3.0  # of a log rate given the other readings: a factor of 30 either way

    def __init__(self, kind: type[Likelihood]) -> None:
        self._kind = kind

    def scalings(self, readings: Readings, transformed: np.ndarray) -> list[Affine]:
        y = readings.y
        bad = (y < 0) | (y != np.round(y))
        if bad.any():
            raise InputError(
                f"y is {y[bad][0]:g} at node {listing(readings.points.labels[bad][:1])}: counts must be whole and not "
                "negative; give a rate as a count and an exposure."
            )
        if not y.any():
            raise InputError("Every count is zero, which sets no scale for the rate: at least one must be positive.")
        return [Affine()]

    def likelihood(self, y: np.ndarray) -> Likelihood:
        return self._kind().double()

    def with_prior_readings(self, readings: Readings, y: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """Under a flat prior, a category with no events has a rate of exactly 0. Jeffreys' prior adds half a count."""
        exposure = _exposure(readings.measurements, len(y))
        notes = []
        for name, rows in readings.encoder.groups(readings.points.covariates):
            if not readings.y[rows].any():
                y = y + 0.5 * rows * exposure / exposure[rows].sum()
                notes.append(f"every count is zero where {name}, so those readings share half a count")
        return y, notes

    def sites(self, y: np.ndarray, given: Measurements) -> tuple[np.ndarray, np.ndarray]:
        exposure = _exposure(given, len(y))
        pooled_rate = y.sum() / exposure.sum()
        return np.log((y + 1) / (exposure + 1 / pooled_rate)), 1 / (y + 1) + 0.1

    def expectation(self, likelihood: Likelihood, y: np.ndarray, given: Measurements) -> Expectation:
        exposure = torch.from_numpy(_exposure(given, len(y)))
        return lambda marginals: likelihood.expected_log_prob(torch.from_numpy(y), marginals, exposure=exposure)

    def warn_if_misleading(self, model: ExactGraphGP, likelihood: Likelihood, y: np.ndarray) -> None:
        given_others = 1 / model.posterior().precisions().clamp_min(1e-12) - model.known_noise
        if given_others.median() > self._ROUGH_VARIANCE:
            warnings.warn(
                "Neighbouring rates differ by orders of magnitude, as when zeros sit beside large counts. Means and "
                "stds away from the readings then reflect the far tail: rely on the intervals, or model log(1 + y).",
                GPGraphWarning,
                stacklevel=4,
            )

    def distribution(
        self, likelihood: Likelihood, signal: Normal, scale: Transform, given: Measurements, latent: bool
    ) -> Distribution:
        with np.errstate(divide="ignore"):  # with no exposure, the count is certain to be 0
            log_mean = signal.mean + np.log(_exposure(given, len(signal.mean)))
        if latent:
            return log_normal(log_mean, signal.variance)
        return Counts(log_mean, signal.variance, _dispersion(likelihood))

    def draw(
        self,
        likelihood: Likelihood,
        signal: np.ndarray,
        scale: Transform,
        given: Measurements,
        latent: bool,
        rng: np.random.Generator,
    ) -> np.ndarray:
        expected = _exposure(given, signal.shape[1]) * np.exp(signal)
        if latent:
            return expected
        dispersion = _dispersion(likelihood)
        if dispersion:
            expected = rng.gamma(1 / dispersion, expected * dispersion)
        return rng.poisson(expected).astype(float)


def _exposure(given: Measurements, count: int) -> np.ndarray:
    return np.ones(count) if given.exposure is None else given.exposure


def _dispersion(likelihood: Likelihood) -> float:
    return likelihood.dispersion.item() if isinstance(likelihood, NegativeBinomialLikelihood) else 0.0


OBSERVATIONS: dict[str, Observations] = {
    "student-t": StudentNoise(),
    "poisson": LogRateCounts(PoissonLikelihood),
    "negative-binomial": LogRateCounts(NegativeBinomialLikelihood),
}
