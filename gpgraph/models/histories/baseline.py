"""The mean of a history: a level per node, the effects of covariates, and seasons; and the season of its spread."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpgraph.models.histories.history import Expectation, History
from gpgraph.models.histories.seasons import Cycle, Profile, fit_profiles, seasonal_effect
from gpgraph.models.histories.volatility import usual_steps
from gpgraph.models.histories.windows import mean_of_readings, row_means

_LEVEL_WORTH = 3.0  # readings that it is worth to expect a node to move as the network does
_SCALE_WORTH = 3.0  # readings that the typical scale is worth to a node's, on the logarithmic scale
_LATE_WORTH = 20.0  # more, for a node that is read far less than others: a brief spell shows too little variation
_LEAST_SCALE = 1e-3  # of the typical node's, for sensors that hardly change
_LEAST_SPREAD = 0.1  # of a node's usual spread, in its calmest season
_TRIAL_SLOTS = 48  # parts of the main cycle that get their own mean while the transform is chosen
_DEFAULT_PERIOD = 24  # steps; without a cycle it only sets the lengths of moving averages


@dataclass(frozen=True, eq=False)
class Design:
    """What is known of some times in advance.

    Attributes:
        step: (times,), the number of each row's step since the first.
        cycles: the seasons to try, in order.
        period: the steps in the main cycle; 0 if there is none.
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
        """All of one node's: (times, covariates)."""
        return np.concatenate([self.per_time, self.per_cell[:, node]], axis=1)

    def effect(self, slopes: np.ndarray) -> np.ndarray:
        """The (times, nodes) effect of the covariates, given (nodes, covariates) slopes."""
        count = self.per_time.shape[1]
        return self.per_time @ slopes[:, :count].T + np.einsum("tnk,nk->tn", self.per_cell, slopes[:, count:])


@dataclass(frozen=True, eq=False)
class Baseline:
    """What carries the expectation to other times. All effects are in each node's standard units.

    Attributes:
        slopes: (nodes, covariates).
        seasons: of the mean.
        spread_seasons: of the absolute deviation, relative to its mean.
        gain: (nodes,), from the units of `slopes` and `seasons` to those of the deviations.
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
    size = _scales(values - centre, max(float(np.std(centre)), float(np.abs(centre).mean()) / 10) or 1.0)
    rest = (values - centre) / size
    slopes = np.zeros((values.shape[1], design.per_time.shape[1] + design.per_cell.shape[2]))
    seasons, mean = fit_profiles(rest, design.cycles)
    if slopes.size:
        slopes = _slopes(rest - mean, _without_seasons(design))
        seasons, mean = fit_profiles(_centred(rest - design.effect(slopes)), design.cycles)
        mean += design.effect(slopes)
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


def _centred(values: np.ndarray) -> np.ndarray:
    return values - mean_of_readings(values, 0)


def _scales(deviations: np.ndarray, fallback: float) -> np.ndarray:
    """Each column's root mean square, shrunk towards the typical one; `fallback` if nothing varies."""
    counts = np.sum(~np.isnan(deviations), axis=0) - 1
    own = np.sqrt(np.nansum(deviations**2, axis=0) / np.maximum(counts, 1))
    varying = own > 1e-9 * fallback
    if not varying.any():
        return np.full(len(own), fallback)
    typical = np.median(own[varying])
    lacking = np.maximum(1 - counts / max(np.median(counts), 1), 0.0)
    weight = counts / (counts + _SCALE_WORTH + _LATE_WORTH * lacking**4)
    return np.maximum(own, _LEAST_SCALE * typical) ** weight * typical ** (1 - weight)


