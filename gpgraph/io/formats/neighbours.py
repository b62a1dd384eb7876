"""Lists of neighbours: GeoDa's GAL and GWT, INLA's and WinBUGS's adjacency files, and networkx's lists."""

import re
from collections.abc import Iterable, Sequence
from itertools import islice

import numpy as np
import pandas as pd

from gpgraph.errors import InputError, listing
from gpgraph.io import values
from gpgraph.io.edges import ENTRY, EdgeList, attribute_table, from_entries
from gpgraph.io.matching import Standing, own_ids, row_numbers
from gpgraph.io.text import FileOptions

_COUNT = re.compile(r"[0-9]{1,9}")
_R_VECTOR = r"""\b{}["'`]?\s*(?:=|<-)\s*(?:c\s*\(([^)]*)\)|([0-9]+(?::[0-9]+)?))"""
_MOST_RANGE = 100_000  # numbers in one range such as 3:7, so that a typing error cannot fill the memory
# As in {'weight': 2.0, 'kind': 'road'}, where NumPy writes its own numbers as np.float64(2.0).
_ATTRIBUTE = re.compile(r"""'([^']*)': (?:np\.\w+\()?(?:'([^']*)'|([^,)}]*))""")


def _counted_lists(words: Iterable[str]) -> tuple[list[str], list[list[str]]] | None:
    """Read "id, number of neighbours, their ids" over and over, as the ids and their lists; None if that fails."""
    rest = iter(words)
    names = []
    lists = []
    for name in rest:
        count = next(rest, "")
        if not _COUNT.fullmatch(count):
            return None
        names.append(name)
        lists.append(list(islice(rest, int(count))))
        if len(lists[-1]) != int(count):
            return None
    return names, lists


def _from_lists(
    path: object, options: FileOptions, names: Sequence[str], lists: list[list[str]], column: str | None = None
) -> EdgeList:
    own = values.clean_ids(names)
    if own.has_duplicates:
        raise InputError(f"{path} lists the node {listing(own[own.duplicated()], 1)} twice: export it again.")
    listed = values.clean_ids([name for each in lists for name in each])
    targets = own.get_indexer(listed)
    if (targets < 0).any():
        raise InputError(f"{path} has neighbours that it does not list ({listing(listed[targets < 0])}): add them.")
    sources = np.repeat(np.arange(len(own)), np.array([len(each) for each in lists], dtype=int))
    return from_entries(path, options, [own_ids(own, column)], sources, targets)


def _geoda_header(content: str, path: object, kind: str) -> tuple[int, str | None, str]:
    """The number of nodes, the name of the column of ids, and the rest. The header is `n`, or `0 n layer column`."""
    header, _, body = content.lstrip().partition("\n")
    words = header.split() or [""]
    count = words[1] if len(words) > 1 else words[0]
    if not _COUNT.fullmatch(count):
        raise InputError(f"{path} is not a valid {kind} file: its first line must give the number of nodes.")
    return int(count), words[-1].strip('"') if len(words) > 3 else None, body


def read_gal(content: str, path: object, options: FileOptions) -> EdgeList:
    """A GAL file: a header, then for each node its id, its number of neighbours, and their ids."""
    count, column, body = _geoda_header(content, path, "GAL")
    found = _counted_lists(body.split())
    if found is None or len(found[0]) != count:
        raise InputError(f"{path} is not a valid GAL file: it does not list the neighbours of {count:,} nodes.")
    return _from_lists(path, options, *found, column)


def read_gwt(content: str, path: object, options: FileOptions, are_distances: bool = True) -> EdgeList:
    """A GWT file: a header, then lines of two ids and their distance. In a KWT file the numbers are weights."""
    count, column, body = _geoda_header(content, path, "GWT")
    rows = [line.split() for line in body.split("\n") if line.strip()]
    if not rows or any(len(row) != 3 for row in rows):
        raise InputError(f"{path} is not a valid GWT file: each line after the first needs two ids and a distance.")
    table = attribute_table(path, options, pd.DataFrame(rows, columns=["from", "to", ENTRY], dtype=str), "entry")
    (sources, targets), own = values.ids(table, "from", "to")
    if len(own) > count:
        raise InputError(f"{path} declares {count:,} nodes and has {len(own):,}: export it again.")
    edges = EdgeList([own_ids(own, column)], sources, targets, table, ("from", "to"))
    if are_distances:
        edges.distances_in = ENTRY
    else:
        edges.weights_in = ENTRY
    return edges


