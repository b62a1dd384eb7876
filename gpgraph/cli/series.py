"""What `panel` and `track` share: tables of times by nodes on the way in and out, their picture and their scores."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import gpgraph
from gpgraph.cli.loading import as_text, file_options, load_stations, names, readings_options
from gpgraph.cli.report import Report
from gpgraph.cli.validation import in_parallel
from gpgraph.data.clock import bursts
from gpgraph.errors import InputError, counted, listing
from gpgraph.graphs import Graph
from gpgraph.io.layout import simplified
from gpgraph.io.readings import read_features, read_readings
from gpgraph.io.stream import stream_readings
from gpgraph.io.table import TIME_NAMES
from gpgraph.io.text import note


def long_table(mean: pd.DataFrame, std: pd.DataFrame, readings: pd.DataFrame | None = None) -> pd.DataFrame:
    """A row per time and node."""
    seen = (
        False
        if readings is None
        else readings.reindex(index=mean.index, columns=mean.columns).notna().to_numpy().ravel()
    )
    place = {"time": mean.index.repeat(mean.shape[1]), "node": np.tile(mean.columns, len(mean))}
    return pd.DataFrame(place | {"mean": mean.to_numpy().ravel(), "std": std.to_numpy().ravel(), "observed": seen})


def merged_bursts(job: Any, table: pd.DataFrame) -> pd.DataFrame:
    """Rows that differ only by the loggers' clocks become one."""
    if (times := bursts(table.index, table.notna().to_numpy())) is None:
        return table
    note(f"{job.readings} has times that differ only slightly, so {len(times):,} are merged into {times.nunique():,}.")
    return table.groupby(times.rename(table.index.name)).first()


def check_time_column(job: Any, column: Any, graph: Graph) -> None:
    """With no column of times, the first node's readings would pass for them."""
    if job.time is None and simplified(column) not in TIME_NAMES and column in as_text(graph):
        raise InputError(
            f"{job.readings} starts with the node {column!r}, not with times: add a column of times, or give --time."
        )


def _in_order(frame: pd.DataFrame) -> pd.DataFrame:
    return (frame.sort_index() if frame.index.dtype.kind in "iufM" else frame).rename_axis("time")


def load_history(job: Any, report: Report) -> tuple[Graph, pd.DataFrame]:
    """The graph, and the readings as times by nodes, in order of time and under the graph's labels."""
    if str(job.readings) == "-":
        raise InputError("This needs the whole history in a file: name one, or use gpgraph track for a stream.")
    given = read_readings(job.readings, readings_options(job), job.time, job.node, job.value)
    Y = _in_order(merged_bursts(job, given))
    times = Y.dropna(how="all").index
    if len(times) < 2:
        raise InputError(
            f"{job.readings} has readings at {counted(len(times), 'time')}: give at least two, or use gpgraph regress."
        )
    graph = load_stations(job, report, Y.columns)
    check_time_column(job, given.index.name, graph)
    rows = as_text(graph).get_indexer(Y.columns)
    if (rows < 0).any():
        raise InputError(
            f"{job.readings} has the nodes {listing(Y.columns[rows < 0])}, which {job.nodes} lacks: "
            "add them, or name its column of ids with --node."
        )
    return graph, Y.set_axis(graph.nodes[rows], axis=1)


def load_features(job: Any, report: Report, times: pd.Index | None = None) -> pd.DataFrame:
    """The numbers of --features by time. Given the `times` of the readings, it must have them all, and is sorted."""
    X = read_features(job.features, file_options(job), getattr(job, "time", None))
    if times is None:
        return X.rename_axis("time")
    lacking = times[~times.isin(X.index)]
    if len(lacking):
        raise InputError(
            f"{job.features} has no row for {counted(len(lacking), 'time')} of {job.readings} "
            f"({listing(lacking.astype(str), 3)}): add them."
        )
    return _in_order(X)


