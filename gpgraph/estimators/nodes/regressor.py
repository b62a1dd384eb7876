"""`GraphGPRegressor`: readings on some nodes in, a mean and an error bar at every node out."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from sklearn.metrics import r2_score

from gpgraph._typing import GraphLike, Nodes, Numbers, RandomState
from gpgraph.data.locations import in_graph_order
from gpgraph.data.readings import Readings
from gpgraph.errors import InputError, check_choice, check_range
from gpgraph.estimators.estimator import as_seed, hyperparameters, with_gradients
from gpgraph.estimators.hyperposterior import INFERENCE, HasDraws, draw_hyperparameters
from gpgraph.estimators.kernels import kernel_inputs, make_kernel, reach, widen, with_amplitude
from gpgraph.estimators.nodes.kriging import KrigingEstimator
from gpgraph.estimators.nodes.kriging_fit import scaled_noise, trend_columns
from gpgraph.estimators.nodes.observations import OBSERVATIONS, Observations
from gpgraph.estimators.nodes.regression_fit import RegressionFit, check_measurements
from gpgraph.graphs.alignment import check_order
from gpgraph.graphs.graph import as_graph
from gpgraph.inference import Draws
from gpgraph.inference.planning import Planner
from gpgraph.inference.training import train
from gpgraph.kernels.evaluation import evaluate
from gpgraph.likelihoods.gaussian import NOISE_FLOOR, STARTING_NOISE, gaussian_noise
from gpgraph.transforms import TRANSFORMS, Affine, Transform, choose_transform, standardisation

_HUB_DEGREE = 25  # times the median degree
_SITE_PASSES = 5  # a likelihood that is not Gaussian takes about this many times the factorisations


class GraphGPRegressor(HasDraws, KrigingEstimator[RegressionFit]):
    """Gaussian process regression on a graph, with a fitted constant and a linear trend in any covariates.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        kernel: a name ("matern", "diffusion", ...) or a GPyTorch kernel, which is copied. Its input is the node number
            in column 0; with `active_dims` it also sees the standardised covariates in the columns after.
        solver: "dense", "sparse", "columns", "chebyshev", "lowrank", or "auto" to choose by size and predicted fill.
        inference: "map" for the hyperparameters' mode, or "nuts" or "svi" to average over their posterior.
        likelihood: "gaussian", "student-t", or for counts "poisson" and "negative-binomial". With counts, `fit` and the
            prediction methods take `exposure=`, and `latent=True` describes the expected count.
        transform: model "log" or "sqrt" of the readings, or the "box-cox" power that fits best. "auto" chooses by
            likelihood too, but may choose none. Predictions are always in the readings' own units.
        features: covariates for all nodes, as a DataFrame indexed by label. `X` is then just the labels.
        laplacian: "combinatorial" or "normalized", for a kernel given by name. By default the first, except on a large
            graph with hubs, where `approximations_` says so.
        num_eigenpairs: the rank of the "lowrank" solver.
        noise_std: the noise of every reading, if known. For noise known reading by reading, see `fit`.
        normalize_y: standardise the readings. A kernel's own amplitudes then refer to the standardised ones.
        optimize: False keeps the kernel's hyperparameters as given.
        n_draws: the draws per chain of a Bayesian fit.
        n_chains: the number of its chains.
        random_state: the seed of all draws.
        progress: show a bar: always, never, or by default only on a terminal.

    Example:
        >>> import gpgraph, networkx as nx
        >>> model = gpgraph.GraphGPRegressor(nx.path_graph(6)).fit([0, 1, 4, 5], [1.0, 1.5, 4.0, 4.5])
        >>> mean, std = model.predict([2, 3], return_std=True)
        >>> bool(1.5 < mean[0] < mean[1] < 4.0)
        True
    """

    def __init__(
        self,
        graph: GraphLike,
        kernel: str | Kernel = "matern",
        solver: str = "auto",
        inference: str = "map",
        *,
        likelihood: str = "gaussian",
        transform: str | None = None,
        features: pd.DataFrame | None = None,
        laplacian: str | None = None,
        num_eigenpairs: int | None = None,
        noise_std: float | None = None,
        normalize_y: bool = True,
        optimize: bool = True,
        n_draws: int = 150,
        n_chains: int = 2,
        random_state: RandomState = 0,
        progress: bool | None = None,
    ) -> None:
        self.graph = graph
        self.kernel = kernel
        self.solver = solver
        self.inference = inference
        self.likelihood = likelihood
        self.transform = transform
        self.features = features
        self.laplacian = laplacian
        self.num_eigenpairs = num_eigenpairs
        self.noise_std = noise_std
        self.normalize_y = normalize_y
        self.optimize = optimize
        self.n_draws = n_draws
        self.n_chains = n_chains
        self.random_state = random_state
        self.progress = progress

    @with_gradients()
    def fit(self, X: Nodes, y: Numbers, noise_std: "Numbers | None" = None, exposure: "Numbers | None" = None) -> Self:
        """Learn the hyperparameters, and condition on the readings.

        Args:
            X: node labels, or a DataFrame with a `node` column and covariates. A node may appear more than once.
            y: one reading for each row of `X`.
            noise_std: each reading's known standard error. Noise common to all is still learned on top, unless the
                estimator's own `noise_std` fixes it.
            exposure: for counts, each reading's population or time at risk. A row where it is 0 is left out.

        Returns:
            The estimator.
        """
        observations = self._checked_observations()
        graph = as_graph(self.graph)
        features = None if self.features is None else in_graph_order(graph, self.features)
        readings = Readings.read(graph, X, y, features, noise_std=noise_std, exposure=exposure)
        check_measurements(observations, readings.measurements)
        columns = trend_columns(readings)

        # The first choice of transform takes the readings to be independent. The second knows their correlations.
        name = self.transform if observations is None or observations.takes_transform else None
        transform = choose_transform(name, readings.y)
        if observations is None:
            fit = self._fit_gaussian(readings, columns, transform)
            better = choose_transform(name, readings.y, fit.profile_log_likelihood)
            if better != transform:
                fit = self._fit_gaussian(readings, columns, better)
        else:
            fit = self._fit_sites(readings, columns, transform, observations)

        draws, notes = draw_hyperparameters(
            fit.model, self.inference, self.n_draws, self.n_chains, fit.seed, self.progress
        )
        fit = replace(fit, features=features, draws=draws, approximations=(*fit.approximations, *notes))
        fit.posterior  # noqa: B018 (a model that cannot predict should fail here)
        return self._keep(fit)

    def _checked_observations(self) -> Observations | None:
        """How the readings arise, or None if they are Gaussian."""
        check_choice("inference", self.inference, INFERENCE)
        check_choice("likelihood", self.likelihood, ("gaussian", *OBSERVATIONS))
        check_choice("transform", self.transform, TRANSFORMS)
        if self.noise_std is not None:
            check_range("noise_std", self.noise_std, closed=True)
        observations = OBSERVATIONS.get(self.likelihood)
        if observations is None:
            return None
        if self.inference != "map" or self.noise_std is not None:
            raise InputError(f"likelihood={self.likelihood!r} takes neither noise_std nor Bayesian inference.")
        if self.transform not in (None, "auto") and not observations.takes_transform:
            raise InputError(f"likelihood={self.likelihood!r} takes no transform: leave one of the two out.")
        return observations

    def _fit_gaussian(self, readings: Readings, columns: np.ndarray, transform: Transform) -> RegressionFit:
        transformed = transform.forward(readings.y)
        scaling = standardisation(transformed) if self.normalize_y else transform.conventional_scale.inverted()
        targets = scaling.forward(transformed)
        variance = 1.0 if self.normalize_y else float(standardisation(targets).scale) ** 2

        to_model_scale = transform.then(scaling)
        noise_std = readings.measurements.noise_std
        known_noise = None if noise_std is None else scaled_noise(to_model_scale, readings.y, noise_std)
        common_noise = STARTING_NOISE * variance
        if self.noise_std is not None:
            common_noise = float(np.median(scaled_noise(to_model_scale, readings.y, np.array(self.noise_std))))
        likelihood = gaussian_noise(common_noise, learn=self.noise_std is None, floor=NOISE_FLOOR * variance)

        fit, planner = self._start(readings, columns, transform, scaling, likelihood, targets, known_noise, variance)
        trained = train(fit.model, likelihood, planner, None, self.optimize, self.progress)
        return replace(fit, approximations=(*fit.approximations, *trained.approximations))

    def _fit_sites(
        self, readings: Readings, columns: np.ndarray, transform: Transform, observations: Observations
    ) -> RegressionFit:
        """Variational inference: a Gaussian regression on pseudo-readings, which are fitted with the kernel."""
        transformed = transform.forward(readings.y)
        given = readings.measurements
        fits = []
        bounds = []
        for scaling in observations.scalings(readings, transformed):
            y, priors = observations.with_prior_readings(readings, scaling.forward(transformed))
            likelihood = observations.likelihood(y)
            targets, variances = observations.sites(y, given)
            fit, planner = self._start(readings, columns, transform, scaling, likelihood, targets, variances)
            model = fit.model
            expected = observations.expectation(likelihood, y, given)
            trained = train(model, likelihood, planner, expected, self.optimize, self.progress)
            notes = (*fit.approximations, *trained.approximations, *priors)
            fits.append(
                replace(fit, targets=model.train_y.numpy(), known_noise=model.known_noise.numpy(), approximations=notes)
            )
            bounds.append(trained.objective - (len(y) - len(columns)) * np.log(scaling.scale))
        best = fits[np.argmax(bounds)]
        observations.warn_if_misleading(best.model, best.likelihood, best.scaling.forward(transformed))
        return best

    def _start(
        self,
        readings: Readings,
        columns: np.ndarray,
        transform: Transform,
        scaling: Affine,
        likelihood: Likelihood,
        targets: np.ndarray,
        known_noise: np.ndarray | None,
        variance: float = 1.0,
    ) -> tuple[RegressionFit, Planner]:
        """A fit with its solver chosen and its kernel at the starting values, for a signal of the given variance."""
        graph = readings.points.graph
        is_named = isinstance(self.kernel, str)
        kernel = make_kernel(self.kernel, graph, self.laplacian)
        if not (is_named or self.optimize) and self.inference == "map":
            kernel.requires_grad_(False)  # so that no solver is chosen that would round its nu
        planner = Planner(graph, kernel, len(readings.y), 1 if self.likelihood == "gaussian" else _SITE_PASSES)
        solver, notes = planner.prepare(self.solver, self.num_eigenpairs)

        # A polynomial's degree grows as the root of the largest degree, unless the Laplacian is normalised.
        is_free = is_named and self.solver == "auto" and self.laplacian is None
        if is_free and solver == "chebyshev" and graph.degrees.max() >= _HUB_DEGREE * graph.typical_eigenvalue():
            kernel = make_kernel(self.kernel, graph, "normalized")
            kernel.use("chebyshev")
            notes.append("the Laplacian is the normalized one, because hubs would make the other far slower")

        if is_named and self.optimize:
            widen(kernel, reach(graph, readings.points.rows))
        amplitude = variance / _prior_variance(kernel, readings) if self.optimize else 1.0
        fit = RegressionFit(
            graph=graph,
            seed=as_seed(self.random_state),
            solver=solver,
            approximations=tuple(notes),
            observed=readings.points,
            encoder=readings.encoder,
            y=readings.y,
            measurements=readings.measurements,
            needs_exposure=readings.measurements.exposure is not None,
            trend_columns=columns,
            kernel=with_amplitude(kernel, amplitude),
            likelihood_name=self.likelihood,
            likelihood=likelihood,
            transform=transform,
            scaling=scaling,
            targets=targets,
            known_noise=known_noise,
        )
        return fit, planner

    @property
    def _draws(self) -> Draws | None:
        return self._fitted.draws

    @property
    def transform_(self) -> str:
        """The transform that was used, in words, such as "log" or "none"."""
        return str(self._fitted.transform)

    @property
    def hyperparameters_(self) -> dict[str, float | list[float]]:
        """The fitted values by name. `noise_std` and `signal_std` are in the units of the transformed readings."""
        fit = self._fitted
        values = hyperparameters(covar_module=fit.kernel, likelihood=fit.likelihood)
        unit = fit.scaling.scale * fit.transform.conventional_scale.scale
        for variance, std in (("outputscale", "signal_std"), ("noise", "noise_std")):
            if variance in values:
                values[std] = (np.sqrt(values.pop(variance)) * unit).tolist()
        return values

    def score(
        self, X: Nodes, y: Numbers, sample_weight: "Numbers | None" = None, exposure: "Numbers | None" = None
    ) -> float:
        """The share of the readings' variance that the predicted means explain.

        Args:
            X: as for `predict`.
            y: one reading for each row of `X`.
            sample_weight: a weight for each.
            exposure: for counts. To pass it through scikit-learn's searches, use metadata routing.

        Returns:
            R², which is at most 1.
        """
        check_order("y", y, self._fitted.points(X).labels, X)
        return r2_score(y, self.predict(X, exposure=exposure), sample_weight=sample_weight)


@torch.no_grad()
def _prior_variance(kernel: Kernel, readings: Readings) -> float:
    """Of the kernel as given, so that one which is not normalised still starts at the data's scale."""
    if getattr(kernel, "normalize", False):
        return 1.0
    some = readings.points[:64]
    return evaluate(kernel, kernel_inputs(kernel, some.coordinates, some.covariates), diag=True).mean().item() or 1.0
