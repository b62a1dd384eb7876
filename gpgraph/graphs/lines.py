"""The shapes of a network's edges, held as plain arrays so that storing them needs no GIS library."""

from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from gpgraph.errors import InputError

if TYPE_CHECKING:
    from geopandas import GeoSeries
    from pandas import Index

LONGITUDE_LATITUDE = "EPSG:4326"
_CENTRE_SAMPLE = 1000  # about this many vertices locate the middle of a network well enough to project it


def geo_module(name: str) -> ModuleType:
    """Import a library of the `geo` extra, or say how to install it."""
    try:
        return import_module(name)
    except ImportError:
        raise InputError(f"Geometry needs {name}: install gpgraph's geo extra, as in pip install '.[geo]'.") from None


def reproject(points: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    """(n, 2) points, x or longitude first, in another CRS. They stay as they are if either CRS is unknown."""
    if source is None or target is None or source == target:
        return points
    transformer = geo_module("pyproj").Transformer.from_crs(source, target, always_xy=True)
    return np.column_stack(transformer.transform(points[:, 0].tolist(), points[:, 1].tolist()))


@dataclass(frozen=True, eq=False)
class Lines:
    """One polyline for each edge, from its source to its target.

    Attributes:
        vertices: (points, 2) x and y, or longitude and latitude, of every line in turn.
        offsets: (lines + 1,) line k is `vertices[offsets[k]:offsets[k + 1]]`.
        crs: the coordinate reference system, as text that pyproj reads, or None if it is unknown.
    """

    vertices: np.ndarray
    offsets: np.ndarray
    crs: str | None = None

    @classmethod
    def straight(cls, starts: np.ndarray, stops: np.ndarray, crs: str | None) -> "Lines":
        """Segments between two (lines, 2) arrays of points."""
        return cls(np.stack([starts, stops], axis=1).reshape(-1, 2), 2 * np.arange(len(starts) + 1), crs)

    @classmethod
    def from_shapely(cls, shapes: np.ndarray, crs: str | None) -> "Lines":
        """From (lines,) LineStrings. Heights are dropped."""
        vertices, owner = geo_module("shapely").get_coordinates(shapes, return_index=True)
        return cls(vertices, np.searchsorted(owner, np.arange(len(shapes) + 1)), crs)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getstate__(self) -> dict[str, object]:
        """Pickles leave out the cached properties."""
        return {"vertices": self.vertices, "offsets": self.offsets, "crs": self.crs}

    @property
    def owners(self) -> np.ndarray:
        """(points,) the line that each vertex belongs to."""
        return np.repeat(np.arange(len(self)), np.diff(self.offsets))

    @property
    def end_vertices(self) -> np.ndarray:
        """(lines, 2) the rows of `vertices` at which each line starts and ends."""
        return np.column_stack([self.offsets[:-1], self.offsets[1:] - 1])

    @property
    def end_points(self) -> np.ndarray:
        """(lines, 2, 2) the coordinates of each line's start and end."""
        return self.vertices[self.end_vertices]

    def to_shapely(self) -> np.ndarray:
        """(lines,) LineStrings."""
        return geo_module("shapely").linestrings(self.vertices, indices=self.owners)

    def to_geoseries(self, index: "Index") -> "GeoSeries":
        """The lines with their CRS, labelled by `index`."""
        return geo_module("geopandas").GeoSeries(self.to_shapely(), index=index, crs=self.crs)

    def take(self, rows: np.ndarray, reverse: np.ndarray | bool = False) -> "Lines":
        """The lines numbered `rows`, each turned round where the (rows,) mask `reverse` says so."""
        counts = np.diff(self.offsets)[rows]
        offsets = np.append(0, np.cumsum(counts))
        owner = np.repeat(np.arange(len(rows)), counts)
        step = np.arange(offsets[-1]) - offsets[owner]
        step = np.where(np.broadcast_to(reverse, len(rows))[owner], counts[owner] - 1 - step, step)
        return Lines(self.vertices[self.offsets[rows][owner] + step], offsets, self.crs)

    @cached_property
    def _plane(self) -> tuple[str | None, float]:
        """A CRS in which straight-line distances are true near the lines, and its unit in metres."""
        if self.crs is None:
            return None, 1.0
        crs = geo_module("pyproj").CRS(self.crs)
        method = crs.coordinate_operation.method_name if crs.coordinate_operation else ""
        # Mercator's projection, as in web maps, stretches distances away from the equator.
        stretches = "Mercator" in method and "Transverse" not in method and "Oblique" not in method
        if not crs.is_geographic and not stretches:
            return self.crs, crs.axis_info[0].unit_conversion_factor
        sample = self.vertices[:: max(1, len(self.vertices) // _CENTRE_SAMPLE)]
        longitude, latitude = reproject(sample, self.crs, LONGITUDE_LATITUDE).T
        if not np.abs(latitude).max() <= 90:
            raise InputError("The CRS says degrees, but the coordinates are not: give the right one with crs=.")
        middle = np.angle(np.exp(1j * np.radians(longitude)).mean(), deg=True)  # safe across the date line
        return f"+proj=aeqd +lat_0={latitude.mean():.6f} +lon_0={middle:.6f} +datum=WGS84 +units=m", 1.0

    def flatten(self, points: np.ndarray) -> np.ndarray:
        """(n, 2) points of this CRS on a plane whose unit is the metre, or unchanged if there is no CRS."""
        plane, metres = self._plane
        return reproject(points, self.crs, plane) * metres

    @cached_property
    def flat(self) -> "Lines":
        """The lines on the plane of `flatten`."""
        return Lines(self.flatten(self.vertices), self.offsets)

    @cached_property
    def _travelled(self) -> np.ndarray:
        """(points,) the distance to each vertex, along all the lines laid end to end."""
        plane, metres = self._plane
        if plane == self.crs:
            steps = np.linalg.norm(np.diff(self.vertices, axis=0), axis=1) * metres
        else:
            degrees = reproject(self.vertices, self.crs, LONGITUDE_LATITUDE)
            steps = np.array(geo_module("pyproj").Geod(ellps="WGS84").line_lengths(*degrees.T))
        steps[self.offsets[1:-1] - 1] = 0.0  # from the end of one line to the start of the next
        return np.append(0.0, np.cumsum(steps))

    @property
    def lengths(self) -> np.ndarray:
        """(lines,) in metres, or in the coordinates' own unit if there is no CRS."""
        return self._travelled[self.offsets[1:] - 1] - self._travelled[self.offsets[:-1]]

    def vertex_fractions(self) -> np.ndarray:
        """(points,) how far along its line each vertex is, from 0 to 1."""
        owners = self.owners
        along = self._travelled - self._travelled[self.offsets[owners]]
        return along / np.maximum(self.lengths[owners], np.finfo(float).tiny)

    def interpolate(self, rows: np.ndarray, fractions: np.ndarray | float) -> np.ndarray:
        """(n, 2) the points that lie `fractions` of the way along the lines numbered `rows`."""
        travelled = self._travelled
        wanted = travelled[self.offsets[rows]] + fractions * self.lengths[rows]
        after = np.searchsorted(travelled, wanted).clip(self.offsets[rows] + 1, self.offsets[rows + 1] - 1)
        step = travelled[after] - travelled[after - 1]
        share = np.divide(wanted - travelled[after - 1], step, out=np.zeros(len(rows)), where=step > 0)
        return self.vertices[after - 1] + share[:, None] * (self.vertices[after] - self.vertices[after - 1])

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The closest place on any line to each of (n, 2) points in this CRS.

        Returns:
            (n,) line numbers, fractions and distances. Of equally close lines, the first is taken.
        """
        shapely = geo_module("shapely")
        shapes = self.flat.to_shapely()
        targets = shapely.points(self.flatten(points))
        point, line = shapely.STRtree(shapes).query_nearest(targets)
        rows = np.full(len(points), len(self))
        np.minimum.at(rows, point, line)
        along = shapely.line_locate_point(shapes[rows], targets)
        fractions = along / np.maximum(self.flat.lengths[rows], np.finfo(float).tiny)
        return rows, fractions.clip(0, 1), shapely.distance(shapes[rows], targets)
