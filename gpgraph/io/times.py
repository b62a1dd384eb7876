"""A table's times: dates in their common spellings, numbers, or mere names. An ambiguous order is never guessed."""

import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpgraph.errors import InputError
from gpgraph.io.layout import simplified
from gpgraph.io.spellings import spelled_out, starts_of_spans
from gpgraph.io.table import TIME_NAMES, Table
from gpgraph.io.text import note

_THREE_PARTS = re.compile(r"(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4}|\d{2})(?!\d)[,T]? ?(.*)")
_SHORT_YEAR = re.compile(r"(?<!\d)\d\d?[- ][A-Za-z]{3}[- ]\d\d(?![\d:])")
_DATE_NAMES = ("date", "month", "yearmonth", "yyyymm")
_ORDERS = {"dmy": (3, 2, 1), "mdy": (3, 1, 2), "ymd": (1, 2, 3)}  # the groups that hold year, month and day


def read_times(table: Table, named: str | None) -> tuple[pd.Index, list[str]]:
    """Each row's time, and the columns that it came from: one, a date and a time of day, or a year, month, ..."""
    if not named and len(parts := _calendar_columns(table)) > 1:
        cells = [table.cells[name].str.strip().str.removesuffix(".0").str.zfill(2) for name in parts]
        year, month, day, hour, minute = cells + ["01", "00", "00"][len(cells) - 2 :]
        joined, columns = year + "-" + month + "-" + day + " " + hour + ":" + minute, parts
    else:
        day, clock = table.find("date", "day"), table.find("time", "hour")
        if named or not (day and clock) or not (hours := _times_of_day(table.cells[day], table.cells[clock])).any():
            column = table.require(named, "--time") if named else table.find(*TIME_NAMES) or table.cells.columns[0]
            return _times(table, column), [column]
        joined, columns = table.cells[day].str.strip() + " " + hours, [day, clock]
    return _times(replace(table, cells=joined.to_frame(columns[0])), columns[0]), columns


def _calendar_columns(table: Table) -> list[str]:
    """Columns of year, month and perhaps day, hour and minute, unless another holds the whole time."""
    parts, found = ("year", "month", "day", "hour", "minute"), []
    for name in () if table.find(*(name for name in TIME_NAMES if name not in parts)) else parts:
        if (column := table.find(name)) is None:
            break
        if table.cells[column].str.contains(r"\d[-/:]\d").any():
            return []
        found.append(column)
    return found


def _times_of_day(days: pd.Series, cells: pd.Series) -> pd.Series:
    """Clock times as they are and whole hours as such; all blank if the column holds neither."""
    cells = cells.str.strip()
    hours = cells.str.fullmatch(r"[01]?\d|2[0-4]")
    if hours.mean() > 0.5 and not days.str.contains(r":|^\d{1,7}$").any():
        return (cells.str.zfill(2) + ":00").where(hours, "?:?")
    return cells if cells.str.match(r"\d\d?:\d\d").any() else cells.str[:0]


def _times(table: Table, column: str) -> pd.Index:
    """Dates if the column holds dates, numbers if numbers, and else the text itself. A bad time is NaN if lenient."""
    codes, distinct = pd.factorize(table.cells[column].str.strip())
    dated = simplified(column) in _DATE_NAMES or bool(table.options.dates)
    cells = starts_of_spans(spelled_out(pd.Series(distinct, dtype=str), dated, table.options.dates == "ymd"))
    parsed: Any = pd.Index(cells.where(cells != ""))
    if cells.str.fullmatch(r"[+-]?\d+(?:[.,]\d+)?(?:[eE][+-]?\d+)?").mean() > 0.5:
        parsed = pd.Index(pd.to_numeric(cells.str.replace(",", "."), errors="coerce"))
        parsed = parsed.where(np.isfinite(parsed))
        parsed = parsed.astype("int64") if not parsed.hasnans and (parsed % 1 == 0).all() else parsed
    elif cells.str.contains(r"\d[-/.:T ]\d|\d\W*[A-Za-z]{3}|[A-Za-z]{3}\W+\d").mean() > 0.5:
        dates = _dates(cells, table, column)
        parsed = dates if dates.notna().mean() > 0.5 or cells.str.match(r"\d+[-/.]\d+[-/.]\d").any() else parsed
    if parsed.dtype.kind not in "iufM":
        note(
            f"{table.path}, column {column!r} holds no dates or numbers, so each row counts as the step after the last."
        )
    if table.options.timezone and parsed.dtype.kind == "M":
        zone = table.options.timezone
        parsed = parsed.tz_convert(zone) if parsed.tz else parsed.tz_localize(zone, "NaT", "NaT")
    result = parsed[codes]
    if result.hasnans:
        like = "2024-01-31 18:00" if parsed.dtype.kind == "M" else "the others"
        table.complain(
            table.cells.index[result.isna()], column, f"{{}} is no time; write it like {like}, or delete the row"
        )
    return result


