"""The pictures and the page of `gpgraph regress`."""

from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gpgraph import GraphGPRegressor, plotting
from gpgraph.cli import answers, description, models, pages
from gpgraph.cli.jobs import Regress
from gpgraph.cli.regress import Result
from gpgraph.cli.report import Report
from gpgraph.cli.scores import HeldOut
from gpgraph.cli.sites import Sites
from gpgraph.cli.targets import Readings
from gpgraph.plotting import Layer
from gpgraph.report import Page, Section

# Each candidate for a new reading costs a solve, and a covariance with every place that is judged.
_CANDIDATES = 64
_JUDGED_PLACES = 5000
# If the overall rate is this near 1, the exposures are taken for expected counts, and the rates for relative risks.
_NEAR_ONE = 0.05


def _readings_by_place(sites: Sites, result: Result) -> np.ndarray:
    """Each place's mean reading, or its crude rate if there are exposures; NaN where it has none."""
    known = result.known
    places = sites.positions(known.X)
    totals = np.bincount(places, known.y, len(sites.labels))
    weights = np.bincount(places, known.exposure, len(sites.labels))
    means = totals / np.where(weights > 0, weights, np.nan)
    if known.exposure is not None:  # rounded here, since the page shows every digit of a reading
        means[weights > 0] = [float(f"{rate:.4g}") for rate in means[weights > 0]]
    return means


def _by_place(sites: Sites, table: pd.DataFrame) -> pd.DataFrame:
    """A row for each place, in order: its first prediction, or NaN if it has none."""
    placed = table.set_axis(sites.positions(table))
    return placed[~placed.index.duplicated()].reindex(range(len(sites.labels)))


def _map_scale(job: Regress, name: str, known: Readings) -> tuple[str, float | None]:
    """The name of what is mapped, and for a rate the value in the middle of its colour scale."""
    if known.exposure is None:
        return name, None
    overall_rate = known.y.sum() / known.exposure.sum()
    if abs(overall_rate - 1) < _NEAR_ONE and job.likelihood != "binomial":
        return f"relative risk of {name}", 1.0
    return description.rate_name(job, name), overall_rate


def _layers(job: Regress, sites: Sites, name: str, result: Result) -> list[Layer]:
    """Counts with exposures are mapped as rates, since a map of the counts would only show where people live."""
    known = result.known
    name, reference = _map_scale(job, name, known)
    table_has_counts = known.exposure is not None and not job.rates
    threshold = None if table_has_counts else job.exceeds
    if threshold is None and job.report is not None:  # a page always has a map of exceedance
        if reference is None:
            threshold = pages.round_threshold(known.y.mean(), result.table["mean"])
        else:
            threshold = float(f"{reference:.2g}")
    table = result.table
    if table_has_counts or threshold != job.exceeds:
        mapped = replace(result.wanted, rates=job.rates or table_has_counts, exceeds=threshold)
        table = answers.regression_table(result.model, mapped)
    table = _by_place(sites, table)

    layers = pages.estimate_layers(name, table[["mean", "std", "lower", "upper"]].to_numpy().T, job.level)
    if sites.noun == "node":  # on thin lines, the pale middle of a diverging scale would vanish
        layers[0] = replace(layers[0], reference=reference)
    if threshold is not None:
        layers.append(pages.exceedance_layer(table["exceeds"].to_numpy(), threshold))
    if job.exceeds is not None and table_has_counts:
        chances = _by_place(sites, result.table)["exceeds"].to_numpy()
        layers.append(pages.exceedance_layer(chances, job.exceeds, "of a count "))
    reading = "reading" if known.exposure is None else "crude rate"
    return [*layers, Layer(reading, _readings_by_place(sites, result), "reading")]


def _next_places(job: Regress, sites: Sites, result: Result) -> np.ndarray:
    """The positions of the places where new readings would help most.

    On a large map, the candidates are a sample that favours uncertain places, and they are judged by how much they
    would reduce the variance at a random sample of all places.
    """
    model = result.model
    X = models.inputs(model, result.wanted.X)
    unread = np.flatnonzero(~result.table["observed"])
    if not len(unread):
        return unread
    if len(X) > _JUDGED_PLACES:
        rng = np.random.default_rng(job.seed)
        variance = result.table["std"].to_numpy()[unread] ** 2 + np.finfo(float).tiny
        unread = rng.choice(unread, min(_CANDIDATES, len(unread)), replace=False, p=variance / variance.sum())
        judged = np.union1d(unread, rng.choice(len(X), _JUDGED_PLACES, replace=False))
    else:
        judged = np.arange(len(X))
    candidates = X.iloc[unread][models.place_columns(X)]
    chosen = model.suggest(min(pages.SUGGESTIONS, len(unread)), X=X.iloc[judged], candidates=candidates)
    return sites.positions(chosen.to_frame())


def _effects(model: GraphGPRegressor) -> Figure:
    spectrum = model.spectrum_
    return plotting.plot_effects(model.effects_, spectrum if len(spectrum) else None)


def _sections(job: Regress, sites: Sites, result: Result, held_out: HeldOut | None) -> list[Section]:
    model = result.model
    suspects = result.suspects[["observed", "mean", "z"]].set_axis(["reading", "expected", "sds away"], axis=1)
    reason = "New readings at these places would most reduce the uncertainty of the whole map."
    sections = [
        *pages.held_out_sections(held_out),
        pages.suspects_section(sites, sites.positions(result.known.X.iloc[suspects.index]), suspects),
        pages.next_section(sites, _next_places(job, sites, result), reason),
        pages.hyperparameters_section(model),
    ]
    if job.model in ("gp", "bym2"):
        sections.append(pages.terms_section(model.terms_))
    if job.covariates and job.model != "manifold":
        text = f"With {100 * job.level:g}% intervals; {description.slope_units(job, model)}."
        sections.append(Section("Slopes", text, model.coefficient_table(job.level).reset_index(names="covariate")))
    if job.is_additive:
        text = "How each covariate moves the prediction, and how much the graph's own field varies at each scale."
        sections.append(Section("Effects", text, figure=_effects(model)))
    return sections


def draw(job: Regress, report: Report, sites: Sites, name: str, result: Result, held_out: HeldOut | None) -> None:
    """Write whichever of --variogram, --effects, --plot and --report the job asks for."""
    model = result.model
    report.picture(job.variogram, lambda: plotting.plot_variogram(model.variogram_))
    report.picture(job.effects, lambda: _effects(model))
    if job.plot is None and job.report is None:
        return
    shapes = sites.shapes()
    layers = _layers(job, sites, name, result)
    panels = [layer for layer in layers if layer.role in ("estimate", "uncertainty")]
    if job.exceeds is not None:
        panels.append([layer for layer in layers if layer.role == "probability"][-1])
    report.picture(job.plot, lambda: plotting.plot_map(shapes, panels, sites.positions(result.known.X)))
    if job.report is not None:
        noun = "area" if shapes.kind == "polygons" else sites.noun
        subtitle = f"Estimates for {shapes.count:,} {noun}s, from {len(result.known.y):,} readings in {job.nodes.name}."
        sections = _sections(job, sites, result, held_out)
        report.page(Page(layers[0].name, shapes, sites.titles, layers, subtitle, sections=sections))
