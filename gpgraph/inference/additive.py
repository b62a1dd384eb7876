"""Fitting a sum of many terms in few steps: a cheap stand-in for the model, and a good guess at the curvature."""

import copy
from dataclasses import replace
from typing import NamedTuple

import gpytorch
import numpy as np
import torch
from gpytorch.priors import LogNormalPrior, NormalPrior
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from gpgraph._hyperparameters import Slot
from gpgraph.graphs import Graph
from gpgraph.graphs.features import NodeFeatures
from gpgraph.inference.lbfgs import LBFGS, FitResult
from gpgraph.inference.objective import Objective, priors_of
from gpgraph.inference.progress import Tick, no_tick
from gpgraph.kernels.learned import MarkovSpectrumKernel
from gpgraph.linalg.dense import cholesky, whiten
from gpgraph.models import ExactGraphGP, MarkovGraphGP
from gpgraph.transforms import Transform, standardisation

# Roughly what one reading tells about each kind of hyperparameter, on the scale on which it is optimised. Only the
# number of steps depends on these: with them L-BFGS needs about 20 for 100 hyperparameters.
_INFORMATION = {
    "degree_exponent": 0.2,
    "noise": 0.05,
    "reach": 0.03,
    "steps": 0.006,
    "relevances": 0.004,
    "noise_effects": 0.002,
    "curve_variances": 0.001,
}
_OTHER_INFORMATION = 0.02
# A gain of less than this many nats for each reading does not change the predictions.
_TOLERANCE = 2e-4
_MOST_STEPS = 100
# The transform is chosen again after this many steps, when the covariance is nearly right.
_STEPS_BEFORE_TRANSFORM = 5
# "auto" keeps the readings as they are unless a power gains this many nats: a likelihood ratio test at 1%.
_DECISIVE_NATS = 3.3
# With more readings than this, single precision halves the time of a step and is accurate enough to search with.
_SINGLE_PRECISION_READINGS = 400
# In single precision, noise below this share of the readings' variance is lost to rounding.
_SINGLE_PRECISION_NOISE = 2e-3
# Hyperparameters are learned from about this many readings at most; predictions use them all.
_DENSE_READINGS = 2200
PATCH_READINGS = 5000
_PATCHES = 12


class Search(NamedTuple):
    """How a fit ended, the number of the transform that it chose, and how many readings it learned from."""

    result: FitResult
    option: int
    readings: int


def curvature_guess(objective: Objective, readings: int) -> Tensor:
    """The diagonal of a guess at the objective's inverse Hessian, for `LBFGS`."""
    variances = torch.ones_like(objective.start())
    for site, part in zip(objective.sites, objective.split(variances), strict=False):
        part /= 1 + readings * _INFORMATION.get(site.slot.name, _OTHER_INFORMATION)
    return variances


@torch.no_grad()
def effective_parameters(*modules: torch.nn.Module) -> float:
    """How many hyperparameters the readings have determined (MacKay, 1992).

    At the mode, each one's squared distance from its prior's centre, in prior standard deviations, is on average the
    share of its prior variance that the readings remove.
    """
    distances = []
    for _, term, slot in priors_of(torch.nn.ModuleList(modules)):
        if slot is not None and slot.raw.requires_grad and isinstance(term.prior, NormalPrior | LogNormalPrior):
            value = slot.get().log() if isinstance(term.prior, LogNormalPrior) else slot.get()
            distances += ((value - term.prior.loc) / term.prior.scale).flatten().tolist()
    return min(float(np.square(distances).sum()), len(distances))


def fit_additive(
    model: ExactGraphGP,
    graph: Graph,
    readings: np.ndarray | None = None,
    options: list[Transform] | None = None,
    prefer_first: bool = True,
    tick: Tick = no_tick,
) -> Search:
    """Fit a model's hyperparameters in place, and choose among transforms of its readings.

    Args:
        model: its hyperparameters all have priors.
        graph: the one that its kernels are on.
        readings, options: the (readings,) values before any transform, and the transforms to choose among. Each is
            followed by standardisation. Without options, the model's own targets are fitted.
        prefer_first: keep the first option unless another is decisively likelier.
        tick: called at each evaluation.

    Returns:
        A `Search`. The model keeps its own targets, which the caller replaces if another option won.
    """
    kept, stand_in = _stand_in(model, graph)
    objective = Objective(stand_in)
    search = LBFGS(curvature_guess(objective, len(kept)), tick)
    tolerance = _TOLERANCE * max(len(kept), 50)
    chosen = 0
    if readings is not None and options is not None and len(options) > 1:
        _choose_targets(stand_in, readings, kept, options, prefer_first)
        search.run(objective, tolerance, _STEPS_BEFORE_TRANSFORM)
        chosen = _choose_targets(stand_in, readings, kept, options, prefer_first)
    result = search.run(objective, tolerance, _MOST_STEPS)
    rounded = stand_in.train_y.dtype == torch.float32
    if rounded and not (result.converged and stand_in.noise.min() > _SINGLE_PRECISION_NOISE):
        result = search.run(Objective(stand_in.double()), tolerance, _MOST_STEPS)
    _transfer(stand_in, model)
    return Search(result, chosen, len(kept))


