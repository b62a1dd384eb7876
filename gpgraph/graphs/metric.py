"""`MetricGraph`: a network whose edges have lengths, so that a place can be anywhere along one."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gpgraph.errors import InputError, check_range, counted, listing
from gpgraph.graphs.junctions import Joints, opposite_pairs
from gpgraph.graphs.lines import LONGITUDE_LATITUDE, Lines, reproject
from gpgraph.graphs.metric_lengths import edge_lengths
from gpgraph.graphs.metric_places import Places, locate
from gpgraph.graphs.metric_sources import EdgeTable, note, read_network
from gpgraph.graphs.place_columns import as_point_table, read_points
from gpgraph.graphs.weights import clusters

if TYPE_CHECKING:
    from geopandas import GeoSeries
    from torch import Tensor

_FAR_METRES = 50.0  # more than a GPS error plus the width of a road
_FAR_SHARE = 0.25  # of the median edge, where the coordinates' unit is unknown
# A table seems to list each road in both directions if at least this many pairs, and most of its rows, are opposites.
_FEWEST_TWO_WAY = 3


@dataclass(frozen=True, eq=False)
class Network:
    """The attributes of a `MetricGraph` as plain data. A saved model holds this in place of the original source."""

    edges: pd.Index
    nodes: pd.Index
    ends: np.ndarray
    lengths: np.ndarray
    joints: Joints
    lines: Lines | None
    opposites: pd.Series
    attributes: pd.DataFrame | None = None


class MetricGraph:
    """A network of roads, pipes or rivers. A place on it is an edge, and a fraction of the way from source to target.

    Parallel edges and loops are kept. Directions are ignored, and a street that a directed graph, OSMnx or a file of
    lines lists once in each direction is one edge, which either label names.

    Args:
        source: a DataFrame with the columns `source` and `target` (or `u` and `v`), whose `edge` column or index names
            the edges. Or a GeoDataFrame of lines, which join where they share a vertex or one ends on another. Or a
            networkx or OSMnx graph, whose edges are named (u, v) or (u, v, key). Or OSMnx's frame of edges, or its
            pair of frames. Or a wntr `WaterNetworkModel`.
        length: the column or attribute that holds lengths, or one number for all. By default a column with a name
            like `length`, or else the lines' own lengths. A length of zero makes two junctions act as one.
        nodes: the junctions' coordinates, for edges that have no lines: a table with `longitude` and `latitude`, `x`
            and `y`, or points, labelled by its `node` column or index; or a dict from label to (x, y).
        crs: the coordinate reference system, if the source does not say.
        tolerance: how close lines with no named ends must come to join, in metres if there is a CRS. By default a
            ten-thousandth of the median edge.

    Attributes:
        edges: (edges,) labels.
        nodes: (junctions,) labels.
        ends: (edges, 2) the numbers of each edge's source and target among `nodes`.
        lengths: (edges,) lengths.
        attributes: the source's other columns, indexed by `edges`. A saved model does not keep them.
        joints: junctions that lie between the ends of an edge.
        lines: the edges' shapes as arrays, or None.
        opposites: for two-way streets, a Series from the label of the direction that was dropped to the number of
            the edge that was kept.

    Example:
        >>> import pandas as pd
        >>> roads = pd.DataFrame({"edge": ["high", "mill"], "source": ["a", "b"], "target": ["b", "c"], "km": [2, 1]})
        >>> network = MetricGraph(roads, length="km", nodes={"a": (0, 0), "b": (2, 0), "c": (2, 1)})
        >>> network.snap([[0.5, 0.1]])
           edge  fraction  distance
        0  high      0.25       0.1
    """

    def __init__(
        self,
        source: object,
        length: Hashable | None = None,
        *,
        nodes: object = None,
        crs: object = None,
        tolerance: float | None = None,
    ) -> None:
        if tolerance is not None:
            check_range("tolerance", tolerance, closed=True)
        if isinstance(source, MetricGraph):
            if any(option is not None for option in (length, nodes, crs, tolerance)):
                raise InputError("A MetricGraph cannot be changed: build a new one from the edges.")
            source = source.source
        if not isinstance(source, Network):
            source = _one_edge_per_road(read_network(source, nodes, crs, tolerance), length)
        self.source: Network = source
        self.edges = source.edges
        self.nodes = source.nodes
        self.ends = source.ends
        self.lengths = source.lengths
        self.joints = source.joints
        self.lines = source.lines
        self.opposites = source.opposites
        self.attributes = pd.DataFrame(index=self.edges) if source.attributes is None else source.attributes

    @property
    def num_edges(self) -> int:
        """The number of edges."""
        return len(self.edges)

    @property
    def num_nodes(self) -> int:
        """The number of junctions, dead ends included."""
        return len(self.nodes)

    @property
    def crs(self) -> str | None:
        """The coordinate reference system as text, or None if it is unknown."""
        return None if self.lines is None else self.lines.crs

    @property
    def geometry(self) -> "GeoSeries | None":
        """A line for each edge, indexed by `edges`, or None if the network has no coordinates."""
        return None if self.lines is None else self.lines.to_geoseries(self.edges)

    @cached_property
    def components(self) -> np.ndarray:
        """(edges,) the number of the connected piece that each edge is in."""
        sources = self.ends[:, 0]
        meetings = self.joints.with_ends(self.ends)
        piece_of_junction = clusters(self.num_nodes, sources[meetings.edges], meetings.nodes)
        return pd.factorize(piece_of_junction[sources])[0]

    @cached_property
    def num_cycles(self) -> np.ndarray:
        """(pieces,) how many independent cycles, such as city blocks, each connected piece has."""
        meetings = self.joints.with_ends(self.ends)
        piece_of_junction = np.zeros(self.num_nodes, dtype=np.int64)
        piece_of_junction[meetings.nodes] = self.components[meetings.edges]
        stretches = np.bincount(np.append(self.components, self.components[self.joints.edges]))  # between junctions
        return stretches - np.bincount(piece_of_junction) + 1  # Euler's formula

    def locate(self, X: object = None) -> Places:
        """Find places on the network.

        Args:
            X: a DataFrame with the columns `edge` and `fraction`; `u`, `v` and `fraction`, with `key` among parallel
                edges; `node`, for junctions; or whatever `snap` takes. Without `fraction`, a place is the middle of
                its edge. Also a sequence of edge labels, or of (edge, fraction) pairs. None means every edge.

        Returns:
            The (n,) edge numbers and fractions, and the columns of `X` that are not about place.
        """
        return locate(self, X)

    def index(self, X: object = None) -> "Tensor":
        """Turn places into the input of a kernel.

        Args:
            X: places, as for `locate`.

        Returns:
            (n, 2) float64 edge numbers and fractions.
        """
        import torch

        places = self.locate(X)
        return torch.from_numpy(np.column_stack([places.edges, places.fractions]))

    def coordinates(self, X: object = None) -> np.ndarray:
        """Where places are on the map.

        Args:
            X: places, as for `locate`.

        Returns:
            (n, 2) x and y, or longitude and latitude, in the network's CRS.
        """
        places = self.locate(X)
        return self._drawn().interpolate(places.edges, places.fractions)

    def snap(self, points: object, far: float | None = None) -> pd.DataFrame:
        """Move each point to the nearest place on the network, and warn of those that were far from it.

        Args:
            points: a GeoDataFrame or GeoSeries in any CRS; a DataFrame with `longitude` and `latitude`, or with `x`
                and `y` in the network's CRS; or an (n, 2) array in that CRS, x or longitude first.
            far: points farther than this from the network get a warning. By default 50 m, or with no CRS a quarter of
                the median edge.

        Returns:
            `edge`, `fraction` and `distance`, indexed as the points are. Distances are in metres if there is a CRS.
        """
        lines = self._drawn()
        if far is None:
            far = _FAR_SHARE * float(np.median(lines.lengths)) if lines.crs is None else _FAR_METRES
        elif far != np.inf:
            check_range("far", far, closed=True)
        table = as_point_table(points)
        rows, fractions, distances = lines.nearest(_coordinates_for(lines, table))
        if (distances > far).any():
            note(_far_points_message(table.index, distances, far, unit="" if lines.crs is None else " m"))
        columns = {"edge": self.edges[rows].to_numpy(), "fraction": fractions, "distance": distances}
        return pd.DataFrame(columns, index=table.index)

    def _drawn(self) -> Lines:
        if self.lines is None:
            raise InputError(
                "The network has no coordinates: build it from lines or with nodes=, or give places by edge and "
                "fraction."
            )
        return self.lines

    def __len__(self) -> int:
        return self.num_edges

    def __deepcopy__(self, memo: dict[int, object]) -> "MetricGraph":
        """A network never changes, so copies of a kernel share it and what is cached for it."""
        return self

    def __repr__(self) -> str:
        return f"MetricGraph({counted(self.num_nodes, 'junction')}, {counted(self.num_edges, 'edge')})"


def _one_edge_per_road(table: EdgeTable, length: Hashable | None) -> Network:
    """The network, with the two directions of each two-way road made one edge."""
    lengths = edge_lengths(table, length)
    if not lengths.any():
        raise InputError("Every edge has a length of zero: give lengths with length=, or distinct coordinates.")
    kept, dropped = opposite_pairs(table.ends, lengths, table.lines)
    if not table.directed:
        if len(kept) >= _FEWEST_TWO_WAY and 2 * len(kept) > len(lengths) / 2:
            note(
                f"{counted(len(kept), 'edge')} are listed again in the other direction, and each pair is taken as "
                "two parallel roads. If a pair is one two-way road, keep one row of it."
            )
        kept = kept[:0]
        dropped = dropped[:0]
    rows = np.setdiff1d(np.arange(len(lengths)), dropped)
    labels = table.attributes.index.rename("edge")
    return Network(
        edges=labels[rows],
        nodes=table.nodes.rename("node"),
        ends=table.ends[rows],
        lengths=lengths[rows],
        joints=table.joints.on(rows),
        lines=None if table.lines is None else table.lines.take(rows),
        opposites=pd.Series(np.searchsorted(rows, kept), labels[dropped]),
        attributes=table.attributes.iloc[rows].set_axis(labels[rows]),
    )


def _coordinates_for(lines: Lines, table: pd.DataFrame) -> np.ndarray:
    """(rows, 2) coordinates of the table's points, in the CRS of the lines."""
    points = read_points(table)
    if points is None:
        raise InputError(
            f"The points need longitude and latitude, x and y, or geometry: they have {listing(table.columns, 12)}."
        )
    if points.crs == LONGITUDE_LATITUDE and lines.crs is None and np.abs(lines.vertices).max() > 360:
        raise InputError("The points are in degrees, but the network is not and has no CRS: give it one with crs=.")
    coordinates = reproject(points.coordinates, points.crs, lines.crs)
    unusable = ~np.isfinite(lines.flatten(coordinates)).all(axis=1)
    if unusable.any():
        raise InputError(
            f"The point {listing(table.index[unusable][:1])} is at ({listing(points.coordinates[unusable][0])}), which "
            "is missing or off the map: give x or longitude first, in the network's CRS, or drop the point."
        )
    return coordinates


def _far_points_message(labels: pd.Index, distances: np.ndarray, far: float, unit: str) -> str:
    count = int((distances > far).sum())
    farthest = labels[np.argsort(-distances, kind="stable")[:count]]
    largest = f"{distances.max():,.0f}" if distances.max() >= 1000 else f"{distances.max():.4g}"
    advice = "Check the CRS and the order of the coordinates" if count > len(labels) / 2 else "Check or drop them"
    return (
        f"{count:,} of {counted(len(labels), 'point')} are far from the network, between {far:,.6g}{unit} and "
        f"{largest}{unit} (rows {listing(farthest)}), and were moved onto it. {advice}."
    )
