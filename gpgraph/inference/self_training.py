"""Learning from unlabelled nodes: one round of self-training, stacked with the classifier on held-out labels.

A few labels cannot tell which of thousands of words matter. The classes predicted at all the nodes can, although a
fifth of them are wrong.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from gpgraph.linalg.dense import shifted_cholesky

_FOLDS = 7
# Noise variances, for a kernel whose mean variance is 1: of a label, and of a guess for each node of the graph. All
# the guesses together then count for about as much as 120 labels.
_LABEL_NOISE = 1.5
_GUESS_NOISE_PER_NODE = 0.012
# A label stays among the guesses, with this many times their weight.
_LABEL_WEIGHT = 3.0
# The standard deviation of the logits that the guesses come from, at which a typical guess is about 70% sure.
_GUESS_SHARPNESS = 1.6
# The prior of the two stacking weights: on the classifier's log probabilities, and on scores of unit variance.
_WEIGHTS = np.array([0.3, 1.4])
_WEIGHT_STDS = np.array([0.2, 0.4])


@dataclass(frozen=True, eq=False)
class SelfTrained:
    """The final logits are `weight` times the classifier's log probabilities, plus the (nodes, classes) `logits`."""

    weight: float
    logits: np.ndarray

    def combine(self, log_probabilities: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The (rows, classes) probabilities at the nodes with these numbers."""
        return special.softmax(self.weight * log_probabilities + self.logits[rows], axis=1)


def _standardised(scores: Tensor) -> Tensor:
    centred = scores - scores.mean(-1, keepdim=True)
    return centred / centred.std().clamp_min(1e-12)


def _guesses(covariance: Tensor, rows: Tensor, targets: Tensor) -> Tensor:
    """(nodes, classes) centred class probabilities, from a regression on the centred indicators `targets`."""
    factor = shifted_cholesky(covariance[rows][:, rows], covariance.new_full((len(rows),), _LABEL_NOISE))
    scores = _standardised(covariance[:, rows] @ torch.cholesky_solve(targets, factor))
    guesses = (_GUESS_SHARPNESS * scores).softmax(-1) - 1 / targets.shape[1]
    counts = rows.bincount(minlength=len(covariance)).unsqueeze(-1)
    known = torch.zeros_like(guesses).index_add(0, rows, targets) / counts.clamp_min(1)
    return torch.where(counts > 0, _LABEL_WEIGHT * known, guesses)


@torch.no_grad()
def self_train(covariance: Tensor, rows: Tensor, labels: Tensor, left_out: np.ndarray) -> SelfTrained:
    """Guess every node's class, regress on the guesses, and weigh the result against the classifier.

    The whole procedure is repeated without each fold of the labels, so the weights rest on honest predictions.

    Args:
        covariance: the (nodes, nodes) prior covariance of a latent function.
        rows, labels: the (labels,) numbers of the labelled nodes and of their classes.
        left_out: the classifier's (labels, classes) log probabilities, with each label left out.
    """
    covariance = covariance / covariance.diagonal().mean()
    targets = torch.eye(left_out.shape[1]).to(covariance)[labels] - 1 / left_out.shape[1]
    noise = covariance.new_full((len(covariance),), _GUESS_NOISE_PER_NODE * len(covariance))
    factor = shifted_cholesky(covariance, noise)

    def scores(used: Tensor) -> Tensor:
        guesses = _guesses(covariance, rows[used], targets[used])
        return _standardised(covariance @ torch.cholesky_solve(guesses, factor))

    folds = rows.unique(return_inverse=True)[1] % _FOLDS
    held_out = torch.empty_like(targets)
    for fold in folds.unique():
        held_out[folds == fold] = scores(folds != fold)[rows[folds == fold]]

    def loss(weights: np.ndarray) -> float:
        logs = special.log_softmax(weights[0] * left_out + weights[1] * held_out.numpy(), axis=1)
        return np.square((weights - _WEIGHTS) / _WEIGHT_STDS).sum() / 2 - logs[np.arange(len(logs)), labels].sum()

    weights = optimize.minimize(loss, _WEIGHTS, bounds=[(0, None)] * 2).x
    return SelfTrained(float(weights[0]), weights[1] * scores(folds >= 0).numpy())
