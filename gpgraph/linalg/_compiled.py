"""The inner loops that no library offers, compiled by numba on first use and cached on disk.

A factor is P = (I + L) D (I + L)ᵀ with L strictly lower triangular, in CSC form with sorted rows.
"""

from typing import TypeVar

import numpy as np
from numba import njit

Array = np.ndarray
Function = TypeVar("Function")


def compiled(function: Function) -> Function:
    """Compile on first use, with a cache on disk and without Python's lock."""
    options = {"nogil": True, "fastmath": {"reassoc", "contract"}}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:  # there is no folder to cache in
        return njit(**options)(function)


@compiled
def forward_substitute(indptr: Array, indices: Array, data: Array, x: Array) -> None:
    """x <- (I + L)⁻¹ x."""
    for j in range(len(indptr) - 1):
        for p in range(indptr[j], indptr[j + 1]):
            i = indices[p]
            value = data[p]
            for c in range(x.shape[1]):
                x[i, c] -= value * x[j, c]


@compiled
def back_substitute(indptr: Array, indices: Array, data: Array, divisors: Array, x: Array) -> None:
    """x <- (I + L)⁻ᵀ diag(divisors)⁻¹ x."""
    for j in range(len(indptr) - 2, -1, -1):
        for c in range(x.shape[1]):
            x[j, c] /= divisors[j]
        for p in range(indptr[j], indptr[j + 1]):
            i = indices[p]
            value = data[p]
            for c in range(x.shape[1]):
                x[j, c] -= value * x[i, c]


@compiled
def chebyshev_step(indptr: Array, indices: Array, data: Array, current: Array, previous: Array) -> None:
    """previous <- A current - previous, for CSR A, in one pass over memory."""
    total = np.empty(current.shape[1])
    for i in range(len(indptr) - 1):
        total[:] = 0.0
        for p in range(indptr[i], indptr[i + 1]):
            j = indices[p]
            value = data[p]
            for c in range(len(total)):
                total[c] += value * current[j, c]
        for c in range(len(total)):
            previous[i, c] = total[c] - previous[i, c]


@compiled
def add_scaled(total: Array, weight: float, term: Array) -> None:
    """total <- total + weight · term."""
    for i in range(len(total)):
        total[i] += weight * term[i]


@compiled
def locate(indptr: Array, indices: Array, rows: Array, cols: Array) -> Array:
    """Where each entry of a symmetric matrix sits in the array that holds L's data followed by the diagonal."""
    found = np.empty(len(rows), np.int64)
    for k in range(len(rows)):
        i = max(rows[k], cols[k])
        j = min(rows[k], cols[k])
        found[k] = len(indices) + j if i == j else indptr[j] + np.searchsorted(indices[indptr[j] : indptr[j + 1]], i)
    return found


@compiled
def find_entries(indptr: Array, indices: Array, rows: Array, cols: Array) -> Array:
    """Where each entry of a symmetric matrix sits in its upper triangle, stored by columns; -1 if it is absent."""
    found = np.empty(len(rows), np.int64)
    for k in range(len(rows)):
        row = min(rows[k], cols[k])
        col = max(rows[k], cols[k])
        low = indptr[col]
        high = indptr[col + 1] - 1
        while low < high:  # a binary search of the column
            middle = (low + high) // 2
            if indices[middle] < row:
                low = middle + 1
            else:
                high = middle
        found[k] = low if indices[low] == row else -1
    return found


@compiled
def entry_products(indptr: Array, indices: Array, order: Array, left: Array, right: Array) -> Array:
    """The product left rightᵀ, only at the entries of a pattern. Row i of the pattern is row order[i] of both."""
    products = np.empty(len(indices))
    for col in range(len(order)):
        j = order[col]
        for p in range(indptr[col], indptr[col + 1]):
            i = order[indices[p]]
            total = 0.0
            for c in range(left.shape[1]):
                total += left[i, c] * right[j, c]
            products[p] = total
    return products


