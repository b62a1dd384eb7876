"""The exact distribution of a table's gaps under an autoregression, given its readings.

The precision of the gaps is banded in time. It is factorised a few rows at a time, so the cost is linear in the number
of rows and cubic in the number of gaps per row. The backward pass gives means, draws, and variances by the recurrences
of Takahashi, Fagan and Chen (1973).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from gpgraph.errors import NumericalError
from gpgraph.models.histories.autoregression import Autoregression, depths

_GROUP = 40  # at least this many gaps are eliminated together: with fewer, Python costs more than the arithmetic


@dataclass(frozen=True)
class Series:
    """A standardised table, as the autoregression sees it.

    Attributes:
        values: (times, nodes), with NaN in the gaps.
        volatility: (times,), the factor on the standard deviation of each row's innovations.
        first: (times,), True at the first row of each span.
    """

    values: np.ndarray
    volatility: np.ndarray
    first: np.ndarray

    def rows(self, rows: slice) -> "Series":
        """The given consecutive rows."""
        return Series(self.values[rows], self.volatility[rows], self.first[rows])

    def columns(self, nodes: np.ndarray) -> "Series":
        """The columns at the given positions."""
        return Series(self.values[:, nodes], self.volatility, self.first)


@dataclass(frozen=True)
class Conditional:
    """A table given its readings.

    Attributes:
        mean: (times, nodes); the reading where there is one.
        variance: (times, nodes), 0 at readings; all 0 if it was not asked for.
        deviations: (draws, times, nodes), joint draws less the mean.
    """

    mean: np.ndarray
    variance: np.ndarray
    deviations: np.ndarray


@dataclass(frozen=True)
class _Group:
    """Consecutive gaps x, given the later gaps u that share an equation with them.

    x = offset - gain u + inverse_rootᵀ ε, where ε is standard normal.
    """

    gaps: slice
    offset: np.ndarray
    gain: np.ndarray
    inverse_root: np.ndarray


def condition(
    model: Autoregression, series: Series, noise: np.ndarray | None = None, variances: bool = True
) -> Conditional:
    """Condition the process on the readings.

    Args:
        model: the process.
        series: the readings.
        noise: (draws, times, nodes) standard normal numbers, of which those in the gaps are used; None for no draws.
        variances: whether to compute variances, which adds about half to the cost.

    Returns:
        The mean, variance and draws of every cell.
    """
    missing = np.isnan(series.values)
    noise = np.empty((0, *missing.shape)) if noise is None else noise
    groups = _eliminate(model, series)
    solution = _substitute(groups, noise[:, missing].T)
    mean = series.values.copy()
    mean[missing] = solution[:, 0]
    deviations = np.zeros(noise.shape)
    deviations[:, missing] = solution[:, 1:].T
    variance = np.zeros(missing.shape)
    if variances:
        variance[missing] = _variances(groups, len(solution))
    return Conditional(mean, variance, deviations)


def last_rows(model: Autoregression, series: Series) -> tuple[np.ndarray, np.ndarray]:
    """The joint distribution of the rows from which a forecast starts.

    Args:
        model: the process.
        series: the readings.

    Returns:
        The (order, nodes) mean of the last rows, oldest first, and a (gaps in them, order, nodes) root of their
        covariance.
    """
    times = len(series.values)
    depth = depths(series.first, model.order - 1)[-1]
    missing = np.isnan(series.values[times - 1 - depth :])
    count = int(missing.sum())
    total = int(np.isnan(series.values).sum())
    groups = [group for group in _eliminate(model, series) if group.gaps.stop > total - count]
    skipped = groups[0].gaps.start if groups else total
    # A unit of noise at each gap of the last rows gives one column of the root.
    noise = np.eye(total - skipped, count, k=count - total + skipped)
    solution = _substitute(groups, noise, skipped)[len(noise) - count :]
    mean = series.values[times - 1 - depth :].copy()
    mean[missing] = solution[:, 0]
    root = np.zeros((count, *missing.shape))
    root[:, missing] = solution[:, 1:].T
    rows = np.maximum(np.arange(depth + 1 - model.order, depth + 1), 0)
    return mean[rows], root[:, rows]


class RowCosts(NamedTuple):
    """For each row, about how many numbers `condition` stores, and how many operations it takes: (times,) each."""

    floats: np.ndarray
    operations: np.ndarray


def row_costs(missing: np.ndarray, order: int) -> RowCosts:
    """The costs of a table whose gaps are the (times, nodes) mask `missing`, under so many lags."""
    gaps = missing.sum(axis=1).astype(float)
    nodes = missing.shape[1]
    front = np.convolve(gaps, np.ones(order + 1))[: len(gaps)]  # the gaps in one row's equation
    return RowCosts(gaps * (front + _GROUP), 12 * nodes**2 + (gaps + 30) * front**2)


def _equations(model: Autoregression) -> np.ndarray:
    """For each depth, the precision that one row's equation gives to the cells of that row and the rows before it."""
    size = (model.order + 1) * len(model.start)
    precisions = np.zeros((model.order + 1, size, size))
    for level, precision in enumerate(precisions):
        white = model.operator(level) @ model.whitener(level).T
        precision[: len(white), : len(white)] = white @ white.T
    return precisions


