"""Posteriors over hyperparameters, with Pyro."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyro
import torch
from linear_operator.utils.errors import NanError, NotPSDError
from pyro.distributions import TorchDistribution
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide
from pyro.ops.integrator import register_exception_handler
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor
from torch.nn.functional import logsigmoid

from gpgraph.errors import GPGraphWarning, InputError, NumericalError, check_count
from gpgraph.inference.lbfgs import LBFGS
from gpgraph.inference.objective import Objective, Site
from gpgraph.inference.progress import Tick, progress_bar

_RECOVERABLE = (NumericalError, NotPSDError, NanError)


def _recover_from_bad_proposals() -> None:
    register_exception_handler("gpgraph", lambda error: isinstance(error, _RECOVERABLE), warn_on_overwrite=False)


class _SitePrior(TorchDistribution):
    """A GPyTorch prior as Pyro needs it: shaped like its parameter, and cut to the parameter's constraint."""

    arg_constraints: dict[str, Any] = {}

    def __init__(self, site: Site) -> None:
        self.site = site
        super().__init__(event_shape=site.slot.raw.shape, validate_args=False)

    @property
    def support(self) -> Any:
        return torch.distributions.constraints.independent(self.site.support, len(self.event_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        logs = self.site.prior.log_prob(value)
        return logs.reshape(*value.shape[: value.dim() - len(self.event_shape)], -1).sum(-1)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        prior, shape = self.site.prior, (*sample_shape, *self.event_shape)
        own = prior.batch_shape + prior.event_shape
        values = torch.full(shape, torch.nan, dtype=torch.float64)
        for _ in range(1000):
            try:
                draws = prior.sample((values.numel() // own.numel(),)).double().reshape(shape)
            except (NotImplementedError, RuntimeError):
                break
            values = values.where(self.site.support.check(values), draws)
            if self.site.support.check(values).all():
                return values
        raise InputError(
            f"Cannot draw {self.site.name} from its {type(prior).__name__} inside its constraint: "
            "use a LogNormal, Gamma, Uniform or HalfCauchy prior that overlaps it."
        )


def _sampled(model: Any) -> Objective:
    objective = Objective(model, sites_only=True)
    if objective.indirect:
        raise InputError(
            f"The prior {next(iter(objective.indirect))} is on a function of parameters and cannot be sampled: "
            "put it on a parameter, as in lengthscale_prior=."
        )
    if not objective.sites:
        raise InputError("No trainable hyperparameter has a prior: add some, or call set_default_priors(model).")
    return objective


@contextmanager
def sampled_priors(module: Any, prefix: str = "") -> Iterator[None]:
    """Inside a Pyro program: draw each hyperparameter that has a prior, and let `module` compute with the draws.

    Sites are named like `lengthscale`, after `prefix`. Unlike `pyro_sample_from_prior`, this keeps the gradients of
    sums and products of kernels, and copies nothing.
    """
    objective = _sampled(module)
    values = [pyro.sample(prefix + site.name, _SitePrior(site)) for site in objective.sites]
    if any(value.numel() != site.slot.raw.numel() for value, site in zip(values, objective.sites, strict=True)):
        raise InputError(
            "A module holds one draw of its hyperparameters at a time: leave out vectorize_particles and "
            "parallel=True, and keep sampled_priors outside plates."
        )
    with objective.holding(values):
        yield


def pyro_model(model: Any) -> Callable[[], None]:
    """The Pyro program of any gpgraph model with priors, latent function integrated out, for your own inference.

    Hyperparameters with no prior keep their values.
    """
    _sampled(model)
    _recover_from_bad_proposals()

    def program() -> None:
        with sampled_priors(model):
            pyro.factor("log_likelihood", model.log_marginal_likelihood())

    return program


def _too_many(diverging: Tensor) -> bool:
    return bool(diverging.double().mean() > 0.005)


@dataclass
class Draws:
    """Posterior draws by site name, each shaped (chains, draws, ...).

    `diverging` is (chains, draws), or None for SVI.
    """

    samples: dict[str, Tensor]
    diverging: Tensor | None

    def diagnostics(self) -> dict[str, float]:
        """The largest split R-hat, the smallest effective sample size and the number of divergences, for NUTS."""
        if self.diverging is None:
            return {}
        columns = torch.cat([value.reshape(*value.shape[:2], -1) for value in self.samples.values()], dim=-1)
        # On normal scores of the ranks (Vehtari et al., 2021), because scales have heavy tails.
        ranks = columns.flatten(0, 1).argsort(dim=0, stable=True).argsort(dim=0).view(columns.shape).double()
        scores = torch.special.ndtri((ranks + 0.625) / (self.diverging.numel() + 0.25))
        return {
            "r_hat": split_gelman_rubin(scores).max().item(),
            "effective_samples": effective_sample_size(scores).abs().min().item(),
            "divergences": int(self.diverging.sum()),
        }

    def has_mixed(self) -> bool:
        found = self.diagnostics()
        return not found or (found["r_hat"] < 1.05 and found["effective_samples"] >= 100)

    def warn_if_poor(self) -> None:
        found = self.diagnostics()
        if not self.has_mixed() or (self.diverging is not None and _too_many(self.diverging)):
            warnings.warn(
                f"The sampler may not have explored the posterior (R-hat {found['r_hat']:.2f}, "
                f"{found['effective_samples']:.0f} effective draws, {found['divergences']} divergences), so the error "
                "bars may be off: ask for more draws, or use a simpler kernel or tighter priors.",
                GPGraphWarning,
                stacklevel=3,
            )

    def each(self, model: Any, most: int) -> Iterator[None]:
        """Let `model` hold each of up to `most` evenly spaced draws in turn."""
        objective = _sampled(model)
        columns = [self.samples[site.name].flatten(0, 1) for site in objective.sites]
        for k in np.linspace(0, len(columns[0]) - 1, min(most, len(columns[0]))).round().astype(int):
            with objective.holding([column[k] for column in columns]):
                yield

    def to_arviz(self) -> Any:
        """An ArviZ `InferenceData`. Needs the `arviz` extra."""
        try:
            import arviz
        except ImportError:
            raise InputError("Exporting draws needs ArviZ: install gpgraph's arviz extra.") from None
        posterior = {
            name: value.reshape(*value.shape[:2], -1).squeeze(-1).numpy() for name, value in self.samples.items()
        }
        stats = None if self.diverging is None else {"diverging": self.diverging.numpy()}
        return arviz.from_dict(posterior=posterior, sample_stats=stats)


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
    _sampled(model)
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
        with suppress(*_RECOVERABLE):
            evaluate(point)
            break
        point = (point / 2).round(decimals=3)
    return point


def nuts(
    model: Any, n_draws: int = 200, n_chains: int = 2, random_state: int = 0, progress: bool | None = None
) -> Draws:
    """`n_draws` per chain from the No-U-Turn sampler. The model is left at its mode.

    Chains start scattered around the mode. They run in coordinates whitened by the curvature there and then by a short
    pilot chain, so that their own warm-up only has to find a step size. Chains of 100 draws or more that diverge are
    run again with smaller steps; if they have not mixed, they are extended by as much again, at most three times.
    """
    check_count("n_draws", n_draws, 4)
    check_count("n_chains", n_chains)
    _recover_from_bad_proposals()
    objective, mode, root = _laplace(model)
    warmup, pilot = max(20, n_draws // 8), max(4, n_draws // 3)
    total = (n_chains + 1) * warmup + pilot + n_chains * n_draws
    with _isolated(random_state), progress_bar("Sampling", progress, total) as tick:
        # Scales have skewed posteriors, which reach much further than the curvature at the mode suggests.
        found = _chain(objective, mode, root, warmup, pilot, tick)[0]
        found -= found.mean(0)
        root = torch.linalg.cholesky((found.mT @ found + 5 * len(mode) * root @ root.mT) / (pilot + 5 * len(mode)))
        for acceptance in (0.85, 0.96):
            run = partial(_chain, objective, mode, root, warmup, n_draws, tick, acceptance)
            chains = [run() for _ in range(n_chains)]
            if n_draws < 100 or not _too_many(torch.cat([chain[1] for chain in chains])):
                break
        for extension in range(4):
            points, diverging = map(torch.stack, zip(*chains, strict=True))
            draws = Draws(_by_site(objective, points), diverging)
            if extension == 3 or n_draws < 100 or draws.has_mixed():
                break
            for k, chain in enumerate(chains):
                more = run(torch.linalg.solve(root, chain[0][-1] - mode))
                chains[k] = torch.cat([chain[0], more[0]]), torch.cat([chain[1], more[1]])
    draws.warn_if_poor()
    return draws


def _chain(
    objective: Objective,
    mode: Tensor,
    root: Tensor,
    warmup: int,
    count: int,
    tick: Tick,
    acceptance: float = 0.85,
    z: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The draws, and which of them diverged."""
    kernel = NUTS(
        potential_fn=lambda point: objective.energy(mode + root @ point["z"]),
        step_size=0.5,
        adapt_mass_matrix=False,
        target_accept_prob=acceptance,
        max_tree_depth=7,
    )
    start = {"z": _scattered(lambda z: objective(mode + root @ z), len(mode)) if z is None else z}
    run = MCMC(kernel, count, warmup, start, hook_fn=lambda *_: tick(), disable_progbar=True)
    run.run()
    diverging = torch.zeros(count, dtype=torch.bool)
    diverging[run.diagnostics()["divergences"]["chain 0"]] = True
    return mode + run.get_samples()["z"] @ root.mT, diverging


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
            with suppress(*_RECOVERABLE):
                search.step()
            tick()
        points = mode + guide.get_posterior().sample((1, n_draws)) @ root.mT
    return Draws(_by_site(objective, points), None)
