"""`GraphSmoother`: the classic semi-supervised smoothers, with error bars."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from sklearn.preprocessing import normalize
from torch import Tensor

from gpgraph import _memory
from gpgraph._typing import GraphLike, Nodes, Numbers
from gpgraph.data.locations import Points
from gpgraph.data.readings import Readings
from gpgraph.errors import InputError, check_choice, check_range
from gpgraph.estimators.estimator import with_gradients
from gpgraph.estimators.kernels import scaled
from gpgraph.estimators.nodes.kriging import KrigingEstimator
from gpgraph.estimators.nodes.kriging_fit import NO_TREND, SIGNS_NOTE, Component, are_signs
from gpgraph.estimators.nodes.penalised import Companion, PenalisedFit
from gpgraph.graphs import Graph
from gpgraph.graphs.graph import as_graph
from gpgraph.inference.selection import select
from gpgraph.inference.training import fit_to_mode
from gpgraph.kernels.matrix import RootKernel
from gpgraph.likelihoods.gaussian import gaussian_noise
from gpgraph.models import ExactGraphGP
from gpgraph.models.posterior import Recentred
from gpgraph.models.smoothers import SMOOTHERS, Smoother
from gpgraph.predictive.continuous import Normal
from gpgraph.transforms import Affine, standardisation

# The noise variances to choose among, and one that interpolates. They are for a mean prior variance of 1.
_NOISES = np.logspace(-3, 3, 13).tolist()
_INTERPOLATING_NOISE = 1e-11


@dataclass(frozen=True, kw_only=True, eq=False)
class SmootherFit(PenalisedFit):
    """The fit of a smoother.

    Some smoothers pull each unread node towards a guess. Those guesses are further `targets`, after the readings.

    Attributes:
        null_space: (nodes, k) directions that the penalty ignores and the readings determine. They are the trend.
        guessed: the numbers of the nodes that have a guess for a target.
        guesses: the guess μX at every node, in the readings' units.
        strength: λ.
    """

    null_space: np.ndarray
    guessed: np.ndarray
    guesses: np.ndarray
    strength: float

    def inputs(self, points: Points) -> tuple[Tensor, Tensor]:
        return torch.tensor(points.coordinates, dtype=torch.float64), torch.from_numpy(self.null_space[points.rows])

    @cached_property
    def model(self) -> ExactGraphGP:
        x, basis = self.inputs(self.observed.followed_by(Points.at_nodes(self.graph, self.guessed)))
        return ExactGraphGP(x, torch.tensor(self.targets), self.kernel, self.likelihood, basis)

    @torch.no_grad()
    def left_out_means(self) -> Tensor:
        """The prediction of each reading from the others, on the model's scale.

        Where unread nodes have a guess, a reading that is left out is replaced by its node's guess.
        """
        posterior = self.model.posterior()
        if not len(self.guessed):
            return posterior.leave_one_out()[0]
        fitted, variance = posterior.marginals(*self.inputs(self.observed))
        leverage = variance / self.likelihood.noise
        surplus = (self.y - self.guesses[self.observed.rows]) / self.scaling.scale
        return fitted - leverage * torch.from_numpy(surplus)

    def left_out_of(self, component: Component) -> Normal:
        mean, variance = Recentred.recentre(self.left_out_means(), *self.companion_model.posterior().leave_one_out())
        return Normal(mean.numpy(), variance.numpy())


class GraphSmoother(KrigingEstimator[SmootherFit]):
    """The classic smoothers, with error bars, for up to a few thousand nodes.

    Each finds the values Z at all nodes that minimise ZᵀMZ + λ |Z - y|², where M penalises roughness. W holds the edge
    weights, and D the degrees.

    | method | M | options |
    | --- | --- | --- |
    | "tikhonov" | Δ^power, with Δ the Laplacian of W + Wᵀ | `power` |
    | "interpolated" | the same, as λ → ∞ | `power` |
    | "random-walk" | the normalised Laplacian of the stationary flows | `teleport` |
    | "consistency" | D^-½ Δ D^-½ | |
    | "hub-authority" | γ M_hub + (1-γ) M_authority | `gamma` |
    | "manifold" | ambient + γΔ | `ambient`, `gamma` |
    | "spectral" | function(Δ); by default exp(Δ / typical degree) | `function` |

    "random-walk", "consistency" and "hub-authority" also pull unread nodes towards the mean. Readings that are all
    ±1 are taken for two classes, and their mean is held at zero (Xu, Dyer and Owen, 2010).

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        method: from the table.
        strength: λ. By default, the value with the least leave-one-out error.
        power: the power to which the Laplacian is raised.
        teleport: the chance that the random walk jumps to any node.
        gamma: the weight γ in the table.
        ambient: a (nodes, nodes) positive semi-definite matrix.
        function: maps an array of the Laplacian's eigenvalues to their penalties.
        center: remove the readings' mean first. The paper's forms do not.

    Example:
        >>> import gpgraph, networkx as nx
        >>> model = gpgraph.GraphSmoother(nx.path_graph(3), "interpolated").fit([0, 2], [2.0, 4.0])
        >>> model.predict([1]).round(3).tolist()
        [3.0]
    """

    def __init__(
        self,
        graph: GraphLike,
        method: str = "tikhonov",
        *,
        strength: float | None = None,
        power: int | None = None,
        teleport: float | None = None,
        gamma: float | None = None,
        ambient: np.ndarray | None = None,
        function: Callable[[np.ndarray], np.ndarray] | None = None,
        center: bool = True,
    ) -> None:
        self.graph = graph
        self.method = method
        self.strength = strength
        self.power = power
        self.teleport = teleport
        self.gamma = gamma
        self.ambient = ambient
        self.function = function
        self.center = center

    @with_gradients()
    def fit(self, X: Nodes, y: Numbers) -> Self:
        """Smooth the readings, and fit the error bars.

        Args:
            X: node labels.
            y: one reading for each.

        Returns:
            The estimator.
        """
        graph = as_graph(self.graph)
        readings = Readings.read(graph, X, y)
        if readings.encoder:
            raise InputError("GraphSmoother takes no covariates: use SemiParametricRegressor or GraphGPRegressor.")
        size = len(graph)
        _memory.require(10.0 * size**2, f"A smoother on {size:,} nodes", "use GraphGPRegressor")
        start, unit = self._interpolating_fit(graph, readings)
        fit = start if self.method == "interpolated" else self._with_strength(start, unit)
        fit_to_mode(fit.companion_model)
        return self._keep(fit)

    def _interpolating_fit(self, graph: Graph, readings: Readings) -> tuple[SmootherFit, float]:
        """The fit with an infinite λ, and the mean prior variance by which its kernel has been divided."""
        smoother = self._smoother(graph)
        size = len(graph)
        rows = readings.points.rows
        guessed = np.setdiff1d(np.arange(size), rows) if smoother.everywhere else rows[:0]
        with_target = np.append(rows, guessed)
        root, null_space, undetermined = smoother.as_kriging(with_target)
        centre, mu = self._mean(readings.y, smoother.trend[rows])
        guesses = centre + mu * smoother.trend
        prior_mean = centre + mu * (undetermined @ (undetermined.T @ smoother.trend))  # for unread components
        scale = standardisation(readings.y).scale

        # The kernel gets a mean prior variance of 1, so that one grid of λ suits every graph.
        unit = float((root**2).sum() / size) or 1.0
        zeros = np.zeros(size)  # a root needs at least one column, even on a graph with no edges
        kernel = RootKernel(np.column_stack([root / unit**0.5, zeros]))
        companion = scaled(kernel)
        if null_space.shape[1] + undetermined.shape[1] > 1:
            # Components differ in level, by as much as the readings vary.
            levels = normalize(np.column_stack([null_space, undetermined, zeros]))
            companion = companion + scaled(RootKernel(levels)).requires_grad_(False)

        start = SmootherFit(
            graph=graph,
            seed=0,
            solver="dense",
            approximations=(SIGNS_NOTE,) if are_signs(readings.y) else (),
            observed=readings.points,
            encoder=readings.encoder,
            y=readings.y,
            scaling=Affine(prior_mean, scale),
            trend_columns=NO_TREND,
            targets=(np.append(readings.y, guesses[guessed]) - prior_mean[with_target]) / scale,
            kernel=kernel,
            likelihood=gaussian_noise(_INTERPOLATING_NOISE, floor=0.0),
            companion=Companion.start(companion),
            null_space=null_space,
            guessed=guessed,
            guesses=guesses,
            strength=np.inf,
        )
        return start, unit

    def _smoother(self, graph: Graph) -> Smoother:
        check_choice("method", self.method, SMOOTHERS)
        build = SMOOTHERS[self.method]
        names = ("power", "teleport", "gamma", "ambient", "function")
        options = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        unused = [name for name in options if name not in inspect.signature(build).parameters]
        if self.method == "interpolated" and self.strength is not None:
            unused.append("strength")
        if unused:
            raise InputError(f"method={self.method!r} does not use {unused[0]}: leave it out.")
        return build(graph, **options)

    def _mean(self, y: np.ndarray, direction: np.ndarray) -> tuple[float, float]:
        """A constant, and the multiple μ of the smoother's own direction X that the readings have on top of it."""
        if are_signs(y):
            return 0.0, 0.0
        centre = float(y.mean()) if self.center else 0.0
        usable = direction > 0
        return centre, float(np.mean((y - centre)[usable] / direction[usable])) if usable.any() else 0.0

    def _with_strength(self, start: SmootherFit, unit: float) -> SmootherFit:
        """The fit with the given λ, or with the one whose leave-one-out error is least."""

        def with_noise(noise: float) -> SmootherFit:
            return replace(start, likelihood=gaussian_noise(noise, floor=0.0), strength=1 / (noise * unit))

        if self.strength is not None:
            check_range("strength", self.strength)
            return with_noise(1 / (self.strength * unit))
        targets = start.targets[: len(start.y)]
        return with_noise(select(_NOISES, lambda noise: (targets - with_noise(noise).left_out_means().numpy()) ** 2))

    @property
    def hyperparameters_(self) -> dict[str, float]:
        """The `strength` λ."""
        return {"strength": self._fitted.strength}
