"""`Term`: one summand of a model, which may offer sparse precisions or basis columns in place of a dense matrix."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ScaleKernel
from torch import Tensor

from gpgraph.errors import InputError
from gpgraph.kernels.fields import MarkovField, design_of
from gpgraph.linalg.dense import randn
from gpgraph.linalg.spectral import column_groups


class Term(Kernel):
    """A GPyTorch kernel whose function is a sum of Markov fields, plus basis columns with standard normal weights.

    The sparse solver takes any sum of terms, scaled or not, and never forms their matrices. A subclass sets
    `has_fields` and writes `fields`, or sets `has_basis` and writes `basis`, or both. It then works with the dense
    solvers and with GPyTorch too.

    Args:
        ard_num_dims: the number of lengthscales, as in GPyTorch's `Kernel`.
        batch_shape: as in GPyTorch. The sparse solver needs it to be empty.
        active_dims: the columns of the inputs that the term reads.
        lengthscale_prior: a prior, if the subclass sets `has_lengthscale`.
        lengthscale_constraint: a constraint, if the subclass sets `has_lengthscale`.
        eps: the least lengthscale.

    Example:
        >>> class Slope(Term):
        ...     has_basis = True
        ...     def basis(self, x):
        ...         return x
        >>> Slope()(torch.tensor([[1.0], [2.0]])).to_dense().tolist()
        [[1.0, 2.0], [2.0, 4.0]]
    """

    has_fields = False
    has_basis = False

    def fields(self) -> list[MarkovField]:
        """The term's Markov fields, which a subclass supplies if it sets `has_fields`.

        Returns:
            Independent fields at the current hyperparameters, with gradients.
        """
        return []

    def fields_at(self, x: Tensor) -> list[MarkovField]:
        """As `fields`, for a term that chooses its variables to suit the points at which it is read.

        Args:
            x: (points, d) inputs.

        Returns:
            Independent fields that describe the term exactly at those points.
        """
        return self.fields()

    def basis(self, x: Tensor) -> Tensor:
        """The term's basis, which a subclass supplies if it sets `has_basis`.

        Args:
            x: (points, d) inputs, to which the kernel's `active_dims` have been applied.

        Returns:
            (points, columns) values, with gradients.
        """
        raise NotImplementedError

    def use_fields(self) -> None:
        """Get ready for the sparse solver, which calls this before it asks for fields."""

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **_: object
    ) -> Tensor:
        """The covariance, from the fields and the basis. Users call the kernel itself, which calls this.

        Args:
            x1: (..., n, d) inputs.
            x2: (..., m, d) inputs.
            diag: give only k(x1[i], x2[i]).
            last_dim_is_batch: GPyTorch's flag to treat each column of the inputs as a member of a batch.

        Returns:
            The (..., n, m) covariance, or its (..., n) diagonal.
        """
        if last_dim_is_batch:
            return self.forward(x1.mT.unsqueeze(-1), x2.mT.unsqueeze(-1), diag)
        if x1.dim() > 2 or x2.dim() > 2:
            batch = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2])
            members = zip(*(x.expand(*batch, -1, -1).flatten(0, -3) for x in (x1, x2)), strict=True)
            return torch.stack([self.forward(a, b, diag) for a, b in members]).unflatten(0, batch)
        total = self.field_diagonal(x1, x2) if diag else self.field_covariance(x1, x2)
        if self.has_basis:
            first = self.basis(x1)
            second = self.basis(x2)
            total = total + ((first * second).sum(-1) if diag else first @ second.mT)
        elif not self.has_fields and type(self).basis is not Term.basis:
            raise InputError(f"{type(self).__name__} has a method `basis` that is unused: set has_basis = True on it.")
        return total.to(x1)

    def _fields_for(self, x1: Tensor, x2: Tensor) -> list[MarkovField]:
        if not len(x2):
            return []
        return self.fields_at(x1 if torch.equal(x1, x2) else torch.cat([x1, x2]))

    def field_covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The covariance of the sum of the fields. It takes one solve for each point of the shorter input.

        Args:
            x1: (n, d) inputs.
            x2: (m, d) inputs.

        Returns:
            (n, m) covariances, with gradients.
        """
        if len(x1) < len(x2):
            return self.field_covariance(x2, x1).mT
        total = torch.zeros(len(x1), len(x2), dtype=torch.float64)
        for field in self._fields_for(x1, x2):
            design = design_of([field], x1)
            total = total + torch.cat([design.times(solved) for _, solved in _solved(field, x2)], dim=1)
        return total

    def field_diagonal(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The diagonal of `field_covariance`. Variances that need no gradient come from the selected inverse.

        Args:
            x1: (n, d) inputs.
            x2: (n, d) inputs.

        Returns:
            (n,) covariances, with gradients.
        """
        from gpgraph.linalg.latent import RowVariances  # numba is slow to import

        total = torch.zeros(len(x1), dtype=torch.float64)
        for field in self._fields_for(x1, x2):
            design = design_of([field], x1)
            needs_gradient = design.values.requires_grad or field.coefficients.requires_grad
            if torch.equal(x1, x2) and not needs_gradient:
                variances = RowVariances(field.family.factor(field.coefficients))
                total = total + torch.from_numpy(variances(design))
            else:
                parts = [design_of([field], x1[part]).times(solved).diagonal() for part, solved in _solved(field, x2)]
                total = total + torch.cat(parts)
        return total

    @torch.no_grad()
    def field_draws(self, x: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
        """Draw the sum of the fields from its prior.

        Args:
            x: (points, d) inputs.
            count: the number of draws.
            generator: the source of random numbers, or None for torch's global one.

        Returns:
            (points, count) draws.
        """
        total = torch.zeros(len(x), count, dtype=torch.float64)
        for field in self.fields_at(x):
            matrix = design_of([field], x).matrix
            factor = field.family.factor(field.coefficients)
            for part in column_groups(count):
                white = randn(generator, matrix.shape[1], part.stop - part.start)
                total[:, part] += torch.from_numpy(matrix @ factor.colour(white.numpy()))
        return total


def _solved(field: MarkovField, x: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Q⁻¹ Aᵀ for a few of the points at a time."""
    entries = field.family.entries(field.coefficients)
    for part in column_groups(len(x)):
        design = design_of([field], x[part])
        places = (torch.from_numpy(design.cols), torch.from_numpy(design.rows))
        right = entries.new_zeros(design.size, len(design)).index_put(places, design.values)
        yield part, field.family.pattern.solve(entries, right)


@dataclass(frozen=True)
class Summand:
    """A kernel that is neither a sum nor a `ScaleKernel`, with what the kernels around it do to it.

    Attributes:
        kernel: the kernel itself.
        variance: the product of the amplitudes around it.
        columns: the columns of the inputs that reach it, or None for all.
    """

    kernel: Kernel
    variance: Tensor
    columns: Tensor | None

    @property
    def has_fields(self) -> bool:
        """Whether it is a term that offers Markov fields."""
        return isinstance(self.kernel, Term) and self.kernel.has_fields

    def select(self, x: Tensor) -> Tensor:
        """Its own columns of (points, d) inputs."""
        return x if self.columns is None else x.index_select(-1, self.columns)

    def fields_at(self, x: Tensor) -> list[MarkovField]:
        """Its fields with their amplitude, as functions of the whole inputs; none if it offers none."""
        own = self.kernel.fields_at(self.select(x)) if self.has_fields else []
        return [field.scaled(self.variance.reshape(()).sqrt(), self.select) for field in own]


def summands(kernel: Kernel) -> list[Summand]:
    """The parts of any nesting of `AdditiveKernel` and `ScaleKernel`, in order."""
    return list(_summands(kernel, torch.ones((), dtype=torch.float64), kernel.active_dims))


def _summands(kernel: Kernel, variance: Tensor, columns: Tensor | None) -> Iterator[Summand]:
    if isinstance(kernel, ScaleKernel):  # GPyTorch gives it the active_dims of its base kernel, and applies them once
        yield from _summands(kernel.base_kernel, variance * kernel.outputscale, columns)
    elif isinstance(kernel, AdditiveKernel):
        for part in kernel.kernels:
            yield from _summands(part, variance, _columns_within(columns, part.active_dims))
    else:
        yield Summand(kernel, variance, columns)


def _columns_within(outer: Tensor | None, inner: Tensor | None) -> Tensor | None:
    """The columns that remain after selecting `outer`, and then `inner` among those. None selects all."""
    if inner is None:
        return outer
    return inner if outer is None else outer[inner]
