"""The kernel, kriged and multi-kernel Kalman filters of Ioannidis et al. (2018), with learned hyperparameters."""

from collections.abc import Sequence

import numpy as np
import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ScaleKernel
from torch import Tensor

from gpgraph._hyperparameters import Slot
from gpgraph._typing import GraphLike, Numbers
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


def _kernel(given: str | Kernel, graph: Graph, reach: float, amplitude: float, nugget: float = 0.0) -> Kernel:
    """A kernel object keeps its values. A named one starts at `amplitude`, plus a variance `nugget` at each node."""
    kernel = make_kernel(given, graph)
    if isinstance(given, Kernel):
        return with_amplitude(kernel)
    widen(kernel, reach)
    return with_nugget(scaled(kernel, amplitude), graph, nugget) if nugget else scaled(kernel, amplitude)


def _fix(model: StateSpaceModel, name: str, value: float | None) -> None:
    """Hold a hyperparameter at `value`, unless that is None."""
    if value is not None:
        Slot(model.double(), name).set(value)
        Slot(model, name).raw.requires_grad_(False)


def _kriged_model(
    owner: "KrigedKalmanFilter | MultiKernelKalmanFilter",
    graph: Graph,
    reach: float,
    instant: Kernel,
    change: Kernel,
    instantaneous: "Numbers | None" = None,
) -> KrigedModel:
    transition: str | Tensor
    if isinstance(owner.transition, str):
        check_choice("transition", owner.transition, ("random-walk", "diffusion"))
        transition = owner.transition
    elif owner.decay is not None:
        raise InputError("decay scales a transition given by name: scale the matrix itself.")
    else:
        transition = torch.from_numpy(square_matrix("transition", owner.transition, graph))
    if owner.decay is not None:
        check_range("decay", owner.decay, 0.0, 1.0, closed=True)
    mixing = None if instantaneous is None else torch.from_numpy(square_matrix("instantaneous", instantaneous, graph))
    level = _kernel("matern", graph, reach, amplitude=0.2, nugget=0.02) if owner.levels else None
    model = KrigedModel(instant, change, level, transition, mixing)
    _fix(model, "decay", owner.decay)
    return model


class KernelKalmanFilter(KalmanFilter):
    """Online kernel ridge regression with the prior Σ_t f_tᵀ K_t⁻¹ f_t + coupling · |f_t - f_(t-1)|².

    The estimate equals the batch one on the readings so far, with the present graph taken to stay. For a known
    horizon, see `gpgraph.filters.SpaceTimePrior`.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        kernel: K, by name or as a graph kernel.
        coupling: the penalty on change from step to step; learned unless given.
        rank: as for `KrigedKalmanFilter`.
        noise_std: as for `KrigedKalmanFilter`.
        gains: as for `KrigedKalmanFilter`.
        adaptive: as for `KrigedKalmanFilter`.
        reject: as for `KrigedKalmanFilter`.
        optimize: as for `KrigedKalmanFilter`.
        normalize_y: as for `KrigedKalmanFilter`.
        transform: as for `KrigedKalmanFilter`.
        progress: as for `KrigedKalmanFilter`.

    Example:
        >>> import gpgraph, networkx as nx
        >>> stream = gpgraph.KernelKalmanFilter(nx.path_graph(3)).fit([[1.0, 2.0, 2.5], [1.5, 2.2, 3.0]])
        >>> stream.forecast(2).shape
        (2, 3)
    """

    def __init__(
        self,
        graph: GraphLike,
        kernel: str | Kernel = "matern",
        *,
        coupling: float | None = None,
        rank: int | None = None,
        noise_std: float | None = None,
        gains: bool = True,
        adaptive: bool = True,
        reject: float | None = None,
        optimize: bool = True,
        normalize_y: bool = True,
        transform: str | None = None,
        progress: bool | None = None,
    ) -> None:
        self.graph = graph
        self.kernel = kernel
        self.coupling = coupling
        self.rank = rank
        self.noise_std = noise_std
        self.gains = gains
        self.adaptive = adaptive
        self.reject = reject
        self.optimize = optimize
        self.normalize_y = normalize_y
        self.transform = transform
        self.progress = progress

    def _make_model(self, graph: Graph, reach: float) -> StateSpaceModel:
        model = KernelModel(_kernel(self.kernel, graph, reach, amplitude=20.0, nugget=0.5))
        if self.coupling is not None:
            check_range("coupling", self.coupling)
        _fix(model, "coupling", self.coupling)
        return model

    def _nugget(self, model: StateSpaceModel) -> ScaleKernel | None:
        return model.kernel.kernels[1] if isinstance(self.kernel, str) else None


