"""Terms for the non-linear effects of node features, and for their interaction with a graph field."""

import math

import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import Kernel
from gpytorch.priors import LogNormalPrior
from torch import Tensor
from torch.autograd.function import once_differentiable

from gpgraph._hyperparameters import Hyperparameter, HyperparameterMixin, positive
from gpgraph._typing import Context, GraphLike
from gpgraph.errors import InputError
from gpgraph.graphs.features import LARGEST_SCORE, NodeFeatures
from gpgraph.graphs.graph import as_graph
from gpgraph.graphs.structure import twin_classes
from gpgraph.kernels.base import NodeKernel
from gpgraph.kernels.evaluation import evaluate
from gpgraph.kernels.fields import MarkovField, white_field
from gpgraph.kernels.matrix import node_matrix
from gpgraph.kernels.terms import Term
from gpgraph.linalg.dense import cholesky, randn

# Beyond this distance the correlation is below 1e-11. Stopping there avoids subnormal numbers, which are slow.
_FARTHEST = 30.0
# Added to the anchors' correlation matrix, which is nearly singular at long lengthscales.
_ANCHOR_JITTER = 1e-6
# The curves of all covariates share about this many cosines, within the limits for one curve.
_COSINES = 200
_FEWEST_COSINES = 3
_MOST_COSINES = 10


def node_features(graph: GraphLike, covariates: pd.DataFrame | np.ndarray | None = None) -> NodeFeatures:
    """The features of every node, for `SmoothEffectsKernel`, `CurvesKernel` and `VaryingNoiseLikelihood`.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        covariates: finite numbers: a DataFrame indexed by label, or a (nodes, d) array in the order of `graph.nodes`.

    Returns:
        Scores of the covariates, of their averages one and two hops away, and of the graph's local structure.

    Example:
        >>> import networkx as nx
        >>> node_features(nx.path_graph(4), pd.DataFrame({"age": [1, 5, 2, 7]})).names[:2]
        ('age', 'age, one hop away')
    """
    graph = as_graph(graph)
    values = np.empty((len(graph), 0)) if covariates is None else node_matrix("covariates", covariates, graph)
    names = getattr(covariates, "columns", [f"x{number}" for number in range(values.shape[1])])
    return NodeFeatures.of(graph, values, [str(name) for name in names])


class _Matern(torch.autograd.Function):
    """(1 + r) exp(-r) for the distances r between two sets of points. The backward pass keeps one matrix, not five."""

    @staticmethod
    def forward(ctx: Context, first: Tensor, second: Tensor) -> Tensor:
        distance = torch.cdist(first, second).clamp_(max=_FARTHEST)
        decay = distance.neg().exp_()
        ctx.save_for_backward(first, second, decay)
        return distance.add_(1).mul_(decay)

    @staticmethod
    @once_differentiable
    def backward(ctx: Context, by_result: Tensor) -> tuple[Tensor, Tensor]:
        first, second, decay = ctx.saved_tensors
        weights = by_result * decay
        by_first = weights @ second - weights.sum(-1).unsqueeze(-1) * first
        by_second = weights.mT @ first - weights.sum(-2).unsqueeze(-1) * second
        return by_first, by_second


class _FeatureTerm(HyperparameterMixin, Term):
    """A term whose inputs are a column of node numbers, followed by a column for each covariate."""

    def __init__(self, features: NodeFeatures) -> None:
        if not isinstance(features, NodeFeatures):
            raise InputError(f"{type(self).__name__} takes the result of node_features(graph, covariates).")
        super().__init__(active_dims=tuple(range(1 + len(features.scores))))
        self.features = features

    def _scores(self, x: Tensor) -> Tensor:
        scores = torch.from_numpy(self.features.at(x.detach().cpu().numpy()))
        return scores.to(x.device, x.dtype if x.is_floating_point() else self.dtype)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **_: object
    ) -> Tensor:
        first = self.basis(x1)
        second = first if x2 is x1 else self.basis(x2)
        return (first * second).sum(-1) if diag else first @ second.mT


