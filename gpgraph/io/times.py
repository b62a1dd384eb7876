"""A table's times: dates in their common spellings, numbers, or mere names. An ambiguous order is never guessed."""

import re
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gpgraph.errors import LARGEST, InputError
from gpgraph.io.layout import simplified
from gpgraph.io.spellings import SECONDS_PER_DAY, SPAN, serial_dates, spelled_out, starts_of_spans
from gpgraph.io.table import TIME_NAMES, UNNAMED, Table
from gpgraph.io.text import note
from gpgraph.io.zones import split_zones, to_instants, zone_named

STREAM = "standard input"  # what messages call it, in place of a path
# As in 31.01.2024 18:00 and 1/31/24: three numbers in some order, and then the rest.
_THREE_PARTS = re.compile(r"(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4}|\d{2})(?!\d)[,T]? ?(.*)")
_SHORT_YEAR = re.compile(r"(?<!\d)\d\d?[- ][A-Za-z]{3}[- ]\d\d(?![\d:])")  # as in 31-Jan-24
_DATE_LIKE = r"\d+[-/.]\d+[-/.]\d"
_NUMBER = r"[+-]?[0-9]+(?:[.,][0-9]+)?(?:[eE][+-]?[0-9]+)?"
_DATE_NAMES = ("date", "month", "yearmonth", "yyyymm")
_ORDERS = {"dmy": (3, 2, 1), "mdy": (3, 1, 2), "ymd": (1, 2, 3)}  # the groups that hold year, month and day


@dataclass(frozen=True)
class Times:
    """A table's times.

    Attributes:
        index: (rows,) dates, numbers or names. A bad time is missing, if the table is lenient.
        columns: where they came from: one column, a date and a time of day, or a year, month, ...
        whole_days: they are dates with no time of day.
        spans: they were written as spans, such as 06:00-14:00.
        zoned: they were written with their offsets or zones.
    """

    index: pd.Index
    columns: list[str]
    whole_days: bool = False
    spans: bool = False
    zoned: bool = False


def time_column(table: Table, named: str | None) -> str:
    """The column that `named` says, or one with a usual name, or the first that is not a count of the rows."""
    if named:
        return table.require(named, "--time")
    first, *others = table.cells.columns
    counts_rows = first == UNNAMED and table.text(first).str.fullmatch(r"[0-9]{1,7}").all()
    if counts_rows and others and table.text(others[0]).iloc[:100].str.contains(_DATE_LIKE).all():
        first = others[0]
    return table.find(*TIME_NAMES) or first


def read_times(table: Table, named: str | None, node: str | None = None, before: Times | None = None) -> Times:
    """Each row's time.

    Args:
        table: the table.
        named: the column of --time.
        node: the column of nodes, if the table has a row per reading.
        before: in a stream, the times of the row before.

    Returns:
        The times. A cell that is stored as a date is taken as it is.
    """
    if table.options.timezone is not None:
        zone_named(table.options.timezone)  # a wrong name is refused even if the times turn out to need no zone
    columns, joined = ([], None) if named else _joined_columns(table)
    columns = columns or [time_column(table, named)]
    nodes = None if node is None else pd.factorize(table.text(node).str.strip())[0]
    own = replace(table, cells=table.cells[columns[:1]] if joined is None else joined.to_frame(columns[0]))
    table.use("times", *columns)
    return replace(_times(own, columns[0], nodes, before), columns=columns)


def _joined_columns(table: Table) -> tuple[list[str], pd.Series | None]:
    """The columns of a time that is spread over several, and their cells joined; or an empty list and None."""
    parts = _calendar_columns(table)
    if len(parts) > 1:
        cells = [table.text(name).str.strip().str.removesuffix(".0").str.zfill(2) for name in parts]
        joined = cells[0] + "-" + cells[1] + "-" + (cells[2] if len(cells) > 2 else "01")
        if len(cells) > 3:
            joined += " " + cells[3] + ":" + (cells[4] if len(cells) > 4 else "00")
        return parts, joined
    day = table.find("date", "day")
    clock = table.find("time", "hour")
    if day is None or clock is None:
        return [], None
    days = table.text(day).str.strip().str.replace(r"[ T]0?0:00(?::00)?$", "", regex=True)
    serials = _as_serials(days, table, day) if simplified(day) == "date" else None
    if serials is not None:
        days = pd.Series(serials.strftime("%Y-%m-%d"), days.index).fillna("")
    hours = _times_of_day(days, table.text(clock).str.strip())
    return ([], None) if hours is None else ([day, clock], days + " " + hours)


def _calendar_columns(table: Table) -> list[str]:
    """Columns of year, month and perhaps day, hour and minute, unless another holds the whole time."""
    parts = ("year", "month", "day", "hour", "minute")
    found: list[str] = []
    if table.find(*(name for name in TIME_NAMES if name not in parts)):
        return found
    for name in parts:
        column = table.find(name)
        if column is None:
            break
        if table.text(column).str.contains(r"\d[-/:]\d").any():
            return []
        found.append(column)
    return found


