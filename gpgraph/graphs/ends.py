"""Which two columns of a table hold the ends of its edges: by their names, their values and the graph they make."""

import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpgraph.graphs.weights import count_components

Pair = tuple[Hashable, Hashable]

_SOURCE_NAMES = ("source", "from", "src", "u", "origin", "start", "node1", "nodea", "id1", "tail")
_TARGET_NAMES = ("target", "to", "dst", "v", "destination", "dest", "end", "node2", "nodeb", "id2", "head")
_SUFFIXES = ("", "id", "node", "nodeid", "station")
_SOURCES = tuple(name + suffix for name in _SOURCE_NAMES for suffix in _SUFFIXES)
_TARGETS = tuple(name + suffix for name in _TARGET_NAMES for suffix in _SUFFIXES)
# What ArcGIS, QGIS and libpysal call the two ends.
_TOOL_PAIRS = (("sourceid", "nid"), ("infid", "nearfid"), ("inputid", "targetid"), ("focal", "neighbor"))
# Two names that differ only by one of these pairs are ends, unless the rest of the name is a time or a place.
_OPPOSITES = (
    *product(("from", "source", "src", "origin", "orig"), ("to", "target", "tgt", "dst", "dest", "destination")),
    *(("start", "end"), ("begin", "end"), ("tail", "head"), ("init", "term"), ("inlet", "outlet"), ("up", "down")),
)
_NOT_A_NODE = re.compile(r"date|time|year|day|hour|lat|lon|lng|^(x|y|z|km|m)$")
# These short pairs occur by chance in many names, so the rest of the name must be a word for a node.
_SHORT_OPPOSITES = (*map(tuple, ("ft", "uv", "ij", "ab", "12", "01")), ("us", "ds"), ("hv", "lv"))
_NODE_WORD = re.compile(r"(node|bus|vertex|junction|station|site|stop|zone|area)(id|name|no)?|id|name")

_MOST_CANDIDATES = 8  # columns tried as ends, besides those named as such
_SAMPLE_ROWS = 20_000  # enough to see that the first two columns of a long table are both nodes
_LOPSIDED = 4  # a column with this many times fewer values than its partner looks like an attribute
_FEWEST_ROWS = 3  # below this, every pair of columns makes a plausible graph


def simplified(name: object) -> str:
    """A column's name with case, spaces and punctuation removed."""
    return re.sub(r"[\W_]+", "", str(name).casefold())


def named_ends(columns: Iterable[Hashable]) -> list[Pair]:
    """The pairs of columns whose names say "from" and "to".

    Args:
        columns: a table's column names.

    Returns:
        (source, target) pairs, those with the most usual names first.
    """
    spelled = {simplified(column): column for column in reversed(list(columns))}
    sources = [name for name in _SOURCES if name in spelled]
    targets = [name for name in _TARGETS if name in spelled]
    pairs = [(sources[0], targets[0])] if sources and targets else []
    pairs += _TOOL_PAIRS
    pairs += [(name, opposite) for name in reversed(spelled) for opposite in _opposites(name)]
    return [(spelled[a], spelled[b]) for a, b in dict.fromkeys(pairs) if a in spelled and b in spelled]


def _opposites(name: str) -> Iterator[str]:
    """What the target's column would be called if `name` were the source's, as `tobus` is for `frombus`."""
    for first, second in (*_OPPOSITES, *_SHORT_OPPOSITES):
        if first not in name:
            continue
        for before, _, after in (name.partition(first), name.rpartition(first)):
            rest = before + after
            if _NODE_WORD.fullmatch(rest) or ((first, second) in _OPPOSITES and not _NOT_A_NODE.search(rest)):
                yield before + second + after


class _Evidence(NamedTuple):
    """What speaks against a pair of columns being the ends. For every field, less is better."""

    missed: int  # ids of the other file that neither column has
    strays: int  # values that are not ids of the other file
    oddities: int  # 1 if the columns share no value, plus 1 if one has far fewer values than the other
    pieces: int  # connected components
    loops: int

    def beats(self, other: "_Evidence") -> bool:
        """Whether it is better in some respect, and worse in none."""
        return self != other and all(mine <= theirs for mine, theirs in zip(self, other, strict=True))

    @property
    def of_values(self) -> tuple[int, int, int]:
        """The evidence from the values alone, without the shape of the graph."""
        return self.missed, self.strays, self.oddities


def _evidence(first: np.ndarray, second: np.ndarray, known: np.ndarray) -> _Evidence:
    """`first` and `second` are codes of values, and `known` says for each code whether the other file has it."""
    size = len(known)
    in_first = np.bincount(first, minlength=size) > 0
    in_second = np.bincount(second, minlength=size) > 0
    used = in_first | in_second
    fewer, more = sorted([in_first.sum(), in_second.sum()])
    return _Evidence(
        missed=int((known & ~used).sum()),
        strays=int((used & ~known).sum()) if known.any() else 0,
        oddities=int(not (in_first & in_second).any()) + int(fewer * _LOPSIDED < more),
        pieces=count_components(size, first, second) - int((~used).sum()),
        loops=int((first == second).sum()),
    )