class KrigedKalmanFilter(KalmanFilter):
    """f_t = χ_t + ν_t + level: a state that persists, a fluctuation that does not, and a fixed level for each node.

    The usual choice for sensor streams. Each row of readings is one step. Where times are numbers or dates, skipped
    times count as steps with no readings.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        kernel: the covariance of ν_t; by name, or as a graph kernel.
        state_kernel: the covariance of the change η_t in χ_t = A₀ χ_t + A χ_(t-1) + η_t; by name, or as a kernel.
        transition: "random-walk" for A = decay · I; "diffusion" to mix in the neighbours' mean as well; or a matrix A.
        instantaneous: the (nodes, nodes) matrix A₀, by which nodes affect one another within a step. By default, zero.
        decay: the share of the state that is left after one step, from 0 to 1; learned unless given.
        levels: False leaves out the levels, which halves the state. With `gains=False` it is the paper's model.
        rank: keep the state in this many smooth eigenvectors, at O(nodes · rank²) a step. By default the state is
            complete up to 1,000 nodes, and has rank 100 beyond.
        noise_std: the standard deviation of a reading's noise, in the readings' units; learned unless given.
        gains: where nodes differ in how much they vary, learn a factor for each. It applies to a full-rank state whose
            hyperparameters are learned. False gives all nodes one scale, as in the paper.
        adaptive: widen or narrow the error bars by how surprising recent readings were, overall and node by node.
            False gives the model's own variances.
        reject: leave out any reading whose z-score (see `surprise_`) is larger than this, such as 10. By default all
            are used. The hyperparameters are always learned from all.
        optimize: False keeps the hyperparameters as given.
        normalize_y: standardise the readings. Kernel amplitudes then refer to the standardised ones.
        transform: for skewed readings: "log", "sqrt", "box-cox", or "auto", which chooses by likelihood and may choose
            none. Results are always in the readings' own units.
        progress: whether to show a bar while learning; by default, only in a terminal or a notebook.

    Example:
        >>> import gpgraph, networkx as nx
        >>> stream = gpgraph.KrigedKalmanFilter(nx.path_graph(3)).fit([[1.0, 2.0, 2.5], [1.5, 2.2, 3.0]])
        >>> mean, std = stream.update({0: 1.7})
        >>> stream.forecast_distribution(4)
        Predictive(4 times by 3 nodes)
    """

    def __init__(
        self,
        graph: GraphLike,
        kernel: str | Kernel = "matern",
        state_kernel: str | Kernel = "matern",
        *,
        transition: "str | Numbers" = "random-walk",
        instantaneous: "Numbers | None" = None,
        decay: float | None = None,
        levels: bool = True,
        rank: int | None = None,
        noise_std: float | None = None,
        gains: bool = True,
        adaptive: bool = True,
        reject: float | None = None,
        optimize: bool = True,
        normalize_y: bool = True,
        transform: str | None = None,
        progress: bool | None = None,
    ) -> None:
        self.graph = graph
        self.kernel = kernel
        self.state_kernel = state_kernel
        self.transition = transition
        self.instantaneous = instantaneous
        self.decay = decay
        self.levels = levels
        self.rank = rank
        self.noise_std = noise_std
        self.gains = gains
        self.adaptive = adaptive
        self.reject = reject
        self.optimize = optimize
        self.normalize_y = normalize_y
        self.transform = transform
        self.progress = progress

    def _make_model(self, graph: Graph, reach: float) -> StateSpaceModel:
        instant = _kernel(self.kernel, graph, reach, amplitude=0.02)
        change = _kernel(self.state_kernel, graph, reach, amplitude=0.1, nugget=0.01)
        return _kriged_model(self, graph, reach, instant, change, self.instantaneous)

    def _nugget(self, model: StateSpaceModel) -> ScaleKernel | None:
        return model.state_kernel.kernels[1] if isinstance(self.state_kernel, str) else None


