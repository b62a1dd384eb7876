"""What a fitted regressor has learned: each term's share, each covariate's effect, and the field's spectrum."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import Kernel, LinearKernel, ProductKernel
from torch import Tensor

from gpgraph import kernels
from gpgraph.data.covariates import Categorical, Numeric
from gpgraph.estimators.nodes.regression_fit import RegressionFit
from gpgraph.kernels.evaluation import basis_columns
from gpgraph.kernels.fields import design_of
from gpgraph.kernels.terms import Summand, summands
from gpgraph.linalg.spectral import slices
from gpgraph.models.markov import MarkovGraphGP

_NAMES = {
    kernels.LaplacianSpectralKernel: "graph field",
    kernels.SmoothEffectsKernel: "smooth effects",
    kernels.CurvesKernel: "curves",
    kernels.TwinKernel: "twins",
    kernels.BYM2Kernel: "area effects",
    kernels.WhittleMaternKernel: "field along the edges",
    kernels.IdentityKernel: "independent effects",
    LinearKernel: "linear kernel",
    ProductKernel: "product",
}
_CELLS_AT_ONCE = 4_000_000
# An effect is averaged over this many readings, and shown at this many values of a numeric covariate.
_REFERENCE_READINGS = 16
_VALUES = 21
_SPECTRUM_POINTS = 200


def _name(kernel: Kernel) -> str:
    return next((name for kind, name in _NAMES.items() if isinstance(kernel, kind)), type(kernel).__name__)


def _fitted_values(summand: Summand, x: Tensor, weights: Tensor, sparse: bool) -> list[tuple[str, Tensor]]:
    """A term's name and its posterior mean at the readings, K_term @ weights. An `InteractionKernel` is three terms."""
    kernel = summand.kernel
    own = summand.select(x)
    basis = basis_columns(summand, x)
    total = torch.zeros_like(weights) if basis is None else basis @ (basis.mT @ weights)
    if sparse:
        for field in summand.fields_at(x):
            design = design_of([field], x).matrix
            solved = field.family.factor(field.coefficients).solve(design.T @ weights.numpy()[:, None])
            total = total + torch.from_numpy(design @ solved)[:, 0]
    is_only_a_basis = basis is not None and not summand.has_fields
    if sparse or is_only_a_basis:
        return [(_name(kernel), total)]

    # Any other term is multiplied out, a few rows at a time.
    chunks = [own[part] for part in slices(len(x), _CELLS_AT_ONCE // len(x))]
    if isinstance(kernel, kernels.InteractionKernel):
        names = [_name(kernel.first), _name(kernel.second), "interaction"]
        values = [torch.stack([part @ weights for part in kernel.parts(chunk, own)]) for chunk in chunks]
    else:
        names = [_name(kernel)]
        values = [(kernel.forward(chunk, own).to_dense() @ weights).unsqueeze(0) for chunk in chunks]
    return list(zip(names, torch.cat(values, dim=1) * summand.variance, strict=True))


@torch.no_grad()
def term_table(fit: RegressionFit) -> pd.DataFrame:
    """The `share` of the variance that each term explains, and the `std` of its fitted values at the readings.

    The targets are the sum of the terms' fitted values and a residual, so their variance is the sum of their
    covariances with each (Pratt, 1987). A term that only cancels another counts as explaining nothing.
    """
    model = fit.model
    weights = fit.posterior.weights()
    parts = []
    if (fit.trend_columns > 0).any():
        parts.append(("linear slopes", model.basis @ fit.posterior.coefficients))
    for summand in summands(fit.kernel):
        parts += _fitted_values(summand, model.train_x, weights, isinstance(model, MarkovGraphGP))
    # A pseudo-reading that says nothing has a huge variance, and must not dominate.
    emphasis = torch.ones_like(weights) if fit.observations is None else 1 / (model.noise + model.noise.median())
    emphasis = emphasis / emphasis.sum()
    centred = torch.stack([values - emphasis @ values for _, values in parts])
    noise = (emphasis @ model.noise).unsqueeze(0)
    covariances = centred @ (emphasis * model.train_y)
    explained = torch.cat([covariances.clamp_min(0), noise])
    variances = torch.cat([centred.square() @ emphasis, noise])
    table = {"share": (explained / explained.sum()).numpy(), "std": variances.sqrt().numpy() * fit.unit}
    return pd.DataFrame(table, index=pd.Index([*_numbered([name for name, _ in parts]), "noise"], name="term"))


def _numbered(names: list[str]) -> list[str]:
    """Repeated names get a number each."""
    totals = Counter(names)
    return [f"{name} {names[: k + 1].count(name)}" if totals[name] > 1 else name for k, name in enumerate(names)]


def _grid(covariate: Numeric | Categorical, encoded: np.ndarray) -> tuple[list[object], np.ndarray]:
    """Values that span a covariate's range, and their encodings, given its (readings, columns) training encodings."""
    width = encoded.shape[1]
    if isinstance(covariate, Categorical):
        return list(covariate.levels), np.eye(len(covariate.levels), width, -1)  # the first level is all zeros
    known = encoded[encoded[:, 1] == 0, 0] if covariate.has_gaps else encoded[:, 0]
    grid = np.unique(known)
    if len(grid) > _VALUES:
        low, high = np.quantile(known, [0.01, 0.99])
        grid = np.linspace(low, high, _VALUES) if low < high else np.linspace(grid[0], grid[-1], _VALUES)
    encodings = np.zeros((len(grid), width))
    encodings[:, 0] = grid
    return (covariate.centre + covariate.scale * grid).tolist(), encodings


@torch.no_grad()
def effect_table(fit: RegressionFit) -> pd.DataFrame:
    """The partial dependence (Friedman, 2001) of the signal on each covariate, centred, with its posterior `std`."""
    observed = fit.observed
    order = np.lexsort((*observed.covariates.T, *observed.coordinates.T))  # whatever order the rows came in
    reference = observed[np.random.RandomState(0).permutation(order)[:_REFERENCE_READINGS]]
    rows = []
    for covariate, span in zip(fit.encoder.covariates, fit.encoder.spans, strict=True):
        values, encodings = _grid(covariate, observed.covariates[:, span])
        if not values:
            continue
        # Every reference point is given each value in turn.
        points = reference[np.tile(np.arange(len(reference)), len(values))]
        covariates = points.covariates.copy()
        covariates[:, span] = encodings.repeat(len(reference), axis=0)
        inputs = fit.inputs(replace(points, covariates=covariates))
        # A contrast is the average at one value, less the average at all of them.
        centring = np.eye(len(values)) - 1 / len(values)
        contrasts = centring.repeat(len(reference), axis=1) * (fit.unit / len(reference))
        effects = contrasts @ fit.posterior.mean(*inputs).numpy()
        variances = ((contrasts @ fit.posterior.covariance(*inputs, *inputs).numpy()) * contrasts).sum(axis=1)
        stds = np.sqrt(variances.clip(0) * fit.variance_factor)
        rows += [(covariate.name, *row) for row in zip(values, effects, stds, strict=True)]
    return pd.DataFrame(rows, columns=["covariate", "value", "effect", "std"])


@torch.no_grad()
def spectrum_table(kernel: Kernel) -> pd.DataFrame:
    """The `power` of the first graph field at each `eigenvalue` of its Laplacian; empty if there is no such field."""
    field = next((part for part in kernel.modules() if isinstance(part, kernels.LaplacianSpectralKernel)), None)
    if field is None:
        return pd.DataFrame({"eigenvalue": [], "power": []})
    largest = float(field.operator.measure[0].max())
    # Squares crowd the points near zero, where a smooth field's power changes fastest.
    eigenvalues = torch.linspace(0, 1, _SPECTRUM_POINTS, dtype=torch.float64).square() * largest
    return pd.DataFrame({"eigenvalue": eigenvalues.numpy(), "power": field.density(eigenvalues).numpy()})
