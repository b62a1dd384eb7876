"""Finding daily, weekly or other cycles in a table of readings."""

import numpy as np
from scipy.optimize import minimize_scalar

_FEWEST_CYCLES = 3  # that the history must hold
_WINDOW = 10  # the frequencies on each side of a peak whose median is its background
_LEAST_POWER = 2e-3  # a peak with a smaller share of the whole power would not matter
_SPARSEST = 20  # with more steps per row than this, the times are too scattered for a periodogram
_MOST_COLUMNS = 50  # about this many nodes are used


def periods(stamps: np.ndarray, table: np.ndarray) -> list[float]:
    """The period of the periodogram's strongest clear peak, and that of its slowest if it has another.

    Args:
        stamps: (times,), in steps.
        table: (times, nodes), standardised, with NaN gaps.

    Returns:
        Up to two periods, in steps.
    """
    times = stamps - stamps.min()
    length = int(times.max().round()) + 1
    if not 4 * _FEWEST_CYCLES <= length <= _SPARSEST * len(times):
        return []
    values = np.nan_to_num(table[:, :: max(1, table.shape[1] // _MOST_COLUMNS)])
    grid = np.zeros((length, values.shape[1]))
    np.add.at(grid, times.round().astype(int), values)
    power = (np.abs(np.fft.rfft(grid, axis=0)) ** 2).sum(axis=1)
    peaks = _clear_peaks(power, length)
    if not peaks:
        return []
    strongest = max(peaks, key=power.__getitem__)
    spacing = 1 / times.max()  # between the periodogram's frequencies
    frequency = _peak_frequency(strongest / length, times, values)
    first = _rounded_period(frequency, unit=1.0, harmonics=1, tolerance=0.1 * spacing)
    if strongest == peaks[0]:
        return [first]
    # A slow cycle is usually made of whole fast ones, as a week is of days. Its peak may be one of its harmonics.
    harmonics = min(3, peaks[0] // _FEWEST_CYCLES)
    frequency = _peak_frequency(peaks[0] / length, times, values)
    return [first, _rounded_period(frequency, unit=first, harmonics=harmonics, tolerance=0.25 * spacing)]


def _clear_peaks(power: np.ndarray, length: int) -> list[int]:
    """The peaks that stand so far above the median of the frequencies around them that noise would rarely do it."""
    is_peak = (power >= np.roll(power, 1)) & (power >= np.roll(power, -1)) & (power > _LEAST_POWER * power.sum())
    peaks = []
    for k in np.flatnonzero(is_peak).tolist():
        side = min(k - 1, _WINDOW)  # even on both sides, so that a falling spectrum shows no peak
        if k >= _FEWEST_CYCLES and power[k] > 2 * np.log2(length) * np.median(power[k - side : k + side + 1]):
            peaks.append(k)
    return peaks


def _peak_frequency(frequency: float, times: np.ndarray, values: np.ndarray) -> float:
    """The frequency at the top of the peak near `frequency`."""
    spacing = 1 / times.max()
    taper = np.sin(np.pi * times / times.max())

    def negative_power(f: float) -> float:
        return -float((np.abs((taper * np.exp(2j * np.pi * f * times)) @ values) ** 2).sum())

    limits = (frequency - 0.7 * spacing, frequency + 0.7 * spacing)
    return minimize_scalar(negative_power, bounds=limits, options={"xatol": 1e-3 * spacing}).x


def _rounded_period(frequency: float, unit: float, harmonics: int, tolerance: float) -> float:
    """A multiple of `unit` with one of its first `harmonics` near `frequency`; failing that, 1 / frequency."""
    for k in range(1, harmonics + 1):
        whole = unit * max(1, round(k / frequency / unit))
        if abs(k / whole - frequency) < tolerance:
            return float(whole)
    return float(1 / frequency)
