"""Where a table's rows are: from its shapes, or from two columns."""

import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from gpgraph.graphs.lines import LONGITUDE_LATITUDE
from gpgraph.io import text, values
from gpgraph.io.layout import simplified
from gpgraph.io.table import Table

_LONGITUDE = ("longitude", "lon", "lng", "long")
_LATITUDE = ("latitude", "lat")
_EAST = ("x", "easting", "xcoord")
_NORTH = ("y", "northing", "ycoord")
COORDINATE_NAMES = (*_LONGITUDE, *_LATITUDE, *_EAST, *_NORTH)
_DISTORTED = 25.0  # the latitude beyond which a degree east is under 90% of a degree north


@dataclass(frozen=True)
class Positions:
    """Points on a map.

    Attributes:
        points: (rows, 2) east then north, with NaN where unknown.
        geographic: they are degrees of longitude and latitude.
        crs: their coordinate reference system, if it is known.
        columns: those that they came from.
    """

    points: np.ndarray
    geographic: bool
    crs: str | None = None
    columns: tuple[str, ...] = ()


def _degree_columns(columns: Collection[str]) -> list[str]:
    """Two names that differ only in that one says longitude and the other latitude, as LONG_WGS and LAT_WGS do."""
    spelled = {simplified(column): column for column in columns}
    for name, column in spelled.items():
        for match in re.finditer("latitude|lat", name):
            for word in _LONGITUDE:
                partner = spelled.get(name[: match.start()] + word + name[match.end() :])
                if partner is not None:
                    return [partner, column]
    return []


def _says(column: str, words: tuple[str, ...]) -> bool:
    """Whether one of `words` is a whole word of the name, as `lat` is of `start_lat` and `startLat`."""
    return any(word.casefold() in words for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", column))


def _given_columns(table: Table, named: str) -> tuple[list[str], bool]:
    """The columns of --coordinates, east then north, and whether their names say that they are degrees."""
    columns = table.require_pair(named, "--coordinates")
    in_degrees = _degree_columns(columns)
    if in_degrees:
        return in_degrees, True
    if _says(columns[0], _LATITUDE) or _says(columns[1], _LONGITUDE):
        return columns[::-1], True
    return columns, _says(columns[1], _LATITUDE)


def _usual_columns(table: Table, taken: Collection[str | None]) -> tuple[list[str], bool]:
    """As `_given_columns`, for the columns with usual names. The list is empty if there are none."""
    free = [column for column in table.cells if column not in taken]
    for east, north, geographic in ((_LONGITUDE, _LATITUDE, True), (_EAST, _NORTH, False)):
        columns = [column for column in (table.find(*east), table.find(*north)) if column in free]
        if len(columns) == 2:
            return [str(column) for column in columns], geographic
    return _degree_columns(free), True


def has_positions(table: Table, taken: Collection[str | None] = ()) -> bool:
    """Whether the table has shapes, or columns with the usual names of coordinates."""
    return table.geometry is not None or bool(_usual_columns(table, taken)[0])


def positions(
    table: Table,
    named: str | None = None,
    taken: Collection[str | None] = (),
    required: bool = False,
    crs: str | None = None,
) -> Positions | None:
    """Each row's place.

    Args:
        table: a row per node or reading.
        named: the two columns of --coordinates. Otherwise the table's shapes are used, or columns with usual names.
        taken: columns that have another use.
        required: refuse a row that has no place.
        crs: of the columns x and y, if the file states one.

    Returns:
        The places, or None if the table has none.
    """
    if named is None and table.geometry is not None:
        found = _of_shapes(table)
        if required:
            lacking = np.isnan(found.points).any(axis=1)
            table.complain(table.cells.index[lacking], None, "the shape is missing; draw it or delete the row")
        return found
    columns, geographic = _usual_columns(table, taken) if named is None else _given_columns(table, named)
    if not columns:
        return None
    if geographic:
        crs = LONGITUDE_LATITUDE
    elif crs is not None:
        geographic = _is_geographic(crs, table.path)
    points = values.numbers(table, columns, required)
    if geographic:
        for k, (limit, noun) in enumerate(((360, "longitude"), (90, "latitude"))):
            problem = f"{{}} is no {noun}; check that the columns are not swapped"
            table.complain(table.cells.index[np.abs(points[:, k]) > limit], columns[k], problem)
    table.use("degrees" if geographic else "coordinates", *columns)
    return Positions(points, geographic, crs, tuple(columns))


def _is_geographic(crs: str, path: object) -> bool:
    if "4326" in crs or "longlat" in crs:  # OSMnx's own, which needs no pyproj
        return True
    with text.parsing(f"{path} names the CRS {crs[:40]!r}, which is not known: correct it."):
        return bool(text.optional("pyproj", path, "geo").CRS(crs).is_geographic)


def _of_shapes(table: Table) -> Positions:
    shapes = table.geometry
    assert shapes is not None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Geometry is in a geographic CRS")  # the centre of one area is near enough
        centres = shapes.where(~shapes.is_empty).centroid
    geographic = shapes.crs is not None and shapes.crs.is_geographic
    crs = None if shapes.crs is None else shapes.crs.to_string()
    return Positions(np.column_stack([centres.x, centres.y]), geographic, crs)


def note_if_degrees(found: Positions, path: object) -> None:
    """Note plane coordinates that could be degrees, where taking them for a plane would change the neighbours."""
    east, north = np.abs(found.points).max(axis=0)
    latitude = north if north <= 90 else east  # the columns may be in either order
    if max(east, north) <= 360 and _DISTORTED < latitude <= 90 and not found.geographic and found.crs is None:
        text.note(
            f"{path} has coordinates in the range of degrees, which are taken for a plane; if they are degrees, name "
            "the columns longitude and latitude, or give the file a CRS, to use great circles."
        )
