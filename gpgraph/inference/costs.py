"""Rough seconds that a whole fit takes with each solver, or infinity if it would not fit in memory.

The rates are those of an ordinary two-core machine. They are constants, and not measured at run time, so that the same
job gets the same solver everywhere.
"""

import math
from dataclasses import dataclass

from gpgraph import _memory
from gpgraph.graphs import Graph
from gpgraph.linalg import fill
from gpgraph.linalg.eigen import FLOATS_PER_CELL
from gpgraph.linalg.spectral import PROBES

DEFAULT_EIGENPAIRS = 500
REHEARSAL_NODES = 40_000
"""From this size on, a sparse fit starts from a fit to a few patches of the graph."""

_DENSE_FLOPS = 1e11  # per second, in products of large matrices
_STREAMED_FLOPS = 2e9  # per second, where each number is read from memory once
_EIGENBASIS_FLOPS = 15  # times nodes³
_STEPS = 20  # evaluations of the likelihood and its gradient in one fit
_REHEARSED_STEPS = 10  # the same after a fit to patches, with the cost of that fit included
_PASSES_OVER_FACTOR = 3  # the selected inverse costs two factorisations
_SPARSE_START_SECONDS = 2.0  # to load the compiled loops and analyse the pattern
_CHEBYSHEV_DEGREE = 200  # twice a typical polynomial's, as a fit keeps spare terms
_LANCZOS_SECONDS = 1.2e-3  # per node, for the default number of eigenpairs
_MOST_LANCZOS_NODES = 300_000  # beyond this, so few eigenvectors say too little
_PATIENCE_SECONDS = 300.0  # see `Job.patience`
_PATIENCE_SECONDS_PER_NODE = 5e-4


@dataclass(frozen=True)
class Job:
    """The size of a fit.

    Attributes:
        graph: the nodes' graph.
        readings: their number.
        passes: how many times more steps the fit takes than one with a Gaussian likelihood.
    """

    graph: Graph
    readings: int
    passes: int

    @property
    def patience(self) -> float:
        """The seconds that a user is taken to accept for a better ν: a few minutes, and more on a huge graph."""
        return _PATIENCE_SECONDS + _PATIENCE_SECONDS_PER_NODE * len(self.graph)

    def dense_seconds(self, eigenvectors: bool) -> float:
        """All the eigenvectors once, if the kernel needs them; then the kernel matrix and its factor at each step."""
        n = len(self.graph) if eigenvectors else 0
        m = self.readings
        rank = min(m, n or m)
        if not _memory.fits(FLOATS_PER_CELL * n * n + 6.0 * m * rank):
            return math.inf
        step = 2.0 * m * rank * n + float(rank) ** 3
        return (_EIGENBASIS_FLOPS * float(n) ** 3 + _STEPS * self.passes * step) / _DENSE_FLOPS

    def chebyshev_seconds(self) -> float:
        """The polynomial applied to a column for each reading and each probe; then its terms summed at each step."""
        n = len(self.graph)
        m = self.readings
        if not _memory.fits(n * (m + 2.0 * PROBES) + float(_CHEBYSHEV_DEGREE) * m * m):
            return math.inf
        columns = (self.graph.adjacency.nnz + n) * (m + PROBES)
        return _CHEBYSHEV_DEGREE * (columns + _STEPS * self.passes * float(m) ** 2) / _STREAMED_FLOPS

    def lowrank_seconds(self) -> float:
        """A sparse eigensolve; then Woodbury's identity at each step."""
        n = len(self.graph)
        covered = self.graph.components.max() < DEFAULT_EIGENPAIRS / 2  # each component uses up an eigenvector
        if not (covered and n <= _MOST_LANCZOS_NODES and _memory.fits(5.0 * n * DEFAULT_EIGENPAIRS)):
            return math.inf
        step = 6.0 * self.readings * DEFAULT_EIGENPAIRS**2
        return _LANCZOS_SECONDS * n + _STEPS * self.passes * step / _DENSE_FLOPS

    @property
    def _factorisations(self) -> float:
        rehearsed = len(self.graph) >= REHEARSAL_NODES and self.passes == 1
        return _PASSES_OVER_FACTOR * (_REHEARSED_STEPS if rehearsed else _STEPS * self.passes)

    def flops_within(self, seconds: float) -> float:
        """The most flops that one sparse factorisation can have in a fit of this length."""
        return seconds * fill.BLOCKED_FLOPS / self._factorisations

    def sparse_seconds(self, degrees: list[int], most: float) -> float:
        """A sparse factor and its selected inverse at each step.

        Args:
            degrees: for each field, the degree in L of its precision.
            most: the result is infinite if it would exceed this, so that a hopeless count can stop early.
        """
        most -= _SPARSE_START_SECONDS
        if most <= 0:
            return math.inf
        coupled = sum(degree > 0 for degree in degrees)
        if not coupled:
            return _SPARSE_START_SECONDS
        # The readings tie the fields together, so each dense block of the factor is `coupled` times as wide.
        one = fill.predict_fill(self.graph, max(degrees), self.flops_within(most) / coupled**3)
        together = fill.Fill(one.entries * coupled**2, one.flops * coupled**3)
        seconds = self._factorisations * together.seconds
        return _SPARSE_START_SECONDS + seconds if seconds <= most else math.inf
