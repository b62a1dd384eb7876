"""The solver for a sum of Markov fields and basis columns: a sparse factor, with Woodbury's identity around it.

The readings are A u + Φ w + noise, with u ~ N(0, Q⁻¹), w ~ N(0, I) and noise variances N. Without Φ their covariance
is C₀ = A Q⁻¹ Aᵀ + N, and everything follows from the sparse P = Q + Aᵀ N⁻¹ A. With it, the posterior precision of w is
the small dense M = I + Φᵀ C₀⁻¹ Φ.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpgraph import _memory
from gpgraph.kernels.evaluation import basis_columns
from gpgraph.kernels.fields import design_of
from gpgraph.kernels.terms import summands
from gpgraph.linalg.dense import cholesky, log_determinant, whiten
from gpgraph.linalg.spectral import slices
from gpgraph.models.solvers import Solver

if TYPE_CHECKING:
    from gpgraph.linalg.latent import RowVariances
    from gpgraph.linalg.pattern import Factor

_COLUMNS = 32  # solved for at once; each is as long as all the fields together


class MarkovSolver(Solver):
    """Exact for any kernel that `is_markov` accepts. Use it when the factor of the fields stays sparse.

    It owns its factor, which nothing changes, so threads may predict with one solver while another model is fitted.

    Args:
        kernel: a sum of terms.
        x: (readings, d) float64 inputs.
        noise: (readings,) variances, which get gradients too.
    """

    def __init__(self, kernel: Kernel, x: Tensor, noise: Tensor) -> None:
        from gpgraph.linalg.latent import Layout  # numba is slow to import

        super().__init__(kernel, x, noise)
        self._summands = summands(kernel)
        self._fields = [field for summand in self._summands for field in summand.fields_at(x)]
        self._design = design_of(self._fields, x)
        self._basis = self._basis_at(x)
        priors = [field.family.pattern for field in self._fields]
        self._splits = np.cumsum([prior.size for prior in priors[:-1]], dtype=int)
        layout = Layout.of(priors, self._design)
        self._pattern = layout.pattern
        self._prior_entries = [field.family.entries(field.coefficients) for field in self._fields]
        self._entries = layout.entries(self._prior_entries, self._design, noise)

    def _basis_at(self, x: Tensor) -> Tensor:
        parts = [basis_columns(summand, x) for summand in self._summands]
        return torch.cat([x.new_zeros(len(x), 0), *(part for part in parts if part is not None)], dim=1)

    @cached_property
    def _factor(self) -> "Factor":
        return self._pattern.factor(self._entries)

    @cached_property
    def _row_variances(self) -> "RowVariances":
        from gpgraph.linalg.latent import RowVariances

        return RowVariances(self._factor)

    def _field_means(self, right: Tensor) -> Iterator[tuple[slice, np.ndarray]]:
        """P⁻¹ Aᵀ N⁻¹ R, the posterior mean of u if there were no basis, for a few columns of R at a time."""
        for part in slices(right.shape[1], _COLUMNS):
            weighted = (right[:, part] / self.noise.unsqueeze(-1)).detach().numpy()
            yield part, self._factor.solve(self._design.matrix.T @ weighted)

    def _misfit(self, right: Tensor, means: np.ndarray) -> Tensor:
        """N⁻¹ (R - A U), which is C₀⁻¹ R if U are the field means of R."""
        return (right.detach() - torch.from_numpy(self._design.matrix @ means)) / self.noise.detach().unsqueeze(-1)

    def _solve_without_basis(self, right: Tensor) -> Tensor:
        solved = right.new_empty(right.shape)
        for part, means in self._field_means(right):
            solved[:, part] = self._misfit(right[:, part], means)
        return solved

    @cached_property
    def _solved_basis(self) -> Tensor:
        """C₀⁻¹ Φ."""
        count, width = self._basis.shape
        _memory.require(5.0 * count * width, f"{width:,} basis columns at {count:,} readings", "use fewer columns")
        return self._solve_without_basis(self._basis)

    @cached_property
    def _weight_factor(self) -> Tensor:
        """The Cholesky factor of M."""
        product = self._basis.detach().mT @ self._solved_basis
        return cholesky((product + product.mT) / 2 + torch.eye(len(product), dtype=product.dtype))

    def _whitened(self, basis: Tensor) -> Tensor:
        """The basis for weights whose posterior covariance is the identity."""
        return whiten(self._weight_factor, basis.detach().mT).mT

    def _weights(self, right: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean of w for each column of readings, and what it leaves of them."""
        weights = torch.cholesky_solve(self._solved_basis.mT @ right.detach(), self._weight_factor)
        return weights, right - self._basis @ weights

    def gram(self, right: Tensor) -> tuple[Tensor, Tensor]:
        """Rᵀ C⁻¹ R and log|C| for (readings, columns) `right`, with gradients."""
        # Rᵀ C⁻¹ R is the minimum over u and w of misfit plus roughness, so the minimisers need no gradient.
        weights, rest = self._weights(right)
        means = np.hstack([means for _, means in self._field_means(rest)])
        residuals = rest - self._design.times(torch.from_numpy(means))
        gram = residuals.mT @ (residuals / self.noise.unsqueeze(-1)) + weights.mT @ weights
        logdet = self._pattern.log_determinant(self._entries) + self.noise.log().sum() + self._weight_logdet()
        for field, own in zip(self._fields, np.split(means, self._splits), strict=True):
            gram = gram + field.family.quadratic(field.coefficients, own)
            logdet = logdet - field.log_precision()
        return gram, logdet

    def _weight_logdet(self) -> Tensor:
        """log|M|. Its gradient is that of tr(Ψᵀ C₀⁻¹ Ψ) for the whitened basis Ψ, with the whitening held fixed."""
        value = log_determinant(self._weight_factor)
        needs_gradient = torch.is_grad_enabled() and (self._entries.requires_grad or self._basis.requires_grad)
        if not needs_gradient or not self._basis.shape[1]:
            return value
        design = self._design
        whitened = self._whitened(self._basis)
        solved = torch.empty_like(whitened)
        by_values = np.zeros(len(design.cols))
        by_priors = [np.zeros(len(entries)) for entries in self._prior_entries]
        for part, means in self._field_means(whitened):
            solved[:, part] = misfit = self._misfit(whitened[:, part], means)
            by_values -= 2 * np.einsum("ij,ij->i", misfit.numpy()[design.rows], means[design.cols])
            for field, slopes, own in zip(self._fields, by_priors, np.split(means, self._splits), strict=True):
                if field.coefficients.requires_grad:
                    slopes += field.family.pattern.slopes(own, own)
        linear = design.values @ torch.from_numpy(by_values) - self.noise @ solved.square().sum(1)
        for entries, slopes in zip(self._prior_entries, by_priors, strict=True):
            linear = linear + entries @ torch.from_numpy(slopes)
        by_basis = torch.linalg.solve_triangular(self._weight_factor, solved, upper=False, left=False)
        linear = linear + 2 * (self._basis * by_basis).sum()
        return value + (linear - linear.detach())

    @torch.no_grad()
    def solve(self, right: Tensor) -> Tensor:
        """C⁻¹ R for (readings, columns) `right`."""
        return self._solve_without_basis(self._weights(right)[1])

    @torch.no_grad()
    def inverse_diagonal(self) -> Tensor:
        """The (readings,) diagonal of C⁻¹."""
        variances = torch.from_numpy(self._row_variances(self._design))
        return (1 - variances / self.noise) / self.noise - self._whitened(self._solved_basis).square().sum(1)

    def _weight_effects(self, x: Tensor, basis: Tensor) -> Tensor:
        """(points, columns), a root of the covariance that the uncertainty of w adds at `x`."""
        if torch.equal(x, self.x):
            return self._whitened(self._solved_basis * self.noise.unsqueeze(-1))
        effects = basis.clone()
        if basis.shape[1]:
            matrix = design_of(self._fields, x).matrix
            for part, means in self._field_means(self._basis):
                effects[:, part] -= torch.from_numpy(matrix @ means)
        return self._whitened(effects)

    def _remainder(self, x1: Tensor, x2: Tensor | None) -> Tensor | float:
        return sum((field.remainder(x1, x2) for field in self._fields if field.remainder), 0.0)

    @torch.no_grad()
    def predict(self, x: Tensor, right: Tensor, variance: bool = False) -> tuple[Tensor, Tensor | None]:
        """The (points, columns) posterior means at `x` for readings `right`, and if asked the (points,) variances."""
        design = design_of(self._fields, x)
        basis = self._basis_at(x)
        weights, rest = self._weights(right)
        predicted = basis @ weights
        for part, means in self._field_means(rest):
            predicted[:, part] += torch.from_numpy(design.matrix @ means)
        if not variance:
            return predicted, None
        variances = torch.from_numpy(self._row_variances(design)) + self._remainder(x, None)
        return predicted, variances + torch.linalg.vector_norm(self._weight_effects(x, basis), dim=1).square()

    @torch.no_grad()
    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The posterior covariance, (len(x1), len(x2)). It takes one solve for each point of the shorter."""
        if len(x1) < len(x2):
            return self.covariance(x2, x1).mT
        first = design_of(self._fields, x1).matrix
        second = design_of(self._fields, x2).matrix
        effects = self._weight_effects(x1, self._basis_at(x1))
        result = effects @ (effects if x1 is x2 else self._weight_effects(x2, self._basis_at(x2))).mT
        for part in slices(len(x2), _COLUMNS):
            result[:, part] += torch.from_numpy(first @ self._factor.solve(second[part].T.toarray()))
        return result + self._remainder(x1, x2)
