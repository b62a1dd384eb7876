"""The Whittle-Matérn field along the edges of a `MetricGraph`."""

import math
import threading
from functools import partial
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
import torch
from gpytorch.priors import Prior
from torch import Tensor

from gpgraph._hyperparameters import Hyperparameter, HyperparameterMixin, positive
from gpgraph.errors import InputError
from gpgraph.graphs.metric import MetricGraph
from gpgraph.graphs.segments import Segments
from gpgraph.kernels.fields import MarkovField, Observation
from gpgraph.kernels.terms import Term

if TYPE_CHECKING:
    from gpgraph.linalg.edgewise import EdgePrecision

# Each network keeps its two latest precisions: for the readings, and for a joint draw. More would waste memory.
_KEPT_PRECISIONS = 2
_precisions: "WeakKeyDictionary[MetricGraph, dict[tuple[int, bytes], EdgePrecision]]" = WeakKeyDictionary()
_lock = threading.Lock()


class WhittleMaternKernel(HyperparameterMixin, Term):
    """The solution of (κ² - Δ)^(α/2) u = white noise along a network's edges (Bolin, Simas and Wallin, 2024).

    On one long road it is the Matérn kernel with ν = α - ½ and κ = √(2ν) / lengthscale. It is continuous through
    junctions, and computed with no mesh, so it does not depend on how a road is divided into edges. Inputs are (n, 2)
    edge numbers and fractions, from `network.index`.

    Args:
        network: a `MetricGraph`.
        alpha: 2 for a differentiable field, or 1 for a rough one. With None, an estimator chooses by likelihood, and
            elsewhere it is 2.
        lengthscale: in the unit of the edges' lengths. By default three times the mean edge.
        normalize: scale each connected piece so that its variance is of the order of 1. If False, the variance is 1
            on a long road, less where junctions are close together, and very large on a short isolated piece.
        lengthscale_prior: a GPyTorch prior.
        active_dims: the two columns to read, of wider inputs. By default the first two.

    Example:
        >>> import pandas as pd
        >>> road = MetricGraph(pd.DataFrame({"source": ["a"], "target": ["b"], "length": [1000.0]}))
        >>> kernel = WhittleMaternKernel(road, alpha=1, lengthscale=10.0)
        >>> kernel(road.index([(0, 0.5), (0, 0.51)])).to_dense().detach().numpy().round(2)
        array([[1.  , 0.37],
               [0.37, 1.  ]])
    """

    has_fields = True
    is_stationary = False
    lengthscale = Hyperparameter("lengthscale")

    def __init__(
        self,
        network: MetricGraph,
        alpha: int | None = None,
        lengthscale: float | None = None,
        normalize: bool = True,
        lengthscale_prior: Prior | None = None,
        active_dims: tuple[int, ...] | None = None,
    ) -> None:
        if not isinstance(network, MetricGraph):
            raise InputError("WhittleMaternKernel needs a MetricGraph: for a Graph, use GraphMaternKernel.")
        if alpha not in (1, 2, None):
            raise InputError(f"alpha must be 1, 2 or None, not {alpha!r}.")
        super().__init__(active_dims=active_dims)
        self.network = network
        self.alpha = int(alpha or 2)
        self.chooses_alpha = alpha is None
        self.normalize = normalize
        start = 3 * float(network.lengths.mean()) if lengthscale is None else lengthscale
        self.add_hyperparameter("lengthscale", start, (), positive(), lengthscale_prior)

    def places(self, x: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Check and read the first two columns of the inputs.

        Args:
            x: (points, d) inputs.

        Returns:
            The (points,) edge numbers and fractions.
        """
        if x.shape[-1] < 2:
            raise InputError("WhittleMaternKernel takes an edge number and a fraction, as network.index(X) gives.")
        edges, fractions = x.detach().cpu().double().numpy()[:, :2].T
        valid = (edges == edges.round()) & (edges >= 0) & (edges < len(self.network))
        valid &= (fractions >= 0) & (fractions <= 1)
        if not valid.all():
            raise InputError(
                f"({edges[~valid][0]:g}, {fractions[~valid][0]:g}) is not a place: inputs must be an edge number from "
                f"0 to {len(self.network) - 1} and a fraction, as network.index(X) gives, and must not be normalised."
            )
        return edges.astype(np.int64), fractions

    def fields_at(self, x: Tensor) -> list[MarkovField]:
        """The kernel as a Markov field, whose variables sit at the junctions and at the inputs.

        Args:
            x: (points, d) inputs.

        Returns:
            A list of that one field.
        """
        from gpgraph.linalg.edgewise import JUMP_VARIANCE  # numba is slow to import

        precision = self._precision(*self.places(x))
        segments = precision.segments
        components = self.network.components
        kappa = math.sqrt(2 * self.alpha - 1) / self.lengthscale.cpu().double()
        lengths = kappa * torch.from_numpy(segments.lengths)
        variances = self._typical_variances(kappa)
        jump = JUMP_VARIANCE * variances[components[segments.edges]]
        scales = (variances if self.normalize else torch.full_like(variances, self._line_variance)).rsqrt()

        def observe(points: Tensor) -> Observation:
            edges, fractions = self.places(points)
            matrix = precision.interpolation(lengths, *segments.find(edges, fractions))
            return Observation(matrix, scales[components[edges]])

        @torch.no_grad()
        def remainder(x1: Tensor, x2: Tensor | None) -> Tensor:
            """The covariance that the variables leave unexplained, or its diagonal if `x2` is None."""
            edges, fractions = self.places(x1)
            segment, share = segments.find(edges, fractions)
            factors = scales[components[edges]].square()
            if x2 is None:
                return factors * precision.conditional_covariance(lengths, segment, share, share)
            other_segment, other_share = segments.find(*self.places(x2))
            rows, cols = _on_the_same_segment(segment, other_segment, len(segments))
            result = torch.zeros(len(x1), len(x2), dtype=torch.float64)
            within = precision.conditional_covariance(lengths, segment[rows], share[rows], other_share[cols])
            result[rows, cols] = factors[rows] * within
            return result

        log_determinant = partial(precision.log_determinant, lengths, jump)
        return [
            MarkovField(precision.family, precision.coefficients(lengths, jump), observe, log_determinant, remainder)
        ]

    @property
    def _line_variance(self) -> float:
        """The variance of the unscaled field on an endless road."""
        return 0.5**self.alpha

    def _typical_variances(self, kappa: Tensor) -> Tensor:
        """(pieces,) the unscaled field's mean variance on each connected piece, to a factor of about two.

        It starts from the variance on a line. Blocks smaller than the lengthscale lower it towards that on a plane. A
        piece shorter than the lengthscale raises it towards that of a constant. See docs/equations/whittle-matern.md.
        """
        from gpgraph.linalg.edgewise import SHORTEST_HALF

        network = self.network
        lengths = kappa * torch.from_numpy(np.bincount(network.components, network.lengths))
        lengths = lengths + 2 * SHORTEST_HALF[self.alpha]
        cycle_density = 2 * math.pi * torch.from_numpy(network.num_cycles) / lengths + 1e-12  # never 0 / 0
        lowering = 1 / (1 + cycle_density) if self.alpha == 2 else cycle_density.log1p() / cycle_density
        return torch.hypot(self._line_variance * lowering, 1 / lengths)

    def _precision(self, edges: np.ndarray, fractions: np.ndarray) -> "EdgePrecision":
        """The variables for these places. A fit asks for the same ones at every step, so the latest are kept."""
        from gpgraph.linalg.edgewise import EdgePrecision

        key = (self.alpha, edges.tobytes() + fractions.tobytes())
        with _lock:
            kept = _precisions.setdefault(self.network, {})
            precision = kept.pop(key, None) or EdgePrecision(Segments(self.network, edges, fractions), self.alpha)
            kept[key] = precision
            if len(kept) > _KEPT_PRECISIONS:
                del kept[next(iter(kept))]
        return precision


def _on_the_same_segment(first: np.ndarray, second: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """All the pairs (i, j) with `first[i] == second[j]`, where both hold segment numbers below `count`."""

    def indicators(segment: np.ndarray) -> sp.csr_array:
        return sp.csr_array((np.ones(len(segment)), segment, np.arange(len(segment) + 1)), shape=(len(segment), count))

    return (indicators(first) @ indicators(second).T).nonzero()
