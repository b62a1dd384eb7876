"""`regress --cv` and `--compare`: held-out scores of models, beside baselines."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gpgraph.cli import models, scores
from gpgraph.cli.folds import Folds, hidden_inputs, neighbours_mean
from gpgraph.cli.jobs import Regress
from gpgraph.cli.parallel import in_parallel, quiet
from gpgraph.cli.sites import Sites
from gpgraph.cli.targets import Readings
from gpgraph.errors import InputError, NumericalError
from gpgraph.io.text import note

if TYPE_CHECKING:
    from gpgraph.cli.models import Regressor
    from gpgraph.predictive.base import Distribution


def _scored_fold(model: "Regressor", known: Readings, hidden: np.ndarray, may_fail: bool) -> pd.DataFrame | None:
    """Fit without the `hidden` readings, and score each of them. None if the fit fails and `may_fail`."""
    test = replace(known[hidden], X=hidden_inputs(known.X, hidden))
    try:
        fitted = models.fit(model, known[~hidden])
        X = models.inputs(fitted, test.X)
        expected = fitted.predict_distribution(X, exposure=test.exposure, noise_std=test.noise_std)
        return scores.per_reading(expected, test.y, below_limit=test.below_limit)
    except (InputError, NumericalError) as error:
        if not may_fail:
            raise InputError(f"In a fold of the held-out scores: {error}") from None
        note(f"A {type(model).__name__} was left out of the comparison: {error}")
        return None


def _without_graph(job: Regress, train: Readings, test: Readings) -> "Distribution":
    """One normal distribution for all readings; for counts, one rate with a dispersion fitted by moments."""
    from gpgraph.predictive.continuous import Normal
    from gpgraph.predictive.counts import Counts

    train_exposure = np.ones(len(train.y)) if train.exposure is None else train.exposure
    test_exposure = np.ones(len(test.y)) if test.exposure is None else test.exposure
    rate = train.y.sum() / train_exposure.sum()
    fitted = rate * train_exposure
    if job.likelihood in ("poisson", "negative-binomial") and rate > 0:
        dispersion = max(0.0, np.sum((train.y - fitted) ** 2 - fitted) / np.sum(fitted**2))
        return Counts(np.log(rate * test_exposure), 0.0, dispersion)
    return Normal(rate * test_exposure, np.mean((train.y - fitted) ** 2 / train_exposure) * test_exposure)


def _baselines(job: Regress, sites: Sites, known: Readings, folds: Folds) -> dict[str, dict[str, float]]:
    from gpgraph.predictive import Predictive

    adjacency = sites.adjacency()
    places = sites.positions(known.X)
    guesses = []
    tables = []
    for hidden in folds.masks:
        test = known[hidden]
        guesses.append(neighbours_mean(adjacency, places, known.y, hidden, known.exposure))
        expected = Predictive(_without_graph(job, known[~hidden], test), test.X.index)
        tables.append(scores.per_reading(expected, test.y, below_limit=test.below_limit))
    y = known.y[folds.rows]
    near = np.concatenate(guesses)
    plain = pd.concat(tables)
    near_rmse = scores.rmse((y - near)[plain["error"].notna()])
    plain_scores = scores.averages(plain)
    if job.likelihood == "binomial" or np.ptp(known.y) == 0:  # a normal distribution would misdescribe these
        plain_scores = {"rmse": plain_scores["rmse"]}
    return {
        "baseline: neighbours' mean": {"rmse": near_rmse} | scores.auc(y, near, folds.numbers),
        "baseline: mean, no graph": plain_scores | scores.auc(y, plain["mean"].to_numpy(), folds.numbers),
    }


def _best(tables: dict[str, pd.DataFrame], crps: pd.Series) -> str:
    """The first model, unless another's CRPS is lower by more than a standard error of the paired differences."""
    from gpgraph.inference.selection import select

    written, *others = tables
    candidates = [written, *sorted(others, key=crps.__getitem__)]
    return select(candidates, lambda name: tables[name]["crps"].to_numpy(), standard_errors=1.0)


def _refitted(
    job: Regress, known: Readings, folds: Folds, candidates: dict[str, "Regressor"]
) -> dict[str, pd.DataFrame]:
    """Each candidate's scores for the hidden readings. Only the first candidate must succeed."""
    written = next(iter(candidates))
    tasks = [
        (quiet(model), known, hidden, name != written) for name, model in candidates.items() for hidden in folds.masks
    ]
    results = iter(in_parallel(job, "Cross-validating", _scored_fold, tasks))
    tables = {}
    for name in candidates:
        parts = [next(results) for _ in folds.masks]
        if all(part is not None for part in parts):
            tables[name] = pd.concat(parts)
    return tables


def cross_validate(
    job: Regress, sites: Sites, known: Readings, folds: Folds, candidates: dict[str, "Regressor"]
) -> tuple[scores.HeldOut, str]:
    """The scores of `candidates`, of which the first is the fitted one; and the name of the one to prefer."""
    written = next(iter(candidates))
    if folds.refit:
        tables = _refitted(job, known, folds, candidates)
    else:
        left_out = candidates[written].leave_one_out_distribution()
        tables = {written: scores.per_reading(left_out, known.y, below_limit=known.below_limit).iloc[folds.rows]}
    y = known.y[folds.rows]
    rows = {
        name: scores.averages(table) | scores.auc(y, table["mean"].to_numpy(), folds.numbers)
        for name, table in tables.items()
    }
    summary = scores.score_table(rows | _baselines(job, sites, known, folds))
    if job.compare:
        summary = summary.sort_values("rmse", kind="stable")
    return scores.HeldOut(summary, tables[written]["rank"].to_numpy(), folds.method), _best(tables, summary["crps"])
