"""Fitting a Markov model: ν by likelihood, and few passes over a large graph."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse.csgraph import dijkstra

from gpgraph._hyperparameters import Slot
from gpgraph.errors import NumericalError
from gpgraph.graphs import Graph
from gpgraph.inference.lbfgs import LBFGS, FitResult
from gpgraph.inference.objective import Objective
from gpgraph.inference.progress import Tick
from gpgraph.kernels.evaluation import unscaled
from gpgraph.kernels.spectral import GraphMaternKernel
from gpgraph.linalg.fill import is_affordable
from gpgraph.models.markov import MarkovGraphGP, whole_orders

_REHEARSAL_NODES = 40_000
_REHEARSAL_NATS = 3.0  # a lead on the patches, which the whole graph would multiply
_DECISIVE_NATS = 6.0


class _Candidate(NamedTuple):
    result: FitResult
    state: Any
    leave_one_out: float


def _winner(fits: dict[int, _Candidate]) -> int:
    """By marginal likelihood, unless the leave-one-out likelihood decisively disagrees.

    It rarely does if one of the models is true. If none is, it is the better guide to prediction.
    """
    likeliest = max(fits, key=lambda nu: fits[nu].result.log_posterior)
    return max(fits, key=lambda nu: fits[nu].leave_one_out + _DECISIVE_NATS * (nu == likeliest))


def fit_markov(model: MarkovGraphGP, choose_nu: bool, most_flops: float, tick: Tick) -> tuple[FitResult, list[int]]:
    """Fit in place; if `choose_nu`, also choose among ν = 1, and 2 and 3 where a factorisation is within `most_flops`.

    A large graph is first rehearsed on a few patches of itself. That settles ν if the evidence there is decisive, and
    gives the start and the Hessian of the full fit. Returns the result, and any ν passed over for its cost.
    """
    if not isinstance(unscaled(model.covar_module)[0], GraphMaternKernel):
        return LBFGS(tick=tick).run(Objective(model), 1e-3), []
    matern, limit = unscaled(model.covar_module)[0], most_flops if choose_nu else math.inf
    orders = list(whole_orders(matern)) if choose_nu else [matern.whole_nu()]
    starts: dict[int, Any] = dict.fromkeys(orders, (_state(model), None))
    small = _rehearsal(model)
    skipped: list[int] = []
    if small is not None:
        rehearsed, skipped = _fit_each(small, starts, limit / 5, tick)
        while len(rehearsed) > 1 and not _can_try(model, best := _winner(rehearsed), limit):
            skipped.append(best)
            del rehearsed[best]
        if rehearsed:
            best, lead = _winner(rehearsed), max(fit.result.log_posterior for fit in rehearsed.values())
            close = [
                nu for nu, fit in rehearsed.items() if nu == best or fit.result.log_posterior > lead - _REHEARSAL_NATS
            ]
            starts = {nu: _transfer(small, model, rehearsed[nu].state) for nu in close}
    fits, unaffordable = _fit_each(model, starts, limit, tick)
    if not fits:
        raise NumericalError(
            "The sparse precision is too ill-conditioned for float64: use edge weights that span fewer orders of "
            "magnitude, the normalized Laplacian, a smaller nu, or the dense solver."
        )
    result, state, _ = fits[_winner(fits)]
    model.load_state_dict(state)
    return result, sorted({*skipped, *unaffordable})


def _state(model: MarkovGraphGP) -> Any:
    return copy.deepcopy(model.state_dict())


def _can_try(model: MarkovGraphGP, nu: int, most_flops: float) -> bool:
    return nu == 1 or math.isinf(most_flops) or is_affordable(unscaled(model.covar_module)[0].graph, nu, most_flops)


def _fit_each(
    model: MarkovGraphGP, starts: dict[int, Any], most_flops: float, tick: Tick
) -> tuple[dict[int, _Candidate], list[int]]:
    """Fit each ν, in rising order, from its state and inverse Hessian. Also returns one that cost too much."""
    fits: dict[int, _Candidate] = {}
    for nu, (state, covariance) in starts.items():
        if nu == 3 and len(fits) == 2 and fits[2].result.log_posterior < fits[1].result.log_posterior:
            break  # smoother has stopped helping
        if not _can_try(model, nu, most_flops):
            return fits, [nu]
        model.load_state_dict(state)
        unscaled(model.covar_module)[0].nu = float(nu)
        try:
            result = LBFGS(covariance, tick).run(Objective(model), 1e-3 if covariance is None else 0.05)
            held_out = model.posterior().leave_one_out_score() if len(starts) > 1 else 0.0
        except NumericalError:
            break
        prior = whole_orders(model.covar_module)[nu] if len(starts) > 1 else 0.0
        result.log_posterior += prior
        fits[nu] = _Candidate(result, _state(model), held_out + prior)
    return fits, []


def _rehearsal(model: MarkovGraphGP) -> MarkovGraphGP | None:
    """The same model on the nodes nearest to a few of the readings, if that is much smaller yet informative."""
    graph = unscaled(model.covar_module)[0].graph
    if len(graph) < _REHEARSAL_NODES:
        return None
    size, rows = max(_REHEARSAL_NODES // 3, len(graph) // 25), model.train_x[:, 0].long().numpy()
    seeds = np.random.RandomState(0).choice(rows, size // 4000)
    hops = dijkstra(graph.adjacency, indices=np.unique(seeds), unweighted=True, min_only=True)
    members = np.sort(np.argpartition(hops, size)[:size])
    inside = torch.from_numpy(np.isin(rows, members))
    basis = model.basis[inside]
    if model.train_x.shape[1] > 1 or len(basis) < 300 or torch.linalg.matrix_rank(basis) < basis.shape[1]:
        return None
    kernel, likelihood = copy.deepcopy((model.covar_module, model.likelihood))
    unscaled(kernel)[0].graph = Graph(graph.adjacency[members][:, members])
    x = torch.from_numpy(np.searchsorted(members, rows[inside]))
    return MarkovGraphGP(x, model.train_y[inside], kernel, likelihood, basis, model.known_noise[inside])


def _transfer(small: Any, model: MarkovGraphGP, state: Any) -> tuple[Any, Any]:
    """The rehearsal's optimum and inverse Hessian, restated for the whole graph."""
    small.load_state_dict(state)
    model.load_state_dict(state)
    objective = Objective(small)
    try:
        covariance = objective.covariance(objective.start()) * len(small.train_y) / len(model.train_y)
    except (NumericalError, RuntimeError):  # at the edge of conditioning, or with nothing to fit
        covariance = None
    if hasattr(model.covar_module, "raw_outputscale") and model.covar_module.raw_outputscale.requires_grad:
        there, here = (unscaled(each.covar_module)[0].resolvent()[2] for each in (small, model))
        amplitude = Slot(model.covar_module, "outputscale")
        amplitude.set(amplitude.get() * there / here)  # the two graphs normalise differently
    return _state(model), covariance
