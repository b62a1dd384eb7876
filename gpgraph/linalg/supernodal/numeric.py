"""The compiled passes over the supernodes. Each takes a `sequence` of them in which children precede their parents."""

from typing import NamedTuple

import numpy as np

from gpgraph.linalg._compiled import Array, compiled
from gpgraph.linalg.supernodal import blas
from gpgraph.linalg.supernodal.blas import PLAIN, TRANSPOSED, Form, at

_TRIANGLE = 32  # BLAS divides by a triangle far slower than it multiplies, so wide ones are cut into blocks this wide
_STRIP = 96  # of the columns of a product of which only the lower triangle is wanted
# These are NumPy scalars so that `_exchange` is compiled once, and not for each constant.
_ADD = np.bool_(True)
_COPY = np.bool_(False)
_FIRST = np.int64(0)


class Fronts(NamedTuple):
    """The layout of a factor. Each `_starts` array holds, for supernodes 0, 1, ... and the end, where its part begins.

    Attributes:
        first: each supernode's first column, and then the number of columns.
        panel_starts: in the factor's values. A panel is (width + below, width), by columns.
        row_starts: in `rows` and `in_parent`.
        rows: the rows below each supernode.
        in_parent: the places of those rows in the front of the supernode's parent.
        child_starts: in `children`.
        children: the children of each supernode.
        entry_starts: in `entries` and `places`.
        entries: the numbers of the matrix's entries that lie in each supernode's columns.
        places: where those go in the supernode's panel.
    """

    first: Array
    panel_starts: Array
    row_starts: Array
    rows: Array
    in_parent: Array
    child_starts: Array
    children: Array
    entry_starts: Array
    entries: Array
    places: Array


@compiled
def _shape(fronts: Fronts, s: int) -> tuple[int, int]:
    """The number of columns of supernode `s`, and of rows below them."""
    return fronts.first[s + 1] - fronts.first[s], fronts.row_starts[s + 1] - fronts.row_starts[s]


@compiled
def _exchange(
    fronts: Fronts,
    s: int,
    offsets: Array,
    updates: Array,
    block: Array,
    low: int | np.int64,
    high: int,
    step: int,
    add: np.bool_,
) -> None:
    """Add the children's updates to columns low:high of the front, or else copy those columns into them.

    `block` holds those columns from row `low` down, `step` apart.
    """
    for child in fronts.children[fronts.child_starts[s] : fronts.child_starts[s + 1]]:
        places = fronts.in_parent[fronts.row_starts[child] : fronts.row_starts[child + 1]]
        count = np.uint64(len(places))
        for j in range(len(places)):
            if not low <= places[j] < high:
                continue
            own = np.uint64(offsets[child] + j * len(places))
            column = (places[j] - low) * step - low
            # Unsigned indices spare numba its test for negative ones.
            if add:
                for i in range(np.uint64(j), count):
                    block[np.uint64(column + places[i])] += updates[own + i]
            else:
                for i in range(np.uint64(j), count):
                    updates[own + i] = block[np.uint64(column + places[i])]


@compiled
def _divide(form: Form, count: int, width: int, panel: Array, size: int, block: Array, step: int) -> None:
    """B <- B T⁻¹ for a (count, width) `block` and the triangle on top of `panel`, `PLAIN` or `TRANSPOSED`."""
    blocks = (width + _TRIANGLE - 1) // _TRIANGLE
    for k in range(blocks):
        low = _TRIANGLE * (k if form == TRANSPOSED else blocks - 1 - k)
        high = min(low + _TRIANGLE, width)
        part = at(block, low * step)
        known = low if form == TRANSPOSED else width - high
        if known:
            solved = at(block, 0 if form == TRANSPOSED else high * step)
            beside = at(panel, low if form == TRANSPOSED else low * size + high)
            blas.subtract_product(PLAIN, form, count, high - low, known, solved, step, beside, size, 1.0, part, step)
        blas.divide(form, count, high - low, at(panel, low * size + low), size, part, step)


