"""The distributions of a table's cells: known readings, and quantiles joined by straight lines in the normal score."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import special

from gpgraph._typing import Values
from gpgraph.models.histories.network import MIDDLE, SCORES
from gpgraph.models.histories.windows import cell_numbers
from gpgraph.predictive.base import Distribution
from gpgraph.predictive.continuous import Transformed
from gpgraph.transforms import Transform

_LEAST_SLOPE = 1e-150  # stands in for zero, which would leave the density undefined
_EDGES = np.concatenate([[-np.inf], SCORES, [np.inf]])
_ANCHORS = np.concatenate([[0], np.arange(len(SCORES))])  # the knot that each piece passes through


class PiecewiseNormal(Distribution):
    """An increasing, piecewise linear function of a standard normal variable. With equal slopes it is normal.

    Args:
        knots: (cells, len(SCORES)), the quantiles at the normal scores `SCORES`. Beyond them, each side goes on at its
            average slope.
    """

    def __init__(self, knots: np.ndarray) -> None:
        self.knots = knots

    @cached_property
    def _slopes(self) -> np.ndarray:
        """(cells, pieces): the slope of the quantile in the normal score, on each piece from left to right."""
        tails = (self.knots[:, [0, -1]] - self.knots[:, [MIDDLE]]) / SCORES[[0, -1]]
        slopes = np.column_stack([tails[:, 0], np.diff(self.knots, axis=1) / np.diff(SCORES), tails[:, 1]])
        return np.asfortranarray(np.maximum(slopes, _LEAST_SLOPE))

    def _piece(self, piece: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The value and the score at which the given pieces are anchored, and their slopes."""
        cells = np.arange(len(self.knots)) if np.ndim(piece) else slice(None)
        return self.knots[cells, _ANCHORS[piece]], SCORES[_ANCHORS[piece]], self._slopes[cells, piece]

    def at_score(self, score: Values) -> np.ndarray:
        value, anchor, slope = self._piece(np.searchsorted(SCORES, score))
        return value + slope * (score - anchor)

    def quantile(self, level: Values) -> np.ndarray:
        return self.at_score(special.ndtri(level))

    def _score(self, y: Values) -> tuple[np.ndarray, np.ndarray]:
        """The normal score of `y`, and the slope there."""
        value, anchor, slope = self._piece(np.sum(self.knots < np.asarray(y)[..., None], axis=-1))
        return anchor + (y - value) / slope, slope

    def cdf(self, y: Values) -> np.ndarray:
        return special.ndtr(self._score(y)[0])

    def log_density(self, y: Values) -> np.ndarray:
        score, slope = self._score(y)
        with np.errstate(over="ignore"):
            return -(score**2 + np.log(2 * np.pi)) / 2 - np.log(slope)

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The first two moments about the median, from those of the standard normal on each piece."""
        density = np.exp(-(_EDGES**2) / 2) / np.sqrt(2 * np.pi)
        mass = np.diff(special.ndtr(_EDGES))
        first = -np.diff(density)
        second = mass - np.diff(np.where(np.isfinite(_EDGES), _EDGES, 0.0) * density)
        slopes = self._slopes
        intercepts = self.knots[:, _ANCHORS] - self.knots[:, [MIDDLE]] - slopes * SCORES[_ANCHORS]
        return (
            intercepts @ mass + slopes @ first,
            intercepts**2 @ mass + 2 * (intercepts * slopes) @ first + slopes**2 @ second,
        )

    @property
    def mean(self) -> np.ndarray:
        return self.knots[:, MIDDLE] + self._moments[0]

    @property
    def variance(self) -> np.ndarray:
        return np.maximum(self._moments[1] - self._moments[0] ** 2, 0.0)


class TableDistribution(Distribution):
    """A table of which some cells are known.

    Args:
        known: (times, nodes), the readings, with NaN at the other cells.
        knots: (other cells, len(SCORES)), their quantiles on the transformed scale, in the table's row order.
        transform: from the readings to that scale.
    """

    def __init__(self, known: np.ndarray, knots: np.ndarray, transform: Transform) -> None:
        self.known = known
        self.knots = knots
        self.transform = transform
        self.unknown = np.isnan(known)
        self._cells = Transformed(PiecewiseNormal(knots), transform)

    def rows(self, rows: np.ndarray) -> "TableDistribution":
        """The rows at the given positions."""
        if np.array_equal(rows, np.arange(len(self.known))):
            return self
        number = cell_numbers(self.unknown)
        return TableDistribution(self.known[rows], self.knots[number[rows][self.unknown[rows]]], self.transform)

    def followed_by(self, later: "TableDistribution") -> "TableDistribution":
        """These rows, and then those of `later`."""
        known = np.concatenate([self.known, later.known])
        return TableDistribution(known, np.concatenate([self.knots, later.knots]), self.transform)

    def _table(self, at_known: Values, at_unknown: np.ndarray) -> np.ndarray:
        table = np.array(np.broadcast_to(at_known, self.known.shape), dtype=float)
        table[self.unknown] = at_unknown
        return table

    def _at(self, values: Values) -> Values:
        """A number as it is, or a table's values at the unknown cells."""
        return np.broadcast_to(values, self.known.shape)[self.unknown] if np.ndim(values) else values

    def _scored(self, score: Callable[[Distribution, np.ndarray], np.ndarray], y: Values, known: Values) -> np.ndarray:
        """A table: `score` of `y` at the unknown cells, `known` at the others, and NaN wherever `y` is NaN."""
        values = np.broadcast_to(y, self.known.shape)[self.unknown]
        given = ~np.isnan(values)
        found = np.full(len(values), np.nan)
        found[given] = score(Transformed(PiecewiseNormal(self.knots[given]), self.transform), values[given])
        return self._table(np.where(np.isnan(y), np.nan, known), found)

    @property
    def mean(self) -> np.ndarray:
        return self._table(self.known, self._cells.mean)

    @property
    def variance(self) -> np.ndarray:
        return self._table(0.0, self._cells.variance)

    def quantile(self, level: Values) -> np.ndarray:
        return self._table(self.known, self._cells.quantile(self._at(level)))

    def at_score(self, score: Values) -> np.ndarray:
        return self._table(self.known, self._cells.at_score(self._at(score)))

    def cdf(self, y: Values) -> np.ndarray:
        return self._scored(lambda cells, values: cells.cdf(values), y, y >= self.known)

    def log_density(self, y: Values) -> np.ndarray:
        return self._scored(lambda cells, values: cells.log_density(values), y, np.where(y == self.known, 0.0, -np.inf))

    def crps(self, y: Values) -> np.ndarray:
        return self._scored(lambda cells, values: cells.crps(values), y, np.abs(y - self.known))
