"""Time kernels by name. Their input is the standardised features or, with none, the steps from mid-history."""

from typing import Any

import numpy as np
import torch
from gpytorch import kernels

from gpgraph._hyperparameters import Slot, positive
from gpgraph.estimators.kernels import scaled
from gpgraph.kernels import NystromKernel
from gpgraph.kernels.evaluation import evaluate, unscaled

NAMES = ("auto", "smooth", "linear", "rbf", "compact", "nystrom")
LANDMARKS = 200


def _with(kernel: Any, name: str, value: float) -> Any:
    Slot(kernel.double(), name).set(value)
    return kernel


def resolve(name: str, times: int, has_features: bool) -> str:
    """On features, low rank comes early: it also stops the RBF term from shrinking to a copy of each day's noise."""
    return name if name != "auto" else "nystrom" if times > (2 * LANDMARKS if has_features else 2500) else "smooth"


def time_kernel(name: str, x: torch.Tensor, has_features: bool, seed: int) -> Any:
    """Each includes a constant, which lets a node's level differ from the mean of the readings it happens to have."""
    width = x.shape[1]
    reach = 2 * width**0.5 if has_features else max(float(x.max() - x.min()) / 50, 3.0)
    total = _with(kernels.ConstantKernel(constant_constraint=positive()), "constant", 0.02)
    if name in ("linear", "smooth", "nystrom"):
        linear = kernels.LinearKernel(ard_num_dims=width if width > 1 else None, variance_constraint=positive())
        total = total + _with(linear, "variance", 0.2 / x.square().mean(0).sum().clamp_min(1).item())
    if name == "linear":
        return total
    if name == "compact":
        smooth, reach = kernels.PiecewisePolynomialKernel(q=1, lengthscale_constraint=positive()), 3 * reach
    elif name == "rbf" or has_features:
        smooth = kernels.RBFKernel(lengthscale_constraint=positive())
    else:
        smooth = kernels.MaternKernel(nu=1.5, lengthscale_constraint=positive())
    smooth = _with(smooth, "lengthscale", reach)
    if name == "nystrom":
        count = min(LANDMARKS, max(1, len(x) // 2))
        spaced = np.linspace(0, len(x) - 1, count).round().astype(int)
        smooth = NystromKernel(
            smooth, x[np.random.RandomState(seed).permutation(len(x))[:count] if has_features else spaced]
        )
    return total + scaled(smooth, 0.2 if has_features else 0.5)


def cycle(period: float) -> Any:
    """A periodic term of fixed period, seen through up to 32 phases so that it has low rank."""
    kernel = kernels.PeriodicKernel(lengthscale_constraint=positive(), period_length_constraint=positive())
    _with(_with(kernel, "lengthscale", 1.0), "period_length", period).raw_period_length.requires_grad_(False)
    count = min(32, int(np.ceil(period)))
    return scaled(NystromKernel(kernel, torch.arange(count, dtype=torch.float64) * (period / count)), 0.3)


@torch.no_grad()
def beyond_landmarks(kernel: Any, x: torch.Tensor, train: torch.Tensor) -> list[tuple[Any, torch.Tensor]]:
    """Each kernel seen through landmarks, with the variance at `x` that they miss over and above the training times'.

    Far from its landmarks such a term is zero for certain, which would shrink the bars of a long forecast.
    """
    found = []
    for term, scale in map(unscaled, getattr(kernel, "kernels", ())):
        if isinstance(term, NystromKernel):
            seen, least = evaluate(term, x, diag=True), evaluate(term, train, diag=True).min()
            found.append((term.base_kernel, scale * (least - seen).clamp_min(0)))
    return [(base, missed) for base, missed in found if missed.max() > 1e-6]
