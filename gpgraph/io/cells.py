"""Typed cells. A column holds text, numbers, dates, or a mixture; a blank is "" in text and missing elsewhere."""

import datetime
import numbers
from decimal import Decimal

import numpy as np
import pandas as pd

_LARGEST_WHOLE = 1e21  # from here on, a float is written with an exponent


def is_text(column: pd.Series) -> bool:
    """Whether every cell is text."""
    return isinstance(column.dtype, pd.StringDtype) or pd.api.types.infer_dtype(column, skipna=False) == "string"


def spelled(cell: object) -> str:
    """One cell as text that cannot be misread: a decimal point, no thousands, and ISO dates."""
    if isinstance(cell, str):
        return cell
    if cell is None or cell is pd.NaT or cell is pd.NA:
        return ""
    if isinstance(cell, float):
        if np.isnan(cell):
            return ""
        return str(int(cell)) if cell.is_integer() and abs(cell) < _LARGEST_WHOLE else repr(float(cell))
    if isinstance(cell, datetime.datetime) and cell.tzinfo is None:
        return str(cell).removesuffix(" 00:00:00")
    if isinstance(cell, datetime.timedelta) and datetime.timedelta(0) <= cell <= datetime.timedelta(days=1):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)  # a time of day, up to 24:00
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)


def as_text(column: pd.Series) -> pd.Series:
    """A column as text, with "" for a blank."""
    if is_text(column):
        return column.fillna("") if column.hasnans else column
    if column.dtype == object:
        return pd.Series([spelled(cell) for cell in column], column.index, dtype=str)
    if column.dtype.kind in "iu":
        return column.astype(str)
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    return pd.Series(pd.Index([spelled(cell) for cell in distinct], dtype=str)[codes], column.index)


def _is_number(cell: object) -> bool:
    return isinstance(cell, numbers.Real | Decimal) and not isinstance(cell, bool)


def split_numbers(column: pd.Series) -> tuple[np.ndarray, pd.Series | None]:
    """Separate the cells that are stored as numbers from those that still have to be read.

    Args:
        column: n typed cells.

    Returns:
        (n,) the stored numbers, with NaN elsewhere; and the other cells as text, or None if there are none.
    """
    if column.dtype.kind in "iuf":
        return column.to_numpy(float), None
    stored = np.full(len(column), np.nan)
    if column.dtype != object or is_text(column):
        return stored, as_text(column)
    typed = np.array([_is_number(cell) for cell in column], dtype=bool)
    stored[typed] = column[typed].to_numpy(float)
    return stored, as_text(column.where(~typed, ""))


def is_blank(column: pd.Series) -> np.ndarray:
    """(n,) whether each cell is empty or only spaces."""
    if column.dtype.kind in "biufM":
        return column.isna().to_numpy()
    return (as_text(column).str.strip() == "").to_numpy()


def from_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """A DataFrame that a library has read, with pandas's own dtypes reduced to text, numbers, dates or objects."""
    columns = {}
    for k, (_, column) in enumerate(frame.items()):
        if column.dtype.kind == "f" and column.dtype.itemsize < 8:  # so that 0.1 does not become 0.10000000149
            columns[k] = pd.Series(column.to_numpy(np.float32, na_value=np.nan).astype(str).astype(float), frame.index)
        elif isinstance(column.dtype, pd.PeriodDtype):
            columns[k] = column.dt.start_time
        elif isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype):
            columns[k] = column
        else:
            columns[k] = as_text(column) if is_text(column) else column.astype(object)
    return pd.DataFrame(columns, frame.index).set_axis(frame.columns, axis=1)
