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
# Gaps are measured as shares of an area's width, which is the square root of its surface area.
_ROUNDING = 1e-6  # a smaller gap is rounding error, as after a change of projection
_SLIVER = 1e-3  # a smaller gap is an error of drawing
# Two areas that meet at a corner are close along a few times their gap. A shared border is many times longer.
_BORDER_LENGTH_IN_GAPS = 100


def holds(shapes: "GeoSeries", kinds: tuple[str, ...]) -> bool:
    """Whether there are shapes, and all that are not missing are of these kinds."""
    found = shapes.geom_type[~shapes.is_empty].dropna()
    return len(found) > 0 and bool(found.isin(kinds).all())


def neighbouring_areas(
    shapes: "GeoSeries", labels: pd.Index, contiguity: str = "queen", source: object = "The map"
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of polygons that touch. Islands, slivers and overlaps get a warning.

    Borders are compared as lines, so neighbours need not share their vertices. A gap of under a thousandth of the
    smaller area's width is a sliver, and areas that only a sliver keeps apart count as touching.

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
    width = np.sqrt(np.nan_to_num(shapely.area(polygons)))
    first, second = shapely.STRtree(polygons).query(polygons, "dwithin", _SLIVER * width)
    once = first < second
    first = first[once]
    second = second[once]

    smaller_width = np.minimum(width[first], width[second])
    gap = shapely.distance(polygons[first], polygons[second])
    joined = gap <= _SLIVER * smaller_width
    if contiguity == "rook":
        joined &= _share_a_border(polygons[first], polygons[second], smaller_width, gap)
    first = first[joined]
    second = second[joined]
    smaller_width = smaller_width[joined]

    apart = gap[joined] > _ROUNDING * smaller_width
    _warn_of_pairs(source, labels, first[apart], second[apart], "with a sliver of a gap between them")
    overlapping = _overlap(polygons[first], polygons[second], smaller_width)
    _warn_of_pairs(source, labels, first[overlapping], second[overlapping], "that overlap, by a sliver or more")
    islands = labels.unique().difference(labels[np.concatenate([first, second])], sort=False)
    if len(islands):
        message = f"{source} has {counted(len(islands), 'island')}, with no neighbours: {listing(islands)}."
        warnings.warn(message, GPGraphWarning, stacklevel=2)
    return first, second


def _share_a_border(first: np.ndarray, second: np.ndarray, width: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """For (pairs,) of polygons, whether they meet along a stretch of border and not only at a corner."""
    import shapely

    rounding = _ROUNDING * width
    is_shared = shapely.length(shapely.intersection(first, second)) > _BORDER_LENGTH_IN_GAPS * rounding
    # Outlines that do not coincide exactly may still run side by side.
    rest = ~is_shared
    reach = 2 * gap[rest] + rounding[rest]
    beside = shapely.intersection(shapely.boundary(first[rest]), shapely.buffer(second[rest], reach, quad_segs=2))
    is_shared[rest] = shapely.length(beside) > _BORDER_LENGTH_IN_GAPS * reach / 2
    return is_shared


def _overlap(first: np.ndarray, second: np.ndarray, width: np.ndarray) -> np.ndarray:
    """For (pairs,) of polygons, whether they have more surface in common than rounding explains."""
    import shapely

    common = np.zeros(len(first))
    possible = ~shapely.touches(first, second)  # much quicker than an intersection, and rules out most pairs
    common[possible] = shapely.area(shapely.intersection(first[possible], second[possible]))
    return common > _ROUNDING * width**2


def _warn_of_pairs(source: object, labels: pd.Index, first: np.ndarray, second: np.ndarray, fault: str) -> None:
    if len(first):
        warnings.warn(
            f"{source} has {counted(len(first), 'pair')} of areas {fault}, such as "
            f"{listing([labels[first[0]], labels[second[0]]])}; they count as neighbours.",
            GPGraphWarning,
            stacklevel=3,
        )
