"""Matrix Market (Boisvert, Pozo and Remington, 1996), in its coordinate and array forms."""

import re

import numpy as np
import pandas as pd
import pyarrow

from gpgraph.errors import InputError
from gpgraph.io.edges import EdgeList, from_entries
from gpgraph.io.formats.delimited import SPACES, regular_cells
from gpgraph.io.matching import Standing, row_numbers
from gpgraph.io.text import FileOptions

MOST_NODES = 50_000_000
_BANNER = re.compile(
    rb"\s*%%?MatrixMarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|pattern|complex)\s+"
    rb"(general|symmetric|hermitian|skew-symmetric)[^\n]*",
    re.IGNORECASE,
)
_SIZES = re.compile(rb"(?:\s*+%[^\n]*+)*+\s*(\d{1,18})[ \t]+(\d{1,18})(?:[ \t]+(\d{1,18}))?[ \t]*(?:\n|$)")
_FORTRAN_EXPONENT = bytes.maketrans(b"Dd", b"Ee")


def _numbers(body: bytes, width: int, path: object) -> np.ndarray:
    """The (lines, width) numbers after the sizes."""
    body = body.translate(_FORTRAN_EXPONENT).strip()
    cells = regular_cells(body, SPACES, width) if body else pd.DataFrame(columns=range(width), dtype=str)
    try:
        if cells is not None:
            blank = cells[0] == ""
            cells = cells[~blank] if blank.any() else cells
            columns = [pyarrow.array(cells[k], pyarrow.large_string()).cast(pyarrow.float64()) for k in range(width)]
            return np.column_stack([np.asarray(column) for column in columns])
    except pyarrow.ArrowInvalid:
        pass
    raise InputError(f"{path} is not a valid Matrix Market file: each entry must be a line of {width} numbers.")


def read_matrix_market(data: bytes, path: object, options: FileOptions) -> EdgeList:
    """The entries of a square matrix.

    Args:
        data: the file's text, as UTF-8.
        path: for messages.
        options: what the user has said about it.

    Returns:
        Its edges, between nodes numbered from 0, or from 1 if the other file's ids say so.
    """
    banner = _BANNER.match(data)
    sizes = _SIZES.match(data, banner.end() if banner else 0)
    if banner is None or sizes is None:
        raise InputError(f"{path} is not a valid Matrix Market file: it needs a %%MatrixMarket line, then its sizes.")
    form, field, symmetry = (word.decode().lower() for word in banner.groups())
    size, columns, declared = (int(number or 0) for number in sizes.groups())
    if max(size, columns) > MOST_NODES:
        raise InputError(f"{path} declares {max(size, columns):,} nodes, over the limit of {MOST_NODES:,}.")
    if size != columns or field == "complex" or symmetry == "skew-symmetric":
        raise InputError(
            f"{path} is a {size} by {columns} {field} {symmetry} matrix: a graph needs a square one of weights that "
            "are real and not negative."
        )
    if form == "array":
        declared = size * size if symmetry == "general" else size * (size + 1) // 2
        width = 1
    else:
        width = 2 if field == "pattern" else 3  # a row, a column and perhaps an entry
    numbers = _numbers(data[sizes.end() :], width, path)
    if len(numbers) != declared:
        raise InputError(f"{path} declares {declared:,} entries and has {len(numbers):,}: export it again.")
    if form == "array":  # column by column, and for a symmetric matrix from the diagonal down
        cols, rows = np.divmod(np.arange(declared), size) if symmetry == "general" else np.triu_indices(size)
        numbers = np.column_stack([rows + 1, cols + 1, numbers])[numbers[:, 0] != 0]
    places = numbers[:, :2]
    if not ((places >= 1) & (places <= size) & (places == np.floor(places))).all():
        raise InputError(f"{path} has an entry outside its rows and columns, which count from 1 to {size:,}.")
    rows, cols = places.T.astype(np.int64) - 1
    entries = numbers[:, 2] if numbers.shape[1] > 2 else None
    if symmetry != "general":  # only one triangle is stored
        rows, cols = np.hstack([[rows, cols], [cols, rows]])
        entries = None if entries is None else np.tile(entries, 2)
    return from_entries(path, options, row_numbers(size, Standing.NAMED), rows, cols, entries)
