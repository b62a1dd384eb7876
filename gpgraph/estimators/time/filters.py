"""The kernel, kriged and multi-kernel Kalman filters of Ioannidis et al. (2018), with learned hyperparameters."""

from typing import Any

import numpy as np
import torch
from gpytorch.kernels import AdditiveKernel, Kernel

from gpgraph._hyperparameters import Slot
from gpgraph.errors import InputError, check_choice, check_range
from gpgraph.estimators.kernels import (
    diffusion_dictionary,
    make_kernel,
    make_kernels,
    scaled,
    widen,
    with_amplitude,
    with_nugget,
)
from gpgraph.estimators.time.streaming import KalmanFilter
from gpgraph.filters.dynamics import KernelModel, KrigedModel, StateSpaceModel
from gpgraph.filters.tracker import MultiKernelTracker, Tracker
from gpgraph.graphs import Graph
from gpgraph.kernels import IdentityKernel
from gpgraph.kernels.matrix import square_matrix


def _kernel(given: Any, graph: Graph, reach: float, amplitude: float, nugget: float = 0.0) -> Any:
    """An instance is used as it is; a name also gets an independent term per node."""
    kernel = make_kernel(given, graph)
    if isinstance(given, Kernel):
        return with_amplitude(kernel)
    widen(kernel, reach)
    return with_nugget(scaled(kernel, amplitude), graph, nugget) if nugget else scaled(kernel, amplitude)


def _fix(model: Any, name: str, value: float | None) -> None:
    if value is not None:
        Slot(model.double(), name).set(value)
        Slot(model, name).raw.requires_grad_(False)


class KernelKalmanFilter(KalmanFilter):
    """Online kernel ridge regression with the prior Σ_t f_tᵀ K_t⁻¹ f_t + coupling · |f_t - f_(t-1)|².

    The estimate equals the batch one on the readings so far, with the present graph taken to stay. `coupling` is
    learned unless given. For a known horizon, see `gpgraph.filters.SpaceTimePrior`.
    """

    def __init__(
        self,
        graph: Any,
        kernel: Any = "matern",
        *,
        coupling: float | None = None,
        rank: int | None = None,
        noise_std: float | None = None,
        gains: bool = True,
        adaptive: bool = True,
        reject: float | None = None,
        optimize: bool = True,
        normalize_y: bool = True,
        progress: bool | None = None,
    ) -> None:
        self.graph, self.kernel, self.coupling, self.rank, self.noise_std = graph, kernel, coupling, rank, noise_std
        self.optimize, self.normalize_y, self.progress = optimize, normalize_y, progress
        self.gains, self.adaptive, self.reject = gains, adaptive, reject

    def _make_model(self, reach: float) -> StateSpaceModel:
        model = KernelModel(_kernel(self.kernel, self.graph_, reach, 20.0, 0.5))
        if self.coupling is not None:
            check_range("coupling", self.coupling)
        _fix(model, "coupling", self.coupling)
        return model

    def _nugget(self) -> Any:
        return self.model_.kernel.kernels[1] if isinstance(self.kernel, str) else None


class KrigedKalmanFilter(KalmanFilter):
    """f_t = χ_t + ν_t + level: a state that persists, a fluctuation that does not, and a fixed level for each node.

    The usual choice for sensor streams.

    Args:
        kernel, state_kernel: the covariance of ν_t, and of the change η_t in χ_t = A₀ χ_t + A χ_(t-1) + η_t.
        transition: "random-walk" for A = decay · I; "diffusion" to mix in the neighbours' mean as well; or a matrix A.
        instantaneous: the matrix A₀ of a structural VAR.
        decay: in [0, 1]; learned unless given.
        levels: False leaves out the levels, which halves the state. With `gains=False` it is the paper's model.
    """

    def __init__(
        self,
        graph: Any,
        kernel: Any = "matern",
        state_kernel: Any = "matern",
        *,
        transition: Any = "random-walk",
        instantaneous: Any = None,
        decay: float | None = None,
        levels: bool = True,
        rank: int | None = None,
        noise_std: float | None = None,
        gains: bool = True,
        adaptive: bool = True,
        reject: float | None = None,
        optimize: bool = True,
        normalize_y: bool = True,
        progress: bool | None = None,
    ) -> None:
        self.graph, self.kernel, self.state_kernel, self.transition = graph, kernel, state_kernel, transition
        self.instantaneous, self.decay, self.levels, self.rank = instantaneous, decay, levels, rank
        self.noise_std, self.optimize, self.normalize_y, self.progress = noise_std, optimize, normalize_y, progress
        self.gains, self.adaptive, self.reject = gains, adaptive, reject

    def _make_model(self, reach: float) -> StateSpaceModel:
        instant = _kernel(self.kernel, self.graph_, reach, 0.02)
        lasting = _kernel(self.state_kernel, self.graph_, reach, 0.1, 0.01)
        return _kriged_model(self, reach, instant, lasting, self.instantaneous)

    def _nugget(self) -> Any:
        return self.model_.state_kernel.kernels[1] if isinstance(self.state_kernel, str) else None


