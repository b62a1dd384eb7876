"""What all estimators that take node labels share."""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood

from gpgraph._typing import Nodes
from gpgraph.data.covariates import CovariateEncoder, Numeric
from gpgraph.data.locations import Points, locate, with_features
from gpgraph.errors import GPGraphWarning, InputError, check_count, counted, listing
from gpgraph.estimators.estimator import Estimator, Fit
from gpgraph.estimators.nodes.job import SavedJob

FEWEST_EQUAL = 10  # fewer readings may equal a covariate by chance


class Choices(NamedTuple):
    """What `suggest` chooses from.

    Attributes:
        points: those of `X`, followed by any candidates that are not in `X`.
        from_X: how many of them are from `X`.
        allowed: the positions in `points` of those that may be chosen.
    """

    points: Points
    from_X: int
    allowed: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False)
class NodeFit(Fit):
    """The fit of a model for nodes.

    Attributes:
        observed: the point of each reading.
        encoder: turns covariates into numeric columns, as it did in training.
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
        """Where `count` new readings may be taken: at `candidates`, or by default at the unread points of `X`."""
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
            raise InputError(
                f"n is {count}, but the choice is down to {counted(allowed.sum(), 'node')}: ask for at most that many, "
                "or give more candidates. By default they are the nodes of X that have no reading."
            )
        return Choices(points, from_X, np.flatnonzero(allowed))


F = TypeVar("F", bound=NodeFit)


class NodeEstimator(Estimator[F]):
    """An estimator whose `X` is node labels, or a DataFrame with a `node` column and covariates, or None for all."""

    _job: SavedJob | None = None

    def _keep(self, fit: F) -> Self:
        """Store a new fit, as the last step of `fit`, and forget what a command saved with the old one."""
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


def warn_if_y_is_a_covariate(y: np.ndarray, points: Points, encoder: CovariateEncoder) -> None:
    """Warn if a covariate equals the readings, as when a whole table is passed as `X` or as `features`."""
    if len(y) < FEWEST_EQUAL or not np.ptp(y):
        return
    for covariate, span in zip(encoder.covariates, encoder.spans, strict=True):
        if not isinstance(covariate, Numeric):
            continue
        scaled_y = (y - covariate.centre) / covariate.scale
        if np.allclose(points.covariates[:, span.start], scaled_y, rtol=0, atol=1e-9):
            warnings.warn(
                f"The covariate {covariate.name!r} is the same as y, so the model only learns to copy it, and its "
                "error bars mean nothing: leave that column out of X and features.",
                GPGraphWarning,
                stacklevel=4,
            )
