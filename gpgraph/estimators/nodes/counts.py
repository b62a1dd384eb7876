"""Counts of events over an exposure, and of successes in a number of trials."""

import warnings

import numpy as np
import torch
from gpytorch.likelihoods import Likelihood
from scipy import special

from gpgraph.data.readings import Measurements, Readings
from gpgraph.errors import GPGraphWarning, InputError, listing
from gpgraph.estimators.nodes.observations import Observations
from gpgraph.inference.evidence import SiteModel
from gpgraph.inference.planning import Planner
from gpgraph.inference.sites import PerReading
from gpgraph.inference.training import Trained
from gpgraph.kernels import LaplacianSpectralKernel
from gpgraph.likelihoods import BinomialLikelihood, NegativeBinomialLikelihood
from gpgraph.models import ExactGraphGP
from gpgraph.predictive.base import Distribution
from gpgraph.predictive.continuous import Normal, Transformed
from gpgraph.predictive.counts import Counts, LogRate, log_normal
from gpgraph.predictive.proportions import LogOdds, Successes
from gpgraph.transforms import Affine, Power, Transform

# A log rate with a larger variance, given the other readings, is uncertain by over a factor of 30 either way.
_WIDE_VARIANCE = 3.0
_PRIOR_COUNT = 0.5  # what Jeffreys' prior adds
_EXTRA_SITE_VARIANCE = 0.1  # keeps the starting pseudo-readings of large counts from being too confident


