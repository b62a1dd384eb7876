"""The terms of `kernel="auto"`, and the form that they take on a graph of a given size."""

import numpy as np
import pandas as pd
from gpytorch.kernels import AdditiveKernel, Kernel, ScaleKernel
from gpytorch.priors import LogNormalPrior

from gpgraph._hyperparameters import Slot
from gpgraph.data.covariates import Categorical, CovariateEncoder
from gpgraph.data.locations import Points
from gpgraph.errors import InputError
from gpgraph.estimators.kernels import reach, scaled
from gpgraph.estimators.nodes.prepared import Prepared
from gpgraph.graphs import Graph
from gpgraph.graphs.features import NodeFeatures
from gpgraph.graphs.graph import as_graph
from gpgraph.graphs.structure import twin_classes
from gpgraph.inference.additive import PATCH_READINGS
from gpgraph.inference.planning import Planner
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
# Flops of one sparse factorisation: for a precision of order 2, and for one of order 1, which is the last resort.
_SMOOTH_FLOPS = 2e10
_ROUGH_FLOPS = 2e11
# Polynomial kernel columns are kept for every node, which is possible for this many readings.
_CHEBYSHEV_READINGS = 1000
# The polynomial's degree grows with the lengthscale.
_CHEBYSHEV_LENGTHSCALE = 20.0
# The basis of the smooth effects costs two sparse solves a column. These bound nodes times columns, and the columns.
_BASIS_CELLS = 2e7
_FEWEST_ANCHORS = 100
_ANCHORS_TO_LEARN = 200
_ANCHORS_TO_PREDICT = 500
# Twins get a term of their own only if at least this many readings repeat a twin's.
_FEWEST_REPEATS = 5
_LENGTHSCALE = 5.0


def check_options(laplacian: str | None, solver: str) -> None:
    """Refuse an estimator's arguments that `kernel="auto"` cannot honour."""
    if laplacian not in (None, "normalized"):
        raise InputError("kernel='auto' uses the normalized Laplacian, and learns a scaling by degree: omit laplacian.")
    if solver == "columns":
        raise InputError("solver='columns' is for the Matérn kernel: with kernel='auto', use 'sparse' or 'auto'.")


def choose_solver(points: Points, solver: str, num_eigenpairs: int | None, passes: int, markov: bool = True) -> str:
    """The solver that was asked for, or else the quick one that allows the richest terms.

    Args:
        points: where the readings were taken.
        solver, num_eigenpairs: the estimator's.
        passes: how many times more factorisations the fit takes than one with a Gaussian likelihood.
        markov: whether the model can use the sparse solver at all.
    """
    if solver != "auto" or num_eigenpairs is not None:
        return "lowrank" if solver == "auto" else solver
    graph = as_graph(points.graph)
    readings = len(points)
    is_small = len(graph) <= _DENSE_NODES and readings <= _DENSE_READINGS
    if is_small and (passes == 1 or readings <= _DENSE_SITES):
        return "dense"
    if markov and is_affordable(graph, 2, _SMOOTH_FLOPS / passes):
        return "sparse"
    if is_small or (len(graph) <= _SLOW_DENSE_NODES and readings * passes <= _DENSE_READINGS):
        return "dense"
    if passes > 1 and readings <= _DENSE_SITES:
        return "chebyshev"
    if markov and is_affordable(graph, 1, _ROUGH_FLOPS / passes):
        return "sparse"
    return "chebyshev" if readings <= _CHEBYSHEV_READINGS else "lowrank"


def graph_field(
    points: Points, solver: str, passes: int, lengthscale: float | None = None
) -> LearnedSpectrumKernel | MarkovSpectrumKernel:
    """The richest field that `solver` takes. By default its lengthscale starts at about the gap between readings."""
    graph = as_graph(points.graph)
    lengthscale = lengthscale or _LENGTHSCALE * reach(graph, points.rows)
    if solver in ("dense", "lowrank"):
        return LearnedSpectrumKernel(graph, lengthscale=lengthscale)
    if solver == "chebyshev":
        return MarkovSpectrumKernel(graph, lengthscale=min(lengthscale, _CHEBYSHEV_LENGTHSCALE))
    order = 2 if is_affordable(graph, 2, _SMOOTH_FLOPS / passes) else 1
    return MarkovSpectrumKernel(graph, order, lengthscale=lengthscale)


