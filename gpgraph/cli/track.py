"""`gpgraph track`."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

import gpgraph
from gpgraph.cli import description, history, series
from gpgraph.cli.history import Estimates
from gpgraph.cli.jobs import LEVEL, Track
from gpgraph.cli.joining import as_text
from gpgraph.cli.parallel import quiet
from gpgraph.cli.report import Report
from gpgraph.cli.sites import Sites
from gpgraph.errors import InputError, counted
from gpgraph.graphs import Graph
from gpgraph.io.output import delimiter_of, needs_geometry, write_csv
from gpgraph.io.stream import STREAM
from gpgraph.io.text import note

if TYPE_CHECKING:
    from gpgraph.cli.follower import FollowedRow, Follower
    from gpgraph.estimators.time.streaming import KalmanFilter
    from gpgraph.predictive import Predictive

_NAMED_SURPRISES = 3
_Z_95 = 1.96  # standard deviations from the mean to the end of a 95% interval
_WEIGHT_TOLERANCE = 1e-9  # of the largest weight, between a resumed filter's graph and the file's


def _source(job: Track) -> str:
    return STREAM if job.is_live else str(job.readings)


def _new_filter(job: Track, graph: Graph) -> "KalmanFilter":
    if job.filter == "multi-kernel":
        if job.kernel:
            raise InputError("--kernel does not apply to --filter multi-kernel, which weighs several: leave it out.")
        return gpgraph.MultiKernelKalmanFilter(graph, rank=job.rank, transform=job.transform)
    kernel = [job.kernel] if job.kernel else []  # each filter has its own default
    if job.filter == "kernel":
        return gpgraph.KernelKalmanFilter(graph, *kernel, rank=job.rank, transform=job.transform)
    return gpgraph.KrigedKalmanFilter(graph, *kernel, *kernel, rank=job.rank, transform=job.transform)


def _is_same_graph(given: Graph, saved: Graph) -> bool:
    place = as_text(given.nodes).get_indexer(as_text(saved.nodes))
    if len(given) != len(saved) or (place < 0).any():
        return False
    return abs(given.weights[place][:, place] - saved.weights).max() <= _WEIGHT_TOLERANCE * given.weights.max()


def _start(job: Track, graph: Graph) -> "Follower":
    from gpgraph.cli.follower import Follower
    from gpgraph.estimators.time.streaming import KalmanFilter

    if job.resume is None:
        return Follower(_new_filter(job, graph), graph, job.learn, job.reject)
    model = gpgraph.load(job.resume)
    if not isinstance(model, KalmanFilter):
        raise InputError(
            f"{job.resume} holds a {type(model).__name__}, not a filter: use a file saved by gpgraph track."
        )
    if not _is_same_graph(graph, model.graph_):
        raise InputError(
            f"{job.edges} is not the graph that {job.resume} was saved with: use that one, or start afresh."
        )
    if job.kernel or job.rank or job.filter != "kriged" or job.transform not in (None, model.transform):
        note(f"The filter's settings come from {job.resume}, not from --filter, --kernel, --rank or --transform.")
    return Follower(model, model.graph_, job.learn, job.reject or model.reject)


def _follow(job: Track, report: Report, arrivals: series.Arrivals, follower: "Follower") -> Iterator["FollowedRow"]:
    """Surprising readings are noted as they arrive on a live stream, and summed up after a file."""
    surprises = []
    advice = "" if follower.reject else "; --reject leaves such readings out"
    for given in arrivals.rows(getattr(follower.model, "time_", None)):
        row = follower.accept(given, _source(job))
        if row is None:
            continue
        followed = follower.step(row)
        yield followed
        if followed.surprises is None:
            continue
        sizes = followed.surprises.abs()
        text = f"{sizes.idxmax()} at {followed.time} ({sizes.max():.1f} standard deviations)"
        if job.is_live:
            note(f"A reading is far from what was expected: {text}{advice}.")
        else:
            surprises.append((sizes.max(), text))
    if surprises:
        worst = ", ".join(text for _, text in sorted(surprises, reverse=True)[:_NAMED_SURPRISES])
        text = f"{counted(len(surprises), 'time')} with a surprising reading, at worst {worst}{advice}"
        report.say("Check", text, page=False)


def _estimates(job: Track, row: "FollowedRow", with_interval: bool) -> Estimates:
    if row.distribution is not None:
        return Estimates.of(row.distribution, LEVEL if with_interval else None, job.exceeds)
    blank = row.readings  # all NaN, as there is no reading yet
    end = blank if with_interval else None
    return Estimates(blank, blank, end, end, None if job.exceeds is None else blank)


def _written_at_once(
    job: Track, report: Report, arrivals: series.Arrivals, rows: Iterator["FollowedRow"], transformed: bool
) -> Iterator["FollowedRow"]:
    """Write each row as it passes. An earlier file is left alone until there is something to put in it."""
    with ExitStack() as stack:
        sink = None
        for row in rows:
            is_first = sink is None
            if sink is None:
                path = job.output
                sink = stack.enter_context(open(path, "w", encoding="utf-8", newline="")) if path else report.stdout()
            table = history.long_table(_estimates(job, row, transformed), row.readings, transformed)
            write_csv(table.assign(time=arrivals.spelled(table.time[0])), sink, is_first, delimiter_of(job.output))
            sink.flush()
            yield row


def _describe(job: Track, report: Report, follower: "Follower") -> None:
    parts = [f"{follower.readings:,} at {counted(follower.steps, 'time')}"]
    if follower.stale:
        parts.append(f"skipped {counted(follower.stale, 'time')} already seen or out of order")
    if follower.rejected:
        parts.append(f"rejected {counted(follower.rejected, 'reading')}")
    if follower.undone:
        parts.append(f"forgot {counted(follower.undone, 'time')} that proved to be mistaken")
    report.say("Readings", "; ".join(parts))
    description.describe(report, follower.model)
    if not job.is_live and job.resume is None:
        history.suggest_fill(report, follower.steps, "track never looks ahead. To fill gaps from both sides")


def _learn_and_filter(model: "KalmanFilter", learn: int, Y: pd.DataFrame) -> "Predictive":
    return model.fit(Y.iloc[:learn]).filter_distribution(Y.iloc[learn:])


def _review(job: Track, report: Report, sites: Sites, model: "KalmanFilter", rows: list["FollowedRow"]) -> None:
    """The scores, the picture and the page."""
    Y = pd.concat([row.readings for row in rows])
    learn = min(job.learn, len(Y) // 2)
    held_out = history.cross_validate(job, report, Y, partial(_learn_and_filter, quiet(model), learn), learn)
    if job.plot is not None:
        history.draw(job, report, Estimates.joined([_estimates(job, row, True) for row in rows]), Y)
    if job.report is not None:
        from gpgraph.cli.history_page import write_page

        distributions = [row.distribution for row in rows if row.distribution is not None]
        sizes = pd.DataFrame({row.time: row.surprises.abs() for row in rows if row.surprises is not None}).T
        write_page(job, report, sites, model, Y, distributions, sizes.where(sizes > history.SURPRISE), held_out)


def _consume(
    job: Track, follower: "Follower", rows: Iterator["FollowedRow"], keep: bool
) -> tuple[list["FollowedRow"], description.ZeroCrossings]:
    """Follow the rows to their end, or a live stream until Ctrl-C. If `keep`, return those that were not retracted."""
    kept: list[FollowedRow] = []
    crossings = description.ZeroCrossings()
    try:
        for row in rows:
            if row.distribution is not None:
                lower = row.distribution.mean.to_numpy() - _Z_95 * row.distribution.std.to_numpy()
                crossings.add(row.readings.to_numpy(), lower)
            if row.retracts:
                kept = [earlier for earlier in kept if earlier.time not in row.retracts]
            if keep:
                kept.append(row)
    except KeyboardInterrupt:
        if not (job.is_live and follower.steps):
            raise
        note("Interrupted; finishing with the state so far.")
    return kept, crossings


def run(job: Track, report: Report) -> None:
    """Follow the readings, and write the table and whatever else was asked for."""
    suffix = "" if job.output is None else job.output.suffix.lower()
    if job.is_live and (suffix in (".xlsx", ".parquet", ".gz") or needs_geometry(job.output)):
        raise InputError(f"{job.output} cannot be written row by row: a live stream needs a plain CSV file.")
    arrivals = series.Arrivals(job, report)
    history.shown_nodes(job, arrivals.graph.nodes)  # to refuse a wrong --show before the work
    follower = _start(job, arrivals.graph)
    transformed = follower.model.transform is not None
    rows = _follow(job, report, arrivals, follower)
    streamed = job.is_live or (job.output is None and not job.cv)  # --cv can still refuse the job at the end
    if streamed:
        rows = _written_at_once(job, report, arrivals, rows, transformed)
    reviewed = bool(job.plot or job.cv or job.report)
    kept, crossings = _consume(job, follower, rows, keep=reviewed or not streamed)
    if not follower.steps and not (job.resume and follower.stale):
        raise InputError(f"{_source(job)} has no new readings of the graph's nodes: check its ids and times.")

    _describe(job, report, follower)
    if not transformed:
        crossings.advise(report)
    report.file(job.save, follower.model.save)
    if not follower.steps:
        note(f"There is nothing new since {job.resume}, so no table is written.")
    if kept and reviewed:
        _review(job, report, arrivals.sites, follower.model, kept)
    if kept and not streamed:
        estimates = Estimates.joined([_estimates(job, row, transformed) for row in kept])
        readings = pd.concat([row.readings for row in kept])
        report.table(history.long_table(estimates, readings, transformed), arrivals.sites)
