"""How each GPyTorch module that an estimator may hold is described by plain values, and rebuilt from them."""

from typing import Any

import gpytorch
import torch
from gpytorch import constraints, priors
from gpytorch.utils.transforms import inv_sigmoid, inv_softplus

from gpgraph._hyperparameters import Slot
from gpgraph.errors import InputError
from gpgraph.inference.objective import priors_of
from gpgraph.kernels.matrix import MatrixKernel, RootKernel
from gpgraph.persistence.schema import RECIPE_OF, RECIPES

ByName = dict[str, Any]
Bounds = tuple[str, torch.Tensor, torch.Tensor, str]  # a constraint's class, its two ends, and its transform

_SETTINGS = ("active_dims", "method", "num_eigenpairs", "nu_given")  # attributes that may change after construction
_CONSTRAINTS = {
    kind.__name__: kind
    for kind in (constraints.Interval, constraints.GreaterThan, constraints.Positive, constraints.LessThan)
}
_TRANSFORMS = {
    "exp": (torch.exp, torch.log),
    "Softplus": (torch.nn.Softplus(), inv_softplus),
    "softplus": (torch.nn.functional.softplus, inv_softplus),
    "sigmoid": (torch.sigmoid, inv_sigmoid),
    "NoneType": (None, None),
}


def _refuse(what: str) -> InputError:
    return InputError(f"{what} cannot be saved without storing code: use the built-in ones, or use pickle.")


def _owner(module: gpytorch.Module) -> gpytorch.Module:
    """Where the module's own parameters are: a Gaussian likelihood keeps its noise in a submodule."""
    return getattr(module, "noise_covar", module)


def describe(module: gpytorch.Module) -> tuple[str, ByName, ByName, ByName]:
    """The class's name, its constructor arguments, its later settings, and its own hyperparameters."""
    if type(module) not in RECIPE_OF:
        raise _refuse(f"A {type(module).__name__}")
    recipe = RECIPE_OF[type(module)]
    arguments = {name: getattr(module, name) for name in recipe.arguments.split()}
    if "kernels" in arguments:
        arguments["kernels"] = list(module.kernels)
    owner = _owner(module)
    hyperparameters = {}
    own_priors = [(name, term.prior, slot) for name, term, slot in priors_of(owner) if "." not in name]
    indirect = [name for name, _, slot in own_priors if slot is None]
    if indirect:
        raise _refuse(f"The prior {indirect[0]}")
    for raw, parameter in owner.named_parameters(recurse=False):
        slot = Slot(owner, raw.removeprefix("raw_"))
        prior = next((prior for _, prior, own in own_priors if own == slot), None)
        hyperparameters[slot.name] = (parameter, parameter.requires_grad, _describe_constraint(slot.constraint), prior)
    settings = {name: getattr(module, name) for name in _SETTINGS if hasattr(module, name)}
    return recipe.saved_as, arguments, settings, hyperparameters


def _describe_constraint(constraint: constraints.Interval | None) -> Bounds | None:
    if constraint is None:
        return None
    transform = getattr(constraint._transform, "__name__", type(constraint._transform).__name__)
    if type(constraint) not in _CONSTRAINTS.values() or transform not in _TRANSFORMS:
        raise _refuse(f"The constraint {constraint}")
    return type(constraint).__name__, constraint.lower_bound, constraint.upper_bound, transform


def rebuild(name: str, arguments: ByName, settings: ByName, hyperparameters: ByName) -> gpytorch.Module:
    """The module that `describe` gave these four values for."""
    kind: Any = RECIPES[name].kind
    if issubclass(kind, RootKernel | MatrixKernel):  # the matrix is stored, not the data that it came from
        module = kind.__new__(kind)
        base = RootKernel if issubclass(kind, RootKernel) else MatrixKernel
        (matrix,) = arguments.values()
        base.__init__(module, matrix.numpy())
    elif "kernels" in arguments:
        module = kind(*arguments["kernels"])
    elif issubclass(kind, priors.Prior):  # their arguments and attributes are not all named alike
        module = kind(*arguments.values())
    else:
        unset = {"ard_num_dims"} if arguments.get("ard_num_dims") is None else set()  # PeriodicKernel refuses a None
        module = kind(**{key: value for key, value in arguments.items() if key not in unset})
    for key in set(settings) & set(_SETTINGS):
        setattr(module, key, settings[key])
    owner = _owner(module)
    owner._given = {}  # the constructor's starting values no longer apply
    for key, (value, trainable, constraint, prior) in hyperparameters.items():
        owner.register_parameter(f"raw_{key}", torch.nn.Parameter(value, trainable))
        if constraint is not None:
            owner.register_constraint(f"raw_{key}", _rebuild_constraint(*constraint))
        if prior is not None:
            Slot(owner, key).set_prior(prior)
    return module


def _rebuild_constraint(name: str, lower: torch.Tensor, upper: torch.Tensor, transform: str) -> constraints.Interval:
    bounds = {"Interval": (lower, upper), "GreaterThan": (lower,), "Positive": (), "LessThan": (upper,)}[name]
    constraint = _CONSTRAINTS[name](*bounds, *_TRANSFORMS[transform])
    # The constructor rounds the bounds to float32.
    constraint.lower_bound = lower
    constraint.upper_bound = upper
    return constraint
