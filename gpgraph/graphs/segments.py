"""A `MetricGraph` cut at some places, so that each of them is a vertex."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, dijkstra, minimum_spanning_tree

from gpgraph.graphs.metric import MetricGraph, Network
from gpgraph.graphs.weights import clusters

SAME_PLACE = 1e-9  # of an edge; fractions this close differ only by rounding
_DEFAULT_GAP = 0.01  # of the network's total length


class Segments:
    """The pieces of the edges between junctions and cuts, in order of edge and then of fraction.

    Args:
        network: the network to cut.
        edges, fractions: (cuts,) the edge number and the fraction of each cut. Places may repeat.

    Attributes:
        num_vertices: the number of junctions and cuts together.
        edges: (segments,) the edge that each is part of.
        starts, stops: (segments,) the fractions at which it begins and ends.
        ends: (segments, 2) its two vertices.
        lengths: (segments,) lengths.
    """

    def __init__(self, network: MetricGraph, edges: np.ndarray, fractions: np.ndarray) -> None:
        # List the vertices along each edge in order: its source, its joints and cuts, and its target.
        every = np.arange(network.num_edges)
        joints = network.joints
        own_vertices = network.num_nodes + np.arange(len(edges))
        vertex = np.concatenate([network.ends[:, 0], joints.nodes, own_vertices, network.ends[:, 1]])
        edge = np.concatenate([every, joints.edges, edges, every])
        fraction = np.concatenate([np.zeros(len(every)), joints.fractions, fractions, np.ones(len(every))])
        order = np.lexsort((fraction, edge))
        vertex = vertex[order]
        edge = edge[order]
        fraction = fraction[order]

        # Consecutive vertices at the same place become one. Each other consecutive pair bounds a segment.
        on_one_edge = edge[1:] == edge[:-1]
        coincide = on_one_edge & (np.diff(fraction) <= SAME_PLACE)
        merged = clusters(network.num_nodes + len(edges), vertex[:-1][coincide], vertex[1:][coincide])
        first = np.flatnonzero(on_one_edge & ~coincide)
        self.num_vertices = int(merged.max()) + 1
        self.edges = edge[first]
        self.starts = fraction[first]
        self.stops = fraction[first + 1]
        self.ends = merged[np.column_stack([vertex[first], vertex[first + 1]])]
        self.lengths = (self.stops - self.starts) * network.lengths[self.edges]

    def __len__(self) -> int:
        return len(self.edges)

    def find(self, edges: np.ndarray, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The segment that each of (n,) places is on, and the share of it that lies before the place.

        The share is exactly 0 or 1 at a vertex.
        """
        # This searches by edge and then by fraction, since NumPy orders complex numbers by their real part first.
        segment = np.searchsorted(self.edges + 1j * self.starts, edges + 1j * fractions, side="right") - 1
        segment = np.maximum(segment, np.searchsorted(self.edges, edges))
        before = fractions - self.starts[segment]
        after = self.stops[segment] - fractions
        share = np.where(after <= SAME_PLACE, 1.0, before / (before + after))
        return segment, np.where(before <= SAME_PLACE, 0.0, share)


def typical_gap(network: MetricGraph, edges: np.ndarray, fractions: np.ndarray) -> float:
    """The mean distance along the network between neighbouring places: those linked by their minimum spanning tree.

    It does not depend on how roads are divided into edges. Where no two places are connected, it is a hundredth of
    the network's length.
    """
    segments = Segments(network, edges, fractions)
    segment, share = segments.find(edges, fractions)
    sources = np.unique(segments.ends[segment, (share > 0.5).astype(int)])
    first, second = segments.ends.T
    links = _shortest_links(first, second, segments.lengths, segments.num_vertices)
    distance, _, nearest = dijkstra(links, directed=False, indices=sources, min_only=True, return_predecessors=True)
    # Where a segment's ends are nearest to different places, it lies on a route between those two.
    border = nearest[first] != nearest[second]
    route_lengths = (distance[first] + segments.lengths + distance[second])[border]
    routes = _shortest_links(nearest[first][border], nearest[second][border], route_lengths, len(nearest))
    gaps = minimum_spanning_tree(routes)
    total = float(network.lengths.sum())
    return float(gaps.data.mean()) if gaps.sum() > SAME_PLACE * total else _DEFAULT_GAP * total


def neighbourhood(network: MetricGraph, edge: int, size: int) -> tuple[np.ndarray, MetricGraph]:
    """The `size` edges that are the fewest junctions away from `edge`: their sorted numbers, and their network."""
    # Search a graph whose vertices are first the edges and then the junctions.
    count = network.num_edges
    meetings = network.joints.with_ends(network.ends)
    links = _shortest_links(
        meetings.edges, count + meetings.nodes, np.ones(len(meetings.edges)), count + network.num_nodes
    )
    order = breadth_first_order(links, edge, directed=False, return_predecessors=False)
    members = np.sort(order[order < count][:size])

    joints = network.joints.on(members)
    kept = np.union1d(network.ends[members], joints.nodes)
    part = Network(
        edges=network.edges[members],
        nodes=network.nodes[kept],
        ends=np.searchsorted(kept, network.ends[members]),
        lengths=network.lengths[members],
        joints=joints._replace(nodes=np.searchsorted(kept, joints.nodes)),
        lines=None,
        opposites=pd.Series(dtype=np.int64),
    )
    return members, MetricGraph(part)


def _shortest_links(first: np.ndarray, second: np.ndarray, lengths: np.ndarray, size: int) -> sp.csr_array:
    """A matrix with the shortest of the links between each pair. SciPy would add them, and drop a length of zero."""
    order = np.argsort(lengths, kind="stable")
    kept = order[np.unique((first.astype(np.int64) * size + second)[order], return_index=True)[1]]
    places = (first[kept].astype(np.int32), second[kept].astype(np.int32))
    return sp.csr_array((np.maximum(lengths[kept], np.finfo(float).tiny), places), shape=(size, size))
