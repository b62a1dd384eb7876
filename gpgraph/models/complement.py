"""The likelihood of a spectral kernel when most nodes have a reading, at a cost set by those that have none.

With a reading and the same noise at every node, the covariance C has the Laplacian's eigenvectors, so its inverse A and
its determinant cost nothing. Leaving out the unread nodes u is then a Schur complement:

    log|C_read| = log|C| + log|A_uu|        C_read⁻¹ = A - A_·u A_uu⁻¹ A_u·
"""

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpgraph.kernels.evaluation import unscaled
from gpgraph.kernels.laplacian import LaplacianSpectralKernel
from gpgraph.linalg.dense import gram_and_logdet, weighted_outer
from gpgraph.linalg.eigen import Eigenbasis
from gpgraph.models.solvers import DenseSolver

# With fewer readings, the plain factor takes milliseconds.
_FEWEST_READINGS = 500
# The two terms of the Schur complement cancel. Beyond this condition number, too few digits would be left.
_MOST_CONDITION = 1e8


class ComplementSolver(DenseSolver):
    """For a kernel and inputs that it `suits`, and one noise variance for all. Predictions use the plain factor."""

    @staticmethod
    def suits(kernel: Kernel, x: Tensor) -> bool:
        """Whether this is a plain function of the Laplacian, read once at over half of the nodes."""
        base = unscaled(kernel)[0]
        is_spectral = isinstance(base, LaplacianSpectralKernel) and type(base).block is LaplacianSpectralKernel.block
        if not is_spectral or x.shape[1] > 1 or x.dtype != torch.float64:
            return False
        if len(x) < max(_FEWEST_READINGS, base.num_nodes / 2) or base.num_features != base.num_nodes:
            return False
        rows = base.node_numbers(x)
        return len(rows.unique()) == len(rows) and base.node_scales(rows) is None

    def gram(self, right: Tensor) -> tuple[Tensor, Tensor]:
        base, amplitude = unscaled(self.kernel)
        basis: Eigenbasis = base.operator
        variances = amplitude * base.density(basis.values) + self.noise.mean()
        if variances.max() > _MOST_CONDITION * variances.min():
            return super().gram(right)
        rows = base.node_numbers(self.x)
        vectors = basis.vectors.to(right)
        coefficients = vectors.mT @ right.new_zeros(len(vectors), right.shape[1]).index_copy(0, rows, right)
        solved = coefficients / variances.unsqueeze(-1)
        gram = coefficients.mT @ solved
        log_determinant = variances.log().sum()
        unread = vectors[torch.ones(len(vectors), dtype=torch.bool).index_fill(0, rows.cpu(), False)]
        if not len(unread):
            return gram, log_determinant
        lost, lost_determinant = gram_and_logdet(weighted_outer(unread, 1 / variances), unread @ solved)
        return gram - lost, log_determinant + lost_determinant
