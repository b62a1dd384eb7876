"""Evidence about the code page of one file, from a job's other files."""

import html
import warnings
from collections.abc import Iterable
from pathlib import Path

from gpgraph.errors import InputError
from gpgraph.io import text
from gpgraph.io.formats import GEOPACKAGE, PARQUET, SHAPEFILE, ZIP
from gpgraph.io.table import read_table
from gpgraph.io.text import FileOptions, Hints

_SAMPLE_BYTES = 2**20


def gather_hints(paths: Iterable[object], spelled: Iterable[str], layer: str | None = None) -> Hints:
    """Collect the words whose spelling is certain, and samples of the files whose spelling is not.

    Args:
        paths: the job's files. Those that cannot be read are passed over, and refused when their turn comes.
        spelled: other text that is certain, such as flags and a saved model's labels.
        layer: the layer to read in a GIS file.
    """
    certain = list(spelled)
    legacy = b""
    for path in paths:
        if not Path(str(path)).is_file():  # a pipe can be read only once
            continue
        try:
            data = text.read_bytes(path)
            if data.startswith((ZIP, PARQUET, GEOPACKAGE, SHAPEFILE)):
                certain += _cells(path, data, layer)
            elif b"\0" in data[: text.SNIFFED_BYTES]:
                certain.append(data.decode(text.wide_encoding(data) or "ascii", "ignore"))
            else:
                certain.append(html.unescape(data.decode()))  # GML and GraphML may spell letters as &#1052;
        except UnicodeError:  # the sample ends with a whole line, so that no character is cut in two
            legacy += data[:_SAMPLE_BYTES] + data[_SAMPLE_BYTES:].partition(b"\n")[0] + b"\n"
        except (InputError, ValueError):
            continue
    return Hints(frozenset(text.words_of("\n".join(certain))), legacy.strip())


def _cells(path: object, data: bytes, layer: str | None) -> list[str]:
    """The names and the text cells of a table in a binary format, which states its own encoding."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the job reads this file again, and gives its notes then
        table = read_table(path, FileOptions(layer=layer), lambda names: False, data=data)
    return [*table.cells, *(cell for cell in table.cells.to_numpy(object).ravel() if isinstance(cell, str))]
