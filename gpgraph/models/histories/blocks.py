"""Long histories in overlapping blocks of time, and large networks in overlapping patches of nodes.

The blocks depend on the table alone, and each is solved on one thread, so the answer is the same for any number of
workers. Blocks share the noise of their common cells, so that draws join up.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TypeVar

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import ThreadpoolController

from gpgraph.models.histories.autoregression import Autoregression
from gpgraph.models.histories.gaps import Conditional, Series, condition, row_costs

T = TypeVar("T")

BLOCK_FLOATS = 4e7  # the most numbers in the factor of one block: 320 MB
BLOCK_ROWS = 10_000  # the most rows in one block, so that workers have blocks to share
_MARGIN = 64  # a block also uses this many full rows' worth of readings on each side; those beyond add almost nothing
_LEAST_MARGIN = 12  # the fewest rows in a margin or a block, whatever they cost


@dataclass(frozen=True)
class Patch:
    """Part of the network, with its own autoregression.

    Attributes:
        nodes: sorted positions of the columns that it models.
        core: a mask over `nodes` of those that it predicts. The others, its halo, only supply their readings.
        model: the process on `nodes`.
        fold_starts: for each fold of time, the covariance of a row as estimated without that fold.
    """

    nodes: np.ndarray
    core: np.ndarray
    model: Autoregression
    fold_starts: tuple[np.ndarray, ...] = ()


@dataclass(frozen=True)
class Block:
    """The `core` rows that a block predicts, inside the `rows` whose readings it uses."""

    core: slice
    rows: slice


def time_blocks(missing: np.ndarray, order: int, wanted: slice | None = None, margin: int = _MARGIN) -> list[Block]:
    """Cut rows into blocks whose factors fit in memory.

    Args:
        missing: (times, nodes), True in the gaps.
        order: the number of lags.
        wanted: the rows to cover; all by default.
        margin: the rows' worth of readings that a block reads on each side.

    Returns:
        Blocks whose cores tile the wanted rows.
    """
    wanted = wanted or slice(0, len(missing))
    floats_before = np.concatenate([[0], np.cumsum(row_costs(missing, order).floats)])
    readings_before = np.concatenate([[0], np.cumsum(1 - missing.mean(axis=1))])  # in full rows

    def row_after(running_total: np.ndarray, row: int, change: float) -> int:
        return int(np.searchsorted(running_total, running_total[row] + change))

    blocks = []
    start = wanted.start
    while start < wanted.stop:
        stop = max(row_after(floats_before, start, BLOCK_FLOATS), start + _LEAST_MARGIN)
        stop = min(stop, start + BLOCK_ROWS, wanted.stop)
        # A margin ends where it has enough readings, or where it would need half the memory of a block.
        low = max(row_after(readings_before, start, -margin), row_after(floats_before, start, -BLOCK_FLOATS / 2))
        high = min(row_after(readings_before, stop, margin), row_after(floats_before, stop, BLOCK_FLOATS / 2))
        low = max(min(low, start - _LEAST_MARGIN), 0)
        high = min(max(high, stop + _LEAST_MARGIN), len(missing))
        blocks.append(Block(slice(start, stop), slice(low, high)))
        start = stop
    return blocks


def condition_in_blocks(
    patches: Sequence[Patch],
    series: Series,
    noise: np.ndarray | None = None,
    *,
    wanted: slice | None = None,
    margin: int = _MARGIN,
    variances: bool = True,
    n_jobs: int | None = None,
    tick: Callable[[], None] | None = None,
) -> Conditional:
    """Condition every patch on the readings, block by block.

    Args:
        patches: patches whose cores tile the columns.
        series: the readings.
        noise: (draws, times, nodes) standard normal numbers, or None for no draws.
        wanted: the rows to predict; all by default.
        margin: as in `time_blocks`.
        variances: whether to compute variances.
        n_jobs: the number of joblib workers.
        tick: called after each block.

    Returns:
        The conditional distribution of the wanted rows.
    """
    wanted = wanted or slice(0, len(series.values))
    noise = np.empty((0, *series.values.shape)) if noise is None else noise
    missing = np.isnan(series.values)
    tiles = [
        (patch, block)
        for patch in patches
        for block in time_blocks(missing[:, patch.nodes], patch.model.order, wanted, margin)
    ]
    tasks = (
        (patch.model, series.rows(block.rows).columns(patch.nodes), noise[:, block.rows][..., patch.nodes], variances)
        for patch, block in tiles
    )
    shape = (wanted.stop - wanted.start, missing.shape[1])
    whole = Conditional(np.empty(shape), np.empty(shape), np.empty((len(noise), *shape)))
    parts = in_parallel(condition, tasks, n_jobs if len(tiles) > 1 else 1)
    for part, (patch, block) in zip(parts, tiles, strict=True):
        source = slice(block.core.start - block.rows.start, block.core.stop - block.rows.start)
        target = slice(block.core.start - wanted.start, block.core.stop - wanted.start)
        columns = patch.nodes[patch.core]
        whole.mean[target, columns] = part.mean[source, patch.core]
        whole.variance[target, columns] = part.variance[source, patch.core]
        whole.deviations[:, target, columns] = part.deviations[:, source, patch.core]
        if tick:
            tick()
    return whole


def in_parallel(function: Callable[..., T], tasks: Iterable[tuple], n_jobs: int | None) -> Iterator[T]:
    """The results of `function(*task)`, in order, each computed on one thread by a joblib worker."""
    calls = (delayed(_on_one_thread)(function, task) for task in tasks)
    with _thread_pools().limit(limits=1, user_api="blas"):  # workers that are threads share this process's limit
        try:
            workers = Parallel(n_jobs=n_jobs, return_as="generator")
        except ValueError:  # some backends return only whole lists
            workers = Parallel(n_jobs=n_jobs)
        yield from workers(calls)


def _on_one_thread(function: Callable[..., T], task: tuple) -> T:
    with _thread_pools().limit(limits=1, user_api="blas"):
        return function(*task)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
