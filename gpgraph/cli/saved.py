"""`gpgraph predict` and `gpgraph suggest`, on saved models."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import gpgraph
from gpgraph.cli import answers, description, fill, history, models, series
from gpgraph.cli.history import Estimates
from gpgraph.cli.jobs import OnModel, Predict, Suggest
from gpgraph.cli.joining import as_text, file_options, say_size, say_uses
from gpgraph.cli.loading import covariate_table, edge_middles
from gpgraph.cli.report import Report
from gpgraph.cli.sites import Sites
from gpgraph.errors import InputError, listing
from gpgraph.graphs import Graph, MetricGraph
from gpgraph.io import networks, readings, values
from gpgraph.io.layout import simplified
from gpgraph.io.table import NODE_NAMES, Table, read_table
from gpgraph.io.text import note

if TYPE_CHECKING:
    from gpgraph.estimators.estimator import Estimator
    from gpgraph.estimators.nodes.base import NodeEstimator
    from gpgraph.estimators.nodes.job import SavedJob


def _check_nodes(job: OnModel) -> None:
    """Refuse a NODES that is no table at all. Its ids and covariates can only be read once the model is open."""
    if job.nodes is None or job.nodes.is_fifo() or job.nodes.is_char_device():  # those can be read only once
        return
    headings = {*NODE_NAMES, "edge", "fraction", simplified(job.node or "node")}
    with warnings.catch_warnings(action="ignore"):  # any notes come from the second reading
        read_table(job.nodes, file_options(job), lambda cells: bool(cells & headings))


def _load(job: OnModel, report: Report) -> "Estimator":
    _check_nodes(job)
    model = gpgraph.load(job.model)
    say_size(report, model.graph_)
    description.describe(report, model)
    return model


def _all_places(domain: Graph | MetricGraph) -> pd.DataFrame:
    return edge_middles(domain) if isinstance(domain, MetricGraph) else pd.DataFrame({"node": domain.nodes})


def _given_places(job: OnModel, domain: Graph | MetricGraph) -> tuple[Table, pd.DataFrame]:
    """NODES, and the place of each of its rows: a `node`, or an `edge` and a `fraction`."""
    if isinstance(domain, MetricGraph):
        table = readings.read_node_table(job.nodes, file_options(job), None, ["edge", "fraction"])
        return table, networks.places_on(domain, table, networks.edge_column(table), None, ())
    nodes = as_text(domain.nodes)
    table, ids = readings.read_nodes(job.nodes, file_options(job, nodes), job.node, nodes=nodes)
    rows = nodes.get_indexer(ids)
    if (rows < 0).any():
        problem = f"the node {ids[rows < 0][0]!r} is not in the model's graph; correct it, or delete the row"
        table.complain(table.cells.index[rows < 0], None, problem)
    return table, pd.DataFrame({"node": domain.nodes[rows]})


def _wanted(job: OnModel, report: Report, model: "NodeEstimator") -> "SavedJob":
    """What to predict: the rows of NODES if it is given, and otherwise those that the model was saved with."""
    from gpgraph.data.covariates import Numeric
    from gpgraph.data.readings import Measurements
    from gpgraph.estimators.nodes.job import SavedJob

    fit = model._fitted
    saved = model._job or SavedJob(_all_places(model.graph_))
    needs_exposure = isinstance(job, Predict) and getattr(fit, "needs_exposure", False) and not saved.rates
    if job.nodes is None:
        if model._job is None and (fit.covariates_in_X or needs_exposure):
            raise InputError(f"{job.model} needs covariates or exposures: name a table of nodes after it.")
        return saved

    table, places = _given_places(job, model.graph_)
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
    say_uses(report, table)
    return replace(saved, X=places.join(covariates), measurements=measurements)


def _check_inputs(job: Predict, model: "Estimator", usable: tuple[str, ...]) -> None:
    """Refuse whichever of NODES, --features and --steps is not `usable` with this model."""
    for name, given in {"NODES": job.nodes, "--features": job.features, "--steps": job.steps}.items():
        if name not in usable and given is not None:
            raise InputError(f"{job.model} holds a {type(model).__name__} that takes no {name}: leave it out.")


def _table_over_time(job: Predict, model: "Estimator", features: pd.DataFrame | None) -> pd.DataFrame:
    from gpgraph.estimators.time.streaming import KalmanFilter

    if isinstance(model, gpgraph.SpaceTimeRegressor):
        _check_inputs(job, model, ("--features", "--steps"))
        return fill.saved_table(model, job.steps, features)
    _check_inputs(job, model, ("--features",) if getattr(model, "feature_names_", None) else ("--steps",))
    if isinstance(model, KalmanFilter):
        expected = model.forecast_distribution(job.steps or 1)
        known = None
    else:
        expected = model.predict_distribution(job.steps if features is None else features)
        known = model.readings_
    return history.long_table(Estimates.of(expected), known, with_interval=model.transform is not None)


def predict(job: Predict, report: Report) -> None:
    """Write the table of the command that saved the model."""
    features = None if job.features is None else series.load_features(job, report)
    model = _load(job, report)

    from gpgraph.estimators.nodes.kriging import KrigingEstimator

    if isinstance(model, gpgraph.GraphGPClassifier):
        _check_inputs(job, model, ("NODES",))
        report.table(answers.class_table(model, _wanted(job, report, model).X))
    elif isinstance(model, KrigingEstimator):
        _check_inputs(job, model, ("NODES",))
        report.table(answers.regression_table(model, _wanted(job, report, model)), Sites(model.graph_))
    else:
        report.table(_table_over_time(job, model, features))


def suggest(job: Suggest, report: Report) -> None:
    """Write the places to measure next, best first."""
    model = _load(job, report)

    from gpgraph.estimators.nodes.kriging import KrigingEstimator

    if not isinstance(model, KrigingEstimator | gpgraph.GraphGPClassifier):
        raise InputError(f"{job.model} holds a {type(model).__name__}: suggest needs a model from regress or classify.")
    X = models.inputs(model, _wanted(job, report, model).X)
    if isinstance(model, KrigingEstimator):
        chosen = model.suggest(job.number, job.strategy, X, random_state=job.seed)
    elif job.strategy == "variance":
        chosen = model.suggest(job.number, X)
    else:
        raise InputError(f"{job.model} holds a classifier, which has no maximum to look for: leave out --strategy.")
    table = chosen.to_frame(index=False) if isinstance(model.graph_, MetricGraph) else pd.DataFrame({"node": chosen})
    report.table(table.assign(rank=np.arange(1, len(table) + 1)), Sites(model.graph_))
