"""A model's trainable parameters as one unconstrained vector, with the posterior density over it.

Optimisers and samplers both work on this vector, so a mode found by one is the mode of the other.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import gpytorch
import torch
from gpytorch.priors import LogNormalPrior, NormalPrior, Prior, UniformPrior
from torch import Tensor
from torch.distributions import biject_to, constraints

from gpgraph._hyperparameters import Slot, slots
from gpgraph.errors import InputError, NumericalError
from gpgraph.models.distributions import LOG_2PI

# The standard deviations of the default log-normal priors.
_USUAL_WIDTH = 1.5
_PRIOR_WIDTHS = {"nu": 0.75, "deg_free": 1.0, "noise": 2.0}
# Parts of a path that tell a user nothing.
_WRAPPERS = {"covar_module", "base_kernel", "noise_covar", "likelihood", "variational_strategy"}


@contextmanager
def with_gradients() -> Iterator[None]:
    """As `@with_gradients()` on a function that learns: undoes a caller's `torch.no_grad` or `torch.inference_mode`."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def set_default_priors(module: torch.nn.Module) -> None:
    """Give each trainable hyperparameter that has no prior a weak one around its current value.

    Positive ones get a log-normal that allows a factor of about 20 either way. Graph kernels start at values scaled
    to the graph's spectrum, so these priors do not depend on the unit of the weights.

    Args:
        module: a kernel, a likelihood or a whole model. It is changed in place.
    """
    taken = {id(slot.raw) for _, _, slot in priors_of(module) if slot}
    for _, slot in slots(module):
        if not slot.raw.requires_grad or id(slot.raw) in taken:
            continue
        value = slot.get().detach().double().clone()
        low, high = _bounds(slot.constraint)
        if math.isfinite(low) and math.isfinite(high):
            slot.set_prior(UniformPrior(*torch.tensor([low, high], dtype=torch.float64), validate_args=False))
        elif low >= 0:
            width = _PRIOR_WIDTHS.get(slot.name, _USUAL_WIDTH)
            slot.set_prior(LogNormalPrior(value.log(), torch.full_like(value, width)))
        else:
            slot.set_prior(NormalPrior(value, 2 * value.abs().clamp_min(1)))


def short_names(module: torch.nn.Module) -> dict[str, Slot]:
    """Hyperparameters by bare name where that is unique, else by a path such as `kernels.0.lengthscale`."""
    found = list(slots(module))
    trimmed = [".".join(part for part in path.split(".") if part not in _WRAPPERS) for path, _ in found]
    bare = Counter(slot.name for _, slot in found)
    paths = Counter(trimmed)
    named = {}
    for (path, slot), short in zip(found, trimmed, strict=True):
        if bare[slot.name] == 1:
            named[slot.name] = slot
        elif paths[short] == 1:
            named[short] = slot
        else:
            named[path] = slot
    return named


def _bounds(limits: object) -> tuple[float, float]:
    limits = getattr(limits, "base_constraint", limits)
    low = getattr(limits, "lower_bound", -math.inf)
    high = getattr(limits, "upper_bound", math.inf)
    return torch.as_tensor(low).max().item(), torch.as_tensor(high).min().item()


def priors_of(root: torch.nn.Module) -> Iterator[tuple[str, "_PriorTerm", Slot | None]]:
    """Each prior's name, its log density at the current values, and the hyperparameter that it is directly on."""
    for path, module in root.named_modules():
        if not isinstance(module, gpytorch.Module):
            continue
        for name, (prior, closure, _) in module._priors.items():
            own = {"mean_prior": "constant"}.get(name, name.removesuffix("_prior"))
            slot = Slot(module, own) if f"raw_{own}" in module._parameters else None
            direct = slot is not None and torch.equal(closure(module), slot.get())
            yield f"{path}.{name}".lstrip("."), _PriorTerm(prior, closure, module), slot if direct else None


@dataclass
class _PriorTerm:
    prior: Prior
    closure: Callable[[gpytorch.Module], Tensor]
    module: gpytorch.Module

    def __call__(self) -> Tensor:
        return self.prior.log_prob(self.closure(self.module)).sum()


@dataclass
class Site:
    """A hyperparameter with a prior. It lives where the prior's support and its own constraint overlap."""

    name: str
    slot: Slot
    prior: Prior

    def __post_init__(self) -> None:
        prior_low, prior_high = _bounds(self.prior.support)
        least, most = _bounds(self.slot.constraint)
        low = max(prior_low, least)
        high = min(prior_high, most)
        if not low < high:
            raise InputError(f"The prior on {self.name} lies outside its constraint ({least:g}, {most:g}): change one.")
        self.support: constraints.Constraint = constraints.real
        if math.isfinite(low):
            self.support = constraints.interval(low, high) if math.isfinite(high) else constraints.greater_than(low)
        elif math.isfinite(high):
            self.support = constraints.less_than(high)
        self.transform = biject_to(self.support)
        self.is_scale = low >= 0 and math.isinf(high)

    def log_density(self, unconstrained: Tensor, value: Tensor) -> Tensor:
        """The log prior density of the unconstrained form of `value`, summed."""
        if not self.is_scale:
            return self.prior.log_prob(value).sum() + self.transform.log_abs_det_jacobian(unconstrained, value).sum()
        # The usual prior is written out, since torch's general route takes a tenth of a small model's step.
        if type(self.prior) is LogNormalPrior and self.prior._transform is None:
            logs = value.log()
            scale = self.prior.scale
            scores = (logs - self.prior.loc) / scale
            return unconstrained.sum() - (logs + scale.log() + (scores.square() + LOG_2PI) / 2).sum()
        return self.prior.log_prob(value).sum() + unconstrained.sum()

    def start(self) -> Tensor:
        """The current value, unconstrained; or a point inside the support if it is not."""
        value = self.slot.get().detach().double()
        inside = self.support.check(value * (1 + 1e-9)) & self.support.check(value * (1 - 1e-9))
        return self.transform.inv(value).where(inside, 0.0)


