"""The table that a model on nodes or edges gives for a job. `predict` makes it again from the saved job."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gpgraph.cli import models
from gpgraph.cli.sites import Sites
from gpgraph.graphs import MetricGraph

if TYPE_CHECKING:
    from gpgraph import GraphGPClassifier
    from gpgraph.cli.models import Regressor
    from gpgraph.estimators.nodes.base import NodeEstimator
    from gpgraph.estimators.nodes.job import SavedJob
    from gpgraph.predictive import Predictive


def _distribution(model: "Regressor", wanted: "SavedJob") -> "Predictive":
    X = models.inputs(model, wanted.X)
    if wanted.rates:
        return model.predict_distribution(X, latent=True)
    return model.predict_distribution(X, exposure=wanted.measurements.exposure, noise_std=wanted.measurements.noise_std)


def _observed(model: "NodeEstimator", X: pd.DataFrame) -> np.ndarray:
    return np.isin(Sites(model.graph_).positions(X), model._fitted.observed.rows)


def regression_table(model: "Regressor", wanted: "SavedJob") -> pd.DataFrame:
    """The mean, std and interval of each row of `wanted.X`, whether its place has a reading, and any exceedance."""
    expected = _distribution(model, wanted)
    lower, upper = expected.interval(wanted.level)
    table = wanted.X[models.place_columns(wanted.X)].reset_index(drop=True)
    if isinstance(model.graph_, MetricGraph):
        ends = model.graph_.ends[Sites(model.graph_).positions(table)]
        table.insert(1, "u", model.graph_.nodes[ends[:, 0]].to_numpy())
        table.insert(2, "v", model.graph_.nodes[ends[:, 1]].to_numpy())
    for name, values in {"mean": expected.mean, "std": expected.std, "lower": lower, "upper": upper}.items():
        table[name] = values.to_numpy()
    table["observed"] = _observed(model, wanted.X)
    if wanted.exceeds is not None:
        table["exceeds"] = 1 - expected.cdf(wanted.exceeds).to_numpy()
    return table


def class_table(model: "GraphGPClassifier", X: pd.DataFrame) -> pd.DataFrame:
    """For each row of `X`, the likeliest class and the probability of each."""
    probabilities = model.predict_proba(models.inputs(model, X))
    columns = {
        "node": X["node"].to_numpy(),
        "label": model.classes_[probabilities.argmax(axis=1)],
        "confidence": probabilities.max(axis=1),
        "observed": _observed(model, X),
    }
    for label, column in zip(model.classes_, probabilities.T, strict=True):
        columns[f"p_{label}"] = column
    return pd.DataFrame(columns)
