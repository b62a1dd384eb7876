"""Time zones: from what a clock showed, and the offset or zone beside it, to an instant."""

import re
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from gpgraph.errors import InputError, listing
from gpgraph.io.table import Table
from gpgraph.io.text import note

_CLOCK = r"(?:\d:\d\d(?::\d\d)?|\d[T ]\d{4}(?:\d\d)?|\dT\d\d|^\d{12}(?:\d\d)?)(?:[.,]\d+)?(?: ?[AP]M)?"
_OFFSET = r"(?:GMT|UTC)? ?(?P<sign>[+\-−])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?"
_NAME = r"(?P<name>Z|UTC|MES?Z|MS[KD]|[A-Z]{2,4}T)"
_ZONED = re.compile(
    rf"^(?P<local>.*?{_CLOCK}) ?(?:{_OFFSET}(?: [A-Z]{{3,5}})?|{_NAME})(?P<year> \d{{4}})?(?: ?[(\[].*[)\]])?$"
)
_LONGEST_TIME = 100  # characters; a longer cell is no time, and would be slow to match
_UNIVERSAL = ("Z", "UTC", "GMT")
_SYNONYMS = {"MEZ": "CET", "MESZ": "CEST"}
ADVICE = "give --timezone, as in Europe/Berlin"


def zone_named(name: str) -> ZoneInfo:
    """The zone that --timezone names."""
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"--timezone {name!r} is not known: use a name such as Europe/Berlin or UTC.") from None


def split_zones(cells: pd.Series) -> pd.DataFrame:
    """Take the zone off each time.

    Args:
        cells: times as text.

    Returns:
        `local`, the rest of the cell; `offset`, in minutes east of UTC, or NaN; and `name`, such as CEST, or "".
    """
    matches = [_ZONED.match(cell) if len(cell) < _LONGEST_TIME else None for cell in cells]
    local = [m["local"] + (m["year"] or "") if m else cell for m, cell in zip(matches, cells, strict=True)]
    names = [_SYNONYMS.get(m["name"], m["name"]) if m and m["name"] else "" for m in matches]
    offsets = [0.0 if name in _UNIVERSAL else _minutes(m) for m, name in zip(matches, names, strict=True)]
    names = ["" if name in _UNIVERSAL else name for name in names]
    return pd.DataFrame({"local": pd.Series(local, dtype=str), "offset": offsets, "name": pd.Series(names, dtype=str)})


def _minutes(match: re.Match[str] | None) -> float:
    if match is None or match["sign"] is None:
        return np.nan
    return (1 if match["sign"] == "+" else -1) * (60 * int(match["hours"]) + int(match["minutes"] or 0))


def possible_instants(local: pd.DatetimeIndex, zone: ZoneInfo) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """The earlier and the later instant at which the zone's clocks showed each time.

    They differ only in the hour that the clocks repeat. Both are NaT in the hour that the clocks skip.
    """
    one, other = (local.tz_localize(zone, np.full(len(local), summer), "NaT") for summer in (True, False))
    return one.where(one <= other, other), other.where(one <= other, one)


def to_instants(
    table: Table, column: str, local: pd.DatetimeIndex, zones: pd.DataFrame, nodes: np.ndarray | None
) -> pd.DatetimeIndex:
    """Apply each row's offset or zone, and --timezone.

    Args:
        table: the table, whose options may name a zone.
        column: its column of times, for messages.
        local: (rows,) what the clocks showed.
        zones: (rows,) `offset` and `name`, from `split_zones`.
        nodes: (rows,) each row's node, if the table has a row per reading.

    Returns:
        Instants in the zone of --timezone, or else in UTC. Times that say nothing of their zone stay as they are.
    """
    offsets = zones["offset"].to_numpy(float)
    names = zones["name"].to_numpy(object)
    stated = ~np.isnan(offsets)
    unstated = ~stated & local.notna()
    universal = (local - pd.to_timedelta(np.nan_to_num(offsets), "min").as_unit(local.unit)).tz_localize("UTC")
    if table.options.timezone is None:
        kinds = pd.unique(names[unstated & (names != "")])
        if len(kinds) > 1:
            raise InputError(
                f"{table.path}, column {column!r}: {listing(kinds)} are names, and no time zone; {ADVICE}."
            )
        if not stated.any():
            return local
        table.complain(table.cells.index[unstated], column, f"{{}} has no offset, unlike other times; {ADVICE}")
        return universal.where(stated)
    zone = zone_named(table.options.timezone)
    earlier, later = possible_instants(local, zone)
    twice = unstated & (earlier < later)
    second = _in_second_hour(table, local, twice & (names == ""), nodes)
    named = unstated & (names != "") & earlier.notna()
    if named.any():
        is_earlier = np.asarray(earlier[named].strftime("%Z")) == names[named]
        is_later = np.asarray(later[named].strftime("%Z")) == names[named]
        second[named] = is_later & ~is_earlier
        foreign = table.cells.index[named][~is_earlier & ~is_later]
        if len(foreign):
            raise InputError(
                f"{table.path}, {table.unit} {foreign[0]}: the clocks of {zone} did not show "
                f"{table.text(column)[foreign[0]]!r}; correct --timezone, or write offsets from UTC."
            )
    problem = f"{{}} never came in {zone}, as the clocks went forward; correct it, or --timezone"
    table.complain(table.cells.index[unstated & earlier.isna()], column, problem)
    return universal.tz_convert(zone).where(stated, later.where(second, earlier))


def _in_second_hour(table: Table, local: pd.DatetimeIndex, twice: np.ndarray, nodes: np.ndarray | None) -> np.ndarray:
    """(rows,) which of the rows marked `twice`, whose clock time came twice, are from after the clocks went back.

    They are the rows of a node from the point where its times stop rising.
    """
    second = np.zeros(len(local), dtype=bool)
    if not twice.any():
        return second
    steps = np.diff(local.dropna().asi8)
    newest_first = (steps < 0).sum() > (steps > 0).sum()
    order = np.flatnonzero(twice)[:: -1 if newest_first else 1]
    rows = pd.DataFrame({"time": local[order], "node": 0 if nodes is None else nodes[order]}, order)
    rows["day"] = rows["time"].dt.normalize()
    unsure = 0
    for _, group in rows.groupby(["day", "node"], sort=False):
        times = group["time"]
        if times.is_monotonic_increasing and not times.is_unique:  # sorted by the clock: 2:00, 2:00, 2:30, 2:30
            second[group.index] = times.duplicated()
        else:
            second[group.index] = (times <= times.shift()).cummax()
        if not second[group.index].any():
            unsure += 1
            # A node that was read in only one of the two hours goes by where its rows are among the other nodes'.
            day = rows[rows["day"] == group["day"].iloc[0]]
            if np.ptp(day.index) == len(day) - 1:
                second[group.index] = day.duplicated(["time", "node"]).cummax()[group.index]
    if unsure and len(local) > 1:
        note(
            f"{table.path} has readings in only one of the two hours that the clocks repeated at "
            f"{rows['time'].min()}: the order of the rows decides which, or else it is the first."
        )
    return second
