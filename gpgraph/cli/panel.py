"""`gpgraph panel`."""

from functools import partial
from typing import Any

import pandas as pd

import gpgraph
from gpgraph.cli import series
from gpgraph.cli.jobs import Panel
from gpgraph.cli.loading import as_text, file_options, load_stations, readings_options
from gpgraph.cli.report import Report
from gpgraph.cli.validation import quiet
from gpgraph.errors import InputError, counted, listing
from gpgraph.io.readings import read_features, read_readings


def _fit(X: pd.DataFrame | None, model: Any, Y: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Fit to the times that have readings; predict those and all the others."""
    known = Y.loc[Y.first_valid_index() : Y.last_valid_index()]
    known = known if X is None else known[known.index.isin(X.index)]
    model.fit(None if X is None else X.loc[known.index], known)
    return model.predict(Y.index if X is None else X, return_std=True)


def _fold(X: pd.DataFrame | None, model: Any, Y: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    return _fit(X, quiet(model), Y)


def _in_order(frame: pd.DataFrame) -> pd.DataFrame:
    return (frame.sort_index() if frame.index.dtype.kind in "iufM" else frame).rename_axis("time")


def run(job: Panel, report: Report) -> None:
    if str(job.readings) == "-":
        raise InputError("panel needs the whole history in a file: name one, or use gpgraph track for a stream.")
    given = read_readings(job.readings, readings_options(job), job.time, job.node, job.value)
    Y = _in_order(series.merged_bursts(job, given))
    X = None if job.features is None else _in_order(read_features(job.features, file_options(job), job.time))
    times = Y.dropna(how="all").index
    if len(times) < 2:
        raise InputError(
            f"{job.readings} has readings at {counted(len(times), 'time')}: give at least two, or use gpgraph regress."
        )
    if X is not None and len(lacking := times[~times.isin(X.index)]):
        raise InputError(
            f"{job.features} has no row for {counted(len(lacking), 'time')} of {job.readings} "
            f"({listing(lacking.astype(str), 3)}): add them."
        )
    graph = load_stations(job, report, Y.columns)
    series.check_time_column(job, given.index.name, graph)
    rows = as_text(graph).get_indexer(Y.columns)
    if (rows < 0).any():
        raise InputError(
            f"{job.readings} has the nodes {listing(Y.columns[rows < 0])}, which {job.nodes} lacks: "
            "add them, or name its column of ids with --node."
        )
    Y = Y.set_axis(graph.nodes[rows], axis=1)
    series.shown_nodes(job, graph)
    options: Any = {"time_kernel": job.time_kernel, "inference": job.inference, "random_state": job.seed}
    model = gpgraph.KernelGraphRegressor(graph, job.noise, kernel=job.kernel or "matern", **options)
    mean, std = _fit(X, model, Y)
    series.describe(report, Y)
    report.describe(model)
    if job.cv:
        report.scores("Held out", series.held_out_scores(job, Y, partial(_fold, X), model))
    series.draw(job, report, graph, mean, std, Y)
    report.file(job.save, model.save)
    report.table(series.long_table(mean, std, Y))
