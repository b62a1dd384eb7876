"""How `GraphGPClassifier` gets from checked labels to a fit: kernel, solver, likelihood, training and calibration."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpgraph.errors import InputError
from gpgraph.estimators.kernels import make_kernel, scaled, span_gaps, with_amplitude, with_covariates
from gpgraph.estimators.nodes.classifier_fit import ClassifierFit, Inducing, Sites, variational_parameters
from gpgraph.estimators.nodes.problem import Prepared, Problem
from gpgraph.graphs.graph import as_graph
from gpgraph.inference.calibration import calibrate, left_out_inducing, left_out_sites
from gpgraph.inference.objective import set_default_priors
from gpgraph.inference.planning import Planner
from gpgraph.inference.progress import progress_bar
from gpgraph.inference.sites import Marginals
from gpgraph.inference.training import train
from gpgraph.inference.variational import fit_full_batch, fit_minibatches
from gpgraph.kernels import LaplacianSpectralKernel, SmoothedFeatureKernel
from gpgraph.kernels.evaluation import unscaled
from gpgraph.likelihoods import RobustMaxLikelihood, SoftmaxLikelihood
from gpgraph.models import greedy_inducing_points

Features: TypeAlias = pd.DataFrame | np.ndarray | sp.sparray | None

LIKELIHOODS = {"robust-max": RobustMaxLikelihood, "softmax": SoftmaxLikelihood}
_FULL_BATCH_LABELS = 600  # with more inducing points than this, a step on all the labels is too slow
_DEFAULT_EIGENVECTORS = 1000
_DEFAULT_BATCH = 512
_SOFTMAX_VARIANCE = 4.0  # of the latent functions, at the start
_PASSES = 30  # a fit takes about this many times the factorisations of a Gaussian regression


class Classified(NamedTuple):
    """A fit, and if it is calibrated, the (labels, classes) latent functions at each label given the other labels."""

    fit: ClassifierFit
    left_out: Marginals | None

    @torch.no_grad()
    def left_out_logs(self) -> np.ndarray:
        """The (labels, classes) calibrated log probabilities at each labelled node, given the other labels."""
        assert self.left_out is not None and self.fit.calibration is not None
        return self.fit.calibration(*self.left_out).numpy()


@dataclass(frozen=True, kw_only=True, eq=False)
class Classification(Problem):
    """Checked labels, and the arguments of `GraphGPClassifier` that say how to fit them.

    Attributes:
        classes: the distinct labels, sorted.
        labels: the position in `classes` of each point's label.
    """

    classes: np.ndarray
    labels: Tensor
    likelihood: str
    num_inducing: int | None
    batch_size: int | None
    calibrate: bool

    @property
    def passes(self) -> int:
        return _PASSES

    @property
    def may_be_sparse(self) -> bool:
        """Whether the arguments allow the sparse solver."""
        return self.likelihood != "robust-max" and not self._asks_for_minibatches

    @property
    def _asks_for_minibatches(self) -> bool:
        return self.num_inducing is not None or self.batch_size is not None

    def _likelihood_name(self, solver: str) -> str:
        if self.likelihood != "auto":
            return self.likelihood
        return "softmax" if solver == "sparse" else "robust-max"

    def latent_variance(self, solver: str) -> float:
        """The variance at which the latent functions start."""
        return 1.0 if self._likelihood_name(solver) == "robust-max" else _SOFTMAX_VARIANCE

    def fit_kernel(self, given: str | Kernel, features: Features) -> ClassifierFit:
        """Fit a kernel given by name, or a copy of a user's own, plus linear kernels on features and covariates."""
        graph = as_graph(self.points.graph)
        on_graph = make_kernel(given, graph, self.laplacian, preferred="normalized")
        kernel = on_graph
        if features is not None:  # the graph and the features start with half the variance each
            kernel = with_amplitude(kernel, 0.5) + scaled(SmoothedFeatureKernel(graph, features), 0.5)
        kernel = with_covariates(kernel, self.points.covariates.shape[1]).double()
        prepared = self.plan(kernel, self.solver, self.may_be_sparse)
        if isinstance(given, str):
            span_gaps(on_graph, self.points)
        notes = prepared.notes
        if len(self.labels) == len(self.classes):  # no two labels agree, so a fit would learn that neighbours never do
            on_graph.requires_grad_(False)
            notes += ("with one label per class, the kernel is not learned nor the confidence checked",)
        kernel = with_amplitude(kernel, self.latent_variance(prepared.solver))
        return self.fit(prepared._replace(kernel=kernel, notes=notes)).fit

    def fit(self, prepared: Prepared) -> Classified:
        """Learn the kernel and the latent functions, and calibrate if that is asked for."""
        likelihood = self._likelihood_name(prepared.solver)
        if likelihood == "robust-max" and hasattr(prepared.kernel, "raw_outputscale"):
            prepared.kernel.raw_outputscale.requires_grad_(False)  # only the order of the latent functions matters
        count = len(self.classes)
        centred_indicators = np.eye(count)[self.labels] - 1 / count
        start = ClassifierFit(
            graph=as_graph(self.points.graph),
            seed=self.seed,
            solver=prepared.solver,
            approximations=prepared.notes,
            observed=self.points,
            encoder=self.encoder,
            features=self.features,
            kernel=prepared.kernel,
            likelihood=LIKELIHOODS[likelihood](count),
            classes=self.classes,
            posterior=Sites(_SOFTMAX_VARIANCE * centred_indicators, np.full(len(self.labels), _SOFTMAX_VARIANCE)),
        )
        if prepared.solver == "sparse":
            fit, left_out = self._fit_sites(start, prepared.planner)
        else:
            fit, left_out = self._fit_inducing(start)
        if left_out is not None:
            fit = replace(fit, calibration=calibrate(left_out, self.labels))
        return Classified(fit, left_out)

    def _fit_sites(self, start: ClassifierFit, planner: Planner) -> Classified:
        """Fit the posterior as a regression on pseudo-readings, which the sparse solver can do."""
        model = start.model
        expected = partial(start.likelihood.expected_log_prob, self.labels)
        trained = train(model, start.likelihood, planner, expected, True, self.progress)
        fit = replace(start, posterior=Sites(model.train_y.numpy(), model.known_noise.numpy()))
        left_out = left_out_sites(model) if self.calibrate else None
        return Classified(fit.with_notes(*trained.approximations), left_out)

    def _fit_inducing(self, start: ClassifierFit) -> Classified:
        """Fit the posterior through inducing variables: the labelled points if they are few, or else in minibatches."""
        x = start.inputs(start.observed)
        distinct = torch.from_numpy(pd.DataFrame(x.numpy()).drop_duplicates().to_numpy(copy=True))
        allows_minibatches = start.solver in ("dense", "lowrank")
        if self._asks_for_minibatches and not allows_minibatches:
            raise InputError("Minibatches need the dense or lowrank solver: leave out num_inducing and batch_size.")
        uses_minibatches = self._asks_for_minibatches or (allows_minibatches and len(distinct) > _FULL_BATCH_LABELS)
        inducing = self._minibatch_inducing(start.kernel, distinct) if uses_minibatches else distinct

        set_default_priors(start.kernel)
        model = replace(start, posterior=Inducing(inducing)).model
        with progress_bar("Fitting", self.progress) as tick:
            if uses_minibatches:
                batch_size = self.batch_size or _DEFAULT_BATCH
                result = fit_minibatches(model, start.likelihood, x, self.labels, batch_size, start.generator(), tick)
            else:
                result = fit_full_batch(model, start.likelihood, x, self.labels, tick)
        result.warn_unless_converged()

        parameters = tuple(value.detach() for value in variational_parameters(model))
        fit = replace(start, posterior=Inducing(inducing, parameters))
        described = f"{inducing} eigenvectors" if isinstance(inducing, int) else f"{len(inducing)} labelled nodes"
        fit = fit.with_notes(f"the posterior is variational, with {described} as inducing variables")
        left_out = left_out_inducing(model, start.likelihood, x, self.labels) if self.calibrate else None
        return Classified(fit, left_out)

    def _minibatch_inducing(self, kernel: Kernel, points: Tensor) -> Tensor | int:
        """A number of eigenvectors if the kernel has them, and otherwise well-spread points."""
        base, _ = unscaled(kernel)
        if isinstance(base, LaplacianSpectralKernel):
            return int(min(self.num_inducing or _DEFAULT_EIGENVECTORS, base.num_features))
        return greedy_inducing_points(kernel, points, self.num_inducing or _FULL_BATCH_LABELS)
