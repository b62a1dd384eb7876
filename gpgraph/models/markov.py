"""Exact regression at the cost of a sparse factorisation, for sums of Markov fields and basis columns."""

import math

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpgraph.errors import InputError
from gpgraph.kernels.evaluation import has_basis, unscaled
from gpgraph.kernels.terms import Term, summands
from gpgraph.models.exact import ExactGraphGP
from gpgraph.models.solvers import Solver
from gpgraph.models.sparse import MarkovSolver


def is_markov(kernel: Kernel) -> bool:
    """Whether the sparse solver takes this kernel: each summand offers fields or a basis, and one offers fields."""
    parts = summands(kernel)
    return any(part.has_fields for part in parts) and all(part.has_fields or has_basis(part.kernel) for part in parts)


def field_terms(kernel: Kernel) -> list[Term]:
    """The summands of a kernel that offer Markov fields."""
    return [part.kernel for part in summands(kernel) if part.has_fields]


@torch.no_grad()
def whole_orders(kernel: Kernel) -> dict[int, float]:
    """The log prior of each of ν = 1, 2 and 3 that a Matérn kernel's constraint and prior allow."""
    matern = unscaled(kernel)[0]
    prior = getattr(matern, "nu_prior", None)
    found = {}
    for nu in torch.arange(1, 4, dtype=torch.float64):
        if matern.raw_nu_constraint.check(nu) and (prior is None or prior.support.check(nu).all()):
            found[int(nu)] = 0.0 if prior is None else (prior.log_prob(nu).sum() + nu.log()).item()
    return {nu: weight for nu, weight in found.items() if math.isfinite(weight)}


class MarkovGraphGP(ExactGraphGP):
    """`ExactGraphGP` for large graphs whose factor stays sparse: roads, meshes, nearest neighbours.

    The kernel is a sum, scaled or not, of Matérn kernels, `IdentityKernel`s, other `Term`s and kernels of low rank.
    The model runs in float64 on the CPU. It switches each Matérn kernel with a whole ν to `method="factor"`, which
    holds ν fixed, and any other to `method="rational"`, which can learn it.

    Args:
        train_x: (readings, d) inputs, node numbers among them.
        train_y: (readings,) values.
        kernel: a sum of terms, with no batch shape.
        *args: `likelihood`, `trend` and `known_noise`, as for `ExactGraphGP`.
        **kwargs: the same, by name.

    Example:
        >>> import networkx as nx
        >>> from gpgraph import Graph, kernels
        >>> graph = Graph(nx.path_graph(5))
        >>> kernel = kernels.GraphMaternKernel(graph, nu=2) + kernels.IdentityKernel(graph)
        >>> model = MarkovGraphGP(graph.index([0, 4]), [0.0, 2.0], kernel, known_noise=torch.ones(2))
        >>> round(model(graph.index([2])).mean.item(), 6)
        1.0
    """

    def __init__(self, train_x: Tensor, train_y: Tensor, kernel: Kernel, *args: object, **kwargs: object) -> None:
        if not is_markov(kernel):
            raise InputError(
                "MarkovGraphGP needs a GraphMaternKernel or another term with a sparse precision, alone or in a sum "
                "of such terms and kernels of low rank: use ExactGraphGP."
            )
        for term in field_terms(kernel):
            term.use_fields()
        train_x = torch.as_tensor(train_x, dtype=torch.float64)
        train_y = torch.as_tensor(train_y, dtype=torch.float64)
        super().__init__(train_x, train_y, kernel, *args, **kwargs)  # type: ignore[arg-type]

    def solver(self) -> Solver:
        if self.train_x.dtype != torch.float64 or not self.train_x.is_cpu:
            raise InputError("MarkovGraphGP runs in float64 on the CPU: call .double().cpu().")
        return MarkovSolver(self.covar_module, self.train_x, self.noise)
