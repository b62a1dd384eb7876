"""`GraphGPClassifier`: a few labelled nodes in, class probabilities at every node out."""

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
from gpgraph.errors import InputError, check_choice, check_count, listing
from gpgraph.estimators.estimator import as_seed, hyperparameters, with_gradients
from gpgraph.estimators.nodes.additive_classification import covariate_table, fit_auto
from gpgraph.estimators.nodes.base import NodeEstimator
from gpgraph.estimators.nodes.classification import LIKELIHOODS, Classification
from gpgraph.estimators.nodes.classifier_fit import ClassifierFit
from gpgraph.graphs.alignment import check_order
from gpgraph.graphs.graph import as_graph
from gpgraph.graphs.sources import as_labels
from gpgraph.models import MarkovGraphGP, VariationalGraphGP


class GraphGPClassifier(ClassifierMixin, NodeEstimator[ClassifierFit]):
    """Variational Gaussian process classification, with one latent function per class and a shared kernel.

    Few labels are fitted by L-BFGS with the labelled nodes inducing. Many labels are fitted on the sparse precision
    where that is cheap, and otherwise in minibatches. Covariates in `X` add a linear kernel.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        kernel: a name or a GPyTorch kernel, as for `GraphGPRegressor`. "auto" gives the terms of the additive model,
            and is also the better choice with very few labels or many components.
        solver: as for `GraphGPRegressor`.
        features: a dense or sparse matrix with a row for each node of `graph.nodes`, or a DataFrame indexed by label.
            They are smoothed over the graph and add a linear kernel. With `kernel="auto"`, a table of up to 50 columns
            also gets smooth effects, and may hold categories and missing values.
        likelihood: "robust-max" or "softmax". The sparse solver needs softmax, and "auto" picks it only there.
        laplacian: for a kernel given by name; "normalized" by default, since it keeps hubs from dominating.
        num_eigenpairs: the rank of the "lowrank" solver.
        num_inducing: the number of inducing variables. Giving it asks for minibatch training.
        batch_size: the labels in a minibatch. Giving it asks for minibatch training.
        calibrate: fit the sharpness of the probabilities to the labels, each left out in turn. If False, they are the
            likelihood's own.
        random_state: the seed of the minibatches.
        progress: show a bar: always, never, or by default only on a terminal.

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
        is_additive = isinstance(self.kernel, str) and self.kernel == "auto"
        table = covariate_table(graph, self.features) if is_additive else None
        points, given = locate(graph, X)
        points, encoder = learn_covariates(points, with_features(given, table, points), allow_gaps=is_additive)
        check_order("y", y, points.labels, X)
        classes, labels = _number_classes(y, points.labels)
        classification = Classification(
            points=points,
            encoder=encoder,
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
            return self._keep(fit_auto(classification, table, self.features))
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
        """The probability of each class. A component with no labels gets the class frequencies.

        Args:
            X: node labels, or a DataFrame with a `node` column and the covariates. None means every node.

        Returns:
            A (rows, classes) array whose rows sum to 1.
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
                near_chosen[adjacency.indices[adjacency.indptr[row] : adjacency.indptr[row + 1]]] = True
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
    except TypeError:
        classes = as_labels(sorted(distinct, key=repr))
    return classes.to_numpy(), torch.from_numpy(classes.get_indexer(given))
