"""`gpgraph track`."""

import copy
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import gpgraph
from gpgraph.cli import series
from gpgraph.cli.jobs import Track
from gpgraph.cli.loading import as_text, file_options, load_stations
from gpgraph.cli.report import Report
from gpgraph.cli.validation import quiet
from gpgraph.errors import InputError, listing
from gpgraph.estimators.streaming import KalmanFilter
from gpgraph.graphs import Graph
from gpgraph.io.output import write_csv
from gpgraph.io.readings import read_readings, stream_readings
from gpgraph.io.text import note

_SURPRISE = 5.0


class Follower:
    """Feeds a filter row by row. Early on it relearns from the rows so far, which it keeps on the saved model."""

    def __init__(self, model: Any, graph: Graph, learn: int) -> None:
        self.model, self.graph, self.learn = model, graph, learn
        self._ids = as_text(graph)
        self._strangers: set[str] = set()
        self.stale = 0

    def accept(self, row: pd.DataFrame, source: Any) -> pd.DataFrame | None:
        """The row on the graph's nodes, or None if it must be skipped."""
        places = self._ids.get_indexer(row.columns)
        if new := set(row.columns[places < 0]) - self._strangers:
            self._strangers |= new
            note(f"{source}: the nodes {listing(sorted(new))} are not in the graph, so their readings are left out.")
        time, last = row.index[0], getattr(self.model, "time_", None)
        try:
            late = last is not None and (
                time == last if isinstance(time, str) and isinstance(last, str) else time <= last
            )
        except TypeError:
            note(f"{source}: skipped the time {time!r}, which is not of the same kind as {last}.")
            return None
        if late:
            self.stale += 1
            if self.stale <= 3:
                note(f"{source}: skipped the time {time}, which is not after {last}.")
            return None
        values = np.full((1, len(self._ids)), np.nan)
        values[0, places[places >= 0]] = row.to_numpy()[0, places >= 0]
        return pd.DataFrame(values, row.index, self.graph.nodes)

    def step(self, row: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The model is replaced only once the step is complete, so an interruption finds a whole state."""
        model, fitted = copy.copy(self.model), hasattr(self.model, "graph_")
        if not fitted and row.isna().all(axis=None):
            note("Times before the first reading have no estimate, and are left blank.")
            return row, row
        history = getattr(model, "_job", {}).get("history") if fitted else row.iloc[:0]
        history = None if history is None else pd.concat([history, row]) if len(history) else row
        if history is not None and (len(history) >= self.learn or len(history).bit_count() == 1):
            result = model.fit(history)._latest
        else:
            result = model.filter(row, return_std=True)
        model._job = {"history": history if history is not None and len(history) < self.learn else None}
        self.model = model
        return result


def _start(job: Track, report: Report) -> Follower:
    graph = load_stations(job, report, pd.Index([], dtype=str))
    if job.resume is None:
        kinds = {
            "kriged": gpgraph.KrigedKalmanFilter,
            "kernel": gpgraph.KernelKalmanFilter,
            "multi-kernel": gpgraph.MultiKernelKalmanFilter,
        }
        if job.kernel and job.filter == "multi-kernel":
            raise InputError("--kernel does not apply to --filter multi-kernel, which weighs several: leave it out.")
        kernels = [job.kernel] * (2 if job.filter == "kriged" else 1) if job.kernel else []
        return Follower(kinds[job.filter](graph, *kernels, rank=job.rank), graph, job.learn)
    model = gpgraph.load(job.resume)
    if not isinstance(model, KalmanFilter):
        raise InputError(
            f"{job.resume} holds a {type(model).__name__}, not a filter: use a file saved by gpgraph track."
        )
    place = as_text(graph).get_indexer(as_text(model.graph_))
    if (
        len(graph) != len(place)
        or (place < 0).any()
        or abs(graph.weights[place][:, place] - model.graph_.weights).max() > 1e-9 * graph.weights.max()
    ):
        raise InputError(
            f"{job.edges} is not the graph that {job.resume} was saved with: use that one, or start afresh."
        )
    if job.kernel or job.rank or job.filter != "kriged":
        note(f"The filter's settings come from {job.resume}, not from --filter, --kernel or --rank.")
    return Follower(model, model.graph_, job.learn)


def _rows(job: Track) -> Iterator[pd.DataFrame]:
    arguments = file_options(job), job.time, job.node, job.value
    if str(job.readings) == "-":
        yield from (row for row in stream_readings(sys.stdin.buffer, *arguments) if len(row))  # type: ignore[arg-type]
        return
    table = read_readings(job.readings, *arguments, lenient=True)
    table = table.sort_index() if table.index.dtype.kind in "iufM" else table
    yield from (table.iloc[k : k + 1] for k in range(len(table)))


def _fold(learn: int, model: Any, Y: pd.DataFrame) -> Any:
    return quiet(model).fit(Y.iloc[:learn]).filter(Y.iloc[learn:], return_std=True)


def run(job: Track, report: Report) -> None:
    live = str(job.readings) == "-"
    follower, kept, steps, readings = _start(job, report), [], 0, 0
    series.shown_nodes(job, follower.graph)
    streamed = job.output is None or live
    if live and job.output is not None and job.output.suffix.lower() in (".xlsx", ".parquet", ".gz"):
        raise InputError(f"{job.output} cannot be written row by row: a live stream needs a plain CSV file.")
    with ExitStack() as stack:
        try:
            for given in _rows(job):
                if not steps and not (given.columns.isin(as_text(follower.graph)).any() or live):
                    raise InputError(
                        f"{job.readings} ({listing(given.columns, 3)}) and {job.edges} share no node: "
                        "use the same ids in both."
                    )
                if (row := follower.accept(given, "standard input" if live else job.readings)) is None:
                    continue
                mean, std = follower.step(row)
                if streamed:
                    if not steps:
                        sink = (
                            report.stdout()
                            if job.output is None
                            else stack.enter_context(open(job.output, "w", encoding="utf-8", newline=""))
                        )
                    write_csv(series.long_table(mean, std, row), sink, header=not steps)
                    sink.flush()
                kept += [(mean, std, row)] * bool(not streamed or job.plot or job.cv)
                steps, readings = steps + 1, readings + int(row.count().sum())
                if steps > 16 and len(odd := (z := follower.model.surprise_.iloc[-1])[z.abs() > _SURPRISE]):
                    note(
                        f"At {row.index[0]}, the reading of {odd.abs().idxmax()} is {odd.abs().max():.1f} standard "
                        "deviations from what was expected."
                    )
        except KeyboardInterrupt:
            if not (live and steps):
                raise
            note("Interrupted; finishing with the state so far.")
    if not hasattr(follower.model, "graph_") or not steps:
        raise InputError(f"{job.readings} has no new readings of the graph's nodes: check its ids and times.")
    report.say(
        "Readings",
        f"{readings:,} at {steps:,} times"
        + f"; {follower.stale:,} times out of order were skipped" * bool(follower.stale),
    )
    report.describe(follower.model)
    mean, std, Y = map(pd.concat, zip(*kept, strict=True)) if kept else (pd.DataFrame(),) * 3
    if job.cv:
        learn = min(job.learn, len(Y) // 2)
        report.scores("Held out", series.held_out_scores(job, Y, partial(_fold, learn), follower.model, learn))
    if job.plot:
        series.draw(job, report, follower.graph, mean, std, Y)
    report.file(job.save, follower.model.save)
    if not streamed:
        report.table(series.long_table(mean, std, Y))
