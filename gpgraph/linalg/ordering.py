"""Orders of elimination that keep a sparse factor small: minimum degree, and nested dissection."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from gpgraph.linalg._compiled import Array, compiled
from gpgraph.linalg.analysis import inverse_permutation
from gpgraph.linalg.supernodal import symbolic

_REFINEMENTS = 2  # METIS's passes to improve each cut of the graph; more take longer than they save


@dataclass(frozen=True)
class Elimination:
    """An order of elimination for a symmetric pattern, rearranged so that its tree is in postorder.

    Attributes:
        indptr: with `indices`, both triangles of the pattern, in SciPy's CSR form.
        indices: the column of each entry.
        order: (size,) the row that is eliminated at each step.
        parent: (size,) the elimination tree, by steps.
        counts: (size,) the entries below the diagonal in each column of the factor.
    """

    indptr: np.ndarray
    indices: np.ndarray
    order: np.ndarray
    parent: np.ndarray
    counts: np.ndarray

    @staticmethod
    def of(pattern: sp.csr_array, order: np.ndarray) -> "Elimination":
        """Analyse `pattern` in this order."""
        indptr = pattern.indptr.astype(np.int64)
        indices = pattern.indices.astype(np.int32, copy=False)
        parent = symbolic.elimination_tree(indptr, indices, order, inverse_permutation(order))
        number = symbolic.postorder(parent)[0]
        earlier = inverse_permutation(number)
        order = order[earlier]
        parent = np.append(number, -1)[parent[earlier]]
        counts = symbolic.column_counts(indptr, indices, order, inverse_permutation(order), parent)
        return Elimination(indptr, indices, order, parent, counts)


def _without_full_rows(pattern: sp.csr_array) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
    """Set aside the nearly full rows, which go last in any good order.

    Returns:
        The pattern of the other rows without its diagonal, the numbers of those rows, and the numbers of the full ones.
    """
    is_full = np.diff(pattern.indptr) > 10 * math.sqrt(pattern.shape[0]) + 16  # as in Amestoy, Davis and Duff (1996)
    rest = np.flatnonzero(~is_full)
    if is_full.any():
        pattern = pattern[rest][:, rest]
    return sp.csr_array(pattern > sp.eye_array(len(rest), dtype=bool, format="csr")), rest, np.flatnonzero(is_full)


def nested_dissection(pattern: sp.csr_array) -> np.ndarray:
    """METIS's order (Karypis and Kumar, 1998) for a symmetric boolean pattern. It is seeded, so always the same."""
    import pymetis

    links, rest, full = _without_full_rows(pattern)
    if not links.nnz:
        return np.append(rest, full)
    kind = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(links.indptr.astype(kind), links.indices.astype(kind))
    order = pymetis.nested_dissection(adjacency, options=pymetis.Options(seed=0, niter=_REFINEMENTS))[0]
    return np.append(rest[np.asarray(order)], full)


def minimum_degree(pattern: sp.csr_array, most_entries: float, most_flops: float) -> tuple[float, float, np.ndarray]:
    """The entries and flops of the factor of a symmetric boolean pattern, and the order that gives them.

    Past either limit it gives up: both counts are then infinite, and the order means nothing.
    """
    links, rest, full = _without_full_rows(pattern)
    order = np.zeros(len(rest), dtype=np.int64)
    indptr = links.indptr.astype(np.int64)
    entries, flops = _minimum_degree(indptr, links.indices.astype(np.int32), most_entries, float(most_flops), order)
    if len(full):  # each adds at most one entry to every column
        flops += 2 * len(full) * entries + len(rest) * len(full) ** 2 + len(full) ** 3 / 3
        entries += len(rest) * len(full) + len(full) ** 2 / 2
    return entries, flops, np.append(rest[order], full)


