"""Series with their bands, reliability diagrams and variograms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

BLUE, INK = "#2166ac", "#222222"


def plain(text: Any) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return str(text)[:60].replace("$", r"\$")


def _chart(rows: int, size: tuple[float, float]) -> tuple[Figure, Any]:
    figure = Figure(figsize=size, dpi=150, layout="constrained")
    axes = figure.subplots(rows, 1, sharex=True, squeeze=False)[:, 0]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plot_series(mean: pd.DataFrame, std: pd.DataFrame, readings: pd.DataFrame, nodes: Sequence[Any]) -> Figure:
    """For each of `nodes`, the mean over time, its 95% band and its readings. All three tables are times by nodes."""
    figure, axes = _chart(len(nodes), (10, 0.9 + 2.1 * len(nodes)))
    times = mean.index if mean.index.dtype.kind in "iufM" else np.arange(len(mean))
    for ax, node in zip(axes, nodes, strict=True):
        centre, margin = mean[node].to_numpy(), 1.96 * std[node].to_numpy()
        seen = readings[node].reindex(mean.index) if node in readings else np.full(len(mean), np.nan)
        ax.fill_between(times, centre - margin, centre + margin, color=BLUE, alpha=0.2, linewidth=0, label="95% band")
        ax.plot(times, centre, color=BLUE, linewidth=0.9, label="mean")
        ax.plot(times, seen, ".", color=INK, markersize=3 if len(mean) < 800 else 1.5, label="readings")
        ax.set_title(plain(node) + (" (never observed)" if np.isnan(seen).all() else ""), loc="left", fontsize=11)
        ax.margins(x=0.01)
    if isinstance(times, pd.DatetimeIndex):
        axes[-1].xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def plot_reliability(confidence: Any, accuracy: Any, count: Any) -> Figure:
    """Accuracy against confidence, from the three results of `gpgraph.metrics.reliability`."""
    figure, (ax,) = _chart(1, (4.8, 4.8))
    ax.plot([0, 1], [0, 1], "--", color="0.6", linewidth=1, label="perfect calibration")
    error = np.sqrt(np.asarray(confidence) * (1 - np.asarray(confidence)) / count)
    ax.errorbar(confidence, accuracy, error, fmt="o-", color=BLUE, capsize=2, label="held-out labels, ± 1 s.e.")
    ax.set(xlabel="confidence", ylabel="share correct", xlim=(0, 1.02), ylim=(0, 1.02), aspect=1)
    ax.legend(frameon=False, loc="upper left")
    return figure


def plot_variogram(variogram: pd.DataFrame) -> Figure:
    """Correlation against similarity, from a fitted `VariogramKriging`'s `variogram_`."""
    figure, (ax,) = _chart(1, (6.5, 4.2))
    shown = variogram.iloc[:: max(1, len(variogram) // 5000)]
    sizes = 6 + 60 * np.log(shown.pairs) / np.log(shown.pairs.max() + 1)
    ax.axhline(0, color="0.8", linewidth=0.8)
    ax.scatter(
        shown.similarity, shown.naive, sizes, "0.45", alpha=0.5, linewidths=0, label="mean of the observed pairs"
    )
    ax.plot(shown.similarity, shown.smoothed, color=BLUE, linewidth=2, label="smoothed")
    if len(positive := variogram.similarity[variogram.similarity > 0]) and positive.max() > 20 * positive.min():
        ax.set_xscale("symlog", linthresh=positive.min())
    ax.set(xlabel="similarity", ylabel="correlation, before clipping")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure
