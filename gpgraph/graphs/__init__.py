"""Graphs: labels, weights, Laplacians, walks and builders.

The commands import this package before they have read their files, and must be able to refuse a bad file at once. Its
modules therefore write `import scipy`, which loads `scipy.sparse` and the like only when they are first used.
"""

from gpgraph.graphs.builders import cartesian_product, extended_graph, knn_graph, perturbed_mst, terrain_distances
from gpgraph.graphs.graph import Graph
from gpgraph.graphs.metric import MetricGraph

__all__ = [
    "Graph",
    "MetricGraph",
    "cartesian_product",
    "extended_graph",
    "knn_graph",
    "perturbed_mst",
    "terrain_distances",
]
