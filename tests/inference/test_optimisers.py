import numpy as np
import pytest
import scipy.optimize
import torch

from gpgraph import NumericalError
from gpgraph.inference.lbfgs import LBFGS
from gpgraph.inference.objective import Objective
from gpgraph.inference.sites import fit_sites
from gpgraph.kernels import GraphMaternKernel
from gpgraph.likelihoods import PoissonLikelihood
from gpgraph.models import ExactGraphGP, MarkovGraphGP
from tests.reference import close, matern, random_graph


@pytest.mark.parametrize(("wall", "reached"), [(1.05, True), (0.5, False)])
def test_rosenbrock_beside_a_wall(wall, reached):
    module = torch.nn.ParameterList([torch.tensor([-1.2, 1.0], dtype=torch.float64)])

    def log_density():
        x, y = module[0]
        if x > wall:
            raise NumericalError("beyond the wall")
        return -100 * (y - x**2) ** 2 - (1 - x) ** 2

    result = LBFGS().run(Objective(module, log_density), tolerance=1e-12)
    assert result.converged == reached
    close(module[0][0], min(wall, 1.0), 1e-5 if reached else 0.05)


@pytest.mark.parametrize("kind", [ExactGraphGP, MarkovGraphGP])
def test_sites_reach_the_best_gaussian(kind):
    graph, counts, lower = random_graph(5, 0), np.array([0.0, 3, 9]), np.tril_indices(5)
    precision = np.linalg.inv(matern(graph, 2, 2.0))

    def unpack(flat):
        root = np.zeros((5, 5))
        root[lower] = flat[5:]
        return flat[:5], root @ root.T

    def negative_elbo(flat):
        mean, covariance = unpack(flat)
        data = counts * mean[:3] - np.exp(mean[:3] + np.diag(covariance)[:3] / 2) - scipy.special.gammaln(counts + 1)
        return (
            np.trace(precision @ covariance)
            + mean @ precision @ mean
            - 5
            - np.linalg.slogdet(precision @ covariance)[1]
        ) / 2 - data.sum()

    best = scipy.optimize.minimize(negative_elbo, np.append(np.zeros(5), np.eye(5)[lower]), tol=1e-9)
    start, likelihood = torch.ones(3).double(), PoissonLikelihood()
    model = kind(graph.index(range(3)), start, GraphMaternKernel(graph, 2, lengthscale=2.0), None, None, start)
    result = fit_sites(
        model, likelihood, lambda at: likelihood.expected_log_prob(torch.tensor(counts), at), optimize=False
    )
    close(result.log_posterior, -best.fun, 1e-6)
    close(model(graph.index()).mean, unpack(best.x)[0], 1e-4)
    close(model(graph.index()).covariance_matrix, unpack(best.x)[1], 1e-4)
