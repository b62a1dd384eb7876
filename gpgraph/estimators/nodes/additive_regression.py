"""The fit of `GraphGPRegressor(kernel="auto")`."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import AdditiveKernel

from gpgraph.estimators.nodes import assessment
from gpgraph.estimators.nodes.additive import Terms, shrinkable
from gpgraph.estimators.nodes.problem import Prepared
from gpgraph.estimators.nodes.regression import Regression
from gpgraph.estimators.nodes.regression_fit import RegressionFit
from gpgraph.graphs import Graph
from gpgraph.graphs.structure import twin_classes
from gpgraph.inference.additive import fit_additive
from gpgraph.inference.objective import set_default_priors
from gpgraph.inference.progress import progress_bar
from gpgraph.kernels import TwinKernel
from gpgraph.likelihoods.varying import VaryingNoiseLikelihood
from gpgraph.transforms import candidates, choose_transform

# With more readings than this, terms that are not needed shrink to nothing, and a Matérn field alone is not tried.
_FEW_READINGS = 1000
# Twins are nodes with the same neighbours. They get a term only if at least this many readings repeat a twin's.
_FEWEST_REPEATS = 5
_TWIN_VARIANCE = 0.1  # at the start, as a share of the readings' variance
# The least noise, as shares of the readings' variance. Where twins repeat a reading, the likelihood grows without
# bound as the noise falls.
_NOISE_FLOOR = 1e-6
_NOISE_FLOOR_WITH_TWINS = 0.01
_MATERN_NOTE = "the only smooth term is a Matérn field, as further terms did not predict left-out readings better"


def fit_auto(regression: Regression) -> RegressionFit:
    """Fit all the terms and recalibrate. With few readings, keep the terms only if they beat a Matérn field."""
    regression = replace(regression, normalize_y=True)  # the terms' priors are for standardised readings
    terms = Terms.of(regression)
    is_gaussian = regression.observations is None
    if is_gaussian:
        full = _fit_with_varying_noise(regression, terms, _all_terms(regression, terms))
    else:
        full = regression.fit(lambda _: _all_terms(regression, terms))
    if not regression.optimize:
        return full

    full = _recalibrated(full, regression)
    if len(regression.y) > _FEW_READINGS:
        return full
    matern = _fit_matern(regression)
    if assessment.predicts_better(full, matern):
        return full
    if is_gaussian and regression.noise_std is None:
        varying = _refit_with_varying_noise(regression, terms, matern)
        if assessment.predicts_better(varying, matern):
            matern = varying
    return matern.with_notes(_MATERN_NOTE)


def _all_terms(regression: Regression, terms: Terms) -> Prepared:
    kernels = terms.field_and_effects()
    # Equal counts may be chance, and the twins' kernel has too high a rank for the lowrank solver.
    may_have_twins = regression.observations is None and terms.solver != "lowrank"
    if may_have_twins and _twins_repeat(terms.graph, regression.points.rows, regression.y):
        kernels.append(shrinkable(TwinKernel(terms.graph), _TWIN_VARIANCE))
    return terms.prepare(kernels)


def _twins_repeat(graph: Graph, rows: np.ndarray, y: np.ndarray) -> bool:
    """Whether nodes with the same neighbours mostly have the very same reading, far more often than by chance."""
    table = pd.DataFrame({"node": rows, "twins": twin_classes(graph)[rows], "reading": y})
    table = table.sort_values("reading").drop_duplicates("node")
    could_repeat = table.duplicated("twins").sum()
    do_repeat = table.duplicated(["twins", "reading"]).sum()
    chance_of_tie = (table.reading.value_counts(normalize=True) ** 2).sum()
    halfway_from_chance_to_all = could_repeat * (1 + chance_of_tie) / 2
    return bool(do_repeat >= max(_FEWEST_REPEATS, halfway_from_chance_to_all))


def _fit_matern(regression: Regression) -> RegressionFit:
    """Fit a Matérn field. Recalibration may do the work of a transform, so "auto" keeps one only if it still helps."""
    fit = _recalibrated(regression.fit_kernel("matern"), regression)
    if regression.transform != "auto" or regression.observations is not None:
        return fit
    identity = candidates("auto", regression.y)[0]
    if fit.transform == identity:
        return fit
    untransformed = _recalibrated(regression.fit_gaussian(partial(regression.prepare, "matern"), identity), regression)
    return fit if assessment.predicts_better(fit, untransformed) else untransformed


def _refit_with_varying_noise(regression: Regression, terms: Terms, matern: RegressionFit) -> RegressionFit:
    kernel = AdditiveKernel(copy.deepcopy(matern.kernel))
    kernel.active_dims = torch.arange(1 + len(terms.features.scores))  # so that the noise is given the covariates
    prepared = regression.prepare("matern", 1.0)._replace(kernel=kernel)
    return _recalibrated(_fit_with_varying_noise(regression, terms, prepared), regression)


def _recalibrated(fit: RegressionFit, regression: Regression) -> RegressionFit:
    """Recalibrate the intervals, unless the likelihood has a shape of its own or the hyperparameters will be drawn."""
    if regression.observations is not None or regression.inference in ("nuts", "svi"):
        return fit
    return assessment.recalibrated(fit)


def _fit_with_varying_noise(regression: Regression, terms: Terms, prepared: Prepared) -> RegressionFit:
    """Fit the kernel, the transform, and Gaussian noise whose size depends on the features unless it is fixed."""
    y = regression.y
    learns_noise = regression.noise_std is None
    # Known noise would have to be restated for each transform, so with it the transform is chosen beforehand.
    if regression.optimize and learns_noise and regression.measurements.noise_std is None:
        transforms = candidates(regression.transform, y)
    else:
        transforms = [choose_transform(regression.transform, y)]

    start = regression.start_gaussian(prepared, transforms[0])
    if learns_noise:
        has_twins = any(isinstance(part, TwinKernel) for part in prepared.kernel.modules())
        floor = _NOISE_FLOOR_WITH_TWINS if has_twins else _NOISE_FLOOR
        start = replace(start, likelihood=VaryingNoiseLikelihood(terms.features, floor).double())
    set_default_priors(start.model)
    if not regression.optimize:
        return start

    with progress_bar("Fitting", regression.progress) as tick:
        outcome = fit_additive(start.model, terms.graph, y, transforms, regression.transform == "auto", tick)
    outcome.result.warn_unless_converged()
    terms.add_anchors(prepared.kernel)
    fit = replace(regression.start_gaussian(prepared, outcome.transform), likelihood=start.likelihood)
    if outcome.readings == len(y):
        return fit
    return fit.with_notes(
        f"the hyperparameters are learned from {outcome.readings:,} readings, on patches of the graph"
    )
