"""What a sparse factorisation would cost, predicted before any of it is allocated."""

import math
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from gpgraph import _memory
from gpgraph.graphs import Graph

FLOATS_PER_ENTRY = 10  # the library's factor, its copy, the selected inverse and their index arrays

BLOCKED_FLOPS = 5e9
_SECONDS_PER_ENTRY = 2e-8


@dataclass(frozen=True)
class Fill:
    """Entries and flops of one factorisation; infinite where the prediction was abandoned."""

    entries: float
    flops: float

    @property
    def library(self) -> str:
        """CHOLMOD's dense blocks pay off once columns are long; qdldl is the faster on short ones."""
        return "cholmod" if has_cholmod() and self.flops > max(2e8, 150 * self.entries) else "qdldl"

    @property
    def seconds(self) -> float:
        """Roughly how long one factorisation takes."""
        return self.flops / BLOCKED_FLOPS + self.entries * _SECONDS_PER_ENTRY


def has_cholmod() -> bool:
    return find_spec("sksparse") is not None


def local_order(graph: Graph) -> np.ndarray:
    """An order that keeps neighbours close in memory. Every sparse routine runs faster in it."""
    return graph.cached("order", lambda: reverse_cuthill_mckee(sp.csr_matrix(graph.adjacency), symmetric_mode=True))


def reordered(graph: Graph, matrix: Any) -> sp.csr_array:
    order = local_order(graph)
    return sp.csr_array(matrix[order][:, order])


def pattern_of(graph: Graph, power: int) -> sp.csr_array:
    """The pattern of (I + L)^power, in `local_order`."""
    step = graph.cached("step", lambda: reordered(graph, graph.adjacency + sp.eye_array(len(graph))).astype(bool))
    return step if power == 1 else pattern_of(graph, power - 1) @ step


def predict_fill(graph: Graph, power: int, most_flops: float = math.inf) -> Fill:
    """The cost of factorising a polynomial of the Laplacian of degree `power`, if it fits memory and `most_flops`."""
    known: dict[str, Any] = graph.cached(
        ("fill", power, _memory.budget()), lambda: {"limit": -1.0, "fill": Fill(math.inf, math.inf)}
    )
    if math.isinf(known["fill"].flops) and most_flops > known["limit"]:
        known.update(limit=most_flops, fill=_count(graph, power, most_flops))
    return known["fill"] if known["fill"].flops <= most_flops else Fill(math.inf, math.inf)


def is_affordable(graph: Graph, power: int, most_flops: float) -> bool:
    return math.isfinite(predict_fill(graph, power, most_flops).flops)


def _count(graph: Graph, power: int, most_flops: float) -> Fill:
    n, most_entries = len(graph), _memory.budget() / 8 / FLOATS_PER_ENTRY
    step, walks = pattern_of(graph, 1).astype(np.float32), np.ones(n)
    for _ in range(power):
        walks = np.minimum(step @ walks, n)
    if walks.sum() > 6 * most_entries:  # not even the pattern can safely be formed
        return Fill(math.inf, math.inf)
    return count_fill(pattern_of(graph, power), most_flops)


def count_fill(pattern: sp.csr_array, most_flops: float) -> Fill:
    """The cost of factorising a matrix with this symmetric boolean pattern, if it fits memory and `most_flops`."""
    from gpgraph.linalg._compiled import minimum_degree_cost

    n = pattern.shape[0]
    most_entries = _memory.budget() / 8 / FLOATS_PER_ENTRY
    # Orderings put nearly full rows last, where each adds at most one entry to every column.
    sparse = np.flatnonzero(np.diff(pattern.indptr) <= 10 * math.sqrt(n) + 16)
    if full := n - len(sparse):
        pattern = pattern[sparse][:, sparse]
    pattern = sp.csr_array(pattern > sp.eye_array(len(sparse), dtype=bool, format="csr"))
    indptr, indices = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32)
    entries, flops = minimum_degree_cost(indptr, indices, most_entries, float(most_flops))
    flops += 2 * full * entries + len(sparse) * full**2 + full**3 / 3 if full else 0
    entries += len(sparse) * full + full**2 / 2
    return Fill(entries, flops) if entries <= most_entries else Fill(math.inf, math.inf)
