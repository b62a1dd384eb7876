"""The base of every kernel whose inputs are node numbers."""

import math
from collections.abc import Callable
from typing import Self

import torch
from linear_operator.operators import LinearOperator, LowRankRootLinearOperator
from torch import Tensor

from gpgraph._hyperparameters import HyperparameterMixin
from gpgraph.errors import InputError
from gpgraph.kernels.terms import Term
from gpgraph.linalg.dense import draws_from_root
from gpgraph.linalg.draws import draws_from_matrix

_PAIRS_AT_ONCE = 512  # single entries are read off the diagonals of blocks of this size


class NodeKernel(HyperparameterMixin, Term):
    """Checks node numbers, and handles batches and dtypes, so that a subclass only supplies blocks of its matrix.

    Inputs are (..., n, 1) integer or float tensors from `graph.index`. Of wider ones it reads column 0, or the one that
    `active_dims` names. The result has the dtype last set by `.float()`, `.double()` or `.to()`; before any such call,
    that of the inputs.
    """

    is_stationary = False
    exact_diagonal = True
    num_nodes: int
    _renumbering: Tensor | None = None  # in a copy that was moved to part of its graph: each old node's new number

    def __init__(self, **kwargs: object) -> None:
        known = {"batch_shape", "active_dims"}
        if self.has_lengthscale:
            known |= {"lengthscale_prior", "lengthscale_constraint"}
        unknown = sorted(set(kwargs) - known)
        if unknown:  # GPyTorch would ignore them in silence
            raise TypeError(f"{type(self).__name__} has no argument {unknown[0]!r}.")
        if kwargs.get("batch_shape") is not None:
            kwargs["batch_shape"] = torch.Size(kwargs["batch_shape"])  # type: ignore[arg-type]
        if isinstance(kwargs.get("active_dims"), int):
            kwargs["active_dims"] = [kwargs["active_dims"]]
        super().__init__(**kwargs)
        self._cast: torch.dtype | None = None

    def block(self, rows: Tensor, cols: Tensor) -> Tensor:
        """A block of the kernel's matrix, which a subclass supplies.

        Args:
            rows: (rows,) node numbers, as a long tensor.
            cols: (cols,) node numbers, as a long tensor.

        Returns:
            K[rows, cols], shaped (*batch, rows, cols).
        """
        raise NotImplementedError

    def variances(self, rows: Tensor) -> Tensor:
        """Prior variances.

        Args:
            rows: (rows,) node numbers, as a long tensor.

        Returns:
            K[i, i] for i in rows, shaped (*batch, rows).
        """
        return self._pairs(rows, rows)

    @property
    def num_features(self) -> float:
        """The number of columns of `features`, or infinity for a kernel that has none."""
        return math.inf

    def features(self, rows: Tensor) -> Tensor:
        """Rows of a matrix Φ with K = Φ Φᵀ. Only a kernel whose `num_features` is finite has one.

        Args:
            rows: (rows,) node numbers, as a long tensor.

        Returns:
            Φ[rows], shaped (*batch, rows, num_features).
        """
        raise NotImplementedError

    def sample(self, rows: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
        """Draw from the prior.

        Args:
            rows: (rows,) node numbers, as a long tensor.
            count: the number of draws.
            generator: the source of random numbers, or None for torch's global one.

        Returns:
            (rows, count) draws from N(0, K).
        """
        if math.isfinite(self.num_features):
            return draws_from_root(self.features(rows), count, generator)
        return draws_from_matrix(self.block(rows, rows), count, generator)

    def field_block(self, rows: Tensor, cols: Tensor) -> Tensor:
        """`block`, for a subclass that is defined by its Markov fields.

        Args:
            rows: (rows,) node numbers, as a long tensor.
            cols: (cols,) node numbers, as a long tensor.

        Returns:
            K[rows, cols].
        """
        return self.field_covariance(rows.unsqueeze(-1), cols.unsqueeze(-1))

    def field_sample(self, rows: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
        """`sample`, for a subclass that is defined by its Markov fields.

        Args:
            rows: (rows,) node numbers, as a long tensor.
            count: the number of draws.
            generator: the source of random numbers, or None for torch's global one.

        Returns:
            (rows, count) draws from N(0, K).
        """
        return self.field_draws(rows.unsqueeze(-1), count, generator)

    def _pairs(self, rows: Tensor, cols: Tensor) -> Tensor:
        """K[rows[i], cols[i]] for each i."""
        parts = zip(rows.split(_PAIRS_AT_ONCE), cols.split(_PAIRS_AT_ONCE), strict=True)
        return torch.cat([self.block(a, b).diagonal(dim1=-2, dim2=-1) for a, b in parts], dim=-1)

    def node_numbers(self, x: Tensor) -> Tensor:
        """Read the nodes from inputs.

        Args:
            x: (..., n, d) inputs.

        Returns:
            The (..., n) long tensor that the first column stands for.

        Raises:
            InputError: if a value is not the number of a node.
        """
        if x.shape[-1] != 1 and self.active_dims is not None:
            raise InputError(f"{type(self).__name__} takes one column of node numbers: name only that in active_dims.")
        x = x.detach()[..., 0].cpu()
        numbers = x.long()
        if self._renumbering is not None:
            return self._renumbering[numbers]
        bad = (numbers != x) | (numbers < 0) | (numbers >= self.num_nodes)
        if bad.any():
            raise InputError(
                f"{x[bad][0].item()} is not a node number: inputs must be whole numbers from 0 to "
                f"{self.num_nodes - 1}, as graph.index(labels) gives, and must not be normalised or learned."
            )
        # Above 2 / eps, a float type skips some whole numbers.
        if x.is_floating_point() and x.numel() and numbers.max() >= 2 / torch.finfo(x.dtype).eps:
            raise InputError(f"{x.dtype} cannot tell node numbers this large apart: pass them as float64.")
        return numbers

    def __call__(self, x1: Tensor, x2: Tensor | None = None, *args: object, **params: object) -> LinearOperator:
        # Checked here as well as in forward: an error during lazy evaluation would erase active_dims for good.
        x1 = x1 if x1.dim() > 1 else x1.unsqueeze(-1)
        x2 = x2 if x2 is None or x2.dim() > 1 else x2.unsqueeze(-1)
        for x in (x1,) if x2 is None else (x1, x2):
            self.node_numbers(x if self.active_dims is None else x.index_select(-1, self.active_dims))
        return super().__call__(x1, x2, *args, **params)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **_: object
    ) -> LinearOperator:
        """The covariance between nodes. Users call the kernel itself, which calls this.

        Args:
            x1: (..., n, 1) node numbers.
            x2: (..., m, 1) node numbers.
            diag: give only k(x1[i], x2[i]).
            last_dim_is_batch: GPyTorch's flag to treat each column of the inputs as a member of a batch.

        Returns:
            The (..., n, m) covariance, as a low-rank operator where it is one, or its (..., n) diagonal.
        """
        if last_dim_is_batch:
            columns = zip(x1.split(1, -1), x2.split(1, -1), strict=True)
            return torch.stack([self.forward(a, b, diag).to_dense() for a, b in columns], dim=-2 if diag else -3)
        dtype = self._cast or (x1.dtype if x1.is_floating_point() else self.dtype)
        rows = self.node_numbers(x1)
        same = x1 is x2 or (x1.shape == x2.shape and torch.equal(x1, x2))
        cols = rows if same else self.node_numbers(x2)
        if same and not diag and rows.dim() == 1 and self.num_features < len(rows):
            return LowRankRootLinearOperator(self.features(rows).to(x1.device, dtype))
        return (self._diagonal(rows, cols) if diag else self._matrix(rows, cols)).to(x1.device, dtype)

    def _diagonal(self, rows: Tensor, cols: Tensor) -> Tensor:
        if rows is cols and rows.dim() == 1:
            return self.variances(rows)
        distinct_pairs, place = (rows * self.num_nodes + cols).unique(return_inverse=True)
        first = distinct_pairs // self.num_nodes
        second = distinct_pairs % self.num_nodes
        return _gather(self.variances(first) if rows is cols else self._pairs(first, second), place)

    def _matrix(self, rows: Tensor, cols: Tensor) -> Tensor:
        if rows.dim() == cols.dim() == 1:
            return self.block(rows, cols)
        # Batched inputs repeat the same nodes many times over, so each distinct pair is computed once.
        first, row = rows.unique(return_inverse=True)
        second, col = cols.unique(return_inverse=True)
        place = row.unsqueeze(-1) * len(second) + col.unsqueeze(-2)
        return _gather(self.block(first, second).flatten(-2), place.flatten(-2)).unflatten(-1, place.shape[-2:])

    @property
    def dtype(self) -> torch.dtype:
        """The dtype last asked for, or else that of the parameters."""
        return self._cast or super().dtype

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # torch routes `.double()`, `.to()` and `.cpu()` through here. Trying `fn` shows whether it sets a dtype.
        dtype = fn(torch.empty(0, dtype=torch.float16)).dtype
        if dtype != torch.float16:
            self._cast = dtype
        return super()._apply(fn, recurse)

    def __getitem__(self, index: object) -> Self:
        return self._keeping_active_dims(lambda: super(NodeKernel, self).__getitem__(index))

    def expand_batch(self, *sizes: int | torch.Size) -> Self:
        """As in GPyTorch, but `active_dims` is left as it is.

        Args:
            sizes: the new batch shape.

        Returns:
            A copy whose hyperparameters have that batch shape.
        """
        return self._keeping_active_dims(lambda: super(NodeKernel, self).expand_batch(*sizes))

    def _keeping_active_dims(self, change: Callable[[], Self]) -> Self:
        """Hide `active_dims` during `change`, as GPyTorch would slice or expand it like a batch of parameters."""
        active: Tensor | None = self.active_dims
        self.active_dims: Tensor | None = None
        try:
            changed = change()
        finally:
            self.active_dims = active
        changed.active_dims = active
        return changed


def _gather(values: Tensor, place: Tensor) -> Tensor:
    """values[..., place] with the batch dimensions of both broadcast together."""
    if values.dim() == 1:
        return values[place]
    batch = torch.broadcast_shapes(values.shape[:-1], place.shape[:-1])
    return values.expand(*batch, -1).gather(-1, place.to(values.device).expand(*batch, -1))
