"""The prior and the posterior of a Kronecker model, over any grid of times by nodes.

`noisy` selects readings (signal plus noise) over the bare signal. Several grids are shaped (times, draws, nodes).
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpgraph import _memory
from gpgraph.kernels.evaluation import evaluate, low_rank_root, prior_samples
from gpgraph.linalg.autoregressive import AutoRegressive, correlation
from gpgraph.linalg.dense import psd_root, randn
from gpgraph.linalg.gaps import Gaps
from gpgraph.linalg.kronecker import KroneckerSystem, over_time

_EXACT_VARIANCE_FLOPS = 2e11


class Cells(NamedTuple):
    """Inputs of the time kernel, node numbers, and time stamps; None for times unrelated to the training ones."""

    x: Tensor
    nodes: Tensor
    times: Tensor | None


class GridPrior:
    def __init__(self, kernel: Any, likelihood: Any, cells: Cells) -> None:
        self.time_kernel, self.graph_kernel = kernel.time_kernel, kernel.graph_kernel
        self.likelihood, self.cells, self._noise_nodes = likelihood, cells, kernel.nodes

    def time_root(self, x: Tensor) -> Tensor | None:
        return low_rank_root(self.time_kernel, x, len(self.cells.x))

    def system(self) -> KroneckerSystem:
        x, nodes, times = self.cells
        root = self.time_root(x)
        floats = (14.0 * len(x) ** 2 if root is None else 0.0) + 14.0 * len(nodes) ** 2 + 30.0 * len(x) * len(nodes)
        _memory.require(floats, f"A table of {len(x):,} times by {len(nodes):,} nodes", "use a low-rank time kernel")
        time = evaluate(self.time_kernel, x) if root is None else root
        noise = self.likelihood.over_time(times), self.node_noise(nodes)
        return KroneckerSystem(time, root is not None, evaluate(self.graph_kernel, nodes), *noise)

    def node_noise(self, first: Tensor, second: Tensor | None = None, diag: bool = False) -> Tensor:
        """Σ_N between any nodes. One with no column gets the mean of the others' own variances."""
        own, other = self.likelihood.own_covariance(), first if second is None else second
        (known, rows), (known_too, cols) = _find(first, self._noise_nodes), _find(other, self._noise_nodes)
        if diag:
            result = own.diagonal()[rows].where(known, own.diagonal().mean())
        else:
            result = own[rows][:, cols].where(
                known.unsqueeze(-1) & known_too, (first == other.mT) * own.diagonal().mean()
            )
        kernel = self.likelihood.kernel
        return result if kernel is None else result + evaluate(kernel, first, second, diag)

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
            a, b = self.time_noise(first), self.time_noise(second)
            links = correlation(
                a.theta, torch.minimum(a.times[:, None], b.times), torch.maximum(a.times[:, None], b.times)
            )
            result += over_time(links, grids) @ self.node_noise(second.nodes, first.nodes)
        return result

    def multiply(self, cells: Cells, noisy: bool, right: Tensor) -> Tensor:
        return _flat(self.between(cells, cells, noisy, _grids(cells, right)))

    def signal_draws(self, x: Tensor, nodes: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
        root = psd_root(evaluate(self.graph_kernel, nodes))
        return prior_samples(self.time_kernel, x, count * len(nodes), generator).view(len(x), count, -1) @ root.mT

    def noise_draws(self, times: Tensor, nodes: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
        white = randn(generator, len(times), count, len(nodes), like=times)
        return self.likelihood.over_time(times).colour(white) @ psd_root(self.node_noise(nodes)).mT

    def sample(self, cells: Cells, noisy: bool, count: int, generator: torch.Generator | None) -> Tensor:
        draws = self.signal_draws(cells.x, cells.nodes, count, generator)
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
        self.prior, self.system, self._y, self._seed = prior, prior.system(), y, seed
        self.gaps = Gaps(self.system, y.isnan())
        self._weights = self.system.weights(self.gaps.complete(y.unsqueeze(1)))

    @property
    def gap_draws(self) -> int | None:
        """How many draws estimate the variance that gaps add; None if it is exact."""
        if not self.gaps.can_factor:
            return 64
        return None if self.gaps.count <= 256 or self.gaps.flops_to_enumerate <= _EXACT_VARIANCE_FLOPS else 256

    @cached_property
    def _gap_root(self) -> Tensor:
        return self.gaps.root(self.gap_draws, torch.Generator().manual_seed(self._seed))

    def _terms(self, cells: Cells, noisy: bool) -> list[_Term]:
        prior, system, train = self.prior, self.system, self.prior.cells
        nodes = evaluate(prior.graph_kernel, cells.nodes, train.nodes) @ system.B
        if (root := prior.time_root(cells.x) if system.low_rank else None) is not None:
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
    def _read(terms: list[_Term], weights: Tensor) -> Any:
        return sum(term.over_time(weights) @ term.nodes.mT for term in terms)

    def mean(self, cells: Cells, noisy: bool) -> Tensor:
        return self._read(self._terms(cells, noisy), self._weights)[:, 0]

    def variance(self, cells: Cells, noisy: bool) -> Tensor:
        system, terms = self.system, self._terms(cells, noisy)
        spectra = [(term.over_time(system.V), term.nodes) for term in terms]
        result = self.prior.variance(cells, noisy)
        for time, nodes in spectra:
            for other_time, other_nodes in spectra:
                result -= (time * other_time) @ system.J @ (nodes * other_nodes).mT
        if len(terms) == 2 and system.low_rank:  # the noise also reaches outside the span of V
            outside = system.time_noise.bridge(cells.times)[2] - spectra[1][0].square().sum(1)  # type: ignore[arg-type]
            result -= torch.outer(outside, spectra[1][1].square().sum(1))
        for grids in self.gaps.batches(self._gap_root):
            result += self._read(terms, system.weights(grids)).square_().sum(1)
        if len(terms) == 2 and self.gap_draws is not None and self.gaps.can_factor:
            self._restore_gap_variances(cells, result)
        return result.clamp_min(0)

    @cached_property
    def _gap_variances(self) -> Tensor:
        return self.gaps.scatter(torch.cholesky_inverse(self.gaps.factor).diagonal().unsqueeze(-1))[:, 0]

    def _shared(self, cells: Cells) -> tuple[tuple[Tensor, Tensor], tuple[Tensor, Tensor]]:
        """Indices into a grid over `cells`, and into the training grid, of the cells that the two share."""
        train = self.prior.cells
        times = torch.full((len(cells.x),), torch.nan).to(cells.x) if cells.times is None else cells.times
        rows = torch.searchsorted(train.times, times.contiguous()).clamp_max(len(train.x) - 1)  # type: ignore[arg-type]
        same = ((train.times[rows] == times) & (train.x[rows] == cells.x).all(1)).nonzero()  # type: ignore[index]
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

    def marginals(self, cells: Cells, noisy: bool, spread: bool) -> tuple[Tensor, Tensor]:
        """`mean` and, if `spread`, `variance`; but at an observed cell, those of a second reading.

        That shares everything with the first except the part of the noise that no other cell's noise predicts. With
        independent noise this is the usual answer: the signal's mean, and its variance plus the noise's.
        """
        mean, system, (here, there) = self.mean(cells, noisy), self.system, self._shared(cells)
        variance = self.variance(cells, noisy) if spread else torch.zeros_like(mean)
        if noisy and len(here[0]):
            fresh, observed = 1 / system.noise_precision_diagonal(), ~self._y.isnan()[there]
            mean[here] = (self._y - fresh * system.unrotate(self._weights)[:, 0])[there].where(observed, mean[here])
            if spread:
                precision = system.precision_diagonal()
                for grids in self.gaps.batches(self._gap_root):
                    precision -= system.solve(grids).square_().sum(1)
                variance[here] = (fresh * (2 - fresh * precision.clamp_min(0)))[there].where(observed, variance[here])
        return mean, variance

    def _krige(self, cells: Cells, noisy: bool, grids: Tensor) -> Tensor:
        return self._read(self._terms(cells, noisy), self.system.weights(self.gaps.complete(grids)))

    def multiply(self, cells: Cells, noisy: bool, right: Tensor) -> Tensor:
        grids = _grids(cells, right)
        seen = self.prior.between(self.prior.cells, cells, noisy, grids)
        return _flat(self.prior.between(cells, cells, noisy, grids) - self._krige(cells, noisy, seen))

    def sample(self, cells: Cells, noisy: bool, count: int, generator: torch.Generator | None) -> Tensor:
        """(count, times, nodes) pathwise draws."""
        prior, train, length = self.prior, self.prior.cells, len(self._y)
        nodes, place = torch.cat([train.nodes, cells.nodes]).unique(return_inverse=True)
        _memory.require(
            8.0 * count * (length + len(cells.x)) * len(nodes), "Sampling", "ask for fewer samples at a time"
        )
        nodes, (old, new) = nodes.unsqueeze(-1), place.flatten().split([len(train.nodes), len(cells.nodes)])
        x, rows = torch.cat([train.x, cells.x]).unique(dim=0, return_inverse=True)
        draws = prior.signal_draws(x, nodes, count, generator)[rows]
        linked = noisy and cells.times is not None
        times, rows = torch.cat([train.times, cells.times] if linked else [train.times]).unique(return_inverse=True)  # type: ignore[list-item]
        draws[: len(rows)] += prior.noise_draws(times, nodes, count, generator)[rows]
        if noisy and not linked:
            draws[length:] += prior.noise_draws(prior.time_noise(cells).times, nodes, count, generator)
        misfit = self._y.unsqueeze(1) - draws[:length, :, old]
        return (draws[length:, :, new] + self._krige(cells, noisy, misfit)).transpose(0, 1)
