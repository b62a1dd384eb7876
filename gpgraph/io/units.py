"""Rows of units under a header."""

import re
from dataclasses import replace

from gpgraph.io import values
from gpgraph.io.cells import is_blank
from gpgraph.io.table import Table
from gpgraph.io.text import note

# What a row of units has under a column of ids or times: nothing, a dash, a word for the row, or a bracket.
_FILLER = re.compile(r"(?i)|-+|–|—|id|text|units?|\[.*\]|\(.*\)")
_DIGIT = re.compile(r"[+\-−.]?\d")
_MOST_ROWS = 2  # data loggers write the units, and then the statistic
_SAMPLE_ROWS = 1000
_SAMPLE_COLUMNS = 20


def drop_units(table: Table, keys: list[str], strict: bool = False) -> None:
    """Leave out, with a note, first rows that have no number, no id or time, and words above columns of numbers.

    Args:
        table: it is changed.
        keys: the columns of ids or times.
        strict: a word above keys that are otherwise numbers is a key too. By default it may be a unit, such as UTC.
    """
    for _ in range(_MOST_ROWS):
        if not (table.named and len(table.cells) > 1 and _starts_with_units(table, keys, strict)):
            return
        note(f"{table.path}, {table.unit} {table.cells.index[0]} is taken for a row of units, and left out.")
        table.cells = table.cells.iloc[1:]
        table.geometry = None if table.geometry is None else table.geometry.iloc[1:]


def _starts_with_units(table: Table, keys: list[str], strict: bool) -> bool:
    first = table.first_row()
    if any(re.fullmatch(values.NUMERIC, cell) for cell in first) or any(_DIGIT.match(first[key]) for key in keys):
        return False
    has_no_key = all(_FILLER.fullmatch(first[key]) for key in keys)
    if strict and not has_no_key:
        return False
    rest = replace(table, cells=table.cells.iloc[min(_MOST_ROWS, len(table.cells) - 1) : _SAMPLE_ROWS])
    others = first.drop(keys)
    worded = others.index[~others.str.casefold().isin(values.MISSING)][:_SAMPLE_COLUMNS]
    numeric = [name for name in worded if values.looks_numeric(rest, name)]
    word_above_numbers = any(not is_blank(rest.cells[name]).all() for name in numeric)
    if has_no_key:
        return word_above_numbers or bool(others.isin(("", "-")).all())
    # The key is a word too. It is a unit only if the whole row is words above numbers.
    keys_are_numbers = all(rest.text(key).str.match(r"\s*\d").all() for key in keys)
    return keys_are_numbers and word_above_numbers and len(numeric) == len(worded)
