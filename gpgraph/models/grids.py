"""The prior and the posterior of a Kronecker model, over any grid of times by nodes.

Throughout, `noisy` is True for readings, which are signal plus noise, and False for the signal alone. Means and
variances are (times, nodes). A batch of grids is (times, draws, nodes).
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpgraph import _memory
from gpgraph.kernels.evaluation import evaluate, low_rank_root, prior_samples
from gpgraph.kernels.multitask import GraphMultitaskKernel
from gpgraph.likelihoods.matrix_normal import MatrixNormalLikelihood
from gpgraph.linalg.autoregressive import AutoRegressive, correlation
from gpgraph.linalg.dense import cholesky, psd_root, randn
from gpgraph.linalg.gaps import Gaps
from gpgraph.linalg.kronecker import KroneckerSystem, over_time

_EXACT_VARIANCE_FLOPS = 2e11  # the most operations, a few seconds' worth, for the exact variance that gaps add
_DRAWS_WITH_FACTOR = 256  # beyond that, these estimate it with a relative standard error of 9%
_DRAWS_WITHOUT_FACTOR = 64  # 18%. Without the gaps' factor each draw needs conjugate gradients, so there are fewer


def draws_for_variances(gaps: Gaps) -> int | None:
    """How many draws estimate the variance that the gaps add; None if it is exact."""
    if not gaps.can_factor:
        return _DRAWS_WITHOUT_FACTOR
    is_cheap = gaps.count <= _DRAWS_WITH_FACTOR or gaps.flops_to_enumerate <= _EXACT_VARIANCE_FLOPS
    return None if is_cheap else _DRAWS_WITH_FACTOR


class Cells(NamedTuple):
    """A grid of times by nodes.

    Attributes:
        x: (times, inputs), for the time kernel.
        nodes: (nodes, 1), node numbers.
        times: (times,) stamps in steps; None if the noise there is independent of that at the training times.
    """

    x: Tensor
    nodes: Tensor
    times: Tensor | None


def signal_draws(
    time_kernel: Kernel, graph_kernel: Kernel, x: Tensor, nodes: Tensor, count: int, generator: torch.Generator | None
) -> Tensor:
    """(times, count, nodes) draws with covariance K ⊗ H."""
    root = psd_root(evaluate(graph_kernel, nodes))
    return prior_samples(time_kernel, x, count * len(nodes), generator).view(len(x), count, -1) @ root.mT


class GridPrior:
    """K ⊗ H + Σ_T ⊗ Σ_N, with `cells` as the training grid."""

    def __init__(self, kernel: GraphMultitaskKernel, likelihood: MatrixNormalLikelihood, cells: Cells) -> None:
        self.time_kernel = kernel.time_kernel
        self.graph_kernel = kernel.graph_kernel
        self.likelihood = likelihood
        self.cells = cells
        self._noise_nodes = kernel.nodes

    def time_root(self, x: Tensor) -> Tensor | None:
        """A (times, rank) root of K at `x`; None unless the time kernel has low rank."""
        return low_rank_root(self.time_kernel, x, len(self.cells.x))

    def system(self) -> KroneckerSystem:
        """The factorised covariance of the training grid."""
        x, nodes, _ = self.cells
        root = self.time_root(x)
        floats = (14.0 * len(x) ** 2 if root is None else 0.0) + 14.0 * len(nodes) ** 2 + 30.0 * len(x) * len(nodes)
        _memory.require(floats, f"A table of {len(x):,} times by {len(nodes):,} nodes", "use a low-rank time kernel")
        time = evaluate(self.time_kernel, x) if root is None else root
        over_nodes = evaluate(self.graph_kernel, nodes)
        return KroneckerSystem(time, root is not None, over_nodes, self.time_noise(self.cells), self.node_noise(nodes))

    def node_noise(self, first: Tensor, second: Tensor | None = None, diag: bool = False) -> Tensor:
        """Σ_N between any nodes, or its diagonal.

        At a node with no column, the likelihood's own part is kriged under its `extension`. Without one it is
        independent, with the mean of the others' variances.
        """
        other = first if second is None else second
        own = self.likelihood.own_covariance()
        known, rows = _find(first, self._noise_nodes)
        known_too, columns = _find(other, self._noise_nodes)
        if self.likelihood.extension is not None and not (known.all() and known_too.all()):
            result = self._extended(own, self.likelihood.extension.to(own), first, other)
            result = result.diagonal() if diag else result
        elif diag:
            result = own.diagonal()[rows].where(known, own.diagonal().mean())
        else:
            independent = (first == other.mT) * own.diagonal().mean()
            result = own[rows][:, columns].where(known.unsqueeze(-1) & known_too, independent)
        kernel = self.likelihood.kernel
        return result if kernel is None else result + evaluate(kernel, first, second, diag)

    def _extended(self, own: Tensor, prior: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """G + W (Σ - G) Wᵀ, where W are the kriging weights under the covariance G. It is Σ between the columns."""
        read = self._noise_nodes[:, 0]
        rows = first[:, 0].long()
        columns = second[:, 0].long()
        among_read = prior[read][:, read]
        weights = torch.cholesky_solve(prior[read], cholesky(among_read)).mT
        return prior[rows][:, columns] + weights[rows] @ (own - among_read) @ weights[columns].mT

    def time_noise(self, cells: Cells) -> AutoRegressive:
        return self.likelihood.over_time(torch.arange(len(cells.x)).to(cells.x) if cells.times is None else cells.times)

    def mean(self, cells: Cells, noisy: bool) -> Tensor:
        return cells.x.new_zeros(len(cells.x), len(cells.nodes))

    def variance(self, cells: Cells, noisy: bool) -> Tensor:
        signal = torch.outer(
            evaluate(self.time_kernel, cells.x, diag=True), evaluate(self.graph_kernel, cells.nodes, diag=True)
        )
        return signal + self.node_noise(cells.nodes, diag=True) if noisy else signal

    def between(self, first: Cells, second: Cells, noisy: bool, grids: Tensor) -> Tensor:
        """cov(first, second) applied to grids over `second`."""
        nodes = evaluate(self.graph_kernel, second.nodes, first.nodes)
        result = over_time(evaluate(self.time_kernel, first.x, second.x), grids) @ nodes
        if noisy and (first is second or (first.times is not None and second.times is not None)):
            noise = self.time_noise(first)
            rows = noise.times[:, None]
            columns = self.time_noise(second).times
            links = correlation(noise.theta, torch.minimum(rows, columns), torch.maximum(rows, columns))
            result += over_time(links, grids) @ self.node_noise(second.nodes, first.nodes)
        return result

    def multiply(self, cells: Cells, noisy: bool, right: Tensor) -> Tensor:
        """The covariance of `cells` times a (cells, columns) matrix."""
        return _flat(self.between(cells, cells, noisy, _grids(cells, right)))

    def noise_draws(self, times: Tensor, nodes: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
        """(times, count, nodes) draws with covariance Σ_T ⊗ Σ_N."""
        white = randn(generator, len(times), count, len(nodes), like=times)
        return self.likelihood.over_time(times).colour(white) @ psd_root(self.node_noise(nodes)).mT

    def sample(self, cells: Cells, noisy: bool, count: int, generator: torch.Generator | None) -> Tensor:
        """(count, times, nodes) draws."""
        draws = signal_draws(self.time_kernel, self.graph_kernel, cells.x, cells.nodes, count, generator)
        if noisy:
            draws += self.noise_draws(self.time_noise(cells).times, cells.nodes, count, generator)
        return draws.transpose(0, 1)


def _find(nodes: Tensor, among: Tensor) -> tuple[Tensor, Tensor]:
    """Whether each node is in `among`, and where."""
    return (nodes == among.mT).max(dim=1)


def _grids(cells: Cells, columns: Tensor) -> Tensor:
    return columns.view(len(cells.x), len(cells.nodes), -1).transpose(1, 2)


def _flat(grids: Tensor) -> Tensor:
    return grids.transpose(1, 2).flatten(0, 1)


class _Term(NamedTuple):
    """One Kronecker factor pair of a cross-covariance with the training grid, in the system's coordinates."""

    over_time: Callable[[Tensor], Tensor]
    nodes: Tensor


