"""Class probabilities that hold up on left-out labels.

A variational classifier ranks classes well, but its confidence is too low far from the labels and too high beside
them, and it knows nothing of class frequencies. Three numbers correct that, fitted to leave-one-out latents.
"""

import gpytorch
import torch
from gpytorch.constraints import Interval
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from gpgraph._hyperparameters import Hyperparameter, HyperparameterMixin, positive
from gpgraph.inference.lbfgs import LBFGS
from gpgraph.inference.objective import Objective
from gpgraph.inference.sites import Marginals, slopes
from gpgraph.linalg.dense import cholesky, whiten
from gpgraph.linalg.spectral import slices
from gpgraph.models import ExactGraphGP, VariationalGraphGP

_LEAST_SIZE = 1e-3  # a smaller |z| is rounding error, which the flattening would magnify
_PRIOR_STDS = (0.5, 1.0, 1.0)  # of the unconstrained sharpness, flattening and reach, about their starting values
_LABELS_AT_ONCE = 4096


class Calibration(HyperparameterMixin, gpytorch.Module):
    """p = softmax(sharpness · z / |z|^flattening + exp(-|z| / reach) · log frequencies).

    z is the vector of a node's latent means, centred over the classes and divided by their standard deviation. The
    sharpness sets the confidence. A flattening near 1 makes it the same near the labels and far from them. Where |z| is
    below the reach, the graph says little, and the class frequencies take over.

    Args:
        frequencies: the (classes,) counts of the labels, or anything proportional to them.
    """

    sharpness = Hyperparameter("sharpness")
    flattening = Hyperparameter("flattening")
    reach = Hyperparameter("reach")

    def __init__(self, frequencies: Tensor) -> None:
        super().__init__()
        self.frequencies = frequencies
        self.add_hyperparameter("sharpness", 1.8, (), positive())
        self.add_hyperparameter("flattening", 0.3, (), Interval(0.0, 1.0))
        self.add_hyperparameter("reach", 0.1, (), positive())

    def forward(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Log probabilities from (points, classes) latent moments."""
        std = variance.mean(-1, keepdim=True).clamp_min(1e-12).sqrt()
        z = (mean - mean.mean(-1, keepdim=True)) / std
        size = z.norm(dim=-1, keepdim=True).clamp_min(_LEAST_SIZE)
        from_graph = self.sharpness * z / size**self.flattening
        from_frequencies = ((_LEAST_SIZE - size) / self.reach).exp() * self.frequencies.log()
        return (from_graph + from_frequencies).log_softmax(-1)


def calibrate(left_out: Marginals, labels: Tensor) -> Calibration:
    """Maximise the left-out labels' likelihood, with a normal prior that keeps a few labels from moving it far."""
    result = Calibration(torch.bincount(labels).double() + 1).double()
    if len(labels) == len(result.frequencies):  # leaving out a class's only label says nothing
        return result
    start = torch.stack(list(result.parameters())).detach()

    def log_posterior() -> Tensor:
        raw = torch.stack([result.raw_sharpness, result.raw_flattening, result.raw_reach])
        log_prior = -((raw - start) / start.new_tensor(_PRIOR_STDS)).square().sum() / 2
        return result(*left_out).gather(-1, labels.unsqueeze(-1)).sum() + log_prior

    LBFGS().run(Objective(result, log_posterior))
    return result


@torch.no_grad()
def left_out_inducing(model: VariationalGraphGP, likelihood: Likelihood, x: Tensor, labels: Tensor) -> Marginals:
    """The (labels, classes) latent functions at each label with that label removed, to first order.

    Each label acts as a Gaussian observation whose precision is the curvature of its expected log likelihood. Taking
    that observation out of the posterior gives the cavity distribution of expectation propagation.
    """
    strategy = model.variational_strategy
    fitted = Marginals(*strategy.marginals(x))
    by_mean, by_variance = slopes(lambda moments: likelihood.expected_log_prob(labels, moments), fitted)
    curvature = (-2 * by_variance).clamp_min(0)
    projected = torch.cat([part for part, _ in strategy.projections(x)], dim=-1)  # (inducing, labels)
    variance = torch.empty_like(fitted.mean)
    for column, precisions in enumerate(curvature.mT):
        factor = cholesky(torch.eye(len(projected)).to(x).addmm_(projected * precisions, projected.mT))
        for part in slices(len(x), _LABELS_AT_ONCE):
            variance[part, column] = whiten(factor, projected[:, part]).square().sum(0)
    cavity_variance = variance / (1 - curvature * variance).clamp_min(1e-6)
    # Predictions use the variational variances, which may be diagonal, so only the increase is taken from here.
    return Marginals(fitted.mean - cavity_variance * by_mean, fitted.variance + cavity_variance - variance)


@torch.no_grad()
def left_out_sites(model: ExactGraphGP) -> Marginals:
    """As `left_out_inducing`, for a regression on pseudo-readings, where it is ordinary leave-one-out."""
    posterior = model.posterior()
    with_noise = 1 / posterior.precisions().unsqueeze(-1)
    return Marginals(model.train_y - with_noise * posterior.weights(), with_noise - model.known_noise.unsqueeze(-1))
