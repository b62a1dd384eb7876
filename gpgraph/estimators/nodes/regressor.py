"""`GraphGPRegressor`: readings on some nodes in, a mean and an error bar at every node out."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import torch
from sklearn.metrics import r2_score

from gpgraph.errors import InputError, check_choice, check_range
from gpgraph.estimators import inputs
from gpgraph.estimators.base import fitting, hyperparameters, location_and_scale
from gpgraph.estimators.bayesian import INFERENCE, BayesianMixin
from gpgraph.estimators.kernels import make_kernel, reach, widen, with_amplitude
from gpgraph.estimators.nodes.base import NOISE_FLOOR, KrigingEstimator, gaussian_noise
from gpgraph.estimators.nodes.observations import OBSERVATIONS, Observations
from gpgraph.estimators.nodes.training import train
from gpgraph.inference.planning import Planner
from gpgraph.kernels.evaluation import evaluate
from gpgraph.likelihoods.predictive import Predictive
from gpgraph.models import ExactGraphGP, MarkovGraphGP


class GraphGPRegressor(BayesianMixin, KrigingEstimator):
    """Gaussian process regression on a graph, with a fitted constant and a linear trend in any covariates.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        kernel: a name ("matern", "diffusion", ...) or a GPyTorch kernel, which is copied. Its input is the node number
            in column 0; with `active_dims` it also sees the standardised covariates in the columns after.
        solver: "dense", "sparse", "columns", "chebyshev", "lowrank", or "auto" to choose by size and predicted fill.
        inference: "map" for the hyperparameters' mode, or "nuts" or "svi" to average over their posterior.
        likelihood: "gaussian", "student-t", or for counts "poisson" and "negative-binomial". With counts, `fit` and the
            prediction methods take `exposure=`, and `latent=True` describes the expected count.
        laplacian: "combinatorial" or "normalized", for a kernel given by name. By default the first, except on a large
            graph with hubs, where `approximations_` says so.
        num_eigenpairs: the rank of the "lowrank" solver.
        noise_std: the noise of every reading, if known. For noise known reading by reading, see `fit`.
        normalize_y: standardise the targets. A kernel's own amplitudes then refer to the standardised ones.
        optimize: False keeps the kernel's hyperparameters as given.
        n_draws, n_chains: the size of a Bayesian fit.
        progress: show a bar: always, never, or by default only on a terminal.

    Attributes:
        solver_, approximations_: the solver used, and a sentence for each thing about it that is not exact.
        hyperparameters_: the fitted values by name; `noise_std` and `signal_std` are in the targets' units.
        kernel_, likelihood_, model_: the GPyTorch parts, for standardised targets.
    """

    def __init__(
        self,
        graph: Any,
        kernel: Any = "matern",
        solver: str = "auto",
        inference: str = "map",
        *,
        likelihood: str = "gaussian",
        laplacian: str | None = None,
        num_eigenpairs: int | None = None,
        noise_std: float | None = None,
        normalize_y: bool = True,
        optimize: bool = True,
        n_draws: int = 150,
        n_chains: int = 2,
        random_state: Any = 0,
        progress: bool | None = None,
    ) -> None:
        self.graph, self.kernel, self.solver, self.inference = graph, kernel, solver, inference
        self.likelihood, self.laplacian, self.num_eigenpairs = likelihood, laplacian, num_eigenpairs
        self.noise_std, self.normalize_y, self.optimize = noise_std, normalize_y, optimize
        self.n_draws, self.n_chains, self.random_state, self.progress = n_draws, n_chains, random_state, progress

    @fitting
    def fit(self, X: Any, y: Any, noise_std: Any = None, exposure: Any = None) -> None:
        """Fit to one reading `y` per row of `X`. A node may appear more than once.

        `noise_std` gives each reading's known standard error; noise common to all is still learned on top, unless the
        estimator's own `noise_std` fixes it. `exposure` multiplies the rate of counts.
        """
        check_choice("inference", self.inference, INFERENCE)
        check_choice("likelihood", self.likelihood, ("gaussian", *OBSERVATIONS))
        self._observed = self.likelihood
        nodes = self._learn_inputs(X)
        self._y = inputs.vector("y", y, nodes)
        self._learn_trend()
        self._offset, self._scale = location_and_scale(self._y) if self.normalize_y else (0.0, 1.0)
        self._needs_exposure = exposure is not None
        given = self._per_row(self._rows, False, noise_std=noise_std, exposure=exposure)
        if self._observations is None:
            self._train(self._start_gaussian(given.get("noise_std")))
        elif self.inference != "map" or self.noise_std is not None:
            raise InputError(f"likelihood={self.likelihood!r} takes neither noise_std nor Bayesian inference.")
        else:
            kind = self._observations
            starts = kind.units(self._y, nodes, location_and_scale(self._y))
            fits = [copy.copy(self) for _ in starts]
            bounds = [fit._fit_sites(kind, *units, given) for fit, units in zip(fits, starts, strict=True)]
            self.__dict__ = fits[np.argmax(bounds)].__dict__
            if self._adrift(np.arange(len(self.graph_))).any():
                self.approximations_.append("components with no readings get the log rate's spread among the readings")
            kind.check(self.model_, self.likelihood_, (self._y - self._offset) / self._scale)
        self._draw_hyperparameters()
        self._posterior  # noqa: B018 (a model that cannot predict should fail here)

    def _fit_sites(self, observations: Observations, offset: float, scale: float, given: dict[str, Any]) -> float:
        """Fit a likelihood that is not Gaussian from one start, and return the bound reached, in the targets' units."""
        self._offset, self._scale, groups = offset, scale, inputs.categories(self._encoding, self._features)
        y, notes = observations.steadied((self._y - offset) / scale, groups, **given)
        self.likelihood_, (self._targets, self._known_noise) = observations.make(y), observations.sites(y, **given)
        bound = self._train(1.0, observations.expected(self.likelihood_, y, **given))
        self.approximations_ += notes
        self._targets, self._known_noise = self.model_.train_y.numpy(), self.model_.known_noise.numpy()
        return bound - (len(y) - len(self._trend_columns)) * np.log(scale)

    def _train(self, spread: float, expected: Any = None) -> float:
        self.kernel_ = kernel = make_kernel(self.kernel, self.graph_, self.laplacian)
        named = isinstance(self.kernel, str)
        if not (named or self.optimize) and self.inference == "map":
            kernel.requires_grad_(False)  # so that no solver is chosen that would round its nu
        planner = Planner(self.graph_, kernel, len(self._y), 1 if expected is None else 5)
        self.solver_, self.approximations_ = planner.prepare(self.solver, self.num_eigenpairs)
        if self.solver == "auto" and self.solver_ == "chebyshev":
            self.kernel_ = kernel = self._for_hubs(kernel)
        if named and self.optimize:
            widen(kernel, reach(self.graph_, self._rows))
        self.kernel_ = with_amplitude(kernel, spread / self._prior_variance() if self.optimize else 1.0)
        return train(self, self.model_, planner, expected)

    def _for_hubs(self, kernel: Any) -> Any:
        """The polynomial's degree grows as the root of the largest degree, unless the Laplacian is normalised."""
        graph = self.graph_
        if not isinstance(self.kernel, str) or self.laplacian or graph.degrees.max() < 25 * graph.typical_eigenvalue():
            return kernel
        self.approximations_.append("the Laplacian is the normalized one, because hubs would make the other far slower")
        kernel = make_kernel(self.kernel, graph, "normalized")
        kernel.use("chebyshev")
        return kernel

    def _start_gaussian(self, noise_std: np.ndarray | None) -> float:
        self._targets = (self._y - self._offset) / self._scale
        spread = 1.0 if self.normalize_y else location_and_scale(self._y)[1] ** 2
        self._known_noise = None if noise_std is None else (noise_std / self._scale) ** 2
        if self.noise_std is None:
            self.likelihood_ = gaussian_noise(0.2 * spread, True, NOISE_FLOOR * spread)
        else:
            check_range("noise_std", self.noise_std, closed=True)
            self.likelihood_ = gaussian_noise((self.noise_std / self._scale) ** 2, False, NOISE_FLOOR * spread)
        return spread

    @torch.no_grad()
    def _prior_variance(self) -> float:
        """Of the kernel as given, so that one which is not normalised still starts at the data's scale."""
        if getattr(self.kernel_, "normalize", False):
            return 1.0
        x = self._points(self._rows[:64], self._features[:64])[0]
        return evaluate(self.kernel_, x, diag=True).mean().item() or 1.0

    @property
    def _observations(self) -> Observations | None:
        return OBSERVATIONS.get(self._observed)

    @cached_property
    def model_(self) -> ExactGraphGP:
        """The GPyTorch model underneath, on standardised targets (or on pseudo-readings, if they are not Gaussian)."""
        self._check_fitted()
        kind = MarkovGraphGP if self.solver_ == "sparse" else ExactGraphGP
        return self._build(kind, self.likelihood_ if self._observations is None else None)

    @property
    def hyperparameters_(self) -> dict[str, Any]:
        values = hyperparameters(covar_module=self.kernel_, likelihood=self.likelihood_)
        for name, label in (("outputscale", "signal_std"), ("noise", "noise_std")):
            if name in values:
                values[label] = values.pop(name) ** 0.5 * self._scale
        return values

    @property
    def _is_mixture(self) -> bool:
        return self._draws is not None or self._observations is not None

    def _per_row(
        self, rows: np.ndarray, latent: bool, noise_std: Any = None, exposure: Any = None, **extra: Any
    ) -> dict[str, np.ndarray]:
        given, counts = super()._per_row(rows, latent, **extra), self._observations and self._observations.counts
        if (exposure is not None and not counts) or (noise_std is not None and self._observations):
            raise InputError("exposure needs a likelihood for counts, and noise_std needs the Gaussian one.")
        if exposure is None and self._needs_exposure and not latent:
            raise InputError("The model was fitted with exposures: pass exposure=, or latent=True for the bare rate.")
        if exposure is not None:
            given["exposure"] = inputs.vector("exposure", exposure, self.graph_.nodes[rows], 0.0, strict=True)
        if noise_std is not None:
            given["noise_std"] = inputs.vector("noise_std", noise_std, self.graph_.nodes[rows], 0.0)
        return given

    def _new_noise(self, noise_std: np.ndarray | None = None) -> Any:
        """Unless told, a new reading is taken to be as noisy as the median one."""
        common = super()._new_noise() if self._observations is None else 0.0
        if noise_std is not None:
            return common + (noise_std / self._scale) ** 2
        return common + (0.0 if self._known_noise is None else float(np.median(self._known_noise)))

    def _adrift(self, rows: np.ndarray) -> np.ndarray:
        """For counts, whether each node is in a component with no readings."""
        components, counts = self.graph_.components, bool(self._observations and self._observations.counts)
        return counts & ~np.isin(components[rows], components[self._rows])

    def _tamed(self, rows: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Factors that give such nodes no more variance than the log rate has among the readings.

        A small component's prior variance can be hundreds of times a large one's, which exp would make absurd.
        """
        factors = np.ones(len(rows))
        if (adrift := self._adrift(rows)).any():
            factors[adrift] = np.minimum(1.0, self._spread / variance[adrift].clip(1e-300))
        return factors

    @cached_property
    def _spread(self) -> float:
        """Of the signal at the readings, about the trend."""
        x, basis = self._points(self._rows, self._features)
        with torch.no_grad():
            mean, variance = self._posterior.marginals(x, basis)
        return ((mean - basis @ self._posterior.coefficients).square() + variance).mean().item()

    def _predictive(self, rows: np.ndarray, features: np.ndarray, latent: bool, **extra: Any) -> Predictive:
        if self._observations is None:
            return super()._predictive(rows, features, latent, **extra)
        signal = super()._predictive(rows, features, True)
        signal.variance = signal.variance * self._tamed(rows, signal.variance)
        return self._observations.predictive(self.likelihood_, signal, self._scale, latent, **extra)

    def _draw(
        self, rows: np.ndarray, features: np.ndarray, count: int, latent: bool, generator: Any, **extra: Any
    ) -> np.ndarray:
        if self._observations is None:
            return super()._draw(rows, features, count, latent, generator, **extra)
        signal = super()._draw(rows, features, count, True, generator)
        if self._adrift(rows).any():
            own = super()._predictive(rows, features, True)
            signal = own.mean + (signal - own.mean) * np.sqrt(self._tamed(rows, own.variance))
        rng = np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))
        return self._observations.draw(self.likelihood_, signal, self._scale, latent, rng, **extra)

    def _joint(self, X: Any, latent: bool, **extra: Any) -> tuple[np.ndarray, np.ndarray]:
        self._require_gaussian("return_cov", "sample")
        return super()._joint(X, latent, **extra)

    def _left_out(self) -> tuple[np.ndarray, np.ndarray]:
        self._require_gaussian("Closed-form leave-one-out", "cross-validation")
        return super()._left_out()

    def score(self, X: Any, y: Any, sample_weight: Any = None, exposure: Any = None) -> float:
        """R² of the predicted mean. For `exposure` to reach it in scikit-learn's searches, use metadata routing."""
        extra = {} if exposure is None else {"exposure": exposure}
        return r2_score(y, self.predict(X, **extra), sample_weight=sample_weight)

    def _require_gaussian(self, what: str, instead: str) -> None:
        self._check_fitted()
        if self._observations is not None:
            raise InputError(f"{what} needs the Gaussian likelihood: use {instead}.")
