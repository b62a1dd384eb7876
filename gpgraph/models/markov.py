"""Exact Matérn regression through the sparse precision Q = B^ν / scale, with B = (2ν/κ²) I + L."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpgraph.errors import InputError
from gpgraph.kernels.evaluation import unscaled
from gpgraph.kernels.spectral import GraphMaternKernel
from gpgraph.linalg.spectral import slices
from gpgraph.models.exact import ExactGraphGP
from gpgraph.models.solvers import Solver


def is_markov(kernel: Any) -> bool:
    """Whether this is a lone, untruncated Matérn kernel, possibly scaled."""
    base = unscaled(kernel)[0]
    return type(base) is GraphMaternKernel and base.num_eigenpairs is None


@torch.no_grad()
def whole_orders(kernel: Any) -> dict[int, float]:
    """Those of ν = 1, 2 and 3 that a Matérn kernel's constraint and prior allow, with their log prior."""
    matern, found = unscaled(kernel)[0], {}
    prior = getattr(matern, "nu_prior", None)
    for nu in torch.arange(1, 4, dtype=torch.float64):
        if matern.raw_nu_constraint.check(nu) and (prior is None or prior.support.check(nu).all()):
            found[int(nu)] = 0.0 if prior is None else (prior.log_prob(nu).sum() + nu.log()).item()
    return {nu: weight for nu, weight in found.items() if math.isfinite(weight)}


class MarkovSolver(Solver):
    """Works with the posterior precision P = Q + Sᵀ diag(1/noise) S of all nodes at once."""

    def __init__(self, kernel: Any, x: Tensor, noise: Tensor) -> None:
        from gpgraph.linalg.sparse import Pencil  # numba is slow to import

        super().__init__(kernel, x, noise)
        self._matern, amplitude = unscaled(kernel)
        graph, normalized = self._matern.graph, self._matern.laplacian == "normalized"
        shift, self._nu, scale = self._matern.resolvent()
        self._shift, self._scale = shift.reshape(()), (scale * amplitude).reshape(())
        terms = [math.comb(self._nu, k) * self._shift ** (self._nu - k) for k in range(self._nu + 1)]
        self._coefficients = torch.stack(terms) / self._scale
        self._rows = self._nodes(x)
        self._evidence = noise.new_zeros(len(graph)).index_add(0, self._rows, 1 / noise)
        self._laplacian = graph.cached(("laplacian", normalized), lambda: graph.laplacian(normalized))
        self._pencils = Pencil.of(graph, normalized, 1), Pencil.of(graph, normalized, self._nu)

    def _nodes(self, x: Tensor) -> Tensor:
        active = self.kernel.active_dims
        return self._matern.node_numbers(x if active is None else x.index_select(-1, active))

    @cached_property
    def _factor(self) -> Any:
        return self._pencils[1].factor(self._coefficients, self._evidence)

    def _field(self, right: Tensor) -> Tensor:
        """The posterior mean at every node, for each column of readings."""
        weighted = (right / self.noise.unsqueeze(-1)).detach()
        spread = weighted.new_zeros(len(self._evidence), right.shape[1]).index_add_(0, self._rows, weighted)
        return torch.from_numpy(self._factor.solve(spread.numpy()))

    def gram(self, right: Tensor) -> tuple[Tensor, Tensor]:
        # Rᵀ C⁻¹ R is the minimum of misfit plus roughness over fields, so the field needs no gradient.
        field = self._field(right)
        residuals = right - field[self._rows]
        gram, powers = residuals.mT @ (residuals / self.noise.unsqueeze(-1)), [field]
        for k, coefficient in enumerate(self._coefficients):
            if k % 2:
                powers.append(torch.from_numpy(self._laplacian @ powers[-1].numpy()))
            gram = gram + coefficient * (powers[k // 2].mT @ powers[-1])
        posterior = self._pencils[1].log_determinant(self._coefficients, self._evidence)
        base = self._pencils[0].log_determinant(torch.stack([self._shift, torch.ones_like(self._shift)]))
        return gram, posterior - self._nu * base + len(field) * self._scale.log() + self.noise.log().sum()

    def solve(self, right: Tensor) -> Tensor:
        return (right - self._field(right)[self._rows]) / self.noise.unsqueeze(-1)

    def _variances(self, rows: Tensor) -> Tensor:
        return torch.from_numpy(self._factor.inverse[0])[rows]

    def inverse_diagonal(self) -> Tensor:
        return (1 - self._variances(self._rows) / self.noise) / self.noise

    def predict(self, x: Tensor, right: Tensor, variance: bool = False) -> tuple[Tensor, Tensor | None]:
        rows = self._nodes(x)
        means = torch.cat([self._field(part)[rows] for part in right.split(16, dim=1)], dim=1)
        return means, self._variances(rows) if variance else None

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        rows, cols = self._nodes(x1).numpy(), self._nodes(x2).numpy()
        result = np.empty((len(rows), len(cols)))
        for part in slices(len(cols), 16):
            units = np.zeros((len(self._evidence), part.stop - part.start))
            units[cols[part], np.arange(units.shape[1])] = 1.0
            result[:, part] = self._factor.solve(units)[rows]
        return torch.from_numpy(result)


class MarkovGraphGP(ExactGraphGP):
    """`ExactGraphGP` for a (scaled) `GraphMaternKernel` with a whole ν, at the cost of a sparse factorisation.

    For large graphs whose factor stays sparse: roads, meshes, nearest neighbours. It runs in float64 on the CPU,
    switches the kernel to `method="factor"` and holds ν fixed.
    """

    def __init__(self, train_x: Tensor, train_y: Tensor, kernel: Any, *args: Any, **kwargs: Any) -> None:
        if not is_markov(kernel):
            raise InputError("MarkovGraphGP needs a lone GraphMaternKernel, or a ScaleKernel of one: use ExactGraphGP.")
        unscaled(kernel)[0].use("factor")
        train_x, train_y = (torch.as_tensor(each, dtype=torch.float64) for each in (train_x, train_y))
        super().__init__(train_x, train_y, kernel, *args, **kwargs)

    def solver(self) -> Solver:
        if self.train_x.dtype != torch.float64 or not self.train_x.is_cpu:
            raise InputError("MarkovGraphGP runs in float64 on the CPU: call .double().cpu().")
        return MarkovSolver(self.covar_module, self.train_x, self.noise)
