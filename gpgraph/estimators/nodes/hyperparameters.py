"""A regression's hyperparameters in the user's units, with their uncertainty where the fit has measured it."""

import copy

import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import AdditiveKernel, Kernel
from gpytorch.likelihoods import Likelihood
from scipy import special

from gpgraph.errors import InputError, check_range
from gpgraph.estimators.estimator import hyperparameters
from gpgraph.estimators.nodes.regression_fit import RegressionFit
from gpgraph.kernels import TwinKernel
from gpgraph.kernels.whittle import WhittleMaternKernel

Values = dict[str, float | list[float]]


def estimates(fit: RegressionFit) -> Values:
    """Each hyperparameter by name: its posterior mean after integration, and otherwise its value at the mode."""
    found = _in_user_units(fit, fit.kernel, fit.likelihood)
    if fit.settings:
        each = [_in_user_units(fit, setting.kernel, setting.likelihood) for setting in fit.settings]
        found = {name: np.average([own[name] for own in each], axis=0, weights=fit.weights).tolist() for name in found}
    fields = [part for part in fit.kernel.modules() if isinstance(part, WhittleMaternKernel)]
    return {"alpha": fields[0].alpha, **found} if len(fields) == 1 else found


def posterior_table(fit: RegressionFit, level: float) -> pd.DataFrame:
    """`estimate`, `std`, `lower` and `upper`, with a row for each hyperparameter that was averaged over."""
    check_range("level", level, 0.0, 1.0)
    tail = (1 - level) / 2
    if fit.draws is not None:
        table = pd.DataFrame([_row(fit, model.covar_module, model.likelihood) for model in fit.draws.models(fit.model)])
        lower = table.quantile(tail)
        upper = table.quantile(1 - tail)
    elif fit.settings:
        table = pd.DataFrame([_row(fit, setting.kernel, setting.likelihood) for setting in fit.settings])
        lower = _normal_quantile(fit, tail)
        upper = _normal_quantile(fit, 1 - tail)
    else:
        raise InputError("A fit at the mode does not know the hyperparameters' spread: use inference='integrated'.")
    mean = fit.weights @ table
    std = np.sqrt(fit.weights @ (table - mean) ** 2)
    varies = table.nunique() > 1
    return pd.DataFrame({"estimate": mean, "std": std, "lower": lower, "upper": upper})[varies]


def _in_user_units(fit: RegressionFit, kernel: Kernel, likelihood: Likelihood) -> Values:
    """The values by name, with the two variances restated as standard deviations of the transformed readings."""
    values = hyperparameters(covar_module=kernel, likelihood=likelihood)
    # In the additive model, the twins may have the only `outputscale`, but they are not the whole signal.
    parts = kernel.kernels if isinstance(kernel, AdditiveKernel) else []
    scales_twins = any(isinstance(getattr(part, "base_kernel", None), TwinKernel) for part in parts)
    names = {"outputscale": "twins_std" if scales_twins else "signal_std", "noise": "noise_std"}
    for variance, std in names.items():
        if variance in values:
            values[std] = (np.sqrt(values.pop(variance)) * fit.unit).tolist()
    return values


def _row(fit: RegressionFit, kernel: Kernel, likelihood: Likelihood) -> pd.Series:
    """One number for each name, with the entries of a vector numbered."""
    row: Values = {}
    for name, value in _in_user_units(fit, kernel, likelihood).items():
        if np.ndim(value):
            row |= {f"{name}[{k}]": float(entry) for k, entry in enumerate(np.ravel(value))}
        else:
            row[name] = value
    return pd.Series(row, dtype=float)


@torch.no_grad()
def _normal_quantile(fit: RegressionFit, level: float) -> pd.Series:
    """A quantile of each hyperparameter.

    A design has too few points for that, so its log or logit is taken for normal.
    """
    weights = torch.from_numpy(fit.weights)
    result = torch.nn.ModuleList(copy.deepcopy((fit.kernel, fit.likelihood)))
    each = [torch.nn.ModuleList([setting.kernel, setting.likelihood]).parameters() for setting in fit.settings]
    for parameter, *values in zip(result.parameters(), *each, strict=True):
        stacked = torch.stack(values, dim=-1).double()
        mean = stacked @ weights
        std = ((stacked - mean.unsqueeze(-1)).square() @ weights).sqrt()
        parameter.copy_(mean + special.ndtri(level) * std)
    return _row(fit, *result)
