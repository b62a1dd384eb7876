"""Fitting a field along edges, and choosing its smoothness α by likelihood.

The fit of a large network is first rehearsed on one patch of it, the district around a typical reading.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from gpgraph.errors import NumericalError
from gpgraph.graphs.segments import neighbourhood
from gpgraph.inference.lbfgs import LBFGS, FitResult
from gpgraph.inference.objective import Objective
from gpgraph.inference.patches import copy_on_readings, inverse_hessian
from gpgraph.inference.progress import Tick
from gpgraph.kernels.evaluation import unscaled
from gpgraph.kernels.whittle import WhittleMaternKernel
from gpgraph.models.exact import ExactGraphGP

LARGE_EDGES = 30_000
"""A network with more edges is first fitted on a district of itself."""

_TOLERANCE = 1e-3  # nats
_LARGE_TOLERANCE = 0.05  # where each step takes seconds; it is a third of a standard deviation from the mode
_DISTRICT_TOLERANCE = 0.01
_HESSIAN_STEP = 0.01
_DISTRICT_SHARE = 0.1  # of a huge network's edges
_FEWEST_READINGS = 150  # in the district, for its fit to be a better start than the default
_DECISIVE_NATS = 3.0  # an α that trails by this much in the district would trail by far more on the whole network

Search = Callable[[Tensor | None], FitResult]
"""Fits the model in place from its current values, given a guess at the inverse Hessian or None."""


class _State(NamedTuple):
    """Everything that a fit changes."""

    alpha: int
    parameters: list[Tensor]
    targets: Tensor
    noise: Tensor

    @classmethod
    def of(cls, model: ExactGraphGP, whole: torch.nn.Module) -> "_State":
        values = [parameter.detach().clone() for parameter in whole.parameters()]
        return cls(_field(model).alpha, values, model.train_y, model.known_noise)

    @torch.no_grad()
    def restore(self, model: ExactGraphGP, whole: torch.nn.Module) -> None:
        _field(model).alpha = self.alpha
        for parameter, value in zip(whole.parameters(), self.parameters, strict=True):
            parameter.copy_(value)
        model.train_y = self.targets
        model.known_noise = self.noise


def _field(model: ExactGraphGP) -> WhittleMaternKernel:
    return unscaled(model.covar_module)[0]


def is_along_edges(model: ExactGraphGP) -> bool:
    """Whether the model's kernel is a lone `WhittleMaternKernel`, scaled or not."""
    return isinstance(_field(model), WhittleMaternKernel)


def gaussian_search(model: ExactGraphGP, tick: Tick) -> Search:
    """L-BFGS, for a model whose likelihood is Gaussian."""

    def search(covariance: Tensor | None) -> FitResult:
        return LBFGS(covariance, tick).run(Objective(model), _TOLERANCE if covariance is None else _LARGE_TOLERANCE)

    return search


def fit_along_edges(model: ExactGraphGP, likelihood: Likelihood, search: Search, tick: Tick) -> FitResult:
    """Fit in place, and choose α by marginal likelihood if the kernel leaves it open.

    Args:
        model: one for which `is_along_edges` holds.
        likelihood: holds any further hyperparameters that `search` changes.
        search: the fit for one α.
        tick: called at each evaluation.

    Returns:
        The result for the α that was kept.
    """
    whole = torch.nn.ModuleList([model, likelihood])
    start = _State.of(model, whole)
    alphas = (1, 2) if _field(model).chooses_alpha else (start.alpha,)
    rehearsed = _rehearse(model, alphas, tick)
    fits = []
    for alpha in rehearsed or alphas:
        start._replace(alpha=alpha).restore(model, whole)
        covariance = None
        if rehearsed:
            model.load_state_dict(rehearsed[alpha].state_dict())
            covariance = inverse_hessian(rehearsed[alpha], model, _HESSIAN_STEP)
        fits.append((search(covariance), _State.of(model, whole)))
    result, state = max(fits, key=lambda fit: fit[0].log_posterior)
    state.restore(model, whole)
    return result


def _rehearse(model: ExactGraphGP, alphas: tuple[int, ...], tick: Tick) -> dict[int, ExactGraphGP]:
    """The fitted model of a district, for each α that it does not rule out. Empty if there is no rehearsal."""
    start = _district(model)
    if start is None or not len(Objective(start).start()):
        return {}
    districts = {}
    scores = {}
    for alpha in alphas:
        districts[alpha] = copy.deepcopy(start)
        _field(districts[alpha]).alpha = alpha
        try:
            scores[alpha] = LBFGS(tick=tick).run(Objective(districts[alpha]), _DISTRICT_TOLERANCE).log_posterior
        except NumericalError:
            return {}
    return {alpha: districts[alpha] for alpha in alphas if scores[alpha] > max(scores.values()) - _DECISIVE_NATS}


def _district(model: ExactGraphGP) -> ExactGraphGP | None:
    """The same model on the edges around a typical reading, if the network is large and they hold enough readings."""
    network = _field(model).network
    if len(network) <= LARGE_EDGES or model.covar_module.active_dims is not None:
        return None
    edges = _field(model).places(model.train_x)[0]
    components = network.components[edges]
    in_most_read = np.sort(edges[components == np.bincount(components).argmax()])
    centre = int(in_most_read[len(in_most_read) // 2])
    size = max(LARGE_EDGES // 3, int(_DISTRICT_SHARE * len(network)))
    members, district = neighbourhood(network, centre, size)
    kept = np.isin(edges, members)
    small = copy_on_readings(model, kept) if kept.sum() >= _FEWEST_READINGS else None
    if small is not None:
        _field(small).network = district
        small.train_x[:, 0] = torch.from_numpy(np.searchsorted(members, edges[kept]))
    return small
