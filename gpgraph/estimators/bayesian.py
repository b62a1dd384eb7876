"""`inference="nuts"` and `"svi"`, for the regressors that offer them."""

from collections.abc import Iterator
from typing import Any

from gpgraph.errors import InputError
from gpgraph.inference import Draws, nuts, svi

INFERENCE = ("map", "nuts", "svi")
MIXTURE_COMPONENTS = 100


class BayesianMixin:
    """After a Bayesian fit, `diagnostics_` holds R-hat, the effective sample size and the divergences."""

    _draws: dict[str, Any] | None = None

    def _draw_hyperparameters(self: Any) -> None:
        if self.inference == "map":
            return
        options = {"random_state": self._seed, "progress": self.progress}
        if self.inference == "nuts":
            draws = nuts(self.model_, self.n_draws, self.n_chains, **options)
        else:
            draws = svi(self.model_, self.n_draws * self.n_chains, **options)
            self.approximations_.append("the hyperparameters' posterior is a normal fitted by SVI")
        self._draws, self.diagnostics_ = vars(draws), draws.diagnostics()

    @property
    def draws_(self) -> Draws:
        """The posterior draws of the hyperparameters, for standardised targets."""
        if self._draws is None:
            raise AttributeError("There are no draws: fit with inference='nuts' or 'svi'.")
        return Draws(**self._draws)

    def to_arviz(self) -> Any:
        """The draws as an ArviZ `InferenceData`. Needs the `arviz` extra."""
        if self._draws is None:
            raise InputError("There are no draws to export: fit with inference='nuts' or 'svi'.")
        return self.draws_.to_arviz()

    @property
    def _components(self) -> int:
        if self._draws is None:
            return 1
        return min(MIXTURE_COMPONENTS, next(iter(self._draws["samples"].values())).shape[:2].numel())

    def _posteriors(self: Any) -> Iterator[Any]:
        if self._draws is None:
            yield self._posterior
            return
        for _ in self.draws_.each(self.model_, MIXTURE_COMPONENTS):
            yield self.model_.posterior()
