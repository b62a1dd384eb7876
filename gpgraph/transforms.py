"""Monotone maps from readings to the scale on which a model is Gaussian (Snelson et al., 2004).

All of them work entry by entry on NumPy arrays of any shape, and keep NaN where there is no reading.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from gpgraph._typing import Values
from gpgraph.errors import InputError, check_choice

TRANSFORMS = (None, "log", "sqrt", "box-cox", "auto")

# A negative power would give predictions no finite mean. A power above 1 suits a long tail to the left.
_POWERS = np.linspace(0.0, 2.0, 17)
# "auto" keeps the readings as they are unless a power gains this many nats: a likelihood ratio test at 1%.
DECISIVE_NATS = 3.3
# A spread below this share of the mean is rounding error.
ROUNDING = 1e-13


class Transform(ABC):
    """An increasing map from readings to a model's scale."""

    @abstractmethod
    def forward(self, readings: Values) -> np.ndarray:
        """The readings on the model's scale."""

    @abstractmethod
    def inverse(self, values: Values) -> np.ndarray:
        """Values on the model's scale as readings. Those that no reading maps to become `floor`."""

    @abstractmethod
    def log_jacobian(self, readings: Values) -> np.ndarray:
        """The logarithm of the slope of `forward` at each reading."""

    @property
    def floor(self) -> float:
        """The smallest possible reading."""
        return -np.inf

    @property
    def conventional_scale(self) -> "Affine":
        """Its `inverse` puts the model's values on the scale that is reported, such as log y for log(y / unit)."""
        return Affine()

    def then(self, other: "Transform") -> "Transform":
        """This transform followed by `other`."""
        return Chain(self, other)


@dataclass(frozen=True)
class Affine(Transform):
    """(y - centre) / scale. Either may be an array, such as one with an entry per node."""

    centre: Values = 0.0
    scale: Values = 1.0

    def forward(self, readings: Values) -> np.ndarray:
        return (np.asarray(readings) - self.centre) / self.scale

    def inverse(self, values: Values) -> np.ndarray:
        return np.asarray(values) * self.scale + self.centre

    def log_jacobian(self, readings: Values) -> np.ndarray:
        return np.zeros(np.shape(readings)) - np.log(self.scale)

    def inverted(self) -> "Affine":
        """The map whose `forward` is this one's `inverse`."""
        return Affine(-self.centre / self.scale, 1 / self.scale)

    def __str__(self) -> str:
        return "none"


@dataclass(frozen=True)
class Power(Transform):
    """The Box-Cox transform (x^power - 1) / power of x = (y + shift) / unit, for readings that are never negative.

    Attributes:
        power: 0 is the logarithm, and 1 changes nothing but keeps predictions from going below zero.
        shift: keeps readings of zero at a finite distance from the others.
        unit: a typical reading, so that the result does not depend on the readings' units.
        lowest: `forward` uses this in place of a reading of zero or less, so that one which arrives after the fit
            has a logarithm.
    """

    power: float
    shift: float = 0.0
    unit: float = 1.0
    lowest: float = 0.0

    @property
    def floor(self) -> float:
        return 0.0

    @property
    def conventional_scale(self) -> Affine:
        """Values are reported as log(y + shift), or as (y + shift)^power."""
        if self.power == 0:
            return Affine(float(np.log(self.unit)), 1.0)
        return Affine(self.unit**self.power, self.power * self.unit**self.power)

    def _ratio(self, readings: Values) -> np.ndarray:
        possible = np.where(np.asarray(readings) <= 0, self.lowest, readings)
        return (possible + self.shift) / self.unit

    def forward(self, readings: Values) -> np.ndarray:
        return special.boxcox(self._ratio(readings), self.power)

    def inverse(self, values: Values) -> np.ndarray:
        if self.power == 0:
            ratio = np.exp(values)
        else:
            ratio = np.maximum(1 + self.power * np.asarray(values), 0.0) ** (1 / self.power)
        return np.maximum(ratio * self.unit - self.shift, 0.0)

    def log_jacobian(self, readings: Values) -> np.ndarray:
        return special.xlogy(self.power - 1, self._ratio(readings)) - np.log(self.unit)

    def __str__(self) -> str:
        name = {0.0: "log", 0.5: "sqrt", 1.0: "none"}.get(self.power, f"box-cox with power {self.power:g}")
        return f"{name}, after adding {self.shift:.3g}" if self.shift else name


@dataclass(frozen=True)
class YeoJohnson(Transform):
    """The power transform of Yeo and Johnson (2000), of (y - centre) / unit, for readings of either sign."""

    power: float
    centre: float = 0.0
    unit: float = 1.0

    @property
    def conventional_scale(self) -> Affine:
        """Values are reported in the readings' own units, which they match near the centre."""
        return Affine(self.centre, self.unit)

    def _side_power(self, values: np.ndarray) -> np.ndarray:
        return np.where(values >= 0, self.power, 2 - self.power)

    def forward(self, readings: Values) -> np.ndarray:
        x = (np.asarray(readings) - self.centre) / self.unit
        return np.sign(x) * special.boxcox1p(np.abs(x), self._side_power(x))

    def inverse(self, values: Values) -> np.ndarray:
        values = np.asarray(values)
        x = np.sign(values) * special.inv_boxcox1p(np.abs(values), self._side_power(values))
        return x * self.unit + self.centre

    def log_jacobian(self, readings: Values) -> np.ndarray:
        x = (np.asarray(readings) - self.centre) / self.unit
        return (self._side_power(x) - 1) * np.log1p(np.abs(x)) - np.log(self.unit)

    def __str__(self) -> str:
        return f"yeo-johnson with power {self.power:g}"


