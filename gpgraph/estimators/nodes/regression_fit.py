"""The fit of `GraphGPRegressor`: kriging on any solver, under any likelihood, averaged over hyperparameters."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from scipy import special

from gpgraph.data.locations import Domain, Points
from gpgraph.data.readings import Measurements, Readings
from gpgraph.errors import InputError
from gpgraph.estimators.nodes.counts import LogOddsCounts, LogRateCounts
from gpgraph.estimators.nodes.kriging_fit import Component, KrigingFit
from gpgraph.estimators.nodes.limits import DetectionLimits
from gpgraph.estimators.nodes.observations import Observations, StudentNoise
from gpgraph.inference.draws import Draws
from gpgraph.inference.tilting import tilted
from gpgraph.likelihoods import NegativeBinomialLikelihood, PoissonLikelihood
from gpgraph.models import ExactGraphGP, MarkovGraphGP
from gpgraph.models.kriging import Kriging
from gpgraph.predictive.base import LEAST_STD, Distribution
from gpgraph.predictive.continuous import Normal, mixture

OBSERVATIONS: dict[str, Observations] = {
    "student-t": StudentNoise(),
    "poisson": LogRateCounts(PoissonLikelihood),
    "negative-binomial": LogRateCounts(NegativeBinomialLikelihood),
    "binomial": LogOddsCounts(),
    "censored": DetectionLimits(),
}

# A reading that only a slope of its own explains, such as the one reading of a category, cannot be predicted from the
# others. Its signal then gets this variance, which is vague for standardised readings and for log rates alike.
_UNINFORMED_VARIANCE = 25.0
_TAIL = 1e-15  # probabilities are kept this far from 0 and 1, so that their normal scores are finite


@dataclass(frozen=True, eq=False)
class Setting:
    """One setting of the hyperparameters, its weight in the predictions, and the targets that go with it."""

    weight: float
    kernel: Kernel
    likelihood: Likelihood
    targets: np.ndarray
    known_noise: np.ndarray | None


@dataclass(frozen=True, kw_only=True, eq=False)
class RegressionFit(KrigingFit):
    """A `KrigingFit` that may have another likelihood, and may average over its hyperparameters.

    If the likelihood is not Gaussian, `targets` are pseudo-readings and `known_noise` is their variances: a Gaussian
    regression on them has the posterior that approximates the true one.

    Attributes:
        graph: may be a `MetricGraph`.
        likelihood_name: "gaussian", or a key of `OBSERVATIONS`.
        needs_exposure: whether the counts came with exposures, so that new ones must too.
        draws: of the hyperparameters, from NUTS or SVI. Predictions then average over them.
        settings: weighted settings of the hyperparameters to average over instead.
    """

    graph: Domain  # type: ignore[assignment]
    likelihood_name: str = "gaussian"
    needs_exposure: bool = False
    draws: Draws | None = None
    settings: tuple[Setting, ...] = ()

    @property
    def observations(self) -> Observations | None:
        """How the readings arise, or None if they are Gaussian."""
        return OBSERVATIONS.get(self.likelihood_name)

    def model_at(self, setting: Setting) -> ExactGraphGP:
        """The GPyTorch model at one setting of the hyperparameters."""
        kind = MarkovGraphGP if self.solver == "sparse" else ExactGraphGP
        x, basis = self.inputs(self.observed)
        likelihood = setting.likelihood if self.observations is None else None
        known_noise = None if setting.known_noise is None else torch.tensor(setting.known_noise)
        return kind(x, torch.tensor(setting.targets), setting.kernel, likelihood, basis, known_noise)

    @cached_property
    def model(self) -> ExactGraphGP:
        return self.model_at(Setting(1.0, self.kernel, self.likelihood, self.targets, self.known_noise))

    @property
    def weights(self) -> np.ndarray:
        if self.draws is not None:
            count = len(self.draws.thinned())
            return np.full(count, 1 / count)
        return np.array([setting.weight for setting in self.settings] or [1.0])

    def components(self) -> Iterator[Component]:
        if self.draws is not None:
            for weight, model in zip(self.weights, self.draws.models(self.model), strict=True):
                yield Component(weight, model.posterior(), model.likelihood)
        elif self.settings:
            for setting in self.settings:
                yield Component(setting.weight, self.model_at(setting).posterior(), setting.likelihood)
        else:
            yield from super().components()

    @cached_property
    def modelled_y(self) -> np.ndarray:
        """The readings as the likelihood takes them: on the model's scale, with any prior in the form of data."""
        y = self.scaled_y
        if self.observations is None:
            return y
        readings = Readings(self.observed, self.encoder, self.y, self.measurements)
        return self.observations.with_prior_readings(readings, y)[0]

    def signal(self, component: Component, points: Points) -> Distribution:
        """After integration, the posterior at a place with readings has the skew of their likelihood."""
        normal = super().signal(component, points)
        setting = self._skewed_setting(component)
        if setting is None or setting.known_noise is None or self.observations is None:
            return normal
        # Points with the same inputs are one place, and get the same number.
        both = self.observed.followed_by(points)
        places = np.unique(np.hstack([both.coordinates, both.covariates]), axis=0, return_inverse=True)[1].ravel()
        read_places, new_places = np.split(places, [len(self.observed)])
        sites = Normal(setting.targets, setting.known_noise)
        exact = partial(self.observations.log_likelihood, setting.likelihood, self.modelled_y, self.measurements)
        return tilted(Normal(normal.mean, normal.variance), new_places, read_places, sites, exact)

    def _skewed_setting(self, component: Component) -> Setting | None:
        """The component's setting if its marginals are corrected for skew, and otherwise None."""
        if self.observations is None or not self.observations.is_log_concave:
            return None
        return next((setting for setting in self.settings if setting.likelihood is component.likelihood), None)

    @torch.no_grad()
    def profile_log_likelihood(self, values: np.ndarray) -> float:
        """The log likelihood of other values at the same points, with this fit's correlations and their best scale."""
        targets = torch.from_numpy(values - values.mean())
        misfit = targets @ Kriging(self.posterior.solver, targets, self.model.basis).weights()
        return -len(values) / 2 * float(misfit.clamp_min(1e-300).log())

    @cached_property
    def posterior(self) -> Kriging:
        return self.model.posterior()

    def check(self, given: Measurements, latent: bool) -> None:
        check_measurements(self.observations, given)
        if self.needs_exposure and given.exposure is None and not latent:
            raise InputError("The model was fitted with exposures: pass exposure=, or latent=True for the bare rate.")

    def noise(self, component: Component, points: Points, mean: np.ndarray, given: Measurements) -> np.ndarray:
        if self.observations is None or self.known_noise is None:
            return super().noise(component, points, mean, given)
        return np.full(len(points), np.median(self.known_noise))

    def observe(
        self, component: Component, points: Points, signal: Distribution, given: Measurements, latent: bool
    ) -> Distribution:
        if self.observations is None:
            return super().observe(component, points, signal, given, latent)
        return self.observations.distribution(component.likelihood, signal, self.to_model_scale(points), given, latent)

    def observe_draws(
        self,
        component: Component,
        points: Points,
        signal: np.ndarray,
        given: Measurements,
        latent: bool,
        generator: torch.Generator,
    ) -> np.ndarray:
        if self.observations is None:
            return super().observe_draws(component, points, signal, given, latent, generator)
        if self._skewed_setting(component) is not None:  # each draw keeps its quantile
            normal = super().signal(component, points)
            scores = (signal - normal.mean) / normal.std.clip(LEAST_STD)
            signal = self.signal(component, points).at_score(scores)
        rng = np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))
        return self.observations.draw(component.likelihood, signal, self.to_model_scale(points), given, latent, rng)

    @torch.no_grad()
    def left_out(self) -> tuple[Distribution, np.ndarray]:
        """If the likelihood is not Gaussian, a reading is left out by dropping its pseudo-reading."""
        if self.observations is None:
            return super().left_out()
        if self.needs_exposure and self.measurements.exposure is None:
            raise InputError("This model was saved without its exposures, which leave-one-out needs: fit it again.")
        site_variances = [setting.known_noise for setting in self.settings] or [self.known_noise]
        parts = []
        for component, site_variance in zip(self.components(), site_variances, strict=True):
            target = self.left_out_of(component)
            informed = np.isfinite(target.mean)
            mean = np.where(informed, target.mean, self.targets)
            variance = np.where(informed, (target.variance - site_variance).clip(1e-12), _UNINFORMED_VARIANCE)
            parts.append(self.observe(component, self.observed, Normal(mean, variance), self.measurements, False))
        distribution = mixture(parts, self.weights)
        return distribution, self._normal_scores(distribution)

    def _normal_scores(self, distribution: Distribution) -> np.ndarray:
        """Where each reading lies in its distribution, as a standard normal quantile.

        A count or a detection limit stands for a range of probabilities, and gets the middle of that range.
        """
        share_below = distribution.cdf(self.y)
        if distribution.discrete:
            share_below = (share_below + distribution.cdf(self.y - 1)) / 2
        if self.measurements.below_limit is not None:
            share_below = np.where(self.measurements.below_limit, share_below / 2, share_below)
        return special.ndtri(share_below.clip(_TAIL, 1 - _TAIL))


def check_measurements(observations: Observations | None, given: Measurements) -> None:
    """Refuse exposures, known noise or detection limits where the likelihood has no use for them."""
    if given.exposure is not None and not (observations and observations.takes_exposure):
        raise InputError("exposure needs a likelihood for counts: leave it out, or use likelihood='poisson'.")
    if given.noise_std is not None and observations is not None:
        raise InputError("noise_std needs the Gaussian likelihood: leave it out.")
    if given.below_limit is not None and not (observations and observations.takes_limits):
        raise InputError("Readings below a detection limit, such as '<0.5', need likelihood='censored'.")
    if observations is not None:
        observations.check(given)
