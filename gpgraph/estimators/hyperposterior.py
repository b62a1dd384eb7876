"""`inference="nuts"` and `"svi"`, for the regressors that offer them."""

from typing import TYPE_CHECKING

import gpytorch

from gpgraph.errors import InputError
from gpgraph.inference import Draws, nuts, svi

if TYPE_CHECKING:
    from arviz import InferenceData

INFERENCE = ("map", "nuts", "svi")


def draw_hyperparameters(
    model: gpytorch.Module, inference: str, n_draws: int, n_chains: int, seed: int, progress: bool | None
) -> tuple[Draws | None, list[str]]:
    """Draws from the hyperparameters' posterior if `inference` asks for them, and any note on their accuracy."""
    if inference == "nuts":
        return nuts(model, n_draws, n_chains, random_state=seed, progress=progress), []
    if inference == "svi":
        draws = svi(model, n_draws * n_chains, random_state=seed, progress=progress)
        return draws, ["the hyperparameters' posterior is a normal fitted by SVI"]
    return None, []


class HasDraws:
    """The views of an estimator's draws of its hyperparameters."""

    @property
    def _draws(self) -> Draws | None:
        raise NotImplementedError

    @property
    def draws_(self) -> Draws:
        """The posterior draws of the hyperparameters, for standardised readings."""
        if self._draws is None:
            raise AttributeError("There are no draws: fit with inference='nuts' or 'svi'.")
        return self._draws

    @property
    def diagnostics_(self) -> dict[str, float]:
        """After NUTS: the largest R-hat, the smallest effective sample size, and the number of divergences."""
        return self.draws_.diagnostics()

    def to_arviz(self) -> "InferenceData":
        """The draws, for ArviZ's plots and checks. Needs the `arviz` extra.

        Returns:
            An `InferenceData` with a variable for each hyperparameter.
        """
        if self._draws is None:
            raise InputError("There are no draws to export: fit with inference='nuts' or 'svi'.")
        return self._draws.to_arviz()
