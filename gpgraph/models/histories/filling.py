"""The inputs of the non-linear term at a gap: the node's nearest readings, its neighbours, and the volatility."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpgraph.models.histories import prior
from gpgraph.models.histories.blocks import Patch
from gpgraph.models.histories.gaps import Conditional
from gpgraph.models.histories.history import History
from gpgraph.models.histories.network import Cells
from gpgraph.models.histories.volatility import local_volatility, step_sizes
from gpgraph.models.histories.windows import column_groups, decayed_mean, next_reading, previous_reading

# Saved networks take their inputs by position. So none may be added, removed, reordered or computed differently.
_OWN_READINGS = 3  # on each side of the gap
_NEIGHBOURS = 5
_OFFSET_MEMORIES = (4.0, 24.0, 200.0)  # rows over which a node's difference from what the others imply is averaged
_VOLATILITY_MEMORIES = (2.0, 12.0)  # rows over which the size of its steps is averaged
_LEVEL_MEMORY = 8.0  # rows over which its own readings are averaged
_OTHER_CYCLES = (-1, 1, -7, 7)  # with a daily cycle: the same time a day and a week before and after
_CELLS_AT_ONCE = 300_000


@dataclass
class _Inputs:
    """The (cells,) columns that `Cells.of` takes, as they are collected."""

    features: list[np.ndarray] = field(default_factory=list)
    alternatives: list[np.ndarray] = field(default_factory=list)


class _GapEnds(NamedTuple):
    """For each cell: the rows of the readings before and after it, and the first one's weight in an interpolation."""

    before: np.ndarray
    after: np.ndarray
    share: np.ndarray


def _slopes(covariance: np.ndarray) -> np.ndarray:
    """Column i holds the regression of node i on the other nodes."""
    precision = np.linalg.inv(covariance)
    return np.eye(len(precision)) - precision / np.diag(precision)


def _neighbours(patches: Sequence[Patch], nodes: int) -> np.ndarray:
    """(nodes, neighbours): those that say most about each node's deviations and innovations."""
    neighbours = np.empty((nodes, _NEIGHBOURS), int)
    for patch in patches:
        closeness = (_slopes(patch.model.start) + _slopes(patch.model.covariance)).T
        np.fill_diagonal(closeness, -np.inf)
        best = prior.nearest(closeness, max(min(_NEIGHBOURS, len(closeness) - 1), 1))
        neighbours[patch.nodes[patch.core]] = patch.nodes[best[patch.core][:, np.arange(_NEIGHBOURS) % best.shape[1]]]
    return neighbours


