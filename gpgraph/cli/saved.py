"""`gpgraph predict` and `gpgraph suggest`, on saved models."""

from dataclasses import replace

import numpy as np
import pandas as pd

import gpgraph
from gpgraph.cli import answers, description, fill, history, models, series
from gpgraph.cli.history import Estimates
from gpgraph.cli.jobs import OnModel, Predict, Suggest
from gpgraph.cli.loading import covariate_table, load_wanted, load_wanted_places
from gpgraph.cli.report import Report
from gpgraph.cli.sites import Sites
from gpgraph.data.covariates import Numeric
from gpgraph.data.readings import Measurements
from gpgraph.errors import InputError, listing
from gpgraph.estimators.estimator import Estimator
from gpgraph.estimators.nodes.base import NodeEstimator
from gpgraph.estimators.nodes.job import SavedJob
from gpgraph.estimators.nodes.kriging import KrigingEstimator
from gpgraph.estimators.time.streaming import KalmanFilter
from gpgraph.graphs import MetricGraph
from gpgraph.io import values
from gpgraph.io.table import Table
from gpgraph.io.text import note


def _load(job: OnModel, report: Report) -> Estimator:
    model = gpgraph.load(job.model)
    report.say("Graph", repr(model.graph_).partition("(")[2][:-1])
    description.describe(report, model)
    return model


def _all_places(model: NodeEstimator) -> pd.DataFrame:
    if isinstance(model.graph_, MetricGraph):
        return pd.DataFrame({"edge": model.graph_.edges.to_numpy(), "fraction": 0.5})
    return pd.DataFrame({"node": model.graph_.nodes})


def _given_places(job: OnModel, report: Report, model: NodeEstimator) -> tuple[Table, pd.DataFrame]:
    if isinstance(model.graph_, MetricGraph):
        return load_wanted_places(job, report, model.graph_)
    table, rows = load_wanted(job, report, model.graph_)
    return table, pd.DataFrame({"node": model.graph_.nodes[rows]})


def _wanted(job: OnModel, report: Report, model: NodeEstimator, exposures: bool = True) -> SavedJob:
    """The rows of a new table of nodes, or else those that the model was saved with."""
    fit = model._fitted
    saved = model._job or SavedJob(_all_places(model))
    needs_exposure = exposures and getattr(fit, "needs_exposure", False) and not saved.rates
    if job.nodes is None:
        if model._job is None and (fit.covariates_in_X or needs_exposure):
            raise InputError(f"{job.model} needs covariates or exposures: name a table of nodes after it.")
        return saved

    table, places = _given_places(job, report, model)
    kept = [] if fit.features is None else [name for name in fit.features if table.find(str(name))]
    if kept:
        note(f"{job.model} holds {listing(kept)} for every node, so their values in {job.nodes} are not used.")
    names = [str(name) for name in fit.covariates_in_X]
    exposure = saved.exposure_column or "exposure"
    lacking = [name for name in ([*names, exposure] if needs_exposure else names) if table.find(name) is None]
    if lacking:
        raise InputError(f"{job.nodes} lacks columns that the model was fitted with ({listing(lacking)}): add them.")
    numeric = [str(rule.name) for rule in fit.encoder.covariates if isinstance(rule, Numeric)]
    covariates = covariate_table(table, names, numeric, fit.encoder.allows_gaps).set_axis(fit.covariates_in_X, axis=1)
    measurements = Measurements()
    if needs_exposure:
        column = table.require(exposure, "--exposure")
        measurements = Measurements(exposure=values.numbers(table, [column], required=True)[:, 0])
    return replace(saved, X=places.join(covariates), measurements=measurements)


def _over_time(job: Predict, report: Report, model: Estimator) -> pd.DataFrame:
    readings = None
    if isinstance(model, KalmanFilter):
        expected = model.forecast_distribution(job.steps or 1)
    else:
        expected = model.predict_distribution(job.steps if job.features is None else series.load_features(job, report))
        readings = model.readings_
    return history.long_table(Estimates.of(expected), readings, with_interval=model.transform is not None)


def _check_inputs(job: Predict, model: Estimator) -> None:
    """A model takes one of NODES, --features and --steps."""
    usable = "--features" if getattr(model, "feature_names_", None) else "--steps"
    if isinstance(model, NodeEstimator):
        usable = "NODES"
    for name, given in {"NODES": job.nodes, "--features": job.features, "--steps": job.steps}.items():
        if name != usable and given is not None:
            raise InputError(f"{job.model} holds a {type(model).__name__} that takes no {name}: leave it out.")


def predict(job: Predict, report: Report) -> None:
    """Write the table of the command that saved the model."""
    model = _load(job, report)
    if isinstance(model, gpgraph.SpaceTimeRegressor):
        report.table(fill.saved_table(job, report, model))
        return
    _check_inputs(job, model)
    if isinstance(model, gpgraph.GraphGPClassifier):
        report.table(answers.class_table(model, _wanted(job, report, model).X))
    elif isinstance(model, KrigingEstimator):
        report.table(answers.regression_table(model, _wanted(job, report, model)), Sites(model.graph_))
    else:
        report.table(_over_time(job, report, model))


def suggest(job: Suggest, report: Report) -> None:
    """Write the places to measure next, best first."""
    model = _load(job, report)
    if not isinstance(model, KrigingEstimator | gpgraph.GraphGPClassifier):
        raise InputError(f"{job.model} holds a {type(model).__name__}: suggest needs a model from regress or classify.")
    X = models.inputs(model, _wanted(job, report, model, exposures=False).X)
    if isinstance(model, KrigingEstimator):
        chosen = model.suggest(job.number, job.strategy, X, random_state=job.seed)
    elif job.strategy == "variance":
        chosen = model.suggest(job.number, X)
    else:
        raise InputError(f"{job.model} holds a classifier, which has no maximum to look for: leave out --strategy.")
    table = chosen.to_frame(index=False) if isinstance(model.graph_, MetricGraph) else pd.DataFrame({"node": chosen})
    report.table(table.assign(rank=np.arange(1, len(table) + 1)), Sites(model.graph_))
