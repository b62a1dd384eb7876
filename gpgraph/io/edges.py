"""The list of edges that every graph format is parsed to, and the one way from it to weights."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import scipy

from gpgraph.errors import InputError, counted, listing
from gpgraph.graphs.weights import count_components, from_distances, from_edges, usable_lengths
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
    """The attributes of a graph format's edges or nodes, which messages call `unit`. Numbers have decimal points."""
    if not isinstance(cells, pd.DataFrame):
        cells = pd.DataFrame(cells, range(len(cells)), dtype=object).fillna("").astype(str)
    return Table(path, cells.set_axis(pd.RangeIndex(1, len(cells) + 1)), replace(options, decimal="."), unit=unit)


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
    """What GraphML and GML both hold.

    Attributes:
        ids: each node's id.
        nodes: each node's other attributes.
        ends: each edge's two ids.
        edges: each edge's other attributes.
        both_ways: whether each edge is undirected.
    """

    ids: list[str] = field(default_factory=list)
    nodes: list[Record] = field(default_factory=list)
    ends: list[tuple[str, str]] = field(default_factory=list)
    edges: list[Record] = field(default_factory=list)
    both_ways: list[bool] = field(default_factory=list)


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
    namings = _markup_namings(own, nodes, preferred)
    table = attribute_table(path, options, markup.edges, "edge")
    both_ways = np.array(markup.both_ways, dtype=bool)
    return EdgeList(namings, places[::2], places[1::2], table, both_ways=both_ways, nodes=nodes, unit_weights=True)


def _markup_namings(ids: pd.Index, nodes: Table, preferred: Sequence[str]) -> list[Naming]:
    """The preferred attributes, then the ids, then any other attribute that tells the nodes apart."""
    namings = [Naming("id", ids)]
    for column in nodes.cells:
        if column in preferred or values.could_be_ids(nodes, column):
            naming = column_naming(nodes, column)
            if naming.tells_rows_apart:
                namings.append(naming)
            elif column in preferred[:1]:
                note(f"{nodes.path} has blank or repeated values of {column!r}, so these do not name its nodes.")
    order = [*preferred, "id"]
    first, *others = sorted(namings, key=lambda each: order.index(each.column) if each.column in order else len(order))
    return [first, *(replace(each, standing=Standing.POSSIBLE) for each in others)]


def _chosen_column(edges: EdgeList, weight: str | None, distance: str | None) -> tuple[str | None, bool]:
    """The column to use, if any, and whether it holds distances."""
    table = edges.table
    if weight in ("auto", None):
        named = distance
    elif distance is None:
        named = weight
    else:
        raise InputError("Give a column of weights or one of distances, not both.")
    if named is None:
        return (None, False) if weight is None else _usual_column(edges)
    if not table.cells.shape[1]:
        note(f"{table.path} has no numbers on its edges, so they all count alike.")
        return None, False
    are_distances = distance is not None
    if edges.attributes == [ENTRY] and ENTRY in (edges.weights_in, edges.distances_in):
        return ENTRY, are_distances  # the format has one number for each edge, whatever the user calls it
    return table.require(named, "--distance" if are_distances else "--weight"), are_distances


def _usual_column(edges: EdgeList) -> tuple[str | None, bool]:
    """As `_chosen_column`, when the user has named none: by the format's rules, or else by the columns' names."""
    path = edges.table.path
    columns = edges.attributes
    if edges.distances_in is not None:
        note(
            f"{path} holds distances, so the weights are 1/distance; --weight {edges.distances_in} uses them "
            "as they are, and --weight none ignores them."
        )
        return edges.distances_in, True
    if not edges.table.named:
        if len(columns) > 1:
            raise InputError(
                f"{path} has {len(columns) + 2} columns and no header: give --weight the number of a column, "
                "counted from 1, or give --weight none."
            )
        return (columns[0] if columns else None), False
    by_name = (column for name in WEIGHT_NAMES for column in columns if simplified(column) == name)
    found = next(by_name, edges.weights_in)
    if found is not None:
        return found, False
    far = next(filter(is_distance, columns), None)
    if far is not None:
        raise InputError(
            f"{path}, column {far!r}: a distance is no weight, since a larger weight means more alike; "
            f"give --distance {far} to use 1/distance, --weight {far} to use it as it is, or --weight none."
        )
    if columns:
        note(f"{path} has no weight column, so all edges count alike; --weight can name one of {listing(columns)}.")
    return None, False


def edge_numbers(table: Table, column: str, required: bool) -> np.ndarray:
    """(edges,) weights or distances, none of them negative. A blank is NaN, or is refused if they are `required`."""
    numbers = values.numbers(table, [column], required)[:, 0]
    table.complain(table.cells.index[numbers < 0], column, "{} is negative; weights and distances must not be")
    return numbers


def _usable_numbers(edges: EdgeList, column: str, are_distances: bool) -> np.ndarray:
    """(edges,) weights or distances, with the blanks filled in where the rules allow it."""
    table = edges.table
    numbers = edge_numbers(table, column, required=not (are_distances or edges.unit_weights))
    table.use("distances" if are_distances else "weights", column)
    if are_distances:
        return usable_lengths(numbers, table.path, edges.sources != edges.targets)
    blanks = np.isnan(numbers).sum()
    if blanks:
        note(f"{table.path} has {counted(blanks, 'edge')} with no {column}, given the weight 1.")
    return np.nan_to_num(numbers, nan=1.0)


def weigh(edges: EdgeList, labels: pd.Index, weight: str | None, distance: str | None) -> scipy.sparse.csr_array:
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
    numbers = None if column is None else _usable_numbers(edges, column, are_distances)
    rows = edges.sources
    cols = edges.targets
    zeros = 0 if numbers is None else ((numbers == 0) & (rows != cols)).sum()
    if edges.both_ways is not None:  # an undirected edge is entered in both directions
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
        pieces = count_components(len(labels), *matrix.nonzero())
        otherwise = count_components(len(labels), rows, cols)
        note(
            f"{path} has {counted(zeros, 'edge')} of weight 0, left out, which makes "
            f"{counted(pieces - otherwise, 'new component')} ({pieces:,} in all); if the numbers are lengths, give "
            f"--distance {column}, under which 0 joins tightly."
        )
    return matrix
