"""What a model of readings over time has learned, under names that say what to expect of the readings."""

import math

import numpy as np
import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel

from gpgraph.estimators.time.panel_fit import PanelFit
from gpgraph.estimators.time.space_time_fit import SpaceTimeFit
from gpgraph.estimators.time.stream_fit import FilterFit
from gpgraph.filters.dynamics import KrigedModel
from gpgraph.graphs import Graph
from gpgraph.kernels import NystromKernel
from gpgraph.kernels.evaluation import evaluate, unscaled


def _neighbour_correlation(covariance: torch.Tensor, graph: Graph) -> float:
    """The median correlation over the graph's edges; NaN if there are none."""
    spread = covariance.diagonal().sqrt()
    first, second = (torch.from_numpy(ends).long() for ends in graph.adjacency.nonzero())
    return (covariance[first, second] / (spread[first] * spread[second])).nanmedian().item()


def _half_life(correlation: float) -> float:
    """The steps over which an AR(1) process forgets half of a change."""
    if not 0 < correlation < 1:
        return math.inf if correlation >= 1 else 0.0
    return -1 / math.log2(correlation)


def _term_name(kernel: Kernel, has_features: bool) -> str:
    if isinstance(kernel, kernels.ConstantKernel):
        return "levels"
    if isinstance(kernel, kernels.LinearKernel):
        return "features, linear" if has_features else "trend"
    if isinstance(kernel, kernels.PeriodicKernel):
        return f"cycle of {kernel.period_length.flatten()[0].item():.4g} steps"
    return "features, curved" if has_features else "slow change"


def history_summary(fit: SpaceTimeFit) -> dict[str, float]:
    """The shares of the variance that the baseline and the autoregression explain, and the size of what is left."""
    history = fit.history
    seasonal = history.expected.mean.var(axis=0)  # in units of the deviations' variance
    innovation = np.empty(len(history.scale))
    total = np.empty(len(history.scale))
    for patch in fit.model.patches:
        innovation[patch.nodes[patch.core]] = np.diag(patch.model.covariance)[patch.core]
        total[patch.nodes[patch.core]] = np.diag(patch.model.start)[patch.core]
    std = history.scale * np.sqrt(innovation)
    as_reading = fit.model.transform.inverse
    std_of_readings = (as_reading(history.centre + std) - as_reading(history.centre - std)) / 2
    return {
        "share of a sensor's variance that seasons and covariates explain": float(np.mean(seasonal / (1 + seasonal))),
        "share of the rest that the previous rows explain": float(np.clip(1 - np.mean(innovation / total), 0, 1)),
        "std of a typical sensor's error one step ahead": float(np.median(std_of_readings)),
    }


def _without_nan(summary: dict[str, float]) -> dict[str, float]:
    return {name: value for name, value in summary.items() if not math.isnan(value)}


@torch.no_grad()
def panel_summary(fit: PanelFit) -> dict[str, float]:
    """Each part's share of the prior variance at the training cells, and how the parts are correlated."""
    prior = fit.model.prior()
    x, read, _ = prior.cells
    has_features = bool(fit.axis.features)
    by_node = evaluate(prior.graph_kernel, read, diag=True).mean()
    variances = {}
    time_scales = {}
    for term in prior.time_kernel.kernels if fit.named_time_kernel else [prior.time_kernel]:
        base, _ = unscaled(term)
        base = base.base_kernel if isinstance(base, NystromKernel) else base
        name = _term_name(base, has_features) if fit.named_time_kernel else "signal"
        variances[name] = (evaluate(term, x, diag=True).mean() * by_node).item()
        if name == "slow change":
            time_scales["time scale of the slow change, in steps"] = base.lengthscale.item()
    variances["noise"] = prior.node_noise(read, diag=True).mean().item()
    summary = {f"share of variance: {name}": value / sum(variances.values()) for name, value in variances.items()}
    everywhere = fit.graph.index()
    summary |= time_scales
    summary["correlation of neighbours: signal"] = _neighbour_correlation(
        evaluate(prior.graph_kernel, everywhere), fit.graph
    )
    summary["correlation of neighbours: noise"] = _neighbour_correlation(prior.node_noise(everywhere), fit.graph)
    summary["correlation of successive steps: noise"] = fit.theta
    return _without_nan(summary)


@torch.no_grad()
def filter_summary(fit: FilterFit) -> dict[str, float]:
    """How long a change lasts, and the standard deviation of each part at a typical node."""
    model = fit.tracker.model
    basis = fit.tracker.basis
    dynamics = model.dynamics(fit.graph, basis)
    size = len(fit.graph) if basis is None else basis.shape[1]

    def std(matrix: torch.Tensor) -> float:
        variances = matrix.diagonal() if basis is None else (basis @ matrix * basis).sum(1)
        return variances.median().sqrt().item()

    parts = {"one step's lasting change": std(dynamics.innovation[:size, :size])}
    summary = {}
    if isinstance(model, KrigedModel):
        if isinstance(model.transition, str):
            summary["half-life of a change, in steps"] = _half_life(model.decay.item())
        parts["passing fluctuations"] = std(
            dynamics.first[-size:, -size:] if dynamics.instant is None else dynamics.instant
        )
        if model.has_levels:
            parts["the nodes' levels"] = std(dynamics.first[size : 2 * size, size : 2 * size])
    else:
        slowest = torch.linalg.eigvalsh(dynamics.transition).max().item()
        summary["half-life of a widespread change, in steps"] = _half_life(slowest)
    parts["noise"] = model.noise.sqrt().item()
    # Under a transform, these are the sizes around a typical reading.
    typical = fit.transform.inverse(fit.scaling.centre)
    unit = float(fit.scaling.scale * np.exp(-fit.transform.log_jacobian(typical)))
    summary |= {f"std of {name}": value * unit for name, value in parts.items()}
    if basis is None:
        summary["correlation of neighbours' changes"] = _neighbour_correlation(
            dynamics.innovation[:size, :size], fit.graph
        )
    if model.gains is not None:
        summary["largest node's scale over the smallest's"] = (model.gains.max() / model.gains.min()).item()
    return _without_nan(summary)
