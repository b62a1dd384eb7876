"""A saved model: one safetensors file with arrays, a JSON manifest and a checksum. Loading runs no stored code."""

import hashlib
import inspect
import json
import os
from pathlib import Path

import numpy as np
import safetensors
import safetensors.numpy

from gpgraph._atomic import replacing
from gpgraph.errors import InputError
from gpgraph.estimators.estimator import Estimator, with_gradients
from gpgraph.persistence import format1
from gpgraph.persistence.codec import Decoder, Encoder
from gpgraph.persistence.format1.common import State
from gpgraph.persistence.schema import RECORD_OF, RECORDS

VERSION = 2


def _checksum(arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for key, array in sorted(arrays.items()):
        digest.update(f"{key} {array.dtype} {array.shape}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


def save(estimator: Estimator, path: str | os.PathLike[str]) -> None:
    """Write the estimator's arguments, and whatever else its entry in the schema lists."""
    fit = estimator._fitted
    record = RECORD_OF.get(type(estimator))
    if record is None:
        name = type(estimator).__name__
        raise InputError(f"Only gpgraph's own estimators can be saved, not a {name}: use pickle for a subclass.")
    arguments = estimator.get_params(deep=False) | {"graph": fit.graph}
    if isinstance(arguments.get("random_state"), np.random.RandomState | np.random.Generator):
        arguments["random_state"] = fit.seed
    encoder = Encoder()
    manifest = {
        "estimator": record.saved_as,
        "arguments": encoder.encode(arguments),
        "contents": encoder.encode(record.read(estimator)),
    }
    arrays = encoder.arrays | {"manifest": np.frombuffer(json.dumps(manifest).encode(), dtype=np.uint8)}
    metadata = {"format": "gpgraph", "version": str(VERSION), "sha256": _checksum(arrays)}
    with replacing(path) as scratch:
        scratch.write_bytes(safetensors.numpy.save(arrays, metadata))


def load(path: str | os.PathLike[str]) -> Estimator:
    """Open a file written by any estimator's `save`, or by `--save`, in this or an earlier release.

    Args:
        path: the file.

    Returns:
        The fitted estimator.

    Raises:
        InputError: if the file is damaged, or was written by a later release.
    """
    Path(path).open("rb").close()  # for the usual error if it is missing or unreadable
    damaged = InputError(f"{path} is damaged or is not a saved gpgraph model: restore it, or fit and save it again.")
    try:
        with safetensors.safe_open(os.fspath(path), "numpy") as file:
            metadata = file.metadata() or {}
            names = file.keys()
            arrays = {key: file.get_tensor(key) for key in names}
    except (safetensors.SafetensorError, TypeError, ValueError, OSError):
        raise damaged from None
    if metadata.get("format") != "gpgraph" or not metadata.get("version", "").isdecimal():
        raise damaged
    version = int(metadata["version"])
    if version > VERSION:
        raise InputError(f"{path} has format version {version}, newer than this gpgraph's {VERSION}: upgrade gpgraph.")
    if metadata.get("sha256") != _checksum(arrays):
        raise damaged
    try:
        with with_gradients():  # a tensor made under inference_mode could never be fitted further
            return _rebuild(json.loads(arrays["manifest"].tobytes()), Decoder(arrays), version)
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise damaged from error


def _rebuild(manifest: State, decoder: Decoder, version: int) -> Estimator:
    record = RECORDS[manifest["estimator"]]
    if version == 1:
        estimator = record.kind(None)
        restore_pickled(estimator, {key: decoder.decode(value) for key, value in manifest["state"].items()})
        return estimator
    estimator = record.kind(**decoder.decode(manifest["arguments"]))
    for attribute, value in record.by_attribute(decoder.decode(manifest["contents"])).items():
        setattr(estimator, attribute, value)
    return estimator


def restore_pickled(estimator: Estimator, state: State) -> None:
    """Fill a blank estimator from its attributes. Arguments that have been added since then get their defaults."""
    for name, argument in inspect.signature(type(estimator).__init__).parameters.items():
        if argument.default is not argument.empty:
            setattr(estimator, name, argument.default)
    is_format_1 = "graph_" in state
    for name, value in state.items():
        if not (is_format_1 and format1.is_fitted_state(estimator, name)):
            setattr(estimator, name, value)
    if is_format_1:
        format1.upgrade(estimator, state)
