"""Learning from unlabelled nodes, by one round of self-training.

A few labels cannot tell which of thousands of words matter. Guesses at the class of every node can, even if a fifth of
them are wrong. So the guesses are regressed on the words, and the result is combined with the classifier's own
probabilities, with weights that are fitted to held-out labels.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from gpgraph.linalg.dense import shifted_cholesky

_FOLDS = 7
# The noise variances, for a kernel whose mean variance is 1. That of a guess grows with the number of nodes, so that
# all the guesses together count for about as much as 120 labels.
_LABEL_NOISE = 1.5
_GUESS_NOISE_PER_NODE = 0.012
# At a labelled node the label takes the place of the guess, multiplied by this.
_LABEL_WEIGHT = 3.0
# The standard deviation of the logits that the guesses come from, at which a typical guess is about 70% sure.
_GUESS_SHARPNESS = 1.6
# The normal prior of the two weights: of the classifier's log probabilities, and of the new scores, of variance 1.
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

    Returns:
        What to add to the classifier's log probabilities at each node.
    """
    covariance = covariance / covariance.diagonal().mean()
    classes = left_out.shape[1]
    targets = torch.eye(classes).to(covariance)[labels] - 1 / classes
    noise = covariance.new_full((len(covariance),), _GUESS_NOISE_PER_NODE * len(covariance))
    factor = shifted_cholesky(covariance, noise)

    def scores(used: Tensor) -> Tensor:
        """The (nodes, classes) result of the whole procedure, from the labels in the mask `used`."""
        guesses = _guesses(covariance, rows[used], targets[used])
        return _standardised(covariance @ torch.cholesky_solve(guesses, factor))

    folds = rows.unique(return_inverse=True)[1] % _FOLDS  # all the labels of one node fall in the same fold
    held_out = torch.empty_like(targets)
    for fold in folds.unique():
        held = folds == fold
        held_out[held] = scores(~held)[rows[held]]

    def loss(weights: np.ndarray) -> float:
        logs = special.log_softmax(weights[0] * left_out + weights[1] * held_out.numpy(), axis=1)
        log_likelihood = logs[np.arange(len(logs)), labels].sum()
        return np.square((weights - _WEIGHTS) / _WEIGHT_STDS).sum() / 2 - log_likelihood

    own_weight, new_weight = optimize.minimize(loss, _WEIGHTS, bounds=[(0, None)] * 2).x
    every_label = torch.ones(len(rows), dtype=torch.bool)
    return SelfTrained(float(own_weight), new_weight * scores(every_label).numpy())
