"""Fitting a Markov model: ν by likelihood, and few passes over a large graph."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse.csgraph import dijkstra

from gpgraph._hyperparameters import Slot
from gpgraph.errors import NumericalError, TooLargeError
from gpgraph.graphs import Graph
from gpgraph.inference.lbfgs import LBFGS, FitResult
from gpgraph.inference.objective import Objective
from gpgraph.inference.progress import Tick
from gpgraph.kernels.evaluation import unscaled
from gpgraph.models.markov import MarkovGraphGP

_REHEARSAL_NODES = 40_000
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


def fit_markov(
    model: MarkovGraphGP, affordable: Callable[[int], bool] | None, tick: Tick
) -> tuple[FitResult, list[int]]:
    """Fit in place. If `affordable` is given, also choose ν among the values 1, 2 and 3 that it accepts.

    A large graph is first rehearsed on a few patches of itself. That settles ν if the evidence there is decisive, and
    gives the start and the Hessian of the full fit. Returns the result, and any ν passed over for its cost.
    """
    matern = unscaled(model.covar_module)[0]
    orders = [matern.whole_nu()] if affordable is None else [1, 2, 3]
    start, small = copy.deepcopy(model.state_dict()), _rehearsal(model)
    rehearsed = {} if small is None else _fit_each(small, orders, lambda nu: True, start, {}, tick)[0]
    usable = affordable or (lambda nu: True)
    skipped: list[int] = []
    if rehearsed:
        while len(rehearsed) > 1 and not usable(best := _winner(rehearsed)):
            skipped.append(best)
            del rehearsed[best]
        best, lead = _winner(rehearsed), max(fit.result.log_posterior for fit in rehearsed.values())
        orders = [nu for nu, fit in rehearsed.items() if nu == best or fit.result.log_posterior > lead - _DECISIVE_NATS]
    hints = {nu: _transfer(small, model, rehearsed[nu].state) for nu in orders if nu in rehearsed}
    fits, unaffordable = _fit_each(model, orders, usable, start, hints, tick)
    if not fits:
        raise NumericalError(
            "The sparse precision is too ill-conditioned for float64: use edge weights that span fewer orders of "
            "magnitude, the normalized Laplacian, a smaller nu, or the dense solver."
        )
    result, state, _ = fits[_winner(fits)]
    model.load_state_dict(state)
    return result, skipped + unaffordable


def _fit_each(
    model: Any, orders: list[int], usable: Callable[[int], bool], start: Any, hints: dict[int, Any], tick: Tick
) -> tuple[dict[int, _Candidate], list[int]]:
    fits: dict[int, _Candidate] = {}
    for nu in orders:
        if nu == 3 and len(fits) == 2 and fits[2].result.log_posterior < fits[1].result.log_posterior:
            break  # smoother has stopped helping
        if not usable(nu):
            return fits, [nu]
        state, covariance = hints.get(nu, (start, None))
        model.load_state_dict(state)
        unscaled(model.covar_module)[0].nu = float(nu)
        try:
            result = LBFGS(covariance, tick).run(Objective(model), 1e-3 if covariance is None else 0.05)
            held_out = model.posterior().leave_one_out_score() if len(orders) > 1 else 0.0
        except NumericalError:
            break
        except TooLargeError:
            if not fits:
                raise
            return fits, [nu]
        fits[nu] = _Candidate(result, copy.deepcopy(model.state_dict()), held_out)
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
    return copy.deepcopy(model.state_dict()), covariance
