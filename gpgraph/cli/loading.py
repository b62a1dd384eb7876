"""A job's files, joined into one graph and tables on its nodes."""

import dataclasses
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gpgraph.cli.report import Report
from gpgraph.errors import InputError, counted, listing
from gpgraph.graphs import Graph, knn_graph, perturbed_mst, terrain_distances
from gpgraph.graphs.builders import pairwise_distances
from gpgraph.io import readings, values
from gpgraph.io.graphs import read_edges
from gpgraph.io.layout import simplified
from gpgraph.io.table import Table
from gpgraph.io.text import FileOptions, note

_MOST_MST_NODES = 5000
_SUMMARIES = ("total", "totals", "grandtotal", "sum", "average", "mean")


def file_options(job: Any) -> FileOptions:
    return FileOptions(**job.model_dump(include={field.name for field in dataclasses.fields(FileOptions)}))


def readings_options(job: Any) -> FileOptions:
    """For `panel` and `track`, where --node may name a column of the readings, of the list of stations, or of both."""
    listed = job.node and job.nodes and readings.read_nodes(job.nodes, file_options(job), None)[0].find(job.node)
    return dataclasses.replace(file_options(job), node_elsewhere=bool(listed))


def names(text: str | None) -> list[str]:
    return [name.strip() for name in (text or "").split(",") if name.strip()]


def as_text(graph: Graph) -> pd.Index:
    """A graph's labels as a file would spell them."""
    return values.clean_ids([str(label) for label in graph.nodes])


def _built(job: Any) -> bool:
    return re.fullmatch(r"mst|knn(:.*|[=-]?\d*)", job.edges) is not None and not Path(job.edges).is_file()


def _from_coordinates(job: Any, ids: pd.Index, places: tuple[np.ndarray, str] | None) -> Graph:
    if places is None:
        where = f"{job.nodes} has no" if job.nodes else "--nodes must give a file of"
        raise InputError(
            f"{where} coordinates, which {job.edges} needs: name the columns latitude,longitude or x,y, "
            "or give --coordinates."
        )
    points, metric = places[0][~ids.duplicated()][:, ::-1], places[1]
    if job.edges != "mst":
        if not (job.edges[3:4] == ":" and job.edges[4:].isdecimal() and 0 < int(job.edges[4:]) < len(points)):
            raise InputError(
                f"{job.edges} needs a number of neighbours below the {len(points):,} nodes of {job.nodes}, as in knn:8."
            )
        return knn_graph(points, int(job.edges[4:]), metric)
    if len(points) > _MOST_MST_NODES:
        raise InputError(
            f"mst is limited to {_MOST_MST_NODES:,} nodes, and {job.nodes} has {len(points):,}: use knn:8."
        )
    return perturbed_mst(
        terrain_distances(points) if metric == "haversine" else pairwise_distances(points), random_state=job.seed
    )


def _report_strays(job: Any, report: Report, source: Any, ids: pd.Index, linked: pd.Index) -> None:
    """Nodes that only one of the two files has."""
    lonely, extra = ids[linked.get_indexer(ids) < 0], linked[ids.get_indexer(linked) < 0]
    if len(ids) and len(lonely) == len(ids):
        raise InputError(
            f"{source} ({listing(ids, 3)}) and {job.edges} ({listing(linked, 3)}) share no node: "
            "use the same ids in both."
        )
    if len(lonely) and lonely[-1] == ids[-1] and simplified(ids[-1]) in _SUMMARIES:
        raise InputError(
            f"{source} ends with {ids[-1]!r}, which is not in {job.edges} and looks like a summary of the rest: "
            "delete it, or rename it if it is a node."
        )
    if len(lonely):
        note(
            f"{job.edges} lacks {counted(len(lonely), 'node')} of {source}, kept with no neighbours: {listing(lonely)}."
        )
    if len(extra) and len(ids) and source == getattr(job, "readings", None):  # the usual case, so no cause for a note
        report.say("Unobserved", f"{counted(len(extra), 'node')} with no readings in {source}: {listing(extra)}")
    elif len(extra) and len(ids):
        note(f"{source} lacks {counted(len(extra), 'node')} of {job.edges}, predicted all the same: {listing(extra)}.")


def load_graph(job: Any, report: Report, ids: pd.Index, source: Any, places: Any = None) -> tuple[Graph, pd.Index]:
    """The graph on `ids` followed by the nodes that only the edges have, and all those ids as text."""
    if _built(job):
        graph, text = _from_coordinates(job, ids, places), ids.unique()
        weights, directed = graph.weights, False
    else:
        weight = None if job.weight.lower() == "none" else job.weight
        own, weights, directed = read_edges(job.edges, file_options(job), weight, job.distance, job.directed, ids)
        ids = ids.unique()
        _report_strays(job, report, source, ids, own)
        text, edges = ids.append(own[ids.get_indexer(own) < 0]), weights.tocoo()
        place = text.get_indexer(own)
        weights = sp.csr_array((edges.data, (place[edges.row], place[edges.col])), shape=(len(text), len(text)))
    graph = Graph(weights, values.typed(text), directed=directed)
    report.say("Graph", f"{repr(graph)[6:-1]}, {counted(graph.components.max() + 1, 'component')}")
    return graph, text