def _times_of_day(days: pd.Series, cells: pd.Series) -> pd.Series | None:
    """The `cells` beside `days` as clock times, if they are those, whole hours or fractions of a day; else None."""
    if cells.str.match(r"\d\d?:\d\d").any():
        return cells
    if days.str.contains(r":|^\d{1,7}$").any():  # the days have their own times, or are mere numbers
        return None
    if cells.str.fullmatch(r"0|0\.[0-9]+").all() and cells.str.len().max() > 1:
        seconds = np.round(cells.astype(float) * SECONDS_PER_DAY).clip(upper=SECONDS_PER_DAY - 1)
        return (pd.Timestamp(0) + pd.to_timedelta(seconds, "s")).dt.strftime("%H:%M:%S")
    cells = cells.str.removesuffix(".0")
    hours = cells.str.fullmatch(r"[01]?\d|2[0-4]")
    if not hours.mean() > 0.5:
        return None
    return (cells.str.zfill(2) + ":00").where(hours, "?:?")  # the others are then refused by their line


def _as_serials(cells: pd.Series, table: Table, column: str) -> pd.DatetimeIndex | None:
    """The dates, with a note, if most cells are a spreadsheet's five-digit counts of days; otherwise None."""
    if not cells.str.fullmatch(r"[0-9]{5}(?:[.,][0-9]+)?").mean() > 0.5 or cells.str.fullmatch(r"[0-9]{6}").any():
        return None
    dates = serial_dates(pd.Index(pd.to_numeric(cells.str.replace(",", "."), errors="coerce")))
    if dates is not None:
        note(
            f"{table.path}, column {column!r} is read as a spreadsheet's serial numbers, in which 45292 is 2024-01-01."
        )
    return dates


def _times(table: Table, column: str, nodes: np.ndarray | None, before: Times | None) -> Times:
    """Dates if the column holds dates, numbers if numbers, and else the text itself."""
    stored = table.cells[column]
    if stored.dtype.kind == "m" and not stored.hasnans:  # durations
        return Times(pd.Index(stored.dt.total_seconds()), [column])
    # Only the distinct cells are parsed, since a long table repeats each time for every node.
    if stored.dtype.kind == "M":
        codes, distinct = pd.factorize(stored, use_na_sentinel=False)
        parsed = distinct if distinct.tz is None else distinct.tz_convert("UTC").tz_localize(None)
        zones = pd.DataFrame({"offset": np.nan if distinct.tz is None else 0.0, "name": ""}, range(len(distinct)))
        written = starts = pd.Series([], dtype=str)
    else:
        codes, distinct = pd.factorize(table.text(column).str.strip())
        written = pd.Series(distinct, dtype=str)
        starts = starts_of_spans(written, table.path == STREAM, before is not None and before.spans)
        zones = split_zones(starts)
        parsed = _parsed(zones["local"], table, column)
        parsed = parsed if parsed.dtype.kind in "iufM" else pd.Index(written.where(written != ""))
    index = parsed[codes]
    like = "2024-01-31 18:00" if index.dtype.kind == "M" else "the others"
    table.complain(table.cells.index[index.isna()], column, f"{{}} is no time; write it like {like}, or delete the row")
    if not isinstance(index, pd.DatetimeIndex):
        return Times(index, [column])
    zoned = bool(zones["offset"].notna().any() or (zones["name"] != "").any())
    at_midnight = (index.dropna() == index.dropna().normalize()).all()
    clockless = not zoned and not written.str.contains(r":|\dT\d|^\d{10}").any()
    whole_days = bool(at_midnight and clockless and (before is None or before.whole_days))
    spans = bool(written.str.extract(SPAN)["start"].notna().any()) and not starts.equals(written)
    if not whole_days:  # days stay evenly spaced, however many hours they have
        index = to_instants(table, column, index, zones.iloc[codes], nodes)
    return Times(index, [column], whole_days, spans, zoned)


def _parsed(cells: pd.Series, table: Table, column: str) -> pd.Index:
    """Distinct cells, without their zones, as numbers if most are numbers, as dates if most are dates, or as text."""
    dated = simplified(column) in _DATE_NAMES or bool(table.options.dates)
    serials = _as_serials(cells, table, column) if re.search("date|datum|timestamp", simplified(column)) else None
    if serials is not None:
        return serials
    cells = spelled_out(cells, dated, table.options.dates == "ymd")
    is_number = cells.str.fullmatch(_NUMBER)
    if is_number.mean() > 0.5:
        numbers = pd.Index(pd.to_numeric(cells.where(is_number).str.replace(",", "."), errors="coerce"))
        numbers = numbers if numbers.dtype.kind == "i" else numbers.astype(float).where(abs(numbers) < LARGEST)
        whole = not numbers.hasnans and (numbers % 1 == 0).all() and abs(numbers).max() < 2**63
        return numbers.astype("int64") if whole else numbers
    if cells.str.contains(r"\d[-/.:T ]\d|\d\W*[A-Za-z]{3}|[A-Za-z]{3}\W+\d").mean() > 0.5:
        dates = _dates(cells, table, column)
        if dates.notna().mean() > 0.5 or cells.str.match(_DATE_LIKE).any():
            return dates
    note(f"{table.path}, column {column!r} holds no dates or numbers, so each row counts as the step after the last.")
    return pd.Index(cells)


