"""What a map draws: a point, a line or a polygon for each place, in a plane."""

import warnings
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import dijkstra

from gpgraph.errors import GPGraphWarning, InputError
from gpgraph.graphs import Graph
from gpgraph.graphs.alignment import holds_node_labels, is_shuffled
from gpgraph.graphs.graph import as_graph

_PIVOTS = 20  # hop distances to this many nodes place all the others
_LAID_OUT_COMPONENTS = 50  # only the largest are laid out, as each costs a search; the rest are random clusters


def _pivot_positions(links: sp.csr_array, rng: np.random.Generator) -> np.ndarray:
    """Positions for one connected component, about as wide as the square root of its size."""
    size = links.shape[0]
    hops = []
    nearest_pivot = rng.random(size)  # the first pivot is random, and each later one is farthest from those before it
    for _ in range(min(_PIVOTS, size)):
        hops.append(dijkstra(links, indices=int(np.argmax(nearest_pivot)), unweighted=True))
        nearest_pivot = np.min(hops, axis=0)
    squares = np.square(hops).T
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    leading_axes = np.linalg.eigh(centred.T @ centred)[1][:, ::-1][:, :2]
    flat = centred @ leading_axes
    return flat * (size**0.5 / np.ptp(flat, axis=0).max())


def _component_centres(sizes: np.ndarray, order: np.ndarray) -> np.ndarray:
    """(components, 2) centres, which set the components out in rows, largest first."""
    widths = sizes[order] ** 0.5 + 1
    row_width = 1.3 * max(widths[0], np.sqrt((widths**2).sum()))
    row_height = widths[0]
    centres = np.empty((len(sizes), 2))
    x = 0.0
    y = 0.0
    for component, width in zip(order, widths, strict=True):
        if x + width > row_width:
            x = 0.0
            y -= row_height
            row_height = width
        centres[component] = (x + width / 2, y - width / 2)
        x += width
    return centres


def layout(graph: object) -> np.ndarray:
    """Positions that keep hop distances roughly true, by pivot MDS (Brandes and Pich, 2006), in linear time.

    Args:
        graph: A `Graph`, or anything that `Graph` accepts.

    Returns:
        An array of shape (nodes, 2), in the order of `graph.nodes`.
    """
    network = as_graph(graph)
    rng = np.random.default_rng(0)
    points = rng.normal(0, 0.25, (len(network), 2))
    sizes = np.bincount(network.components)
    order = np.argsort(-sizes, kind="stable")
    for component in order[:_LAID_OUT_COMPONENTS]:
        if sizes[component] > 2:
            members = np.flatnonzero(network.components == component)
            points[members] += _pivot_positions(network.adjacency[members][:, members], rng)
    return points + _component_centres(sizes, order)[network.components]


def in_node_order(graph: Graph, coordinates: ArrayLike) -> ArrayLike:
    """A table indexed by the graph's nodes, in their order. Anything else is left to be matched by position."""
    if not isinstance(coordinates, pd.Series | pd.DataFrame) or not is_shuffled(coordinates.index, graph.nodes):
        return coordinates
    if holds_node_labels(coordinates.index):
        return coordinates.loc[graph.nodes]
    warnings.warn(
        "The coordinates are indexed by the graph's nodes in another order, and are matched by position: pass "
        "coordinates.loc[graph.nodes], or coordinates.to_numpy() if matching by position is right.",
        GPGraphWarning,
        stacklevel=3,
    )
    return coordinates


def _in_a_plane(points: np.ndarray, geographic: bool) -> np.ndarray:
    """Longitudes are shortened to their true length at the mean latitude, and kept together across the date line."""
    # GeoJSON with no CRS is declared to be in degrees even when it holds metres.
    if not geographic or not len(points) or (np.abs(points).max(axis=0) > (360, 90.001)).any():
        return points
    longitude = points[:, 0]
    if np.ptp(longitude % 360) < np.ptp(longitude) - 1:
        longitude = longitude % 360
    return np.column_stack([longitude * np.cos(np.radians(points[:, 1].mean())), points[:, 1]])


