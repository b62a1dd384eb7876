"""What all estimators share: scikit-learn's rules, all-or-nothing fits, pickling and saving."""

import copy
import functools
import os
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from gpgraph.errors import InputError, check_count
from gpgraph.graphs.graph import Graph, as_graph
from gpgraph.inference.objective import short_names

E = TypeVar("E", bound="Estimator")
P = ParamSpec("P")


class Estimator(BaseEstimator):
    """Fitted state is plain data and GPyTorch modules. Anything rebuilt from it is a `cached_property`."""

    _FOREIGN = ("_metadata", "_skl", "_parent")  # scikit-learn keeps its routing and callbacks on the instance

    graph: Any
    random_state: Any = 0
    graph_: Graph
    solver_: str
    approximations_: list[str]
    _seed: int

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted estimator to one file, which `gpgraph.load` opens. No pickle is involved."""
        from gpgraph.persistence.files import save

        self._check_fitted()
        save(self, path)

    def set_params(self, **params: Any) -> Self:
        if nested := [name for name in params if "__" in name]:
            raise InputError(f"{nested[0]} cannot be set, since a kernel is no estimator: give whole kernels instead.")
        return super().set_params(**params)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "graph_")

    def _check_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet: call fit first.")

    def _generator(self, random_state: Any = None) -> torch.Generator:
        return torch.Generator().manual_seed(self._seed if random_state is None else _seed(random_state))

    def __getstate__(self) -> dict[str, Any]:
        derived = functools.cached_property
        return {k: v for k, v in self.__dict__.items() if not isinstance(getattr(type(self), k, None), derived)}

    def __copy__(self) -> Self:
        """Unlike a pickle, a shallow copy keeps what has been derived."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def _forget(self) -> None:
        """Drop what was derived from the fitted state."""
        self.__dict__ = self.__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)


def fitting(method: Callable[Concatenate[E, P], Any]) -> Callable[Concatenate[E, P], E]:
    """Run `fit` on a fresh estimator and adopt its state only on success, so an error leaves an earlier fit whole."""

    @functools.wraps(method)
    def fit(self: E, /, *args: P.args, **kwargs: P.kwargs) -> E:
        fresh = copy.copy(self)
        fresh.__dict__ = self.get_params(deep=False)
        fresh.graph_, fresh._seed, fresh.approximations_ = as_graph(self.graph), _seed(self.random_state), []
        method(fresh, *args, **kwargs)
        foreign = {k: v for k, v in self.__dict__.items() if k.startswith(self._FOREIGN)}
        self.__dict__ = {**fresh.__dict__, **foreign}
        return self

    return fit


def _seed(random_state: Any) -> int:
    if random_state is None or isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes((random_state or np.random.default_rng()).bytes(4), "little")
    check_count("random_state", random_state, 0)
    return int(random_state) % 2**32


def hyperparameters(**modules: Any) -> dict[str, Any]:
    """Current values by readable name: a float, or a list for a vector."""
    found = short_names(torch.nn.ModuleDict({name: module for name, module in modules.items() if module is not None}))
    return {name: slot.get().detach().squeeze().tolist() for name, slot in found.items()}


def location_and_scale(values: np.ndarray) -> tuple[float, float]:
    """Mean and standard deviation. Constant values get their own size as the scale, so units still cancel."""
    centre, spread = float(np.mean(values)), float(np.std(values))
    return centre, spread if spread > 1e-13 * abs(centre) else abs(centre) or 1.0
