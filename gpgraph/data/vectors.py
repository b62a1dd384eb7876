"""One checked number for each row of a table."""

import numpy as np
import pandas as pd

from gpgraph._typing import Numbers
from gpgraph.errors import LARGEST, InputError, listing
from gpgraph.graphs.sources import as_numbers, to_numpy


def vector(
    name: str, values: Numbers, labels: pd.Index, least: float | None = None, strict: bool = False, gaps: bool = False
) -> np.ndarray:
    """A float64 copy of `values`, which are matched to `labels` by position.

    Args:
        name: what to call the values in a message.
        values: one number for each label. If there is a `least` value, a single number stands for all.
        labels: what each row is about. A message names the label, and calls it by the index's name.
        least: the smallest value allowed.
        strict: whether `least` itself is refused.
        gaps: whether missing values are allowed. They become NaN.
    """
    noun = "time" if labels.name == "time" else "place" if "fraction" in labels.names else "node"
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
        bad |= numbers <= least if strict else numbers < least
    if gaps:
        bad &= pd.notna(given)
    if bad.any():
        first = np.argmax(bad)
        limit = "" if least is None else f" {'above' if strict else 'of at least'} {least:g}"
        raise InputError(
            f"{name} is {listing([given[first]])} at {noun} {listing([labels[first]])}: "
            f"give a finite number{limit}, smaller than {LARGEST:g}, or leave that row out."
        )
    return numbers
