"""`--model` names, and the estimators that they stand for."""

from typing import Any

import numpy as np
import pandas as pd

import gpgraph
from gpgraph.cli.jobs import Regress
from gpgraph.errors import InputError
from gpgraph.graphs import Graph

_OPTIONS = (
    "kernel",
    "solver",
    "laplacian",
    "rank",
    "likelihood",
    "inference",
    "exposure",
    "noise_std",
    "covariates",
    "variogram",
)
_COMPARED_NODES = 3000  # above this, the dense models take too long to be worth comparing


def _accepted(name: str) -> tuple[str, ...]:
    if name.startswith("variogram"):
        return "rank", "variogram"
    if name.startswith("semi-parametric"):
        return "kernel", "covariates"
    return {"gp": _OPTIONS[:-1], "ridge": ("kernel",), "manifold": ("covariates",)}.get(name, ())


def check_options(job: Regress) -> None:
    for option in _OPTIONS:
        if getattr(job, option) != Regress.model_fields[option].default and option not in _accepted(job.model):
            raise InputError(
                f"--{option.replace('_', '-')} does not apply to --model {job.model}: leave one of them out."
            )


def build(name: str, job: Regress, graph: Graph, X: pd.DataFrame) -> Any:
    """`X` has one row for each node."""
    from gpgraph.models.smoothers import SMOOTHERS

    kernel = job.kernel or "matern"
    if name in SMOOTHERS:
        return gpgraph.GraphSmoother(graph, name, ambient=_ambient(graph, X) if name == "manifold" else None)
    options: Any = {"likelihood": job.likelihood, "laplacian": job.laplacian, "num_eigenpairs": job.rank}
    models: dict[str, Any] = {
        "gp": gpgraph.GraphGPRegressor(graph, kernel, job.solver, job.inference, **options),
        "variogram": gpgraph.VariogramKriging(graph, "weights", job.rank),
        "variogram-walk": gpgraph.VariogramKriging(graph, "random-walk", job.rank),
        "ridge": gpgraph.KernelRidgeRegressor(graph, kernel),
        "multi-kernel": gpgraph.MultiKernelRegressor(graph),
        "kernel-combination": gpgraph.MultiKernelRegressor(graph, method="combination"),
        "semi-parametric": gpgraph.SemiParametricRegressor(graph, kernel=kernel),
        "semi-parametric-robust": gpgraph.SemiParametricRegressor(graph, "epsilon-insensitive", kernel=kernel),
    }
    return models[name].set_params(random_state=job.seed)


def _ambient(graph: Graph, X: pd.DataFrame) -> np.ndarray:
    """The penalty on whatever is not linear in the covariates."""
    if X.shape[1] == 1 or len(graph) > 3 * _COMPARED_NODES:
        raise InputError(f"--model manifold needs --covariates, and at most {3 * _COMPARED_NODES:,} nodes.")
    basis = np.column_stack([np.ones(len(graph)), pd.get_dummies(X.set_index("node").loc[graph.nodes]).to_numpy(float)])
    return graph.typical_eigenvalue() * (np.eye(len(graph)) - basis @ np.linalg.pinv(basis))


def takes_covariates(model: Any) -> bool:
    return isinstance(model, gpgraph.GraphGPRegressor | gpgraph.SemiParametricRegressor)


def rivals(job: Regress, graph: Graph, X: pd.DataFrame, y: np.ndarray) -> dict[str, Any]:
    """The other models that suit the data."""
    plain = job.model_copy(update={option: Regress.model_fields[option].default for option in _OPTIONS})
    small, few = len(graph) <= _COMPARED_NODES, len(y) <= 600
    if job.exposure or job.noise_std:  # only the Gaussian process can use these
        likelihoods, others = ["poisson", "negative-binomial"] if job.exposure else ["gaussian"], []
    else:
        counts = (y >= 0).all() and (y == np.round(y)).all() and len(np.unique(y)) > 2
        likelihoods = ["gaussian", *["student-t"] * (len(np.unique(y)) > 2), *["negative-binomial"] * bool(counts)]
        others = ["variogram", "variogram-walk"] * (len(graph) <= 1500) + ["tikhonov", "consistency"] * small
        others += ["random-walk", "hub-authority"] * (small and graph.directed)
        others += ["multi-kernel"] * (small and few) + ["semi-parametric"] * (small and X.shape[1] > 1)
    found = {
        f"gp, {name}": build("gp", plain.model_copy(update={"likelihood": name}), graph, X) for name in likelihoods
    }
    for kernel in ["diffusion"] * small + ["autocorrelation"] * (len(graph) <= 500):
        found[f"gp, {kernel}"] = build(
            "gp", plain.model_copy(update={"kernel": kernel, "likelihood": likelihoods[0]}), graph, X
        )
    return found | {name: build(name, plain, graph, X) for name in others}
