"""A covariance estimated from the readings, as a function of similarity (Xu, Dyer and Owen, 2010).

The readings at nodes i are μ X_i + signal + noise. The signal has the covariance σ² V R V, where V holds relative
standard deviations v_i. The correlation R_ij is a function ρ of a given similarity s_ij. Each pair of readings gives
a naive estimate R̂_ij from its squared difference, and smoothing these against s gives ρ̂.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.interpolate import BSpline

from gpgraph import _memory
from gpgraph._typing import GraphLike, Nodes, Numbers
from gpgraph.errors import InputError, check_choice, check_count, check_range
from gpgraph.graphs import Graph
from gpgraph.graphs.builders import aligned
from gpgraph.graphs.graph import as_graph
from gpgraph.graphs.sources import to_numpy
from gpgraph.graphs.walks import Similarity, random_walk
from gpgraph.kernels.matrix import RootKernel, node_matrix
from gpgraph.linalg.sparse_low_rank import SparsePlusLowRank, clipped_root

DENSE_NODES = 1000  # above this, a kernel of low rank is built with no (nodes, nodes) array
MOST_PAIRS = 200_000  # of readings; above this, the pairs that no link joins are sampled
_KNOTS = 10
_CUBIC = 3  # the degree of the spline
_SPLINE_PENALTY = 4  # on differences of neighbouring coefficients, worth so many pairs; it bridges gaps with no pairs
_GROUPS = 64  # the most levels of background similarity that are told apart

Similarities: TypeAlias = "str | GraphLike"  # a name, or a number for each pair of nodes


class Geometry:
    """What a variogram takes as given. The arguments are those of `EmpiricalVariogramKernel`.

    Attributes:
        similarity: s, for each pair of nodes.
        scales: (nodes,) the relative standard deviations v.
        trend: (nodes,) X.
    """

    def __init__(
        self,
        graph: Graph,
        similarity: Similarities,
        scales: "Numbers | None" = None,
        trend: "Numbers | str | None" = None,
        teleport: float | None = None,
    ) -> None:
        n = len(graph)
        default_scales = np.ones(n)
        if isinstance(similarity, str):
            check_choice("similarity", similarity, ("weights", "random-walk"))
        if isinstance(similarity, str) and similarity == "random-walk":
            stationary, self.similarity = random_walk(graph, teleport)
            default_scales = np.sqrt(n * stationary)
        elif teleport is not None:
            raise InputError("teleport applies only to similarity='random-walk'.")
        else:
            weights = graph.weights if isinstance(similarity, str) else _own_similarity(graph, similarity)
            self.similarity = Similarity(sp.csr_array(weights + weights.T), np.zeros(n))
        self.scales = default_scales if scales is None else node_matrix("scales", scales, graph).ravel()
        if isinstance(trend, str | None):
            check_choice("trend", trend, (None, "scales"))
            trend = self.scales if trend else np.ones(n)
        self.trend = node_matrix("trend", trend, graph).ravel()
        if len(self.scales) != n or len(self.trend) != n or not ((self.scales > 0) & (self.trend != 0)).all():
            raise InputError("scales must be one positive number per node, and trend one non-zero number per node.")

    @cached_property
    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct similarities, and which of them each of the (n, n) pairs has."""
        n = len(self.scales)
        _memory.require(8.0 * n * n, f"A full-rank variogram on {n:,} nodes", "give a rank, such as 20")
        values, which = np.unique(_rounded(self.similarity.toarray()), return_inverse=True)
        return values, which.reshape(n, n)

    def mean(self, rows: np.ndarray, y: np.ndarray) -> float:
        """An estimate of μ from the readings `y` at the node numbers `rows`."""
        return float(np.mean(y / self.trend[rows]))


def _own_similarity(graph: Graph, similarity: Similarities) -> sp.csr_array:
    """Half of a similarity that the user gave, to be added to its transpose. Any labels are matched to the graph's."""
    if isinstance(similarity, pd.DataFrame) and set(similarity.index) == set(similarity.columns):
        similarity = Graph(similarity[similarity.index].to_numpy(), similarity.index)
    if isinstance(similarity, Graph):
        return aligned(similarity, graph).adjacency / 2
    given = Graph(similarity, directed=True)
    if not isinstance(given.nodes, pd.RangeIndex):
        return aligned(given, graph).weights / 2
    if len(given) != len(graph):
        raise InputError(f"similarity has {len(given)} rows for {len(graph)} nodes: give a (nodes, nodes) matrix.")
    return given.weights / 2


