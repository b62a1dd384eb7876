"""An offset and a scale for every node of a table of readings."""

import numpy as np

from gpgraph.estimators.base import location_and_scale
from gpgraph.estimators.nodes.regressor import GraphGPRegressor
from gpgraph.graphs import Graph

_IMAGINED = 3  # readings of a typical node, which steady a node that has few of its own


def node_levels(graph: Graph, table: np.ndarray, per_node: bool) -> dict[str, np.ndarray]:
    """An `offset` and a `scale` for each column of a (times, all nodes) table with NaN gaps, and their variances.

    An error in the scale matters in proportion to the distance from the `pivot`, the node's mean standardised reading.
    """
    seen, n = ~np.isnan(table), len(graph)
    centre, pooled = location_and_scale(table[seen])
    levels = {"offset": np.full(n, centre), "scale": np.full(n, pooled)}
    levels |= {name: np.zeros(n) for name in ("offset_variance", "scale_variance", "pivot")}
    if not per_node:
        return levels
    known = seen.any(axis=0)
    offset, scale, levels["scale_variance"][known] = _moments(table[seen.any(axis=1)][:, known], pooled)
    counts = seen.sum(axis=0)[known]
    offset, levels["offset_variance"][known] = _pooled(offset, 2 * np.mean(scale**2) / counts, counts)
    scale = np.exp(_pooled(np.log(scale), 1 / counts, counts)[0])
    levels["offset"][known], levels["scale"][known] = offset, scale
    levels["pivot"][known] = (np.nanmean(table[:, known], axis=0) - offset) / scale
    if not known.all():
        old, new, regressor = graph.nodes[known], graph.nodes[~known], GraphGPRegressor(graph, progress=False)
        levels["offset"][~known], std = regressor.fit(old, offset).predict(new, return_std=True)
        # With one or two nodes, or equal offsets, the regression has nothing to set its scale by.
        doubt = np.mean(scale**2) if len(offset) < 3 else np.minimum(std**2, 4 * offset.var())
        levels["offset_variance"][~known] = doubt
        levels["scale"][~known] = np.exp(regressor.fit(old, np.log(scale)).predict(new))
    return levels


def level_variance(levels: dict[str, np.ndarray], z: np.ndarray) -> np.ndarray:
    """What doubt about the offsets and scales adds to the variance of standardised values, in the readings' units."""
    return levels["offset_variance"] + levels["scale_variance"] * (z - levels["pivot"]) ** 2


def in_units(levels: dict[str, np.ndarray], z: np.ndarray, white: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Standardised draws in the readings' units. In the cells `where`, two `white` normals draw offset and scale."""
    errors = white[0] * levels["offset_variance"] ** 0.5, white[1] * levels["scale_variance"] ** 0.5
    return z * levels["scale"] + levels["offset"] + where * (errors[0] + errors[1] * (z - levels["pivot"]))


def _pooled(estimates: np.ndarray, errors: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Estimates from under twenty readings, shrunk towards the others' by empirical Bayes, and their variances.

    `errors` are sampling variances, doubled by the caller because successive readings are alike.
    """
    few = counts < 20
    between = max(estimates.var() - errors.mean(), estimates.var() / 4, 1e-300)
    trust = np.where(few, between / (between + errors), 1.0)
    return trust * estimates + (1 - trust) * estimates.mean(), few * trust * errors


def _moments(values: np.ndarray, fallback: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's mean and standard deviation over all the times, not only those at which it was read.

    A node read only in summer is neither a warm nor a steady one. Each column is therefore regressed on the others'
    average, and corrected for how that average differs between its own times and all times. The third result is the
    variance that this extrapolation gives the standard deviation.
    """
    seen = ~np.isnan(values)
    counts, mean = seen.sum(axis=0), np.nanmean(values, axis=0)
    centred = np.nan_to_num(values - mean)
    variance = (centred**2).sum(axis=0) / counts
    varied = variance > (1e-13 * mean) ** 2
    typical = np.median(variance[varied]) if varied.any() else fallback**2
    variance = np.where(
        varied & (counts >= 10), variance, (counts * variance + _IMAGINED * typical) / (counts + _IMAGINED - 1)
    )
    offset, scale, others = mean, np.sqrt(variance), seen.sum(axis=1, keepdims=True) - seen
    if seen.all():
        return offset, scale, np.zeros_like(scale)
    for _ in range(100):
        z = np.nan_to_num((values - offset) / scale)
        common = (z.sum(axis=1, keepdims=True) - z) / np.maximum(others, 1)
        common -= common.mean(axis=0)
        spread, shift = common.var(axis=0) + 1e-12, (common * seen).sum(axis=0) / counts
        own = (((common - shift) * seen) ** 2).sum(axis=0)
        products = (centred * common).sum(axis=0) / scale
        usual = products.sum() / (own.sum() + 1e-12)
        slope = scale * (products + _IMAGINED * spread * usual) / (own + _IMAGINED * spread)
        extra = np.where(counts >= 10, slope**2 * (spread - own / counts), 0.0)
        before, offset, scale = scale, mean - slope * shift, np.sqrt(np.maximum(variance + extra, variance / 4))
        if np.abs(scale / before - 1).max() < 1e-3:
            break
    residuals = centred - slope * (common - shift) * seen
    squares = (residuals**2).sum(axis=0) + 1e-300
    alike = ((residuals[1:] * residuals[:-1]).sum(axis=0) / squares).clip(0, 0.9)  # successive ones count for less
    slope_variance = squares / counts * (1 + alike) / (1 - alike) / (own + 1e-12)
    return offset, scale, np.minimum(slope_variance, scale**2) * (1 - own / counts / spread).clip(0, 1) * (counts >= 10)
