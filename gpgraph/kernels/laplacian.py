"""Kernels K = s(L) for a graph's Laplacian L. A subclass gives the spectrum s, and a `SpectralOperator` applies it."""

import copy
import math
from collections.abc import Callable

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpgraph import _memory
from gpgraph._typing import GraphLike
from gpgraph.errors import InputError, TooLargeError, check_choice, check_count
from gpgraph.graphs.graph import Graph, as_graph
from gpgraph.kernels.base import NodeKernel
from gpgraph.kernels.matrix import NetworkAutocorrelationKernel
from gpgraph.linalg.components import ComponentMeasure
from gpgraph.linalg.eigen import FLOATS_PER_CELL, Eigenbasis
from gpgraph.linalg.spectral import SpectralOperator

_EIGENBASIS_NODES = 10_000  # above this a full eigenbasis takes minutes, so it must be asked for
_LEAST_VARIANCE = 1e-12  # as a share of the largest component's; less is rounding error


class LaplacianSpectralKernel(NodeKernel):
    """K = U s(Λ) Uᵀ for a function s of the Laplacian's eigenvalues, and the base of the named kernels.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts. Kernels on one `Graph` share its eigenbasis.
        function: maps a 1-D tensor of eigenvalues to non-negative variances. If it is a torch module, its
            parameters are learned. A subclass overrides `log_density` instead.
        laplacian: "combinatorial" (D - W) or "normalized" (the symmetric one).
        normalize: scale K so that the mean prior variance is 1. Amplitude is `ScaleKernel`'s job.
        num_eigenpairs: keep only this many of the smoothest eigenvectors (graph Fourier features).
        method: how s(L) is applied. "eigen" is exact. "auto" is "eigen" up to 10,000 nodes, and beyond that asks you
            to choose. The others need no eigenvectors: "chebyshev" takes any smooth s, "factor" a Matérn with a whole
            `nu`, and "rational" a Matérn with any `nu`. All three estimate the normalisation above 1,500 nodes. The
            first two also estimate the variances, if more than 256 are asked for at once.
        scale_components: give every connected component the mean prior variance of the largest (Freni-Sterrantino,
            Ventrucci and Rue, 2018). Otherwise an island can have hundreds of times that of an ordinary node.
        **kwargs: GPyTorch's `batch_shape` and `active_dims`.

    Example:
        >>> import networkx as nx
        >>> kernel = LaplacianSpectralKernel(nx.path_graph(2), lambda values: 1 / (1 + values))
        >>> kernel(kernel.graph.index()).to_dense().numpy().round(2).tolist()
        [[1.0, 0.5], [0.5, 1.0]]
    """

    methods: tuple[str, ...] = ("eigen", "chebyshev")
    scale_components = False

    def __init__(
        self,
        graph: GraphLike,
        function: Callable[[Tensor], Tensor] | None = None,
        laplacian: str = "combinatorial",
        normalize: bool = True,
        num_eigenpairs: int | None = None,
        method: str = "auto",
        *,
        scale_components: bool = False,
        **kwargs: object,
    ) -> None:
        super().__init__(**kwargs)
        check_choice("laplacian", laplacian, ("combinatorial", "normalized"))
        if function is None and type(self).log_density is LaplacianSpectralKernel.log_density:
            raise InputError("LaplacianSpectralKernel needs a function of the eigenvalues, such as torch.exp(-x).")
        self.graph = as_graph(graph)
        self.function = function
        self.laplacian = laplacian
        self.normalize = normalize
        self.scale_components = scale_components
        self.use(method, num_eigenpairs)

    def use(self, method: str, num_eigenpairs: int | None = None) -> None:
        """Change how s(L) is applied. For a Matérn kernel, "factor" needs a whole ν, and fixes it.

        Args:
            method: as in the constructor.
            num_eigenpairs: as in the constructor.
        """
        check_choice("method", method, ("auto", *self.methods))
        if num_eigenpairs is not None:
            check_count("num_eigenpairs", num_eigenpairs)
            if method not in ("auto", "eigen"):
                raise InputError(f"method={method!r} uses no eigenvectors: leave out num_eigenpairs.")
        if method == "rational" and self.batch_shape:
            raise InputError("A kernel with a batch shape needs method='eigen' or 'chebyshev'.")
        self.method = method
        self.num_eigenpairs = num_eigenpairs

    @property
    def _normalized_laplacian(self) -> bool:
        return self.laplacian == "normalized"

    @property
    def _uses_eigenvectors(self) -> bool:
        return self.method in ("auto", "eigen")

    def _require_normalized(self) -> None:
        if not self._normalized_laplacian:
            raise InputError(f"{type(self).__name__} needs eigenvalues in [0, 2]: use laplacian='normalized'.")

    def log_density(self, eigenvalues: Tensor) -> Tensor:
        """The log spectrum, which a subclass overrides.

        Args:
            eigenvalues: (points,) values of λ.

        Returns:
            log s(λ) before normalisation, shaped (*batch, points).
        """
        assert self.function is not None
        like = next(self.parameters(), eigenvalues)  # a module needs inputs of its own dtype
        values = torch.as_tensor(self.function(eigenvalues.to(like, copy=True))).to(eigenvalues)
        if values.shape[-1:] != eigenvalues.shape or not (values.isfinite() & (values >= 0)).all():
            raise InputError(
                "The kernel's function must give one finite, non-negative variance per eigenvalue. The eigenvalues "
                f"here run from {eigenvalues.min():.3g} to {eigenvalues.max():.3g}."
            )
        return safe_log(values)

    def density(self, eigenvalues: Tensor) -> Tensor:
        """The spectrum as the kernel uses it.

        Args:
            eigenvalues: (points,) values of λ.

        Returns:
            s(λ) after normalisation, shaped (*batch, points).
        """
        return self._log_normalised(eigenvalues).exp().to(self._cast or torch.float64)

    @property
    def scales_components(self) -> bool:
        """Whether `scale_components` is on and the graph has more than one."""
        return self.scale_components and self.graph.cached("disconnected", lambda: bool(self.graph.components.any()))

    @property
    def _component_measure(self) -> ComponentMeasure:
        operator = self.operator
        basis = operator if isinstance(operator, Eigenbasis) else None
        return ComponentMeasure.of(self.graph, self._normalized_laplacian, basis)

    @property
    def _measure(self) -> tuple[Tensor, Tensor]:
        """Points and weights such that Σ weight · s(point) is the mean prior variance that `normalize` makes 1."""
        return self._component_measure.of_largest if self.scales_components else self.operator.measure

    def _log_normalised(self, eigenvalues: Tensor) -> Tensor:
        device = self.device or eigenvalues.device
        values = self.log_density(eigenvalues.to(device))
        if self.normalize:
            points, weights = self._measure
            at_points = values if points is eigenvalues else self.log_density(points.to(device))
            log_variance = torch.logsumexp(at_points + weights.to(device).log(), dim=-1, keepdim=True)
            if log_variance.isneginf().any():
                raise InputError("The kernel is zero at every eigenvalue, so it cannot be normalised.")
            values = values - log_variance
        return values.expand(*self.batch_shape, -1) if values.dim() == 1 else values

    @property
    def num_nodes(self) -> int:  # type: ignore[override]
        """The number of nodes in the graph."""
        return len(self.graph)

    @property
    def unit(self) -> float:
        """A typical eigenvalue. Starting values are relative to it, so the unit of the weights does not matter."""
        return self.graph.typical_eigenvalue(self._normalized_laplacian)

    @property
    def operator(self) -> SpectralOperator:
        """What applies s(L) under the current `method`. All kernels on the graph share it."""
        graph = self.graph
        normalized = self._normalized_laplacian
        if self.method == "chebyshev":
            from gpgraph.linalg.chebyshev import ChebyshevOperator

            return graph.cached(("chebyshev", normalized), lambda: ChebyshevOperator(graph, normalized))
        if self.method in ("factor", "rational"):
            from gpgraph.linalg.resolvent import ResolventOperator

            return graph.cached(("resolvent", normalized), lambda: ResolventOperator(graph, normalized))
        if self.method == "auto" and self.num_eigenpairs is None and len(graph) > _EIGENBASIS_NODES:
            raise self._must_choose_method()
        return Eigenbasis.of(graph, normalized, self.num_eigenpairs)

    def _must_choose_method(self) -> TooLargeError:
        fits = _memory.fits(FLOATS_PER_CELL * self.num_nodes**2)
        problem = "takes minutes" if fits else "does not fit in memory"
        methods = [f"method={name!r}" for name in self.methods if fits or name != "eigen"]
        choices = ", ".join([*methods, "num_eigenpairs="])
        return TooLargeError(
            f"A full eigenbasis of {self.num_nodes:,} nodes {problem}: use an estimator, which chooses a method for "
            f"you, or give the kernel one of {choices}."
        )

    @property
    def exact_diagonal(self) -> bool:  # type: ignore[override]
        """Whether `variances` is exact at any number of nodes."""
        return self._uses_eigenvectors or self.method == "rational"

    def use_fields(self) -> None:
        """Evaluate the kernel from its Markov fields from now on."""
        self.use("rational")

    def field_degrees(self) -> list[int]:
        """Describe the Markov fields, so that their factor's cost can be predicted before it is built.

        Returns:
            The degree in L of each field's precision. By default there is one, whose degree is the attribute `order`.
        """
        return [getattr(self, "order", 2)]

    def node_scales(self, rows: Tensor) -> Tensor | None:
        """A factor S for each node, which makes the kernel S s(L) S. A subclass may multiply in factors of its own.

        Args:
            rows: (points,) node numbers.

        Returns:
            (*batch, points) differentiable factors, or None if all are 1.
        """
        if not self.scales_components:
            return None
        measure = self._component_measure
        means = measure.means(self._log_normalised(measure.points).exp())
        wanted = means[..., measure.largest, None]
        # A truncated or band-limited spectrum can leave a component no variance to scale.
        scalable = (means > _LEAST_VARIANCE * wanted) & (wanted > 0)
        scales = (wanted.where(scalable, 1.0) / means.where(scalable, 1.0)).sqrt()
        return scales[..., self.graph.components[rows.numpy()]]

    def _scaled(self, values: Tensor, rows: Tensor) -> Tensor:
        """(*batch, rows, columns) `values`, each row times its node's factor."""
        scales = self.node_scales(rows)
        return values if scales is None else values * scales.to(values).unsqueeze(-1)

    def block(self, rows: Tensor, cols: Tensor) -> Tensor:
        if self.method == "rational":
            return self.field_block(rows, cols)
        rows_scaled = self._scaled(self.operator.block(self, rows, cols), rows)
        return self._scaled(rows_scaled.mT, cols).mT

    def variances(self, rows: Tensor) -> Tensor:
        if self.method == "rational":
            return self.field_diagonal(rows.unsqueeze(-1), rows.unsqueeze(-1))
        variances = self.operator.diagonal(self, rows)
        scales = self.node_scales(rows)
        return variances if scales is None else variances * scales.to(variances).square()

    def sample(self, rows: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
        if self.method == "rational":
            return self.field_sample(rows, count, generator)
        return self._scaled(self.operator.sample(self, rows, count, generator), rows)

    @property
    def num_features(self) -> float:
        return min(self.num_eigenpairs or math.inf, self.num_nodes) if self._uses_eigenvectors else math.inf

    def features(self, rows: Tensor, count: int | None = None) -> Tensor:
        """Graph Fourier features.

        Args:
            rows: (rows,) node numbers, as a long tensor.
            count: how many of the smoothest eigenvectors to use; by default all that are kept.

        Returns:
            U[rows] s(Λ)^½, shaped (*batch, rows, count).
        """
        basis = self.operator
        if not isinstance(basis, Eigenbasis):
            raise InputError("Fourier features need eigenvectors: give the kernel method='eigen' or num_eigenpairs.")
        root = (self._log_normalised(basis.values)[..., :count] / 2).exp()
        return self._scaled(basis.vectors[rows, :count].to(root) * root.unsqueeze(-2), rows)


def safe_log(values: Tensor) -> Tensor:
    """The logarithm. Where a value is not positive it is -inf, with a gradient of zero and not NaN."""
    positive = values > 0
    return torch.where(positive, values.where(positive, 1.0).log(), -torch.inf)


def move_to(module: torch.nn.Module, graph: Graph) -> None:
    """Make the kernels inside `module` use the edges of `graph`, which must have the same nodes as their own."""
    for part in module.modules():
        if isinstance(part, LaplacianSpectralKernel | NetworkAutocorrelationKernel):
            part.graph = graph


def on_graph(kernel: Kernel, graph: Graph) -> Kernel:
    """A copy of `kernel`, moved to `graph`."""
    moved = copy.deepcopy(kernel)
    move_to(moved, graph)
    return moved
