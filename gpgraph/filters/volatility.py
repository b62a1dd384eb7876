"""Variance discounting (West and Harrison, 1997): error bars that follow how surprising recent readings were.

Squared z-scores average 1 while the model's variances hold. Their discounted mean is split into a factor common to all
nodes, which moves quickly, and one for each node, which moves slowly. Both return to 1 when readings stop.
"""

from dataclasses import dataclass

import numpy as np

from gpgraph._typing import Values

_PRIOR_READINGS = 10  # a prior worth this many readings shrinks each factor towards 1
_COMMON_DISCOUNT = 0.8  # a step: weather and traffic turn rough within a few steps
_NODE_DISCOUNT = 0.98  # a reading: a node's own factor needs about fifty
_LARGEST_SQUARE = 16  # a failing sensor counts as z = 4 at most
# A silence of up to this many steps is taken for ordinary sampling. A longer one discounts what was learned before it.
USUAL_SILENCE = 25


def overdue(silence: Values, elapsed: int) -> Values:
    """How many of the last `elapsed` steps of a `silence` came after the usual length of one."""
    return np.minimum(np.maximum(silence - USUAL_SILENCE, 0), elapsed)


@dataclass(frozen=True)
class Volatility:
    """Discounted sums of squared z-scores, the discounted numbers of them, and the steps since each node was read."""

    common_squares: float
    common_count: float
    squares: np.ndarray  # (nodes,)
    counts: np.ndarray  # (nodes,)
    silence: np.ndarray  # (nodes,)

    @classmethod
    def initial(cls, nodes: int) -> "Volatility":
        """The state before any reading."""
        return cls(0.0, 0.0, np.zeros(nodes), np.zeros(nodes), np.zeros(nodes))

    @property
    def factors(self) -> np.ndarray:
        """The (nodes,) multipliers of the model's variances."""
        return _ratio(self.common_squares, self.common_count) * _ratio(self.squares, self.counts)

    def after(self, elapsed: int, rows: np.ndarray, surprises: np.ndarray) -> "Volatility":
        """The state `elapsed` steps later, when the nodes `rows` are read with the z-scores `surprises`."""
        silence = self.silence + elapsed
        kept = _NODE_DISCOUNT ** overdue(silence, elapsed)
        squares = kept * self.squares
        counts = kept * self.counts
        common_squares = _COMMON_DISCOUNT**elapsed * self.common_squares
        common_count = _COMMON_DISCOUNT**elapsed * self.common_count
        if len(rows):
            own = _ratio(squares[rows], counts[rows])
            relative = surprises**2 / own
            # When most readings are surprising together, that is volatility and not failure, so the cap rises.
            capped = len(rows) > 2 and relative.max() > _LARGEST_SQUARE
            typical = max(1.0, float(np.median(relative))) if capped else 1.0
            common_squares += float(np.minimum(relative, _LARGEST_SQUARE * typical).sum())
            common_count += len(rows)
            latest = np.minimum(surprises**2 / _ratio(common_squares, common_count), _LARGEST_SQUARE * own)
            squares[rows] = _NODE_DISCOUNT * squares[rows] + latest
            counts[rows] = _NODE_DISCOUNT * counts[rows] + 1
            silence[rows] = 0
        return Volatility(common_squares, common_count, squares, counts, silence)


def _ratio(squares: Values, count: Values) -> np.ndarray:
    return np.divide(squares + _PRIOR_READINGS, count + _PRIOR_READINGS)
