"""Forecasts: the autoregression run forwards, and the inputs of the non-linear term for each forecast."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from gpgraph.models.histories.blocks import Patch, time_blocks
from gpgraph.models.histories.gaps import last_rows
from gpgraph.models.histories.history import Expectation, History
from gpgraph.models.histories.network import Cells
from gpgraph.models.histories.shifts import current_levels
from gpgraph.models.histories.volatility import local_volatility, step_sizes
from gpgraph.models.histories.windows import column_groups, decayed_mean, previous_reading, row_means

_STATE_ROWS = 200  # the state at the end of a history is conditioned on this many rows, and their margin

# Saved networks take their inputs by position. So none may be added, removed, reordered or computed differently.
_NETWORK_MEMORY = 2.0  # rows over which the network's recent volatility is measured
_NODE_MEMORY = 8.0  # the same for one node, which has fewer readings
_SLOW_CYCLES = 4.0  # cycles over which the lasting volatility is measured
_FADE = 24.0  # steps over which the recent volatility gives way to the lasting one, by a factor e
_MEAN_SIZE = 0.8  # the mean absolute value of a standard normal variable


class _NetworkState(NamedTuple):
    """(times,) summaries of all nodes, from the rows up to each time. The volatilities are logarithms."""

    recent_volatility: np.ndarray
    lasting_volatility: np.ndarray
    level: np.ndarray


@dataclass(frozen=True)
class Targets:
    """Cells to forecast, each from its own origin.

    Attributes:
        origin: (cells,), the last row that may be used.
        node: (cells,).
        row: (cells,), the row of `expected` that is forecast.
        expected: at the times that are forecast.
        mean: (cells,), the autoregression's forecast of the deviation.
        variance: (cells,), its variance at a volatility of 1.
    """

    origin: np.ndarray
    node: np.ndarray
    row: np.ndarray
    expected: Expectation
    mean: np.ndarray
    variance: np.ndarray


def final_states(history: History, patches: Sequence[Patch]) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each patch, the mean of the last rows and a root of their covariance, as `last_rows` gives them."""
    times = len(history.deviations)
    states = []
    for patch in patches:
        series = history.series.columns(patch.nodes)
        wanted = slice(max(times - _STATE_ROWS, 0), times)
        tail = time_blocks(np.isnan(series.values), patch.model.order, wanted)[-1]
        states.append(last_rows(patch.model, series.rows(tail.rows)))
    return states


