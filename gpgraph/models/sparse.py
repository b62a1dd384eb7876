"""The solver for a sum of Markov fields and basis columns: a sparse factor, with Woodbury's identity around it.

The readings are A u + Φ w + noise, with u ~ N(0, Q⁻¹), w ~ N(0, I) and noise variances N. Without Φ their covariance
is C₀ = A Q⁻¹ Aᵀ + N, and everything follows from the sparse P = Q + Aᵀ N⁻¹ A. With it, the posterior precision of w is
the small dense M = I + Φᵀ C₀⁻¹ Φ.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, reduce
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import scipy.sparse as sp
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpgraph import _memory
from gpgraph.kernels.evaluation import basis_columns
from gpgraph.kernels.fields import design_of
from gpgraph.kernels.terms import summands
from gpgraph.linalg.dense import cholesky, log_determinant, whiten
from gpgraph.linalg.spectral import column_groups, in_parallel
from gpgraph.models.solvers import Solver

if TYPE_CHECKING:
    from gpgraph.linalg.latent import Design, RowVariances
    from gpgraph.linalg.pattern import Factor

T = TypeVar("T")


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

    def _ordered(self, design: "Design") -> sp.csr_array:
        """The design's matrix with its columns in the order of elimination, in which solves need no copying."""
        matrix = design.matrix
        return sp.csr_array((matrix.data, self._factor.pattern.steps[matrix.indices], matrix.indptr), matrix.shape)

    @cached_property
    def _ordered_design(self) -> sp.csr_array:
        return self._ordered(self._design)

    def _field_means(self, right: Tensor, use: Callable[[slice, np.ndarray], T]) -> Iterator[T]:
        """U = P⁻¹ Aᵀ N⁻¹ R, the posterior mean of u if there were no basis, in the order of elimination.

        It can be large, so it is made for a few columns of R at a time, in several threads, and handed to `use`.
        """
        factor = self._factor
        spread = self._ordered_design.T
        weighted = (right / self.noise.unsqueeze(-1)).detach().numpy()

        def solve(part: slice) -> T:
            means = np.ascontiguousarray(spread @ weighted[:, part])
            factor.solve_in_place(means)
            return use(part, means)

        return in_parallel(solve, right.shape[1])

    def _field_predictions(self, matrix: sp.csr_array, right: Tensor) -> Tensor:
        """`matrix` times the field means U of `right`, for a (points, variables) matrix from `_ordered`."""
        predicted = np.empty((matrix.shape[0], right.shape[1]))
        list(self._field_means(right, lambda part, means: np.copyto(predicted[:, part], matrix @ means)))
        return torch.from_numpy(predicted)

    def _solve_without_basis(self, right: Tensor) -> Tensor:
        """C₀⁻¹ R = N⁻¹ (R - A U)."""
        residuals = right.detach() - self._field_predictions(self._ordered_design, right)
        return residuals.div_(self.noise.detach().unsqueeze(-1))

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
        """The posterior mean of w for each column of readings, and the readings less Φ times that mean."""
        weights = torch.cholesky_solve(self._solved_basis.mT @ right.detach(), self._weight_factor)
        return weights, right - self._basis @ weights

    def gram(self, right: Tensor) -> tuple[Tensor, Tensor]:
        """Rᵀ C⁻¹ R and log|C| for (readings, columns) `right`, with gradients."""
        # Rᵀ C⁻¹ R is the minimum over u and w of misfit plus roughness. At a minimum the derivative in u and w is zero,
        # so the gradient can be taken with them held fixed.
        weights, rest = self._weights(right)
        steps = self._factor.pattern.steps
        means = np.hstack(list(self._field_means(rest, lambda _, own: np.take(own, steps, axis=0))))
        residuals = rest - self._design.times(torch.from_numpy(means))
        gram = residuals.mT @ (residuals / self.noise.unsqueeze(-1)) + weights.mT @ weights
        logdet = self._pattern.log_determinant(self._entries) + self.noise.log().sum() + self._weight_logdet()
        for field, own in zip(self._fields, np.split(means, self._splits), strict=True):
            gram = gram + field.family.quadratic(field.coefficients, own)
            logdet = logdet - field.log_precision()
        return gram, logdet

    def _weight_logdet(self) -> Tensor:
        """log|M|, with its gradient."""
        value = log_determinant(self._weight_factor)
        needs_gradient = torch.is_grad_enabled() and (self._entries.requires_grad or self._basis.requires_grad)
        if not needs_gradient or not self._basis.shape[1]:
            return value
        linear = self._linearised_weight_logdet()
        return value + (linear - linear.detach())  # the bracket is zero, and carries the gradient

    def _linearised_weight_logdet(self) -> Tensor:
        """A linear function of A, Q, N and Φ that has the same gradient as log|M|.

        That gradient is the one of tr(Ψᵀ C₀⁻¹ Ψ) for the whitened basis Ψ, with the whitening held fixed.
        """
        design = self._design
        whitened = self._whitened(self._basis)
        right = whitened.numpy()
        noise = self.noise.detach().numpy()[:, None]
        misfits = np.empty(right.shape)  # C₀⁻¹ Ψ
        steps = np.split(self._factor.pattern.steps, self._splits)
        learned = [k for k, field in enumerate(self._fields) if field.coefficients.requires_grad]

        def slopes(part: slice, means: np.ndarray) -> np.ndarray:
            """The derivatives in the values of A, and then in the entries of each Q that is learned."""
            misfit = (right[:, part] - self._ordered_design @ means) / noise
            misfits[:, part] = misfit
            by_values = -2 * np.einsum("ij,ij->i", misfit[design.rows], means[self._ordered_design.indices])
            by_priors = [self._fields[k].family.pattern.slopes(means, means, steps[k]) for k in learned]
            return np.concatenate([by_values, *by_priors])

        total = torch.from_numpy(reduce(np.add, self._field_means(whitened, slopes)))
        solved = torch.from_numpy(misfits)
        linear = torch.cat([design.values, *(self._prior_entries[k] for k in learned)]) @ total
        linear = linear - self.noise @ torch.linalg.vector_norm(solved, dim=1).square()
        by_basis = torch.linalg.solve_triangular(self._weight_factor, solved, upper=False, left=False)
        return linear + 2 * (self._basis * by_basis).sum()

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
        if not basis.shape[1]:
            return basis
        if torch.equal(x, self.x):  # the solves are known already
            return self._whitened(self._solved_basis * self.noise.unsqueeze(-1))
        return self._whitened(basis - self._field_predictions(self._ordered(design_of(self._fields, x)), self._basis))

    def _remainder(self, x1: Tensor, x2: Tensor | None) -> Tensor | float:
        """The covariance of any part of the terms that their variables leave out. See `MarkovField.remainder`."""
        return sum((field.remainder(x1, x2) for field in self._fields if field.remainder), 0.0)

    @torch.no_grad()
    def predict(self, x: Tensor, right: Tensor, variance: bool = False) -> tuple[Tensor, Tensor | None]:
        """The (points, columns) posterior means at `x` for readings `right`, and if asked the (points,) variances."""
        design = design_of(self._fields, x)
        basis = self._basis_at(x)
        weights, rest = self._weights(right)
        predicted = self._field_predictions(self._ordered(design), rest).addmm_(basis, weights)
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
        for part in column_groups(len(x2)):
            result[:, part] += torch.from_numpy(first @ self._factor.solve(second[part].T.toarray()))
        return result + self._remainder(x1, x2)
