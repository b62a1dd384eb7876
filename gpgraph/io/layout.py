"""Where the table is in a text: its delimiter, its first row, and which lines are comments."""

import csv
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from gpgraph.errors import InputError

SPACES = " "
_DELIMITERS = ("\t", ";", ",", "|", SPACES)
_NAMED = {"tab": "\t", "\\t": "\t", "space": SPACES, "comma": ",", "semicolon": ";"}
_COMMENT = re.compile(r"[ \t]*(#|%|//)")


def simplified(name: object) -> str:
    """A column's name with case, spaces and punctuation removed."""
    return re.sub(r"[\W_]+", "", str(name).casefold())


def split(line: str, delimiter: str) -> list[str]:
    line = line.strip().replace("\t", " ") if delimiter == SPACES else line
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


def is_comment(line: str, delimiter: str, width: int) -> bool:
    """`# a remark` is one. `#python,#java` is not, if it has as many cells as the table."""
    marker = _COMMENT.match(line)
    return marker is not None and (line[marker.end() :][:1] in " \t#" or len(split(line, delimiter)) != width)


@dataclass
class Layout:
    delimiter: str
    start: int  # the number of lines before the first row
    first: list[str]
    named: bool  # whether the first row is certainly a header


def find_layout(lines: list[str], path: object, delimiter: str | None, is_header: Callable[[set[str]], bool]) -> Layout:
    """`is_header` recognises the header by its simplified names. Failing that, the first full row starts the table."""
    if delimiter is None and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0] if lines else "")):
        delimiter = declared[1]
    delimiter = _NAMED.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\n\r'):
        raise InputError(f"--delimiter must be one character, or tab or space, not {delimiter!r}.")
    filled = [(k, line) for k, line in enumerate(lines) if line.strip(' \t,;|"') and not re.match('"?sep=', line)]
    body = [line for _, line in filled if not _COMMENT.match(line)] or [line for _, line in filled]
    if not body:
        raise InputError(f"{path} is empty: it needs a row of column names and rows of data.")
    shapes = {each: _shape(body, each) for each in ([delimiter] if delimiter else _DELIMITERS)}
    # Text is full of spaces, so they are the delimiter only if nothing else comes close.
    ranked = sorted(shapes, key=lambda each: -min(shapes[each][1], 0.7 if each != SPACES else 0.45))
    for each in ranked:
        for k, line in filled[:40]:
            marker = _COMMENT.match(line)
            cells = split(line[marker.end() :] if marker else line, each)
            fits = len(cells) == shapes[each][0] or (
                not marker and len(cells) > 1 and (each != SPACES or len(body) == 1)
            )
            if marker and body is not filled and any(is_header(set(map(simplified, split(b, each)))) for b in body[:5]):
                continue
            if (
                fits
                and (each == ranked[0] or shapes[each][1] > 0.4 or len(body) == 1)
                and is_header(set(map(simplified, cells)))
            ):
                return Layout(each, k, cells, True)
    delimiter = ranked[0]
    width = shapes[delimiter][0]
    for k, line in filled:
        cells = split(line, delimiter)
        title = width > 1 and (
            not any(cells[1:]) or (len(cells) < width - 1) or (delimiter == SPACES and len(cells) != width)
        )
        if not (title or is_comment(line, delimiter, width)):
            return Layout(delimiter, k, cells, False)
    raise InputError(
        f"{path} has no table that can be recognised: separate its columns with commas, or give --delimiter."
    )


def _shape(lines: list[str], delimiter: str) -> tuple[int, float]:
    """The usual number of cells, and the share of lines that have it."""
    counts = Counter(len(split(line, delimiter)) for line in lines)
    width = max(counts, key=lambda count: (counts[count] * (count > 1), count))
    return width, counts[width] / len(lines) * (width > 1)