@compiled
def plan_fronts(indptr: Array, indices: Array) -> tuple[Array, Array, int, int]:
    """Group columns that share a pattern into supernodes, and order them from the roots of their tree down.

    A supernode's front is the dense block of P⁻¹ on its columns and the rows below them. Fronts wait on a stack until
    their children have read them.

    Returns:
        plan: a row for each supernode, with its first column, its width, the offset and the size of its parent's front
            on the stack, and its own offset there, or -1 if it has no children.
        relative: the place of each supernode's rows within its parent's front.
        stack: the size of the stack.
        largest: the number of rows of the largest front.
    """
    n = len(indptr) - 1
    counts = indptr[1:] - indptr[:-1]
    first = np.empty(n + 1, np.int64)
    owner = np.empty(n, np.int64)
    total = 0
    # A column starts a new supernode unless the one before it has the same rows, and this column's own.
    for j in range(n):
        if j == 0 or counts[j - 1] != counts[j] + 1 or indices[indptr[j - 1]] != j:
            first[total] = j
            total += 1
        owner[j] = total - 1
    first[total] = n
    parent = np.full(total, -1)
    child = np.full(total, -1)
    sibling = np.full(total, -1)
    pending = np.empty(total, np.int64)
    depth = 0
    below = 0
    # Build the tree. The roots are the first to be visited.
    for s in range(total):
        last = first[s + 1] - 1
        below += counts[last]
        if counts[last] == 0:
            pending[depth] = s
            depth += 1
        else:
            parent[s] = owner[indices[indptr[last]]]
            sibling[s] = child[parent[s]]
            child[parent[s]] = s
    plan = np.zeros((total, 5), np.int64)
    offset = np.zeros(total, np.int64)
    relative = np.empty(below, np.int32)
    stack = 0
    largest = 0
    written = 0
    # Visit the tree depth first.
    for step in range(total):
        depth -= 1
        s = pending[depth]
        size = counts[first[s]] + 1
        up = parent[s]
        plan[step, 0] = first[s]
        plan[step, 1] = first[s + 1] - first[s]
        if up >= 0:
            head = first[up]
            plan[step, 2] = offset[up]
            plan[step, 3] = counts[head] + 1
            # The child that is visited last takes over its parent's space.
            offset[s] = offset[up] + (0 if child[up] == s else plan[step, 3] ** 2)
            rows = indices[indptr[head] : indptr[head + 1]]
            for p in range(indptr[first[s + 1] - 1], indptr[first[s + 1]]):
                relative[written] = 0 if indices[p] == head else 1 + np.searchsorted(rows, indices[p])
                written += 1
        plan[step, 4] = offset[s] if child[s] >= 0 else -1
        stack = max(stack, plan[step, 4] + size * size)
        largest = max(largest, size)
        s = child[s]
        while s >= 0:
            pending[depth] = s
            depth += 1
            s = sibling[s]
    return plan, relative, stack, largest


@compiled
def selected_inverse(
    indptr: Array, data: Array, pivots: Array, plan: Array, relative: Array, stack_size: int, largest: int
) -> Array:
    """P⁻¹ on the pattern of L, followed by its diagonal.

    Each front is gathered from its parent's, so the inner loops are dense and search no index list.
    """
    result = np.empty(len(data) + len(pivots))
    stack = np.empty(stack_size)
    work = np.empty(largest * largest)
    read = 0
    for step in range(len(plan)):
        first = plan[step, 0]
        width = plan[step, 1]
        source = plan[step, 2]
        stride = plan[step, 3]
        target = plan[step, 4]
        size = indptr[first + 1] - indptr[first] + 1
        below = size - width
        # Copy the part of the front below the supernode from the parent's front.
        for a in range(below):
            row = np.uint64(source + relative[read + a] * stride)
            into = np.uint64((width + a) * size + width)
            for b in range(below):  # unsigned indices spare numba its test for negative ones, and vectorise
                work[into + np.uint64(b)] = stack[row + np.uint64(relative[np.uint64(read + b)])]
        read += below
        # Takahashi's recurrence gives the supernode's own columns, from the last to the first.
        for j in range(width - 1, -1, -1):
            column = np.uint64(indptr[first + j])
            length = size - j - 1
            diagonal = 1.0 / pivots[first + j]
            for a in range(length):
                row = np.uint64((j + 1 + a) * size + j + 1)
                total = 0.0
                for b in range(length):
                    total -= work[row + np.uint64(b)] * data[column + np.uint64(b)]
                work[(j + 1 + a) * size + j] = work[j * size + j + 1 + a] = total
                diagonal -= total * data[column + np.uint64(a)]
            work[j * size + j] = diagonal
        # Store those columns, and keep the whole front if there are children to read it.
        for j in range(width):
            result[len(data) + first + j] = work[j * size + j]
            for a in range(size - j - 1):
                result[np.uint64(indptr[first + j] + a)] = work[np.uint64(j * size + j + 1 + a)]
        if target >= 0:
            for a in range(size * size):
                stack[np.uint64(target + a)] = work[np.uint64(a)]
    return result
