"""Each node's offset and scale in a table of readings, as random effects.

A node with few readings is shrunk towards the others. A node with none gets its offset and its log scale by kriging
over the graph. What stays uncertain about either is carried into the predictions.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpgraph.estimators.nodes.regressor import GraphGPRegressor
from gpgraph.graphs import Graph
from gpgraph.predictive.continuous import Normal
from gpgraph.transforms import Affine, standardisation

_PRIOR_READINGS = 3  # a prior worth this many readings shrinks a node's variance and slope towards the typical ones
_ENOUGH_FOR_A_SPREAD = 10  # a node with this many readings needs no such prior on its variance
_ENOUGH_UNSHRUNK = 20  # and with this many, its offset and scale are not shrunk towards the others'
_FEWEST_TO_KRIGE = 3  # fewer read nodes cannot show how much nodes differ
_PRIOR_LOG_SCALE_VARIANCE = 0.25  # is then assumed between nodes: a factor of e either way, at 95%
# Beyond this, a log-normal's moments come from its far tail, and a normal with those moments is needlessly wide.
LARGEST_LOG_SCALE_VARIANCE = 1.5
_MOST_ROUNDS = 100  # of the correction for the times at which each node was read
_TOLERANCE = 1e-3  # it stops when no scale changes by more than this share
_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class NodeScales:
    """A reading is offset + scale · z. Every array is (nodes,).

    Attributes:
        standardise: the expected offsets and scales.
        offset_variance: the variance of the offset's error, which is taken to be normal.
        scale_variance: the same for the scale.
        pivot: the node's mean z. An error in the scale matters in proportion to the distance from it.
        log_scale_variance: for a node with no readings, whose scale is log-normal instead. Otherwise 0.
    """

    standardise: Affine
    offset_variance: np.ndarray
    scale_variance: np.ndarray
    pivot: np.ndarray
    log_scale_variance: np.ndarray

    def unstandardised(self, mean: np.ndarray, variance: np.ndarray) -> Normal:
        """The normal with the moments of offset + scale · z, given those of a (times, nodes) z."""
        relative_variance = np.expm1(self.log_scale_variance)  # of a log-normal scale
        spread = self.standardise.scale**2 * (variance + relative_variance * (variance + mean**2))
        errors = self.offset_variance + self.scale_variance * (mean - self.pivot) ** 2
        return Normal(self.standardise.inverse(mean), spread + errors)

    def draws(self, z: np.ndarray, white: np.ndarray, where: np.ndarray) -> np.ndarray:
        """offset + scale · z for (draws, times, nodes) z.

        In the cells `where`, the offsets and scales are drawn too, from (2, draws, 1, nodes) standard normals `white`.
        """
        factor = np.exp(white[1] * self.log_scale_variance**0.5 - self.log_scale_variance / 2)
        errors = white[0] * self.offset_variance**0.5 + white[1] * self.scale_variance**0.5 * (z - self.pivot)
        return self.standardise.inverse(factor * z) + where * errors


def node_scales(graph: Graph, table: np.ndarray, per_node: bool) -> NodeScales:
    """The scales of a (times, all nodes) table with NaN gaps. Unless `per_node`, all nodes share one."""
    seen = ~np.isnan(table)
    pooled = standardisation(table)
    offset = np.full(len(graph), pooled.centre)
    scale = np.full(len(graph), pooled.scale)
    offset_variance, scale_variance, pivot, log_scale_variance = np.zeros((4, len(graph)))
    if per_node:
        read = seen.any(axis=0)
        counts = seen.sum(axis=0)[read]
        own = _moments(table[seen.any(axis=1)][:, read], float(pooled.scale))
        # The sampling variances are twice those of independent readings, because successive ones are alike.
        offset[read], offset_variance[read] = _shrunk(own.mean, 2 * np.mean(own.std**2) / counts, counts)
        scale[read] = np.exp(_shrunk(np.log(own.std), 1 / counts, counts)[0])
        scale_variance[read] = own.std_variance
        pivot[read] = (np.nanmean(table[:, read], axis=0) - offset[read]) / scale[read]
        if not read.all():
            offset[~read], offset_variance[~read] = _kriged(graph, read, offset[read], np.mean(scale[read] ** 2))
            log_scale, variance = _kriged(graph, read, np.log(scale[read]), _PRIOR_LOG_SCALE_VARIANCE)
            log_scale_variance[~read] = np.minimum(variance, LARGEST_LOG_SCALE_VARIANCE)
            scale[~read] = np.exp(log_scale + log_scale_variance[~read] / 2)
    return NodeScales(Affine(offset, scale), offset_variance, scale_variance, pivot, log_scale_variance)


def _kriged(graph: Graph, read: np.ndarray, values: np.ndarray, fallback: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance at the unread nodes of what is `values` at the read ones."""
    regressor = GraphGPRegressor(graph, progress=False).fit(graph.nodes[read], values)
    mean, std = regressor.predict(graph.nodes[~read], return_std=True)
    if len(values) < _FEWEST_TO_KRIGE:
        return mean, np.full(len(mean), fallback)
    # The regression takes its mean and variance as known. Student's t allows for their being estimates.
    inflation = (len(values) + 1) / max(len(values) - 3, 1)
    return mean, np.minimum(inflation * std**2, 4 * values.var())  # equal values give it no scale of its own