def _plain_clocks(cells: pd.Series) -> pd.Series:
    """18.00 as 18:00, and GMT+1 as +01:00, whose sign the parser would reverse. A zone name that all share is cut."""
    cells = cells.str.replace(r"(\d[ T]\d\d?)\.(\d\d)$", r"\1:\2", regex=True)
    cells = cells.str.replace(
        r" ?(?:GMT|UTC) ?([+-])(\d\d?):?(\d\d)?(?: \(.*\))?$", lambda m: f"{m[1]}{m[2]:0>2}:{m[3] or '00'}", regex=True
    )
    zones = cells.str.extract(r"\d:\d\d(?: ?[AP]M)? ([A-Z]{2,4}T)$")[0]
    if zones.nunique() == 1 and (zone := zones.dropna().iloc[0]) != "GMT":
        return cells.str.removesuffix(f" {zone}")
    return cells.where(zones.isna() | (zones == "GMT"), "")


def _to_datetime(cells: pd.Series, **options: Any) -> pd.DatetimeIndex:
    midnight = cells.str.contains(end_of_day := r"(?<=[ T])24:00")
    cells = cells.str.replace(end_of_day, "00:00", regex=True) if midnight.any() else cells
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        zoned = cells.str.contains(r":\d\d(?:\.\d+)? ?(?:Z|UTC|GMT|[+-]\d\d:?\d\d|[+-]\d\d)$").any()
        dates = pd.DatetimeIndex(pd.to_datetime(cells, errors="coerce", utc=bool(zoned), **options))
    return dates + pd.to_timedelta(midnight.to_numpy(int), "D") if midnight.any() else dates


def _order(matches: list[re.Match[str]], table: Table, column: str) -> str:
    if table.options.dates is not None or not matches:
        return table.options.dates or "dmy"
    first, second, third = np.array([match.group(1, 2, 3) for match in matches], dtype=int).T
    orders = [order for order, months in (("dmy", second), ("mdy", first)) if months.max() <= 12]
    if (first == second).all():
        orders = orders[:1]
    # A two-digit year may come first, if that field changes no more often than the last one or puts the rows in order.
    rising = [
        (np.diff(10_000 * year + 100 * second + day) >= 0).all() for year, day in ((first, third), (third, first))
    ]
    likely = len(set(first)) <= len(set(third)) or (rising[0] and not rising[1])
    if orders[:1] == ["dmy"] and third.min() >= 1 and third.max() <= 31 and likely:
        orders.append("ymd")
    if len(orders) == 1 and (orders != ["dmy"] or first.max() <= 31):
        return orders[0]
    choices = " or ".join(f"--dates {order}" for order in (orders if len(orders) > 1 else _ORDERS))
    raise InputError(
        f"{table.path}, column {column!r}: in {matches[-1][0]!r} the order of day, month and year is unclear; "
        f"settle it with {choices}."
    )


def _dates(cells: pd.Series, table: Table, column: str) -> pd.DatetimeIndex:
    if not (iso := _to_datetime(cells, format="ISO8601")).hasnans:
        return iso
    cells = _plain_clocks(cells)
    matches = [_THREE_PARTS.match(cell) for cell in cells]
    groups = _ORDERS[_order([match for match in matches if match], table, column)]

    def rewritten(cell: str, match: re.Match[str] | None) -> str:
        if match is None:  # without a year, the parser would supply one of its own
            return cell if re.search(r"\d{4}|\d[- ][A-Za-z]{3}[- ]\d\d", cell) else ""
        year, month, day = map(int, match.group(*groups))
        year += 0 if year > 99 else 2000
        return f"{year}-{month:02}-{day:02} {match[4]}".strip() if month <= 12 and day <= 31 else ""

    dates = _to_datetime(pd.Series(list(map(rewritten, cells, matches)), dtype=str), format="mixed")
    short = [
        len(match[groups[0]]) < 4 if match else bool(_SHORT_YEAR.search(cell))
        for cell, match in zip(cells, matches, strict=True)
    ]
    return _in_their_century(dates) if (dates.isna() | np.array(short)).all() else dates


def _in_their_century(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Two-digit years as one unbroken run that ends between 1950 and 2049."""
    if not len(short := np.unique(dates.dropna().year % 100)):
        return dates
    last = short[np.diff(short, append=short[0] + 100).argmax()]
    last += 2000 if last < 50 else 1900
    return pd.DatetimeIndex([t if pd.isna(t) else t + pd.DateOffset(years=(last - t.year) // 100 * 100) for t in dates])
