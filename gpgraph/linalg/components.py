"""The mean of the diagonal of s(L) over each connected component of a graph."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gpgraph.graphs import Graph
from gpgraph.linalg.eigen import Eigenbasis
from gpgraph.linalg.spectral import EXACT_SPECTRUM_NODES, estimated_measure, probes_for, slices

_NEGLIGIBLE = 1e-20  # a share of an eigenvector's squared length that is only rounding error
_EXACT_WORK = 10 * EXACT_SPECTRUM_NODES**3  # the most that the exact eigenvalues of all components may cost together
_MOST_PROBED = 2_000_000  # nodes times probes, over all components
_CELLS_AT_ONCE = 4_000_000  # in a temporary dense array


@dataclass(frozen=True)
class ComponentMeasure:
    """Points and weights such that `weights @ s(points)` is the mean prior variance in each component.

    Attributes:
        points: (points,) eigenvalues, or the points of a quadrature rule that replaces them.
        weights: (components, points).
        largest: the number of the component with the most nodes.
    """

    points: Tensor
    weights: sp.csr_array
    largest: int

    @staticmethod
    def of(graph: Graph, normalized: bool, basis: Eigenbasis | None) -> "ComponentMeasure":
        """The graph's measure, which it keeps. With a `basis` it is exact; otherwise large components are estimated."""
        if basis is None:
            return graph.cached(("component measure", normalized), lambda: _without_eigenvectors(graph, normalized))
        return graph.cached(("component measure", normalized, len(basis.values)), lambda: _from_basis(graph, basis))

    @cached_property
    def _entries(self) -> sp.coo_array:
        return self.weights.tocoo()

    @property
    def of_largest(self) -> tuple[Tensor, Tensor]:
        """The points and weights of the largest component alone."""
        row = slice(*self.weights.indptr[self.largest : self.largest + 2])
        points = self.points.numpy()[self.weights.indices[row]]
        return torch.from_numpy(points), torch.from_numpy(self.weights.data[row])

    def means(self, density: Tensor) -> Tensor:
        """(*batch, components) from the (*batch, points) values of s."""
        entries = self._entries
        parts = density[..., entries.col] * torch.from_numpy(entries.data).to(density)
        components = torch.tensor(entries.row, dtype=torch.long, device=density.device)
        return density.new_zeros(*density.shape[:-1], entries.shape[0]).index_add(-1, components, parts)


def _from_basis(graph: Graph, basis: Eigenbasis) -> ComponentMeasure:
    sizes = np.bincount(graph.components)
    members = sp.csr_array((np.ones(len(graph)), (graph.components, np.arange(len(graph)))))
    columns = []
    for part in slices(len(basis.values), _CELLS_AT_ONCE // len(graph)):
        shares = members @ basis.vectors[:, part].square().numpy()
        columns.append(sp.csr_array(shares * (shares > _NEGLIGIBLE) / sizes[:, None]))
    return ComponentMeasure(basis.values, sp.csr_array(sp.hstack(columns)), int(sizes.argmax()))


def _without_eigenvectors(graph: Graph, normalized: bool) -> ComponentMeasure:
    """All the eigenvalues of small components, and stochastic Lanczos quadrature for large ones.

    Saved amplitudes are relative to this estimate, so its seeds and sizes are part of the file format.
    """
    sizes = np.bincount(graph.components)
    by_size = np.argsort(sizes, kind="stable")
    order = np.lexsort((graph.components, sizes[graph.components]))
    laplacian = sp.csr_array(graph.laplacian(normalized)[order][:, order])
    null = graph.null_space(normalized).sum(axis=1)[order]
    sorted_sizes = sizes[by_size]
    starts = np.append(0, np.cumsum(sorted_sizes))
    exact_size = min(EXACT_SPECTRUM_NODES, (_EXACT_WORK / len(graph)) ** 0.5)
    points = []
    weights = []
    owners = []
    first = 0
    while first < len(sizes):  # small components of one size are done together, and large ones singly
        size = int(sorted_sizes[first])
        of_this_size = int(np.searchsorted(sorted_sizes, size, side="right")) - first
        most_at_once = max(1, _CELLS_AT_ONCE // size**2) if size <= exact_size else 1
        last = first + min(of_this_size, most_at_once)
        nodes = slice(starts[first], starts[last])
        if size <= exact_size:
            found = _block_eigenvalues(laplacian[nodes, nodes], size)
            shares = np.full(len(found), 1 / size)
        else:
            probes = min(probes_for(size), max(1, _MOST_PROBED // len(graph)))
            found, shares = estimated_measure(laplacian[nodes, nodes], sp.csr_array(null[nodes, None]), probes)
        points.append(found)
        weights.append(shares)
        owners.append(np.repeat(by_size[first:last], len(found) // (last - first)))
        first = last
    distinct, place = np.unique(np.concatenate(points), return_inverse=True)
    matrix = sp.csr_array((np.concatenate(weights), (np.concatenate(owners), place)))
    return ComponentMeasure(torch.from_numpy(distinct), matrix, int(sizes.argmax()))


def _block_eigenvalues(laplacian: sp.csr_array, size: int) -> np.ndarray:
    """The eigenvalues of each connected (size, size) block on the diagonal, one block after another."""
    entries = laplacian.tocoo()
    blocks = np.zeros((laplacian.shape[0], size))
    blocks[entries.row, entries.col % size] = entries.data
    values = np.linalg.eigvalsh(blocks.reshape(-1, size, size))
    values[:, 0] = 0.0
    return values.ravel().clip(0)
