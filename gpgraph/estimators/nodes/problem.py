"""What a regression and a classification have in common before they are fitted."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd
from gpytorch.kernels import Kernel

from gpgraph.data.covariates import CovariateEncoder
from gpgraph.data.locations import Points
from gpgraph.inference.planning import Planner


class Prepared(NamedTuple):
    """A kernel that is ready to be fitted.

    Attributes:
        kernel: at its starting values.
        planner: knows what the solver can afford.
        solver: the name of the solver that the kernel is set up for.
        notes: a sentence for each approximation that this solver makes.
    """

    kernel: Kernel
    planner: Planner
    solver: str
    notes: tuple[str, ...]


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem(ABC):
    """Checked training points, and the estimator's arguments that say how to fit them.

    Attributes:
        points: where the readings or labels are, with their encoded covariates.
        encoder: what encoded the covariates.
        features: covariates for all nodes, in the graph's order, or None.
    """

    points: Points
    encoder: CovariateEncoder
    features: pd.DataFrame | None
    solver: str
    laplacian: str | None
    num_eigenpairs: int | None
    seed: int
    progress: bool | None

    @property
    @abstractmethod
    def passes(self) -> int:
        """Roughly how many factorisations this fit takes for each one that a Gaussian regression takes."""

    def plan(self, kernel: Kernel, solver: str, may_be_sparse: bool = True) -> Prepared:
        """Set `kernel` up, in place, for `solver`. With "auto", the solver is chosen by its predicted cost."""
        planner = Planner(self.points.graph, kernel, len(self.points), self.passes, may_be_sparse)
        chosen, notes = planner.prepare(solver, self.num_eigenpairs)
        return Prepared(kernel, planner, chosen, tuple(notes))
