"""L-BFGS to convergence, with nothing to tune.

Written here because SciPy's and torch's cannot step back from a point where the model raises an error, start from a
known Hessian, or keep their curvature while the objective changes between the rounds of an EM loop.
"""

import math
import warnings
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from gpgraph.errors import GPGraphWarning, NumericalError
from gpgraph.inference.objective import Objective
from gpgraph.inference.progress import Tick, no_tick

Function = Callable[[Tensor], tuple[float, Tensor]]
_LONGEST_STEP = 2.0  # in any coordinate; most are logarithms
_MOST_TRIALS = 12  # in one line search
# The usual constants of the Wolfe conditions.
_SUFFICIENT_DECREASE = 1e-4
_SUFFICIENT_FLATTENING = 0.9


@dataclass
class FitResult:
    """How a fit ended.

    Args:
        log_posterior: the objective reached, which is the log likelihood plus the log priors.
        evaluations: of the objective and its gradient.
        converged: whether it reached an optimum.
        gain: by how much the objective rose.

    Example:
        >>> import gpgraph, gpytorch, networkx as nx
        >>> kernel = gpgraph.kernels.GraphMaternKernel(nx.path_graph(4))
        >>> noise = gpytorch.likelihoods.GaussianLikelihood()
        >>> model = gpgraph.models.ExactGraphGP([0, 1, 3], [1.0, 2.0, 4.0], kernel, noise)
        >>> gpgraph.inference.set_default_priors(model)
        >>> gpgraph.inference.fit(model).converged
        True
    """

    log_posterior: float
    evaluations: int
    converged: bool
    gain: float = math.nan

    def warn_unless_converged(self) -> None:
        """Give a `GPGraphWarning` if the fit stopped short."""
        if not self.converged:
            warnings.warn(
                f"The fit stopped short of an optimum after {self.evaluations} steps. Predictions are valid for the "
                "hyperparameters reached; a simpler kernel or another solver may do better.",
                GPGraphWarning,
                stacklevel=3,
            )


class LBFGS:
    """`covariance` is a guess at the inverse Hessian, or its diagonal. Curvature is kept from one `run` to the next."""

    def __init__(self, covariance: Tensor | None = None, tick: Tick = no_tick) -> None:
        self.covariance = covariance
        self._tick = tick
        self._pairs: deque[tuple[Tensor, Tensor, float]] = deque(maxlen=30)
        self.evaluations = 0

    def run(self, objective: Objective, tolerance: float = 1e-4, max_steps: int = 500, patience: int = 1) -> FitResult:
        """Leave the module at the best point found.

        Stops when the next step promises less than `tolerance` nats and the last `patience` steps gained little.
        """
        z = objective.start()
        value, gradient = self._evaluate(objective, z)
        informed = bool(self._pairs) or self.covariance is not None
        history = [value if informed else math.inf] * patience + [value]
        converged = False
        for _ in range(max_steps):
            direction = self._direction(gradient)
            promise = -float(gradient @ direction) / 2
            converged = promise < 1e-14 or (promise < tolerance and history[-1 - patience] - value < 10 * tolerance)
            if converged:
                break
            found = self._search(objective, z, value, direction, -2 * promise)
            if found is None:
                converged = promise < max(100 * tolerance, 0.05)  # rounding error hides a smaller gain
                if converged or not self._pairs:
                    break
                self._pairs.clear()
                continue
            next_z, value, next_gradient = found
            step = next_z - z
            change = next_gradient - gradient
            curvature = float(step @ change)
            if curvature > 1e-10 * float(step.norm() * change.norm()):
                self._pairs.append((step, change, curvature))
            z = next_z
            gradient = next_gradient
            history.append(value)
        objective.assign(z)
        return FitResult(-value, self.evaluations, converged, history[patience] - value)

    def _evaluate(self, function: Function, z: Tensor) -> tuple[float, Tensor]:
        self.evaluations += 1
        self._tick()
        return function(z)

    def _precondition(self, vector: Tensor) -> Tensor:
        if self.covariance is None:
            return vector
        return self.covariance @ vector if self.covariance.dim() == 2 else self.covariance * vector

    def _direction(self, gradient: Tensor) -> Tensor:
        """By the two-loop recursion."""
        q = -gradient
        shares = []
        for step, change, curvature in reversed(self._pairs):
            shares.append(float(step @ q) / curvature)
            q = q.add(change, alpha=-shares[-1])
        q = self._precondition(q)
        if self._pairs:
            _, change, curvature = self._pairs[-1]
            q = q * (curvature / float(change @ self._precondition(change)))
        elif self.covariance is None:
            q = q / max(1.0, float(q.norm()))
        for (step, change, curvature), share in zip(self._pairs, reversed(shares), strict=True):
            q = q.add(step, alpha=share - float(change @ q) / curvature)
        return q

    def _search(
        self, function: Function, z: Tensor, value: float, direction: Tensor, slope: float
    ) -> tuple[Tensor, float, Tensor] | None:
        """A point that meets the weak Wolfe conditions, or at least lowers the value."""
        longest = _LONGEST_STEP / float(direction.abs().max())
        length = min(1.0, longest)
        has_backtracked = False
        best = None
        for _ in range(_MOST_TRIALS):
            point = z + length * direction
            try:
                reached, gradient = self._evaluate(function, point)
            except NumericalError:
                reached = math.inf
            if reached > value + _SUFFICIENT_DECREASE * length * slope:
                if best is not None:
                    break
                has_backtracked = True
                parabola_minimum = -slope * length / (2 * (reached - value - slope * length))
                length *= min(0.5, max(0.1, parabola_minimum))
                continue
            best = (point, reached, gradient)
            if float(gradient @ direction) >= _SUFFICIENT_FLATTENING * slope or length >= longest or has_backtracked:
                break
            length = min(3 * length, longest)
        return best
