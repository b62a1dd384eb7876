"""The terms of `kernel="auto"`, for regression and classification, in the form that a graph's size allows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from gpytorch.kernels import AdditiveKernel, Kernel, ScaleKernel
from gpytorch.priors import LogNormalPrior

from gpgraph._hyperparameters import Slot
from gpgraph.data.covariates import Categorical
from gpgraph.errors import InputError
from gpgraph.estimators.kernels import reach, scaled
from gpgraph.estimators.nodes.problem import Prepared, Problem
from gpgraph.graphs import Graph
from gpgraph.graphs.features import NodeFeatures
from gpgraph.graphs.graph import as_graph
from gpgraph.kernels.effects import CurvesKernel, InteractionKernel, SmoothEffectsKernel
from gpgraph.kernels.learned import LearnedSpectrumKernel, MarkovSpectrumKernel
from gpgraph.linalg.fill import is_affordable

# Up to these sizes an eigenbasis and a dense factor take seconds.
_DENSE_NODES = 4000
_DENSE_READINGS = 4000
# A likelihood that is not Gaussian takes many more factorisations, so it is dense only up to this many readings.
_DENSE_SITES = 500
# Where a sparse factor fills in, an eigenbasis of up to this many nodes is worth waiting for.
_SLOW_DENSE_NODES = 7000
# The most flops that one sparse factorisation may take, by the order of the precision. Order 1 is the last resort.
_MOST_FLOPS = {2: 2e10, 1: 2e11}
# The Chebyshev solver keeps a kernel column for each reading at every node, which is possible for this many readings.
_CHEBYSHEV_READINGS = 1000
# Its polynomial's degree grows with the lengthscale, which therefore starts at no more than this.
_CHEBYSHEV_LENGTHSCALE = 20.0
# The field's starting lengthscale, where the readings lie close together.
LENGTHSCALE = 5.0
# The starting variances, as shares of the readings'. A field with no other term beside it gets more.
LONE_FIELD_VARIANCE = 0.5
_FIELD_VARIANCE = 0.3
_EFFECTS_VARIANCE = 0.15
# The standard deviation of the prior on a log variance. It lets a term shrink a hundredfold at little cost.
_LOG_VARIANCE_STD = 2.0
# Beyond the dense solver, the smooth effects are a basis with a column for each of a few training points, the anchors.
# A column costs two sparse solves, so nodes times anchors is bounded.
_MOST_BASIS_CELLS = 2e7
_FEWEST_ANCHORS = 100
_ANCHORS_TO_LEARN = 200
_ANCHORS_TO_PREDICT = 500


@dataclass(frozen=True, eq=False)
class Terms:
    """Makes the terms of the additive model for one problem.

    Attributes:
        problem: the training points and the estimator's arguments.
        solver: the one that the terms must suit.
    """

    problem: Problem
    solver: str

    @classmethod
    def of(cls, problem: Problem, may_be_sparse: bool = True) -> "Terms":
        """Check the estimator's arguments, and choose the solver unless they name one."""
        if problem.laplacian not in (None, "normalized"):
            raise InputError(
                "kernel='auto' uses the normalized Laplacian, and learns a scaling by degree: omit laplacian."
            )
        if problem.solver == "columns":
            raise InputError("solver='columns' is for the Matérn kernel: with kernel='auto', use 'sparse' or 'auto'.")
        if problem.solver != "auto":
            return cls(problem, problem.solver)
        if problem.num_eigenpairs is not None:
            return cls(problem, "lowrank")
        return cls(problem, _richest_solver(problem, may_be_sparse))

    @property
    def graph(self) -> Graph:
        """The problem's graph."""
        return as_graph(self.problem.points.graph)

    @cached_property
    def features(self) -> NodeFeatures:
        """The covariates, their averages over neighbours, and the graph's local structure."""
        problem = self.problem
        names = problem.encoder.columns
        return NodeFeatures.of(self.graph, covariates_at_nodes(problem), names, problem.points.covariates)

    def field(self, lengthscale: float | None = None) -> LearnedSpectrumKernel | MarkovSpectrumKernel:
        """The richest field that the solver takes. By default its lengthscale starts at the gap between readings."""
        if lengthscale is None:
            lengthscale = LENGTHSCALE * reach(self.graph, self.problem.points.rows)
        if self.solver in ("dense", "lowrank"):
            return LearnedSpectrumKernel(self.graph, lengthscale=lengthscale)
        if self.solver == "chebyshev":
            return MarkovSpectrumKernel(self.graph, lengthscale=min(lengthscale, _CHEBYSHEV_LENGTHSCALE))
        order = 2 if _can_factorise(self.problem, 2) else 1
        return MarkovSpectrumKernel(self.graph, order, lengthscale=lengthscale)

    def field_and_effects(self) -> list[Kernel]:
        """The field and the effects of the features, with amplitudes. Only dense algebra allows their interaction."""
        features = self.features
        if not len(features):
            return [shrinkable(self.field(), LONE_FIELD_VARIANCE)]
        if self.solver in ("dense", "chebyshev"):
            terms = [InteractionKernel(self.field(), SmoothEffectsKernel(features))]
        else:
            effects = SmoothEffectsKernel(features, self._anchors(self._count_of_anchors_to_learn()))
            terms = [shrinkable(self.field(), _FIELD_VARIANCE), shrinkable(effects, _EFFECTS_VARIANCE)]
        if features.curved:
            terms.append(CurvesKernel(features))
        return terms

    def prepare(self, terms: list[Kernel]) -> Prepared:
        """The sum of the terms, set up for the solver."""
        kernel = (AdditiveKernel(*terms) if len(terms) > 1 else terms[0]).double()
        prepared = self.problem.plan(kernel, self.solver)
        notes = list(prepared.notes)
        for part in kernel.modules():
            if isinstance(part, MarkovSpectrumKernel):
                notes.append(f"the field's spectrum is one over a polynomial of degree {part.order}")
            if isinstance(part, SmoothEffectsKernel) and part.has_basis:
                notes.append("the smooth effects are a basis of limited rank, and do not interact with the field")
        return prepared._replace(notes=tuple(notes))

    def add_anchors(self, kernel: Kernel) -> None:
        """Give the smooth effects a finer basis, once the hyperparameters are learned and only one solve is left."""
        for part in kernel.modules():
            if isinstance(part, SmoothEffectsKernel) and part.has_basis and self.solver == "sparse":
                part.anchors = self._anchors(min(_affordable_anchors(len(self.graph)), _ANCHORS_TO_PREDICT))

    def _count_of_anchors_to_learn(self) -> int:
        readings = len(self.problem.points)
        affordable = _affordable_anchors(len(self.graph) * self.problem.passes)
        return min(_ANCHORS_TO_LEARN, affordable, readings // 2 + 1)

    def _anchors(self, count: int) -> np.ndarray:
        """The features of some distinct training points. The choice does not depend on the order of the rows."""
        points = self.problem.points
        distinct = np.unique(self.features.at(np.column_stack([points.coordinates, points.covariates])), axis=0)
        return distinct[np.random.RandomState(0).permutation(len(distinct))[:count]]


def shrinkable(kernel: Kernel, variance: float) -> ScaleKernel:
    """`kernel` under an amplitude that starts at `variance`, with a prior that lets it shrink if it is not needed."""
    result = scaled(kernel, variance)
    Slot(result, "outputscale").set_prior(LogNormalPrior(np.log(variance), _LOG_VARIANCE_STD))
    return result


def covariates_at_nodes(problem: Problem) -> np.ndarray:
    """The (nodes, encoded columns) covariates of every node, with NaN where one is unknown.

    A covariate from `X` is known only at the nodes with readings, where it is their mean.
    """
    points = problem.points
    graph = as_graph(points.graph)
    covariates = list(zip(problem.encoder.covariates, problem.encoder.spans, strict=True))

    # The last column of a covariate with gaps says where it is missing.
    at_readings = points.covariates.copy()
    for covariate, span in covariates:
        if covariate.has_gaps:
            is_missing = at_readings[:, span.stop - 1] == 1
            at_readings[is_missing, span.start : span.stop - 1] = np.nan
    by_node = pd.DataFrame(at_readings).groupby(points.rows).mean()
    result = by_node.reindex(range(len(graph))).to_numpy(float, copy=True)

    for covariate, span in covariates:
        if problem.features is None or covariate.name not in problem.features:
            continue
        column = problem.features[covariate.name]
        is_known = (column.isin(covariate.levels) if isinstance(covariate, Categorical) else column.notna()).to_numpy()
        result[is_known, span] = covariate.encode(column[is_known], graph.nodes[is_known], True)
        if covariate.has_gaps:
            result[:, span.stop - 1] = ~is_known
    return result


def _richest_solver(problem: Problem, may_be_sparse: bool) -> str:
    """Among the solvers that are quick enough for this problem, the one that allows the richest terms."""
    nodes = len(problem.points.graph)
    readings = len(problem.points)
    is_gaussian = problem.passes == 1
    is_small = nodes <= _DENSE_NODES and readings <= _DENSE_READINGS
    if is_small and (is_gaussian or readings <= _DENSE_SITES):
        return "dense"
    if may_be_sparse and _can_factorise(problem, 2):
        return "sparse"
    if is_small or (nodes <= _SLOW_DENSE_NODES and readings * problem.passes <= _DENSE_READINGS):
        return "dense"
    if not is_gaussian and readings <= _DENSE_SITES:
        return "chebyshev"
    if may_be_sparse and _can_factorise(problem, 1):
        return "sparse"
    return "chebyshev" if readings <= _CHEBYSHEV_READINGS else "lowrank"


def _can_factorise(problem: Problem, order: int) -> bool:
    return is_affordable(as_graph(problem.points.graph), order, _MOST_FLOPS[order] / problem.passes)


def _affordable_anchors(nodes: int) -> int:
    return max(int(_MOST_BASIS_CELLS / nodes), _FEWEST_ANCHORS)
