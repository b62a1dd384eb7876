"""Fitting a sum of many terms in few steps, on a cheap copy of the model and with a good guess at the curvature."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpgraph.graphs import Graph
from gpgraph.inference.lbfgs import LBFGS, FitResult
from gpgraph.inference.objective import Objective
from gpgraph.inference.patches import copy_on_readings, move_to_subgraph, patch_nodes, restate_amplitudes
from gpgraph.inference.progress import Tick
from gpgraph.linalg.dense import cholesky, whiten
from gpgraph.models import ExactGraphGP, MarkovGraphGP
from gpgraph.transforms import DECISIVE_NATS, Transform, standardisation

# Roughly the Fisher information in one reading about each kind of hyperparameter, on the scale on which it is
# optimised. Only the number of steps depends on these: with them L-BFGS needs about 20 for 100 hyperparameters.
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
# A gain of less than this many nats for each reading, or of less than the least in all, does not change predictions.
_TOLERANCE_PER_READING = 2e-4
_LEAST_TOLERANCE = 0.01
_MOST_STEPS = 100
# The transform is chosen again after this many steps, when the covariance is nearly right.
_STEPS_BEFORE_TRANSFORM = 5
# With more readings than this, single precision halves the time of a step and is accurate enough to search with.
_SINGLE_PRECISION_READINGS = 400
# In single precision, noise below this share of the readings' variance is lost to rounding.
_SINGLE_PRECISION_NOISE = 2e-3
# Hyperparameters are learned from about this many readings at most, on this many patches. Predictions use them all.
_DENSE_READINGS = 2200
_SPARSE_READINGS = 5000
_PATCHES = 12


class Outcome(NamedTuple):
    """How a fit ended, the transform that it chose, and how many readings it learned from."""

    result: FitResult
    transform: Transform
    readings: int


def curvature_guess(objective: Objective, readings: int) -> Tensor:
    """The diagonal of a guess at the objective's inverse Hessian, for `LBFGS`."""
    variances = torch.ones_like(objective.start())
    for site, part in zip(objective.sites, objective.split(variances), strict=False):
        part /= 1 + readings * _INFORMATION.get(site.slot.name, _OTHER_INFORMATION)
    return variances


def fit_additive(
    model: ExactGraphGP, graph: Graph, y: np.ndarray, transforms: list[Transform], prefer_first: bool, tick: Tick
) -> Outcome:
    """Fit a model's hyperparameters in place, and choose among transforms of its readings.

    Args:
        model: its hyperparameters all have priors, and its targets are `y` under the first transform.
        graph: the one that its kernels are on.
        y: the (readings,) values before any transform.
        transforms: those to choose among. Each is followed by standardisation.
        prefer_first: keep the first transform unless another is decisively likelier.
        tick: called at each evaluation.

    Returns:
        The outcome. The model keeps its own targets, which the caller replaces if another transform won.
    """
    small, kept = _cheap_copy(model, graph)
    readings = len(small.train_y)
    objective = Objective(small)
    search = LBFGS(curvature_guess(objective, readings), tick)
    tolerance = max(_TOLERANCE_PER_READING * readings, _LEAST_TOLERANCE)
    transform = transforms[0]
    if len(transforms) > 1:
        _choose_transform(small, y, kept, transforms, prefer_first)
        search.run(objective, tolerance, _STEPS_BEFORE_TRANSFORM)
        transform = _choose_transform(small, y, kept, transforms, prefer_first)
    result = search.run(objective, tolerance, _MOST_STEPS)
    is_single_precision = small.train_y.dtype == torch.float32
    if is_single_precision and not (result.converged and small.noise.min() > _SINGLE_PRECISION_NOISE):
        result = search.run(Objective(small.double()), tolerance, _MOST_STEPS)

    with torch.no_grad():
        for learned, own in zip(small.parameters(), model.parameters(), strict=True):
            if own.requires_grad:  # fixed values keep their double precision
                own.copy_(learned)
    restate_amplitudes(small, model)
    return Outcome(result, transform, readings)


def _cheap_copy(model: ExactGraphGP, graph: Graph) -> tuple[ExactGraphGP, np.ndarray]:
    """A copy of the model that is quick to evaluate, and a mask of the readings that it has."""
    is_sparse = isinstance(model, MarkovGraphGP)
    rows = model.train_x[:, 0].long().numpy()
    most = _SPARSE_READINGS if is_sparse else _DENSE_READINGS
    members = np.arange(len(graph))
    if len(rows) > most:
        random = np.random.RandomState(0)
        centres = random.permutation(np.unique(rows))[:_PATCHES]
        nearest = patch_nodes(graph, centres, np.bincount(rows, minlength=len(graph)), most, random)
        # A sparse factor's cost is set by the nodes, so patches pay only if they leave out most of them.
        if not is_sparse or len(nearest) < len(graph) / 2:
            members = nearest
    kept = np.isin(rows, members)
    small = copy_on_readings(model, kept)
    assert small is not None  # the additive model's noise is a function of its inputs

    if isinstance(small, MarkovGraphGP):
        if len(members) < len(graph):
            move_to_subgraph(small, graph, members)
    elif kept.sum() > _SINGLE_PRECISION_READINGS:
        # Orthogonal columns span the same trend, and stay independent after rounding.
        small.basis = torch.linalg.qr(small.basis).Q * len(small.basis) ** 0.5
        if small.noise.min() > _SINGLE_PRECISION_NOISE:
            small.float()
    return small, kept


@torch.no_grad()
def _choose_transform(
    model: ExactGraphGP, y: np.ndarray, kept: np.ndarray, transforms: list[Transform], prefer_first: bool
) -> Transform:
    """Give the model the targets of the likeliest transform, and return that transform.

    The model's correlations are held fixed, and the trend and the variance are fitted to each transform's targets.
    """
    to_targets = [transform.then(standardisation(transform.forward(y))) for transform in transforms]
    targets = torch.from_numpy(np.column_stack([each.forward(y[kept]) for each in to_targets])).to(model.train_y)

    # One solve gives [H Z]ᵀ C⁻¹ [H Z], for the trend H and the targets Z of all the transforms.
    width = model.basis.shape[1]
    gram = model.solver().gram(torch.cat([model.basis, targets], dim=1))[0].double()
    explained_by_trend = whiten(cholesky(gram[:width, :width]), gram[:width, width:]).square().sum(0)
    misfits = (gram.diagonal()[width:] - explained_by_trend).clamp_min(1e-12)

    log_jacobians = np.array([each.log_jacobian(y[kept]).sum() for each in to_targets])
    scores = log_jacobians - (len(targets) - width) / 2 * misfits.log().numpy()
    if prefer_first:
        scores[0] += DECISIVE_NATS
    best = int(np.nanargmax(scores))
    model.train_y = targets[:, best].clone()
    return transforms[best]