def _gradient(model: Autoregression, values: np.ndarray, weights: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """-Q z for the precision Q of all cells and the table z with zeros in its gaps: (times, nodes)."""
    filled = np.nan_to_num(values)
    gradient = np.zeros(filled.shape)
    for level in np.unique(depth):
        rows = np.flatnonzero(depth == level)
        blocks = np.split(model.operator(level), level + 1)
        whitener = model.whitener(level)
        innovations = filled[rows]
        for lag in range(1, level + 1):
            innovations += filled[rows - lag] @ blocks[level - lag]
        weighted = innovations @ (whitener.T @ whitener) * weights[rows, None]
        gradient[rows] -= weighted
        for lag in range(1, level + 1):
            gradient[rows - lag] -= weighted @ blocks[level - lag].T
    return gradient


def _eliminate(model: Autoregression, series: Series) -> list[_Group]:
    """Block Cholesky factorisation of the gaps' precision, forwards in time, by the frontal method.

    The front is the precision of the gaps that are next to be eliminated, and of the later ones that share an equation
    with them. Only its upper triangle is kept.
    """
    from gpgraph.models.histories._compiled import add_rows

    missing = np.isnan(series.values)
    times, nodes = missing.shape
    depth = depths(series.first, model.order)
    weights = np.where(depth > 0, series.volatility**-2.0, 1.0)
    precisions = _equations(model)
    cells = np.flatnonzero(missing)
    before = np.concatenate([[0], np.cumsum(missing.sum(axis=1))])
    right_side = _gradient(model, series.values, weights, depth)[missing]
    groups = []
    carried = np.zeros((0, 0))
    row = 0
    assembled = 0
    while before[row] < len(cells):
        start = before[row]
        row = min(int(before.searchsorted(start + _GROUP)), times)
        reach = min(row + model.order, times)
        front = np.zeros((before[reach] - start, before[reach] - start))
        front[: len(carried), : len(carried)] = carried
        add_rows(front, precisions, weights, depth, cells, before, (assembled, reach), start, nodes)
        assembled = reach
        size = before[row] - start
        inverse_root = _inverse_root(front[:size, :size])
        coupling = inverse_root @ front[:size, size:]
        whitened = inverse_root @ right_side[start : start + size]
        right_side[start + size : before[reach]] -= whitened @ coupling
        carried = front[size:, size:]
        if len(carried):
            carried = blas.dsyrk(-1.0, coupling.T, 1.0, carried.T, lower=1, overwrite_c=1).T
        gaps = slice(start, start + size)
        groups.append(_Group(gaps, whitened @ inverse_root, inverse_root.T @ coupling, inverse_root))
    return groups


def _inverse_root(precision: np.ndarray) -> np.ndarray:
    """The inverse of the lower Cholesky factor of a matrix, given its upper triangle."""
    root, failed = lapack.dpotrf(precision.T, lower=1, clean=1)
    if failed:
        raise NumericalError("The precision of the gaps is not positive definite: look for sensors that are copies.")
    return lapack.dtrtri(root, lower=1, overwrite_c=1)[0]


def _substitute(groups: list[_Group], noise: np.ndarray, skipped: int = 0) -> np.ndarray:
    """(gaps, 1 + draws): the mean, then a deviation per column of noise, for the gaps after the first `skipped`."""
    solution = np.empty((len(noise), 1 + noise.shape[1]))
    for group in reversed(groups):
        own = slice(group.gaps.start - skipped, group.gaps.stop - skipped)
        solution[own, 0] = group.offset
        solution[own, 1:] = group.inverse_root.T @ noise[own]
        solution[own] -= group.gain @ solution[own.stop : own.stop + group.gain.shape[1]]
    return solution


def _variances(groups: list[_Group], count: int) -> np.ndarray:
    """The variances of all `count` gaps, by the Takahashi recurrences, backwards in time."""
    variance = np.empty(count)
    covariance = np.zeros((0, 0))
    for group in reversed(groups):
        size, touched = group.gain.shape
        later = covariance[:touched, :touched]
        cross = -group.gain @ later
        covariance = np.empty((size + touched, size + touched))
        covariance[:size, :size] = group.inverse_root.T @ group.inverse_root - cross @ group.gain.T
        covariance[:size, size:] = cross
        covariance[size:, :size] = cross.T
        covariance[size:, size:] = later
        variance[group.gaps] = np.diag(covariance)[:size]
    return variance
