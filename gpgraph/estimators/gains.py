"""Letting a filter's nodes differ in how much they vary."""

import numpy as np
import torch
from gpytorch.priors import LogNormalPrior
from torch import Tensor

from gpgraph._hyperparameters import Slot, positive
from gpgraph.filters.dynamics import StateSpaceModel
from gpgraph.inference.objective import Objective
from gpgraph.kernels.identity import DiagonalKernel

_FEWEST_READINGS = 8


def add_gains(model: StateSpaceModel, table: np.ndarray, nugget: torch.nn.Module | None) -> None:
    """Give each node a gain, if the spreads of the (times, nodes) table's columns differ by more than chance.

    The gains' priors are centred on those spreads, shrunk by empirical Bayes. `nugget`, a scaled identity kernel in
    `model`, then gets a variance per node too.
    """
    counts = (~np.isnan(table)).sum(axis=0)
    known = np.flatnonzero(counts >= _FEWEST_READINGS)
    spreads = np.nanstd(table[:, known], axis=0, ddof=1) if len(known) else np.zeros(0)
    if (varied := spreads > 1e-9 * spreads.max(initial=0)).sum() < 2:
        return
    # Four times the sampling variance of independent readings, since successive ones are alike.
    logs, errors = np.log(spreads[varied]), 2 / counts[known[varied]]
    if (between := logs.var() - errors.mean()) <= 0:
        return
    centre = torch.zeros(len(counts), dtype=torch.float64)
    centre[known[varied]] = torch.from_numpy((logs - np.median(logs)) * between / (between + errors))
    width = torch.full_like(centre, np.clip(between**0.5, 0.05, 0.15))
    model.add_hyperparameter("gain", centre.exp(), centre.shape, positive(), LogNormalPrior(centre, width))
    if nugget is not None:
        nugget.base_kernel = DiagonalKernel(len(counts))
        Slot(nugget.base_kernel, "variance").set_prior(LogNormalPrior(torch.zeros_like(centre), 5 * width))
    model.double()


def step_sizes(objective: Objective, counts: Tensor) -> Tensor:
    """A diagonal guess at the inverse Hessian, from each node's number of readings. It halves a fit with gains."""
    parts = [torch.full((p.numel(),), 1 / (1 + counts.sum().item() / 100)) for p in objective.parameters]
    for k, site in enumerate(objective.sites):
        if site.slot.name == "gain" or isinstance(site.slot.module, DiagonalKernel):
            parts[k] = 1 / (site.prior.scale**-2 + counts * (2 if site.slot.name == "gain" else 1 / 16))
    return torch.cat(parts).double()
