"""The one loop of the gaps' factorisation that NumPy would run slowly. Numba is imported only with this module."""

import numpy as np

from gpgraph.linalg._compiled import compiled


@compiled
def add_rows(
    front: np.ndarray,
    precisions: np.ndarray,
    weights: np.ndarray,
    depth: np.ndarray,
    cells: np.ndarray,
    before: np.ndarray,
    rows: tuple[int, int],
    start: int,
    nodes: int,
) -> None:
    """Add what the equations of some rows say about the gaps to the upper triangle of `front`.

    Args:
        front: the precision of the gaps from number `start` on.
        precisions: for each depth, the precision that one equation gives to the cells of its rows.
        weights: (times,), of each equation.
        depth: (times,), the number of earlier rows in each equation.
        cells: (gaps,), their positions in the flattened table.
        before: (times + 1,), the number of gaps before each row.
        rows: the first row, and the one after the last.
        start: the number of the first gap in `front`.
        nodes: the width of the table.
    """
    for time in range(rows[0], rows[1]):
        level = depth[time]
        weight = weights[time]
        low = before[time - level]
        count = before[time + 1] - low
        positions = np.empty(count, np.uint32)
        for i in range(count):
            positions[i] = cells[low + i] - (time - level) * nodes
        for i in range(count):
            source = precisions[level, positions[i]]
            target = front[low - start + i, low - start + i :]
            later = positions[i:]
            for j in range(len(later)):
                target[j] += weight * source[later[j]]
