"""The exact sparse precision of a Whittle-Matérn field on a network (Bolin, Simas and Wallin, 2024).

The field solves (1 - Δ)^(α/2) u = white noise, with lengths in units of 1/κ. Its state is its value (α = 1), or its
value and slope (α = 2). Given the states at its two ends, a segment is independent of everything else, so the precision
of the states is a sum of one small block for each segment. docs/equations/whittle-matern.md derives the blocks.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gpgraph.graphs.segments import Segments
from gpgraph.linalg.sparse import SparseFamily

JUMP_VARIANCE = 1e-9
"""Each segment may hold a random step with this share of the field's variance. Without it, a very short segment would
tie its ends so tightly that float64 could not factorise the precision."""

SHORTEST_HALF = {1: 1e-9, 2: 1e-6}
"""For each α, a floor on half a segment's length. It keeps the slope finite on a loop of length zero."""

_SERIES_BELOW = 0.05  # on shorter segments the exact formula cancels badly, and four terms of its series do better
_NO_VARIABLE = -1


def _half_lengths(lengths: Tensor, alpha: int) -> Tensor:
    return (lengths.square() / 4 + SHORTEST_HALF[alpha] ** 2).sqrt()


def _noise_variances(half: Tensor, jump: Tensor | float) -> tuple[Tensor, Tensor]:
    """m₊ and m₋: the variances of white noise weighted by the even and the odd solution of u'' = u on a segment."""
    tanh = half.tanh()
    even = (tanh + half * (1 - tanh.square())) / 2
    small = half.clamp_max(_SERIES_BELOW)
    series = small / 3 - 2 * small**3 / 45 + 2 * small**5 / 315 - 4 * small**7 / 4725
    odd = torch.where(half < _SERIES_BELOW, series, (1 / tanh - half * (tanh**-2 - 1)) / 2)
    return even, odd + jump / tanh.square()


def _same_and_across(even: Tensor, odd: Tensor) -> Tensor:
    """(2, ...) precisions of an end with itself and with the other end, given those of their sum and difference."""
    return torch.stack([even + odd, even - odd]) / 2


def _segment_blocks(lengths: Tensor, alpha: int, jump: Tensor | float = 0.0) -> Tensor:
    """The precision that each segment adds to the states at its ends. Slopes point into the segment.

    Args:
        lengths: (segments,) in units of 1/κ.
        alpha: 1 or 2.
        jump: the variance of a step that is allowed within each segment.

    Returns:
        (2, 2α - 1, segments). The first axis runs over the same end and opposite ends. The second runs over value with
        value, value with slope, and slope with slope.
    """
    half = _half_lengths(lengths, alpha)
    tanh = half.tanh()
    if alpha == 1:
        return _same_and_across(tanh, 1 / (tanh + jump)).unsqueeze(1)
    even, odd = _noise_variances(half, jump)
    return torch.stack([_same_and_across(tanh**power / even, tanh**-power / odd) for power in (2, 1, 0)], dim=1)


def _given_ends(before: Tensor, after: Tensor, alpha: int) -> tuple[Tensor, Tensor]:
    """The state at a point, given the states at the ends of its segment.

    Args:
        before, after: (points,) distances to the two ends, in units of 1/κ.
        alpha: 1 or 2.

    Returns:
        The (points, α, 2, α) weights of each end's state in the mean, and the (points, α, α) covariance. The point's
        slope is taken towards the second end.
    """
    # The point cuts its segment in two, and each part adds a block. The slope into the first part points backwards.
    is_slope = torch.arange(alpha)
    kind = is_slope[:, None] + is_slope
    backwards = (-1.0) ** is_slope
    own_before, across_before = _segment_blocks(before, alpha)[:, kind].permute(0, 3, 1, 2) * backwards[:, None]
    own_after, across_after = _segment_blocks(after, alpha)[:, kind].permute(0, 3, 1, 2)
    covariance = torch.linalg.inv(own_before * backwards + own_after)
    return -torch.stack([covariance @ across_before, covariance @ across_after], dim=2), covariance


