"""The fit of `GraphGPClassifier(kernel="auto")`."""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from gpytorch.kernels import AdditiveKernel, Kernel, LinearKernel
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from gpgraph._hyperparameters import Slot, positive
from gpgraph.data.locations import Points, in_graph_order
from gpgraph.estimators.nodes import additive
from gpgraph.estimators.nodes.assessment import is_decisive
from gpgraph.estimators.nodes.classification import PASSES, Classification, Features, Trained
from gpgraph.estimators.nodes.classifier_fit import ClassifierFit
from gpgraph.estimators.nodes.prepared import Prepared
from gpgraph.graphs import Graph
from gpgraph.graphs.graph import as_graph
from gpgraph.inference.additive import effective_parameters
from gpgraph.inference.self_training import self_train
from gpgraph.kernels import LearnedSpectrumKernel, SmoothedFeatureKernel
from gpgraph.kernels.evaluation import evaluate

# More columns than this, such as words, only get a linear kernel. Fewer are covariates, and get smooth effects too.
_MOST_COVARIATES = 50
# Features are smoothed by personalised PageRank, with the usual restart probability and enough steps to converge.
_RESTART = 0.15
_HOPS = 15
# The sparse solver pays two solves for each basis column.
_MOST_SPARSE_COLUMNS = 300
# With at most this many labels per class there is nothing to learn a kernel from.
_FEW_LABELS = 5
# Self-training factorises the covariance of all the nodes.
_SELF_TRAINING_NODES = 5000
_FIELD_BESIDE_WORDS = 0.3
# A field's lengthscale starts at this many times the mean number of edges from a node to the nearest label.
_LENGTHSCALE_PER_EDGE = 3.5
_SHORTEST_LENGTHSCALE = 5.0


def covariate_table(graph: Graph, features: Features) -> pd.DataFrame | None:
    """`features` in the graph's order if they are to be covariates, and None if they are many numbers or absent."""
    if features is None or sp.issparse(features):
        return None
    table = in_graph_order(graph, pd.DataFrame(features) if isinstance(features, pd.Series) else features)
    is_numeric = all(dtype.kind in "biuf" for dtype in table.dtypes) and table.notna().all(axis=None)
    return None if is_numeric and table.shape[1] > _MOST_COVARIATES else table


def fit_auto(classification: Classification, table: pd.DataFrame | None, features: Features) -> ClassifierFit:
    """Fit a smooth field plus linear kernels, and then all the terms, and keep those only if they predict better.

    Args:
        classification: the labels and the estimator's arguments.
        table: from `covariate_table`.
        features: the estimator's.
    """
    additive.check_options(classification.laplacian, classification.solver)
    points = classification.points
    smoothed = _smoothed(classification, table, features)
    markov = classification.may_be_sparse and (smoothed is None or smoothed.num_features <= _MOST_SPARSE_COLUMNS)
    solver = additive.choose_solver(points, classification.solver, classification.num_eigenpairs, PASSES, markov)
    checked = replace(classification, calibrate=True)  # the choices below rest on left-out labels
    labels = classification.labels

    plain = _prepared([additive.sized(_smooth_field(points, solver), 0.5)], classification, solver, smoothed)
    if len(labels) <= _FEW_LABELS * len(classification.classes):
        plain.kernel.requires_grad_(False)
        fit = _balanced(replace(checked.fit(plain).fit, features=table), labels.numpy())
        return fit if classification.calibrate else replace(fit, calibration=None)

    best = checked.fit(plain)
    node_features = additive.features_of(points, classification.encoder, table)
    field = additive.graph_field(points, solver, PASSES)
    terms = additive.field_and_effects(field, node_features, points, solver, PASSES)
    rich = checked.fit(_prepared(terms, classification, solver, smoothed))
    gains = (_left_out_logs(rich) - _left_out_logs(best))[np.arange(len(labels)), labels]
    if is_decisive(gains, effective_parameters(rich.fit.kernel) - effective_parameters(best.fit.kernel)):
        best = rich
    fit = replace(best.fit, features=table)
    if not classification.calibrate:
        return replace(fit, calibration=None)
    can_self_train = solver == "dense" and len(fit.graph) <= _SELF_TRAINING_NODES and not fit.covariates_in_X
    if can_self_train and smoothed is not None and table is None:
        return _self_trained(fit, smoothed, labels, _left_out_logs(best))
    return fit


