"""Kernels by name, and a user's own kernel made ready to fit."""

import copy
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from gpytorch.kernels import AdditiveKernel, Kernel, LinearKernel, ScaleKernel
from gpytorch.priors import GammaPrior
from scipy.sparse.csgraph import dijkstra

from gpgraph import kernels
from gpgraph._hyperparameters import Slot, positive
from gpgraph.data.locations import Domain, Points
from gpgraph.errors import InputError, check_choice
from gpgraph.graphs import Graph, MetricGraph
from gpgraph.graphs.segments import typical_gap
from gpgraph.kernels.base import NodeKernel
from gpgraph.kernels.bym2 import BetaPrior, BYM2Kernel
from gpgraph.kernels.whittle import WhittleMaternKernel

KERNELS: dict[str, Callable[..., Kernel]] = {
    "matern": kernels.GraphMaternKernel,
    "diffusion": kernels.DiffusionKernel,
    "random-walk": kernels.RandomWalkKernel,
    "inverse-cosine": kernels.InverseCosineKernel,
    "regularized-laplacian": kernels.RegularizedLaplacianKernel,
    "bandlimited": kernels.BandlimitedKernel,
    "band-reject": kernels.BandRejectKernel,
    "polynomial": partial(kernels.GraphFilterKernel, filter="polynomial"),
    "autocorrelation": kernels.NetworkAutocorrelationKernel,
    "bym2": BYM2Kernel,
}
_FIXED_LAPLACIAN = ("autocorrelation", "bym2")
_ALONG_EDGES = {"matern": None, "auto": None, "matern-1/2": 1, "matern-3/2": 2}  # α; None lets the fit choose
_GAPS_PER_LENGTHSCALE = 5  # at the start of a fit; with far fewer, the likelihood is flat in the lengthscale
_NODES_PER_READING = 5  # with at most this many nodes for each reading, the default lengthscale spans the gaps
_MOST_CHEBYSHEV_WIDENING = 4.0  # a Chebyshev polynomial's degree grows with the lengthscale
_DICTIONARY_HOPS = (0.5, 1, 2, 4, 8, 16)


def is_auto(kernel: str | Kernel) -> bool:
    """Whether an estimator's `kernel` argument asks for the additive model."""
    return isinstance(kernel, str) and kernel.lower() == "auto"


def make_kernel(
    kernel: str | Kernel, graph: Domain, laplacian: str | None = None, preferred: str | None = None
) -> Kernel:
    """A float64 kernel from a name, or a copy of a user's own.

    Args:
        kernel: the name or the kernel.
        graph: the graph that it must be on.
        laplacian: the one that the user asked for. It is refused where the kernel has no such choice.
        preferred: the Laplacian to use where there is a choice and the user has made none.

    Returns:
        The kernel, with no amplitude added.
    """
    if isinstance(kernel, Kernel):
        if laplacian is not None:
            raise InputError("laplacian= applies to kernels given by name: set it on the kernel itself.")
        for part in kernel.modules():
            _check_built_on(part, graph)
        if kernel.batch_shape:
            raise InputError("Estimators take a kernel with no batch shape.")
        return copy.deepcopy(kernel).double()
    name = kernel.lower().replace("_", "-").replace("é", "e") if isinstance(kernel, str) else kernel
    if isinstance(graph, MetricGraph):
        check_choice("on a MetricGraph, kernel", name, _ALONG_EDGES)
        if laplacian is not None:
            raise InputError("A field along edges has no choice of Laplacian: leave laplacian out.")
        return WhittleMaternKernel(graph, _ALONG_EDGES[name]).double()
    check_choice("kernel", name, KERNELS)
    if name in _FIXED_LAPLACIAN:
        if laplacian is not None:
            raise InputError(f"The {name} kernel has no choice of Laplacian: leave laplacian out.")
        return KERNELS[name](graph).double()
    laplacian = laplacian or preferred
    options = {"laplacian": laplacian} if laplacian else {}
    return KERNELS[name](graph, scale_components=True, **options).double()


def _check_built_on(part: torch.nn.Module, graph: Domain) -> None:
    name = type(part).__name__
    if isinstance(part, WhittleMaternKernel):
        own = part.network
        if not (isinstance(graph, MetricGraph) and own.edges.equals(graph.edges) and (own.ends == graph.ends).all()):
            raise InputError(f"The {name} is on another network: give the estimator the same MetricGraph.")
    elif isinstance(part, NodeKernel):
        if isinstance(graph, MetricGraph):
            raise InputError(f"A {name} is for the nodes of a Graph: on a MetricGraph, use WhittleMaternKernel.")
        own_graph = getattr(part, "graph", None)
        if not (own_graph.nodes.equals(graph.nodes) if own_graph else part.num_nodes == len(graph)):
            raise InputError(f"The {name} has other nodes, or another order: build it on this graph.")


def make_kernels(given: Sequence[str | Kernel], graph: Graph) -> list[Kernel]:
    """`make_kernel` for each of a list of kernels, which the multi-kernel papers call a dictionary."""
    if isinstance(given, str | Kernel) or not len(given):
        raise InputError("A dictionary of kernels must be a list with at least one kernel.")
    return [make_kernel(kernel, graph) for kernel in given]