class MultiKernelKalmanFilter(KalmanFilter):
    """A `KrigedKalmanFilter` whose two covariances are weighted sums of kernels, with new weights after every step.

    For streams whose spatial character changes. `fit` learns the starting weights; the kernels themselves stay fixed.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        kernels: the kernels to sum for the fluctuation ν_t, as a list of kernels or names. By default, diffusion
            kernels of six lengthscales, and the identity.
        state_kernels: the same, for the change η_t.
        forgetting: the factor by which a step's influence on the weights falls with each later step; 1 forgets nothing.
        penalty: None fits the weights by online EM. A number uses the paper's ridge-penalised rule with that weight,
            whose error bars are not calibrated.
        transition: as for `KrigedKalmanFilter`.
        decay: as for `KrigedKalmanFilter`.
        levels: as for `KrigedKalmanFilter`.
        rank: as for `KrigedKalmanFilter`.
        noise_std: as for `KrigedKalmanFilter`.
        gains: as for `KrigedKalmanFilter`.
        adaptive: as for `KrigedKalmanFilter`.
        reject: as for `KrigedKalmanFilter`.
        optimize: as for `KrigedKalmanFilter`.
        normalize_y: as for `KrigedKalmanFilter`.
        transform: as for `KrigedKalmanFilter`.
        progress: as for `KrigedKalmanFilter`.

    Example:
        >>> import gpgraph, networkx as nx
        >>> stream = gpgraph.MultiKernelKalmanFilter(nx.path_graph(3), ["matern", "diffusion"], ["matern"])
        >>> stream.fit([[1.0, 2.0, 2.5], [1.5, 2.2, 3.0]]).weights_.shape
        (2,)
    """

    def __init__(
        self,
        graph: GraphLike,
        kernels: Sequence[str | Kernel] | None = None,
        state_kernels: Sequence[str | Kernel] | None = None,
        *,
        forgetting: float = 0.95,
        penalty: float | None = None,
        transition: "str | Numbers" = "random-walk",
        decay: float | None = None,
        levels: bool = True,
        rank: int | None = None,
        noise_std: float | None = None,
        gains: bool = True,
        adaptive: bool = True,
        reject: float | None = None,
        optimize: bool = True,
        normalize_y: bool = True,
        transform: str | None = None,
        progress: bool | None = None,
    ) -> None:
        self.graph = graph
        self.kernels = kernels
        self.state_kernels = state_kernels
        self.forgetting = forgetting
        self.penalty = penalty
        self.transition = transition
        self.decay = decay
        self.levels = levels
        self.rank = rank
        self.noise_std = noise_std
        self.gains = gains
        self.adaptive = adaptive
        self.reject = reject
        self.optimize = optimize
        self.normalize_y = normalize_y
        self.transform = transform
        self.progress = progress

    def _make_model(self, graph: Graph, reach: float) -> StateSpaceModel:
        check_range("forgetting", self.forgetting, 0.0, 1.0, closed=True)
        if self.penalty is not None:
            check_range("penalty", self.penalty)
        instant = _dictionary(self.kernels, graph, reach, amplitude=0.05)
        change = _dictionary(self.state_kernels, graph, reach, amplitude=0.1)
        return _kriged_model(self, graph, reach, instant, change)

    def _make_tracker(self, model: StateSpaceModel, basis: Tensor | None) -> Tracker:
        assert isinstance(model, KrigedModel)
        return MultiKernelTracker(model, basis, self.forgetting, self.penalty)

    @property
    def weights_(self) -> np.ndarray:
        """The present weight of each of `kernels`, for standardised readings."""
        return self._fitted.state.weights[0].weights.numpy().copy()

    @property
    def state_weights_(self) -> np.ndarray:
        """The present weight of each of `state_kernels`, for standardised readings."""
        return self._fitted.state.weights[1].weights.numpy().copy()


def _dictionary(given: Sequence[str | Kernel] | None, graph: Graph, reach: float, amplitude: float) -> AdditiveKernel:
    """A sum of fixed kernels, whose learned weights start by sharing `amplitude` equally."""
    if given is None:
        given = [*diffusion_dictionary(graph, reach), IdentityKernel(graph)]
    parts = [part.requires_grad_(False) for part in make_kernels(given, graph)]
    return AdditiveKernel(*(scaled(part, amplitude / len(parts)) for part in parts))