@torch.no_grad()
def _choose_targets(
    model: ExactGraphGP, readings: np.ndarray, kept: np.ndarray, options: list[Transform], prefer_first: bool
) -> int:
    """Give the model the targets of the likeliest option, with the size of the covariance fitted to each."""
    transforms = [option.then(standardisation(option.forward(readings))) for option in options]
    targets = torch.from_numpy(np.column_stack([each.forward(readings[kept]) for each in transforms])).to(model.train_y)
    width = model.basis.shape[1]
    gram = model.solver().gram(torch.cat([model.basis, targets], dim=1))[0].double()
    misfits = gram.diagonal()[width:] - whiten(cholesky(gram[:width, :width]), gram[:width, width:]).square().sum(0)
    scores = np.array([each.log_jacobian(readings[kept]).sum() for each in transforms])
    scores -= (len(kept) - width) / 2 * misfits.clamp_min(1e-12).log().numpy()
    scores[0] += _DECISIVE_NATS * prefer_first
    chosen = int(np.nanargmax(scores))
    model.train_y = targets[:, chosen].clone()
    return chosen


def _stand_in(model: ExactGraphGP, graph: Graph) -> tuple[np.ndarray, ExactGraphGP]:
    """The numbers of the readings to learn from, and a copy of the model on them that is quick to evaluate."""
    kernel, likelihood = copy.deepcopy((model.covar_module, model.likelihood))
    rows = model.train_x[:, 0].long().numpy()
    sparse = isinstance(model, MarkovGraphGP)
    members = _patches(graph, rows, PATCH_READINGS if sparse else _DENSE_READINGS)
    kept = np.flatnonzero(np.isin(rows, members))
    x = model.train_x[torch.from_numpy(kept)]
    if sparse and len(members) < len(graph) / 2:
        x[:, 0] = torch.from_numpy(members.searchsorted(rows[kept]))
        assert likelihood is not None  # only Gaussian fits are rehearsed
        _restrict([*kernel.modules(), *likelihood.modules()], graph, members)
    elif sparse:
        kept = np.arange(len(rows))
        x = model.train_x
    basis = _independent(model.basis[kept]) if len(kept) < len(rows) else model.basis
    result = type(model)(x, model.train_y[kept], kernel, likelihood, basis, model.known_noise[kept])
    if sparse or len(kept) <= _SINGLE_PRECISION_READINGS:
        return kept, result
    # Orthonormal columns span the same trend, and stay independent after rounding.
    result.basis = torch.linalg.qr(basis).Q * len(kept) ** 0.5
    return kept, result.float() if result.noise.min() > _SINGLE_PRECISION_NOISE else result


def _independent(basis: Tensor) -> Tensor:
    """A basis of the same span: a category may have no reading on the patches."""
    vectors, sizes, _ = torch.linalg.svd(basis, full_matrices=False)
    return vectors[:, sizes > 1e-6 * sizes[:1]] * len(basis) ** 0.5 if basis.shape[1] else basis


def _patches(graph: Graph, rows: np.ndarray, readings: int) -> np.ndarray:
    """The sorted nodes nearest to a few of the read ones, which hold about this many readings.

    Unlike a random sample, patches keep the readings of neighbours together, and so tell noise from a rough field.
    """
    if len(rows) <= readings:
        return np.arange(len(graph))
    random = np.random.RandomState(0)
    seeds = random.permutation(np.unique(rows))[:_PATCHES]
    hops = dijkstra(graph.adjacency, indices=seeds, unweighted=True, min_only=True)
    # Components that hold no seed follow whole, in a random order.
    by_component = random.permutation(graph.components.max() + 1)[graph.components]
    order = np.lexsort((random.random_sample(len(graph)), np.where(np.isinf(hops), by_component, 0), hops))
    counts = np.bincount(rows, minlength=len(graph))[order].cumsum()
    return np.sort(order[: counts.searchsorted(readings) + 1])


def _restrict(modules: list[gpytorch.Module], graph: Graph, members: np.ndarray) -> None:
    """Move every term to the subgraph on `members`. The features stay those of the whole graph."""
    subgraph = Graph(graph.adjacency[members][:, members])
    for part in modules:
        if hasattr(part, "graph"):
            part.graph = subgraph
        if isinstance(getattr(part, "features", None), NodeFeatures):
            part.features = replace(part.features, table=part.features.table[members])


@torch.no_grad()
def _transfer(stand_in: ExactGraphGP, model: ExactGraphGP) -> None:
    """Copy the hyperparameters. A field's amplitude is restated, as each graph normalises it in its own way."""
    for learned, own in zip(stand_in.parameters(), model.parameters(), strict=True):
        if own.requires_grad:
            own.copy_(learned)
    for there, here in zip(stand_in.modules(), model.modules(), strict=True):
        if isinstance(getattr(here, "base_kernel", None), MarkovSpectrumKernel):
            anywhere = torch.ones(1, dtype=torch.float64)
            ratio = there.base_kernel.density(anywhere) / here.base_kernel.density(anywhere)
            Slot(here, "outputscale").set(here.outputscale * ratio.squeeze())