def _smoothed(
    classification: Classification, table: pd.DataFrame | None, features: Features
) -> SmoothedFeatureKernel | None:
    graph = as_graph(classification.points.graph)
    if table is not None:
        encoder = classification.encoder
        known = additive.known_covariates(classification.points, encoder, table)
        spans = [span for rule, span in zip(encoder.covariates, encoder.spans, strict=True) if rule.name in table]
        features = np.hstack([np.empty((len(graph), 0)), *(known[:, span] for span in spans)])
        features = np.where(np.isnan(features), np.nanmean(features, axis=0), features)
    if features is None or not np.shape(features)[1]:
        return None
    return SmoothedFeatureKernel(graph, features, _HOPS, restart=_RESTART)


def _smooth_field(points: Points, solver: str) -> Kernel:
    """A field that carries each label well past its neighbours, and is as large at a leaf as at a hub."""
    edges = dijkstra(as_graph(points.graph).adjacency, indices=np.unique(points.rows), unweighted=True, min_only=True)
    lengthscale = max(_LENGTHSCALE_PER_EDGE * edges[np.isfinite(edges)].mean(), _SHORTEST_LENGTHSCALE)
    field = additive.graph_field(points, solver, PASSES, lengthscale).double()
    field.degree_exponent = -0.5
    if isinstance(field, LearnedSpectrumKernel):
        field.nu = 2.0
    return field


def _prepared(
    terms: list[Kernel], classification: Classification, solver: str, smoothed: SmoothedFeatureKernel | None
) -> Prepared:
    """The terms, plus linear kernels on the smoothed features and on the covariates."""
    if smoothed is not None:
        terms = [*terms, additive.sized(smoothed, 0.5)]
    count = classification.points.covariates.shape[1]
    if count:
        linear = LinearKernel(active_dims=list(range(1, count + 1)), variance_constraint=positive()).double()
        Slot(linear, "variance").set(0.2 / count)
        terms = [*terms, linear]
    variance = classification.latent_variance(solver)
    if variance != 1:
        terms = [additive.sized(AdditiveKernel(*terms), variance)]
    return additive.prepared(terms, classification.points, solver, classification.num_eigenpairs, PASSES)


@torch.no_grad()
def _left_out_logs(trained: Trained) -> np.ndarray:
    """The (labels, classes) log probabilities at each labelled node, given the other labels."""
    assert trained.left_out is not None and trained.fit.calibration is not None
    return trained.fit.calibration(*trained.left_out).numpy()


@torch.no_grad()
def _self_trained(fit: ClassifierFit, words: Kernel, labels: Tensor, left_out: np.ndarray) -> ClassifierFit:
    """The guesses are regressed mostly on the words. The fitted kernel leans on the field, as suits a few labels."""
    nodes = fit.graph.index()
    covariance = evaluate(words, nodes) + _FIELD_BESIDE_WORDS * evaluate(_smooth_field(fit.observed, "dense"), nodes)
    learned = self_train(covariance, torch.from_numpy(fit.observed.rows), labels, left_out)
    note = "the probabilities include a round of self-training on the unlabelled nodes' features"
    return replace(fit, self_trained=learned, approximations=(*fit.approximations, note))


def _balanced(fit: ClassifierFit, labels: np.ndarray) -> ClassifierFit:
    """In each component, give the latent functions of the classes that are labelled there the same average.

    With very few labels, those averages reflect where the labels happen to lie, not how large the classes are, and
    one class takes nearly every node. Poisson learning (Calder et al., 2020) removes them too.
    """
    notes = (*fit.approximations, f"with at most {_FEW_LABELS} labels per class, the kernel is not learned")
    if fit.covariates_in_X:
        return replace(fit, approximations=notes)
    components = fit.graph.components
    means = pd.DataFrame(fit.latents(fit.points(None))[0].numpy()).groupby(components).mean().to_numpy()
    labelled = np.zeros_like(means)
    labelled[components[fit.observed.rows], labels] = 1.0
    common = (means * labelled).sum(axis=1, keepdims=True) / labelled.sum(axis=1, keepdims=True).clip(1)
    return replace(fit, offsets=(common - means) * labelled, approximations=notes)
