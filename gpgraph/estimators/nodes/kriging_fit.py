"""The fit of a regressor, and how distributions and draws are made from it.

Throughout, `points` are where to predict, `given` holds the exposures or known noise of new readings there, and
`latent` asks for the noiseless signal in place of a new reading.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from gpgraph import _memory
from gpgraph.data.covariates import independent_columns
from gpgraph.data.locations import Points
from gpgraph.data.readings import Measurements, Readings
from gpgraph.errors import InputError
from gpgraph.estimators.kernels import kernel_inputs
from gpgraph.estimators.nodes.base import NodeFit
from gpgraph.likelihoods.gaussian import noise_at
from gpgraph.linalg.dense import randn
from gpgraph.models.exact import ExactGraphGP
from gpgraph.models.posterior import Posterior
from gpgraph.predictive.base import Distribution
from gpgraph.predictive.continuous import Normal, as_readings, copula_covariance, mixture
from gpgraph.predictive.recalibration import recalibrated
from gpgraph.transforms import Affine, Transform

NO_TREND = np.zeros(0, dtype=np.int64)
SIGNS_NOTE = "the readings are all -1 or +1, so they count as two classes and their mean is held at zero"


class Component(NamedTuple):
    """The model at one setting of its hyperparameters. Predictions are a weighted mixture of these."""

    weight: float
    posterior: Posterior
    likelihood: Likelihood


@dataclass(frozen=True, kw_only=True, eq=False)
class KrigingFit(NodeFit):
    """The model scaling(transform(reading)) = trend + Gaussian process + normal noise.

    The left side is called the model's scale.

    Attributes:
        y: the readings.
        measurements: how each was taken, if that is known.
        targets: what the model regresses on. Usually, the readings on the model's scale.
        scaling: standardises the transformed readings. Its centre is one number, or one for each node.
        trend_columns: which of a constant (0) and the encoded covariates (1, 2, ...) are in the trend.
        known_noise: each target's own noise variance, on top of the likelihood's.
        variance_factor: multiplies every variance, where held-out errors have set their size.
        residual_shape: makes a new reading's standardised error normal, where held-out errors show that it is not.
    """

    y: np.ndarray
    measurements: Measurements = Measurements()
    targets: np.ndarray
    transform: Transform = Affine()
    scaling: Affine
    trend_columns: np.ndarray
    known_noise: np.ndarray | None = None
    variance_factor: float = 1.0
    residual_shape: Transform | None = None

    def inputs(self, points: Points) -> tuple[Tensor, Tensor]:
        """The kernel's inputs and the trend's rows."""
        x = kernel_inputs(self.kernel, points.coordinates, points.covariates)
        return x, torch.from_numpy(trend_basis(points)[:, self.trend_columns])

    def to_model_scale(self, points: Points) -> Transform:
        """The map from readings at these points to the scale on which the model is Gaussian."""
        centre = self.scaling.centre
        scaling = Affine(centre[points.rows], self.scaling.scale) if isinstance(centre, np.ndarray) else self.scaling
        return self.transform.then(scaling)

    @property
    def scaled_y(self) -> np.ndarray:
        """The readings on the model's scale."""
        return self.to_model_scale(self.observed).forward(self.y)

    @property
    def unit(self) -> float:
        """The size of one unit of the model's scale, in the units of the transformed readings."""
        return float(self.scaling.scale * self.transform.conventional_scale.scale)

    @cached_property
    def model(self) -> ExactGraphGP:
        """The GPyTorch model of the targets."""
        x, basis = self.inputs(self.observed)
        return ExactGraphGP(x, torch.tensor(self.targets), self.kernel, self.likelihood, basis)

    @cached_property
    def posterior(self) -> Posterior:
        """The posterior at the fitted hyperparameters."""
        return self.model.posterior()

    def components(self) -> Iterator[Component]:
        """The parts of the mixture. They are made one at a time, since each may hold a large factor."""
        yield Component(1.0, self.posterior, self.likelihood)

    @property
    def weights(self) -> np.ndarray:
        """The weights of the components, in order."""
        return np.ones(1)

    @property
    def is_gaussian(self) -> bool:
        """Whether the likelihood is Gaussian. Others are fitted through pseudo-readings, whose model has none."""
        return self.model.likelihood is not None

    @property
    def is_linear(self) -> bool:
        """Whether the readings are jointly normal within each component."""
        return self.is_gaussian and isinstance(self.transform, Affine) and self.residual_shape is None

    def check(self, given: Measurements, latent: bool) -> None:
        """Refuse a description of new readings that does not suit the model."""
        if given.exposure is not None:
            raise InputError("exposure needs a likelihood for counts: leave it out.")

    def noise(self, component: Component, points: Points, mean: np.ndarray, given: Measurements) -> np.ndarray:
        """The noise variances of new readings, on the model's scale, where the signal is `mean`.

        A new reading's own noise is added to the common noise. If it is not given, it is the training readings' median.
        """
        common = noise_at(component.likelihood, self.inputs(points)[0]).detach().numpy()
        if given.noise_std is None:
            return common + (0.0 if self.known_noise is None else np.median(self.known_noise))
        scale = self.to_model_scale(points)
        return common + scaled_noise(scale, scale.inverse(mean), given.noise_std)

    def signal(self, component: Component, points: Points) -> Distribution:
        """One component's posterior of the signal at each point, on the model's scale."""
        mean, variance = component.posterior.marginals(*self.inputs(points))
        return Normal(mean.numpy(), variance.numpy())

    @torch.no_grad()
    def distribution(self, points: Points, given: Measurements, latent: bool) -> Distribution:
        """The predictive distribution at each point, in the readings' units."""
        parts = [self.observe(part, points, self.signal(part, points), given, latent) for part in self.components()]
        return mixture(parts, self.weights)

    def observe(
        self, component: Component, points: Points, signal: Distribution, given: Measurements, latent: bool
    ) -> Distribution:
        """The distribution of readings, given that of the signal on the model's scale."""
        noise = 0.0 if latent else self.noise(component, points, signal.mean, given)
        return self._as_readings(points, signal.mean, signal.variance + noise, latent)

    def _as_readings(self, points: Points, mean: np.ndarray, variance: np.ndarray, latent: bool) -> Distribution:
        shape = None if latent else self.residual_shape
        return as_readings(recalibrated(mean, variance * self.variance_factor, shape), self.to_model_scale(points))

    @torch.no_grad()
    def mean(self, points: Points, given: Measurements, latent: bool) -> np.ndarray:
        """The mean of `distribution`, without the cost of the variances where it does not depend on them."""
        if not self.is_linear:
            return self.distribution(points, given, latent).mean
        means = [component.posterior.mean(*self.inputs(points)).numpy() for component in self.components()]
        return self.to_model_scale(points).inverse(self.weights @ np.array(means))

    @torch.no_grad()
    def joint(self, points: Points, given: Measurements, latent: bool) -> tuple[np.ndarray, np.ndarray]:
        """The (points,) means and the (points, points) covariance, in the readings' units."""
        if not self.is_gaussian:
            raise InputError("return_cov needs the Gaussian likelihood: use sample.")
        count = len(points)
        _memory.require(5.0 * count**2, f"The covariance of {count:,} nodes", "ask for return_std instead")
        inputs = self.inputs(points)
        means = []
        within = np.zeros((count, count))
        for component in self.components():
            signal = component.posterior.mean(*inputs).numpy()
            covariance = component.posterior.covariance(*inputs, *inputs).numpy()
            covariance = (covariance + covariance.T) / 2
            if not latent:
                covariance[np.diag_indices(count)] += self.noise(component, points, signal, given)
            marginals = self._as_readings(points, signal, np.diag(covariance).clip(0.0), latent)
            means.append(marginals.mean)
            within += component.weight * copula_covariance(marginals, covariance)
        mean = self.weights @ np.array(means)
        deviations = np.array(means) - mean
        between = (deviations.T * self.weights) @ deviations
        return mean, within + between

    @torch.no_grad()
    def draw(
        self, points: Points, given: Measurements, latent: bool, count: int, generator: torch.Generator
    ) -> np.ndarray:
        """(count, points) joint draws from `distribution`."""
        _memory.require(4.0 * count * (len(points) + len(self.y)), "Sampling", "ask for fewer samples at a time")
        draws = np.empty((count, len(points)))
        chosen = torch.multinomial(torch.tensor(self.weights), count, replacement=True, generator=generator).numpy()
        for number, component in enumerate(self.components()):
            is_own = chosen == number
            if is_own.any():
                signal = component.posterior.sample(*self.inputs(points), int(is_own.sum()), generator).numpy()
                draws[is_own] = self.observe_draws(component, points, signal, given, latent, generator)
        return draws

    def observe_draws(
        self,
        component: Component,
        points: Points,
        signal: np.ndarray,
        given: Measurements,
        latent: bool,
        generator: torch.Generator,
    ) -> np.ndarray:
        """As `observe`, for (draws, points) values of the signal."""
        mean = component.posterior.mean(*self.inputs(points)).numpy()
        errors = signal - mean
        if not latent:
            noise = self.noise(component, points, mean, given)
            errors += np.sqrt(noise) * randn(generator, *signal.shape).numpy()
            if self.residual_shape is not None:
                std = np.sqrt(self.signal(component, points).variance + noise)
                errors = std * self.residual_shape.inverse(errors / std)
        return self.to_model_scale(points).inverse(mean + errors * self.variance_factor**0.5)

    @torch.no_grad()
    def left_out(self) -> tuple[Distribution, np.ndarray]:
        """The distribution of each reading given all the others, and how many standard deviations off it is."""
        parts = [self.left_out_of(component) for component in self.components()]
        readings = [self._as_readings(self.observed, part.mean, part.variance, latent=False) for part in parts]
        pooled = mixture(parts, self.weights)
        scores = (self.scaled_y - pooled.mean) / np.sqrt(pooled.variance * self.variance_factor)
        if self.residual_shape is not None:
            scores = self.residual_shape.forward(scores)
        return mixture(readings, self.weights), scores

    def left_out_of(self, component: Component) -> Normal:
        """Each target given all the others, on the model's scale."""
        mean, variance = component.posterior.leave_one_out()
        return Normal(mean.numpy(), variance.numpy())

    @torch.no_grad()
    def coefficients(self) -> tuple[list[str], Distribution]:
        """The names and the posterior of the trend's coefficients, in the user's units.

        The constant comes first, and holds where all numeric covariates are 0. The slopes follow.
        """
        slopes = self.trend_columns[self.trend_columns > 0] - 1
        names = [self.encoder.columns[column] for column in slopes]
        # The user's coefficients are shift + to_user @ the model's.
        to_user = np.diag(self.unit / self.encoder.units[slopes])
        shift = np.zeros(len(slopes))
        if 0 in self.trend_columns:
            constant_row = np.append(self.unit, -self.encoder.centres[slopes] @ to_user)
            slope_rows = np.column_stack([np.zeros(len(slopes)), to_user])
            to_user = np.vstack([constant_row, slope_rows])
            shift = np.append(self.transform.conventional_scale.inverse(self.scaling.centre), shift)
            names = ["constant", *names]
        parts = []
        for component in self.components():
            mean = component.posterior.coefficients.numpy()[: len(names)]
            covariance = component.posterior.coefficient_covariance.numpy()[: len(names), : len(names)]
            variance = np.diag(to_user @ covariance @ to_user.T) * self.variance_factor
            parts.append(Normal(shift + to_user @ mean, variance))
        return names, mixture(parts, self.weights)


def trend_basis(points: Points) -> np.ndarray:
    """A column of ones, and then the covariates."""
    return np.column_stack([np.ones(len(points)), points.covariates])


def trend_columns(readings: Readings) -> np.ndarray:
    """The columns of `trend_basis` that the readings can tell apart."""
    return independent_columns(trend_basis(readings.points), ["constant", *readings.encoder.columns])


def are_signs(y: np.ndarray) -> bool:
    """Whether the readings are two classes written as -1 and +1."""
    return bool(np.isin(y, (-1.0, 1.0)).all() and np.ptp(y) > 0)


def scaled_noise(scale: Transform, y: np.ndarray, noise_std: np.ndarray) -> np.ndarray:
    """Standard errors of the readings `y` as variances on the model's scale, by the transform's slope.

    The slope can be infinite at the floor, so it is taken at least one standard error above it.
    """
    with np.errstate(invalid="ignore"):
        variances = (noise_std * np.exp(scale.log_jacobian(np.maximum(y, scale.floor + noise_std)))) ** 2
    return np.where(noise_std > 0, variances, 0.0)
