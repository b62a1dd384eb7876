"""The steps of `likelihood.py`, compiled. On small matrices NumPy spends longer between operations than in them.

The state is one or more blocks with an entry for each node, and H adds up the blocks at the nodes that were read. Every
array is in C order. For a state, r is the score of the later readings by its mean, and N their information.
"""

import math

import numpy as np

from gpgraph.linalg._compiled import Array, compiled
from gpgraph.linalg.supernodal import blas
from gpgraph.linalg.supernodal.blas import PLAIN, TRANSPOSED, add_product, at


@compiled
def predict_diagonal(transition: Array, innovation: Array, covariance: Array) -> Array:
    """T P Tᵀ + Q for a diagonal T."""
    result = np.zeros(covariance.shape)
    for i in range(len(transition)):
        for j in range(len(transition)):
            result[i, j] = transition[i] * transition[j] * covariance[i, j] + innovation[i, j]
    return result


@compiled
def _inverse_root(matrix: Array) -> Array:
    """W with Wᵀ W = matrix⁻¹, lower triangular. It is all NaN if there is none. The matrix is overwritten."""
    size = len(matrix)
    status = np.zeros(1, np.int64)
    blas.cholesky(size, at(matrix, 0), size, at(status, 0))
    root = np.zeros((size, size))
    for i in range(size):
        root[i, i] = np.nan if status[0] else 1.0
    blas.divide(TRANSPOSED, size, size, at(matrix, 0), size, at(root, 0), size)
    return root


@compiled
def correct(
    reading_covariance: Array, nodes: Array, values: Array, mean: Array, covariance: Array
) -> tuple[float, Array, Array, Array]:
    """Condition `mean` and `covariance` on the readings, in place.

    With e the errors of the prediction and F their covariance, returns the readings' log density, F⁻¹, F⁻¹ H P and
    F⁻¹ e.
    """
    count = len(nodes)
    size = len(mean)
    block = len(reading_covariance)
    errors = np.zeros(count)
    with_state = np.zeros((count, size))  # H P
    total = np.zeros((count, count))  # F
    for a in range(count):
        errors[a] = values[a]
        for i in range(nodes[a], size, block):
            errors[a] -= mean[i]
            for j in range(size):
                with_state[a, j] += covariance[i, j]
        for b in range(count):
            total[a, b] = reading_covariance[nodes[a], nodes[b]]
            for j in range(nodes[b], size, block):
                total[a, b] += with_state[a, j]

    root = _inverse_root(total)
    whitened = np.zeros((count, size))
    precision = np.zeros((count, count))
    gain = np.zeros((count, size))
    add_product(whitened, 1.0, PLAIN, root, PLAIN, with_state)
    add_product(precision, 1.0, TRANSPOSED, root, PLAIN, root)
    add_product(gain, 1.0, TRANSPOSED, root, PLAIN, whitened)
    add_product(covariance, -1.0, TRANSPOSED, whitened, PLAIN, whitened)

    log_density = -count * math.log(2 * math.pi) / 2
    weighted_errors = np.zeros(count)
    for a in range(count):
        innovation = 0.0
        for b in range(count):
            innovation += root[a, b] * errors[b]
        for b in range(count):
            weighted_errors[b] += root[a, b] * innovation
        for j in range(size):
            mean[j] += whitened[a, j] * innovation
        log_density += math.log(root[a, a]) - innovation**2 / 2
    return log_density, precision, gain, weighted_errors


@compiled
def pass_back_correction(
    nodes: Array,
    precision: Array,
    gain: Array,
    weighted_errors: Array,
    score: Array,
    information: Array,
    by_readings: Array,
) -> None:
    """Take r and N from after a correction to before it, and add to the gradient by the readings' covariance.

    With G the gain, the readings' own score is u = F⁻¹ e - G r and their information D = F⁻¹ + G N Gᵀ. Then r gains
    Hᵀ u, and N loses Hᵀ M + Mᵀ H, where M = G N - D H / 2.
    """
    count = len(nodes)
    size = len(score)
    block = len(by_readings)
    carried = np.zeros((count, size))  # G N, and then M
    through_state = np.zeros((count, count))
    add_product(carried, 1.0, PLAIN, gain, PLAIN, information)
    add_product(through_state, 1.0, PLAIN, carried, TRANSPOSED, gain)
    reading_score = np.zeros(count)
    for a in range(count):
        explained = 0.0
        for j in range(size):
            explained += gain[a, j] * score[j]
        reading_score[a] = weighted_errors[a] - explained

    for a in range(count):
        for b in range(count):
            reading_information = precision[a, b] + through_state[a, b]
            by_readings[nodes[a], nodes[b]] += (reading_score[a] * reading_score[b] - reading_information) / 2
            for j in range(nodes[b], size, block):
                carried[a, j] -= reading_information / 2

    for a in range(count):
        for i in range(nodes[a], size, block):
            score[i] += reading_score[a]
            for j in range(size):
                information[i, j] -= carried[a, j]
            for j in range(size):
                information[j, i] -= carried[a, j]


@compiled
def pass_back_diagonal(
    transition: Array,
    mean: Array,
    covariance: Array,
    score: Array,
    information: Array,
    by_transition: Array,
    by_innovation: Array,
) -> None:
    """Take r and N from after a prediction with a diagonal T to before it, and add to the gradients by T and Q.

    `mean` and `covariance` are those of the state before the prediction.
    """
    size = len(transition)
    for i in range(size):
        slope = score[i] * mean[i]
        for j in range(size):
            twice_by_covariance = score[i] * score[j] - information[i, j]
            by_innovation[i, j] += twice_by_covariance / 2
            slope += twice_by_covariance * transition[j] * covariance[i, j]
            information[i, j] *= transition[i] * transition[j]
        by_transition[i] += slope
    for i in range(size):
        score[i] *= transition[i]
