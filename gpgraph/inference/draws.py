"""Posterior draws of hyperparameters, and how far to trust them."""

import copy
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

import gpytorch
import numpy as np
import torch
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor

from gpgraph.errors import GPGraphWarning, InputError
from gpgraph.inference.bridge import sampled_objective

if TYPE_CHECKING:
    from arviz import InferenceData

_MOST_DIVERGING = 0.005  # as a share of the trajectories
_LARGEST_R_HAT = 1.05
_FEWEST_EFFECTIVE = 100
MIXTURE_COMPONENTS = 100  # the draws that predictions average over

Model = TypeVar("Model", bound=gpytorch.Module)


def too_many(diverging: Tensor) -> bool:
    """Whether so many of these trajectories diverged that the draws may be biased."""
    return bool(diverging.double().mean() > _MOST_DIVERGING)


@dataclass
class Draws:
    """Posterior draws of a model's hyperparameters, as `nuts` and `svi` return them.

    Args:
        samples: each hyperparameter's (chains, draws, ...) values, by name.
        diverging: (chains, draws) flags of the trajectories that diverged, or None for SVI.

    Example:
        >>> import gpgraph, torch
        >>> draws = gpgraph.inference.Draws({"noise": torch.rand(2, 200)}, torch.zeros(2, 200, dtype=torch.bool))
        >>> draws.diagnostics()["divergences"]
        0
    """

    samples: dict[str, Tensor]
    diverging: Tensor | None

    def diagnostics(self) -> dict[str, float]:
        """How well the chains have explored the posterior.

        Returns:
            Over all hyperparameters, the largest split `r_hat` (near 1 if the chains agree) and the fewest
            `effective_samples`; and the number of `divergences`. Empty for SVI.
        """
        if self.diverging is None:
            return {}
        columns = torch.cat([value.reshape(*value.shape[:2], -1) for value in self.samples.values()], dim=-1)
        # On normal scores of the ranks (Vehtari et al., 2021), because scales have heavy tails.
        ranks = columns.flatten(0, 1).argsort(dim=0, stable=True).argsort(dim=0).view(columns.shape).double()
        # The offsets are Blom's, for ranks that count from zero.
        scores = torch.special.ndtri((ranks + 0.625) / (self.diverging.numel() + 0.25))
        return {
            "r_hat": split_gelman_rubin(scores).max().item(),
            "effective_samples": effective_sample_size(scores).abs().min().item(),
            "divergences": int(self.diverging.sum()),
        }

    def has_mixed(self) -> bool:
        """Whether the chains agree, and hold enough independent draws.

        Returns:
            True if R-hat is below 1.05 and at least 100 draws are effective, and always for SVI.
        """
        found = self.diagnostics()
        return not found or (found["r_hat"] < _LARGEST_R_HAT and found["effective_samples"] >= _FEWEST_EFFECTIVE)

    def warn_if_poor(self) -> None:
        """Give a `GPGraphWarning` if the chains have not mixed, or over 0.5% of the trajectories diverged."""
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
            most: the largest number of draws to return.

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

    def to_arviz(self) -> "InferenceData":
        """The draws, for ArviZ's plots and checks. Needs the `arviz` extra.

        Returns:
            An `InferenceData` with a variable for each hyperparameter.
        """
        try:
            import arviz
        except ImportError:
            raise InputError("Exporting draws needs ArviZ: install gpgraph's arviz extra.") from None
        posterior = {
            name: value.reshape(*value.shape[:2], -1).squeeze(-1).numpy() for name, value in self.samples.items()
        }
        stats = None if self.diverging is None else {"diverging": self.diverging.numpy()}
        return arviz.from_dict(posterior=posterior, sample_stats=stats)
