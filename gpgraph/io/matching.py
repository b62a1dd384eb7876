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
_MOST_NAMINGS = 20


class Standing(IntEnum):
    """How likely a naming is to be the ids, before the other file is seen."""

    ROW_NUMBERS = 0
    COUNTER = 1  # a column that a program may have added, such as OBJECTID
    POSSIBLE = 2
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
        return self.ids[:1].isin(["0", "1"]).any() and any(
            self.ids.equals(each.ids) for each in row_numbers(len(self.ids))
        )

    def __str__(self) -> str:
        return self.description or ("its ids" if self.column is None else repr(self.column))


def row_numbers(count: int, standing: Standing = Standing.ROW_NUMBERS, first: int = 0) -> list[Naming]:
    """The namings by position, counted from `first` and then from the other of 0 and 1."""
    return [
        Naming(None, values.whole_ids(np.arange(start, start + count)), own, f"row numbers, counted from {start}")
        for start, own in ((first, standing), (1 - first, Standing.ROW_NUMBERS))
    ]


def column_naming(table: Table, column: str, standing: Standing = Standing.NAMED) -> Naming:
    """The ids in one column. A blank one is not refused until the naming is chosen."""
    codes, distinct = pd.factorize(table.text(column))
    if standing != Standing.NAMED and simplified(column) in _COUNTER_NAMES:
        standing = Standing.COUNTER
    return Naming(column, values.clean_ids(distinct)[codes], standing)


def table_namings(table: Table, taken: Collection[str | None] = (), unique: bool = False) -> list[Naming]:
    """Every column that could hold a table's node ids, the likeliest first.

    Args:
        table: a row per node or per reading.
        taken: columns that have another use.
        unique: keep only namings that repeat no id.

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
    return [each for each in namings if not unique or (each.ids.is_unique and "" not in each.ids)]


@dataclass(frozen=True, eq=False)
class _Match:
    table: Naming
    graph: Naming

    @cached_property
    def shared(self) -> int:
        return int((self.graph.distinct.get_indexer(self.table.distinct) >= 0).sum())

    @property
    def score(self) -> float:
        """The ids in both files, as a share of those in either."""
        return self.shared / max(len(self.table.distinct) + len(self.graph.distinct) - self.shared, 1)

    @property
    def is_credible(self) -> bool:
        """Half of the smaller side is in the other, and something other than the order of rows says so."""
        by_position = self.table.standing == self.graph.standing == Standing.ROW_NUMBERS
        smaller = min(len(self.table.distinct), len(self.graph.distinct))
        return not by_position and 2 * self.shared >= smaller > 0

    @property
    def has_one_name(self) -> bool:
        names = {simplified(self.table.column), simplified(self.graph.column)}
        return self.table.column is not None and len(names) == 1 and self.table.standing > Standing.COUNTER

    def joins_like(self, other: "_Match") -> bool:
        mine, theirs = (each.graph.ids.get_indexer(each.table.ids) for each in (self, other))
        return np.array_equal(mine, theirs)


def match_ids(
    of_table: Sequence[Naming], of_graph: Sequence[Naming], table_path: object, graph_path: object
) -> tuple[Naming, Naming]:
    """The naming of a table's rows and the naming of a graph's nodes under which the two files agree.

    The first of each stands unless another pair clearly agrees better. Rivals that the ids cannot settle are refused.

    Args:
        of_table: the table's namings, the likeliest first.
        of_graph: the graph's, none of which repeats an id.
        table_path: for messages.
        graph_path: for messages.

    Returns:
        One of each.
    """
    usual, *others = (_Match(*pair) for pair in product(of_table, of_graph))
    others = [each for each in others if each.is_credible and each.score >= usual.score]
    if not others:
        return usual.table, usual.graph
    best = max(each.score for each in others)
    tied = [each for each in (usual, *others) if each.score == best]
    tied = [each for each in tied if each.has_one_name] or tied
    if usual in tied and min(usual.table.standing, usual.graph.standing) >= Standing.FIRST:
        return usual.table, usual.graph
    tied = [each for each in tied if each.table.standing > Standing.ROW_NUMBERS] or tied
    surest = max(each.graph.standing for each in tied)
    chosen, *rivals = (each for each in tied if each.graph.standing == surest)
    rivals = [each for each in rivals if each.table.standing >= min(chosen.table.standing, Standing.FIRST)]
    rivals = [each for each in rivals if not each.joins_like(chosen)]
    if usual.score < best and 2 * usual.score >= best and not _overrules(chosen, usual):
        if chosen.table is usual.table or not chosen.table.ids.is_unique:
            return usual.table, usual.graph
        if usual.table.standing == Standing.NAMED and best < 1:
            return usual.table, usual.graph
        rivals = [usual]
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


def _overrules(better: _Match, usual: _Match) -> bool:
    """Whether a slightly better match is no accident, as a column of ranks beside ids with one typing error is."""
    if better.table is usual.table:
        return better.shared == len(better.table.distinct) > usual.shared or better.score == 1
    weak = usual.table.counts_rows or not usual.table.ids.is_unique or usual.table.standing < Standing.FIRST
    return better.score == 1 and better.table.ids.is_unique and weak
