"""The files of a job with one row per node or reading, as a graph and tables on it."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gpgraph.cli.jobs import Fitting, OnModel, OnNodes
from gpgraph.cli.joining import Joined, built_graph, is_built, joined_graph, open_edges, say_uses
from gpgraph.cli.joining import as_text as as_text
from gpgraph.cli.joining import file_options as file_options
from gpgraph.cli.report import Report
from gpgraph.errors import InputError, counted, listing
from gpgraph.graphs import Graph, MetricGraph
from gpgraph.graphs.areas import holds
from gpgraph.io import networks, readings, values
from gpgraph.io.coordinates import positions
from gpgraph.io.edges import EdgeList
from gpgraph.io.output import needs_geometry
from gpgraph.io.subjects import AboutEdges, Subjects
from gpgraph.io.table import Table
from gpgraph.io.text import note

if TYPE_CHECKING:
    from geopandas import GeoSeries

_OTHER_COLUMNS = ("exposure", "noise_std", "trials")  # flags that name a column of NODES


def names(text: str | None) -> list[str]:
    """The names in a flag such as `A,B`."""
    return [name.strip() for name in (text or "").split(",") if name.strip()]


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
    def coordinates(self) -> np.ndarray | None:
        """(nodes, 2) east and north in the graph's order, if the job draws a map and every node has a place."""
        return self.joined.coordinates

    @property
    def geographic(self) -> bool:
        """Whether the coordinates are degrees."""
        return self.joined.geographic

    @property
    def geometry(self) -> "GeoSeries | None":
        """Each node's shape in the graph's order, if a file has shapes."""
        return self.joined.geometry

    def shapes(self, nodes: Iterable[object]) -> "GeoSeries | None":
        """The shape, or else the point, of each of these nodes; None if there are no places."""
        return self.joined.shapes(nodes)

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

    @property
    def geometry(self) -> "GeoSeries | None":
        """Each edge's line in the network's order, if it has coordinates."""
        return self.network.geometry

    def shapes(self, edges: Iterable[object]) -> "GeoSeries | None":
        """The line of each of these edges; None if the network has no coordinates."""
        lines = self.geometry
        return None if lines is None else lines.iloc[self.network.locate(pd.DataFrame({"edge": list(edges)})).edges]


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
    output = getattr(job, "output", None)
    asked = any(getattr(job, name, None) is not None for name in ("plot", "report", "coordinates"))
    return asked or needs_geometry(output)


def check_places(job: Fitting, placed: bool) -> None:
    """Refuse a GIS output, before the work, if nothing says where the results are."""
    if needs_geometry(job.output) and not placed:
        raise InputError(
            f"{job.output} needs shapes or coordinates, and the job's files have none: add longitude and latitude, "
            "or write a table such as CSV."
        )


def load_places(job: OnNodes, report: Report, targets: list[str], on_edges: bool = True) -> NodeData | EdgeData:
    """EDGES and NODES, whose rows may be nodes, or places along the edges.

    Args:
        job: the job.
        report: for the summary.
        targets: the columns to predict.
        on_edges: whether the job can take readings on edges.

    Returns:
        The graph or network, and the rows on it.
    """
    table = readings.read_node_table(job.nodes, file_options(job), job.node, [job.target, *targets])
    same_file = Path(job.edges).resolve() == Path(job.nodes).resolve()
    if same_file and table.geometry is None and not readings.pairs_of_ends(table, [table.find(job.target)]):
        raise InputError(f"{job.nodes} is given twice: name the edge file first, or knn:8 to use coordinates.")
    taken = _measured_columns(job, table, targets)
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
    about = subjects.in_own_file(opened) if same_file and not is_layer_of_points else subjects.on(opened)
    if isinstance(about, AboutEdges):
        if not on_edges:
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


def load_nodes(job: OnNodes, report: Report, targets: list[str]) -> NodeData:
    """As `load_places`, for a job that needs its readings on nodes."""
    data = load_places(job, report, targets, on_edges=False)
    assert isinstance(data, NodeData)
    return data


