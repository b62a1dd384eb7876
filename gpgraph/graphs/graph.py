"""The `Graph` that every kernel and estimator takes."""

from __future__ import annotations

import sys
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from gpgraph.errors import InputError, check_count, counted, listing
from gpgraph.graphs.sources import as_labels, convert, to_numpy
from gpgraph.graphs.weights import from_edges

if TYPE_CHECKING:
    from torch import Tensor

T = TypeVar("T")


class Graph:
    """An immutable weighted graph with labelled nodes. A larger weight means "more alike".

    Parallel edges add their weights, and an edge from a node to itself is dropped.

    Args:
        source: a networkx graph; a SciPy sparse, NumPy or torch adjacency matrix; a DataFrame of edges; a GeoDataFrame
            of polygons, labelled by its index; or libpysal's `W` or `Graph`. An edge table's ends are the columns or
            index levels named like `source` and `target`, or else the two that make the likeliest graph.
        nodes: the labels of a matrix's rows; for other sources the order of the nodes, which may add isolated ones.
            Labels that are exactly 0..n-1 are always put in that order.
        weight: the column or edge attribute that holds weights, or None for an unweighted graph.
        directed: keep the directions of a table or matrix. A networkx `DiGraph` always keeps its own.
        distance: the column or edge attribute that holds lengths, in place of `weight`; for a matrix, True. The
            weights are then 1 / length, and of parallel edges the shortest counts. With a warning, a missing length
            becomes the median and a zero a thousandth of it.
        contiguity: for polygons, "queen" joins those that share a point and "rook" those that share a border.

    Attributes:
        nodes: the n labels, as a pandas Index. Every array that belongs to the graph follows their order.
        directed: whether `weights` keeps the directions of the edges.
        adjacency: (n, n) symmetric sparse weights; the two directions of a pair merge by taking the larger.
        weights: (n, n) sparse weights from row to column; the same as `adjacency` unless the graph is directed.

    Example:
        >>> roads = pd.DataFrame({"source": ["a", "b"], "target": ["b", "c"], "km": [2.0, 4.0]})
        >>> Graph(roads, distance="km").degrees.tolist()
        [0.5, 0.75, 0.25]
    """

    nodes: pd.Index
    directed: bool
    weights: scipy.sparse.csr_array

    def __init__(
        self,
        source: object,
        nodes: object = None,
        weight: Hashable = "weight",
        directed: bool = False,
        *,
        distance: Hashable = None,
        contiguity: str = "queen",
    ) -> None:
        if isinstance(source, Graph):
            if nodes is not None:
                raise InputError("nodes= cannot relabel a Graph: pass Graph(graph.weights, nodes=...).")
            nodes = source.nodes
            directed = directed or source.directed
            source = source.weights
        labels, weights, is_digraph = convert(source, nodes, weight, distance, contiguity)
        if len(labels) == 0:
            raise InputError("The graph has no nodes: give at least one edge, or list the nodes with nodes=.")
        if labels.inferred_type in ("integer", "floating", "mixed-integer-float"):
            order = np.argsort(labels.to_numpy())
            if np.array_equal(labels.to_numpy()[order], np.arange(len(labels))):
                weights = weights if labels.is_monotonic_increasing else weights[order][:, order]
                labels = pd.RangeIndex(len(labels))
        self.nodes = labels.rename("node")
        self.directed = bool(directed or is_digraph)
        self.adjacency = scipy.sparse.csr_array(weights.maximum(weights.T))
        self.weights = scipy.sparse.csr_array(weights) if self.directed else self.adjacency
        for matrix in (self.adjacency, self.weights):
            matrix.sort_indices()
        self._cache: dict[Hashable, Any] = {}

    @classmethod
    def from_edge_index(
        cls,
        edge_index: ArrayLike,
        edge_weight: ArrayLike | None = None,
        num_nodes: int | None = None,
        directed: bool = False,
    ) -> Graph:
        """Build a graph from edges in PyTorch Geometric's form.

        Args:
            edge_index: (2, edges) node numbers: the sources, then the targets.
            edge_weight: (edges,) weights, or None for an unweighted graph.
            num_nodes: by default, one more than the largest number.
            directed: keep the directions.

        Returns:
            A graph whose labels are 0..n-1.
        """
        index = to_numpy(edge_index)
        if index.ndim != 2 or len(index) != 2 or (index.size and (index.dtype.kind not in "iu" or index.min() < 0)):
            raise InputError(
                f"edge_index must be non-negative integers of shape (2, edges), not {index.dtype} {index.shape}."
            )
        needed = int(index.max()) + 1 if index.size else 1
        num_nodes = needed if num_nodes is None else num_nodes
        check_count("num_nodes", num_nodes, needed)
        weights = None if edge_weight is None else to_numpy(edge_weight).ravel()
        if weights is not None and len(weights) != index.shape[1]:
            raise InputError(f"edge_weight has {len(weights)} values for {index.shape[1]} edges: give one each.")
        rows, cols = index.astype(np.int64)
        return cls(from_edges(pd.RangeIndex(num_nodes), rows, cols, weights), directed=directed)

    @property
    def num_nodes(self) -> int:
        """The number of nodes."""
        return len(self.nodes)

    @property
    def num_edges(self) -> int:
        """The number of joined pairs, which are ordered if the graph is directed."""
        return self.weights.nnz if self.directed else self.adjacency.nnz // 2

    @property
    def degrees(self) -> np.ndarray:
        """(n,) the weighted degrees, which are the row sums of `adjacency`."""
        return self.cached("degrees", lambda: self.adjacency.sum(axis=1))

    @property
    def components(self) -> np.ndarray:
        """(n,) the number of each node's connected component, counted from 0. Directions are ignored."""

        def compute() -> np.ndarray:
            return scipy.sparse.csgraph.connected_components(self.adjacency, directed=False)[1]

        return self.cached("components", compute)

    def positions(self, labels: object) -> np.ndarray:
        """The row number of each label.

        Args:
            labels: some labels, or a single one.

        Returns:
            (labels,) positions in `nodes`.
        """
        single = isinstance(labels, str | bytes) or not np.iterable(labels)
        wanted = as_labels([labels] if single or (isinstance(labels, tuple) and labels in self.nodes) else labels)
        found = self.nodes.get_indexer(wanted)
        if (found < 0).any():
            raise InputError(
                f"Not in the graph: {listing(wanted[found < 0].unique())}. "
                f"Use the graph's own labels, which look like {listing(self.nodes, 3)}."
            )
        return found

    def index(self, labels: object = None) -> Tensor:
        """Turn labels into the tensor that kernels and GPyTorch models take as input. Estimators take the labels.

        Args:
            labels: some labels, or None for every node.

        Returns:
            (labels, 1) row numbers, as a float64 tensor.
        """
        import torch

        rows = np.arange(self.num_nodes) if labels is None else self.positions(labels)
        return torch.from_numpy(rows.astype(np.float64)).unsqueeze(-1)

    def laplacian(self, normalized: bool = False) -> scipy.sparse.csr_array:
        """The Laplacian D - W, where W is `adjacency` and the diagonal matrix D holds `degrees`.

        Args:
            normalized: give D^-1/2 (D - W) D^-1/2 instead. An isolated node has a zero row in both.

        Returns:
            An (n, n) sparse matrix.
        """
        return laplacian_of(self.adjacency, self.degrees if normalized else None)

    def null_space(self, normalized: bool = False) -> scipy.sparse.csr_array:
        """The Laplacian's eigenvectors for the eigenvalue 0.

        Args:
            normalized: for the normalised Laplacian, rather than the combinatorial one.

        Returns:
            (nodes, components) orthonormal sparse columns.
        """
        mass = np.where(self.degrees > 0, self.degrees, 1.0) if normalized else np.ones(self.num_nodes)
        values = np.sqrt(mass / np.bincount(self.components, mass)[self.components])
        return scipy.sparse.csr_array((values, (np.arange(self.num_nodes), self.components)))

    def typical_eigenvalue(self, normalized: bool = False) -> float:
        """The rough size of the Laplacian's eigenvalues.

        Starting values and priors are set relative to it, so that a fit does not depend on the unit of the weights.

        Args:
            normalized: for the normalised Laplacian, rather than the combinatorial one.

        Returns:
            The median weighted degree of the nodes that have an edge; or 1 if normalised, or if there are no edges.
        """
        linked = self.degrees[self.degrees > 0]
        return 1.0 if normalized or not linked.size else self.cached("unit", lambda: float(np.median(linked)))

    def cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute something costly, such as an eigenbasis, once for this graph and all its users.

        Args:
            key: names the result.
            compute: makes it, if this is the first time.

        Returns:
            The result, which is shared and must not be changed.
        """
        if key not in self._cache:
            self._cache[key] = _outside_inference_mode(compute)
        return self._cache[key]

    def __len__(self) -> int:
        return self.num_nodes

    def __deepcopy__(self, memo: dict[int, object]) -> Graph:
        return self

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_cache": {}}

    def __repr__(self) -> str:
        edges = counted(self.num_edges, "directed edge" if self.directed else "edge")
        return f"Graph({counted(self.num_nodes, 'node')}, {edges})"


def _outside_inference_mode(compute: Callable[[], T]) -> T:
    """Call `compute` with `torch.inference_mode` off, since tensors made under it could take no part in a later fit."""
    torch = sys.modules.get("torch")
    if torch is None or not torch.is_inference_mode_enabled():
        return compute()
    with torch.inference_mode(False), torch.no_grad():
        return compute()


def as_graph(source: object) -> Graph:
    """`source` itself if it is a `Graph`, and otherwise `Graph(source)`."""
    return source if isinstance(source, Graph) else Graph(source)


def inverse_or_zero(values: np.ndarray) -> np.ndarray:
    """1 / values, with 0 wherever a value is not positive."""
    return np.divide(1.0, values, out=np.zeros(len(values)), where=values > 0)


def laplacian_of(weights: scipy.sparse.sparray | np.ndarray, mass: np.ndarray | None = None) -> scipy.sparse.csr_array:
    """M^-1/2 (D - W) M^-1/2 for symmetric W and diagonal M, with zero rows where the mass is zero."""
    weights = scipy.sparse.csr_array(weights)
    matrix = scipy.sparse.diags_array(weights.sum(axis=1)) - weights
    if mass is not None:
        scale = scipy.sparse.diags_array(np.sqrt(inverse_or_zero(mass)))
        matrix = scale @ matrix @ scale
    return scipy.sparse.csr_array(matrix).sorted_indices()
