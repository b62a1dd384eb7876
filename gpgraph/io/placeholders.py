"""Numbers that may stand for a missing value. They are read as numbers, with a note that points to --missing."""

import re

import numpy as np

from gpgraph.errors import counted
from gpgraph.io.text import note

_NEVER_MEASURED = (-999, -999.9, -999.99, -9999, -9999.9, -99999, -32768)
# Runs of nines or eights, and the ends of the range of an integer or a float, as loggers and netCDF write them.
_CODE = re.compile(
    r"-9|-?(?:9{2,7}|8{3,7})(?:\.9+|\.8+)?|-?3276[78]|255|65535|-?214748364[78]|-?(?:9\.9692|3\.4028|1e\+[23]).*"
)

# The width of a gap above the other values is relative to their spread, which is taken to be twice the distance from
# their median to their maximum. A value is suspect beyond a gap that is wider than:
_CODE_GAP = 0.5  # if it looks like a code
_RECURRING_GAP = 1.0  # if it recurs
_FAR_GAP = 5.0  # whatever it is
_FEW_VALUES = 8  # with fewer distinct values the spread is uncertain, so `_FAR_GAP` is ten times as wide
_RECURRING = 3  # occurrences
_MOST_SUSPECTS = 1000
_NINES = (99.9, 999, 999.9, 9999, 9999.9, 99999)
_MOST_COLUMNS = 50  # searched for each of `_NINES`
_MOST_NAMED = 5


def _beyond_a_gap(distinct: np.ndarray, counts: np.ndarray, sign: int, codes_only: bool) -> np.ndarray:
    """The last of the distinct values, if a wide gap separates them from the rest.

    Args:
        distinct: the values, in ascending order if `sign` is 1 and in descending order if it is -1.
        counts: how often each occurs.
        sign: 1 to look for high values, and -1 for low ones.
        codes_only: only values that look like codes are suspect.
    """
    rising = sign * distinct
    # Suspects are few: three, or a tenth of the values, and always under half of them.
    most = min(max(3, len(rising) // 10), (len(rising) - 1) // 2, _MOST_SUSPECTS)
    for size in range(most, 0, -1):
        rest = rising[:-size]
        median = (rest[(len(rest) - 1) // 2] + rest[len(rest) // 2]) / 2
        spread = 2 * (rest[-1] - median)
        gap = (rising[-size] - rest[-1]) / spread if spread > 0 else 0.0
        if gap <= _CODE_GAP:
            continue
        are_codes = all(_CODE.fullmatch(f"{value:.10g}") for value in distinct[-size:])
        is_reliable = len(rest) >= _FEW_VALUES
        recurs = size == 1 and counts[-1] >= _RECURRING and is_reliable and gap > _RECURRING_GAP
        is_far = gap > _FAR_GAP * (1 if is_reliable else 10)
        if are_codes or (not codes_only and (recurs or is_far)):
            return distinct[-size:]
    return distinct[:0]


def _codes_within_columns(values: np.ndarray, distinct: np.ndarray) -> list[float]:
    """Codes that stand out among one node's readings, though other nodes' readings are as large."""
    found = []
    for code in distinct[np.isin(distinct, _NINES)]:
        for column in values[:, np.flatnonzero((values == code).any(axis=0))[:_MOST_COLUMNS]].T:
            own, counts = np.unique(column[np.isfinite(column)], return_counts=True)
            if len(own) >= _FEW_VALUES and code in _beyond_a_gap(own, counts, 1, codes_only=True):
                found.append(code)
    return found


def _is_lone_negative(distinct: np.ndarray, counts: np.ndarray) -> bool:
    """Whether the only negative value is whole, as -1 or -99 is, and much more frequent than the next three values."""
    recurs = len(distinct) > _FEW_VALUES and counts[0] >= _RECURRING and counts[0] > 2 * counts[1:4].mean()
    return bool(recurs and distinct[0] < 0 <= distinct[1] and distinct[0] % 1 == 0)


def _zeros_pile_up(distinct: np.ndarray, counts: np.ndarray) -> bool:
    """Whether zeros are common although small readings are rare. In counts or rainfall, both are common."""
    positive = distinct > 0
    zeros = counts[distinct == 0].sum()
    if zeros < _RECURRING or positive.sum() < _FEW_VALUES or (distinct < 0).any():
        return False
    total = counts[positive].sum()
    median = distinct[positive][np.searchsorted(counts[positive].cumsum(), total / 2)]
    small_limit = median / 4
    small = counts[positive & (distinct <= small_limit)].sum()
    can_be_small = small_limit >= np.diff(distinct).min()  # rounding may leave no value between 0 and the limit
    return bool(can_be_small and zeros > 2 * small and small < total / 20)


def note_placeholders(values: np.ndarray, source: object, readings: bool, latest: np.ndarray | None = None) -> None:
    """Name the values that look like marks of a gap.

    Args:
        values: numbers of one kind, as a vector or with a column for each node, with NaN for a known gap.
        source: where they are, for the note.
        readings: they are measurements, so that anything far from the rest is suspect. Covariates and weights
            often have long tails, so among them only numbers that look like codes are.
        latest: in a stream, the newest of the values; only these are named.
    """
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    low = _beyond_a_gap(distinct[::-1], counts[::-1], -1, not readings)
    high = _beyond_a_gap(distinct, counts, 1, not readings)
    suspect = np.isin(distinct, [*_NEVER_MEASURED, *low, *high])
    if values.ndim == 2 and values.shape[1] > 1:
        suspect |= np.isin(distinct, _codes_within_columns(values, distinct[~suspect]))
    if readings and _is_lone_negative(distinct, counts):
        suspect[0] = True
    if readings and _zeros_pile_up(distinct[~suspect], counts[~suspect]):
        suspect |= distinct == 0
    named = np.flatnonzero(suspect if latest is None else suspect & np.isin(distinct, latest))
    if not len(named):
        return
    commonest = named[np.argsort(-counts[named])[:_MOST_NAMED]]
    marks = [repr(float(value)).removesuffix(".0") for value in distinct[commonest]]
    found = f"the value {', '.join(marks)}"
    if len(named) > _MOST_NAMED:
        found += ", ..."
    if latest is None:
        found += f" in {counted(counts[named].sum(), 'cell')}"
        rest = distinct[~suspect]
        if len(rest):
            found += f", apart from the rest ({rest[0]:.4g} to {rest[-1]:.4g})"
    note(f"{source} has {found}, read as a number; if it marks gaps, give --missing={','.join(marks)}.")
