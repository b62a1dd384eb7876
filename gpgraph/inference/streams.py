"""Learning a filter's hyperparameters from the likelihood of its innovations.

A step's cost grows with the cube of the number of nodes. On a larger graph the nodes are therefore split into groups of
neighbours, and the groups' log likelihoods are added: a composite likelihood (Varin, Reid and Firth, 2011). Only
learning does this. The filter itself always treats all nodes jointly.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from gpgraph.filters.dynamics import KrigedModel, StateSpaceModel
from gpgraph.filters.likelihood import as_rows, log_likelihood
from gpgraph.filters.tracker import Reading, Tracker
from gpgraph.graphs import Graph
from gpgraph.inference.lbfgs import LBFGS, FitResult
from gpgraph.inference.objective import Objective, set_default_priors
from gpgraph.inference.progress import Tick
from gpgraph.kernels.identity import DiagonalKernel

MOST_JOINT_NODES = 100  # up to this many, the exact likelihood takes seconds
GROUP_NODES = 50  # smaller groups save no time, since a step's fixed cost then dominates
_FEWEST_STEPS = 20
_MOST_STEPS = 1000  # more would barely move a dozen hyperparameters
_MOST_FLOATS = 3e8  # the covariances that one gradient keeps
_GROUP_STEPS = 2500  # groups times steps that learning may always use
_PILOT_READINGS = 5000  # with more, a pilot fit to a share of the steps finds the way and the curvature cheaply
_PILOT_SHARE = 5


class Learned(NamedTuple):
    """The optimiser's result, and a sentence for each approximation."""

    result: FitResult
    approximations: list[str]


def learn(model: StateSpaceModel, basis: Tensor | None, readings: Sequence[Reading], tick: Tick) -> Learned:
    """Take the model to its posterior mode, in place, under weak default priors."""
    graph = readings[0].graph
    read = torch.stack([reading.values for reading in readings]).isfinite()
    last = int(read.any(dim=1).nonzero().max()) + 1
    plain = basis is None and all(reading.graph is graph for reading in readings)
    groups = _groups(model, graph, read.any(dim=0)) if plain and model.divisible else []
    steps = min(last, _affordable_steps(model, graph, basis, len(groups)))
    window = readings[last - steps : last]
    counts = read[last - steps : last].sum(0)

    def objective(length: int) -> Objective:
        latest = window[-length:]
        function = _fast_likelihood(model, latest, groups) if plain else _general_likelihood(model, basis, latest)
        return Objective(model, lambda: function() * (steps / length))

    set_default_priors(model)
    whole = objective(steps)
    has_gains = model.gains is not None
    tolerance = max(1e-3, 1e-5 * int(counts.sum())) + has_gains * 5e-4 * len(whole.start())
    search = LBFGS(tick=tick)
    # On small matrices, NumPy's threads and torch's would only take turns idling.
    with threadpool_limits(1, "blas") if groups or len(graph) <= MOST_JOINT_NODES else nullcontext():
        if counts.sum() > _PILOT_READINGS and steps >= 10 * _PILOT_SHARE:
            search.covariance = _step_sizes(whole, counts, per_node=False) if has_gains else None
            search.run(objective(steps // _PILOT_SHARE), 3 * tolerance)
        search.covariance = _step_sizes(whole, counts) if has_gains else None
        result = search.run(whole, tolerance, patience=2)
    approximations = []
    if steps < last:
        approximations.append(f"the hyperparameters are learned from the last {steps} steps")
    if len(groups) > 1:
        approximations.append(f"the hyperparameters are learned from {len(groups)} groups of nodes, taken separately")
    return Learned(result, approximations)


@torch.no_grad()
def _affordable_steps(model: StateSpaceModel, graph: Graph, basis: Tensor | None, groups: int) -> int:
    size = len(model.dynamics(graph, basis).first)
    joint = _MOST_FLOATS / (3 * size**2 + len(graph) * size)
    return int(np.clip(max(joint, _GROUP_STEPS / groups if groups else 0), _FEWEST_STEPS, _MOST_STEPS))


def _general_likelihood(
    model: StateSpaceModel, basis: Tensor | None, readings: Sequence[Reading]
) -> Callable[[], Tensor]:
    return lambda: Tracker(model, basis).log_likelihood(readings)


def _fast_likelihood(
    model: StateSpaceModel, readings: Sequence[Reading], groups: Sequence[Tensor]
) -> Callable[[], Tensor]:
    """For a full-rank state on one graph. With no `groups`, the whole graph is one."""
    graph = readings[0].graph
    table = torch.stack([reading.values for reading in readings])
    elapsed = [1, *(reading.elapsed for reading in readings[1:])]
    rows = [as_rows(part.numpy(), elapsed) for part in [table[:, nodes] for nodes in groups] or [table]]

    def total() -> Tensor:
        dynamics = model.dynamics_of_groups(graph, groups) if groups else [model.dynamics(graph)]
        return torch.stack([log_likelihood(*pair) for pair in zip(dynamics, rows, strict=True)]).sum()

    return total


@torch.no_grad()
def _groups(model: StateSpaceModel, graph: Graph, read: Tensor) -> list[Tensor]:
    """The node numbers of each group. In the kriged model, leaving out the nodes that are never read is exact."""
    nodes = read.nonzero()[:, 0] if isinstance(model, KrigedModel) else torch.arange(len(graph))
    if len(nodes) <= MOST_JOINT_NODES:
        return [nodes]
    covariance = torch.stack([each.matrix for each in model.covariances(graph)]).sum(0)
    spread = covariance.diagonal().sqrt()
    groups = _bisected(covariance / torch.outer(spread, spread), nodes, -(-len(nodes) // GROUP_NODES))
    return [group for group in groups if read[group].any()]


def _bisected(correlation: Tensor, nodes: Tensor, count: int) -> list[Tensor]:
    """`count` groups of equal size, by splitting along the first principal component of the nodes' correlations."""
    if count == 1:
        return [nodes]
    block = correlation[nodes][:, nodes].nan_to_num()
    block = block - block.mean(0)
    block = block - block.mean(1, keepdim=True)
    component = torch.linalg.eigh(block).eigenvectors[:, -1]
    if component.pow(3).sum() < 0:  # an eigenvector's sign is arbitrary
        component = -component
    ordered = nodes[component.argsort(stable=True)]
    half = count // 2
    cut = len(nodes) * half // count
    return _bisected(correlation, ordered[:cut], half) + _bisected(correlation, ordered[cut:], count - half)


def _step_sizes(objective: Objective, counts: Tensor, per_node: bool = True) -> Tensor:
    """A diagonal guess at the inverse Hessian, from each node's number of readings. It halves a fit with gains.

    Unless `per_node`, the nodes' own parameters get zero, which holds them still.
    """
    shared = 1 / (1 + counts.sum().item() / 100)
    parts = [torch.full((parameter.numel(),), shared) for parameter in objective.parameters]
    for k, site in enumerate(objective.sites):
        if site.slot.name == "gain" or isinstance(site.slot.module, DiagonalKernel):
            per_reading = 2 if site.slot.name == "gain" else 1 / 16  # the information in one reading
            parts[k] = per_node / (site.prior.scale**-2 + counts * per_reading)
    return torch.cat(parts).double()
