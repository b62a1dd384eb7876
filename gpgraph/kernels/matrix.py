"""Kernels given by a matrix that does not come from the Laplacian's spectrum."""

from typing import TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from gpgraph import _memory
from gpgraph._hyperparameters import Hyperparameter
from gpgraph._typing import GraphLike
from gpgraph.errors import InputError, NumericalError, check_count, check_range, listing
from gpgraph.graphs.graph import Graph, as_graph, inverse_or_zero
from gpgraph.graphs.sources import to_numpy
from gpgraph.kernels.base import NodeKernel

Matrix: TypeAlias = np.ndarray | pd.DataFrame | pd.Series | sp.sparray | Tensor

_ROUNDING = 1e-6  # the share of a covariance's largest entry that is put down to rounding error
_MOSTLY_ZERO = 0.25  # word counts have a smaller share of non-zero cells than this


class Shared:
    """A constant tensor that copies of a kernel share, and that GPyTorch will not slice along a batch."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor

    def __deepcopy__(self, memo: dict[int, object]) -> "Shared":
        return self


def node_matrix(name: str, values: Matrix, graph: Graph | None = None) -> np.ndarray:
    """A finite float64 copy with a row per node. A DataFrame or Series is matched to the graph by its index."""
    if graph is not None and isinstance(values, pd.DataFrame | pd.Series):
        known = graph.nodes.isin(values.index)
        if not known.all() or values.index.has_duplicates:
            detail = f"; it lacks {listing(graph.nodes[~known])}" if not known.all() else ""
            raise InputError(f"{name} must have exactly one row for each node of the graph{detail}.")
        values = values.reindex(graph.nodes)
    if isinstance(values, sp.sparray | sp.spmatrix):
        _memory.require(3.0 * np.prod(values.shape), f"{name}, made dense,", "reduce it with a truncated SVD first")
        values = values.toarray()
    try:
        array = np.array(to_numpy(values), dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold only numbers.") from None
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not np.isfinite(array).all() or (graph is not None and len(array) != len(graph)):
        raise InputError(f"{name} must be finite numbers with one row per node; its shape is {array.shape}.")
    return array


def square_matrix(name: str, values: Matrix, graph: Graph | None = None) -> np.ndarray:
    """As `node_matrix`, with a column per node too."""
    matrix = node_matrix(name, values, graph)
    if graph is not None and isinstance(values, pd.DataFrame):
        matrix = np.ascontiguousarray(node_matrix(name, values.reindex(graph.nodes).T, graph).T)
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} must be a square matrix, not of shape {matrix.shape}.")
    return matrix


class MatrixKernel(NodeKernel):
    """K is a fixed float64 matrix, which is not checked."""

    def __init__(self, covariance: np.ndarray, **kwargs: object) -> None:
        super().__init__(**kwargs)
        self._covariance = Shared(torch.from_numpy(covariance))
        self.num_nodes = len(covariance)

    @property
    def covariance(self) -> Tensor:
        return self._covariance.tensor

    def block(self, rows: Tensor, cols: Tensor) -> Tensor:
        return self.covariance[rows[:, None], cols].expand(*self.batch_shape, -1, -1)


class CovarianceKernel(MatrixKernel):
    """K is a given (nodes, nodes) positive semi-definite matrix, such as the covariance of past readings.

    Args:
        covariance: the matrix. Its rows follow `graph.nodes`.
        graph: if given, a DataFrame is matched to it by its labels.
        **kwargs: GPyTorch's `batch_shape` and `active_dims`.

    Example:
        >>> CovarianceKernel(np.array([[2.0, 1.0], [1.0, 2.0]]))(torch.tensor([[1.0]])).to_dense().item()
        2.0
    """

    def __init__(self, covariance: Matrix, graph: "GraphLike | None" = None, **kwargs: object) -> None:
        if isinstance(covariance, Graph):
            raise InputError("CovarianceKernel takes the matrix first: write CovarianceKernel(covariance, graph).")
        matrix = square_matrix("covariance", covariance, None if graph is None else as_graph(graph))
        slack = _ROUNDING * np.abs(matrix).max()
        if np.abs(matrix - matrix.T).max() > slack:
            raise InputError("covariance must be symmetric.")
        smallest = np.linalg.eigvalsh(matrix)[0]
        if smallest < -slack * len(matrix) ** 0.5:
            raise InputError(f"covariance has the eigenvalue {smallest:.3g}: make it positive semi-definite.")
        super().__init__((matrix + matrix.T) / 2, **kwargs)


class RootKernel(NodeKernel):
    """K = Φ Φᵀ for a fixed (nodes, rank) matrix Φ."""

    def __init__(self, root: Matrix, **kwargs: object) -> None:
        super().__init__(**kwargs)
        self._root = Shared(torch.from_numpy(node_matrix("root", root)))
        self.num_nodes = len(self.root)

    @property
    def root(self) -> Tensor:
        return self._root.tensor

    def block(self, rows: Tensor, cols: Tensor) -> Tensor:
        return (self.root[rows] @ self.root[cols].mT).expand(*self.batch_shape, -1, -1)

    def variances(self, rows: Tensor) -> Tensor:
        return self.root[rows].square().sum(-1).expand(*self.batch_shape, -1)

    @property
    def num_features(self) -> float:
        return self.root.shape[1]

    def features(self, rows: Tensor) -> Tensor:
        return self.root[rows].expand(*self.batch_shape, -1, -1)


class SmoothedFeatureKernel(RootKernel):
    """A linear kernel on node features that have been averaged over `hops` steps of the graph.

    Non-negative, mostly zero features are taken for word counts and get tf-idf weights; others are standardised. The
    mean prior variance is 1.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        features: (nodes, d), dense or sparse, or a DataFrame indexed by label.
        hops: the number of steps.
        restart: the share of a node's own features that each step puts back. With it, many steps give personalised
            PageRank, which reaches far without blurring everything (Gasteiger et al., 2019).
        **kwargs: GPyTorch's `batch_shape` and `active_dims`.

    Example:
        >>> import networkx as nx
        >>> SmoothedFeatureKernel(nx.path_graph(3), [[1.0], [2.0], [6.0]]).root.shape
        torch.Size([3, 1])
    """

    def __init__(
        self, graph: GraphLike, features: Matrix, hops: int = 2, *, restart: float = 0.0, **kwargs: object
    ) -> None:
        from sklearn.feature_extraction.text import TfidfTransformer
        from sklearn.preprocessing import StandardScaler, normalize

        check_count("hops", hops, 0)
        check_range("restart", restart, 0.0, 1.0, closed=True)
        graph = as_graph(graph)
        x = node_matrix("features", features, graph)
        are_words = x.min() >= 0 and (x > 0).mean() < _MOSTLY_ZERO
        x = TfidfTransformer().fit_transform(x).toarray() if are_words else StandardScaler().fit_transform(x)
        x = _smoothed(graph, x, hops, restart)
        if are_words:
            x = normalize(x)
        x -= x.mean(axis=0)
        typical_norm = np.sqrt((x**2).sum(axis=1).mean())
        super().__init__(x / (typical_norm or 1.0), **kwargs)
        self.graph = graph


def _smoothed(graph: Graph, features: np.ndarray, hops: int, restart: float) -> np.ndarray:
    """Average each node's features with its neighbours', `hops` times. A node counts as much as a typical edge."""
    typical_weight = np.median(graph.adjacency.data) if graph.num_edges else 1.0
    with_loops = graph.adjacency + typical_weight * sp.eye_array(len(graph))
    scale = sp.diags_array(with_loops.sum(axis=1) ** -0.5)
    step = (1 - restart) * scale @ with_loops @ scale
    restarted = restart * features
    for _ in range(hops):
        features = step @ features + restarted
    return features


class NetworkAutocorrelationKernel(NodeKernel):
    """K = A Aᵀ with A = (I - αB)⁻¹, where B holds each node's outgoing weights, scaled to sum to 1.

    Directions are kept. Each evaluation costs O(nodes³).

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        alpha: the starting value of α, which is learned in (-1, 1). A negative α makes neighbours unlike.
        normalize: scale K so that the mean prior variance is 1.
        alpha_prior: a GPyTorch prior on α.
        **kwargs: GPyTorch's `batch_shape` and `active_dims`.

    Example:
        >>> import networkx as nx
        >>> kernel = NetworkAutocorrelationKernel(nx.path_graph(2), alpha=-0.5)
        >>> bool(kernel(kernel.graph.index()).to_dense()[0, 1] < 0)
        True
    """

    alpha = Hyperparameter("alpha")

    def __init__(
        self,
        graph: GraphLike,
        alpha: float | Tensor = 0.3,
        normalize: bool = True,
        *,
        alpha_prior: Prior | None = None,
        **kwargs: object,
    ) -> None:
        super().__init__(**kwargs)
        self.graph = as_graph(graph)
        self.normalize = normalize
        self.num_nodes = len(self.graph)
        _memory.require(8.0 * self.num_nodes**2, "The network autocorrelation kernel", "use a spectral kernel")
        self.add_hyperparameter("alpha", alpha, (*self.batch_shape, 1), Interval(-1.0, 1.0), alpha_prior)

    def _root(self) -> Tensor:
        """A, scaled if the kernel is normalised."""
        weights = self.graph.weights
        alpha = self.alpha.double().unsqueeze(-1)
        walk = self.graph.cached("walk", lambda: weights.toarray() * inverse_or_zero(weights.sum(axis=1))[:, None])
        root, info = torch.linalg.inv_ex(torch.eye(self.num_nodes).to(alpha) - alpha * torch.from_numpy(walk).to(alpha))
        if info.any():
            raise NumericalError("The network autocorrelation is singular: keep alpha strictly between -1 and 1.")
        if not self.normalize:
            return root
        mean_variance = root.square().sum((-1, -2), keepdim=True) / self.num_nodes
        return root * mean_variance.rsqrt()

    def block(self, rows: Tensor, cols: Tensor) -> Tensor:
        root = self._root()
        return root[..., rows, :] @ root[..., cols, :].mT

    def variances(self, rows: Tensor) -> Tensor:
        return self._root()[..., rows, :].square().sum(-1)
