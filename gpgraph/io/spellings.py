"""Spellings of time that a date parser would refuse or misread, rewritten as ones that it reads."""

import pandas as pd

from gpgraph.io.text import note

_YEAR, _MONTH, _DAY = r"(?:19|20)\d\d", r"(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])"
_COMPACT = rf"({_YEAR})({_MONTH})({_DAY})(?:([01]\d|2[0-4])([0-5]\d)?([0-5]\d)?)?"


def _mostly(cells: pd.Series, pattern: str) -> bool:
    return cells.str.fullmatch(pattern).mean() > 0.9


def spelled_out(cells: pd.Series, dated: bool, year_first: bool) -> pd.Series:
    """Dates that look like numbers or codes, such as 202401311800, 08.2023 and 2023Q3.

    Months could be weeks or decimals, so unless the column is known to be `dated` they must prove what they are.
    """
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


def starts_of_spans(cells: pd.Series) -> pd.Series:
    """The start of 1995-96, which is no month, and of 18:00-19:00, whose end is no time zone."""
    seasons = cells.str.extract(rf"^({_YEAR})[-/–](\d\d|{_YEAR})$").astype(float)
    if len(cells) > 1 and ((seasons[1] - seasons[0]) % 100 == 1).all():
        return cells.str[:4]
    span = r" (?P<start>\d\d:\d\d)(?P<end> ?[-–] ?\d\d:\d\d)$"
    clocks = cells.str.extract(span).dropna().drop_duplicates()
    if clocks.empty or _are_offsets(clocks.start, clocks.end):
        return cells
    return cells.str.replace(span, r" \1", regex=True)


def _are_offsets(starts: pd.Series, ends: pd.Series) -> bool:
    """Whether the ends of distinct clocks such as 01:00-05:00 are offsets from UTC. A doubtful case gets a note."""
    if not ends.str.fullmatch(r" ?-(?:(?:0[1-9]|1[0-2]):00|0[239]:30)").all():
        return False
    if ends.duplicated().any() or (ends.str[-5:] <= starts).all():
        return True
    if len(ends) > 2:
        return False
    note("A time like 01:00-05:00 is read with an offset from UTC: if it is a span, write only its start.")
    return True
