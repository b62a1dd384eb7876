"""Fitting a Markov model with few factorisations of a large graph, and choosing its ν.

A large graph is first fitted on a few patches of itself, which is called the rehearsal.
"""

import copy
from typing import NamedTuple

from torch import Tensor

from gpgraph.errors import NumericalError
from gpgraph.inference.additive import curvature_guess
from gpgraph.inference.costs import REHEARSAL_NODES
from gpgraph.inference.lbfgs import LBFGS, FitResult
from gpgraph.inference.objective import Objective
from gpgraph.inference.patches import on_patches, start_from_patches
from gpgraph.inference.progress import Tick
from gpgraph.kernels.laplacian import LaplacianSpectralKernel
from gpgraph.kernels.spectral import GraphMaternKernel
from gpgraph.linalg.fill import is_affordable
from gpgraph.models.exact import ExactGraphGP
from gpgraph.models.markov import MarkovGraphGP, field_terms, whole_orders

_REHEARSAL_NODES = REHEARSAL_NODES
_REHEARSAL_FLOPS = 0.05  # the share of the whole graph's limit that one factorisation of the patches may take
_REHEARSAL_NATS = 3.0  # a ν that is this far behind on the patches is not tried on the whole graph
_DECISIVE_NATS = 6.0  # a lead in leave-one-out likelihood that chance does not explain
_TOLERANCE_NATS = 1e-3
_REHEARSED_TOLERANCE_NATS = 0.125  # this far from the mode is half a posterior standard deviation
_FEW_PARAMETERS = 12  # L-BFGS learns the curvature of so many in a few steps; more need a guess at it
_MANY_PARAMETERS_TOLERANCE_NATS = 0.02
_AS_GIVEN = 0  # takes the place of ν as a key, where there is no ν to choose
_STEPS_PER_ROUND = 8  # of a fit with a fractional ν, between checks of its poles and its limit
_MOST_ROUNDS = 40
_AT_LIMIT = 0.03  # a ν this close to its largest value counts as having reached it

State = dict[str, Tensor]


class _Start(NamedTuple):
    state: State
    covariance: Tensor | None  # a guess at the inverse Hessian


class _Candidate(NamedTuple):
    result: FitResult
    state: State
    leave_one_out: float


def fit_markov(model: MarkovGraphGP, choose_nu: bool, most_flops: float, tick: Tick) -> tuple[FitResult, list[int]]:
    """Fit the hyperparameters in place.

    A large graph is first rehearsed on a few patches of itself. That settles ν if the evidence there is decisive, and
    gives the start and the Hessian of the full fit.

    Args:
        model: with its priors set.
        choose_nu: also choose the ν of the model's one Matérn kernel among 1, 2 and 3.
        most_flops: a ν above 1 is tried only if one factorisation takes no more.
        tick: called at each evaluation.

    Returns:
        The result, and any ν that was passed over for its cost.
    """
    orders = list(whole_orders(_materns(model)[0])) if choose_nu else [_AS_GIVEN]
    starts = dict.fromkeys(orders, _Start(_state(model), None))
    small = _rehearsal(model)
    skipped: list[int] = []
    if small is not None:
        rehearsed, skipped = _fit_each(small, starts, most_flops * _REHEARSAL_FLOPS, tick, _REHEARSED_TOLERANCE_NATS)
        while len(rehearsed) > 1 and not _can_try(model, _winner(rehearsed), most_flops):
            skipped.append(_winner(rehearsed))
            del rehearsed[skipped[-1]]
        if rehearsed:
            starts = {}
            for nu in _contenders(rehearsed):
                small.load_state_dict(rehearsed[nu].state)
                covariance = start_from_patches(small, model)
                starts[nu] = _Start(_state(model), covariance)
    fits, unaffordable = _fit_each(model, starts, most_flops, tick)
    if not fits:
        raise NumericalError(
            "The sparse precision is too ill-conditioned for float64: use edge weights that span fewer orders of "
            "magnitude, the normalized Laplacian, a smaller nu, or the dense solver."
        )
    best = fits[_winner(fits)]
    model.load_state_dict(best.state)
    return best.result, sorted({*skipped, *unaffordable})


def _rehearsal(model: MarkovGraphGP) -> MarkovGraphGP | None:
    """The model on a few patches of its graph; None if no rehearsal applies."""
    return on_patches(model, _REHEARSAL_NODES)


def _materns(model: MarkovGraphGP) -> list[GraphMaternKernel]:
    return [term for term in field_terms(model.covar_module) if isinstance(term, GraphMaternKernel)]


def _state(model: MarkovGraphGP) -> State:
    return copy.deepcopy(model.state_dict())


def _winner(fits: dict[int, _Candidate]) -> int:
    """The best ν by marginal likelihood, unless the leave-one-out likelihood decisively prefers another.

    That is rare if one of the models is true. If none is, leave-one-out is the better guide to prediction.
    """
    likeliest = max(fits, key=lambda nu: fits[nu].result.log_posterior)
    return max(fits, key=lambda nu: fits[nu].leave_one_out + _DECISIVE_NATS * (nu == likeliest))


def _contenders(fits: dict[int, _Candidate]) -> list[int]:
    """The ν that the rehearsal has not ruled out."""
    lead = max(fit.result.log_posterior for fit in fits.values())
    return [nu for nu, fit in fits.items() if nu == _winner(fits) or fit.result.log_posterior > lead - _REHEARSAL_NATS]


