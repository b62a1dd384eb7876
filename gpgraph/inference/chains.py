"""Markov chains in coordinates where the posterior is close to a standard normal."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import torch
from pyro.infer import NUTS
from torch import Tensor

from gpgraph.inference.bridge import RECOVERABLE
from gpgraph.inference.progress import Tick
from gpgraph.inference.warp import Warp

FULL_DEPTH = 7  # of NUTS's tree: at most 127 steps for a draw
# A trajectory this long carries a standard normal to an independent point. NUTS would go twice as far to see it turn.
_ENOUGH_LENGTH = math.pi / 2


class Chain(NamedTuple):
    """(draws, parameters) points, and whether the trajectory to each diverged."""

    points: Tensor
    diverging: Tensor

    def followed_by(self, later: "Chain") -> "Chain":
        return Chain(torch.cat([self.points, later.points]), torch.cat([self.diverging, later.diverging]))


class Sampler:
    """Pyro's NUTS on the posterior as `warp` sees it, with a Metropolis step from the standard normal before each draw.

    Both moves leave the posterior exactly as it is. The second costs no gradient, and where the warp fits well it
    usually lands on an independent point.
    """

    def __init__(self, energy: Callable[[Tensor], Tensor], warp: Warp, tick: Tick) -> None:
        self._energy = energy
        self._warp = warp
        self._tick = tick
        self._step_size = 0.5
        self._depth = FULL_DEPTH

    def _potential(self, point: dict[str, Tensor]) -> Tensor:
        x, log_jacobian = self._warp(point["z"])
        return self._energy(x) - log_jacobian

    def _kernel(self, z: Tensor, warmup: int, acceptance: float) -> NUTS:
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

    def scattered_start(self) -> Tensor:
        """A normal draw, pulled towards the mode until the model can be evaluated there."""
        z = torch.randn(len(self._warp.root), dtype=torch.float64)
        while z.any():
            with suppress(*RECOVERABLE):
                self._potential({"z": z})
                break
            z = (z / 2).round(decimals=3)
        return z

    def tune(self, steps: int, acceptance: float) -> None:
        """Find the step size that is accepted at this rate, and end trajectories once they are long enough."""
        kernel = self._kernel(self.scattered_start(), steps, acceptance)
        point = kernel.initial_params
        for _ in range(steps):
            point = kernel.sample(point)
            self._tick()
        self._step_size = kernel.step_size
        self._depth = min(FULL_DEPTH, max(2, round(math.log2(_ENOUGH_LENGTH / self._step_size + 1))))

    def use_full_trajectories(self) -> None:
        """For a posterior that is further from normal than the warp suggests."""
        self._depth = FULL_DEPTH

    def run(self, count: int, start: Tensor | None = None) -> Chain:
        """`count` draws, from a point of an earlier chain or else from a scattered start."""
        z = self.scattered_start() if start is None else self._warp.inverse(start)[0].detach()
        kernel = self._kernel(z, 0, 0.8)
        points = []
        for _ in range(count):
            point, potential, _ = kernel._fetch_from_cache()
            proposal = self._independent_move(point["z"], potential)
            if proposal is not None:
                kernel.clear_cache()
                point = {"z": proposal}
            points.append(kernel.sample(point)["z"].detach())
            self._tick()
        diverging = torch.zeros(count, dtype=torch.bool)
        diverging[kernel.diagnostics()["divergences"]] = True
        return Chain(self._warp(torch.stack(points))[0], diverging)

    @torch.no_grad()
    def _independent_move(self, z: Tensor, potential: Tensor) -> Tensor | None:
        """A fresh normal draw, if Metropolis accepts it in place of `z`."""
        proposal = torch.randn_like(z)
        threshold = torch.rand(()).log()
        with suppress(*RECOVERABLE):
            surplus = self._potential({"z": proposal}) - proposal.square().sum() / 2
            if potential - z.square().sum() / 2 - surplus > threshold:
                return proposal
        return None
