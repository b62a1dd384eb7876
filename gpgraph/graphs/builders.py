"""Graphs from points, from distances, and from other graphs."""

from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import scipy
from numpy.typing import ArrayLike

from gpgraph import _memory
from gpgraph.errors import InputError, check_choice, check_count, check_range
from gpgraph.graphs.graph import Graph, as_graph
from gpgraph.graphs.sources import to_numpy

if TYPE_CHECKING:
    from gpgraph._typing import GraphLike

EARTH_RADIUS_KM = 6371.0088


def _embed(points: ArrayLike, metric: str) -> np.ndarray:
    """Points whose straight-line distances rank pairs as `metric` does."""
    check_choice("metric", metric, ("euclidean", "haversine"))
    try:
        array = to_numpy(points).astype(float)
    except (TypeError, ValueError):
        raise InputError("Coordinates must be numbers: pass only the columns that hold them.") from None
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not array.size:
        raise InputError(f"points must have the shape (points, coordinates), not {array.shape}.")
    if not np.isfinite(array).all():
        row = np.argmax(~np.isfinite(array).all(axis=1))
        raise InputError(f"Point number {row} has a missing or infinite coordinate: fill it in or drop the point.")
    if metric == "euclidean":
        return array
    if array.shape[1] != 2 or np.abs(array[:, 0]).max() > 90 or np.abs(array[:, 1]).max() > 360:
        raise InputError("Great-circle distances need (latitude, longitude) in degrees, in that order.")
    lat, lon = np.radians(array).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def knn_graph(points: ArrayLike, k: int, metric: str = "euclidean", nodes: object = None) -> Graph:
    """Join each point to its `k` nearest others, with weight 1. Points may coincide.

    Args:
        points: (n, d) coordinates, or (n,) positions on a line.
        k: the number of neighbours, below n.
        metric: "euclidean", or "haversine" for (latitude, longitude) in degrees.
        nodes: n labels; by default 0..n-1.

    Returns:
        An undirected graph. Two points are joined if either is among the other's nearest, so a node may have more
        than `k` neighbours.
    """
    array = _embed(points, metric)
    check_count("k", k)
    n = len(array)
    if k >= n:
        raise InputError(f"k={k} needs more than the {n} points given: use a smaller k.")
    _memory.require(8.0 * n * k, f"A graph of {n:,} points with {k:,} neighbours each", "use a smaller k")
    found = scipy.spatial.KDTree(array).query(array, k + 1)[1]
    # Among coinciding points, a point need not come first in its own list, nor appear in it at all.
    drop = found == np.arange(n)[:, None]
    drop[~drop.any(axis=1), -1] = True
    weights = scipy.sparse.csr_array((np.ones(n * k), found[~drop], np.arange(n + 1) * k), shape=(n, n))
    return Graph(weights, nodes=nodes)


def terrain_distances(
    points: ArrayLike, elevation: ArrayLike | None = None, elevation_weight: float = 1.0
) -> np.ndarray:
    """Great-circle distances, plus a weighted difference in height.

    Args:
        points: (n, 2) latitude and longitude in degrees.
        elevation: (n,) heights in metres, or None.
        elevation_weight: each km of difference in height counts as this many km of distance.

    Returns:
        (n, n) distances in km.
    """
    distances = 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(pairwise_distances(points, "haversine") / 2, 1.0))
    if elevation is None:
        return distances
    check_range("elevation_weight", elevation_weight, closed=True)
    climbs = pairwise_distances(elevation) / 1000
    if climbs.shape != distances.shape:
        raise InputError(f"elevation has {len(climbs)} values for {len(distances)} points: give one each.")
    return distances + elevation_weight * climbs


def pairwise_distances(points: ArrayLike, metric: str = "euclidean") -> np.ndarray:
    """(n, n) straight-line distances between points; for "haversine", through the unit sphere."""
    array = _embed(points, metric)
    _memory.require(10.0 * len(array) ** 2, f"The distances between {len(array):,} points", "use nearest neighbours")
    return scipy.spatial.distance.cdist(array, array)


