"""Every regression solver against the dense formulas."""

import gpytorch
import numpy as np
import pytest
import torch
from scipy.stats import norm

from gpgraph import InputError, NumericalError
from gpgraph.datasets import road_graph
from gpgraph.estimators.kernels import scaled
from gpgraph.kernels import GraphMaternKernel
from gpgraph.likelihoods.gaussian import gaussian_noise
from gpgraph.models import ExactGraphGP, MarkovGraphGP
from tests.reference import (
    close,
    krige,
    laplacian,
    log_likelihood,
    matern,
    moments_match,
    random_graph,
    readings,
    slopes,
    unit_variance,
)

CASES = [("dense", 2, 3.0), ("woodbury", 2, 3.0), ("chebyshev", 2, 3.0), ("columns", 3, 3.0)]
CASES += [("markov", nu, 3.0) for nu in (1, 2, 3)] + [("markov", 3, 60.0)]


def covariance_of(solver, graph, nu, lengthscale):
    if solver != "woodbury":
        return matern(graph, nu, lengthscale)
    values, vectors = (part[..., :8] for part in np.linalg.eigh(laplacian(graph)))
    return unit_variance(vectors * (2 * nu / lengthscale**2 + values) ** -nu @ vectors.T)


def build(solver, graph, nu, lengthscale, rows, y, **more):
    options = {"woodbury": {"num_eigenpairs": 8}, "chebyshev": {"method": "chebyshev"}, "columns": {"method": "factor"}}
    kernel = scaled(GraphMaternKernel(graph, nu, lengthscale=lengthscale, **options.get(solver, {})), 1.3)
    kind = MarkovGraphGP if solver == "markov" else ExactGraphGP
    return kind(graph.index(rows), torch.tensor(y), kernel, gaussian_noise(0.1, floor=0.0), **more)


@pytest.mark.parametrize("trend", [False, True])
@pytest.mark.parametrize(("solver", "nu", "lengthscale"), CASES)
def test_against_dense(solver, nu, lengthscale, trend):
    graph, rng = road_graph(60)[0], np.random.default_rng(0)
    rows, y, known = rng.integers(60, size=35), rng.standard_normal(35), rng.uniform(0, 0.2, 35)  # some nodes twice
    basis = np.column_stack([np.ones(60), rng.standard_normal(60)]) if trend else None
    model = build(
        solver,
        graph,
        nu,
        lengthscale,
        rows,
        y,
        trend=torch.tensor(basis[rows]) if trend else None,
        known_noise=torch.tensor(known),
    )
    tolerance = 1e-5 if solver == "chebyshev" else 1e-6

    def dense(z):
        return log_likelihood(
            np.exp(z[0]) * covariance_of(solver, graph, nu, np.exp(z[1])), rows, y, known + np.exp(z[2]), basis
        )

    point, value = np.log([1.3, lengthscale, 0.1]), model.log_marginal_likelihood()
    kernel = model.covar_module
    gradient = torch.autograd.grad(
        value, [kernel.raw_outputscale, kernel.base_kernel.raw_lengthscale, model.likelihood.raw_noise]
    )
    close(value, dense(point), tolerance)
    close([part.item() for part in gradient], slopes(dense, point, 1e-4), 10 * tolerance)

    prior = 1.3 * covariance_of(solver, graph, nu, lengthscale)
    mean, covariance = krige(prior, rows, y, known + 0.1, basis)
    posterior = model(graph.index(), trend=torch.tensor(basis) if trend else None)
    close(posterior.mean, mean, tolerance)
    close(posterior.variance, np.diag(covariance), tolerance)
    close(posterior.covariance_matrix, covariance, tolerance)
    moments_match(posterior.sample(torch.Size([4000])), mean, covariance)

    held_mean, held_variance = model.posterior().leave_one_out()
    for k in (0, 17):
        mean, covariance = krige(prior, np.delete(rows, k), np.delete(y, k), np.delete(known, k) + 0.1, basis)
        close(
            [held_mean[k].item(), held_variance[k].item()],
            [mean[rows[k]], covariance[rows[k], rows[k]] + known[k] + 0.1],
            tolerance,
        )


