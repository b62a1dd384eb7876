"""`gpgraph fill`."""

from contextlib import ExitStack
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import gpgraph
from gpgraph.cli import description, history, scores, series
from gpgraph.cli.history import Estimates
from gpgraph.cli.jobs import Fill, names
from gpgraph.cli.joining import as_text
from gpgraph.cli.parallel import in_parallel, quiet, use_cluster
from gpgraph.cli.report import Report
from gpgraph.errors import InputError, counted, listing
from gpgraph.io.output import needs_geometry
from gpgraph.io.table import UNNAMED

if TYPE_CHECKING:
    from gpgraph import SpaceTimeRegressor


def run(job: Fill, report: Report) -> None:
    """Fit the history, and write the table and whatever else was asked for."""
    _check(job)
    given = series.read_history(job, report)
    sites = given.sites
    Y = given.Y
    X = None if job.features is None else _load_features(job, report, Y)
    history.shown_nodes(job, sites.labels)  # to refuse a wrong --show before the fit
    model = gpgraph.SpaceTimeRegressor(
        sites.domain,
        transform=None if job.transform == "none" else job.transform,
        seasons=_seasons(job.seasons),
        nonlinear=not job.linear,
        screen=not job.no_screen,
        n_jobs=job.jobs if job.scheduler is None else -1,
        random_state=job.seed,
    )
    with ExitStack() as stack:
        if job.scheduler is not None:
            use_cluster(job.scheduler, stack)
        model.fit(Y, X)
        ahead = [] if job.forecast is None else [model.predict_distribution(job.forecast)]
        distributions = [model.predict_distribution(), *ahead]
    history.describe_readings(report, Y)
    description.describe(report, model)
    _describe(report, model)
    held_out = _cross_validate(job, report, quiet(model).set_params(n_jobs=None), Y, X)
    median = pd.concat([each.median for each in distributions])
    flagged = model.readings_.notna() & ~model.observed_
    if job.plot is not None or not job.wide:
        estimates = Estimates.joined([Estimates.of(each, job.level, job.exceeds) for each in distributions])
        history.draw(job, report, estimates, Y, job.level, flagged)
    if job.report is not None:
        from gpgraph.cli.history_page import write_page

        surprise = ((model.readings_ - distributions[0].mean).abs() / distributions[0].std).where(flagged)
        write_page(job, report, sites, model, Y, distributions, surprise, held_out, job.level)
    report.file(job.save, model.set_params(n_jobs=None).save)
    if job.wide:
        report.table(_wide_table(given, median))
    else:
        report.table(_long_table(estimates, median, model.observed_), sites)


def saved_table(model: "SpaceTimeRegressor", steps: int | None, X: pd.DataFrame | None) -> pd.DataFrame:
    """What `gpgraph predict` writes: the next `steps`, or else the times of the features `X`, or else the history."""
    if steps is None:
        expected = model.predict_distribution(X)
        observed = model.observed_
    else:
        expected = model.predict_distribution(steps, covariates=X)
        observed = model.observed_.iloc[:0]
    observed = observed.reindex(expected.median.index, fill_value=False)
    return _long_table(Estimates.of(expected), expected.median, observed)


def _check(job: Fill) -> None:
    if job.wide and job.exceeds is not None and job.report is None:
        raise InputError("--wide has one number per cell, and no room for --exceeds: leave out one of them.")
    if job.wide and needs_geometry(job.output):
        raise InputError(f"{job.output} needs a shape for each row, and --wide has a row per time: leave out --wide.")


def _seasons(text: str) -> str | list[str | float] | None:
    """--seasons as the estimator takes it. A number is a period in steps."""
    if text in ("auto", "none"):
        return None if text == "none" else text
    return [float(name) if name.replace(".", "", 1).isdecimal() else name for name in names(text)]


def _load_features(job: Fill, report: Report, Y: pd.DataFrame) -> pd.DataFrame:
    X = series.load_features(job, report, Y.dropna(how="all").index)
    if job.forecast is not None and np.sum(X.index > Y.index[-1]) < job.forecast:
        raise InputError(
            f"{job.features} does not reach {counted(job.forecast, 'step')} beyond the readings: "
            "add those rows, or lower --forecast."
        )
    return X