def field_and_effects(field: Kernel, features: NodeFeatures, points: Points, solver: str, passes: int) -> list[Kernel]:
    """The field and the effects of the features, each with an amplitude. Only dense algebra allows an interaction."""
    if not len(features):
        return [sized(field, 0.5)]
    if solver in ("dense", "chebyshev"):
        terms = [InteractionKernel(field, SmoothEffectsKernel(features))]
    else:
        learned_from = len(as_graph(points.graph)) * (min(1.0, PATCH_READINGS / len(points)) if passes == 1 else passes)
        most = min(_ANCHORS_TO_LEARN, _anchors_within(len(as_graph(points.graph))), len(points) // 2 + 1)
        anchors = _anchors(features, points, min(most, _anchors_within(learned_from)))
        terms = [sized(field, 0.3), sized(SmoothEffectsKernel(features, anchors), 0.15)]
    return [*terms, CurvesKernel(features)] if features.curved else terms


def prepared(terms: list[Kernel], points: Points, solver: str, num_eigenpairs: int | None, passes: int) -> Prepared:
    """The sum of the terms, set up for `solver`."""
    kernel = (AdditiveKernel(*terms) if len(terms) > 1 else terms[0]).double()
    planner = Planner(as_graph(points.graph), kernel, len(points), passes)
    solver, notes = planner.prepare(solver, num_eigenpairs)
    for part in kernel.modules():
        if isinstance(part, MarkovSpectrumKernel):
            notes.append(f"the field's spectrum is one over a polynomial of degree {part.order}")
        if isinstance(part, SmoothEffectsKernel) and part.has_basis:
            notes.append("the smooth effects are a basis of limited rank, and do not interact with the field")
    return Prepared(kernel, planner, solver, tuple(notes))


def sized(kernel: Kernel, variance: float) -> ScaleKernel:
    """`kernel` under an amplitude that starts at `variance`, and may shrink a hundredfold at little cost."""
    result = scaled(kernel, variance)
    Slot(result, "outputscale").set_prior(LogNormalPrior(np.log(variance), 2.0))
    return result


def _anchors_within(nodes: float) -> int:
    return max(int(_BASIS_CELLS / nodes), _FEWEST_ANCHORS)


def _anchors(features: NodeFeatures, points: Points, count: int) -> np.ndarray:
    """The scores of some distinct training points. The choice does not depend on the order of the rows."""
    distinct = np.unique(features.at(np.column_stack([points.coordinates, points.covariates])), axis=0)
    return distinct[np.random.RandomState(0).permutation(len(distinct))[:count]]


def refine_anchors(terms: Prepared, points: Points) -> None:
    """Give the smooth effects a finer basis, once the hyperparameters are learned and only one solve is left."""
    for part in terms.kernel.modules():
        if isinstance(part, SmoothEffectsKernel) and part.has_basis and terms.solver == "sparse":
            part.anchors = _anchors(
                part.features, points, min(_anchors_within(len(as_graph(points.graph))), _ANCHORS_TO_PREDICT)
            )


def twins_repeat(graph: Graph, rows: np.ndarray, readings: np.ndarray) -> bool:
    """Whether nodes with the same neighbours mostly have the very same reading, far more often than by chance."""
    table = pd.DataFrame({"node": rows, "twins": twin_classes(graph)[rows], "reading": readings})
    table = table.sort_values("reading").drop_duplicates("node")
    repeats = table.duplicated(["twins", "reading"]).sum()
    by_chance = (table.reading.value_counts(normalize=True) ** 2).sum()
    return bool(repeats >= max(_FEWEST_REPEATS, table.duplicated("twins").sum() * (1 + by_chance) / 2))


def features_of(points: Points, encoder: CovariateEncoder, table: pd.DataFrame | None) -> NodeFeatures:
    """The features for a model of readings at `points`. The arguments are those of `known_covariates`."""
    return NodeFeatures.of(
        as_graph(points.graph), known_covariates(points, encoder, table), encoder.columns, points.covariates
    )


def known_covariates(points: Points, encoder: CovariateEncoder, table: pd.DataFrame | None) -> np.ndarray:
    """The (nodes, encoded columns) covariates, with NaN where one is unknown. One from `X` is known at the readings.

    Args:
        points: with their encoded covariates.
        encoder: which encoded them.
        table: covariates for all nodes, in the graph's order.
    """
    graph = as_graph(points.graph)
    at_readings = points.covariates.copy()
    for rule, span in zip(encoder.covariates, encoder.spans, strict=True):
        if rule.has_gaps:
            at_readings[at_readings[:, span.stop - 1] == 1, span.start : span.stop - 1] = np.nan
    known = pd.DataFrame(at_readings).groupby(points.rows).mean().reindex(range(len(graph))).to_numpy(float, copy=True)
    for rule, span in zip(encoder.covariates, encoder.spans, strict=True):
        if table is not None and rule.name in table:
            column = table[rule.name]
            usable = (column.isin(rule.levels) if isinstance(rule, Categorical) else column.notna()).to_numpy()
            known[usable, span] = rule.encode(column[usable], graph.nodes[usable], True)
            if rule.has_gaps:
                known[:, span.stop - 1] = ~usable
    return known
