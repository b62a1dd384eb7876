"""The page's data, packed small enough to send by mail. `data.js` unpacks it."""

import base64
import json
import zlib
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.colors import to_hex

from gpgraph.plotting import Layer, Shapes
from gpgraph.report.page import Page

# These limits keep a page under about 30 MB, which mail servers and browsers take.
_MOST_VERTICES = 2_500_000
_MOST_LINKS = 400_000
_MOST_HISTORY_CELLS = 1_000_000

# Coordinates are rounded to this many steps across the map: a centimetre in a city, or a metre in a continent.
_GRID = 2**22
_COARSEST_GRID = 2**11  # about a step per pixel
_COLOURS = 64
_DIGITS = 4  # significant digits of a prediction, beyond those that all its values share
_READING_DIGITS = 8
_SPARE_BITS = 4  # so that rounding to bits seldom changes the last digit shown


def _deflated(data: bytes) -> str:
    return base64.b64encode(zlib.compress(data, 4)).decode()


def _packed(array: np.ndarray, dtype: str) -> str:
    """The array as text. Its first bytes all come first, then its second bytes, and so on, which compresses better."""
    flat = np.ascontiguousarray(array, dtype=dtype).ravel()
    return _deflated(flat.view(np.uint8).reshape(-1, flat.itemsize).T.tobytes())


def _steps(integers: np.ndarray) -> str:
    """Integers packed as their small differences. The sign goes in the lowest bit, so that high bytes are zero."""
    steps: np.ndarray = np.diff(integers.astype(np.int64), axis=0, prepend=0)
    return _packed((steps << 1) ^ (steps >> 63), "<u4")


def _texts(labels: Iterable[object]) -> str:
    return _deflated(json.dumps([str(label) for label in labels]).encode())


def _simplified(shapes: Shapes, grid_points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vertices and the parts' starts, after merging neighbouring vertices until there are few enough."""
    kept = np.ones(len(grid_points), dtype=bool)
    cell = 1
    while shapes.kind != "points" and kept.sum() > _MOST_VERTICES and cell < _GRID // _COARSEST_GRID:
        cell *= 2
        kept[1:] = np.diff(grid_points // cell, axis=0).any(axis=1)
        kept[shapes.starts[:-1]] = True
        kept[shapes.starts[1:] - 1] = True
    return grid_points[kept], np.concatenate([[0], np.cumsum(kept)])[shapes.starts]


def _geometry(shapes: Shapes) -> dict[str, object]:
    corner = shapes.vertices.min(axis=0)
    step = np.ptp(shapes.vertices, axis=0).max() / _GRID or 1.0
    vertices, starts = _simplified(shapes, np.rint((shapes.vertices - corner) / step).astype(np.int64))
    centres = np.nan_to_num(np.rint((shapes.centres() - corner) / step), nan=-1)
    links = shapes.links if len(shapes.links) <= _MOST_LINKS else shapes.links[:0]
    return {
        "kind": shapes.kind,
        "count": int(shapes.count),
        "vertices": _steps(vertices),
        "starts": _steps(starts),
        "owners": _steps(shapes.owners),
        "links": _steps(links),
        "centres": None if shapes.kind == "points" else _steps(centres),
    }


def _digits(layer: Layer) -> int:
    """The significant digits to keep. Those that all values share, as pressures near 101,325 do, are extra."""
    finite = layer.values[np.isfinite(layer.values)]
    shared = 0
    if len(finite) and np.ptp(finite) > 0 and layer.role not in ("uncertainty", "probability"):
        shared = int(np.clip(np.log10(np.abs(finite).max() / np.ptp(finite)), 0, 7))
    return shared + (_READING_DIGITS if layer.role == "reading" else _DIGITS)


def _rounded(values: np.ndarray, digits: int) -> np.ndarray:
    """The values with zeros in the bits beyond `digits`, which compression then removes."""
    bits = int(digits * np.log2(10)) + _SPARE_BITS
    fraction, exponent = np.frexp(values.astype(float))
    return np.ldexp(np.rint(np.ldexp(fraction, bits)), exponent - bits)


def _layer(layer: Layer, coloured_as: Layer) -> dict[str, object]:
    """A layer for the page, with the colours of `coloured_as`, so that readings can share the estimate's."""
    scale = coloured_as.scale()
    count = len(layer.classes) or _COLOURS
    digits = _digits(layer)
    return {
        "name": str(layer.name),
        "role": layer.role,
        "classes": [str(name) for name in layer.classes],
        "values": _packed(_rounded(layer.values, digits), "<f8"),
        "digits": digits,
        "colours": [to_hex(colour) for colour in scale.colours((np.arange(count) + 0.5) / count)],
        "low": float(scale.low),
        "high": float(scale.high),
        "logarithmic": scale.logarithmic,
        "ticks": scale.ticks,
    }


def first_time_shown(page: Page) -> int:
    """The position of the earliest time that fits in the page. A history that is too long keeps its latest times."""
    if page.times is None:
        return 0
    return max(0, len(page.times) - max(2, _MOST_HISTORY_CELLS // page.shapes.count))


def _clock(times: pd.Index) -> np.ndarray:
    """Where each time lies along a chart's axis."""
    if isinstance(times, pd.DatetimeIndex):
        return (times - times[0]).total_seconds().to_numpy()
    return times.to_numpy(float) if times.dtype.kind in "iuf" else np.arange(len(times))


def time_labels(times: pd.Index) -> pd.Index:
    """Times as text, with no seconds or hours where all are zero."""
    if isinstance(times, pd.DatetimeIndex) and not (times.second.any() or times.microsecond.any()):
        if not (times.hour.any() or times.minute.any()):
            return times.strftime("%Y-%m-%d")
        return times.strftime("%Y-%m-%d %H:%M %Z").str.strip()
    return times.astype(str)


def payload(page: Page) -> str:
    """The data as JSON that is safe inside a script element."""
    first = first_time_shown(page)
    layers = [replace(layer, values=layer.values[first:]) for layer in page.layers]
    data = {
        "shapes": _geometry(page.shapes),
        "labels": _texts(page.labels),
        "layers": [_layer(layer, layers[0] if layer.role == "reading" else layer) for layer in layers],
        "times": None if page.times is None else _texts(time_labels(page.times[first:])),
        "clock": None if page.times is None else _packed(_clock(page.times[first:]), "<f8"),
    }
    return json.dumps(data, allow_nan=False).replace("<", r"\u003c")
