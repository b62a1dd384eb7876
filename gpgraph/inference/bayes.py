"""Sampling posteriors over hyperparameters, with Pyro's NUTS and SVI."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import pyro
import torch
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide
from torch import Tensor
from torch.nn.functional import logsigmoid

from gpgraph.errors import InputError, check_count
from gpgraph.inference.bridge import RECOVERABLE, recover_from_bad_proposals, sampled_objective
from gpgraph.inference.draws import Draws, too_many
from gpgraph.inference.lbfgs import LBFGS
from gpgraph.inference.objective import Objective
from gpgraph.inference.progress import Tick, progress_bar
from gpgraph.inference.warp import Warp


class _Straightened(Objective):
    """With the log variances of signal and noise replaced by the log of their sum and their log ratio.

    Few readings fix the sum but not the split, which bends the posterior into an L. The change has Jacobian 1.
    """

    def __init__(self, model: Any) -> None:
        super().__init__(model, sites_only=True)
        found = {site.name: k for k, site in enumerate(self.sites) if site.slot.raw.numel() == 1 and site.is_scale}
        self._pair = (found["outputscale"], found["noise"]) if {"outputscale", "noise"} <= set(found) else None

    def start(self) -> Tensor:
        parts = [part.flatten() for part in super().split(super().start())]
        if self._pair:
            a, b = self._pair
            parts[a], parts[b] = torch.logaddexp(parts[a], parts[b]), parts[a] - parts[b]
        return torch.cat(parts)

    def split(self, z: Tensor) -> list[Tensor]:
        parts = super().split(z)
        if self._pair:
            a, b = self._pair
            total, ratio = parts[a], parts[b]
            parts[a], parts[b] = total + logsigmoid(ratio).view_as(total), total.view_as(ratio) + logsigmoid(-ratio)
        return parts


def _laplace(model: Any) -> tuple[Objective, Tensor, Tensor]:
    """The mode, and a root of the covariance there. Hyperparameters with no prior stay at their optimum."""
    sampled_objective(model)
    if not getattr(model, "has_exact_gradient", True):
        raise InputError("The table has too many gaps for Bayesian inference, which needs exact gradients: use 'map'.")
    LBFGS().run(Objective(model))
    mode = (objective := _Straightened(model)).start()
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


def _scattered(evaluate: Callable[[Tensor], Any], size: int) -> Tensor:
    """A normal draw, pulled towards the mode until the model can be evaluated there."""
    point = torch.randn(size, dtype=torch.float64)
    while point.any():
        with suppress(*RECOVERABLE):
            evaluate(point)
            break
        point = (point / 2).round(decimals=3)
    return point


def nuts(
    model: Any, n_draws: int = 150, n_chains: int = 2, random_state: int = 0, progress: bool | None = None
) -> Draws:
    """`n_draws` per chain from the No-U-Turn sampler. The model is left at its mode.

    Chains start scattered around the mode. They run in coordinates that a short pilot chain has whitened and
    straightened, so that their own warm-up only has to find a step size. Chains of 100 draws or more that diverge are
    run again with smaller steps; if they have not mixed, they are extended by as much again, at most three times.
    """
    check_count("n_draws", n_draws, 4)
    check_count("n_chains", n_chains)
    recover_from_bad_proposals()
    objective, mode, root = _laplace(model)
    warmup, pilot = max(20, n_draws // 8), max(4, n_draws // 3)
    total = (n_chains + 1) * warmup + pilot + n_chains * n_draws
    with _isolated(random_state), progress_bar("Sampling", progress, total) as tick:
        warp = _piloted(objective, mode, root, warmup, pilot, tick)
        for acceptance in (0.8, 0.96):
            run = partial(_chain, objective.energy, warp, warmup, n_draws, tick, acceptance)
            chains = [run() for _ in range(n_chains)]
            if n_draws < 100 or not too_many(torch.cat([chain[1] for chain in chains])):
                break
        for extension in range(4):
            points, diverging = map(torch.stack, zip(*chains, strict=True))
            draws = Draws(_by_site(objective, points), diverging)
            if extension == 3 or n_draws < 100 or draws.has_mixed():
                break
            for k, chain in enumerate(chains):
                more = run(warp.inverse(chain[0][-1])[0].detach())
                chains[k] = torch.cat([chain[0], more[0]]), torch.cat([chain[1], more[1]])
    draws.warn_if_poor()
    return draws


def _piloted(objective: Objective, mode: Tensor, root: Tensor, warmup: int, count: int, tick: Tick) -> Warp:
    """A warp learned from a short chain. Scales have skewed posteriors, which reach further than the mode suggests."""
    visited: list[Tensor] = []

    def recorded(point: Tensor) -> Tensor:
        energy = objective.energy(point)
        visited.append(torch.cat([point, energy.view(1)]).detach())
        return energy

    found = _chain(recorded, Warp(mode, root @ root.mT), warmup, count, tick)[0]
    found -= found.mean(0)
    warp = Warp(mode, (found.mT @ found + 5 * len(mode) * root @ root.mT) / (count + 5 * len(mode)))
    warp.fit(torch.stack(visited)[:, :-1], torch.stack(visited)[:, -1])
    return warp


def _chain(
    energy: Callable[[Tensor], Tensor],
    warp: Warp,
    warmup: int,
    count: int,
    tick: Tick,
    acceptance: float = 0.8,
    z: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The draws, and which of them diverged."""

    def potential(point: dict[str, Tensor]) -> Tensor:
        x, jacobian = warp(point["z"])
        return energy(x) - jacobian

    kernel = NUTS(
        potential_fn=potential,
        step_size=0.5,
        adapt_mass_matrix=False,
        target_accept_prob=acceptance,
        max_tree_depth=7,
    )
    z = _scattered(lambda z: potential({"z": z}), len(warp.root)) if z is None else z
    run = MCMC(kernel, count, warmup, {"z": z}, hook_fn=lambda *_: tick(), disable_progbar=True)
    run.run()
    diverging = torch.zeros(count, dtype=torch.bool)
    diverging[run.diagnostics()["divergences"]["chain 0"]] = True
    return warp(run.get_samples()["z"])[0], diverging


def svi(model: Any, n_draws: int = 600, steps: int = 400, random_state: int = 0, progress: bool | None = None) -> Draws:
    """Draws from a multivariate normal autoguide, fitted by SVI in coordinates whitened as for `nuts`."""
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
