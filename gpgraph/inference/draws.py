"""Posterior draws of hyperparameters, and how far to trust them."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor

from gpgraph.errors import GPGraphWarning, InputError
from gpgraph.inference.bridge import sampled_objective


def too_many(diverging: Tensor) -> bool:
    return bool(diverging.double().mean() > 0.005)


@dataclass
class Draws:
    """Posterior draws by site name, each shaped (chains, draws, ...).

    `diverging` is (chains, draws), or None for SVI.
    """

    samples: dict[str, Tensor]
    diverging: Tensor | None

    def diagnostics(self) -> dict[str, float]:
        """The largest split R-hat, the smallest effective sample size and the number of divergences, for NUTS."""
        if self.diverging is None:
            return {}
        columns = torch.cat([value.reshape(*value.shape[:2], -1) for value in self.samples.values()], dim=-1)
        # On normal scores of the ranks (Vehtari et al., 2021), because scales have heavy tails.
        ranks = columns.flatten(0, 1).argsort(dim=0, stable=True).argsort(dim=0).view(columns.shape).double()
        scores = torch.special.ndtri((ranks + 0.625) / (self.diverging.numel() + 0.25))
        return {
            "r_hat": split_gelman_rubin(scores).max().item(),
            "effective_samples": effective_sample_size(scores).abs().min().item(),
            "divergences": int(self.diverging.sum()),
        }

    def has_mixed(self) -> bool:
        found = self.diagnostics()
        return not found or (found["r_hat"] < 1.05 and found["effective_samples"] >= 100)

    def warn_if_poor(self) -> None:
        found = self.diagnostics()
        if not self.has_mixed() or (self.diverging is not None and too_many(self.diverging)):
            warnings.warn(
                f"The sampler may not have explored the posterior (R-hat {found['r_hat']:.2f}, "
                f"{found['effective_samples']:.0f} effective draws, {found['divergences']} divergences), so the error "
                "bars may be off: ask for more draws, or use a simpler kernel or tighter priors.",
                GPGraphWarning,
                stacklevel=3,
            )

    def each(self, model: Any, most: int) -> Iterator[None]:
        """Let `model` hold each of up to `most` evenly spaced draws in turn."""
        objective = sampled_objective(model)
        columns = [self.samples[site.name].flatten(0, 1) for site in objective.sites]
        for k in np.linspace(0, len(columns[0]) - 1, min(most, len(columns[0]))).round().astype(int):
            with objective.holding([column[k] for column in columns]):
                yield

    def to_arviz(self) -> Any:
        """An ArviZ `InferenceData`. Needs the `arviz` extra."""
        try:
            import arviz
        except ImportError:
            raise InputError("Exporting draws needs ArviZ: install gpgraph's arviz extra.") from None
        posterior = {
            name: value.reshape(*value.shape[:2], -1).squeeze(-1).numpy() for name, value in self.samples.items()
        }
        stats = None if self.diverging is None else {"diverging": self.diverging.numpy()}
        return arviz.from_dict(posterior=posterior, sample_stats=stats)
