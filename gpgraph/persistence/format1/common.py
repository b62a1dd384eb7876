"""The parts of format 1 that all estimators shared."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

from gpgraph.data.covariates import Categorical, CovariateEncoder, Numeric

State = Mapping[str, Any]  # the attributes of a released estimator
Upgrades = dict[type, Callable[..., None]]  # each takes an estimator and its State


def fit_fields(state: State) -> State:
    """The fields that every `Fit` has."""
    return {
        "graph": state["graph_"],
        "seed": state["_seed"],
        "solver": state["solver_"],
        "approximations": tuple(state["approximations_"]),
    }


def encoder(encoding: Mapping[Hashable, State]) -> CovariateEncoder:
    rules = [
        Categorical(name, tuple(rule["levels"])) if "levels" in rule else Numeric(name, rule["centre"], rule["scale"])
        for name, rule in encoding.items()
    ]
    return CovariateEncoder(tuple(rules))
