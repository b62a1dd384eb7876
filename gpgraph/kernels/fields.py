"""Gaussian Markov random fields: Gaussian vectors with a sparse precision, and the common ones on a graph."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gpgraph.graphs import Graph

if TYPE_CHECKING:  # at run time these are imported where they are used, because numba is slow to import
    from gpgraph.linalg.latent import Design
    from gpgraph.linalg.sparse import SparseFamily

Nodes = Callable[[Tensor], Tensor]
"""From (points, d) inputs to their (points,) node numbers."""

Scales = Callable[[Tensor], Tensor | None]
"""From (points,) node numbers to a factor for each, 0-d or (points,), or to None for no scaling."""


@dataclass(frozen=True)
class Observation:
    """How a field's variables u give its values at some points: diag(scale) · matrix · u.

    Attributes:
        matrix: fixed, (points, variables).
        scale: differentiable, 0-d or (points,); None means 1.
    """

    matrix: sp.csr_array
    scale: Tensor | None = None


@dataclass(frozen=True)
class MarkovField:
    """A function whose values are sparse combinations of variables u ~ N(0, Q⁻¹), where Q is sparse.

    Attributes:
        family: fixed sparse matrices, of which Q is a linear combination.
        coefficients: the differentiable weights of that combination.
        observe: gives the `Observation` for (points, d) inputs. The field's amplitude goes in that one's `scale`.
        log_determinant: gives log|Q|, differentiable, if there is a cheaper way than to factorise Q.
        remainder: the covariance of a further, independent part, which is zero at the points given to
            `Term.fields_at`. It is called with (x1, x2) for a matrix, and with (x1, None) for variances.
    """

    family: "SparseFamily"
    coefficients: Tensor
    observe: Callable[[Tensor], Observation]
    log_determinant: Callable[[], Tensor] | None = None
    remainder: Callable[[Tensor, Tensor | None], Tensor] | None = None

    def log_precision(self) -> Tensor:
        """log|Q|, differentiable."""
        if self.log_determinant is None:
            return self.family.log_determinant(self.coefficients)
        return self.log_determinant()

    def scaled(self, std: Tensor, select: Callable[[Tensor], Tensor] = lambda x: x) -> "MarkovField":
        """This field times a 0-d `std`. The result takes wider inputs, from which `select` picks this field's."""
        own_remainder = self.remainder

        def observe(x: Tensor) -> Observation:
            own = self.observe(select(x))
            return Observation(own.matrix, std if own.scale is None else own.scale * std)

        def remainder(x1: Tensor, x2: Tensor | None) -> Tensor:
            assert own_remainder is not None
            return std.square() * own_remainder(select(x1), None if x2 is None else select(x2))

        return replace(self, observe=observe, remainder=None if own_remainder is None else remainder)


def design_of(fields: Sequence[MarkovField], x: Tensor) -> "Design":
    """The (points, variables of all fields) matrix that gives the sum of the fields at (points, d) inputs."""
    from gpgraph.linalg.latent import Design

    seen = [field.observe(x) for field in fields]
    return Design.side_by_side([each.matrix for each in seen], [each.scale for each in seen])


def _at_nodes(graph: Graph, nodes: Nodes, scales: Scales | None) -> Callable[[Tensor], Observation]:
    """`observe` for a field with one variable per node: each point reads the variable of its node."""

    def observe(x: Tensor) -> Observation:
        rows = nodes(x)
        count = len(rows)
        one_per_row = sp.csr_array((np.ones(count), rows.numpy(), np.arange(count + 1)), shape=(count, len(graph)))
        return Observation(one_per_row, scales(rows) if scales else None)

    return observe


def white_field(graph: Graph, nodes: Nodes, scales: Scales | None = None) -> MarkovField:
    """Independent standard normal variables at the nodes, times `scales`. They cost almost nothing."""
    from gpgraph.linalg.sparse import SparseFamily

    family = graph.cached("white family", lambda: SparseFamily([sp.eye_array(len(graph))]))
    one = torch.ones(1, dtype=torch.float64)
    return MarkovField(family, one, _at_nodes(graph, nodes, scales), lambda: one.new_zeros(()))


def polynomial_field(
    graph: Graph, normalized: bool, coefficients: Tensor, nodes: Nodes, scales: Scales | None = None
) -> MarkovField:
    """The field with precision Σ coefficients[k] L^k, times `scales`. The polynomial must be positive on [0, λ_max]."""
    from gpgraph.linalg.sparse import Pencil

    family = Pencil.of(graph, normalized, len(coefficients) - 1)
    return MarkovField(family, coefficients, _at_nodes(graph, nodes, scales))


def resolvent_field(
    graph: Graph, normalized: bool, factors: Sequence[tuple[Tensor, int]], nodes: Nodes, scales: Scales | None = None
) -> MarkovField:
    """The field with precision Π (L + shift I)^power over the (shift, power) in `factors`, times `scales`.

    Its log determinant needs only the factors of L + shift I, which are far sparser than that of the product.
    """
    factors = [(shift.reshape(1).cpu().double(), power) for shift, power in factors if power]
    if not factors:
        return white_field(graph, nodes, scales)
    coefficients = torch.ones(1, dtype=torch.float64)
    zero = torch.zeros(1, dtype=torch.float64)
    for shift, power in factors:
        for _ in range(power):  # multiply the polynomial by (L + shift I)
            coefficients = torch.cat([coefficients * shift, zero]) + torch.cat([zero, coefficients])

    def log_determinant() -> Tensor:
        parts = [power * shifted_log_determinant(graph, normalized, shift) for shift, power in factors]
        return torch.stack(parts).sum()

    return replace(polynomial_field(graph, normalized, coefficients, nodes, scales), log_determinant=log_determinant)


def shifted_log_determinant(graph: Graph, normalized: bool, shift: Tensor) -> Tensor:
    """log|L + shift I| for a (1,) shift, differentiable."""
    from gpgraph.linalg.sparse import Pencil

    return Pencil.of(graph, normalized, 1).log_determinant(torch.cat([shift, torch.ones_like(shift)]))


def intrinsic_field(graph: Graph, nodes: Nodes, scales: Scales | None = None) -> MarkovField:
    """The intrinsic autoregression of Besag (1974), times `scales`. Its covariance is the pseudo-inverse of D - W.

    It sums to zero in each component, exactly, and so is zero at an isolated node.
    """
    from gpgraph.linalg.intrinsic import Intrinsic

    intrinsic = Intrinsic.of(graph)

    def observe(x: Tensor) -> Observation:
        rows = nodes(x)
        return Observation(intrinsic.basis[rows.numpy()], scales(rows) if scales else None)

    one = torch.ones(1, dtype=torch.float64)
    return MarkovField(intrinsic.family, one, observe, lambda: one.new_tensor(intrinsic.log_determinant))


def intrinsic_variances(graph: Graph) -> np.ndarray:
    """The (nodes,) variances of `intrinsic_field`, before any scaling."""
    from gpgraph.linalg.intrinsic import Intrinsic

    return Intrinsic.of(graph).variances
