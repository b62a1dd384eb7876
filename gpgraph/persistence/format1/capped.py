"""Format 1's models of counts on a graph with unread components.

Their kernel was not scaled per component, so a small component's prior variance can be hundreds of times a large one's,
which the exponential makes absurd. That release capped the variance there, and these models still need the cap.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from gpgraph.data.locations import Points
from gpgraph.data.readings import Measurements
from gpgraph.estimators.nodes.kriging_fit import Component
from gpgraph.estimators.nodes.regression_fit import RegressionFit
from gpgraph.predictive.base import Distribution
from gpgraph.predictive.continuous import Normal


@dataclass(frozen=True, kw_only=True, eq=False)
class CappedFit(RegressionFit):
    """In an unread component, the log rate has no more variance than it has among the readings."""

    @cached_property
    def _cap(self) -> float:
        x, basis = self.inputs(self.observed)
        mean, variance = self.posterior.marginals(x, basis)
        return ((mean - basis @ self.posterior.coefficients).square() + variance).mean().item()

    def _capped(self, points: Points, variance: np.ndarray) -> np.ndarray:
        components = self.graph.components
        is_read = np.isin(components[points.rows], components[self.observed.rows])
        return np.where(is_read, variance, np.minimum(variance, self._cap))

    def observe(
        self, component: Component, points: Points, signal: Distribution, given: Measurements, latent: bool
    ) -> Distribution:
        capped = Normal(signal.mean, self._capped(points, signal.variance))
        return super().observe(component, points, capped, given, latent)

    def observe_draws(
        self,
        component: Component,
        points: Points,
        signal: np.ndarray,
        given: Measurements,
        latent: bool,
        generator: torch.Generator,
    ) -> np.ndarray:
        mean, variance = (part.numpy() for part in self.posterior.marginals(*self.inputs(points)))
        shrinkage = np.sqrt(self._capped(points, variance) / variance.clip(1e-300))
        return super().observe_draws(component, points, mean + (signal - mean) * shrinkage, given, latent, generator)
