"""The methods that every regressor for nodes has. Each is a view of its `KrigingFit`."""

from typing import TypeVar

import numpy as np
import pandas as pd
import torch
from scipy import stats
from sklearn.base import RegressorMixin

from gpgraph._typing import Nodes, Numbers, RandomState
from gpgraph.data.locations import Points
from gpgraph.data.readings import Measurements, row_values
from gpgraph.errors import InputError, check_choice, check_count, check_range
from gpgraph.estimators.nodes.base import NodeEstimator
from gpgraph.estimators.nodes.kriging_fit import Component, KrigingFit
from gpgraph.models import ExactGraphGP, design
from gpgraph.predictive import Predictive

F = TypeVar("F", bound=KrigingFit)


class KrigingEstimator(RegressorMixin, NodeEstimator[F]):
    """A regressor whose predictions are those of a Gaussian process."""

    @property
    def model_(self) -> ExactGraphGP:
        """The GPyTorch model underneath, on standardised readings, or pseudo-readings if they are not Gaussian."""
        return self._fitted.model

    def _new_readings(
        self, X: Nodes, latent: bool, noise_std: "Numbers | None", exposure: "Numbers | None"
    ) -> tuple[Points, Measurements]:
        points = self._fitted.points(X)
        measurements = Measurements.read(X, points.labels, noise_std=noise_std, exposure=exposure)
        self._fitted.check(measurements, latent)
        return points, measurements

    def predict_distribution(
        self,
        X: Nodes = None,
        latent: bool = False,
        *,
        noise_std: "Numbers | None" = None,
        exposure: "Numbers | None" = None,
    ) -> Predictive:
        """The whole predictive distribution at each node.

        Args:
            X: node labels, or a DataFrame with a `node` column and the covariates. None means every node.
            latent: describe the noiseless signal, or for counts the expected count, and not a new reading.
            noise_std: each new reading's known standard error, on top of the noise common to all. By default, the
                median of those given to `fit`, if any were.
            exposure: for counts, each new reading's exposure. With `latent` and no exposure, the result is the rate.

        Returns:
            A `Predictive` with an entry for each row of `X`, labelled by node.
        """
        points, given = self._new_readings(X, latent, noise_std, exposure)
        return Predictive(self._fitted.distribution(points, given, latent), points.labels)

    def predict(
        self,
        X: Nodes = None,
        return_std: bool = False,
        return_cov: bool = False,
        latent: bool = False,
        *,
        noise_std: "Numbers | None" = None,
        exposure: "Numbers | None" = None,
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The predictive mean at each node.

        Args:
            X: node labels, or a DataFrame with a `node` column and the covariates. None means every node.
            return_std: also return the standard deviations.
            return_cov: also return the covariance matrix. The likelihood must be Gaussian.
            latent: describe the noiseless signal, and not a new reading.
            noise_std: each new reading's known standard error, on top of the noise common to all.
            exposure: for counts, each new reading's population, time at risk or number of trials.

        Returns:
            The (rows,) means, alone or in a pair with (rows,) standard deviations or a (rows, rows) covariance.
        """
        points, given = self._new_readings(X, latent, noise_std, exposure)
        if return_std and return_cov:
            raise InputError("Ask for return_std or return_cov, not both.")
        if return_cov:
            return self._fitted.joint(points, given, latent)
        if not return_std:
            return self._fitted.mean(points, given, latent)
        distribution = self._fitted.distribution(points, given, latent)
        return distribution.mean, distribution.std

    def predict_table(
        self,
        X: Nodes = None,
        level: float = 0.95,
        latent: bool = False,
        *,
        noise_std: "Numbers | None" = None,
        exposure: "Numbers | None" = None,
    ) -> pd.DataFrame:
        """The mean and an interval at each node.

        Args:
            X: node labels, or a DataFrame with a `node` column and the covariates. None means every node.
            level: the probability of the central interval.
            latent: describe the noiseless signal, and not a new reading.
            noise_std: each new reading's known standard error, on top of the noise common to all.
            exposure: for counts, each new reading's population, time at risk or number of trials.

        Returns:
            The columns `mean`, `std`, `lower` and `upper`, indexed by node.
        """
        predictive = self.predict_distribution(X, latent, noise_std=noise_std, exposure=exposure)
        lower, upper = predictive.interval(level)
        return pd.DataFrame({"mean": predictive.mean, "std": predictive.std, "lower": lower, "upper": upper})

    def log_density(
        self, X: Nodes, y: Numbers, *, noise_std: "Numbers | None" = None, exposure: "Numbers | None" = None
    ) -> np.ndarray:
        """The log predictive density of new readings.

        Args:
            X: node labels, or a DataFrame with a `node` column and the covariates.
            y: one reading for each row of `X`.
            noise_std: each new reading's known standard error, on top of the noise common to all.
            exposure: for counts, each new reading's population, time at risk or number of trials.

        Returns:
            The (rows,) log densities, or for counts log probabilities.
        """
        points, given = self._new_readings(X, False, noise_std, exposure)
        values = row_values("y", y, X, points.labels)
        return self._fitted.distribution(points, given, latent=False).log_density(values)

    def sample(
        self,
        X: Nodes = None,
        n_samples: int = 1,
        latent: bool = False,
        random_state: RandomState = None,
        *,
        noise_std: "Numbers | None" = None,
        exposure: "Numbers | None" = None,
    ) -> np.ndarray:
        """Joint draws of new readings, such as for the distribution of a total or a maximum.

        Args:
            X: node labels, or a DataFrame with a `node` column and the covariates. None means every node.
            n_samples: the number of draws.
            latent: draw the noiseless signal.
            random_state: a seed. By default the estimator's own, so that each call gives the same draws.
            noise_std: each new reading's known standard error, on top of the noise common to all.
            exposure: for counts, each new reading's population, time at risk or number of trials.

        Returns:
            An (n_samples, rows) array.
        """
        check_count("n_samples", n_samples)
        points, given = self._new_readings(X, latent, noise_std, exposure)
        return self._fitted.draw(points, given, latent, n_samples, self._fitted.generator(random_state))

    def leave_one_out_distribution(self) -> Predictive:
        """The distribution of each training reading given all the others. The hyperparameters are not refitted.

        Returns:
            A `Predictive` with an entry for each reading, labelled by node.
        """
        return Predictive(self._fitted.left_out()[0], self._fitted.observed.labels)

    def leave_one_out(self) -> pd.DataFrame:
        """Each training reading beside its prediction from all the others. The hyperparameters are not refitted.

        Returns:
            A row for each reading, with its `node`, the `observed` value, the predicted `mean` and `std`, and `z`,
            which is standard normal if the model is right.
        """
        fit = self._fitted
        distribution, scores = fit.left_out()
        columns = {"observed": fit.y, "mean": distribution.mean, "std": distribution.std, "z": scores}
        return pd.DataFrame(columns, index=fit.observed.labels).reset_index()

    def outliers(self, level: float = 0.05) -> pd.DataFrame:
        """The readings that look wrong, given all the others.

        Args:
            level: the chance that any reading is listed, if all are sound and the model is right.

        Returns:
            Those rows of `leave_one_out`, worst first.
        """
        check_range("level", level, 0.0, 1.0)
        table = self.leave_one_out()
        limit = stats.norm.isf(level / 2 / len(table))  # two-sided, with Bonferroni's correction
        return table[table.z.abs() > limit].sort_values("z", key=lambda z: -z.abs())

    def coefficient_table(self, level: float = 0.95) -> pd.DataFrame:
        """The constant and the slope of each covariate, with intervals.

        A slope is per unit of its covariate. The constant holds where numeric covariates are 0 and categories are at
        their first level. Both refer to the transformed readings, or for counts to the log of the rate.

        Args:
            level: the probability of the central interval.

        Returns:
            The columns `estimate`, `std`, `lower` and `upper`. The first row is `constant`, if the model has one.
        """
        check_range("level", level, 0.0, 1.0)
        names, distribution = self._fitted.coefficients()
        columns = {
            "estimate": distribution.mean,
            "std": distribution.std,
            "lower": distribution.quantile(0.5 - level / 2),
            "upper": distribution.quantile(0.5 + level / 2),
        }
        return pd.DataFrame(columns, index=np.array(names, dtype=object))

    @property
    def coefficients_(self) -> pd.DataFrame:
        """The `estimate` and `std` of each covariate's slope. `coefficient_table` adds the constant and intervals."""
        first_slope = int(0 in self._fitted.trend_columns)
        return self.coefficient_table().iloc[first_slope:][["estimate", "std"]]

    @property
    def intercept_(self) -> float:
        """The estimate of the constant, as in `coefficient_table`."""
        if 0 not in self._fitted.trend_columns:
            raise AttributeError(f"{type(self).__name__} has no constant in its trend.")
        return float(self.coefficient_table()["estimate"].iloc[0])

    @torch.no_grad()
    def suggest(
        self,
        n: int = 5,
        strategy: str = "variance",
        X: Nodes = None,
        candidates: Nodes = None,
        random_state: RandomState = None,
    ) -> pd.Index:
        """The nodes to measure next.

        Args:
            n: how many.
            strategy: "variance" picks, one after another, the reading that most reduces the total variance over `X`.
                "thompson" looks for the largest value: it picks where independent posterior draws have their maximum.
            X: the nodes that matter, with their covariates if the model has any. None means every node.
            candidates: the nodes that could be measured. By default, those of `X` that have no reading.
            random_state: a seed. By default the estimator's own.

        Returns:
            `n` labels, best first.
        """
        check_choice("strategy", strategy, ("variance", "thompson"))
        fit = self._fitted
        points, from_X, allowed = fit.choices(X, n, candidates)
        generator = fit.generator(random_state)
        if strategy == "thompson":
            draws = fit.draw(points[allowed], Measurements(), True, n, generator)
            maxima = design.distinct_maxima(torch.from_numpy(draws)).numpy()
            return points.labels[allowed[maxima]]
        # The greedy search takes all new readings to be equally noisy, and uses the most probable hyperparameters.
        at_mode = Component(1.0, fit.posterior, fit.likelihood)
        noise = float(np.median(fit.noise(at_mode, points, np.zeros(len(points)), Measurements())))
        x, basis = fit.inputs(points)
        chosen = design.reduce_variance(fit.posterior, x, basis, from_X, torch.from_numpy(allowed), noise, n, generator)
        return points.labels[chosen.numpy()]
