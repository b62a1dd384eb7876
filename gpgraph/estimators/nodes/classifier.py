"""`GraphGPClassifier`: a few labelled nodes in, class probabilities at every node out."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.stats import entropy
from sklearn.base import ClassifierMixin

from gpgraph.errors import InputError, check_choice, check_count, listing
from gpgraph.estimators.base import fitting, hyperparameters
from gpgraph.estimators.inputs import check_order
from gpgraph.estimators.kernels import (
    kernel_inputs,
    make_kernel,
    reach,
    scaled,
    widen,
    with_amplitude,
    with_covariates,
)
from gpgraph.estimators.nodes.base import NodeEstimator
from gpgraph.estimators.nodes.training import train
from gpgraph.graphs.sources import as_labels
from gpgraph.inference.calibration import calibrate, left_out_inducing, left_out_sites
from gpgraph.inference.objective import set_default_priors
from gpgraph.inference.planning import Planner
from gpgraph.inference.progress import progress_bar
from gpgraph.inference.variational import fit_full_batch, fit_minibatches
from gpgraph.kernels import LaplacianSpectralKernel, SmoothedFeatureKernel
from gpgraph.kernels.evaluation import unscaled
from gpgraph.likelihoods import RobustMaxLikelihood, SoftmaxLikelihood
from gpgraph.models import MarkovGraphGP, VariationalGraphGP, greedy_inducing_points

_LIKELIHOODS = {"robust-max": RobustMaxLikelihood, "softmax": SoftmaxLikelihood}
_FULL_BATCH_LABELS = 600


class GraphGPClassifier(ClassifierMixin, NodeEstimator):
    """Variational Gaussian process classification, with one latent function per class and a shared kernel.

    Few labels are fitted by L-BFGS with the labelled nodes inducing. Many labels are fitted on the sparse precision
    where that is cheap, and otherwise in minibatches. Covariates in `X` add a linear kernel.

    Args:
        graph, kernel, solver, num_eigenpairs, random_state, progress: as for `GraphGPRegressor`.
        features: a dense or sparse matrix with a row for each node of `graph.nodes`, or a DataFrame indexed by label.
            They are smoothed over the graph and add a linear kernel.
        likelihood: "robust-max" or "softmax". The sparse solver needs softmax, and "auto" picks it only there.
        laplacian: for a kernel given by name; "normalized" by default, since it keeps hubs from dominating.
        num_inducing, batch_size: for minibatch training. Giving either asks for it.
        calibrate: fit the sharpness of the probabilities to the labels, each left out in turn. If False, they are the
            likelihood's own.

    Attributes:
        classes_: the labels, in the order of `predict_proba`'s columns.
        solver_, approximations_, hyperparameters_, kernel_, likelihood_, model_: as for `GraphGPRegressor`.
    """

    def __init__(
        self,
        graph: Any,
        kernel: Any = "matern",
        solver: str = "auto",
        *,
        features: Any = None,
        likelihood: str = "auto",
        laplacian: str | None = None,
        num_eigenpairs: int | None = None,
        num_inducing: int | None = None,
        batch_size: int | None = None,
        calibrate: bool = True,
        random_state: Any = 0,
        progress: bool | None = None,
    ) -> None:
        self.graph, self.kernel, self.solver, self.features = graph, kernel, solver, features
        self.likelihood, self.laplacian, self.num_eigenpairs = likelihood, laplacian, num_eigenpairs
        self.num_inducing, self.batch_size, self.calibrate = num_inducing, batch_size, calibrate
        self.random_state, self.progress = random_state, progress

    @fitting
    def fit(self, X: Any, y: Any) -> None:
        """Fit to one label `y`, of any hashable kind, per row of `X`."""
        check_choice("likelihood", self.likelihood, ("auto", *_LIKELIHOODS))
        sizes = {name: size for name in ("num_inducing", "batch_size") if (size := getattr(self, name)) is not None}
        for name, size in sizes.items():
            check_count(name, size)
        labels = self._learn_classes(y, self._learn_inputs(X))
        kernel = on_graph = make_kernel(self.kernel, self.graph_, self.laplacian, preferred="normalized")
        if self.features is not None:
            kernel = with_amplitude(kernel, 0.5) + scaled(SmoothedFeatureKernel(self.graph_, self.features), 0.5)
        kernel = with_covariates(kernel, self._features.shape[1]).double()
        planner = Planner(
            self.graph_, kernel, len(labels), passes=30, markov=self.likelihood != "robust-max" and not sizes
        )
        self.solver_, self.approximations_ = planner.prepare(self.solver, self.num_eigenpairs)
        if isinstance(self.kernel, str):
            widen(on_graph, reach(self.graph_, self._rows))
        if len(labels) == len(self.classes_):  # labels that all differ could only teach that neighbours do
            on_graph.requires_grad_(False)
            self.approximations_.append(
                "with one label per class, the kernel is not learned nor the confidence checked"
            )
        name = self.likelihood if self.likelihood != "auto" else "softmax" if self.solver_ == "sparse" else "robust-max"
        self.likelihood_ = _LIKELIHOODS[name](len(self.classes_))
        self.kernel_ = with_amplitude(kernel, 1.0 if name == "robust-max" else 4.0)
        if name == "robust-max" and hasattr(self.kernel_, "raw_outputscale"):
            self.kernel_.raw_outputscale.requires_grad_(False)  # only the order of the latents matters
        if self.solver_ != "sparse":
            self._fit_inducing(labels, minibatches=bool(sizes))
            return
        targets = 4.0 * (np.eye(len(self.classes_))[labels] - 1 / len(self.classes_))
        self._sites = targets, np.full(len(labels), 4.0)
        train(self, self.model_, planner, lambda at: self.likelihood_.expected_log_prob(labels, at))
        self._sites = self.model_.train_y.numpy(), self.model_.known_noise.numpy()
        self._calibration = calibrate(left_out_sites(self.model_), labels) if self.calibrate else None

    def _learn_classes(self, y: Any, nodes: pd.Index) -> torch.Tensor:
        check_order("y", y, nodes)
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
        self.classes_ = classes.to_numpy()
        return torch.from_numpy(classes.get_indexer(given))

    def _fit_inducing(self, labels: torch.Tensor, minibatches: bool) -> None:
        x = kernel_inputs(self.kernel_, self._rows, self._features)
        self._inducing: Any = torch.from_numpy(pd.DataFrame(x.numpy()).drop_duplicates().to_numpy(copy=True))
        base = unscaled(self.kernel_)[0]
        minibatches |= len(self._inducing) > _FULL_BATCH_LABELS and self.solver_ in ("dense", "lowrank")
        if minibatches and self.solver_ not in ("dense", "lowrank"):
            raise InputError("Minibatches need the dense or lowrank solver: leave out num_inducing and batch_size.")
        if minibatches and isinstance(base, LaplacianSpectralKernel):
            self._inducing = int(min(self.num_inducing or 1000, base.num_features))
            inducing = f"{self._inducing} eigenvectors"
        else:
            if minibatches:
                self._inducing = greedy_inducing_points(
                    self.kernel_, self._inducing, self.num_inducing or _FULL_BATCH_LABELS
                )
            inducing = f"{len(self._inducing)} labelled nodes"
        self.approximations_.append(f"the posterior is variational, with {inducing} inducing")
        self._variational: dict[str, torch.Tensor] = {}
        set_default_priors(self.kernel_)
        with progress_bar("Fitting", self.progress) as tick:
            if minibatches:
                result = fit_minibatches(
                    self.model_, self.likelihood_, x, labels, self.batch_size or 512, self._generator(), tick
                )
            else:
                result = fit_full_batch(self.model_, self.likelihood_, x, labels, tick)
        result.warn_unless_converged()
        self._variational = dict(self.model_.variational_strategy._variational_distribution.state_dict())
        left_out = self.calibrate and left_out_inducing(self.model_, self.likelihood_, x, labels)
        self._calibration = calibrate(left_out, labels) if left_out else None

    @cached_property
    def model_(self) -> Any:
        self._check_fitted()
        if self.solver_ == "sparse":
            y, noise = map(torch.tensor, self._sites)
            return MarkovGraphGP(torch.tensor(self._rows), y, self.kernel_, None, None, noise)
        model = VariationalGraphGP(self.kernel_, self._inducing, len(self.classes_)).double()
        if self._variational:
            model.variational_strategy._variational_distribution.load_state_dict(self._variational)
        return model.eval()

    @property
    def hyperparameters_(self) -> dict[str, Any]:
        return hyperparameters(covar_module=self.kernel_)

    def predict_proba(self, X: Any = None) -> np.ndarray:
        """(nodes, classes) probabilities. A component with no labels gets the class frequencies."""
        return self._probabilities(*self._inputs(X))

    @torch.no_grad()
    def _probabilities(self, rows: np.ndarray, features: np.ndarray) -> np.ndarray:
        x = kernel_inputs(self.kernel_, rows, features)
        if self.solver_ == "sparse":
            mean, variance = self.model_.posterior().marginals(x, x[:, :0])
            variance = variance.unsqueeze(-1).expand_as(mean)
        else:
            mean, variance = self.model_.marginals(x)
        if self._calibration is not None:
            return self._calibration(mean, variance).exp().numpy()
        size = max(1, 50_000 // len(self.classes_))
        parts = zip(mean.split(size), variance.clamp_min(1e-12).sqrt().split(size), strict=True)
        return torch.cat([self.likelihood_.probabilities(*part) for part in parts]).numpy()

    def predict(self, X: Any = None) -> np.ndarray:
        """The most probable class of each node."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    def suggest(self, n: int = 5, X: Any = None, candidates: Any = None) -> pd.Index:
        """The `n` nodes whose labels are least certain, by entropy, among `candidates` (default: the unlabelled).

        Neighbours of a chosen node come last, since one label tells much about them.
        """
        rows, features, _, allowed = self._choices(X, n, candidates)
        rows, features = rows[allowed.numpy()], features[allowed.numpy()]
        ranked = rows[np.argsort(-entropy(self._probabilities(rows, features), axis=1), kind="stable")]
        chosen: list[int] = []
        near, adjacency = np.zeros(len(self.graph_), dtype=bool), self.graph_.adjacency
        for row in ranked:
            if not near[row]:
                chosen.append(row)
                near[adjacency.indices[adjacency.indptr[row] : adjacency.indptr[row + 1]]] = True
            if len(chosen) == n:
                break
        return self.graph_.nodes[[*chosen, *ranked[~np.isin(ranked, chosen)][: n - len(chosen)]]]
