"""Labels and tables become numbers here, once."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from gpgraph.errors import LARGEST, GPGraphWarning, InputError, listing
from gpgraph.estimators.base import location_and_scale
from gpgraph.graphs import Graph
from gpgraph.graphs.sources import as_numbers, to_numpy

Encoding = dict[Any, dict[str, Any]]


def split_nodes(graph: Graph, X: Any) -> tuple[np.ndarray, pd.DataFrame]:
    """Row numbers and covariates, from node labels or a DataFrame with a `node` column. None means every node."""
    if isinstance(X, pd.DataFrame):
        X = X.reset_index() if "node" not in X and X.index.name == "node" else X
        if X.columns.has_duplicates or "node" not in X:
            raise InputError(f"X needs one column called 'node', and no repeated columns; it has {listing(X, 12)}.")
        rows, covariates = graph.positions(X["node"]), X.drop(columns="node")
    else:
        if hasattr(X, "detach") and X.is_floating_point() and not graph.nodes.equals(pd.RangeIndex(len(graph))):
            raise InputError("Estimators take node labels, not the tensor from graph.index: pass the labels.")
        rows = np.arange(len(graph)) if X is None else graph.positions(X)
        covariates = pd.DataFrame(index=range(len(rows)))
    if not len(rows):
        raise InputError("X has no rows: give at least one node.")
    return rows, covariates


def check_order(name: str, values: Any, nodes: pd.Index) -> None:
    """Values are matched to nodes by position, which a Series indexed by those nodes in another order does not mean."""
    index = values.index if isinstance(values, pd.Series | pd.DataFrame) else None
    if index is None or len(index) != len(nodes) or index.equals(nodes) or not index.isin(nodes).all():
        return
    message = f"{name} is indexed by the same nodes as X but in another order: pass {name}.loc[nodes]"
    if index.name == "node" or index.dtype.kind not in "iu":
        raise InputError(f"{message}.")
    if len(index) > 4 and index.max() >= len(index) and nodes.isin(index).all():  # it may only hold row numbers
        warnings.warn(f"{message}, unless matching by position is right.", GPGraphWarning, stacklevel=5)


def vector(name: str, values: Any, nodes: pd.Index, least: float | None = None, strict: bool = False) -> np.ndarray:
    """One finite number per entry of `nodes`, as a copy. With a `least` value, a single number is repeated."""
    check_order(name, values, nodes)
    given = to_numpy(values)
    given = np.repeat(given, len(nodes)) if given.ndim == 0 and least is not None else np.atleast_1d(given)
    if given.shape not in ((len(nodes),), (len(nodes), 1)):
        raise InputError(f"{name} must hold one real number for each of the {len(nodes)} nodes, not {given.shape}.")
    if given.dtype.kind in "cmM":
        raise InputError(f"{name} must hold real numbers: convert dates or durations to a count, such as of days.")
    numbers = as_numbers(given.ravel())
    bad = ~(np.abs(numbers) < LARGEST)
    if least is not None:
        bad |= numbers <= least if strict else numbers < least
    if bad.any():
        k, limit = np.argmax(bad), "" if least is None else f" {'above' if strict else 'of at least'} {least:g}"
        raise InputError(
            f"{name} is {listing([given.ravel()[k]])} at node {listing([nodes[k]])}: "
            f"give a finite number{limit}, smaller than {LARGEST:g}, or leave that row out."
        )
    return numbers


def learn_encoding(covariates: pd.DataFrame, nodes: pd.Index) -> Encoding:
    """How each column becomes standardised numbers: by mean and scale, or as indicators of its levels."""
    encoding: Encoding = {}
    for name, column in covariates.infer_objects().items():
        if column.dtype.kind in "biufcmM" or _mostly_numbers(column):
            centre, scale = location_and_scale(vector(f"The covariate {name!r}", column.array, nodes))
            encoding[name] = {"centre": centre, "scale": scale}
        else:
            encoding[name] = {"levels": sorted(column.dropna().unique().tolist(), key=str)}
    return encoding


def _mostly_numbers(column: pd.Series) -> bool:
    """So that a numeric column with a typing error is refused, not taken for categories."""
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return not categorical and pd.to_numeric(column.dropna(), errors="coerce").notna().mean() > 0.5


def encode(encoding: Encoding, covariates: pd.DataFrame, nodes: pd.Index) -> np.ndarray:
    """(rows, features). A categorical column's first level is the baseline."""
    if set(encoding) != set(covariates.columns):
        raise InputError(
            f"The model was fitted with the covariates [{listing(encoding, 12)}] but X has "
            f"[{listing(covariates.columns, 12)}]: pass a DataFrame with the same ones."
        )
    columns = [np.empty((len(nodes), 0))]
    for name, rule in encoding.items():
        if "levels" not in rule:
            columns.append(
                (vector(f"The covariate {name!r}", covariates[name].array, nodes) - rule["centre"]) / rule["scale"]
            )
            continue
        codes = pd.Index(rule["levels"]).get_indexer(covariates[name])
        if (codes < 0).any():
            k = np.argmax(codes < 0)
            raise InputError(
                f"The covariate {name!r} is {listing([covariates[name].iloc[k]])} at node {listing([nodes[k]])}, "
                f"which no reading has: use one of {listing(rule['levels'])}."
            )
        columns.append(codes[:, None] == np.arange(1, len(rule["levels"])))
    return np.column_stack(columns)


def feature_names(encoding: Encoding) -> list[str]:
    return [
        label
        for name, rule in encoding.items()
        for label in ([f"{name}={level}" for level in rule["levels"][1:]] if "levels" in rule else [str(name)])
    ]


def categories(encoding: Encoding, features: np.ndarray) -> dict[str, np.ndarray]:
    """Masks of the encoded rows at each level of a categorical covariate, or of a numeric one with two values."""
    masks: dict[str, np.ndarray] = {}
    columns = iter(features.T)
    for name, rule in encoding.items():
        if "levels" in rule:
            codes = sum((k * next(columns) for k in range(1, len(rule["levels"]))), np.zeros(len(features)))
            masks |= {f"{name}={level}": codes == k for k, level in enumerate(rule["levels"])}
        elif len(values := np.unique(column := next(columns))) == 2:
            masks |= {f"{name}={round(rule['centre'] + v * rule['scale'], 9) + 0:g}": column == v for v in values}
    return masks


def independent_columns(basis: np.ndarray, names: list[str]) -> np.ndarray:
    """The columns of a trend that the readings can tell apart, earlier ones first."""
    if 1 < basis.shape[1] >= len(basis):
        raise InputError(f"{basis.shape[1] - 1} covariates need more than {len(basis)} readings: use fewer covariates.")
    span, kept = np.empty((len(basis), 0)), []
    for k, column in enumerate(basis.T):
        rest = column - span @ (span.T @ column)
        if (size := np.linalg.norm(rest)) > 1e-6 * np.sqrt(len(basis)):
            span = np.column_stack([span, rest / size])
            kept.append(k)
    if dropped := [name for k, name in enumerate(names) if k not in kept]:
        warnings.warn(
            f"Left out of the trend, being constant or a mix of other covariates at the readings: {listing(dropped)}.",
            GPGraphWarning,
            stacklevel=5,
        )
    return np.array(kept, dtype=np.int64)
