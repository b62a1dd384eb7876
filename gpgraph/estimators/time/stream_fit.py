"""A fitted filter, as plain data: what was learned, and where the stream stands. New readings give a new one."""

import math
import warnings
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch

from gpgraph import _memory
from gpgraph._typing import GraphLike
from gpgraph.data.clock import Clock, elapsed
from gpgraph.errors import GPGraphWarning, InputError, listing
from gpgraph.estimators.estimator import Fit
from gpgraph.filters.kalman import Estimate, Step, smooth
from gpgraph.filters.tracker import Observation, Reading, StreamState, Tracker
from gpgraph.graphs import Graph
from gpgraph.graphs.builders import aligned
from gpgraph.predictive import Predictive
from gpgraph.predictive.continuous import Normal, as_readings
from gpgraph.transforms import Affine, Power, Transform

Graphs = Sequence["GraphLike | None"] | None

# A smoother keeps every step if they take fewer floats than this. Otherwise it replays them from checkpoints.
_KEPT_FLOATS = 4e6
_FLOATS_PER_STEP = 4  # in units of one covariance of the state


@dataclass(frozen=True, eq=False)
class Backlog:
    """What `gpgraph track` keeps beside a filter, so that a saved stream resumes as if it had never stopped.

    Attributes:
        history: the rows so far, while the filter is still learning from them.
        doubtful: the times of the rows since a large jump forward in time, which may yet prove to be a typing error.
        before: the filter before that jump; None if the jump came before the first fit.
    """

    history: pd.DataFrame | None = None
    doubtful: tuple[Hashable, ...] = ()
    before: "FilterFit | None" = None


class Moments:
    """(times, nodes) arrays on the model's scale, filled in row by row."""

    def __init__(self, times: int, nodes: int) -> None:
        self.mean = np.empty((times, nodes))
        self.variance = np.empty((times, nodes))
        self.from_gain = np.zeros((times, nodes))  # the variance that an unknown gain adds
        self.volatility = np.empty((times, nodes))

    def set_estimate(self, row: int, estimate: Estimate) -> None:
        self.mean[row] = estimate.mean.numpy()
        self.variance[row] = estimate.variance.numpy()


