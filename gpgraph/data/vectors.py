"""One checked number for each row of a table."""

import numpy as np
import pandas as pd

from gpgraph._typing import Numbers
from gpgraph.errors import LARGEST, InputError, listing
from gpgraph.graphs.sources import as_numbers, to_numpy


def vector(name: str, values: Numbers, labels: pd.Index, least: float | None = None, gaps: bool = False) -> np.ndarray:
    """A float64 copy of `values`, which are matched to `labels` by position.

    Args:
        name: what to call the values in a message.
        values: one number for each label. If there is a `least` value, a single number stands for all.
        labels: what each row is about. A message calls it a time, a place or a node, as the index's name suggests.
        least: the smallest value allowed.
        gaps: whether missing values are allowed. They become NaN.

    Returns:
        (labels,) finite numbers, or NaN.
    """
    noun = _noun(labels)
    given = to_numpy(values)
    given = np.repeat(given, len(labels)) if given.ndim == 0 and least is not None else np.atleast_1d(given)
    if given.shape not in ((len(labels),), (len(labels), 1)):
        raise InputError(f"{name} must hold one real number for each of the {len(labels)} {noun}s, not {given.shape}.")
    if given.dtype.kind in "cmM":
        raise InputError(f"{name} must hold real numbers: convert dates or durations to a count, such as of days.")
    given = given.ravel()
    numbers = as_numbers(given)
    bad = ~(np.abs(numbers) < LARGEST)
    if least is not None:
        bad |= numbers < least
    if gaps:
        bad &= pd.notna(given)
    if bad.any():
        first = np.argmax(bad)
        limit = "" if least is None else f" of at least {least:g}"
        raise InputError(
            f"{name} is {listing([given[first]])} at {noun} {listing([labels[first]])}: "
            f"give a finite number{limit}, smaller than {LARGEST:g}, or leave that row out."
        )
    return numbers


def _noun(labels: pd.Index) -> str:
    if labels.name == "time":
        return "time"
    return "place" if "fraction" in labels.names else "node"