class Arrivals:
    """The graph, and the readings one time after another, from a file or from standard input."""

    def __init__(self, job: Any, report: Report) -> None:
        self.job = job
        self.graph = load_stations(job, report, pd.Index([], dtype=str))
        self.table = None if str(job.readings) == "-" else self._from_file()

    def _from_file(self) -> pd.DataFrame:
        job = self.job
        table = read_readings(job.readings, readings_options(job), job.time, job.node, job.value, lenient=True)
        table = merged_bursts(job, table)
        check_time_column(job, table.index.name, self.graph)
        if not table.columns.isin(as_text(self.graph)).any():
            raise InputError(
                f"{job.readings} ({listing(table.columns, 3)}) and {job.edges} share no node: use the same ids in both."
            )
        return table

    def rows(self, last: Any) -> Iterator[pd.DataFrame]:
        """One-row tables under text ids. `last` is the latest time that a resumed filter has seen."""
        job, table = self.job, self.table
        if table is None:
            live = stream_readings(sys.stdin.buffer, readings_options(job), job.time, job.node, job.value)  # type: ignore[arg-type]
            for k, row in enumerate(live):
                if k == 0:
                    check_time_column(job, row.index.name, self.graph)
                if len(row):
                    yield row
            return
        if table.index.dtype.kind in "iufM":
            table = table.sort_index()
        elif last in table.index:  # names have no order but the file's, so the rows up to this one have been seen
            table = table.iloc[table.index.get_loc(last) :]
        yield from (table.iloc[k : k + 1] for k in range(len(table)))

    def spelled(self, time: Any) -> str:
        """A time as it is written out. On its own, a midnight would be a bare date, unlike the times around it."""
        return str(time)


def shown_nodes(job: Any, graph: Graph) -> list[Any]:
    rows = as_text(graph).get_indexer(names(job.show))
    if (rows < 0).any() or len(rows) > 20:
        raise InputError(
            f"--show must name up to 20 nodes of the graph, such as {listing(graph.nodes, 3)}, not {job.show!r}."
        )
    return list(graph.nodes[rows])


def draw(job: Any, report: Report, graph: Graph, mean: pd.DataFrame, std: pd.DataFrame, readings: pd.DataFrame) -> None:
    """By default, the nodes with the most, the median and the fewest readings."""
    ranked = readings.reindex(columns=graph.nodes).count().sort_values(ascending=False, kind="stable").index
    nodes = shown_nodes(job, graph) or list(ranked[[0, len(ranked) // 2, -1]].unique())
    report.picture(job.plot, lambda: gpgraph.plotting.plot_series(mean, std, readings, nodes))


def describe(report: Report, readings: pd.DataFrame) -> None:
    observed = readings.dropna(axis=1, how="all")
    report.say(
        "Readings", f"{observed.count().sum():,} at {len(observed):,} times and {counted(observed.shape[1], 'node')}"
    )


def held_out_scores(job: Any, Y: pd.DataFrame, predict: Any, model: Any, first: int = 0) -> pd.DataFrame:
    """Hide each of `--cv` random shares of the readings in turn; score those from row `first` on."""
    if Y.iloc[first:].count().sum() < 2 * job.cv:
        raise InputError(f"{job.readings} has too few readings for {job.cv} folds: lower --cv, or leave it out.")
    fold = np.random.RandomState(job.seed).permutation(Y.size).reshape(Y.shape) % job.cv
    masked = [Y.mask(fold == k) for k in range(job.cv)]
    results = in_parallel(job, "Cross-validating", predict, [(model, part) for part in masked])

    def pooled(frames: Any) -> np.ndarray:
        stack = np.array([frame.reindex(index=Y.index, columns=Y.columns).to_numpy() for frame in frames])
        return np.take_along_axis(stack, fold[None], 0)[0, first:]

    truth, overall = Y.iloc[first:], Y.stack().mean()
    baselines = {
        "baseline: last value": [part.ffill().fillna(overall) for part in masked],
        "baseline: the time's mean": [
            (part.fillna(0) * 0).add(part.mean(axis=1).ffill().fillna(overall), axis=0) for part in masked
        ],
    }
    rows = {"gp": gpgraph.metrics.scores(truth, *map(pooled, zip(*results, strict=True)))}
    return pd.DataFrame(
        rows | {name: {"rmse": gpgraph.metrics.rmse(truth, pooled(frames))} for name, frames in baselines.items()}
    ).T
