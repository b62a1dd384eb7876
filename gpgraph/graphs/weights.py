"""From a list of edges to a matrix of weights. Parallel edges, distances and zeros mean the same for every source."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from gpgraph.errors import GPGraphWarning, InputError, counted, listing

_TIGHTEST = 1000  # no edge counts as more than this many times shorter than the median, so weights stay finite


def _warn(message: str) -> None:
    warnings.warn(message, GPGraphWarning, stacklevel=4)


def from_edges(
    labels: pd.Index, rows: np.ndarray, cols: np.ndarray, weights: ArrayLike | None
) -> scipy.sparse.csr_array:
    """Weights from row to column. Repeated pairs add their weights, or count once without any. Loops are dropped.

    Args:
        labels: the n nodes.
        rows: (edges,) the position of each edge's source.
        cols: (edges,) the position of its target.
        weights: (edges,) finite numbers that are not negative, or None.

    Returns:
        An (n, n) matrix.
    """
    values = np.ones(len(rows)) if weights is None else _checked(labels, rows, cols, weights, "weight")
    keep = (rows != cols) & (values > 0)
    matrix = scipy.sparse.csr_array((values[keep], (rows[keep], cols[keep])), shape=(len(labels), len(labels)))
    if not np.isfinite(matrix.data).all():
        raise InputError("The weights of repeated edges add up to infinity: scale them down.")
    if weights is None:
        matrix.data[:] = 1.0
    return matrix


def from_distances(
    labels: pd.Index, rows: np.ndarray, cols: np.ndarray, distances: ArrayLike
) -> scipy.sparse.csr_array:
    """Weights of 1 / distance. Of repeated pairs, the shortest counts.

    Args:
        labels: the n nodes.
        rows: (edges,) the position of each edge's source.
        cols: (edges,) the position of its target.
        distances: (edges,) lengths, which may be zero or missing: see `usable_lengths`.

    Returns:
        An (n, n) matrix.
    """
    lengths = usable_lengths(_checked(labels, rows, cols, distances, "distance"), "The graph", rows != cols)
    pairs = rows.astype(np.int64) * len(labels) + cols
    shortest = pd.Series(lengths).groupby(pairs).min()
    rows, cols = np.divmod(shortest.index.to_numpy(), len(labels))
    with np.errstate(over="ignore"):  # an infinite weight is refused
        return from_edges(labels, rows, cols, 1 / shortest.to_numpy())


def usable_lengths(lengths: np.ndarray, source: object, reported: np.ndarray | bool = True) -> np.ndarray:
    """Lengths that are all positive: a missing one becomes the median, and none is below a thousandth of it.

    Args:
        lengths: (edges,) numbers that are not negative, or NaN.
        source: what to call the edges' origin in a warning.
        reported: (edges,) whether a warning counts the edge. Loops, which are dropped later, need none.

    Returns:
        (edges,) lengths.
    """
    blank = np.isnan(lengths)
    if len(lengths) and blank.all():
        raise InputError(f"{source} has no length for any edge: fill them in, or use no distances.")
    positive = lengths[lengths > 0]
    median = np.median(positive) if len(positive) else float(_TIGHTEST)  # if all are 0, all become 1
    shortest = median / _TIGHTEST
    blanks = (blank & reported).sum()
    if blanks:
        _warn(f"{source} has {counted(blanks, 'edge')} with a blank length, given the median, {median:g}.")
    zeros = ((lengths == 0) & reported).sum()
    if zeros:
        _warn(f"{source} has {counted(zeros, 'edge')} of length 0, joined tightly, as if of {shortest:g}.")
    return np.maximum(np.where(blank, median, lengths), shortest)


def clusters(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(count,) the connected component of each item, where item `first[k]` is linked to item `second[k]`."""
    links = scipy.sparse.coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return scipy.sparse.csgraph.connected_components(links, directed=False)[1].astype(np.int64)


def count_components(size: int, rows: np.ndarray, cols: np.ndarray) -> int:
    """The number of connected components of `size` nodes, when each of `rows` is joined to the same entry of `cols`."""
    return int(clusters(size, rows, cols).max(initial=-1)) + 1


def _checked(labels: pd.Index, rows: np.ndarray, cols: np.ndarray, given: ArrayLike, noun: str) -> np.ndarray:
    """The weights or distances as floats. A negative or infinite one is refused, and so is a missing weight."""
    cells = pd.Series(given)
    if cells.dtype.kind in "cmM":
        raise InputError(f"Edge {noun}s must be real numbers, not {cells.dtype}.")
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
    bad = ~np.isfinite(values) | (values < 0)
    if noun == "distance":
        bad &= cells.notna().to_numpy()
    if bad.any():
        k = int(bad.argmax())
        raise InputError(
            f"The edge ({listing([labels[rows[k]], labels[cols[k]]])}) has the {noun} {listing([cells.iloc[k]])}: "
            f"{noun}s must be finite and not negative."
        )
    return values
