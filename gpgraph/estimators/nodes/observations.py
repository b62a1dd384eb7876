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
from gpgraph.errors import GPGraphWarning
from gpgraph.inference.evidence import SiteModel, VariationalSites
from gpgraph.inference.planning import Planner
from gpgraph.inference.sites import PerReading
from gpgraph.inference.training import Trained, train
from gpgraph.likelihoods import StudentTLikelihood
from gpgraph.models import ExactGraphGP
from gpgraph.predictive.base import Distribution
from gpgraph.predictive.continuous import as_readings, with_student_noise
from gpgraph.transforms import Affine, Transform, standardisation


class Observations(ABC):
    """How readings arise from the signal.

    In every method, `y` holds the readings on the model's scale, and `given` their exposures or detection limits.

    Attributes:
        takes_exposure: whether `exposure=` has a meaning.
        takes_transform: whether `transform=` has a meaning.
        takes_limits: whether a reading may be a detection limit.
        is_log_concave: whether the log likelihood is concave, so that the signal's posterior has one peak.
    """

    takes_exposure = False
    takes_transform = False
    takes_limits = False
    is_log_concave = False

    def check(self, given: Measurements) -> None:  # noqa: B027 (most likelihoods have nothing to add)
        """Refuse measurements that this likelihood takes in general, but not with these values."""

    def transforms(self, name: str | None, readings: Readings) -> list[Transform]:
        """The transforms to fit under for `transform=name`. The fit with the best bound is kept."""
        return [Affine()]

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
    def expectation(self, likelihood: Likelihood, y: np.ndarray, given: Measurements) -> PerReading:
        """Each reading's expected log likelihood, as a function of the signal's means and variances."""

    def log_likelihood(self, likelihood: Likelihood, y: np.ndarray, given: Measurements, f: np.ndarray) -> np.ndarray:
        """The log likelihood of each reading, given the (..., readings) signal `f`."""
        return likelihood(torch.from_numpy(f)).log_prob(torch.from_numpy(y)).numpy()

    def site_model(self, model: ExactGraphGP, likelihood: Likelihood, y: np.ndarray, given: Measurements) -> SiteModel:
        """The regression on pseudo-readings, joined to the readings that they stand for."""
        return VariationalSites(model, likelihood, self.expectation(likelihood, y, given))

    def train(self, sites: SiteModel, planner: Planner, optimize: bool, progress: bool | None) -> Trained:
        """Fit the pseudo-readings in place, and if `optimize` the hyperparameters too."""
        return train(sites.model, sites.likelihood, planner, sites.per_reading, optimize, progress)

    def warn_if_misleading(self, model: ExactGraphGP, likelihood: Likelihood, y: np.ndarray) -> None:  # noqa: B027
        """Look at the fitted model, and warn if its summaries will mislead."""

    @abstractmethod
    def distribution(
        self, likelihood: Likelihood, signal: Distribution, scale: Transform, given: Measurements, latent: bool
    ) -> Distribution:
        """The distribution of new readings or, if `latent`, of their expected values.

        `signal` is on the model's scale, and `scale` maps readings to that scale.
        """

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
    _IGNORED_SHARE = 0.1  # to ignore more of the readings than this is worth a warning
    _FEWEST_DEGREES = 2.1  # of freedom; with 2 or fewer, the noise has no variance

    def scalings(self, readings: Readings, transformed: np.ndarray) -> list[Affine]:
        """A scale that outliers do not affect. If they are many they may be real, and the usual scale is tried too."""
        plain = standardisation(transformed)
        spread = float(median_abs_deviation(transformed, scale="normal"))
        robust = Affine(float(np.median(transformed)), spread or plain.scale)
        outliers = np.abs(robust.forward(transformed)) > self._OUTLIER_SCALES
        return [robust, plain] if outliers.mean() > self._REGION_SHARE else [robust]

    def likelihood(self, y: np.ndarray) -> Likelihood:
        """For rounded readings the noise is at least the rounding's, or it would collapse onto their ties."""
        steps = np.diff(np.unique(y.round(9)))
        is_rounded = 0 < len(steps) < len(y) / 2
        rounding_variance = steps.min() ** 2 / 12 if is_rounded else 0.0
        floor = max(1e-6, rounding_variance)
        likelihood = StudentTLikelihood(
            deg_free_constraint=GreaterThan(self._FEWEST_DEGREES), noise_constraint=positive(floor)
        ).double()
        Slot(likelihood, "noise").set(max(0.2, 2 * floor))
        Slot(likelihood, "deg_free").set(4.0)
        return likelihood

    def sites(self, y: np.ndarray, given: Measurements) -> tuple[np.ndarray, np.ndarray]:
        """The further a reading is from the centre, the less it is trusted at the start."""
        return y, 0.3 + 0.25 * y**2

    def expectation(self, likelihood: Likelihood, y: np.ndarray, given: Measurements) -> PerReading:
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
        self, likelihood: Likelihood, signal: Distribution, scale: Transform, given: Measurements, latent: bool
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
