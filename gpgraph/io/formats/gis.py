"""Shapefiles, GeoJSON and GeoPackages, through GDAL."""

import io
import json
import re
import warnings
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING

from gpgraph.errors import InputError, listing
from gpgraph.io import text
from gpgraph.io.formats import GEOPACKAGE, SHAPEFILE, ZIP
from gpgraph.io.text import FileOptions

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

_GEOJSON = re.compile(rb'"type"\s*:\s*"(?:FeatureCollection|Feature)"')
_DEGREES = (-180.0001, -90.0001, 360.0001, 90.0001)  # west, south, east, north, with room for rounding


def gis_format(data: bytes) -> str | None:
    """The name of the GIS format that the data are in, if any."""
    if data.startswith(SHAPEFILE):
        return "shapefile"
    if data.startswith(GEOPACKAGE):
        return "GeoPackage"
    if data.startswith(ZIP):
        return "zipped shapefile" if _zipped_layers(data) else None
    is_json = data[:1000].lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{")
    return "GeoJSON" if is_json and _GEOJSON.search(data) else None


def _zipped_layers(data: bytes) -> list[str]:
    try:
        names = zipfile.ZipFile(io.BytesIO(data)).namelist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return []
    return [name for name in names if name.lower().endswith(".shp") and not name.startswith("__MACOSX")]


def _chosen(layers: list[str], path: object, wanted: str | None) -> str:
    """The only layer, or the one that --layer names. The flag may list several names, one for each of a job's files."""
    if not layers:
        raise InputError(f"{path} has no layer of shapes: export it again from the GIS.")
    if len(layers) == 1:  # --layer is then for the job's other file
        return layers[0]
    found = [layer for layer in layers if {layer, Path(layer).stem} & set((wanted or "").split(","))]
    if len(found) != 1:
        raise InputError(f"{path} has several layers: give --layer one of {listing(layers, 12)}.")
    return found[0]


def _unzipped(data: bytes, path: object, layer: str | None) -> bytes:
    """An archive of one shapefile's parts, out of whatever folder they were in."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    text.check_size(path, sum(entry.file_size for entry in archive.infolist()))
    stem = _chosen(_zipped_layers(data), path, layer)[: -len("shp")]
    flat = io.BytesIO()
    with zipfile.ZipFile(flat, "w") as parts:
        for name in archive.namelist():
            suffix = name.removeprefix(stem).lower()
            if suffix in ("shp", "shx", "dbf", "prj", "cpg"):
                parts.writestr(f"layer.{suffix}", archive.read(name))
    return flat.getvalue()


def read_shapes(data: bytes, path: object, kind: str, options: FileOptions) -> "GeoDataFrame":
    """One layer's shapes and attributes.

    Args:
        data: the file's content.
        path: where it is; a shapefile's other parts are beside it.
        kind: from `gis_format`.
        options: `layer` and `encoding` apply.

    Returns:
        The layer, with no CRS if the file has none.
    """
    text.optional("geopandas", path, "geo")
    pyogrio = text.optional("pyogrio", path, "geo")
    parts = ", with its .shx and .dbf files" if "shapefile" in kind else ""
    with text.parsing(f"{path} is not a readable {kind}: export it again{parts}."), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pyogrio")
        if kind == "shapefile":
            frame = pyogrio.read_dataframe(Path(str(path)).absolute(), encoding=options.encoding)
        elif kind == "zipped shapefile":
            frame = pyogrio.read_dataframe(_unzipped(data, path, options.layer), encoding=options.encoding)
        elif kind == "GeoPackage":
            frame = _read_geopackage(data, path, options.layer)
        else:
            frame = _read_geojson(text.to_utf8(data, path, options.encoding))
        frame.geometry  # noqa: B018  (raises if there is none)
    return frame


def _read_geopackage(data: bytes, path: object, wanted: str | None) -> "GeoDataFrame":
    """One layer, with its primary key as a column, since that may hold the ids."""
    import pyogrio

    layer = _chosen([name for name, shapes in pyogrio.list_layers(data) if shapes is not None], path, wanted)
    key = pyogrio.read_info(data, layer=layer).get("fid_column")
    frame = pyogrio.read_dataframe(data, layer=layer, fid_as_index=True)
    if key and key not in frame:
        frame[key] = frame.index
    return frame.reset_index(drop=True)


def _read_geojson(data: bytes) -> "GeoDataFrame":
    """GeoJSON is in degrees unless it names another CRS, but files in metres often name none."""
    import pyogrio

    content = json.loads(data)
    if (content.get("crs") or {}).get("type", "name").lower() not in ("name", "epsg"):
        del content["crs"]  # a link to a CRS, which GDAL would try to fetch
        data = json.dumps(content).encode()
    frame = pyogrio.read_dataframe(data, DATE_AS_STRING="YES")
    ids = [feature.get("id") for feature in content.get("features", ())]
    if "id" not in frame and len(ids) == len(frame) and None not in ids:
        frame["id"] = ids
    west, south, east, north = frame.total_bounds
    outside = west < _DEGREES[0] or south < _DEGREES[1] or east > _DEGREES[2] or north > _DEGREES[3]
    if outside and frame.crs is not None and frame.crs.is_geographic:
        return frame.set_crs(None, allow_override=True)
    return frame
