"""The fit of `GraphGPClassifier(kernel="auto")`."""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from gpytorch.kernels import AdditiveKernel, Kernel
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from gpgraph.data.locations import in_graph_order
from gpgraph.estimators.kernels import linear_on_covariates
from gpgraph.estimators.nodes.additive import LENGTHSCALE, LONE_FIELD_VARIANCE, Terms, covariates_at_nodes, shrinkable
from gpgraph.estimators.nodes.assessment import is_decisive
from gpgraph.estimators.nodes.classification import Classification, Features
from gpgraph.estimators.nodes.classifier_fit import ClassifierFit
from gpgraph.estimators.nodes.problem import Prepared
from gpgraph.graphs import Graph
from gpgraph.graphs.graph import as_graph
from gpgraph.inference.self_training import self_train
from gpgraph.kernels import LearnedSpectrumKernel, SmoothedFeatureKernel
from gpgraph.kernels.evaluation import evaluate

# More columns than this, such as words, only get a linear kernel. Fewer are covariates, and get smooth effects too.
_MOST_COVARIATES = 50
# Features are smoothed by personalised PageRank, with the usual restart probability and enough steps to converge.
_RESTART = 0.15
_HOPS = 15
# The sparse solver pays two solves for each column of features, so it is not chosen for more than this many.
_MOST_SPARSE_COLUMNS = 300
# The starting variances of the linear kernels.
_FEATURES_VARIANCE = 0.5
_COVARIATES_VARIANCE = 0.2
# With at most this many labels per class there is nothing to learn a kernel from.
_FEW_LABELS = 5
# Self-training factorises the covariance of all the nodes, which is quick up to this size.
_SELF_TRAINING_NODES = 5000
# In self-training, the variance of the field as a share of that of the features.
_SELF_TRAINING_FIELD = 0.3
# A smooth field's lengthscale starts at this many times the mean number of edges from a node to the nearest label.
_LENGTHSCALE_PER_EDGE = 3.5


def covariate_table(graph: Graph, features: Features) -> pd.DataFrame | None:
    """`features` in the graph's order if they are to be covariates, and None if they are many numbers or absent."""
    if features is None or sp.issparse(features):
        return None
    table = in_graph_order(graph, pd.DataFrame(features) if isinstance(features, pd.Series) else features)
    is_numeric = all(dtype.kind in "biuf" for dtype in table.dtypes) and table.notna().all(axis=None)
    return None if is_numeric and table.shape[1] > _MOST_COVARIATES else table


def fit_auto(classification: Classification, features: Features) -> ClassifierFit:
    """Fit a smooth field plus linear kernels, and then all the terms, which are kept only if they predict better.

    Args:
        classification: the labels and the estimator's arguments. Its own `features` come from `covariate_table`.
        features: as the user gave them.
    """
    on_features = _feature_kernel(classification, features)
    has_few_columns = on_features is None or on_features.num_features <= _MOST_SPARSE_COLUMNS
    terms = Terms.of(classification, classification.may_be_sparse and has_few_columns)
    calibrating = replace(classification, calibrate=True)  # the choices below rest on left-out labels
    labels = classification.labels

    def prepare(kernels: list[Kernel]) -> Prepared:
        return _with_linear_kernels(classification, terms, kernels, on_features)

    plain = prepare([shrinkable(_smooth_field(terms), LONE_FIELD_VARIANCE)])
    if len(labels) <= _FEW_LABELS * len(classification.classes):
        plain.kernel.requires_grad_(False)
        fit = calibrating.fit(plain).fit
        fit = fit.with_notes(f"with at most {_FEW_LABELS} labels per class, the kernel is not learned")
        if not fit.covariates_in_X:
            fit = _balanced(fit, labels.numpy())
        return fit if classification.calibrate else replace(fit, calibration=None)

    best = calibrating.fit(plain)
    rich = calibrating.fit(prepare(terms.field_and_effects()))
    gains = (rich.left_out_logs() - best.left_out_logs())[np.arange(len(labels)), labels]
    if is_decisive(gains, rich.fit, best.fit):
        best = rich
    if not classification.calibrate:
        return replace(best.fit, calibration=None)

    is_small = terms.solver == "dense" and len(terms.graph) <= _SELF_TRAINING_NODES
    has_covariates = classification.features is not None or best.fit.covariates_in_X
    if on_features is not None and is_small and not has_covariates:
        return _self_trained(best.fit, on_features, _smooth_field(terms), labels, best.left_out_logs())
    return best.fit


