"""Writing tables so that every id survives, and no label can run as a formula or as terminal control codes."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import pandas as pd

from gpgraph.errors import CONTROL, InputError, printable
from gpgraph.graphs.lines import LONGITUDE_LATITUDE
from gpgraph.io.text import note, optional

if TYPE_CHECKING:
    from geopandas import GeoSeries

GIS_FORMATS = (".geojson", ".gpkg", ".geoparquet")
_FORMULA = r"\s*[=+\-@]|[\t\r]"
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_OTHER_FORMATS = (".xls", ".ods", ".json", ".shp", ".html", ".png", ".jpg", ".svg", ".pdf", ".yaml", ".yml")
_SHEET_ROWS = 1_048_575
_EXACT = 10**15  # a spreadsheet keeps 15 digits of a number, and JavaScript hardly more


def _safe_text(cells: pd.Series, quote_formulas: bool) -> pd.Series:
    cells = cells.astype(str)
    if quote_formulas:
        cells = cells.where(~cells.str.match(_FORMULA) | cells.str.fullmatch(_NUMBER), "'" + cells)
    return cells.map(printable) if cells.str.contains(CONTROL).any() else cells


def _safe(frame: pd.DataFrame, quote_formulas: bool) -> pd.DataFrame:
    """The table with control characters spelled out in its names and its text, and perhaps formulas quoted."""
    frame = frame.set_axis(_safe_text(frame.columns.to_series(), quote_formulas), axis=1)
    labels = [name for name, column in frame.items() if column.dtype.kind not in "biufM"]
    return frame.assign(**{name: _safe_text(frame[name], quote_formulas) for name in labels})


def write_csv(frame: pd.DataFrame, file: TextIO | Path, header: bool = True, delimiter: str = ",") -> None:
    """Write delimited text. A label that a spreadsheet would take for a formula gets a leading apostrophe."""
    _safe(frame, quote_formulas=True).to_csv(file, sep=delimiter, index=False, header=header, lineterminator="\n")


def delimiter_of(path: Path | None) -> str:
    """A tab for a name that ends in .tsv, and otherwise a comma."""
    return "\t" if str(path).lower().endswith((".tsv", ".tsv.gz")) else ","


def needs_geometry(path: Path | None) -> bool:
    """Whether the name is that of a GIS format."""
    return path is not None and path.suffix.lower() in GIS_FORMATS


def check_format(path: Path) -> None:
    """Refuse a format that cannot be written, before any work is done."""
    if path.suffix.lower() in _OTHER_FORMATS:
        raise InputError(
            f"{path} is not a kind of table that can be written: end it in .csv, .tsv, .xlsx or .parquet, "
            f"or for a map in {', '.join(GIS_FORMATS)}."
        )
    if path.suffix.lower() == ".xlsx":
        optional("openpyxl", path)
    if needs_geometry(path):
        optional("geopandas", path, "geo")


def write_table(frame: pd.DataFrame, path: Path, geometry: "GeoSeries | None" = None) -> None:
    """Write a table in the format that the suffix names, and otherwise as CSV, gzipped for `.gz`.

    Args:
        frame: the table; its index is not written.
        path: the file.
        geometry: a shape for each row. The GIS formats need it, and with it Parquet is GeoParquet.
    """
    suffix = path.suffix.lower()
    if needs_geometry(path) or (suffix == ".parquet" and geometry is not None):
        _write_shapes(frame, path, geometry)
    elif suffix == ".parquet":
        _storable(frame).to_parquet(path, index=False)
    elif suffix == ".xlsx":
        _write_sheet(frame, path)
    else:
        write_csv(frame, path, delimiter=delimiter_of(path))


def _storable(frame: pd.DataFrame) -> pd.DataFrame:
    """The table with tuples, and labels of mixed kinds, as text, since binary formats have one type per column."""
    odd = [name for name, column in frame.items() if pd.api.types.infer_dtype(column).startswith("mixed")]
    return frame.assign(**{name: frame[name].map(str) for name in odd})


def _long_ids_as_text(frame: pd.DataFrame) -> pd.DataFrame:
    long = [name for name, column in frame.items() if column.dtype.kind in "iu" and (column.abs() >= _EXACT).any()]
    return frame.astype(dict.fromkeys(long, str))


def _write_sheet(frame: pd.DataFrame, path: Path) -> None:
    if len(frame) > _SHEET_ROWS:
        raise InputError(f"{len(frame):,} rows are more than an xlsx sheet holds: write CSV or Parquet.")
    zoned = {name: column.astype(str) for name, column in frame.items() if getattr(column.dtype, "tz", None)}
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        _safe(_long_ids_as_text(frame).assign(**zoned), quote_formulas=False).to_excel(writer, index=False)
        for row in writer.book.active.iter_rows():
            for cell in row:
                if cell.data_type in "fe":  # text that openpyxl took for a formula or an error
                    cell.data_type = "s"


def _write_shapes(frame: pd.DataFrame, path: Path, geometry: "GeoSeries | None") -> None:
    if geometry is None:
        raise InputError("The results have no shapes or coordinates to write: give -o a name ending in .csv.")
    geopandas = optional("geopandas", path, "geo")
    suffix = path.suffix.lower()
    cells = _storable(frame).reset_index(drop=True)
    if suffix == ".geojson":
        cells = _long_ids_as_text(cells)
        if geometry.crs is None:
            note("The shapes have no CRS, so the GeoJSON is in their own units, though readers will expect degrees.")
        elif geometry.crs.to_authority() is None:  # GeoJSON can name a CRS only by its code
            geometry = geometry.to_crs(LONGITUDE_LATITUDE)
    layer = geopandas.GeoDataFrame(cells, geometry=geometry.array)
    if suffix in (".parquet", ".geoparquet"):
        layer.to_parquet(path, index=False)
        return
    pyogrio = optional("pyogrio", path, "geo")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        try:
            pyogrio.write_dataframe(layer, path, "predictions", "GPKG" if suffix == ".gpkg" else "GeoJSON")
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
            raise OSError(str(error)) from None
