"""What a sparse factorisation would cost, predicted before any of it is allocated.

A factor has more non-zero entries than its matrix. They are called fill, and how many there are depends on the order
in which the variables are eliminated. Work is counted in flops, which are floating-point operations.
"""

import math
from dataclasses import dataclass, field
from importlib.util import find_spec

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from gpgraph import _memory
from gpgraph.graphs import Graph

BLOCKED_FLOPS = 3e10
"""Flops per second in the dense blocks of a supernodal factor."""

_SECONDS_PER_ENTRY = 1.5e-8  # to move an entry of the factor through memory
_FLOATS_PER_BLOCKED_ENTRY = 4  # the factor with the zeros in its panels, the updates, and the matrix itself
_FLOATS_PER_COLUMN_ENTRY = 10  # qdldl's factor, its copy, the selected inverse and their index arrays
_FLOATS_PER_PATTERN_ENTRY = 2  # while a power of the Laplacian is formed; the bound used for it is about six times high
_SHORTEST_BLOCKED_COLUMN = 60  # flops per entry, which is a typical column's length; on shorter ones qdldl is faster
_LEAST_BLOCKED_FLOPS = 5e7  # a smaller factor would never repay compiling the supernodal loops
# Nested dissection about halves the flops of a mesh. Over a fit, it repays its time above these flops per entry and
# per row of the matrix.
_DISSECTION_FLOPS_PER_ENTRY = 2000
_DISSECTION_FLOPS_PER_ROW = 15_000
_FACTORISATIONS_PER_FIT = 5
_MESH_FLOPS_MARGIN = 1.5  # on the rough guess in `_count_power`, so that close calls go to nested dissection


@dataclass(frozen=True)
class Fill:
    """The size and cost of one factorisation.

    Attributes:
        entries: the number of entries in the factor; infinite if the count was abandoned at a limit.
        flops: the work to compute it; infinite likewise.
        order: the order of elimination that gives them.
        dissected: whether that order is nested dissection, and not minimum degree.
    """

    entries: float = math.inf
    flops: float = math.inf
    order: np.ndarray | None = field(default=None, repr=False, compare=False)
    dissected: bool = False

    @property
    def library(self) -> str:
        """Dense blocks pay off once columns are long, and take less memory; qdldl is the faster on short ones."""
        long_columns = self.flops > max(_LEAST_BLOCKED_FLOPS, _SHORTEST_BLOCKED_COLUMN * self.entries)
        return "qdldl" if not long_columns and _memory.fits(_FLOATS_PER_COLUMN_ENTRY * self.entries) else "supernodal"

    @property
    def seconds(self) -> float:
        """Roughly how long one factorisation takes."""
        return self.flops / BLOCKED_FLOPS + self.entries * _SECONDS_PER_ENTRY


def has_cholmod() -> bool:
    """Whether scikit-sparse is installed."""
    return find_spec("sksparse") is not None


def local_order(graph: Graph) -> np.ndarray:
    """An order that keeps neighbours close in memory. Every sparse routine runs faster in it."""
    return graph.cached("order", lambda: reverse_cuthill_mckee(sp.csr_matrix(graph.adjacency), symmetric_mode=True))


def reordered(graph: Graph, matrix: sp.csr_array) -> sp.csr_array:
    """A (nodes, nodes) matrix in `local_order`."""
    order = local_order(graph)
    return sp.csr_array(matrix[order][:, order])


def local_laplacian(graph: Graph, normalized: bool) -> sp.csr_array:
    """The Laplacian in `local_order`."""
    return graph.cached(("local laplacian", normalized), lambda: reordered(graph, graph.laplacian(normalized)))


def pattern_of(graph: Graph, power: int) -> sp.csr_array:
    """The pattern of (I + L)^power, in `local_order`."""
    step = graph.cached("step", lambda: reordered(graph, graph.adjacency + sp.eye_array(len(graph))).astype(bool))
    return step if power == 1 else pattern_of(graph, power - 1) @ step


@dataclass
class _Prediction:
    """What is known of one factor: its fill, or else that it takes more flops than `limit`."""

    fill: Fill = Fill()
    limit: float = -1.0


def predict_fill(graph: Graph, power: int, most_flops: float = math.inf) -> Fill:
    """The cost of factorising a polynomial of degree `power` in L. Infinite if it exceeds memory or `most_flops`."""
    known = graph.cached(("fill", power, _memory.budget()), _Prediction)
    if math.isinf(known.fill.flops) and most_flops > known.limit:
        known.fill = _count_power(graph, power, most_flops)
        known.limit = most_flops
    return known.fill if known.fill.flops <= most_flops else Fill()


def is_affordable(graph: Graph, power: int, most_flops: float) -> bool:
    """Whether the factor of a polynomial of degree `power` in L is within memory and `most_flops`."""
    return math.isfinite(predict_fill(graph, power, most_flops).flops)


def _count_power(graph: Graph, power: int, most_flops: float) -> Fill:
    if power == 1:
        return count_fill(pattern_of(graph, 1), most_flops)
    base = predict_fill(graph, 1, most_flops)
    step = pattern_of(graph, 1).astype(np.float32)
    walks = np.ones(len(graph))  # from each node; their number bounds the entries in its row of the power
    for _ in range(power):
        walks = np.minimum(step @ walks, len(graph))
    if math.isinf(base.flops) or not _memory.fits(_FLOATS_PER_PATTERN_ENTRY * walks.sum()):
        return Fill()
    pattern = pattern_of(graph, power)
    # On a mesh, the cuts that split the graph become `power` times as wide, and the work grows as the cube of that.
    # If so much work calls for nested dissection, minimum degree is not tried first.
    is_mesh = pattern.nnz <= 2 * power**2 * step.nnz
    expected = base.flops * power**3
    if is_mesh and expected <= most_flops and _repays_dissection(pattern, _MESH_FLOPS_MARGIN * expected):
        return _within_memory(_dissected(pattern))
    return count_fill(pattern, most_flops)


def count_fill(pattern: sp.csr_array, most_flops: float) -> Fill:
    """As `predict_fill`, for a matrix with this symmetric boolean pattern, in the order of minimum degree."""
    from gpgraph.linalg.ordering import minimum_degree  # numba is slow to import

    return _within_memory(Fill(*minimum_degree(pattern, _most_entries(), most_flops)))


def improved(fill: Fill, pattern: sp.csr_array, single_use: bool) -> Fill:
    """`fill`, or that of nested dissection if it is worth looking for and turns out to be less.

    A `single_use` pattern has one factorisation to repay the search, and not those of a whole fit.
    """
    if fill.dissected or not _repays_dissection(pattern, fill.flops / (_FACTORISATIONS_PER_FIT if single_use else 1)):
        return fill
    return min(fill, _dissected(pattern), key=lambda each: each.flops)


def _most_entries() -> float:
    return _memory.budget() / 8 / _FLOATS_PER_BLOCKED_ENTRY


def _within_memory(fill: Fill) -> Fill:
    return fill if fill.entries <= _most_entries() else Fill()


def _repays_dissection(pattern: sp.csr_array, flops: float) -> bool:
    return flops > _DISSECTION_FLOPS_PER_ENTRY * pattern.nnz + _DISSECTION_FLOPS_PER_ROW * pattern.shape[0]


def _dissected(pattern: sp.csr_array) -> Fill:
    from gpgraph.linalg.ordering import Elimination, nested_dissection

    elimination = Elimination.of(pattern, nested_dissection(pattern))
    counts = elimination.counts.astype(float)
    return Fill(counts.sum(), np.square(counts).sum(), elimination.order, dissected=True)
