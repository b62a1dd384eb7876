"""The page of `fill`, `panel` and `track`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gpgraph.cli import pages
from gpgraph.cli.history import Estimates
from gpgraph.cli.jobs import LEVEL, OverTime
from gpgraph.cli.report import Report
from gpgraph.cli.scores import HeldOut
from gpgraph.cli.sites import Sites
from gpgraph.estimators.estimator import Estimator
from gpgraph.plotting import Layer
from gpgraph.predictive import Predictive
from gpgraph.report import Page, Section
from gpgraph.report.payload import time_labels


def _threshold(job: OverTime, readings: pd.DataFrame) -> float:
    """The threshold for the map of exceedance: --exceeds, or else a round number near the mean reading."""
    values = readings.to_numpy()
    return pages.round_threshold(np.nanmean(values), values) if job.exceeds is None else job.exceeds


def _suspects(sites: Sites, readings: pd.DataFrame, mean: pd.DataFrame, surprise: pd.DataFrame) -> Section:
    sizes = surprise.reindex_like(mean).to_numpy(float)
    times, places = np.nonzero(sizes > 0)
    worst_first = np.argsort(-sizes[times, places], kind="stable")
    times = times[worst_first]
    places = places[worst_first]
    details = {
        "time": time_labels(mean.index)[times],
        "reading": readings.to_numpy()[times, places],
        "estimate": mean.to_numpy()[times, places],
    }
    return pages.suspects_section(sites, places, pd.DataFrame(details), times)


def _least_known(sites: Sites, readings: pd.DataFrame, std: pd.DataFrame) -> Section:
    variance_in_gaps = (std**2).where(readings.isna()).sum().to_numpy()
    count = min(pages.SUGGESTIONS, np.count_nonzero(variance_in_gaps))
    reason = (
        "These nodes have the most uncertainty, summed over their gaps, so a reliable sensor would help most there."
    )
    return pages.next_section(sites, np.argsort(-variance_in_gaps, kind="stable")[:count], reason)


def write_page(
    job: OverTime,
    report: Report,
    sites: Sites,
    model: Estimator,
    readings: pd.DataFrame,
    distributions: Sequence[Predictive],
    surprise: pd.DataFrame,
    held_out: HeldOut | None,
    level: float = LEVEL,
) -> None:
    """Write --report. `distributions` follow each other in time, and `surprise` is above 0 at suspect readings."""
    threshold = _threshold(job, readings)
    estimates = Estimates.joined([Estimates.of(each, level, threshold) for each in distributions])

    def by_place(table: pd.DataFrame | None) -> pd.DataFrame:
        assert table is not None
        return table.reindex(index=estimates.mean.index, columns=sites.labels)

    mean = by_place(estimates.mean)
    std = by_place(estimates.std)
    seen = by_place(readings)
    name = job.value or "estimate"
    summaries = (table.to_numpy() for table in (mean, std, by_place(estimates.lower), by_place(estimates.upper)))
    layers = [
        *pages.estimate_layers(name, summaries, level),
        pages.exceedance_layer(by_place(estimates.exceeds).to_numpy(), threshold),
        Layer("reading", seen.to_numpy(), "reading"),
    ]
    sections = [
        *pages.held_out_sections(held_out),
        _suspects(sites, seen, mean, surprise),
        _least_known(sites, seen, std),
        pages.hyperparameters_section(model),
    ]
    title = "Standard input" if job.is_live else job.readings.name
    subtitle = f"Estimates for {mean.shape[1]:,} nodes at {len(mean):,} times, from {seen.count().sum():,} readings."
    report.page(Page(title, sites.shapes(), sites.titles, layers, subtitle, mean.index, sections))
