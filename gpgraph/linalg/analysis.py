"""What every way of factorising a sparse positive definite matrix provides."""

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp

from gpgraph.errors import NumericalError


def ill_conditioned() -> NumericalError:
    """The error for a matrix whose factor would be ruined by rounding."""
    return NumericalError(
        "The sparse precision is too ill-conditioned for float64: use a smaller nu, a shorter lengthscale, "
        "edge weights that span fewer orders of magnitude, or the dense solver."
    )


class Decomposition(ABC):
    """The factor of one matrix P. It never changes, so threads may share it.

    Arrays `x` are C-contiguous (size, columns), with their rows in the order of elimination.

    Attributes:
        pivots: (size,) the D of P = L D Lᵀ with a unit diagonal in L.
    """

    pivots: np.ndarray

    @abstractmethod
    def solve(self, x: np.ndarray) -> None:
        """Overwrite `x` with P⁻¹ x."""

    @abstractmethod
    def colour(self, x: np.ndarray) -> None:
        """Overwrite white noise `x` with draws whose covariance is P⁻¹."""

    @abstractmethod
    def selected_inverse(self) -> np.ndarray:
        """P⁻¹ only where P's upper triangle has entries, by the recurrences of Takahashi et al. (1973)."""


class Analysis(ABC):
    """The work that depends on a pattern alone: the order of elimination, and the pattern of the factor.

    Args:
        upper: the upper triangle's pattern, with sorted rows and the whole diagonal.

    Attributes:
        permutation: (size,) the row of the matrix that is eliminated at each step. Known after the first `decompose`.
    """

    permutation: np.ndarray

    def __init__(self, upper: sp.csc_array) -> None:
        self.upper = upper

    @abstractmethod
    def decompose(self, entries: np.ndarray) -> Decomposition:
        """Factorise the matrix that has these entries on the upper triangle. One thread at a time may call this."""

    def permuted_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The steps at which the row and the column of each entry are eliminated."""
        step = inverse_permutation(self.permutation)
        return step[self.upper.indices], np.repeat(step, np.diff(self.upper.indptr))


def inverse_permutation(order: np.ndarray) -> np.ndarray:
    """The position of each number in `order`."""
    position = np.empty(len(order), dtype=np.int64)
    position[order] = np.arange(len(order))
    return position
