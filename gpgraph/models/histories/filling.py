"""What the non-linear term knows about a gap: the node's nearest readings, its neighbours, and how rough things are."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from gpgraph.models.histories import prior
from gpgraph.models.histories.blocks import Patch
from gpgraph.models.histories.gaps import Conditional
from gpgraph.models.histories.history import History
from gpgraph.models.histories.network import Cells
from gpgraph.models.histories.volatility import local_volatility, step_sizes
from gpgraph.models.histories.windows import column_groups, decayed_mean, next_reading, previous_reading

_OWN_READINGS = 3  # on each side of the gap
_NEIGHBOURS = 5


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
        for columns in column_groups(wanted.shape, 300_000):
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
        share = np.pad(self.seen.mean(axis=1), 1)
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

    def _describe(self, columns: slice, row: np.ndarray, column: np.ndarray) -> Cells:
        history = self.history
        node = column + columns.start
        mean = self.mean[row, node]
        expected = history.expected.mean[row, node]
        deviations = history.deviations[:, columns]
        last = len(deviations) - 1
        step = history.expected.step
        features = [*self._network[:, row], mean, expected, mean + expected, np.log(history.expected.spread[row, node])]
        absolute = history.centre[node] + history.scale[node] * (mean + expected)
        features.append((absolute - history.centre.mean()) / history.scale.mean())
        features.append(np.log(history.scale[node] / history.scale.mean()))
        features.append(np.log(history.usual_step[node]))
        alternatives = [np.zeros(len(row)), self.from_others[row, node]]

        # The node's own nearest readings, as they are and moved with the rest of the network.
        edges = []
        for direction, nearest in ((-1, previous_reading), (1, next_reading)):
            table = nearest(self.seen[:, columns])
            at = row
            found = np.ones(len(row), bool)
            for rank in range(_OWN_READINGS):
                found = found & (at + direction >= 0) & (at + direction <= last)
                at = table[np.clip(at + direction, 0, last), column]
                found &= (at >= 0) & (at <= last)
                at = np.clip(at, 0, last)
                alternatives.append(np.where(found, self._level(at, node) - expected, np.nan))
                distance = np.where(found, np.abs(step[at] - step[row]), last + 1)
                if rank < 2:
                    features.append(np.log(distance))
                if rank == 0:
                    edges.append((at, found / distance + 1e-12))
                    moved = self.mean[at, node] - self.from_others[at, node] + self.from_others[row, node]
                    alternatives.append(np.where(found, moved, np.nan))
        (before, weight_before), (after, weight_after) = edges
        share = weight_before / (weight_before + weight_after)

        def bridged(nodes: np.ndarray) -> np.ndarray:
            return share * self._level(before, nodes) + (1 - share) * self._level(after, nodes)

        straight = bridged(node) - expected
        alternatives.append(straight)

        # Its lasting difference from what the others imply, and its roughness.
        own_part = deviations - self.from_others[:, columns]
        steps = step_sizes(deviations) / history.usual_step[columns]
        for memory in (4.0, 24.0, 200.0):
            offset = decayed_mean(own_part, memory, worth=0.05)
            alternatives.append(self.from_others[row, node] + offset[row, column])
            features.append(np.log(decayed_mean(np.abs(own_part - offset), memory, worth=0.05)[row, column] + 0.01))
        for memory in (2.0, 12.0):
            volatility = local_volatility(steps, memory, history.series.volatility[:, None])[row, column]
            features.append(np.log(volatility))
        alternatives.append(decayed_mean(deviations, 8.0)[row, column])
        for lag in (-1, 1, -7, 7):
            at = history.row_at(step[row] + lag * history.period)
            alternatives.append(np.where(at >= 0, self.from_others[row, node] + own_part[at, column], np.nan))

        # What each neighbour did between the ends of the gap, and just before and after this time.
        for other in self.neighbours[node].T:
            level = self._level(row, other)
            ratio = history.scale[other] / history.scale[node]
            alternatives.append(straight + level - bridged(other))
            alternatives.append(
                (history.centre[other] - history.centre[node]) / history.scale[node] + ratio * level - expected
            )
            features.append(self.seen[row, other])
            for lag in (-1, 1):
                features.append(np.arcsinh(3 * (self._level(np.clip(row + lag, 0, last), other) - level)))
        # A sensor that is rougher than the network, over the longer memory, starts with wider error bars.
        std = np.sqrt(np.maximum(self.variance[row, node] * volatility / history.series.volatility[row], 1e-12))
        return Cells.of(mean, std, [np.log(std), *features], alternatives, node)