def _weigh(columns: dict[Hashable, pd.Series], pairs: list[Pair], known: pd.Index) -> dict[Pair, _Evidence]:
    """The evidence against each pair of `columns`, given the other file's ids."""
    codes, distinct = pd.factorize(pd.concat([*columns.values(), known.to_series()]), use_na_sentinel=False)
    rows = len(next(iter(columns.values())))
    coded = {name: codes[k * rows : (k + 1) * rows] for k, name in enumerate(columns)}
    is_known = np.bincount(codes[len(columns) * rows :], minlength=len(distinct)) > 0
    found: dict[Pair, _Evidence] = {}
    for a, b in pairs:
        # An earlier column that equals `a` throughout, as the edges' numbers may, makes the same graph and is no rival.
        for twin in [pair for pair in found if pair[1] == b and np.array_equal(coded[pair[0]], coded[a])]:
            del found[twin]
        found[a, b] = _evidence(coded[a], coded[b], is_known)
    return found


def _plausible(evidence: dict[Pair, _Evidence], known: int) -> dict[Pair, _Evidence]:
    """The pairs that hold at least half as many of the other file's ids as the best pair does."""
    most = known - min(each.missed for each in evidence.values())
    return {pair: each for pair, each in evidence.items() if 2 * (known - each.missed) >= most}


def likely_ends(
    columns: Sequence[Hashable], read: Callable[[Hashable, int | None], pd.Series], known: pd.Index, named: bool = True
) -> list[Pair]:
    """The pair of columns that holds the ends of the edges, or the two likeliest pairs if the table does not say.

    Names decide, unless the other file's ids contradict them. Otherwise a pair wins if no other pair is better in
    any respect: it has the other file's ids and no others, its columns hold the same kind of value, and its graph
    has the fewest pieces and loops. The first two columns stand unless there is something against them.

    Args:
        columns: the two or more columns that could hold ids, in the table's order.
        read: gives a column's first so many ids, or all of them for None.
        known: the distinct ids of the other file, or an empty Index.
        named: whether the names are the table's own.

    Returns:
        One (source, target) pair, or two with the likelier first.
    """
    by_name = named_ends(columns) if named else []
    usual = by_name[0] if by_name else (columns[0], columns[1])
    if len(columns) == 2 or (by_name and not len(known)):
        return [usual]
    first, second = (read(name, _SAMPLE_ROWS) for name in usual)
    if len(by_name) == 1 and first.isin(known).any():
        return [usual]
    if not by_name and len(first) == _SAMPLE_ROWS and not first.is_unique:  # spares a long table the full comparison
        sample = _weigh({0: first, 1: second}, [(0, 1)], known[:0])
        if not sample[0, 1].oddities:
            return [usual]
    pairs = list(dict.fromkeys([*by_name, *combinations(columns[:_MOST_CANDIDATES], 2)]))
    values = {name: read(name, None) for name in dict.fromkeys(name for pair in pairs for name in pair)}
    evidence = _plausible(_weigh(values, pairs, known), len(known))
    still_named = [pair for pair in by_name if pair in evidence]
    if still_named:
        return [min(still_named, key=lambda pair: evidence[pair].missed)]
    if by_name and 2 * min(each.missed for each in evidence.values()) > len(known):
        return [usual]  # nothing fits the other file well enough to overrule the names
    unique = {name for name, column in values.items() if column.is_unique}
    if len(first) < _FEWEST_ROWS and not len(known) and usual[0] in unique:  # too little to decide by
        return list(dict.fromkeys([*_ranked(evidence)[:1], usual, *pairs]))[:2]
    return _by_shape(evidence, usual, unique, len(known) > 0)


def _ranked(evidence: dict[Pair, _Evidence]) -> list[Pair]:
    return sorted(evidence, key=lambda pair: (evidence[pair].missed, evidence[pair].oddities, evidence[pair]))


def _by_shape(evidence: dict[Pair, _Evidence], usual: Pair, unique: set[Hashable], has_ids: bool) -> list[Pair]:
    """The result of `likely_ends` when no names decide.

    Args:
        evidence: against each plausible pair.
        usual: the first two columns.
        unique: the columns that repeat no value. If the first is one, it could hold the edges' own ids.
        has_ids: whether the evidence includes another file's ids.
    """
    ranked = _ranked(evidence)
    best = evidence[ranked[0]]
    alike = [pair for pair in ranked if evidence[pair].oddities <= best.oddities]
    if usual[0] not in unique and usual in alike and evidence[usual].missed == best.missed:
        return [usual]
    if usual[0] in unique and usual[0] in ranked[0]:
        # Joining each edge's number to a node often gives one piece by chance. Two other columns seldom do.
        others = [pair for pair in alike if usual[0] not in pair and evidence[pair].of_values <= best.of_values]
        if len(others) == 1 and has_ids and evidence[others[0]] == best and not unique.issuperset(others[0]):
            return others
        if others:
            return [others[0], ranked[0]]
    rivals = [pair for pair in alike[1:] if not best.beats(evidence[pair])]
    return [ranked[0], *rivals[:1]]
