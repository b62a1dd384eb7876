"""Integration over hyperparameters without sampling, as in INLA (Rue, Martino and Chopin, 2009).

The posterior is standardised by its curvature at the mode, stretched separately on each side of each axis to follow its
skew, and evaluated on a central composite design. A prediction is the weighted mixture of those at the design's points.
"""

import math
from dataclasses import dataclass, replace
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
"""The most hyperparameters that get a composite design, which then has 45 points. More get a smaller design."""

_RADIUS = 1.1  # times √d, as in INLA. It must exceed 1 for the centre to have a positive weight
_DIFFERENCE_STEP = 0.05  # for the Hessian: small on a log scale, yet well above the error in the gradients
_WIDEST_STD = 3.0  # on the log or logit scale, for directions in which the posterior is flat
_STRETCH_RANGE = (0.2, 3.0)  # how much a side of an axis may be rescaled
_PROBE = 2.0  # the skew is measured this many standard deviations from the mode
_LEAST_GAIN = 0.005  # in nats. A Newton step that promises less moves under a tenth of a standard deviation
_LEAST_WEIGHT = 1e-4  # a point with less is not worth a factorisation at every prediction


@dataclass(frozen=True)
class DesignPoint:
    """One setting of the hyperparameters.

    Attributes:
        weight: its share of the posterior.
        z: the hyperparameters, as the vector that the `Objective` of the same model takes.
        targets, noise: (readings,) the model's `train_y` and `known_noise` there. They vary between points only if
            they are the pseudo-readings of a likelihood that is not Gaussian.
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
        model: the model, ideally at its mode already. It is left at the design's centre.
        tick: called at each evaluation.

    Returns:
        The points, with the centre first. Their weights sum to 1.
    """
    objective = Objective(model)
    regression = model.model if isinstance(model, SiteModel) else model
    mode, axes = _mode_and_axes(objective, tick)
    energy_at_mode = _energy(objective, mode)
    centre = DesignPoint(1.0, mode, regression.train_y, regression.known_noise)

    def restore_sites() -> None:
        regression.train_y = centre.targets
        regression.known_noise = centre.noise

    def visit(position: np.ndarray) -> tuple[float, DesignPoint]:
        """How far the log density falls from the mode to a standardised position, and the point there."""
        tick()
        restore_sites()
        z = mode + axes @ torch.from_numpy(position)
        fall = _energy(objective, z) - energy_at_mode
        return fall, DesignPoint(1.0, z, regression.train_y, regression.known_noise)

    units = np.eye(len(mode))
    upper = np.array([_stretch(visit(_PROBE * unit)[0]) for unit in units])
    lower = np.array([_stretch(visit(-_PROBE * unit)[0]) for unit in units])
    positions, weights = composite_design(len(mode))
    stretches = np.select([positions > 0, positions < 0], [upper, lower], (upper + lower) / 2)
    points = [centre]
    falls = np.zeros(len(positions))
    for k in range(1, len(positions)):
        falls[k], point = visit(positions[k] * stretches[k])
        points.append(point)
    objective.assign(mode)
    restore_sites()

    # Each point is reweighted by the true density over the normal one, with the Jacobian of the stretches.
    log_ratios = (positions**2).sum(axis=1) / 2 - falls + np.log(stretches).sum(axis=1)
    weights = _reweighted(weights, log_ratios)
    kept = weights > _LEAST_WEIGHT
    kept[0] = True
    weights = weights / weights[kept].sum()
    return [replace(points[k], weight=float(weights[k])) for k in np.flatnonzero(kept)]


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
    axes = _principal_axes(_hessian(objective, z, gradient, tick))
    step = axes.mT @ gradient  # minus Newton's step, in standard deviations
    if may_search and step.abs().max() > 1:  # too far from the mode to trust the Hessian
        LBFGS(axes @ axes.mT, tick).run(objective, _LEAST_GAIN)
        return _mode_and_axes(objective, tick, may_search=False)
    if step.square().sum() / 2 > _LEAST_GAIN:
        moved = z - axes @ step.clamp(-1, 1)
        if _energy(objective, moved) < energy:
            return moved, axes
    return z, axes


def _hessian(objective: Objective, z: Tensor, gradient: Tensor, tick: Tick) -> Tensor:
    """By forward differences of the gradient, or backward ones where a forward step cannot be computed."""
    rows = []
    for step in _DIFFERENCE_STEP * torch.eye(len(z), dtype=z.dtype):
        tick()
        try:
            rows.append(objective(z + step)[1] - gradient)
        except NumericalError:
            rows.append(gradient - objective(z - step)[1])
    hessian = torch.stack(rows) / _DIFFERENCE_STEP
    return (hessian + hessian.mT) / 2


def _principal_axes(hessian: Tensor) -> Tensor:
    """Columns one standard deviation long. Eigenvectors' signs are arbitrary, so largest entries are made positive."""
    curvatures, directions = torch.linalg.eigh(hessian)
    largest = directions.gather(0, directions.abs().argmax(0, keepdim=True))
    return directions * largest.sign() * curvatures.abs().clamp_min(_WIDEST_STD**-2).rsqrt()


def _stretch(fall: float) -> float:
    """The standard deviation of a normal whose log density falls by this much at the distance `_PROBE`."""
    return float(np.clip(_PROBE / math.sqrt(2 * max(fall, 1e-12)), *_STRETCH_RANGE))


def _reweighted(weights: np.ndarray, log_ratios: np.ndarray) -> np.ndarray:
    """Importance weights, tempered if they would leave under a third of the design's effective number of points.

    That happens with many hyperparameters, where small departures from normality add up over the axes.
    """
    possible = np.isfinite(log_ratios)
    relative = np.where(possible, log_ratios - log_ratios[possible].max(), 0.0)
    weights = weights * possible
    for power in np.linspace(1.0, 0.0, 21):
        result = weights * np.exp(power * relative)
        if _effective_size(result) >= _effective_size(weights) / 3:
            break
    return result / result.sum()


def _effective_size(weights: np.ndarray) -> float:
    return weights.sum() ** 2 / np.square(weights).sum()
