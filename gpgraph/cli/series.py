"""The files of a job over time: a graph, and readings as times by nodes."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace

import pandas as pd

from gpgraph.cli.jobs import Fill, OverTime, Panel, Predict
from gpgraph.cli.joining import (
    Joined,
    as_text,
    built_graph,
    check_shared_ids,
    file_options,
    is_built,
    joined_graph,
    open_edges,
    say_uses,
)
from gpgraph.cli.loading import check_places, wants_places
from gpgraph.cli.report import Report
from gpgraph.cli.sites import Sites
from gpgraph.data.clock import bursts
from gpgraph.errors import InputError, counted, listing
from gpgraph.graphs import Graph
from gpgraph.io import readings
from gpgraph.io.coordinates import positions
from gpgraph.io.graphs import with_nodes
from gpgraph.io.layout import simplified
from gpgraph.io.matching import Naming, match_ids
from gpgraph.io.stream import Stream
from gpgraph.io.table import TIME_NAMES, Table
from gpgraph.io.text import note
from gpgraph.io.zones import ADVICE


def _merged_bursts(job: OverTime, table: pd.DataFrame) -> pd.DataFrame:
    """Merge rows that were read together, but stamped a little apart by the sensors' own clocks."""
    times = bursts(table.index, table.notna().to_numpy())
    if times is None:
        return table
    note(f"{job.readings} has times that differ only slightly, so {len(times):,} are merged into {times.nunique():,}.")
    return table.groupby(times.rename(table.index.name)).first()


def _check_time_column(job: OverTime, column: object, graph: Graph) -> None:
    """Refuse a table with no column of times, as the first node's readings would be taken for them."""
    if job.time is None and simplified(column) not in TIME_NAMES and column in as_text(graph.nodes):
        raise InputError(
            f"{job.readings} starts with the node {column!r}, not with times: add a column of times, or give --time."
        )


def has_order(times: pd.Index) -> bool:
    """Whether the times are dates or numbers. Names, such as "night shift", have no order but the file's."""
    return times.dtype.kind in "iufM"


def _in_order(frame: pd.DataFrame) -> pd.DataFrame:
    return (frame.sort_index() if has_order(frame.index) else frame).rename_axis("time")


class _Files:
    """The graph and the readings of a job over time. Each file's ids help to read the others.

    Args:
        job: the job.
        report: for the summary.
        following: whether the readings are followed as a stream. The graph then gains no nodes from them, and bad
            rows are skipped.

    Attributes:
        joined: the graph with its places.
        given: the readings as times by nodes, in the file's order and under its ids. None for standard input.
        whole_days: whether the times are dates with no time of day.
    """

    def __init__(self, job: OverTime, report: Report, following: bool) -> None:
        self.job = job
        self.options = file_options(job)
        self.given: pd.DataFrame | None = None
        self.whole_days = False
        stations = None if job.nodes is None else readings.read_node_table(job.nodes, self.options, None)
        if stations is not None and job.node and stations.find(job.node):  # then the readings may lack that column
            self.options = replace(self.options, node_elsewhere=True)
        table = None
        namings = []
        if not job.is_live:
            table = readings.read_timed_table(job.readings, self.options, job.time, following)
            namings = readings.reading_namings(table, job.time, job.node, job.value)
        if stations is not None:
            self.joined = self._on_stations(report, stations, namings)
            if table is not None:
                naming = match_ids(namings, [Naming(None, self.joined.ids)], job.readings, job.nodes)[0]
                self._read(table, naming, self.joined.ids)
        elif is_built(job):
            raise InputError(f"{job.edges} builds the graph from coordinates: give --nodes a file that has them.")
        else:
            self.joined = self._on_edges(report, table, namings, following)
        check_places(job, self.joined.positions is not None)
        if table is not None and self.given is not None:
            _check_time_column(job, self.given.index.name, self.joined.graph)
            say_uses(report, table)

    def _on_edges(self, report: Report, table: Table | None, namings: list[Naming], following: bool) -> Joined:
        """With no --nodes, the readings are matched with EDGES directly."""
        job = self.job
        edges = with_nodes(open_edges(job, namings[0].distinct if namings else None))
        own = edges.namings[0]
        if table is not None:
            naming, own = match_ids(namings, edges.namings, job.readings, job.edges)
            self._read(table, naming, own.ids)
        ids = pd.Index([], dtype=str) if following or self.given is None else self.given.columns
        joined = joined_graph(job, report, edges, own, ids, job.readings)
        if wants_places(job):
            joined.place(None, ids, None)
        return joined

    def _on_stations(self, report: Report, stations: Table, of_readings: list[Naming]) -> Joined:
        """The graph on the rows of --nodes."""
        job = self.job
        namings = readings.node_namings(stations, job.node if self.options.node_elsewhere else None)
        found = None
        if is_built(job) or wants_places(job):
            found = positions(stations, job.coordinates, required=is_built(job))
        if is_built(job):
            read = [replace(each, ids=each.distinct) for each in of_readings[:1]]
            naming = match_ids(namings, read, job.nodes, job.readings)[0] if read else namings[0]
            ids = readings.chosen_ids(stations, naming)
            joined = built_graph(job, report, ids, found)
        else:
            edges = with_nodes(open_edges(job, namings[0].distinct))
            naming, own = match_ids(namings, edges.namings, job.nodes, job.edges)
            ids = readings.chosen_ids(stations, naming)
            joined = joined_graph(job, report, edges, own, ids, job.nodes)
        if wants_places(job):
            joined.place(stations, ids, found)
        say_uses(report, stations)
        return joined

    def _read(self, table: Table, naming: Naming, nodes: pd.Index) -> None:
        """Parse the readings, of which some must be at these `nodes`."""
        times = readings.times_of(table, self.job.time, naming.column)
        self.given = _merged_bursts(self.job, readings.to_wide(table, times, naming.column, self.job.value))
        self.whole_days = times.whole_days
        if not len(self.given.columns):
            raise InputError(f"{self.job.readings} names no node: fill in its column of ids.")
        check_shared_ids(self.job.readings, self.given.columns, self.job.nodes or self.job.edges, nodes)


