"""A job's graph, joined by its ids to the job's table of nodes or readings."""

import dataclasses
import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy

from gpgraph.cli.jobs import INPUTS, Fitting, ReadingFiles
from gpgraph.cli.report import Report
from gpgraph.errors import InputError, counted, listing
from gpgraph.graphs import Graph, MetricGraph, knn_graph, perturbed_mst, terrain_distances
from gpgraph.graphs.areas import POLYGONS, holds
from gpgraph.graphs.builders import pairwise_distances
from gpgraph.graphs.lines import geo_module
from gpgraph.io import values
from gpgraph.io.coordinates import Positions, note_if_degrees, positions
from gpgraph.io.edges import EdgeList, weigh
from gpgraph.io.graphs import open_graph
from gpgraph.io.hints import gather_hints
from gpgraph.io.layout import simplified
from gpgraph.io.matching import Naming
from gpgraph.io.table import Table
from gpgraph.io.text import FileOptions, Hints, note

if TYPE_CHECKING:
    from geopandas import GeoSeries

_MOST_MST_NODES = 5000  # mst holds the distance between every pair
_SUMMARY_ROWS = ("total", "totals", "grandtotal", "sum", "average", "mean")  # that spreadsheets end with


def file_options(job: ReadingFiles, labels: Iterable[str] = ()) -> FileOptions:
    """The job's flags about reading files.

    If a file is not Unicode, its code page is guessed from the words that it shares with the job's other files, with
    the job's flags, and with `labels`.
    """
    flags = vars(job)

    @cache
    def hints() -> Hints:
        paths = [path for name, path in job.paths(INPUTS).items() if name not in ("model", "resume")]
        spelled = [value for name, value in flags.items() if isinstance(value, str) and name not in INPUTS]
        return gather_hints(paths, [*spelled, *labels], flags.get("layer"))

    own = {field.name: flags[field.name] for field in dataclasses.fields(FileOptions) if field.name in flags}
    return FileOptions(**own, hints=hints)


def as_text(labels: Iterable[object]) -> pd.Index:
    """Labels of nodes as a file would spell them."""
    return values.clean_ids([str(label) for label in labels])


def is_built(job: Fitting) -> bool:
    """Whether EDGES is no file, but asks for a graph from coordinates."""
    return re.fullmatch(r"mst|knn(:.*|[=-]?\d*)", job.edges) is not None and not Path(job.edges).is_file()


def open_edges(job: Fitting, known: pd.Index | None) -> EdgeList | Table:
    """Parse EDGES. The `known` ids, from the job's other file, help to tell which columns are the ends."""
    return open_graph(job.edges, file_options(job), known, (job.weight, job.distance))


def say_uses(report: Report, *tables: Table) -> None:
    """Put in the summary which columns of each file were used for what."""
    for table in tables:
        if table.uses:
            report.say("Columns", f"{table.path}: {'; '.join(dict.fromkeys(table.uses))}")


def say_size(report: Report, domain: Graph | MetricGraph) -> None:
    """Put in the summary how many nodes, edges and components there are."""
    counts = repr(domain).partition("(")[2].removesuffix(")")
    components = counted(domain.components.max() + 1, "component")
    report.say("Graph" if isinstance(domain, Graph) else "Network", f"{counts}, {components}")


@dataclasses.dataclass(frozen=True)
class _Placed:
    """Where one file says that the nodes are, in the graph's order."""

    path: object
    positions: Positions
    geometry: "GeoSeries | None"

    @property
    def unplaced(self) -> int:
        return int(np.isnan(self.positions.points).any(axis=1).sum())

    @property
    def are_areas(self) -> bool:
        return self.geometry is not None and holds(self.geometry, POLYGONS)


