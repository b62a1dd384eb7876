"""What `panel` and `track` share: tables of times by nodes on the way in and out, their picture and their scores."""

from typing import Any

import numpy as np
import pandas as pd

import gpgraph
from gpgraph import metrics
from gpgraph.cli.loading import as_text, names
from gpgraph.cli.report import Report
from gpgraph.cli.validation import in_parallel
from gpgraph.data.clock import bursts
from gpgraph.errors import InputError, counted, listing
from gpgraph.graphs import Graph
from gpgraph.io.layout import simplified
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
    rows = {"gp": metrics.scores(truth, *map(pooled, zip(*results, strict=True)))}
    return pd.DataFrame(
        rows | {name: {"rmse": metrics.rmse(truth, pooled(frames))} for name, frames in baselines.items()}
    ).T
