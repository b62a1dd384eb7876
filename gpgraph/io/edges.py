"""The list of edges that every graph format is parsed to, and the one way from it to weights."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gpgraph.errors import InputError, counted, listing
from gpgraph.graphs.weights import cut_by_zeros, from_distances, from_edges, usable_lengths
from gpgraph.io import values
from gpgraph.io.layout import simplified
from gpgraph.io.matching import Naming, Standing, column_naming
from gpgraph.io.table import UNNAMED, Table
from gpgraph.io.text import FileOptions, note

WEIGHT_NAMES = ("weight", "weights", "edgeweight", "w", "wt", "strength", "similarity")
_DISTANCE = re.compile(r"dist(?!rict|ribut)|length|^len$|leng$|cost|duration|traveltime|^(km|m|miles|meters|metres)$")
_NEVER_WEIGHTS = ("id", "label", "key", "geometry", UNNAMED)
ENTRY = "entry"  # the column of a format that has one nameless number per edge

Record = Mapping[str, str]


def is_distance(column: str) -> bool:
    """Whether a column's name says that it holds lengths or costs."""
    return _DISTANCE.search(simplified(column)) is not None


@dataclass
class EdgeList:
    """A graph as its file describes it.

    Attributes:
        namings: the ways to name its n nodes, the likeliest first.
        sources: (edges,) positions among the nodes.
        targets: (edges,) the same.
        table: a row of attributes for each edge.
        ends: those of the table's columns that hold the ends.
        both_ways: (edges,) whether each edge is undirected, if the format says.
        nodes: a row of attributes for each node, if the format has them.
        crs: of the nodes' coordinates, if the format says.
        weights_in: the column that holds weights by the format's own rules.
        distances_in: the column that holds distances by them.
        unit_weights: by those rules, an edge with no weight has the weight 1.
    """

    namings: list[Naming]
    sources: np.ndarray
    targets: np.ndarray
    table: Table
    ends: tuple[str, ...] = ()
    both_ways: np.ndarray | None = None
    nodes: Table | None = None
    crs: str | None = None
    weights_in: str | None = None
    distances_in: str | None = None
    unit_weights: bool = False

    @property
    def attributes(self) -> list[str]:
        """The columns that could hold weights or distances."""
        return [column for column in self.table.cells if column not in (*self.ends, *_NEVER_WEIGHTS)]

    @property
    def has_areas(self) -> bool:
        """Whether the nodes are polygons."""
        return self.nodes is not None and self.nodes.geometry is not None

    def is_directed(self, asked: bool) -> bool:
        """What the format says, or else what the user `asked` for."""
        return asked if self.both_ways is None else not self.both_ways.all()


def attribute_table(path: object, options: FileOptions, cells: pd.DataFrame | Sequence[Record], unit: str) -> Table:
    """The attributes of a graph format's edges or nodes. Every such format has decimal points."""
    frame = cells if isinstance(cells, pd.DataFrame) else pd.DataFrame(cells, range(len(cells)), dtype=object)
    frame = frame if isinstance(cells, pd.DataFrame) else frame.fillna("").astype(str)
    return Table(path, frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), replace(options, decimal="."), unit=unit)


def from_entries(
    path: object,
    options: FileOptions,
    namings: list[Naming],
    sources: np.ndarray,
    targets: np.ndarray,
    entries: pd.Series | np.ndarray | None = None,
) -> EdgeList:
    """The edges of a matrix or a list of neighbours, whose `entries`, if it has any, are weights."""
    cells = pd.DataFrame(index=range(len(sources))) if entries is None else pd.DataFrame({ENTRY: entries})
    table = attribute_table(path, options, cells, "entry")
    return EdgeList(namings, sources, targets, table, weights_in=None if entries is None else ENTRY)


@dataclass
class Markup:
    """What GraphML and GML both hold. Each node has an `id`, and `ends` are such ids."""

    ids: list[str]
    nodes: list[Record]
    ends: list[tuple[str, str]]
    edges: list[Record]
    both_ways: list[bool]


def from_markup(path: object, options: FileOptions, markup: Markup, preferred: Sequence[str]) -> EdgeList:
    """The edges of GraphML or GML.

    Args:
        path: the file.
        options: what the user has said about it.
        markup: what it holds.
        preferred: the node attributes that name the nodes better than their ids do, if they are distinct.

    Returns:
        The edges. Any attribute that tells the nodes apart is a naming.
    """
    own = values.clean_ids(markup.ids)
    if own.has_duplicates or "" in own:
        raise InputError(f"{path} has nodes with no id or the same id ({listing(own[own.duplicated()])}): rename them.")
    ends = values.clean_ids([end for pair in markup.ends for end in pair])
    places = own.get_indexer(ends)
    if (places < 0).any():
        raise InputError(f"{path} has edges to nodes that it does not list ({listing(ends[places < 0])}): add them.")
    nodes = attribute_table(path, options, markup.nodes, "node")
    namings = [Naming("id", own)]
    for column in nodes.cells:
        if column in preferred or values.could_be_ids(nodes, column):
            naming = column_naming(nodes, column, Standing.NAMED if column in preferred else Standing.POSSIBLE)
            if naming.ids.is_unique and "" not in naming.ids:
                namings.append(naming)
            elif column in preferred[:1]:
                note(f"{path} has blank or repeated values of {column!r}, so these do not name its nodes.")
    order = [*preferred, "id"]
    namings.sort(key=lambda each: order.index(each.column) if each.column in order else len(order))
    namings[1:] = [replace(each, standing=Standing.POSSIBLE) for each in namings[1:]]
    table = attribute_table(path, options, markup.edges, "edge")
    both_ways = np.array(markup.both_ways, dtype=bool)
    return EdgeList(namings, places[::2], places[1::2], table, both_ways=both_ways, nodes=nodes, unit_weights=True)


