"""A change of variables under which a posterior is close to a standard normal, and is therefore easy to sample."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.inference.bridge import RECOVERABLE
from gpgraph.inference.lbfgs import LBFGS
from gpgraph.inference.objective import Objective

Energy = Callable[[Tensor], Tensor]  # minus the log posterior at a point

MOST_NONLINEAR = 8  # coordinates; the number of coefficients grows as their square
_MOST_SKEW = 0.7  # at 1, one tail would be squeezed to nothing
_UNDERESTIMATE_PENALTY = 4.0  # a chain sticks where the posterior is denser than the warp expects, but not the reverse
_FARTHEST = 8.0  # from the centre, in any coordinate. Most are logarithms, and a model can be very slow further out.


def _hyperbola(u: Tensor) -> Tensor:
    """Quadratic near zero and linear beyond, so that it does not magnify the tails."""
    return (1 + u.square()).sqrt() - 1


class Probe(NamedTuple):
    """A point z, its image x under a warp, the log Jacobian there, and the energy at x."""

    z: Tensor
    x: Tensor
    log_jacobian: float
    energy: float


class Warp(torch.nn.Module):
    """A small autoregressive flow from z to x. Any warp leaves a sampler exact, and a good one makes it quick.

        x = centre + root · u        u_i = shift_i + exp(stretch_i) · (z_i + skew_i · hyperbola(z_i))

    The shift and the stretch of u_i are functions of the earlier u. Until `fit` is called, u = z.
    """

    def __init__(self, centre: Tensor, covariance: Tensor) -> None:
        super().__init__()
        # The widest coordinates come first: they tend to be the ones, like ν, on which the others' shape depends.
        size = len(centre)
        order = covariance.diagonal().argsort(descending=True)
        self.centre = centre
        self.root = torch.linalg.cholesky(covariance[order][:, order])[order.argsort()]
        self.links = torch.nn.Parameter(centre.new_zeros(3, size, size))
        self.own = torch.nn.Parameter(centre.new_zeros(3, size))
        self.is_nonlinear = False

    def _shift_and_stretch(self, u: Tensor) -> tuple[Tensor, Tensor]:
        straight, curved, widening = self.links.triu(1)
        shift = self.own[0] + u @ straight + _hyperbola(u) @ curved
        stretch = self.own[1] + (u / 2).tanh() @ widening
        return shift, stretch

    def _skew(self) -> Tensor:
        return _MOST_SKEW * self.own[2].tanh()

    def _log_jacobian(self, z: Tensor, stretch: Tensor) -> Tensor:
        return (stretch + torch.log1p(self._skew() * z / (1 + _hyperbola(z)))).sum(-1)

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """x, and the log Jacobian up to a constant."""
        if not self.is_nonlinear:
            return self.centre + z @ self.root.mT, z.new_zeros(z.shape[:-1])
        skewed = z + self._skew() * _hyperbola(z)
        u = skewed
        for _ in range(z.shape[-1]):  # each pass settles one more coordinate
            shift, stretch = self._shift_and_stretch(u)
            u = shift + stretch.exp() * skewed
        return self.centre + u @ self.root.mT, self._log_jacobian(z, stretch)

    def inverse(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """z, and the log Jacobian of `forward` there."""
        u = torch.linalg.solve(self.root.mT, (x - self.centre).view(-1, len(self.root)), left=False)
        skew = self._skew()
        shift, stretch = self._shift_and_stretch(u)
        lifted = (u - shift) / stretch.exp() + skew
        z = (lifted - skew * (lifted.square() + 1 - skew.square()).sqrt()) / (1 - skew.square())
        return z.view(x.shape), self._log_jacobian(z, stretch)

    def fit(self, points: Tensor, energies: Tensor) -> None:
        """Match the normal's energy to the posterior's at (count, size) points, by robust, penalised least squares."""
        near = energies < energies.min() + 1.5 * len(self.root) + 4  # where a normal has over 99.9% of its mass
        if not near.any():
            return

        def closeness() -> Tensor:
            z, log_jacobian = self.inverse(points[near])
            misfit = z.square().sum(-1) / 2 + log_jacobian - energies[near]
            misfit = misfit - misfit.mean()
            loss = _hyperbola(misfit) + _UNDERESTIMATE_PENALTY * misfit.clamp_min(0).square()
            return -loss.sum() - self.links.square().sum() - self.own.square().sum()

        self.requires_grad_(True)
        LBFGS().run(Objective(self, closeness), 1e-2)
        self.requires_grad_(False)
        self.is_nonlinear = True

    def reaches(self, x: Tensor) -> bool:
        """Whether `probes` would evaluate the energy at this point."""
        return bool((x - self.centre).abs().max() <= _FARTHEST)

    @torch.no_grad()
    def probes(self, energy: Energy, count: int, degrees_of_freedom: int) -> Iterator[Probe]:
        """Student-t draws of z. The energy counts as infinite out of reach, and where the model fails."""
        normal = torch.randn(count, len(self.root), dtype=torch.float64)
        chi_square = torch.randn(count, degrees_of_freedom, dtype=torch.float64).square().sum(1, keepdim=True)
        draws = normal / (chi_square / degrees_of_freedom).sqrt()
        for z, x, log_jacobian in zip(draws, *self(draws), strict=True):
            try:
                value = energy(x).item() if self.reaches(x) else math.inf
            except RECOVERABLE:
                value = math.inf
            yield Probe(z, x, log_jacobian.item(), value)
