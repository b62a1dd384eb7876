"""The flip-flop estimator of Antonian et al. (2021), algorithms 3 to 5, and blocked cross-validation around it."""

import copy
import math

import numpy as np
import scipy.sparse as sp
import torch
from gpytorch.kernels import ScaleKernel
from torch import Tensor

from gpgraph._hyperparameters import Slot, positive, slots
from gpgraph.errors import InputError, NumericalError, check_count, check_range
from gpgraph.graphs import Graph
from gpgraph.inference.kronecker import Imputer, blocked_error
from gpgraph.inference.lbfgs import LBFGS, FitResult
from gpgraph.inference.objective import Objective, set_default_priors
from gpgraph.inference.progress import Tick, progress_bar
from gpgraph.kernels import IdentityKernel
from gpgraph.kernels.base import NodeKernel
from gpgraph.kernels.evaluation import evaluate
from gpgraph.linalg.dense import cholesky, gram_and_logdet, whiten
from gpgraph.models.kronecker import KroneckerGraphGP

_MOST_ROUNDS = 100
_INNER_ROUNDS = 5  # between θ and Σ_N, for one set of residuals
_TOLERANCE = 5e-3  # the rounds stop when the relative change in Σ_N plus the change in θ is below this
_MOST_MOVES = 4  # of the pattern search along one hyperparameter, each by a factor of about e
_LEAST_GAIN = 1e-3  # the share of the held-out error that a move must save


def ar1_coefficient(residuals: Tensor, node_noise: Tensor, stationarity: float) -> float:
    """The θ that minimises N(T-1) log(1-θ²) + (a - bθ + cθ² + NTα) / (1-θ²): a root of a cubic."""
    white = residuals @ whiten(cholesky(node_noise), torch.eye(len(node_noise)).to(node_noise)).mT
    times = len(white)
    nodes = white.shape[-1]
    a = white.square().sum().item() + nodes * times * stationarity
    b = 2 * (white[1:] * white[:-1]).sum().item()
    c = white[1:-1].square().sum().item()
    n = nodes * (times - 1)
    roots = np.roots([-n, b / 2, n - a - c, b / 2]).real.clip(-0.999, 0.999)
    return float(roots[np.argmin(n * np.log1p(-(roots**2)) + (a - b * roots + c * roots**2) / (1 - roots**2))])


def ledoit_wolf_shrinkage(covariance: Tensor, times: int) -> float:
    """The Rao-Blackwell Ledoit-Wolf weight of the scaled identity (Chen et al., 2010)."""
    trace = covariance.trace().item()
    squares = covariance.square().sum().item()
    excess = (times + 2) * (squares - trace**2 / len(covariance))
    return min(((times - 2) / times * squares + trace**2) / excess, 1.0) if excess > 0 else 1.0


@torch.no_grad()
def _alternate(model: KroneckerGraphGP, stationarity: float, seed: int, tick: Tick) -> FitResult:
    """Update θ and Σ_N from the signal's residuals, and the signal from them, until they converge."""
    likelihood = model.likelihood
    imputer = Imputer(model.train_y, seed)
    times = len(model.train_y)
    for rounds in range(1, _MOST_ROUNDS + 1):
        system = model.prior().system()
        # The residual Y - F of the posterior mean is (Σ_T ⊗ Σ_N) C⁻¹ Y.
        residuals = system.time_noise.colour(system.weights(imputer(system))) @ (system.B.mT @ system.node_noise)
        for _ in range(_INNER_ROUNDS):
            if likelihood.time_noise == "ar1":
                likelihood.theta = ar1_coefficient(residuals, likelihood.own_covariance(), stationarity)
            white = likelihood.over_time(model.times).whiten(residuals).flatten(0, 1)
            estimate = white.mT @ white / times + 1e-8 * torch.eye(white.shape[1]).to(white)
            likelihood.factor = cholesky(estimate)
            likelihood.shrinkage = ledoit_wolf_shrinkage(estimate, times)
        tick()
        moved = (likelihood.own_covariance() - system.node_noise).norm() / system.node_noise.norm()
        if moved + (likelihood.over_time(model.times).theta - system.time_noise.theta).abs() < _TOLERANCE:
            return FitResult(math.nan, rounds, True)
    return FitResult(math.nan, _MOST_ROUNDS, False)


