"""`GraphGPClassifier`: a few labelled nodes in, class probabilities at every node out."""

import warnings
from collections.abc import Hashable, Iterable
from typing import Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from gpytorch.kernels import Kernel
from scipy.stats import entropy
from sklearn.base import ClassifierMixin
from torch import Tensor

from gpgraph._typing import GraphLike, Nodes, RandomState
from gpgraph.data.locations import locate, with_features
from gpgraph.data.readings import learn_covariates
from gpgraph.errors import GPGraphWarning, InputError, check_choice, check_count, listing
from gpgraph.estimators.estimator import as_seed, hyperparameters, with_gradients
from gpgraph.estimators.kernels import is_auto
from gpgraph.estimators.nodes.additive_classification import covariate_table, fit_auto
from gpgraph.estimators.nodes.base import FEWEST_EQUAL, NodeEstimator
from gpgraph.estimators.nodes.classification import LIKELIHOODS, Classification
from gpgraph.estimators.nodes.classifier_fit import ClassifierFit
from gpgraph.graphs.alignment import check_order
from gpgraph.graphs.graph import as_graph
from gpgraph.graphs.sources import as_labels
from gpgraph.models import MarkovGraphGP, VariationalGraphGP

_MOST_FRACTIONAL_CLASSES = 20  # more distinct fractions than this are probably measurements


