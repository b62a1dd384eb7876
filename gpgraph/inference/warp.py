"""A change of variables under which a posterior looks like a standard normal, so that NUTS takes few, long steps."""

import torch
from torch import Tensor

from gpgraph.inference.lbfgs import LBFGS
from gpgraph.inference.objective import Objective

_MOST_NONLINEAR = 8  # coordinates; the number of coefficients grows as their square


def _hyperbola(u: Tensor) -> Tensor:
    """Quadratic near zero and linear beyond, so that tails stay tame."""
    return (1 + u.square()).sqrt() - 1


class Warp(torch.nn.Module):
    """x = centre + root · u, where u_i = shift_i + exp(stretch_i) · skewed(z_i), both from the u before it.

    That is a small autoregressive flow. It starts as the linear map alone.
    Any warp leaves the sampler exact; a good one makes it quick.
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

    def _given_earlier(self, u: Tensor) -> tuple[Tensor, Tensor]:
        straight, curved, widening = self.links.triu(1)
        return self.own[0] + u @ straight + _hyperbola(u) @ curved, self.own[1] + (u / 2).tanh() @ widening

    def _skew(self) -> Tensor:
        return 0.7 * self.own[2].tanh()

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor | float]:
        """x, and the log Jacobian up to a constant."""
        if not self.is_nonlinear:
            return self.centre + z @ self.root.mT, 0.0
        skew = self._skew()
        u = skewed = z + skew * _hyperbola(z)
        for _ in range(z.shape[-1]):  # each pass settles one more coordinate
            shift, stretch = self._given_earlier(u)
            u = shift + stretch.exp() * skewed
        return self.centre + u @ self.root.mT, (stretch + torch.log1p(skew * z / (1 + _hyperbola(z)))).sum(-1)

    def inverse(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """z, and the log Jacobian of `forward` there."""
        u = torch.linalg.solve(self.root.mT, (x - self.centre).view(-1, len(self.root)), left=False)
        skew = self._skew()
        shift, stretch = self._given_earlier(u)
        lifted = (u - shift) / stretch.exp() + skew
        z = (lifted - skew * (lifted.square() + 1 - skew.square()).sqrt()) / (1 - skew.square())
        return z.view(x.shape), (stretch + torch.log1p(skew * z / (1 + _hyperbola(z)))).sum(-1)

    def fit(self, points: Tensor, energies: Tensor) -> None:
        """Match the normal's energy to the posterior's at points already visited, by robust least squares."""
        near = energies < energies.min() + 3 * len(self.root) + 4
        if not 1 < len(self.root) <= _MOST_NONLINEAR or near.sum() < 10 * len(self.root) ** 2:
            return

        def closeness() -> Tensor:
            z, jacobian = self.inverse(points[near])
            misfit = z.square().sum(-1) / 2 + jacobian - energies[near]
            size = self.links.square().sum() + self.own.square().sum()
            return -_hyperbola(misfit - misfit.mean()).sum() - 2 * size

        LBFGS().run(Objective(self, closeness), 1e-2)
        self.requires_grad_(False).is_nonlinear = True
