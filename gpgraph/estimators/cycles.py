"""Finding daily, weekly or other cycles in a table of readings."""

import numpy as np
from scipy.optimize import minimize_scalar

_FEWEST_CYCLES = 3
_WINDOW = 10  # frequencies on each side that set a peak's background


def periods(stamps: np.ndarray, table: np.ndarray) -> list[float]:
    """In steps: the period of the periodogram's strongest clear peak, and that of its slowest if it has another.

    `table` is (times, nodes), standardised, with NaN gaps. A peak is clear if noise would rarely rise so far above the
    median of the frequencies around it.
    """
    times = stamps - stamps.min()
    if not 4 * _FEWEST_CYCLES <= (length := int(times.max().round()) + 1) <= 20 * len(times):
        return []
    values = np.nan_to_num(table[:, :: max(1, table.shape[1] // 50)])
    grid = np.zeros((length, values.shape[1]))
    np.add.at(grid, times.round().astype(int), values)
    power = (np.abs(np.fft.rfft(grid, axis=0)) ** 2).sum(axis=1)
    peaks: list[int] = []
    for k in np.flatnonzero(
        (power >= np.roll(power, 1)) & (power >= np.roll(power, -1)) & (power > 2e-3 * power.sum())
    ):
        side = min(int(k) - 1, _WINDOW)  # even on both sides, so that a falling spectrum shows no peak
        if k >= _FEWEST_CYCLES and power[k] > 2 * np.log2(length) * np.median(power[k - side : k + side + 1]):
            peaks.append(int(k))
    if not peaks:
        return []
    strongest = max(peaks, key=power.__getitem__)
    first = _refined(strongest / length, times, values, 1.0)
    return [first] if strongest == peaks[0] else [first, _refined(peaks[0] / length, times, values, first)]


def _refined(frequency: float, times: np.ndarray, values: np.ndarray, unit: float) -> float:
    """The period at the peak's top, or a multiple of `unit` that the data cannot tell from it."""
    spacing, taper = 1 / times.max(), np.sin(np.pi * times / times.max())

    def depth(f: float) -> float:
        return -float((np.abs((taper * np.exp(2j * np.pi * f * times)) @ values) ** 2).sum())

    limits = frequency - 0.7 * spacing, frequency + 0.7 * spacing
    best = minimize_scalar(depth, bounds=limits, options={"xatol": 1e-3 * spacing}).x
    whole = unit * max(1, round(1 / best / unit))
    return float(whole if abs(1 / whole - best) < 0.1 * spacing else 1 / best)
