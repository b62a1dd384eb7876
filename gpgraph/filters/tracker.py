"""A model and its running state, over graphs that may change."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpgraph.filters.dynamics import KrigedModel, StateSpaceModel
from gpgraph.filters.kalman import Dynamics, Estimate, State, Step
from gpgraph.filters.weights import Dictionary
from gpgraph.graphs import Graph
from gpgraph.kernels.laplacian import move_to

_FAR = 5.0  # standard deviations


class Reading(NamedTuple):
    """(nodes,) values with NaN gaps, the graph in force, and how many steps have passed since the last reading.

    `jumps` is (2, nodes): the mean and variance of a move in each node's level at this step.
    """

    values: Tensor
    graph: Graph
    elapsed: int = 1
    jumps: Tensor | None = None


class Tracker:
    """`memory` is all that changes from step to step: plain arrays and the graph. It is replaced, never altered."""

    def __init__(self, model: StateSpaceModel, basis: Tensor | None) -> None:
        self.model, self.basis = model, basis
        self.start: dict[str, Any] = {}
        self.memory = self.start
        self._known: dict[int, tuple[Graph, Any]] = {}

    def _on(self, graph: Graph) -> Any:
        """What the model needs for this graph, kept for the last few graphs."""
        if id(graph) not in self._known:
            self._known = dict(list(self._known.items())[-3:]) | {id(graph): (graph, self._prepare(graph))}
        return self._known[id(graph)][1]

    def _prepare(self, graph: Graph) -> Any:
        return self.model.dynamics(graph, self.basis)

    def dynamics(self, graph: Graph) -> Dynamics:
        return self._on(graph)

    def peek(self, reading: Reading) -> Step:
        """The step that `reading` would make."""
        rows = (~reading.values.isnan()).nonzero()[:, 0]
        dynamics = self.dynamics(reading.graph).repeated(reading.elapsed)
        dynamics = dynamics if reading.jumps is None else self.model.freed(dynamics, reading.jumps)
        if "mean" not in self.memory:
            return Step(None, dynamics, rows, reading.values[rows])
        before, earlier = State(self.memory["mean"], self.memory["covariance"]), self.memory["graph"]
        future = None if dynamics.future is None or earlier is reading.graph else self.dynamics(earlier).future
        return Step(before, dynamics, rows, reading.values[rows], future)

    def advance(self, reading: Reading) -> Step:
        return self._accept(self.peek(reading), reading)

    def _accept(self, step: Step, reading: Reading) -> Step:
        self.memory = self.memory | self._adapt(step, reading) | step.state._asdict() | {"graph": reading.graph}
        return step

    def _adapt(self, step: Step, reading: Reading) -> dict[str, Any]:
        return {}

    def _welcomed(self, reading: Reading, unlearned: np.ndarray, rejecting: bool) -> Reading:
        """A node that learning never saw, and whose first reading is far from the prediction, moves its level there.

        Otherwise the difference would pass for a change of the whole neighbourhood, for hundreds of steps. That reading
        may itself be wild, so such a level stays loose: any far reading moves it again, or if wild ones are being
        rejected, the second in a row.
        """
        if getattr(self.model, "level_kernel", None) is None or self.basis is not None:  # no node has its own level
            return reading
        unread = self.memory["volatility"][1][1] == 0 if "volatility" in self.memory else True
        loose, was_far = self.memory.get("loose", np.zeros((2, len(unlearned)), bool))
        new = unlearned & unread
        if not (watched := torch.from_numpy(new | loose) & ~reading.values.isnan()).any():
            return reading
        others = reading._replace(values=reading.values.masked_fill(watched, torch.nan))
        mean, variance, _ = self.peek(others).estimate()
        errors, variance = reading.values - mean, variance + self.model.noise
        far = watched & (errors.square() > _FAR**2 * variance)
        self.memory = self.memory | {"loose": np.stack([loose | far.numpy(), np.where(watched, far, was_far)])}
        moved = far & torch.from_numpy(new | was_far | (not rejecting))
        jumps = torch.stack([errors, 100 * variance]).where(moved, 0.0)
        return reading._replace(jumps=jumps) if moved.any() else reading

    def observe(
        self, reading: Reading, reject: float | None, unlearned: np.ndarray
    ) -> tuple[Step, Estimate, np.ndarray, np.ndarray]:
        """Advance. Returns the step, its estimate, each node's volatility, and each reading's surprise or NaN.

        While some surprise is above `reject`, the worst reading is left out: it makes its neighbours surprising too.
        """
        reading = self._welcomed(reading, unlearned, reject is not None)
        surprises = np.full(len(reading.values), np.nan)
        while True:
            step = self.peek(reading)
            estimate, rows = step.estimate(), step.rows.numpy()
            surprises[rows] = estimate.surprise.numpy()
            if reject is None or not (estimate.surprise.abs() > reject).any():
                break
            worst = step.rows[estimate.surprise.abs().argmax()]
            reading = reading._replace(values=reading.values.index_fill(0, worst, torch.nan))
        self._accept(step, reading)
        return step, estimate, self._volatility(rows, surprises), surprises

    def _volatility(self, rows: np.ndarray, surprises: np.ndarray) -> np.ndarray:
        """Recent mean squared z-scores, about 1 while the model's variances hold: a common factor times each node's.

        The common one fades by 0.8 a step and a node's by 0.98 a reading. Ten imagined readings hold each to 1, and a
        failing sensor counts as z = 4 at most, or four times the step's median.
        """
        common, own = self.memory.get("volatility", (np.zeros(2), np.zeros((2, len(surprises)))))
        if len(rows):
            squares, own = surprises[rows] ** 2, own.copy()
            relative = squares / _level(own)[rows]
            most = 16 * max(1.0, np.median(relative) if len(rows) > 2 else 1.0)
            common = 0.8 * common + [np.minimum(relative, most).sum(), len(rows)]
            latest = np.minimum(squares / _level(common), 16 * _level(own)[rows])
            own[:, rows] = 0.98 * own[:, rows] + [latest, np.ones(len(rows))]
            self.memory = self.memory | {"volatility": (common, own)}
        return _level(common) * _level(own)

    def log_likelihood(self, readings: Iterable[Reading]) -> Any:
        """The sum over the innovations, with gradients."""
        return sum(self.advance(reading).log_likelihood for reading in readings)


def _level(sums: np.ndarray) -> Any:
    return (sums[0] + 10) / (sums[1] + 10)


class MultiKernelTracker(Tracker):
    """Re-weighs the two sums of scaled kernels in a `KrigedModel` after each step.

    With no `penalty`, the running moments include the posterior spread and the weights maximise their likelihood
    (online EM), which keeps the error bars honest. With one, they follow eq. 50. Old steps fade by `forgetting` each.
    """

    model: KrigedModel

    def __init__(self, model: KrigedModel, basis: Tensor | None, forgetting: float, penalty: float | None) -> None:
        super().__init__(model, basis)
        self.forgetting, self.penalty = forgetting, penalty
        self._sums = model.kernel.kernels, model.state_kernel.kernels
        fitted = [torch.stack([part.outputscale.detach() for part in parts]) for parts in self._sums]
        self.memory = self.start = {"weights": fitted, "moments": None, "count": 20.0}

    def _prepare(self, graph: Graph) -> list[Dictionary]:
        move_to(self.model, graph)
        return [Dictionary([part.base_kernel for part in parts], graph.index(), self.basis) for parts in self._sums]

    def dynamics(self, graph: Graph) -> Dynamics:
        dictionaries = self._on(graph)
        move_to(self.model, graph)
        parts = (each.combined(weights) for each, weights in zip(dictionaries, self.memory["weights"], strict=True))
        return self.model.assemble(graph, self.basis, *parts)

    def _adapt(self, step: Step, reading: Reading) -> dict[str, Any]:
        dictionaries, weights, moments = self._on(reading.graph), list(self.memory["weights"]), self.memory["moments"]
        if moments is None or self.memory["graph"] is not reading.graph:  # the old moments are in another basis
            moments = [each.moment(own) for each, own in zip(dictionaries, weights, strict=True)]
        if not len(step.rows) or "mean" not in self.memory or reading.elapsed > 1:
            return {"moments": moments}
        count, moments = self.forgetting * self.memory["count"] + 1, list(moments)
        gains = self.model.gains
        for k, each in enumerate(dictionaries):
            latest, spread = each.posterior(weights[k], step, gains)
            if self.penalty is None:
                latest = latest + spread
            elif k == 1:  # eq. 50a takes the whole correction of χ for the innovation
                correction = (step.state.mean - step.predicted.mean)[: each.matrices.shape[1]]
                latest = each.squared(correction if gains is None else correction / gains)
            moments[k] = torch.lerp(moments[k], latest, 1 / count)
            weights[k] = each.reweigh(weights[k], moments[k], self.penalty)
        return {"weights": weights, "moments": moments, "count": count}
