"""`gpgraph track`."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

import pandas as pd

import gpgraph
from gpgraph.cli import series
from gpgraph.cli.follower import Follower
from gpgraph.cli.jobs import Track
from gpgraph.cli.loading import as_text
from gpgraph.cli.report import Report
from gpgraph.cli.validation import quiet
from gpgraph.errors import InputError, counted
from gpgraph.graphs import Graph
from gpgraph.io.output import delimiter_of, write_csv
from gpgraph.io.stream import STREAM
from gpgraph.io.text import note

Step = tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]  # mean, standard deviation and the readings that were used


def _start(job: Track, graph: Graph) -> Follower:
    from gpgraph.estimators.time.streaming import KalmanFilter

    if job.resume is None:
        kinds = {
            "kriged": gpgraph.KrigedKalmanFilter,
            "kernel": gpgraph.KernelKalmanFilter,
            "multi-kernel": gpgraph.MultiKernelKalmanFilter,
        }
        if job.kernel and job.filter == "multi-kernel":
            raise InputError("--kernel does not apply to --filter multi-kernel, which weighs several: leave it out.")
        kernels = [job.kernel] * (2 if job.filter == "kriged" else 1) if job.kernel else []
        return Follower(kinds[job.filter](graph, *kernels, rank=job.rank), graph, job.learn, job.reject)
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
    return Follower(model, model.graph_, job.learn, job.reject or model.reject)


def _live(job: Track) -> bool:
    return str(job.readings) == "-"


def _steps(job: Track, report: Report, arrivals: series.Arrivals, follower: Follower) -> Iterator[Step]:
    """Surprising readings are noted as they arrive on a live stream, and summed up after a file."""
    surprises, advice = [], "" if follower.reject else "; --reject leaves such readings out"
    for given in arrivals.rows(getattr(follower.model, "time_", None)):
        if (row := follower.accept(given, STREAM if _live(job) else job.readings)) is not None:
            yield follower.step(row)[:3]
            if (found := follower.surprise()) and _live(job):
                note(f"A reading is far from what was expected: {found[1]}{advice}.")
            elif found:
                surprises.append(found)
    if surprises:
        worst = ", ".join(text for _, text in sorted(surprises, reverse=True)[:3])
        report.say("Check", f"{counted(len(surprises), 'time')} with a surprising reading, at worst {worst}{advice}")


def _written(job: Track, report: Report, arrivals: series.Arrivals, steps: Iterator[Step]) -> Iterator[Step]:
    """Write each step as it passes. An earlier file is left alone until there is something to put in it."""
    with ExitStack() as stack:
        sink = None
        for step in steps:
            if first := sink is None:
                path = job.output
                sink = stack.enter_context(open(path, "w", encoding="utf-8", newline="")) if path else report.stdout()
            table = series.long_table(*step)
            write_csv(table.assign(time=arrivals.spelled(table.time[0])), sink, first, delimiter_of(job.output))
            sink.flush()
            yield step


def _fold(learn: int, model: Any, Y: pd.DataFrame) -> Any:
    return quiet(model).fit(Y.iloc[:learn]).filter(Y.iloc[learn:], return_std=True)


def run(job: Track, report: Report) -> None:
    if _live(job) and job.output is not None and job.output.suffix.lower() in (".xlsx", ".parquet", ".gz"):
        raise InputError(f"{job.output} cannot be written row by row: a live stream needs a plain CSV file.")
    arrivals = series.Arrivals(job, report)
    follower = _start(job, arrivals.graph)
    series.shown_nodes(job, follower.graph)
    streamed = _live(job) or (job.output is None and not job.cv)  # --cv can still refuse the job at the end
    steps, kept = _steps(job, report, arrivals, follower), []
    try:
        for step in _written(job, report, arrivals, steps) if streamed else steps:
            if not streamed or job.plot or job.cv:
                kept.append(step)
    except KeyboardInterrupt:
        if not (_live(job) and follower.steps):
            raise
        note("Interrupted; finishing with the state so far.")
    if not follower.steps and not (job.resume and follower.stale):
        source = STREAM if _live(job) else job.readings
        raise InputError(f"{source} has no new readings of the graph's nodes: check its ids and times.")
    skipped = f"; skipped {counted(follower.stale, 'time')} already seen or out of order" if follower.stale else ""
    skipped += f"; rejected {counted(follower.rejected, 'reading')}" if follower.rejected else ""
    skipped += f"; forgot {counted(len(follower.undone), 'time')} again" if follower.undone else ""
    report.say("Readings", f"{follower.readings:,} at {counted(follower.steps, 'time')}{skipped}")
    report.describe(follower.model)
    report.file(job.save, follower.model.save)
    if not follower.steps:
        note(f"There is nothing new since {job.resume}, so no table is written.")
    if not kept:
        return
    mean, std, Y = (pd.concat(frames).drop(follower.undone, errors="ignore") for frames in zip(*kept, strict=True))
    if job.cv:
        learn = min(job.learn, len(Y) // 2)
        report.scores("Held out", series.held_out_scores(job, Y, partial(_fold, learn), follower.model, learn))
    if job.plot:
        series.draw(job, report, follower.graph, mean, std, Y)
    if not streamed:
        report.table(series.long_table(mean, std, Y))
