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


class Calibration(HyperparameterMixin, gpytorch.Module):
    """p = softmax(sharpness · z / |z|^flattening + exp(-|z| / reach) · log frequencies).

    z is the centred latent mean over its standard deviation.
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
        z = (mean - mean.mean(-1, keepdim=True)) / variance.mean(-1, keepdim=True).clamp_min(1e-12).sqrt()
        size = z.norm(dim=-1, keepdim=True).clamp_min(1e-3)  # the floor keeps rounding error from becoming an opinion
        base = ((1e-3 - size) / self.reach).exp() * self.frequencies.log()
        return (self.sharpness * z / size**self.flattening + base).log_softmax(-1)


def calibrate(left_out: Marginals, labels: Tensor) -> Calibration:
    """Maximise the left-out labels' likelihood, with a normal prior that keeps a few labels from moving it far."""
    result = Calibration(torch.bincount(labels).double() + 1).double()
    if len(labels) == len(result.frequencies):  # leaving out a class's only label says nothing
        return result
    start = torch.stack(list(result.parameters())).detach()

    def log_posterior() -> Tensor:
        distance = (
            torch.stack([result.raw_sharpness, result.raw_flattening, result.raw_reach]) - start
        ) / start.new_tensor([0.5, 1.0, 1.0])
        return result(*left_out).gather(-1, labels.unsqueeze(-1)).sum() - distance.square().sum() / 2

    LBFGS().run(Objective(result, log_posterior))
    return result


@torch.no_grad()
def left_out_inducing(model: VariationalGraphGP, likelihood: Likelihood, x: Tensor, labels: Tensor) -> Marginals:
    """Each label's latents with that label removed, to first order, for a `VariationalGraphGP`."""
    strategy = model.variational_strategy
    at = Marginals(*strategy.marginals(x))
    by_mean, by_variance = slopes(lambda moments: likelihood.expected_log_prob(labels, moments), at)
    curvature = (-2 * by_variance).clamp_min(0)
    projected = torch.cat([part for part, _ in strategy.projections(x)], dim=-1)
    spread = torch.empty_like(at.mean)
    for c, weights in enumerate(curvature.mT):
        factor = cholesky(torch.eye(len(projected)).to(x).addmm_(projected * weights, projected.mT))
        for part in slices(len(x), 4096):
            spread[part, c] = whiten(factor, projected[:, part]).square().sum(0)
    cavity = spread / (1 - curvature * spread).clamp_min(1e-6)
    # Predictions use the variational variances, which may be diagonal, so only the increase is taken from here.
    return Marginals(at.mean - cavity * by_mean, at.variance + cavity - spread)


@torch.no_grad()
def left_out_sites(model: ExactGraphGP) -> Marginals:
    """The same for a regression on pseudo-readings, where it is ordinary leave-one-out."""
    posterior = model.posterior()
    total = 1 / posterior.precisions().unsqueeze(-1)
    return Marginals(model.train_y - total * posterior.weights(), total - model.known_noise.unsqueeze(-1))
