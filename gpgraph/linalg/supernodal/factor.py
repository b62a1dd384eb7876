"""The supernodal factor behind the common interface. It is the fastest kind where columns are long, as on meshes."""

import numpy as np
import scipy.sparse as sp
import torch

from gpgraph.linalg.analysis import Analysis, Decomposition, ill_conditioned, inverse_permutation
from gpgraph.linalg.ordering import Elimination
from gpgraph.linalg.supernodal import numeric, symbolic
from gpgraph.linalg.supernodal.schedule import Schedule, one_blas_thread

# Callers with this many columns already split them among threads, so one solve then keeps to one thread.
_MANY_COLUMNS = 16


class SupernodalAnalysis(Analysis):
    """P = L Lᵀ in dense panels. It uses as many threads as torch does.

    Args:
        upper: the upper triangle's pattern.
        elimination: an order of elimination for it.
    """

    def __init__(self, upper: sp.csc_array, elimination: Elimination) -> None:
        super().__init__(upper)
        # Renumber the columns so that those of each supernode are consecutive.
        last = symbolic.last_columns(elimination.parent, elimination.counts)
        regrouped = np.argsort(last, kind="stable")
        self.permutation = elimination.order[regrouped]
        step = inverse_permutation(self.permutation)
        # A supernode is known by its last column, which also gives its rows below and its parent.
        lasts = np.flatnonzero(last == np.arange(len(last)))
        supernode = np.searchsorted(lasts, last)
        owner = supernode[regrouped]
        width = np.bincount(owner)
        below = elimination.counts[lasts]
        first = _starts(width)
        row_starts = _starts(below)
        self._parent = np.append(supernode, -1)[elimination.parent[lasts]]
        rows, in_parent = symbolic.front_rows(
            elimination.indptr, elimination.indices, self.permutation, step, first, owner, self._parent, row_starts
        )
        child_counts = np.bincount(self._parent + 1, minlength=len(lasts) + 1)
        children = np.argsort(self._parent, kind="stable")[child_counts[0] :]
        triangle = (upper.indptr.astype(np.int64), upper.indices.astype(np.int32, copy=False))
        entry_starts, entries, places = symbolic.place_entries(*triangle, step, first, owner, row_starts, rows)
        self.fronts = numeric.Fronts(
            first=first,
            panel_starts=_starts(width * (width + below)),
            row_starts=row_starts,
            rows=rows,
            in_parent=in_parent,
            child_starts=_starts(child_counts[1:]),
            children=children,
            entry_starts=entry_starts,
            entries=entries,
            places=places,
        )
        self._schedules: dict[int, Schedule] = {}

    @property
    def schedule(self) -> Schedule:
        """The schedule for the current number of threads."""
        threads = torch.get_num_threads()
        if threads not in self._schedules:
            self._schedules[threads] = Schedule(self.fronts, self._parent, threads)
        return self._schedules[threads]

    def decompose(self, entries: np.ndarray) -> Decomposition:
        schedule = self.schedule
        values = np.empty(self.fronts.panel_starts[-1])
        pivots = np.zeros(len(self.permutation))
        updates = np.empty(schedule.workspace)
        schedule.upwards(
            lambda part: numeric.factorise(self.fronts, part, schedule.offsets, updates, entries, values, pivots)
        )
        if not (pivots > 0).all():
            raise ill_conditioned()
        return _SupernodalDecomposition(self, values, pivots)


def _starts(sizes: np.ndarray) -> np.ndarray:
    """Where each part begins when parts of these sizes are laid end to end, and then the total."""
    return np.append(0, np.cumsum(sizes))


class _SupernodalDecomposition(Decomposition):
    def __init__(self, analysis: SupernodalAnalysis, values: np.ndarray, pivots: np.ndarray) -> None:
        self._analysis = analysis
        self._fronts = analysis.fronts
        self._values = values
        self.pivots = pivots

    def _work(self, x: np.ndarray) -> np.ndarray:
        return np.empty(np.diff(self._fronts.row_starts).max() * x.shape[1])

    def solve(self, x: np.ndarray) -> None:
        if x.size:  # in one thread, because the branches all add to the rows of the trunk
            every = np.arange(len(self._fronts.first) - 1)
            with one_blas_thread:
                numeric.forward_substitute(self._fronts, every, self._values, x.ravel(), x.shape[1], self._work(x))
                self.colour(x)  # which is the back substitution

    def colour(self, x: np.ndarray) -> None:
        def substitute(part: np.ndarray) -> None:
            numeric.back_substitute(self._fronts, part, self._values, x.ravel(), x.shape[1], self._work(x))

        if x.shape[1] >= _MANY_COLUMNS:
            with one_blas_thread:
                substitute(np.arange(len(self._fronts.first) - 1))
        elif x.size:
            self._analysis.schedule.downwards(substitute)

    def selected_inverse(self) -> np.ndarray:
        schedule = self._analysis.schedule
        inverse = np.empty(len(self._fronts.entries))
        updates = np.empty(schedule.workspace)

        def invert(part: np.ndarray) -> None:
            work = np.empty(2 * np.diff(self._fronts.panel_starts)[part].max(initial=0))
            numeric.invert(self._fronts, part, schedule.offsets, updates, self._values, work, inverse)

        schedule.downwards(invert)
        return inverse
