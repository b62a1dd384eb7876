"""The choice of solver, from an estimate of each one's cost, before anything large is allocated."""

import math
from typing import cast

from gpytorch.kernels import Kernel

from gpgraph import _memory
from gpgraph.errors import InputError, TooLargeError, check_choice
from gpgraph.graphs import Graph
from gpgraph.graphs.metric import MetricGraph
from gpgraph.inference import costs
from gpgraph.kernels import GraphMaternKernel, IdentityKernel, LaplacianSpectralKernel
from gpgraph.linalg import rational
from gpgraph.linalg.fill import is_affordable
from gpgraph.linalg.spectral import EXACT_SPECTRUM_NODES, PROBES
from gpgraph.models.markov import field_terms, is_markov, whole_orders

# The `method` that each solver gives to a spectral kernel.
METHODS = {"dense": "eigen", "sparse": "factor", "columns": "factor", "chebyshev": "chebyshev", "lowrank": "eigen"}

# The price of an approximation is the seconds that it must save before `auto` accepts it.
PRICE_OF_RESTRICTED_NU = 5.0  # ν among whole numbers, or through a rational function
PRICE_OF_ROUGHEST_NU = 60.0  # ν = 1 only, because a smoother field would fill in
PRICE_OF_CHEBYSHEV = 60.0  # estimated variances
PRICE_OF_LOWRANK = 600.0  # all fine detail is lost

_LONGEST_SECONDS = 3600.0  # a sparse fit that would take longer is not started unless it is asked for by name
_USUAL_NU = 2  # where one whole value must be taken without a search
_HIGHEST_NU = 3  # beyond this a sparse precision has too few digits at useful lengthscales


