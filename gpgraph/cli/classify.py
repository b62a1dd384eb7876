"""`gpgraph classify`."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

import gpgraph
from gpgraph.cli import validation
from gpgraph.cli.jobs import Classify
from gpgraph.cli.loading import NodeData, as_text, file_options, load_nodes
from gpgraph.cli.report import Report
from gpgraph.errors import InputError, counted, listing
from gpgraph.io import values
from gpgraph.io.readings import read_node_features
from gpgraph.io.text import note


def _features(job: Classify, data: NodeData) -> sp.csr_array | None:
    if job.features is None:
        return None
    nodes = as_text(data.graph)
    ids, codes, amounts = read_node_features(job.features, file_options(job), nodes)
    rows = nodes.get_indexer(ids)
    known = rows >= 0
    if not known.any():
        raise InputError(f"{job.features} ({listing(ids.unique(), 3)}) has no node of the graph: use the same ids.")
    if not known.all():
        note(
            f"The graph lacks {counted(ids[~known].nunique(), 'node')} of {job.features} (left out): "
            f"{listing(ids[~known].unique())}."
        )
    if lacking := len(data.graph) - len(np.unique(rows[known])):
        note(f"{job.features} has no row for {counted(lacking, 'node')}, whose features are therefore zero.")
    return sp.csr_array((amounts[known], (rows[known], codes[known])), shape=(len(data.graph), codes.max() + 1))


def predictions(model: Any, X: pd.DataFrame) -> pd.DataFrame:
    probabilities = model.predict_proba(X)
    table = {
        "node": X.node.to_numpy(),
        "label": model.classes_[probabilities.argmax(axis=1)],
        "confidence": probabilities.max(axis=1),
    }
    table["observed"] = np.isin(model.graph_.positions(X.node), model._fitted.observed.rows)
    return pd.DataFrame(
        table | {f"p_{label}": column for label, column in zip(model.classes_, probabilities.T, strict=True)}
    )


def _held_out(model: Any, X: pd.DataFrame, codes: np.ndarray, held: np.ndarray) -> np.ndarray:
    result, present = np.zeros((held.sum(), codes.max() + 1)), np.unique(codes[~held])
    model, test = validation.quiet(model), validation.held_inputs(X, held)
    result[:, present] = model.fit(X[~held], codes[~held]).predict_proba(test) if len(present) > 1 else 1.0
    return result


def _cross_validate(job: Classify, model: Any, X: pd.DataFrame, y: pd.Series, report: Report) -> None:
    codes, folds = pd.Index(model.classes_).get_indexer(y), validation.node_folds(job, model.graph_, X)
    votes, rows = np.eye(len(model.classes_))[codes], {}
    results = {
        "gp": validation.in_parallel(job, "Cross-validating", _held_out, [(model, X, codes, held) for held in folds]),
        "baseline: neighbours' vote": [
            validation.neighbour_average(model.graph_, X.node, votes, held) for held in folds
        ],
        "baseline: class shares": [np.tile(votes[~held].mean(axis=0), (held.sum(), 1)) for held in folds],
    }
    outcomes = {}
    for name, parts in results.items():
        probabilities = validation.pooled(folds, parts)
        outcomes[name] = probabilities.argmax(axis=1) == codes, probabilities.max(axis=1)
        nll = -np.log(np.maximum(probabilities[np.arange(len(codes)), codes], 1e-6)).mean()
        rows[name] = {
            "accuracy": outcomes[name][0].mean(),
            "nll": nll,
            "ece": gpgraph.metrics.calibration_error(*outcomes[name]),
        }
        rows[name] |= validation.auc(codes, probabilities[:, -1], folds)
    report.scores("Held out", pd.DataFrame(rows).T)
    report.picture(
        job.reliability, lambda: gpgraph.plotting.plot_reliability(*gpgraph.metrics.reliability(*outcomes["gp"]))
    )


def run(job: Classify, report: Report) -> None:
    data = load_nodes(job, report, [job.target])
    column = data.table.require(job.target, "--target")
    labels = data.padded(values.labels(data.table, column))
    X, y = data.X[labels.notna()], pd.Series(values.typed(pd.Index(labels.dropna(), dtype=str)))
    if not 2 <= y.nunique() <= max(30, len(y) // 2):
        raise InputError(
            f"{job.nodes}, column {column!r}: {y.nunique():,} classes among {len(y):,} labels; give at least two, "
            "or use gpgraph regress for numbers."
        )
    options: Any = {
        "likelihood": job.likelihood,
        "laplacian": job.laplacian,
        "num_eigenpairs": job.rank,
        "random_state": job.seed,
    }
    features = _features(job, data)
    model: Any = gpgraph.GraphGPClassifier(data.graph, job.kernel or "matern", job.solver, features=features, **options)
    from gpgraph.estimators.nodes.job import SavedJob

    model.fit(X, y)._job = SavedJob(data.X[data.once])
    table = predictions(model, model._job.X)
    report.say("Labels", f"{len(y):,} of {column}, in {len(model.classes_)} classes")
    report.describe(model)
    if job.cv or job.reliability:
        _cross_validate(job, model, X, y, report)
    drawn = data.in_graph_order(table.iloc[:, 4:]), model.classes_, X.node, data.coordinates
    report.picture(job.plot, lambda: gpgraph.plotting.plot_classes(data.graph, *drawn, geographic=data.geographic))
    report.file(job.save, model.save)
    report.table(table)
