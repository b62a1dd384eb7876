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

from gpgraph.data.covariates import CovariateEncoder
from gpgraph.data.locations import Points
from gpgraph.errors import InputError
from gpgraph.estimators.kernels import make_kernel, reach, scaled, widen, with_amplitude, with_covariates
from gpgraph.estimators.nodes.classifier_fit import ClassifierFit, Inducing, Sites, variational_parameters
from gpgraph.estimators.nodes.prepared import Prepared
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
_FULL_BATCH_LABELS = 600
_DEFAULT_EIGENVECTORS = 1000
_DEFAULT_BATCH = 512
_SOFTMAX_VARIANCE = 4.0  # of the latent functions, at the start
PASSES = 30  # a fit takes about this many times the factorisations of a Gaussian regression


class Trained(NamedTuple):
    """A fit, and if they were asked for, the (labels, classes) latents of each label with that label left out."""

    fit: ClassifierFit
    left_out: Marginals | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Classification:
    """The number of the class at each of `points`, and the arguments of `GraphGPClassifier` that say how to fit."""

    points: Points
    encoder: CovariateEncoder
    classes: np.ndarray
    labels: Tensor
    solver: str
    likelihood: str
    laplacian: str | None
    num_eigenpairs: int | None
    num_inducing: int | None
    batch_size: int | None
    calibrate: bool
    seed: int
    progress: bool | None

    @property
    def _asks_for_minibatches(self) -> bool:
        return self.num_inducing is not None or self.batch_size is not None

    @property
    def may_be_sparse(self) -> bool:
        """Whether the arguments allow the sparse solver."""
        return self.likelihood != "robust-max" and not self._asks_for_minibatches

    def fit_kernel(self, given: str | Kernel, features: Features) -> ClassifierFit:
        """The fit of a kernel given by name, or of a copy of a user's own, plus linear kernels on any features."""
        graph = as_graph(self.points.graph)
        on_graph = make_kernel(given, graph, self.laplacian, preferred="normalized")
        kernel = on_graph
        if features is not None:
            kernel = with_amplitude(kernel, 0.5) + scaled(SmoothedFeatureKernel(graph, features), 0.5)
        kernel = with_covariates(kernel, self.points.covariates.shape[1]).double()
        planner = Planner(graph, kernel, len(self.labels), passes=PASSES, markov=self.may_be_sparse)
        solver, notes = planner.prepare(self.solver, self.num_eigenpairs)
        if isinstance(given, str):
            widen(on_graph, reach(graph, self.points.rows))
        if len(self.labels) == len(self.classes):  # labels that all differ could only teach that neighbours do
            on_graph.requires_grad_(False)
            notes.append("with one label per class, the kernel is not learned nor the confidence checked")
        kernel = with_amplitude(kernel, self.latent_variance(solver))
        return self.fit(Prepared(kernel, planner, solver, tuple(notes))).fit

    def _likelihood_name(self, solver: str) -> str:
        if self.likelihood != "auto":
            return self.likelihood
        return "softmax" if solver == "sparse" else "robust-max"

    def latent_variance(self, solver: str) -> float:
        """Of the latent functions, at the start."""
        return 1.0 if self._likelihood_name(solver) == "robust-max" else _SOFTMAX_VARIANCE

    def fit(self, prepared: Prepared) -> Trained:
        """Learn the kernel and the latent functions, and calibrate if that is asked for."""
        name = self._likelihood_name(prepared.solver)
        if name == "robust-max" and hasattr(prepared.kernel, "raw_outputscale"):
            prepared.kernel.raw_outputscale.requires_grad_(False)  # only the order of the latent functions matters
        count = len(self.classes)
        targets = _SOFTMAX_VARIANCE * (np.eye(count)[self.labels] - 1 / count)
        start = ClassifierFit(
            graph=as_graph(self.points.graph),
            seed=self.seed,
            solver=prepared.solver,
            approximations=prepared.notes,
            observed=self.points,
            encoder=self.encoder,
            kernel=prepared.kernel,
            likelihood=LIKELIHOODS[name](count),
            classes=self.classes,
            posterior=Sites(targets, np.full(len(targets), _SOFTMAX_VARIANCE)),
        )
        fit, left_out = (
            self._fit_sites(start, prepared.planner) if start.solver == "sparse" else self._fit_inducing(start)
        )
        if left_out is not None:
            fit = replace(fit, calibration=calibrate(left_out, self.labels))
        return Trained(fit, left_out)

    def _fit_sites(self, start: ClassifierFit, planner: Planner) -> Trained:
        model = start.model
        expected = partial(start.likelihood.expected_log_prob, self.labels)
        trained = train(model, start.likelihood, planner, expected, True, self.progress)
        fit = replace(
            start,
            approximations=(*start.approximations, *trained.approximations),
            posterior=Sites(model.train_y.numpy(), model.known_noise.numpy()),
        )
        return Trained(fit, left_out_sites(model) if self.calibrate else None)

    def _fit_inducing(self, start: ClassifierFit) -> Trained:
        labels = self.labels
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
        fit = replace(
            start,
            approximations=(*start.approximations, f"the posterior is variational, with {described} inducing"),
            posterior=Inducing(inducing, tuple(value.detach() for value in variational_parameters(model))),
        )
        return Trained(fit, left_out_inducing(model, start.likelihood, x, labels) if self.calibrate else None)

    def _minibatch_inducing(self, kernel: Kernel, points: Tensor) -> Tensor | int:
        """A number of eigenvectors if the kernel has them, and otherwise well-spread points."""
        base = unscaled(kernel)[0]
        if isinstance(base, LaplacianSpectralKernel):
            return int(min(self.num_inducing or _DEFAULT_EIGENVECTORS, base.num_features))
        return greedy_inducing_points(kernel, points, self.num_inducing or _FULL_BATCH_LABELS)
