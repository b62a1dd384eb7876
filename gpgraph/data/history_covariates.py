"""Covariates of a history: per time, per node or per cell, told apart by their labels."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from gpgraph.data import clock
from gpgraph.data.covariates import CovariateEncoder
from gpgraph.errors import GPGraphWarning, InputError, listing
from gpgraph.graphs import Graph

Table: TypeAlias = pd.DataFrame | pd.Series | np.ndarray
# One table, several, or a mapping from a name to a table of times by nodes or to a Series.
Covariates: TypeAlias = Table | Sequence["Covariates"] | Mapping[Hashable, Table] | None


@dataclass(frozen=True, eq=False)
class CovariateTables:
    """Covariates as given.

    Attributes:
        per_time: for each, a named Series indexed by time.
        per_node: for each, a named Series indexed by node.
        per_cell: for each name, a table of times by nodes.
    """

    per_time: tuple[pd.Series, ...] = ()
    per_node: tuple[pd.Series, ...] = ()
    per_cell: tuple[tuple[Hashable, pd.DataFrame], ...] = ()

    @classmethod
    def sort(cls, covariates: Covariates, graph: Graph, times: pd.Index) -> "CovariateTables":
        """Sort covariates into their kinds. `times` are the readings' labels, which an array's rows are given."""
        if covariates is None:
            return cls()
        if isinstance(covariates, Mapping):
            return cls._joined([cls._named(name, table, graph, times) for name, table in covariates.items()])
        if isinstance(covariates, list | tuple):
            return cls._joined([cls.sort(table, graph, times) for table in covariates])
        if not isinstance(covariates, pd.DataFrame | pd.Series | np.ndarray):
            raise InputError(
                f"covariates cannot be a {type(covariates).__name__}: give a DataFrame indexed by time, by node or by "
                "both, a dict of tables of times by nodes, or a list of those."
            )
        if isinstance(covariates, np.ndarray):
            if covariates.ndim == 3:
                return cls.sort(
                    {f"cell {k}": part for k, part in enumerate(np.moveaxis(covariates, 2, 0))}, graph, times
                )
            covariates = _labelled(covariates, times)
        frame = pd.DataFrame(covariates)
        if {"time", "node"} <= set(frame.columns):
            frame = frame.set_index(["time", "node"])
        elif "node" in frame.columns or "time" in frame.columns:
            frame = frame.set_index("node" if "node" in frame.columns else "time")
        if frame.index.has_duplicates:
            raise InputError(f"The covariates repeat {listing(frame.index[frame.index.duplicated()])}: keep one row.")
        columns = tuple(column for _, column in frame.items())
        if frame.index.nlevels == 2 and not frame.index.to_flat_index().isin(graph.nodes.to_flat_index()).any():
            has_nodes = frame.index.get_level_values(1).isin(graph.nodes).mean() > 0.5
            level = 0 if frame.index.names[0] == "node" or not has_nodes else 1
            return cls(per_cell=tuple((column.name, column.unstack(level)) for column in columns))
        if _is_per_node(frame.index, graph, times):
            return cls(per_node=columns)
        if len(graph) > 1 and not isinstance(frame.columns, pd.RangeIndex) and frame.columns.isin(graph.nodes).all():
            return cls(per_cell=(("covariate", frame),))
        return cls(per_time=columns)

    @classmethod
    def _named(cls, name: Hashable, table: Table, graph: Graph, times: pd.Index) -> "CovariateTables":
        """One entry of a dict: a table of times by nodes, or a single column."""
        if np.ndim(table) != 2:
            series = table if isinstance(table, pd.Series) else _labelled(np.asarray(table), times).iloc[:, 0]
            return cls.sort(series.rename(name), graph, times)
        if not isinstance(table, pd.DataFrame):
            if np.shape(table)[1] != len(graph):
                raise InputError(f"The covariate {name!r} needs a column for each of the {len(graph)} nodes.")
            table = _labelled(np.asarray(table), times).set_axis(graph.nodes, axis=1)
        graph.positions(table.columns)
        return cls(per_cell=((name, table),))

    @classmethod
    def _joined(cls, parts: Sequence["CovariateTables"]) -> "CovariateTables":
        joined = cls(
            per_time=tuple(each for part in parts for each in part.per_time),
            per_node=tuple(each for part in parts for each in part.per_node),
            per_cell=tuple(each for part in parts for each in part.per_cell),
        )
        names = pd.Index(joined.names, tupleize_cols=False)
        if names.has_duplicates:
            raise InputError(f"Two covariates are named {listing(names[names.duplicated()])}: rename one.")
        return joined

    @property
    def names(self) -> list[Hashable]:
        """The names of all the covariates."""
        return [each.name for each in (*self.per_time, *self.per_node)] + [name for name, _ in self.per_cell]

    def updated(self, newer: "CovariateTables") -> "CovariateTables":
        """With the rows of `newer`, which take the place of these at the same times."""
        unknown = [name for name in newer.names if name not in self.names]
        if unknown:
            raise InputError(
                f"The model was not fitted with the covariates {listing(unknown)}: "
                f"its own are [{listing(self.names, 12)}]."
            )
        fitted = {each.name: each for each in self.per_node}
        for each in newer.per_node:
            if each.name in fitted and not _agrees(each, fitted[each.name]):
                message = f"The covariate {each.name!r} is per node, so its new values are not used: fit again."
                warnings.warn(message, GPGraphWarning, stacklevel=2)
        by_time = {each.name: each for each in newer.per_time}
        by_cell = dict(newer.per_cell)
        per_time = tuple(_overlaid(each, by_time.get(each.name)) for each in self.per_time)
        per_cell = tuple((name, _overlaid(table, by_cell.get(name))) for name, table in self.per_cell)
        return CovariateTables(per_time, self.per_node, per_cell)

    def time_rows(self, times: pd.Index, required: bool) -> pd.DataFrame:
        """The covariates per time, at `times`. Unless they are `required`, absent rows are NaN."""
        return pd.DataFrame({each.name: _at(each, each.name, times, required).array for each in self.per_time}, times)

    def cell_rows(self, times: pd.Index, nodes: pd.Index, required: bool) -> pd.DataFrame:
        """The covariates per cell, with a row for each time and node in turn."""
        tables = {name: _at(table, name, times, required).reindex(columns=nodes) for name, table in self.per_cell}
        return pd.DataFrame({name: table.to_numpy().ravel() for name, table in tables.items()})

    def node_rows(self, nodes: pd.Index) -> pd.DataFrame:
        """The covariates per node, at `nodes`."""
        return pd.DataFrame({each.name: each.reindex(nodes) for each in self.per_node}, nodes)


@dataclass(frozen=True, eq=False)
class HistoryCovariates:
    """The covariates, and the encoders that standardise those that change with time. A missing value is the mean."""

    tables: CovariateTables
    time_encoder: CovariateEncoder
    cell_encoder: CovariateEncoder

    @classmethod
    def learn(cls, covariates: Covariates, graph: Graph, times: pd.Index) -> "HistoryCovariates":
        """From the covariates given to `fit`, and the times of the readings."""
        tables = CovariateTables.sort(covariates, graph, times)
        by_time = tables.time_rows(times, False)
        by_cell = tables.cell_rows(times, graph.nodes, False)
        time_encoder = CovariateEncoder.learn(by_time, times, allow_gaps=True)
        return cls(tables, time_encoder, CovariateEncoder.learn(by_cell, by_cell.index.rename("cell"), allow_gaps=True))

    def per_node(self, graph: Graph) -> np.ndarray:
        """The (nodes, encoded covariates) standardised covariates per node."""
        rows = self.tables.node_rows(graph.nodes)
        return CovariateEncoder.learn(rows, graph.nodes, allow_gaps=True).encode(rows, graph.nodes)

    def encode(self, graph: Graph, times: pd.Index, required: bool) -> tuple[np.ndarray, np.ndarray]:
        """The (times, covariates) and (times, nodes, covariates) numbers. If `required`, each time needs a row."""
        per_time = self.time_encoder.encode(self.tables.time_rows(times, required), times)
        if not self.cell_encoder:
            return per_time, np.zeros((len(times), len(graph), 0))
        rows = self.tables.cell_rows(times, graph.nodes, required)
        per_cell = self.cell_encoder.encode(rows, rows.index.rename("cell"))
        return per_time, per_cell.reshape(len(times), len(graph), -1)


def _labelled(values: np.ndarray, times: pd.Index) -> pd.DataFrame:
    if values.ndim not in (1, 2) or len(values) != len(times):
        raise InputError(
            f"An array of covariates needs a row for each of the {len(times)} times, not the shape {values.shape}: "
            "otherwise use a DataFrame indexed by time or by node."
        )
    return pd.DataFrame(values, times)


def _is_per_node(index: pd.Index, graph: Graph, times: pd.Index) -> bool:
    if index.name in ("node", "time"):
        return index.name == "node"
    nodes = bool(index.to_flat_index().isin(graph.nodes.to_flat_index()).mean() > 0.5)
    if nodes and times.isin(index).all():
        if len(index) > len(graph):
            return False
        raise InputError("The covariates' index could hold times or nodes: name it 'time' or 'node'.")
    return nodes


def _agrees(new: pd.Series, old: pd.Series) -> bool:
    """Whether every value in `new` is the one that `old` has under the same label."""
    given = new.dropna()
    return given.tolist() == old.reindex(given.index).tolist()


def _instants(index: pd.Index) -> pd.Index:
    """Dates in UTC, so that text and dates match whatever their time zones. Other labels stay as they are."""
    times = clock.as_times(index)
    if isinstance(times, pd.DatetimeIndex) and times.tz:
        return times.tz_convert("UTC")
    return index if times is None else times


def _at(table: pd.Series | pd.DataFrame, name: Hashable, times: pd.Index, required: bool) -> pd.Series | pd.DataFrame:
    """A covariate's rows at `times`. An absent row is NaN, or an error if the rows are `required`."""
    own = table.set_axis(_instants(table.index))
    if own.index.has_duplicates:
        raise InputError(
            f"The covariate {name!r} repeats {listing(table.index[own.index.duplicated()])}: keep one row."
        )
    wanted = _instants(times)
    absent = own.index.get_indexer(wanted) < 0
    if absent.any() and required:
        raise InputError(
            f"The covariate {name!r} has no row for {listing(times[absent].astype(str), 3)}: give its values at "
            "those times, with covariates=."
        )
    if absent.mean() > 0.5:
        raise InputError(
            f"The covariate {name!r} is labelled {listing(table.index.astype(str), 3)}, and has no row for most times, "
            f"such as {listing(times[absent].astype(str), 1)}: index it by the times of the readings, or by node."
        )
    return own.reindex(wanted)


def _overlaid(old: pd.Series | pd.DataFrame, new: pd.Series | pd.DataFrame | None) -> pd.Series | pd.DataFrame:
    """The rows of both, with those of `new` where both have the same time."""
    if new is None:
        return old
    old = old.set_axis(_instants(old.index))
    new = new.set_axis(_instants(new.index))
    return pd.concat([old[~old.index.isin(new.index)], new])