class Surroundings:
    """Describes the gaps of one history.

    Args:
        history: the readings.
        conditional: the Gaussian process given them.
        patches: the process.
        folds: (times,), the fold of each row. A node's regression on the others comes from the other folds.

    Attributes:
        from_others: (times, nodes), each cell as predicted from the other nodes at the same time.
    """

    def __init__(self, history: History, conditional: Conditional, patches: Sequence[Patch], folds: np.ndarray) -> None:
        self.history = history
        self.mean = conditional.mean
        self.variance = conditional.variance
        self.seen = ~np.isnan(history.deviations)
        self.neighbours = _neighbours(patches, self.mean.shape[1])
        self.from_others = np.empty(self.mean.shape, np.float32)
        for patch in patches:
            for fold, start in enumerate(patch.fold_starts):
                rows = np.flatnonzero(folds == fold)[:, None]
                implied = self.mean[rows, patch.nodes] @ _slopes(start)[:, patch.core]
                self.from_others[rows, patch.nodes[patch.core]] = implied

    def cells(self, wanted: np.ndarray) -> Iterator[tuple[np.ndarray, Cells]]:
        """Describe the gaps in a (times, nodes) mask, a few nodes at a time. Yields their rows and their `Cells`."""
        for columns in column_groups(wanted.shape, _CELLS_AT_ONCE):
            row, column = np.nonzero(wanted[:, columns])
            if len(row):
                yield row, self._describe(columns, row, column)

    @cached_property
    def _network(self) -> np.ndarray:
        """(features, times): the state of the whole network."""
        history = self.history
        level = self.mean.mean(axis=1)
        padded = np.pad(level, 3, mode="edge")
        changes = [padded[3 + lag : 3 + lag + len(level)] - level for lag in (-3, -1, 1, 3)]
        share = np.pad(self.seen.mean(axis=1), 1)  # of the nodes that were read
        angle = 2 * np.pi * history.expected.phase
        volatility = np.log(history.series.volatility)
        spread = np.log(self.mean.std(axis=1) + 0.01)
        shares = [share[:-2], share[1:-1], share[2:]]
        return np.array(
            [level, *np.arcsinh(np.array(changes) * 5), *shares, volatility, spread, np.sin(angle), np.cos(angle)]
        )

    def _level(self, row: np.ndarray, node: np.ndarray) -> np.ndarray:
        """The completed table in each node's standard units, with its season."""
        return self.mean[row, node] + self.history.expected.mean[row, node]

    def _interpolated(self, ends: _GapEnds, node: np.ndarray) -> np.ndarray:
        """The straight line between the given nodes' levels at the two ends of each gap."""
        return ends.share * self._level(ends.before, node) + (1 - ends.share) * self._level(ends.after, node)

    def _describe(self, columns: slice, row: np.ndarray, column: np.ndarray) -> Cells:
        """The cells at (`row`, `column`) of the group of `columns`."""
        node = column + columns.start
        inputs = _Inputs()
        self._add_cell(inputs, row, node)
        ends = self._add_nearest_readings(inputs, columns, row, column)
        interpolated = self._interpolated(ends, node) - self.history.expected.mean[row, node]
        inputs.alternatives.append(interpolated)
        volatility = self._add_averages(inputs, columns, row, column)
        self._add_neighbours(inputs, row, node, ends, interpolated)
        # A sensor that is more volatile than the network starts with wider error bars.
        variance = self.variance[row, node] * volatility / self.history.series.volatility[row]
        std = np.sqrt(np.maximum(variance, 1e-12))
        return Cells.of(self.mean[row, node], std, [np.log(std), *inputs.features], inputs.alternatives, node)

    def _add_cell(self, inputs: _Inputs, row: np.ndarray, node: np.ndarray) -> None:
        """The state of the network, the Gaussian prediction, and the node's level and scale."""
        history = self.history
        mean = self.mean[row, node]
        expected = history.expected.mean[row, node]
        transformed = history.centre[node] + history.scale[node] * (mean + expected)
        inputs.features += [
            *self._network[:, row],
            mean,
            expected,
            mean + expected,
            np.log(history.expected.spread[row, node]),
            (transformed - history.centre.mean()) / history.scale.mean(),
            np.log(history.scale[node] / history.scale.mean()),
            np.log(history.usual_step[node]),
        ]
        inputs.alternatives += [np.zeros(len(row)), self.from_others[row, node]]

    def _add_nearest_readings(self, inputs: _Inputs, columns: slice, row: np.ndarray, column: np.ndarray) -> _GapEnds:
        """The node's own readings on each side: as they are, and moved as the rest of the network has moved since."""
        node = column + columns.start
        step = self.history.expected.step
        expected = self.history.expected.mean[row, node]
        last = len(step) - 1
        end_rows = []
        end_weights = []
        for direction, nearest in ((-1, previous_reading), (1, next_reading)):
            table = nearest(self.seen[:, columns])
            at = row
            found = np.ones(len(row), bool)
            for rank in range(_OWN_READINGS):
                found = found & (at + direction >= 0) & (at + direction <= last)
                at = table[np.clip(at + direction, 0, last), column]
                found &= (at >= 0) & (at <= last)
                at = np.clip(at, 0, last)
                inputs.alternatives.append(np.where(found, self._level(at, node) - expected, np.nan))
                distance = np.where(found, np.abs(step[at] - step[row]), last + 1)
                if rank < 2:
                    inputs.features.append(np.log(distance))
                if rank == 0:
                    end_rows.append(at)
                    end_weights.append(found / distance + 1e-12)
                    moved = self.mean[at, node] - self.from_others[at, node] + self.from_others[row, node]
                    inputs.alternatives.append(np.where(found, moved, np.nan))
        return _GapEnds(end_rows[0], end_rows[1], end_weights[0] / sum(end_weights))

    def _add_averages(self, inputs: _Inputs, columns: slice, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """The node's moving averages, and its readings in other cycles. Returns its longer-run volatility."""
        history = self.history
        deviations = history.deviations[:, columns]
        implied = self.from_others[row, column + columns.start]
        own_part = deviations - self.from_others[:, columns]
        for memory in _OFFSET_MEMORIES:
            offset = decayed_mean(own_part, memory, worth=0.05)
            scatter = decayed_mean(np.abs(own_part - offset), memory, worth=0.05)
            inputs.alternatives.append(implied + offset[row, column])
            inputs.features.append(np.log(scatter[row, column] + 0.01))
        steps = step_sizes(deviations) / history.usual_step[columns]
        for memory in _VOLATILITY_MEMORIES:
            volatility = local_volatility(steps, memory, history.series.volatility[:, None])[row, column]
            inputs.features.append(np.log(volatility))
        inputs.alternatives.append(decayed_mean(deviations, _LEVEL_MEMORY)[row, column])
        for cycles in _OTHER_CYCLES:
            at = history.row_at(history.expected.step[row] + cycles * history.period)
            inputs.alternatives.append(np.where(at >= 0, implied + own_part[at, column], np.nan))
        return volatility

    def _add_neighbours(
        self, inputs: _Inputs, row: np.ndarray, node: np.ndarray, ends: _GapEnds, interpolated: np.ndarray
    ) -> None:
        """Each neighbour's departure from its own interpolation, its value, and its changes around this time."""
        history = self.history
        expected = history.expected.mean[row, node]
        for other in self.neighbours[node].T:
            level = self._level(row, other)
            offset = (history.centre[other] - history.centre[node]) / history.scale[node]
            ratio = history.scale[other] / history.scale[node]
            inputs.alternatives.append(interpolated + level - self._interpolated(ends, other))
            inputs.alternatives.append(offset + ratio * level - expected)
            inputs.features.append(self.seen[row, other])
            for lag in (-1, 1):
                beside = np.clip(row + lag, 0, len(self.mean) - 1)
                inputs.features.append(np.arcsinh(3 * (self._level(beside, other) - level)))
