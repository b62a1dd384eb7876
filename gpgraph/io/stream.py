"""Readings from a live stream, read no further ahead than each answer needs."""

import io
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, groupby, islice

import numpy as np
import pandas as pd

from gpgraph.errors import InputError
from gpgraph.io import text
from gpgraph.io.formats.delimited import MOST_LINE_BYTES, SPACES, find_dialect, tokenize
from gpgraph.io.layout import simplified
from gpgraph.io.placeholders import note_placeholders
from gpgraph.io.readings import node_column, to_wide
from gpgraph.io.table import TIME_NAMES, Table, cells_of_rows, named_cells
from gpgraph.io.text import FileOptions
from gpgraph.io.times import STREAM as STREAM
from gpgraph.io.times import Times, read_times
from gpgraph.io.zones import possible_instants, zone_named

Lines = Iterator[tuple[int, str]]

_MOST_TITLE_LINES = 100
_RECENT_ROWS = 200  # a placeholder is looked for among this many of the latest times


class Stream:
    """Yields each time's readings as a table of one row, with a column for each node.

    A wide stream's row is yielded at once. A long stream's time is complete only when the next time begins.

    Args:
        source: the stream, which has a header and then one row on each line.
        options: what the user has said about it.
        time: the column of --time.
        node: the column of --node.
        value: the column of --value.

    Attributes:
        table: stands for the stream in messages, and collects what its columns are used for.
        times: of the latest row.
    """

    def __init__(
        self, source: io.BufferedReader, options: FileOptions, time: str | None, node: str | None, value: str | None
    ) -> None:
        self._source = source
        self._time = time
        self._node = node
        self._value = value
        self.table = Table(STREAM, pd.DataFrame(), options, lenient=True)
        self.times: Times | None = None
        self._latest: pd.Timestamp | None = None
        self._read_then: set[str] = set()  # the nodes of the latest instant

    def __iter__(self) -> Iterator[pd.DataFrame]:
        options = self.table.options
        numbered = enumerate(_lines(self._source, options.encoding), 1)
        self.table.delimiter, names, lines = _header(numbered, options, self._time)
        where = node_column(self._row("", 0, names), self._node)
        rows = (self._row(line, number, names) for number, line in lines)
        timed = ((self._times(row, where), row) for row in rows if len(row.cells))
        timed = ((times, row) for times, row in timed if not times.index.hasnans)
        recent: deque[np.ndarray] = deque(maxlen=_RECENT_ROWS)
        for times, table in timed if where is None else self._by_time(timed):
            wide = to_wide(table, times, where, self._value)
            self.table.uses[:] = dict.fromkeys(self.table.uses)  # every row reports the same uses
            recent.append(wide.to_numpy().ravel())
            note_placeholders(np.concatenate(recent), STREAM, readings=True, latest=recent[-1])
            yield wide

    def _row(self, line: str, number: int, names: list[str]) -> Table:
        """One line as a table of its own; empty if it is blank, a comment or malformed."""
        cells = cells_of_rows(tokenize(line, self.table.delimiter, number), len(names), self.table)
        return replace(self.table, cells=named_cells(STREAM, cells, names))

    def _by_time(self, timed: Iterator[tuple[Times, Table]]) -> Iterator[tuple[Times, Table]]:
        """Join the consecutive rows that have the same time."""
        for _, group in groupby(timed, lambda pair: pair[0].index[0]):
            times, rows = zip(*group, strict=True)
            cells = pd.concat([row.cells for row in rows])
            yield replace(times[0], index=times[0].index.repeat(len(rows))), replace(self.table, cells=cells)

    def _times(self, row: Table, where: str | None) -> Times:
        """A row's time. In the hour that the clocks repeat, it is the later instant if the earlier one has passed."""
        times = read_times(row, self._time, where, self.times)
        index = times.index
        if index.hasnans:
            return times
        self.times = times
        if not isinstance(index, pd.DatetimeIndex) or index.tz is None or row.options.timezone is None:
            return times
        node = "" if where is None else row.text(where).iloc[0].strip()
        stepped_back = self._latest is not None and index[0] < self._latest
        repeated = index[0] == self._latest and node in self._read_then
        if not times.zoned and (stepped_back or repeated):
            index = possible_instants(index.tz_localize(None), zone_named(row.options.timezone))[1]
        if index[0] != self._latest:
            self._read_then.clear()
        self._latest = index[0]
        self._read_then.add(node)
        return replace(times, index=index)


def _header(lines: Lines, options: FileOptions, time: str | None) -> tuple[str, list[str], Lines]:
    """The delimiter, the column names and the later lines.

    The header is the first line that names the times. A line of other names is the header if the next line is not.
    """
    wanted = set(map(simplified, [time] if time else TIME_NAMES))
    candidate = None
    for number, line in islice(lines, _MOST_TITLE_LINES):
        try:
            dialect = find_dialect(line, STREAM, options.delimiter, lambda found: bool(found & wanted))
        except InputError:
            continue
        if dialect.start.names is not None:
            return dialect.delimiter, dialect.start.names, lines
        if candidate is not None:
            return *candidate, chain([(number, line)], lines)
        cells = next(tokenize(line, dialect.delimiter)).cells
        if dialect.delimiter != SPACES and len(cells) > 1:
            if cells[0].strip()[:1].isdigit():  # a time, so the readings have begun
                break
            candidate = dialect.delimiter, cells
    raise InputError(f"{STREAM} has no header: start it with a line such as time,A,B or time,node,value.")


def _lines(source: io.BufferedReader, encoding: str | None) -> Iterator[str]:
    if encoding is not None:
        text.check_encoding(encoding)
    encoding = text.wide_encoding(source.peek(4)) or encoding
    stream = io.TextIOWrapper(source, encoding or "utf-8", errors="replace" if encoding else "surrogateescape")
    for line in iter(lambda: stream.readline(MOST_LINE_BYTES), ""):
        try:
            line.encode()
        except UnicodeError:  # one line is too little to tell code pages apart
            line = line.encode(errors="surrogateescape").decode("cp1252", "replace")
            text.note(f"{STREAM} has lines that are not UTF-8, which are read as cp1252; --encoding changes that.")
        yield line.strip("\n\ufeff").replace("\0", "\ufffd")