def _rounded(values: np.ndarray) -> np.ndarray:
    """Round to about nine digits, so that rounding error does not split one similarity into several."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(mantissa * 2**30) / 2**30, exponent)


class Variogram:
    """The smoothed naive correlations of the pairs of observed nodes, for any σ² and noise.

    For residuals r, R̂_ij = ((v_i² + v_j²)/2 + noise/σ² - (r_i - r_j)²/(2σ²)) / (v_i v_j). Smoothing is linear, so the
    three summands are smoothed once, and then combined for each σ² and noise that a search tries.

    Attributes:
        values: the distinct similarities among the pairs of readings, in rising order.
        counts: how many pairs have each.
    """

    def __init__(
        self, geometry: Geometry, rows: np.ndarray, residuals: np.ndarray, smoothing: str = "auto", seed: int = 0
    ) -> None:
        check_choice("smoothing", smoothing, ("auto", "spline", "values"))
        self.geometry = geometry
        a, b, weights = _pairs(geometry.similarity, rows, seed)
        if not len(a):
            raise InputError("A variogram needs readings at two or more different nodes.")
        first = geometry.scales[rows[a]]
        second = geometry.scales[rows[b]]
        half_squares = (residuals[a] - residuals[b]) ** 2 / 2
        parts = np.column_stack([(first**2 + second**2) / 2, np.ones(len(a)), -half_squares])
        parts *= (weights / (first * second))[:, None]
        self.values, which = np.unique(_rounded(geometry.similarity.at(rows[a], rows[b])), return_inverse=True)
        self.counts = np.bincount(which, weights)
        self._means = np.column_stack([np.bincount(which, part) for part in parts.T]) / self.counts[:, None]
        enough_for_spline = len(self.values) > (_KNOTS if smoothing == "auto" else _CUBIC)
        self._smooth = self._spline() if enough_for_spline and smoothing != "values" else self._per_value

    def _per_value(self, s: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(s, self.values, column) for column in self._means.T])

    def _spline(self) -> Callable[[np.ndarray], np.ndarray]:
        """A cubic spline with ten knots on a log scale, constant beyond the observed range."""
        floor = self.values[1] if self.values[0] == 0 else 0.0  # added so that a similarity of zero has a logarithm
        x = np.log(self.values + floor)
        knots = np.pad(np.linspace(x[0], x[-1], _KNOTS), _CUBIC, mode="edge")
        design = BSpline.design_matrix(x, knots, _CUBIC)
        differences = np.diff(np.eye(design.shape[1]), axis=0)
        weighted = design.T * self.counts
        normal_matrix = weighted @ design + _SPLINE_PENALTY * differences.T @ differences
        curve = BSpline(knots, np.linalg.solve(normal_matrix, weighted @ self._means), _CUBIC)
        return lambda s: curve(np.log(np.clip(s, self.values[0], self.values[-1]) + floor))

    def naive(self, variance: float, noise: float) -> np.ndarray:
        """The mean of R̂ at each of `values`."""
        return _combined(self._means, variance, noise)

    def correlation(self, s: np.ndarray, variance: float, noise: float) -> np.ndarray:
        """The smoothed correlation ρ̂ at the similarities `s`."""
        return _combined(self._smooth(s), variance, noise)

    @cached_property
    def _everywhere(self) -> np.ndarray:
        return self._smooth(self.geometry.distinct[0])

    def root(self, variance: float, noise: float, rank: int | None) -> np.ndarray:
        """A root of σ² V R V, made positive semi-definite."""
        v = self.geometry.scales
        if rank is not None and len(v) > max(DENSE_NODES, 3 * rank):
            return clipped_root(self._structured(variance, noise), rank) * variance**0.5
        matrix = _combined(self._everywhere, variance, noise)[self.geometry.distinct[1]]
        np.fill_diagonal(matrix, 1.0)
        return clipped_root(matrix * np.outer(v, v), rank) * variance**0.5

    def _structured(self, variance: float, noise: float) -> SparsePlusLowRank:
        """V R V with no (nodes, nodes) array.

        The similarity of a pair that no link joins is the sum of its nodes' backgrounds. Nodes are put in groups by
        background, so that such pairs form a low-rank matrix. Linked pairs and the diagonal are a sparse correction.
        """
        v = self.geometry.scales
        similarity = self.geometry.similarity
        levels, group = np.unique(similarity.background, return_inverse=True)
        if len(levels) > _GROUPS:
            logs = np.log(similarity.background)
            group = np.unique(((logs - logs.min()) / np.ptp(logs) * _GROUPS).astype(int), return_inverse=True)[1]
            levels = np.bincount(group, similarity.background) / np.bincount(group)
        core = self.correlation((levels[:, None] + levels).ravel(), variance, noise).reshape(len(levels), -1)
        rows, cols = similarity.links.nonzero()
        linked = self.correlation(similarity.at(rows, cols), variance, noise) - core[group[rows], group[cols]]
        sparse = sp.csr_array((linked * v[rows] * v[cols], (rows, cols)), shape=similarity.links.shape)
        side = sp.csr_array((v, (np.arange(len(v)), group)))
        return SparsePlusLowRank(sparse + sp.diags_array(v**2 * (1 - core[group, group])), side, core)


def _combined(parts: np.ndarray, variance: float, noise: float) -> np.ndarray:
    """Correlations from the (values, 3) summands of R̂."""
    return parts @ [1, noise / variance, 1 / variance]


def _pairs(similarity: Similarity, rows: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two readings of each pair, and its weight. With too many, only a sample of the unlinked pairs is taken."""
    total = len(rows) * (len(rows) - 1) // 2
    if total <= MOST_PAIRS:
        a, b = np.triu_indices(len(rows), 1)
        weights = np.ones(len(a))
    else:
        linked = sp.triu(similarity.links[rows][:, rows], 1).nonzero()
        a, b = np.random.RandomState(seed).randint(len(rows), size=(2, MOST_PAIRS))
        apart = np.asarray(similarity.links[rows[a], rows[b]]).ravel() == 0
        a = np.append(linked[0], a[apart])
        b = np.append(linked[1], b[apart])
        weights = np.append(np.ones(len(linked[0])), np.full(apart.sum(), total / MOST_PAIRS))
    different = rows[a] != rows[b]
    return a[different], b[different], weights[different]


