"""Delimited text, as in RFC 4180: a quoted cell may hold delimiters, line breaks and doubled quotation marks."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice

import pandas as pd
import pyarrow
import pyarrow.compute
import pyarrow.csv

from gpgraph.errors import InputError
from gpgraph.io.layout import HEAD_ROWS, MARKER, HeaderTest, Row, Start, find_first_row, find_header, shape

SPACES = " "  # as a delimiter, any run of spaces and tabs
MOST_LINE_BYTES = 2**24
_HEAD_BYTES = 2**18
_DELIMITERS = ("\t", ";", ",", "|", SPACES)
_NAMED = {"tab": "\t", "\\t": "\t", "space": SPACES, "comma": ",", "semicolon": ";"}
_COMMENT_LINE = re.compile(rb"\n([ \t]*(?:#|%|//)[^\n]*)")
_DECLARED = re.compile(r'"?sep=(.)"?[^\w\n]*(?=\n|$)')  # Excel's first line
# A delimiter's regularity is the share of rows that it splits into the usual number of cells.
_REGULAR = 0.7  # delimiters that reach this are tied, and are tried in the order of `_DELIMITERS`
_REGULAR_SPACES = 0.45  # any text has spaces, so they count as no more regular than this
_IRREGULAR = 0.4  # up to this, a delimiter is tried only if it is the best


@cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    """One cell: quoted if its closing quotation mark ends it, and otherwise plain."""
    stop = r" \t" if delimiter == SPACES else re.escape(delimiter)
    padding = " *+" if delimiter == "\t" else r"[ \t]*+"
    after = "" if delimiter == SPACES else padding
    return re.compile(rf'{padding}(?:"((?:[^"]++|"")*+)"{after}(?=[{stop}\n]|\Z)|([^{stop}\n]*))')


def _split(line: str, delimiter: str) -> list[str]:
    return re.findall(r"[^ \t]+", line) if delimiter == SPACES else line.split(delimiter)


def _quoted_row(text: str, at: int, delimiter: str, row: Row) -> int:
    """Fill `row` from position `at`, and return the position of the line break that ends it."""
    pattern = _cell_pattern(delimiter)
    while True:
        match = pattern.match(text, at)
        assert match is not None  # a cell may be empty
        quoted, plain = match.groups()
        if quoted is not None:
            row.cells.append(quoted.replace('""', '"'))
        elif plain or delimiter != SPACES:
            row.cells.append(plain)
            row.unclosed |= plain.startswith('"') and plain.count('"') % 2 == 1
        at = match.end() + 1
        if text[at - 1 : at] in ("\n", ""):
            return at - 1


def tokenize(text: str, delimiter: str, number: int = 1) -> Iterator[Row]:
    """The records of a text.

    Args:
        text: with line feeds only.
        delimiter: one character, or `SPACES`.
        number: the number of the first line.

    Yields:
        Each record, with its cells untrimmed. A marker starts a comment only at the start of a record.
    """
    at = 0
    while at < len(text):
        end = text.find("\n", at)
        end = len(text) if end < 0 else end
        line = text[at:end]
        marker = MARKER.match(line)
        row = Row(number, number, [], marked=marker is not None)
        row.remark = marker is not None and line[marker.end() :][:1] in ("", " ", "\t", "#")
        if '"' not in line:
            row.cells = _split(line, delimiter)
        elif row.remark:  # a quotation mark in a comment must not run on into the next line
            _quoted_row(line, 0, delimiter, row)
        else:
            end = _quoted_row(text, at, delimiter, row)
            number += text.count("\n", at, end)
            row.last_line = number
            row.quoted = line.startswith('"')
        yield row
        number += 1
        at = end + 1


@dataclass(frozen=True)
class Dialect:
    """A text's delimiter, and where its table starts."""

    delimiter: str
    start: Start


def head_of(data: bytes, path: object) -> str:
    """The first whole lines: enough to show the header and a few rows, however wide the table is."""
    first_end = data.find(b"\n")
    if (len(data) if first_end < 0 else first_end) > MOST_LINE_BYTES:
        raise InputError(
            f"{path}, line 1: longer than the limit of {MOST_LINE_BYTES:,} bytes; check that it is a table."
        )
    end = data.find(b"\n", max(_HEAD_BYTES, 3 * first_end), 4 * MOST_LINE_BYTES)
    return data[: 4 * MOST_LINE_BYTES if end < 0 else end].decode(errors="ignore")


