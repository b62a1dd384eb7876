"""The one Kalman recursion under every filter.

The state x follows x_t = T x_(t-1) + innovation. The signal on the nodes is f = H x + ν + remainder, where ν is
correlated across nodes, the remainder is not, and neither lasts. A reading is f plus noise. Covariances are updated
only by subtracting AᵀA from a Cholesky solve, and the smoother inverts none of them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.linalg.dense import cholesky, congruence, downdate, log_determinant, whiten


class State(NamedTuple):
    mean: Tensor
    covariance: Tensor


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
    shift: Tensor | float = 0.0  # the mean of the innovation

    def read(self, x: Tensor, rows: Tensor | None = None) -> Tensor:
        """H[rows] x."""
        if self.basis is not None:
            total = x.unflatten(0, (-1, self.basis.shape[1])).sum(0)
            return (self.basis if rows is None else self.basis[rows]) @ total
        blocks = x.unflatten(0, (-1, len(self.remainder)))
        blocks = blocks if rows is None else blocks.index_select(1, rows)
        return blocks[0] if len(blocks) == 1 else blocks.sum(0)

    def move(self, x: Tensor, transposed: bool = False) -> Tensor:
        """T x."""
        if self.transition.dim() == 1:
            return x * self.transition.view(-1, *(1,) * (x.dim() - 1))
        return (self.transition.mT if transposed else self.transition) @ x

    def spread(self, covariance: Tensor) -> Tensor:
        """T P Tᵀ + Q."""
        if self.transition.dim() == 1:
            return (covariance * self._outer).add_(self.innovation)  # addcmul's backward pass is twice as slow
        return congruence(self.transition, covariance) + self.innovation

    @cached_property
    def _outer(self) -> Tensor:
        return torch.outer(self.transition, self.transition)

    def repeated(self, count: int) -> "Dynamics":
        """`count` steps as one, by doubling."""
        if count == 1:
            return self
        half = self.repeated(count // 2)
        result = replace(half, transition=half.move(half.transition), innovation=half.spread(half.innovation))
        if count % 2:
            result = replace(result, transition=self.move(result.transition), innovation=self.spread(result.innovation))
        return result


class Step:
    """One prediction and one correction, by the readings `y` at `rows`. `before` is None at the first step.

    `future` is the precision that `before` carries for the steps to come. If this step's differs, it is swapped.
    """

    def __init__(
        self, before: State | None, dynamics: Dynamics, rows: Tensor, y: Tensor, future: Tensor | None = None
    ) -> None:
        self.dynamics, self.rows, self._y = dynamics, rows, y
        self._swap: tuple[Tensor, Tensor, Tensor] | None = None
        if before is not None and future is not None and dynamics.future is not None and future is not dynamics.future:
            change = dynamics.future - future
            shrink = torch.linalg.inv(torch.eye(len(change)).to(y) + before.covariance @ change)
            covariance = shrink @ before.covariance
            before = State(shrink @ before.mean, (covariance + covariance.mT) / 2)
            self._swap = change, shrink, before.mean
        if before is None:
            self.predicted = State(torch.zeros_like(dynamics.first[0]) + dynamics.shift, dynamics.first)
        else:
            self.predicted = State(dynamics.move(before.mean) + dynamics.shift, dynamics.spread(before.covariance))
        mean, covariance = self.predicted
        self._noise = dynamics.noise + dynamics.remainder[rows]
        error = (y - dynamics.read(mean, rows)).unsqueeze(-1)
        self._compress: Tensor | None = None
        if dynamics.basis is not None and len(rows) > dynamics.basis.shape[1]:
            # Many readings of a small state are as informative as their projection onto it, which has unit noise.
            weights = self._noise.rsqrt().unsqueeze(-1)
            weighted = dynamics.basis[rows] * weights
            information = weighted.mT @ weighted
            root = cholesky(information + 1e-12 * information.trace() * torch.eye(len(information)).to(y))
            self._compress = whiten(root, (weighted * weights).mT)
            seen, own = root.mT, torch.eye(len(root)).to(y)
            cross = seen @ covariance.unflatten(0, (-1, len(root))).sum(0)
            total = cross.unflatten(1, (-1, len(root))).sum(1) @ seen.mT + own
            outside = (
                (error * weights).square().sum() - (self._compress @ error).square().sum() + self._noise.log().sum()
            )
        else:
            cross, outside = dynamics.read(covariance, rows), y.new_zeros(())
            total = dynamics.read(cross.mT, rows) + torch.diag(self._noise)
            total = total if dynamics.instant is None else total + dynamics.instant[rows][:, rows]
        self._factor = cholesky(total)
        self._gain, self.innovations = whiten(self._factor, cross), self.whiten(error)[:, 0]
        misfit = self.innovations.square().sum() + log_determinant(self._factor) + outside
        self.log_likelihood = -(misfit + len(rows) * math.log(2 * math.pi)) / 2
        self.state = State(mean + self.innovations @ self._gain, downdate(covariance, self._gain))

    def whiten(self, at_rows: Tensor) -> Tensor:
        """Multiply a (readings, k) matrix by an inverse root of the innovations' covariance."""
        return whiten(self._factor, at_rows if self._compress is None else self._compress @ at_rows)

    def _signal(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and variance of H x + ν, and its covariance with the whitened innovations."""
        dynamics, (mean, covariance) = self.dynamics, self.predicted
        cross = dynamics.read(self._gain.mT)
        if dynamics.basis is None:
            n = len(dynamics.remainder)
            variance = covariance.view(-1, n, len(covariance) // n, n).diagonal(dim1=1, dim2=3).sum((0, 1))
        else:
            summed = dynamics.read(covariance).unflatten(1, (-1, dynamics.basis.shape[1])).sum(1)
            variance = (summed * dynamics.basis).sum(1)
        if dynamics.instant is not None:
            cross, variance = (
                cross + self.whiten(dynamics.instant[self.rows]).mT,
                variance + dynamics.instant.diagonal(),
            )
        return dynamics.read(mean) + cross @ self.innovations, (variance - cross.square().sum(1)).clamp_min(0), cross

    def estimate(self, later: tuple[Tensor, Tensor] | None = None) -> "Estimate":
        """The signal at every node. `later` is what the smoother has learned about this step's state since."""
        dynamics, (mean, variance, cross) = self.dynamics, self._signal()
        if later is not None:
            with_state = dynamics.read(self.predicted.covariance) - cross @ self._gain
            mean, variance = (
                mean + with_state @ later[0],
                (variance - (with_state @ later[1] * with_state).sum(1)).clamp_min(0),
            )
        rows, errors = self.rows, self._y - mean[self.rows]
        surprise = errors / (self._noise - variance[rows]).clamp_min(1e-15 * variance.mean()).sqrt()
        share = dynamics.remainder[rows] / self._noise  # of a reading's own error, what belongs to the signal
        variance = variance + dynamics.remainder
        variance[rows] = (1 - share) ** 2 * (variance[rows] - dynamics.remainder[rows]) + (
            1 - share
        ) * dynamics.remainder[rows]
        return Estimate(mean.index_add(0, rows, share * errors), variance, surprise)

    def pass_back(self, score: Tensor, information: Tensor) -> tuple[Tensor, Tensor]:
        """One step of the Bryson-Frazier smoother: from what is later learned of this state, to the one before."""
        eye, move = torch.eye(len(score)).to(score), self.dynamics.move
        seen = self.whiten(self.dynamics.read(eye, self.rows))
        kept = eye - self._gain.mT @ seen
        score = move(seen.mT @ self.innovations + kept.mT @ score, True)
        information = move(move(seen.mT @ seen + kept.mT @ information @ kept, True).mT, True)
        if self._swap is None:
            return score, information
        change, shrink, mean = self._swap
        return shrink.mT @ score - change @ mean, change @ shrink + shrink.mT @ information @ shrink


class Estimate(NamedTuple):
    """`surprise` is each reading's z-score against its prediction from everything else known."""

    mean: Tensor
    variance: Tensor
    surprise: Tensor


def smooth(steps: Sequence[Step]) -> list[Estimate]:
    """Each step's estimate given the readings of all of them."""
    later, estimates = (torch.zeros_like(steps[-1].state.mean), torch.zeros_like(steps[-1].state.covariance)), []
    for step in reversed(steps):
        estimates.append(step.estimate(later))
        later = step.pass_back(*later)
    return estimates[::-1]
