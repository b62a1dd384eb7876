"""Simulated example data. Nothing here was measured."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay

from gpgraph.errors import check_count, check_range
from gpgraph.graphs import Graph

__all__ = ["mesh_graph", "road_graph", "simulated_traffic"]


def _triangulation(n: int, rng: np.random.Generator) -> tuple[np.ndarray, sp.coo_array]:
    check_count("n", n, 3)
    points = rng.random((n, 2))
    indptr, indices = Delaunay(points).vertex_neighbor_vertices
    edges = sp.triu(sp.csr_array((np.ones(len(indices)), indices, indptr)), format="coo")
    edges.data = np.linalg.norm(points[edges.row] - points[edges.col], axis=1)
    return points, edges


def mesh_graph(n: int, random_state: int = 0) -> tuple[Graph, np.ndarray]:
    """The Delaunay graph of `n` uniform points in the unit square, unweighted, and the points."""
    points, edges = _triangulation(n, np.random.default_rng(random_state))
    return Graph(edges, weight=None), points


def road_graph(n: int, random_state: int = 0) -> tuple[Graph, np.ndarray]:
    """Like a road network: the minimum spanning tree of `mesh_graph` plus a random 12% of its edges."""
    rng = np.random.default_rng(random_state)
    points, edges = _triangulation(n, rng)
    extra = rng.random(edges.nnz) < 0.12
    shortcuts = sp.csr_array((edges.data[extra], (edges.row[extra], edges.col[extra])), shape=edges.shape)
    return Graph(minimum_spanning_tree(edges) + shortcuts, weight=None), points


def simulated_traffic(n: int = 600, observed: float = 0.25, random_state: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """An edge table and a node table (`node`, `x`, `y`, `speed`) with noisy speeds at a share of the junctions."""
    check_range("observed", observed, 0.0, 1.0, closed=True)
    graph, points = road_graph(n, random_state)
    rng = np.random.default_rng(random_state + 1)
    signal = sp.linalg.spsolve(sp.csc_array(graph.laplacian() + 0.03 * sp.eye_array(n)), rng.standard_normal(n))
    speed = 50 + 11 * (signal - signal.mean()) / signal.std() + rng.normal(0, 2.5, n)
    speed[rng.permutation(n)[round(observed * n) :]] = np.nan
    names, edges = np.array([f"J{k}" for k in range(n)]), sp.triu(graph.adjacency, format="coo")
    x, y = (10 * points.T).round(3)
    nodes = pd.DataFrame({"node": names, "x": x, "y": y, "speed": speed.round(1)})
    return pd.DataFrame({"source": names[edges.row], "target": names[edges.col]}), nodes