def find_dialect(head: str, path: object, delimiter: str | None, is_header: HeaderTest) -> Dialect:
    """Tokenize the first lines with each delimiter, and keep the most regular one under which there is a header.

    Args:
        head: the first lines.
        path: for messages.
        delimiter: the user's choice, if any.
        is_header: recognises the header. Failing that, the first full row starts the table.
    """
    declared = _DECLARED.match(head)
    if declared:
        delimiter = delimiter or declared[1]
        head = head[declared.end() :]
    delimiter = _NAMED.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\n\r\0'):
        raise InputError(f"{path}: --delimiter must be one character, or tab or space, not {delimiter!r}.")
    rows = {each: _filled_rows(head, each) for each in ([delimiter] if delimiter else _DELIMITERS)}
    if not all(rows.values()):
        raise InputError(f"{path} is empty: it needs a row of column names and rows of data.")
    regularity = {each: shape(rows[each])[1] for each in rows}
    ranked = sorted(rows, key=lambda each: -min(regularity[each], _REGULAR_SPACES if each == SPACES else _REGULAR))
    for each in ranked:
        if each == ranked[0] or regularity[each] > _IRREGULAR or len(rows[each]) == 1:
            start = find_header(rows[each], is_header, each == SPACES)
            if start is not None:
                return Dialect(each, start)
    start = find_first_row(rows[ranked[0]], ranked[0] == SPACES)
    if start is None:
        raise InputError(
            f"{path} has no table that can be recognised: separate its columns with commas, or give --delimiter."
        )
    return Dialect(ranked[0], start)


def _filled_rows(head: str, delimiter: str) -> list[Row]:
    filled = (row for row in tokenize(head, delimiter) if any(cell.strip(' \t,;|"') for cell in row.cells))
    return list(islice(filled, HEAD_ROWS))


def from_line(data: bytes, number: int) -> bytes:
    """The data from this line on."""
    parts = data.split(b"\n", number - 1)
    return parts[-1] if len(parts) == number else b""


def regular_cells(body: bytes, delimiter: str, width: int) -> pd.DataFrame | None:
    """What `tokenize` gives, many times faster, for a text in which every line is one row, blank or a comment.

    Args:
        body: the lines after the header.
        delimiter: one character, or `SPACES`.
        width: the number of columns.

    Returns:
        A row of text for each line, or None if the text is not that regular.
    """
    if any(marker in body for marker in (b"#", b"%", b"/")):
        body = _COMMENT_LINE.sub(partial(_blank_if_comment, delimiter, width), b"\n" + body)[1:]
    quoted = b'"' in body
    if quoted and not _plainly_quoted(body, delimiter):  # then the lines just blanked may have been inside cells
        return None
    cells = _by_arrow(body, delimiter, width)
    if delimiter == SPACES and not quoted and (cells is None or b"\t" in body or (cells == "").any(axis=None)):
        return _by_arrow(_single_spaced(body), delimiter, width)
    if cells is None and not quoted:  # some writers leave off the blank cells at the end of a row
        mark = delimiter.encode()
        padded = (line + mark * (width - 1 - line.count(mark)) for line in body.split(b"\n"))
        return _by_arrow(b"\n".join(padded), delimiter, width)
    return cells


def _blank_if_comment(delimiter: str, width: int, line: re.Match[bytes]) -> bytes:
    row = next(tokenize(line[1].decode(), delimiter))
    return b"\n" if row.is_comment(width) and (row.remark or not row.unclosed) else line[0]


def _by_arrow(body: bytes, delimiter: str, width: int) -> pd.DataFrame | None:
    names = [str(k) for k in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pyarrow.py_buffer(body),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.large_string())),
        )
    except pyarrow.ArrowInvalid:
        return None
    return table.to_pandas().set_axis(range(width), axis=1)


def _single_spaced(body: bytes) -> bytes:
    body = body.replace(b"\t", b" ")
    while b"  " in body:
        body = body.replace(b"  ", b" ")
    return body.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")


def _plainly_quoted(body: bytes, delimiter: str) -> bool:
    """Whether each quotation mark belongs to a whole quoted cell within one line."""
    stop = rf"\x{ord(delimiter):02x}"
    plain = r'[^"\n \t]+' if delimiter == SPACES else rf'[^"\n{stop}]*'
    cell = rf'(?:"(?:[^"\n]|"")*"|{plain})'
    line = rf"(?:{cell}(?:{stop}{cell})*)?"
    whole = pyarrow.array([body], pyarrow.large_binary())
    return bool(pyarrow.compute.match_substring_regex(whole, rf"\A(?:{line}\n)*{line}\z")[0].as_py())
