"""`Predictive`: a distribution for each node, or for each time and node, with their labels."""

from typing import TypeAlias

import numpy as np
import pandas as pd

from gpgraph._typing import Numbers
from gpgraph.errors import InputError, check_range, listing
from gpgraph.graphs.alignment import check_order, holds_node_labels
from gpgraph.graphs.sources import as_labels, as_numbers, to_numpy
from gpgraph.predictive.base import Distribution

Labelled: TypeAlias = pd.Series | pd.DataFrame


class Predictive:
    """The whole predictive distribution at each node. An estimator's `predict_distribution` returns one.

    Every result is a Series indexed by node. For readings over time it is a DataFrame of times by nodes. An argument
    `y` may be one number for all, an array of the result's shape, or a Series or DataFrame with the result's labels.
    The result is NaN wherever `y` is NaN or lacks a label.

    Args:
        distribution: the unlabelled distributions. Only the estimators build these.
        index: the nodes, or for readings over time the times.
        columns: the nodes, for readings over time.

    Example:
        >>> import gpgraph, networkx as nx
        >>> model = gpgraph.GraphGPRegressor(nx.path_graph(5), transform="log").fit([0, 1, 4], [1.0, 2.0, 9.0])
        >>> expected = model.predict_distribution([2, 3])
        >>> bool((expected.quantile(0.025) > 0).all())
        True
        >>> chance_above_five = 1 - expected.cdf(5.0)
    """

    def __init__(self, distribution: Distribution, index: pd.Index, columns: pd.Index | None = None) -> None:
        self._distribution = distribution
        self._index = index
        self._columns = columns

    @property
    def mean(self) -> Labelled:
        """The expected value, in the readings' units whatever the transform."""
        return self._labelled(self._distribution.mean, "mean")

    @property
    def std(self) -> Labelled:
        """The standard deviation."""
        return self._labelled(self._distribution.std, "std")

    @property
    def median(self) -> Labelled:
        """The median, which is the prediction with the least expected absolute error."""
        return self._labelled(self._distribution.quantile(0.5), "median")

    def quantile(self, level: float) -> Labelled:
        """The value that a reading stays at or below with probability `level`.

        Args:
            level: a probability, strictly between 0 and 1.

        Returns:
            The quantiles, labelled as `mean` is.
        """
        check_range("level", level, 0.0, 1.0)
        return self._labelled(self._distribution.quantile(level), "quantile")

    def interval(self, level: float = 0.95) -> tuple[Labelled, Labelled]:
        """The central interval that holds a reading with probability `level`, or for counts at least that.

        Args:
            level: a probability, strictly between 0 and 1.

        Returns:
            The lower ends and the upper ends, each labelled as `mean` is.
        """
        check_range("level", level, 0.0, 1.0)
        return self.quantile(0.5 - level / 2), self.quantile(0.5 + level / 2)

    def cdf(self, y: Numbers) -> Labelled:
        """The probability of a reading of at most `y`.

        Args:
            y: a threshold for all predictions, or one for each.

        Returns:
            The probabilities, labelled as `mean` is. `1 - cdf(y)` is the chance of exceeding `y`.
        """
        return self._labelled(self._distribution.cdf(self._aligned(y)), "cdf")

    def log_density(self, y: Numbers) -> Labelled:
        """The log predictive density of the readings `y`. Higher is better.

        For a count, and for a zero under a transform that allows no negative readings, it is a log probability.

        Args:
            y: the readings.

        Returns:
            The log densities, labelled as `mean` is.
        """
        return self._labelled(self._distribution.log_density(self._aligned(y)), "log_density")

    def crps(self, y: Numbers) -> Labelled:
        """The continuous ranked probability score of the readings `y`, in their units. Lower is better.

        Args:
            y: the readings.

        Returns:
            The scores, labelled as `mean` is.
        """
        return self._labelled(self._distribution.crps(self._aligned(y)), "crps")

    def __repr__(self) -> str:
        nouns = ("nodes",) if self._columns is None else ("times", "nodes")
        sizes = " by ".join(f"{size:,} {noun}" for size, noun in zip(self._shape, nouns, strict=True))
        return f"Predictive({sizes})"

    @property
    def _shape(self) -> tuple[int, ...]:
        return (len(self._index),) if self._columns is None else (len(self._index), len(self._columns))

    def _labelled(self, values: np.ndarray, name: str) -> Labelled:
        if self._columns is None:
            return pd.Series(values, self._index, name=name, copy=True)
        return pd.DataFrame(values, self._index, self._columns, copy=True)

    def _aligned(self, y: Numbers) -> np.ndarray:
        """`y` as an array of the predictions' shape."""
        if self._columns is not None and isinstance(y, pd.DataFrame):
            y = _reindexed(_reindexed(y, self._index, 0), self._columns, 1)
        elif self._columns is not None and isinstance(y, pd.Series):
            y = np.broadcast_to(_reindexed(y, self._columns, 0).to_numpy(), self._shape)
        elif isinstance(y, pd.Series | pd.DataFrame):
            y = self._by_label(y)
        given = to_numpy(y)
        if self._columns is None and given.shape == (*self._shape, 1):
            given = given[:, 0]
        if given.shape not in ((), self._shape):
            raise InputError(f"y has the shape {given.shape} and the predictions {self._shape}: give one value each.")
        numbers = as_numbers(given.ravel())
        unreadable = np.isnan(numbers) & pd.notna(given.ravel())
        if unreadable.any():
            raise InputError(f"y holds {listing(given.ravel()[unreadable], 1)}: give numbers, or NaN where unknown.")
        return np.broadcast_to(numbers.reshape(given.shape), self._shape)

    def _by_label(self, y: Labelled) -> Labelled:
        """`y` in the predictions' order, if its index holds their labels. Row numbers are ignored."""
        labels = self._index
        if "fraction" in labels.names and "fraction" not in y.index.names:  # places on a network, and y by edge
            labels = labels.get_level_values("edge")
            y = y.set_axis(as_labels(y.index).rename(y.index.name))
        is_labelled = holds_node_labels(y.index) and y.index.isin(labels).any()
        covers_more_nodes = len(y) > len(labels) and labels.isin(y.index).all()
        if is_labelled or covers_more_nodes:
            return _reindexed(y, labels, 0)
        check_order("y", y, labels)
        return y


def _reindexed(values: Labelled, labels: pd.Index, axis: int) -> Labelled:
    own = values.axes[axis]
    if own.equals(labels):
        return values
    if own.has_duplicates or not own.isin(labels).any():
        raise InputError(
            f"y is labelled {listing(own, 3)}, which cannot be matched to the predictions' {listing(labels, 3)}: "
            "use those labels once each, or pass an array to match by position."
        )
    return values.reindex(labels) if axis == 0 else values.reindex(columns=labels)
