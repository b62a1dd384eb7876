"""Sampling posteriors over hyperparameters, with Pyro's NUTS and SVI."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import gpytorch
import pyro
import torch
from pyro.infer import SVI, Trace_ELBO, autoguide
from torch import Tensor
from torch.nn.functional import logsigmoid

from gpgraph.errors import InputError, check_count
from gpgraph.inference.bridge import RECOVERABLE, recover_from_bad_proposals, sampled_objective
from gpgraph.inference.chains import Chain, Sampler
from gpgraph.inference.draws import Draws, too_many
from gpgraph.inference.lbfgs import LBFGS
from gpgraph.inference.objective import Objective, with_gradients
from gpgraph.inference.progress import Tick, progress_bar
from gpgraph.inference.warp import MOST_NONLINEAR, Probe, Warp

_PROBE_ROUNDS = 5
_PROBES_PER_COORDINATE = 20  # in each round
_PROBE_DEGREES_OF_FREEDOM = 2  # a posterior's tails can be far wider than the curvature at its mode suggests
_PILOT_TUNING = 10  # draws spent on the step size
_TUNING = 20
_BURN_IN = 5
_USUAL_ACCEPTANCE = 0.7
_CAUTIOUS_ACCEPTANCE = 0.96  # for chains that diverged at the usual rate
_FEWEST_TO_CHECK = 100  # shorter chains give no usable diagnostics
_MOST_EXTENSIONS = 3
_LAPLACE_DRAWS = 5  # per hyperparameter: what the covariance at the mode is worth beside the pilot chain's


class _SumAndRatio(Objective):
    """With the log variances of signal and noise replaced by the log of their sum and their log ratio.

    With few readings the total variance is well known but its split is not, so the posterior of the two log variances
    is L-shaped. That of the sum and the ratio is nearly an ellipse. The change has Jacobian 1.
    """

    def __init__(self, model: gpytorch.Module) -> None:
        super().__init__(model, sites_only=True)
        scales = {site.name: k for k, site in enumerate(self.sites) if site.slot.raw.numel() == 1 and site.is_scale}
        self._pair = (scales["outputscale"], scales["noise"]) if {"outputscale", "noise"} <= set(scales) else None

    def start(self) -> Tensor:
        parts = [part.flatten() for part in super().split(super().start())]
        if self._pair:
            signal, noise = self._pair
            ratio = parts[signal] - parts[noise]
            parts[signal] = torch.logaddexp(parts[signal], parts[noise])
            parts[noise] = ratio
        return torch.cat(parts)

    def split(self, z: Tensor) -> list[Tensor]:
        parts = super().split(z)
        if self._pair:
            signal, noise = self._pair
            total = parts[signal]
            ratio = parts[noise]
            parts[signal] = total + logsigmoid(ratio).view_as(total)
            parts[noise] = total.view_as(ratio) + logsigmoid(-ratio)
        return parts


def _laplace(model: gpytorch.Module) -> tuple[Objective, Tensor, Tensor]:
    """The mode, and a root of the covariance there. Hyperparameters with no prior stay at their optimum."""
    sampled_objective(model)
    if not getattr(model, "has_exact_gradient", True):
        raise InputError("The table has too many gaps for Bayesian inference, which needs exact gradients: use 'map'.")
    LBFGS().run(Objective(model))
    objective = _SumAndRatio(model)
    mode = objective.start()
    return objective, mode, torch.linalg.cholesky(objective.covariance(mode))


def _by_site(objective: Objective, points: Tensor) -> dict[str, Tensor]:
    values = zip(*(objective.values(z) for z in points.flatten(0, 1)), strict=True)
    stacked = (torch.stack(column).unflatten(0, points.shape[:2]) for column in values)
    return {site.name: column for site, column in zip(objective.sites, stacked, strict=True)}


@contextmanager
def _isolated(seed: int) -> Iterator[None]:
    """Pyro draws from torch's global generator and stores parameters globally; leave both as they were."""
    with torch.random.fork_rng(devices=[]), pyro.get_param_store().scope(), torch.enable_grad():
        torch.manual_seed(seed)
        yield


