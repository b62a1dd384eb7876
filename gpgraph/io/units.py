"""Rows of units under a header."""

import re
from dataclasses import replace

from gpgraph.io import values
from gpgraph.io.cells import is_blank
from gpgraph.io.table import Table
from gpgraph.io.text import note

_NO_UNIT = r"(?i)|-+|–|—|id|text|units?|\[.*\]|\(.*\)"
_DIGIT = re.compile(r"[+\-−.]?\d")
_MOST_ROWS = 2  # data loggers write the units, and then the statistic
_SAMPLE = 1000


def drop_units(table: Table, keys: list[str], strict: bool = False) -> None:
    """Leave out, with a note, first rows that have no number, no key, and words above columns of numbers.

    Args:
        table: it is changed.
        keys: the columns of ids or times.
        strict: a word among keys that are otherwise numbers is still a key, not a unit such as UTC.
    """
    for _ in range(_MOST_ROWS):
        if not (table.named and len(table.cells) > 1 and _starts_with_units(table, keys, strict)):
            return
        note(f"{table.path}, {table.unit} {table.cells.index[0]} is taken for a row of units, and left out.")
        table.cells = table.cells.iloc[1:]
        table.geometry = None if table.geometry is None else table.geometry.iloc[1:]


def _starts_with_units(table: Table, keys: list[str], strict: bool) -> bool:
    first = table.row_text(0)
    if any(re.fullmatch(values.NUMERIC, cell) for cell in first) or any(_DIGIT.match(first[key]) for key in keys):
        return False
    if strict and not all(re.fullmatch(_NO_UNIT, first[key]) for key in keys):
        return False
    rest = replace(table, cells=table.cells.iloc[min(_MOST_ROWS, len(table.cells) - 1) : _SAMPLE])
    others = first.drop(keys)
    worded = others.index[~others.str.casefold().isin(values.MISSING)][:20]
    over_numbers = [values.looks_numeric(rest, name) and not is_blank(rest.cells[name]).all() for name in worded]
    if all(re.fullmatch(_NO_UNIT, first[key]) for key in keys):
        return any(over_numbers) or bool(others.isin(("", "-")).all())
    numbered = all(rest.text(key).str.match(r"\s*\d").all() for key in keys)
    return numbered and any(over_numbers) and all(values.looks_numeric(rest, name) for name in worded)
