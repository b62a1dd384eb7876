"""What the regressor needs to know about each likelihood that is not Gaussian."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from gpytorch.constraints import GreaterThan
from scipy.stats import median_abs_deviation
from torch import Tensor

from gpgraph._hyperparameters import Slot, positive
from gpgraph.errors import GPGraphWarning, InputError, listing
from gpgraph.inference.sites import Marginals
from gpgraph.likelihoods import NegativeBinomialLikelihood, PoissonLikelihood, StudentTLikelihood, predictive
from gpgraph.likelihoods.predictive import Predictive


class Observations:
    """Student-t noise around the signal; also the base for counts."""

    counts = False

    def make(self, y: np.ndarray) -> Any:
        """For rounded readings the noise is at least the rounding's, or it would collapse onto their ties."""
        steps = np.diff(np.unique(y.round(9)))
        floor = max(1e-6, steps.min() ** 2 / 12 if 0 < len(steps) < len(y) / 2 else 0.0)
        likelihood = StudentTLikelihood(deg_free_constraint=GreaterThan(2.1), noise_constraint=positive(floor)).double()
        Slot(likelihood, "noise").set(max(0.2, 2 * floor))
        Slot(likelihood, "deg_free").set(4.0)
        return likelihood

    def units(self, y: np.ndarray, nodes: pd.Index, plain: tuple[float, float]) -> list[tuple[float, float]]:
        """Offsets and scales of the targets to start from.

        Outliers must not set them. But what looks like many outliers may be a region, so then both views are tried.
        """
        centre = float(np.median(y))
        scale = float(median_abs_deviation(y, scale="normal")) or plain[1]
        return [(centre, scale), *[plain] * bool(np.mean(np.abs(y - centre) > 6 * scale) > 0.03)]

    def steadied(self, y: np.ndarray, groups: dict[str, np.ndarray], **_: Any) -> tuple[np.ndarray, list[str]]:
        """The targets to fit, and a note for any change to them. `groups` masks the readings of each category."""
        return y, []

    def sites(self, y: np.ndarray, **_: Any) -> tuple[np.ndarray, np.ndarray]:
        """Pseudo-readings and their variances, to start from."""
        return y, 0.3 + 0.25 * y**2

    def expected(self, likelihood: Any, y: np.ndarray, **given: np.ndarray) -> Callable[[Marginals], Tensor]:
        targets, extra = torch.from_numpy(y), {name: torch.from_numpy(values) for name, values in given.items()}
        return lambda marginals: likelihood.expected_log_prob(targets, marginals, **extra)

    def check(self, model: Any, likelihood: Any, y: np.ndarray) -> None:
        """Warn if the fitted model's summaries will mislead."""
        errors = y - model.posterior().mean(model.train_x, model.basis).detach().numpy()
        if (far := int((errors**2 > 100 * likelihood.noise.item()).sum())) > max(0.1 * len(y), 2):
            warnings.warn(
                f"{far:,} of the {len(y):,} readings are taken for outliers and all but ignored. If they are sound, as "
                "in a region with a sharp edge or among many zeros, the intervals are too narrow: use the Gaussian "
                "likelihood.",
                GPGraphWarning,
                stacklevel=4,
            )

    def predictive(self, likelihood: Any, signal: Predictive, scale: float, latent: bool, **_: Any) -> Predictive:
        return signal if latent else predictive.heavy_tailed(likelihood, signal.mean, signal.variance, scale)

    def draw(self, likelihood: Any, signal: np.ndarray, scale: float, latent: bool, rng: Any, **_: Any) -> np.ndarray:
        size = 0.0 if latent else scale * likelihood.noise.item() ** 0.5
        return signal + size * rng.standard_t(likelihood.deg_free.item(), signal.shape)


class Counts(Observations):
    """The signal is the logarithm of a rate."""

    counts = True

    def __init__(self, kind: Any) -> None:
        self._kind = kind

    def make(self, y: np.ndarray) -> Any:
        return self._kind().double()

    def units(self, y: np.ndarray, nodes: pd.Index, plain: tuple[float, float]) -> list[tuple[float, float]]:
        if (bad := (y < 0) | (y != np.round(y))).any():
            raise InputError(
                f"y is {y[bad][0]:g} at node {listing(nodes[bad][:1])}: counts must be whole and not negative; "
                "give a rate as a count and an exposure."
            )
        if not y.any():
            raise InputError("Every count is zero, which sets no scale for the rate: at least one must be positive.")
        return [(0.0, 1.0)]

    def steadied(
        self, y: np.ndarray, groups: dict[str, np.ndarray], exposure: Any = 1.0, **_: Any
    ) -> tuple[np.ndarray, list[str]]:
        """A flat prior gives a category with no events a rate of exactly zero. Jeffreys' prior adds half a count."""
        empty, exposure = [name for name, rows in groups.items() if not y[rows].any()], exposure * np.ones(len(y))
        for name in empty:
            y = y + 0.5 * groups[name] * exposure / exposure[groups[name]].sum()
        return y, [f"every count is zero where {name}, so those readings share half a count" for name in empty]

    def sites(self, y: np.ndarray, exposure: Any = 1.0, **_: Any) -> tuple[np.ndarray, np.ndarray]:
        pooled = y.sum() / np.broadcast_to(exposure, y.shape).sum()
        return np.log((y + 1) / (exposure + 1 / pooled)), 1 / (y + 1) + 0.1

    def check(self, model: Any, likelihood: Any, y: np.ndarray) -> None:
        if model.posterior().precisions().clamp_min(1e-12).reciprocal().sub(model.known_noise).median() > 3:
            warnings.warn(
                "Neighbouring rates differ by orders of magnitude, as when zeros sit beside large counts. Means and "
                "stds away from the readings then reflect the far tail: rely on the intervals, or model log(1 + y).",
                GPGraphWarning,
                stacklevel=4,
            )

    def predictive(
        self, likelihood: Any, signal: Predictive, scale: float, latent: bool, exposure: Any = 1.0, **_: Any
    ) -> Predictive:
        return predictive.counts(likelihood, signal.mean + np.log(exposure), signal.variance, latent)

    def draw(
        self, likelihood: Any, signal: np.ndarray, scale: float, latent: bool, rng: Any, exposure: Any = 1.0, **_: Any
    ) -> np.ndarray:
        rate = exposure * np.exp(signal)
        if not latent and self._kind is NegativeBinomialLikelihood:
            rate = rng.gamma(1 / likelihood.dispersion.item(), rate * likelihood.dispersion.item())
        return rate if latent else rng.poisson(rate).astype(float)


OBSERVATIONS = {
    "student-t": Observations(),
    "poisson": Counts(PoissonLikelihood),
    "negative-binomial": Counts(NegativeBinomialLikelihood),
}
