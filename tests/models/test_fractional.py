"""A fractional ν on the sparse solver, against the exact kernel."""

import numpy as np
import pytest
import torch

import gpgraph
from gpgraph import GraphGPRegressor
from gpgraph.datasets import road_graph
from gpgraph.kernels import DiffusionKernel, GraphMaternKernel, IdentityKernel
from gpgraph.kernels.evaluation import evaluate
from gpgraph.likelihoods.gaussian import gaussian_noise
from gpgraph.linalg import rational
from gpgraph.models import MarkovGraphGP
from tests.models.test_terms import GRAPHS, LIBRARIES, dense_matern
from tests.reference import close, draw, krige, matern, slopes

NODES = 250


@pytest.mark.parametrize("ratio", [1.01, 30.0, 900.0, 1e4, 1e6, rational.LARGEST_RATIO])
def test_the_stated_error_holds(ratio):
    x = torch.tensor(np.geomspace(1, ratio, 3000))
    for alpha in torch.tensor([0.0, 1e-3, 0.3, 0.5, 0.6, 0.9, 1.0], dtype=torch.float64):
        fractions = rational.inverse_power(alpha, x[-1], rational.poles_needed(ratio))
        assert (fractions(x) * x**alpha - 1).abs().max() < rational.TOLERANCE
        assert fractions.constant > 0 and (fractions.residues > 0).all()


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize("nu", [0.6, 1.5, 2.3])
def test_against_the_exact_kernel(nu, name, library, monkeypatch):
    monkeypatch.setenv("GPGRAPH_FACTORIZATION", library)
    graph = GRAPHS[name]()
    rows = np.arange(0, len(graph), 2)
    kernel = GraphMaternKernel(graph, nu, lengthscale=4.0).double()
    prior = dense_matern(kernel)
    y = draw(prior.detach().numpy() + 0.04 * np.eye(len(graph)), 0)[rows]
    likelihood = gaussian_noise(0.04)
    model = MarkovGraphGP(graph.index(rows), y, kernel, likelihood, trend=None)

    mean, covariance = krige(prior.detach().numpy(), rows, y, 0.04)
    std = np.diag(covariance) ** 0.5
    predicted = model(graph.index())
    assert np.abs((predicted.mean.numpy() - mean) / std).max() < 0.01
    assert np.abs(predicted.stddev.numpy() / std - 1).max() < rational.TOLERANCE
    close(evaluate(kernel, graph.index()), prior, rational.TOLERANCE)

    def gradient(value):
        found = torch.autograd.grad(value, [kernel.raw_nu, kernel.raw_lengthscale, likelihood.raw_noise])
        return torch.cat([part.flatten() for part in found])

    readings = prior[rows][:, rows] + likelihood.noise * torch.eye(len(y))
    exact = torch.distributions.MultivariateNormal(torch.zeros(len(y)).double(), readings).log_prob(torch.tensor(y))
    value = model.log_marginal_likelihood()
    assert abs(value - exact) < len(y) * rational.TOLERANCE / 2  # what the error bound allows the log determinant
    own_gradient = gradient(value)
    close(own_gradient, gradient(exact), 0.03)

    @torch.no_grad()
    def own(z):
        kernel.nu, kernel.lengthscale = np.exp(z)
        return model.log_marginal_likelihood().item()

    if library == "qdldl":  # the approximation's own derivative, which does not depend on the factor
        close(own_gradient[:2], slopes(own, np.log([nu, 4.0]), 1e-4), 1e-4)


@pytest.fixture(scope="module")
def road():
    return road_graph(NODES)[0]


@pytest.mark.parametrize(("true", "start"), [(0.7, 1.5), (2.4, 1.5)])
def test_nu_is_learned_as_the_dense_solver_learns_it(true, start, road, tmp_path):
    prior = dense_matern(GraphMaternKernel(road, true, lengthscale=5.0).double()).detach().numpy()
    y = draw(prior + 0.003 * np.eye(NODES), 0)
    dense, sparse = (
        GraphGPRegressor(road, GraphMaternKernel(road, start), solver).fit(range(NODES), y)
        for solver in ("dense", "sparse")
    )
    close(sparse.hyperparameters_["nu"], dense.hyperparameters_["nu"], 0.02)
    assert any("0.3%" in note for note in sparse.approximations_)
    sparse.save(tmp_path / "model")
    close(gpgraph.load(tmp_path / "model").predict(return_std=True), sparse.predict(return_std=True))


def test_a_nu_that_presses_against_its_limit_is_held_there(road):
    smooth = evaluate(DiffusionKernel(road, lengthscale=3.0).double(), road.index()).detach().numpy()
    y = draw(smooth + 1e-3 * np.eye(NODES), 0)
    model = GraphGPRegressor(road, GraphMaternKernel(road, 2.5), "sparse").fit(range(NODES), y)
    close(model.hyperparameters_["nu"], 3)
    assert "nu is learned only up to 3" in model.approximations_


@pytest.mark.parametrize("solver", ["dense", "sparse", "columns", "chebyshev", "lowrank"])
def test_one_way_fixes_nu_on_every_solver_and_any_other_gets_a_note(solver, graph):
    y = draw(matern(graph, 1, 3.0), 0)

    def fit(kernel):
        model = GraphGPRegressor(graph, kernel, solver).fit(range(len(y)), y)
        return model.hyperparameters_["nu"], any(note.startswith("nu ") for note in model.approximations_)

    assert fit(GraphMaternKernel(graph, 2, learn_nu=False)) == (pytest.approx(2), False)
    for kernel in (
        GraphMaternKernel(graph, 2),
        GraphMaternKernel(graph),
        GraphMaternKernel(graph) + IdentityKernel(graph),
    ):
        nu, noted = fit(kernel)
        assert noted == (solver in ("sparse", "columns")) == (nu == pytest.approx(round(nu)))