def forecast(history: History, patches: Sequence[Patch], steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of the deviations at the next `steps` rows, at a volatility of 1: (steps, nodes)."""
    mean = np.empty((steps, history.deviations.shape[1]))
    variance = np.empty(mean.shape)
    level = current_levels(history.deviations, history.period)[-1]
    for patch, (state, root) in zip(patches, final_states(history, patches), strict=True):
        columns = patch.nodes[patch.core]
        rows = patch.model.continued(state[None] - level[patch.nodes])
        mean[:, columns] = level[columns] + np.concatenate(list(islice(rows, steps)))[:, patch.core]
        variance[:, columns] = patch.model.forecast_variance(steps, root)[:, patch.core]
    return mean, variance


def forecast_scores(
    history: History, patches: Sequence[Patch], steps: int, draws: int, random: np.random.Generator
) -> np.ndarray:
    """Joint draws of the next rows, each cell standardised: (draws, steps, nodes)."""
    noise = random.standard_normal((draws, steps, history.deviations.shape[1]))
    scores = np.empty(noise.shape)
    for patch, (_, root) in zip(patches, final_states(history, patches), strict=True):
        state = np.tensordot(random.standard_normal((draws, len(root))), root, 1)
        paths = patch.model.simulate(state, noise[..., patch.nodes])
        paths /= np.sqrt(patch.model.forecast_variance(steps, root))
        scores[..., patch.nodes[patch.core]] = paths[..., patch.core]
    return scores


def describe_forecasts(history: History, targets: Targets) -> Cells:
    """Describe forecasts from the rows up to their origins alone. The targets must be sorted by node."""
    steps = step_sizes(history.deviations) / history.usual_step
    mean_step = row_means(steps / np.sqrt(history.expected.spread))
    network = _NetworkState(
        recent_volatility=np.log(local_volatility(mean_step, _NETWORK_MEMORY, np.ones(1), "past")),
        lasting_volatility=np.log(local_volatility(mean_step, _SLOW_CYCLES * history.period, np.ones(1), "past")),
        level=decayed_mean(row_means(history.deviations), 1.0, "past"),
    )
    parts = []
    for columns in column_groups(steps.shape):
        cells = slice(*np.searchsorted(targets.node, [columns.start, columns.stop]))
        parts.append(_describe(history, targets, cells, columns, steps[:, columns], network))
    return Cells.joined(parts)


def _describe(
    history: History, targets: Targets, cells: slice, columns: slice, steps: np.ndarray, network: _NetworkState
) -> Cells:
    """The targets numbered `cells`, whose nodes are the group of `columns`. `steps` are those columns' step sizes."""
    origin = targets.origin[cells]
    node = targets.node[cells]
    row = targets.row[cells]
    mean = targets.mean[cells]
    column = node - columns.start
    deviations = history.deviations[:, columns]
    step = targets.expected.step[row]
    horizon = step - history.expected.step[origin]
    expected = targets.expected.mean[row, node]
    spread = targets.expected.spread[row, node]

    # The volatility is the geometric mean of the node's and the network's. It fades from recent to lasting.
    relative = steps / np.sqrt(history.expected.spread[:, columns])
    shrunk_towards = np.exp(network.recent_volatility)[:, None]
    recent = np.log(local_volatility(relative, _NODE_MEMORY, shrunk_towards, "past")[origin, column])
    sizes = np.abs(deviations) / history.expected.spread[:, columns] / _MEAN_SIZE
    lasting = np.log(local_volatility(sizes, _SLOW_CYCLES * history.period, np.ones(1), "past")[origin, column])
    network_recent = network.recent_volatility[origin]
    network_lasting = network.lasting_volatility[origin]
    fade = np.exp(-horizon / _FADE)
    log_volatility = fade * (recent + network_recent) / 2 + (1 - fade) * (lasting + network_lasting) / 2
    std = np.sqrt(targets.variance[cells] * spread) * np.exp(log_volatility)

    # Other forecasts: the baseline, the last reading, moving averages, a straight line, and earlier cycles.
    latest = previous_reading(~np.isnan(deviations))[origin, column]
    last = np.where(latest >= 0, deviations[latest, column], np.nan)
    last_level = last + history.expected.mean[latest, node]
    alternatives = [np.zeros(len(node)), last, last_level - expected]
    for memory in (3.0, history.period, 7.0 * history.period):
        alternatives.append(decayed_mean(deviations, memory, "past")[origin, column])
    line, slope = _lines(deviations, history.expected.step, origin, column)
    alternatives += [line + slope * horizon, mean + slope * horizon]
    for period, count in ((history.period, 4), (7 * history.period, 2)):  # such as four days, and two weeks
        back = (np.ceil(horizon / period).astype(int) + np.arange(count)[:, None]) * period
        at = history.row_at(step - back)
        earlier = np.where(at >= 0, deviations[at, column], np.nan)
        alternatives += [earlier[0], row_means(earlier.T)]

    # The lasting volatility is not a feature by itself: a history holds too few slow changes to learn its effect.
    features = [np.log(horizon), fade, np.log(spread), expected, np.log(history.usual_step[node])]
    at_origin = [recent - network_lasting, network_recent - network_lasting, last_level, mean, network.level[origin]]
    features += [fade * each for each in at_origin]
    return Cells.of(mean, std, features, alternatives, node)


def _lines(
    values: np.ndarray, step: np.ndarray, origin: np.ndarray, column: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares line through a column up to each origin: its value there, and its slope per step."""
    seen = ~np.isnan(values)
    time = step[:, None].astype(float)
    known = np.nan_to_num(values)
    count = np.maximum(np.cumsum(seen, axis=0)[origin, column], 1)

    def mean_so_far(table: np.ndarray) -> np.ndarray:
        return np.cumsum(table, axis=0)[origin, column] / count

    mean_time = mean_so_far(seen * time)
    mean_square = mean_so_far(seen * time**2)
    mean_value = mean_so_far(known)
    mean_product = mean_so_far(known * time)
    # A ridge of 0.2% of the variance of all the times, without which the first rows would give wild slopes.
    least_variance = 0.002 * float(step[-1] - step[0] + 1) ** 2 / 12
    slope = (mean_product - mean_time * mean_value) / (mean_square - mean_time**2 + least_variance)
    return mean_value + slope * (step[origin] - mean_time), slope
