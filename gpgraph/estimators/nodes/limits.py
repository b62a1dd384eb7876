"""Readings of which some are known only to lie below a detection limit."""

import warnings

import numpy as np
import torch
from gpytorch.likelihoods import Likelihood
from scipy import optimize, special

from gpgraph.data.readings import Measurements, Readings
from gpgraph.errors import GPGraphWarning, InputError, listing
from gpgraph.estimators.nodes.observations import Observations
from gpgraph.inference.evidence import PropagatedSites, SiteModel
from gpgraph.inference.lbfgs import LBFGS, FitResult
from gpgraph.inference.objective import Objective, set_default_priors
from gpgraph.inference.planning import Planner
from gpgraph.inference.progress import progress_bar
from gpgraph.inference.sites import Marginals, PerReading
from gpgraph.inference.training import Trained, search_with_sites
from gpgraph.likelihoods import CensoredLikelihood
from gpgraph.models import ExactGraphGP
from gpgraph.predictive.base import Distribution
from gpgraph.predictive.continuous import Normal, as_readings
from gpgraph.transforms import Affine, Transform, candidates, choose_transform, standardisation

_MOST_BELOW = 0.8  # beyond this share, only the tail of the readings has been seen
_USUAL_POWERS = (0, 0.5, 1)  # the logarithm, the square root and no transform
_MOST_STEPS = 500
_TOLERANCE = 3e-3  # nats; it must exceed the objective's own error, as pseudo-readings converge only roughly


class DetectionLimits(Observations):
    """Normal noise around the signal, where some readings are only upper limits. Predictions have no limit."""

    takes_transform = True
    takes_limits = True
    is_log_concave = True

    def transforms(self, name: str | None, readings: Readings) -> list[Transform]:
        """The usual powers, and the one that is best for independent readings. Each costs a whole fit."""
        below = _below(readings.measurements, len(readings.y))
        _check_limits(readings, below, is_transformed=name is not None)
        guess = choose_transform(name, readings.y, lambda values: _tobit(values, below)[1], has_density=~below)
        usual = [each for each in candidates(name, readings.y) if getattr(each, "power", 1) in _USUAL_POWERS]
        return usual if str(guess) in map(str, usual) else [*usual, guess]

    def scalings(self, readings: Readings, transformed: np.ndarray) -> list[Affine]:
        """The mean and scale of independent normal readings, allowing for the limits."""
        scaling, _ = _tobit(transformed, _below(readings.measurements, len(transformed)))
        return [scaling]

    def likelihood(self, y: np.ndarray) -> Likelihood:
        return CensoredLikelihood().double()

    def sites(self, y: np.ndarray, given: Measurements) -> tuple[np.ndarray, np.ndarray]:
        """A limit starts as the mean of a standard normal reading below it, and is trusted less than a measurement."""
        below = _below(given, len(y))
        mean_below = -np.exp(Normal(0.0, 1.0).log_density(y) - special.log_ndtr(y))
        return np.where(below, mean_below, y), np.where(below, 0.6, 0.2)

    def expectation(self, likelihood: Likelihood, y: np.ndarray, given: Measurements) -> PerReading:
        """The log of each reading's expected likelihood: expectation propagation takes the logarithm last."""
        below = torch.from_numpy(_below(given, len(y)))
        return lambda marginals: likelihood.log_marginal(torch.from_numpy(y), marginals, below_limit=below)

    def log_likelihood(self, likelihood: Likelihood, y: np.ndarray, given: Measurements, f: np.ndarray) -> np.ndarray:
        certain = Marginals(torch.from_numpy(f), torch.zeros(len(y), dtype=torch.float64))
        return self.expectation(likelihood, y, given)(certain).numpy()

    def site_model(self, model: ExactGraphGP, likelihood: Likelihood, y: np.ndarray, given: Measurements) -> SiteModel:
        return PropagatedSites(model, likelihood, self.expectation(likelihood, y, given))

    def train(self, sites: SiteModel, planner: Planner, optimize: bool, progress: bool | None) -> Trained:
        """Maximise the marginal likelihood that expectation propagation gives."""
        notes = ["the posterior is a normal one with the same moments (expectation propagation)"]
        set_default_priors(sites)
        with progress_bar("Fitting", progress) as tick:

            def search(_: object = None) -> FitResult:
                result = LBFGS(tick=tick).run(Objective(sites), _TOLERANCE, max_steps=_MOST_STEPS if optimize else 0)
                sites.settle()
                return result

            if optimize:
                result, skipped = search_with_sites(sites.model, sites.likelihood, search, planner, tick)
                result.warn_unless_converged()
                notes += skipped
            else:
                result = search()
        return Trained(result.log_posterior, notes)

    def distribution(
        self, likelihood: Likelihood, signal: Distribution, scale: Transform, given: Measurements, latent: bool
    ) -> Distribution:
        reading = signal if latent else Normal(signal.mean, signal.variance + likelihood.noise.item())
        return as_readings(reading, scale)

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
        return scale.inverse(signal + size * rng.standard_normal(signal.shape))


def _check_limits(readings: Readings, below: np.ndarray, is_transformed: bool) -> None:
    """Refuse limits that leave the model undetermined, and warn if few readings are above them."""
    if below.all():
        raise InputError("Every reading is below its limit, which sets no scale: at least one must be above.")
    if below.mean() > _MOST_BELOW:
        warnings.warn(
            f"Only {(~below).sum():,} of the {len(below):,} readings are above their limits, so predictions below "
            "the limits are extrapolations whose intervals may be too narrow. Rely on the chance of exceeding one.",
            GPGraphWarning,
            stacklevel=7,
        )
    at_zero = below & (readings.y <= 0)
    if is_transformed and at_zero.any() and readings.y.min() >= 0:
        raise InputError(
            f"The limit at {listing(readings.points.labels[at_zero], 1)} is 0, and under a transform nothing lies "
            "below 0: give the instrument's limit as y, or leave the transform out."
        )
    for name, rows in readings.encoder.groups(readings.points.covariates):
        if below[rows].all():  # under a flat prior, nothing would bound its coefficient from below
            raise InputError(
                f"Every reading is below its limit where {name}, so nothing says how low that category is: "
                "merge it with another, or leave the covariate out."
            )


def _below(given: Measurements, count: int) -> np.ndarray:
    return np.zeros(count, dtype=bool) if given.below_limit is None else given.below_limit


def _tobit(values: np.ndarray, below: np.ndarray) -> tuple[Affine, float]:
    """The mean and scale of independent normal readings, of which those `below` are limits, and the log likelihood."""
    rough = standardisation(values)
    scores = rough.forward(values)

    def misfit(parameters: np.ndarray) -> float:
        centre, log_scale = parameters
        z = (scores - centre) / np.exp(log_scale)
        return float((z[~below] ** 2 / 2 + log_scale).sum() - special.log_ndtr(z[below]).sum())

    # With few measurements the likelihood is nearly flat, so the search stays within reach of the rough values.
    best = optimize.minimize(misfit, np.zeros(2), bounds=[(-30, 30), (-1, 3)])
    centre, log_scale = best.x
    scaling = Affine(float(rough.inverse(centre)), rough.scale * float(np.exp(log_scale)))
    log_jacobian = -(~below).sum() * float(np.log(rough.scale))
    return scaling, log_jacobian - best.fun
