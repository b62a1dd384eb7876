"""Series with their bands, calibration, covariates' effects and variograms."""

import math
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy.special import ndtri

from gpgraph.errors import InputError, check_range, listing

BLUE = "#2166ac"
RED = "#c0392b"
INK = "#222222"
_Z_95 = 1.96
_MANY_TIMES = 800  # with more, readings get smaller dots
_MOST_EFFECTS = 15  # panels in one picture; the covariates with the weakest effects are left out
_MOST_CATEGORIES = 20
_MOST_VARIOGRAM_POINTS = 5000


def plain(text: object, length: int = 60) -> str:
    """Text that is safe to draw: shortened, with no control characters, and with no $ to start mathematics."""
    shown = "".join(character if character.isprintable() else " " for character in str(text)[:length])
    return shown.replace("$", r"\$")


def _chart(rows: int, size: tuple[float, float], columns: int = 1) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=size, dpi=150, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plot_series(
    mean: pd.DataFrame,
    std: pd.DataFrame,
    readings: pd.DataFrame,
    nodes: Sequence[Hashable],
    *,
    lower: pd.DataFrame | None = None,
    upper: pd.DataFrame | None = None,
    level: float = 0.95,
    flagged: pd.DataFrame | None = None,
) -> Figure:
    """For each of `nodes`, the mean over time, its band and its readings. All tables are times by nodes.

    Args:
        mean: The predicted means.
        std: Their standard deviations, which give a normal band unless `lower` and `upper` are given.
        readings: What was read, with NaN in the gaps. It may lack times and nodes.
        nodes: The labels of the nodes to show, one panel each.
        lower: The lower end of the band, for predictions that are not normal.
        upper: Its upper end.
        level: The probability within the band.
        flagged: True at suspect readings, which get a red cross.

    Returns:
        The figure.
    """
    check_range("level", level, 0.0, 1.0)
    unknown = [node for node in nodes if node not in mean]
    if unknown:
        raise InputError(f"There is no prediction for {listing(unknown)}: choose among {listing(mean.columns)}.")
    figure, axes = _chart(len(nodes), (10, 0.9 + 2.1 * len(nodes)))
    index = mean.index.to_timestamp() if isinstance(mean.index, pd.PeriodIndex) else mean.index
    times = index if index.dtype.kind in "iufM" else np.arange(len(mean))
    for ax, node in zip(axes, nodes, strict=True):
        centre = mean[node].to_numpy()
        margin = ndtri(0.5 + level / 2) * std[node].to_numpy()
        bottom = centre - margin if lower is None else lower[node].to_numpy()
        top = centre + margin if upper is None else upper[node].to_numpy()
        seen = readings[node].reindex(mean.index).to_numpy() if node in readings else np.full(len(mean), np.nan)
        ax.fill_between(times, bottom, top, color=BLUE, alpha=0.2, linewidth=0, label=f"{100 * level:g}% band")
        ax.plot(times, centre, color=BLUE, linewidth=0.9, label="mean")
        suspect = None
        if flagged is not None:
            suspect = flagged.reindex(index=mean.index, columns=[node], fill_value=False)[node].to_numpy(bool)
        _draw_readings(ax, times, seen, suspect)
        ax.set_title(plain(node) + (" (never observed)" if np.isnan(seen).all() else ""), loc="left", fontsize=11)
        ax.margins(x=0.01)
        if ax is not axes[-1]:
            ax.sharex(axes[-1])
            ax.tick_params(labelbottom=False)
    if isinstance(times, pd.DatetimeIndex):
        _label_dates(axes, times)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def _draw_readings(ax: Axes, times: pd.Index | np.ndarray, readings: np.ndarray, suspect: np.ndarray | None) -> None:
    usual = readings if suspect is None else np.where(suspect, np.nan, readings)
    ax.plot(times, usual, ".", color=INK, markersize=3 if len(times) < _MANY_TIMES else 1.5, label="readings")
    if suspect is not None:
        # A wild reading is drawn at the edge of the panel, so that it does not flatten the rest.
        crosses = np.clip(readings[suspect], *ax.get_ylim())
        ax.plot(times[suspect], crosses, "x", color=RED, markersize=5, label="suspect")


def _label_dates(axes: list[Axes], times: pd.DatetimeIndex) -> None:
    """Put short dates under the last panel only."""
    locator = AutoDateLocator(tz=times.tz)
    axes[-1].xaxis.set_major_locator(locator)
    axes[-1].xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=times.tz))
    for ax in axes[:-1]:
        ax.xaxis.get_offset_text().set_visible(False)


def _against_the_diagonal(stated: ArrayLike, found: ArrayLike, count: ArrayLike, what: str) -> tuple[Figure, Axes]:
    """Found against stated probabilities, with the binomial standard error that perfect calibration would give."""
    figure, (ax,) = _chart(1, (4.8, 4.8))
    probability = np.asarray(stated)
    error = np.sqrt(probability * (1 - probability) / np.asarray(count))
    ax.plot([0, 1], [0, 1], "--", color="0.6", linewidth=1, label="perfect calibration")
    ax.errorbar(stated, found, error, fmt="o-", color=BLUE, capsize=2, label=f"held-out {what}, ± 1 s.e.")
    ax.set(xlim=(0, 1.02), ylim=(0, 1.02), aspect=1)
    ax.legend(frameon=False, loc="upper left")
    return figure, ax


