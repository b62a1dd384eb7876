"""`--model` names, and the estimators that they stand for."""

from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

import gpgraph
from gpgraph.cli.jobs import COUNTS, OnNodes, Regress, flag
from gpgraph.cli.targets import Readings
from gpgraph.errors import InputError
from gpgraph.graphs import Graph, MetricGraph

if TYPE_CHECKING:
    from gpgraph.estimators.nodes.base import NodeEstimator
    from gpgraph.estimators.nodes.kriging import KrigingEstimator

Regressor: TypeAlias = "KrigingEstimator"

_READING_OPTIONS = ("likelihood", "inference", "transform", "exposure", "noise_std", "covariates", "rates")
_GP_OPTIONS = ("auto", "effects", "kernel", "solver", "laplacian", "rank", *_READING_OPTIONS)
_MODEL_OPTIONS = (*_GP_OPTIONS, "variogram")
# The flags that each --model takes. The models that are not listed take none of them.
_ACCEPTED_OPTIONS = {
    "gp": _GP_OPTIONS,
    "bym2": ("solver", *_READING_OPTIONS),
    "variogram": ("rank", "variogram"),
    "variogram-walk": ("rank", "variogram"),
    "semi-parametric": ("kernel", "covariates"),
    "semi-parametric-robust": ("kernel", "covariates"),
    "ridge": ("kernel",),
    "manifold": ("covariates",),
}

# Above these sizes, a model takes too long to be worth comparing.
_DENSE_NODES = 3000
_VARIOGRAM_NODES = 1500
_AUTOCORRELATION_NODES = 500
_MULTI_KERNEL_READINGS = 600

_MANIFOLD_NODES = 9000  # its penalty is a dense matrix of nodes by nodes


def _default(option: str) -> object:
    return Regress.model_fields[option].default


def check_kernel(job: OnNodes) -> None:
    """Refuse a --kernel beside --auto."""
    if job.auto and job.kernel not in (None, "auto"):
        raise InputError("--auto chooses its own terms, so --kernel does not apply: leave one of them out.")


def check_options(job: Regress) -> None:
    """Refuse flags that the model would ignore, or that contradict each other."""
    for option in _MODEL_OPTIONS:
        if getattr(job, option) != _default(option) and option not in _ACCEPTED_OPTIONS.get(job.model, ()):
            raise InputError(f"{flag(option)} does not apply to --model {job.model}: leave one of them out.")
    check_kernel(job)
    if job.effects is not None and not job.is_additive:
        raise InputError("--effects shows what --auto has learned: add --auto, or leave it out.")
    for option in ("exposure", "rates"):
        if getattr(job, option) and job.likelihood not in COUNTS:
            raise InputError(f"{flag(option)} is for counts: add --likelihood poisson, negative-binomial or binomial.")
    if job.transform is not None and job.likelihood in COUNTS:
        raise InputError(f"--transform does not apply to --likelihood {job.likelihood}: leave one of them out.")


def feature_table(X: pd.DataFrame) -> pd.DataFrame | None:
    """The covariates of `X`, which has one row for each node, indexed by label."""
    return X.set_index("node") if X.shape[1] > 1 else None


def _gaussian_process(job: Regress, domain: Graph | MetricGraph, X: pd.DataFrame) -> Regressor:
    model = gpgraph.GraphGPRegressor(
        domain,
        job.kernel or "matern",
        job.solver,
        job.inference,
        likelihood=job.likelihood,
        transform=job.transform,
        laplacian=job.laplacian,
        num_eigenpairs=job.rank,
    )
    if job.model == "bym2":
        model.set_params(kernel="bym2")
    if job.is_additive:
        model.set_params(kernel="auto", features=feature_table(X) if isinstance(domain, Graph) else None)
    if job.auto and job.transform is None and job.likelihood not in COUNTS:
        model.set_params(transform="auto")
    return model


def _ambient(graph: Graph, X: pd.DataFrame) -> np.ndarray:
    """The (nodes, nodes) penalty of --model manifold, on the part of a signal that is not linear in the covariates."""
    if X.shape[1] == 1 or len(graph) > _MANIFOLD_NODES:
        raise InputError(f"--model manifold needs --covariates, and at most {_MANIFOLD_NODES:,} nodes.")
    covariates = pd.get_dummies(X.set_index("node").loc[graph.nodes]).to_numpy(float)
    basis = np.column_stack([np.ones(len(graph)), covariates])
    return graph.typical_eigenvalue() * (np.eye(len(graph)) - basis @ np.linalg.pinv(basis))


def _other_model(job: Regress, graph: Graph, X: pd.DataFrame) -> Regressor:
    kernel = job.kernel or "matern"
    match job.model:
        case "variogram":
            return gpgraph.VariogramKriging(graph, "weights", job.rank)
        case "variogram-walk":
            return gpgraph.VariogramKriging(graph, "random-walk", job.rank)
        case "ridge":
            return gpgraph.KernelRidgeRegressor(graph, kernel)
        case "multi-kernel":
            return gpgraph.MultiKernelRegressor(graph)
        case "kernel-combination":
            return gpgraph.MultiKernelRegressor(graph, method="combination")
        case "semi-parametric":
            return gpgraph.SemiParametricRegressor(graph, kernel=kernel)
        case "semi-parametric-robust":
            return gpgraph.SemiParametricRegressor(graph, "epsilon-insensitive", kernel=kernel)
        case "manifold":
            return gpgraph.GraphSmoother(graph, "manifold", ambient=_ambient(graph, X))
        case smoother:
            return gpgraph.GraphSmoother(graph, smoother)