@with_gradients()
def nuts(
    model: gpytorch.Module, n_draws: int = 150, n_chains: int = 2, random_state: int = 0, progress: bool | None = None
) -> Draws:
    """Sample a model's hyperparameters with the No-U-Turn sampler. The model is left at its mode.

    It first learns coordinates in which the posterior is nearly a standard normal. The chains then
    start from scattered points, and alternate NUTS with independent Metropolis proposals in those coordinates.

    Chains of 100 draws or more are checked. If they accept many of the proposals, only every fourth draw uses NUTS.
    If they diverge, they are run again with smaller steps. If they have not mixed, they are extended, to at most four
    times their length.

    Args:
        model: an exact, Markov or Kronecker model. Hyperparameters with no prior stay at their mode.
        n_draws: the draws of each chain.
        n_chains: the number of chains, which run one after the other.
        random_state: the seed.
        progress: show a bar: always, never, or by default only on a terminal.

    Returns:
        The draws of each hyperparameter, shaped (chains, draws, ...).
    """
    check_count("n_draws", n_draws, 4)
    check_count("n_chains", n_chains)
    recover_from_bad_proposals()
    objective, mode, root = _laplace(model)
    pilot = max(4, n_draws // 4)
    is_checked = n_draws >= _FEWEST_TO_CHECK
    is_probed = is_checked and len(mode) <= MOST_NONLINEAR
    total = (_PROBE_ROUNDS if is_probed else _PILOT_TUNING + pilot) + _TUNING + n_chains * (_BURN_IN + n_draws)
    with _isolated(random_state), progress_bar("Sampling", progress, total) as tick:
        if is_probed:
            warp = _warp_from_probes(objective, mode, root, tick)
        else:
            warp = _warp_from_pilot(objective, mode, root, pilot, tick)
        sampler = Sampler(objective.energy, warp, tick)
        for acceptance in (_USUAL_ACCEPTANCE, _CAUTIOUS_ACCEPTANCE):
            sampler.tune(_TUNING, acceptance)
            starts = sampler.burn_in(_BURN_IN, n_chains, may_skip_nuts=is_checked and acceptance == _USUAL_ACCEPTANCE)
            chains = [sampler.run(n_draws, start) for start in starts]
            draws = _as_draws(objective, chains)
            if not (is_checked and too_many(torch.cat([chain.diverging for chain in chains]))):
                break
        sampler.use_full_trajectories()
        for _ in range(_MOST_EXTENSIONS if is_checked else 0):
            if draws.has_mixed():
                break
            chains = [chain.followed_by(sampler.run(n_draws, chain.points[-1])) for chain in chains]
            draws = _as_draws(objective, chains)
    draws.warn_if_poor()
    return draws


def _as_draws(objective: Objective, chains: list[Chain]) -> Draws:
    points = torch.stack([chain.points for chain in chains])
    return Draws(_by_site(objective, points), torch.stack([chain.diverging for chain in chains]))


def _warp_from_probes(objective: Objective, mode: Tensor, root: Tensor, tick: Tick) -> Warp:
    """A nonlinear warp. Each round evaluates the posterior at draws from the warp so far, and refits it to them all."""
    warp = Warp(mode, root @ root.mT)
    probes: list[Probe] = []
    for _ in range(_PROBE_ROUNDS):
        probes += warp.probes(objective.energy, _PROBES_PER_COORDINATE * len(mode), _PROBE_DEGREES_OF_FREEDOM)
        points = torch.stack([probe.x for probe in probes])
        warp.fit(points, points.new_tensor([probe.energy for probe in probes]))
        tick()
    return warp


def _warp_from_pilot(objective: Objective, mode: Tensor, root: Tensor, count: int, tick: Tick) -> Warp:
    """A linear warp, from the covariance of a short chain, shrunk towards that at the mode."""
    laplace = root @ root.mT
    sampler = Sampler(objective.energy, Warp(mode, laplace), tick)
    sampler.tune(_PILOT_TUNING, _USUAL_ACCEPTANCE)
    points = sampler.run(count).points
    centred = points - points.mean(0)
    prior_draws = _LAPLACE_DRAWS * len(mode)
    return Warp(mode, (centred.mT @ centred + prior_draws * laplace) / (count + prior_draws))


@with_gradients()
def svi(
    model: gpytorch.Module, n_draws: int = 600, steps: int = 400, random_state: int = 0, progress: bool | None = None
) -> Draws:
    """Approximate the posterior of a model's hyperparameters by a multivariate normal, fitted by Pyro's SVI.

    Args:
        model: an exact, Markov or Kronecker model. It is left at its mode.
        n_draws: the draws to take from the fitted normal.
        steps: of the optimiser.
        random_state: the seed.
        progress: show a bar: always, never, or by default only on a terminal.

    Returns:
        The draws of each hyperparameter, shaped (1, draws, ...).
    """
    check_count("n_draws", n_draws)
    check_count("steps", steps)
    objective, mode, root = _laplace(model)
    anywhere = pyro.distributions.Normal(torch.zeros_like(mode), 1.0).mask(False).to_event(1)

    def program() -> None:
        pyro.factor("log_posterior", -objective.energy(mode + root @ pyro.sample("z", anywhere)))

    with _isolated(random_state), progress_bar("Fitting the guide", progress, steps) as tick:
        start = autoguide.init_to_value(values={"z": torch.zeros_like(mode)})
        guide = autoguide.AutoMultivariateNormal(program, init_loc_fn=start, init_scale=1.0)
        search = SVI(program, guide, pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.05 ** (1 / steps)}), Trace_ELBO())
        for _ in range(steps):
            with suppress(*RECOVERABLE):
                search.step()
            tick()
        points = mode + guide.get_posterior().sample((1, n_draws)) @ root.mT
    return Draws(_by_site(objective, points), None)