class Objective:
    """Minus the log posterior of `module`'s trainable parameters, given a function for its log likelihood.

    A hyperparameter with a prior is represented on a log or logit scale, with the Jacobian; others stay raw,
    or are left out if `sites_only`.
    """

    def __init__(
        self, module: gpytorch.Module, log_likelihood: Callable[[], Tensor] | None = None, sites_only: bool = False
    ) -> None:
        if any(tensor.is_inference() for tensor in (*module.parameters(), *module.buffers())):
            raise InputError("A model built under torch.inference_mode() can have no gradients: build it outside.")
        self.log_likelihood = log_likelihood or (lambda: module.log_marginal_likelihood())
        names = {id(slot.raw): name for name, slot in short_names(module).items()}
        priors = list(priors_of(module))
        self.indirect = {name: term for name, term, slot in priors if slot is None}
        sites = {
            id(slot.raw): Site(names[id(slot.raw)], slot, term.prior)
            for _, term, slot in priors
            if slot is not None and slot.raw.requires_grad
        }
        self.sites = list(sites.values())
        self._free = [p for p in module.parameters() if p.requires_grad and id(p) not in sites and not sites_only]
        self.parameters = [site.slot.raw for site in self.sites] + self._free
        place = {id(p): k for k, p in enumerate(self.parameters)}
        self._homes = [
            (owner._parameters, name, place[id(p)])
            for owner in module.modules()
            for name, p in owner._parameters.items()
            if id(p) in place
        ]

    def start(self) -> Tensor:
        """The vector at the module's present values."""
        parts = [site.start() for site in self.sites] + [p.detach().double() for p in self._free]
        return torch.cat([part.flatten() for part in parts]) if parts else torch.zeros(0, dtype=torch.float64)

    def split(self, z: Tensor) -> list[Tensor]:
        """The part of the vector for each parameter, in its shape."""
        parts = z.split([p.numel() for p in self.parameters]) if self.parameters else ()
        return [part.view(p.shape) for part, p in zip(parts, self.parameters, strict=True)]

    def values(self, z: Tensor) -> list[Tensor]:
        """The value of each site, followed by each parameter with no prior."""
        parts = self.split(z)
        return [site.transform(part) for site, part in zip(self.sites, parts, strict=False)] + parts[len(self.sites) :]

    def _raw(self, values: list[Tensor]) -> list[Tensor]:
        raws = [site.slot.to_raw(value) for site, value in zip(self.sites, values, strict=False)]
        raws += values[len(raws) :]
        return [raw.to(p) for raw, p in zip(raws, self.parameters, strict=True)]

    @contextmanager
    def holding(self, values: list[Tensor]) -> Iterator[None]:
        """Let the module compute with these values, gradients included, as `functional_call` does.

        Nothing is copied.
        """
        raws = self._raw(values)
        try:
            for home, name, k in self._homes:
                home[name] = raws[k]
            yield
        finally:
            for home, name, k in self._homes:
                home[name] = self.parameters[k]

    @torch.no_grad()
    def assign(self, z: Tensor) -> None:
        """Set the module's parameters to this vector."""
        for parameter, raw in zip(self.parameters, self._raw(self.values(z)), strict=True):
            parameter.copy_(raw)

    def energy(self, z: Tensor) -> Tensor:
        """Minus the log posterior at this vector. The module is left as it was."""
        values = self.values(z)
        if not all(site.support.check(value).all() for site, value in zip(self.sites, values, strict=False)):
            raise NumericalError("A hyperparameter has reached the edge of its range.")
        with self.holding(values):
            total = self.log_likelihood().double() + sum(term() for term in self.indirect.values())
        for site, part, value in zip(self.sites, self.split(z), values, strict=False):
            total = total + site.log_density(part, value)
        if not total.isfinite():
            raise NumericalError("The log posterior is not finite at these hyperparameters.")
        return -total

    @with_gradients()
    def __call__(self, z: Tensor) -> tuple[float, Tensor]:
        """The energy and its gradient."""
        z = z.detach().clone().requires_grad_()
        energy = self.energy(z)
        gradient = torch.autograd.grad(energy, z)[0] if energy.requires_grad else torch.zeros_like(z)
        if not gradient.isfinite().all():
            raise NumericalError("The gradient is not finite at these hyperparameters.")
        return energy.item(), gradient

    def covariance(self, z: Tensor, step: float = 1e-4) -> Tensor:
        """The inverse Hessian by differences of gradients, with standard deviations capped at 3."""
        centre = self(z)[1]
        hessian = torch.stack([(self(z + step * unit)[1] - centre) / step for unit in torch.eye(len(z)).to(z)])
        values, vectors = torch.linalg.eigh((hessian + hessian.mT) / 2)
        return (vectors / values.abs().clamp_min(1 / 9)) @ vectors.mT
