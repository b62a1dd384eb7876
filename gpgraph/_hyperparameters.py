"""GPyTorch's convention for a hyperparameter `x`, written once.

The optimiser sees an unconstrained parameter `raw_x`. A constraint maps that to the value, which is read and set as
the attribute `x`, and may have a prior `x_prior`.
"""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import gpytorch
import torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.module import RandomModuleMixin
from gpytorch.priors import Prior
from torch import Tensor

from gpgraph._typing import Numbers
from gpgraph.errors import InputError

# The mixin's methods run on GPyTorch modules, which only a type checker needs to be told.
if TYPE_CHECKING:
    from gpytorch import Module as _Module
else:
    _Module = object

# A value on a bound has an infinite raw value. This one gives the same value, and finite gradients.
_LARGEST_RAW = 700.0


def positive(floor: float = 0.0) -> Interval:
    """The constraint value > `floor`. The raw value is a logarithm, so that a change of units only shifts it."""
    return GreaterThan(floor, transform=torch.exp, inv_transform=torch.log)


@dataclass(frozen=True)
class Slot:
    """The hyperparameter `name` of `module`, stored as `raw_<name>`."""

    module: gpytorch.Module
    name: str

    @property
    def raw(self) -> Tensor:
        return getattr(self.module, f"raw_{self.name}")

    @property
    def constraint(self) -> Interval | None:
        return self.module._constraints.get(f"raw_{self.name}_constraint")

    def get(self) -> Tensor:
        constraint = self.constraint
        return self.raw if constraint is None else constraint.transform(self.raw)

    def to_raw(self, value: Tensor) -> Tensor:
        constraint = self.constraint
        return value if constraint is None else constraint.inverse_transform(value)

    def set(self, value: Numbers) -> None:
        wanted = torch.as_tensor(value, dtype=torch.float64).detach()
        raw = self.to_raw(wanted.to(self.raw.device))
        if raw.isnan().any() or not wanted.isfinite().all():
            raise InputError(f"{self.name}={value} is outside its allowed range: it must be {self._range()}.")
        raw = raw.nan_to_num(posinf=_LARGEST_RAW, neginf=-_LARGEST_RAW)
        with torch.no_grad():
            self.raw.copy_(raw.view_as(self.raw) if raw.numel() == self.raw.numel() else raw)

    def _range(self) -> str:
        if self.constraint is None:
            return "finite"
        low = self.constraint.lower_bound.min().item()
        high = self.constraint.upper_bound.max().item()
        return f"a finite number between {low:g} and {high:g}"

    def set_prior(self, prior: Prior) -> None:
        if not isinstance(prior, Prior):
            raise InputError(f"{self.name}_prior must come from gpytorch.priors, not be a {type(prior).__name__}.")
        access = Hyperparameter(self.name)  # bound methods can be pickled; GPyTorch's own closures cannot
        self.module.register_prior(f"{self.name}_prior", prior, access.read, access.write)


def slots(root: torch.nn.Module) -> Iterator[tuple[str, Slot]]:
    """Every hyperparameter inside `root`, once, with a dotted path such as "base_kernel.nu"."""
    for path, module in root.named_modules():
        for name, _ in module.named_parameters(recurse=False):
            if name.startswith("raw_") and isinstance(module, gpytorch.Module):
                slot = Slot(module, name.removeprefix("raw_"))
                yield f"{path}.{slot.name}".lstrip("."), slot


def _inside_pyro() -> bool:
    return "pyro" in sys.modules and sys.modules["pyro"].poutine.runtime.am_i_wrapped()


class Hyperparameter:
    """A descriptor: `nu = Hyperparameter("nu")` reads and writes `raw_nu` through its constraint."""

    def __init__(self, name: str) -> None:
        self.name = name

    def read(self, module: gpytorch.Module) -> Tensor:
        return Slot(module, self.name).get()

    def write(self, module: gpytorch.Module, value: Numbers) -> None:
        slot = Slot(module, self.name)
        if isinstance(module, RandomModuleMixin):  # the copy that pyro_sample_from_prior makes to hold a draw
            raw = slot.to_raw(torch.as_tensor(value, dtype=torch.float64))
            module.initialize(**{f"raw_{self.name}": raw.to(slot.raw)})
            return
        if isinstance(value, Tensor) and value.requires_grad and _inside_pyro():
            raise InputError(
                f"Setting {self.name} copies the value, so Pyro would get no gradient and infer nothing about it: give "
                f"the kernel a {self.name}_prior, and use it inside gpgraph.inference.sampled_priors(kernel)."
            )
        slot.set(value)
        exact = value.detach() if isinstance(value, Tensor) else value
        module._given = {**getattr(module, "_given", {}), self.name: exact}  # see HyperparameterMixin._apply

    def __get__(self, module: gpytorch.Module, owner: type | None = None) -> Tensor:
        return self if module is None else self.read(module)  # type: ignore[return-value]

    def __set__(self, module: gpytorch.Module, value: Numbers) -> None:
        self.write(module, value)


class HyperparameterMixin(_Module):
    """For GPyTorch modules that declare `Hyperparameter`s."""

    def add_hyperparameter(
        self,
        name: str,
        value: Numbers,
        shape: tuple[int, ...] = (),
        constraint: Interval | None = None,
        prior: Prior | None = None,
    ) -> None:
        """Register `raw_<name>`, as GPyTorch's own modules do.

        Args:
            name: the name of a `Hyperparameter` that the class declares.
            value: its starting value.
            shape: its shape.
            constraint: its allowed range.
            prior: its prior.
        """
        self.register_parameter(f"raw_{name}", torch.nn.Parameter(torch.zeros(shape)))
        if constraint is not None:
            self.register_constraint(f"raw_{name}", constraint)
        Hyperparameter(name).write(self, value)
        if prior is not None:
            Slot(self, name).set_prior(prior)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Parameters are created in float32, so nu=2 would be 2.00000004 after `.double()`. Each one that still has
        # the value that it was given is therefore set to that value again.
        untouched = {}
        for name, value in getattr(self, "_given", {}).items():
            slot = Slot(self, name)
            given = slot.to_raw(torch.as_tensor(value, dtype=torch.float64).to(slot.raw.device)).to(slot.raw)
            if given.numel() in (1, slot.raw.numel()) and bool((slot.raw.flatten() == given.flatten()).all()):
                untouched[name] = value
        super()._apply(fn, recurse)
        for name, value in untouched.items():
            Slot(self, name).set(value)
        return self
