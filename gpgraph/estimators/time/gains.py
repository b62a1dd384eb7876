"""A gain for each node of a filter: a factor on how much that node varies.

Each gain has a log-normal prior. The priors' centres are the nodes' own spreads, shrunk together by empirical Bayes.
"""

import numpy as np
import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.priors import LogNormalPrior

from gpgraph._hyperparameters import Slot, positive
from gpgraph.estimators.time.scales import LARGEST_LOG_SCALE_VARIANCE
from gpgraph.filters.dynamics import StateSpaceModel
from gpgraph.kernels.identity import DiagonalKernel

_FEWEST_READINGS = 8  # fewer say little about a node's spread
# Limits on the prior standard deviation of a log gain. Under a wider prior, gains would do the work of the kernels.
_WIDTH_LIMITS = (0.05, 0.15)
_NARROW_WIDTH = 0.005  # holds the gain at its prior's centre, for a node with few, stuck or wild readings
_NUGGET_WIDTH_RATIO = 5  # the prior of a node's own variance is this many times wider than that of its gain
# A node may be stuck if its spread is this many times below the median one, and if its log spread is also this many
# median absolute deviations (three standard deviations) below.
_STUCK_RATIO = 3
_STUCK_DEVIATIONS = 4.5
_WILD_RATIO = 1.5  # a node has wild readings if its farthest ones inflate its spread this much more than is usual


def add_gains(model: StateSpaceModel, table: np.ndarray, nugget: ScaleKernel | None) -> float:
    """Give each node a gain, if the spreads of the table's columns differ by more than chance.

    Args:
        model: changed in place.
        table: (times, nodes) readings with NaN gaps.
        nugget: a scaled identity kernel in `model`, which then gets a variance per node too.

    Returns:
        The variance of the log gain of a node that has no readings; 0 if no gains were added.
    """
    counts = (~np.isnan(table)).sum(axis=0)
    logs, wild = _log_spreads(table, counts)
    usable = np.isfinite(logs)
    if usable.sum() < 2:
        return 0.0
    logs -= np.median(logs[usable])
    # A tiny gain would magnify the readings of a stuck node once it recovers.
    usable &= logs > -max(np.log(_STUCK_RATIO), _STUCK_DEVIATIONS * np.median(np.abs(logs[usable])))
    errors = 2 / counts[usable]  # four times that of independent readings, since successive ones are alike
    between = logs[usable].var() - errors.mean()
    if between <= 0:
        return 0.0
    centre = np.zeros(len(counts))
    centre[usable] = logs[usable] * between / (between + errors)
    widths = torch.tensor(np.where(usable & ~wild, np.clip(between**0.5, *_WIDTH_LIMITS), _NARROW_WIDTH))
    prior = LogNormalPrior(torch.tensor(centre), widths)
    model.add_hyperparameter("gain", np.exp(centre), centre.shape, positive(), prior)
    if nugget is not None:
        nugget.base_kernel = DiagonalKernel(len(counts))
        prior = LogNormalPrior(torch.zeros_like(widths), _NUGGET_WIDTH_RATIO * widths)
        Slot(nugget.base_kernel, "variance").set_prior(prior)
    model.double()
    known = usable.sum()
    variance = between * (known + 1) / (known - 1)  # the centre and the variance are themselves estimates
    return min(float(variance), LARGEST_LOG_SCALE_VARIANCE)


def _log_spreads(table: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's log standard deviation without its farthest 2% of readings, and whether those are unusually far.

    It is -inf for a column that is constant or has too few readings.
    """
    logs = np.full(len(counts), -np.inf)
    ratios = np.full(len(counts), np.nan)
    for k in np.flatnonzero(counts >= _FEWEST_READINGS):
        values = table[~np.isnan(table[:, k]), k]
        core = values[np.argsort(np.abs(values - np.median(values)))[: -(1 + len(values) // 50)]]
        if np.ptp(core) > 0:
            logs[k] = np.log(core.std())
            ratios[k] = values.std() / core.std()
    usual = np.nanmedian(ratios) if np.isfinite(logs).any() else 1.0
    return logs, ratios > _WILD_RATIO * usual
