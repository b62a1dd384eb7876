"""What the rows of a table of readings are about: the nodes of a graph, or places along its edges."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpgraph.errors import InputError, listing
from gpgraph.io import networks
from gpgraph.io.coordinates import has_positions
from gpgraph.io.edges import EdgeList
from gpgraph.io.layout import simplified
from gpgraph.io.matching import Naming, Standing, column_naming, match_ids
from gpgraph.io.readings import pairs_of_ends
from gpgraph.io.table import Table


@dataclass(frozen=True)
class AboutNodes:
    """Rows that are nodes.

    Attributes:
        edges: the graph.
        of_table: the rows' ids.
        of_graph: the same ids, as the graph's file has them.
    """

    edges: EdgeList
    of_table: Naming
    of_graph: Naming


@dataclass(frozen=True)
class AboutEdges:
    """Rows that are places along edges. With no `column`, they give their ends or their coordinates.

    Attributes:
        column: the table's column of edge ids.
        of_graph: the same ids, as the graph's file has them.
        own_rows: the table is the graph's file too, so that each row is its own edge.
    """

    column: str | None = None
    of_graph: Naming | None = None
    own_rows: bool = False


@dataclass(frozen=True)
class Subjects:
    """Decides what a table's rows are about.

    Attributes:
        table: the readings.
        namings: the ways in which it could name nodes, the likeliest first.
        taken: its columns that have another use.
        named: the user has named its column of nodes.
        located: the user has given the junctions' coordinates.
    """

    table: Table
    namings: list[Naming]
    taken: list[str]
    named: bool
    located: bool = False

    @property
    def _says_nodes(self) -> bool:
        return self.named or self.table.find("node") is not None

    @property
    def _edge_column(self) -> str | None:
        return None if self._says_nodes else networks.edge_column(self.table, self.taken)

    @property
    def _ends(self) -> list[str]:
        return [] if self._says_nodes else pairs_of_ends(self.table, self.taken)

    @property
    def node_ids(self) -> pd.Index | None:
        """The ids that the graph should have, unless they may be those of edges or mere row numbers."""
        usual = self.namings[0]
        return None if self._ends or usual.column in (None, self._edge_column) else usual.distinct

    def in_own_file(self, opened: EdgeList | Table) -> AboutNodes | AboutEdges:
        """For a table that is the graph's file too: its polygons are nodes, and its lines or pairs are edges."""
        if isinstance(opened, Table) or opened.ends:
            return AboutEdges(own_rows=True)
        ids = self.namings[0].ids
        own = next((each for each in opened.namings if each.ids.equals(ids)), None)
        if own is None:
            raise InputError(
                f"{self.table.path} does not give each shape an id of its own ({listing(ids[ids.duplicated()])}): "
                "merge those shapes, or name other ids with --node."
            )
        return AboutNodes(opened, self.namings[0], own)

    def on(self, opened: EdgeList | Table) -> AboutNodes | AboutEdges:
        """For the graph of another file. The first rule that applies decides."""
        edge_column = self._edge_column
        first_column = self.namings[0].column
        ends = self._ends
        placed = (self.located or networks.is_drawn(opened)) and has_positions(self.table, self.taken)
        # Only places along edges have a fraction.
        if edge_column is not None and self.table.find("fraction"):
            return self._by_id(opened, edge_column) or AboutEdges(edge_column)
        # Lines whose junctions have no ids leave no way to name a node.
        if isinstance(opened, Table):
            if placed or ends:
                return AboutEdges()
            return self._by_id(opened, edge_column or first_column) or AboutEdges(edge_column)
        # Two columns are named like ends, and either there are no other ids or most of the pairs are edges.
        if ends and (first_column in ends or self._share_of_edges(ends, opened) > 0.5):
            return self._by_id(opened, edge_column) or AboutEdges()
        return self._by_ids_in_common(opened, placed)

    def _by_ids_in_common(self, opened: EdgeList, placed: bool) -> AboutNodes | AboutEdges:
        """When the layout does not decide. The table is `placed` if both it and the network have coordinates."""
        edge_column = self._edge_column
        nodes = AboutNodes(opened, *match_ids(self.namings, opened.namings, self.table.path, opened.table.path))
        if self._says_nodes:
            return nodes
        ids = nodes.of_table
        in_graph = 2 * ids.distinct.isin(nodes.of_graph.ids).sum() > len(ids.distinct)
        if not in_graph and simplified(edge_column) == "edge":  # perhaps the labels that an earlier run wrote
            return self._by_id(opened, edge_column) or AboutEdges(None if placed else edge_column)
        numbers_the_readings = ids.counts_rows and len(ids.ids) != len(nodes.of_graph.ids)
        if placed and (not in_graph or numbers_the_readings):
            return AboutEdges()
        by_id = self._by_id(opened, edge_column or self.namings[0].column)
        if by_id is not None and self._prefers_edges(by_id, nodes, in_graph):
            return by_id
        if ids.standing == Standing.FIRST:
            self._check_first_column(nodes)
        return nodes

    def _by_id(self, opened: EdgeList | Table, column: str | None) -> AboutEdges | None:
        """Readings on edges, if most of the ids in `column` are in a column that tells the file's edges apart."""
        if column is None:
            return None
        naming = networks.naming_with(opened, column, column_naming(self.table, column).ids)
        return None if naming is None else AboutEdges(column, naming)

    def _prefers_edges(self, by_id: AboutEdges, nodes: AboutNodes, in_graph: bool) -> bool:
        """Whether ids that match the edges' are meant as those. `in_graph` says that most match the nodes' too.

        Small whole numbers often match both, so the columns' names must say which. If they do not, it is refused.
        """
        assert by_id.of_graph is not None
        same_name = simplified(by_id.column) == simplified(by_id.of_graph.column)
        says_edges = by_id.column == self._edge_column
        if not in_graph:
            is_meaningful = same_name or says_edges or not by_id.of_graph.counts_rows
            return is_meaningful and by_id.of_graph.standing > Standing.COUNTER
        if by_id.column != nodes.of_table.column or by_id.of_graph.standing <= Standing.COUNTER:
            return False
        if says_edges and (same_name or networks.is_drawn(nodes.edges)):
            return True
        ids = nodes.of_table.ids
        lists_the_edges = by_id.of_graph.ids.isin(ids).all() and not ids.isin(nodes.of_graph.ids).all()
        if nodes.of_graph.ids.isin(ids).all() or not (says_edges or lists_the_edges):  # a node may be a road
            return False
        raise InputError(
            f"{self.table.path}, column {by_id.column!r} could name the graph's nodes or its edges: "
            f"give --node {by_id.column} for nodes, or for edges call it edge in both files."
        )

    def _share_of_edges(self, columns: list[str], edges: EdgeList) -> float:
        """The share of the rows whose two ids are the ends of an edge, in either direction."""
        ids = [column_naming(self.table, column).ids for column in columns]
        size = len(edges.namings[0].ids)
        pairs = np.append(edges.sources * size + edges.targets, edges.targets * size + edges.sources)
        shares = []
        for own in edges.namings:
            first = own.ids.get_indexer(ids[0])
            second = own.ids.get_indexer(ids[1])
            shares.append((np.isin(first * size + second, pairs) & (first >= 0) & (second >= 0)).mean())
        return float(max(shares))

    def _check_first_column(self, nodes: AboutNodes) -> None:
        """Refuse ids that were chosen only for coming first, if they look like something else."""
        columns = list(self.table.cells.columns[:2])
        ids = nodes.of_table.ids
        is_pair = len(columns) == 2 and columns[1] not in self.taken
        if not ids.is_unique and len(ids) == len(nodes.of_graph.ids) and ids.str.isdecimal().all():
            raise InputError(
                f"{self.table.path} has as many rows as the graph has nodes, but its first column repeats values: "
                f"add a column called node, or if these are its ids, give --node {columns[0]}."
            )
        if is_pair and self._share_of_edges(columns, nodes.edges) == 1:
            raise InputError(
                f"{self.table.path} has an edge of the graph in {listing(columns)} on every row: if its readings are "
                f"on edges, name those columns source and target; if on nodes, give --node {columns[0]}."
            )
