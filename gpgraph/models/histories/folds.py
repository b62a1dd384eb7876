"""The folds of cross-validation over time. Each is a few long spans of rows, since nearby rows are not independent."""

import numpy as np

FOLDS = 4
_SPANS_PER_FOLD = 3  # so that each fold has rows from early, middle and late in the history,
_ROWS_FOR_SPANS = 1000  # if it has at least this many rows


def fold_spans(times: int) -> list[tuple[int, slice]]:
    """Consecutive spans that tile the rows, each with the number of its fold."""
    count = FOLDS * (_SPANS_PER_FOLD if times >= _ROWS_FOR_SPANS else 1)
    edges = np.linspace(0, times, count + 1).astype(int)
    return [(k % FOLDS, slice(edges[k], edges[k + 1])) for k in range(count) if edges[k] < edges[k + 1]]


def fold_of_rows(times: int) -> np.ndarray:
    """The (times,) fold of each row, by `fold_spans`."""
    return np.concatenate([np.full(span.stop - span.start, fold) for fold, span in fold_spans(times)])
