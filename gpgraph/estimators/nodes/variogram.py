"""`VariogramKriging`: kriging with a covariance learned from the readings themselves."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import torch

from gpgraph.errors import InputError, check_count, check_range
from gpgraph.estimators import inputs
from gpgraph.estimators.base import fitting, location_and_scale
from gpgraph.estimators.nodes.base import KrigingEstimator, folds_by_node, gaussian_noise
from gpgraph.inference.progress import progress_bar
from gpgraph.kernels.matrix import RootKernel
from gpgraph.kernels.variogram import DENSE_NODES, MOST_PAIRS, Geometry, Variogram
from gpgraph.models.solvers import exact_solver

_VARIANCES = (0.1, 0.3, 1.0, 3.0)  # as shares of the residuals' variance
_NOISES = (0.03, 0.1, 0.3, 1.0, 3.0)
_FULL_RANK_NODES = 1500
_DEFAULT_RANK = 20


class VariogramKriging(KrigingEstimator):
    """Kriging with the empirical correlations of Xu, Dyer and Owen (2010). For graphs where neighbours may be unlike.

    σ² and the noise are chosen by cross-validation on the training nodes, with the variogram refitted in each fold.
    The same held-out errors set the size of the error bars.

    Args:
        similarity, rank, scales, trend, smoothing, teleport: as for `EmpiricalVariogramKernel`. Above 1,500 nodes,
            no `rank` means 20.
        variance, noise: fix σ² or 1/λ, in the readings' units, instead of choosing them.
        cv: the number of folds.

    Attributes:
        hyperparameters_: the chosen `variance` and `noise`, and the `mean` μ, which is 0 for ±1 labels.
        variogram_: by `similarity`, the `pairs` counted, their `naive` correlation and the `smoothed` one.
    """

    def __init__(
        self,
        graph: Any,
        similarity: Any = "weights",
        rank: int | None = None,
        *,
        variance: float | None = None,
        noise: float | None = None,
        scales: Any = None,
        trend: Any = None,
        smoothing: str = "auto",
        teleport: float | None = None,
        cv: int = 5,
        random_state: Any = 0,
        progress: bool | None = None,
    ) -> None:
        self.graph, self.similarity, self.rank, self.variance, self.noise = graph, similarity, rank, variance, noise
        self.scales, self.trend, self.smoothing, self.teleport = scales, trend, smoothing, teleport
        self.cv, self.random_state, self.progress = cv, random_state, progress

    @fitting
    def fit(self, X: Any, y: Any) -> None:
        """Fit to one reading `y` per node of `X`."""
        self._y = inputs.vector("y", y, self._learn_inputs(X))
        if self._encoding:
            raise InputError("VariogramKriging takes no covariates: give one number per node as trend=.")
        self._learn_trend(constant=False)
        geometry, rank = Geometry(self.graph_, self.similarity, self.scales, self.trend, self.teleport), self._rank()
        self._signs = bool(np.isin(self._y, (-1.0, 1.0)).all()) and np.ptp(self._y) > 0
        self._trend, self._offset = geometry.trend, self._mean(geometry, slice(None))
        residuals = self._y - self._prior_mean(self._rows)
        self._scale = float(np.sqrt(np.mean(residuals**2)))
        self._scale = self._scale if self._scale > 1e-13 * abs(self._offset) else location_and_scale(self._y)[1]
        self._targets = residuals / self._scale
        variogram = Variogram(geometry, self._rows, self._targets, self.smoothing, self._seed)
        variance, noise = self._cross_validate(geometry, rank)
        self.kernel_, self.likelihood_ = RootKernel(variogram.root(variance, noise, rank)), gaussian_noise(noise)
        self.hyperparameters_ = {
            "variance": variance * self._scale**2,
            "noise": noise * self._scale**2,
            "mean": self._offset,
        }
        columns = {"pairs": variogram.counts, "naive": variogram.naive(variance, noise)}
        columns["smoothed"] = variogram.correlation(variogram.values, variance, noise)
        self.variogram_ = pd.DataFrame({"similarity": variogram.values, **columns})

    def _rank(self) -> int | None:
        n, m, rank = len(self.graph_), len(self._rows), self.rank
        if rank is not None:
            check_count("rank", rank)
        elif n > _FULL_RANK_NODES:
            rank = _DEFAULT_RANK
        self.solver_ = "dense" if rank is None else "lowrank"
        if rank is not None:
            self.approximations_.append(f"the covariance keeps its {rank} largest eigenvalues")
        if (
            rank is not None
            and n > DENSE_NODES
            and isinstance(self.similarity, str)
            and self.similarity == "random-walk"
        ):
            self.approximations_.append("the similarities of unlinked pairs are rounded to 64 groups of nodes")
        if m * (m - 1) // 2 > MOST_PAIRS:
            self.approximations_.append(f"the variogram uses all linked pairs and {MOST_PAIRS:,} sampled others")
        return rank

    def _mean(self, geometry: Geometry, part: Any) -> float:
        return 0.0 if self._signs else geometry.mean(self._rows[part], self._y[part])

    def _prior_mean(self, rows: np.ndarray) -> Any:
        return self._offset * self._trend[rows]

    def _grid(self, name: str, shares: tuple[float, ...], unit: float) -> list[float]:
        if (given := getattr(self, name)) is None:
            return [share * unit for share in shares]
        check_range(name, given)
        return [given / self._scale**2]

    def _cross_validate(self, geometry: Geometry, rank: int | None) -> tuple[float, float]:
        unit = 1 / np.mean(geometry.scales[self._rows] ** 2)
        grid = list(product(self._grid("variance", _VARIANCES, unit), self._grid("noise", _NOISES, 1.0)))
        check_count("cv", self.cv, 2)
        if len(np.unique(self._rows)) < 4:
            return grid[len(grid) // 2]
        errors, variances = np.empty((2, len(grid), len(self._rows)))
        folds, x = (
            folds_by_node(self._rows, self.cv, self._seed),
            torch.tensor(self._rows, dtype=torch.float64)[:, None],
        )
        with progress_bar("Cross-validating", self.progress, len(folds) * len(grid)) as tick:
            for held in folds:
                residuals = (self._y - self._mean(geometry, ~held) * geometry.trend[self._rows]) / self._scale
                variogram = Variogram(geometry, self._rows[~held], residuals[~held], self.smoothing, self._seed)
                for k, (variance, noise) in enumerate(grid):
                    kernel = RootKernel(variogram.root(variance, noise, rank))
                    solver = exact_solver(kernel, x[~held], torch.full((len(x[~held]),), noise, dtype=torch.float64))
                    mean, spread = solver.predict(x[held], torch.from_numpy(residuals[~held, None]), variance=True)
                    errors[k, held], variances[k, held] = residuals[held] - mean[:, 0].numpy(), spread + noise
                    tick()
        best = int(np.argmin((errors**2).mean(axis=1)))
        self._inflation = max(float(np.mean(errors[best] ** 2 / variances[best])), 1e-12)
        return grid[best]