class SmoothEffectsKernel(_FeatureTerm):
    """A Matérn-3/2 kernel on all the features of a node, with a lengthscale for each. Its variance is 1.

    Args:
        features: from `node_features`.
        anchors: (columns, features) scores, such as some rows of `features.table`. With them the kernel is its
            Nyström approximation, a basis that the sparse solver takes.

    Attributes:
        reach: the lengthscale that the features share.
        relevances: (features,) a feature's lengthscale is `reach` divided by its relevance, which is small for a
            feature that does not matter.

    Example:
        >>> import networkx as nx
        >>> kernel = SmoothEffectsKernel(node_features(nx.path_graph(5))).double()
        >>> ends = torch.tensor([[0.0], [4.0]]).double()
        >>> round(kernel(ends).to_dense()[0, 1].item(), 6)  # the two ends look alike
        1.0
    """

    reach = Hyperparameter("reach")
    relevances = Hyperparameter("relevances")

    def __init__(self, features: NodeFeatures, anchors: np.ndarray | None = None) -> None:
        super().__init__(features)
        self.anchors = anchors
        # Two typical nodes then lie about one lengthscale apart, however many features there are.
        reach = 1.5 * math.sqrt(max(len(features), 1))
        self.add_hyperparameter("reach", reach, (), positive(), LogNormalPrior(math.log(reach), 0.75))
        self.add_hyperparameter("relevances", 1.0, (len(features),), positive(), LogNormalPrior(0.0, 1.0))

    @property
    def has_basis(self) -> bool:  # type: ignore[override]
        """Whether the kernel has anchors."""
        return self.anchors is not None

    def _stretched(self, scores: Tensor) -> Tensor:
        """Each feature in units of its own lengthscale."""
        return scores * (self.relevances / self.reach).to(scores)

    def basis(self, x: Tensor) -> Tensor:
        points = self._stretched(self._scores(x))
        anchors = self._stretched(torch.tensor(self.anchors).to(points))
        own = _Matern.apply(anchors.double(), anchors.double())
        factor = cholesky(own + _ANCHOR_JITTER * torch.eye(len(own)).to(own)).to(points)
        return torch.linalg.solve_triangular(factor.mT, _Matern.apply(points, anchors), upper=True, left=False)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **_: object
    ) -> Tensor:
        if self.has_basis:
            return super().forward(x1, x2, diag)
        first = self._stretched(self._scores(x1))
        second = first if x2 is x1 else self._stretched(self._scores(x2))
        batch = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2])
        first = first.expand(*batch, -1, -1)
        second = second.expand(*batch, -1, -1)
        if diag:
            return _Matern.apply(first.unsqueeze(-2), second.unsqueeze(-2))[..., 0, 0]
        return _Matern.apply(first, second)


