"""`gpgraph panel`."""

from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

import gpgraph
from gpgraph.cli import description, history, series
from gpgraph.cli.history import Estimates
from gpgraph.cli.jobs import Panel
from gpgraph.cli.parallel import quiet
from gpgraph.cli.report import Report

if TYPE_CHECKING:
    from gpgraph import KernelGraphRegressor
    from gpgraph.predictive import Predictive

_SUSPECT_TAIL = 1e-6  # a reading this far out in its own fitted distribution is about five standard deviations off


def _fit_and_predict(model: "KernelGraphRegressor", X: pd.DataFrame | None, Y: pd.DataFrame) -> "Predictive":
    """Fit to the times that have readings; predict those and all the others."""
    known = Y.loc[Y.first_valid_index() : Y.last_valid_index()]
    if X is None:
        return model.fit(None, known).predict_distribution(Y.index)
    known = known[known.index.isin(X.index)]
    return model.fit(X.loc[known.index], known).predict_distribution(X)


def _surprise(expected: "Predictive", Y: pd.DataFrame) -> pd.DataFrame:
    """At suspect readings, how many standard deviations they are off."""
    readings = Y.reindex_like(expected.mean)
    lowest, highest = expected.interval(1 - _SUSPECT_TAIL)
    return ((readings - expected.mean).abs() / expected.std).where((readings < lowest) | (readings > highest))


def run(job: Panel, report: Report) -> None:
    """Fit the history, and write the table and whatever else was asked for."""
    given = series.read_history(job, report)
    sites = given.sites
    Y = given.Y
    X = None if job.features is None else series.load_features(job, report, Y.dropna(how="all").index)
    history.shown_nodes(job, sites.labels)  # to refuse a wrong --show before the fit
    model = gpgraph.KernelGraphRegressor(
        sites.domain,
        job.noise,
        kernel=job.kernel or "matern",
        time_kernel=job.time_kernel,
        inference=job.inference,
        transform=job.transform,
        random_state=job.seed,
    )
    expected = _fit_and_predict(model, X, Y)
    estimates = Estimates.of(expected, threshold=job.exceeds)
    history.describe_readings(report, Y)
    description.describe(report, model)
    if job.transform is None and estimates.lower is not None:
        description.ZeroCrossings().add(Y, estimates.lower).advise(report)
    if X is None:
        history.suggest_fill(report, len(Y), "To fill gaps and forecast")
    held_out = history.cross_validate(job, report, Y, partial(_fit_and_predict, quiet(model), X))
    history.draw(job, report, estimates, Y)
    if job.report is not None:
        from gpgraph.cli.history_page import write_page

        write_page(job, report, sites, model, Y, [expected], _surprise(expected, Y), held_out)
    report.file(job.save, model.save)
    report.table(history.long_table(estimates, Y, with_interval=job.transform is not None), sites)
