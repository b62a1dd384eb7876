"""The choice of solver, from sizes and predicted fill, before anything large is allocated."""

from typing import Any

from gpgraph import _memory
from gpgraph.errors import InputError, TooLargeError, check_choice
from gpgraph.graphs import Graph
from gpgraph.kernels import GraphMaternKernel, IdentityKernel, LaplacianSpectralKernel
from gpgraph.kernels.evaluation import unscaled
from gpgraph.kernels.terms import summands
from gpgraph.linalg.eigen import FLOATS_PER_CELL
from gpgraph.linalg.fill import has_cholmod, is_affordable
from gpgraph.linalg.spectral import EXACT_SPECTRUM_NODES, PROBES
from gpgraph.models.markov import is_markov, whole_orders

METHODS = {"dense": "eigen", "sparse": "factor", "columns": "factor", "chebyshev": "chebyshev", "lowrank": "eigen"}
SMALL_NODES, MEDIUM_NODES = 3000, 6000  # an eigenbasis takes seconds, and under a minute
FEW_READINGS = 1500
DEFAULT_EIGENPAIRS = 500
QUICK_FLOPS = 6e9  # of one factorisation


class Planner:
    """Decides for one graph, kernel and number of readings.

    `passes` > 1 says that the fit needs more factorisations.
    """

    def __init__(self, graph: Graph, kernel: Any, readings: int, passes: int = 1, markov: bool = True) -> None:
        self.graph, self.kernel, self.readings, self.passes = graph, kernel, readings, passes
        self.terms = [part.kernel for part in summands(kernel) if part.has_fields]
        self.lone = isinstance(unscaled(kernel)[0], GraphMaternKernel)
        self.markov = markov and is_markov(kernel) and bool(not self.lone or self._fixed_nu or whole_orders(kernel))
        self.spectral = [part for part in kernel.modules() if isinstance(part, LaplacianSpectralKernel)]
        # Flops of one factorisation that keep a whole fit to a few minutes.
        self.most_flops = (3e11 if has_cholmod() else 6e10) / passes
        self.chooses_nu = self.markov and self.lone and self._fixed_nu is None

    @property
    def _fixed_nu(self) -> float | None:
        """A Matérn kernel's ν if the sparse solver must keep it: frozen, or given as a whole number."""
        matern = unscaled(self.kernel)[0]
        nu = matern.nu.item()
        return nu if not matern.raw_nu.requires_grad or abs(nu - round(nu)) < 1e-6 else None

    def _sparse(self, most_flops: float, nu: int = 1) -> bool:
        if not self.markov:
            return False
        if not self.lone:
            return is_affordable(self.graph, nu, most_flops / len(self.terms))
        wanted = self._fixed_nu or max(nu, min(whole_orders(self.kernel)))
        return abs(wanted - round(wanted)) < 1e-6 and is_affordable(self.graph, round(wanted), most_flops)

    def _dense(self) -> bool:
        n, m = len(self.graph), self.readings
        return _memory.fits(FLOATS_PER_CELL * n * n + 6.0 * m * min(m, n))

    def _columns(self) -> bool:
        n, m = len(self.graph), self.readings
        return m <= FEW_READINGS and _memory.fits(n * (m + 2.0 * PROBES) + 200.0 * m * m)

    def choose(self) -> str:
        """The cheapest exact solver that is quick, else the most faithful one that fits."""
        n = len(self.graph)
        if any(part.num_eigenpairs for part in self.spectral):
            return "lowrank"
        asked = {part.method for part in self.spectral}
        if "chebyshev" in asked:
            return "chebyshev"
        if "factor" in asked:
            return "sparse" if self._sparse(self.most_flops) else "columns"
        if self.markov and not all(isinstance(t, LaplacianSpectralKernel | IdentityKernel) for t in self.terms):
            return "sparse"
        if not self.spectral or "eigen" in asked:
            return "dense"
        if n <= SMALL_NODES and min(n, self.readings) <= FEW_READINGS and self._dense():
            return "dense"
        if self._sparse(self.most_flops / 10, 1) and self._sparse(self.most_flops / 10, 2):
            return "sparse"
        if n <= MEDIUM_NODES and self.readings <= SMALL_NODES and self._dense():
            return "dense"
        polynomial = self._columns() and all("chebyshev" in part.methods for part in self.spectral)
        # Where a polynomial would do, nu = 1 alone is worth having only if it is quick and the fit is otherwise exact.
        settles = not polynomial or (self.passes == 1 and self._sparse(QUICK_FLOPS, 1))
        if self._sparse(self.most_flops, 1 if settles else 2):
            return "sparse"
        if polynomial:
            return "chebyshev"
        if self._dense() and n <= 2 * MEDIUM_NODES:
            return "dense"
        if _memory.fits(5.0 * n * DEFAULT_EIGENPAIRS) and n <= 300_000 and self.graph.components.max() < 250:
            return "lowrank"
        if self._sparse(5 * self.passes * self.most_flops):
            return "sparse"
        raise TooLargeError(
            f"No solver fits {n:,} nodes and {self.readings:,} readings with this kernel in "
            f"{_memory.budget() / 1e9:,.1f} GB (GPGRAPH_MEMORY_GB changes that): use the Matérn kernel on a graph with "
            f"fewer long-range edges, a smooth kernel with at most {FEW_READINGS:,} readings, or the lowrank solver "
            "with a small num_eigenpairs."
        )

    def prepare(self, solver: str, num_eigenpairs: int | None) -> tuple[str, list[str]]:
        """Settle the solver, set the kernel up for it, and list what will be approximate."""
        check_choice("solver", solver, ("auto", *METHODS))
        if num_eigenpairs is not None and solver not in ("auto", "lowrank"):
            raise InputError(f"num_eigenpairs applies to the lowrank solver, not to solver={solver!r}.")
        if solver == "auto":
            solver = "lowrank" if num_eigenpairs is not None else self.choose()
        if solver == "sparse" and not self.markov:
            raise InputError(
                "The sparse solver needs a Matérn kernel that allows a whole nu, or a sum of terms with sparse "
                "precisions, and no robust-max or minibatches: use another solver."
            )
        if solver == "sparse" and not self.lone:
            for term in self.terms:
                if isinstance(term, GraphMaternKernel) and term.raw_nu.requires_grad:
                    term.nu = term.nu.detach().round().clamp_min(1)
                term.use_fields()
            return solver, self._approximations(solver)
        if solver != "dense" and not self.spectral:
            raise InputError(f"solver={solver!r} needs a kernel made from the Laplacian: use solver='dense'.")
        truncated = any(part.num_eigenpairs for part in self.spectral)
        if truncated and solver != "lowrank":
            raise InputError(f"The kernel has num_eigenpairs, which rules out solver={solver!r}: use 'lowrank'.")
        for part in self.spectral:
            if METHODS[solver] not in part.methods:
                raise InputError(f"solver={solver!r} does not suit {type(part).__name__}: use 'dense' or 'lowrank'.")
            if METHODS[solver] == "factor" and part.raw_nu.requires_grad and abs(part.nu - part.nu.round()) > 1e-6:
                orders = whole_orders(part)
                part.nu = 2.0 if solver == "columns" and 2 in orders else float(min(orders, default=part.nu.item()))
            rank = None
            if solver == "lowrank":
                own = part.num_eigenpairs if truncated else DEFAULT_EIGENPAIRS
                rank = own if num_eigenpairs is None else num_eigenpairs
            part.use(METHODS[solver], rank)
        return solver, self._approximations(solver)

    def _approximations(self, solver: str) -> list[str]:
        notes = []
        if solver == "lowrank" and (rank := min(part.num_features for part in self.spectral)) < len(self.graph):
            notes.append(f"only the {rank} smoothest eigenvectors are kept; finer detail counts as noise")
        if solver == "chebyshev":
            notes.append("kernel entries come from a polynomial, to 1e-6 of the mean prior variance")
        if solver in ("chebyshev", "columns") and len(self.graph) > PROBES:
            notes.append(f"variances of more than {PROBES} nodes at a time are estimated, to 9% (one standard error)")
        if solver in ("chebyshev", "columns", "sparse") and len(self.graph) > EXACT_SPECTRUM_NODES:
            notes.append("outputscale is the mean prior variance only by estimate; predictions do not depend on that")
        return notes
