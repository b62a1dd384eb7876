"""Posterior draws of hyperparameters, and how far to trust them."""

import copy
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import gpytorch
import numpy as np
import torch
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor

from gpgraph.errors import GPGraphWarning, InputError
from gpgraph.inference.bridge import sampled_objective

MIXTURE_COMPONENTS = 100  # the draws that predictions average over

Model = TypeVar("Model", bound=gpytorch.Module)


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

    def thinned(self, most: int = MIXTURE_COMPONENTS) -> list[dict[str, Tensor]]:
        """Evenly spaced draws from all the chains.

        Args:
            most: how many, unless there are fewer.

        Returns:
            For each draw, the value of each hyperparameter by name.
        """
        columns = {name: values.flatten(0, 1) for name, values in self.samples.items()}
        count = len(next(iter(columns.values())))
        chosen = np.linspace(0, count - 1, min(most, count)).round().astype(int)
        return [{name: column[number] for name, column in columns.items()} for number in chosen]

    def models(self, model: Model, most: int = MIXTURE_COMPONENTS) -> Iterator[Model]:
        """Copies of a model at evenly spaced draws. The model itself is only read, so this is safe in threads.

        Args:
            model: the model that was sampled.
            most: how many draws to use.

        Returns:
            An iterator over the copies.
        """
        for draw in self.thinned(most):
            twin = copy.deepcopy(model)
            for site in sampled_objective(twin).sites:
                site.slot.set(draw[site.name])
            yield twin

    def each(self, model: gpytorch.Module, most: int) -> Iterator[None]:
        """Let a model hold evenly spaced draws in turn. Nothing else may use it meanwhile; `models` copies instead.

        Args:
            model: the model that was sampled.
            most: how many draws to use.

        Returns:
            An iterator that gives None once for each draw, while the model holds it.
        """
        objective = sampled_objective(model)
        for draw in self.thinned(most):
            with objective.holding([draw[site.name] for site in objective.sites]):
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