class EmpiricalVariogramKernel(RootKernel):
    """σ² V R V with R_ij = ρ̂(s_ij) estimated from readings `y` at the labels `nodes`; negative eigenvalues are clipped.

    Choose it where neighbours may be unlike. It has nothing to learn by gradient, and composes like any kernel.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        nodes: the label of each reading's node.
        y: the readings.
        similarity: "weights" (s = W + Wᵀ), "random-walk" (the stationary flows), or your own: a non-negative
            (nodes, nodes) array in the order of `graph.nodes`, or a DataFrame or graph that is matched by its labels.
        rank: keep only this many eigenvectors. With a rank, graphs above 1,000 nodes need no dense matrix.
        variance: σ², in the readings' units. By default, half the residuals' variance.
        noise: the noise variance 1/λ, with the same default.
        scales: v, each node's relative standard deviation. By default 1. For the random walk it is √(nπ), for n
            nodes with the stationary distribution π.
        trend: X, a number for each node such that the mean is μX. By default 1. "scales" is the paper's X = v,
            which makes the fit depend on where the readings' zero lies.
        mean: μ; by default the average of y / X.
        smoothing: "values" (the mean per distinct similarity), "spline", or "auto" (a spline above ten values).
        teleport: the walk's chance of a uniform jump; by default 0.15 if the walk cannot otherwise reach every node.
        **kwargs: GPyTorch's `batch_shape` and `active_dims`.

    Example:
        >>> import gpgraph, networkx as nx
        >>> graph = gpgraph.Graph(nx.cycle_graph(8))
        >>> kernel = gpgraph.kernels.EmpiricalVariogramKernel(graph, range(8), [1.0, -1.0] * 4)
        >>> bool(kernel(graph.index()).to_dense()[0, 1] < 0)
        True
    """

    def __init__(
        self,
        graph: GraphLike,
        nodes: Nodes,
        y: Numbers,
        similarity: Similarities = "weights",
        rank: int | None = None,
        *,
        variance: float | None = None,
        noise: float | None = None,
        scales: "Numbers | None" = None,
        trend: "Numbers | str | None" = None,
        mean: float | None = None,
        smoothing: str = "auto",
        teleport: float | None = None,
        **kwargs: object,
    ) -> None:
        graph = as_graph(graph)
        rows = graph.positions(nodes)
        readings = node_matrix("y", to_numpy(y)).ravel()
        if len(rows) != len(readings):
            raise InputError(f"y has {len(readings)} values for {len(rows)} nodes: give one each.")
        if rank is not None:
            check_count("rank", rank)
        geometry = Geometry(graph, similarity, scales, trend, teleport)
        mean = geometry.mean(rows, readings) if mean is None else mean
        residuals = readings - mean * geometry.trend[rows]
        half = float(np.mean(residuals**2)) / 2 or 1.0
        variance = half if variance is None else variance
        noise = half if noise is None else noise
        check_range("variance", variance)
        check_range("noise", noise, closed=True)
        super().__init__(Variogram(geometry, rows, residuals, smoothing).root(variance, noise, rank), **kwargs)
        self.graph = graph
