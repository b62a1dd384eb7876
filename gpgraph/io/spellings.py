"""Spellings of time that a date parser would refuse or misread, rewritten as ones that it reads."""

import pandas as pd

_YEAR, _MONTH, _DAY = r"(?:19|20)\d\d", r"(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])"
_COMPACT = rf"({_YEAR})({_MONTH})({_DAY})(?:([01]\d|2[0-4])([0-5]\d)?([0-5]\d)?)?"


def _mostly(cells: pd.Series, pattern: str) -> bool:
    return cells.str.fullmatch(pattern).mean() > 0.9


def spelled_out(cells: pd.Series, dated: bool) -> pd.Series:
    """Dates that look like numbers or codes, such as 202401311800, 08.2023 and 2023Q3.

    Months could be weeks or decimals, so unless the column is known to be `dated` they must prove what they are.
    """
    rules = [
        (_COMPACT, lambda m: "{}-{}-{} {}:{}:{}".format(*m.groups("00")), True),
        (rf"({_YEAR})({_MONTH})", r"\1-\2-01", dated or cells.str[:4].nunique() > 1),
        (rf"([1-9]|{_DAY})({_DAY})({_YEAR})", r"\1.\2.\3", dated or len(cells) > 1),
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
        (r"([A-Za-z]{3})-(\d\d)", r"01-\1-\2", _months_change_faster(cells)),
    ]
    for pattern, spelling, proven in rules:
        if proven and _mostly(cells, pattern):
            return cells.str.replace(f"^(?:{pattern})$", spelling, regex=True)
    return cells


def _months_change_faster(cells: pd.Series) -> bool:
    """Then the 23 in Aug-23 is a year, not a day."""
    return (cells.str[:3] != cells.str[:3].shift()).sum() > (cells.str[3:] != cells.str[3:].shift()).sum()


def _monday(year: int, week: int) -> str:
    return f"{pd.Timestamp.fromisocalendar(year, 1, 1) + pd.Timedelta(weeks=week - 1):%Y-%m-%d}"


def starts_of_spans(cells: pd.Series) -> pd.Series:
    """The start of 1995-96, which is no month, and of 18:00-19:00, whose end is no time zone."""
    seasons = cells.str.extract(rf"^({_YEAR})[-/–](\d\d|{_YEAR})$").astype(float)
    if len(cells) > 1 and ((seasons[1] - seasons[0]) % 100 == 1).all():
        return cells.str[:4]
    ends = cells.str.extract(span := r"(?<= \d\d:\d\d)( ?[-–] ?\d\d:\d\d)$")[0]
    zoned = ends.nunique() <= 2 < len(cells)  # summer and winter time
    return cells if zoned or ends.isna().all() else cells.str.replace(span, "", regex=True)
