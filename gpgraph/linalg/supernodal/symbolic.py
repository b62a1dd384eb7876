"""From a pattern and an order of elimination to the supernodes of its factor.

A symmetric pattern is given by `indptr` and `indices` for both triangles. `order` holds the row that is eliminated at
each step, and `step` is its inverse. Columns of the factor are numbered by step, and a root's parent is -1.
"""

import numpy as np

from gpgraph.linalg._compiled import Array, compiled

# A supernode joins its parent if the zeros that this stores cost less than a front of its own would. They may be this
# share of the joined panel's entries, plus as many as take the time of the calls to BLAS that are saved.
_ZERO_SHARE = 0.05
_FREE_ZEROS = 100


@compiled
def elimination_tree(indptr: Array, indices: Array, order: Array, step: Array) -> Array:
    """Each column's parent, which is the first row below its diagonal in the factor (Liu, 1986)."""
    parent = np.empty(len(order), np.int64)
    ancestor = np.empty(len(order), np.int64)
    for column in range(len(order)):
        parent[column] = ancestor[column] = -1
        for p in range(indptr[order[column]], indptr[order[column] + 1]):
            earlier = step[indices[p]]
            while 0 <= earlier < column:
                following = ancestor[earlier]
                ancestor[earlier] = column
                if following < 0:
                    parent[earlier] = column
                earlier = following
    return parent


@compiled
def postorder(parent: Array) -> tuple[Array, Array]:
    """A number for each column such that each subtree is a run that ends at its root, and the size of each subtree."""
    size = np.ones(len(parent), np.int64)
    for column in range(len(parent)):
        if parent[column] >= 0:
            size[parent[column]] += size[column]
    number = np.empty(len(parent), np.int64)
    free = np.empty(len(parent) + 1, np.int64)  # the highest number not yet given out in each subtree; last, in all
    free[-1] = len(parent) - 1
    for column in range(len(parent) - 1, -1, -1):
        number[column] = free[parent[column]]
        free[parent[column]] -= size[column]
        free[column] = number[column] - 1
    return number, size


@compiled
def column_counts(indptr: Array, indices: Array, order: Array, step: Array, parent: Array) -> Array:
    """The entries below the diagonal in each column of the factor, for a tree in postorder (Gilbert et al., 1994).

    A row's entries lie on the paths from its entries in the matrix up to its diagonal. Each such path adds one where it
    starts, and takes one away where it joins the path before it, so that sums over subtrees are the counts.
    """
    n = len(order)
    counts = np.zeros(n, np.int64)
    previous = np.full(n, -1, np.int64)  # the last column in which each row had an entry of the matrix
    ancestor = np.arange(n)
    for column in range(n):
        for p in range(indptr[order[column]], indptr[order[column] + 1]):
            row = step[indices[p]]
            if row <= column:
                continue
            junction = row if previous[row] < 0 else previous[row]
            while ancestor[junction] != junction:
                ancestor[junction] = ancestor[ancestor[junction]]
                junction = ancestor[junction]
            counts[column] += 1
            counts[junction] -= 1
            previous[row] = column
        if parent[column] >= 0:
            ancestor[column] = parent[column]
    for column in range(n):
        if parent[column] >= 0:
            counts[parent[column]] += counts[column]
    return counts


@compiled
def last_columns(parent: Array, counts: Array) -> Array:
    """The last column of the supernode to which each column belongs, for a tree in postorder."""
    n = len(parent)
    last = np.arange(n)
    width = np.ones(n, np.int64)
    for column in range(n - 1, -1, -1):  # first the chains of columns that have one pattern
        up = parent[column]
        if up >= 0 and counts[column] == counts[last[up]] + width[last[up]]:
            last[column] = last[up]
            width[last[up]] += 1
    zeros = np.zeros(n, np.int64)
    joins = np.arange(n)
    for column in range(n):
        if last[column] != column or parent[column] < 0:
            continue
        up = last[parent[column]]
        added = width[column] * (width[up] + counts[up] - counts[column])
        joined = width[column] + width[up]
        allowed = _ZERO_SHARE * joined * (joined / 2 + counts[up]) + _FREE_ZEROS
        if zeros[column] + zeros[up] + added <= allowed:
            joins[column] = up
            width[up] = joined
            zeros[up] += zeros[column] + added
    for column in range(n - 1, -1, -1):
        joins[column] = joins[joins[last[column]]]
    return joins


