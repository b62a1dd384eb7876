"""The files of a job with one row per node or reading, as a graph and tables on it."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gpgraph.cli.checks import given_twice
from gpgraph.cli.jobs import Fitting, OnNodes, Regress, flag, names
from gpgraph.cli.joining import (
    Joined,
    built_graph,
    file_options,
    is_built,
    joined_graph,
    open_edges,
    say_size,
    say_uses,
)
from gpgraph.cli.report import Report
from gpgraph.errors import InputError, counted, listing
from gpgraph.graphs import Graph, MetricGraph
from gpgraph.graphs.areas import holds
from gpgraph.graphs.metric_places import MIDDLE
from gpgraph.io import networks, readings, values
from gpgraph.io.coordinates import positions
from gpgraph.io.edges import EdgeList
from gpgraph.io.output import needs_geometry
from gpgraph.io.subjects import AboutEdges, Subjects
from gpgraph.io.table import Table
from gpgraph.io.text import note

_OTHER_COLUMNS = ("exposure", "noise_std")  # flags that name a column of NODES


@dataclass(frozen=True)
class NodesFile:
    """NODES, before its rows are matched with the graph.

    Attributes:
        table: its cells.
        targets: the columns to predict, by the names that --target gave them.
        measured: those columns, and the columns of exposure and noise. None of them can hold ids or coordinates.
    """

    table: Table
    targets: dict[str, str]
    measured: list[str]


@dataclass
class _Rows:
    table: Table
    X: pd.DataFrame

    def padded(self, column: ArrayLike) -> pd.Series:
        """A column of the table, with NaN for the rows of `X` that it lacks."""
        return pd.Series(np.asarray(column)).reindex(range(len(self.X)))


@dataclass
class NodeData(_Rows):
    """Readings on nodes.

    Attributes:
        table: NODES.
        X: `node` and the covariates, for each row of the table and then each node that only the edges have.
        joined: the graph and its places.
    """

    joined: Joined

    @property
    def graph(self) -> Graph:
        """The graph."""
        return self.joined.graph

    @property
    def once(self) -> np.ndarray:
        """Whether each row of `X` is its node's first."""
        return ~self.X.node.duplicated().to_numpy()

    def in_graph_order(self, per_node: ArrayLike) -> np.ndarray:
        """Values for the rows `once`, in the order of the graph's nodes."""
        return np.asarray(per_node)[np.argsort(self.graph.positions(self.X.node[self.once]))]


@dataclass
class EdgeData(_Rows):
    """Readings along edges.

    Attributes:
        table: the file of readings.
        X: `edge`, `fraction` and the covariates, for each row of the table.
        network: the network.
        wanted: the same columns for the places to predict: the middle of every edge, in the network's order. If
            only the readings' file has the covariates, its own rows instead.
    """

    network: MetricGraph
    wanted: pd.DataFrame


def edge_middles(network: MetricGraph) -> pd.DataFrame:
    """The `edge` and `fraction` of the middle of every edge."""
    return pd.DataFrame({"edge": network.edges.to_numpy(), "fraction": MIDDLE})


def covariate_table(
    table: Table, columns: Collection[str], numeric: Collection[str] | None = None, gaps: bool = False
) -> pd.DataFrame:
    """Covariates as numbers or categories.

    Args:
        table: where they are.
        columns: their names.
        numeric: those that are numbers. By default the cells say.
        gaps: a blank is missing, rather than refused.

    Returns:
        A column for each, with a row for each of the table's.
    """
    result: dict[str, ArrayLike] = {}
    for name in columns:
        column = table.require(name, "--covariates")
        if values.looks_numeric(table, column) if numeric is None else name in numeric:
            result[name] = values.numbers(table, [column], required=not gaps)[:, 0]
            continue
        cells = values.clean_ids(table.text(column))
        if (cells == "").any() and not gaps:
            problem = "a covariate is blank; it must be known at every node"
            table.complain(table.cells.index[cells == ""], column, problem)
        result[name] = pd.Categorical(cells.where(cells != ""))
    if result:
        table.use("covariates", *(table.require(name, "--covariates") for name in columns))
    return pd.DataFrame(result, index=range(len(table.cells)))


def wants_places(job: Fitting) -> bool:
    """Whether the job draws a map, or writes a file that has shapes."""
    return bool(job.plot or job.report or job.coordinates) or needs_geometry(job.output)


def check_places(job: Fitting, placed: bool) -> None:
    """Refuse a GIS output, before the work, if nothing says where the results are."""
    if needs_geometry(job.output) and not placed:
        raise InputError(
            f"{job.output} needs shapes or coordinates, and the job's files have none: add longitude and latitude, "
            "or write a table such as CSV."
        )


