"""Simulated example data. Nothing here was measured."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.signal import lfilter
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay

from gpgraph.errors import check_count, check_range
from gpgraph.graphs import Graph

__all__ = ["mesh_graph", "road_graph", "simulated_sensors", "simulated_traffic"]

_SHORTCUT_SHARE = 0.12  # of a mesh's edges; with a spanning tree, this gives a mean degree near that of real roads
_GAP_SHARE = 0.3  # of the simulated sensors' readings


def _triangulation(n: int, rng: np.random.Generator) -> tuple[np.ndarray, sp.coo_array]:
    """Random points, and the lengths of the edges of their Delaunay triangulation, each listed once."""
    check_count("n", n, 3)
    points = rng.random((n, 2))
    indptr, indices = Delaunay(points).vertex_neighbor_vertices
    edges = sp.triu(sp.csr_array((np.ones(len(indices)), indices, indptr)), format="coo")
    edges.data = np.linalg.norm(points[edges.row] - points[edges.col], axis=1)
    return points, edges


def mesh_graph(n: int, random_state: int = 0) -> tuple[Graph, np.ndarray]:
    """The Delaunay graph of `n` uniform points in the unit square, unweighted.

    Args:
        n: the number of nodes.
        random_state: the seed.

    Returns:
        The graph, and the (n, 2) points.
    """
    points, edges = _triangulation(n, np.random.default_rng(random_state))
    return Graph(edges, weight=None), points


def road_graph(n: int, random_state: int = 0) -> tuple[Graph, np.ndarray]:
    """A graph like a road network: the minimum spanning tree of `mesh_graph`, plus a random 12% of the mesh's edges.

    Args:
        n: the number of nodes.
        random_state: the seed.

    Returns:
        The graph, and the (n, 2) points.
    """
    rng = np.random.default_rng(random_state)
    points, edges = _triangulation(n, rng)
    extra = rng.random(edges.nnz) < _SHORTCUT_SHARE
    shortcuts = sp.csr_array((edges.data[extra], (edges.row[extra], edges.col[extra])), shape=edges.shape)
    return Graph(minimum_spanning_tree(edges) + shortcuts, weight=None), points


def simulated_traffic(n: int = 600, observed: float = 0.25, random_state: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulated speeds on a simulated road network.

    Args:
        n: the number of junctions.
        observed: the share of them that have a reading.
        random_state: the seed.

    Returns:
        A table of edges with the columns `source` and `target`, and a table of nodes with `node`, `x`, `y`, `speed`
        and `traffic`. The last is a class of speed. Both are blank where there is no reading.
    """
    check_range("observed", observed, 0.0, 1.0, closed=True)
    graph, points = road_graph(n, random_state)
    rng = np.random.default_rng(random_state + 1)
    signal = sp.linalg.spsolve(sp.csc_array(graph.laplacian() + 0.03 * sp.eye_array(n)), rng.standard_normal(n))
    speed = 50 + 11 * (signal - signal.mean()) / signal.std() + rng.normal(0, 2.5, n)
    speed[rng.permutation(n)[round(observed * n) :]] = np.nan
    names = np.array([f"J{k}" for k in range(n)])
    traffic = pd.cut(speed, [-np.inf, 45, 55, np.inf], labels=["heavy", "moderate", "light"])
    x, y = (10 * points.T).round(3)
    nodes = pd.DataFrame({"node": names, "x": x, "y": y, "speed": speed.round(1), "traffic": traffic})
    return _edge_table(graph, names), nodes


def simulated_sensors(n: int = 20, hours: int = 120, random_state: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulated hourly temperatures with gaps. The last sensor never reports.

    Args:
        n: the number of sensors.
        hours: the number of rows.
        random_state: the seed.

    Returns:
        A table of edges, and a table of readings with a `time` column and then a column for each sensor.
    """
    check_count("hours", hours)
    graph = mesh_graph(n, random_state)[0]
    rng = np.random.default_rng(random_state + 1)
    smooth = np.linalg.inv(graph.laplacian().toarray() + 0.4 * np.eye(n))
    weather = lfilter([1.0], [1.0, -0.9], rng.standard_normal((hours, n)) @ smooth, axis=0)
    daily = 4 * np.sin(2 * np.pi * (np.arange(hours) - 9) / 24)[:, None]
    levels = 3 * rng.standard_normal(n) @ smooth
    values = 12 + daily + weather + levels + rng.normal(0, 0.2, (hours, n))
    values[rng.random(values.shape) < _GAP_SHARE] = np.nan
    values[:, -1] = np.nan
    names = np.array([f"S{k}" for k in range(n)])
    times = pd.date_range("2024-05-01", periods=hours, freq="h", name="time")
    return _edge_table(graph, names), pd.DataFrame(values.round(1), times, names).reset_index()


def _edge_table(graph: Graph, names: np.ndarray) -> pd.DataFrame:
    edges = sp.triu(graph.adjacency, format="coo")
    return pd.DataFrame({"source": names[edges.row], "target": names[edges.col]})
