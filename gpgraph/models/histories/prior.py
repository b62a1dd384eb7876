"""What the graph says before any reading: how alike two nodes are, and which nodes belong together."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import nnls
from scipy.sparse.linalg import splu

from gpgraph.graphs import Graph

WHOLE_NETWORK = 320  # up to this many read nodes share one autoregression, whose cost grows with their cube
_PATCH_CORE = 96  # the most nodes that one patch of a larger network predicts
_PATCH_HALO = 40  # the nodes around them whose readings it also uses
_SHIFT = 0.1  # added to the Laplacian, in units of a typical degree. It gives a range of a few edges
_DENSE_SHARE = 0.02  # if more than this share of all pairs are edges, a sparse factor would fill in
_COLUMNS_AT_ONCE = 256  # of the covariance, solved from a sparse factor
_MOST_SHARED = 0.995  # the largest share of a node's variance that a mixture may share with other nodes
POWERS = (0, 1, 3, 9, 27, 81)  # elementwise powers of a correlation matrix are correlation matrices of shorter range


def graph_correlation(graph: Graph) -> np.ndarray:
    """The (nodes, nodes) correlation of the graph Matérn field with smoothness 2 (Borovitskiy et al., 2021)."""
    size = len(graph)
    operator = graph.laplacian() / graph.typical_eigenvalue() + _SHIFT * sp.eye_array(size)
    if operator.nnz > _DENSE_SHARE * size**2:
        root = cho_solve(cho_factor(operator.toarray()), np.eye(size), overwrite_b=True)
        covariance = root.T @ root
    else:
        factor = splu(sp.csc_matrix(operator), permc_spec="MMD_AT_PLUS_A")
        covariance = np.empty((size, size))
        for start in range(0, size, _COLUMNS_AT_ONCE):
            columns = np.eye(size, min(_COLUMNS_AT_ONCE, size - start), k=-start)
            covariance[start : start + _COLUMNS_AT_ONCE] = factor.solve(factor.solve(columns)).T
    scale = np.sqrt(np.diag(covariance))
    covariance /= scale
    covariance /= scale[:, None]
    return np.clip(covariance, 0.0, 1.0, out=covariance)


def mixture_weights(correlation: np.ndarray, target: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Non-negative weights on the `POWERS` of the graph's correlations whose sum is closest to `target`.

    Args:
        correlation: (pairs,), the graph's correlation for pairs of different nodes.
        target: (pairs,), the correlation that the data show.
        weights: (pairs,), of each pair in the sum of squares.

    Returns:
        (len(POWERS),). The sum is below 1; the rest is the share of each node's own variation.
    """
    if not len(target) or not weights.any():
        return np.zeros(len(POWERS))
    root = np.sqrt(weights / weights.sum())
    design = root[:, None] * correlation[:, None] ** np.array(POWERS)
    ridge = 0.01 * np.eye(len(POWERS))  # powers that vanish at every pair would otherwise take any weight
    found = nnls(np.concatenate([design, ridge]), np.concatenate([root * target, np.zeros(len(POWERS))]))[0]
    return found * min(1.0, _MOST_SHARED / max(found.sum(), _MOST_SHARED))


def mixture(correlation: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted sum of the `POWERS` of correlations of any shape, without each node's own variation."""
    total = np.zeros(correlation.shape)
    for weight, power in zip(weights, POWERS, strict=True):
        if weight:
            total += weight * correlation**power
    return total


def nearest(closeness: np.ndarray, count: int) -> np.ndarray:
    """For each row of a matrix, the positions of its `count` largest entries, largest first."""
    parts = np.array_split(closeness, 16)  # a few rows at a time, to save memory
    return np.concatenate([np.argsort(-part, axis=1, kind="stable")[:, :count].copy() for part in parts])


def partition(correlation: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Split nodes into overlapping patches, by halving between two nodes that are far apart.

    Args:
        correlation: (nodes, nodes), from the graph.

    Returns:
        For each patch, its sorted nodes and a mask of its core among them. The cores tile the nodes.
    """
    everything = np.arange(len(correlation))
    if len(everything) <= WHOLE_NETWORK:
        return [(everything, np.ones(len(everything), bool))]
    patches = []
    pending = [everything]
    while pending:
        core = pending.pop()
        if len(core) > _PATCH_CORE:
            one_end = core[np.argmin(correlation[core[0], core])]
            other_end = core[np.argmin(correlation[one_end, core])]
            logs = np.log(np.maximum(correlation[[one_end, other_end]][:, core], 1e-300))
            pending.extend(np.array_split(core[np.argsort(logs[0] - logs[1], kind="stable")], 2))
            continue
        closeness = correlation[core].max(axis=0)
        closeness[core] = np.inf
        nodes = np.sort(np.argsort(-closeness, kind="stable")[: len(core) + _PATCH_HALO])
        patches.append((nodes, np.isin(nodes, core)))
    return patches
