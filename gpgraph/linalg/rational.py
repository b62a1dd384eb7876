"""x^-α ≈ constant + Σ residue / (x + pole) on an interval [1, ratio], for 0 < α < 1.

The rational function interpolates x^-α at Zolotarev's points. That is within a small factor of the best relative
error, makes every residue and pole positive, and is a smooth function of α and the ratio, so both get gradients.
"""

import math
from dataclasses import dataclass
from itertools import count

import torch
from torch import Tensor

from gpgraph.errors import NumericalError

TOLERANCE = 3e-3
"""The relative error that `poles_needed` allows. A variance is then off by at most this share."""

LARGEST_RATIO = 7e8
"""The longest interval. It takes eight poles, and by then a sparse factor has few digits left."""

_SMALLEST_ERROR = 1e-5  # more accuracy makes the interpolation ill-conditioned, so a short interval is lengthened
_SHORTEST_RATIO = 10.0  # the formula for the points holds for long intervals
_EDGE = 1e-5  # α keeps this far from 0 and 1, where the residues vanish and the poles are undefined


def _log_width(poles: int, error: float) -> float:
    """The log(16 ratio) at which the relative error, about 4 exp(-π² (2 poles + 1) / log(16 ratio)), is `error`."""
    return math.pi**2 * (2 * poles + 1) / math.log(4 / error)


def poles_needed(ratio: float) -> int:
    """The fewest poles that meet `TOLERANCE` on [1, ratio] for every α."""
    return next(poles for poles in count(2) if math.log(16 * ratio) <= _log_width(poles, TOLERANCE))


@dataclass(frozen=True)
class PartialFractions:
    """constant + Σ residues / (x + poles), with a 0-d constant and (poles,) residues and poles."""

    constant: Tensor
    residues: Tensor
    poles: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        """Its values at (points,) `x`."""
        return self.constant + (self.residues / (x.unsqueeze(-1) + self.poles)).sum(-1)


def inverse_power(alpha: Tensor, ratio: Tensor, poles: int) -> PartialFractions:
    """Approximate x^-α on [1, ratio].

    Args:
        alpha: α, a 0-d float64 tensor, which gets gradients.
        ratio: the end of the interval, likewise.
        poles: the number of partial fractions.

    Raises:
        NumericalError: if the interval is too long for float64.
    """
    alpha = alpha + (alpha.clamp(_EDGE, 1 - _EDGE) - alpha).detach()  # clamps the value, and keeps the gradient
    shortest = max(_SHORTEST_RATIO, math.exp(_log_width(poles, _SMALLEST_ERROR)) / 16)
    points = _zolotarev_points(ratio.clamp_min(shortest), 2 * poles + 1)
    found = _interpolating_poles(alpha, points)
    # With the poles known, the interpolation conditions are linear. Each is divided by the value that it asks for.
    columns = torch.cat([torch.ones_like(points).unsqueeze(-1), (1 + found) / (points.unsqueeze(-1) + found)], dim=1)
    columns = columns * points.unsqueeze(-1) ** alpha
    orthogonal, triangle = torch.linalg.qr(columns)
    weights = torch.linalg.solve_triangular(triangle, orthogonal.sum(0).unsqueeze(-1), upper=True)[:, 0]
    if not ((weights > 0).all() and (found > -1).all()):
        raise too_long()
    return PartialFractions(weights[0], weights[1:] * (1 + found), found)


def too_long() -> NumericalError:
    """The error for an interval that is too long."""
    return NumericalError("The lengthscale is too long for a fractional nu: use a whole nu, or the dense solver.")


def _zolotarev_points(ratio: Tensor, total: int) -> Tensor:
    """1 / dn² at evenly spaced arguments, with Jacobi's elliptic function dn written as a sum of sech."""
    arguments = torch.cat([torch.zeros(1), torch.arange(total) + 0.5]).double() / total
    periods = 2 * torch.arange(-2, 3)
    dn = (1 / torch.cosh((16 * ratio).log() / 2 * (arguments.unsqueeze(-1) - periods))).sum(-1)
    return (dn[0] / dn[1:]).square()


def _interpolating_poles(alpha: Tensor, points: Tensor) -> Tensor:
    """The poles, in rising order. They are minus the eigenvalues of a Loewner pencil (Mayo and Antoulas, 2007)."""
    first = points[0]
    rest = points[1:]
    # The divided difference with the first point has the same poles, and no constant.
    values = torch.expm1(-alpha * (rest / first).log()) / (first - rest)
    gaps = rest[::2].unsqueeze(-1) - rest[1::2]

    def loewner(each: Tensor) -> Tensor:
        return (each[::2].unsqueeze(-1) - each[1::2]) / gaps

    plain = loewner(values)
    scales = plain.diagonal().detach().abs().rsqrt()
    balance = torch.outer(scales, scales)  # the entries span many orders of magnitude
    pencil, failed = torch.linalg.solve_ex(plain * balance, loewner(values * rest) * balance)
    if failed or not pencil.isfinite().all():
        raise too_long()
    return (-torch.linalg.eigvals(pencil).real).sort().values
