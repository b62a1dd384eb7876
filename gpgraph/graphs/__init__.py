"""Graphs: labels, weights, Laplacians, walks and builders."""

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