@torch.inference_mode(False)
def flip_flop(
    model: KroneckerGraphGP,
    folds: int | None = 3,
    stationarity: float = 1e-3,
    seed: int = 0,
    progress: bool | None = None,
) -> FitResult:
    """Alternate between the signal's posterior mean and the closed-form θ and shrunk Σ_N of its residuals, in place.

    Σ_N is then extended through the graph to the nodes that have no column.

    Args:
        model: its likelihood must have `node_noise="full"` and no kernel.
        folds: the kernels' hyperparameters are chosen by a pattern search on this many blocks of cross-validation.
            None leaves them alone.
        stationarity: the weight α of the prior that keeps θ away from ±1.
        seed: of the draws that stand in for gaps.
        progress: whether to show a bar; by default, only in a terminal or a notebook.

    Returns:
        The number of rounds, and whether they converged. There is no objective, so `log_posterior` is NaN.
    """
    likelihood = model.likelihood
    if likelihood.node_noise != "full" or likelihood.kernel is not None:
        raise InputError("The flip-flop estimates a full node covariance: use node_noise='full' and no noise kernel.")
    if likelihood.time_noise == "ar1" and not torch.allclose(model.times.diff(), torch.ones(()).to(model.times)):
        raise InputError("The flip-flop needs evenly spaced times: add empty rows, or fit by marginal likelihood.")
    check_range("stationarity", stationarity, closed=True)
    with progress_bar("Flip-flop", progress) as tick:
        result = _alternate(model, stationarity, seed, tick)
        if folds is not None:
            check_count("folds", folds, 2)
            _search(model, min(folds, len(model.train_y)), tick)
            result = _alternate(model, stationarity, seed, tick)
    result.warn_unless_converged()
    extend_node_covariance(model)
    return result


def extend_node_covariance(model: KroneckerGraphGP) -> None:
    """Carry a full Σ_N over to the nodes with no column, by setting the likelihood's `extension`.

    That is G = a H + b I, with H a copy of the model's graph kernel. All of it is fitted to Σ_N, as to the sample
    covariance of one draw per time.
    """
    kernel = model.covar_module
    nodes = next(part.num_nodes for part in kernel.graph_kernel.modules() if isinstance(part, NodeKernel))
    if len(kernel.nodes.unique()) == nodes:
        return
    root = cholesky(model.likelihood.own_covariance().detach().double())
    size = root.square().sum(1).mean()
    shared = ScaleKernel(copy.deepcopy(kernel.graph_kernel), outputscale_constraint=positive())
    own = ScaleKernel(IdentityKernel(Graph(sp.csr_array((nodes, nodes)))), outputscale_constraint=positive())
    covariance = (shared + own).double()
    for part in (shared, own):
        Slot(part, "outputscale").set(size / 2)
    set_default_priors(covariance)

    def log_likelihood() -> Tensor:
        gram, log_determinant = gram_and_logdet(evaluate(covariance, kernel.nodes.double()), root)
        return -len(model.train_y) * (gram.trace() + log_determinant) / 2

    LBFGS().run(Objective(covariance, log_likelihood), tolerance=1e-4 * model.train_y.numel())
    with torch.no_grad():
        model.likelihood.extension = evaluate(covariance, torch.arange(nodes).double().unsqueeze(-1))


def _search(model: KroneckerGraphGP, folds: int, tick: Tick) -> None:
    """A pattern search: move each of the kernels' hyperparameters in turn for as long as the held-out error falls."""
    best = blocked_error(model, folds)
    raws = [slot.raw.data for _, slot in slots(model.covar_module) if slot.raw.requires_grad]
    for raw in raws:
        for step in (-1.0, 1.0):
            moves = 0
            while moves < _MOST_MOVES:
                raw += step
                tick()
                try:
                    error = blocked_error(model, folds)
                except NumericalError:
                    error = math.inf
                if error > best * (1 - _LEAST_GAIN):
                    raw -= step
                    break
                best = error
                moves += 1
            if moves:
                break
