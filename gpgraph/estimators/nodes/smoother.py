"""`GraphSmoother`: the classic semi-supervised smoothers, with error bars."""

import inspect
from functools import cached_property
from typing import Any

import numpy as np
import torch
from sklearn.preprocessing import normalize

from gpgraph import _memory
from gpgraph.errors import InputError, check_choice, check_range
from gpgraph.estimators import inputs
from gpgraph.estimators.base import fitting, location_and_scale
from gpgraph.estimators.kernels import scaled
from gpgraph.estimators.nodes.base import gaussian_noise
from gpgraph.estimators.nodes.penalised import PenalisedEstimator
from gpgraph.kernels.matrix import RootKernel
from gpgraph.models import ExactGraphGP
from gpgraph.models.smoothers import SMOOTHERS


class GraphSmoother(PenalisedEstimator):
    """Minimises ZᵀMZ + λ |Z - Y*|² as a kriging model, which adds variances. Dense: up to a few thousand nodes.

    | method | M | options |
    | --- | --- | --- |
    | "tikhonov" | Δ^power, with Δ the Laplacian of W + Wᵀ | `power` |
    | "interpolated" | the same, as λ → ∞ | `power` |
    | "random-walk" | the normalised Laplacian of the stationary flows | `teleport` |
    | "consistency" | D^-½ Δ D^-½ | |
    | "hub-authority" | γ M_hub + (1-γ) M_authority | `gamma` |
    | "manifold" | ambient + γΔ | `ambient`, `gamma` |
    | "spectral" | function(Δ); by default exp(Δ / typical degree) | `function` |

    "random-walk", "consistency" and "hub-authority" also pull unobserved nodes towards the mean μX. `strength` is λ;
    by default the value with the least leave-one-out error.
    `center` first removes the readings' mean, unless they are ±1; the paper's forms do not.
    """

    def __init__(
        self,
        graph: Any,
        method: str = "tikhonov",
        *,
        strength: float | None = None,
        power: int | None = None,
        teleport: float | None = None,
        gamma: float | None = None,
        ambient: Any = None,
        function: Any = None,
        center: bool = True,
    ) -> None:
        self.graph, self.method, self.strength, self.power = graph, method, strength, power
        self.teleport, self.gamma, self.ambient, self.function = teleport, gamma, ambient, function
        self.center = center

    def _options(self) -> dict[str, Any]:
        check_choice("method", self.method, SMOOTHERS)
        names = ("power", "teleport", "gamma", "ambient", "function")
        given = {name: value for name in names if (value := getattr(self, name)) is not None}
        unused = [name for name in given if name not in inspect.signature(SMOOTHERS[self.method]).parameters]
        if unused := unused + ["strength"] * (self.method == "interpolated" and self.strength is not None):
            raise InputError(f"method={self.method!r} does not use {unused[0]}: leave it out.")
        return given

    @fitting
    def fit(self, X: Any, y: Any) -> None:
        """Fit to one reading `y` per node of `X`."""
        self._y, n = inputs.vector("y", y, self._learn_inputs(X)), len(self.graph_)
        if self._encoding:
            raise InputError("GraphSmoother takes no covariates: use SemiParametricRegressor or GraphGPRegressor.")
        _memory.require(10.0 * n * n, f"A smoother on {n:,} nodes", "use GraphGPRegressor")
        options = self._options()
        smoother = SMOOTHERS[self.method](self.graph_, **options)
        self._learn_trend(constant=False)
        self._scale, self.solver_ = location_and_scale(self._y)[1], "dense"
        signs = np.isin(self._y, (-1.0, 1.0)).all() and np.ptp(self._y) > 0
        centre = float(self._y.mean()) if self.center and not signs else 0.0
        y, usable = self._y - centre, smoother.trend[self._rows] > 0
        mu = 0.0 if signs or not usable.any() else np.mean(y[usable] / smoother.trend[self._rows[usable]])
        self._guessed = np.setdiff1d(np.arange(n), self._rows) if smoother.everywhere else self._rows[:0]
        root, self._null, free = smoother.as_kriging(np.append(self._rows, self._guessed))
        self._guess = centre + mu * smoother.trend
        self._fallback = centre + mu * (free @ (free.T @ smoother.trend))  # for a component with no readings
        targets = np.append(self._y, self._guess[self._guessed])
        self._targets = (targets - self._fallback[np.append(self._rows, self._guessed)]) / self._scale
        # In units where the mean prior variance is 1, so that one grid of λ suits every graph.
        unit = float((root**2).sum() / n) or 1.0
        self.kernel_ = RootKernel(np.column_stack([root / unit**0.5, np.zeros(n)]))
        self._use_noise(noise := self._choose_noise(unit))
        self.hyperparameters_ = {"strength": np.inf if self.method == "interpolated" else 1 / (noise * unit)}
        companion, levels = scaled(self.kernel_), normalize(np.column_stack([self._null, free, np.zeros(n)]))
        if levels.shape[1] > 2:  # components differ in level, by as much as the readings vary
            companion = companion + scaled(RootKernel(levels)).requires_grad_(False)
        self._fit_companion(companion)

    def _choose_noise(self, unit: float) -> float:
        if self.method == "interpolated":
            return 1e-11
        if self.strength is not None:
            check_range("strength", self.strength)
            return 1 / (self.strength * unit)

        def error(noise: float) -> float:
            self._use_noise(noise)
            return np.nansum(self._own_residuals() ** 2)

        return min(np.logspace(-3, 3, 13).tolist(), key=error)

    def _use_noise(self, noise: float) -> None:
        self.likelihood_ = gaussian_noise(noise, floor=0.0)
        self._forget()

    def _prior_mean(self, rows: np.ndarray) -> Any:
        return self._fallback[rows]

    def _points(self, rows: np.ndarray, features: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
        return torch.tensor(rows, dtype=torch.float64).unsqueeze(-1), torch.from_numpy(self._null[rows])

    @cached_property
    def model_(self) -> ExactGraphGP:
        x, basis = self._points(np.append(self._rows, self._guessed), self._features)
        return ExactGraphGP(x, torch.tensor(self._targets), self.kernel_, self.likelihood_, basis)

    @torch.no_grad()
    def _own_residuals(self) -> np.ndarray:
        if not len(self._guessed):
            return super()._own_residuals()
        # Here a reading that is left out is not dropped but replaced by the guess μX.
        fitted, variance = self.model_.posterior().marginals(*self._points(self._rows, self._features))
        leverage, surplus = (variance / self.likelihood_.noise).numpy(), self._y - self._guess[self._rows]
        return self._targets[: len(self._rows)] - fitted.numpy() + leverage * surplus / self._scale
