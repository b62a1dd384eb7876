"""Fitted state to JSON and arrays, and back. Only the types listed here and in the schema can be rebuilt."""

import datetime
import uuid
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch

from gpgraph.errors import InputError
from gpgraph.graphs import Graph
from gpgraph.persistence import modules
from gpgraph.persistence.schema import RECORD_OF, RECORDS

_COLLECTIONS: dict[str, type[list] | type[tuple] | type[frozenset]] = {
    "list": list,
    "tuple": tuple,
    "frozenset": frozenset,
}
# For each tag: the type, and the functions to and from text. A subclass must come before its base.
_AS_TEXT: dict[str, tuple[type, Callable[..., str], Callable[[str], object]]] = {
    "timedelta": (datetime.timedelta, lambda value: pd.Timedelta(value).isoformat(), pd.Timedelta),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "decimal": (Decimal, str, Decimal),
}


class Encoder:
    """A value becomes itself if JSON has it, and otherwise `[tag, *parts]`."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self._shared: dict[int, tuple[int, object]] = {}

    def encode(self, value: object) -> object:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        is_stored_once = isinstance(value, Graph | torch.nn.Module) or type(value) in RECORD_OF
        if is_stored_once:  # and referred to by number after that
            if id(value) in self._shared:
                return ["shared", self._shared[id(value)][0]]
            number = len(self._shared)
            self._shared[id(value)] = (number, value)
            return ["shared", number, self._tagged(value)]
        return self._tagged(value)

    def _tagged(self, value: object) -> list[object]:
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            key = str(len(self.arrays))
            self.arrays[key] = np.array(value, order="C")
            return ["array", key]
        tag, *parts = _parts(value)
        return [tag, *map(self.encode, parts)]


def _parts(value: Any) -> tuple[object, ...]:
    """A tag, and the simpler values from which `Decoder` rebuilds this one."""
    if type(value) in RECORD_OF:
        record = RECORD_OF[type(value)]
        return "record", record.saved_as, record.read(value)
    if isinstance(value, dict):
        return "dict", list(value), list(value.values())
    if isinstance(value, torch.Tensor):
        return "tensor", value.detach().cpu().numpy()
    if isinstance(value, np.ndarray):
        return "objects", value.ravel().tolist() if value.dtype.kind not in "mM" else list(pd.Index(value)), value.shape
    if isinstance(value, Graph):
        return "graph", value.weights, value.nodes, value.directed
    if isinstance(value, torch.nn.Module):
        return "module", *modules.describe(value)
    if sp.issparse(value):
        matrix = sp.csr_array(value)
        return "sparse", matrix.data, matrix.indices, matrix.indptr, matrix.shape
    if isinstance(value, pd.MultiIndex):
        return "multi-index", [value.get_level_values(level) for level in range(value.nlevels)]
    if isinstance(value, pd.Index):
        numeric = isinstance(value.dtype, np.dtype) and value.dtype.kind in "biuf"
        return "index", value.to_numpy() if numeric else value.tolist(), value.name
    if isinstance(value, pd.Series):
        return "series", pd.Index(value, name=value.name), value.index
    if isinstance(value, pd.DataFrame):
        is_plain = all(dtype == np.float64 for dtype in value.dtypes)
        cells = value.to_numpy(float) if is_plain else [pd.Index(column) for _, column in value.items()]
        return "frame", cells, value.index, value.columns
    if isinstance(value, datetime.datetime):
        return "timestamp", value.isoformat(), getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)
    if isinstance(value, pd.Period):
        return "period", str(value), value.freqstr
    for tag, (kind, to_text, _) in _AS_TEXT.items():
        if isinstance(value, kind):
            return tag, to_text(value)
    for tag, collection in _COLLECTIONS.items():
        if isinstance(value, collection):
            return tag, *value
    raise InputError(
        f"A {type(value).__name__} cannot be saved without storing code: use text, numbers, dates or tuples as labels "
        "and built-in kernels, or use pickle."
    )


class Decoder:
    """The inverse of `Encoder`, given its arrays."""

    def __init__(self, arrays: dict[str, np.ndarray]) -> None:
        self._arrays = arrays
        self._shared: dict[int, object] = {}

    def decode(self, value: object) -> Any:
        if not isinstance(value, list):
            return value
        tag = value[0]
        parts = [self.decode(part) for part in value[1:]]
        if tag == "array":
            return self._arrays[parts[0]].copy()
        if tag == "shared":
            return self._shared.setdefault(*parts) if len(parts) == 2 else self._shared[parts[0]]
        if tag in _COLLECTIONS:
            return _COLLECTIONS[tag](parts)
        return _AS_TEXT[tag][2](*parts) if tag in _AS_TEXT else _BUILDERS[tag](*parts)


def _frame(values: np.ndarray | list[pd.Index], index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    contents = dict(enumerate(values)) if isinstance(values, list) else values
    return pd.DataFrame(contents, index=index).set_axis(columns, axis=1)


_BUILDERS: dict[str, Callable[..., object]] = {
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "tensor": lambda array: torch.from_numpy(array).clone(),
    "objects": lambda items, shape: np.fromiter(items, object, len(items)).reshape(shape),
    "graph": lambda weights, nodes, directed: Graph(weights, nodes, directed=directed),
    "record": lambda name, contents: RECORDS[name].kind(**RECORDS[name].by_attribute(contents)),
    "module": modules.rebuild,
    "sparse": lambda data, indices, indptr, shape: _checked(sp.csr_array((data, indices, indptr), shape=shape)),
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "multi-index": pd.MultiIndex.from_arrays,
    "series": lambda values, index: pd.Series(values, index, name=values.name),
    "frame": _frame,
    "timestamp": lambda text, zone: pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text),
    "period": pd.Period,
}


def _checked(matrix: sp.csr_array) -> sp.csr_array:
    matrix.check_format(full_check=True)  # SciPy's compiled code trusts the indices
    return matrix
