"""Scores of held-out readings under their whole predictive distribution."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gpgraph.cli.jobs import LEVEL

if TYPE_CHECKING:
    from gpgraph.predictive import Predictive


@dataclass(frozen=True)
class HeldOut:
    """The result of hiding readings and predicting them.

    Attributes:
        scores: a row for each model and baseline.
        ranks: where each hidden reading fell in the chosen model's distribution, from 0 to 1.
        method: how the readings were hidden, as a phrase.
    """

    scores: pd.DataFrame
    ranks: np.ndarray
    method: str


def per_reading(
    expected: "Predictive", y: np.ndarray | pd.DataFrame, level: float = LEVEL, below_limit: np.ndarray | None = None
) -> pd.DataFrame:
    """Score each reading under its predictive distribution.

    Args:
        expected: the distribution of the readings.
        y: the readings, as a vector or as times by nodes.
        level: the probability of the intervals.
        below_limit: where `y` is a detection limit. Such a reading has a probability and a rank, but no error.

    Returns:
        A row for each reading that is not NaN, with its predicted `mean`, its `error`, `nll` and `crps`, whether the
        interval `covered` it, and its `rank` in the distribution, from 0 to 1.
    """
    if isinstance(y, pd.DataFrame):
        y = y.reindex_like(expected.mean).to_numpy()
    lower, upper = expected.interval(level)
    # A count has a probability of its own, so its rank is drawn from the step that it makes in the cdf.
    step_top = expected.cdf(y).to_numpy()
    step_bottom = expected.cdf(np.nextafter(y, -np.inf)).to_numpy()
    if below_limit is not None:
        step_bottom = np.where(below_limit, 0.0, step_bottom)
    mean = expected.mean.to_numpy()
    columns = {
        "mean": mean,
        "error": y - mean,
        "nll": -expected.log_density(y).to_numpy(),
        "crps": expected.crps(y).to_numpy(),
        "covered": 1.0 * ((lower.to_numpy() <= y) & (y <= upper.to_numpy())),
        "rank": step_bottom + np.random.default_rng(0).random(y.shape) * (step_top - step_bottom),
    }
    table = pd.DataFrame({name: column.ravel() for name, column in columns.items()})
    if below_limit is not None:
        table.loc[below_limit, ["error", "crps"]] = np.nan
        table.loc[below_limit, "nll"] = -np.log(np.maximum(step_top[below_limit], np.finfo(float).tiny))
        table.loc[below_limit, "covered"] = 1.0 * ((table["rank"][below_limit] - 0.5).abs() <= level / 2)
    return table[~np.isnan(y.ravel())]


def rmse(errors: np.ndarray | pd.Series) -> float:
    """Root mean squared error, skipping NaN."""
    return float(np.sqrt(pd.Series(np.ravel(errors)).pow(2).mean()))


def averages(table: pd.DataFrame) -> dict[str, float]:
    """The mean scores of `per_reading`'s rows."""
    return {
        "rmse": rmse(table["error"]),
        "nll": table["nll"].mean(),
        "crps": table["crps"].mean(),
        "coverage": table["covered"].mean(),
    }


def score_table(rows: Mapping[str, Mapping[str, float]]) -> pd.DataFrame:
    """A row for each model, with NaN for the scores that it lacks."""
    return pd.DataFrame.from_records(list(rows.values()), index=list(rows))


def auc(y: np.ndarray, score: np.ndarray, fold: np.ndarray) -> dict[str, float]:
    """The area under the ROC curve, if `y` has two values; otherwise no score.

    It is averaged over the folds, since each fold's model has its own offset and their scores cannot be pooled.
    """
    from sklearn.metrics import roc_auc_score

    if len(np.unique(y)) != 2:
        return {}
    folds = [fold == number for number in np.unique(fold)]
    usable = [rows for rows in folds if np.ptp(y[rows]) > 0] or [np.ones(len(y), bool)]
    return {"auc": float(np.mean([roc_auc_score(y[rows] == y.max(), score[rows]) for rows in usable]))}