@compiled
def factorise(
    fronts: Fronts, sequence: Array, offsets: Array, updates: Array, matrix: Array, values: Array, pivots: Array
) -> None:
    """Fill in `values` and `pivots` from the `matrix`'s entries, or stop at a pivot that is not positive."""
    status = np.zeros(1, np.int64)
    for s in sequence:
        width, below = _shape(fronts, s)
        size = width + below
        panel = values[fronts.panel_starts[s] : fronts.panel_starts[s + 1]]
        for k in range(len(panel)):
            panel[k] = 0.0
        for k in range(fronts.entry_starts[s], fronts.entry_starts[s + 1]):
            panel[fronts.places[k]] = matrix[fronts.entries[k]]
        _exchange(fronts, s, offsets, updates, panel, _FIRST, width, size, _ADD)
        # The panel is now complete. Factorise it, and leave the update for the parent.
        blas.cholesky(width, at(panel, 0), size, at(status, 0))
        if status[0]:
            return
        for j in range(width):
            pivots[fronts.first[s] + j] = panel[j * size + j] ** 2
        if below:
            update = updates[offsets[s] :]
            _divide(TRANSPOSED, below, width, panel, size, panel[width:], size)
            blas.negated_square(below, width, at(panel, width), size, at(update, 0))
            _exchange(fronts, s, offsets, updates, update, width, size, below, _ADD)


@compiled
def invert(
    fronts: Fronts, sequence: Array, offsets: Array, updates: Array, values: Array, work: Array, inverse: Array
) -> None:
    """Fill in the `inverse` Z at the matrix's entries, from the roots down. `work` holds two of the largest panel.

    With Y = L₂₁ L₁₁⁻¹, a front has Z₂₁ = -Z₂₂ Y and Z₁₁ = (L₁₁ L₁₁ᵀ)⁻¹ - Yᵀ Z₂₁. Its Z₂₂ comes from its parent, in the
    place that its update had.
    """
    for turn in range(len(sequence) - 1, -1, -1):
        s = sequence[turn]
        width, below = _shape(fronts, s)
        size = width + below
        panel = values[fronts.panel_starts[s] : fronts.panel_starts[s + 1]]
        result = work[len(panel) :]
        for k in range(len(panel)):
            work[k] = panel[k]
        for j in range(np.uint64(width)):
            for k in range(j * np.uint64(size), j * np.uint64(size) + np.uint64(width)):
                result[k] = panel[k]
        blas.cholesky_inverse(width, at(result, 0), size)
        if below:
            known = updates[offsets[s] :]
            _divide(PLAIN, below, width, panel, size, work[width:], size)
            blas.negated_symmetric_product(below, width, at(known, 0), at(work, width), size, at(result, width), size)
            for low in range(0, width, _STRIP):
                left = at(work, low * size + width)
                right = at(result, low * size + width)
                strip = at(result, low * size + low)
                rows = width - low
                blas.subtract_product(
                    TRANSPOSED, PLAIN, rows, min(_STRIP, rows), below, left, size, right, size, 1.0, strip, size
                )
            _exchange(fronts, s, offsets, updates, known, width, size, below, _COPY)
        _exchange(fronts, s, offsets, updates, result, _FIRST, width, size, _COPY)
        for k in range(fronts.entry_starts[s], fronts.entry_starts[s + 1]):
            inverse[fronts.entries[k]] = result[fronts.places[k]]


@compiled
def forward_substitute(fronts: Fronts, sequence: Array, values: Array, x: Array, count: int, work: Array) -> None:
    """x <- L⁻¹ x, where flat `x` holds `count` numbers for each row. To BLAS it is the transpose."""
    for s in sequence:
        width, below = _shape(fronts, s)
        size = width + below
        panel = values[fronts.panel_starts[s] :]
        own = x[fronts.first[s] * count :]
        _divide(TRANSPOSED, count, width, panel, size, own, count)
        if not below:
            continue
        blas.subtract_product(
            PLAIN, TRANSPOSED, count, below, width, at(own, 0), count, at(panel, width), size, 0.0, at(work, 0), count
        )
        for i in range(below):
            row = np.uint64(fronts.rows[fronts.row_starts[s] + i] * count)
            for c in range(np.uint64(count)):
                x[row + c] += work[np.uint64(i * count) + c]


@compiled
def back_substitute(fronts: Fronts, sequence: Array, values: Array, x: Array, count: int, work: Array) -> None:
    """x <- L⁻ᵀ x, from the roots down."""
    for turn in range(len(sequence) - 1, -1, -1):
        s = sequence[turn]
        width, below = _shape(fronts, s)
        size = width + below
        panel = values[fronts.panel_starts[s] :]
        own = x[fronts.first[s] * count :]
        for i in range(below):
            row = np.uint64(fronts.rows[fronts.row_starts[s] + i] * count)
            for c in range(np.uint64(count)):
                work[np.uint64(i * count) + c] = x[row + c]
        if below:
            blas.subtract_product(
                PLAIN, PLAIN, count, width, below, at(work, 0), count, at(panel, width), size, 1.0, at(own, 0), count
            )
        _divide(PLAIN, count, width, panel, size, own, count)
