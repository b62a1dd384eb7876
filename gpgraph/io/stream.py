"""Readings from a live stream, read no further ahead than each answer needs."""

import io
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, groupby, islice

import pandas as pd

from gpgraph.errors import InputError
from gpgraph.io import text
from gpgraph.io.layout import SPACES, Layout, find_layout, simplified
from gpgraph.io.readings import node_column, to_wide
from gpgraph.io.table import TIME_NAMES, Table, table_of_line
from gpgraph.io.text import FileOptions
from gpgraph.io.times import read_times

STREAM = "standard input"
Lines = Iterator[tuple[int, str]]


def stream_readings(
    source: io.BufferedReader, options: FileOptions, time: str | None, node: str | None, value: str | None
) -> Iterator[pd.DataFrame]:
    """One time's readings as soon as they are complete: at once if wide, and when the next time begins if long."""
    layout, lines = _header(enumerate(_lines(source, options.encoding), 1), options, time)
    like = Table(STREAM, pd.DataFrame(), options, layout.delimiter, lenient=True)
    rows = (table for number, line in lines if len((table := table_of_line(line, number, layout, like)).cells))
    if node_column(table_of_line("", 0, layout, like), node) is None:
        yield from (to_wide(table, time, node, value) for table in rows)
        return
    timed = ((stamp, table) for table in rows if pd.notna(stamp := read_times(table, time)[0][0]))
    for _, group in groupby(timed, lambda pair: pair[0]):
        yield to_wide(replace(like, cells=pd.concat([table.cells for _, table in group])), time, node, value)


def _header(lines: Lines, options: FileOptions, time: str | None) -> tuple[Layout, Lines]:
    """The layout and the lines after it. A row of unusual names is the header only if no likelier one follows it."""
    wanted, candidate = set(map(simplified, [time] if time else TIME_NAMES)), None
    for number, line in islice(lines, 100):
        try:
            layout = find_layout([line], STREAM, options.delimiter, lambda found: bool(found & wanted))
        except InputError:
            continue
        if layout.named:
            return layout, lines
        if candidate is not None:
            return candidate, chain([(number, line)], lines)
        if layout.delimiter != SPACES and len(layout.first) > 1:
            if layout.first[0][:1].isdigit():  # a time, so the readings have begun
                break
            candidate = layout
    raise InputError(f"{STREAM} has no header: start it with a line such as time,A,B or time,node,value.")


def _lines(source: io.BufferedReader, encoding: str | None) -> Iterator[str]:
    if encoding is not None:
        text.check_encoding(encoding)
    encoding = text.wide_encoding(source.peek(4)) or encoding
    stream = io.TextIOWrapper(source, encoding or "utf-8", errors="replace" if encoding else "surrogateescape")
    while line := stream.readline(text.MOST_LINE_BYTES):
        try:
            line.encode()
        except UnicodeError:  # one line is too little to tell code pages apart
            line = line.encode(errors="surrogateescape").decode("cp1252", "replace")
            text.note(f"{STREAM} has lines that are not UTF-8, which are read as cp1252; --encoding changes that.")
        yield line.strip("\n\ufeff").replace("\0", "\ufffd")
