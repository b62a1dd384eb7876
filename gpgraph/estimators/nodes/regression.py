"""How `GraphGPRegressor` gets from checked readings to a fit: kernel, solver, transform, likelihood and training."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood

from gpgraph.data.locations import Domain
from gpgraph.data.readings import Readings
from gpgraph.estimators.kernels import kernel_inputs, make_kernel, span_gaps, with_amplitude
from gpgraph.estimators.nodes.kriging_fit import scaled_noise
from gpgraph.estimators.nodes.observations import Observations
from gpgraph.estimators.nodes.prepared import Prepared
from gpgraph.estimators.nodes.regression_fit import OBSERVATIONS, RegressionFit
from gpgraph.graphs import Graph
from gpgraph.inference.planning import Planner
from gpgraph.inference.training import train
from gpgraph.kernels.evaluation import evaluate
from gpgraph.likelihoods.gaussian import NOISE_FLOOR, STARTING_NOISE, gaussian_noise
from gpgraph.transforms import Affine, Transform, choose_transform, standardisation

# From the variance of the signal to a new kernel at its starting values.
Prepare = Callable[[float], Prepared]

_HUB_DEGREE = 25  # times the median degree
_SITE_PASSES = 5  # a likelihood that is not Gaussian takes about this many times the factorisations


@dataclass(frozen=True, kw_only=True, eq=False)
class Regression:
    """Readings, the `columns` of their trend, and the arguments of `GraphGPRegressor` that say how to fit them."""

    readings: Readings
    columns: np.ndarray
    solver: str
    inference: str
    likelihood: str
    transform: str | None
    laplacian: str | None
    num_eigenpairs: int | None
    noise_std: float | None
    normalize_y: bool
    optimize: bool
    seed: int
    progress: bool | None

    @property
    def observations(self) -> Observations | None:
        """How the readings arise, or None if they are Gaussian."""
        return OBSERVATIONS.get(self.likelihood)

    @property
    def passes(self) -> int:
        """How many times the factorisations of a Gaussian fit this one takes."""
        return 1 if self.observations is None else _SITE_PASSES

    def fit_kernel(self, kernel: str | Kernel) -> RegressionFit:
        """The fit of a kernel given by name, or of a copy of a user's own."""
        return self.fit(partial(self.prepare, kernel))

    def fit(self, prepare: Prepare) -> RegressionFit:
        """The fit of the kernel that `prepare` makes, at the hyperparameters' mode."""
        observations = self.observations
        name = self.transform
        if observations is not None:
            return self._fit_sites(prepare, observations)
        # The first choice of transform takes the readings to be independent. The second knows their correlations.
        transform = choose_transform(name, self.readings.y)
        fit = self.fit_gaussian(prepare, transform)
        better = choose_transform(name, self.readings.y, fit.profile_log_likelihood)
        return fit if better == transform else self.fit_gaussian(prepare, better)

    def fit_gaussian(self, prepare: Prepare, transform: Transform) -> RegressionFit:
        """The fit with the Gaussian likelihood and this transform."""
        fit, planner = self.start_gaussian(prepare, transform)
        trained = train(fit.model, fit.likelihood, planner, None, self.optimize, self.progress)
        return replace(fit, approximations=(*fit.approximations, *trained.approximations))

    def start_gaussian(self, prepare: Prepare, transform: Transform) -> tuple[RegressionFit, Planner]:
        """A fit with the Gaussian likelihood whose hyperparameters are at their starting values, and its planner."""
        y = self.readings.y
        transformed = transform.forward(y)
        scaling = standardisation(transformed) if self.normalize_y else transform.conventional_scale.inverted()
        targets = scaling.forward(transformed)
        variance = 1.0 if self.normalize_y else float(standardisation(targets).scale) ** 2

        to_model_scale = transform.then(scaling)
        noise_std = self.readings.measurements.noise_std
        known_noise = None if noise_std is None else scaled_noise(to_model_scale, y, noise_std)
        common_noise = STARTING_NOISE * variance
        if self.noise_std is not None:
            common_noise = float(np.median(scaled_noise(to_model_scale, y, np.array(self.noise_std))))
        likelihood = gaussian_noise(common_noise, learn=self.noise_std is None, floor=NOISE_FLOOR * variance)
        prepared = prepare(variance)
        return self._start(prepared, transform, scaling, likelihood, targets, known_noise), prepared.planner

    def _fit_sites(self, prepare: Prepare, observations: Observations) -> RegressionFit:
        """The best fit under any of the transforms and scalings that the likelihood proposes."""
        fits = [
            self._fit_sites_on_scale(prepare, observations, transform, scaling)
            for transform in observations.transforms(self.transform, self.readings)
            for scaling in observations.scalings(self.readings, transform.forward(self.readings.y))
        ]
        best = max(fits, key=lambda fit: fit[1])[0]
        observations.warn_if_misleading(best.model, best.likelihood, best.modelled_y)
        return best

    def _fit_sites_on_scale(
        self, prepare: Prepare, observations: Observations, transform: Transform, scaling: Affine
    ) -> tuple[RegressionFit, float]:
        """A regression on pseudo-readings that are fitted with the kernel, and its evidence in the readings' units."""
        readings = self.readings
        given = readings.measurements
        scale = transform.then(scaling)
        y, priors = observations.with_prior_readings(readings, scale.forward(readings.y))
        likelihood = observations.likelihood(y)
        prepared = prepare(1.0)
        fit = self._start(prepared, transform, scaling, likelihood, *observations.sites(y, given))
        model = fit.model
        sites = observations.site_model(model, likelihood, y, given)
        trained = observations.train(sites, prepared.planner, self.optimize, self.progress)
        notes = (*fit.approximations, *trained.approximations, *priors)
        fit = replace(fit, targets=model.train_y.numpy(), known_noise=model.known_noise.numpy(), approximations=notes)
        # A limit has no density, and the flat prior of each column of the trend cancels one reading's Jacobian.
        slopes = scale.log_jacobian(readings.y if given.below_limit is None else readings.y[~given.below_limit])
        return fit, trained.objective + (len(slopes) - len(self.columns)) * float(slopes.mean())

    def prepare(self, given: str | Kernel, variance: float) -> Prepared:
        """The kernel at its starting values for a signal of this variance, with its solver chosen."""
        points = self.readings.points
        graph = points.graph
        is_named = isinstance(given, str)
        kernel = make_kernel(given, graph, self.laplacian)
        if not (is_named or self.optimize) and self.inference == "map":
            kernel.requires_grad_(False)  # so that no solver is chosen that would round its nu
        planner = Planner(graph, kernel, len(points), self.passes)
        solver, notes = planner.prepare(self.solver, self.num_eigenpairs)

        # A polynomial's degree grows as the root of the largest degree, unless the Laplacian is normalised.
        is_free = is_named and self.solver == "auto" and self.laplacian is None
        if is_free and solver == "chebyshev" and _has_hubs(graph):
            kernel = make_kernel(given, graph, "normalized")
            kernel.use("chebyshev")
            notes.append("the Laplacian is the normalized one, because hubs would make the other far slower")

        if is_named and self.optimize:
            span_gaps(kernel, points)
        amplitude = variance / _prior_variance(kernel, self.readings) if self.optimize else 1.0
        return Prepared(with_amplitude(kernel, amplitude), planner, solver, tuple(notes))

    def _start(
        self,
        prepared: Prepared,
        transform: Transform,
        scaling: Affine,
        likelihood: Likelihood,
        targets: np.ndarray,
        known_noise: np.ndarray | None,
    ) -> RegressionFit:
        readings = self.readings
        return RegressionFit(
            graph=readings.points.graph,
            seed=self.seed,
            solver=prepared.solver,
            approximations=prepared.notes,
            observed=readings.points,
            encoder=readings.encoder,
            y=readings.y,
            measurements=readings.measurements,
            needs_exposure=readings.measurements.exposure is not None,
            trend_columns=self.columns,
            kernel=prepared.kernel,
            likelihood_name=self.likelihood,
            likelihood=likelihood,
            transform=transform,
            scaling=scaling,
            targets=targets,
            known_noise=known_noise,
        )


def _has_hubs(graph: Domain) -> bool:
    return isinstance(graph, Graph) and graph.degrees.max() >= _HUB_DEGREE * graph.typical_eigenvalue()


@torch.no_grad()
def _prior_variance(kernel: Kernel, readings: Readings) -> float:
    """Of the kernel as given, so that one which is not normalised still starts at the data's scale."""
    if getattr(kernel, "normalize", False):
        return 1.0
    some = readings.points[:64]
    return evaluate(kernel, kernel_inputs(kernel, some.coordinates, some.covariates), diag=True).mean().item() or 1.0