class Planner:
    """Chooses a solver for one graph, kernel and number of readings, and sets the kernel up for it.

    Args:
        graph: the nodes' graph.
        kernel: any kernel. `prepare` changes the `method` of its parts.
        readings: how many there are.
        passes: how many times more steps the fit takes than one with a Gaussian likelihood.
        markov: whether the model can use the sparse solver at all.

    Attributes:
        most_flops: the fit passes over a larger ν whose factorisation would take more flops than this.

    Example:
        >>> import networkx as nx
        >>> graph = Graph(nx.path_graph(5))
        >>> Planner(graph, GraphMaternKernel(graph), 3).prepare("auto", None)
        ('dense', [])
    """

    def __init__(
        self, graph: Graph | MetricGraph, kernel: Kernel, readings: int, passes: int = 1, markov: bool = True
    ) -> None:
        self.graph = graph
        self.kernel = kernel
        self.markov = markov and is_markov(kernel)
        self.spectral = [part for part in kernel.modules() if isinstance(part, LaplacianSpectralKernel)]
        self._job = costs.Job(cast(Graph, graph), readings, passes)  # of a MetricGraph, only its length is used
        self.most_flops = self._job.flops_within(self._job.patience)
        self._terms = field_terms(kernel)
        self._materns = [term for term in self._terms if isinstance(term, GraphMaternKernel)]
        # The kernels whose ν the sparse solver takes from the whole numbers, as nothing else was asked for.
        self._rounded = [matern for matern in self._materns if _may_round(matern) and not matern.nu_given]

    @property
    def chooses_nu(self) -> bool:
        """Whether a sparse fit is to choose the ν of the one Matérn kernel among whole numbers."""
        return self.markov and len(self._materns) == len(self._rounded) == 1

    def choose(self) -> str:
        """Choose as `solver="auto"` does.

        Returns:
            The solver that the kernel's own settings ask for, or else the one with the least cost plus price.

        Raises:
            TooLargeError: if none fits in memory.
        """
        asked = self._asked_for()
        if asked is not None:
            return asked
        totals = self._totals()
        best = min(totals, key=totals.__getitem__)
        is_last_resort = best == "lowrank" or math.isinf(totals[best])
        if is_last_resort and self._round_given_nu():
            return self.choose()
        if math.isinf(totals[best]):
            raise TooLargeError(
                f"No solver fits {len(self.graph):,} nodes and {self._job.readings:,} readings with this kernel in "
                f"{_memory.budget() / 1e9:,.1f} GB (GPGRAPH_MEMORY_GB changes that): use the Matérn kernel on a graph "
                "with fewer long-range edges, a smooth kernel with fewer readings, or the lowrank solver with a small "
                "num_eigenpairs."
            )
        return best

    def _asked_for(self) -> str | None:
        """The solver that the kernel's type or settings call for, or None if the choice is open."""
        if any(part.num_eigenpairs for part in self.spectral):
            return "lowrank"
        if self.markov and not all(isinstance(term, LaplacianSpectralKernel | IdentityKernel) for term in self._terms):
            return "sparse"  # such a term has no eigenvectors, and its dense matrix would come from the same factor
        asked = {part.method for part in self.spectral}
        if "chebyshev" in asked:
            return "chebyshev"
        if asked & {"factor", "rational"}:
            return "sparse" if self._sparse_cost(self._job.patience) < self._job.patience else "columns"
        if "eigen" in asked or not (self.spectral or self.markov):
            return "dense"
        return None

    def _totals(self) -> dict[str, float]:
        """The seconds plus the price of each solver that suits the kernel."""
        totals = {"dense": self._job.dense_seconds(eigenvectors=bool(self.spectral))}
        if self.spectral:
            totals["lowrank"] = self._job.lowrank_seconds() + PRICE_OF_LOWRANK
        if self.spectral and all("chebyshev" in part.methods for part in self.spectral):
            totals["chebyshev"] = self._job.chebyshev_seconds() + PRICE_OF_CHEBYSHEV
        totals["sparse"] = self._sparse_cost(min(*totals.values(), _LONGEST_SECONDS))
        return totals

    def _round_given_nu(self) -> bool:
        """Let the sparse solver round a fractional ν that was only a starting value. Returns whether there was one."""
        more = [matern for matern in self._materns if _may_round(matern) and matern not in self._rounded]
        self._rounded += more
        return self.markov and bool(more)

    def _field_degrees(self, nu: int) -> list[int]:
        """The degree in L of each field's precision, if every ν that is still to be rounded goes to `nu`."""
        degrees = []
        for term in self._terms:
            if term in self._rounded:
                degrees.append(_nearest_allowed(term, nu))
            elif isinstance(term, LaplacianSpectralKernel):
                degrees += term.field_degrees()
        return degrees

    def _sparse_cost(self, most: float) -> float:
        """Seconds plus price, or infinity if that is over `most`."""
        if not self.markov:
            return math.inf
        restricted = any(matern.raw_nu.requires_grad or not matern.has_whole_nu for matern in self._materns)
        price = PRICE_OF_RESTRICTED_NU * restricted
        rough = self._job.sparse_seconds(self._field_degrees(1), most - price)
        if not self._rounded or math.isinf(rough):
            return rough + price
        smooth = self._job.sparse_seconds(self._field_degrees(_USUAL_NU), self._job.patience)
        return rough + PRICE_OF_ROUGHEST_NU if math.isinf(smooth) else smooth + price

    def prepare(self, solver: str, num_eigenpairs: int | None) -> tuple[str, list[str]]:
        """Settle the solver, and set the kernel up for it.

        Args:
            solver: a solver's name, or "auto".
            num_eigenpairs: the rank of the lowrank solver, if the user gave one.

        Returns:
            The solver's name, and a sentence for each thing that will be approximate.
        """
        check_choice("solver", solver, ("auto", *METHODS))
        if num_eigenpairs is not None and solver not in ("auto", "lowrank"):
            raise InputError(f"num_eigenpairs applies to the lowrank solver, not to solver={solver!r}.")
        if solver == "auto":
            solver = "lowrank" if num_eigenpairs is not None else self.choose()
        if solver == "sparse" and not self.markov:
            raise InputError(
                "The sparse solver needs a Matérn kernel, or a sum (not a product) of terms with sparse precisions or "
                "low rank. It also rules out the robust-max likelihood and minibatches. Use solver='auto', which "
                "chooses one that suits."
            )
        if solver not in ("dense", "sparse") and not self.spectral:
            raise InputError(f"solver={solver!r} needs a kernel made from the Laplacian: use solver='dense'.")
        notes = self._prepare_fields() if solver == "sparse" else self._prepare_spectra(solver, num_eigenpairs)
        return solver, notes + self._approximations(solver)

    def _prepare_fields(self) -> list[str]:
        notes = [note for matern in self._materns for note in self._settle_nu(matern)]
        for term in self._terms:
            term.use_fields()
        return list(dict.fromkeys(notes))

    def _prepare_spectra(self, solver: str, num_eigenpairs: int | None) -> list[str]:
        truncated = any(part.num_eigenpairs for part in self.spectral)
        if truncated and solver != "lowrank":
            raise InputError(f"The kernel has num_eigenpairs, which rules out solver={solver!r}: use 'lowrank'.")
        notes = []
        for part in self.spectral:
            if solver == "columns" and part.method == "rational":
                notes += self._settle_nu(part) if isinstance(part, GraphMaternKernel) else []
                continue
            if METHODS[solver] not in part.methods:
                raise InputError(f"solver={solver!r} does not suit {type(part).__name__}: use 'dense' or 'lowrank'.")
            if solver == "columns" and isinstance(part, GraphMaternKernel):
                if _may_round(part):
                    part.nu = float(_nearest_allowed(part, _USUAL_NU))
                notes += _note_if_held(part)
            rank = None
            if solver == "lowrank":
                own = part.num_eigenpairs if truncated else costs.DEFAULT_EIGENPAIRS
                rank = own if num_eigenpairs is None else num_eigenpairs
            part.use(METHODS[solver], rank)
        return list(dict.fromkeys(notes))

    def _settle_nu(self, matern: GraphMaternKernel) -> list[str]:
        """Give ν the value and the range that the sparse solver will use, and say what is lost by that."""
        if matern in self._rounded:
            return [self._round_nu(matern)]
        if matern.has_whole_nu and matern.method != "rational":
            return _note_if_held(matern)
        notes = [f"the fractional nu is approximated; prior variances are within {rational.TOLERANCE:.1%}"]
        if matern.raw_nu.requires_grad:
            matern.largest_nu = self._largest_affordable_nu(matern)
            notes.append(f"nu is learned only up to {matern.largest_nu}")
        return notes

    def _round_nu(self, matern: GraphMaternKernel) -> str:
        """Make ν whole: as the start of a search if this is the only Matérn kernel, and otherwise for good."""
        if self.chooses_nu:
            allowed = whole_orders(matern)
            matern.nu = float(min(allowed))
            return f"nu is restricted to whole numbers ({', '.join(map(str, allowed))}), not learned freely"
        seconds = self._job.sparse_seconds([_USUAL_NU] * len(self._materns), self._job.patience)
        matern.nu = float(_nearest_allowed(matern, _USUAL_NU if math.isfinite(seconds) else 1))
        matern.raw_nu.requires_grad_(False)
        self._rounded.remove(matern)
        return f"nu was rounded to {matern.whole_nu()} and held there, not learned"

    def _largest_affordable_nu(self, matern: GraphMaternKernel) -> int:
        degrees = matern.field_degrees()
        largest = max(degrees)
        flops_per_field = self.most_flops / len(degrees) ** 3
        while largest < _HIGHEST_NU and is_affordable(matern.graph, largest + 1, flops_per_field):
            largest += 1
        return largest

    def _approximations(self, solver: str) -> list[str]:
        notes = []
        if solver == "lowrank":
            rank = min(part.num_features for part in self.spectral)
            if rank < len(self.graph):
                notes.append(f"only the {rank} smoothest eigenvectors are kept; finer detail counts as noise")
        if solver == "chebyshev":
            notes.append("kernel entries come from a polynomial, to 1e-6 of the mean prior variance")
        estimated = [part for part in self.spectral if not part.exact_diagonal]
        if solver in ("chebyshev", "columns") and estimated and len(self.graph) > PROBES:
            notes.append(f"variances of more than {PROBES} nodes at a time are estimated, to 9% (one standard error)")
        if self.spectral and solver in ("chebyshev", "columns", "sparse") and len(self.graph) > EXACT_SPECTRUM_NODES:
            if any(part.scales_components for part in self.spectral):
                notes.append("components are scaled to equal prior variances; for a large one, that is an estimate")
            else:
                notes.append("the reported size of the signal is an estimate; predictions do not depend on it")
        return notes


def _may_round(matern: GraphMaternKernel) -> bool:
    """Whether ν is learnable, is not whole yet, and may be made whole."""
    learnable = matern.raw_nu.requires_grad and matern.method != "rational"
    return learnable and not matern.has_whole_nu and bool(whole_orders(matern))


def _nearest_allowed(matern: Kernel, wanted: int) -> int:
    """The whole ν nearest to `wanted` that the kernel's constraint and prior allow."""
    return min(whole_orders(matern), key=lambda nu: abs(nu - wanted))


def _note_if_held(matern: GraphMaternKernel) -> list[str]:
    if not (matern.raw_nu.requires_grad and matern.has_whole_nu):
        return []
    return [f"nu was held at {matern.whole_nu()} by this solver, not learned; learn_nu=False holds it on every solver"]
