"""`VariogramKriging`: kriging with a covariance learned from the readings themselves."""

from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch

from gpgraph._typing import GraphLike, Nodes, Numbers, RandomState
from gpgraph.data.readings import Readings
from gpgraph.errors import InputError, check_count, check_range
from gpgraph.estimators.estimator import as_seed, with_gradients
from gpgraph.estimators.nodes.kriging import KrigingEstimator
from gpgraph.estimators.nodes.kriging_fit import NO_TREND, SIGNS_NOTE, KrigingFit, are_signs
from gpgraph.graphs.graph import as_graph
from gpgraph.inference.progress import progress_bar
from gpgraph.inference.selection import canonical_order, node_folds, select
from gpgraph.kernels.matrix import RootKernel
from gpgraph.kernels.variogram import DENSE_NODES, MOST_PAIRS, Geometry, Variogram
from gpgraph.likelihoods.gaussian import gaussian_noise
from gpgraph.models.solvers import exact_solver
from gpgraph.transforms import ROUNDING, Affine, standardisation

# The variances of the signal and of the noise to choose among, as shares of the residuals' variance.
_VARIANCES = (0.1, 0.3, 1.0, 3.0)
_NOISES = (0.03, 0.1, 0.3, 1.0, 3.0)
# Each candidate in each fold takes an eigendecomposition, so a larger graph keeps only a few eigenvalues.
_FULL_RANK_NODES = 1500
_DEFAULT_RANK = 20
_FEWEST_NODES_TO_VALIDATE = 4


@dataclass(frozen=True, kw_only=True, eq=False)
class VariogramFit(KrigingFit):
    """A kriging fit, with the signal's and the noise's variances and the mean μ in the readings' units.

    `table` is what `variogram_` shows.
    """

    variance: float
    noise_variance: float
    mu: float
    table: pd.DataFrame


