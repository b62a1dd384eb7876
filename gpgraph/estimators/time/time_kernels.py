"""Time kernels by name. Their input is the standardised features or, with none, the steps from mid-history."""

import numpy as np
import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from torch import Tensor

from gpgraph._hyperparameters import Slot, positive
from gpgraph.estimators.kernels import scaled
from gpgraph.kernels import NystromKernel
from gpgraph.kernels.evaluation import evaluate, unscaled

NAMES = ("auto", "smooth", "linear", "rbf", "compact", "nystrom")
LANDMARKS = 200  # the training times from which a Nyström kernel makes its low-rank approximation
# "auto" uses landmarks above this many times. On features they come early, because they also stop the RBF term from
# shrinking to a copy of each day's noise. On time alone they come only when the exact fit would take minutes.
MOST_EXACT_WITH_FEATURES = 2 * LANDMARKS
_MOST_EXACT_TIMES = 2500
_PHASES = 32  # landmarks of a cycle: enough for its first fifteen harmonics
_NEGLIGIBLE_VARIANCE = 1e-6


def _with(kernel: Kernel, name: str, value: float) -> Kernel:
    """The kernel in float64, with one hyperparameter set."""
    Slot(kernel.double(), name).set(value)
    return kernel


def resolve(name: str, times: int, has_features: bool) -> str:
    """The kernel that `name` stands for, on a history of this length."""
    if name != "auto":
        return name
    return "nystrom" if times > (MOST_EXACT_WITH_FEATURES if has_features else _MOST_EXACT_TIMES) else "smooth"


def time_kernel(name: str, x: Tensor, has_features: bool, seed: int) -> Kernel:
    """The kernel called `name`, at starting values that suit the (times, inputs) `x`.

    Each includes a constant, which lets a node's level differ from the mean of the readings it happens to have.
    """
    width = x.shape[1]
    total = _with(kernels.ConstantKernel(constant_constraint=positive()), "constant", 0.02)
    if name in ("linear", "smooth", "nystrom"):
        linear = kernels.LinearKernel(ard_num_dims=width if width > 1 else None, variance_constraint=positive())
        total = total + _with(linear, "variance", 0.2 / x.square().mean(0).sum().clamp_min(1).item())
    if name == "linear":
        return total
    lengthscale = 2 * width**0.5 if has_features else max(float(x.max() - x.min()) / 50, 3.0)
    if name == "compact":
        smooth = kernels.PiecewisePolynomialKernel(q=1, lengthscale_constraint=positive())
        lengthscale *= 3  # this kernel's is the radius of its support
    elif name == "rbf" or has_features:
        smooth = kernels.RBFKernel(lengthscale_constraint=positive())
    else:
        smooth = kernels.MaternKernel(nu=1.5, lengthscale_constraint=positive())
    smooth = _with(smooth, "lengthscale", lengthscale)
    if name == "nystrom":
        count = min(LANDMARKS, max(1, len(x) // 2))
        if has_features:
            rows = np.random.RandomState(seed).permutation(len(x))[:count]
        else:
            rows = np.linspace(0, len(x) - 1, count).round().astype(int)
        smooth = NystromKernel(smooth, x[rows])
    return total + scaled(smooth, 0.2 if has_features else 0.5)


def cycle(period: float) -> Kernel:
    """A periodic term of fixed period, seen through a few phases so that it has low rank."""
    kernel = kernels.PeriodicKernel(lengthscale_constraint=positive(), period_length_constraint=positive())
    _with(kernel, "lengthscale", 1.0)
    _with(kernel, "period_length", period).raw_period_length.requires_grad_(False)
    count = min(_PHASES, int(np.ceil(period)))
    return scaled(NystromKernel(kernel, torch.arange(count, dtype=torch.float64) * (period / count)), 0.3)


@torch.no_grad()
def beyond_landmarks(kernel: Kernel, x: Tensor, train: Tensor) -> list[tuple[Kernel, Tensor]]:
    """The variance that Nyström terms lose away from their landmarks, which predictions add back.

    Far from its landmarks such a term has no variance at all, which would shrink the bars of a long forecast.

    Args:
        kernel: the time kernel, a sum of terms.
        x: (times, inputs), the times to predict.
        train: (training times, inputs).

    Returns:
        For each term that loses any: its exact kernel, and the (times,) amount by which its variance at `x` is below
        the least at a training time.
    """
    found = []
    for term, scale in map(unscaled, getattr(kernel, "kernels", ())):
        if isinstance(term, NystromKernel):
            least = evaluate(term, train, diag=True).min()
            missed = scale * (least - evaluate(term, x, diag=True)).clamp_min(0)
            if missed.max() > _NEGLIGIBLE_VARIANCE:
                found.append((term.base_kernel, missed))
    return found
