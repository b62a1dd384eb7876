"""A history on its grid of steps, split into what was expected and the deviations from it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpgraph.models.histories.gaps import Series
from gpgraph.models.histories.volatility import network_volatility


@dataclass(frozen=True, eq=False)
class Expectation:
    """What levels, seasons and covariates lead one to expect at some times, before any nearby reading is seen.

    Attributes:
        step: (times,), the number of each row's step since the first.
        phase: (times,), the position in the main cycle, from 0 to 1.
        mean: (times, nodes), in each node's standard units.
        spread: (times, nodes), the usual size of a deviation, about 1 on average.
    """

    step: np.ndarray
    phase: np.ndarray
    mean: np.ndarray
    spread: np.ndarray

    def rows(self, rows: slice | np.ndarray) -> "Expectation":
        """The given rows."""
        return Expectation(self.step[rows], self.phase[rows], self.mean[rows], self.spread[rows])

    def followed_by(self, later: "Expectation") -> "Expectation":
        """These rows, and then those of `later`."""
        return Expectation(
            np.concatenate([self.step, later.step]),
            np.concatenate([self.phase, later.phase]),
            np.concatenate([self.mean, later.mean]),
            np.concatenate([self.spread, later.spread]),
        )


@dataclass(frozen=True, eq=False)
class History:
    """Transformed readings are `centre + scale * (expected.mean + deviations)`.

    Attributes:
        deviations: (times, nodes), of variance about 1, with NaN in the gaps.
        expected: at the same times.
        centre: (nodes,).
        scale: (nodes,).
        usual_step: (nodes,), the mean absolute change of a deviation from one row to the next.
        period: the steps in the main cycle, or a stand-in if there is none.
    """

    deviations: np.ndarray
    expected: Expectation
    centre: np.ndarray
    scale: np.ndarray
    usual_step: np.ndarray
    period: int

    @cached_property
    def series(self) -> Series:
        """The deviations, as the autoregression sees them. A new span starts wherever steps are skipped."""
        step = self.expected.step
        volatility = network_volatility(self.deviations, self.usual_step, self.expected.spread)
        return Series(self.deviations, volatility, np.diff(step, prepend=step[0] - 2) > 1)

    def transformed(self, deviations: np.ndarray, expected: Expectation | None = None) -> np.ndarray:
        """(..., times, nodes) deviations as transformed readings, at the history's times or those of `expected`."""
        return self.centre + self.scale * ((expected or self.expected).mean + deviations)

    def without(self, hidden: np.ndarray) -> "History":
        """The same, with gaps at a (times, nodes) mask as well."""
        return replace(self, deviations=np.where(hidden, np.nan, self.deviations))

    def rows(self, rows: slice | np.ndarray) -> "History":
        """The given rows, in increasing order."""
        return replace(self, deviations=self.deviations[rows], expected=self.expected.rows(rows))

    def row_at(self, step: np.ndarray) -> np.ndarray:
        """The row of each step; -1 where the history has none."""
        found = np.minimum(np.searchsorted(self.expected.step, step), len(self.deviations) - 1)
        return np.where(self.expected.step[found] == step, found, -1)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "series"}
