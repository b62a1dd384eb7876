"""The fit of `GraphGPRegressor(kernel="auto")`."""

import copy
from dataclasses import replace
from functools import partial

import pandas as pd
import torch
from gpytorch.kernels import AdditiveKernel

from gpgraph.estimators.nodes import additive, assessment
from gpgraph.estimators.nodes.prepared import Prepared
from gpgraph.estimators.nodes.regression import Regression
from gpgraph.estimators.nodes.regression_fit import RegressionFit
from gpgraph.graphs.features import NodeFeatures
from gpgraph.graphs.graph import as_graph
from gpgraph.inference.additive import fit_additive
from gpgraph.inference.objective import set_default_priors
from gpgraph.inference.progress import progress_bar
from gpgraph.kernels import TwinKernel
from gpgraph.likelihoods.varying import VaryingNoiseLikelihood
from gpgraph.transforms import candidates, choose_transform

# With more readings than this, terms that are not needed shrink to nothing, and a plain field is not tried.
_FEW_READINGS = 1000
# Shares of the readings' variance. Where twins repeat a reading, the likelihood has no bound as the noise falls.
_NOISE_FLOOR = 1e-6
_NOISE_FLOOR_WITH_TWINS = 0.01
_PLAIN_NOTE = "the only smooth term is a Matérn field, as further terms did not predict left-out readings better"


def fit_auto(regression: Regression, table: pd.DataFrame | None) -> RegressionFit:
    """Fit all the terms and recalibrate. With few readings, keep the terms only if they beat a Matérn field.

    Args:
        regression: the readings and the estimator's arguments.
        table: covariates for all nodes, in the graph's order.
    """
    additive.check_options(regression.laplacian, regression.solver)
    regression = replace(regression, normalize_y=True)  # the terms' priors are for standardised readings
    readings = regression.readings
    features = additive.features_of(readings.points, readings.encoder, table)
    if regression.observations is None:
        fit = _fit_gaussian(regression, features, _prepare(regression, features))
    else:
        fit = regression.fit(lambda _: _prepare(regression, features))
    if not regression.optimize:
        return fit

    fit = _recalibrated(fit, regression)
    if len(readings.y) > _FEW_READINGS:
        return fit
    plain = _fit_plain(regression)
    if assessment.earns_its_place(fit, plain):
        return fit
    if regression.observations is None and regression.noise_std is None:
        kernel = AdditiveKernel(copy.deepcopy(plain.kernel))
        kernel.active_dims = torch.arange(1 + len(features.scores))  # so that the noise is given the covariates
        field = regression.prepare("matern", 1.0)._replace(kernel=kernel)
        with_varying_noise = _recalibrated(_fit_gaussian(regression, features, field), regression)
        plain = with_varying_noise if assessment.earns_its_place(with_varying_noise, plain) else plain
    return replace(plain, approximations=(*plain.approximations, _PLAIN_NOTE))


def _prepare(regression: Regression, features: NodeFeatures) -> Prepared:
    points = regression.readings.points
    passes = regression.passes
    solver = additive.choose_solver(points, regression.solver, regression.num_eigenpairs, passes)
    terms = additive.field_and_effects(additive.graph_field(points, solver, passes), features, points, solver, passes)
    # Equal counts may be chance, and twins have too high a rank for the lowrank solver.
    may_have_twins = regression.observations is None and solver != "lowrank"
    if may_have_twins and additive.twins_repeat(as_graph(points.graph), points.rows, regression.readings.y):
        terms.append(additive.sized(TwinKernel(as_graph(points.graph)), 0.1))
    return additive.prepared(terms, points, solver, regression.num_eigenpairs, passes)


def _fit_plain(regression: Regression) -> RegressionFit:
    """A Matérn field. Recalibration may do the work of a transform, so "auto" keeps one only if it still helps."""
    fit = _recalibrated(regression.fit_kernel("matern"), regression)
    if regression.transform != "auto" or fit.observations is not None:
        return fit
    unchanged = candidates("auto", fit.y)[0]
    if fit.transform == unchanged:
        return fit
    plainest = _recalibrated(regression.fit_gaussian(partial(regression.prepare, "matern"), unchanged), regression)
    return fit if assessment.earns_its_place(fit, plainest) else plainest


def _recalibrated(fit: RegressionFit, regression: Regression) -> RegressionFit:
    """Other likelihoods have a shape of their own, and draws of the hyperparameters allow for their uncertainty."""
    return (
        assessment.recalibrated(fit)
        if fit.observations is None and regression.inference in ("map", "integrated")
        else fit
    )


def _fit_gaussian(regression: Regression, features: NodeFeatures, terms: Prepared) -> RegressionFit:
    """Fit the terms, the transform, and noise whose size varies."""
    points = regression.readings.points
    y = regression.readings.y
    options = candidates(regression.transform, y)
    learns_noise = regression.noise_std is None
    if not (regression.optimize and learns_noise and regression.readings.measurements.noise_std is None):
        options = [choose_transform(regression.transform, y)]  # known noise must be restated for each transform
    fit = regression.start_gaussian(lambda _: terms, options[0])[0]
    if learns_noise:
        has_twins = any(isinstance(part, TwinKernel) for part in terms.kernel.modules())
        floor = _NOISE_FLOOR_WITH_TWINS if has_twins else _NOISE_FLOOR
        fit = replace(fit, likelihood=VaryingNoiseLikelihood(features, floor).double())
    set_default_priors(fit.model)
    if not regression.optimize:
        return fit

    with progress_bar("Fitting", regression.progress) as tick:
        search = fit_additive(fit.model, as_graph(points.graph), y, options, regression.transform == "auto", tick)
    search.result.warn_unless_converged()
    additive.refine_anchors(terms, points)
    notes = fit.approximations
    if search.readings < len(y):
        notes += (f"the hyperparameters are learned from {search.readings:,} readings, on patches of the graph",)
    chosen = regression.start_gaussian(lambda _: terms, options[search.option])[0]
    return replace(chosen, likelihood=fit.likelihood, approximations=notes)
