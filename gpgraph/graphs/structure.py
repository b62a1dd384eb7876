"""What the edges alone say about each node: its degree, its neighbours' degrees, its triangles and its twins."""

import numpy as np
import scipy.sparse as sp

from gpgraph.graphs.graph import Graph, inverse_or_zero

_NO_MASS = 1e-6  # a walk's probability below this is the rounding error left by subtracting the returning walks


def _edges_only(graph: Graph) -> sp.csr_array:
    """The adjacency matrix with every weight set to 1."""
    return graph.adjacency.sign()


def log_degrees(graph: Graph) -> np.ndarray:
    """The (nodes,) log weighted degrees less their mean, so that the weights' unit cancels. Isolated nodes get 0."""
    linked = graph.degrees > 0
    logs = np.zeros(len(graph))
    if linked.any():
        logs[linked] = np.log(graph.degrees[linked])
        logs[linked] -= logs[linked].mean()
    return logs


def neighbour_averages(graph: Graph, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Average each column over the nodes at which a random walk stands after one step, and after two.

    Walks that return to their start do not count. A node's averages therefore do not depend on whether its own value
    is known, and are alike at nodes with and without readings.

    Args:
        graph: its weights are the walk's.
        values: (nodes, columns), with NaN where a value is unknown.

    Returns:
        Two (nodes, columns) arrays, with NaN where the walk meets no known value.
    """
    walk = sp.csr_array(sp.diags_array(inverse_or_zero(graph.degrees)) @ graph.adjacency)
    returning = walk.multiply(walk.T).sum(axis=1)[:, None]

    def totals(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first = walk @ columns
        return first, walk @ first - returning * columns

    sums = totals(np.nan_to_num(values))
    masses = totals(np.isfinite(values).astype(np.float64))
    near, far = (total / np.where(mass > _NO_MASS, mass, np.nan) for total, mass in zip(sums, masses, strict=True))
    return near, far


def _triangles(edges: sp.csr_array) -> np.ndarray:
    """The (nodes,) number of triangles at each node.

    Each edge is directed towards its end of larger degree, so that no product has to list all pairs of a hub's
    neighbours. A triangle then has a lowest, a middle and a highest node, and is counted once at each.
    """
    order = np.argsort(edges.sum(axis=1), kind="stable")
    upward = sp.csr_array(sp.triu(edges[order][:, order], k=1))
    by_ends = (upward @ upward).multiply(upward)
    by_middle = (upward.T @ upward).multiply(upward)
    counts = np.empty(len(order))
    counts[order] = by_ends.sum(axis=1) + by_ends.sum(axis=0) + by_middle.sum(axis=1)
    return counts


def _over_neighbours(reduction: np.ufunc, edges: sp.csr_array, values: np.ndarray) -> np.ndarray:
    """(nodes,) the `reduction`, such as the minimum, of the values at each node's neighbours; NaN if it has none."""
    result = np.full(len(values), np.nan)
    linked = np.diff(edges.indptr) > 0
    result[linked] = reduction.reduceat(values[edges.indices], edges.indptr[:-1][linked])
    return result


def local_structure(graph: Graph) -> dict[str, np.ndarray]:
    """Descriptions of each node's surroundings, by name. Each is (nodes,), with NaN where it is undefined."""
    edges = _edges_only(graph)
    neighbours = edges.sum(axis=1)
    share = inverse_or_zero(neighbours)
    logs = log_degrees(graph)
    near, far = neighbour_averages(graph, logs[:, None])
    variance = share * (edges @ logs**2) - (share * (edges @ logs)) ** 2
    found = {
        "degree": np.where(graph.degrees > 0, logs, logs.min()),
        "degree, one hop away": near[:, 0],
        "degree, two hops away": far[:, 0],
        "neighbours' smallest degree": _over_neighbours(np.minimum, edges, logs),
        "neighbours' largest degree": _over_neighbours(np.maximum, edges, logs),
        "spread of neighbours' degrees": np.sqrt(variance.round(9).clip(0)),
        "share of neighbours' edges": np.log(np.where(neighbours > 0, edges @ share, np.nan)),
        "clustering": 2 * _triangles(edges) * inverse_or_zero(neighbours * (neighbours - 1)),
    }
    if graph.directed:
        inward = graph.weights.sum(axis=0)
        found["share of weight that points in"] = inward * inverse_or_zero(inward + graph.weights.sum(axis=1))
    return found


def twin_classes(graph: Graph) -> np.ndarray:
    """A (nodes,) class number that nodes share if they have the same neighbours. Isolated nodes share none."""

    def compute() -> np.ndarray:
        edges = _edges_only(graph).astype(np.uint64)
        # A set of neighbours is hashed to the sum of their random 64-bit keys. Classes are numbered by first node.
        keys = np.random.RandomState(0).randint(0, 2**64, len(graph), dtype=np.uint64)
        sums = np.where(np.diff(edges.indptr) > 0, edges @ keys, ~keys)
        _, first, classes = np.unique(sums, return_index=True, return_inverse=True)
        return np.unique(first[classes], return_inverse=True)[1]

    return graph.cached("twins", compute)