def _describe(report: Report, model: "SpaceTimeRegressor") -> None:
    report.say("Seasons", ", ".join(model.seasons_) or "none that help to predict")
    lines = []
    for reason, found in model.outliers_.groupby("reason"):
        first = found.iloc[0]
        lines.append(
            f"{counted(len(found), f'{reason} reading')} at {listing(found.node.unique(), 3)}; "
            f"the first is {first.reading:g} at {first.time}"
        )
    if lines:
        report.say("Flagged", "\n".join([*lines, "They were treated as gaps; --no-screen trusts them."]))


def _long_table(estimates: Estimates, median: pd.DataFrame, observed: pd.DataFrame) -> pd.DataFrame:
    """A row per time and node. The times that come after those of `observed` are forecasts."""
    table = history.long_table(estimates, None, with_interval=True)
    table["median"] = median.to_numpy().ravel()
    table["observed"] = np.pad(observed.to_numpy(bool).ravel(), (0, median.size - observed.size))
    order = ["time", "node", "mean", "median", "std", "lower", "upper", "observed"]
    return table[order + [name for name in table if name not in order]]


def _wide_table(given: series.History, median: pd.DataFrame) -> pd.DataFrame:
    """The file's own rows and columns, with medians in its gaps, and with the forecasts at its newest end."""
    Y = given.Y
    times = given.given_times
    completed = median[Y.columns].copy()
    completed.iloc[: len(Y)] = Y.where(Y.notna(), completed.iloc[: len(Y)].to_numpy()).to_numpy()
    rows = Y.index.get_indexer(times)
    later = np.arange(len(Y), len(completed))
    newest_first = series.has_order(times) and times.is_monotonic_decreasing
    completed = completed.iloc[np.concatenate([later[::-1], rows] if newest_first else [rows, later])]
    completed.columns = as_text(Y.columns)
    name = times.name if times.name not in (None, UNNAMED) else "time"
    return completed.rename_axis(index=name, columns=None).reset_index()


def _round_scores(
    model: "SpaceTimeRegressor", Y: pd.DataFrame, X: pd.DataFrame | None, hidden: np.ndarray, level: float
) -> pd.DataFrame:
    """A row of scores for each hidden reading, with the errors of the median and of linear interpolation."""
    from gpgraph.data.timeline import Timeline
    from gpgraph.models.histories.windows import interpolated

    visible = Y.mask(hidden)
    expected = model.fit(visible, X).predict_distribution()
    nodes = model.graph_.nodes
    truth = Y.where(hidden).reindex(columns=nodes)
    scored = truth.notna().to_numpy()
    linear = interpolated(visible.reindex(columns=nodes).to_numpy(), Timeline.learn(Y.index)[0].steps)
    table = scores.per_reading(expected, truth, level)
    table["median error"] = (truth - expected.median).to_numpy()[scored]
    table["interpolation error"] = (truth.to_numpy() - linear)[scored]
    return table


def _cross_validate(
    job: Fill, report: Report, model: "SpaceTimeRegressor", Y: pd.DataFrame, X: pd.DataFrame | None
) -> scores.HeldOut | None:
    """Hide readings in the shape of the table's own gaps and fit again, --cv times, or once for a page."""
    from gpgraph.models.histories.hiding import hide_like_gaps

    if not job.cv and job.report is None:
        return None
    random = np.random.default_rng(job.seed)
    masks = [hide_like_gaps(Y.isna().to_numpy(), random) for _ in range(job.cv or 1)]
    tasks = [(model, Y, X, hidden, job.level) for hidden in masks if hidden.any()]
    if not tasks:
        if job.cv:
            raise InputError(f"{job.readings} has too few readings to hide any: leave out --cv.")
        return None
    table = pd.concat(in_parallel(job, "Cross-validating", _round_scores, tasks))
    linear = table["interpolation error"]
    summary = scores.score_table(
        {
            "gp": {"mae": table["median error"].abs().mean()} | scores.averages(table),
            "baseline: linear interpolation": {"mae": linear.abs().mean(), "rmse": scores.rmse(linear)},
        }
    )
    report.scores("Held out", summary)
    method = (
        f"{len(table):,} readings were hidden in {counted(len(tasks), 'round')}, in the shape of the table's own gaps"
    )
    return scores.HeldOut(summary, table["rank"].to_numpy(), method)