def plot_reliability(confidence: ArrayLike, accuracy: ArrayLike, count: ArrayLike) -> Figure:
    """A classifier's accuracy against its confidence, from the three results of `gpgraph.metrics.reliability`.

    Args:
        confidence: The mean confidence in each bin, of shape (bins,).
        accuracy: The share of right answers in each bin.
        count: The number of labels in each bin.

    Returns:
        The figure.
    """
    figure, ax = _against_the_diagonal(confidence, accuracy, count, "labels")
    ax.set(xlabel="confidence", ylabel="share correct")
    return figure


def plot_calibration(ranks: ArrayLike) -> Figure:
    """The share of held-out readings inside central intervals, against those intervals' probability.

    Args:
        ranks: The predictive distribution function at each held-out reading, as from `p.cdf(y)`. Any shape; NaN is
            skipped. For counts, draw each rank uniformly between `p.cdf(y - 1)` and `p.cdf(y)`.

    Returns:
        The figure. Points below the diagonal mean that the intervals are too narrow.
    """
    values = np.asarray(ranks, dtype=float).ravel()
    values = values[~np.isnan(values)]
    if not len(values) or values.min() < -1e-9 or values.max() > 1 + 1e-9:
        raise InputError("ranks must be probabilities between 0 and 1: pass the distribution's cdf at the readings.")
    levels = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95])
    inside = [np.mean(np.abs(values - 0.5) <= level / 2) for level in levels]
    figure, ax = _against_the_diagonal(levels, inside, len(values), "readings")
    ax.set(xlabel="probability of the interval", ylabel="share of readings inside it")
    return figure


def _draw_effect(ax: Axes, rows: pd.DataFrame) -> None:
    effect = rows["effect"].to_numpy(float)
    margin = _Z_95 * rows["std"].to_numpy(float) if "std" in rows else np.zeros(len(rows))
    ax.axhline(0, color="0.8", linewidth=0.8)
    if pd.api.types.is_any_real_numeric_dtype(rows["value"].infer_objects()):
        value = rows["value"].to_numpy(float)
        ax.fill_between(value, effect - margin, effect + margin, color=BLUE, alpha=0.2, linewidth=0)
        ax.plot(value, effect, color=BLUE)
        return
    shown = np.sort(np.argsort(-np.abs(effect))[:_MOST_CATEGORIES])
    ax.errorbar(np.arange(len(shown)), effect[shown], margin[shown], fmt="o", color=BLUE, capsize=2)
    names = [plain(name, 14) for name in rows["value"].iloc[shown]]
    ax.set_xticks(np.arange(len(shown)), names, rotation=0 if len(shown) < 5 else 70, fontsize=8)
    ax.margins(x=0.15)


def plot_effects(effects: pd.DataFrame, spectrum: pd.DataFrame | None = None) -> Figure:
    """Each covariate's effect with its 95% band, strongest first and on one scale; then the graph field's spectrum.

    Args:
        effects: A row for each point of each curve, with the columns covariate, value, effect and, optionally, std.
            Values that are not numbers are drawn as categories. The 15 strongest covariates are shown.
        spectrum: The columns eigenvalue and power. Power at high eigenvalues means that neighbours differ.

    Returns:
        The figure.
    """
    curves = list(effects.groupby("covariate", sort=False, observed=True)) if len(effects) else []
    curves.sort(key=lambda curve: -np.ptp(curve[1]["effect"].to_numpy()))
    curves = curves[:_MOST_EFFECTS]
    panels = len(curves) + (spectrum is not None)
    if not panels:
        raise InputError("There is no effect and no spectrum to plot: fit with covariates, or with kernel='auto'.")
    columns = min(panels, 3 if panels in (5, 6, 9) else 4)  # whichever leaves fewer empty cells
    rows = math.ceil(panels / columns)
    figure, axes = _chart(rows, (3.2 * columns + 0.4, 2.7 * rows), columns)
    for position, (name, curve) in enumerate(curves):
        ax = axes[position]
        if position:
            ax.sharey(axes[0])
        _draw_effect(ax, curve)
        ax.set_title(plain(name, 32), loc="left", fontsize=11)
        ax.set_ylabel("" if position % columns else "effect")
    if spectrum is not None:
        ax = axes[len(curves)]
        ax.semilogy(spectrum["eigenvalue"], spectrum["power"], color=RED)
        ax.set_title("spectrum of the graph field", loc="left", fontsize=11)
        ax.set(xlabel="eigenvalue (smooth to rough)", ylabel="power")
    for ax in axes[panels:]:
        ax.remove()
    return figure


def plot_variogram(variogram: pd.DataFrame) -> Figure:
    """Correlation against similarity.

    Args:
        variogram: A fitted `VariogramKriging`'s `variogram_`, with the columns similarity, pairs, naive and smoothed.

    Returns:
        The figure.
    """
    figure, (ax,) = _chart(1, (6.5, 4.2))
    shown = variogram.iloc[:: max(1, len(variogram) // _MOST_VARIOGRAM_POINTS)]
    sizes = 6 + 60 * np.log(shown.pairs) / np.log(shown.pairs.max() + 1)
    ax.axhline(0, color="0.8", linewidth=0.8)
    ax.scatter(
        shown.similarity, shown.naive, sizes, "0.45", alpha=0.5, linewidths=0, label="mean of the observed pairs"
    )
    ax.plot(shown.similarity, shown.smoothed, color=BLUE, linewidth=2, label="smoothed")
    positive = variogram.similarity[variogram.similarity > 0]
    if len(positive) and positive.max() > 20 * positive.min():
        ax.set_xscale("symlog", linthresh=positive.min())
    ax.set(xlabel="similarity", ylabel="estimated correlation")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure
