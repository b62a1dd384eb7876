"""A Markov model restricted to a few patches of its graph: cheap to fit, and a good start for the whole."""

import numpy as np
import torch
from gpytorch.kernels import ScaleKernel
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from gpgraph._hyperparameters import Slot
from gpgraph.errors import NumericalError
from gpgraph.graphs import Graph
from gpgraph.inference.objective import Objective
from gpgraph.kernels import GraphMaternKernel, IdentityKernel, LaplacianSpectralKernel
from gpgraph.kernels.terms import summands
from gpgraph.linalg.spectral import spectral_measure
from gpgraph.models.markov import MarkovGraphGP, field_terms

_PATCH_NODES = 4000  # enough that most of a patch lies several lengthscales from its edge
_LEAST_SHARE = 1 / 25  # of a huge graph's nodes
_FEWEST_READINGS = 300  # fewer say too little about the hyperparameters


def on_patches(model: MarkovGraphGP, least_nodes: int) -> MarkovGraphGP | None:
    """A copy of the model on the nodes nearest to a few of the readings.

    Args:
        model: its fields must all be made from one graph.
        least_nodes: the size of the smallest graph for which this pays. The patches have a third as many nodes.

    Returns:
        The copy, or None if it would not be much smaller and still informative.
    """
    terms = field_terms(model.covar_module)
    if not all(isinstance(term, LaplacianSpectralKernel | IdentityKernel) and not term.has_basis for term in terms):
        return None
    graph = terms[0].graph
    if len(graph) < least_nodes or any(term.graph is not graph for term in terms):
        return None
    read = [
        part.kernel.node_numbers(part.select(model.train_x)) for part in summands(model.covar_module) if part.has_fields
    ]
    if not all(torch.equal(read[0], rows) for rows in read):
        return None
    rows = read[0].numpy()
    size = max(least_nodes // 3, int(len(graph) * _LEAST_SHARE))
    seeds = np.random.RandomState(0).choice(rows, max(1, size // _PATCH_NODES))
    members = _nearest(graph, np.unique(seeds), size)
    inside = torch.from_numpy(np.isin(rows, members))
    basis = model.basis[inside]
    if len(basis) < _FEWEST_READINGS or torch.linalg.matrix_rank(basis) < basis.shape[1]:
        return None
    small = model.with_readings(inside)
    if small is None:
        return None
    patches = Graph(graph.adjacency[members][:, members])
    renumbering = torch.from_numpy(np.searchsorted(members, np.arange(len(graph))))
    for term in field_terms(small.covar_module):
        term.graph = patches
        term._renumbering = renumbering
        if isinstance(term, LaplacianSpectralKernel):  # the normalisation is undone afterwards, so a rough one will do
            spectral_measure(patches, term.laplacian == "normalized", probes=1)
    return small


def _nearest(graph: Graph, seeds: np.ndarray, count: int) -> np.ndarray:
    """The `count` nodes that are fewest edges from a seed, topped up with whole components if too few are in reach."""
    hops = dijkstra(graph.adjacency, indices=seeds, unweighted=True, min_only=True)
    if np.isfinite(hops).sum() < count:
        hops = np.where(np.isfinite(hops), -1.0, graph.components)
    return np.sort(np.argpartition(hops, count)[:count])


def start_from_patches(small: MarkovGraphGP, model: MarkovGraphGP) -> Tensor | None:
    """Give `model` the hyperparameters of its copy `small`, restated for the whole graph.

    Returns:
        A guess at the inverse Hessian of the whole model's objective, or None if there is none to be had.
    """
    model.load_state_dict(small.state_dict())
    for there, here in zip(small.modules(), model.modules(), strict=True):
        if isinstance(here, GraphMaternKernel) and here.method != there.method:  # ν was held at its limit
            here.use(there.method)
        scales_field = isinstance(here, ScaleKernel) and isinstance(here.base_kernel, LaplacianSpectralKernel)
        if scales_field and here.raw_outputscale.requires_grad and here.base_kernel.has_fields:
            # The two graphs normalise the same spectrum differently.
            zero = torch.zeros(1, dtype=torch.float64)
            amplitude = Slot(here, "outputscale")
            amplitude.set(amplitude.get() * there.base_kernel.density(zero) / here.base_kernel.density(zero))
    objective = Objective(small)
    try:
        return objective.covariance(objective.start()) * len(small.train_y) / len(model.train_y)
    except (NumericalError, RuntimeError):  # at the edge of conditioning, or with nothing to fit
        return None
