"""The values on a map, and the colours that stand for them. Pictures and the HTML page share both."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

Role = Literal["estimate", "uncertainty", "probability", "class", "reading", "lower", "upper"]

NO_VALUE = "#d9d9d9"
_MANY_VALUES = 2000  # with more, the extremes are clipped, so that a few do not take up the whole scale
_CLIPPED_SHARE = 0.005
# Values get a log scale if they span a factor of ten, and their median lies in this lowest share of their range.
# A linear scale would then leave half of the map in one colour.
_SKEWED = 0.12
_LEAST_RATIO = 1.05  # a scale around a reference reaches at least this far, so that tiny differences look tiny


@dataclass(frozen=True, eq=False)
class Layer:
    """One value for each place, or for each time and place.

    Attributes:
        name: What the values are, as a reader should see it.
        values: Of shape (places,) or (times, places); NaN where there is none. For classes, positions in `classes`.
        role: One of "estimate", "uncertainty", "probability", "class" and "reading", which decides the colours. Or
            "lower" or "upper", for the ends of an interval, which the page shows as text.
        classes: The names of the classes, for the role "class".
        reference: For ratios such as a risk, the usual value. Places above it are red, and those below it blue.

    Example:
        >>> Layer("relative risk", np.array([0.5, 1.0, 4.0]), reference=1.0).scale().ticks
        (0.25, 0.5, 1.0, 2.0, 4.0)
    """

    name: str
    values: np.ndarray
    role: Role = "estimate"
    classes: Sequence[str] = ()
    reference: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", np.asarray(self.values, dtype=float))  # lists and Series are welcome

    def scale(self) -> "ColourScale":
        """Choose the colours for these values.

        Returns:
            A scale that is logarithmic for ratios and for strongly skewed positive values, and otherwise linear.
        """
        if self.role == "class":
            return ColourScale(_class_colours(len(self.classes)), -0.5, len(self.classes) - 0.5)
        if self.role == "probability":
            return ColourScale(_without_palest("YlOrRd"), 0.0, 1.0)
        finite = self.values[np.isfinite(self.values)]
        if not len(finite):
            finite = np.zeros(1)
        clipped = _CLIPPED_SHARE if len(finite) > _MANY_VALUES else 0.0
        low, median, high = np.quantile(finite, [clipped, 0.5, 1 - clipped])
        if self.reference and low > 0:
            ratio = max(high / self.reference, self.reference / low, _LEAST_RATIO)
            return ColourScale(colormaps["coolwarm"], self.reference / ratio, self.reference * ratio, True)
        colours = _without_palest("magma_r") if self.role == "uncertainty" else colormaps["viridis"]
        if high - low <= 1e-9 * abs(high):
            margin = 0.05 * abs(high) or 1.0
            return ColourScale(colours, low - margin, high + margin)
        skewed = 0 < 10 * low < high and median - low < _SKEWED * (high - low)
        return ColourScale(colours, low, high, bool(skewed))


@dataclass(frozen=True)
class ColourScale:
    """Colours spread from `low` to `high`. Values beyond those take the colours of the ends."""

    colours: Colormap
    low: float
    high: float
    logarithmic: bool = False

    @property
    def norm(self) -> Normalize:
        """Matplotlib's map from values to the range 0 to 1."""
        return LogNorm(self.low, self.high, clip=True) if self.logarithmic else Normalize(self.low, self.high)

    @property
    def ticks(self) -> tuple[float, ...]:
        """A few round values within the scale."""
        if not self.logarithmic:
            round_values = MaxNLocator(5).tick_values(self.low, self.high)
            slack = 1e-9 * (self.high - self.low)
            return tuple(float(value) for value in round_values if self.low - slack <= value <= self.high + slack)
        inner = np.geomspace(self.low, self.high, 5)
        return tuple(float(f"{value:.2g}" if self.high > 2 * self.low else f"{value:.3g}") for value in inner)


def _without_palest(name: str) -> Colormap:
    """A colour map less its two ends. The palest colours would vanish on white, and the darkest hide black marks."""
    return ListedColormap(colormaps[name](np.linspace(0.12, 0.92, 256)))


def _class_colours(count: int) -> Colormap:
    if count <= 20:
        return ListedColormap(colormaps["tab10" if count <= 10 else "tab20"](np.arange(count)))
    return ListedColormap(colormaps["turbo"](np.linspace(0, 1, count)))