def _to_datetime(cells: pd.Series, form: str) -> pd.DatetimeIndex:
    """Parse cells that have no zones in one of pandas's formats, with 24:00 as the next day's start."""
    end_of_day = r"(?<=[ T])24:00"
    midnight = cells.str.contains(end_of_day).to_numpy()
    cells = cells.str.replace(end_of_day, "00:00", regex=True) if midnight.any() else cells
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dates = pd.to_datetime(cells.where(cells.str.contains(r"\d")), errors="coerce", utc=True, format=form)
    dates = pd.DatetimeIndex(dates).tz_localize(None)
    dates = dates.where((dates.year > 1) & (dates.year < 9999))  # the limits mark "no date" in databases
    return dates + pd.to_timedelta(midnight.astype(int), "D") if midnight.any() else dates


def _order(matches: list[re.Match[str]], table: Table, column: str) -> str:
    """The order of day, month and year in matches of `_THREE_PARTS`: that of --dates, or the only one that fits."""
    if table.options.dates is not None or not matches:
        return table.options.dates or "dmy"
    first, second, third = np.array([match.group(1, 2, 3) for match in matches], dtype=int).T
    orders = [order for order, months in (("dmy", second), ("mdy", first)) if months.max() <= 12]
    if (first == second).all():  # both give the same dates
        orders = orders[:1]
    if "dmy" in orders and _year_may_come_first(first, second, third):
        orders.append("ymd")
    if len(orders) == 1 and (orders != ["dmy"] or first.max() <= 31):
        return orders[0]
    choices = " or ".join(f"--dates {order}" for order in (orders if len(orders) > 1 else _ORDERS))
    raise InputError(
        f"{table.path}, column {column!r}: in {matches[-1][0]!r} the order of day, month and year is unclear; "
        f"settle it with {choices}."
    )


def _year_may_come_first(first: np.ndarray, month: np.ndarray, last: np.ndarray) -> bool:
    """Whether dates such as 24-01-28 could start with their year.

    They could if the first part has no more values than the last, or if only that reading puts the rows in order.
    """

    def in_order(year: np.ndarray, day: np.ndarray) -> bool:
        return bool((np.diff(10_000 * year + 100 * month + day) >= 0).all())

    if last.min() < 1 or last.max() > 31:
        return False
    return len(set(first)) <= len(set(last)) or (in_order(first, last) and not in_order(last, first))


def _dates(cells: pd.Series, table: Table, column: str) -> pd.DatetimeIndex:
    """Cells that have no zones as dates, with NaT for those that are none."""
    iso = _to_datetime(cells, "ISO8601")
    if not iso.hasnans:
        return iso
    cells = cells.str.replace(r"(\d[ T]\d\d?)\.(\d\d)$", r"\1:\2", regex=True)  # 18.00 is 18:00
    matches = [_THREE_PARTS.match(cell) for cell in cells]
    groups = _ORDERS[_order([match for match in matches if match], table, column)]

    def rewritten(cell: str, match: re.Match[str] | None) -> str:
        if match is None:  # without a year, the parser would supply one of its own
            return cell if re.search(r"\d{4}|\d[- ][A-Za-z]{3}[- ]\d\d", cell) else ""
        year, month, day = map(int, match.group(*groups))
        if year <= 99:
            year += 2000  # `_in_their_century` corrects this
        return f"{year}-{month:02}-{day:02} {match[4]}".strip() if month <= 12 and day <= 31 else ""

    dates = _to_datetime(pd.Series(list(map(rewritten, cells, matches)), dtype=str), "mixed")
    short = [
        len(match[groups[0]]) < 4 if match else bool(_SHORT_YEAR.search(cell))
        for cell, match in zip(cells, matches, strict=True)
    ]
    return _in_their_century(dates) if (dates.isna() | np.array(short)).all() else dates


def _in_their_century(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Two-digit years as one unbroken run that ends between 1950 and 2049."""
    short = np.unique(dates.dropna().year % 100)
    if not len(short):
        return dates
    last = short[np.diff(short, append=short[0] + 100).argmax()]  # the run ends before the widest gap
    last += 2000 if last < 50 else 1900
    return pd.DatetimeIndex([t if pd.isna(t) else t + pd.DateOffset(years=(last - t.year) // 100 * 100) for t in dates])
