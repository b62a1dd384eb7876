"""Integration over hyperparameters without sampling, as in INLA (Rue, Martino and Chopin, 2009).

The posterior is standardised by its curvature at the mode, stretched separately on each side of each axis to follow its
skew, and evaluated on a central composite design. A prediction is the weighted mixture of those at the design's points.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import torch
from scipy.linalg import hadamard
from torch import Tensor

from gpgraph.errors import NumericalError
from gpgraph.inference.evidence import SiteModel
from gpgraph.inference.lbfgs import LBFGS
from gpgraph.inference.objective import Objective
from gpgraph.inference.progress import Tick, no_tick
from gpgraph.models.exact import ExactGraphGP

MOST_COMPOSITE = 6
"""With more hyperparameters a composite design has over 45 points, and a smaller one takes its place."""

_RADIUS = 1.1  # times √d: the usual one, just beyond the factorial's corners so that the centre has a weight
_DIFFERENCE = 0.05  # the step for the Hessian: small for logarithms, yet well above the error of settled sites
_WIDEST = 3.0  # a standard deviation on the log or logit scale, for directions in which the posterior is flat
_STRETCHES = (0.2, 3.0)  # the limits on how much a side of an axis is rescaled
_PROBE = 2.0  # standard deviations from the mode at which the skew is measured
_WORTH_A_STEP = 0.005  # nats that a Newton step must promise: a tenth of a standard deviation
_NEGLIGIBLE = 1e-4  # a point with less weight is not worth a factorisation at every prediction


@dataclass(frozen=True)
class DesignPoint:
    """One setting of the hyperparameters.

    Attributes:
        weight: its share of the posterior.
        z: the hyperparameters, as the vector that the `Objective` of the same model takes.
        targets, noise: (readings,) the model's `train_y` and `known_noise` there, which differ if they are sites.
    """

    weight: float
    z: Tensor
    targets: Tensor
    noise: Tensor


def composite_design(dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights that give a standard normal's first two moments exactly.

    Up to `MOST_COMPOSITE` dimensions they are the centre, both ends of each axis, and a two-level factorial of
    resolution V. Beyond, they are the centre and the rows of a Hadamard matrix, at most 2d of them.

    Returns:
        (points, dimensions) with the centre first and all others on one sphere, and (points,) weights.
    """
    if dimensions == 0:
        return np.zeros((1, 0)), np.ones(1)
    columns = _resolution_five(dimensions) if dimensions <= MOST_COMPOSITE else list(range(1, dimensions + 1))
    shell = hadamard(2 ** max(columns).bit_length())[:, columns].astype(float)
    if 1 < dimensions <= MOST_COMPOSITE:
        axes = math.sqrt(dimensions) * np.eye(dimensions)
        shell = np.vstack([axes, -axes, shell])
    radius = _RADIUS if dimensions > 1 else math.sqrt(3)  # in one dimension, the Gauss-Hermite rule
    weights = np.append(1 - radius**-2, np.full(len(shell), radius**-2 / len(shell)))
    return np.vstack([np.zeros(dimensions), radius * shell]), weights


def _resolution_five(dimensions: int) -> list[int]:
    """Hadamard columns such that no four or fewer multiply to a constant (Sanchez and Sanchez, 2005)."""
    chosen: list[int] = []
    candidate = 0
    while len(chosen) < dimensions:
        candidate += 1
        products = {np.bitwise_xor.reduce(group) for size in (1, 2, 3) for group in combinations(chosen, size)}
        if candidate not in products:
            chosen.append(candidate)
    return chosen


