"""Telling whether labelled values may be matched to nodes by position."""

import warnings

import pandas as pd

from gpgraph.errors import GPGraphWarning, InputError


def is_shuffled(index: pd.Index, other: pd.Index) -> bool:
    """Whether two indexes hold the same labels in different orders."""
    return len(index) == len(other) and not index.equals(other) and index.isin(other).all() and other.isin(index).all()


def holds_node_labels(index: pd.Index) -> bool:
    """Whether an index surely holds labels. Integers could be row numbers, unless the index's name says otherwise."""
    return index.name in ("node", "edge") or index.dtype.kind not in "iu"


def check_order(name: str, values: object, nodes: pd.Index, X: object = None) -> None:
    """Refuse, or warn of, values whose index says that matching them by position is wrong.

    Args:
        name: what to call the values in a message.
        values: anything; only a Series or a DataFrame has an index to check.
        nodes: the node of each row of X.
        X: as the caller gave it, for its own index.
    """
    if not isinstance(values, pd.Series | pd.DataFrame):
        return
    index = values.index
    rows = X.index if isinstance(X, pd.Series | pd.DataFrame) else None
    if rows is not None and index.equals(rows):
        return
    if is_shuffled(index, nodes):
        message = f"{name} is indexed by the same nodes as X but in another order: pass {name}.loc[nodes]"
        if holds_node_labels(index):
            raise InputError(f"{message}.")
    elif rows is not None and is_shuffled(index, rows):
        message = f"{name} has the same index as X but in another order: pass {name}.loc[X.index]"
    else:
        return
    warnings.warn(f"{message}, or {name}.to_numpy() if matching by position is right.", GPGraphWarning, stacklevel=5)
