"""Choosing among candidates by their loss on held-out readings."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

Candidate = TypeVar("Candidate")

_SYMMETRIC = 1e-9  # a smaller skewness is rounding error


def canonical_order(nodes: pd.Index, y: np.ndarray | None = None) -> np.ndarray:
    """An order of the rows that depends neither on the one that they came in nor on the readings' units.

    Rows are sorted by reading, and ties by label. The readings run towards their longer tail, so that a change of
    their sign gives the same order.
    """
    keys = [np.array([str(node) for node in nodes])]
    if y is not None and np.ptp(y) > 0:
        scores = (y - y.mean()) / y.std()
        keys.append(-y if np.mean(scores**3) < -_SYMMETRIC else y)
    return np.lexsort(keys)


def node_folds(nodes: pd.Index, count: int, seed: int, y: np.ndarray | None = None) -> list[np.ndarray]:
    """A mask of the held-out rows for each of `count` folds, whatever the order of the rows.

    All the readings of one node fall in the same fold. Given the readings `y`, the labels only break ties, so that
    renaming the nodes changes little.
    """
    order = canonical_order(nodes, y)
    node_numbers = np.empty(len(nodes), dtype=np.int64)  # by first appearance in that order
    node_numbers[order] = pd.factorize(nodes[order])[0]
    fold_of_node = np.random.RandomState(seed).permutation(node_numbers.max() + 1) % count
    fold = fold_of_node[node_numbers]
    return [fold == number for number in np.unique(fold)]


def select(
    candidates: Sequence[Candidate], losses: Callable[[Candidate], np.ndarray | float], standard_errors: float = 0.0
) -> Candidate:
    """The candidate with the least mean loss, or the first that is nearly as good.

    Args:
        candidates: from the most cautious to the least.
        losses: a candidate's loss on each held-out reading, the same readings for all. NaN is skipped.
        standard_errors: by how many standard errors of the paired difference an earlier candidate may trail the best.

    Returns:
        One of the candidates. It is the first if none has a finite loss.
    """
    if len(candidates) == 1:
        return candidates[0]
    table = np.array([np.ravel(losses(candidate)) for candidate in candidates], dtype=float)
    table = table[:, ~np.isnan(table).all(axis=0)]
    usable = np.flatnonzero(np.isfinite(table).all(axis=1))
    if not table.size or not len(usable):
        return candidates[0]
    table = table[usable]
    excess = table - table[table.mean(axis=1).argmin()]
    margin = standard_errors * excess.std(axis=1) / np.sqrt(excess.shape[1])
    good_enough = usable[excess.mean(axis=1) <= margin]
    return candidates[good_enough[0]]
