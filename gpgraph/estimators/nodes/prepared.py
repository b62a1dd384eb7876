"""A kernel that is ready to be fitted."""

from typing import NamedTuple

from gpytorch.kernels import Kernel

from gpgraph.inference.planning import Planner


class Prepared(NamedTuple):
    """A kernel at its starting values, its planner, the solver chosen, and a sentence for each approximation."""

    kernel: Kernel
    planner: Planner
    solver: str
    notes: tuple[str, ...]