class LogRateCounts(Observations):
    """Counts whose expected value is the exposure times the exponential of the signal."""

    takes_exposure = True
    is_log_concave = True

    def __init__(self, kind: type[Likelihood]) -> None:
        self._kind = kind

    def scalings(self, readings: Readings, transformed: np.ndarray) -> list[Affine]:
        y = readings.y
        bad = (y < 0) | (y != np.round(y))
        if bad.any():
            raise InputError(
                f"y is {y[bad][0]:g} at {listing(readings.points.labels[bad][:1])}: counts must be whole and not "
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
                y = y + _PRIOR_COUNT * rows * exposure / exposure[rows].sum()
                notes.append(f"every count is zero where {name}, so those readings share half a count")
        return y, notes

    def sites(self, y: np.ndarray, given: Measurements) -> tuple[np.ndarray, np.ndarray]:
        """Each reading's own log rate, with one event added at the pooled rate so that a zero has a logarithm."""
        exposure = _exposure(given, len(y))
        pooled_rate = y.sum() / exposure.sum()
        return np.log((y + 1) / (exposure + 1 / pooled_rate)), 1 / (y + 1) + _EXTRA_SITE_VARIANCE

    def expectation(self, likelihood: Likelihood, y: np.ndarray, given: Measurements) -> PerReading:
        exposure = torch.from_numpy(_exposure(given, len(y)))
        return lambda marginals: likelihood.expected_log_prob(torch.from_numpy(y), marginals, exposure=exposure)

    def log_likelihood(self, likelihood: Likelihood, y: np.ndarray, given: Measurements, f: np.ndarray) -> np.ndarray:
        exposure = torch.from_numpy(_exposure(given, len(y)))
        return likelihood.log_prob(torch.from_numpy(y), torch.from_numpy(f), exposure).numpy()

    def train(self, sites: SiteModel, planner: Planner, optimize: bool, progress: bool | None) -> Trained:
        """Give every component the prior variance of the largest, and then fit.

        Otherwise an island's variance can be hundreds of times the mainland's, and its rate is barely smoothed.
        """
        spectral = [part for part in sites.covar_module.modules() if isinstance(part, LaplacianSpectralKernel)]
        for part in spectral:
            part.scale_components = True
        trained = super().train(sites, planner, optimize, progress)
        if spectral and _has_unread_component(sites.model, planner.graph.components):
            trained.approximations.append("components with no readings get the largest one's prior variance")
        return trained

    def warn_if_misleading(self, model: ExactGraphGP, likelihood: Likelihood, y: np.ndarray) -> None:
        variance_given_others = 1 / model.posterior().precisions().clamp_min(1e-12) - model.known_noise
        if variance_given_others.median() > _WIDE_VARIANCE:
            warnings.warn(
                "Neighbouring rates differ by orders of magnitude, as when zeros sit beside large counts. Means and "
                "stds away from the readings then reflect the far tail: rely on the intervals, or model log(1 + y).",
                GPGraphWarning,
                stacklevel=4,
            )

    def distribution(
        self, likelihood: Likelihood, signal: Distribution, scale: Transform, given: Measurements, latent: bool
    ) -> Distribution:
        exposure = _exposure(given, len(signal.mean))
        if not isinstance(signal, Normal):
            if latent:
                return Transformed(signal, LogRate(exposure))
            signal = _with_same_rate(signal)
        with np.errstate(divide="ignore"):  # with no exposure, the count is certain to be 0
            log_mean = signal.mean + np.log(exposure)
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


class LogOddsCounts(LogRateCounts):
    """Successes in as many trials as the exposure says, whose log odds are the signal."""

    def __init__(self) -> None:
        super().__init__(BinomialLikelihood)

    def check(self, given: Measurements) -> None:
        trials = _exposure(given, 1)
        if (trials % 1).any():
            raise InputError(
                f"exposure is {trials[trials % 1 > 0][0]:g}, but for the binomial likelihood it is the number of "
                "trials: give whole numbers, or use likelihood='poisson'."
            )

    def scalings(self, readings: Readings, transformed: np.ndarray) -> list[Affine]:
        y = readings.y
        trials = _exposure(readings.measurements, len(y))
        excess = y > trials
        if excess.any():
            raise InputError(
                f"y is {y[excess][0]:g} at {listing(readings.points.labels[excess][:1])}, but the number of trials is "
                f"{trials[excess][0]:g}: give the successes as y, and the trials as exposure."
            )
        if (y == trials).all():
            raise InputError("Every trial is a success, which sets no scale for the odds: at least one must fail.")
        return super().scalings(readings, transformed)

    def with_prior_readings(self, readings: Readings, y: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """A category with no successes shares half a success, and one with no failures shares half a failure."""
        y, notes = super().with_prior_readings(readings, y)
        trials = _exposure(readings.measurements, len(y))
        for name, rows in readings.encoder.groups(readings.points.covariates):
            if (readings.y == trials)[rows].all():
                y = y - _PRIOR_COUNT * rows * trials / trials[rows].sum()
                notes.append(f"every trial is a success where {name}, so those readings share half a failure")
        return y, notes

    def sites(self, y: np.ndarray, given: Measurements) -> tuple[np.ndarray, np.ndarray]:
        """Each reading's own log odds, after adding enough trials at the pooled rate to expect one of each outcome."""
        trials = _exposure(given, len(y))
        pooled = y.sum() / trials.sum()
        added = 1 / min(pooled, 1 - pooled)
        chance = (y + added * pooled) / (trials + added)
        information = trials * chance * (1 - chance) + 0.2  # about one more trial's worth, so that it is never 0
        return special.logit(chance), 1 / information + _EXTRA_SITE_VARIANCE

    def warn_if_misleading(self, model: ExactGraphGP, likelihood: Likelihood, y: np.ndarray) -> None:
        """A proportion is bounded, so a wide posterior does not distort its mean."""

    def distribution(
        self, likelihood: Likelihood, signal: Distribution, scale: Transform, given: Measurements, latent: bool
    ) -> Distribution:
        trials = _exposure(given, len(signal.mean))
        return Transformed(signal, LogOdds(trials)) if latent else Successes(signal, trials)

    def draw(
        self,
        likelihood: Likelihood,
        signal: np.ndarray,
        scale: Transform,
        given: Measurements,
        latent: bool,
        rng: np.random.Generator,
    ) -> np.ndarray:
        trials = _exposure(given, signal.shape[1])
        chance = special.expit(signal)
        return trials * chance if latent else rng.binomial(trials.astype(np.int64), chance).astype(float)


def _has_unread_component(model: ExactGraphGP, components: np.ndarray) -> bool:
    read_nodes = model.train_x[:, 0].long().numpy()
    return len(np.unique(components[read_nodes])) < components.max() + 1


def _with_same_rate(signal: Distribution) -> Normal:
    """The normal signal whose exponential has the mean and variance that this one's has."""
    rate = Transformed(signal, Power(0.0))
    variance = np.log1p(rate.variance / rate.mean**2)
    return Normal(np.log(rate.mean) - variance / 2, variance)


def _exposure(given: Measurements, count: int) -> np.ndarray:
    return np.ones(count) if given.exposure is None else given.exposure


def _dispersion(likelihood: Likelihood) -> float:
    return likelihood.dispersion.item() if isinstance(likelihood, NegativeBinomialLikelihood) else 0.0
