"""Which rows are titles, comments and the header. The rules are the same for text and for sheets."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from gpgraph.graphs.ends import simplified as simplified

MARKER = re.compile(r"[ \t]*(#|%|//)")
_NUMBER = re.compile(r"\s*[+-]?[\d.,]+\s*")
HEAD_ROWS = 200  # enough to see the shape of a table
_MOST_TITLE_ROWS = 40
_FIRST_ROWS = 5  # a header among this many uncommented rows is preferred to one in a comment

# Says whether a row is the header, given its cells as `simplified` spells them.
HeaderTest = Callable[[set[str]], bool]


@dataclass(slots=True)
class Row:
    """One record.

    Attributes:
        number: the line or sheet row on which it starts.
        last_line: that on which it ends.
        cells: its cells, as text.
        marked: it starts with #, % or //. It may be a comment, or its first cell may be an id such as #python.
        remark: it is certainly a comment, as when a space follows the marker.
        unclosed: a quotation mark in it is never closed.
        quoted: it starts with a quotation mark.
    """

    number: int
    last_line: int
    cells: list[str]
    marked: bool = False
    remark: bool = False
    unclosed: bool = False
    quoted: bool = False

    def is_comment(self, width: int) -> bool:
        """Whether it is a comment in a table of `width` columns. With two, `#python,#java` is data."""
        return self.remark or (self.marked and len(self.cells) != width)

    @property
    def is_blank(self) -> bool:
        """Whether no cell has anything in it."""
        return not any(cell.strip() for cell in self.cells)


@dataclass(frozen=True)
class Start:
    """Where a table begins.

    Attributes:
        first_line: the first line that may hold data.
        names: the header's cells, or None if no row is certainly a header.
        width: the number of columns.
    """

    first_line: int
    names: list[str] | None
    width: int


def shape(rows: Sequence[Row]) -> tuple[int, float]:
    """The usual number of cells, and the share of the rows that have it, which is 0 for a single column."""
    body = [row for row in rows if not row.marked] or rows
    counts = Counter(len(row.cells) for row in body)
    width = max(counts, key=lambda count: (counts[count] * (count > 1), count))
    return width, counts[width] / len(body) * (width > 1)


def _names(row: Row, spaced: bool) -> list[str]:
    """A row's cells as column names: trimmed, and without a comment's marker."""
    cells = [cell.strip() for cell in row.cells]
    if row.marked:
        cells[0] = MARKER.sub("", cells[0], count=1).strip()
    return cells[1:] if row.marked and spaced and not cells[0] else cells


def find_header(rows: Sequence[Row], is_header: HeaderTest, spaced: bool = False) -> Start | None:
    """The first row that `is_header` recognises. It may be a comment, if no row of the table itself is a header.

    Args:
        rows: the first rows that are not blank.
        is_header: recognises a header by its simplified names.
        spaced: the delimiter is spaces, which also split titles into words.

    Returns:
        The table's start, or None.
    """

    def recognised(cells: list[str]) -> bool:
        return is_header(set(map(simplified, cells)))

    width = shape(rows)[0]
    body = [row for row in rows if not row.marked]
    in_body = any(recognised(row.cells) for row in body[:_FIRST_ROWS])
    for k, row in enumerate(rows[:_MOST_TITLE_ROWS]):
        if row.unclosed or (row.marked and in_body):
            continue
        names = _names(row, spaced)
        below = rows[k + 1 : k + 3]
        if len(names) == width - 1 and row.quoted and below and all(each.quoted for each in below):
            names = ["", *names]  # R gives its column of row names no name
        # Rows may be shorter or longer than the header. With spaces, though, a title would then pass for one.
        any_width = not row.marked and len(names) > 1 and (not spaced or len(body) == 1)
        if not (len(names) == width or any_width) or not recognised(names):
            continue
        if width > 1 and not any(names[1:]) and any(any(each.cells[1:]) and recognised(each.cells) for each in below):
            continue  # a title of one word, such as "Stations", above the true header
        return _levels_joined(names, row, rows[k - 1] if k else None, below)
    return None


def _levels_joined(names: list[str], row: Row, above: Row | None, below: Sequence[Row]) -> Start:
    """The start of a table whose header was recognised in `row`, and may take up the rows beside it too.

    A header has up to three rows: groups of columns, the columns' own names, and the name of the index, which pandas
    writes alone on a row. The columns' own names are kept, and the index's name goes to the first column.
    """
    grouped = above is not None and len(above.cells) == len(names) and not above.cells[0] and not above.is_blank
    if above is not None and _names_only_the_index(names, above.cells):
        names = [names[0], *above.cells[1:]]
    elif len(below) > 1 and _are_groups(names, below[0].cells, below[1].cells):
        row, *below = below
        names = [own.strip() or group for own, group in zip(row.cells, names, strict=True)]
        grouped = True
    if grouped and below and _names_only_the_index(below[0].cells, names) and not below[0].cells[0][:1].isdigit():
        row = below[0]
        names = [row.cells[0], *names[1:]]
    return Start(row.last_line + 1, names, len(names))


def _names_only_the_index(cells: list[str], above: list[str]) -> bool:
    """Whether a row is blank after its first cell, where the row above names every column."""
    return len(cells) == len(above) > 1 and not any(cells[1:]) and all(above[1:])


def _are_groups(names: list[str], second: list[str], third: list[str]) -> bool:
    """Whether `names` head groups of columns: they repeat side by side, above a row of words and a row of data."""
    repeating = any(left == right != "" for left, right in pairwise(names))
    words = len(set(second)) == len(second) == len(names) and not any(map(_NUMBER.fullmatch, second))
    return repeating and words and any(map(_NUMBER.fullmatch, third))


def find_first_row(rows: Sequence[Row], spaced: bool = False) -> Start | None:
    """For a table with no recognised header: the first row that is neither a title nor a comment."""
    width = shape(rows)[0]
    for row in rows:
        short = len(row.cells) != width if spaced else len(row.cells) < width - 1
        title = width > 1 and (short or not any(cell.strip() for cell in row.cells[1:]))
        if not (title or row.is_comment(width)):
            return Start(row.number, None, len(row.cells))
    return None
