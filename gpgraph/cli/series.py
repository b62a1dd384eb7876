"""The files of a job over time: a graph, and readings as times by nodes."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import pandas as pd

from gpgraph.cli.jobs import Fill, OverTime, Panel, Predict
from gpgraph.cli.joining import (
    Joined,
    as_text,
    built_graph,
    file_options,
    is_built,
    joined_graph,
    open_edges,
    say_uses,
)
from gpgraph.cli.loading import check_places, wants_places
from gpgraph.cli.report import Report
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


def merged_bursts(job: OverTime, table: pd.DataFrame) -> pd.DataFrame:
    """Rows that differ only by the loggers' clocks become one."""
    times = bursts(table.index, table.notna().to_numpy())
    if times is None:
        return table
    note(f"{job.readings} has times that differ only slightly, so {len(times):,} are merged into {times.nunique():,}.")
    return table.groupby(times.rename(table.index.name)).first()


def check_time_column(job: OverTime, column: object, graph: Graph) -> None:
    """With no column of times, the first node's readings would pass for them."""
    if job.time is None and simplified(column) not in TIME_NAMES and column in as_text(graph):
        raise InputError(
            f"{job.readings} starts with the node {column!r}, not with times: add a column of times, or give --time."
        )


def _in_order(frame: pd.DataFrame) -> pd.DataFrame:
    return (frame.sort_index() if frame.index.dtype.kind in "iufM" else frame).rename_axis("time")


class _Files:
    """The graph and the readings of a job over time. Each file's ids help to read the others.

    Args:
        job: the job.
        report: for the summary.
        following: the graph has only its own nodes, and bad rows of readings are skipped.
    """

    def __init__(self, job: OverTime, report: Report, following: bool) -> None:
        self.job = job
        self.options = file_options(job)
        stations = None if job.nodes is None else readings.read_node_table(job.nodes, self.options, None)
        if stations is not None and job.node and stations.find(job.node):  # then the readings may lack that column
            self.options = replace(self.options, node_elsewhere=True)
        table = None
        namings = []
        if str(job.readings) != "-":
            if Path(job.edges).resolve() == Path(job.readings).resolve():
                raise InputError(f"{job.edges} is given twice: name the edge file first, or knn:8 to use coordinates.")
            table = readings.read_timed_table(job.readings, self.options, job.time, following)
            namings = readings.reading_namings(table, job.time, job.node, job.value)
        self.given: pd.DataFrame | None = None
        self.whole_days = False
        if stations is not None:
            self.joined = self._on_stations(report, stations, namings)
            if table is not None:
                self._read(table, match_ids(namings, [Naming(None, self.joined.ids)], job.readings, job.nodes)[0])
        elif is_built(job):
            self.joined = built_graph(job, report, pd.Index([]), None)
        else:
            edges = with_nodes(open_edges(job, namings[0].distinct if namings else None))
            own = edges.namings[0]
            if table is not None:
                naming, own = match_ids(namings, edges.namings, job.readings, job.edges)
                self._read(table, naming)
            seen = pd.Index([], dtype=str) if following or self.given is None else self.given.columns
            self.joined = joined_graph(job, report, edges, own, seen, job.readings)
            if wants_places(job):
                self.joined.place(None, seen, None)
        check_places(job, self.joined.positions is not None)
        if table is not None and self.given is not None:
            check_time_column(job, self.given.index.name, self.joined.graph)
            say_uses(report, table)

    def _on_stations(self, report: Report, stations: Table, of_readings: list[Naming]) -> Joined:
        job = self.job
        namings = readings.node_namings(stations, job.node if self.options.node_elsewhere else None)
        found = positions(stations, job.coordinates, (), is_built(job)) if is_built(job) or wants_places(job) else None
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

    def _read(self, table: Table, naming: Naming) -> None:
        times = readings.times_of(table, self.job.time, naming.column)
        self.given = merged_bursts(self.job, readings.to_wide(table, times, naming.column, self.job.value))
        self.whole_days = times.whole_days


def load_history_map(job: OverTime, report: Report) -> tuple[Joined, pd.DataFrame]:
    """The graph with its places, and the readings as times by nodes, in order and under the graph's labels."""
    if str(job.readings) == "-":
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
    rows = as_text(graph).get_indexer(Y.columns)
    if (rows < 0).any():
        raise InputError(
            f"{job.readings} has the nodes {listing(Y.columns[rows < 0])}, which {job.nodes} lacks: "
            "add them, or name its column of ids with --node."
        )
    files.joined.times = files.given.index
    return files.joined, Y.set_axis(graph.nodes[rows], axis=1)


def load_history(job: OverTime, report: Report) -> tuple[Graph, pd.DataFrame]:
    """The graph and the readings of `load_history_map`."""
    joined, Y = load_history_map(job, report)
    return joined.graph, Y


def load_features(job: Fill | Panel | Predict, report: Report, times: pd.Index | None = None) -> pd.DataFrame:
    """The numbers of --features by time. Given the `times` of the readings, it must have them all, and is sorted."""
    column = getattr(job, "time", None)
    table = readings.read_timed_table(job.features, file_options(job), column)
    X = readings.features_by_time(table, column)
    say_uses(report, table)
    if times is None:
        return X.rename_axis("time")
    zoned = [getattr(index, "tz", None) is not None for index in (times, X.index)]
    if zoned[0] != zoned[1] and times.dtype.kind == X.index.dtype.kind:
        raise InputError(f"{job.features} and the readings must both have offsets from UTC, or neither: {ADVICE}.")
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
        joined: the graph with its places.
    """

    def __init__(self, job: OverTime, report: Report) -> None:
        self._job = job
        self._report = report
        self._files = _Files(job, report, following=True)
        self._whole_days = self._files.whole_days
        self.joined = self._files.joined
        self.graph = self.joined.graph
        given = self._files.given
        if given is not None and not given.columns.isin(as_text(self.graph)).any():
            raise InputError(
                f"{job.readings} ({listing(given.columns, 3)}) and {job.edges} share no node: use the same ids in both."
            )

    def rows(self, last: object) -> Iterator[pd.DataFrame]:
        """One-row tables under text ids. `last` is the latest time that a resumed filter has seen."""
        table = self._files.given
        if table is None:
            yield from self._live_rows()
            return
        if table.index.dtype.kind in "iufM":
            table = table.sort_index()
        elif last in table.index:  # names have no order but the file's, so the rows up to this one have been seen
            table = table.iloc[table.index.get_loc(last) :]
        yield from (table.iloc[k : k + 1] for k in range(len(table)))

    def _live_rows(self) -> Iterator[pd.DataFrame]:
        job = self._job
        stream = Stream(sys.stdin.buffer, self._files.options, job.time, job.node, job.value)  # type: ignore[arg-type]
        for k, row in enumerate(stream):
            if k == 0:
                check_time_column(job, row.index.name, self.graph)
                say_uses(self._report, stream.table)
            self._whole_days = stream.times is not None and stream.times.whole_days
            yield row

    def spelled(self, time: object) -> str:
        """A time as it is written out: a bare date if the readings have no times of day, and else in full."""
        return str(time).removesuffix(" 00:00:00") if self._whole_days else str(time)