def _levels(values: np.ndarray) -> np.ndarray:
    """Each column's mean over all times, allowing for what the network did while that column had no readings."""
    levels = mean_of_readings(values, 0)
    for _ in range(5):
        network = row_means(values - levels)
        network = np.nan_to_num(network - np.nanmean(network))
        during = np.where(np.isnan(values), np.nan, network[:, None])
        missed = mean_of_readings(during, 0)
        during -= missed
        loading = (np.nansum(during * values, axis=0) + _LEVEL_WORTH) / (np.nansum(during**2, axis=0) + _LEVEL_WORTH)
        levels = mean_of_readings(values, 0) - np.clip(loading, 0.0, 2.0) * missed
    return levels


def _without_seasons(design: Design) -> Design:
    """The covariates less their own seasons, which the readings' seasons would otherwise be confused with."""
    per_time = design.per_time.copy()
    per_cell = design.per_cell.copy()
    for table in (*per_time.T[:, :, None], *np.moveaxis(per_cell, 2, 0)):
        table -= table.mean(axis=0)
        table -= fit_profiles(table, design.cycles)[1]
    return Design(design.step, design.cycles, design.period, design.phase, per_time, per_cell)


def _slopes(values: np.ndarray, design: Design) -> np.ndarray:
    """(nodes, covariates): regressions with AR(1) errors, shrunk towards their common slopes by empirical Bayes."""
    grams = []
    scores = []
    for node, column in enumerate(values.T):
        rows = np.flatnonzero(~np.isnan(column))
        table = np.column_stack([design.covariates(node)[rows], column[rows]])
        table -= table.mean(axis=0)
        ridge = np.eye(table.shape[1] - 1)
        white = table
        for _ in range(2):  # Cochrane and Orcutt (1949)
            slope = np.linalg.solve(white[:, :-1].T @ white[:, :-1] + ridge, white[:, :-1].T @ white[:, -1])
            errors = table[:, -1] - table[:, :-1] @ slope
            persistence = np.clip(errors[1:] @ errors[:-1] / (errors @ errors + 1e-12), 0.0, 0.99)
            white = table[1:] - persistence * table[:-1]
        noise = (np.sum((white[:, -1] - white[:, :-1] @ slope) ** 2) + 1e-2) / (len(white) + 1e-2)
        grams.append(white[:, :-1].T @ white[:, :-1] / noise)
        scores.append(white[:, :-1].T @ white[:, -1] / noise)
    gram = np.array(grams)
    score = np.array(scores)
    common = np.zeros(score.shape[1])
    variance = np.ones(score.shape[1])
    for _ in range(20):
        covariance = np.linalg.inv(gram + np.diag(1 / variance))
        slopes = (covariance @ (score + common / variance)[..., None])[..., 0]
        common = slopes.sum(axis=0) / (len(slopes) + variance)
        variance = np.mean((slopes - common) ** 2 + np.diagonal(covariance, axis1=1, axis2=2), axis=0) + 1e-8
    return slopes


def persistent_log_likelihood(values: np.ndarray, phase: np.ndarray) -> float:
    """Of a (times, nodes) table whose columns are a season plus an AR(1) process. It decides the transform."""
    parts = max(min(_TRIAL_SLOTS, len(values) // 10), 1)
    deviations = values - pd.DataFrame(values).groupby((phase * parts + 1e-6).astype(int)).transform("mean").to_numpy()
    pairs = ~np.isnan(deviations[1:] + deviations[:-1])
    now = np.where(pairs, deviations[1:], 0.0)
    before = np.where(pairs, deviations[:-1], 0.0)
    persistence = np.clip((now * before).sum(axis=0) / ((before**2).sum(axis=0) + 1e-300), 0.0, 0.999)
    innovations = deviations * np.sqrt(1 - persistence**2)
    innovations[1:][pairs] = (now - persistence * before)[pairs]
    counts = np.sum(~np.isnan(values), axis=0)
    scales = _scales(innovations, float(np.nanstd(values)) or 1.0)
    return float(-counts @ np.log(scales) + (counts - pairs.sum(axis=0)) @ np.log1p(-(persistence**2)) / 2)
