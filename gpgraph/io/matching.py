"""Which ids two files have in common, when either could name its nodes in several ways."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd

from gpgraph.errors import InputError
from gpgraph.graphs.areas import POLYGONS, holds
from gpgraph.io import values
from gpgraph.io.layout import simplified
from gpgraph.io.table import NODE_NAMES, UNNAMED, Table
from gpgraph.io.text import note

_COUNTER_NAMES = (simplified(UNNAMED), "unnamed0", "index", "fid", "oid", "objectid", "row", "no", "nr")
_MOST_NAMINGS = 20  # only this many first columns are tried as ids


class Standing(IntEnum):
    """How likely a naming is to be the ids, before the other file is seen."""

    ROW_NUMBERS = 0  # the ids are in no column
    COUNTER = 1  # a column that a program may have added, such as OBJECTID
    POSSIBLE = 2  # any other column whose cells could be ids
    FIRST = 3  # a table's first column
    NAMED = 4  # by a usual name, by the user or by the format


@dataclass(frozen=True, eq=False)
class Naming:
    """One way to name a file's nodes.

    Attributes:
        column: where the ids are, or None if they are in no column.
        ids: an id for each row or node, as text.
        standing: see `Standing`.
        description: for the summary, if the ids are in no column.
    """

    column: str | None
    ids: pd.Index
    standing: Standing = Standing.NAMED
    description: str = ""

    @cached_property
    def distinct(self) -> pd.Index:
        """The ids, once each."""
        return self.ids if self.ids.is_unique else self.ids.unique()

    @property
    def counts_rows(self) -> bool:
        """Whether the ids are 0, 1, 2, ... or 1, 2, 3, ..., in order."""
        if not len(self.ids) or self.ids[0] not in ("0", "1"):
            return False
        return self.ids.equals(values.whole_ids(int(self.ids[0]) + np.arange(len(self.ids))))

    @property
    def tells_rows_apart(self) -> bool:
        """Whether no id is blank or repeated."""
        return self.ids.is_unique and "" not in self.ids

    def __str__(self) -> str:
        return self.description or ("its ids" if self.column is None else repr(self.column))


def own_ids(ids: pd.Index, column: str | None = None) -> Naming:
    """The ids of a graph format that has only one kind. The file may say which `column` of a table they are from."""
    return Naming(column, ids, description="the file's own ids")


def row_numbers(count: int, standing: Standing = Standing.ROW_NUMBERS, first: int = 0) -> list[Naming]:
    """The two namings by position: counted from `first`, with this `standing`; then from the other of 0 and 1."""
    return [
        Naming(None, values.whole_ids(np.arange(start, start + count)), own, f"row numbers, counted from {start}")
        for start, own in ((first, standing), (1 - first, Standing.ROW_NUMBERS))
    ]


def column_naming(table: Table, column: str, standing: Standing = Standing.NAMED) -> Naming:
    """The ids in one column. A blank one is not refused until the naming is chosen."""
    if standing != Standing.NAMED and simplified(column) in _COUNTER_NAMES:
        standing = Standing.COUNTER
    return Naming(column, values.column_ids(table.cells[column]), standing)


def table_namings(table: Table, taken: Collection[str | None] = ()) -> list[Naming]:
    """Every column that could hold a table's node ids, the likeliest first.

    Args:
        table: a row per node or per reading.
        taken: columns that have another use.

    Returns:
        Columns with a usual name; then the first column, or in a GIS file the first without repeats; then the
        others; then row numbers, if the format has them. A column called `node` has no rivals.
    """
    found = (table.find(name) for name in NODE_NAMES) if table.named else ()
    usual = [column for column in found if column is not None and column not in taken]
    if usual and simplified(usual[0]) == "node" and table.geometry is None:
        return [column_naming(table, usual[0])]
    namings = [column_naming(table, column) for column in usual]
    for k, column in enumerate(table.cells.columns[:_MOST_NAMINGS]):
        is_first = k == 0 and not usual and table.geometry is None
        if column not in (*usual, *taken) and (is_first or values.could_be_ids(table, column)):
            namings.append(column_naming(table, column, Standing.FIRST if is_first else Standing.POSSIBLE))
    if table.numbered:
        namings += row_numbers(len(table.cells))
    if table.geometry is not None:
        may_repeat = [] if holds(table.geometry, POLYGONS) else usual[:1]  # points may be readings, but areas are nodes
        namings.sort(key=lambda each: (not each.ids.is_unique and each.column not in may_repeat, -each.standing))
    return namings


@dataclass(frozen=True, eq=False)
class _Match:
    """A naming of a table's rows, paired with a naming of a graph's nodes."""

    table: Naming
    graph: Naming

    @cached_property
    def shared(self) -> int:
        """The number of ids in both files."""
        return int((self.graph.distinct.get_indexer(self.table.distinct) >= 0).sum())

    @property
    def score(self) -> float:
        """The ids in both files, as a share of those in either: the Jaccard index."""
        return self.shared / max(len(self.table.distinct) + len(self.graph.distinct) - self.shared, 1)

    @property
    def is_credible(self) -> bool:
        """Whether half of the smaller side is in the other. Two sets of row numbers always are, which shows nothing."""
        by_position = self.table.standing == self.graph.standing == Standing.ROW_NUMBERS
        smaller = min(len(self.table.distinct), len(self.graph.distinct))
        return not by_position and 2 * self.shared >= smaller > 0

    @property
    def has_one_name(self) -> bool:
        """Whether both files call the column the same, by a name that no program made up."""
        same = simplified(self.table.column) == simplified(self.graph.column)
        return self.table.column is not None and same and self.table.standing > Standing.COUNTER

    def joins_like(self, other: "_Match") -> bool:
        """Whether both put every row at the same node, so that it does not matter which is chosen."""
        mine = self.graph.ids.get_indexer(self.table.ids)
        theirs = other.graph.ids.get_indexer(other.table.ids)
        return np.array_equal(mine, theirs)


def match_ids(
    of_table: Sequence[Naming], of_graph: Sequence[Naming], table_path: object, graph_path: object
) -> tuple[Naming, Naming]:
    """The naming of a table's rows and the naming of a graph's nodes under which the two files agree.

    The first of each is used unless another pair clearly agrees better. If two pairs agree about equally, and would
    put the rows at different nodes, the files are refused.

    Args:
        of_table: the table's namings, the likeliest first.
        of_graph: the graph's, none of which repeats an id.
        table_path: for messages.
        graph_path: for messages.

    Returns:
        One of each.
    """
    usual, *others = (_Match(*pair) for pair in product(of_table, of_graph))
    chosen, *rivals = _best_matches(usual, others)
    if rivals and rivals[0].table is not chosen.table:
        raise InputError(
            f"{table_path} could have its ids in {chosen.table} or in {rivals[0].table}: name the column with --node."
        )
    if rivals:
        raise InputError(
            f"{graph_path} could have the ids of {table_path} in {chosen.graph} or in {rivals[0].graph}: "
            "give the column the same name in both files."
        )
    if chosen is not usual and chosen.graph.standing <= Standing.COUNTER:
        note(
            f"{table_path} ({chosen.table}) and {graph_path} ({chosen.graph}) are matched by the numbers of their "
            "rows, as no other ids agree: check that both list the nodes in the same order."
        )
    return chosen.table, chosen.graph


def _best_matches(usual: _Match, others: list[_Match]) -> list[_Match]:
    """The match to use; or if the ids do not settle it, the likeliest and then its rivals."""
    others = [each for each in others if each.is_credible and each.score >= usual.score]
    if not others:
        return [usual]
    best = max(each.score for each in others)
    # A tie goes to columns of one name, then to the usual match, then to any column rather than row numbers.
    tied = [each for each in (usual, *others) if each.score == best]
    tied = [each for each in tied if each.has_one_name] or tied
    if usual in tied and min(usual.table.standing, usual.graph.standing) >= Standing.FIRST:
        return [usual]
    tied = [each for each in tied if each.table.standing > Standing.ROW_NUMBERS] or tied
    surest = max(each.graph.standing for each in tied)
    chosen, *rivals = (each for each in tied if each.graph.standing == surest)
    # A match that is only a little better may be an accident, as when ranks stand beside ids with one typing error.
    if best / 2 <= usual.score < best and not _is_no_accident(chosen, usual):
        is_weak = chosen.table is usual.table or not chosen.table.ids.is_unique
        if is_weak or (usual.table.standing == Standing.NAMED and best < 1):
            return [usual]
        return [chosen, usual]
    least = min(chosen.table.standing, Standing.FIRST)
    return [chosen, *(each for each in rivals if each.table.standing >= least and not each.joins_like(chosen))]


def _is_no_accident(better: _Match, usual: _Match) -> bool:
    """Whether a slightly better match is complete, and, if it needs another column, the usual column is doubtful."""
    if better.table is usual.table:
        return better.shared == len(better.table.distinct) > usual.shared or better.score == 1
    doubtful = usual.table.counts_rows or not usual.table.ids.is_unique or usual.table.standing < Standing.FIRST
    return better.score == 1 and better.table.ids.is_unique and doubtful