class VariogramKriging(KrigingEstimator[VariogramFit]):
    """Kriging with the empirical correlations of Xu, Dyer and Owen (2010). For graphs where neighbours may be unlike.

    The variances of the signal and the noise are chosen by cross-validation on the training nodes, with the variogram
    refitted in each fold. The same held-out errors set the size of the error bars. Readings that are all ±1 are taken
    for two classes, and their mean is held at zero.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        similarity: "weights", "random-walk", or a (nodes, nodes) matrix. Correlation is learned as a function of it.
        rank: the number of eigenvalues that the covariance keeps. By default all, or 20 above 1,500 nodes.
        variance: the signal's variance σ², in the readings' units squared. By default it is chosen.
        noise: the noise's variance, in the same units. By default it is chosen.
        scales: each node's relative standard deviation, one number for each node.
        trend: one number for each node, of which the mean is a fitted multiple μ. By default the mean is a constant.
            "scales" makes it a multiple of the scales.
        smoothing: how correlation follows similarity: by a "spline", or by the mean at each of its "values". "auto"
            takes the second where there are few distinct similarities.
        teleport: the chance that the random walk jumps to any node.
        cv: the number of folds.
        random_state: the seed of the folds and of all draws.
        progress: whether to show a progress bar. By default, only on a terminal.

    Example:
        >>> import gpgraph, networkx as nx
        >>> model = gpgraph.VariogramKriging(nx.cycle_graph(12)).fit(range(11), [1, -1] * 5 + [1])
        >>> bool(model.predict([11])[0] < 0)
        True
    """

    def __init__(
        self,
        graph: GraphLike,
        similarity: str | np.ndarray | sp.sparray = "weights",
        rank: int | None = None,
        *,
        variance: float | None = None,
        noise: float | None = None,
        scales: "Numbers | None" = None,
        trend: "Numbers | None" = None,
        smoothing: str = "auto",
        teleport: float | None = None,
        cv: int = 5,
        random_state: RandomState = 0,
        progress: bool | None = None,
    ) -> None:
        self.graph = graph
        self.similarity = similarity
        self.rank = rank
        self.variance = variance
        self.noise = noise
        self.scales = scales
        self.trend = trend
        self.smoothing = smoothing
        self.teleport = teleport
        self.cv = cv
        self.random_state = random_state
        self.progress = progress

    @with_gradients()
    def fit(self, X: Nodes, y: Numbers) -> Self:
        """Estimate the variogram, and choose the variance and the noise.

        Args:
            X: node labels.
            y: one reading for each.

        Returns:
            The estimator.
        """
        check_count("cv", self.cv, 2)
        graph = as_graph(self.graph)
        seed = as_seed(self.random_state)
        readings = Readings.read(graph, X, y)
        if readings.encoder:
            raise InputError("VariogramKriging takes no covariates: give one number per node as trend=.")
        geometry = Geometry(graph, self.similarity, self.scales, self.trend, self.teleport)
        rank = self._rank(len(graph))

        # Pairs are sampled from many readings, so they are put in an order that does not depend on the caller's.
        order = canonical_order(readings.points.labels, readings.y)
        rows = readings.points.rows[order]
        values = readings.y[order]
        has_zero_mean = are_signs(values)
        mu = 0.0 if has_zero_mean else geometry.mean(rows, values)
        residuals = values - mu * geometry.trend[rows]
        scale = float(np.sqrt(np.mean(residuals**2)))
        if scale <= ROUNDING * abs(mu):  # the mean explains the readings exactly
            scale = float(standardisation(values).scale)
        variogram = Variogram(geometry, rows, residuals / scale, self.smoothing, seed)

        grid = self._grid(scale, 1 / np.mean(geometry.scales[rows] ** 2))
        best = len(grid) // 2
        variance_factor = 1.0
        if len(np.unique(rows)) >= _FEWEST_NODES_TO_VALIDATE:
            folds = node_folds(graph.nodes[rows], self.cv, seed, values)
            errors, variances = self._held_out(geometry, rows, values / scale, has_zero_mean, rank, grid, folds, seed)
            best = select(range(len(grid)), lambda number: errors[number] ** 2)
            variance_factor = max(float(np.mean(errors[best] ** 2 / variances[best])), 1e-12)
        variance, noise = grid[best]

        notes = self._approximations(len(graph), len(rows), rank)
        table = {
            "similarity": variogram.values,
            "pairs": variogram.counts,
            "naive": variogram.naive(variance, noise),
            "smoothed": variogram.correlation(variogram.values, variance, noise),
        }
        fit = VariogramFit(
            graph=graph,
            seed=seed,
            solver="dense" if rank is None else "lowrank",
            approximations=(*notes, SIGNS_NOTE) if has_zero_mean else tuple(notes),
            observed=readings.points,
            encoder=readings.encoder,
            y=readings.y,
            scaling=Affine(mu * geometry.trend, scale),
            trend_columns=NO_TREND,
            targets=residuals[np.argsort(order)] / scale,
            kernel=RootKernel(variogram.root(variance, noise, rank)),
            likelihood=gaussian_noise(noise),
            variance_factor=variance_factor,
            variance=float(variance * scale**2),
            noise_variance=noise * scale**2,
            mu=mu,
            table=pd.DataFrame(table),
        )
        return self._keep(fit)

    def _rank(self, nodes: int) -> int | None:
        if self.rank is None:
            return _DEFAULT_RANK if nodes > _FULL_RANK_NODES else None
        check_count("rank", self.rank)
        return self.rank

    def _approximations(self, nodes: int, readings: int, rank: int | None) -> list[str]:
        notes = []
        if rank is not None:
            notes.append(f"the covariance keeps its {rank} largest eigenvalues")
            if nodes > DENSE_NODES and isinstance(self.similarity, str) and self.similarity == "random-walk":
                notes.append("the similarities of unlinked pairs are rounded to 64 groups of nodes")
        if readings * (readings - 1) // 2 > MOST_PAIRS:
            notes.append(f"the variogram uses all linked pairs and {MOST_PAIRS:,} sampled others")
        return notes

    def _grid(self, scale: float, unit: float) -> list[tuple[float, float]]:
        """The pairs of variance and noise to try, for readings divided by `scale`.

        `unit` is the σ² at which the signal's mean variance over the readings is 1.
        """
        variances = [share * unit for share in _VARIANCES]
        noises = list(_NOISES)
        if self.variance is not None:
            check_range("variance", self.variance)
            variances = [self.variance / scale**2]
        if self.noise is not None:
            check_range("noise", self.noise)
            noises = [self.noise / scale**2]
        return list(product(variances, noises))

    def _held_out(
        self,
        geometry: Geometry,
        rows: np.ndarray,
        y: np.ndarray,
        has_zero_mean: bool,
        rank: int | None,
        grid: list[tuple[float, float]],
        folds: list[np.ndarray],
        seed: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (grid, readings) held-out errors, and the variances that the model gave them."""
        errors = np.empty((len(grid), len(rows)))
        variances = np.empty_like(errors)
        x = torch.tensor(rows, dtype=torch.float64)[:, None]
        with progress_bar("Cross-validating", self.progress, len(folds) * len(grid)) as tick:
            for held in folds:
                mu = 0.0 if has_zero_mean else geometry.mean(rows[~held], y[~held])
                residuals = y - mu * geometry.trend[rows]
                variogram = Variogram(geometry, rows[~held], residuals[~held], self.smoothing, seed)
                for number, (variance, noise) in enumerate(grid):
                    kernel = RootKernel(variogram.root(variance, noise, rank))
                    solver = exact_solver(kernel, x[~held], torch.full((len(x[~held]),), noise, dtype=torch.float64))
                    mean, latent = solver.predict(x[held], torch.from_numpy(residuals[~held, None]), variance=True)
                    assert latent is not None
                    errors[number, held] = residuals[held] - mean[:, 0].numpy()
                    variances[number, held] = latent + noise
                    tick()
        return errors, variances

    @property
    def hyperparameters_(self) -> dict[str, float]:
        """The chosen `variance` and `noise`, and the `mean` μ, in the readings' units."""
        fit = self._fitted
        return {"variance": fit.variance, "noise": fit.noise_variance, "mean": fit.mu}

    @property
    def variogram_(self) -> pd.DataFrame:
        """A row for each `similarity`: the number of `pairs`, their `naive` correlation, and the `smoothed` one."""
        return self._fitted.table
