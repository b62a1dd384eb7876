"""Learning hyperparameters on patches of a large graph.

A copy of a model on a few patches is cheap to fit. Unlike a random sample of the readings, patches keep neighbours
together, and so can tell noise from a rough field. The copy's hyperparameters are either final, as in the additive
model, or the start of a short fit on the whole graph. In the second case the fit on patches is called a rehearsal.
"""

from typing import TypeVar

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
from gpgraph.models.exact import ExactGraphGP
from gpgraph.models.markov import MarkovGraphGP, field_terms

Model = TypeVar("Model", bound=ExactGraphGP)

_PATCH_NODES = 4000  # enough that most of a patch lies several lengthscales from its edge
_LEAST_SHARE = 1 / 25  # of a huge graph's nodes
_FEWEST_READINGS = 300  # fewer say too little about the hyperparameters
_DEPENDENT = 1e-6  # a direction of the trend this much smaller than the largest is rounding error


def patch_nodes(
    graph: Graph, centres: np.ndarray, weights: np.ndarray, total: int, random: np.random.RandomState
) -> np.ndarray:
    """The nodes that are fewest edges from any of a few centres.

    Args:
        graph: the whole graph.
        centres: the numbers of the nodes that the patches grow from.
        weights: the (nodes,) amount that each node counts for, such as 1 or its number of readings.
        total: the patches grow until their weights sum to this.
        random: breaks ties.

    Returns:
        The sorted node numbers.
    """
    hops = dijkstra(graph.adjacency, indices=centres, unweighted=True, min_only=True)
    # Components that hold no centre come last, each whole, in a random order. Ties are broken at random too.
    component_ranks = random.permutation(graph.components.max() + 1)[graph.components]
    ranks = np.where(np.isinf(hops), len(graph) + component_ranks, hops)
    order = np.argsort(ranks + random.random_sample(len(graph)))
    count = weights[order].cumsum().searchsorted(total) + 1
    return np.sort(order[:count])


def copy_on_readings(model: Model, kept: np.ndarray) -> Model | None:
    """An independent copy with only the readings in the mask `kept`, or None if its noise cannot be restricted."""
    small = model.with_readings(torch.from_numpy(kept))
    if small is not None and small.basis.shape[1] and not kept.all():
        # A category may have no reading on the patches, so the trend gets independent columns with the same span.
        vectors, sizes, _ = torch.linalg.svd(small.basis, full_matrices=False)
        small.basis = vectors[:, sizes > _DEPENDENT * sizes[0]] * len(vectors) ** 0.5
    return small


def move_to_subgraph(small: MarkovGraphGP, graph: Graph, members: np.ndarray) -> None:
    """Put the model's fields on the subgraph of `members`. Its inputs keep their node numbers in the whole graph."""
    subgraph = Graph(graph.adjacency[members][:, members])
    renumbering = torch.from_numpy(np.searchsorted(members, np.arange(len(graph))))
    for term in field_terms(small.covar_module):
        term.graph = subgraph
        term._renumbering = renumbering


@torch.no_grad()
def restate_amplitudes(small: ExactGraphGP, model: ExactGraphGP) -> None:
    """Correct amplitudes that `model` has copied from `small`: two graphs normalise the same spectrum differently."""
    eigenvalue = torch.zeros(1, dtype=torch.float64)  # the ratio of the two spectra is the same at every eigenvalue
    for there, here in zip(small.modules(), model.modules(), strict=True):
        if not (isinstance(here, ScaleKernel) and here.raw_outputscale.requires_grad):
            continue
        field = here.base_kernel
        if isinstance(field, LaplacianSpectralKernel) and field.graph is not there.base_kernel.graph:
            ratio = there.base_kernel.density(eigenvalue) / field.density(eigenvalue)
            amplitude = Slot(here, "outputscale")
            amplitude.set(amplitude.get() * ratio.squeeze())


def inverse_hessian(small: ExactGraphGP, model: ExactGraphGP, step: float = 1e-4) -> Tensor | None:
    """A guess at the inverse Hessian of `model`'s objective, from differences of this size on its fitted copy.

    It is None if the copy is too ill-conditioned, or has nothing to fit.
    """
    objective = Objective(small)
    try:
        return objective.covariance(objective.start(), step) * len(small.train_y) / len(model.train_y)
    except (NumericalError, RuntimeError):
        return None


def on_patches(model: MarkovGraphGP, least_nodes: int) -> MarkovGraphGP | None:
    """A copy of a Markov model on which to rehearse its fit.

    Args:
        model: the model on the whole graph.
        least_nodes: the size of the smallest graph for which this pays. The patches have at least a third as many.

    Returns:
        The copy. None if the graph is small, if the patches hold few readings, or if the fields cannot be moved.
    """
    terms = field_terms(model.covar_module)
    if not all(isinstance(term, LaplacianSpectralKernel | IdentityKernel) and not term.has_basis for term in terms):
        return None
    graph = terms[0].graph
    if len(graph) < least_nodes or any(term.graph is not graph for term in terms):
        return None
    fields = [part for part in summands(model.covar_module) if part.has_fields]
    rows, *others = [part.kernel.node_numbers(part.select(model.train_x)).numpy() for part in fields]
    if not all(np.array_equal(rows, other) for other in others):  # the fields read different columns
        return None

    size = max(least_nodes // 3, int(len(graph) * _LEAST_SHARE))
    random = np.random.RandomState(0)
    centres = np.unique(random.choice(rows, max(1, size // _PATCH_NODES)))
    members = patch_nodes(graph, centres, np.ones(len(graph)), size, random)
    kept = np.isin(rows, members)
    small = copy_on_readings(model, kept) if kept.sum() >= _FEWEST_READINGS else None
    if small is None:
        return None
    spectral = [term for term in field_terms(small.covar_module) if isinstance(term, LaplacianSpectralKernel)]
    for term in spectral:  # patches of a connected graph are not islands, and must not be rescaled like islands
        term.scale_components = term.scales_components
    move_to_subgraph(small, graph, members)
    for term in spectral:  # the normalisation is undone afterwards, so a rough estimate of it is cached first
        spectral_measure(term.graph, term.laplacian == "normalized", probes=1)
    return small


def start_from_patches(small: MarkovGraphGP, model: MarkovGraphGP) -> Tensor | None:
    """Give `model` the hyperparameters of its rehearsed copy `small`, and return `inverse_hessian`."""
    model.load_state_dict(small.state_dict())
    for there, here in zip(small.modules(), model.modules(), strict=True):
        if isinstance(here, GraphMaternKernel) and here.method != there.method:  # ν was held at its limit
            here.use(there.method)
    restate_amplitudes(small, model)
    return inverse_hessian(small, model)
