import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

from gpgraph import InputError, likelihoods
from gpgraph.predictive import continuous
from gpgraph.predictive.counts import Counts
from tests.reference import close


@pytest.mark.parametrize("kind", [likelihoods.RobustMaxLikelihood, likelihoods.SoftmaxLikelihood])
def test_class_likelihoods_agree_with_monte_carlo(kind):
    latent, y = Normal(torch.randn(3, 3).double(), torch.rand(3, 3).double() + 0.5), torch.tensor([2, 0, 0])  # square
    f = latent.sample((400_000,))
    wins = (f == f.max(-1, keepdim=True).values).double()
    probabilities = f.softmax(-1) if kind is likelihoods.SoftmaxLikelihood else 0.999 * wins + 0.0005 * (1 - wins)
    close(kind(3).forward(f[:3, 0]).probs, probabilities[:3, 0])
    close(kind(3).marginal(latent).probs, probabilities.mean(0), 0.01)
    close(kind(3).expected_log_prob(y, latent), probabilities[:, range(3), y].log().mean(0), 0.02)
    with pytest.raises(InputError, match="0 to 2"):
        kind(3).expected_log_prob(y + 1, latent)


@pytest.mark.parametrize("dispersion", [0.0, 0.3])
def test_counts_with_exposure(dispersion):
    likelihood = (
        likelihoods.NegativeBinomialLikelihood(dispersion) if dispersion else likelihoods.PoissonLikelihood()
    ).double()
    latent, y, exposure = (
        Normal(torch.tensor([0.0, 1.0]).double(), 0.4),
        torch.tensor([0.0, 9.0]).double(),
        torch.tensor([0.5, 4.0]).double(),
    )
    rates = (exposure * latent.sample((400_000,)).exp()).numpy()
    counts = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * rates)) if dispersion else stats.poisson(rates)
    close(likelihood.expected_log_prob(y, latent, exposure=exposure), counts.logpmf(y).mean(axis=0), 0.005)
    close(likelihood.log_marginal(y, latent, exposure=exposure), np.log(counts.pmf(y).mean(axis=0)), 0.005)
    own, draws = (
        Counts((latent.mean + exposure.log()).numpy(), np.full(2, 0.16), dispersion),
        counts.rvs(random_state=0),
    )
    close([own.mean, own.variance], [draws.mean(axis=0), draws.var(axis=0)], 0.02)
    close(own.quantile(0.9), np.quantile(draws, 0.9, axis=0), 0.04)
    close(own.log_density(y.numpy()), np.log(counts.pmf(y).mean(axis=0)), 0.01)


def test_quantiles_of_a_lopsided_mixture():
    means, variances = np.array([[0.0], [0.0], [10.0]]), np.array([[1.0], [1.0], [4.0]])
    mixture = continuous.Mixture(list(map(continuous.Normal, means, variances)))
    for level in (0.025, 0.5, 0.975):
        close(stats.norm.cdf(mixture.quantile(level), means, variances**0.5).mean(), level, 1e-5)


def test_heavy_tails():
    own = continuous.with_student_noise(continuous.Normal(np.ones(1), np.zeros(1)), 1.0, 4.0)
    close(own.quantile(0.975), [1 + stats.t.ppf(0.975, 4)], 0.01)
    close(own.variance, [2.0], 1e-5)
    close(own.log_density(np.array([1e4])), stats.t.logpdf([1e4 - 1], 4), 1e-5)


@pytest.mark.parametrize(("count", "centre", "spread"), [(0, 2.0, 3.0), (3, -1.0, 0.01), (10**6, 13.0, 0.7)])
@pytest.mark.parametrize("dispersion", [0.0, 0.01])
def test_the_density_of_a_count_of_any_size(count, centre, spread, dispersion):
    f, step = np.linspace(centre - 9 * spread, centre + 9 * spread, 200_001, retstep=True)
    given = stats.nbinom(100, 1 / (1 + 0.01 * np.exp(f))) if dispersion else stats.poisson(np.exp(f))
    own = Counts(np.array([centre]), np.array([spread**2]), dispersion)
    expected = np.log(step * given.pmf(count) @ stats.norm.pdf(f, centre, spread))
    close(own.log_density(np.array([float(count)])), [expected], 1e-4)
    assert step * given.cdf(own.quantile(0.9995)) @ stats.norm.pdf(f, centre, spread) + 1e-4 > 0.9994


def test_a_count_whose_rate_is_certain():
    close(Counts(np.log([3.0]), 0.0).log_density(np.array([5.0])), [stats.poisson.logpmf(5, 3)], 1e-6)
