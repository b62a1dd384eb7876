"""The one Kalman recursion under every filter.

The state x follows x_t = T x_(t-1) + innovation. The signal on the nodes is f = H x + ν + remainder, where ν is
correlated across nodes, the remainder is not, and neither lasts. A reading is f plus noise. Covariances are updated
only by subtracting AᵀA from a Cholesky solve, and the smoother inverts none of them.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.linalg.dense import cholesky, congruence, downdate, log_determinant, whiten

_SMALL_STATE = 80  # up to this size, reading the state by a matrix product is quicker than by indexing


class State(NamedTuple):
    """The (size,) mean and (size, size) covariance of the state."""

    mean: Tensor
    covariance: Tensor


class Estimate(NamedTuple):
    """The (nodes,) mean and variance of the signal."""

    mean: Tensor
    variance: Tensor


class Hindsight(NamedTuple):
    """The gradient and minus the Hessian of the later readings' log likelihood, by the mean of a filtered state."""

    score: Tensor
    information: Tensor


@dataclass(frozen=True)
class Dynamics:
    """The model of one step.

    The state is one or more blocks, and H x is their sum, times `basis` if the state has reduced rank.
    """

    transition: Tensor  # T, or its diagonal
    innovation: Tensor
    first: Tensor  # the covariance of the first state
    noise: Tensor
    remainder: Tensor  # (nodes,)
    instant: Tensor | None = None  # the covariance of ν
    basis: Tensor | None = None
    future: Tensor | None = None  # a precision that the state carries on behalf of the steps to come
    shift: Tensor | None = None  # the mean of the innovation

    def read(self, x: Tensor, rows: Tensor | None = None) -> Tensor:
        """H[rows] x, for a vector or a matrix x."""
        if self._readout is not None:
            return (self._readout if rows is None else self._readout.index_select(0, rows)) @ x
        if self.basis is not None:
            total = x.unflatten(0, (-1, self.basis.shape[1])).sum(0)
            return (self.basis if rows is None else self.basis[rows]) @ total
        blocks = x.unflatten(0, (-1, len(self.remainder)))
        return (blocks if rows is None else blocks.index_select(1, rows)).sum(0)

    @cached_property
    def _readout(self) -> Tensor | None:
        """H itself, for a state so small that one product is quicker than adding up its blocks."""
        if self.basis is not None or len(self.first) > _SMALL_STATE:
            return None
        return _identity(self.remainder).repeat(1, len(self.first) // len(self.remainder))

    def move(self, x: Tensor, transposed: bool = False) -> Tensor:
        """T x, or Tᵀ x."""
        if self.transition.dim() == 1:
            return x * (self.transition if x.dim() == 1 else self.transition.unsqueeze(-1))
        return (self.transition.mT if transposed else self.transition) @ x

    def spread(self, covariance: Tensor) -> Tensor:
        """T P Tᵀ + Q."""
        if self.transition.dim() == 1:
            return (covariance * self._outer).add_(self.innovation)  # addcmul's backward pass is twice as slow
        return congruence(self.transition, covariance) + self.innovation

    def pull(self, information: Tensor) -> Tensor:
        """Tᵀ N T."""
        if self.transition.dim() == 1:
            return information * self._outer
        return congruence(self.transition.mT, information)

    @cached_property
    def _outer(self) -> Tensor:
        return torch.outer(self.transition, self.transition)

    @cached_property
    def independent(self) -> Tensor:
        """The (nodes,) variance of the part of a reading that it shares with no other."""
        return self.noise + self.remainder

    @cached_property
    def reading_covariance(self) -> Tensor:
        """The (nodes, nodes) covariance of the readings given the state."""
        own = torch.diag(self.independent)
        return own if self.instant is None else own + self.instant

    def repeated(self, count: int) -> "Dynamics":
        """`count` steps as one, by doubling."""
        if count == 1:
            return self
        half = self.repeated(count // 2)
        result = replace(half, transition=half.move(half.transition), innovation=half.spread(half.innovation))
        if count % 2:
            result = replace(result, transition=self.move(result.transition), innovation=self.spread(result.innovation))
        return result


class _Reweighting(NamedTuple):
    """The precision `change` added to a state, whose mean it multiplied by `shrink`, giving `mean`."""

    change: Tensor
    shrink: Tensor
    mean: Tensor


class Step:
    """One prediction and one correction.

    Args:
        before: the state after the previous step, or None at the first.
        dynamics: this step's model.
        rows: the (readings,) nodes that were read.
        y: their (readings,) values.
        future: the precision that `before` carries for the steps to come. If this step's differs, it is replaced.

    Attributes:
        predicted, state: the state before and after the correction.
        innovations: the whitened errors of the prediction.
    """

    def __init__(
        self, before: State | None, dynamics: Dynamics, rows: Tensor, y: Tensor, future: Tensor | None = None
    ) -> None:
        self.dynamics = dynamics
        self.rows = rows
        self._y = y
        self._reweighting: _Reweighting | None = None
        self._compression: Tensor | None = None
        if before is not None and future is not None and dynamics.future is not None:
            before = self._reweighted(before, dynamics.future - future)
        self.predicted = self._predict(before)
        self._error = (y - dynamics.read(self.predicted.mean, rows)).unsqueeze(-1)
        with_state, total = self._joint_covariance()
        self._factor = cholesky(total)
        self._gain = whiten(self._factor, with_state)
        self.innovations = self.whiten(self._error)[:, 0]
        mean = torch.addmv(self.predicted.mean, self._gain.mT, self.innovations)
        covariance = self.predicted.covariance
        if torch.is_grad_enabled():
            self.state = State(mean, downdate(covariance, self._gain))
        else:  # the same, without the fixed cost of a custom backward pass
            self.state = State(mean, covariance.addmm(self._gain.mT, self._gain, alpha=-1))

    def _reweighted(self, before: State, change: Tensor) -> State:
        shrink = torch.linalg.inv(_identity(change) + before.covariance @ change)
        covariance = shrink @ before.covariance
        self._reweighting = _Reweighting(change, shrink, shrink @ before.mean)
        return State(self._reweighting.mean, (covariance + covariance.mT) / 2)

    def _predict(self, before: State | None) -> State:
        dynamics = self.dynamics
        mean = torch.zeros_like(dynamics.first[0]) if before is None else dynamics.move(before.mean)
        covariance = dynamics.first if before is None else dynamics.spread(before.covariance)
        return State(mean if dynamics.shift is None else mean + dynamics.shift, covariance)

    def _joint_covariance(self) -> tuple[Tensor, Tensor]:
        """The covariance of the readings with the state, and with themselves."""
        dynamics = self.dynamics
        rows = self.rows
        covariance = self.predicted.covariance
        if dynamics.basis is None or len(rows) <= dynamics.basis.shape[1]:
            with_state = dynamics.read(covariance, rows)
            if dynamics.instant is None:
                errors = torch.diag(dynamics.independent[rows])
            else:
                errors = dynamics.reading_covariance.index_select(0, rows).index_select(1, rows)
            return with_state, dynamics.read(with_state.mT, rows) + errors
        # Many readings of a small state are as informative as their projection onto it, which has unit noise.
        weights = dynamics.independent[rows].rsqrt().unsqueeze(-1)
        weighted = dynamics.basis[rows] * weights
        information = weighted.mT @ weighted
        root = cholesky(information + 1e-12 * information.trace() * _identity(information))
        self._compression = whiten(root, (weighted * weights).mT)
        with_state = root.mT @ covariance.unflatten(0, (-1, len(root))).sum(0)
        return with_state, with_state.unflatten(1, (-1, len(root))).sum(1) @ root + _identity(root)

    def whiten(self, at_rows: Tensor) -> Tensor:
        """Multiply a (readings, k) matrix by an inverse root of the innovations' covariance."""
        return whiten(self._factor, at_rows if self._compression is None else self._compression @ at_rows)

    @property
    def log_likelihood(self) -> Tensor:
        """The log density of this step's readings given the earlier ones."""
        misfit = self.innovations.square().sum() + log_determinant(self._factor)
        if self._compression is not None:  # add the part of the errors that the projection leaves out
            noise = self.dynamics.independent[self.rows]
            whole = (self._error[:, 0].square() / noise + noise.log()).sum()
            misfit = misfit + whole - (self._compression @ self._error).square().sum()
        return -(misfit + len(self.rows) * math.log(2 * math.pi)) / 2

    def surprise(self) -> Tensor:
        """Each reading's z-score against its prediction from the past and this step's other readings."""
        if self._compression is None:
            inverse = whiten(self._factor, _identity(self._factor))
            return self.innovations @ inverse / torch.linalg.vector_norm(inverse, dim=0)
        mean, variance, _ = self._correlated_part()
        residual_variance = self.dynamics.independent[self.rows] - variance[self.rows]
        return (self._y - mean[self.rows]) / residual_variance.clamp_min(1e-15 * variance.mean()).sqrt()

    def _correlated_part(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and variance of H x + ν, and its covariance with the whitened innovations."""
        dynamics = self.dynamics
        covariance = self.predicted.covariance
        cross = dynamics.read(self._gain.mT)
        if dynamics.basis is None:
            nodes = dynamics.remainder.shape[0]
            blocks = covariance.reshape(-1, nodes, covariance.shape[0] // nodes, nodes)
            variance = blocks.diagonal(dim1=1, dim2=3).sum((0, 1))
        else:
            summed = dynamics.read(covariance).unflatten(1, (-1, dynamics.basis.shape[1])).sum(1)
            variance = (summed * dynamics.basis).sum(1)
        if dynamics.instant is not None:
            cross = cross + self.whiten(dynamics.instant.index_select(0, self.rows)).mT
            variance = variance + dynamics.instant.diagonal()
        mean = torch.addmv(dynamics.read(self.predicted.mean), cross, self.innovations)
        return mean, (variance - cross.square().sum(1)).clamp_min(0), cross

    def estimate(self, hindsight: Hindsight | None = None) -> Estimate:
        """The signal at every node, given the readings so far and, with `hindsight`, the later ones."""
        dynamics = self.dynamics
        mean, variance, cross = self._correlated_part()
        if hindsight is not None:
            with_state = dynamics.read(self.predicted.covariance) - cross @ self._gain
            mean = torch.addmv(mean, with_state, hindsight.score)
            variance = (variance - (with_state @ hindsight.information * with_state).sum(1)).clamp_min(0)
        if dynamics.basis is None:  # a full-rank state leaves no remainder
            return Estimate(mean, variance)
        # Of a reading's own error, this share belongs to the signal's remainder, and the rest is noise.
        share = torch.zeros_like(mean)
        share[self.rows] = (dynamics.remainder / dynamics.independent)[self.rows]
        mean = mean.index_add(0, self.rows, share[self.rows] * (self._y - mean[self.rows]))
        return Estimate(mean, (1 - share) ** 2 * variance + (1 - share) * dynamics.remainder)

    def pass_back(self, hindsight: Hindsight) -> Hindsight:
        """One step of the Bryson-Frazier smoother: from what is later learned of this state, to the one before."""
        seen = self.whiten(self.dynamics.read(_identity(hindsight.information), self.rows))
        score = torch.addmv(hindsight.score, seen.mT, self.innovations - self._gain @ hindsight.score)
        # SᵀS + (I - SᵀG) N (I - GᵀS), arranged so that no product is of two (size, size) matrices.
        carried = self._gain @ hindsight.information
        half = seen.mT @ (torch.addmm(seen, carried @ self._gain.mT, seen) / 2 - carried)
        information = (half + half.mT).add_(hindsight.information)
        score = self.dynamics.move(score, transposed=True)
        information = self.dynamics.pull(information)
        if self._reweighting is None:
            return Hindsight(score, information)
        change, shrink, mean = self._reweighting
        return Hindsight(shrink.mT @ score - change @ mean, change @ shrink + shrink.mT @ information @ shrink)


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[0], dtype=like.dtype, device=like.device)


def smooth(backwards: Iterable[Step]) -> Iterator[Estimate]:
    """Each step's estimate given the readings of all of them. Steps come, and estimates go, last first."""
    hindsight = None
    for step in backwards:
        if hindsight is None:
            hindsight = Hindsight(torch.zeros_like(step.state.mean), torch.zeros_like(step.state.covariance))
        yield step.estimate(hindsight)
        hindsight = step.pass_back(hindsight)
