"""The saved-model format: one safetensors file that holds arrays and a JSON manifest. Loading runs no stored code.

The manifest records an estimator's attributes by name. Renaming or reinterpreting one therefore needs a new `VERSION`
and a step in `_MIGRATIONS`.
"""

import hashlib
import json
import os
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from gpgraph._atomic import replacing
from gpgraph.errors import InputError
from gpgraph.estimators.codec import Decoder, Encoder

VERSION = 1
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}  # from each old version to the next
_ESTIMATORS = {
    "GraphGPRegressor": "regressor",
    "GraphGPClassifier": "classifier",
    "KernelGraphRegressor": "panel",
    "VariogramKriging": "variogram",
    "GraphSmoother": "smoother",
    **dict.fromkeys(("KernelRidgeRegressor", "MultiKernelRegressor", "SemiParametricRegressor"), "reconstruction"),
    **dict.fromkeys(("KernelKalmanFilter", "KrigedKalmanFilter", "MultiKernelKalmanFilter"), "filters"),
}


def _class(name: str) -> Any:
    return getattr(import_module(f"gpgraph.estimators.{_ESTIMATORS[name]}"), name)


def _checksum(arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for key, array in sorted(arrays.items()):
        digest.update(f"{key} {array.dtype} {array.shape}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


def save(estimator: Any, path: str | os.PathLike[str]) -> None:
    name = type(estimator).__name__
    if name not in _ESTIMATORS or type(estimator) is not _class(name):
        raise InputError(f"Only gpgraph's own estimators can be saved, not a {name}: use pickle for a subclass.")
    state = {key: value for key, value in estimator.__getstate__().items() if not key.startswith(estimator._FOREIGN)}
    state["graph"] = estimator.graph_
    if isinstance(state.get("random_state"), np.random.RandomState | np.random.Generator):
        state["random_state"] = estimator._seed
    encoder = Encoder()
    manifest = json.dumps({"estimator": name, "state": {key: encoder.encode(value) for key, value in state.items()}})
    arrays = encoder.arrays | {"manifest": np.frombuffer(manifest.encode(), dtype=np.uint8)}
    metadata = {"format": "gpgraph", "version": str(VERSION), "sha256": _checksum(arrays)}
    with replacing(path) as scratch:
        scratch.write_bytes(safetensors.numpy.save(arrays, metadata))


def load(path: str | os.PathLike[str]) -> Any:
    """Open a file written by any estimator's `save`, in this or an earlier release."""
    Path(path).open("rb").close()  # for the usual error if it is missing or unreadable
    damaged = InputError(f"{path} is damaged or is not a saved gpgraph model: restore it, or fit and save it again.")
    try:
        with safetensors.safe_open(os.fspath(path), "numpy") as file:
            metadata, names = file.metadata() or {}, file.keys()
            arrays = {key: file.get_tensor(key) for key in names}
    except (safetensors.SafetensorError, TypeError, ValueError, OSError):
        raise damaged from None
    if metadata.get("format") != "gpgraph" or not metadata.get("version", "").isdecimal():
        raise damaged
    if (version := int(metadata["version"])) > VERSION:
        raise InputError(f"{path} has format version {version}, newer than this gpgraph's {VERSION}: upgrade gpgraph.")
    if metadata.get("sha256") != _checksum(arrays):
        raise damaged
    try:
        manifest, decoder = json.loads(arrays["manifest"].tobytes()), Decoder(arrays)
        for step in range(version, VERSION):
            manifest = _MIGRATIONS[step](manifest)
        estimator = _class(manifest["estimator"])(None)  # so that arguments added since then have their defaults
        estimator.__dict__.update({key: decoder.decode(value) for key, value in manifest["state"].items()})
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise damaged from error
    return estimator
