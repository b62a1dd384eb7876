"""Spellings of time that a date parser would refuse or misread, rewritten as ones that it reads."""

import numpy as np
import pandas as pd

from gpgraph.io.text import note

_YEAR = r"(?:19|20)\d\d"
_MONTH = r"(?:0[1-9]|1[0-2])"
_DAY = r"(?:0[1-9]|[12]\d|3[01])"
_COMPACT = rf"({_YEAR})({_MONTH})({_DAY})(?:([01]\d|2[0-4])([0-5]\d)?([0-5]\d)?)?"
SPAN = r" (?P<start>[0-9]?[0-9]:[0-9][0-9])(?P<end> ?[-–] ?[0-9]?[0-9]:[0-9][0-9])$"
_USUAL_SHIFT = 8  # hours
_LONGEST_SHIFT = 12  # a longer span is less likely than an offset
_SERIALS = (10_000, 73_050)  # 1927 to 2099; smaller numbers are likelier to be years or steps


def _mostly(cells: pd.Series, pattern: str) -> bool:
    return cells.str.fullmatch(pattern).mean() > 0.9


def spelled_out(cells: pd.Series, dated: bool, year_first: bool) -> pd.Series:
    """Dates that look like numbers or codes, such as 202401311800, 08.2023 and 2023Q3.

    Months could be weeks or decimals, so unless the column is known to be `dated` they must prove what they are.
    """
    if _mostly(cells, r"\d{4}-\d\d-\d\d.*"):
        return cells
    short_dates = year_first and _mostly(cells, rf"\d\d{_MONTH}{_DAY}")
    rules = [  # a costly proof is a function, called only once its pattern fits
        (_COMPACT, lambda m: "{}-{}-{} {}:{}:{}".format(*m.groups("00")), True),
        (rf"({_YEAR})({_MONTH})", r"\1-\2-01", (dated or cells.str[:4].nunique() > 1) and not short_dates),
        (rf"([1-9]|{_DAY})({_DAY})({_YEAR})", r"\1.\2.\3", lambda: dated or not _counts_up(cells)),
        (rf"(\d\d?)({_DAY})(\d\d)", r"\1.\2.\3", dated and cells.str.len().max() == 6),  # five digits may count days
        (
            rf"(0?[1-9]|1[0-2])[-/.]({_YEAR})",
            lambda m: f"{m[2]}-{m[1]:0>2}-01",
            dated or cells.str.match(r"0\d|\d+[-/]").any(),
        ),
        (  # a spreadsheet shortens 2023.10 to 2023.1
            rf"({_YEAR})\.({_MONTH}|1)",
            lambda m: f"{m[1]}-{m[2]:0<2}-01",
            (dated or cells.str[:4].nunique() > 1) and cells.str.len().max() == 7,
        ),
        (rf"({_YEAR})[- ]?M(0?[1-9]|1[0-2])", lambda m: f"{m[1]}-{m[2]:0>2}-01", True),
        (rf"({_YEAR})[- ]?Q([1-4])", lambda m: f"{m[1]}-{3 * int(m[2]) - 2:02}-01", True),
        (rf"Q([1-4])[-/ ]?({_YEAR})", lambda m: f"{m[2]}-{3 * int(m[1]) - 2:02}-01", True),
        (rf"({_YEAR})-?W(0[1-9]|[1-4]\d|5[0-3])", lambda m: _monday(int(m[1]), int(m[2])), True),
        (r"([A-Za-z]{3})-(\d\d)", r"01-\1-\2", lambda: _ends_in_years(cells)),
    ]
    for pattern, spelling, proven in rules:
        if proven and _mostly(cells, pattern) and (not callable(proven) or proven()):
            return cells.str.replace(f"^(?:{pattern})$", spelling, regex=True)
    return cells


def _counts_up(cells: pd.Series) -> bool:
    """Numbers that rise evenly may be a counter, and lose nothing if taken for one."""
    steps = pd.to_numeric(cells, errors="coerce").diff().dropna()
    return steps.nunique() <= 1 and (steps > 0).all()


def _ends_in_years(cells: pd.Series) -> bool:
    """The 23 in Aug-23 is a year, not a day, if it moves one way only and less often than the month."""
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
    if clocks.empty or (not spans and _are_offsets(clocks.drop_duplicates(), len(clocks) > 1, live)):
        return cells
    return cells.str.replace(SPAN, r" \1", regex=True)


def _are_offsets(clocks: pd.DataFrame, several: bool, live: bool) -> bool:
    """Whether the ends of distinct clocks such as 01:00-05:00 are offsets from UTC. A doubtful case gets a note."""
    if not clocks["end"].str.fullmatch(r" ?-(?:(?:0[1-9]|1[0-2]):00|0[239]:30)").all():
        return False
    hours = clocks["end"].str[-5:-3].astype(int) - clocks["start"].str[:-3].astype(int)
    if clocks["end"].duplicated().any() or not (hours % 24).between(1, _LONGEST_SHIFT).any():
        return True
    if len(clocks) > 2:
        return False
    example = "".join(clocks.iloc[0])
    if several and len(clocks) == 1 and hours.iloc[0] < 0:
        note(f"{example} is read as a span over the night, from its start: if it has an offset, write its seconds.")
        return False
    if several or live or hours.iloc[0] > 0 or hours.iloc[0] % 24 <= _USUAL_SHIFT:
        note("A time like 01:00-05:00 is read with an offset from UTC: if it is a span, write only its start.")
    return True


def serial_dates(numbers: pd.Index) -> pd.DatetimeIndex | None:
    """The dates that a spreadsheet counts in days from 1899-12-30, or None if the numbers are not all such."""
    if not (_SERIALS[0] <= numbers.min() and numbers.max() <= _SERIALS[1]):
        return None
    return pd.Timestamp("1899-12-30") + pd.to_timedelta(np.round(numbers.to_numpy(float) * 86_400), "s")