class GraphGPClassifier(ClassifierMixin, NodeEstimator[ClassifierFit]):
    """Variational Gaussian process classification, with one latent function per class and a shared kernel.

    Up to 600 labels are fitted all at once, with an inducing variable at each labelled node. More are fitted on the
    sparse precision where that is cheap, and otherwise in minibatches. Covariates in `X` add a linear kernel.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        kernel: a name or a GPyTorch kernel, as for `GraphGPRegressor`. "auto" gives the terms of the additive model,
            and is also the better choice with very few labels or many components.
        solver: as for `GraphGPRegressor`.
        features: a dense or sparse matrix with a row for each node of `graph.nodes`, or a DataFrame indexed by label.
            They are smoothed over the graph and add a linear kernel. With `kernel="auto"`, a table of up to 50 columns
            also gets smooth effects, and may hold categories and missing values.
        likelihood: "robust-max" takes the label to be the class with the largest latent function, but for rare errors.
            "softmax" draws it at random, and suits noisy labels. "auto" is softmax on the sparse solver, which needs
            it, and otherwise robust-max.
        laplacian: for a kernel given by name; "normalized" by default, since it keeps hubs from dominating.
        num_eigenpairs: how many of the smoothest eigenvectors the "lowrank" solver keeps. It selects that solver.
        num_inducing: the number of inducing variables. Giving it asks for minibatch training.
        batch_size: the labels in a minibatch. Giving it asks for minibatch training.
        calibrate: fit the sharpness of the probabilities to the labels, each left out in turn. If False, they are the
            likelihood's own.
        random_state: the seed of the minibatches.
        progress: whether to show a progress bar. By default, only on a terminal.

    Example:
        >>> import gpgraph, networkx as nx
        >>> model = gpgraph.GraphGPClassifier(nx.barbell_graph(4, 0)).fit([0, 7], ["left", "right"])
        >>> model.predict([1, 6]).tolist()
        ['left', 'right']
    """

    def __init__(
        self,
        graph: GraphLike,
        kernel: str | Kernel = "matern",
        solver: str = "auto",
        *,
        features: pd.DataFrame | np.ndarray | sp.sparray | None = None,
        likelihood: str = "auto",
        laplacian: str | None = None,
        num_eigenpairs: int | None = None,
        num_inducing: int | None = None,
        batch_size: int | None = None,
        calibrate: bool = True,
        random_state: RandomState = 0,
        progress: bool | None = None,
    ) -> None:
        self.graph = graph
        self.kernel = kernel
        self.solver = solver
        self.features = features
        self.likelihood = likelihood
        self.laplacian = laplacian
        self.num_eigenpairs = num_eigenpairs
        self.num_inducing = num_inducing
        self.batch_size = batch_size
        self.calibrate = calibrate
        self.random_state = random_state
        self.progress = progress

    @with_gradients()
    def fit(self, X: Nodes, y: Iterable[Hashable]) -> Self:
        """Learn the kernel and the latent functions.

        Args:
            X: node labels, or a DataFrame with a `node` column and covariates.
            y: the class of each row of `X`, of any hashable kind.

        Returns:
            The estimator.
        """
        check_choice("likelihood", self.likelihood, ("auto", *LIKELIHOODS))
        for name in ("num_inducing", "batch_size"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        graph = as_graph(self.graph)
        is_additive = is_auto(self.kernel)
        table = covariate_table(graph, self.features) if is_additive else None
        points, given = locate(graph, X)
        covariates = with_features(given, table, points)
        points, encoder = learn_covariates(points, covariates, allow_gaps=is_additive)
        check_order("y", y, points.labels, X)
        classes, labels = _number_classes(y, points.labels)
        _warn_if_misread(classes, labels, covariates)
        classification = Classification(
            points=points,
            encoder=encoder,
            features=table,
            classes=classes,
            labels=labels,
            solver=self.solver,
            likelihood=self.likelihood,
            laplacian=self.laplacian,
            num_eigenpairs=self.num_eigenpairs,
            num_inducing=self.num_inducing,
            batch_size=self.batch_size,
            calibrate=self.calibrate,
            seed=as_seed(self.random_state),
            progress=self.progress,
        )
        if is_additive:
            return self._keep(fit_auto(classification, self.features))
        return self._keep(classification.fit_kernel(self.kernel, self.features))

    @property
    def classes_(self) -> np.ndarray:
        """The classes, in the order of `predict_proba`'s columns."""
        return self._fitted.classes

    @property
    def model_(self) -> MarkovGraphGP | VariationalGraphGP:
        """The GPyTorch model of the latent functions."""
        return self._fitted.model

    @property
    def hyperparameters_(self) -> dict[str, float | list[float]]:
        """The kernel's fitted values by name."""
        return hyperparameters(covar_module=self.kernel_)

    def predict_proba(self, X: Nodes = None) -> np.ndarray:
        """The probability of each class.

        A component with no labels gets about the class frequencies, or with `calibrate=False` equal probabilities.

        Args:
            X: node labels, or a DataFrame with a `node` column and the covariates. None means every node.

        Returns:
            A (rows, classes) array whose rows sum to 1. Its columns follow `classes_`.
        """
        return self._fitted.probabilities(self._fitted.points(X))

    def predict(self, X: Nodes = None) -> np.ndarray:
        """The most probable class of each node.

        Args:
            X: node labels, or a DataFrame with a `node` column and the covariates. None means every node.

        Returns:
            A (rows,) array of classes.
        """
        return self.classes_[self.predict_proba(X).argmax(axis=1)]

    def suggest(self, n: int = 5, X: Nodes = None, candidates: Nodes = None) -> pd.Index:
        """The nodes to label next: those whose classes are least certain, by entropy.

        Neighbours of a chosen node come last, since one label tells much about them.

        Args:
            n: how many.
            X: the nodes, with their covariates if the model has any. None means every node.
            candidates: the nodes that could be labelled. By default, those of `X` that have no label.

        Returns:
            `n` node labels, best first.
        """
        fit = self._fitted
        choices = fit.choices(X, n, candidates)
        points = choices.points[choices.allowed]
        ranked = points.rows[np.argsort(-entropy(fit.probabilities(points), axis=1), kind="stable")]
        adjacency = fit.graph.adjacency
        near_chosen = np.zeros(len(fit.graph), dtype=bool)
        chosen: list[int] = []
        for row in ranked:
            if not near_chosen[row]:
                chosen.append(row)
                neighbours = adjacency.indices[adjacency.indptr[row] : adjacency.indptr[row + 1]]
                near_chosen[neighbours] = True
            if len(chosen) == n:
                break
        others = ranked[~np.isin(ranked, chosen)]
        return fit.graph.nodes[[*chosen, *others[: n - len(chosen)]]]


def _number_classes(y: Iterable[Hashable], nodes: pd.Index) -> tuple[np.ndarray, Tensor]:
    """The sorted classes, and the number of each label's class."""
    given = as_labels(y.iloc[:, 0] if isinstance(y, pd.DataFrame) and y.shape[1] == 1 else y)
    if len(given) != len(nodes):
        raise InputError(f"y has {len(given)} labels for {len(nodes)} nodes: give one each.")
    if given.hasnans:
        raise InputError(f"y has no label at node {listing(nodes[given.isna()])}: leave unlabelled nodes out.")
    distinct = list(given.unique())
    if len(distinct) < 2:
        raise InputError(f"Every label is {listing(distinct)}: classification needs at least two classes.")
    try:
        classes = as_labels(sorted(distinct))
    except TypeError:  # labels of several types
        classes = as_labels(sorted(distinct, key=repr))
    return classes.to_numpy(), torch.from_numpy(classes.get_indexer(given))


def _warn_if_misread(classes: np.ndarray, labels: Tensor, covariates: pd.DataFrame) -> None:
    """Warn if `y` looks like measurements, or is also among the covariates."""
    problems = []
    if classes.dtype.kind == "f" and np.count_nonzero(classes % 1) > _MOST_FRACTIONAL_CLASSES:
        problems.append(
            f"y has {len(classes):,} distinct numbers, and each is taken for a class: if they are measurements, use "
            "GraphGPRegressor."
        )
    y = classes[labels.numpy()].tolist()
    for name, column in covariates.items():
        if len(y) >= FEWEST_EQUAL and column.notna().all() and column.tolist() == y:
            problems.append(
                f"The covariate {name!r} is the same as y, so the model only learns to copy it: leave that column out "
                "of X and features."
            )
    for problem in problems:
        warnings.warn(problem, GPGraphWarning, stacklevel=4)
