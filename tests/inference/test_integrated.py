import itertools

import networkx as nx
import numpy as np
import pytest
import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.priors import GammaPrior
from scipy import integrate as quadrature
from scipy import special, stats

from gpgraph import Graph
from gpgraph._hyperparameters import positive
from gpgraph.inference.evidence import PropagatedSites, VariationalSites
from gpgraph.inference.integrated import composite_design, integrate
from gpgraph.inference.lbfgs import LBFGS
from gpgraph.inference.objective import Objective, set_default_priors
from gpgraph.kernels.bym2 import BetaPrior, BYM2Kernel
from gpgraph.likelihoods import BinomialLikelihood, CensoredLikelihood, NegativeBinomialLikelihood
from gpgraph.models import ExactGraphGP, MarkovGraphGP
from gpgraph.predictive.continuous import Normal
from gpgraph.predictive.proportions import Successes

GRID = Graph(nx.grid_2d_graph(6, 6))


def bym2(graph=GRID):
    inner = BYM2Kernel(graph, rho_prior=BetaPrior(0.5, 0.5))
    kernel = ScaleKernel(inner, outputscale_constraint=positive(), outputscale_prior=GammaPrior(0.5, 0.5)).double()
    kernel.outputscale = 1.0
    return kernel


def signal(seed):
    rng = np.random.default_rng(seed)
    return np.sin(np.arange(36) // 6) + 0.4 * rng.normal(size=36), rng


@pytest.mark.parametrize("dimensions", [0, 1, 2, 3, 5, 6, 7, 16, 40])
def test_the_design_has_the_moments_of_a_standard_normal(dimensions):
    points, weights = composite_design(dimensions)
    assert weights.min() > 0 and weights.sum() == pytest.approx(1) and len(weights) <= max(45, 2 * dimensions + 1)
    np.testing.assert_allclose(weights @ points, 0, atol=1e-12)
    np.testing.assert_allclose((points.T * weights) @ points, np.eye(dimensions), atol=1e-12)
    if dimensions <= 6:
        for group in [*itertools.combinations(range(dimensions), 3), *itertools.combinations(range(dimensions), 4)]:
            assert weights @ points[:, group].prod(axis=1) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("kind", [ExactGraphGP, MarkovGraphGP])
def test_integration_matches_a_fine_grid(kind):
    y = signal(0)[0]
    model = kind(GRID.index(), torch.tensor(y), bym2(), known_noise=torch.full((36,), 0.05))
    objective = Objective(model)
    LBFGS().run(objective)
    points = integrate(model)
    weights = np.array([point.weight for point in points])
    found = np.array([[value.item() for value in objective.values(point.z)] for point in points]) ** [0.5, 1]

    spatial = np.linalg.pinv(GRID.laplacian().toarray(), hermitian=True, rcond=1e-9)
    values, vectors = np.linalg.eigh(spatial / stats.gmean(spatial.diagonal()))
    sigma, rho = np.meshgrid(np.linspace(0.2, 2, 200), stats.beta.ppf((np.arange(200) + 0.5) / 200, 0.5, 0.5))
    variances = (sigma**2)[..., None] * (1 - rho[..., None] + rho[..., None] * values[1:]) + 0.05
    logs = stats.norm.logpdf((vectors.T @ y)[1:], scale=variances**0.5).sum(-1) + stats.halfnorm.logpdf(sigma)
    posterior = special.softmax(logs)
    for own, exact in zip(found.T, (sigma, rho), strict=True):
        mean = (posterior * exact).sum()
        std = (posterior * (exact - mean) ** 2).sum() ** 0.5
        assert weights @ own == pytest.approx(mean, abs=0.2 * std)
        assert (weights @ (own - weights @ own) ** 2) ** 0.5 == pytest.approx(std, rel=0.25)


def site_model(name, kind=MarkovGraphGP):
    f, rng = signal(1)
    model = kind(GRID.index(), torch.zeros(36), bym2(), known_noise=torch.ones(36)).double()
    if name == "censored":
        likelihood, y, below = CensoredLikelihood().double(), torch.tensor(f.clip(0)), torch.tensor(f < 0)
        sites = PropagatedSites(model, likelihood, lambda at: likelihood.log_marginal(y, at, below_limit=below))
    else:
        likelihood = {"binomial": BinomialLikelihood, "spread": NegativeBinomialLikelihood}[name]().double()
        y = torch.tensor(rng.binomial(20, special.expit(f)), dtype=torch.float64)
        sites = VariationalSites(model, likelihood, lambda at: likelihood.expected_log_prob(y, at, exposure=20.0))
    set_default_priors(sites)
    sites.tolerance = 1e-14
    return sites


@pytest.mark.parametrize("name", ["censored", "binomial", "spread"])
def test_the_evidence_has_its_gradient_on_both_solvers(name):
    objective = Objective(site_model(name))
    z = objective.start()
    value, gradient = objective(z)
    differences = [(objective(z + 1e-4 * unit)[0] - objective(z - 1e-4 * unit)[0]) / 2e-4 for unit in torch.eye(len(z))]
    np.testing.assert_allclose(gradient, differences, atol=1e-4)
    assert Objective(site_model(name, ExactGraphGP))(z)[0] == pytest.approx(value, abs=1e-7)


def test_propagation_is_exact_for_one_reading_below_its_limit():
    kernel, likelihood = bym2(), CensoredLikelihood(0.01).double()
    y, below = torch.tensor([0.3, -0.5, -0.8], dtype=torch.float64), torch.tensor([False, False, True])
    model = ExactGraphGP(GRID.index()[:3], y.clone(), kernel, trend=None, known_noise=torch.ones(3))
    sites = PropagatedSites(model, likelihood, lambda at: likelihood.log_marginal(y, at, below_limit=below))
    sites.tolerance = 1e-14
    covariance = kernel(model.train_x).to_dense().detach().numpy() + 0.01 * np.eye(3)
    density = stats.multivariate_normal(cov=covariance).pdf
    expected = quadrature.quad(lambda hidden: density([0.3, -0.5, hidden]), -12, -0.8)[0]
    assert sites.log_marginal_likelihood().item() == pytest.approx(np.log(expected), abs=1e-6)


@pytest.mark.parametrize(("centre", "std", "trials"), [(0.3, 0.2, 7), (-3, 1.5, 40), (4, 0.7, 3000), (0, 3, 1)])
def test_binomial_predictions_match_a_fine_grid(centre, std, trials):
    scores = np.linspace(-8, 8, 2001)[:, None]
    counts = np.arange(trials + 1)
    log_odds = centre + std * scores
    log_ways = stats.binom.logpmf(counts, trials, 0.5) + trials * np.log(2)
    chances = np.exp(log_ways + counts * log_odds + trials * special.log_expit(-log_odds))
    exact = (special.softmax(-(scores**2) / 2) * chances).sum(0)
    found = Successes(Normal([centre], std**2), trials)
    likely = exact > 1e-8
    np.testing.assert_allclose(np.exp(found.log_density(counts))[likely], exact[likely], rtol=1e-4)
    np.testing.assert_allclose(found.cdf(counts), exact.cumsum(), atol=1e-4)
    assert found.mean == pytest.approx(exact @ counts, rel=2e-3)
    assert found.variance == pytest.approx(exact @ (counts - exact @ counts) ** 2, rel=2e-3)
    assert found.quantile(0.3) == np.searchsorted(exact.cumsum(), 0.3)
    assert found.log_density(trials + 1) == -np.inf and found.cdf(-1) == 0
