"""Graph fields whose spectrum is learned, and whose size depends on a node's degree."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from gpytorch.priors import LogNormalPrior, NormalPrior
from torch import Tensor

from gpgraph import _memory
from gpgraph._hyperparameters import Hyperparameter, positive
from gpgraph._typing import GraphLike
from gpgraph.errors import check_count
from gpgraph.graphs import Graph
from gpgraph.graphs.structure import log_degrees
from gpgraph.kernels.fields import MarkovField, polynomial_field
from gpgraph.kernels.laplacian import LaplacianSpectralKernel
from gpgraph.linalg.dense import weighted_outer
from gpgraph.linalg.eigen import Eigenbasis

# The eigenvalues at which the learned spectrum may bend.
# They crowd near 0, where a smooth field has its variance, and near 1, where graphs with hubs have most eigenvalues.
KNOTS = (0.0, 0.003, 0.01, 0.03, 0.08, 0.17, 0.3, 0.5, 0.75, 0.93, 1.0, 1.07, 1.3, 1.6, 2.0)
# Below this knot, the logarithm of the departure from a Matérn is interpolated linearly. From it on, s itself is. That
# part of K is then a weighted sum of one fixed matrix per knot, called a band, which makes each step of a fit cheap.
_FIRST_BAND = 4
# The prior's standard deviation for the change in log s from one knot to the next.
_STEP_STD = 0.7
# The prior of γ. At -1/2 a very smooth field has the same variance at every node, and at 0 a very rough one has.
_EXPONENT = -0.3
_EXPONENT_STD = 0.5
# A truncated spectrum can leave a component with no variance at all.
_LEAST_VARIANCE = 1e-30


class _DegreeScaledKernel(LaplacianSpectralKernel):
    """D^γ s(L) D^γ on the normalised Laplacian, with a learned `degree_exponent` γ and unit variance per component."""

    degree_exponent = Hyperparameter("degree_exponent")

    def __init__(self, graph: GraphLike, laplacian: str, normalize: bool, **kwargs: object) -> None:
        kwargs.setdefault("scale_components", normalize)
        super().__init__(graph, None, laplacian, normalize, **kwargs)  # type: ignore[arg-type]
        self._require_normalized()
        prior = NormalPrior(_EXPONENT, _EXPONENT_STD)
        self.add_hyperparameter("degree_exponent", _EXPONENT, (*self.batch_shape, 1), None, prior)

    def node_scales(self, rows: Tensor) -> Tensor:
        groups = self.graph.cached("degree groups", lambda: _DegreeGroups.of(self.graph))
        exponent = self.degree_exponent.double()
        scales = (exponent * groups.log_degrees.to(exponent)).exp()
        if self.normalize:  # keep each component's total variance as it was before the scaling
            weights = self._variance_by_group(groups).to(scales).expand_as(scales) + _LEAST_VARIANCE
            scales = scales * (groups.over_component(weights) / groups.over_component(weights * scales**2)).sqrt()
        scales = scales[..., groups.of_node[rows]]
        by_component = super().node_scales(rows)
        return scales if by_component is None else scales * by_component

    def _variance_by_group(self, groups: "_DegreeGroups") -> Tensor:
        """The total prior variance of each group. Without eigenvectors, all nodes are taken to have the same."""
        basis = self.operator if self._uses_eigenvectors else None
        if not isinstance(basis, Eigenbasis):
            return groups.of_node.bincount()

        def squares() -> Tensor:
            count = len(groups.of_node)
            members = sp.csr_array((np.ones(count), (groups.of_node.numpy(), np.arange(count))))
            return torch.from_numpy(members @ basis.vectors.square().numpy())

        density = self.density(basis.values).double()
        return density @ self.graph.cached(("squares by degree", len(basis.values)), squares).to(density).mT


@dataclass(frozen=True)
class _DegreeGroups:
    """Groups of nodes with the same component and the same degree, which therefore share a scale.

    Attributes:
        log_degrees: (groups,) the log degree of each group.
        components: (groups,) the component of each group.
        of_node: (nodes,) the group of each node.
    """

    log_degrees: Tensor
    components: Tensor
    of_node: Tensor

    @classmethod
    def of(cls, graph: Graph) -> "_DegreeGroups":
        logs = log_degrees(graph)
        keys = np.unique(logs, return_inverse=True)[1] * len(graph) + graph.components
        _, first, of_node = np.unique(keys, return_index=True, return_inverse=True)
        return cls(torch.tensor(logs[first]), torch.tensor(graph.components[first]).long(), torch.tensor(of_node))

    def over_component(self, values: Tensor) -> Tensor:
        """For each group, the sum of the (*batch, groups) values over its component."""
        components = self.components.to(values.device)
        return torch.zeros_like(values).index_add(-1, components, values)[..., components]


class LearnedSpectrumKernel(_DegreeScaledKernel):
    """K = D^γ U s(Λ) Uᵀ D^γ on the normalised Laplacian, where the spectrum s and the exponent γ are learned.

    At 15 knots, log s is a Matérn spectrum plus a departure from it. The departure's `steps` from knot to knot have
    a random-walk prior, so few readings leave the kernel close to a Matérn. With many, s may take any shape, and
    may rise with the frequency, as it does where neighbours are unlike. It needs the Laplacian's eigenvectors: for a
    large graph, see `MarkovSpectrumKernel`.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        laplacian: must be "normalized".
        normalize: scale K so that the mean prior variance is 1 in each connected component.
        num_eigenpairs: keep only this many of the smoothest eigenvectors.
        lengthscale: its starting value, in edges.
        **kwargs: GPyTorch's `batch_shape` and `active_dims`.

    Attributes:
        lengthscale, nu: of the Matérn spectrum.
        steps: (*batch, 14) changes of the departure between the knots, which span 0 to 2.
        degree_exponent: γ.

    Example:
        >>> import networkx as nx
        >>> kernel = LearnedSpectrumKernel(nx.star_graph(3)).double()
        >>> round(kernel(kernel.graph.index(), diag=True).mean().item(), 6)
        1.0
    """

    methods = ("eigen",)
    has_lengthscale = True
    lengthscale = Hyperparameter("lengthscale")
    nu = Hyperparameter("nu")
    steps = Hyperparameter("steps")

    def __init__(
        self,
        graph: GraphLike,
        laplacian: str = "normalized",
        normalize: bool = True,
        num_eigenpairs: int | None = None,
        *,
        lengthscale: float = 5.0,
        **kwargs: object,
    ) -> None:
        kwargs["lengthscale_constraint"] = kwargs.get("lengthscale_constraint") or positive()
        super().__init__(graph, laplacian, normalize, num_eigenpairs=num_eigenpairs, **kwargs)
        self._bands = _Bands()
        self.lengthscale = lengthscale
        self.add_hyperparameter("nu", 1.25, (*self.batch_shape, 1), positive())
        self.add_hyperparameter("steps", 0.0, (*self.batch_shape, len(KNOTS) - 1), None, NormalPrior(0.0, _STEP_STD))

    def _set_lengthscale(self, value: Tensor) -> None:
        self.lengthscale = value

    def _log_power(self, eigenvalues: Tensor) -> Tensor:
        """The log of the Matérn spectrum, plus the departure from it."""
        nu = self.nu.double()
        shift = 2 * nu / self.lengthscale.squeeze(-1).double().square()
        return self.steps.double() @ _ramps(eigenvalues) - nu * torch.log1p(eigenvalues / shift)

    def log_density(self, eigenvalues: Tensor) -> Tensor:
        eigenvalues = eigenvalues.double()
        at_knots = self._log_power(eigenvalues.new_tensor(KNOTS[_FIRST_BAND:]))
        between = torch.logsumexp(at_knots.unsqueeze(-1) + _hats(eigenvalues).log(), dim=-2)
        return torch.where(eigenvalues < KNOTS[_FIRST_BAND], self._log_power(eigenvalues), between)

    def block(self, rows: Tensor, cols: Tensor) -> Tensor:
        # A fit asks for the same rows at every step, so it pays to keep the bands for those rows.
        fitting = rows is cols and torch.is_grad_enabled() and self.steps.requires_grad and not self.batch_shape
        if not (fitting and _memory.fits(2.0 * len(KNOTS) * len(rows) ** 2)):
            return super().block(rows, cols)
        basis = Eigenbasis.of(self.graph, True, self.num_eigenpairs)
        at_knots = self.density(basis.values.new_tensor(KNOTS[_FIRST_BAND:]))
        low, bands = self._bands.at(basis, rows, at_knots)
        matrix = weighted_outer(low, self.density(basis.values[: low.shape[1]]))
        matrix = torch.addmv(matrix.flatten(), bands.mT, at_knots).view_as(matrix)
        scales = self.node_scales(rows).to(matrix)
        return matrix * scales * scales.unsqueeze(-1)


def _ramps(eigenvalues: Tensor) -> Tensor:
    """(intervals, eigenvalues): how much of each interval between two knots lies below each eigenvalue."""
    knots = eigenvalues.new_tensor(KNOTS).unsqueeze(-1)
    return ((eigenvalues - knots[:-1]) / knots.diff(dim=0)).clamp(0, 1)


def _hats(eigenvalues: Tensor) -> Tensor:
    """(bands, eigenvalues): the weight of each knot, from the first band's on, in linear interpolation."""
    ramps = _ramps(eigenvalues)[_FIRST_BAND:]
    return -torch.cat([torch.ones_like(ramps[:1]), ramps, torch.zeros_like(ramps[:1])]).diff(dim=0)