def read_inla(content: str, path: object, options: FileOptions) -> EdgeList | None:
    """INLA's graph file, which is GAL with nodes numbered from 1 or from 0. None if the text is anything else."""
    count, *words = re.sub(r"#[^\n]*", "", content).split() or [""]
    found = _counted_lists(words)
    if found is None or count != str(len(found[0])) or not found[0]:
        return None
    if not any(set(found[0]) == set(each.ids) for each in row_numbers(len(found[0]))):
        return None
    edges = _from_lists(path, options, *found)
    if edges.namings[0].counts_rows:  # R numbers areas from 1, where a table from Python numbers them from 0
        edges.namings += row_numbers(len(found[0]))
    return edges


def _r_vector(content: str, name: str, path: object) -> np.ndarray | None:
    """The numbers that R's `name = c(1, 2L, 4:6)` assigns, or None if the text has no such vector."""
    match = re.search(_R_VECTOR.format(name), content)
    if match is None:
        return None
    numbers: list[float] = []
    for item in re.findall(r"[^\s,L]+", match[1] or match[2] or ""):
        first, colon, last = item.partition(":")
        try:
            numbers += range(int(first), int(last) + 1)[:_MOST_RANGE] if colon else [float(item)]
        except (ValueError, OverflowError):
            raise InputError(f"{path} has {item[:20]!r} in {name}, which is no number: correct it.") from None
    return np.array(numbers, dtype=float)


def read_winbugs(content: str, path: object, options: FileOptions) -> EdgeList:
    """WinBUGS's `num`, each area's number of neighbours; `adj`, those neighbours in turn; and perhaps `weights`."""
    content = re.sub(r"#[^\n]*", "", content)
    counts, listed, weights = (_r_vector(content, name, path) for name in ("num", "adj", "weights"))
    if counts is None or listed is None:
        raise InputError(f"{path} is not a valid WinBUGS adjacency file: it needs num = c(...) and adj = c(...).")
    fits = np.isin(counts, np.arange(len(listed) + 1)).all() and counts.sum() == len(listed)
    if not fits or not np.isin(listed, np.arange(1, len(counts) + 1)).all():
        raise InputError(f"{path}: adj must list as many areas as num adds up to, each from 1 to {len(counts):,}.")
    if weights is not None and len(weights) != len(listed):
        raise InputError(f"{path} has {len(weights):,} weights for {len(listed):,} neighbours: give one each.")
    sources = np.repeat(np.arange(len(counts)), counts.astype(int))
    namings = row_numbers(len(counts), Standing.NAMED, first=1)
    return from_entries(path, options, namings, sources, listed.astype(int) - 1, weights)


def _data_lines(content: str) -> list[str]:
    return [line.strip() for line in content.split("\n") if line.strip() and not line.startswith("#")]


def read_adjacency_list(content: str, path: object, options: FileOptions) -> EdgeList:
    """What `networkx.write_adjlist` writes: on each line a node, then its neighbours."""
    rows = [line.split() for line in _data_lines(content)]
    names = [row[0] for row in rows]
    unlisted = sorted({name for row in rows for name in row} - set(names))
    return _from_lists(path, options, names + unlisted, [row[1:] for row in rows] + [[] for _ in unlisted])


def read_edge_dicts(content: str, path: object, options: FileOptions) -> EdgeList:
    """What `networkx.write_edgelist` writes: two nodes and a dict of attributes. The dict is never evaluated."""
    records = []
    for line in _data_lines(content):
        nodes, brace, attributes = line.partition("{")
        ends = [end for end in nodes.split(nodes[-1:] or " ") if end]  # the delimiter comes before the dict
        if len(ends) != 2 or not brace:
            raise InputError(f"{path}: {line[:40]!r} is not two nodes and a dict; write it with delimiter=','.")
        record = {key: word or number for key, word, number in _ATTRIBUTE.findall(attributes)}
        records.append(record | {"source": ends[0], "target": ends[1]})
    if not records:
        raise InputError(f"{path} has no edges: it needs a line for each.")
    table = attribute_table(path, options, records, "edge")
    (sources, targets), own = values.ids(table, "source", "target")
    return EdgeList([own_ids(own)], sources, targets, table, ("source", "target"), unit_weights=True)
