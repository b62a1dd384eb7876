"""`GraphGPRegressor`: readings on some nodes in, a mean and an error bar at every node out."""

from dataclasses import replace
from typing import Self

import pandas as pd
from gpytorch.kernels import Kernel
from sklearn.metrics import r2_score

from gpgraph._typing import GraphLike, Nodes, Numbers, RandomState
from gpgraph.data.locations import as_domain, in_graph_order
from gpgraph.data.readings import Readings, row_values, split_limits
from gpgraph.errors import InputError, check_choice, check_range
from gpgraph.estimators.estimator import as_seed, with_gradients
from gpgraph.estimators.hyperposterior import INFERENCE, HasDraws, draw_hyperparameters
from gpgraph.estimators.kernels import is_auto
from gpgraph.estimators.nodes import explanation, hyperparameters
from gpgraph.estimators.nodes.additive_regression import fit_auto
from gpgraph.estimators.nodes.base import warn_if_y_is_a_covariate
from gpgraph.estimators.nodes.integration import integrated
from gpgraph.estimators.nodes.kriging import KrigingEstimator
from gpgraph.estimators.nodes.kriging_fit import trend_columns
from gpgraph.estimators.nodes.observations import Observations
from gpgraph.estimators.nodes.regression import Regression
from gpgraph.estimators.nodes.regression_fit import OBSERVATIONS, RegressionFit, check_measurements
from gpgraph.graphs import Graph, MetricGraph
from gpgraph.inference import Draws
from gpgraph.transforms import TRANSFORMS


