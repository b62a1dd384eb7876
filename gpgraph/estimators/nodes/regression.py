"""How `GraphGPRegressor` gets from checked readings to a fit: kernel, solver, transform, likelihood and training."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood

from gpgraph.data.locations import Domain, Points
from gpgraph.data.readings import Measurements, Readings
from gpgraph.estimators.kernels import kernel_inputs, make_kernel, span_gaps, with_amplitude
from gpgraph.estimators.nodes.kriging_fit import scaled_noise
from gpgraph.estimators.nodes.observations import Observations
from gpgraph.estimators.nodes.problem import Prepared, Problem
from gpgraph.estimators.nodes.regression_fit import OBSERVATIONS, RegressionFit
from gpgraph.graphs import Graph
from gpgraph.inference.training import train
from gpgraph.kernels.evaluation import evaluate
from gpgraph.likelihoods.gaussian import NOISE_FLOOR, STARTING_NOISE, gaussian_noise
from gpgraph.transforms import Affine, Transform, choose_transform, standardisation

# Makes a new kernel at its starting values, given the variance of the signal. Each fit needs a kernel of its own.
Prepare = Callable[[float], Prepared]

_HUB_DEGREE = 25  # a node with this many times the median degree is a hub
_SITE_PASSES = 5  # a likelihood that is not Gaussian takes about this many times the factorisations
_POINTS_FOR_VARIANCE = 64  # enough for the order of magnitude of a kernel's prior variance


@dataclass(frozen=True, kw_only=True, eq=False)
class Regression(Problem):
    """Checked readings, and the arguments of `GraphGPRegressor` that say how to fit them.

    Attributes:
        y: the (readings,) values.
        measurements: each reading's known noise, exposure or detection limit.
        trend_columns: which of a constant (0) and the encoded covariates (1, 2, ...) are in the trend.
    """

    y: np.ndarray
    measurements: Measurements
    trend_columns: np.ndarray
    inference: str
    likelihood: str
    transform: str | None
    noise_std: float | None
    normalize_y: bool
    optimize: bool

    @property
    def readings(self) -> Readings:
        """The points, values and measurements together."""
        return Readings(self.points, self.encoder, self.y, self.measurements)

    @property
    def observations(self) -> Observations | None:
        """How the readings arise, or None if they are Gaussian."""
        return OBSERVATIONS.get(self.likelihood)

    @property
    def passes(self) -> int:
        return 1 if self.observations is None else _SITE_PASSES

    def fit_kernel(self, kernel: str | Kernel) -> RegressionFit:
        """Fit a kernel given by name, or a copy of a user's own."""
        return self.fit(partial(self.prepare, kernel))

    def prepare(self, given: str | Kernel, variance: float) -> Prepared:
        """The kernel at its starting values for a signal of this variance, with its solver chosen."""
        graph = self.points.graph
        is_named = isinstance(given, str)
        kernel = make_kernel(given, graph, self.laplacian)
        if not is_named and not self.optimize and self.inference == "map":
            kernel.requires_grad_(False)  # so that no solver is chosen that would round its nu
        prepared = self.plan(kernel, self.solver)

        # A Chebyshev polynomial's degree grows as the root of the largest degree, unless the Laplacian is normalised.
        may_choose_laplacian = is_named and self.solver == "auto" and self.laplacian is None
        if may_choose_laplacian and prepared.solver == "chebyshev" and _has_hubs(graph):
            kernel = make_kernel(given, graph, "normalized")
            kernel.use("chebyshev")
            note = "the Laplacian is the normalized one, because hubs would make the other far slower"
            prepared = prepared._replace(notes=(*prepared.notes, note))

        if is_named and self.optimize:
            span_gaps(kernel, self.points)
        amplitude = variance / _prior_variance(kernel, self.points) if self.optimize else 1.0
        return prepared._replace(kernel=with_amplitude(kernel, amplitude))

    def fit(self, prepare: Prepare) -> RegressionFit:
        """Find the mode of the hyperparameters of the kernel that `prepare` makes, and choose the transform."""
        if self.observations is not None:
            return self._fit_sites(prepare, self.observations)
        # The first choice of transform takes the readings to be independent. The second knows their correlations.
        first = choose_transform(self.transform, self.y)
        fit = self.fit_gaussian(prepare, first)
        second = choose_transform(self.transform, self.y, fit.profile_log_likelihood)
        return fit if second == first else self.fit_gaussian(prepare, second)

    def fit_gaussian(self, prepare: Prepare, transform: Transform) -> RegressionFit:
        """Fit with the Gaussian likelihood and this transform."""
        prepared = prepare(self._target_variance(transform))
        fit = self.start_gaussian(prepared, transform)
        trained = train(fit.model, fit.likelihood, prepared.planner, None, self.optimize, self.progress)
        return fit.with_notes(*trained.approximations)

    def start_gaussian(self, prepared: Prepared, transform: Transform) -> RegressionFit:
        """A fit of this kernel as it is, with Gaussian noise at its starting value."""
        scaling = self._scaling(transform)
        to_model_scale = transform.then(scaling)
        known_noise = None
        if self.measurements.noise_std is not None:
            known_noise = scaled_noise(to_model_scale, self.y, self.measurements.noise_std)

        variance = self._target_variance(transform)
        if self.noise_std is None:
            common_noise = STARTING_NOISE * variance
        else:
            common_noise = float(np.median(scaled_noise(to_model_scale, self.y, np.array(self.noise_std))))
        likelihood = gaussian_noise(common_noise, learn=self.noise_std is None, floor=NOISE_FLOOR * variance)
        return self._start(prepared, transform, scaling, likelihood, self._targets(transform), known_noise)

    def _scaling(self, transform: Transform) -> Affine:
        """From the transformed readings to the model's scale."""
        if self.normalize_y:
            return standardisation(transform.forward(self.y))
        return transform.conventional_scale.inverted()

    def _targets(self, transform: Transform) -> np.ndarray:
        return self._scaling(transform).forward(transform.forward(self.y))

    def _target_variance(self, transform: Transform) -> float:
        return 1.0 if self.normalize_y else float(standardisation(self._targets(transform)).scale) ** 2

    def _fit_sites(self, prepare: Prepare, observations: Observations) -> RegressionFit:
        """Fit under each transform and scaling that the likelihood proposes, and keep the likeliest fit."""
        fits_and_evidence = [
            self._fit_sites_on_scale(prepare(1.0), observations, transform, scaling)
            for transform in observations.transforms(self.transform, self.readings)
            for scaling in observations.scalings(self.readings, transform.forward(self.y))
        ]
        best, _ = max(fits_and_evidence, key=lambda pair: pair[1])
        observations.warn_if_misleading(best.model, best.likelihood, best.modelled_y)
        return best

    def _fit_sites_on_scale(
        self, prepared: Prepared, observations: Observations, transform: Transform, scaling: Affine
    ) -> tuple[RegressionFit, float]:
        """Fit pseudo-readings along with the kernel. Also returns the log evidence, in the readings' own units."""
        given = self.measurements
        to_model_scale = transform.then(scaling)
        y, prior_notes = observations.with_prior_readings(self.readings, to_model_scale.forward(self.y))
        likelihood = observations.likelihood(y)
        start = self._start(prepared, transform, scaling, likelihood, *observations.sites(y, given))
        model = start.model
        sites = observations.site_model(model, likelihood, y, given)
        trained = observations.train(sites, prepared.planner, self.optimize, self.progress)
        fit = replace(start, targets=model.train_y.numpy(), known_noise=model.known_noise.numpy())

        # A detection limit has no density, so it has no Jacobian. The flat prior of each column of the trend cancels
        # the Jacobian of one reading.
        log_jacobians = to_model_scale.log_jacobian(self.y if given.below_limit is None else self.y[~given.below_limit])
        log_jacobian = (len(log_jacobians) - len(self.trend_columns)) * float(log_jacobians.mean())
        return fit.with_notes(*trained.approximations, *prior_notes), trained.objective + log_jacobian

    def _start(
        self,
        prepared: Prepared,
        transform: Transform,
        scaling: Affine,
        likelihood: Likelihood,
        targets: np.ndarray,
        known_noise: np.ndarray | None,
    ) -> RegressionFit:
        return RegressionFit(
            graph=self.points.graph,
            seed=self.seed,
            solver=prepared.solver,
            approximations=prepared.notes,
            observed=self.points,
            encoder=self.encoder,
            features=self.features,
            y=self.y,
            measurements=self.measurements,
            needs_exposure=self.measurements.exposure is not None,
            trend_columns=self.trend_columns,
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
def _prior_variance(kernel: Kernel, points: Points) -> float:
    """The kernel's mean variance, by which one that is not normalised is brought to the readings' scale."""
    if getattr(kernel, "normalize", False):
        return 1.0
    some = points[:_POINTS_FOR_VARIANCE]
    variances = evaluate(kernel, kernel_inputs(kernel, some.coordinates, some.covariates), diag=True)
    return variances.mean().item() or 1.0