def _shrunk(estimates: np.ndarray, errors: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Estimates from few readings shrunk towards the others' by empirical Bayes, and their posterior variances."""
    few = counts < _ENOUGH_UNSHRUNK
    between = max(estimates.var() - errors.mean(), estimates.var() / 4, 1e-300)
    weight = np.where(few, between / (between + errors), 1.0)
    return weight * estimates + (1 - weight) * estimates.mean(), few * weight * errors


class _Moments(NamedTuple):
    mean: np.ndarray
    std: np.ndarray
    std_variance: np.ndarray  # what extrapolating to all the times adds


def _moments(values: np.ndarray, fallback: float) -> _Moments:
    """Each column's mean and standard deviation over all the times, not only those at which it was read.

    A node read only in summer is neither a warm nor a steady one. Each column is therefore regressed on the others'
    average, and corrected for how that average differs between its own times and all times: a regression estimator.
    """
    seen = ~np.isnan(values)
    counts = seen.sum(axis=0)
    enough = counts >= _ENOUGH_FOR_A_SPREAD
    mean = np.nanmean(values, axis=0)
    centred = np.nan_to_num(values - mean)
    variance = (centred**2).sum(axis=0) / counts
    varied = variance > (1e-13 * mean) ** 2
    typical = np.median(variance[varied]) if varied.any() else fallback**2
    posterior_variance = (counts * variance + _PRIOR_READINGS * typical) / (counts + _PRIOR_READINGS - 1)
    variance = np.where(varied & enough, variance, posterior_variance)
    offset = mean
    scale = np.sqrt(variance)
    if seen.all():
        return _Moments(offset, scale, np.zeros_like(scale))

    others = np.maximum(seen.sum(axis=1, keepdims=True) - seen, 1)
    for _ in range(_MOST_ROUNDS):
        z = np.nan_to_num((values - offset) / scale)
        common = (z.sum(axis=1, keepdims=True) - z) / others
        common -= common.mean(axis=0)
        common_variance = common.var(axis=0) + _TINY
        shift = (common * seen).sum(axis=0) / counts  # the average's mean over the column's own times
        regressor = (common - shift) * seen
        squares = (regressor**2).sum(axis=0)
        products = (centred * common).sum(axis=0) / scale
        usual_slope = products.sum() / (squares.sum() + _TINY)
        prior = _PRIOR_READINGS * common_variance
        slope = scale * (products + prior * usual_slope) / (squares + prior)
        unseen_variance = np.where(enough, slope**2 * (common_variance - squares / counts), 0.0)
        before = scale
        offset = mean - slope * shift
        scale = np.sqrt(np.maximum(variance + unseen_variance, variance / 4))
        if np.abs(scale / before - 1).max() < _TOLERANCE:
            break

    # The slope's error makes the scale uncertain, in proportion to how much of the average's variance the node missed.
    residuals = centred - slope * regressor
    residual_squares = (residuals**2).sum(axis=0) + 1e-300
    autocorrelation = ((residuals[1:] * residuals[:-1]).sum(axis=0) / residual_squares).clip(0, 0.9)
    slope_variance = residual_squares / counts * (1 + autocorrelation) / (1 - autocorrelation) / (squares + _TINY)
    unseen_share = (1 - squares / counts / common_variance).clip(0, 1)
    return _Moments(offset, scale, np.minimum(slope_variance, scale**2) * unseen_share * enough)
