"""Seasonal profiles: smooth functions of the position in a cycle, for the network and for each node.

Within the history, each cycle gets the profile that is estimated from all the other cycles. The residuals are then as
large as they will be in the future, so error bars include the profile's error. They are also the cross-validation
errors by which smoothing and shrinkage are chosen.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter1d

from gpgraph.models.histories.windows import column_groups, moving_mean, row_means

_WIDTHS = (0.0, 1 / 200, 1 / 80, 1 / 32, 1 / 12)  # the widths of the smoothing kernel that are tried, in cycles
_WORTHS = (0.03, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0)  # the weights of the prior of no effect, as numbers of readings
_LEAST_GAIN = 0.002  # the share of the squared error that a profile must remove to be kept,
_CHANCE_ROWS = 6.0  # plus the squared error of this many rows, which chance alone would often remove
_TRIAL_CELLS = 80_000  # the width and the weight are chosen on about this many cells


@dataclass(frozen=True)
class Cycle:
    """Where some times fall in a recurring period.

    Attributes:
        name: such as "daily".
        slots: how many parts the period has.
        slot: (times,), the part of the period.
        number: (times,), which repetition of the period.
        kinds: how many kinds of repetition have their own profile, such as seven for the days of the week.
        kind: (times,), the kind of the repetition.
        span: the rows over which the effect averages out.
    """

    name: str
    slots: int
    slot: np.ndarray
    number: np.ndarray
    kinds: int
    kind: np.ndarray
    span: int


@dataclass(frozen=True)
class Profile:
    """One seasonal effect.

    Attributes:
        name: that of its cycle.
        values: (kinds, slots, nodes), or (kinds, slots, 1) if the nodes share it.
    """

    name: str
    values: np.ndarray


def seasonal_effect(profiles: Sequence[Profile], cycles: Sequence[Cycle], shape: tuple[int, int]) -> np.ndarray:
    """The sum of the profiles at the times of `cycles`, as a (times, nodes) table of the given shape."""
    by_name = {cycle.name: cycle for cycle in cycles}
    total = np.zeros(shape)
    for profile in profiles:
        cycle = by_name[profile.name]
        total += profile.values[cycle.kind, cycle.slot]
    return total


def fit_profiles(values: np.ndarray, cycles: Sequence[Cycle]) -> tuple[tuple[Profile, ...], np.ndarray]:
    """Fit the profiles that help to predict a table, one after another.

    Args:
        values: (times, nodes), centred and of like scale, with NaN in the gaps.
        cycles: the candidates, at the table's times.

    Returns:
        The profiles, and their (times, nodes) sum with each cycle left out of its own profile.
    """
    profiles = []
    fitted = np.zeros(values.shape)
    left_out = np.zeros(values.shape)
    own_part = np.zeros(values.shape)
    for previous, cycle in zip([None, *cycles], cycles, strict=False):
        if previous is not None and not (previous.slots == cycle.slots and np.array_equal(previous.slot, cycle.slot)):
            own_part[:] = 0.0
        smoother = _Smoother(cycle)
        rest = values - fitted
        for columns in column_groups(rest.shape):
            rest[:, columns] -= smoother.trend(rest[:, columns])
        # First a profile that all the nodes share, and then one for each.
        for shared in (True, False) if rest.shape[1] > 1 else (False,):
            if shared:
                found = smoother.fit(row_means(rest)[:, None], own_part.mean(axis=1, keepdims=True))
            else:
                found = smoother.fit(rest, own_part)
            if found is None:
                continue
            profile, effect_left_out = found
            profiles.append(Profile(cycle.name, profile))
            effect = profile[cycle.kind, cycle.slot]
            rest -= effect
            fitted += effect
            left_out += effect_left_out
            own_part += effect - effect_left_out
    return tuple(profiles), left_out


class _Smoother:
    """Kernel averages over the repetitions of a cycle.

    Its methods take the residuals of the earlier profiles, and `own_part`: how much each repetition raised those
    profiles at its own cells. To leave a repetition out of the earlier profiles too, that amount is added back to the
    residuals of the other repetitions.
    """

    def __init__(self, cycle: Cycle) -> None:
        self.cycle = cycle
        _, firsts, repetition = np.unique(cycle.number, return_index=True, return_inverse=True)
        self.kind = cycle.kind[firsts]
        self.position = repetition * cycle.slots + cycle.slot
        rows = np.arange(len(self.position))
        shape = (len(firsts) * cycle.slots, len(rows))
        self.binning = sp.csr_array((np.ones(len(rows)), (self.position, rows)), shape=shape)

    def trend(self, values: np.ndarray) -> np.ndarray:
        """The moving average over one span. A rough profile is taken off first, or gaps would let the season in."""
        if np.bincount(self.kind).max() < 2 or len(values) < 2 * self.cycle.span:
            return np.zeros(values.shape)
        sums, counts = self._totals(*self._binned(values - moving_mean(values, self.cycle.span), 0.0))
        profile = sums / (counts + 1.0)
        return moving_mean(values - profile[self.cycle.kind, self.cycle.slot], self.cycle.span)

    def fit(self, values: np.ndarray, own_part: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The (kinds, slots, nodes) profile and its (times, nodes) left-out effect; None if it does not help."""
        stride = max(values.size // _TRIAL_CELLS, 1)
        settings = self._choose(values[:, ::stride], own_part[:, ::stride])
        if settings is None:
            return None
        width, worth = settings
        profile = np.empty((self.cycle.kinds, self.cycle.slots, values.shape[1]))
        effect = np.empty(values.shape)
        for columns in column_groups(values.shape):
            binned = self._binned(values[:, columns], width)
            sums, counts = self._totals(*binned)
            profile[..., columns] = sums / (counts + worth)
            sums, counts = self._left_out(*binned, own_part[:, columns], width)
            effect[:, columns] = sums / (counts + worth)
        return profile, effect

    def _choose(self, values: np.ndarray, own_part: np.ndarray) -> tuple[float, float] | None:
        """The width and the prior weight with the least left-out error; None if they do not beat a flat profile."""
        seen = ~np.isnan(values)
        target = (values + own_part)[seen]
        best = (1 - _LEAST_GAIN - _CHANCE_ROWS / len(values)) * (target @ target)
        settings = None
        for width in _WIDTHS:
            if 0 < width * self.cycle.slots < 0.4:  # narrower than a slot: the same as no smoothing
                continue
            sums, counts = (part[seen] for part in self._left_out(*self._binned(values, width), own_part, width))
            for worth in _WORTHS:
                errors = target - sums / (counts + worth)
                if errors @ errors < best:
                    best = errors @ errors
                    settings = (width, worth)
        return settings

    def _binned(self, values: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
        """Smoothed sums and counts, each (repetitions, slots, nodes)."""
        seen = ~np.isnan(values)
        shape = (len(self.kind), self.cycle.slots, -1)
        sums = self._smoothed(np.where(seen, values, 0.0), width)
        return sums.reshape(shape), self._smoothed(seen.astype(float), width).reshape(shape)

    def _smoothed(self, table: np.ndarray, width: float) -> np.ndarray:
        binned = self.binning @ table
        if not width:
            return binned
        return gaussian_filter1d(binned, width * self.cycle.slots, axis=0, mode="constant", truncate=3.0)

    def _totals(self, sums: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sums and counts over the repetitions of each kind: (kinds, slots, nodes) each."""
        members = (self.kind == np.arange(self.cycle.kinds)[:, None]).astype(float)
        return np.tensordot(members, sums, 1), np.tensordot(members, counts, 1)

    def _left_out(
        self, sums: np.ndarray, counts: np.ndarray, own_part: np.ndarray, width: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each cell, the sum and the count of the other repetitions: each (times, nodes)."""
        all_sums, all_counts = self._totals(sums, counts)
        nodes = sums.shape[2]
        other_sums = (all_sums[self.kind] - sums).reshape(-1, nodes)[self.position]
        other_counts = (all_counts[self.kind] - counts).reshape(-1, nodes)[self.position]
        if own_part.any():
            rows = self._smoothed(np.ones((len(own_part), 1)), width)[self.position]
            other_sums += other_counts * self._smoothed(own_part, width)[self.position] / rows
        return other_sums, other_counts
