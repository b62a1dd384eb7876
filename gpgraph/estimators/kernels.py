"""Kernels by name, and a user's own kernel made ready to fit."""

import copy
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from gpytorch.kernels import AdditiveKernel, Kernel, LinearKernel, ScaleKernel
from scipy.sparse.csgraph import dijkstra

from gpgraph import kernels
from gpgraph._hyperparameters import Slot, positive
from gpgraph.errors import InputError, check_choice
from gpgraph.graphs import Graph
from gpgraph.kernels.base import NodeKernel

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
}


def make_kernel(
    kernel: str | Kernel, graph: Graph, laplacian: str | None = None, preferred: str | None = None
) -> Kernel:
    """A float64 kernel from a name, or a copy of an instance. `preferred` is the Laplacian to use if none is given."""
    if isinstance(kernel, Kernel):
        if laplacian is not None:
            raise InputError("laplacian= applies to kernels given by name: set it on the kernel itself.")
        for part in kernel.modules():
            own = getattr(part, "graph", None)
            if isinstance(part, NodeKernel) and not (
                own.nodes.equals(graph.nodes) if own else part.num_nodes == len(graph)
            ):
                raise InputError(
                    f"The {type(part).__name__} has other nodes, or another order: build it on this graph."
                )
        if kernel.batch_shape:
            raise InputError("Estimators take a kernel with no batch shape.")
        return copy.deepcopy(kernel).double()
    name = kernel.lower().replace("_", "-").replace("é", "e") if isinstance(kernel, str) else kernel
    check_choice("kernel", name, KERNELS)
    if name == "autocorrelation":
        if laplacian is not None:
            raise InputError("The autocorrelation kernel uses no Laplacian: leave laplacian out.")
        return KERNELS[name](graph).double()
    laplacian = laplacian or preferred
    return KERNELS[name](graph, **({"laplacian": laplacian} if laplacian else {})).double()


def make_kernels(given: Sequence[str | Kernel], graph: Graph) -> list[Kernel]:
    """`make_kernel` for each member of a dictionary."""
    if isinstance(given, str | Kernel) or not len(given):
        raise InputError("A dictionary of kernels must be a list with at least one kernel.")
    return [make_kernel(kernel, graph) for kernel in given]


def reach(graph: Graph, rows: np.ndarray) -> float:
    """By how much a default lengthscale must grow to span the typical gap between the observed nodes `rows`.

    Where it does not, the likelihood is flat in the lengthscale, and a fit stays at a constant.
    """
    if not 1 < len(rows := np.unique(rows)) < len(graph) / 5:
        return 1.0
    hops, _, nearest = dijkstra(graph.adjacency, indices=rows, unweighted=True, min_only=True, return_predecessors=True)
    a, b = graph.adjacency.nonzero()
    border, gaps = nearest[a] != nearest[b], np.full(len(graph), np.inf)
    np.minimum.at(gaps, nearest[a[border]], hops[a[border]] + hops[b[border]] + 1)
    return max(1.0, (2 * float(np.median(gaps[np.isfinite(gaps)])) - 3) / 5) if border.any() else 1.0


def widen(kernel: Kernel, factor: float) -> None:
    """Multiply the starting lengthscale of a kernel made from a name."""
    if kernel.has_lengthscale and factor > 1:
        # A polynomial's degree grows with the lengthscale.
        kernel.lengthscale = kernel.lengthscale * (min(factor, 4.0) if kernel.method == "chebyshev" else factor)


def diffusion_dictionary(graph: Graph, factor: float) -> list[Kernel]:
    """Diffusion kernels that reach from a fraction of an edge to about sixteen, all times `factor`."""
    unit = factor * graph.typical_eigenvalue() ** -0.5
    return [kernels.DiffusionKernel(graph, lengthscale=hops * unit) for hops in (0.5, 1, 2, 4, 8, 16)]


def scaled(kernel: Kernel, amplitude: float = 1.0) -> Kernel:
    """`kernel` under a learnable amplitude that starts at `amplitude`."""
    result = ScaleKernel(kernel, outputscale_constraint=positive()).double()
    Slot(result, "outputscale").set(amplitude)
    return result


def with_amplitude(kernel: Kernel, amplitude: float = 1.0) -> Kernel:
    """As `scaled`, unless the kernel has amplitudes of its own."""
    return kernel if any(isinstance(part, ScaleKernel) for part in kernel.modules()) else scaled(kernel, amplitude)


def with_nugget(kernel: Kernel, graph: Graph, amplitude: float) -> Kernel:
    """`kernel` plus independent variation at each node."""
    return AdditiveKernel(kernel, scaled(kernels.IdentityKernel(graph), amplitude)).double()


def with_covariates(kernel: Kernel, count: int) -> Kernel:
    """`kernel` plus a linear kernel on `count` covariates, unless it picks its own columns."""
    if not count or _picks(kernel):
        return kernel
    linear = LinearKernel(active_dims=list(range(1, count + 1)), variance_constraint=positive()).double()
    Slot(linear, "variance").set(0.5 / count)
    on_nodes = with_amplitude(kernel)
    on_nodes.active_dims = torch.tensor([0])
    return AdditiveKernel(on_nodes, linear)


def _picks(kernel: Kernel) -> list[torch.Tensor]:
    return [part.active_dims for part in kernel.modules() if isinstance(part, Kernel) and part.active_dims is not None]


def kernel_inputs(kernel: Kernel, coordinates: np.ndarray, features: np.ndarray) -> torch.Tensor:
    """Node numbers, followed by the standardised covariates if some part of the kernel picks columns."""
    x = torch.tensor(coordinates, dtype=torch.float64).reshape(len(coordinates), -1)
    last = max((int(pick.max()) for pick in _picks(kernel)), default=0)
    if last >= x.shape[1] + features.shape[1]:
        raise InputError(f"The kernel's active_dims use column {last}, but X has only {features.shape[1]} covariates.")
    return torch.cat([x, torch.tensor(features)], dim=1) if last >= x.shape[1] else x