def build(job: Regress, domain: Graph | MetricGraph, X: pd.DataFrame) -> Regressor:
    """The unfitted model that the job names. `X` has one row for each place."""
    if not isinstance(domain, Graph) and job.model != "gp":
        raise InputError(f"--model {job.model} needs readings at nodes, and these lie along edges: leave it out.")
    if isinstance(domain, Graph) and job.model not in ("gp", "bym2"):
        model = _other_model(job, domain, X)
    else:
        model = _gaussian_process(job, domain, X)
    return model.set_params(random_state=job.seed) if "random_state" in model.get_params() else model


def place_columns(X: pd.DataFrame) -> list[str]:
    """The columns that say where each row is."""
    return ["node"] if "node" in X else [name for name in ("edge", "fraction") if name in X]


def inputs(model: "NodeEstimator", X: pd.DataFrame) -> pd.DataFrame:
    """The columns of `X` that `fit` and `predict` take: the places, and any covariates that the model does not hold."""
    takes_covariates = isinstance(
        model, gpgraph.GraphGPRegressor | gpgraph.SemiParametricRegressor | gpgraph.GraphGPClassifier
    )
    if not takes_covariates:
        return X[place_columns(X)]
    features = getattr(model, "features", None)
    return X.drop(columns=features.columns, errors="ignore") if isinstance(features, pd.DataFrame) else X


def fit(model: Regressor, known: Readings) -> Regressor:
    """Fit `model` to rows that all have a reading."""
    return model.fit(inputs(model, known.X), known.y, **known.fit_arguments)


def _rival_likelihoods(job: Regress, y: np.ndarray) -> list[str]:
    """The likelihoods that the readings could have, the plainest first."""
    if job.likelihood in ("binomial", "censored"):
        return [job.likelihood]
    if job.exposure:
        return ["poisson", "negative-binomial"]
    if job.noise_std or len(np.unique(y)) <= 2:
        return ["gaussian"]
    are_counts = (y >= 0).all() and (y == np.round(y)).all()
    return ["gaussian", "student-t", "negative-binomial"] if are_counts else ["gaussian", "student-t"]


def _rivals_on_nodes(job: Regress, graph: Graph, X: pd.DataFrame, known: Readings) -> dict[str, dict[str, object]]:
    """The flags of each further model that suits readings on nodes, by name."""
    is_small = len(graph) <= _DENSE_NODES
    flags: dict[str, dict[str, object]] = {"gp, auto": {"auto": True}}
    if is_small:
        flags["gp, diffusion"] = {"kernel": "diffusion"}
    if len(graph) <= _AUTOCORRELATION_NODES:
        flags["gp, autocorrelation"] = {"kernel": "autocorrelation"}
    if job.exposure is not None:
        flags["bym2"] = {"model": "bym2"}
    if known.fit_arguments or job.likelihood == "binomial":  # the models below would ignore how readings were taken
        return flags
    has_complete_covariates = X.shape[1] > 1 and X.notna().all(axis=None)
    suitable = {
        "variogram": len(graph) <= _VARIOGRAM_NODES,
        "variogram-walk": len(graph) <= _VARIOGRAM_NODES,
        "tikhonov": is_small,
        "consistency": is_small,
        "random-walk": is_small and graph.directed,
        "hub-authority": is_small and graph.directed,
        "multi-kernel": is_small and len(known.y) <= _MULTI_KERNEL_READINGS,
        "semi-parametric": is_small and has_complete_covariates,
    }
    return flags | {name: {"model": name} for name, suits in suitable.items() if suits}


class Rival(NamedTuple):
    """An unfitted model, and the flags that ask for it."""

    model: Regressor
    flags: str


def _as_typed(options: dict[str, object]) -> str:
    return " ".join(flag(name) if value is True else f"{flag(name)} {value}" for name, value in options.items())


def rivals(job: Regress, domain: Graph | MetricGraph, X: pd.DataFrame, known: Readings) -> dict[str, Rival]:
    """The models that --compare tries, by name. `X` has one row for each place."""
    likelihoods = _rival_likelihoods(job, known.y)
    flags: dict[str, dict[str, object]] = {f"gp, {name}": {"likelihood": name} for name in likelihoods}
    if isinstance(domain, Graph):
        flags |= _rivals_on_nodes(job, domain, X, known)
    defaults = {option: _default(option) for option in ("model", *_MODEL_OPTIONS)} | {"likelihood": likelihoods[0]}
    return {
        name: Rival(build(job.model_copy(update=defaults | options), domain, X), _as_typed(options))
        for name, options in flags.items()
    }