class GraphGPRegressor(HasDraws, KrigingEstimator[RegressionFit]):
    """Gaussian process regression on a graph, with a fitted constant and a linear trend in any covariates.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts. Or a `MetricGraph`, for readings along edges: `X` then
            holds `edge` and `fraction`, or whatever else `MetricGraph.locate` takes, and results are labelled by both.
        kernel: a name, such as "matern", "diffusion" or "bym2", or a GPyTorch kernel, which is copied. Its input is the
            node number in column 0. With `active_dims`, it also sees the standardised covariates in the columns after.
            "auto" is the additive model: a field with a learned spectrum, smooth effects of the covariates and of the
            graph's structure, noise whose size varies, and recalibrated intervals. Its covariates may be missing.
        solver: "dense", "sparse", "columns", "chebyshev", "lowrank", or "auto" to choose by size and predicted fill.
        inference: "map" predicts with the most probable hyperparameters. "integrated" averages over their posterior
            without sampling, for any likelihood. "nuts" and "svi" do so by sampling, for the Gaussian likelihood.
        likelihood: "gaussian", "student-t", "censored" for readings below a detection limit, or for counts "poisson",
            "negative-binomial" and "binomial". With counts, `fit` and the prediction methods take `exposure=`, and
            `latent=True` describes the expected count.
        transform: model "log" or "sqrt" of the readings, or the "box-cox" power that fits best. "auto" chooses by
            likelihood too, but may choose none. Predictions are always in the readings' own units.
        features: covariates for all nodes, as a DataFrame indexed by label. `X` is then just the labels.
        laplacian: "combinatorial" or "normalized", for a kernel given by name. By default the first, except on a large
            graph with hubs, where `approximations_` says so.
        num_eigenpairs: how many of the smoothest eigenvectors the "lowrank" solver keeps. It selects that solver.
        noise_std: the standard deviation of the noise that all readings have, if it is known. Otherwise it is learned.
            For noise that is known reading by reading, see `fit`.
        normalize_y: standardise the readings. A kernel's own amplitudes then refer to the standardised ones.
        optimize: False keeps the kernel's hyperparameters as given.
        n_draws: with "nuts" or "svi", the number of draws for each chain.
        n_chains: with "nuts" or "svi", the number of chains.
        random_state: the seed of all draws.
        progress: whether to show a progress bar. By default, only on a terminal.

    Example:
        >>> import gpgraph, networkx as nx
        >>> model = gpgraph.GraphGPRegressor(nx.path_graph(6)).fit([0, 1, 4, 5], [1.0, 1.5, 4.0, 4.5])
        >>> mean, std = model.predict([2, 3], return_std=True)
        >>> bool(1.5 < mean[0] < mean[1] < 4.0)
        True
    """

    def __init__(
        self,
        graph: "GraphLike | MetricGraph",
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
    def fit(
        self,
        X: Nodes,
        y: Numbers,
        noise_std: "Numbers | None" = None,
        exposure: "Numbers | None" = None,
        below_limit: "Numbers | None" = None,
    ) -> Self:
        """Learn the hyperparameters, and condition on the readings.

        Args:
            X: node labels, or a DataFrame with a `node` column and covariates. A node may appear more than once.
            y: one reading for each row of `X`. With the censored likelihood, a text such as "<0.5" is a limit.
            noise_std: each reading's known standard error. Noise common to all is still learned on top, unless the
                estimator's own `noise_std` fixes it.
            exposure: for counts, each reading's population, time at risk or number of trials. A row where it is 0
                is left out.
            below_limit: for the censored likelihood, whether each `y` is only a detection limit.

        Returns:
            The estimator.
        """
        observations = self._checked_observations()
        graph = as_domain(self.graph)
        features = None if self.features is None else in_graph_order(graph, self.features)
        is_additive = is_auto(self.kernel) and isinstance(graph, Graph)
        y, below_limit = split_limits(y, below_limit)
        readings = Readings.read(
            graph, X, y, features, is_additive, noise_std=noise_std, exposure=exposure, below_limit=below_limit
        )
        check_measurements(observations, readings.measurements)
        warn_if_y_is_a_covariate(readings.y, readings.points, readings.encoder)
        regression = Regression(
            points=readings.points,
            encoder=readings.encoder,
            features=features,
            y=readings.y,
            measurements=readings.measurements,
            trend_columns=trend_columns(readings),
            solver=self.solver,
            inference=self.inference,
            likelihood=self.likelihood,
            transform=self.transform,
            laplacian=self.laplacian,
            num_eigenpairs=self.num_eigenpairs,
            noise_std=self.noise_std,
            normalize_y=self.normalize_y,
            optimize=self.optimize,
            seed=as_seed(self.random_state),
            progress=self.progress,
        )
        fit = fit_auto(regression) if is_additive else regression.fit_kernel(self.kernel)

        if self.inference == "integrated":
            fit = integrated(fit, self.progress)
        draws, notes = draw_hyperparameters(
            fit.model, self.inference, self.n_draws, self.n_chains, fit.seed, self.progress
        )
        fit = replace(fit, draws=draws).with_notes(*notes)
        fit.posterior  # noqa: B018 (a model that cannot predict should fail here)
        return self._keep(fit)

    def _checked_observations(self) -> Observations | None:
        """Check the arguments that bear on the likelihood. Returns how readings arise, or None if they are Gaussian."""
        check_choice("inference", self.inference, (*INFERENCE, "integrated"))
        check_choice("likelihood", self.likelihood, ("gaussian", *OBSERVATIONS))
        check_choice("transform", self.transform, TRANSFORMS)
        if self.noise_std is not None:
            check_range("noise_std", self.noise_std, closed=True)
        observations = OBSERVATIONS.get(self.likelihood)
        if observations is None:
            return None
        if self.inference in ("nuts", "svi") or self.noise_std is not None:
            raise InputError(
                f"likelihood={self.likelihood!r} takes neither noise_std nor Bayesian inference by sampling: "
                "leave noise_std out, and use inference='integrated'."
            )
        if self.transform not in (None, "auto") and not observations.takes_transform:
            raise InputError(f"likelihood={self.likelihood!r} takes no transform: leave one of the two out.")
        return observations

    @property
    def _draws(self) -> Draws | None:
        return self._fitted.draws

    @property
    def transform_(self) -> str:
        """The transform that was used, in words, such as "log" or "none"."""
        return str(self._fitted.transform)

    @property
    def hyperparameters_(self) -> dict[str, float | list[float]]:
        """The values by name: at the mode, or with `inference="integrated"` their posterior means.

        `noise_std` and `signal_std` are in the units of the transformed readings. In a sum of kernels, a name that
        occurs twice is preceded by its place in `kernel_`, and amplitudes are variances of standardised readings.
        `terms_` describes such a sum more plainly.
        """
        return hyperparameters.estimates(self._fitted)

    def hyperparameter_table(self, level: float = 0.95) -> pd.DataFrame:
        """The posterior of each hyperparameter, after a fit whose `inference` averages over them.

        Args:
            level: the probability of the central interval.

        Returns:
            The columns `estimate`, `std`, `lower` and `upper`, with the names and units of `hyperparameters_`.
        """
        return hyperparameters.posterior_table(self._fitted, level)

    @property
    def terms_(self) -> pd.DataFrame:
        """A row for each term, and one for the noise: its `share` of the variance, and the `std` of its fitted values.

        The shares sum to 1. Both columns refer to the transformed readings, or for counts to the log of the rate.
        """
        return explanation.term_table(self._fitted)

    @property
    def effects_(self) -> pd.DataFrame:
        """How the signal changes with each covariate: the `effect` and its `std` at each `value` of each `covariate`.

        An effect is centred, is in the units of `terms_`, and holds the neighbours' covariates fixed. Like `terms_` and
        `spectrum_`, it uses the most probable hyperparameters, whatever the `inference`.
        """
        return explanation.effect_table(self._fitted)

    @property
    def spectrum_(self) -> pd.DataFrame:
        """The graph field's `power` at each `eigenvalue` of the Laplacian, for a field with a variance of 1."""
        return explanation.spectrum_table(self._fitted.kernel)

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
        values = row_values("y", y, X, self._fitted.points(X).labels)
        return r2_score(values, self.predict(X, exposure=exposure), sample_weight=sample_weight)