@compiled
def front_rows(
    indptr: Array,
    indices: Array,
    order: Array,
    step: Array,
    first: Array,
    owner: Array,
    parent: Array,
    row_starts: Array,
) -> tuple[Array, Array]:
    """The rows below each supernode, in rising order, and where each is in the front of the supernode's parent.

    Supernode s has the columns first[s]:first[s + 1], `owner` gives each column's supernode, `parent` is the tree of
    supernodes, and the results for s are at row_starts[s]:row_starts[s + 1].
    """
    rows = np.empty(row_starts[-1], np.int32)
    in_parent = np.empty(row_starts[-1], np.int32)
    filled = row_starts[:-1].copy()
    latest = np.full(len(parent), -1, np.int64)
    for row in range(len(order)):
        for p in range(indptr[order[row]], indptr[order[row] + 1]):
            s = owner[step[indices[p]]]
            while s < owner[row] and latest[s] != row:
                up = parent[s]
                latest[s] = row
                rows[filled[s]] = row
                if up == owner[row]:
                    in_parent[filled[s]] = row - first[up]
                else:
                    in_parent[filled[s]] = first[up + 1] - first[up] + filled[up] - row_starts[up] - (latest[up] == row)
                filled[s] += 1
                s = up
    return rows, in_parent


@compiled
def place_entries(
    indptr: Array, indices: Array, step: Array, first: Array, owner: Array, row_starts: Array, rows: Array
) -> tuple[Array, Array, Array]:
    """One triangle's entries, grouped by supernode: the groups' starts, the entries, and their places in a panel."""
    starts = np.zeros(len(first), np.int64)
    for j in range(len(step)):
        for p in range(indptr[j], indptr[j + 1]):
            starts[owner[min(step[j], step[indices[p]])] + 1] += 1
    for s in range(len(first) - 1):
        starts[s + 1] += starts[s]
    filled = starts.copy()
    entries = np.empty(len(indices), np.int64)
    places = np.empty(len(indices), np.int64)
    for j in range(len(step)):
        for p in range(indptr[j], indptr[j + 1]):
            column = min(step[j], step[indices[p]])
            k = filled[owner[column]]
            filled[owner[column]] += 1
            entries[k] = p
            places[k] = column << 32 | max(step[j], step[indices[p]])  # until the loop below
    in_front = np.empty(len(step), np.int64)
    for s in range(len(first) - 1):
        width = first[s + 1] - first[s]
        size = width + row_starts[s + 1] - row_starts[s]
        for k in range(size):
            in_front[first[s] + k if k < width else rows[row_starts[s] + k - width]] = k
        for k in range(starts[s], starts[s + 1]):
            places[k] = in_front[places[k] >> 32] * size + in_front[places[k] & 0xFFFFFFFF]
    return starts, entries, places


@compiled
def stack_updates(sequence: Array, parent: Array, below: Array, start: int, offsets: Array) -> int:
    """Give the update of each supernode in `sequence` an offset in a workspace, from `start` on; return the end.

    An update lives from its supernode's turn to its parent's. Odd and even generations have a stack each, so a
    supernode can write its own update while it reads those of its children.
    """
    side = np.zeros(len(parent) + 1, np.int64)
    for s in range(len(parent) - 1, -1, -1):
        side[s] = 1 - side[parent[s]]
    top = np.zeros(2, np.int64)
    highest = np.zeros(2, np.int64)
    of_children = np.zeros(len(parent) + 1, np.int64)
    for s in sequence:
        offsets[s] = top[side[s]]
        top[side[s]] += below[s] ** 2
        highest[side[s]] = max(highest[side[s]], top[side[s]])
        of_children[parent[s]] += below[s] ** 2
        top[1 - side[s]] -= of_children[s]
    for s in sequence:
        offsets[s] += start + side[s] * highest[0]
    return start + highest[0] + highest[1]