@pytest.mark.parametrize("count", [800, 801])
def test_no_change_at_800_observations(count):
    graph = random_graph(850, 0)
    rows, y, _ = readings(graph, count)
    model, prior = build("dense", graph, 2, 3.0, rows, y, trend=None), 1.3 * matern(graph, 2, 3.0)
    mean, covariance = krige(prior, rows, y, 0.1)
    with gpytorch.settings.max_cholesky_size(10), gpytorch.settings.fast_pred_var():
        posterior = model(graph.index())
        close(model.log_marginal_likelihood(), log_likelihood(prior, rows, y, 0.1))
        close(posterior.mean, mean)
        close(model.likelihood(posterior).variance, np.diag(covariance) + 0.1)


@pytest.mark.parametrize("solver", ["chebyshev", "columns"])
def test_estimated_variances_keep_their_stated_error(solver):
    graph = road_graph(600)[0]
    rows, y, _ = readings(graph, 150)
    mean, covariance = krige(1.3 * matern(graph, 2, 8.0), rows, y, 0.1, np.ones((600, 1)))
    posterior = build(solver, graph, 2, 8.0, rows, y)(graph.index())
    close(posterior.mean, mean, 1e-4)
    assert np.sqrt(np.mean((posterior.variance.numpy() / np.diag(covariance) - 1) ** 2)) < 0.1


def test_hopeless_conditioning_is_an_error_not_a_number():
    graph = road_graph(200)[0]
    model = build("markov", graph, 3, 3e4, [0, 1, 2], np.arange(3.0))
    with pytest.raises(NumericalError, match="ill-conditioned"):
        model.log_marginal_likelihood()


def test_a_stale_prediction_is_refused(graph):
    model = build("dense", graph, 2, 3.0, *readings(graph, 10)[:2])
    posterior = model(graph.index())
    model.covar_module.base_kernel.lengthscale = 1.0
    with pytest.raises(InputError, match="changed"):
        _ = posterior.variance


def test_float32(graph):
    model = build("dense", graph, 2, 3.0, *readings(graph, 10)[:2])
    expected = model(graph.index()).mean
    assert model.float()(graph.index()).mean.dtype == torch.float32
    close(model(graph.index()).mean, expected, 1e-4)


@pytest.mark.parametrize("kind", [ExactGraphGP, MarkovGraphGP])
def test_gpytorchs_own_loop_has_the_marginal_likelihoods_gradient(kind, graph):
    x, y = graph.index()[:20], torch.randn(20).double()
    model = kind(x, y, scaled(GraphMaternKernel(graph, 2)), gaussian_noise(0.3))
    loop = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y)
    free = [p for p in model.parameters() if p.requires_grad]
    gradients = (torch.autograd.grad(value, free) for value in (20 * loop, model.log_marginal_likelihood()))
    for own, expected in zip(*gradients, strict=True):
        close(own, expected)


@pytest.mark.parametrize("kind", [ExactGraphGP, MarkovGraphGP])
def test_arrays_and_a_column_of_readings_are_taken(kind, graph):
    rows, y, _ = readings(graph, 12)
    model = kind(rows, y[:, None], GraphMaternKernel(graph, 2, lengthscale=3.0), gaussian_noise(0.1), None)
    mean, covariance = krige(matern(graph, 2, 3.0), rows, y, 0.1)
    result = model(graph.index())
    close(torch.stack([result.mean, result.variance]), [mean, np.diag(covariance)], 1e-6)