@dataclass(frozen=True)
class SinhArcsinh(Transform):
    """sinh(tail · asinh(y) - skew), of Jones and Pewsey (2009). It makes skewed or heavy-tailed residuals normal."""

    skew: float = 0.0
    tail: float = 1.0

    def forward(self, readings: Values) -> np.ndarray:
        return np.sinh(self.tail * np.arcsinh(readings) - self.skew)

    def inverse(self, values: Values) -> np.ndarray:
        return np.sinh((np.arcsinh(values) + self.skew) / self.tail)

    def log_jacobian(self, readings: Values) -> np.ndarray:
        return np.log(self.tail * np.hypot(1, self.forward(readings)) / np.hypot(1, readings))


@dataclass(frozen=True, eq=False)
class Chain(Transform):
    """`first`, and then `second`. Only the first may have a floor."""

    first: Transform
    second: Transform

    @property
    def floor(self) -> float:
        return self.first.floor

    def forward(self, readings: Values) -> np.ndarray:
        return self.second.forward(self.first.forward(readings))

    def inverse(self, values: Values) -> np.ndarray:
        return self.first.inverse(self.second.inverse(values))

    def log_jacobian(self, readings: Values) -> np.ndarray:
        return self.first.log_jacobian(readings) + self.second.log_jacobian(self.first.forward(readings))

    def __str__(self) -> str:
        return str(self.first)


def standardisation(values: np.ndarray) -> Affine:
    """The map that gives the values, NaN aside, mean 0 and variance 1.

    Constant values get their own size as the scale, so that their units still cancel.
    """
    known = values[~np.isnan(values)]
    centre = float(np.mean(known))
    spread = float(np.std(known))
    if spread > ROUNDING * abs(centre):
        return Affine(centre, spread)
    return Affine(centre, abs(centre) or 1.0)


def candidates(name: str | None, readings: np.ndarray) -> list[Transform]:
    """The transforms that `transform=name` allows for these readings. For "auto", the first changes nothing."""
    check_choice("transform", name, TRANSFORMS)
    known = readings[~np.isnan(readings)]
    if name is None:
        return [Affine()]
    if known.min() < 0:
        if name in ("log", "sqrt"):
            raise InputError(
                f"The {name} transform needs readings that are not negative, but one is {known.min():g}: "
                "use 'box-cox' or 'auto', which allow either sign."
            )
        return _either_sign(known)
    if name == "sqrt":
        return [Power(0.5, unit=float(known.mean()) or 1.0)]
    if name == "log":
        return [*_box_cox(known, [0.0])]
    unchanged = Power(1.0, unit=float(known.mean()) or 1.0)
    if np.ptp(known) == 0:
        return [unchanged]
    return [unchanged, *_box_cox(known, _POWERS[_POWERS != 1].tolist())]


def _either_sign(known: np.ndarray) -> list[Transform]:
    if np.ptp(known) == 0:
        return [Affine()]
    centre = float(np.median(known))
    unit = float(np.std(known))
    return [Affine(), *(YeoJohnson(power, centre, unit) for power in _POWERS.tolist() if power != 1)]


def _box_cox(known: np.ndarray, powers: Sequence[float]) -> list[Power]:
    """A Box-Cox transform for each power, with a shift if some readings are zero.

    The shift is the size of the smaller positive readings, which is 1 for most counts. It is not chosen by likelihood,
    since the Jacobian at the zeros would drive it to nothing.
    """
    positive = known[known > 0]
    if not len(positive):
        return [Power(power, shift=1.0) for power in powers]
    unit = float(positive.mean())
    share_of_zeros = 1 - len(positive) / len(known)
    if not share_of_zeros:
        return [Power(power, unit=unit, lowest=0.0 if power else float(positive.min()) / 2) for power in powers]
    shift = float(np.quantile(positive, min(share_of_zeros, 0.5), method="lower"))
    return [Power(power, shift, unit) for power in powers]


def _independent_log_likelihood(values: np.ndarray) -> float:
    """The log likelihood, up to a constant, if the values were independent draws from one fitted normal."""
    return -np.count_nonzero(~np.isnan(values)) * float(np.log(standardisation(values).scale))


def choose_transform(
    name: str | None,
    readings: np.ndarray,
    log_likelihood: Callable[[np.ndarray], float] = _independent_log_likelihood,
    has_density: np.ndarray | bool = True,
) -> Transform:
    """The transform that `transform=name` asks for, chosen by likelihood where there is a choice.

    Args:
        name: one of `TRANSFORMS`.
        readings: of any shape, with NaN where there is none.
        log_likelihood: the log density of transformed readings, with their mean and scale fitted. The Jacobian is
            added here.
        has_density: a mask of the readings that enter by their density. A detection limit does not.

    Returns:
        The candidate with the highest likelihood. For "auto", a power must beat no transform by `DECISIVE_NATS`.
    """
    options = candidates(name, readings)
    if len(options) == 1:
        return options[0]
    known = readings[~np.isnan(readings) & has_density]
    scores = [log_likelihood(option.forward(readings)) + option.log_jacobian(known).sum() for option in options]
    if name == "auto":
        scores[0] += DECISIVE_NATS
    return options[int(np.nanargmax(scores))]