def _placed(labels: pd.Index, table: Table, ids: pd.Index, found: Positions) -> _Placed:
    """The places of the nodes `labels`, from the first of the table's rows that has each."""
    first = ~ids.duplicated()
    rows = pd.Series(np.flatnonzero(first), ids[first]).reindex(labels, fill_value=-1).to_numpy()
    points = np.where(rows[:, None] >= 0, found.points[rows], np.nan)
    shapes = None
    if table.geometry is not None and not found.columns:  # columns of coordinates take the place of the shapes
        shapes = table.geometry.reset_index(drop=True).reindex(rows)
    return _Placed(table.path, dataclasses.replace(found, points=points), shapes)


@dataclasses.dataclass
class Joined:
    """A job's graph, and where its nodes are if that is known.

    Attributes:
        graph: the graph.
        ids: the nodes as text: those of the table in its order, and then those that only the graph's file has.
        edges: the file's edges, unless the graph was built from coordinates.
        own: the file's ids of its nodes, in its order.
        geometry: a shape for each node, in the graph's order.
        positions: a point for each node, in the graph's order.
    """

    graph: Graph
    ids: pd.Index
    edges: EdgeList | None = None
    own: pd.Index | None = None
    geometry: "GeoSeries | None" = None
    positions: Positions | None = None

    def place(self, table: Table | None, ids: pd.Index, found: Positions | None) -> None:
        """Take the nodes' places from the table whose rows have `ids`, or from the graph's file.

        Polygons are preferred to points, and a source that places every node to one that does not.
        """
        sources = [] if table is None or found is None else [(table, ids, found)]
        if self.edges is not None and self.edges.nodes is not None and self.own is not None:
            in_graph_file = positions(self.edges.nodes, crs=self.edges.crs)
            if in_graph_file is not None:
                sources.append((self.edges.nodes, self.own, in_graph_file))
        if not sources:
            return
        labels = self.ids[np.argsort(self.graph.positions(values.typed(self.ids)))]
        placed = [_placed(labels, *source) for source in sources]
        best = min(placed, key=lambda each: (not each.are_areas, each.unplaced))
        self.positions = best.positions
        self.geometry = None if best.geometry is None else best.geometry.set_axis(self.graph.nodes)
        if best.unplaced:
            note(f"{best.path} has no coordinates for {counted(best.unplaced, 'node')}, which no map can place.")

    def shapes(self, nodes: Iterable[object]) -> "GeoSeries | None":
        """The shape, or else the point, of each of these nodes; None if there are no places."""
        if self.geometry is not None:
            return self.geometry.iloc[self.graph.positions(nodes)]
        if self.positions is None:
            return None
        geopandas = geo_module("geopandas")
        points = self.positions.points[self.graph.positions(nodes)]
        found = geopandas.GeoSeries(geopandas.points_from_xy(*points.T), crs=self.positions.crs)
        return found.where(np.isfinite(points).all(axis=1))


def _check_last_row(source: object, ids: pd.Index) -> None:
    """Refuse a row of totals, which would pass for a node with a very large reading."""
    if simplified(ids[-1]) in _SUMMARY_ROWS:
        raise InputError(
            f"{source} ends with {ids[-1]!r}, which looks like a summary of the other rows: delete it, "
            "or rename it if it is a node."
        )


def built_graph(job: Fitting, report: Report, ids: pd.Index, found: Positions | None) -> Joined:
    """The graph of `knn:K` or `mst` on the rows of NODES, which have these `ids` and positions."""
    nodes = getattr(job, "nodes", None)
    if found is None:
        raise InputError(
            f"{nodes} has no coordinates, which {job.edges} needs: name the columns latitude,longitude or x,y, "
            "or give --coordinates."
        )
    _check_last_row(nodes, ids)
    points = found.points[~ids.duplicated()][:, ::-1]  # the builders take latitude first
    if job.edges == "mst":
        if len(points) > _MOST_MST_NODES:
            raise InputError(
                f"mst is limited to {_MOST_MST_NODES:,} nodes, and {nodes} has {len(points):,}: use knn:8."
            )
        distances = terrain_distances(points) if found.geographic else pairwise_distances(points)
        built = perturbed_mst(distances, random_state=job.seed)
    elif re.fullmatch(r"knn:[0-9]{1,9}", job.edges) and 0 < int(job.edges[4:]) < len(points):
        built = knn_graph(points, int(job.edges[4:]), "haversine" if found.geographic else "euclidean")
    else:
        raise InputError(
            f"{job.edges} needs a number of neighbours below the {len(points):,} nodes of {nodes}, as in knn:8."
        )
    note_if_degrees(found, nodes)
    graph = Graph(built.weights, values.typed(ids.unique()))
    say_size(report, graph)
    return Joined(graph, ids.unique())


