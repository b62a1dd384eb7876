"""`gpgraph predict` and `gpgraph suggest`, on saved models."""

from typing import Any

import numpy as np
import pandas as pd

import gpgraph
from gpgraph.cli import classify, regress, series
from gpgraph.cli.jobs import Predict, Suggest
from gpgraph.cli.loading import covariate_table, load_wanted
from gpgraph.cli.report import Report
from gpgraph.errors import InputError, listing
from gpgraph.estimators.nodes.base import NodeEstimator
from gpgraph.io import values


def _load(job: Predict | Suggest, report: Report) -> Any:
    model = gpgraph.load(job.model)
    report.say("Graph", repr(model.graph_)[6:-1])
    report.describe(model)
    return model


def _node_inputs(job: Predict | Suggest, report: Report, model: Any) -> dict[str, Any]:
    """The rows to predict: those of a new node table, or else those that the model was saved with."""
    saved = {"X": pd.DataFrame({"node": model.graph_.nodes}), "extra": {}, "level": 0.95}
    if model._job is not None:
        extra = {name: each for name, each in vars(model._job.measurements).items() if each is not None}
        saved = {"X": model._job.X, "extra": extra, "level": model._job.level, "exposure": model._job.exposure_column}
    encoder = model._fitted.encoder
    exposed = getattr(model._fitted, "needs_exposure", False)
    if job.nodes is None:
        if model._job is None and (encoder or exposed):
            raise InputError(f"{job.model} needs covariates or exposures: name a table of nodes after it.")
        return saved
    table, rows = load_wanted(job, report, model.graph_)
    names, exposure = list(map(str, encoder.names)), saved.get("exposure") or "exposure"
    columns: dict[str, Any] = {name: table.find(name) for name in ([*names, exposure] if exposed else names)}
    if lacking := [name for name, column in columns.items() if column is None]:
        raise InputError(f"{job.nodes} lacks columns that the model was fitted with ({listing(lacking)}): add them.")
    numeric = [str(rule.name) for rule in encoder.covariates if hasattr(rule, "scale")]
    covariates = covariate_table(table, names, numeric).set_axis(encoder.names, axis=1)
    extra = {"exposure": values.numbers(table, [columns[exposure]], required=True)[:, 0]} if exposed else {}
    return saved | {"X": pd.DataFrame({"node": model.graph_.nodes[rows]}).join(covariates), "extra": extra}


def _over_time(job: Predict, report: Report, model: Any) -> pd.DataFrame:
    if not isinstance(model, gpgraph.KernelGraphRegressor):
        return series.long_table(*model.forecast(job.steps or 1, return_std=True))
    wanted: Any = job.steps if job.features is None else series.load_features(job, report)
    seen = model.readings_
    mean, std = model.predict(wanted, return_std=True)
    return series.long_table(mean, std, seen)


def predict(job: Predict, report: Report) -> None:
    model = _load(job, report)
    featured = isinstance(model, gpgraph.KernelGraphRegressor) and bool(model.feature_names_)
    usable = "nodes" if isinstance(model, NodeEstimator) else "features" if featured else "steps"
    for name, flag in {"nodes": "NODES", "features": "--features", "steps": "--steps"}.items():
        if name != usable and getattr(job, name) is not None:
            raise InputError(f"{job.model} holds a {type(model).__name__} that takes no {flag}: leave it out.")
    if usable != "nodes":
        report.table(_over_time(job, report, model))
        return
    given = _node_inputs(job, report, model)
    if isinstance(model, gpgraph.GraphGPClassifier):
        report.table(classify.predictions(model, given["X"]))
    else:
        report.table(regress.predictions(model, given["X"], given["extra"], given["level"]))


def suggest(job: Suggest, report: Report) -> None:
    model = _load(job, report)
    if not isinstance(model, NodeEstimator):
        raise InputError(f"{job.model} holds a {type(model).__name__}: suggest needs a model from regress or classify.")
    X = _node_inputs(job, report, model)["X"]
    X = X[["node", *model._fitted.encoder.names]]
    if not isinstance(model, gpgraph.GraphGPClassifier):
        chosen = model.suggest(job.number, job.strategy, X, random_state=job.seed)
    elif job.strategy == "variance":
        chosen = model.suggest(job.number, X)
    else:
        raise InputError(f"{job.model} holds a classifier, which has no maximum to look for: leave out --strategy.")
    report.table(pd.DataFrame({"node": chosen, "rank": np.arange(1, len(chosen) + 1)}))
