"""`GraphGPClassifier`: a few labelled nodes in, class probabilities at every node out."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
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
from gpgraph.data.locations import locate
from gpgraph.data.readings import learn_covariates
from gpgraph.errors import InputError, check_choice, check_count, listing
from gpgraph.estimators.estimator import as_seed, hyperparameters, with_gradients
from gpgraph.estimators.kernels import make_kernel, reach, scaled, widen, with_amplitude, with_covariates
from gpgraph.estimators.nodes.base import NodeEstimator
from gpgraph.estimators.nodes.classifier_fit import ClassifierFit, Inducing, Sites, variational_parameters
from gpgraph.graphs.alignment import check_order
from gpgraph.graphs.graph import as_graph
from gpgraph.graphs.sources import as_labels
from gpgraph.inference.calibration import calibrate, left_out_inducing, left_out_sites
from gpgraph.inference.objective import set_default_priors
from gpgraph.inference.planning import Planner
from gpgraph.inference.progress import progress_bar
from gpgraph.inference.training import train
from gpgraph.inference.variational import fit_full_batch, fit_minibatches
from gpgraph.kernels import LaplacianSpectralKernel, SmoothedFeatureKernel
from gpgraph.kernels.evaluation import unscaled
from gpgraph.likelihoods import RobustMaxLikelihood, SoftmaxLikelihood
from gpgraph.models import MarkovGraphGP, VariationalGraphGP, greedy_inducing_points

_LIKELIHOODS = {"robust-max": RobustMaxLikelihood, "softmax": SoftmaxLikelihood}
_FULL_BATCH_LABELS = 600
_DEFAULT_EIGENVECTORS = 1000
_DEFAULT_BATCH = 512
_SOFTMAX_VARIANCE = 4.0  # of the latent functions, at the start
_PASSES = 30  # a fit takes about this many times the factorisations of a Gaussian regression


class GraphGPClassifier(ClassifierMixin, NodeEstimator[ClassifierFit]):
    """Variational Gaussian process classification, with one latent function per class and a shared kernel.

    Few labels are fitted by L-BFGS with the labelled nodes inducing. Many labels are fitted on the sparse precision
    where that is cheap, and otherwise in minibatches. Covariates in `X` add a linear kernel.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        kernel: a name or a GPyTorch kernel, as for `GraphGPRegressor`.
        solver: as for `GraphGPRegressor`.
        features: a dense or sparse matrix with a row for each node of `graph.nodes`, or a DataFrame indexed by label.
            They are smoothed over the graph and add a linear kernel.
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
        check_choice("likelihood", self.likelihood, ("auto", *_LIKELIHOODS))
        for name in ("num_inducing", "batch_size"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        graph = as_graph(self.graph)
        points, encoder = learn_covariates(*locate(graph, X))
        check_order("y", y, points.labels, X)
        classes, labels = _number_classes(y, points.labels)

        on_graph = make_kernel(self.kernel, graph, self.laplacian, preferred="normalized")
        kernel = on_graph
        if self.features is not None:
            kernel = with_amplitude(kernel, 0.5) + scaled(SmoothedFeatureKernel(graph, self.features), 0.5)
        kernel = with_covariates(kernel, points.covariates.shape[1]).double()
        may_be_sparse = self.likelihood != "robust-max" and not self._asks_for_minibatches
        planner = Planner(graph, kernel, len(labels), passes=_PASSES, markov=may_be_sparse)
        solver, notes = planner.prepare(self.solver, self.num_eigenpairs)
        if isinstance(self.kernel, str):
            widen(on_graph, reach(graph, points.rows))
        if len(labels) == len(classes):  # labels that all differ could only teach that neighbours do
            on_graph.requires_grad_(False)
            notes.append("with one label per class, the kernel is not learned nor the confidence checked")

        name = self.likelihood
        if name == "auto":
            name = "softmax" if solver == "sparse" else "robust-max"
        kernel = with_amplitude(kernel, 1.0 if name == "robust-max" else _SOFTMAX_VARIANCE)
        if name == "robust-max" and hasattr(kernel, "raw_outputscale"):
            kernel.raw_outputscale.requires_grad_(False)  # only the order of the latent functions matters
        targets = _SOFTMAX_VARIANCE * (np.eye(len(classes))[labels] - 1 / len(classes))
        start = ClassifierFit(
            graph=graph,
            seed=as_seed(self.random_state),
            solver=solver,
            approximations=tuple(notes),
            observed=points,
            encoder=encoder,
            kernel=kernel,
            likelihood=_LIKELIHOODS[name](len(classes)),
            classes=classes,
            posterior=Sites(targets, np.full(len(labels), _SOFTMAX_VARIANCE)),
        )
        fit = self._fit_sites(start, labels, planner) if solver == "sparse" else self._fit_inducing(start, labels)
        return self._keep(fit)

    @property
    def _asks_for_minibatches(self) -> bool:
        return self.num_inducing is not None or self.batch_size is not None

    def _fit_sites(self, start: ClassifierFit, labels: Tensor, planner: Planner) -> ClassifierFit:
        model = start.model
        likelihood = start.likelihood
        trained = train(
            model, likelihood, planner, lambda at: likelihood.expected_log_prob(labels, at), True, self.progress
        )
        return replace(
            start,
            approximations=(*start.approximations, *trained.approximations),
            posterior=Sites(model.train_y.numpy(), model.known_noise.numpy()),
            calibration=calibrate(left_out_sites(model), labels) if self.calibrate else None,
        )

    def _fit_inducing(self, start: ClassifierFit, labels: Tensor) -> ClassifierFit:
        x = start.inputs(start.observed)
        distinct = torch.from_numpy(pd.DataFrame(x.numpy()).drop_duplicates().to_numpy(copy=True))
        allows_minibatches = start.solver in ("dense", "lowrank")
        if self._asks_for_minibatches and not allows_minibatches:
            raise InputError("Minibatches need the dense or lowrank solver: leave out num_inducing and batch_size.")
        minibatches = self._asks_for_minibatches or (allows_minibatches and len(distinct) > _FULL_BATCH_LABELS)
        inducing = self._minibatch_inducing(start.kernel, distinct) if minibatches else distinct
        described = f"{inducing} eigenvectors" if isinstance(inducing, int) else f"{len(inducing)} labelled nodes"

        set_default_priors(start.kernel)
        model = replace(start, posterior=Inducing(inducing)).model
        with progress_bar("Fitting", self.progress) as tick:
            if minibatches:
                batch_size = self.batch_size or _DEFAULT_BATCH
                result = fit_minibatches(model, start.likelihood, x, labels, batch_size, start.generator(), tick)
            else:
                result = fit_full_batch(model, start.likelihood, x, labels, tick)
        result.warn_unless_converged()
        left_out = left_out_inducing(model, start.likelihood, x, labels) if self.calibrate else None
        return replace(
            start,
            approximations=(*start.approximations, f"the posterior is variational, with {described} inducing"),
            posterior=Inducing(inducing, tuple(value.detach() for value in variational_parameters(model))),
            calibration=calibrate(left_out, labels) if left_out else None,
        )

    def _minibatch_inducing(self, kernel: Kernel, points: Tensor) -> Tensor | int:
        """A number of eigenvectors if the kernel has them, and otherwise well-spread points."""
        base = unscaled(kernel)[0]
        if isinstance(base, LaplacianSpectralKernel):
            return int(min(self.num_inducing or _DEFAULT_EIGENVECTORS, base.num_features))
        return greedy_inducing_points(kernel, points, self.num_inducing or _FULL_BATCH_LABELS)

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
