"""Markov chains in coordinates where the posterior is close to a standard normal."""

import math
import statistics
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import torch
from pyro.infer import NUTS
from pyro.ops.integrator import potential_grad
from torch import Tensor

from gpgraph.inference.bridge import RECOVERABLE
from gpgraph.inference.progress import Tick
from gpgraph.inference.warp import Energy, Probe, Warp

_FULL_DEPTH = 7  # of NUTS's tree: at most 127 steps for a draw
_TUNING_DEPTH = 3  # the step size can be judged from short trajectories
# A trajectory this long carries a standard normal to an independent point. NUTS would go twice as far to see it turn.
_ENOUGH_LENGTH = math.pi / 2
_DEGREES_OF_FREEDOM = 4  # of the proposals: with a normal's tails, a chain that reached the posterior's would stick
_USEFUL_ACCEPTANCE = 0.4  # from this rate on, proposals give more effective draws than NUTS for the same work


class Schedule(NamedTuple):
    """Each draw makes `proposals` independent proposals, and one draw in every `spacing` also a trajectory of NUTS."""

    proposals: int
    spacing: int


_MOSTLY_NUTS = Schedule(proposals=1, spacing=1)
_BOTH = Schedule(proposals=3, spacing=1)
_MOSTLY_PROPOSALS = Schedule(proposals=2, spacing=4)


class Chain(NamedTuple):
    """(draws, parameters) points, and whether the trajectory to each diverged."""

    points: Tensor
    diverging: Tensor

    def followed_by(self, later: "Chain") -> "Chain":
        return Chain(torch.cat([self.points, later.points]), torch.cat([self.diverging, later.diverging]))


class _State(NamedTuple):
    """A point in the warp's coordinates, and minus the log posterior there."""

    z: Tensor
    potential: float

    @property
    def log_weight(self) -> float:
        """The log ratio of the posterior's density to that of the proposals, up to a constant."""
        squared_radius = float(self.z.square().sum())
        power = (_DEGREES_OF_FREEDOM + len(self.z)) / 2
        return power * math.log1p(squared_radius / _DEGREES_OF_FREEDOM) - self.potential


class Sampler:
    """Two moves on the posterior in the coordinates of `warp`: Pyro's NUTS, and independent Student-t proposals.

    Both leave the posterior exactly as it is. A proposal costs no gradient, and gives an independent point if it is
    accepted. NUTS keeps the chain moving in the places where proposals are not accepted.
    """

    def __init__(self, energy: Energy, warp: Warp, tick: Tick) -> None:
        self._energy = energy
        self._warp = warp
        self._tick = tick
        self._step_size = 0.5
        self._depth = _FULL_DEPTH
        self._schedule = _MOSTLY_NUTS
        self._acceptances: list[float] = []

    def tune(self, steps: int, acceptance: float) -> None:
        """Find the step size that is accepted at this rate, and end trajectories once they are long enough."""
        self._depth = _TUNING_DEPTH
        kernel = self._kernel(self._scattered_start(), steps, acceptance)
        point = kernel.initial_params
        for _ in range(steps):
            point = kernel.sample(point)
            self._tick()
        self._step_size = kernel.step_size
        self._depth = min(_FULL_DEPTH, max(2, round(math.log2(_ENOUGH_LENGTH / self._step_size + 1))))

    def burn_in(self, count: int, chains: int, may_skip_nuts: bool) -> list[Tensor]:
        """A starting point for each chain, after `count` draws. These also show whether proposals are accepted."""
        self._schedule = _BOTH
        starts = [self.run(count).points[-1] for _ in range(chains)]
        is_useful = statistics.fmean(self._acceptances) >= _USEFUL_ACCEPTANCE
        self._schedule = _MOSTLY_PROPOSALS if is_useful and may_skip_nuts else _MOSTLY_NUTS
        return starts

    def use_full_trajectories(self) -> None:
        """For a posterior that is further from normal than the warp suggests."""
        self._depth = _FULL_DEPTH
        self._schedule = _MOSTLY_NUTS

    def run(self, count: int, start: Tensor | None = None) -> Chain:
        """`count` draws, from a point of an earlier chain or else from a scattered start."""
        z = self._scattered_start() if start is None else self._warp.inverse(start)[0].detach()
        kernel = self._kernel(z)
        state = _cached_state(kernel)
        probes = self._warp.probes(self._energy, count * self._schedule.proposals, _DEGREES_OF_FREEDOM)
        points = []
        for draw in range(count):
            state = self._metropolis(state, islice(probes, self._schedule.proposals))
            if draw % self._schedule.spacing == 0:
                state = self._trajectory(kernel, state)
            points.append(state.z)
            self._tick()
        diverging = torch.zeros(count, dtype=torch.bool)
        diverging[:: self._schedule.spacing][kernel.diagnostics()["divergences"]] = True
        return Chain(self._warp(torch.stack(points))[0], diverging)

    def _potential(self, point: dict[str, Tensor]) -> Tensor:
        x, log_jacobian = self._warp(point["z"])
        return self._energy(x) - log_jacobian

    def _kernel(self, z: Tensor, warmup: int = 0, acceptance: float = 0.8) -> NUTS:
        kernel = NUTS(
            potential_fn=self._potential,
            step_size=self._step_size,
            adapt_step_size=warmup > 0,
            adapt_mass_matrix=False,
            target_accept_prob=acceptance,
            max_tree_depth=self._depth,
        )
        kernel.initial_params = {"z": z}
        kernel.setup(warmup)
        return kernel

    def _scattered_start(self) -> Tensor:
        """A normal draw, pulled towards the mode until the model can be evaluated there."""
        z = torch.randn(len(self._warp.root), dtype=torch.float64)
        while z.any():
            with suppress(*RECOVERABLE):
                self._potential({"z": z})
                break
            z = (z / 2).round(decimals=3)
        return z

    def _trajectory(self, kernel: NUTS, state: _State) -> _State:
        """One transition of NUTS. Pyro starts from the point in its cache, so a move made meanwhile is put there."""
        point = {"z": state.z}
        if not torch.equal(_cached_state(kernel).z, state.z):
            gradient, potential = potential_grad(self._potential, point)
            kernel._cache(point, potential, gradient)
        kernel.sample(point)
        return _cached_state(kernel)

    def _metropolis(self, state: _State, probes: Iterable[Probe]) -> _State:
        """A Metropolis-Hastings step to each probe in turn."""
        # No probe can lead to a point out of the warp's reach, so balance requires that none leads away from one.
        is_in_reach = self._warp.reaches(self._warp(state.z)[0])
        for probe in probes:
            proposal = _State(probe.z, probe.energy - probe.log_jacobian)
            is_possible = is_in_reach and math.isfinite(proposal.potential)
            acceptance = math.exp(min(0.0, proposal.log_weight - state.log_weight)) if is_possible else 0.0
            self._acceptances.append(acceptance)
            if torch.rand(()) < acceptance:
                state = proposal
        return state


def _cached_state(kernel: NUTS) -> _State:
    point, potential, _ = kernel._fetch_from_cache()
    return _State(point["z"].detach(), potential.item())
