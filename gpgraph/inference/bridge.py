"""GPyTorch priors as Pyro sample sites."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import gpytorch
import pyro
import torch
from linear_operator.utils.errors import NanError, NotPSDError
from pyro.distributions import TorchDistribution
from pyro.ops.integrator import register_exception_handler
from torch import Tensor

from gpgraph.errors import InputError, NumericalError
from gpgraph.inference.objective import Objective, Site

RECOVERABLE = (NumericalError, NotPSDError, NanError)
_MOST_REJECTIONS = 1000  # of draws that fall outside a constraint


def recover_from_bad_proposals() -> None:
    """Make Pyro's NUTS reject a proposal at which the model cannot be computed, instead of stopping."""
    register_exception_handler("gpgraph", lambda error: isinstance(error, RECOVERABLE), warn_on_overwrite=False)


class _SitePrior(TorchDistribution):
    """A GPyTorch prior as Pyro needs it: shaped like its parameter, and truncated to the parameter's constraint."""

    arg_constraints: dict[str, object] = {}

    def __init__(self, site: Site) -> None:
        self.site = site
        super().__init__(event_shape=site.slot.raw.shape, validate_args=False)

    @property
    def support(self) -> torch.distributions.constraints.Constraint:
        return torch.distributions.constraints.independent(self.site.support, len(self.event_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        logs = self.site.prior.log_prob(value)
        return logs.reshape(*value.shape[: value.dim() - len(self.event_shape)], -1).sum(-1)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw from the prior, and draw again each value that falls outside the constraint."""
        prior = self.site.prior
        shape = (*sample_shape, *self.event_shape)
        prior_shape = prior.batch_shape + prior.event_shape
        values = torch.full(shape, torch.nan, dtype=torch.float64)
        for _ in range(_MOST_REJECTIONS):
            try:
                draws = prior.sample((values.numel() // prior_shape.numel(),)).double().reshape(shape)
            except (NotImplementedError, RuntimeError):
                break
            values = values.where(self.site.support.check(values), draws)
            if self.site.support.check(values).all():
                return values
        raise InputError(
            f"Cannot draw {self.site.name} from its {type(prior).__name__} inside its constraint: "
            "use a LogNormal, Gamma, Uniform or HalfCauchy prior that overlaps it."
        )


def sampled_objective(model: gpytorch.Module) -> Objective:
    """The objective over the hyperparameters that have priors, after checking that Pyro can sample them."""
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
def sampled_priors(module: gpytorch.Module, prefix: str = "") -> Iterator[None]:
    """Inside a Pyro program: draw each hyperparameter that has a prior, and let `module` compute with the draws.

    Sites are named like `lengthscale`, after `prefix`. Unlike `pyro_sample_from_prior`, this keeps the gradients of
    sums and products of kernels, and copies nothing.

    Args:
        module: a kernel, a likelihood or a whole model.
        prefix: goes before the name of each site.

    Returns:
        A context manager, inside which the module holds the draws.
    """
    objective = sampled_objective(module)
    values = [pyro.sample(prefix + site.name, _SitePrior(site)) for site in objective.sites]
    if any(value.numel() != site.slot.raw.numel() for value, site in zip(values, objective.sites, strict=True)):
        raise InputError(
            "A module holds one draw of its hyperparameters at a time: leave out vectorize_particles and "
            "parallel=True, and keep sampled_priors outside plates."
        )
    with objective.holding(values):
        yield


def pyro_model(model: gpytorch.Module) -> Callable[[], None]:
    """Turn a model with priors into a Pyro program, for your own inference. The latent function is integrated out.

    Args:
        model: an exact, Markov or Kronecker model. Hyperparameters with no prior keep their values.

    Returns:
        A function of no arguments, with a site for each hyperparameter that has a prior.
    """
    sampled_objective(model)
    recover_from_bad_proposals()

    def program() -> None:
        with sampled_priors(model):
            pyro.factor("log_likelihood", model.log_marginal_likelihood())

    return program
