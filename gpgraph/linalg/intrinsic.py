"""The Gaussian whose covariance is the Laplacian's pseudo-inverse, as a field with a proper sparse precision."""

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import breadth_first_order

from gpgraph.graphs import Graph
from gpgraph.linalg.sparse import Pencil, SparseFamily


class Intrinsic:
    """Besag's intrinsic autoregression u ~ N(0, L⁺), written as u = T z, where z has the precision Tᵀ L T.

    The columns of T span the vectors that sum to zero in each component, so no constraint is left to impose. T is the
    incidence matrix of a spanning forest, so the precision is sparse.

    Args:
        graph: the graph, whose Laplacian is L.

    Attributes:
        basis: T, (nodes, nodes). The column of each component's first node is empty, and its variable has precision 1.
        family: its one matrix is the precision of z.
        log_determinant: of that precision.
        variances: (nodes,) the diagonal of the pseudo-inverse.
    """

    def __init__(self, graph: Graph) -> None:
        _, roots, sizes = np.unique(graph.components, return_index=True, return_counts=True)
        is_root = np.zeros(len(graph))
        is_root[roots] = 1.0
        self.basis = _forest_incidence(graph, roots)
        self.family = SparseFamily([self.basis.T @ graph.laplacian() @ self.basis + sp.diags_array(is_root)])

        # Tying one node of each component to zero makes L invertible, and leaves all contrasts as they were.
        tie = graph.typical_eigenvalue()
        tied = Pencil.of(graph, False, 1).factor(torch.tensor([0.0, 1.0]), torch.from_numpy(tie * is_root))
        log_tree_count = tied.log_determinant - len(roots) * np.log(tie)  # by Kirchhoff's theorem
        self.log_determinant = float(log_tree_count + 2 * np.log(sizes).sum())
        # L⁺ is the covariance of the tied field less its component's mean: Var(u - ū) = Var u - 2 Cov(u, ū) + Var ū.
        covariance_with_mean = tied.solve(1 / sizes[graph.components, None])[:, 0]
        variance_of_mean = np.bincount(graph.components, covariance_with_mean) / sizes
        self.variances = (tied.variances - 2 * covariance_with_mean + variance_of_mean[graph.components]).clip(0)
        self.variances[sizes[graph.components] == 1] = 0.0

    @staticmethod
    def of(graph: Graph) -> "Intrinsic":
        """The field for this graph, which is computed on first use and then kept with the graph."""
        return graph.cached("intrinsic", lambda: Intrinsic(graph))


def _forest_incidence(graph: Graph, roots: np.ndarray) -> sp.csr_array:
    """T: each column has +1 at a node and -1 at its parent in a breadth-first forest.

    Siblings are chained one after another, since a parent with many children would make Tᵀ L T dense.
    """
    # An extra node that links to every root lets one search cover all the components.
    n = len(graph)
    to_roots = sp.csr_array((np.ones(len(roots)), (np.zeros(len(roots), dtype=int), roots)), shape=(1, n))
    joined = sp.vstack([graph.adjacency, to_roots], format="csr")
    joined.resize((n + 1, n + 1))
    order, predecessors = breadth_first_order(joined, n)
    children = order[1 + len(roots) :]
    parents = predecessors[children]
    follows_sibling = np.flatnonzero(parents[1:] == parents[:-1]) + 1
    parents[follows_sibling] = children[follows_sibling - 1]
    signs = np.repeat([1.0, -1.0], len(children))
    return sp.csr_array((signs, (np.append(children, parents), np.tile(children, 2))), shape=(n, n))
