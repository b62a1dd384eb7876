"""The lengths of a network's edges: from a column, from one number for all, or measured along their lines."""

from collections.abc import Hashable
from numbers import Real

import numpy as np
import pandas as pd

from gpgraph.errors import InputError, counted, listing
from gpgraph.graphs.metric_sources import EdgeTable, note
from gpgraph.graphs.sources import as_numbers, find_column

_LENGTH_NAMES = ("length", "length_m", "length_km", "length_ft", "length_mi", "len", "distance")


def edge_lengths(table: EdgeTable, length: Hashable | None) -> np.ndarray:
    """(edges,) lengths, given `MetricGraph`'s argument `length`."""
    attributes = table.attributes
    if isinstance(length, Real) and length not in attributes.columns:
        return _checked(pd.Series(float(length), attributes.index))
    column = find_column(attributes.columns, _LENGTH_NAMES) if length is None else length
    if column is None and table.lines is not None:
        return table.lines.lengths
    if column not in attributes.columns:
        raise InputError(
            f"The edges have no {'lengths' if length is None else repr(length)}: name the column or attribute "
            f"with length= (there are: {listing(attributes.columns, 12) or 'none'}), or pass length=1."
        )
    return _with_blanks_filled(table, _checked(attributes[column]) * table.shares)


def _checked(given: pd.Series) -> np.ndarray:
    """The lengths as numbers, with NaN for blanks."""
    lengths = as_numbers(given)
    bad = given.notna().to_numpy() & ~(np.isfinite(lengths) & (lengths >= 0))
    if bad.any():
        raise InputError(
            f"The edge {listing(given.index[bad][:1])} has the length {listing(given[bad][:1])}: "
            "lengths must be finite numbers, and not negative."
        )
    if not (lengths > 0).any():
        raise InputError("No edge has a length above zero: name the right column with length=.")
    return lengths


def _with_blanks_filled(table: EdgeTable, lengths: np.ndarray) -> np.ndarray:
    """A blank takes its line's length, converted to the unit of the others. With no lines, it takes their median."""
    blank = np.isnan(lengths)
    if not blank.any():
        return lengths
    drawn = np.zeros(len(lengths)) if table.lines is None else table.lines.lengths
    has_both = (lengths > 0) & (drawn > 0)
    note(
        f"No length is given for {counted(blank.sum(), 'edge')} ({listing(table.attributes.index[blank], 3)}), "
        f"so the {'drawn' if has_both.any() else 'median'} length is used."
    )
    if has_both.any():
        return np.where(blank, drawn * np.median(lengths[has_both] / drawn[has_both]), lengths)
    return np.where(blank, np.median(lengths[lengths > 0]), lengths)
