"""Forecasts: the autoregression run forwards, and what the non-linear term knows about each forecast."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from gpgraph.models.histories.blocks import Patch, time_blocks
from gpgraph.models.histories.gaps import last_rows
from gpgraph.models.histories.history import Expectation, History
from gpgraph.models.histories.network import Cells
from gpgraph.models.histories.shifts import current_levels
from gpgraph.models.histories.volatility import local_volatility, step_sizes
from gpgraph.models.histories.windows import column_groups, decayed_mean, previous_reading, row_means

_SLOW_CYCLES = 4.0  # over which the lasting volatility is measured
_MEAN_SIZE = 0.8  # of a standard normal deviation
_FADE = 24.0  # steps over which a rough or calm spell fades from the error bars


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
        tail = time_blocks(np.isnan(series.values), patch.model.order, slice(max(times - 200, 0), times))[-1]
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
    roughness = row_means(steps / np.sqrt(history.expected.spread))
    network = np.array(
        [
            *(
                np.log(local_volatility(roughness, memory, np.ones(1), "past"))
                for memory in (2.0, _SLOW_CYCLES * history.period)
            ),
            decayed_mean(row_means(history.deviations), 1.0, "past"),
        ]
    )
    parts = []
    for columns in column_groups(steps.shape):
        cells = slice(*np.searchsorted(targets.node, [columns.start, columns.stop]))
        parts.append(_describe(history, targets, cells, columns, steps[:, columns], network))
    return Cells.joined(parts)


def _describe(
    history: History, targets: Targets, cells: slice, columns: slice, steps: np.ndarray, network: np.ndarray
) -> Cells:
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

    # The spread starts at the roughness of the last few rows, and fades to that of the last few cycles.
    relative = steps / np.sqrt(history.expected.spread[:, columns])
    recent = np.log(local_volatility(relative, 8.0, np.exp(network[0])[:, None], "past")[origin, column])
    sizes = np.abs(deviations) / history.expected.spread[:, columns] / _MEAN_SIZE
    lasting = np.log(local_volatility(sizes, _SLOW_CYCLES * history.period, np.ones(1), "past")[origin, column])
    fade = np.exp(-horizon / _FADE)
    log_volatility = fade * (recent + network[0, origin]) / 2 + (1 - fade) * (lasting + network[1, origin]) / 2
    std = np.sqrt(targets.variance[cells] * spread) * np.exp(log_volatility)

    latest = previous_reading(~np.isnan(deviations))[origin, column]
    last = np.where(latest >= 0, deviations[latest, column], np.nan)
    last_level = last + history.expected.mean[latest, node]
    alternatives = [np.zeros(len(node)), last, last_level - expected]
    for memory in (3.0, history.period, 7.0 * history.period):
        alternatives.append(decayed_mean(deviations, memory, "past")[origin, column])
    line, slope = _lines(deviations, history.expected.step, origin, column)
    alternatives += [line + slope * horizon, mean + slope * horizon]
    for period, count in ((history.period, 4), (7 * history.period, 2)):
        back = (np.ceil(horizon / period).astype(int) + np.arange(count)[:, None]) * period
        at = history.row_at(step - back)
        earlier = np.where(at >= 0, deviations[at, column], np.nan)
        alternatives += [earlier[0], row_means(earlier.T)]

    # The slow volatility is no feature: a history holds too few slow changes to learn from.
    features = [np.log(horizon), fade, np.log(spread), expected, np.log(history.usual_step[node])]
    features += [fade * each for each in (recent - network[1, origin], network[0, origin] - network[1, origin])]
    features += [fade * each for each in (last_level, mean, network[2, origin])]
    return Cells.of(mean, std, features, alternatives, node)


def _lines(
    values: np.ndarray, step: np.ndarray, origin: np.ndarray, column: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares line through a column up to each origin: its value there, and its slope per step."""
    seen = ~np.isnan(values)
    time = step[:, None].astype(float)
    known = np.nan_to_num(values)
    count = np.maximum(np.cumsum(seen, axis=0)[origin, column], 1)
    mean_time, mean_square, mean_value, mean_product = (
        np.cumsum(part, axis=0)[origin, column] / count for part in (seen * time, seen * time**2, known, known * time)
    )
    least_variance = 0.002 * float(step[-1] - step[0] + 1) ** 2 / 12  # keeps the slopes of the first rows in bounds
    slope = (mean_product - mean_time * mean_value) / (mean_square - mean_time**2 + least_variance)
    return mean_value + slope * (step[origin] - mean_time), slope