@pytest.mark.parametrize("kind", [ExactGraphGP, MarkovGraphGP])
def test_a_list_of_targets_keeps_its_precision(kind):
    graph, y = road_graph(10)[0], [1e8 + 1, 1e8 + 2, 1e8 + 3]
    model = kind([0, 1, 2], y, GraphMaternKernel(graph, 2), gpytorch.likelihoods.GaussianLikelihood())
    assert model.train_y.tolist() == y


@pytest.mark.parametrize("trend", [None, "constant"])
@pytest.mark.parametrize("solver", ["dense", "markov"])
def test_gpytorchs_leave_one_out_objective(solver, trend, graph):
    rows, y, _ = readings(graph, 15)
    model, basis = build(solver, graph, 2, 3.0, rows, y, trend=trend), trend and np.ones((30, 1))

    def dense(z):
        total = 0.0
        for k, row in enumerate(rows):
            mean, cov = krige(1.3 * matern(graph, 2, np.exp(z[0])), np.delete(rows, k), np.delete(y, k), 0.1, basis)
            total += norm.logpdf(y[k], mean[row], np.sqrt(cov[row, row] + 0.1))
        return total / 15

    objective = gpytorch.mlls.LeaveOneOutPseudoLikelihood(model.likelihood, model)
    value = objective(model(model.train_x), model.train_y)
    close(value, dense([np.log(3.0)]), 1e-6)
    gradient = torch.autograd.grad(value, model.covar_module.base_kernel.raw_lengthscale)[0]
    close(gradient[0], slopes(dense, [np.log(3.0)]), 1e-5)


@pytest.mark.parametrize("solver", ["dense", "markov"])
def test_prior_mode_new_training_data_and_fantasies(solver, graph):
    (rows, y, _), prior = readings(graph, 12), 1.3 * matern(graph, 2, 3.0)
    model = build(solver, graph, 2, 3.0, rows[:8], y[:8], trend=None).eval()
    with gpytorch.settings.prior_mode(True):
        before = model(graph.index())
    close(before.mean, 0)
    close(before.covariance_matrix, prior, 1e-6)
    more = model.get_fantasy_model(graph.index(rows[8:]), torch.tensor(y[8:]))
    close(more(graph.index()).mean, krige(prior, rows, y, 0.1)[0], 1e-6)
    assert len(model.train_targets) == 8
    with pytest.raises(InputError, match="strict"):
        model.set_train_data(graph.index(rows[8:]), torch.tensor(y[8:]))
    model.set_train_data(graph.index(rows[8:]), torch.tensor(y[8:]), strict=False)
    close(model(graph.index()).mean, krige(prior, rows[8:], y[8:], 0.1)[0], 1e-6)


@pytest.mark.parametrize("count", [25, 40])
def test_the_likelihood_through_the_unread_nodes(count, monkeypatch):
    monkeypatch.setattr("gpgraph.models.complement._FEWEST_READINGS", 0)
    graph = random_graph(40, 0)
    rows, y, _ = readings(graph, count)
    model = build("dense", graph, 2, 3.0, rows, y)
    assert type(model.solver()).__name__ == "ComplementSolver"

    def dense(z):
        return log_likelihood(np.exp(z[0]) * matern(graph, 2, np.exp(z[1])), rows, y, np.exp(z[2]), np.ones((40, 1)))

    point, value, kernel = np.log([1.3, 3.0, 0.1]), model.log_marginal_likelihood(), model.covar_module
    raw = [kernel.raw_outputscale, kernel.base_kernel.raw_lengthscale, model.likelihood.raw_noise]
    close(value, dense(point))
    close([part.item() for part in torch.autograd.grad(value, raw)], slopes(dense, point), 1e-6)
    close(model(graph.index()).variance, np.diag(krige(1.3 * matern(graph, 2, 3.0), rows, y, 0.1, np.ones((40, 1)))[1]))
    assert type(build("dense", graph, 2, 3.0, [*rows[1:], rows[1]], y).solver()).__name__ == "DenseSolver"