def reach(graph: Graph, rows: np.ndarray) -> float:
    """By how much a default lengthscale must grow to span the typical gap between the observed nodes `rows`.

    Where it does not, the likelihood is flat in the lengthscale, and a fit stays at a constant.
    """
    rows = np.unique(rows)
    if not 1 < len(rows) < len(graph) / _NODES_PER_READING:
        return 1.0
    hops, _, nearest = dijkstra(graph.adjacency, indices=rows, unweighted=True, min_only=True, return_predecessors=True)
    # An edge whose ends have different nearest readings lies on a path between those two readings.
    sources, targets = graph.adjacency.nonzero()
    is_border = nearest[sources] != nearest[targets]
    if not is_border.any():
        return 1.0
    sources = sources[is_border]
    targets = targets[is_border]
    gaps = np.full(len(graph), np.inf)  # from each reading to the nearest other, in edges
    np.minimum.at(gaps, nearest[sources], hops[sources] + 1 + hops[targets])
    typical = float(np.median(gaps[np.isfinite(gaps)]))
    # The default lengthscale spans four edges. Each further edge adds 0.4 times the default.
    return max(1.0, (2 * typical - 3) / 5)


def widen(kernel: Kernel, factor: float) -> None:
    """Multiply the starting lengthscale of a kernel made from a name."""
    if kernel.has_lengthscale and factor > 1:
        if kernel.method == "chebyshev":
            factor = min(factor, _MOST_CHEBYSHEV_WIDENING)
        kernel.lengthscale = kernel.lengthscale * factor


def span_gaps(kernel: Kernel, observed: Points) -> None:
    """Start the lengthscale of a kernel made from a name where it reaches from one reading to the next."""
    graph = observed.graph
    if isinstance(graph, MetricGraph):
        kernel.lengthscale = _GAPS_PER_LENGTHSCALE * typical_gap(graph, observed.rows, observed.coordinates[:, 1])
    else:
        widen(kernel, reach(graph, observed.rows))


def diffusion_dictionary(graph: Graph, factor: float) -> list[Kernel]:
    """Diffusion kernels that reach from a fraction of an edge to about sixteen, all times `factor`."""
    unit = factor * graph.typical_eigenvalue() ** -0.5
    return [kernels.DiffusionKernel(graph, lengthscale=hops * unit) for hops in _DICTIONARY_HOPS]


def scaled(kernel: Kernel, amplitude: float = 1.0) -> Kernel:
    """`kernel` under a learnable amplitude that starts at `amplitude`."""
    result = ScaleKernel(kernel, outputscale_constraint=positive()).double()
    Slot(result, "outputscale").set(amplitude)
    return result


def with_amplitude(kernel: Kernel, amplitude: float = 1.0) -> Kernel:
    """As `scaled`, unless the kernel has amplitudes of its own.

    BYM2 gets its usual priors (Morris et al., 2019): Beta(½, ½) on ρ, and a half-normal on σ whose scale is the start.
    """
    for part in kernel.modules():
        if isinstance(part, BYM2Kernel) and not hasattr(part, "rho_prior"):
            Slot(part, "rho").set_prior(BetaPrior(0.5, 0.5))
    if any(isinstance(part, ScaleKernel) for part in kernel.modules()):
        return kernel
    result = scaled(kernel, amplitude)
    if isinstance(kernel, BYM2Kernel):
        Slot(result, "outputscale").set_prior(GammaPrior(0.5, 0.5 / amplitude).double())
    return result


def with_nugget(kernel: Kernel, graph: Graph, amplitude: float) -> Kernel:
    """`kernel` plus independent variation at each node."""
    return AdditiveKernel(kernel, scaled(kernels.IdentityKernel(graph), amplitude)).double()


def with_covariates(kernel: Kernel, count: int) -> Kernel:
    """`kernel` plus a linear kernel on `count` covariates, unless it picks its own columns."""
    if not count or _active_dims(kernel):
        return kernel
    on_nodes = with_amplitude(kernel)
    on_nodes.active_dims = torch.tensor([0])
    return AdditiveKernel(on_nodes, linear_on_covariates(count, 0.5))


def linear_on_covariates(count: int, variance: float) -> Kernel:
    """A linear kernel on the `count` standardised covariates after the node's column, starting at this variance."""
    linear = LinearKernel(active_dims=list(range(1, count + 1)), variance_constraint=positive()).double()
    Slot(linear, "variance").set(variance / count)
    return linear


def _active_dims(kernel: Kernel) -> list[torch.Tensor]:
    return [part.active_dims for part in kernel.modules() if isinstance(part, Kernel) and part.active_dims is not None]


def kernel_inputs(kernel: Kernel, coordinates: np.ndarray, covariates: np.ndarray) -> torch.Tensor:
    """The points' coordinates, followed by the standardised covariates if some part of the kernel picks columns."""
    x = torch.tensor(coordinates, dtype=torch.float64).reshape(len(coordinates), -1)
    last = max((int(columns.max()) for columns in _active_dims(kernel)), default=0)
    if last < x.shape[1]:
        return x
    count = covariates.shape[1]
    if last >= x.shape[1] + count:
        raise InputError(f"The kernel's active_dims use column {last}, but X has only {count} covariates.")
    return torch.cat([x, torch.tensor(covariates)], dim=1)
