"""The steps of a stream, over graphs that may change. A `Tracker` maps one `StreamState` to the next."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpgraph.filters.dynamics import Covariance, KrigedModel, StateSpaceModel, in_basis, rebuilt_on
from gpgraph.filters.kalman import Dynamics, State, Step
from gpgraph.filters.volatility import Volatility, overdue
from gpgraph.filters.weights import Dictionary, KernelWeights
from gpgraph.graphs import Graph

_LEVEL_SHIFT_Z = 5.0  # a late node's reading this many standard deviations off shows that its level is its own
_LEVEL_SHIFT_VARIANCE = 100.0  # times the predictive variance, which leaves the new level to the readings
_PRIOR_STEPS = 20.0  # the learned kernel weights count for this many steps of evidence
_GRAPHS_KEPT = 4  # enough for a graph that alternates between a few forms


class Reading(NamedTuple):
    """(nodes,) values with NaN gaps, the graph in force, and how many steps have passed since the last reading.

    `level_shifts` is (2, nodes): the mean and variance of a change in each node's level at this step.
    """

    values: Tensor
    graph: Graph
    elapsed: int = 1
    level_shifts: Tensor | None = None


@dataclass(frozen=True, eq=False)
class StreamState:
    """All that changes from step to step. Its arrays are never altered, so an earlier state stays valid."""

    graph: Graph
    mean: Tensor | None  # of the Kalman state; None before the first step
    covariance: Tensor | None
    volatility: Volatility
    shifted: np.ndarray  # (nodes,): whether a late node's level has had to be shifted
    was_far: np.ndarray  # (nodes,): whether such a node's latest reading was far from its prediction
    weights: tuple[KernelWeights, ...] = ()  # in a multi-kernel filter, those of ν and of η


class Observation(NamedTuple):
    """The new state, the step that led to it, the reading as it was used, and the (nodes,) z-scores or NaN."""

    state: StreamState
    step: Step
    reading: Reading
    surprises: np.ndarray


@dataclass(frozen=True, eq=False)
class Tracker:
    """A model's recursion. It holds no state of a stream, so any number of streams and threads can share one.

    Args:
        model: the state-space model, whose hyperparameters must not change while this is in use.
        basis: the (nodes, rank) basis of the state, or None at full rank.
    """

    model: StateSpaceModel
    basis: Tensor | None

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def _dynamics_on(self) -> Callable[[Graph], Dynamics]:
        return lru_cache(_GRAPHS_KEPT)(partial(self.model.dynamics, basis=self.basis))

    def start(self, graph: Graph) -> StreamState:
        """The state before the first step."""
        none = np.zeros(len(graph), bool)
        return StreamState(graph, None, None, Volatility.initial(len(graph)), none, none)

    def _dynamics(self, state: StreamState, graph: Graph) -> Dynamics:
        return self._dynamics_on(graph)

    def _weights(self, state: StreamState, step: Step, reading: Reading) -> tuple[KernelWeights, ...]:
        return ()

    def step(self, state: StreamState, reading: Reading) -> Step:
        """The Kalman step that `reading` makes from `state`."""
        dynamics = self._dynamics(state, reading.graph).repeated(reading.elapsed)
        if reading.level_shifts is not None:
            shift, variances = torch.cat([torch.zeros_like(reading.level_shifts), reading.level_shifts], dim=1)
            extra = torch.diag(variances)
            dynamics = replace(dynamics, innovation=dynamics.innovation + extra, first=dynamics.first + extra)
            dynamics = replace(dynamics, shift=shift)
        rows = torch.from_numpy(np.flatnonzero(~np.isnan(reading.values.numpy())))
        values = reading.values.index_select(0, rows)
        if state.mean is None or state.covariance is None:
            return Step(None, dynamics, rows, values)
        changed = dynamics.future is not None and state.graph is not reading.graph
        future = self._dynamics(state, state.graph).future if changed else None
        return Step(State(state.mean, state.covariance), dynamics, rows, values, future)

    def _after(self, state: StreamState, step: Step, reading: Reading, volatility: Volatility) -> StreamState:
        weights = self._weights(state, step, reading)
        return StreamState(reading.graph, *step.state, volatility, state.shifted, state.was_far, weights)

    def observe(self, state: StreamState, reading: Reading, reject: float | None, late: np.ndarray) -> Observation:
        """Take one row of readings.

        Args:
            state: the state so far.
            reading: the row.
            reject: while some z-score is above this, the worst reading is left out, as it makes its neighbours
                surprising too. None keeps all.
            late: (nodes,) whether a node had no reading when the model was learned.
        """
        if self.model.has_levels and self.basis is None:  # otherwise no node has a level of its own
            state, reading = self._with_level_shifts(state, reading, late, reject is not None)
        surprises = np.full(len(reading.values), np.nan)
        while True:
            step = self.step(state, reading)
            rows = step.rows.numpy()
            scores = step.surprise().numpy()
            surprises[rows] = scores
            if reject is None or not (np.abs(scores) > reject).any():
                break
            worst = step.rows[np.abs(scores).argmax()]
            reading = reading._replace(values=reading.values.index_fill(0, worst, torch.nan))
        volatility = state.volatility.after(reading.elapsed, rows, scores)
        return Observation(self._after(state, step, reading, volatility), step, reading, surprises)

    def _with_level_shifts(
        self, state: StreamState, reading: Reading, late: np.ndarray, rejecting: bool
    ) -> tuple[StreamState, Reading]:
        """An intervention (West and Harrison, 1997) on a late node whose first reading is far from its prediction.

        Its level is shifted there. Otherwise the difference would pass for a change of the whole neighbourhood, for
        hundreds of steps. That reading may itself be wild, so any far reading shifts such a level again; or, if wild
        ones are being rejected, the second in a row.
        """
        if not late.any():
            return state, reading
        new = late & (state.volatility.counts == 0)
        watched = (new | state.shifted) & np.isfinite(reading.values.numpy())
        if not watched.any():
            return state, reading
        others = reading._replace(values=reading.values.masked_fill(torch.from_numpy(watched), torch.nan))
        mean, variance = self.step(state, others).estimate()
        errors = reading.values - mean
        variance = variance + self.model.noise
        far = watched & (errors.square() > _LEVEL_SHIFT_Z**2 * variance).numpy()
        moved = far & (new | state.was_far | (not rejecting))
        state = replace(state, shifted=state.shifted | far, was_far=np.where(watched, far, state.was_far))
        if not moved.any():
            return state, reading
        shifts = torch.stack([errors, _LEVEL_SHIFT_VARIANCE * variance]).where(torch.from_numpy(moved), 0.0)
        return state, reading._replace(level_shifts=shifts)

    def replay(self, state: StreamState, readings: Iterable[Reading]) -> Iterator[Step]:
        """The Kalman steps of `readings`, each used just as it is."""
        for reading in readings:
            step = self.step(state, reading)
            state = self._after(state, step, reading, state.volatility)
            yield step

    def log_likelihood(self, readings: Sequence[Reading]) -> Tensor:
        """The log density of a whole stream, with gradients."""
        steps = self.replay(self.start(readings[0].graph), readings)
        return torch.stack([step.log_likelihood for step in steps]).sum()


@dataclass(frozen=True, eq=False)
class MultiKernelTracker(Tracker):
    """Re-weighs the two sums of scaled kernels in a `KrigedModel` after each step.

    Args:
        model, basis: as for `Tracker`.
        forgetting: what remains of a step's evidence one step later.
        penalty: with None, the running moments include the posterior spread and the weights maximise their likelihood
            (online EM), which keeps the error bars honest. With a number, they follow eq. 50.
    """

    model: KrigedModel
    forgetting: float
    penalty: float | None

    @cached_property
    def _learned(self) -> list[Tensor]:
        sums = [self.model.kernel, self.model.state_kernel]
        return [torch.stack([part.outputscale.detach() for part in total.kernels]) for total in sums]

    @cached_property
    def _parts_on(self) -> Callable[[Graph], tuple[list[Dictionary], list[Covariance]]]:
        return lru_cache(_GRAPHS_KEPT)(partial(_dictionaries_and_levels, self.model, self.basis))

    def start(self, graph: Graph) -> StreamState:
        weights = tuple(KernelWeights(learned, None, _PRIOR_STEPS) for learned in self._learned)
        return replace(super().start(graph), weights=weights)

    def step(self, state: StreamState, reading: Reading) -> Step:
        if reading.elapsed > 1:  # the end of an outage is governed by the weights as they will have faded by then
            state = replace(state, weights=self._faded(state.weights, reading.elapsed - 1))
        return super().step(state, reading)

    def _dynamics(self, state: StreamState, graph: Graph) -> Dynamics:
        dictionaries, levels = self._parts_on(graph)
        sums = [each.combined(own.weights) for each, own in zip(dictionaries, state.weights, strict=True)]
        return self.model.assemble([*sums, *levels], self.model.gains, graph, self.basis)

    def _weights(self, state: StreamState, step: Step, reading: Reading) -> tuple[KernelWeights, ...]:
        weights = state.weights
        if state.graph is not reading.graph:  # the moments are in the basis of the earlier graph
            weights = tuple(replace(own, moment=None) for own in weights)
        if not len(step.rows) or state.mean is None or reading.elapsed > 1:  # no single innovation was seen
            return self._faded(weights, reading.elapsed)
        dictionaries, _ = self._parts_on(reading.graph)
        instant = self._reweighed(weights[0], dictionaries[0], step, is_innovation=False)
        return instant, self._reweighed(weights[1], dictionaries[1], step, is_innovation=True)

    def _faded(self, weights: tuple[KernelWeights, ...], elapsed: int) -> tuple[KernelWeights, ...]:
        """In a long silence the weights return to the learned ones, so that a rough spell does not last for ever."""
        silence = weights[0].silence + elapsed
        kept = float(self.forgetting ** overdue(silence, elapsed))
        return tuple(
            KernelWeights(learned.lerp(own.weights, kept), own.moment if kept == 1 else None, own.count, silence)
            for own, learned in zip(weights, self._learned, strict=True)
        )

    def _reweighed(self, own: KernelWeights, dictionary: Dictionary, step: Step, is_innovation: bool) -> KernelWeights:
        gains = self.model.gains
        latest, spread = dictionary.posterior(own.weights, step, gains)
        if self.penalty is None:
            latest = latest + spread
        elif is_innovation:  # eq. 50a takes the whole correction of χ for the innovation
            correction = (step.state.mean - step.predicted.mean)[: dictionary.matrices.shape[1]]
            latest = dictionary.squared(correction if gains is None else correction / gains)
        count = self.forgetting * own.count + 1
        moment = torch.lerp(dictionary.moment(own.weights) if own.moment is None else own.moment, latest, 1 / count)
        return KernelWeights(dictionary.reweigh(own.weights, moment, self.penalty), moment, count)


def _dictionaries_and_levels(
    model: KrigedModel, basis: Tensor | None, graph: Graph
) -> tuple[list[Dictionary], list[Covariance]]:
    instant, change, *levels = (rebuilt_on(kernel, graph) for kernel in model.kernels())
    x = graph.index()
    dictionaries = [Dictionary([part.base_kernel for part in total.kernels], x, basis) for total in (instant, change)]
    return dictionaries, [in_basis(level, x, basis) for level in levels]
