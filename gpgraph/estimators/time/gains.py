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
_HELD = 0.005  # the width of a prior that keeps a doubtful node from learning


def add_gains(model: StateSpaceModel, table: np.ndarray, nugget: torch.nn.Module | None) -> None:
    """Give each node a gain, if the spreads of the (times, nodes) table's columns differ by more than chance.

    The gains' priors are centred on those spreads, shrunk by empirical Bayes. `nugget`, a scaled identity kernel in
    `model`, then gets a variance per node too.
    """
    counts = (~np.isnan(table)).sum(axis=0)
    logs, wild = _log_spreads(table, counts)
    if (usable := np.isfinite(logs)).sum() < 2:
        return
    logs -= np.median(logs[usable])
    # A node far quieter than all the rest may be stuck. A tiny gain would magnify its readings once it recovers.
    usable &= logs > -max(np.log(3), 4.5 * np.median(np.abs(logs[usable])))
    errors = 2 / counts[usable]  # four times that of independent readings, since successive ones are alike
    if (between := logs[usable].var() - errors.mean()) <= 0:
        return
    centre, width = np.zeros(len(counts)), np.clip(between**0.5, 0.05, 0.15)
    centre[usable] = logs[usable] * between / (between + errors)
    widths = torch.tensor(np.where(usable & ~wild, width, _HELD))
    model.add_hyperparameter(
        "gain", np.exp(centre), centre.shape, positive(), LogNormalPrior(torch.tensor(centre), widths)
    )
    if nugget is not None:
        nugget.base_kernel = DiagonalKernel(len(counts))
        Slot(nugget.base_kernel, "variance").set_prior(LogNormalPrior(torch.zeros_like(widths), 5 * widths))
    model.double()


def _log_spreads(table: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's log standard deviation without its farthest readings, and whether those are unusually far.

    It is -inf for a column that is constant or has too few readings.
    """
    logs, ratios = np.full(len(counts), -np.inf), np.full(len(counts), np.nan)
    for k in np.flatnonzero(counts >= _FEWEST_READINGS):
        values = table[~np.isnan(table[:, k]), k]
        core = values[np.argsort(np.abs(values - np.median(values)))[: -(1 + len(values) // 50)]]
        if np.ptp(core) > 0:
            logs[k], ratios[k] = np.log(core.std()), values.std() / core.std()
    return logs, ratios > 1.5 * (np.nanmedian(ratios) if np.isfinite(logs).any() else 1.0)


def step_sizes(objective: Objective, counts: Tensor, per_node: bool = True) -> Tensor:
    """A diagonal guess at the inverse Hessian, from each node's number of readings. It halves a fit with gains.

    Unless `per_node`, the nodes' own parameters get zero, which holds them still.
    """
    parts = [torch.full((p.numel(),), 1 / (1 + counts.sum().item() / 100)) for p in objective.parameters]
    for k, site in enumerate(objective.sites):
        if site.slot.name == "gain" or isinstance(site.slot.module, DiagonalKernel):
            parts[k] = per_node / (site.prior.scale**-2 + counts * (2 if site.slot.name == "gain" else 1 / 16))
    return torch.cat(parts).double()
