"""Spellings of time that a date parser would refuse or misread, rewritten as ones that it reads."""

import re
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from gpgraph.io.text import note

_YEAR = r"(?:19|20)\d\d"
_MONTH = r"(?:0[1-9]|1[0-2])"
_DAY = r"(?:0[1-9]|[12]\d|3[01])"
_COMPACT = rf"({_YEAR})({_MONTH})({_DAY})(?:([01]\d|2[0-4])([0-5]\d)?([0-5]\d)?)?"
# As in "2024-01-31 18:00-19:00". An offset west of UTC looks the same.
SPAN = r" (?P<start>[0-9]?[0-9]:[0-9][0-9])(?P<end> ?[-–] ?[0-9]?[0-9]:[0-9][0-9])$"
_WESTERN_OFFSET = r" ?-(?:(?:0[1-9]|1[0-2]):00|0[239]:30)"  # those that are in use
_USUAL_SHIFT = 8  # hours; a span over midnight that is no longer than this is likely enough for a note
_LONGEST_SHIFT = 12  # hours; a longer span is less likely than an offset
SECONDS_PER_DAY = 86_400
_SERIALS = (10_000, 73_050)  # 1927 to 2099; smaller numbers are likelier to be years or steps


def _mostly(cells: pd.Series, pattern: str) -> bool:
    """Whether nearly all cells match. The others are mistakes, to be refused by their line."""
    return cells.str.fullmatch(pattern).mean() > 0.9


def spelled_out(cells: pd.Series, dated: bool, year_first: bool) -> pd.Series:
    """Rewrite dates that look like numbers or codes, such as 202401311800, 08.2023 and 2023Q3.

    Args:
        cells: distinct times, as text.
        dated: the column's name or --dates says that they are dates. Otherwise a spelling that could be a plain
            number, as 202401 and 2023.08 could, needs further evidence.
        year_first: --dates says that the year comes first.

    Returns:
        The cells under the first rule that fits, or as they are if none does.
    """
    if _mostly(cells, r"\d{4}-\d\d-\d\d.*"):
        return cells
    for pattern, spelling in _rules(cells, dated, year_first):
        if _mostly(cells, pattern):
            return cells.str.replace(f"^(?:{pattern})$", spelling, regex=True)
    return cells


def _rules(cells: pd.Series, dated: bool, year_first: bool) -> Iterator[tuple[str, str | Callable[[re.Match], str]]]:
    """The patterns that may be dates in this column, each with its replacement."""
    width = cells.str.len().max()
    dated_or_years = dated or cells.str[:4].nunique() > 1  # within one year, 202401 could be a week
    yield _COMPACT, lambda m: "{}-{}-{} {}:{}:{}".format(*m.groups("00"))  # 20240131, 202401311800
    if dated_or_years and not (year_first and _mostly(cells, rf"\d\d{_MONTH}{_DAY}")):
        yield rf"({_YEAR})({_MONTH})", r"\1-\2-01"  # 202401
    if dated or not _counts_up(cells):
        yield rf"([1-9]|{_DAY})({_DAY})({_YEAR})", r"\1.\2.\3"  # 31012024, 1312024
    if dated and width == 6:  # five digits may be a count of days
        yield rf"(\d\d?)({_DAY})(\d\d)", r"\1.\2.\3"  # 310124
    if dated or cells.str.match(r"0\d|\d+[-/]").any():  # 1.2000 could be a decimal
        yield rf"(0?[1-9]|1[0-2])[-/.]({_YEAR})", lambda m: f"{m[2]}-{m[1]:0>2}-01"  # 08.2023
    if dated_or_years and width == 7:
        yield rf"({_YEAR})\.({_MONTH}|1)", lambda m: f"{m[1]}-{m[2]:0<2}-01"  # 2023.08, and 2023.1 for 2023.10
    yield rf"({_YEAR})[- ]?M(0?[1-9]|1[0-2])", lambda m: f"{m[1]}-{m[2]:0>2}-01"  # 2023M8
    yield rf"({_YEAR})[- ]?Q([1-4])", lambda m: f"{m[1]}-{3 * int(m[2]) - 2:02}-01"  # 2023Q3
    yield rf"Q([1-4])[-/ ]?({_YEAR})", lambda m: f"{m[2]}-{3 * int(m[1]) - 2:02}-01"  # Q3 2023
    yield rf"({_YEAR})-?W(0[1-9]|[1-4]\d|5[0-3])", lambda m: _monday(int(m[1]), int(m[2]))  # 2023-W35
    if _ends_in_years(cells):
        yield r"([A-Za-z]{3})-(\d\d)", r"01-\1-\2"  # Aug-23