class _HeldBands(NamedTuple):
    basis: Eigenbasis
    rows: Tensor
    low_vectors: Tensor
    bands: Tensor

    def serves(self, basis: Eigenbasis, rows: Tensor, like: Tensor) -> bool:
        same_type = self.bands.dtype == like.dtype and self.bands.device == like.device
        return same_type and self.basis is basis and torch.equal(self.rows, rows)


class _Bands:
    """The fixed matrices of a fit. They are large and can be rebuilt, so copies and pickles leave them out."""

    def __init__(self) -> None:
        self._held: _HeldBands | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Bands, ()

    def at(self, basis: Eigenbasis, rows: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
        """U[rows] below the first band, and the (bands, rows²) matrices U diag(hat) Uᵀ, with the dtype of `like`."""
        held = self._held  # read once, as another thread may replace it
        if held is None or not held.serves(basis, rows, like):
            vectors = basis.vectors[rows].to(like)
            below = int((basis.values < KNOTS[_FIRST_BAND]).sum())
            hats = _hats(basis.values[below:]).to(like)
            bands = like.new_empty(len(hats), len(rows) ** 2)
            for band, hat in zip(bands, hats, strict=True):
                band.copy_(weighted_outer(vectors[:, below:][:, hat > 0], hat[hat > 0]).flatten())
            held = _HeldBands(basis, rows.clone(), vectors[:, :below].contiguous(), bands)
            self._held = held
        return held.low_vectors, held.bands


class MarkovSpectrumKernel(_DegreeScaledKernel):
    """K = D^γ q(L)⁻¹ D^γ for a learned positive polynomial q: a learned spectrum with a sparse precision.

    q has positive Bernstein coefficients on [0, 2], and `ratios` holds each divided by the next. Equal ratios below 1
    give the Matérn kernel with ν = `order`. Unequal ones give rougher fields, and ones above 1 make neighbours unlike.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        order: the degree of q. The precision joins nodes that are up to this many edges apart.
        normalize: scale K so that the mean prior variance is about 1.
        lengthscale: the kernel starts as a Matérn with this lengthscale, and its prior is centred there.
        **kwargs: GPyTorch's `active_dims`.

    Example:
        >>> import networkx as nx
        >>> kernel = MarkovSpectrumKernel(nx.path_graph(4), order=1).double()
        >>> precision = kernel(kernel.graph.index()).to_dense().inverse()
        >>> bool(precision[0, 2].abs() < 1e-9)
        True
    """

    methods = ("eigen", "rational", "chebyshev")
    ratios = Hyperparameter("ratios")

    def __init__(
        self, graph: GraphLike, order: int = 2, normalize: bool = True, lengthscale: float = 5.0, **kwargs: object
    ) -> None:
        check_count("order", order)
        super().__init__(graph, "normalized", normalize, **kwargs)
        self.order = order
        ratio = order / (order + lengthscale**2)
        # The floor keeps the precision's condition number below 1e12.
        floor = min(1e-12 ** (1 / order), ratio / 2)
        prior = LogNormalPrior(math.log(ratio), 2.0)
        self.add_hyperparameter("ratios", ratio, (*self.batch_shape, order), positive(floor), prior)

    @property
    def has_fields(self) -> bool:  # type: ignore[override]
        """True unless the spectrum is truncated."""
        return self.num_eigenpairs is None

    def _bernstein(self) -> Tensor:
        """The (*batch, order + 1) weights of t^k (1 - t)^(order - k) in q, where t = λ / 2."""
        ratios = self.ratios.double()
        coefficients = torch.cat([ratios, torch.ones_like(ratios[..., :1])], dim=-1).flip(-1).cumprod(-1).flip(-1)
        return coefficients * ratios.new_tensor([math.comb(self.order, k) for k in range(self.order + 1)])

    def log_density(self, eigenvalues: Tensor) -> Tensor:
        t = (eigenvalues.double() / 2).clamp(0, 1)
        powers = torch.stack([t**k * (1 - t) ** (self.order - k) for k in range(self.order + 1)])
        return -(self._bernstein() @ powers).log()

    def fields(self) -> list[MarkovField]:
        half = np.polynomial.Polynomial([0.0, 0.5])
        to_powers = np.stack([(half**k * (1 - half) ** (self.order - k)).coef for k in range(self.order + 1)])
        coefficients = self._bernstein() @ torch.from_numpy(to_powers)
        amplitude = (self.density(torch.zeros(1, dtype=torch.float64)) * coefficients[0]).sqrt()

        def scales(rows: Tensor) -> Tensor:
            return amplitude * self.node_scales(rows)

        return [polynomial_field(self.graph, True, coefficients, self.node_numbers, scales)]