class CurvesKernel(_FeatureTerm):
    """A sum of one smooth curve for each covariate that has more than two values.

    A curve is a cosine series in the covariate's score, with less prior variance at each higher frequency. Curves are
    learned from far fewer readings than a function of all the features at once.

    Args:
        features: from `node_features`.

    Attributes:
        curve_variances: (curves,) prior variances. A covariate with a straight effect gets a small one.

    Example:
        >>> import networkx as nx
        >>> kernel = CurvesKernel(node_features(nx.path_graph(4), np.array([1.0, 5.0, 2.0, 7.0])))
        >>> kernel.basis(torch.tensor([[0.0], [1.0]])).shape
        torch.Size([2, 10])
    """

    has_basis = True
    curve_variances = Hyperparameter("curve_variances")

    def __init__(self, features: NodeFeatures) -> None:
        super().__init__(features)
        count = len(features.curved)
        if not count:
            raise InputError("CurvesKernel needs a covariate with more than two values.")
        start = 0.05 / count
        self.add_hyperparameter("curve_variances", start, (count,), positive(), LogNormalPrior(math.log(start), 2.0))

    def basis(self, x: Tensor) -> Tensor:
        scores = self._scores(x)[..., list(self.features.curved)]
        cosines = min(max(_COSINES // scores.shape[-1], _FEWEST_COSINES), _MOST_COSINES)
        # The first half wave is nearly a straight line, which the trend supplies.
        frequencies = torch.arange(2, cosines + 2).to(scores)
        angles = (scores / LARGEST_SCORE + 1).unsqueeze(-1) * (math.pi / 2 * frequencies)
        weights = frequencies**-1.5
        weights = weights * (2 / weights.square().sum()).sqrt()  # a mean variance of 1, as cos² averages 1/2
        return (angles.cos() * weights * self.curve_variances.sqrt().to(scores).unsqueeze(-1)).flatten(-2)


class InteractionKernel(HyperparameterMixin, Kernel):
    """a k₁ + b k₂ + c k₁ k₂: two main effects and their interaction, with each kernel evaluated once.

    With a graph field and smooth effects, the product makes nodes alike only if they are both close and similar.

    Args:
        first: k₁, with a prior variance of about 1.
        second: k₂, likewise.

    Attributes:
        variances: (a, b, c).

    Example:
        >>> import networkx as nx
        >>> from gpgraph.kernels import DiffusionKernel
        >>> graph = as_graph(nx.path_graph(4))
        >>> kernel = InteractionKernel(DiffusionKernel(graph), SmoothEffectsKernel(node_features(graph)))
        >>> kernel(graph.index()).shape
        torch.Size([4, 4])
    """

    variances = Hyperparameter("variances")

    def __init__(self, first: Kernel, second: Kernel) -> None:
        super().__init__()
        self.first = first
        self.second = second
        start = torch.tensor([0.3, 0.15, 0.08], dtype=torch.float64)
        prior = LogNormalPrior(start.log(), torch.tensor([1.5, 2.0, 2.0], dtype=torch.float64))
        self.add_hyperparameter("variances", start, (3,), positive(), prior)

    def parts(self, x1: Tensor, x2: Tensor) -> list[Tensor]:
        """The three summands.

        Args:
            x1: (points, d) inputs.
            x2: (others, d) inputs.

        Returns:
            The (points, others) matrices a k₁, b k₂ and c k₁ k₂.
        """
        first = evaluate(self.first, x1, x2)
        second = evaluate(self.second, x1, x2)
        return [weight * part for weight, part in zip(self.variances, (first, second, first * second), strict=True)]

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **_: object
    ) -> Tensor:
        """The covariance.

        Args:
            x1: (..., points, d) inputs.
            x2: (..., others, d) inputs.
            diag: pair the rows of the two.
            last_dim_is_batch: not supported, and ignored.

        Returns:
            A (..., points, others) matrix, or its diagonal.
        """
        other = None if x2 is x1 else x2
        first = evaluate(self.first, x1, other, diag)
        second = evaluate(self.second, x1, other, diag)
        return _Interaction.apply(first, second.to(first), self.variances.to(first))


class _Interaction(torch.autograd.Function):
    """a F + b S + c F S, entry by entry, with a third of the temporary matrices that autograd would make."""

    @staticmethod
    def forward(ctx: Context, first: Tensor, second: Tensor, weights: Tensor) -> Tensor:
        ctx.save_for_backward(first, second, weights)
        a, b, c = weights.tolist()
        return first.mul(a).add_(second, alpha=b).addcmul_(first, second, value=c)

    @staticmethod
    @once_differentiable
    def backward(ctx: Context, by_result: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        first, second, weights = ctx.saved_tensors
        a, b, c = weights.tolist()
        with_first = by_result * first
        with_second = by_result * second
        by_weights = torch.stack([with_first.sum(), with_second.sum(), (with_first * second).sum()])
        by_first = with_second.mul_(c).add_(by_result, alpha=a)
        by_second = with_first.mul_(c).add_(by_result, alpha=b)
        return by_first, by_second, by_weights


class TwinKernel(NodeKernel):
    """K is 1 between nodes that have the same neighbours, and 0 elsewhere: variation that such twins share.

    Twins are often one thing under several names, such as a web page and its redirects. Their readings then repeat,
    and without this term the fit would conclude from the repeats that there is no noise.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        **kwargs: GPyTorch's `batch_shape` and `active_dims`.

    Example:
        >>> import networkx as nx
        >>> kernel = TwinKernel(nx.path_graph(3))
        >>> kernel(kernel.graph.index()).to_dense()[0].tolist()
        [1.0, 0.0, 1.0]
    """

    has_fields = True

    def __init__(self, graph: GraphLike, **kwargs: object) -> None:
        super().__init__(**kwargs)
        self.graph = as_graph(graph)

    @property
    def num_nodes(self) -> int:  # type: ignore[override]
        """The number of the graph's nodes."""
        return len(self.graph)

    def _classes(self, rows: Tensor) -> Tensor:
        return torch.from_numpy(twin_classes(self.graph))[rows]

    def block(self, rows: Tensor, cols: Tensor) -> Tensor:
        same = self._classes(rows).unsqueeze(-1) == self._classes(cols)
        return same.to(self._cast or torch.float64).expand(*self.batch_shape, -1, -1)

    def variances(self, rows: Tensor) -> Tensor:
        return torch.ones(*self.batch_shape, len(rows), dtype=torch.float64)

    def sample(self, rows: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
        classes, place = self._classes(rows).unique(return_inverse=True)
        return randn(generator, len(classes), count)[place]

    def fields(self) -> list[MarkovField]:
        return [white_field(self.graph, lambda x: self._classes(self.node_numbers(x)))]
