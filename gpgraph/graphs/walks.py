"""Random walks on directed graphs, in the forms that Xu, Dyer and Owen (2010) use."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gpgraph.errors import InputError, check_range
from gpgraph.graphs.graph import Graph, inverse_or_zero

_USUAL_TELEPORT = 0.15  # as in PageRank


@dataclass(frozen=True)
class Similarity:
    """The symmetric matrix s_ij = links_ij + background_i + background_j, which is dense but is stored sparsely.

    Attributes:
        links: (n, n) the part that follows the edges.
        background: (n,) the part that comes from jumps to a uniform node.
    """

    links: sp.csr_array
    background: np.ndarray

    def at(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """s_ij for each pair of a row and a column."""
        return np.asarray(self.links[rows, cols]).ravel() + self.background[rows] + self.background[cols]

    def toarray(self) -> np.ndarray:
        """The dense (n, n) matrix."""
        return self.links.toarray() + self.background[:, None] + self.background


def random_walk(graph: Graph, teleport: float | None = None) -> tuple[np.ndarray, Similarity]:
    """The stationary distribution π, and the flows s_ij = π_i P_ij + π_j P_ji.

    Args:
        graph: the walk follows an edge with a probability in proportion to its weight, which gives the matrix P.
        teleport: the probability of jumping to a uniform node instead; a node with no way out always jumps. The
            default is 0 if every node can reach every other, and otherwise 0.15.

    Returns:
        (n,) π, and the flows.
    """
    n = graph.num_nodes
    out = graph.weights.sum(axis=1)
    irreducible = n > 1 and connected_components(graph.weights, connection="strong")[0] == 1
    if teleport is None:
        teleport = 0.0 if irreducible else _USUAL_TELEPORT
    check_range("teleport", teleport, 0.0, 1.0, closed=True)
    if teleport == 0 and not irreducible:
        raise InputError("Some nodes cannot reach others, so the walk needs teleport > 0; 0.15 is usual.")
    follow = sp.csr_array(sp.diags_array((1 - teleport) * inverse_or_zero(out)) @ graph.weights)
    if teleport > 0:
        stationary = term = np.ones(n)
        while term.max() > 1e-15:  # the Neumann series of (I - followᵀ)⁻¹ 1
            term = follow.T @ term
            stationary = stationary + term
    elif graph.directed:  # solve (I - Pᵀ) π = 0 with the first entry fixed at 1
        system = sp.csc_array(sp.eye_array(n) - follow.T)
        stationary = np.append(1.0, sp.linalg.spsolve(system[1:, 1:], -system[1:, [0]].toarray().ravel()))
    else:
        stationary = out
    stationary = stationary / stationary.sum()
    flow = sp.diags_array(stationary) @ follow
    return stationary, Similarity(sp.csr_array(flow + flow.T), stationary * np.where(out > 0, teleport, 1.0) / n)


def hub_walk(weights: sp.csr_array) -> tuple[np.ndarray, sp.csr_array]:
    """π and the flows of the walk that follows a link forwards, then one backwards. Transpose for authorities."""
    total = weights.sum() or 1.0
    flow = weights @ sp.diags_array(inverse_or_zero(weights.sum(axis=0))) @ weights.T
    return weights.sum(axis=1) / total, sp.csr_array(2 * flow / total)