def integrate(model: ExactGraphGP | SiteModel, tick: Tick = no_tick) -> list[DesignPoint]:
    """A weighted design for the posterior of a model's trainable hyperparameters.

    Args:
        model: best fitted to its mode already. It is left at the design's centre.
        tick: called at each evaluation.

    Returns:
        The points, with the centre first. Their weights sum to 1.
    """
    objective = Objective(model)
    regression = model.model if isinstance(model, SiteModel) else model
    mode, axes = _mode_and_axes(objective, tick)
    top = _energy(objective, mode)
    centre = DesignPoint(1.0, mode, regression.train_y, regression.known_noise)

    def visit(position: np.ndarray) -> tuple[float, DesignPoint]:
        """The fall in log density at a standardised position, starting from the centre's sites."""
        tick()
        regression.train_y = centre.targets
        regression.known_noise = centre.noise
        z = mode + axes @ torch.from_numpy(position)
        fall = _energy(objective, z) - top
        return fall, DesignPoint(1.0, z, regression.train_y, regression.known_noise)

    units = np.eye(len(mode))
    upper = np.array([_stretch(lambda position: visit(position)[0], unit) for unit in units])
    lower = np.array([_stretch(lambda position: visit(position)[0], -unit) for unit in units])
    positions, weights = composite_design(len(mode))
    stretches = np.select([positions > 0, positions < 0], [upper, lower], (upper + lower) / 2)
    falls, points = zip((0.0, centre), *map(visit, (positions * stretches)[1:]), strict=True)
    # Each point is reweighted by the true density over the normal one, with the Jacobian of the stretches.
    surprises = (positions**2).sum(axis=1) / 2 - np.array(falls)
    weights = _reweighted(weights, surprises + np.log(stretches).sum(axis=1))

    objective.assign(mode)
    regression.train_y = centre.targets
    regression.known_noise = centre.noise
    kept = weights > _NEGLIGIBLE
    kept[0] = True
    weights = weights / weights[kept].sum()
    return [DesignPoint(float(weights[k]), points[k].z, points[k].targets, points[k].noise) for k in kept.nonzero()[0]]


@torch.no_grad()
def _energy(objective: Objective, z: Tensor) -> float:
    """Minus the log posterior; infinite where it cannot be computed, which gives such a point no weight."""
    try:
        return objective.energy(z).item()
    except NumericalError:
        return math.inf


def _mode_and_axes(objective: Objective, tick: Tick, may_search: bool = True) -> tuple[Tensor, Tensor]:
    """The (d,) mode after a last Newton step, and (d, d) principal axes of one standard deviation, as columns."""
    z = objective.start()
    if not len(z):
        return z, z.new_zeros(0, 0)
    energy, gradient = objective(z)
    rows = []
    for unit in torch.eye(len(z), dtype=z.dtype):
        tick()
        try:
            rows.append((objective(z + _DIFFERENCE * unit)[1] - gradient) / _DIFFERENCE)
        except NumericalError:
            rows.append((gradient - objective(z - _DIFFERENCE * unit)[1]) / _DIFFERENCE)
    hessian = torch.stack(rows)
    curvatures, directions = torch.linalg.eigh((hessian + hessian.mT) / 2)
    largest = directions.gather(0, directions.abs().argmax(0, keepdim=True))
    axes = directions * largest.sign() * curvatures.abs().clamp_min(_WIDEST**-2).rsqrt()
    step = axes.mT @ gradient
    if may_search and step.abs().max() > 1:
        LBFGS(axes @ axes.mT, tick).run(objective, _WORTH_A_STEP)
        return _mode_and_axes(objective, tick, may_search=False)
    if step.square().sum() / 2 > _WORTH_A_STEP:
        moved = z - axes @ step.clamp(-1, 1)
        z = moved if _energy(objective, moved) < energy else z
    return z, axes


def _stretch(fall_at: Callable[[np.ndarray], float], direction: np.ndarray) -> float:
    """The standard deviation of the half-normal that falls as far as the posterior does at the probe."""
    fall = fall_at(_PROBE * direction)
    return float(np.clip(_PROBE / math.sqrt(2 * max(fall, 1e-12)), *_STRETCHES))


def _reweighted(weights: np.ndarray, log_ratios: np.ndarray) -> np.ndarray:
    """Importance weights, tempered if they would leave under a third of the design's effective number of points.

    That happens with many hyperparameters, where small departures from normality add up over the axes.
    """
    possible = np.isfinite(log_ratios)
    least = weights[possible].sum() ** 2 / np.square(weights[possible]).sum() / 3
    for power in np.linspace(1.0, 0.0, 21):
        result = np.zeros(len(weights))
        result[possible] = weights[possible] * np.exp(power * (log_ratios[possible] - log_ratios[possible].max()))
        result /= result.sum()
        if 1 / np.square(result).sum() >= least:
            break
    return result
