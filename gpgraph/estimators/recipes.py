"""How each GPyTorch module that an estimator may hold is described by plain values, and rebuilt from them."""

from typing import Any

import torch
from gpytorch import constraints, priors
from gpytorch import kernels as stock
from gpytorch import likelihoods as stock_likelihoods
from gpytorch.utils.transforms import inv_sigmoid, inv_softplus

from gpgraph import kernels, likelihoods
from gpgraph._hyperparameters import Slot
from gpgraph.errors import InputError
from gpgraph.filters.dynamics import KernelModel, KrigedModel
from gpgraph.inference.calibration import Calibration
from gpgraph.inference.objective import priors_of
from gpgraph.kernels.identity import DiagonalKernel
from gpgraph.kernels.matrix import MatrixKernel, RootKernel

_SPECTRAL = "graph laplacian normalize num_eigenpairs"
# The constructor arguments of each class. Each is read from the attribute of the same name.
_ARGUMENTS: dict[Any, str] = {
    kernels.GraphMaternKernel: _SPECTRAL,
    kernels.DiffusionKernel: _SPECTRAL,
    kernels.RegularizedLaplacianKernel: _SPECTRAL,
    kernels.InverseCosineKernel: _SPECTRAL,
    kernels.RandomWalkKernel: f"{_SPECTRAL} p",
    kernels.BandlimitedKernel: f"{_SPECTRAL} lambda_max",
    kernels.BandRejectKernel: "graph laplacian normalize k l",
    kernels.GraphFilterKernel: f"{_SPECTRAL} filter",
    kernels.NetworkAutocorrelationKernel: "graph normalize",
    kernels.IdentityKernel: "graph",
    kernels.GraphMultitaskKernel: "time_kernel graph_kernel nodes",
    kernels.NystromKernel: "base_kernel landmarks",
    kernels.CovarianceKernel: "covariance",
    kernels.SmoothedFeatureKernel: "root",
    kernels.EmpiricalVariogramKernel: "root",
    RootKernel: "root",
    DiagonalKernel: "num_nodes",
    stock.ScaleKernel: "base_kernel",
    stock.AdditiveKernel: "kernels",
    stock.ProductKernel: "kernels",
    stock.ConstantKernel: "",
    stock.CosineKernel: "",
    stock.LinearKernel: "ard_num_dims",
    stock.RBFKernel: "ard_num_dims",
    stock.RQKernel: "ard_num_dims",
    stock.PeriodicKernel: "ard_num_dims",
    stock.MaternKernel: "ard_num_dims nu",
    stock.PiecewisePolynomialKernel: "ard_num_dims q",
    stock.PolynomialKernel: "power",
    stock_likelihoods.GaussianLikelihood: "",
    likelihoods.StudentTLikelihood: "",
    likelihoods.PoissonLikelihood: "",
    likelihoods.NegativeBinomialLikelihood: "",
    likelihoods.RobustMaxLikelihood: "num_classes epsilon",
    likelihoods.SoftmaxLikelihood: "num_classes",
    likelihoods.MatrixNormalLikelihood: "num_nodes time_noise node_noise kernel shrinkage",
    KernelModel: "kernel",
    KrigedModel: "kernel state_kernel level_kernel transition instantaneous",
    Calibration: "frequencies",
    priors.NormalPrior: "loc scale",
    priors.LogNormalPrior: "loc scale",
    priors.GammaPrior: "concentration rate",
    priors.UniformPrior: "low high",
    priors.HalfCauchyPrior: "scale",
    priors.HalfNormalPrior: "scale",
    priors.SmoothedBoxPrior: "a b sigma",
}
_CLASSES = {kind.__name__: kind for kind in _ARGUMENTS}
_SETTINGS = ("active_dims", "method", "num_eigenpairs")  # attributes that may change after construction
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


def _owner(module: Any) -> Any:
    return getattr(module, "noise_covar", module)


def describe(module: Any) -> tuple[str, dict[str, Any], dict[str, Any], dict[str, Any]]:
    """The class's name, its constructor arguments, its later settings, and its own hyperparameters."""
    if type(module) not in _ARGUMENTS:
        raise _refuse(f"A {type(module).__name__}")
    arguments = {name: getattr(module, name) for name in _ARGUMENTS[type(module)].split()}
    if "kernels" in arguments:
        arguments["kernels"] = list(module.kernels)
    owner, hyperparameters = _owner(module), {}
    own_priors = [(name, term.prior, slot) for name, term, slot in priors_of(owner) if "." not in name]
    if indirect := [name for name, _, slot in own_priors if slot is None]:
        raise _refuse(f"The prior {indirect[0]}")
    for raw, parameter in owner.named_parameters(recurse=False):
        slot = Slot(owner, raw.removeprefix("raw_"))
        prior = next((prior for _, prior, own in own_priors if own == slot), None)
        hyperparameters[slot.name] = (parameter, parameter.requires_grad, _describe_constraint(slot.constraint), prior)
    settings = {name: getattr(module, name) for name in _SETTINGS if hasattr(module, name)}
    return type(module).__name__, arguments, settings, hyperparameters


def _describe_constraint(constraint: Any) -> Any:
    if constraint is None:
        return None
    transform = getattr(constraint._transform, "__name__", type(constraint._transform).__name__)
    if type(constraint) not in _CONSTRAINTS.values() or transform not in _TRANSFORMS:
        raise _refuse(f"The constraint {constraint}")
    return type(constraint).__name__, constraint.lower_bound, constraint.upper_bound, transform


def rebuild(name: str, arguments: dict[str, Any], settings: dict[str, Any], hyperparameters: dict[str, Any]) -> Any:
    kind = _CLASSES[name]
    if issubclass(kind, RootKernel | MatrixKernel):  # the matrix is stored, not the data that it came from
        module = kind.__new__(kind)
        (RootKernel if issubclass(kind, RootKernel) else MatrixKernel).__init__(
            module, next(iter(arguments.values())).numpy()
        )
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
    owner.__dict__.pop("_given", None)
    for key, (value, trainable, constraint, prior) in hyperparameters.items():
        owner.register_parameter(f"raw_{key}", torch.nn.Parameter(value, trainable))
        if constraint is not None:
            owner.register_constraint(f"raw_{key}", _rebuild_constraint(*constraint))
        if prior is not None:
            Slot(owner, key).set_prior(prior)
    return module


def _rebuild_constraint(name: str, lower: torch.Tensor, upper: torch.Tensor, transform: str) -> Any:
    bounds = {"Interval": (lower, upper), "GreaterThan": (lower,), "Positive": (), "LessThan": (upper,)}[name]
    constraint = _CONSTRAINTS[name](*bounds, *_TRANSFORMS[transform])
    constraint.lower_bound, constraint.upper_bound = lower, upper  # the constructor rounds them to float32
    return constraint
