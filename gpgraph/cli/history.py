"""The results that `fill`, `panel` and `track` have in common: their table, picture and held-out scores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import gpgraph
from gpgraph.cli import scores
from gpgraph.cli.folds import DEFAULT_FOLDS, scoring
from gpgraph.cli.jobs import LEVEL, OverTime, names
from gpgraph.cli.joining import as_text
from gpgraph.cli.parallel import in_parallel
from gpgraph.cli.report import Report
from gpgraph.errors import InputError, counted, listing

if TYPE_CHECKING:
    from gpgraph.predictive import Predictive

SURPRISE = 5.0  # standard deviations, above which a reading is listed as suspect
_MOST_SHOWN_NODES = 20
_LONG_HISTORY = 500  # times; with as many, `fill` can learn how each pair of sensors moves together


@dataclass(frozen=True)
class Estimates:
    """Summaries of a predictive distribution, each a table of times by nodes."""

    mean: pd.DataFrame
    std: pd.DataFrame
    lower: pd.DataFrame | None = None
    upper: pd.DataFrame | None = None
    exceeds: pd.DataFrame | None = None

    @classmethod
    def of(cls, expected: "Predictive", level: float | None = LEVEL, threshold: float | None = None) -> "Estimates":
        """With an interval if there is a `level`, and the chance of a higher reading if there is a `threshold`."""
        lower, upper = (None, None) if level is None else expected.interval(level)
        exceeds = None if threshold is None else 1 - expected.cdf(threshold)
        return cls(expected.mean, expected.std, lower, upper, exceeds)

    @classmethod
    def joined(cls, parts: Sequence["Estimates"]) -> "Estimates":
        """Join estimates for stretches of time that follow each other."""
        columns = [[getattr(part, each.name) for part in parts] for each in fields(cls)]
        return cls(*(None if tables[0] is None else pd.concat(tables) for tables in columns))


def long_table(estimates: Estimates, readings: pd.DataFrame | None, with_interval: bool = False) -> pd.DataFrame:
    """A row per time and node. With no `readings`, nothing is observed."""
    mean = estimates.mean
    columns = {
        "time": mean.index.repeat(mean.shape[1]),
        "node": np.tile(mean.columns, len(mean)),
        "mean": mean.to_numpy().ravel(),
        "std": estimates.std.to_numpy().ravel(),
        "observed": False if readings is None else readings.reindex_like(mean).notna().to_numpy().ravel(),
    }
    for name in ("lower", "upper", "exceeds") if with_interval else ("exceeds",):
        table = getattr(estimates, name)
        if table is not None:
            columns[name] = table.to_numpy().ravel()
    return pd.DataFrame(columns)


def shown_nodes(job: OverTime, nodes: pd.Index) -> list[object]:
    """The labels that --show names."""
    rows = as_text(nodes).get_indexer(names(job.show))
    if (rows < 0).any() or len(rows) > _MOST_SHOWN_NODES:
        raise InputError(
            f"--show must name up to {_MOST_SHOWN_NODES} nodes of the graph, such as {listing(nodes, 3)}, "
            f"not {job.show!r}."
        )
    return list(nodes[rows])


def draw(
    job: OverTime,
    report: Report,
    estimates: Estimates,
    readings: pd.DataFrame,
    level: float = LEVEL,
    flagged: pd.DataFrame | None = None,
) -> None:
    """Write --plot. By default it shows the nodes with the most, the median and the fewest readings."""
    if job.plot is None:
        return
    ranked = readings.reindex(columns=estimates.mean.columns).count().sort_values(ascending=False, kind="stable").index
    nodes = shown_nodes(job, estimates.mean.columns) or list(ranked[[0, len(ranked) // 2, -1]].unique())
    figure = gpgraph.plotting.plot_series(
        estimates.mean,
        estimates.std,
        readings,
        nodes,
        lower=estimates.lower,
        upper=estimates.upper,
        level=level,
        flagged=flagged,
    )
    report.picture(job.plot, lambda: figure)


def describe_readings(report: Report, readings: pd.DataFrame) -> None:
    """Say how many readings there are, at how many times and nodes."""
    read = readings.dropna(axis=1, how="all")
    report.say("Readings", f"{read.count().sum():,} at {len(read):,} times and {counted(read.shape[1], 'node')}")


def suggest_fill(report: Report, times: int, purpose: str) -> None:
    """Point to `fill` if the history is long."""
    if times >= _LONG_HISTORY:
        reason = "from a history as long as this, it can learn how each pair of sensors varies together"
        report.say("Advice", f"{purpose}, use gpgraph fill: {reason}.")


def _fold_scores(
    predict: Callable[[pd.DataFrame], "Predictive"], visible: pd.DataFrame, truth: pd.DataFrame
) -> pd.DataFrame:
    return scores.per_reading(predict(visible), truth)


def _baselines(visible: pd.DataFrame) -> dict[str, pd.DataFrame]:
    overall = np.nanmean(visible.to_numpy())
    by_time = visible.mean(axis=1).ffill().fillna(overall)
    return {
        "baseline: last value": visible.ffill().fillna(overall),
        "baseline: the time's mean": pd.DataFrame(0.0, visible.index, visible.columns).add(by_time, axis=0),
    }


def cross_validate(
    job: OverTime, report: Report, Y: pd.DataFrame, predict: Callable[[pd.DataFrame], "Predictive"], first: int = 0
) -> scores.HeldOut | None:
    """Hide each of --cv random shares of the readings in turn, or for --report alone one share, and score them.

    Args:
        job: the job.
        report: for the summary.
        Y: the readings, as times by nodes.
        predict: fits a model to a table like `Y`, and gives its distribution.
        first: the first row to score.

    Returns:
        The scores, or None if none are needed, or there are too few readings for the page to have any.
    """
    if not job.cv and job.report is None:
        return None
    count = job.cv or DEFAULT_FOLDS
    if Y.iloc[first:].count().sum() < 2 * count:
        if job.cv:
            raise InputError(f"{job.readings} has too few readings for {job.cv} folds: lower --cv, or leave it out.")
        return None
    fold = np.random.RandomState(job.seed).permutation(Y.size).reshape(Y.shape) % count
    splits = [(Y.mask(fold == number), Y.where(fold == number).iloc[first:]) for number in range(job.cv or 1)]
    tables = []
    with scoring(asked=bool(job.cv)):
        tables = in_parallel(job, "Cross-validating", _fold_scores, [(predict, *split) for split in splits])
    if not any(map(len, tables)):
        return None
    table = pd.concat(tables)
    errors: dict[str, list[pd.DataFrame]] = {}
    for visible, truth in splits:
        for name, guess in _baselines(visible).items():
            errors.setdefault(name, []).append(truth - guess.iloc[first:])
    rows = {name: {"rmse": scores.rmse(pd.concat(parts).to_numpy())} for name, parts in errors.items()}
    if job.cv:
        method = f"each of {count} random shares of the readings was hidden in turn"
    else:
        method = "a random fifth of the readings was hidden (--cv hides all in turn)"
    summary = scores.score_table({"gp": scores.averages(table)} | rows)
    report.scores("Held out", summary)
    return scores.HeldOut(summary, table["rank"].to_numpy(), method)
