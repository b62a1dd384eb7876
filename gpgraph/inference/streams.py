"""Learning a filter's hyperparameters from the likelihood of its innovations.

A step's cost grows with the cube of the number of nodes. On a larger graph the nodes are therefore split into groups of
neighbours, and the groups' log likelihoods are added: a composite likelihood (Varin, Reid and Firth, 2011). Only
learning does this. The filter itself always treats all nodes jointly.
"""

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import ScaleKernel
from threadpoolctl import threadpool_limits
from torch import Tensor

from gpgraph.filters.dynamics import KrigedModel, StateSpaceModel, rebuilt_on
from gpgraph.filters.likelihood import as_rows, log_likelihood
from gpgraph.filters.tracker import Reading, Tracker
from gpgraph.graphs import Graph
from gpgraph.inference.lbfgs import LBFGS, FitResult
from gpgraph.inference.objective import Objective, set_default_priors
from gpgraph.inference.progress import Tick
from gpgraph.kernels.evaluation import evaluate
from gpgraph.kernels.identity import DiagonalKernel
from gpgraph.kernels.laplacian import LaplacianSpectralKernel
from gpgraph.kernels.matrix import MatrixKernel

MOST_JOINT_NODES = 100  # up to this many, the exact likelihood takes seconds
GROUP_NODES = 50  # smaller groups save no time, since a step's fixed cost then dominates
_FEWEST_STEPS = 20
_MOST_STEPS = 1000  # more would barely move a dozen hyperparameters
_MOST_FLOATS = 3e8  # the covariances that one gradient keeps
_GROUP_STEPS = 2500  # groups times steps that learning may always use
_PILOT_READINGS = 5000  # with more, a pilot fit to a share of the steps finds the way and the curvature cheaply
_PILOT_SHARE = 5
_FEWEST_PILOT_STEPS = 10
# The search stops at a gain, in nats, that grows with the readings and with the nodes' own parameters.
_LEAST_TOLERANCE = 1e-3
_TOLERANCE_PER_READING = 1e-5
_TOLERANCE_PER_PARAMETER = 5e-4


class Learned(NamedTuple):
    """The optimiser's result, and a sentence for each approximation."""

    result: FitResult
    approximations: list[str]


def learn(model: StateSpaceModel, basis: Tensor | None, readings: Sequence[Reading], tick: Tick) -> Learned:
    """Take the model to its posterior mode, in place, under weak default priors."""
    set_default_priors(model)
    graph = readings[0].graph
    is_plain = basis is None and all(reading.graph is graph for reading in readings)
    if is_plain:
        model = _with_fixed_kernels_evaluated(model, graph)
    read = torch.stack([reading.values for reading in readings]).isfinite()
    groups = _groups(model, graph, read.any(dim=0)) if is_plain and model.divisible else []
    last = int(read.any(dim=1).nonzero().max()) + 1
    steps = min(last, _affordable_steps(model, graph, basis, len(groups)))

    def objective(length: int) -> Objective:
        """From the last `length` steps, weighted to stand for all `steps`."""
        latest = readings[last - length : last]
        function = _fast_likelihood(model, latest, groups) if is_plain else _general_likelihood(model, basis, latest)
        return Objective(model, lambda: function() * (steps / length))

    # On small matrices, NumPy's threads and torch's would only take turns idling.
    with threadpool_limits(1, "blas") if groups or len(graph) <= MOST_JOINT_NODES else nullcontext():
        result = _optimise(objective, read[last - steps : last], model.gains is not None, tick)
    approximations = []
    if steps < last:
        approximations.append(f"the hyperparameters are learned from the last {steps} steps")
    if len(groups) > 1:
        approximations.append(f"the hyperparameters are learned from {len(groups)} groups of nodes, taken separately")
    return Learned(result, approximations)


def _optimise(objective: Callable[[int], Objective], read: Tensor, has_gains: bool, tick: Tick) -> FitResult:
    """A pilot fit to the latest steps, if there are many readings, and then the fit to all. `read` marks them."""
    steps = len(read)
    counts = read.sum(0)
    whole = objective(steps)
    tolerance = max(_LEAST_TOLERANCE, _TOLERANCE_PER_READING * int(counts.sum()))
    if has_gains:
        tolerance += _TOLERANCE_PER_PARAMETER * len(whole.start())
    search = LBFGS(tick=tick)
    pilot_steps = steps // _PILOT_SHARE
    if counts.sum() > _PILOT_READINGS and pilot_steps >= _FEWEST_PILOT_STEPS:
        search.covariance = _step_sizes(whole, counts, per_node=False) if has_gains else None
        search.run(objective(pilot_steps), 3 * tolerance)
    search.covariance = _step_sizes(whole, counts) if has_gains else None
    return search.run(whole, tolerance, patience=2)


@torch.no_grad()
def _with_fixed_kernels_evaluated(model: StateSpaceModel, graph: Graph) -> StateSpaceModel:
    """A copy that shares the model's parameters, with a matrix in place of each kernel that has nothing to learn."""
    result = copy.deepcopy(model, {id(parameter): parameter for parameter in model.parameters()})
    for part in list(result.modules()):
        if not (isinstance(part, ScaleKernel) and isinstance(part.base_kernel, LaplacianSpectralKernel)):
            continue
        if not any(parameter.requires_grad for parameter in part.base_kernel.parameters()):
            part.base_kernel = MatrixKernel(evaluate(rebuilt_on(part.base_kernel, graph), graph.index()).numpy())
    return result


@torch.no_grad()
def _affordable_steps(model: StateSpaceModel, graph: Graph, basis: Tensor | None, groups: int) -> int:
    """How many of the latest steps to learn from."""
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
    tables = [table[:, nodes] for nodes in groups] if groups else [table]
    rows = [as_rows(part.numpy(), elapsed) for part in tables]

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
    groups = _bisected(covariance / torch.outer(spread, spread), nodes, math.ceil(len(nodes) / GROUP_NODES))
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