@compiled
def _minimum_degree(
    indptr: Array, indices: Array, most_entries: float, most_flops: float, order: Array
) -> tuple[float, float]:
    """Approximate minimum degree on the quotient graph (Amestoy, Davis and Duff, 1996). It fills in `order`.

    It needs little memory and can give up early, which the orderings inside the factorisation libraries cannot.

    Each step eliminates a node with the fewest neighbours, the pivot. That joins all of its neighbours to each other.
    The new edges are not stored one by one: the neighbours are recorded as a clique, under the pivot's number.
    """
    n = len(indptr) - 1
    lists = indices.copy()  # per node: first its cliques, then its remaining neighbours
    length = (indptr[1:] - indptr[:-1]).astype(np.int32)  # of each node's list
    cliques = np.zeros(n, np.int32)  # how many items of each node's list are cliques
    pool = np.empty(len(indices) + 2 * n, np.int32)  # the members of all the cliques
    used = 0
    start = np.zeros(n, np.int64)  # of each clique in the pool
    size = np.zeros(n, np.int32)  # of each clique
    inside = np.full(n, -1, np.int32)  # the last pivot whose clique each node was in
    seen = np.full(n, -1, np.int32)  # the last pivot for which each clique's `outside` was counted
    outside = np.zeros(n, np.int32)  # the members of a clique, or the neighbours of a node, outside the pivot's clique
    # Nodes wait in a doubly linked list per degree; entry n + d is the head of list d.
    after = np.full(2 * n + 1, -1, np.int32)
    before = np.empty(n + 1, np.int32)
    for i in range(n):
        _enqueue(after, before, i, n + length[i])
    entries = 0.0
    flops = 0.0
    degree = 0
    left = n
    while left:
        while after[n + degree] < 0:
            degree += 1
        pivot = after[n + degree]
        _dequeue(after, before, pivot)
        order[n - left] = pivot
        left -= 1
        if used + n > len(pool):
            pool = np.concatenate((pool, np.empty(len(pool), np.int32)))
        # The pivot's clique is the union of its neighbours and of the cliques that it was in, which it replaces.
        start[pivot] = used
        inside[pivot] = pivot
        for k in range(length[pivot]):
            item = lists[indptr[pivot] + k]
            for p in range(size[item] if k < cliques[pivot] else 1):
                i = pool[start[item] + p] if k < cliques[pivot] else item
                if inside[i] != pivot:
                    inside[i] = pivot
                    pool[used] = i
                    used += 1
            size[item] = 0
        count = used - start[pivot]
        if entries + count**2 / 2 > most_entries or flops + count**3 / 3 > most_flops:
            return np.inf, np.inf
        # Count the members of each other clique that lie outside the new one.
        for p in range(start[pivot], used):
            for k in range(cliques[pool[p]]):
                item = lists[indptr[pool[p]] + k]
                outside[item] = (outside[item] if seen[item] == pivot else size[item]) - 1
                seen[item] = pivot
        # From each member's list, drop what the new clique covers, and add that clique.
        for p in range(start[pivot], used):
            i = pool[p]
            base = indptr[i]
            kept = 0
            kept_cliques = 0
            reach = 0
            for k in range(length[i]):
                item = lists[base + k]
                gain = outside[item] if k < cliques[i] else int(inside[item] != pivot)
                if gain > 0:
                    lists[base + kept] = item
                    kept += 1
                    kept_cliques += k < cliques[i]
                    reach += gain
            lists[base + kept] = lists[base + kept_cliques]
            lists[base + kept_cliques] = pivot
            length[i] = kept + 1
            cliques[i] = kept_cliques + 1
            _dequeue(after, before, i)
            if reach:  # otherwise the node's neighbours are the pivot's, and it goes with the pivot
                pool[start[pivot] + size[pivot]] = i
                size[pivot] += 1
                outside[i] = reach
            else:
                order[n - left] = i
                left -= 1
        used = start[pivot] + size[pivot]
        for column in range(size[pivot], count + 1):
            entries += column
            flops += float(column) ** 2
        # Queue the members again, by an upper bound on their new degrees.
        for p in range(start[pivot], used):
            bound = min(outside[pool[p]] + size[pivot], left) - 1
            _enqueue(after, before, pool[p], n + bound)
            degree = min(degree, bound)
    return entries, flops


@compiled
def _enqueue(after: Array, before: Array, node: int, head: int) -> None:
    after[node] = after[head]
    before[node] = head
    before[after[head]] = node
    after[head] = node


@compiled
def _dequeue(after: Array, before: Array, node: int) -> None:
    after[before[node]] = after[node]
    before[after[node]] = before[node]