def perturbed_mst(
    distances: ArrayLike, n_trees: int = 20, noise: float = 0.3, nodes: object = None, random_state: int | None = 0
) -> Graph:
    """A sparse, connected graph: the union of minimum spanning trees of randomly perturbed distances.

    After Carreira-Perpiñán and Zemel (2004).

    Args:
        distances: (n, n) and symmetric. The first tree uses them as they are.
        n_trees: the number of trees.
        noise: each other tree multiplies every distance by its own exp(z), where z is normal with mean 0 and this
            standard deviation.
        nodes: n labels; by default 0..n-1.
        random_state: seeds the perturbations.

    Returns:
        A graph in which an edge's weight is the share of the trees that use it.
    """
    given = to_numpy(distances).astype(float)
    square = given.ndim == 2 and given.shape[0] == given.shape[1]
    if not (square and np.isfinite(given).all() and (given >= 0).all() and np.allclose(given, given.T)):
        raise InputError("distances must be a symmetric square matrix of finite, non-negative numbers.")
    check_count("n_trees", n_trees)
    check_range("noise", noise, closed=True)
    rng = np.random.default_rng(random_state)
    # Up to SciPy 1.17.0, the spanning tree takes only 32-bit indices.
    rows, cols = np.array(np.triu_indices(len(given), 1), np.int32)
    lengths = given[rows, cols] + 1e-12 * (given.max() or 1.0)  # SciPy reads a zero as "no edge"
    total = scipy.sparse.csr_array(given.shape)
    for tree in range(n_trees):
        perturbed = lengths * rng.lognormal(0.0, noise if tree else 0.0, len(lengths))
        complete = scipy.sparse.csr_array((perturbed, (rows, cols)), shape=given.shape)
        total = total + scipy.sparse.csgraph.minimum_spanning_tree(complete).sign()
    return Graph(total / n_trees, nodes=nodes)


def cartesian_product(first: "GraphLike", second: "GraphLike") -> Graph:
    """The product of two graphs, as a grid is of two paths. Its Laplacian is the Kronecker sum of theirs.

    Args:
        first: a graph with nodes a.
        second: a graph with nodes b.

    Returns:
        A graph with nodes `(a, b)`, `b` varying fastest. Two nodes are joined if they agree in one part and are
        neighbours in the other.
    """
    a = as_graph(first)
    b = as_graph(second)
    weights = scipy.sparse.kronsum(b.weights, a.weights)
    return Graph(weights, nodes=list(product(a.nodes, b.nodes)), directed=a.directed or b.directed)


def aligned(graph: "GraphLike", reference: Graph) -> Graph:
    """`graph` with its nodes in the order of `reference`. Nodes that it lacks become isolated."""
    graph = as_graph(graph)
    if graph.nodes.equals(reference.nodes):
        return graph
    place = reference.positions(graph.nodes)
    edges = graph.weights.tocoo()
    weights = scipy.sparse.csr_array((edges.data, (place[edges.row], place[edges.col])), shape=reference.weights.shape)
    return Graph(weights, nodes=reference.nodes, directed=graph.directed)


def extended_graph(graphs: Sequence["GraphLike"], coupling: float = 1.0, links: str = "replicas") -> Graph:
    """One graph from a graph per time step (Ioannidis et al., 2018).

    Args:
        graphs: a list of graphs on the first one's nodes.
        coupling: the strength of the links between steps.
        links: "replicas" joins each node to itself one step earlier, with weight `coupling`. "neighbours" joins it
            to its neighbours of one step earlier, with `coupling` times their weight.

    Returns:
        An undirected graph with nodes `(t, label)`, where `t` counts the steps from 0 and `label` varies fastest.
    """
    check_choice("links", links, ("replicas", "neighbours"))
    check_range("coupling", coupling, closed=True)
    if not isinstance(graphs, list | tuple) or not graphs:
        raise InputError("extended_graph takes a list with one graph per time step, such as [graph] * 10.")
    first = as_graph(graphs[0])
    slices = [aligned(graph, first).adjacency for graph in graphs]
    weights = scipy.sparse.csr_array(scipy.sparse.block_diag(slices))
    between = scipy.sparse.eye_array(weights.shape[0]) if links == "replicas" else weights
    previous = scipy.sparse.eye_array(weights.shape[0], k=-len(first))
    return Graph(weights + coupling * previous @ between, nodes=list(product(range(len(slices)), first.nodes)))
