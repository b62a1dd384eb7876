"""The exceptions and warnings that gpgraph raises, and the checks that several layers share."""

import math
import numbers
import re
from collections.abc import Collection, Iterable
from itertools import islice
from typing import SupportsInt

__all__ = ["GPGraphWarning", "InputError", "NumericalError", "TooLargeError"]

LARGEST = 1e100  # the largest reading allowed, so that squares and their products stay finite
CONTROL = r"[\x00-\x08\x0b-\x1f\x7f-\x9f]"  # matches a control character other than a tab or a line feed
_TEXT_DIRECTION = r"[\u202a-\u202e\u2066-\u2069]"
_LONGEST_ITEM = 60  # characters of one item that a message shows


class InputError(ValueError):
    """The caller's data or arguments cannot be used. The message names the cause and the fix.

    Example:
        >>> import gpgraph, networkx as nx
        >>> try:
        ...     gpgraph.Graph(nx.path_graph(3)).positions(["a"])
        ... except gpgraph.InputError as error:
        ...     print(error)
        Not in the graph: 'a'. Use the graph's own labels, which look like 0, 1, 2.
    """


class TooLargeError(InputError):
    """A job would not fit in memory. Raised before anything large is allocated."""


class NumericalError(ArithmeticError):
    """Rounding error would ruin the result at these hyperparameters. Optimisers and samplers then try others."""


class GPGraphWarning(UserWarning):
    """A result is approximate, has not converged, or ignores part of the input."""


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Require the argument `name` to be one of `choices`, which are strings or constants such as None."""
    if not any(value is choice or (isinstance(value, str) and value == choice) for choice in choices):
        raise InputError(f"{name}={value!r} is not known: use one of {', '.join(map(repr, choices))}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    """Require the argument `name` to be an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_range(name: str, value: object, low: float = 0.0, high: float = math.inf, closed: bool = False) -> None:
    """Require a finite number between `low` and `high`, which are themselves allowed if `closed`."""
    number = float(value) if isinstance(value, numbers.Real) else math.nan
    if not (math.isfinite(number) and (low <= number <= high if closed else low < number < high)):
        lower, upper = ("at least", "at most") if closed else ("above", "below")
        limit = f" and {upper} {high:g}" if math.isfinite(high) else ""
        raise InputError(f"{name} must be a number {lower} {low:g}{limit}, not {value!r}.")


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items, for a message."""
    head = list(islice(items, most + 1))
    shown = ", ".join(_shown(item) for item in head[:most])
    return f"{shown}, ..." if len(head) > most else shown


def _shown(item: object) -> str:
    """As a user would type it: 3 and not np.int64(3), and a date as a string."""
    if hasattr(item, "item"):
        item = item.item()
    if hasattr(item, "isoformat"):
        item = str(item)
    return repr(item)[:_LONGEST_ITEM]


def counted(count: SupportsInt, noun: str) -> str:
    """As in "1 node" and "2,500 nodes"."""
    return f"1 {noun}" if count == 1 else f"{int(count):,} {noun}s"


def printable(message: object) -> str:
    """The message with control and text-direction codes spelled out, so that a terminal does not act on them."""
    return re.sub(f"{CONTROL}|{_TEXT_DIRECTION}", lambda match: ascii(match[0])[1:-1], str(message))
