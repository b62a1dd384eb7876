"""Choosing the transform of a table of readings, by the likelihood of a simple model of it.

Fitting the real model under each of seventeen powers would take seventeen times as long. What decides the power is the
shape of the innovations, and a working model in closed form has much the same ones: each node has its own mean and
scale, follows an AR(1) process, and shares part of each innovation with all the others.
"""

from functools import partial

import numpy as np

from gpgraph.transforms import Transform, choose_transform

_PRIOR_READINGS = 3  # a prior worth this many readings shrinks each node's variance towards the pooled one
_LARGEST_CORRELATION = 0.999
_TINY = 1e-300


def table_transform(name: str | None, table: np.ndarray, per_node: bool = True) -> Transform:
    """The transform that `transform=name` asks for.

    Args:
        name: one of `gpgraph.transforms.TRANSFORMS`.
        table: (times, nodes) readings in order of time, with NaN gaps.
        per_node: whether the model gives each node its own scale.
    """
    read = table[:, ~np.isnan(table).all(axis=0)]
    return choose_transform(name, read, partial(working_log_likelihood, per_node=per_node))


def working_log_likelihood(table: np.ndarray, per_node: bool = True) -> float:
    """The working model's log likelihood at its moment estimates, less a constant. Every column has a reading."""
    seen = ~np.isnan(table)
    counts = seen.sum(axis=0)
    # With about one reading per node, the nodes' own means would leave nothing to judge.
    centred = table - (np.nanmean(table, axis=0) if counts.mean() > _PRIOR_READINGS else np.nanmean(table))
    pooled = np.nanmean(centred**2) + _TINY
    variances = np.full(len(counts), pooled)
    if per_node:
        own = np.nanmean(centred**2, axis=0)
        typical = np.median(own[own > 0]) if own.any() else pooled
        variances = (counts * own + _PRIOR_READINGS * typical) / (counts + _PRIOR_READINGS)
    z = centred / np.sqrt(variances)

    previous = np.vstack([np.full(len(counts), np.nan), z[:-1]])
    linked = seen & ~np.isnan(previous)
    correlation = 2 * (z * previous)[linked].sum() / ((z**2 + previous**2)[linked].sum() + _TINY)
    correlation = np.clip(correlation, -_LARGEST_CORRELATION, _LARGEST_CORRELATION)
    innovations = np.where(linked, (z - correlation * previous) / np.sqrt(1 - correlation**2), z)
    log_scales = counts @ np.log(variances) + linked.sum() * np.log1p(-(correlation**2))
    return -float(log_scales + _exchangeable_log_determinant(innovations[seen.any(axis=1)])) / 2


def _exchangeable_log_determinant(rows: np.ndarray) -> float:
    """Of the fitted covariance of rows with equally correlated entries, by a one-way analysis of variance."""
    sizes = (~np.isnan(rows)).sum(axis=1)
    means = np.nanmean(rows, axis=1)
    between = np.mean(sizes * means**2) + _TINY
    freedom = sizes.sum() - len(sizes)
    within = np.nansum((rows - means[:, None]) ** 2) / max(freedom, 1) + _TINY
    return len(sizes) * np.log(between) + freedom * np.log(within)
