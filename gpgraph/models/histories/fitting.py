"""From readings to a `HistoryModel`, in stages: screening, transform, baseline, dynamics, non-linear terms."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpgraph.graphs import Graph
from gpgraph.models.histories import prior, screening
from gpgraph.models.histories.baseline import Baseline, Design, fit_baseline, persistent_log_likelihood
from gpgraph.models.histories.blocks import Patch, in_parallel
from gpgraph.models.histories.examples import Backtests
from gpgraph.models.histories.extension import Completed, fit_extension
from gpgraph.models.histories.folds import FOLDS
from gpgraph.models.histories.history import History
from gpgraph.models.histories.learning import learn
from gpgraph.models.histories.model import HistoryModel
from gpgraph.models.histories.network import MIDDLE, Examples, Refinement, for_later_times, learn_refinement
from gpgraph.transforms import Transform, candidates, choose_transform

_TRANSFORM_CELLS = 120_000  # the transform is chosen on about this many cells
# The hidden units per layer, and the most training steps, of the networks for gaps and for forecasts.
_FILLING_WIDTH = 48
_FILLING_STEPS = 800
_FORECAST_WIDTH = 32
_FORECAST_STEPS = 400
_FEWEST_FOR_GROWTH = 30  # forecasts in each range of horizons, to compare the ranges' errors


@dataclass(frozen=True)
class Settings:
    """The arguments of `SpaceTimeRegressor` that the fit depends on, and a function to call as it proceeds."""

    transform: str | None
    lags: int
    nonlinear: bool
    screen: bool
    seed: int
    n_jobs: int | None
    tick: Callable[[], None]


def fit_history(
    readings: np.ndarray, design: Design, per_node: np.ndarray, graph: Graph, settings: Settings
) -> tuple[HistoryModel, History, np.ndarray, np.ndarray]:
    """Fit the model.

    Args:
        readings: (times, all nodes), with NaN in the gaps.
        design: at the same times, with covariates for all nodes.
        per_node: (all nodes, covariates), standardised.
        graph: the graph.
        settings: the estimator's arguments.

    Returns:
        The model; the history of the read nodes, without its flagged readings; their (times, read nodes) flags; and
        the (read nodes, neighbours) columns against which each was screened.
    """
    random = np.random.default_rng(settings.seed)
    read = np.flatnonzero(~np.isnan(readings).all(axis=0))
    correlation = prior.graph_correlation(graph)
    among_read = correlation if len(read) == len(graph) else correlation[np.ix_(read, read)]
    neighbours = screening.nearest_others(among_read)
    transform, baseline, history, flags = _screened(readings[:, read], design.at_nodes(read), neighbours, settings)
    patches, fold_patches = _dynamics(history, among_read, settings)
    model = HistoryModel(
        transform=transform,
        read=read,
        baseline=baseline,
        patches=patches,
        fitted_rows=len(readings),
        filling=Refinement.none(),
        forecasting=Refinement.none(),
        tested_horizon=1,
        growth=0.0,
        extension=None,
    )
    if not settings.nonlinear and len(read) == len(graph):
        return model, history, flags, neighbours
    backtests = Backtests(history, transform, patches, fold_patches, random, settings.n_jobs)
    if settings.nonlinear:
        model = _with_nonlinear_terms(model, backtests, settings)
    if len(read) < len(graph):
        part = backtests.part
        values = part.transformed(backtests.completed.mean)
        completed = Completed(values, ~np.isnan(part.deviations), design.per_cell[backtests.rows])
        own_slopes = baseline.slopes[:, design.per_time.shape[1] :] * (baseline.gain * history.scale)[:, None]
        slopes = own_slopes.mean(axis=0)
        extension = fit_extension(
            completed, graph, correlation, read, per_node, slopes, transform, settings.nonlinear, random
        )
        model = replace(model, extension=extension)
    return model, history, flags, neighbours


def _screened(
    readings: np.ndarray, design: Design, neighbours: np.ndarray, settings: Settings
) -> tuple[Transform, Baseline, History, np.ndarray]:
    """The transform and the baseline of the readings that pass the screening, and the flags of the others."""

    def fit(flags: np.ndarray) -> tuple[Transform, Baseline, History]:
        kept = np.where(flags, np.nan, readings)
        transform = _transform(settings.transform, kept, design.phase)
        baseline, history = fit_baseline(transform.forward(kept), design)
        settings.tick()
        return transform, baseline, history

    if not settings.screen:
        flags = np.zeros(readings.shape, np.int8)
        return *fit(flags), flags
    flags = screening.flag_by_value(readings, neighbours)
    flags[:, (np.isnan(readings) | (flags > 0)).all(axis=0)] = 0  # no node may lose all its readings
    transform, baseline, history = fit(flags)
    spikes = screening.spikes(history, neighbours)
    if not spikes.any():
        return transform, baseline, history, flags
    del history  # frees its memory for the second fit
    flags[spikes] = screening.WILD
    return *fit(flags), flags


def _transform(name: str | None, readings: np.ndarray, phase: np.ndarray) -> Transform:
    """The transform, chosen on some of the columns. One holds the smallest reading, which rules some transforms out."""
    options = candidates(name, readings)
    if len(options) == 1:
        return options[0]
    lowest = np.nanargmin(readings) % readings.shape[1]
    columns = np.union1d(np.arange(0, readings.shape[1], readings.size // _TRANSFORM_CELLS + 1), [lowest])
    return choose_transform(name, readings[:, columns], lambda values: persistent_log_likelihood(values, phase))


def _dynamics(
    history: History, correlation: np.ndarray, settings: Settings
) -> tuple[tuple[Patch, ...], list[list[Patch]]]:
    """The patches, and for each fold the patches as estimated without it."""
    parts = prior.partition(correlation)
    tick = settings.tick if len(parts) == 1 else None  # a progress bar cannot go to a worker
    tasks = (
        (history.series.columns(nodes), correlation[np.ix_(nodes, nodes)], settings.lags, settings.seed, tick)
        for nodes, _ in parts
    )
    patches = []
    fold_patches: list[list[Patch]] = [[] for _ in range(FOLDS)]
    for learned, (nodes, core) in zip(in_parallel(learn, tasks, 1 if tick else settings.n_jobs), parts, strict=True):
        patches.append(Patch(nodes, core, learned.model, tuple(each.start for each in learned.fold_models)))
        for fold, model in enumerate(learned.fold_models):
            fold_patches[fold].append(Patch(nodes, core, model))
        settings.tick()
    return tuple(patches), fold_patches


def _with_nonlinear_terms(model: HistoryModel, backtests: Backtests, settings: Settings) -> HistoryModel:
    gaps = backtests.gaps(settings.tick)
    if gaps is not None:
        filling = learn_refinement(gaps, _FILLING_WIDTH, _FILLING_STEPS, len(model.read), settings.seed, settings.tick)
        model = replace(model, filling=filling)
    del gaps
    forecasts = backtests.forecasts()
    if forecasts is None:
        return model
    examples, horizon = forecasts
    forecasting = learn_refinement(examples, _FORECAST_WIDTH, _FORECAST_STEPS, 1, settings.seed, settings.tick)
    forecasting = for_later_times(forecasting, examples)
    growth = _growth(forecasting, examples, horizon)
    return replace(model, forecasting=forecasting, tested_horizon=int(horizon.max()), growth=growth)


def _growth(refinement: Refinement, examples: Examples, horizon: np.ndarray) -> float:
    """The exponent g, from 0 to 1, for which the standardised errors of the longest forecasts grow as horizon^g."""
    median = refinement.quantiles(examples.cells, examples.fold)[:, MIDDLE]
    errors = np.abs(examples.truth - median) / examples.cells.std
    far = horizon > horizon.max() / 2
    near = (horizon > horizon.max() / 6) & ~far
    if min(far.sum(), near.sum()) < _FEWEST_FOR_GROWTH:
        return 0.0
    error_ratio = (errors[far].mean() + 1e-9) / (errors[near].mean() + 1e-9)
    horizon_ratio = horizon[far].mean() / horizon[near].mean()
    return float(np.clip(np.log(error_ratio) / np.log(horizon_ratio), 0.0, 1.0))
