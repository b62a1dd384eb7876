"""The base of estimators that take node labels, and of those among them that predict numbers by kriging."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from gpytorch.likelihoods import GaussianLikelihood
from scipy import stats
from sklearn.base import RegressorMixin
from torch import Tensor

from gpgraph import _memory
from gpgraph._hyperparameters import Slot, positive
from gpgraph.errors import InputError, check_choice, check_count, check_range, counted, listing
from gpgraph.estimators import inputs
from gpgraph.estimators.base import Estimator
from gpgraph.estimators.kernels import kernel_inputs
from gpgraph.likelihoods.predictive import Predictive, normal_mixture
from gpgraph.linalg.dense import randn
from gpgraph.linalg.spectral import slices
from gpgraph.models import design
from gpgraph.models.exact import ExactGraphGP
from gpgraph.models.kriging import Kriging

NOISE_FLOOR = 1e-8  # of the targets' variance


def gaussian_noise(variance: float, learn: bool = True, floor: float = NOISE_FLOOR) -> GaussianLikelihood:
    likelihood = GaussianLikelihood(noise_constraint=positive(floor)).double()
    Slot(likelihood.noise_covar, "noise").set(max(variance, 2 * floor))
    return likelihood.requires_grad_(learn)


def folds_by_node(rows: np.ndarray, count: int, seed: int) -> list[np.ndarray]:
    """Masks of the held-out readings. All the readings of one node fall in the same fold."""
    which = pd.factorize(rows)[0]
    fold = np.random.RandomState(seed).permutation(which.max() + 1)[which] % count
    return [fold == k for k in np.unique(fold)]


class NodeEstimator(Estimator):
    """`X` is a sequence of node labels, or a DataFrame with a `node` column and covariates. None means all nodes."""

    kernel_: Any
    _rows: np.ndarray
    _features: np.ndarray
    _encoding: inputs.Encoding

    def _learn_inputs(self, X: Any) -> pd.Index:
        """Record the training nodes and covariates, and return the nodes' labels."""
        self._rows, covariates = inputs.split_nodes(self.graph_, X)
        nodes = self.graph_.nodes[self._rows]
        self._encoding = inputs.learn_encoding(covariates, nodes)
        self._features = inputs.encode(self._encoding, covariates, nodes)
        return nodes

    def _inputs(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        self._check_fitted()
        rows, covariates = inputs.split_nodes(self.graph_, X)
        return rows, inputs.encode(self._encoding, covariates, self.graph_.nodes[rows])

    def _choices(self, X: Any, n: int, candidates: Any) -> tuple[np.ndarray, np.ndarray, int, Tensor]:
        """Rows and features of `X` and then of any other candidates; how many are from `X`; which may be suggested.

        Those are each candidate once, or else each node with no reading.
        """
        check_count("n", n)
        rows, features = self._inputs(X)
        own = len(rows)
        wanted = np.setdiff1d(rows, self._rows) if candidates is None else self.graph_.positions(candidates)
        if len(others := np.setdiff1d(wanted, rows)) and self._encoding:
            raise InputError(
                f"X lacks the covariates of the candidates {listing(self.graph_.nodes[others])}: add them."
            )
        rows, features = np.append(rows, others), np.pad(features, ((0, len(others)), (0, 0)))
        allowed = np.isin(rows, wanted) & ~pd.Index(rows).duplicated()
        if allowed.sum() < n:
            raise InputError(f"The choice is down to {counted(allowed.sum(), 'node')}: ask for at most that many.")
        return rows, features, own, torch.from_numpy(np.flatnonzero(allowed))


class KrigingEstimator(RegressorMixin, NodeEstimator):
    """Predictions from an `ExactGraphGP` on standardised targets. A subclass's `fit` sets the attributes below."""

    likelihood_: Any
    _y: np.ndarray  # the readings
    _targets: np.ndarray  # what the model regresses on
    _offset: float
    _scale: float
    _trend_columns: np.ndarray
    _known_noise: np.ndarray | None = None
    _inflation = 1.0  # multiplies every variance, where held-out errors set their scale

    def _learn_trend(self, constant: bool = True) -> None:
        names = ["constant"] * constant + inputs.feature_names(self._encoding)
        basis = np.column_stack([np.ones((len(self._rows), int(constant))), self._features])
        self._trend_columns = inputs.independent_columns(basis, names) + int(not constant)

    def _points(self, rows: np.ndarray, features: np.ndarray) -> tuple[Tensor, Tensor]:
        """The kernel's inputs and the trend's rows."""
        basis = np.column_stack([np.ones(len(rows)), features])[:, self._trend_columns]
        return kernel_inputs(self.kernel_, rows, features), torch.from_numpy(basis)

    def _build(self, kind: type[ExactGraphGP], likelihood: Any) -> ExactGraphGP:
        x, basis = self._points(self._rows, self._features)
        known = None if self._known_noise is None else torch.tensor(self._known_noise)
        return kind(x, torch.tensor(self._targets), self.kernel_, likelihood, basis, known)

    @cached_property
    def model_(self) -> ExactGraphGP:
        """The GPyTorch model underneath, on standardised targets."""
        self._check_fitted()
        return self._build(ExactGraphGP, self.likelihood_)

    @cached_property
    def _posterior(self) -> Kriging:
        return self.model_.posterior()

    def _posteriors(self) -> Any:
        """The components of the predictive mixture, one at a time."""
        yield self._posterior

    def _prior_mean(self, rows: np.ndarray) -> Any:
        return self._offset

    def _new_noise(self) -> float:
        """The standardised noise variance of a new reading."""
        return self.likelihood_.noise.item()

    @torch.no_grad()
    def _predictive(self, rows: np.ndarray, features: np.ndarray, latent: bool, **extra: Any) -> Predictive:
        points, means, variances = self._points(rows, features), [], []
        for posterior in self._posteriors():
            mean, variance = posterior.marginals(*points)
            means.append(mean.numpy() * self._scale + self._prior_mean(rows))
            noise = 0.0 if latent else self._new_noise(**extra)
            variances.append((variance.numpy() + noise) * self._inflation * self._scale**2)
        return normal_mixture(np.array(means), np.array(variances))

    def _per_row(self, rows: np.ndarray, latent: bool, **extra: Any) -> dict[str, np.ndarray]:
        """Check the keyword arguments that describe the new readings."""
        if extra:
            raise TypeError(f"{type(self).__name__} takes no argument {next(iter(extra))!r} here.")
        return {}

    def _summarise(self, X: Any, latent: bool, summary: Any, **extra: Any) -> list[np.ndarray]:
        """Apply `summary(predictive, part)` in chunks, so that a mixture's components never fill the memory."""
        rows, features = self._inputs(X)
        given, results = self._per_row(rows, latent, **extra), []
        for part in slices(len(rows), 100_000 if self._is_mixture else len(rows)):
            chunk = {name: values[part] for name, values in given.items()}
            results.append(summary(self._predictive(rows[part], features[part], latent, **chunk), part))
        return [np.concatenate(column) for column in zip(*results, strict=True)]

    @property
    def _is_mixture(self) -> bool:
        return False

    @torch.no_grad()
    def predict(
        self, X: Any = None, return_std: bool = False, return_cov: bool = False, latent: bool = False, **extra: Any
    ) -> Any:
        """The mean at each node of `X`, and on request its standard deviation or the full covariance.

        They describe a new reading, noise included, or with `latent=True` the noiseless signal.
        """
        self._check_fitted()
        if return_std and return_cov:
            raise InputError("Ask for return_std or return_cov, not both.")
        if return_cov:
            return self._joint(X, latent, **extra)
        if return_std or self._is_mixture or extra:
            mean, std = self._summarise(X, latent, lambda p, _: (p.mean, np.sqrt(p.variance)), **extra)
            return (mean, std) if return_std else mean
        rows, features = self._inputs(X)
        return self._posterior.mean(*self._points(rows, features)).numpy() * self._scale + self._prior_mean(rows)

    def predict_table(self, X: Any = None, level: float = 0.95, latent: bool = False, **extra: Any) -> pd.DataFrame:
        """`mean`, `std`, and the central interval `lower` to `upper` from the predictive quantiles, by node."""
        check_range("level", level, 0.0, 1.0)

        def summary(p: Predictive, _: slice) -> tuple[np.ndarray, ...]:
            return p.mean, np.sqrt(p.variance), p.quantile(0.5 - level / 2), p.quantile(0.5 + level / 2)

        columns = zip(("mean", "std", "lower", "upper"), self._summarise(X, latent, summary, **extra), strict=True)
        return pd.DataFrame(dict(columns), index=self.graph_.nodes[self._inputs(X)[0]])

    def log_density(self, X: Any, y: Any, **extra: Any) -> np.ndarray:
        """The log predictive density of each new reading `y`."""
        rows = self._inputs(X)[0]
        values = inputs.vector("y", y, self.graph_.nodes[rows])
        return self._summarise(X, False, lambda p, part: (p.log_density(values[part]),), **extra)[0]

    def _joint(self, X: Any, latent: bool, **extra: Any) -> tuple[np.ndarray, np.ndarray]:
        rows, features = self._inputs(X)
        _memory.require(4.0 * len(rows) ** 2, f"The covariance of {len(rows):,} nodes", "ask for return_std instead")
        points, given, means = self._points(rows, features), self._per_row(rows, latent, **extra), []
        total = np.zeros((len(rows), len(rows)))
        for posterior in self._posteriors():
            means.append(posterior.mean(*points).numpy())
            total += posterior.covariance(*points, *points).numpy()
            total[np.diag_indices(len(rows))] += 0.0 if latent else self._new_noise(**given)
        mean = np.mean(means, axis=0)
        total = (total + total.T) / 2 * self._inflation + (means - mean).T @ (means - mean)
        return mean * self._scale + self._prior_mean(rows), total / len(means) * self._scale**2

    @torch.no_grad()
    def sample(
        self, X: Any = None, n_samples: int = 1, latent: bool = False, random_state: Any = None, **extra: Any
    ) -> np.ndarray:
        """(n_samples, nodes) joint draws of new readings, or of the signal if `latent`.

        The draws repeat from call to call unless `random_state` changes.
        """
        check_count("n_samples", n_samples)
        rows, features = self._inputs(X)
        _memory.require(4.0 * n_samples * (len(rows) + len(self._rows)), "Sampling", "ask for fewer samples at a time")
        given = self._per_row(rows, latent, **extra)
        return self._draw(rows, features, n_samples, latent, self._generator(random_state), **given)

    def _draw(
        self, rows: np.ndarray, features: np.ndarray, count: int, latent: bool, generator: Any, **extra: Any
    ) -> np.ndarray:
        points, draws = self._points(rows, features), np.empty((count, len(rows)))
        component = torch.randint(self._components, (count,), generator=generator).numpy()
        for k, posterior in enumerate(self._posteriors()):
            if share := int((component == k).sum()):
                mean = posterior.mean(*points).numpy()
                spread = posterior.sample(*points, share, generator).numpy() - mean
                if not latent:
                    spread += np.sqrt(self._new_noise(**extra)) * randn(generator, share, len(rows)).numpy()
                draws[component == k] = mean + spread * self._inflation**0.5
        return draws * self._scale + self._prior_mean(rows)

    @property
    def _components(self) -> int:
        return 1

    @torch.no_grad()
    def _left_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Standardised leave-one-out residuals and variances of the readings."""
        mean, variance = self._posterior.leave_one_out()
        return self._targets - mean.numpy(), variance.numpy()

    def leave_one_out(self) -> pd.DataFrame:
        """Each reading beside its prediction from all the others, in closed form and with fixed hyperparameters.

        Columns: `node`, `observed`, `mean`, `std` and `z`. Pass the middle three to `gpgraph.metrics.scores`.
        """
        self._check_fitted()
        residuals, variance = self._left_out()
        std = np.sqrt(variance * self._inflation)
        table = {"observed": self._y, "mean": self._y - residuals * self._scale, "std": std * self._scale}
        return pd.DataFrame({"node": self.graph_.nodes[self._rows], **table, "z": residuals / std})

    def outliers(self, level: float = 0.05) -> pd.DataFrame:
        """The rows of `leave_one_out` that look wrong, worst first.

        If the model is right and every reading is sound, the chance that any is listed is at most `level`.
        """
        check_range("level", level, 0.0, 1.0)
        table = self.leave_one_out()
        return table[table.z.abs() > stats.norm.isf(level / 2 / len(table))].sort_values("z", key=lambda z: -z.abs())

    @property
    def coefficients_(self) -> pd.DataFrame:
        """The `estimate` and `std` of each covariate's slope, per unit of the covariate."""
        self._check_fitted()
        rules = self._encoding.values()
        units = [
            u for rule in rules for u in ([rule["scale"]] if "scale" in rule else [1.0] * (len(rule["levels"]) - 1))
        ]
        used = self._trend_columns > 0
        columns, posterior = self._trend_columns[used] - 1, self._posterior
        factor, count = self._scale / np.array(units)[columns], len(used)
        std = (posterior.coefficient_covariance.diagonal().numpy()[:count] * self._inflation) ** 0.5
        table = {"estimate": posterior.coefficients.numpy()[:count][used] * factor, "std": std[used] * factor}
        return pd.DataFrame(table, index=np.array(inputs.feature_names(self._encoding), dtype=object)[columns])

    @torch.no_grad()
    def suggest(
        self, n: int = 5, strategy: str = "variance", X: Any = None, candidates: Any = None, random_state: Any = None
    ) -> pd.Index:
        """The `n` nodes to measure next, best first, among `candidates` (default: those with no reading).

        "variance" picks the greedy batch that most reduces the total variance over `X` (default: all nodes; a model
        with covariates needs their table). "thompson" picks where independent posterior draws have their maximum.
        """
        check_choice("strategy", strategy, ("variance", "thompson"))
        (rows, features, own, allowed), generator = self._choices(X, n, candidates), self._generator(random_state)
        if strategy == "thompson":
            draws = self._draw(rows[allowed.numpy()], features[allowed.numpy()], n, True, generator)
            chosen = allowed[design.distinct_maxima(torch.from_numpy(draws))]
        else:
            points = self._points(rows, features)
            chosen = design.reduce_variance(self._posterior, *points, own, allowed, self._new_noise(), n, generator)
        return self.graph_.nodes[rows[chosen.numpy()]]