def _kriged_model(owner: Any, reach: float, kernel: Any, state_kernel: Any, instantaneous: Any = None) -> KrigedModel:
    graph, transition = owner.graph_, owner.transition
    if isinstance(transition, str):
        check_choice("transition", transition, ("random-walk", "diffusion"))
    elif owner.decay is not None:
        raise InputError("decay scales a transition given by name: scale the matrix itself.")
    else:
        transition = torch.from_numpy(square_matrix("transition", transition, graph))
    if owner.decay is not None:
        check_range("decay", owner.decay, 0.0, 1.0, closed=True)
    mixing = None if instantaneous is None else torch.from_numpy(square_matrix("instantaneous", instantaneous, graph))
    level = _kernel("matern", graph, reach, 0.2, 0.02) if owner.levels else None
    model = KrigedModel(kernel, state_kernel, level, transition, mixing)
    _fix(model, "decay", owner.decay)
    return model


class MultiKernelKalmanFilter(KalmanFilter):
    """A `KrigedKalmanFilter` whose two covariances are weighted sums from dictionaries, re-weighed after every step.

    For streams whose spatial character changes. `fit` learns the starting weights; the kernels themselves stay fixed.

    Args:
        kernels, state_kernels: lists of kernels or names. By default, diffusion kernels of six reaches and the
            identity.
        forgetting: what remains of each step's evidence one step later; 1 forgets nothing.
        penalty: None fits the weights by online EM. A number uses the paper's ridge-penalised rule with that weight,
            whose error bars are not calibrated.

    Attributes:
        weights_, state_weights_: the present weight of each kernel, for standardised readings.
    """

    def __init__(
        self,
        graph: Any,
        kernels: Any = None,
        state_kernels: Any = None,
        *,
        forgetting: float = 0.95,
        penalty: float | None = None,
        transition: Any = "random-walk",
        decay: float | None = None,
        levels: bool = True,
        rank: int | None = None,
        noise_std: float | None = None,
        gains: bool = True,
        adaptive: bool = True,
        reject: float | None = None,
        optimize: bool = True,
        normalize_y: bool = True,
        progress: bool | None = None,
    ) -> None:
        self.graph, self.kernels, self.state_kernels, self.forgetting = graph, kernels, state_kernels, forgetting
        self.penalty, self.transition, self.decay, self.levels, self.rank = penalty, transition, decay, levels, rank
        self.noise_std, self.optimize, self.normalize_y, self.progress = noise_std, optimize, normalize_y, progress
        self.gains, self.adaptive, self.reject = gains, adaptive, reject

    def _dictionary(self, given: Any, reach: float, amplitude: float) -> AdditiveKernel:
        given = [*diffusion_dictionary(self.graph_, reach), IdentityKernel(self.graph_)] if given is None else given
        parts = [part.requires_grad_(False) for part in make_kernels(given, self.graph_)]
        return AdditiveKernel(*(scaled(part, amplitude / len(parts)) for part in parts))

    def _make_model(self, reach: float) -> StateSpaceModel:
        check_range("forgetting", self.forgetting, 0.0, 1.0, closed=True)
        if self.penalty is not None:
            check_range("penalty", self.penalty)
        sums = self._dictionary(self.kernels, reach, 0.05), self._dictionary(self.state_kernels, reach, 0.1)
        return _kriged_model(self, reach, *sums)

    def _new_tracker(self) -> Tracker:
        return MultiKernelTracker(self.model_, self._basis, self.forgetting, self.penalty)

    @property
    def weights_(self) -> np.ndarray:
        return self._memory["weights"][0].numpy().copy()

    @property
    def state_weights_(self) -> np.ndarray:
        return self._memory["weights"][1].numpy().copy()
