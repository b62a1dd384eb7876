"""A regression's hyperparameters in the user's units, with their uncertainty where the fit has measured it."""

import copy

import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from scipy import special

from gpgraph.errors import InputError, check_range
from gpgraph.estimators.estimator import hyperparameters
from gpgraph.estimators.nodes.regression_fit import RegressionFit
from gpgraph.kernels.whittle import WhittleMaternKernel

Values = dict[str, float | list[float]]


def estimates(fit: RegressionFit) -> Values:
    """Each hyperparameter by name: its posterior mean after integration, and otherwise its value at the mode."""
    found = _in_user_units(fit, fit.kernel, fit.likelihood)
    if fit.settings:
        each = [_in_user_units(fit, setting.kernel, setting.likelihood) for setting in fit.settings]
        found = {name: np.average([own[name] for own in each], 0, fit.weights).tolist() for name in found}
    fields = [part for part in fit.kernel.modules() if isinstance(part, WhittleMaternKernel)]
    return {"alpha": fields[0].alpha, **found} if len(fields) == 1 else found


def posterior_table(fit: RegressionFit, level: float) -> pd.DataFrame:
    """`estimate`, `std`, `lower` and `upper`, with a row for each hyperparameter that was averaged over."""
    check_range("level", level, 0.0, 1.0)
    levels = (0.5 - level / 2, 0.5 + level / 2)
    if fit.draws is not None:
        table = pd.DataFrame([_row(fit, model.covar_module, model.likelihood) for model in fit.draws.models(fit.model)])
        lower, upper = (table.quantile(share) for share in levels)
    elif fit.settings:
        table = pd.DataFrame([_row(fit, setting.kernel, setting.likelihood) for setting in fit.settings])
        lower, upper = (_normal_quantile(fit, share) for share in levels)
    else:
        raise InputError("A fit at the mode does not know the hyperparameters' spread: use inference='integrated'.")
    mean = fit.weights @ table
    std = np.sqrt(fit.weights @ (table - mean) ** 2)
    return pd.DataFrame({"estimate": mean, "std": std, "lower": lower, "upper": upper})[table.nunique() > 1]


def _in_user_units(fit: RegressionFit, kernel: Kernel, likelihood: Likelihood) -> Values:
    values = hyperparameters(covar_module=kernel, likelihood=likelihood)
    unit = fit.scaling.scale * fit.transform.conventional_scale.scale
    for variance, std in (("outputscale", "signal_std"), ("noise", "noise_std")):
        if variance in values:
            values[std] = (np.sqrt(values.pop(variance)) * unit).tolist()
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
    """A design has too few points for quantiles, so each raw (log or logit) value is taken for normal."""
    weights = torch.from_numpy(fit.weights)
    result = torch.nn.ModuleList(copy.deepcopy((fit.kernel, fit.likelihood)))
    each = [torch.nn.ModuleList([setting.kernel, setting.likelihood]).parameters() for setting in fit.settings]
    for parameter, *values in zip(result.parameters(), *each, strict=True):
        stacked = torch.stack(values, dim=-1).double()
        mean = stacked @ weights
        std = ((stacked - mean.unsqueeze(-1)).square() @ weights).sqrt()
        parameter.copy_(mean + special.ndtri(level) * std)
    return _row(fit, *result)
