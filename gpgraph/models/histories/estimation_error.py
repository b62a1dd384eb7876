"""How much error bars must widen because each node's level and scale were estimated, from few readings perhaps.

Hidden readings cannot show this, since they took part in those estimates. The factors are those of a prediction
interval for a sample of n independent values, about 1 + 3/n in variance, with n reduced for autocorrelation.
"""

import numpy as np

from gpgraph.models.histories.history import History
from gpgraph.models.histories.windows import next_reading, previous_reading

_EXCESS = 3.0  # the 3 in 1 + 3/n: an estimated level adds 1/n to the variance, and an estimated scale about 2/n


def stretch(history: History, node: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """The factor on the error bars of cells of some nodes, at a `distance` in rows from their own nearest reading."""
    count = np.maximum(np.sum(~np.isnan(history.deviations), axis=0), 1)
    # A unit normal process with autocorrelation r has steps of mean size sqrt(4 (1 - r) / pi).
    persistence = np.clip(1 - np.pi / 4 * history.usual_step**2, 0.0, 0.98)
    independent = np.maximum(count * (1 - persistence) / (1 + persistence), 1.0)
    forgotten = 1 - persistence[node] ** distance
    return np.sqrt(1 + _EXCESS * (forgotten / independent[node] + (1 - forgotten) / count[node]))


def gap_stretch(history: History) -> np.ndarray:
    """The `stretch` of every gap, in row order."""
    seen = ~np.isnan(history.deviations)
    row, node = np.nonzero(~seen)
    before = previous_reading(seen)[row, node]
    after = next_reading(seen)[row, node]
    far = len(seen)
    # A reading on each side halves the uncertainty, as one at half the distance would.
    closeness = 1 / np.where(before >= 0, row - before, far) + 1 / np.where(after < far, after - row, far)
    return stretch(history, node, 1 / closeness)