@dataclass(frozen=True, kw_only=True, eq=False)
class FilterFit(Fit):
    """A learned filter and the present state of its stream.

    Attributes:
        tracker: the model and its recursion.
        transform: is applied to the readings first.
        scaling: then standardises them, which gives the model's scale.
        clock: None if times are mere names.
        late: (nodes,) whether a node had no reading when the model was learned.
        log_gain_variance: the prior variance of the log gain of such a node.
        state: the stream after its latest row.
        time: that row's label.
        surprise: the z-scores of the latest readings.
        backlog: the command line's own state.
    """

    tracker: Tracker
    transform: Transform
    scaling: Affine
    clock: Clock | None
    late: np.ndarray
    log_gain_variance: float = 0.0
    state: StreamState
    time: Hashable = None
    surprise: pd.DataFrame | pd.Series | None = None
    backlog: Backlog = Backlog()

    def admitting(self, labels: pd.Index, table: np.ndarray) -> "FilterFit":
        """This fit, ready for a table that may hold the first negative readings.

        If the transform is a straight line with a floor at zero, the floor is dropped. Otherwise there is a warning.
        """
        below = table < self.transform.floor
        if not below.any():
            return self
        if isinstance(self.transform, Power) and self.transform.power == 1:
            return replace(self, transform=Affine(self.transform.unit - self.transform.shift, self.transform.unit))
        row, column = np.argwhere(below)[0]
        warnings.warn(
            f"The reading of node {listing([self.graph.nodes[column]])} at time {labels[row]} is "
            f"{table[row, column]:g}, but the transform ({self.transform}) allows no negative ones, so it counts as "
            "zero: make it NaN if it is a mistake, or fit again with it included and transform='auto'.",
            GPGraphWarning,
            stacklevel=4,
        )
        return self

    def readings(self, steps: Sequence[int], table: np.ndarray, graphs: Graphs, graph: Graph) -> Iterator[Reading]:
        """The rows of a table on the model's scale, each with its graph. `graph` is in force before the first."""
        if graphs is not None and (not isinstance(graphs, list | tuple) or len(graphs) != len(table)):
            raise InputError(
                f"graphs must be a list with an entry for each of the {len(table)} rows; None keeps a graph."
            )
        given = {id(each): aligned(each, self.graph) for each in graphs or () if each is not None}
        values = torch.from_numpy(self.scaling.forward(self.transform.forward(table)))
        for row, count in enumerate(steps):
            new = graph if graphs is None or graphs[row] is None else given[id(graphs[row])]
            if new is not graph and (new.weights != graph.weights).nnz:
                graph = new
            yield Reading(values[row], graph, count)

    @torch.no_grad()
    def advanced(
        self, labels: pd.Index, table: np.ndarray, graphs: Graphs, reject: float | None, moments: Moments | None = None
    ) -> "FilterFit":
        """The fit after the rows of a (times, nodes) table. Each row's estimate goes into `moments`, if given."""
        steps, time = elapsed(self.clock, self.time, labels)
        state = self.state
        surprises = np.empty(table.shape)
        for row, reading in enumerate(self.readings(steps, table, graphs, state.graph)):
            seen = self.tracker.observe(state, reading, reject, self.late)
            state = seen.state
            surprises[row] = seen.surprises
            if moments is not None:
                moments.set_estimate(row, seen.step.estimate())
                self._record(moments, row, seen)
        return replace(self, state=state, time=time, surprise=pd.DataFrame(surprises, labels, self.graph.nodes))

    @torch.no_grad()
    def smoothed(self, labels: pd.Index, table: np.ndarray, graphs: Graphs, reject: float | None) -> Moments:
        """Each row's estimate from all the rows, as a stream of their own.

        The forward pass keeps the state at checkpoints, and the backward pass replays the steps between two of them.
        About √times covariances are thus held at once.
        """
        tracker = replace(self.tracker)  # its own cache, so that these graphs do not displace the stream's
        moments = Moments(*table.shape)
        floats = float(len(tracker.model.dynamics(self.graph, tracker.basis).first)) ** 2
        spacing = max(1, math.isqrt(len(table) // _FLOATS_PER_STEP), int(_KEPT_FLOATS / _FLOATS_PER_STEP / floats))
        # The checkpoints, the steps between two of them, and the results.
        needed = floats * (len(table) / spacing + _FLOATS_PER_STEP * spacing) + 8.0 * table.size
        _memory.require(needed, f"Smoothing {len(table):,} steps", "smooth a shorter stretch, or give a rank")
        state = tracker.start(self.graph)
        stretches: list[tuple[StreamState, list[Reading]]] = []
        for row, reading in enumerate(self.readings(elapsed(self.clock, None, labels)[0], table, graphs, self.graph)):
            if row % spacing == 0:
                stretches.append((state, []))
            seen = tracker.observe(state, reading, reject, self.late)
            state = seen.state
            stretches[-1][1].append(seen.reading)
            self._record(moments, row, seen)

        def backwards() -> Iterator[Step]:
            while stretches:
                yield from reversed(list(tracker.replay(*stretches.pop())))

        for row, estimate in zip(reversed(range(len(table))), smooth(backwards()), strict=True):
            moments.set_estimate(row, estimate)
        return moments

    def _record(self, moments: Moments, row: int, seen: Observation) -> None:
        moments.volatility[row] = seen.state.volatility.factors
        unread = self.late & (seen.state.volatility.counts == 0)
        if self.log_gain_variance and unread.any():
            moments.from_gain[row] = unread * self._variance_from_gain(seen.step)

    def _variance_from_gain(self, step: Step) -> np.ndarray:
        """The (nodes,) squared error that is added if each gain, which the model takes to be 1, is log-normal."""
        mean, variance = step.estimate()
        if self.tracker.model.has_levels:  # gains do not multiply the levels
            nodes = len(self.graph)
            mean = mean - step.state.mean[nodes:]
            variance = (variance - step.state.covariance.diagonal()[nodes:]).clamp_min(0)
        mean_gain = math.exp(self.log_gain_variance / 2)
        mean_square_gain = math.exp(2 * self.log_gain_variance)
        return ((mean_square_gain - 2 * mean_gain + 1) * mean**2 + (mean_square_gain - 1) * variance).numpy()

    def distribution(self, moments: Moments, labels: pd.Index, latent: bool, adaptive: bool) -> Predictive:
        """The distribution of a new reading, or of the `latent` signal, in the readings' units."""
        variance = moments.variance + moments.from_gain + (0.0 if latent else self.tracker.model.noise.item())
        normal = Normal(moments.mean, variance * moments.volatility if adaptive else variance)
        return Predictive(as_readings(normal, self.transform.then(self.scaling)), labels, self.graph.nodes)