@dataclass(frozen=True, eq=False)
class Shapes:
    """The outlines of places. A place has any number of parts: points, lines or the rings of polygons.

    Attributes:
        kind: "points", "lines" or "polygons".
        count: The number of places. One with no part is not drawn.
        vertices: Plane coordinates of all parts, one after another, of shape (vertices, 2).
        starts: Where each part starts in `vertices`, and then where the last one ends, of shape (parts + 1,).
        owners: The place that each part belongs to, in rising order, of shape (parts,).
        links: Pairs of rows of `vertices` that a thin line joins, of shape (links, 2).
        interior: For polygons, a point inside each place, of shape (places, 2).

    Example:
        >>> Shapes.from_segments([[0, 0], [1, 0]], [[1, 0], [1, 4]]).centres().tolist()
        [[0.5, 0.0], [1.0, 2.0]]
    """

    kind: Literal["points", "lines", "polygons"]
    count: int
    vertices: np.ndarray
    starts: np.ndarray
    owners: np.ndarray
    links: np.ndarray = field(default_factory=lambda: np.empty((0, 2), dtype=int))
    interior: np.ndarray | None = None

    def __post_init__(self) -> None:
        if not len(self.vertices) or not np.isfinite(self.vertices).all():
            raise InputError("A map needs finite coordinates for at least one place: check the geometry.")

    @classmethod
    def from_graph(cls, graph: object, coordinates: ArrayLike | None = None, *, geographic: bool = False) -> "Shapes":
        """A point for each node, and a link for each edge.

        Args:
            graph: A `Graph`, or anything that `Graph` accepts.
            coordinates: Of shape (nodes, 2), in the order of `graph.nodes`; or a DataFrame indexed by label. A node
                with NaN is not drawn. By default, `layout(graph)`.
            geographic: Whether `coordinates` are longitude and latitude, in degrees.

        Returns:
            Points, in the order of `graph.nodes`.
        """
        network = as_graph(graph)
        points = (
            layout(network) if coordinates is None else np.asarray(in_node_order(network, coordinates), dtype=float)
        )
        if points.shape != (len(network), 2):
            raise InputError(f"coordinates must have the shape ({len(network)}, 2), not {points.shape}.")
        placed = np.flatnonzero(np.isfinite(points).all(axis=1))
        edges = sp.triu(network.adjacency[placed][:, placed], format="coo")
        vertices = _in_a_plane(points[placed], geographic and coordinates is not None)
        links = np.column_stack([edges.row, edges.col])
        return cls("points", len(network), vertices, np.arange(len(placed) + 1), placed, links)

    @classmethod
    def from_segments(cls, sources: ArrayLike, targets: ArrayLike, *, geographic: bool = False) -> "Shapes":
        """A straight line for each place.

        Args:
            sources: Where the lines start, of shape (lines, 2). A line with NaN is not drawn.
            targets: Where they end, of the same shape.
            geographic: Whether these are longitude and latitude, in degrees.

        Returns:
            Lines, in the order given.
        """
        ends = np.stack([np.asarray(sources, dtype=float), np.asarray(targets, dtype=float)], axis=1)
        placed = np.flatnonzero(np.isfinite(ends).all(axis=(1, 2)))
        vertices = _in_a_plane(ends[placed].reshape(-1, 2), geographic)
        return cls("lines", len(ends), vertices, 2 * np.arange(len(placed) + 1), placed)

    @classmethod
    def from_geometry(cls, geometry: ArrayLike, *, geographic: bool | None = None) -> "Shapes":
        """The outlines of Shapely geometries. Where kinds are mixed, only those of the highest dimension are drawn.

        Args:
            geometry: A GeoSeries, a GeoDataFrame or a sequence of geometries, one for each place.
            geographic: Whether the coordinates are longitude and latitude. By default the CRS decides.

        Returns:
            Shapes in the order given.
        """
        import shapely

        if geographic is None:
            geographic = getattr(getattr(geometry, "crs", None), "is_geographic", False)
        places = np.asarray(getattr(geometry, "geometry", geometry), dtype=object)
        members, member_owners = shapely.get_parts(places, return_index=True)
        parts, part_members = shapely.get_parts(members, return_index=True)  # a collection can hold multi-polygons
        dimensions = np.where(shapely.is_empty(parts), -1, shapely.get_dimensions(parts))
        dimension = int(dimensions.max(initial=0))
        parts = parts[dimensions == dimension]
        owners = member_owners[part_members][dimensions == dimension]
        if dimension == 2:
            return cls._from_polygons(parts, owners, len(places), bool(geographic))
        vertices = _in_a_plane(shapely.get_coordinates(parts), bool(geographic))
        starts = np.append(0, np.cumsum(shapely.get_num_coordinates(parts)))
        return cls("lines" if dimension else "points", len(places), vertices, starts, owners)

    @classmethod
    def _from_polygons(cls, polygons: np.ndarray, owners: np.ndarray, count: int, geographic: bool) -> "Shapes":
        """From single polygons, and the number of the place that each belongs to."""
        import shapely

        # Once normalised, holes wind against their outer rings, which is how Matplotlib knows them.
        rings, ring_polygons = shapely.get_rings(shapely.normalize(polygons), return_index=True)
        starts = np.append(0, np.cumsum(shapely.get_num_coordinates(rings)))
        largest_last = np.argsort(shapely.area(polygons))
        inside = shapely.point_on_surface(polygons[largest_last])
        points = _in_a_plane(shapely.get_coordinates(np.concatenate([rings, inside])), geographic)
        interior = np.full((count, 2), np.nan)
        interior[owners[largest_last]] = points[starts[-1] :]  # a place's largest polygon is written last, and so wins
        return cls("polygons", count, points[: starts[-1]], starts, owners[ring_polygons], interior=interior)

    def centres(self) -> np.ndarray:
        """Where to put a mark for each place: inside an area, or at the middle vertex of a line.

        Returns:
            An array of shape (places, 2), with NaN for a place that has no part.
        """
        if self.interior is not None:
            return self.interior
        sizes = np.diff(self.starts)
        before = self.vertices[self.starts[:-1] + (sizes - 1) // 2]
        after = self.vertices[self.starts[:-1] + sizes // 2]
        middles = (before + after) / 2
        largest_last = np.argsort(sizes, kind="stable")
        centres = np.full((self.count, 2), np.nan)
        centres[self.owners[largest_last]] = middles[largest_last]
        return centres
