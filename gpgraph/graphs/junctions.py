"""How a network's edges meet: junctions found from bare lines, the direction of each line, and two-way streets."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gpgraph.graphs.lines import Lines, geo_module

SAME_LENGTH = 1e-4  # relative; files round the lengths of a street's two directions separately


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


def clusters(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(count,) a number for each item, shared by items that the pairs (first, second) link."""
    links = sp.coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1].astype(np.int64)


def find_junctions(lines: Lines, tolerance: float) -> tuple[np.ndarray, Joints]:
    """Join lines where they share a vertex, or where one ends on another. Lines that only cross are a bridge.

    Args:
        lines: the edges.
        tolerance: points this close are the same point, in the unit of `lines.lengths`.

    Returns:
        (edges, 2) junction numbers of the ends, and the junctions between ends.
    """
    flat = lines.flat
    owners = flat.owners
    from scipy.spatial import KDTree  # slow to import, and a refusal of a bad file should be quick

    pairs = KDTree(flat.vertices).query_pairs(tolerance, output_type="ndarray")
    point = clusters(len(owners), pairs[:, 0], pairs[:, 1])
    end_vertices = np.column_stack([flat.offsets[:-1], flat.offsets[1:] - 1])
    ends = point[end_vertices]

    # The two directions of a street share every vertex, which makes none of them a junction.
    street = np.arange(len(flat))
    kept, dropped = opposite_pairs(ends, flat.lengths, flat)
    street[dropped] = kept
    visits = np.unique(point * len(flat) + street[owners]) // len(flat)
    is_junction = np.bincount(visits) > 1
    is_junction[ends] = True
    shared = np.flatnonzero(is_junction[point])
    found = pd.DataFrame({"edge": owners[shared], "fraction": flat.vertex_fractions()[shared], "point": point[shared]})

    shapely = geo_module("shapely")
    shapes = flat.to_shapely()
    tip_points, first = np.unique(ends, return_index=True)
    tips = shapely.points(flat.vertices[end_vertices.ravel()[first]])
    tip, edge = shapely.STRtree(shapes).query(tips, predicate="dwithin", distance=tolerance)
    is_new = ~np.isin(tip_points[tip] * len(flat) + edge, point[shared] * len(flat) + owners[shared])
    tip = tip[is_new]
    edge = edge[is_new]
    fraction = shapely.line_locate_point(shapes[edge], tips[tip], normalized=True)
    found = pd.concat([found, pd.DataFrame({"edge": edge, "fraction": fraction, "point": tip_points[tip]})])

    inside = found[(found.fraction > 0) & (found.fraction < 1)]
    numbers = pd.factorize(np.append(ends.ravel(), inside.point))[0]
    joints = Joints(inside.edge.to_numpy(), inside.fraction.to_numpy(), numbers[ends.size :])
    return numbers[: ends.size].reshape(-1, 2), joints


def oriented(lines: Lines, ends: np.ndarray, coordinates: np.ndarray | None) -> Lines:
    """The lines, each turned to run from its source to its target.

    Args:
        lines: the edges, drawn in either direction.
        ends: (edges, 2) junction numbers.
        coordinates: (junctions, 2), or None to place each junction at the point that most of its edges end on.
    """
    tips = lines.end_points
    if coordinates is None:
        candidates = np.concatenate([tips, tips[:, ::-1]]).reshape(-1, 2)
        votes = pd.DataFrame({"node": np.tile(ends.ravel(), 2), "x": candidates[:, 0], "y": candidates[:, 1]})
        votes["weight"] = np.repeat([1.001, 1.0], ends.size)  # a tie goes to the direction as drawn
        totals = votes.groupby(["node", "x", "y"], sort=False).weight.sum().sort_values().reset_index()
        winners = totals.drop_duplicates("node", keep="last")
        coordinates = np.zeros((ends.max() + 1, 2))
        coordinates[winners.node] = winners[["x", "y"]]
    as_drawn = np.linalg.norm(tips - coordinates[ends], axis=2).sum(axis=1)
    turned = np.linalg.norm(tips[:, ::-1] - coordinates[ends], axis=2).sum(axis=1)
    return lines.take(np.arange(len(lines)), turned < as_drawn * (1 - 1e-9))


def opposite_pairs(ends: np.ndarray, lengths: np.ndarray, lines: Lines | None) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of edges that are one road in its two directions: opposite ends, the same length, and the same shape.

    Returns:
        (pairs,) numbers of the earlier edge of each pair, and of the later. No edge is in two pairs.
    """
    table = pd.DataFrame({"source": ends[:, 0], "target": ends[:, 1], "row": np.arange(len(ends))})
    matches = table.merge(table, left_on=["source", "target"], right_on=["target", "source"])
    matches = matches[matches.row_x < matches.row_y].sort_values(["row_x", "row_y"])
    first = matches.row_x.to_numpy()
    second = matches.row_y.to_numpy()
    same = np.isclose(lengths[first], lengths[second], rtol=SAME_LENGTH, atol=0)
    if lines is not None:
        for fraction in (0.25, 0.5):
            here = lines.interpolate(first, fraction)
            there = lines.interpolate(second, 1 - fraction)
            extent = np.linalg.norm(here - lines.end_points[first, 0], axis=1)
            same &= np.linalg.norm(here - there, axis=1) <= 100 * SAME_LENGTH * extent
    taken: set[int] = set()
    pairs = []
    for pair in zip(first[same].tolist(), second[same].tolist(), strict=True):
        if taken.isdisjoint(pair):
            taken.update(pair)
            pairs.append(pair)
    kept, dropped = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    return kept, dropped
