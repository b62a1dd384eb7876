"""The training data of a model for nodes, checked and turned into numbers."""

import re
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from gpgraph._typing import Nodes, Numbers
from gpgraph.data.covariates import CovariateEncoder
from gpgraph.data.locations import Domain, Points, locate, with_features
from gpgraph.data.vectors import vector
from gpgraph.errors import InputError, listing
from gpgraph.graphs.alignment import check_order
from gpgraph.graphs.sources import as_labels, to_numpy

_LIMIT = re.compile(r"\s*(?:<=?|≤)\s*(.+)")


def row_values(name: str, values: Numbers, X: Nodes, labels: pd.Index, least: float | None = None) -> np.ndarray:
    """One number for each row of `X`, whose points have these `labels`."""
    check_order(name, values, labels, X)
    if "fraction" in labels.names and isinstance(values, pd.Series) and not _share_index(values, X):
        check_order(name, values.set_axis(as_labels(values.index)), labels.get_level_values("edge"))
    return vector(name, values, labels, least)


def _share_index(values: pd.Series, X: Nodes) -> bool:
    return isinstance(X, pd.Series | pd.DataFrame) and values.index.equals(X.index)


@dataclass(frozen=True, eq=False)
class Measurements:
    """What is known about how each reading is taken. Each field is (readings,), or None.

    Attributes:
        noise_std: its standard error, in its own units.
        exposure: the population or time at risk, which multiplies the rate of a count.
        below_limit: whether it is only a detection limit, which the true reading lies below.
    """

    noise_std: np.ndarray | None = None
    exposure: np.ndarray | None = None
    below_limit: np.ndarray | None = None

    @classmethod
    def read(cls, X: Nodes, labels: pd.Index, **given: "Numbers | None") -> "Measurements":
        """Check the fields `given` for the rows of `X`, which have these `labels`. One number stands for every row."""
        known = {name: values for name, values in given.items() if values is not None}
        columns = {name: row_values(name, values, X, labels, least=0.0) for name, values in known.items()}
        if "below_limit" in columns:
            if not np.isin(columns["below_limit"], (0, 1)).all():
                raise InputError("below_limit must be True or False for each reading: give the limit itself as y.")
            columns["below_limit"] = columns["below_limit"] > 0
        return cls(**columns)

    def __getitem__(self, part: np.ndarray | slice) -> "Measurements":
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        return Measurements(**{name: values[part] for name, values in columns.items() if values is not None})


@dataclass(frozen=True, eq=False)
class Readings:
    """The training data.

    Attributes:
        points: where the n readings were taken.
        encoder: made the points' covariates, and makes those of later points.
        y: (n,) the readings.
        measurements: how each was taken.
    """

    points: Points
    encoder: CovariateEncoder
    y: np.ndarray
    measurements: Measurements

    @classmethod
    def read(
        cls,
        graph: Domain,
        X: Nodes,
        y: Numbers,
        features: pd.DataFrame | None = None,
        allow_gaps: bool = False,
        **measured: "Numbers | None",
    ) -> "Readings":
        """Check the arguments of `fit`. A count whose exposure is 0 says nothing, and is left out.

        Args:
            graph: the graph or network.
            X: n nodes or places, perhaps with covariates.
            y: n readings.
            features: covariates for all nodes, in the graph's order.
            allow_gaps: whether covariates may be missing.
            **measured: the fields of `Measurements`.
        """
        points, table = locate(graph, X)
        values = row_values("y", y, X, points.labels)
        measurements = Measurements.read(X, points.labels, **measured)
        kept = _at_risk(values, measurements.exposure, points.labels)
        table = with_features(table, features, points)[kept]
        points, encoder = learn_covariates(points[kept], table, allow_gaps)
        return cls(points, encoder, values[kept], measurements[kept])


def split_limits(y: Numbers, below_limit: "Numbers | None") -> tuple[Numbers, "Numbers | None"]:
    """`y` with each text such as "<0.5" replaced by its limit, and the mask of limits, which may be None."""
    if to_numpy(y).dtype.kind not in "OUT":
        return y, below_limit
    cells = np.array(y, dtype=object)
    matches = [_LIMIT.fullmatch(cell) if isinstance(cell, str) else None for cell in cells.flat]
    is_limit = np.array([match is not None for match in matches], dtype=bool)
    if not is_limit.any():
        return y, below_limit
    if below_limit is not None:
        raise InputError("y marks limits with '<', and so does below_limit: use one of the two.")
    cells.flat[is_limit] = [match[1] for match in matches if match is not None]
    return (pd.DataFrame(cells, y.index) if isinstance(y, pd.DataFrame | pd.Series) else cells), is_limit


def learn_covariates(points: Points, table: pd.DataFrame, allow_gaps: bool = False) -> tuple[Points, CovariateEncoder]:
    """The training points with their covariates, and the encoder for later ones."""
    encoder = CovariateEncoder.learn(table, points.labels, allow_gaps)
    return replace(points, covariates=encoder.encode(table, points.labels)), encoder


def _at_risk(y: np.ndarray, exposure: np.ndarray | None, labels: pd.Index) -> np.ndarray:
    """(n,) whether each reading's exposure is above 0. A count above 0 with none is refused."""
    if exposure is None:
        return np.ones(len(y), dtype=bool)
    impossible = (exposure == 0) & (y != 0)
    if impossible.any():
        raise InputError(
            f"exposure is 0 at {listing(labels[impossible], 1)}, but its count is {y[impossible][0]:g}: "
            "give an exposure above 0, or leave that row out."
        )
    if not exposure.any():
        raise InputError("Every exposure is 0, so the counts say nothing: give at least one above 0.")
    return exposure > 0
