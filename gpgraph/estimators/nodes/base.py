"""What all estimators that take node labels share."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood

from gpgraph._typing import Nodes
from gpgraph.data.covariates import CovariateEncoder
from gpgraph.data.locations import Points, locate, with_features
from gpgraph.errors import InputError, check_count, counted, listing
from gpgraph.estimators.estimator import Estimator, Fit
from gpgraph.estimators.nodes.job import SavedJob


class Choices(NamedTuple):
    """The points of `X` followed by any other candidates; how many are from `X`; the numbers of the candidates."""

    points: Points
    from_X: int
    allowed: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False)
class NodeFit(Fit):
    """The fit of a model for nodes.

    Attributes:
        observed: the point of each reading.
        features: covariates for all nodes, in the graph's order, which are looked up and need not be in `X`.
    """

    observed: Points
    encoder: CovariateEncoder
    features: pd.DataFrame | None = None
    kernel: Kernel
    likelihood: Likelihood

    @property
    def covariates_in_X(self) -> list[object]:
        """The names of the covariates that must come with the points to predict."""
        return [name for name in self.encoder.names if self.features is None or name not in self.features]

    def points(self, X: Nodes) -> Points:
        """The points that `X` names, with their covariates encoded as in training."""
        points, table = locate(self.graph, X)
        table = with_features(table, self.features, points)
        return replace(points, covariates=self.encoder.encode(table, points.labels))

    def choices(self, X: Nodes, count: int, candidates: Nodes) -> Choices:
        """Where `count` new readings may be taken: at each of `candidates` once, or else where `X` has none."""
        check_count("n", count)
        points = self.points(X)
        from_X = len(points)
        if candidates is None:
            allowed = ~points.labels.isin(self.observed.labels)
        else:
            wanted = locate(self.graph, candidates)[0].labels
            outside = ~wanted.isin(points.labels)
            if outside.any() and self.covariates_in_X:
                raise InputError(f"X lacks the covariates of the candidates {listing(wanted[outside])}: add them.")
            if outside.any():
                points = points.followed_by(self.points(candidates)[outside])
            allowed = points.labels.isin(wanted)
        allowed &= ~points.labels.duplicated()
        if allowed.sum() < count:
            raise InputError(f"The choice is down to {counted(allowed.sum(), 'node')}: ask for at most that many.")
        return Choices(points, from_X, np.flatnonzero(allowed))


F = TypeVar("F", bound=NodeFit)


class NodeEstimator(Estimator[F]):
    """`X` is a sequence of node labels, or a DataFrame with a `node` column and covariates. None means all nodes."""

    _job: SavedJob | None = None

    def _keep(self, fit: F) -> Self:
        """The last step of `fit`."""
        self._fit = fit
        self._job = None
        return self

    @property
    def kernel_(self) -> Kernel:
        """The fitted GPyTorch kernel. For a regressor, it describes the standardised readings."""
        return self._fitted.kernel

    @property
    def likelihood_(self) -> Likelihood:
        """The fitted GPyTorch likelihood."""
        return self._fitted.likelihood
