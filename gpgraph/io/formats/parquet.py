"""Parquet files, with the index that pandas stored in them."""

import io

import pandas as pd

from gpgraph.io import text
from gpgraph.io.formats import PARQUET


def is_parquet(data: bytes) -> bool:
    """Whether the data are a Parquet file, and not text that happens to start like one."""
    return data.startswith(PARQUET) and (data.endswith(PARQUET) or b"\0" in data)


def read_parquet(data: bytes, path: object) -> tuple[pd.DataFrame, bool]:
    """The columns, after those of the index as `to_csv` would write them. GeoParquet gives a GeoDataFrame.

    Args:
        data: the file.
        path: for messages.

    Returns:
        The table, and whether it was stored with the plain index 0, 1, 2, ..., which is then no column.
    """
    import pyarrow.parquet  # slow to import, and most files are text

    with text.parsing(f"{path} is a damaged Parquet file: write it again."):
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        text.check_size(path, 2 * file.metadata.num_rows * file.metadata.num_columns)
        if b"geo" in (file.schema_arrow.metadata or {}):
            frame = text.optional("geopandas", path, "geo").read_parquet(io.BytesIO(data))
        else:
            frame = file.read().to_pandas(integer_object_nulls=True)
        if isinstance(frame.columns, pd.MultiIndex):
            frame.columns = frame.columns.get_level_values(-1)
        if frame.index.names == [None] and frame.index.equals(pd.RangeIndex(len(frame))):
            return frame, bool((file.schema_arrow.pandas_metadata or {}).get("index_columns"))
        names = ["" if name is None else name for name in frame.index.names]
        levels = [k for k, name in enumerate(names) if name not in frame.columns]  # set_index(drop=False) keeps both
        for k in reversed(levels):
            frame.insert(0, names[k], frame.index.get_level_values(k), allow_duplicates=True)
        return frame.reset_index(drop=True), False
