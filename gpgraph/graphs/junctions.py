"""How a network's edges meet: junctions found from bare lines, the direction of each line, and two-way streets."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy  # its submodules load on first use, which keeps the refusal of a bad file quick

from gpgraph.graphs.lines import Lines, geo_module
from gpgraph.graphs.weights import clusters

_SAME_LENGTH = 1e-4  # relative difference; files round the lengths of a street's two directions separately
_SAME_ROUTE = 0.01  # how far apart a street's two directions may be, as a share of the distance from its start
_VOTE_AS_DRAWN = 1.001  # slightly over 1, so that a tie goes to the direction in which a line was drawn


class Joints(NamedTuple):
    """Junctions that lie part of the way along an edge, as where a side street meets a road drawn in one piece.

    Attributes:
        edges, fractions, nodes: (joints,) the edge's number, the place on it, and the junction's number.
    """

    edges: np.ndarray
    fractions: np.ndarray
    nodes: np.ndarray

    @classmethod
    def none(cls) -> "Joints":
        """For a network whose edges meet only at their ends."""
        return cls(np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0, dtype=np.int64))

    def on(self, edges: np.ndarray) -> "Joints":
        """Those on the given sorted edge numbers, with each edge renumbered by its position among them."""
        kept = np.isin(self.edges, edges)
        return Joints(np.searchsorted(edges, self.edges[kept]), self.fractions[kept], self.nodes[kept])

    def with_ends(self, ends: np.ndarray) -> "Joints":
        """Every place where an edge meets a junction: first the (edges, 2) `ends`, and then these joints."""
        count = len(ends)
        return Joints(
            np.append(np.repeat(np.arange(count), 2), self.edges),
            np.append(np.tile([0.0, 1.0], count), self.fractions),
            np.append(ends.ravel(), self.nodes),
        )


def find_junctions(lines: Lines, tolerance: float) -> tuple[np.ndarray, Joints]:
    """Join lines where they share a vertex, or where one ends on another. Lines that only cross are a bridge.

    Args:
        lines: the edges.
        tolerance: points this close are the same point, in the unit of `lines.lengths`.

    Returns:
        (edges, 2) junction numbers of the ends, and the junctions between ends.
    """
    flat = lines.flat
    close = scipy.spatial.KDTree(flat.vertices).query_pairs(tolerance, output_type="ndarray")
    points = clusters(len(flat.vertices), close[:, 0], close[:, 1])  # vertices that coincide get one number
    ends = points[flat.end_vertices]
    shared = _shared_vertices(flat, points)
    meetings = pd.concat([shared, _ends_on_other_lines(flat, points, shared, tolerance)])

    inside = meetings[(meetings.fraction > 0) & (meetings.fraction < 1)]
    numbers = pd.factorize(np.append(ends.ravel(), inside.point))[0]
    joints = Joints(inside.edge.to_numpy(), inside.fraction.to_numpy(), numbers[ends.size :])
    return numbers[: ends.size].reshape(-1, 2), joints


def _shared_vertices(lines: Lines, points: np.ndarray) -> pd.DataFrame:
    """The `edge`, `fraction` and `point` of each vertex that ends a line or belongs to several streets."""
    owners = lines.owners
    ends = points[lines.end_vertices]
    # The two directions of a street share every vertex, so they must count as one street.
    street = np.arange(len(lines))
    kept, dropped = opposite_pairs(ends, lines.lengths, lines)
    street[dropped] = kept
    point_once_per_street = np.unique(points * len(lines) + street[owners]) // len(lines)
    is_junction = np.bincount(point_once_per_street) > 1
    is_junction[ends] = True
    return pd.DataFrame({"edge": owners, "fraction": lines.vertex_fractions(), "point": points})[is_junction[points]]


def _ends_on_other_lines(lines: Lines, points: np.ndarray, shared: pd.DataFrame, tolerance: float) -> pd.DataFrame:
    """The same columns, for each place where a line ends on another that has no vertex there."""
    shapely = geo_module("shapely")
    shapes = lines.to_shapely()
    end_vertices = lines.end_vertices.ravel()
    tip_points, first = np.unique(points[end_vertices], return_index=True)
    tips = shapely.points(lines.vertices[end_vertices[first]])
    tip, edge = shapely.STRtree(shapes).query(tips, predicate="dwithin", distance=tolerance)
    is_new = ~np.isin(tip_points[tip] * len(lines) + edge, shared.point * len(lines) + shared.edge)
    tip = tip[is_new]
    edge = edge[is_new]
    fraction = shapely.line_locate_point(shapes[edge], tips[tip], normalized=True)
    return pd.DataFrame({"edge": edge, "fraction": fraction, "point": tip_points[tip]})


def oriented(lines: Lines, ends: np.ndarray, coordinates: np.ndarray | None) -> Lines:
    """The lines, each turned to run from its source to its target.

    Args:
        lines: the edges, drawn in either direction.
        ends: (edges, 2) junction numbers.
        coordinates: (junctions, 2), or None to place each junction at the point that most of its edges end on.
    """
    tips = lines.end_points
    if coordinates is None:
        coordinates = _likeliest_places(tips, ends)
    as_drawn = np.linalg.norm(tips - coordinates[ends], axis=2).sum(axis=1)
    turned = np.linalg.norm(tips[:, ::-1] - coordinates[ends], axis=2).sum(axis=1)
    return lines.take(np.arange(len(lines)), turned < as_drawn * (1 - 1e-9))  # a loop stays as drawn


def _likeliest_places(tips: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """(junctions, 2) coordinates. Each edge votes for both of its (edges, 2, 2) `tips` as the place of either end."""
    candidates = np.concatenate([tips, tips[:, ::-1]]).reshape(-1, 2)
    votes = pd.DataFrame({"node": np.tile(ends.ravel(), 2), "x": candidates[:, 0], "y": candidates[:, 1]})
    votes["weight"] = np.repeat([_VOTE_AS_DRAWN, 1.0], ends.size)
    totals = votes.groupby(["node", "x", "y"], sort=False).weight.sum().sort_values().reset_index()
    winners = totals.drop_duplicates("node", keep="last")
    coordinates = np.zeros((ends.max() + 1, 2))
    coordinates[winners.node] = winners[["x", "y"]]
    return coordinates


def opposite_pairs(ends: np.ndarray, lengths: np.ndarray, lines: Lines | None) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of edges that are one road in its two directions: opposite ends, the same length, and the same shape.

    Args:
        ends: (edges, 2) junction numbers.
        lengths: (edges,) lengths.
        lines: the edges' shapes, or None if they are unknown.

    Returns:
        (pairs,) numbers of the earlier edge of each pair, and of the later. No edge is in two pairs.
    """
    table = pd.DataFrame({"source": ends[:, 0], "target": ends[:, 1], "row": np.arange(len(ends))})
    matches = table.merge(table, left_on=["source", "target"], right_on=["target", "source"])
    matches = matches[matches.row_x < matches.row_y].sort_values(["row_x", "row_y"])
    first = matches.row_x.to_numpy()
    second = matches.row_y.to_numpy()
    same = np.isclose(lengths[first], lengths[second], rtol=_SAME_LENGTH, atol=0)
    if lines is not None:
        for fraction in (0.25, 0.5):
            here = lines.interpolate(first, fraction)
            there = lines.interpolate(second, 1 - fraction)
            extent = np.linalg.norm(here - lines.end_points[first, 0], axis=1)
            same &= np.linalg.norm(here - there, axis=1) <= _SAME_ROUTE * extent
    taken: set[int] = set()
    pairs = []
    for pair in zip(first[same].tolist(), second[same].tolist(), strict=True):
        if taken.isdisjoint(pair):
            taken.update(pair)
            pairs.append(pair)
    kept, dropped = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    return kept, dropped