def read_nodes_file(job: OnNodes) -> NodesFile:
    """Parse NODES, and find the columns that the flags name."""
    table = readings.read_node_table(job.nodes, file_options(job), job.node, [job.target, *names(job.target)])
    if _is_one_file(job) and table.geometry is None and not readings.pairs_of_ends(table, [table.find(job.target)]):
        raise given_twice(job.nodes)
    is_list = isinstance(job, Regress) and not table.find(job.target)  # one column's name may have a comma in it
    asked = names(job.target) if is_list and names(job.target) else [job.target]
    if not any(map(table.find, asked)) and not _is_one_file(job) and readings.pairs_of_ends(table):
        raise InputError(
            f"{job.nodes} lists edges, and has no column {job.target!r}: name the edge file first, "
            f"or give --target one of {listing(table.cells, 12)}."
        )
    targets = {name: table.require(name, "--target") for name in asked}
    measured = list(targets.values())
    leaked = [name for name in names(job.covariates) if table.find(name) in measured or name == "node"]
    if leaked:
        raise InputError(
            f"{job.nodes}: {leaked[0]!r} is the target or the node, and cannot be a covariate too; leave it out."
        )
    table.use("target", *measured)
    for option in _OTHER_COLUMNS:
        name = getattr(job, option, None)
        if name is not None:
            measured.append(table.require(name, flag(option)))
            table.use(option.replace("_", " "), measured[-1])
    return NodesFile(table, targets, measured)


def _is_one_file(job: OnNodes) -> bool:
    return Path(job.edges).resolve() == job.nodes.resolve()


def match_rows(job: OnNodes, report: Report, nodes: NodesFile) -> NodeData | EdgeData:
    """Read EDGES, and match the rows of NODES with its nodes, or with places along its edges."""
    table = nodes.table
    taken = nodes.measured
    namings = readings.node_namings(table, job.node, [*taken, *names(job.covariates)])
    if is_built(job):
        ids = readings.chosen_ids(table, namings[0])
        found = positions(table, job.coordinates, taken, required=True)
        joined = built_graph(job, report, ids, found)
        joined.place(table, ids, found)
        return _on_nodes(job, report, table, ids, joined)
    subjects = Subjects(table, namings, taken, bool(job.node), getattr(job, "junctions", None) is not None)
    opened = open_edges(job, subjects.node_ids)
    is_layer_of_points = table.geometry is not None and holds(table.geometry, ("Point",))
    about = subjects.in_own_file(opened) if _is_one_file(job) and not is_layer_of_points else subjects.on(opened)
    if isinstance(about, AboutEdges):
        if not isinstance(job, Regress):
            raise InputError(
                f"{job.nodes} has readings on edges, which only regress takes: give a row per node, or name the "
                "column of nodes with --node."
            )
        return _on_edges(job, report, table, taken, opened, about)
    ids = readings.chosen_ids(table, about.of_table)
    joined = joined_graph(job, report, about.edges, about.of_graph, ids, job.nodes)
    if wants_places(job) or table.geometry is not None or about.edges.has_areas:
        joined.place(table, ids, positions(table, job.coordinates, taken))
    return _on_nodes(job, report, table, ids, joined)


def _on_nodes(job: OnNodes, report: Report, table: Table, ids: pd.Index, joined: Joined) -> NodeData:
    extra = joined.ids[ids.nunique() :]  # the nodes that only EDGES has
    if names(job.covariates) and len(extra) and not job.is_additive:
        raise InputError(
            f"{job.nodes} lacks the covariates of {counted(len(extra), 'node')} ({listing(extra)}): add a row for each."
        )
    if ids.has_duplicates:
        note(f"{job.nodes} repeats the nodes {listing(ids[ids.duplicated()].unique())}; each row counts as a reading.")
    X = pd.DataFrame({"node": values.typed(joined.ids)[joined.ids.get_indexer(ids.append(extra))]})
    X = X.join(covariate_table(table, names(job.covariates), gaps=job.is_additive))
    check_places(job, joined.positions is not None)
    say_uses(report, table)
    return NodeData(table, X, joined)


def _junctions(job: Regress, opened: EdgeList | Table, report: Report) -> pd.DataFrame | None:
    """The points of --junctions. A GIS file of lines has its own."""
    path = job.junctions
    if path is None or isinstance(opened, Table):
        return None
    own = opened.namings[0].ids
    table, ids = readings.read_nodes(path, file_options(job), None, nodes=own)
    found = positions(table, required=True)
    if found is None:
        raise InputError(f"{path} has no coordinates: name its columns longitude and latitude, or x and y.")
    say_uses(report, table)
    rows = own.get_indexer(ids)
    return networks.as_points(found, values.typed(own)[rows], path)[rows >= 0]


def _on_edges(
    job: Regress, report: Report, table: Table, taken: list[str], opened: EdgeList | Table, about: AboutEdges
) -> EdgeData:
    source = networks.build_network(opened, job.distance, about.of_graph, _junctions(job, opened, report))
    network = source.network
    if about.own_rows:
        X = networks.own_places(source, table)
    else:
        X = networks.places_on(network, table, about.column, job.coordinates, taken)
    covariates = names(job.covariates)
    wanted = edge_middles(network)
    if all(source.table.find(name) for name in covariates):
        of_edges = covariate_table(source.table, covariates).iloc[source.rows].reset_index(drop=True)
        wanted = wanted.join(of_edges)
        X = X.join(of_edges.iloc[network.locate(X).edges].reset_index(drop=True))
    else:
        note(f"{job.edges} lacks the covariates, so only the rows of {job.nodes} are predicted.")
        X = wanted = X.join(covariate_table(table, covariates))
    check_places(job, network.lines is not None)
    say_uses(report, source.table, table)
    say_size(report, network)
    return EdgeData(table, X, network, wanted)