def _chosen_column(edges: EdgeList, weight: str | None, distance: str | None) -> tuple[str | None, bool]:
    """The column to use, if any, and whether it holds distances."""
    table = edges.table
    if distance is not None and weight not in ("auto", None):
        raise InputError("Give a column of weights or one of distances, not both.")
    if not table.cells.shape[1] and (distance is not None or weight not in ("auto", None)):
        note(f"{table.path} has no numbers on its edges, so they all count alike.")
        return None, False
    nameless = edges.attributes == [ENTRY] and ENTRY in (edges.weights_in, edges.distances_in)
    if distance is not None:
        return ENTRY if nameless else table.require(distance, "--distance"), True
    if weight != "auto":
        return weight and (ENTRY if nameless else table.require(weight, "--weight")), False
    if edges.distances_in is not None:
        note(
            f"{table.path} holds distances, so the weights are 1/distance; --weight {edges.distances_in} uses them "
            "as they are, and --weight none ignores them."
        )
        return edges.distances_in, True
    others = edges.attributes
    if not table.named:
        if len(others) > 1:
            raise InputError(
                f"{table.path} has {len(others) + 2} columns and no header: give --weight a number, or none."
            )
        return (others[0] if others else None), False
    found = [column for name in WEIGHT_NAMES for column in others if simplified(column) == name]
    if found or edges.weights_in is not None:
        return found[0] if found else edges.weights_in, False
    far = next(filter(is_distance, others), None)
    if far is not None:
        raise InputError(
            f"{table.path}, column {far!r}: a distance is no weight, since a larger weight means more alike; "
            f"give --distance {far} to use 1/distance, --weight {far} to use it as it is, or --weight none."
        )
    if others:
        note(
            f"{table.path} has no weight column, so all edges count alike; --weight can name one of {listing(others)}."
        )
    return None, False


def edge_numbers(table: Table, column: str, required: bool) -> np.ndarray:
    """(edges,) weights or distances, none of them negative."""
    numbers = values.numbers(table, [column], required)[:, 0]
    if (numbers < 0).any():
        lines = table.cells.index[numbers < 0]
        table.complain(lines, column, "{} is negative; weights and distances must not be")
    return numbers


def weigh(edges: EdgeList, labels: pd.Index, weight: str | None, distance: str | None) -> sp.csr_array:
    """The weights of a file's graph.

    Args:
        edges: the file's edges.
        labels: its n nodes, for messages.
        weight: a column, "auto" to find one by its name, or None.
        distance: a column, or None.

    Returns:
        (n, n) weights from row to column.
    """
    path = edges.table.path
    column, are_distances = _chosen_column(edges, weight, distance)
    numbers = None if column is None else edge_numbers(edges.table, column, not (are_distances or edges.unit_weights))
    zeros = 0
    if column is not None and numbers is not None:
        edges.table.use("distances" if are_distances else "weights", column)
        if are_distances:
            numbers = usable_lengths(numbers, path, edges.sources != edges.targets)
        elif np.isnan(numbers).any():
            note(f"{path} has {counted(np.isnan(numbers).sum(), 'edge')} with no {column}, given the weight 1.")
            numbers = np.nan_to_num(numbers, nan=1.0)
        zeros = int(((numbers == 0) & (edges.sources != edges.targets)).sum())
    rows = edges.sources
    cols = edges.targets
    if edges.both_ways is not None:
        rows = np.append(edges.sources, edges.targets[edges.both_ways])
        cols = np.append(edges.targets, edges.sources[edges.both_ways])
        numbers = None if numbers is None else np.append(numbers, numbers[edges.both_ways])
    try:
        if are_distances and numbers is not None:
            return from_distances(labels, rows, cols, numbers)
        matrix = from_edges(labels, rows, cols, numbers)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if zeros:
        pieces, otherwise = cut_by_zeros(matrix, rows, cols)
        note(
            f"{path} has {counted(zeros, 'edge')} of weight 0, left out, which makes "
            f"{counted(pieces - otherwise, 'new component')} ({pieces:,} in all); if the numbers are lengths, give "
            f"--distance {column}, under which 0 joins tightly."
        )
    return matrix
