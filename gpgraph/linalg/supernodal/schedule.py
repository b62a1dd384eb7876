"""Sharing the supernodes among threads.

The supernodes form a tree. Separate subtrees, here called branches, go to separate threads. The few wide supernodes
above them, the trunk, are done one at a time, with BLAS's own threads.
"""

import heapq
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, nullcontext
from functools import cached_property

import numpy as np
from threadpoolctl import ThreadpoolController

from gpgraph.linalg.supernodal import symbolic
from gpgraph.linalg.supernodal.numeric import Fronts

_LEAST_SHARED_WORK = 2e8  # flops; less is done before another thread has started
_FLOPS_PER_CELL = 30  # moving a cell of a front takes as long as this many flops
_IMBALANCE = 1.1  # the busiest thread may have this multiple of the mean work
_MOST_SPLITS = 200  # of a subtree into its children, in the search for an even balance
_LEAST_THREADED_TRUNK = 1e9  # flops; on less, BLAS's threads lose more by competing with torch's than they gain


class _OneBlasThread:
    """Holds BLAS to one thread while anyone is inside. The setting is process-wide, so entries are counted."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._limit = ExitStack()

    @cached_property
    def _libraries(self) -> ThreadpoolController:
        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._limit.enter_context(self._libraries.limit(limits=1))
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.close()


one_blas_thread = _OneBlasThread()


class Schedule:
    """Who works on which supernodes, and where their updates are kept.

    Attributes:
        branches: for each thread, a sequence of whole subtrees.
        trunk: the sequence of the supernodes above those. With one thread it has them all.
        offsets: of each supernode's update in a workspace.
        workspace: the size of that workspace.
    """

    def __init__(self, fronts: Fronts, parent: np.ndarray, threads: int) -> None:
        width = np.diff(fronts.first).astype(float)
        below = np.diff(fronts.row_starts)
        work = width * (width**2 / 3 + below * (width + below)) + _FLOPS_PER_CELL * (width + below) ** 2
        worker = np.full(len(parent), -1)
        if threads > 1 and work.sum() > _LEAST_SHARED_WORK:
            worker = _workers(fronts, parent, work, threads)
        self.trunk = np.flatnonzero(worker < 0)
        self._has_heavy_trunk = threads > 1 and work[self.trunk].sum() > _LEAST_THREADED_TRUNK
        self.branches = [np.flatnonzero(worker == each) for each in np.unique(worker[worker >= 0])]
        self.offsets = np.zeros(len(parent), dtype=np.int64)
        self.workspace = 0
        for sequence in (*self.branches, self.trunk):
            self.workspace = symbolic.stack_updates(sequence, parent, below, self.workspace, self.offsets)

    def upwards(self, work: Callable[[np.ndarray], None]) -> None:
        """Call `work` on the branches at once, and then on the trunk."""
        self._on_branches(work)
        self._on_trunk(work)

    def downwards(self, work: Callable[[np.ndarray], None]) -> None:
        """Call `work` on the trunk, and then on the branches at once."""
        self._on_trunk(work)
        self._on_branches(work)

    def _on_trunk(self, work: Callable[[np.ndarray], None]) -> None:
        with nullcontext() if self._has_heavy_trunk else one_blas_thread:
            work(self.trunk)

    def _on_branches(self, work: Callable[[np.ndarray], None]) -> None:
        if self.branches:
            with one_blas_thread, ThreadPoolExecutor(len(self.branches)) as pool:
                list(pool.map(work, self.branches))


def _workers(fronts: Fronts, parent: np.ndarray, work: np.ndarray, threads: int) -> np.ndarray:
    """Each supernode's thread, or -1 for the trunk.

    The root of the heaviest subtree moves to the trunk, again and again, until the subtrees can be shared evenly.
    """
    ends = np.arange(1, len(parent) + 1)
    starts = ends - symbolic.postorder(parent)[1]
    before = np.append(0.0, np.cumsum(work))
    weight = before[ends] - before[starts]
    roots = np.flatnonzero(parent < 0)
    for _ in range(_MOST_SPLITS):
        if weight[roots].max() * threads <= _IMBALANCE * weight[roots].sum():
            loads = np.bincount(_deal(weight[roots], threads), weight[roots], threads)
            if loads.max() <= _IMBALANCE * loads.mean():
                break
        heaviest = roots[weight[roots].argmax()]
        children = fronts.children[fronts.child_starts[heaviest] : fronts.child_starts[heaviest + 1]]
        roots = np.append(roots[roots != heaviest], children)
        if not len(roots):
            break
    worker = np.full(len(parent), -1)
    for root, thread in zip(roots, _deal(weight[roots], threads), strict=True):
        worker[starts[root] : ends[root]] = thread
    return worker


def _deal(weights: np.ndarray, threads: int) -> np.ndarray:
    """A thread for each item: the heaviest first, each to the thread that has the least work so far."""
    loads = [(0.0, thread) for thread in range(threads)]
    dealt = np.empty(len(weights), dtype=np.int64)
    for item in np.argsort(-weights):
        load, thread = loads[0]
        dealt[item] = thread
        heapq.heapreplace(loads, (load + weights[item], thread))
    return dealt
