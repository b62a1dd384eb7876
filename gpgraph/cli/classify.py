"""`gpgraph classify`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy

import gpgraph
from gpgraph.cli import answers, description, models, scores
from gpgraph.cli.folds import Folds, choose_folds, hidden_inputs, neighbours_mean, scoring
from gpgraph.cli.jobs import Classify
from gpgraph.cli.joining import as_text, file_options
from gpgraph.cli.loading import NodeData, match_rows, read_nodes_file
from gpgraph.cli.parallel import in_parallel, quiet
from gpgraph.cli.report import Report
from gpgraph.cli.sites import Sites, sites_of
from gpgraph.errors import InputError, counted, listing
from gpgraph.io import values
from gpgraph.io.readings import read_node_features
from gpgraph.io.table import Table
from gpgraph.io.text import note

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gpgraph import GraphGPClassifier
    from gpgraph.report import Section

_MANY_CLASSES = 30  # with more classes than this, and under two labels for each, the target is probably a number
_LEAST_PROBABILITY = 1e-6  # so that one confident mistake does not make a baseline's NLL infinite
_SUSPECT_PROBABILITY = 0.02  # a hidden label that the model finds less likely than this is listed as suspect
_MOST_MAPPED_CLASSES = 12  # with no more classes than this, the page maps the probability of each


@dataclass(frozen=True)
class _HiddenLabels:
    """For the labels that `folds` hid, in its order: their classes' numbers, and the model's probabilities."""

    folds: Folds
    codes: np.ndarray
    probabilities: np.ndarray
    scores: pd.DataFrame

    def reliability(self) -> "Figure":
        correct = self.probabilities.argmax(axis=1) == self.codes
        return gpgraph.plotting.plot_reliability(*gpgraph.metrics.reliability(correct, self.probabilities.max(axis=1)))


def _features(job: Classify, data: NodeData) -> "scipy.sparse.csr_array | None":
    """The table of --features, as nodes by features."""
    if job.features is None:
        return None
    nodes = as_text(data.graph.nodes)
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
    lacking = len(data.graph) - len(np.unique(rows[known]))
    if lacking:
        note(f"{job.features} has no row for {counted(lacking, 'node')}, whose features are therefore zero.")
    return scipy.sparse.csr_array(
        (amounts[known], (rows[known], codes[known])), shape=(len(data.graph), codes.max() + 1)
    )


def _fold_probabilities(
    model: "GraphGPClassifier", X: pd.DataFrame, codes: np.ndarray, hidden: np.ndarray
) -> np.ndarray:
    """(hidden labels, classes) probabilities. A class that only the hidden labels have gets none."""
    result = np.zeros((hidden.sum(), codes.max() + 1))
    present = np.unique(codes[~hidden])
    if len(present) == 1:
        result[:, present] = 1.0
    else:
        fitted = model.fit(models.inputs(model, X[~hidden]), codes[~hidden])
        result[:, present] = fitted.predict_proba(models.inputs(model, hidden_inputs(X, hidden)))
    return result


def _class_scores(codes: np.ndarray, probabilities: np.ndarray, folds: Folds) -> dict[str, float]:
    correct = probabilities.argmax(axis=1) == codes
    of_the_truth = probabilities[np.arange(len(codes)), codes]
    found = {
        "accuracy": correct.mean(),
        "nll": -np.log(np.maximum(of_the_truth, _LEAST_PROBABILITY)).mean(),
        "ece": gpgraph.metrics.calibration_error(correct, probabilities.max(axis=1)),
    }
    return found | (scores.auc(codes, probabilities[:, 1], folds.numbers) if probabilities.shape[1] == 2 else {})


def _cross_validate(
    job: Classify, sites: Sites, model: "GraphGPClassifier", X: pd.DataFrame, y: pd.Series, folds: Folds
) -> _HiddenLabels:
    codes = pd.Index(model.classes_).get_indexer(y)
    votes = np.eye(len(model.classes_))[codes]
    tasks = [(quiet(model), X, codes, hidden) for hidden in folds.masks]
    by_fold = {
        "gp": in_parallel(job, "Cross-validating", _fold_probabilities, tasks),
        "baseline: neighbours' vote": [
            neighbours_mean(sites.adjacency(), sites.positions(X), votes, hidden) for hidden in folds.masks
        ],
        "baseline: class shares": [np.tile(votes[~hidden].mean(axis=0), (hidden.sum(), 1)) for hidden in folds.masks],
    }
    rows = {name: _class_scores(codes[folds.rows], np.concatenate(parts), folds) for name, parts in by_fold.items()}
    return _HiddenLabels(folds, codes[folds.rows], np.concatenate(by_fold["gp"]), scores.score_table(rows))


def _held_out_sections(sites: Sites, classes: np.ndarray, X: pd.DataFrame, hidden: _HiddenLabels) -> "list[Section]":
    from gpgraph.cli import pages
    from gpgraph.report import Section

    chances = hidden.probabilities[np.arange(len(hidden.codes)), hidden.codes]
    worst = np.argsort(chances, kind="stable")[: np.sum(chances < _SUSPECT_PROBABILITY)]
    details = {
        "label": classes[hidden.codes[worst]],
        "expected": classes[hidden.probabilities[worst].argmax(axis=1)],
        "chance of its label": chances[worst],
    }
    text = "Honest probabilities follow the diagonal. Below it, the model is surer than it should be."
    return [
        pages.scores_section(hidden.scores, hidden.folds.method),
        Section("Calibration", text, figure=hidden.reliability()),
        pages.suspects_section(sites, sites.positions(X)[hidden.folds.rows[worst]], pd.DataFrame(details)),
    ]


def _draw(
    job: Classify,
    report: Report,
    sites: Sites,
    model: "GraphGPClassifier",
    table: pd.DataFrame,
    labelled: pd.DataFrame,
    y: pd.Series,
    hidden: _HiddenLabels | None,
) -> None:
    from gpgraph.cli import pages
    from gpgraph.plotting import Layer
    from gpgraph.plotting.maps import class_layers
    from gpgraph.report import Page

    shapes = sites.shapes()
    probabilities = table.iloc[np.argsort(sites.positions(table)), -len(model.classes_) :].to_numpy()
    layers = class_layers(probabilities, model.classes_)
    report.picture(job.plot, lambda: gpgraph.plotting.plot_map(shapes, layers, sites.positions(labelled)))
    if job.report is None:
        return
    class_names = layers[0].classes
    if len(class_names) <= _MOST_MAPPED_CLASSES:
        for name, column in zip(class_names, probabilities.T, strict=True):
            layers.append(Layer(f"chance of {name}", column, "probability"))
    given = np.full(shapes.count, np.nan)
    given[sites.positions(labelled)] = pd.Index(model.classes_).get_indexer(y)
    layers.append(Layer("given label", given, "reading", class_names))

    sections = (
        pages.held_out_sections(None) if hidden is None else _held_out_sections(sites, model.classes_, labelled, hidden)
    )
    count = min(pages.SUGGESTIONS, int((~table["observed"]).sum()))
    assert model._job is not None
    chosen = model.suggest(count, models.inputs(model, model._job.X)) if count else []
    reason = "Labels at these nodes would teach the model most."
    sections.append(pages.next_section(sites, sites.labels.get_indexer(chosen), reason))
    sections.append(pages.hyperparameters_section(model))
    subtitle = f"Classes for {shapes.count:,} nodes, from {len(y):,} labels in {job.nodes.name}."
    report.page(Page(job.target, shapes, sites.titles, layers, subtitle, sections=sections))


def _read_labels(table: Table, column: str) -> pd.Series:
    """The label of each row of NODES, or NaN."""
    labels = values.labels(table, column)
    classes = len(values.typed(pd.Index(labels.dropna(), dtype=str)).unique())
    if not 2 <= classes <= max(_MANY_CLASSES, labels.count() // 2):
        raise InputError(
            f"{table.path}, column {column!r}: {classes:,} classes among {labels.count():,} labels; "
            "give at least two, or use gpgraph regress for numbers."
        )
    return labels


def run(job: Classify, report: Report) -> None:
    """Fit the labels, and write the table and whatever else was asked for."""
    models.check_kernel(job)
    nodes = read_nodes_file(job)
    column = nodes.targets[job.target]
    labels = _read_labels(nodes.table, column)
    data = match_rows(job, report, nodes)
    assert isinstance(data, NodeData)
    sites = sites_of(data)
    X = data.X[data.padded(labels).notna()]
    y = pd.Series(values.typed(pd.Index(labels.dropna(), dtype=str)))
    features = _features(job, data)
    if features is None and job.is_additive:
        features = models.feature_table(data.X[data.once])
    scores_asked = bool(job.cv or job.reliability)
    folds = choose_folds(job, sites, X, scores_asked)

    from gpgraph.estimators.nodes.job import SavedJob

    model = gpgraph.GraphGPClassifier(
        data.graph,
        "auto" if job.auto else job.kernel or "matern",
        job.solver,
        likelihood=job.likelihood,
        features=features,
        laplacian=job.laplacian,
        num_eigenpairs=job.rank,
        random_state=job.seed,
    )
    model.fit(models.inputs(model, X), y)
    model._job = SavedJob(data.X[data.once])
    table = answers.class_table(model, model._job.X)
    report.say("Labels", f"{len(y):,} values of {column}, in {len(model.classes_)} classes")
    description.describe(report, model)
    hidden = None
    if folds is not None:
        with scoring(scores_asked):
            hidden = _cross_validate(job, sites, model, X, y, folds)
    if hidden is not None:
        report.scores("Held out", hidden.scores)
        report.picture(job.reliability, hidden.reliability)
    if job.plot or job.report:
        _draw(job, report, sites, model, table, X, y, hidden)
    report.file(job.save, model.save)
    report.table(table, sites)
