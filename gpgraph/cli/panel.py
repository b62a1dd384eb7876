"""`gpgraph panel`."""

from functools import partial
from typing import Any

import pandas as pd

import gpgraph
from gpgraph.cli import series
from gpgraph.cli.jobs import Panel
from gpgraph.cli.report import Report
from gpgraph.cli.validation import quiet


def _fit(X: pd.DataFrame | None, model: Any, Y: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Fit to the times that have readings; predict those and all the others."""
    known = Y.loc[Y.first_valid_index() : Y.last_valid_index()]
    known = known if X is None else known[known.index.isin(X.index)]
    model.fit(None if X is None else X.loc[known.index], known)
    return model.predict(Y.index if X is None else X, return_std=True)


def _fold(X: pd.DataFrame | None, model: Any, Y: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    return _fit(X, quiet(model), Y)


def run(job: Panel, report: Report) -> None:
    graph, Y = series.load_history(job, report)
    X = None if job.features is None else series.load_features(job, report, Y.dropna(how="all").index)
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