class EdgePrecision:
    """The variables of the field on some segments, and the pattern of their precision.

    The first variables are the values at the vertices. For α = 2, the d slopes that leave a vertex sum to zero, so they
    are written as the differences z_k - z_(k-1) of d - 1 further variables, with z_0 = z_d = 0.

    Args:
        segments: the cut network.
        alpha: 1 or 2.

    Attributes:
        size: the number of variables.
        family: the sparsity pattern of the precision. `coefficients` gives its entries.
    """

    def __init__(self, segments: Segments, alpha: int) -> None:
        self.segments = segments
        self.alpha = alpha
        self.size = segments.num_vertices if alpha == 1 else 2 * len(segments)
        # A segment's states depend on up to six variables, held in its slots: the value at each end, the variable that
        # is added to make each end's slope, and the one that is subtracted.
        self._slots = segments.ends if alpha == 1 else np.hstack([segments.ends, *_slope_variables(segments)])
        count = self._slots.shape[1]
        self._end = np.arange(count) % 2
        self._is_slope = (np.arange(count) >= 2).astype(int)
        self._sign = np.where(np.arange(count) >= 4, -1.0, 1.0)

        # Each pair of slots gives an entry of the precision, which is an entry of the segment's block times a factor.
        first, second = np.triu_indices(count)
        segment, pair = np.nonzero((self._slots[:, first] != _NO_VARIABLE) & (self._slots[:, second] != _NO_VARIABLE))
        rows = self._slots[segment, first[pair]]
        cols = self._slots[segment, second[pair]]
        self.family = SparseFamily.of_entries(rows, cols, self.size)
        block = (self._end[first] != self._end[second]) * (2 * alpha - 1)
        block += self._is_slope[first] + self._is_slope[second]
        self._sources = block[pair] * len(segments) + segment
        is_own_mirror = (rows == cols) & (first != second)[pair]  # on a loop; such an entry counts twice
        self._factors = (self._sign[first] * self._sign[second])[pair] * (1 + is_own_mirror)

    def coefficients(self, lengths: Tensor, jump: Tensor | float) -> Tensor:
        """The family's coefficients, given (segments,) lengths in units of 1/κ. Differentiable."""
        blocks = _segment_blocks(lengths, self.alpha, jump).flatten()
        return blocks.index_select(0, torch.from_numpy(self._sources)) * torch.from_numpy(self._factors)

    @cached_property
    def _first_order(self) -> "EdgePrecision":
        return self if self.alpha == 1 else EdgePrecision(self.segments, 1)

    def log_determinant(self, lengths: Tensor, jump: Tensor | float) -> Tensor:
        """The precision's log determinant. For α = 2 it needs only the much sparser factor for α = 1."""
        first_order = self._first_order
        if self.alpha == 1:
            return self.family.log_determinant(self.coefficients(lengths, jump))
        half = _half_lengths(lengths, 2)
        even, odd = _noise_variances(half, jump)
        first_order_value = first_order.family.log_determinant(first_order.coefficients(2 * half, 0.0))
        return 2 * first_order_value - (even * odd).log().sum()

    @torch.no_grad()
    def interpolation(self, lengths: Tensor, segment: np.ndarray, share: np.ndarray) -> sp.csr_array:
        """(points, variables) weights for the mean of the field, `share` of the way along each `segment`."""
        is_inside = (share > 0) & (share < 1)
        inside = np.flatnonzero(is_inside)
        at_vertex = np.flatnonzero(~is_inside)
        length = lengths[segment[inside]]
        before = length * torch.from_numpy(share[inside])
        weights = _given_ends(before, length - before, self.alpha)[0][:, 0].numpy()
        weights = weights[:, self._end, self._is_slope] * self._sign
        slots = self._slots[segment[inside]]
        point, slot = np.nonzero(slots != _NO_VARIABLE)
        rows = np.append(at_vertex, inside[point])
        cols = np.append(self.segments.ends[segment[at_vertex], share[at_vertex].astype(int)], slots[point, slot])
        values = np.append(np.ones(len(at_vertex)), weights[point, slot])
        return sp.csr_array((values, (rows, cols)), shape=(len(segment), self.size))

    @torch.no_grad()
    def conditional_covariance(
        self, lengths: Tensor, segment: np.ndarray, first: np.ndarray, second: np.ndarray
    ) -> Tensor:
        """(pairs,) covariances, given the variables, of two points `first` and `second` of the way along a segment."""
        length = lengths[segment]
        near = length * torch.from_numpy(np.minimum(first, second))
        far = length * torch.from_numpy(np.maximum(first, second))
        covariance = _given_ends(far, length - far, self.alpha)[1][:, 0]
        if np.array_equal(first, second):
            result = covariance[:, 0]
        else:  # the nearer point depends on the farther one's state, whose slope then points backwards
            weights = _given_ends(near, far - near, self.alpha)[0][:, 0, 1] * (-1.0) ** torch.arange(self.alpha)
            result = torch.where(near == far, covariance[:, 0], (weights * covariance).sum(-1))
        neither_is_a_vertex = (np.minimum(first, second) > 0) & (np.maximum(first, second) < 1)
        return result * torch.from_numpy(neither_is_a_vertex)


def _slope_variables(segments: Segments) -> tuple[np.ndarray, np.ndarray]:
    """(segments, 2) the variable that is added to make the slope at each end, and the one that is subtracted."""
    vertices = segments.ends.ravel()
    order = np.argsort(vertices, kind="stable")
    has_next = np.append(vertices[order][1:] == vertices[order][:-1], False)
    own = np.where(has_next, segments.num_vertices + np.cumsum(has_next) - 1, _NO_VARIABLE)
    added = np.empty_like(own)
    subtracted = np.empty_like(own)
    added[order] = own
    subtracted[order] = np.roll(own, 1)
    return added.reshape(-1, 2), subtracted.reshape(-1, 2)
