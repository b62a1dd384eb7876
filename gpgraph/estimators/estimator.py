"""What all estimators share. An estimator holds its arguments and one `Fit`, which `fit` makes and the rest reads."""

import os
from dataclasses import dataclass, fields, replace
from typing import Generic, Self, TypeVar

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from gpgraph._typing import GraphLike, RandomState
from gpgraph.errors import InputError, check_count
from gpgraph.graphs import Graph
from gpgraph.inference.objective import short_names
from gpgraph.inference.objective import with_gradients as with_gradients


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    """Everything that a fit has learned, as plain data and GPyTorch modules. Predicting never changes it.

    Whatever can be rebuilt from the fields is a `cached_property`, which pickling and saving leave out.

    Attributes:
        seed: for all draws for which the caller gives no seed.
        solver: the name of the solver that was used.
        approximations: a sentence for each thing that is not exact.
    """

    graph: Graph
    seed: int
    solver: str
    approximations: tuple[str, ...] = ()

    def generator(self, random_state: RandomState = None) -> torch.Generator:
        """A new source of random numbers, seeded by `random_state` or else by the fit's own seed."""
        return torch.Generator().manual_seed(self.seed if random_state is None else as_seed(random_state))

    def with_notes(self, *notes: str) -> Self:
        """A copy with these sentences added to its approximations."""
        return replace(self, approximations=(*self.approximations, *notes))

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


F = TypeVar("F", bound=Fit)


class Estimator(BaseEstimator, Generic[F]):
    """The base of all estimators. `fit` assigns `_fit` as its last step, so an error leaves an earlier fit whole."""

    graph: GraphLike
    random_state: RandomState = 0
    _fit: F | None = None

    @property
    def _fitted(self) -> F:
        if self._fit is None:
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet: call fit first.")
        return self._fit

    @property
    def graph_(self) -> Graph:
        """The graph that was fitted on."""
        return self._fitted.graph

    @property
    def solver_(self) -> str:
        """The name of the solver that was used."""
        return self._fitted.solver

    @property
    def approximations_(self) -> list[str]:
        """A sentence for each thing about the fit that is not exact."""
        return list(self._fitted.approximations)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted estimator to one file, which `gpgraph.load` opens. No pickle is involved.

        Args:
            path: the file. If writing fails, an earlier file there stays whole.
        """
        from gpgraph.persistence.files import save

        save(self, path)

    def set_params(self, **params: object) -> Self:
        """Change arguments of the constructor. They take effect at the next `fit`.

        Args:
            **params: the new values, by name.

        Returns:
            The estimator.
        """
        nested = [name for name in params if "__" in name]
        if nested:
            raise InputError(f"{nested[0]} cannot be set, since a kernel is no estimator: give whole kernels instead.")
        return super().set_params(**params)

    def __sklearn_is_fitted__(self) -> bool:
        return self._fit is not None

    def __getstate__(self) -> dict[str, object]:
        return dict(vars(self))

    def __setstate__(self, state: dict[str, object]) -> None:
        from gpgraph.persistence.files import restore_pickled

        restore_pickled(self, state)


def as_seed(random_state: RandomState) -> int:
    """A seed from any of scikit-learn's ways to give a `random_state`."""
    if random_state is None:
        random_state = np.random.default_rng()
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(random_state.bytes(4), "little")
    check_count("random_state", random_state, 0)
    return int(random_state) % 2**32


def hyperparameters(**modules: torch.nn.Module | None) -> dict[str, float | list[float]]:
    """The current values by readable name: a float, or a list for a vector."""
    present = torch.nn.ModuleDict({name: module for name, module in modules.items() if module is not None})
    return {name: slot.get().detach().squeeze().tolist() for name, slot in short_names(present).items()}
