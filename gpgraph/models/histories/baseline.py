"""The mean of a history: a level per node, the effects of covariates, and seasons; and the season of its spread."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gpgraph.models.histories.history import Expectation, History
from gpgraph.models.histories.seasons import Cycle, Profile, fit_profiles, seasonal_effect
from gpgraph.models.histories.volatility import usual_steps
from gpgraph.models.histories.windows import mean_of_readings, row_means

# The weights of three priors, each as a number of readings.
_LOADING_PRIOR = 3.0  # that a node moves one for one with the network's mean
_SCALE_PRIOR = 3.0  # that a node has the typical log scale
_BRIEF_SCALE_PRIOR = 20.0  # added to that for a node with far fewer readings than most: a brief spell varies too little

_LEAST_SCALE = 1e-3  # a node's scale over the typical one, for sensors that hardly change
_LEAST_SPREAD = 0.1  # a node's spread in its calmest season, over its usual spread
_LEVEL_ROUNDS = 5  # alternations between the nodes' levels and the network's mean
_EMPIRICAL_BAYES_ROUNDS = 20  # of EM for the mean and the variance of the nodes' slopes
_TRIAL_SLOTS = 48  # while the transform is chosen, the season is a mean for each of this many parts of the main cycle
_DEFAULT_PERIOD = 24  # steps; without a cycle it only sets the lengths of moving averages


@dataclass(frozen=True, eq=False)
class Design:
    """The seasons and the covariates at some times.

    Attributes:
        step: (times,), the number of each row's step since the first.
        cycles: the seasons to try, in order.
        period: the steps in the main cycle, which is the shortest; 0 if there is none.
        phase: (times,), the position in the main cycle, from 0 to 1.
        per_time: (times, covariates), standardised.
        per_cell: (times, nodes, covariates), standardised.
    """

    step: np.ndarray
    cycles: Sequence[Cycle]
    period: int
    phase: np.ndarray
    per_time: np.ndarray
    per_cell: np.ndarray

    def covariates(self, node: int) -> np.ndarray:
        """The (times, covariates) values for one node: those per time, and then those per cell."""
        return np.concatenate([self.per_time, self.per_cell[:, node]], axis=1)

    def at_nodes(self, nodes: np.ndarray) -> "Design":
        """The same times, for the nodes at the given positions."""
        return replace(self, per_cell=self.per_cell[:, nodes])

    def effect(self, slopes: np.ndarray) -> np.ndarray:
        """The (times, nodes) effect of the covariates, given (nodes, covariates) slopes."""
        count = self.per_time.shape[1]
        return self.per_time @ slopes[:, :count].T + np.einsum("tnk,nk->tn", self.per_cell, slopes[:, count:])


@dataclass(frozen=True, eq=False)
class Baseline:
    """The fitted effects of covariates and seasons, in units of each node's standard deviation.

    Attributes:
        slopes: (nodes, covariates).
        seasons: the seasonal profiles of the mean.
        spread_seasons: those of the absolute deviation, relative to its mean.
        gain: (nodes,), the factor from the units of `slopes` and `seasons` to those of the deviations.
    """

    slopes: np.ndarray
    seasons: tuple[Profile, ...]
    spread_seasons: tuple[Profile, ...]
    gain: np.ndarray

    def expect(self, design: Design) -> Expectation:
        """The expectation at times that were not fitted on."""
        shape = (len(design.step), len(self.gain))
        mean = design.effect(self.slopes) + seasonal_effect(self.seasons, design.cycles, shape)
        spread = seasonal_effect(self.spread_seasons, design.cycles, shape)
        return Expectation(design.step, design.phase, mean * self.gain, _spread(spread))


def fit_baseline(values: np.ndarray, design: Design) -> tuple[Baseline, History]:
    """Split transformed readings into an expectation and standardised deviations.

    Args:
        values: (times, nodes), with NaN in the gaps and a reading in every column.
        design: at the same times.

    Returns:
        The baseline, and the history.
    """
    centre = mean_of_readings(values, 0)
    size_if_constant = max(float(np.std(centre)), float(np.abs(centre).mean()) / 10) or 1.0
    size = _scales(values - centre, size_if_constant)
    rest = (values - centre) / size
    slopes = np.zeros((values.shape[1], design.per_time.shape[1] + design.per_cell.shape[2]))
    seasons, mean = fit_profiles(rest, design.cycles)
    if slopes.size:
        slopes = _slopes(rest - mean, _without_seasons(design))
        effect = design.effect(slopes)
        unexplained = rest - effect
        unexplained -= mean_of_readings(unexplained, 0)
        seasons, mean = fit_profiles(unexplained, design.cycles)
        mean += effect
        del effect, unexplained
    rest -= mean
    shift = _levels(rest)
    rest -= shift
    gain = 1 / _scales(rest, 1.0)
    rest *= gain
    mean *= gain
    sizes = np.abs(rest)
    sizes /= np.maximum(mean_of_readings(sizes, 0), _LEAST_SCALE)
    spread_seasons, spread = fit_profiles(sizes - 1, design.cycles)
    expected = Expectation(design.step, design.phase, mean, _spread(spread))
    period = design.period or _DEFAULT_PERIOD
    history = History(rest, expected, centre + size * shift, size / gain, usual_steps(rest), period)
    return Baseline(slopes, seasons, spread_seasons, gain), history


def _spread(effect: np.ndarray) -> np.ndarray:
    return np.maximum(1 + effect, _LEAST_SPREAD).astype(np.float32)


def _scales(deviations: np.ndarray, fallback: float) -> np.ndarray:
    """Each column's root mean square, shrunk towards the typical one; `fallback` if nothing varies."""
    counts = np.sum(~np.isnan(deviations), axis=0) - 1
    own = np.sqrt(np.nansum(deviations**2, axis=0) / np.maximum(counts, 1))
    varying = own > 1e-9 * fallback
    if not varying.any():
        return np.full(len(own), fallback)
    typical = np.median(own[varying])
    lacking = np.maximum(1 - counts / max(np.median(counts), 1), 0.0)
    weight = counts / (counts + _SCALE_PRIOR + _BRIEF_SCALE_PRIOR * lacking**4)
    return np.maximum(own, _LEAST_SCALE * typical) ** weight * typical ** (1 - weight)