def _can_try(model: MarkovGraphGP, nu: int, most_flops: float) -> bool:
    """Whether a ν is affordable. The smallest that is allowed always is."""
    if nu <= 1 or nu == min(whole_orders(_materns(model)[0])):
        return True
    coupled = sum(isinstance(term, LaplacianSpectralKernel) for term in field_terms(model.covar_module))
    return is_affordable(_materns(model)[0].graph, nu, most_flops / coupled**3)


def _fit_each(
    model: MarkovGraphGP, starts: dict[int, _Start], most_flops: float, tick: Tick, least_tolerance: float = 0.0
) -> tuple[dict[int, _Candidate], list[int]]:
    """Fit each ν, in rising order. Also returns the ν that stopped the search by its cost, if any, in a list."""
    fits: dict[int, _Candidate] = {}
    for nu, start in starts.items():
        if nu == 3 and len(fits) == 2 and fits[2].result.log_posterior < fits[1].result.log_posterior:
            break  # smoother has stopped helping
        if not _can_try(model, nu, most_flops):
            return fits, [nu]
        model.load_state_dict(start.state)
        if nu != _AS_GIVEN:
            _materns(model)[0].nu = float(nu)
        try:
            result = _optimise(model, start.covariance, tick, least_tolerance)
            held_out = model.posterior().leave_one_out_score() if len(starts) > 1 else 0.0
        except NumericalError:
            break
        prior = whole_orders(_materns(model)[0])[nu] if len(starts) > 1 else 0.0
        result.log_posterior += prior
        fits[nu] = _Candidate(result, _state(model), held_out + prior)
    return fits, []


def cold_search(model: ExactGraphGP, tick: Tick) -> tuple[LBFGS, float]:
    """The optimiser for a Gaussian model that has no earlier fit to start from, and its tolerance in nats."""
    objective = Objective(model)
    if len(objective.start()) <= _FEW_PARAMETERS:
        return LBFGS(tick=tick), _TOLERANCE_NATS
    return LBFGS(curvature_guess(objective, len(model.train_y)), tick), _MANY_PARAMETERS_TOLERANCE_NATS


def _optimise(model: MarkovGraphGP, covariance: Tensor | None, tick: Tick, least_tolerance: float) -> FitResult:
    if covariance is None:
        search, tolerance = cold_search(model, tick)
    else:
        search = LBFGS(covariance, tick)
        tolerance = _REHEARSED_TOLERANCE_NATS
    tolerance = max(tolerance, least_tolerance)
    fractional = [matern for matern in _materns(model) if matern.method == "rational"]
    if not fractional:
        return _run(model, search, tolerance)
    given_poles = [matern.poles for matern in fractional]
    try:
        return _optimise_in_rounds(model, fractional, search, tolerance, tick)
    finally:
        for matern, poles in zip(fractional, given_poles, strict=True):
            matern.poles = poles


def _run(model: MarkovGraphGP, search: LBFGS, tolerance: float, max_steps: int = 500) -> FitResult:
    """Optimise. With a full Hessian from the rehearsal, its predicted gain is trusted without a confirming step."""
    rehearsed = search.covariance is not None and search.covariance.dim() == 2
    return search.run(Objective(model), tolerance, max_steps, patience=0 if rehearsed else 1)


def _optimise_in_rounds(
    model: MarkovGraphGP, fractional: list[GraphMaternKernel], search: LBFGS, tolerance: float, tick: Tick
) -> FitResult:
    """Keep the number of poles fixed within a round, as a change would be a small jump in the objective.

    A ν that reaches its limit is held there while the rest converge, and released if a lower one is then better.
    """
    automatic = [matern for matern in fractional if matern.poles is None]
    releasable: list[GraphMaternKernel] = []
    released: list[GraphMaternKernel] = []
    for _ in range(_MOST_ROUNDS):
        for matern in automatic:
            matern.poles = matern.poles_needed()
        result = _run(model, search, tolerance, _STEPS_PER_ROUND)
        finished = result.converged or result.gain < tolerance
        at_limit = [each for each in fractional if each.raw_nu.requires_grad and each.nu > each.largest_nu - _AT_LIMIT]
        for matern in at_limit:
            _hold_at_limit(matern)
        releasable += [matern for matern in at_limit if matern not in released]
        if at_limit:
            search = LBFGS(tick=tick)
        elif finished and releasable:
            released.append(releasable.pop())
            _release_if_better(model, released[-1])
            # ν and the lengthscale lie along a ridge, on which a search with no curvature would stop at once.
            objective = Objective(model)
            search = LBFGS(objective.covariance(objective.start()) if len(objective.start()) else None, tick)
        elif finished and all(matern.poles_needed() <= (matern.poles or 0) for matern in automatic):
            break
    return result


def _hold_at_limit(matern: GraphMaternKernel) -> None:
    matern.nu = float(matern.largest_nu)
    matern.use("factor")


def _release_if_better(model: MarkovGraphGP, matern: GraphMaternKernel) -> None:
    matern.use("rational")
    matern.raw_nu.requires_grad_(True)
    matern.nu = matern.largest_nu - _AT_LIMIT / 100
    objective = Objective(model)
    slopes = objective.split(objective(objective.start())[1])
    slope = next(each for each, raw in zip(slopes, objective.parameters, strict=True) if raw is matern.raw_nu)
    if slope > 0:  # the objective is to be made small
        matern.nu = matern.largest_nu - 2 * _AT_LIMIT
    else:
        _hold_at_limit(matern)