@dataclass(frozen=True)
class History:
    """A whole table of readings, on its graph.

    Attributes:
        sites: the graph with its places.
        Y: the readings as times by nodes, oldest first and under the graph's labels.
        given_times: the times in the file's order, named after its column.
    """

    sites: Sites
    Y: pd.DataFrame
    given_times: pd.Index


def read_history(job: OverTime, report: Report) -> History:
    """Read EDGES, READINGS and any --nodes."""
    if job.is_live:
        raise InputError("This needs the whole history in a file: name one, or use gpgraph track for a stream.")
    files = _Files(job, report, following=False)
    assert files.given is not None
    Y = _in_order(files.given)
    count = len(Y.dropna(how="all"))
    if count < 2:
        raise InputError(
            f"{job.readings} has readings at {counted(count, 'time')}: give at least two, or use gpgraph regress."
        )
    graph = files.joined.graph
    rows = as_text(graph.nodes).get_indexer(Y.columns)
    if (rows < 0).any():
        raise InputError(
            f"{job.readings} has the nodes {listing(Y.columns[rows < 0])}, which {job.nodes} lacks: "
            "add them, or name its column of ids with --node."
        )
    return History(Sites(graph, files.joined), Y.set_axis(graph.nodes[rows], axis=1), files.given.index)


def load_features(job: Fill | Panel | Predict, report: Report, times: pd.Index | None = None) -> pd.DataFrame:
    """The numbers of --features by time. Given the `times` of the readings, it must have them all, and is sorted."""
    column = getattr(job, "time", None)
    table = readings.read_timed_table(job.features, file_options(job), column)
    X = readings.features_by_time(table, column)
    say_uses(report, table)
    if times is None:
        return X.rename_axis("time")
    zoned = [getattr(index, "tz", None) is not None for index in (times, X.index)]
    if any(zoned) and not all(zoned) and times.dtype.kind == X.index.dtype.kind:
        raise InputError(f"{job.features} and the readings must both have offsets from UTC, or neither: {ADVICE}.")
    if (times.dtype.kind == "M") != (X.index.dtype.kind == "M"):
        raise InputError(
            f"{job.features} has times such as {X.index[0]}, but the readings have {times[0]}: write both as dates."
        )
    lacking = times[~times.isin(X.index)]
    if len(lacking):
        raise InputError(
            f"{job.features} has no row for {counted(len(lacking), 'time')} of the readings "
            f"({listing(lacking.astype(str), 3)}): add them."
        )
    return _in_order(X)


class Arrivals:
    """The graph, and the readings one time after another, from a file or from standard input.

    Attributes:
        graph: the graph.
        sites: the graph with its places.
    """

    def __init__(self, job: OverTime, report: Report) -> None:
        self._job = job
        self._report = report
        self._files = _Files(job, report, following=True)
        self._whole_days = self._files.whole_days
        self.graph = self._files.joined.graph
        self.sites = Sites(self.graph, self._files.joined)

    def rows(self, last: object) -> Iterator[pd.DataFrame]:
        """One-row tables under text ids. `last` is the latest time that a resumed filter has seen."""
        table = self._files.given
        if table is None:
            yield from self._live_rows()
            return
        if has_order(table.index):
            table = table.sort_index()
        elif last in table.index:  # the rows before this one have been seen
            table = table.iloc[table.index.get_loc(last) :]
        yield from (table.iloc[k : k + 1] for k in range(len(table)))

    def _live_rows(self) -> Iterator[pd.DataFrame]:
        job = self._job
        stream = Stream(sys.stdin.buffer, self._files.options, job.time, job.node, job.value)  # type: ignore[arg-type]
        for k, row in enumerate(stream):
            if k == 0:
                _check_time_column(job, row.index.name, self.graph)
                say_uses(self._report, stream.table)
            self._whole_days = stream.times is not None and stream.times.whole_days
            yield row

    def spelled(self, time: object) -> str:
        """A time as it is written out: a bare date if the readings have no times of day, and else in full."""
        return str(time).removesuffix(" 00:00:00") if self._whole_days else str(time)