class GridPosterior:
    """Conditioned on a table `y` with NaN gaps. A reading that was observed is reproduced, with no variance."""

    def __init__(self, prior: GridPrior, y: Tensor, seed: int = 0) -> None:
        self.prior = prior
        self.system = prior.system()
        self._y = y
        self._seed = seed
        self.gaps = Gaps(self.system, y.isnan())
        self._weights = self.system.weights(self.gaps.complete(y.unsqueeze(1)))

    @property
    def gap_draws(self) -> int | None:
        """How many draws estimate the variance that gaps add; None if it is exact."""
        return draws_for_variances(self.gaps)

    @cached_property
    def _gap_root(self) -> Tensor:
        return self.gaps.root(self.gap_draws, torch.Generator().manual_seed(self._seed))

    def _terms(self, cells: Cells, noisy: bool) -> list[_Term]:
        """The covariance of `cells` with the training grid: a term for the signal, and one for any shared noise."""
        prior = self.prior
        system = self.system
        train = prior.cells
        nodes = evaluate(prior.graph_kernel, cells.nodes, train.nodes) @ system.B
        root = prior.time_root(cells.x) if system.low_rank else None
        if root is not None:
            terms = [_Term(lambda z: over_time(root, over_time(system.whitened_time.mT, z)), nodes)]
        else:
            cross = system.time_noise.whiten(evaluate(prior.time_kernel, train.x, cells.x)).mT
            terms = [_Term(lambda z: over_time(cross, z), nodes)]
        if noisy and cells.times is not None:
            rows, weights, _ = system.time_noise.bridge(cells.times)

            def carry(z: Tensor) -> Tensor:
                return (system.time_noise.colour(z)[rows] * weights.view(2, -1, *(1,) * (z.dim() - 1))).sum(0)

            terms.append(_Term(carry, prior.node_noise(cells.nodes, train.nodes) @ system.B))
        return terms

    @staticmethod
    def _predicted(terms: list[_Term], weights: Tensor) -> Tensor:
        """The grids that the `terms` predict from the system's `weights`."""
        first, *others = (term.over_time(weights) @ term.nodes.mT for term in terms)
        return sum(others, first)

    def mean(self, cells: Cells, noisy: bool) -> Tensor:
        return self._predicted(self._terms(cells, noisy), self._weights)[:, 0]

    def variance(self, cells: Cells, noisy: bool) -> Tensor:
        system = self.system
        terms = self._terms(cells, noisy)
        spectra = [(term.over_time(system.V), term.nodes) for term in terms]
        result = self.prior.variance(cells, noisy)
        for time, nodes in spectra:
            for other_time, other_nodes in spectra:
                result -= (time * other_time) @ system.J @ (nodes * other_nodes).mT
        if noisy and cells.times is not None and system.low_rank:  # the noise also reaches outside the span of V
            outside = system.time_noise.bridge(cells.times).explained - spectra[1][0].square().sum(1)
            result -= torch.outer(outside, spectra[1][1].square().sum(1))
        for grids in self.gaps.batches(self._gap_root):
            result += self._predicted(terms, system.weights(grids)).square_().sum(1)
        if noisy and cells.times is not None and self.gap_draws is not None and self.gaps.can_factor:
            self._restore_gap_variances(cells, result)
        return result.clamp_min(0)

    @cached_property
    def _gap_variances(self) -> Tensor:
        return self.gaps.scatter(torch.cholesky_inverse(self.gaps.factor).diagonal().unsqueeze(-1))[:, 0]

    def _shared(self, cells: Cells) -> tuple[tuple[Tensor, Tensor], tuple[Tensor, Tensor]]:
        """Indices into a grid over `cells`, and into the training grid, of the cells that the two share."""
        train = self.prior.cells
        stamps = self.system.time_noise.times
        times = torch.full((len(cells.x),), torch.nan).to(cells.x) if cells.times is None else cells.times
        rows = torch.searchsorted(stamps, times.contiguous()).clamp_max(len(train.x) - 1)
        same = ((stamps[rows] == times) & (train.x[rows] == cells.x).all(1)).nonzero()
        known, cols = _find(cells.nodes, train.nodes)
        return (same, known.nonzero()[:, 0]), (rows[same], cols[known])

    def observed(self, cells: Cells) -> Tensor:
        """(times, nodes): which of `cells` hold a reading."""
        here, there = self._shared(cells)
        result = torch.zeros(len(cells.x), len(cells.nodes), dtype=torch.bool, device=self._y.device)
        result[here] = ~self._y.isnan()[there]
        return result

    def _restore_gap_variances(self, cells: Cells, variance: Tensor) -> None:
        """At a gap itself all the variance would be sampled, but there the factor gives it exactly."""
        here, there = self._shared(cells)
        variance[here] = self._gap_variances[there]

    def marginals(self, cells: Cells, noisy: bool, with_variance: bool) -> tuple[Tensor, Tensor]:
        """The mean and the variance of each cell. Unless `with_variance`, the variances are zero.

        They equal `mean` and `variance`, except that an observed cell gets those of a second reading. A second reading
        differs from the first only in the part of the noise that no other cell's noise predicts. With independent noise
        this is the usual answer: the signal's mean, and its variance plus the noise's.
        """
        system = self.system
        here, there = self._shared(cells)
        mean = self.mean(cells, noisy)
        variance = self.variance(cells, noisy) if with_variance else torch.zeros_like(mean)
        if noisy and len(here[0]):
            fresh = 1 / system.noise_precision_diagonal()  # the variance of that part of the noise
            observed = ~self._y.isnan()[there]
            mean[here] = (self._y - fresh * system.unrotate(self._weights)[:, 0])[there].where(observed, mean[here])
            if with_variance:
                precision = system.precision_diagonal()
                for grids in self.gaps.batches(self._gap_root):
                    precision -= system.solve(grids).square_().sum(1)
                variance[here] = (fresh * (2 - fresh * precision.clamp_min(0)))[there].where(observed, variance[here])
        return mean, variance

    def _krige(self, cells: Cells, noisy: bool, grids: Tensor) -> Tensor:
        """The conditional mean at `cells`, if the training grid held each of the `grids`."""
        return self._predicted(self._terms(cells, noisy), self.system.weights(self.gaps.complete(grids)))

    def multiply(self, cells: Cells, noisy: bool, right: Tensor) -> Tensor:
        """The posterior covariance of `cells` times a (cells, columns) matrix."""
        grids = _grids(cells, right)
        seen = self.prior.between(self.prior.cells, cells, noisy, grids)
        return _flat(self.prior.between(cells, cells, noisy, grids) - self._krige(cells, noisy, seen))

    def sample(self, cells: Cells, noisy: bool, count: int, generator: torch.Generator | None) -> Tensor:
        """(count, times, nodes) draws, by Matheron's rule: a prior draw, plus the kriged misfit of that draw."""
        prior = self.prior
        train = prior.cells
        length = len(self._y)
        nodes, place = torch.cat([train.nodes, cells.nodes]).unique(return_inverse=True)
        _memory.require(
            8.0 * count * (length + len(cells.x)) * len(nodes), "Sampling", "ask for fewer samples at a time"
        )
        nodes = nodes.unsqueeze(-1)
        old, new = place.flatten().split([len(train.nodes), len(cells.nodes)])
        x, rows = torch.cat([train.x, cells.x]).unique(dim=0, return_inverse=True)
        draws = signal_draws(prior.time_kernel, prior.graph_kernel, x, nodes, count, generator)[rows]
        stamps = [self.system.time_noise.times]
        if noisy and cells.times is not None:
            stamps.append(cells.times)
        times, rows = torch.cat(stamps).unique(return_inverse=True)
        draws[: len(rows)] += prior.noise_draws(times, nodes, count, generator)[rows]
        if noisy and cells.times is None:
            draws[length:] += prior.noise_draws(prior.time_noise(cells).times, nodes, count, generator)
        misfit = self._y.unsqueeze(1) - draws[:length, :, old]
        return (draws[length:, :, new] + self._krige(cells, noisy, misfit)).transpose(0, 1)