def _counts_up(cells: pd.Series) -> bool:
    """Whether the cells are numbers that rise evenly. They may be a counter, and lose nothing if taken for one."""
    steps = pd.to_numeric(cells, errors="coerce").diff().dropna()
    return steps.nunique() <= 1 and (steps > 0).all()


def _ends_in_years(cells: pd.Series) -> bool:
    """The 23 in Aug-23 is a year, not a day, if it moves one way only and less often than the month."""
    if not cells.str.match("[A-Za-z]").any():
        return False
    steps = (pd.to_numeric(cells.str[4:], errors="coerce").diff().dropna() + 50) % 100 - 50
    months = cells.str[:3]
    return (months != months.shift())[1:].sum() > (steps != 0).sum() and not steps.min() < 0 < steps.max()


def _monday(year: int, week: int) -> str:
    return f"{pd.Timestamp.fromisocalendar(year, 1, 1) + pd.Timedelta(weeks=week - 1):%Y-%m-%d}"


def starts_of_spans(cells: pd.Series, live: bool = False, spans: bool = False) -> pd.Series:
    """The start of 1995-96, which is no month, and of 18:00-19:00, whose end is no offset from UTC.

    Args:
        cells: distinct times, as text.
        live: they are one row of a stream.
        spans: the stream's earlier rows had spans.

    Returns:
        The cells, with each span cut to its start.
    """
    seasons = cells.str.extract(rf"^({_YEAR})[-/–]([0-9][0-9]|{_YEAR})$").astype(float)
    if len(cells) > 1 and ((seasons[1] - seasons[0]) % 100 == 1).all():
        return cells.str[:4]
    clocks = cells.str.extract(SPAN).dropna()
    if clocks.empty or (not spans and _are_offsets(clocks, live)):
        return cells
    return cells.str.replace(SPAN, r" \1", regex=True)


def _are_offsets(clocks: pd.DataFrame, live: bool) -> bool:
    """Whether the ends of times such as 01:00-05:00 are offsets from UTC. A doubtful case gets a note.

    Args:
        clocks: `start` and `end` for each distinct time.
        live: they are one row of a stream.
    """
    several = len(clocks) > 1
    clocks = clocks.drop_duplicates()
    if not clocks["end"].str.fullmatch(_WESTERN_OFFSET).all():
        return False
    hours = clocks["end"].str[-5:-3].astype(int) - clocks["start"].str[:-3].astype(int)  # the length, if a span
    # An offset stays the same while the start moves, and a span's end moves with its start.
    if clocks["end"].duplicated().any() or not (hours % 24).between(1, _LONGEST_SHIFT).any():
        return True
    if len(clocks) > 2:  # a zone has at most two offsets in a year
        return False
    if several and len(clocks) == 1 and hours.iloc[0] < 0:
        example = "".join(clocks.iloc[0])
        note(f"{example} is read as a span over the night, from its start: if it has an offset, write its seconds.")
        return False
    if several or live or hours.iloc[0] > 0 or hours.iloc[0] % 24 <= _USUAL_SHIFT:
        note("A time like 01:00-05:00 is read with an offset from UTC: if it is a span, write only its start.")
    return True


def serial_dates(numbers: pd.Index) -> pd.DatetimeIndex | None:
    """The dates that a spreadsheet counts in days from 1899-12-30, or None if the numbers are not all such."""
    if not (_SERIALS[0] <= numbers.min() and numbers.max() <= _SERIALS[1]):
        return None
    return pd.Timestamp("1899-12-30") + pd.to_timedelta(np.round(numbers.to_numpy(float) * SECONDS_PER_DAY), "s")
