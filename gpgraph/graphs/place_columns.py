"""The columns of a table that say where its rows are: shapes, or pairs of coordinates."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpgraph.errors import InputError
from gpgraph.graphs.lines import LONGITUDE_LATITUDE, geo_module
from gpgraph.graphs.sources import as_numbers, find_column, to_numpy

DEGREE_NAMES = (("longitude", "latitude"), ("lon", "lat"), ("lng", "lat"), ("long", "lat"))
PLANE_NAMES = (("x", "y"), ("easting", "northing"))


class TablePoints(NamedTuple):
    """The (rows, 2) coordinates in a table, their CRS if it is known, and the columns that they came from."""

    coordinates: np.ndarray
    crs: str | None
    columns: list[Hashable]


def find_pair(table: pd.DataFrame, pairs: tuple[tuple[str, str], ...]) -> list[Hashable]:
    """The first of these pairs of names that the table has as columns, ignoring case; or an empty list."""
    for pair in pairs:
        found = [find_column(table.columns, (name,)) for name in pair]
        if None not in found:
            return found
    return []


def geometry_column(table: pd.DataFrame) -> Hashable | None:
    """The name of the column of shapes, if there is one."""
    return getattr(table, "active_geometry_name", None) or find_column(table.columns, ("geometry", "wkt"))


def crs_text(crs: object) -> str | None:
    """A CRS in any form that pyproj reads, as text."""
    if crs is None:
        return None
    pyproj = geo_module("pyproj")
    try:
        return pyproj.CRS(crs).to_string()
    except pyproj.exceptions.CRSError:
        raise InputError(f"{crs!r} is not a known CRS: give a code such as 'EPSG:4326'.") from None


def as_point_table(points: object) -> pd.DataFrame:
    """A table that `read_points` reads, from a table, a sequence of shapes or an (n, 2) array."""
    if isinstance(points, pd.DataFrame):
        return points
    if isinstance(points, pd.Series):
        return points.to_frame("geometry")
    array = np.atleast_1d(to_numpy(points))
    if array.dtype == object and array.ndim == 1:
        return pd.DataFrame({"geometry": array})
    array = np.atleast_2d(array)
    if array.shape[1:] != (2,):
        raise InputError(f"points must have the shape (points, 2), not {array.shape}.")
    return pd.DataFrame(array, columns=["x", "y"])


def read_points(table: pd.DataFrame) -> TablePoints | None:
    """A point for each row, or None if the table has none. A line gives its middle, and a polygon its centroid."""
    column = geometry_column(table)
    if column is not None:
        shapely = geo_module("shapely")
        shapes = read_shapes(table[column])
        points = shapely.centroid(shapes)
        is_line = shapely.get_type_id(shapes) == shapely.GeometryType.LINESTRING
        points[is_line] = shapely.line_interpolate_point(shapes[is_line], 0.5, normalized=True)
        return TablePoints(np.column_stack([shapely.get_x(points), shapely.get_y(points)]), table_crs(table), [column])
    for names, crs in ((DEGREE_NAMES, LONGITUDE_LATITUDE), (PLANE_NAMES, None)):
        columns = find_pair(table, names)
        if columns:
            return TablePoints(np.column_stack([as_numbers(table[name]) for name in columns]), crs, columns)
    return None


def table_crs(table: pd.DataFrame) -> str | None:
    """The CRS of the table's shapes, if they have one."""
    column = geometry_column(table)
    return None if column is None else crs_text(getattr(table[column].array, "crs", None))


def read_shapes(column: pd.Series) -> np.ndarray:
    """Shapely objects from a column of them or of well-known text, with None for blanks."""
    shapely = geo_module("shapely")
    shapes = np.array(column.to_numpy(dtype=object))
    shapes[column.isna().to_numpy()] = None
    is_text = np.array([isinstance(shape, str) for shape in shapes], dtype=bool)
    shapes[is_text] = shapely.from_wkt(shapes[is_text], on_invalid="ignore")
    if not shapely.is_valid_input(shapes).all():
        raise InputError(f"The column {column.name!r} must hold shapely geometries or well-known text.")
    shapes[shapely.is_empty(shapes)] = None
    return shapes
