"""The innovations' log likelihood of a full-rank state, with its exact gradient from the smoothing recursion.

It equals the sum of `Step.log_likelihood`. Learning evaluates it hundreds of times on small matrices, where recording
each operation for autograd costs far more than the arithmetic. So this runs in NumPy, and the gradient comes from one
backward pass (Koopman and Shephard, 1992).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor
from torch.autograd.function import once_differentiable

from gpgraph._typing import Context
from gpgraph.errors import NumericalError
from gpgraph.filters.kalman import Dynamics


class Row(NamedTuple):
    """One step's readings, and the number of steps since the row before."""

    nodes: np.ndarray  # (readings,)
    values: np.ndarray  # (readings,)
    elapsed: int


def as_rows(table: np.ndarray, elapsed: Sequence[int]) -> list[Row]:
    """The rows of a (times, nodes) table with NaN gaps."""
    read = [np.flatnonzero(~np.isnan(values)) for values in table]
    return [Row(nodes, values[nodes], steps) for nodes, values, steps in zip(read, table, elapsed, strict=True)]


def log_likelihood(dynamics: Dynamics, rows: Sequence[Row]) -> Tensor:
    """The log density of `rows` under full-rank `dynamics`, differentiable once."""
    spans = sorted({row.elapsed for row in rows})
    repeated = [dynamics.repeated(steps) for steps in spans]
    transitions = torch.stack([each.transition for each in repeated])
    innovations = torch.stack([each.innovation for each in repeated])
    which = [spans.index(row.elapsed) for row in rows]
    return _LogLikelihood.apply(rows, which, dynamics.first, dynamics.reading_covariance, transitions, innovations)


class _Matrices(NamedTuple):
    """The model, or the gradient by it. The last two have an entry for each distinct number of elapsed steps."""

    first: np.ndarray  # (size, size)
    reading_covariance: np.ndarray  # (nodes, nodes)
    transitions: np.ndarray  # (spans, size) for a diagonal T, or (spans, size, size)
    innovations: np.ndarray  # (spans, size, size)


class _Correction(NamedTuple):
    """With F the innovations' covariance: F⁻¹, F⁻¹ H P, and F⁻¹ times the errors."""

    precision: np.ndarray
    gain: np.ndarray
    weighted_errors: np.ndarray


class _Record(NamedTuple):
    """What the backward pass needs of a step: the mean of the state before it, T times its covariance, and more."""

    mean: np.ndarray
    moved: np.ndarray
    correction: _Correction | None


def _filter(model: _Matrices, rows: Sequence[Row], which: Sequence[int]) -> tuple[float, list[_Record]]:
    nodes = len(model.reading_covariance)
    mean = np.zeros(len(model.first))
    covariance = model.first.copy()
    moved = covariance
    misfit = 0.0
    records: list[_Record] = []
    for row, span in zip(rows, which, strict=True):
        before = mean
        if records:
            transition = model.transitions[span]
            diagonal = transition.ndim == 1
            mean = transition * mean if diagonal else transition @ mean
            moved = transition[:, None] * covariance if diagonal else transition @ covariance
            covariance = moved * transition if diagonal else _symmetric(moved @ transition.T)
            covariance += model.innovations[span]
        correction = None
        if len(row.nodes):
            with_state = _read(covariance, row.nodes, nodes)
            total = _read(with_state.T, row.nodes, nodes) + model.reading_covariance.take(row.nodes, 0).take(
                row.nodes, 1
            )
            whitener = _inverse_root(total)
            whitened = whitener @ with_state
            errors = whitener @ (row.values - _read(mean, row.nodes, nodes))
            mean = mean + errors @ whitened
            covariance -= whitened.T @ whitened
            misfit += errors @ errors - 2 * np.log(whitener.diagonal()).sum() + len(errors) * math.log(2 * math.pi)
            correction = _Correction(whitener.T @ whitener, whitener.T @ whitened, errors @ whitener)
        records.append(_Record(before, moved, correction))
    return -misfit / 2, records


def _read(x: np.ndarray, rows: np.ndarray, nodes: int) -> np.ndarray:
    """H[rows] x, where H adds up the state's blocks."""
    total = x[rows]
    for start in range(nodes, len(x), nodes):
        total += x[rows + start]
    return total


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    """The inverse of the lower Cholesky factor."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise NumericalError("A covariance matrix is not positive definite: allow more noise.")
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


def _gradient(model: _Matrices, rows: Sequence[Row], which: Sequence[int], records: Sequence[_Record]) -> _Matrices:
    """With the score r and information N of a state's mean, the gradient by its covariance is (r rᵀ - N) / 2."""
    nodes = len(model.reading_covariance)
    by_readings = np.zeros_like(model.reading_covariance)
    by_transitions = np.zeros_like(model.transitions)
    by_innovations = np.zeros_like(model.innovations)
    score = np.zeros(len(model.first))
    information = np.zeros(model.first.shape)
    for t in reversed(range(len(rows))):
        mean, moved, correction = records[t]
        if correction is not None:
            precision, gain, weighted_errors = correction
            rows_read = rows[t].nodes
            carried = gain @ information
            reading_score = weighted_errors - gain @ score
            reading_information = precision + carried @ gain.T
            by_readings[rows_read[:, None], rows_read] += reading_score[:, None] * reading_score - reading_information
            # With D the readings' information and M carried: r += Hᵀ u, and N += Hᵀ D H - Hᵀ M - Mᵀ H.
            places = [rows_read + start for start in range(0, len(score), nodes)]
            for place in places:
                score[place] += reading_score
                carried[:, place] -= reading_information / 2
            half = np.zeros(information.shape)
            for place in places:
                half[place] = carried
            information -= half
            information -= half.T
        twice_by_covariance = score[:, None] * score
        twice_by_covariance -= information
        if t == 0:
            break
        span = which[t]
        transition = model.transitions[span]
        by_innovations[span] += twice_by_covariance
        if transition.ndim == 1:
            by_transitions[span] += score * mean + np.einsum("ij,ij->j", twice_by_covariance, moved)
            score = transition * score
            information *= transition[:, None] * transition
        else:
            by_transitions[span] += score[:, None] * mean + twice_by_covariance @ moved
            score = score @ transition
            information = _symmetric(transition.T @ information @ transition)
    return _Matrices(twice_by_covariance / 2, by_readings / 2, by_transitions, by_innovations / 2)


class _LogLikelihood(torch.autograd.Function):
    """The gradient is found at once, so that each step's covariance is freed before the next call."""

    @staticmethod
    def forward(ctx: Context, rows: Sequence[Row], which: Sequence[int], *matrices: Tensor) -> Tensor:
        model = _Matrices(*(np.ascontiguousarray(matrix.detach().numpy()) for matrix in matrices))
        with np.errstate(all="ignore"):  # the optimiser steps back from a value that is not finite
            value, records = _filter(model, rows, which)
            ctx.save_for_backward(*map(torch.from_numpy, _gradient(model, rows, which, records)))
        return matrices[0].new_tensor(value)

    @staticmethod
    @once_differentiable
    def backward(ctx: Context, by_result: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *(by_result * gradient for gradient in ctx.saved_tensors)
