"""The innovations' log likelihood of a full-rank state, with its exact gradient from the smoothing recursion.

It equals the sum of `Step.log_likelihood`. Learning evaluates it hundreds of times on small matrices, where recording
each operation for autograd costs far more than the arithmetic. So this runs on arrays, and the gradient comes from
one backward pass (Koopman and Shephard, 1992).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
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


class _Record(NamedTuple):
    """What the backward pass needs of a step: the state before it, and the matrices of its correction, if any."""

    mean: np.ndarray
    covariance: np.ndarray
    correction: Sequence[np.ndarray]


def _filter(model: _Matrices, rows: Sequence[Row], which: Sequence[int]) -> tuple[float, list[_Record]]:
    from gpgraph.filters._compiled import correct, predict_diagonal

    mean = np.zeros(len(model.first))
    covariance = model.first.copy()
    total = 0.0
    records: list[_Record] = []
    for row, span in zip(rows, which, strict=True):
        before = (mean, covariance)
        transition = model.transitions[span]
        if records and transition.ndim == 1:
            mean = transition * mean
            covariance = predict_diagonal(transition, model.innovations[span], covariance)
        elif records:
            mean = transition @ mean
            covariance = _symmetric(transition @ covariance @ transition.T) + model.innovations[span]
        correction: Sequence[np.ndarray] = ()
        if len(row.nodes):
            log_density, *correction = correct(model.reading_covariance, row.nodes, row.values, mean, covariance)
            total += log_density
        records.append(_Record(*before, correction))
    if not math.isfinite(total):
        raise NumericalError("A covariance matrix is not positive definite: allow more noise.")
    return total, records


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2


def _gradient(model: _Matrices, rows: Sequence[Row], which: Sequence[int], records: Sequence[_Record]) -> _Matrices:
    """With the score r and information N of a state's mean, the gradient by its covariance is (r rᵀ - N) / 2."""
    from gpgraph.filters._compiled import pass_back_correction, pass_back_diagonal

    by_readings = np.zeros_like(model.reading_covariance)
    by_transitions = np.zeros_like(model.transitions)
    by_innovations = np.zeros_like(model.innovations)
    score = np.zeros(len(model.first))
    information = np.zeros(model.first.shape)
    for t in reversed(range(len(rows))):
        mean, covariance, correction = records[t]
        if correction:
            precision, gain, weighted_errors = correction
            pass_back_correction(rows[t].nodes, precision, gain, weighted_errors, score, information, by_readings)
        if t == 0:
            break
        span = which[t]
        transition = model.transitions[span]
        if transition.ndim == 1:
            pass_back_diagonal(
                transition, mean, covariance, score, information, by_transitions[span], by_innovations[span]
            )
        else:
            by_innovations[span] += (np.outer(score, score) - information) / 2
            score_before = score @ transition
            pulled = information @ transition
            by_transitions[span] += np.outer(score, mean + score_before @ covariance) - pulled @ covariance
            score = score_before
            information = _symmetric(transition.T @ pulled)
    by_first = (np.outer(score, score) - information) / 2
    return _Matrices(by_first, by_readings, by_transitions, by_innovations)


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