def _feature_kernel(classification: Classification, features: Features) -> SmoothedFeatureKernel | None:
    """A linear kernel on the features after smoothing over the graph, or None if there are none."""
    graph = as_graph(classification.points.graph)
    table = classification.features
    if table is not None:  # they may be categories or have gaps, so their encoding is used
        encoder = classification.encoder
        is_feature = np.zeros(len(encoder.columns), dtype=bool)
        for covariate, span in zip(encoder.covariates, encoder.spans, strict=True):
            is_feature[span] = covariate.name in table
        encoded = covariates_at_nodes(classification)[:, is_feature]
        features = np.where(np.isnan(encoded), np.nanmean(encoded, axis=0), encoded)
    if features is None or not np.shape(features)[1]:
        return None
    return SmoothedFeatureKernel(graph, features, _HOPS, restart=_RESTART)


def _smooth_field(terms: Terms) -> Kernel:
    """A field that carries each label well past its neighbours, and is as large at a leaf as at a hub."""
    labelled = np.unique(terms.problem.points.rows)
    hops = dijkstra(terms.graph.adjacency, indices=labelled, unweighted=True, min_only=True)
    lengthscale = max(_LENGTHSCALE_PER_EDGE * hops[np.isfinite(hops)].mean(), LENGTHSCALE)
    field = terms.field(lengthscale).double()
    field.degree_exponent = -0.5  # undoes the factor √degree in the normalised Laplacian's smoothest eigenvectors
    if isinstance(field, LearnedSpectrumKernel):
        field.nu = 2.0
    return field


def _with_linear_kernels(
    classification: Classification, terms: Terms, kernels: list[Kernel], on_features: Kernel | None
) -> Prepared:
    """The sum of `kernels` and of linear kernels on the features and the covariates, set up for the solver."""
    if on_features is not None:
        kernels = [*kernels, shrinkable(on_features, _FEATURES_VARIANCE)]
    count = classification.points.covariates.shape[1]
    if count:
        kernels = [*kernels, linear_on_covariates(count, _COVARIATES_VARIANCE)]
    variance = classification.latent_variance(terms.solver)
    if variance != 1:
        kernels = [shrinkable(AdditiveKernel(*kernels), variance)]
    return terms.prepare(kernels)


@torch.no_grad()
def _self_trained(
    fit: ClassifierFit, on_features: Kernel, field: Kernel, labels: Tensor, left_out: np.ndarray
) -> ClassifierFit:
    """Add a round of self-training.

    It has a covariance of its own. The fitted kernel relies mostly on the field, as suits a few labels, but guesses at
    all the nodes are enough to learn from the features.
    """
    nodes = fit.graph.index()
    covariance = evaluate(on_features, nodes) + _SELF_TRAINING_FIELD * evaluate(field, nodes)
    fit = replace(fit, self_trained=self_train(covariance, torch.from_numpy(fit.observed.rows), labels, left_out))
    return fit.with_notes("the probabilities include a round of self-training on the unlabelled nodes' features")


def _balanced(fit: ClassifierFit, labels: np.ndarray) -> ClassifierFit:
    """In each component, give the latent functions of the classes that are labelled there the same average.

    With very few labels, those averages reflect where the labels happen to lie, not how large the classes are, and
    one class takes nearly every node. Poisson learning (Calder et al., 2020) removes them too.
    """
    components = fit.graph.components
    latent_means, _ = fit.latents(fit.points(None))
    averages = pd.DataFrame(latent_means.numpy()).groupby(components).mean().to_numpy()  # (components, classes)
    is_labelled = np.zeros_like(averages)
    is_labelled[components[fit.observed.rows], labels] = 1.0
    common = (averages * is_labelled).sum(axis=1, keepdims=True) / is_labelled.sum(axis=1, keepdims=True).clip(1)
    return replace(fit, offsets=(common - averages) * is_labelled)