@dataclasses.dataclass
class NodeData:
    """`X` has a row for each row of the node table, and then one for each node that only the edges have."""

    graph: Graph
    table: Table
    X: pd.DataFrame
    coordinates: np.ndarray | None
    geographic: bool

    def padded(self, column: Any) -> pd.Series:
        """A column of the table, with NaN for the rows that it lacks."""
        return pd.Series(np.asarray(column)).reindex(range(len(self.X)))

    @property
    def once(self) -> np.ndarray:
        """The first row of each node."""
        return ~self.X.node.duplicated().to_numpy()

    def in_graph_order(self, per_node: Any) -> np.ndarray:
        return np.asarray(per_node)[np.argsort(self.graph.positions(self.X.node[self.once]))]


def covariate_table(table: Table, columns: Collection[str], numeric: Collection[str] | None = None) -> pd.DataFrame:
    """Numbers or categories by column; which is found from the cells, unless `numeric` says."""
    result = {}
    for name in columns:
        column = table.require(name, "--covariates")
        if values.looks_numeric(table, column) if numeric is None else name in numeric:
            result[name] = values.numbers(table, [column], required=True)[:, 0]
        else:
            cells = values.clean_ids(table.cells[column])
            if (cells == "").any():
                table.complain(
                    table.cells.index[cells == ""], column, "a covariate is blank; it must be known at every node"
                )
            result[name] = pd.Categorical(cells)
    return pd.DataFrame(result, index=range(len(table.cells)))


def load_nodes(job: Any, report: Report, targets: list[str]) -> NodeData:
    covariates = names(job.covariates)
    table, ids = readings.read_nodes(job.nodes, file_options(job), job.node, [job.target, *targets])
    whole = table.find(job.target)  # one column's name may have a comma in it
    taken = [whole] if whole else [table.require(name, "--target") for name in targets]
    if leaked := [name for name in covariates if table.find(name) in taken or name == "node"]:
        raise InputError(
            f"{job.nodes}: {leaked[0]!r} is the target or the node, and cannot be a covariate too; leave it out."
        )
    needed = _built(job) or job.plot is not None or job.coordinates is not None
    places = readings.coordinates(table, job.coordinates, taken, required=_built(job)) if needed else None
    graph, text = load_graph(job, report, ids, job.nodes, places)
    extra, labels = text[ids.nunique() :], values.typed(text)
    if covariates and len(extra):
        raise InputError(
            f"{job.nodes} lacks the covariates of {counted(len(extra), 'node')} ({listing(extra)}): add a row for each."
        )
    if ids.has_duplicates:
        note(f"{job.nodes} repeats the nodes {listing(ids[ids.duplicated()].unique())}; each row counts as a reading.")
    X = pd.DataFrame({"node": labels[text.get_indexer(ids.append(extra))]}).join(covariate_table(table, covariates))
    data = NodeData(graph, table, X, None, places is not None and places[1] == "haversine")
    if places is not None:
        points = data.in_graph_order(np.column_stack([data.padded(column) for column in places[0].T])[data.once])
        if lost := int(np.isnan(points).any(axis=1).sum()):
            note(f"{job.nodes} has no coordinates for {counted(lost, 'node')}, so the picture uses a computed layout.")
        data.coordinates = None if lost else points
    return data


def load_wanted(job: Any, report: Report, graph: Graph) -> tuple[Table, np.ndarray]:
    """The table of nodes to predict from a saved model, and each row's position in its graph."""
    nodes = as_text(graph)
    table, ids = readings.read_nodes(job.nodes, file_options(job), job.node, nodes=nodes)
    rows = nodes.get_indexer(ids)
    if (rows < 0).any():
        problem = f"the node {ids[rows < 0][0]!r} is not in the model's graph; delete the row"
        table.complain(table.cells.index[rows < 0], None, problem)
    return table, rows


def load_stations(job: Any, report: Report, seen: pd.Index) -> Graph:
    """The graph for a table of readings whose columns are `seen`."""
    if job.nodes is None:
        return load_graph(job, report, seen, job.readings)[0]
    options = readings_options(job)
    table, ids = readings.read_nodes(job.nodes, options, job.node if options.node_elsewhere else None)
    places = readings.coordinates(table, job.coordinates, (), True) if _built(job) else None
    return load_graph(job, report, ids, job.nodes, places)[0]