def _measured_columns(job: OnNodes, table: Table, targets: list[str]) -> list[str]:
    """The targets, and the columns that go with them."""
    whole = table.find(job.target)  # one column's name may have a comma in it
    taken = [whole] if whole else [table.require(name, "--target") for name in targets]
    leaked = [name for name in names(job.covariates) if table.find(name) in taken or name == "node"]
    if leaked:
        raise InputError(
            f"{job.nodes}: {leaked[0]!r} is the target or the node, and cannot be a covariate too; leave it out."
        )
    table.use("target", *taken)
    for flag in _OTHER_COLUMNS:
        column = table.find(getattr(job, flag, None) or "")
        if column is not None:
            table.use(flag.replace("_", " "), column)
            taken.append(column)
    return taken


def _on_nodes(job: OnNodes, report: Report, table: Table, ids: pd.Index, joined: Joined) -> NodeData:
    extra = joined.ids[ids.nunique() :]
    gaps = getattr(job, "auto", False) or job.kernel == "auto"
    if names(job.covariates) and len(extra) and not gaps:
        raise InputError(
            f"{job.nodes} lacks the covariates of {counted(len(extra), 'node')} ({listing(extra)}): add a row for each."
        )
    if ids.has_duplicates:
        note(f"{job.nodes} repeats the nodes {listing(ids[ids.duplicated()].unique())}; each row counts as a reading.")
    X = pd.DataFrame({"node": values.typed(joined.ids)[joined.ids.get_indexer(ids.append(extra))]})
    X = X.join(covariate_table(table, names(job.covariates), gaps=gaps))
    check_places(job, joined.positions is not None)
    say_uses(report, table)
    return NodeData(table, X, joined)


def _junctions(job: OnNodes, opened: EdgeList | Table, report: Report) -> pd.DataFrame | None:
    path = getattr(job, "junctions", None)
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
    job: OnNodes, report: Report, table: Table, taken: list[str], opened: EdgeList | Table, about: AboutEdges
) -> EdgeData:
    source = networks.build_network(opened, job.distance, about.of_graph, _junctions(job, opened, report))
    network = source.network
    if about.own_rows:
        X = networks.own_places(source, table)
    else:
        X = networks.places_on(network, table, about.column, job.coordinates, taken)
    covariates = names(job.covariates)
    wanted = pd.DataFrame({"edge": network.edges.to_numpy(), "fraction": 0.5})
    if all(source.table.find(name) for name in covariates):
        of_edges = covariate_table(source.table, covariates).iloc[source.rows].reset_index(drop=True)
        wanted = wanted.join(of_edges)
        X = X.join(of_edges.iloc[network.locate(X).edges].reset_index(drop=True))
    else:
        note(f"{job.edges} lacks the covariates, so only the rows of {job.nodes} are predicted.")
        X = wanted = X.join(covariate_table(table, covariates))
    check_places(job, network.lines is not None)
    say_uses(report, source.table, table)
    report.say("Network", f"{repr(network)[12:-1]}, {counted(network.components.max() + 1, 'component')}")
    return EdgeData(table, X, network, wanted)


def load_wanted(job: OnModel, report: Report, graph: Graph) -> tuple[Table, np.ndarray]:
    """The table of nodes to predict from a saved model, and each row's position in its graph."""
    nodes = as_text(graph)
    table, ids = readings.read_nodes(job.nodes, file_options(job, nodes), job.node, nodes=nodes)
    rows = nodes.get_indexer(ids)
    if (rows < 0).any():
        problem = f"the node {ids[rows < 0][0]!r} is not in the model's graph; delete the row"
        table.complain(table.cells.index[rows < 0], None, problem)
    say_uses(report, table)
    return table, rows


def load_wanted_places(job: OnModel, report: Report, network: MetricGraph) -> tuple[Table, pd.DataFrame]:
    """The table of places to predict from a model saved on a network, and each row's `edge` and `fraction`."""
    table = readings.read_node_table(job.nodes, file_options(job), None, ["edge", "fraction"])
    places = networks.places_on(network, table, networks.edge_column(table), None, ())
    say_uses(report, table)
    return table, places
