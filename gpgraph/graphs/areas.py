"""Which polygons are neighbours."""

import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gpgraph.errors import GPGraphWarning, InputError, check_choice, counted, listing

if TYPE_CHECKING:
    from geopandas import GeoSeries

POLYGONS = ("Polygon", "MultiPolygon")
LINES = ("LineString", "MultiLineString")
# Shares of an area's width, which is the square root of its surface.
_ROUNDING = 1e-6  # a gap below this is an error of arithmetic, as after a change of projection
_SLIVER = 1e-3  # a gap below this is an error of drawing


def holds(shapes: "GeoSeries", kinds: tuple[str, ...]) -> bool:
    """Whether there are shapes, and all that are not missing are of these kinds."""
    found = shapes.geom_type[~shapes.is_empty].dropna()
    return len(found) > 0 and bool(found.isin(kinds).all())


def neighbouring_areas(
    shapes: "GeoSeries", labels: pd.Index, contiguity: str = "queen", source: object = "The map"
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of polygons that touch. Islands, slivers and overlaps get a warning.

    Borders are compared as lines, so neighbours need not share their vertices. Areas that a sliver keeps apart, of
    under a thousandth of their width, count as touching.

    Args:
        shapes: n polygons, in any coordinates.
        labels: their n names, for the warnings.
        contiguity: "queen" joins areas that share a point, and "rook" those that share a stretch of border.
        source: what to call the map in a warning.

    Returns:
        The positions of the first and of the second area of each pair. A pair is listed once.
    """
    import shapely

    check_choice("contiguity", contiguity, ("queen", "rook"))
    polygons = np.array(shapes.to_numpy(), dtype=object)
    if not np.isfinite(shapely.get_coordinates(polygons)).all():
        raise InputError(f"{source} has coordinates that are not finite: repair it in a GIS.")
    invalid = ~shapely.is_valid(polygons)
    polygons[invalid] = shapely.make_valid(polygons[invalid])
    surface = np.nan_to_num(shapely.area(polygons))
    width = np.sqrt(surface)
    first, second = shapely.STRtree(polygons).query(polygons, "dwithin", _SLIVER * width)
    once = first < second
    first = first[once]
    second = second[once]
    scale = np.minimum(width[first], width[second])
    gap = shapely.distance(polygons[first], polygons[second])
    joined = gap <= _SLIVER * scale
    if contiguity == "rook":
        joined &= _share_a_border(polygons[first], polygons[second], scale, gap)
    first = first[joined]
    second = second[joined]
    apart = (gap > _ROUNDING * scale)[joined]
    _warn_of_pairs(source, labels, first[apart], second[apart], "with a sliver of a gap between them")
    inside = np.flatnonzero(~apart & ~shapely.touches(polygons[first], polygons[second]))
    shared = shapely.area(shapely.intersection(polygons[first[inside]], polygons[second[inside]]))
    inside = inside[shared > _ROUNDING * scale[joined][inside] ** 2]
    _warn_of_pairs(source, labels, first[inside], second[inside], "that overlap, by a sliver or more")
    islands = labels.unique().difference(labels[np.concatenate([first, second])], sort=False)
    if len(islands):
        message = f"{source} has {counted(len(islands), 'island')}, with no neighbours: {listing(islands)}."
        warnings.warn(message, GPGraphWarning, stacklevel=2)
    return first, second


def _share_a_border(first: np.ndarray, second: np.ndarray, scale: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """Whether one outline runs beside the other polygon for much longer than it would past a corner."""
    import shapely

    shared = shapely.length(shapely.intersection(first, second)) > 100 * _ROUNDING * scale
    rest = ~shared
    reach = 2 * gap[rest] + _ROUNDING * scale[rest]
    beside = shapely.intersection(shapely.boundary(first[rest]), shapely.buffer(second[rest], reach, quad_segs=2))
    shared[rest] = shapely.length(beside) > 50 * reach
    return shared


def _warn_of_pairs(source: object, labels: pd.Index, first: np.ndarray, second: np.ndarray, fault: str) -> None:
    if len(first):
        warnings.warn(
            f"{source} has {counted(len(first), 'pair')} of areas {fault}, such as "
            f"{listing([labels[first[0]], labels[second[0]]])}; they count as neighbours.",
            GPGraphWarning,
            stacklevel=3,
        )