def joined_graph(
    job: Fitting, report: Report, edges: EdgeList, naming: Naming, ids: pd.Index, source: object
) -> Joined:
    """The graph of a file, with the nodes of a table added.

    Args:
        job: its flags say how to weigh the edges.
        report: for the summary.
        edges: the file's edges.
        naming: the file's ids.
        ids: the table's.
        source: the table's path.

    Returns:
        The graph on `ids` followed by the nodes that only the file has.
    """
    own = naming.ids
    ids = ids.unique()
    _report_strays(job, report, source, ids, own)
    entries = weigh(edges, own, None if job.weight.lower() == "none" else job.weight, job.distance).tocoo()
    both = ids.append(own[ids.get_indexer(own) < 0])
    place = both.get_indexer(own)
    weights = scipy.sparse.csr_array(
        (entries.data, (place[entries.row], place[entries.col])), shape=(len(both), len(both))
    )
    if naming.column or naming.description:
        edges.table.uses.append(f"nodes {'from' if naming.column else 'by'} {naming}")
    say_uses(report, edges.table)
    graph = Graph(weights, values.typed(both), directed=edges.is_directed(job.directed))
    say_size(report, graph)
    return Joined(graph, both, edges, own)


def _check_leading_zeros(source: object, ids: pd.Index, other: object, other_ids: pd.Index) -> None:
    """Refuse ids that the other file lacks only because of their leading zeros."""
    padded = ids[ids.str.lstrip("0").isin(other_ids.str.lstrip("0"))]
    if len(padded):
        raise InputError(
            f"{source} ({listing(padded, 3)}) and {other} write some ids with different leading zeros, which a "
            "spreadsheet may have dropped: write them alike."
        )


def check_shared_ids(source: object, ids: pd.Index, other: object, other_ids: pd.Index) -> None:
    """Refuse two files that have no id in common."""
    if len(ids) and not ids.isin(other_ids).any():
        _check_leading_zeros(source, ids, other, other_ids)
        raise InputError(
            f"{source} ({listing(ids, 3)}) and {other} ({listing(other_ids, 3)}) share no node: "
            "use the same ids in both."
        )


def _report_strays(job: Fitting, report: Report, source: object, ids: pd.Index, linked: pd.Index) -> None:
    """Name the nodes that only one file has. `ids` are those of the table `source`, and `linked` those of EDGES."""
    unlinked = ids[linked.get_indexer(ids) < 0]
    unlisted = linked[ids.get_indexer(linked) < 0]
    _check_leading_zeros(source, unlinked, job.edges, unlisted)
    check_shared_ids(source, ids, job.edges, linked)
    if len(unlinked) and unlinked[-1] == ids[-1]:
        _check_last_row(source, ids)
    if len(unlinked):
        note(
            f"{job.edges} lacks {counted(len(unlinked), 'node')} of {source}, kept with no neighbours: "
            f"{listing(unlinked)}."
        )
    if not len(unlisted) or not len(ids):
        return
    if source == getattr(job, "readings", None):  # many nodes have no sensor, so this is no cause for a note
        report.say("Unobserved", f"{counted(len(unlisted), 'node')} with no readings in {source}: {listing(unlisted)}")
    else:
        note(
            f"{source} lacks {counted(len(unlisted), 'node')} of {job.edges}, predicted all the same: "
            f"{listing(unlisted)}."
        )
