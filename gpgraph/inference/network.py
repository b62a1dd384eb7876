"""Fitting a field along edges: its smoothness by likelihood, and few passes over a large network."""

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
from gpgraph.inference.progress import Tick
from gpgraph.inference.sites import PerReading, fit_sites
from gpgraph.kernels.evaluation import unscaled
from gpgraph.kernels.whittle import WhittleMaternKernel
from gpgraph.models.exact import ExactGraphGP

LARGE_EDGES = 30_000
"""A network with more edges is first fitted on a district of itself."""

_TOLERANCE = 1e-3  # nats
_LARGE_TOLERANCE = 0.05  # a third of a standard deviation from the mode, where each step takes seconds
_DISTRICT_SHARE = 0.1
_FEWEST_READINGS = 150  # in the district, for its fit to be a better start than the default
_DECISIVE_NATS = 3.0  # a lead in the district, which the whole network would multiply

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


def usual_search(model: ExactGraphGP, likelihood: Likelihood, expected: PerReading | None, tick: Tick) -> Search:
    """L-BFGS, or variational inference if `expected` describes a likelihood that is not Gaussian."""

    def search(covariance: Tensor | None) -> FitResult:
        if expected is not None:
            return fit_sites(model, likelihood, expected, True, tick, covariance)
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
    first = _State.of(model, whole)
    alphas = (1, 2) if _field(model).chooses_alpha else (first.alpha,)
    rehearsed = _rehearse(model, alphas, tick)
    fits = []
    for alpha in rehearsed or alphas:
        first._replace(alpha=alpha).restore(model, whole)
        covariance = None
        if rehearsed:
            district, covariance = rehearsed[alpha]
            model.load_state_dict(district.state_dict())
        fits.append((search(covariance), _State.of(model, whole)))
    result, state = max(fits, key=lambda fit: fit[0].log_posterior)
    state.restore(model, whole)
    return result


def _rehearse(model: ExactGraphGP, alphas: tuple[int, ...], tick: Tick) -> dict[int, tuple[ExactGraphGP, Tensor]]:
    """For each α that a district leaves in doubt, its model there and the whole network's likely inverse Hessian."""
    start = _district(model)
    if start is None or not len(Objective(start).start()):
        return {}
    found = {}
    scores = {}
    for alpha in alphas:
        district = copy.deepcopy(start)
        _field(district).alpha = alpha
        objective = Objective(district)
        try:
            scores[alpha] = LBFGS(tick=tick).run(objective, 0.01).log_posterior
            covariance = objective.covariance(objective.start(), step=0.01)
        except NumericalError:
            return {}
        found[alpha] = (district, covariance * len(district.train_y) / len(model.train_y))
    return {alpha: found[alpha] for alpha in alphas if scores[alpha] > max(scores.values()) - _DECISIVE_NATS}


def _district(model: ExactGraphGP) -> ExactGraphGP | None:
    """The same model on the edges around a typical reading, if the network is large and they hold enough readings."""
    network = _field(model).network
    if len(network) <= LARGE_EDGES or model.covar_module.active_dims is not None:
        return None
    edges = _field(model).places(model.train_x)[0]
    pieces = network.components[edges]
    in_main_piece = np.sort(edges[pieces == np.bincount(pieces).argmax()])
    size = max(LARGE_EDGES // 3, int(_DISTRICT_SHARE * len(network)))
    members, district = neighbourhood(network, int(in_main_piece[len(in_main_piece) // 2]), size)
    inside = np.isin(edges, members)
    if inside.sum() < _FEWEST_READINGS:
        return None
    basis = model.basis[inside]
    if basis.shape[1]:  # the district may lack a category, so only the span of its trend is kept
        basis = torch.linalg.svd(basis, full_matrices=False).U[:, : int(torch.linalg.matrix_rank(basis))]
    kernel, likelihood = copy.deepcopy((model.covar_module, model.likelihood))
    unscaled(kernel)[0].network = district
    x = model.train_x[inside]
    x[:, 0] = torch.from_numpy(np.searchsorted(members, edges[inside]))
    return type(model)(x, model.train_y[inside], kernel, likelihood, basis, model.known_noise[inside])