def _levels(values: np.ndarray) -> np.ndarray:
    """Each column's mean over all times, allowing for what the network did while that column had no readings."""
    levels = mean_of_readings(values, 0)
    for _ in range(_LEVEL_ROUNDS):
        network = row_means(values - levels)
        network = np.nan_to_num(network - np.nanmean(network))
        while_read = np.where(np.isnan(values), np.nan, network[:, None])
        mean_while_read = mean_of_readings(while_read, 0)
        while_read -= mean_while_read
        products = np.nansum(while_read * values, axis=0) + _LOADING_PRIOR
        squares = np.nansum(while_read**2, axis=0) + _LOADING_PRIOR
        loading = np.clip(products / squares, 0.0, 2.0)
        levels = mean_of_readings(values, 0) - loading * mean_while_read
    return levels


def _without_seasons(design: Design) -> Design:
    """The covariates less their own seasons, which the readings' seasons would otherwise be confused with."""
    per_time = design.per_time.copy()
    per_cell = design.per_cell.copy()
    for table in (*per_time.T[:, :, None], *np.moveaxis(per_cell, 2, 0)):
        table -= table.mean(axis=0)
        table -= fit_profiles(table, design.cycles)[1]
    return replace(design, per_time=per_time, per_cell=per_cell)


def _slopes(values: np.ndarray, design: Design) -> np.ndarray:
    """(nodes, covariates): regressions with AR(1) errors, shrunk towards their common slopes by empirical Bayes."""
    regressions = [_normal_equations(design.covariates(node), column) for node, column in enumerate(values.T)]
    gram = np.array([gram for gram, _ in regressions])
    score = np.array([score for _, score in regressions])
    common = np.zeros(score.shape[1])
    variance = np.ones(score.shape[1])
    for _ in range(_EMPIRICAL_BAYES_ROUNDS):
        covariance = np.linalg.inv(gram + np.diag(1 / variance))
        slopes = (covariance @ (score + common / variance)[..., None])[..., 0]
        common = slopes.sum(axis=0) / (len(slopes) + variance)
        variance = np.mean((slopes - common) ** 2 + np.diagonal(covariance, axis1=1, axis2=2), axis=0) + 1e-8
    return slopes


def _normal_equations(covariates: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """XᵀX / σ² and Xᵀy / σ² for one node, after whitening its AR(1) errors (Cochrane and Orcutt, 1949)."""
    table = np.column_stack([covariates, column])[~np.isnan(column)]
    table -= table.mean(axis=0)
    x = table[:, :-1]
    y = table[:, -1]
    white_x = x
    white_y = y
    for _ in range(2):
        slope = np.linalg.solve(white_x.T @ white_x + np.eye(x.shape[1]), white_x.T @ white_y)
        errors = y - x @ slope
        persistence = np.clip(errors[1:] @ errors[:-1] / (errors @ errors + 1e-12), 0.0, 0.99)
        white_x = x[1:] - persistence * x[:-1]
        white_y = y[1:] - persistence * y[:-1]
    noise = (np.sum((white_y - white_x @ slope) ** 2) + 1e-2) / (len(white_y) + 1e-2)
    return white_x.T @ white_x / noise, white_x.T @ white_y / noise


def persistent_log_likelihood(values: np.ndarray, phase: np.ndarray) -> float:
    """The log likelihood of a (times, nodes) table if each column is a season plus an AR(1) process.

    This simple model is the one by which the transform is chosen. `phase` is as in `Design`.
    """
    parts = max(min(_TRIAL_SLOTS, len(values) // 10), 1)
    part = (phase * parts + 1e-6).astype(int)
    deviations = values - pd.DataFrame(values).groupby(part).transform("mean").to_numpy()
    pairs = ~np.isnan(deviations[1:] + deviations[:-1])
    now = np.where(pairs, deviations[1:], 0.0)
    before = np.where(pairs, deviations[:-1], 0.0)
    persistence = np.clip((now * before).sum(axis=0) / ((before**2).sum(axis=0) + 1e-300), 0.0, 0.999)
    innovations = deviations * np.sqrt(1 - persistence**2)
    innovations[1:][pairs] = (now - persistence * before)[pairs]
    counts = np.sum(~np.isnan(values), axis=0)
    scales = _scales(innovations, float(np.nanstd(values)) or 1.0)
    return float(-counts @ np.log(scales) + (counts - pairs.sum(axis=0)) @ np.log1p(-(persistence**2)) / 2)
