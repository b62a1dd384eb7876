import gpytorch
import networkx as nx
import numpy as np
import pytest
import torch
from gpytorch import kernels as stock

from gpgraph import GPGraphWarning, Graph, InputError
from gpgraph.inference import fit, flip_flop
from gpgraph.inference.flipflop import ar1_coefficient
from gpgraph.kernels import DiffusionKernel, GraphMaternKernel, GraphMultitaskKernel, NystromKernel
from gpgraph.likelihoods import MatrixNormalLikelihood
from gpgraph.linalg import gaps
from gpgraph.models import KroneckerGraphGP, grids, kronecker
from gpgraph.models.grids import Cells
from tests.reference import close, draw, matern, moments_match, random_graph

TIME_KERNELS = {
    "rbf": lambda: stock.ScaleKernel(stock.RBFKernel()),
    "linear": lambda: stock.LinearKernel() + stock.ConstantKernel(),
    "nystrom": lambda: NystromKernel(stock.RBFKernel(), torch.randn(4, 2).double()),
    "compact": lambda: stock.PiecewisePolynomialKernel(q=1),
}


def problem(
    time="rbf", theta=0.5, node_noise="graph", missing=True, uneven=False, length=11, graph=None, read=(4, 0, 2, 3)
):
    """The model, and inputs and stamps that run three steps past its training times."""
    graph = graph or Graph(nx.star_graph(5))  # repeated eigenvalues
    x = torch.randn(length + 3, 2).double()
    y = torch.randn(length, len(read)).double()
    times = (torch.rand(length + 3).double() * 2 + 0.3).cumsum(0) if uneven else torch.arange(length + 3.0).double()
    if missing:
        y[2, 1] = y[5] = y[6:8, 0] = torch.nan
    if missing == "a whole node":
        y[:, 3] = torch.nan
    shared = stock.ScaleKernel(DiffusionKernel(graph)) if node_noise == "graph" else None
    likelihood = MatrixNormalLikelihood(
        len(read), "iid" if theta is None else "ar1", node_noise.replace("graph", "diagonal"), shared
    ).double()
    for parameter in likelihood.parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    if theta is not None:
        likelihood.theta = theta
    kernel = GraphMultitaskKernel(TIME_KERNELS[time](), GraphMaternKernel(graph), graph.index(list(read)))
    return KroneckerGraphGP(x[:length], y, kernel, likelihood, times[:length]), x, times


def dense(model, x, times):
    """The covariances of signal and noise over all times and nodes, and which of those cells are observed."""
    kernel, likelihood = model.covar_module, model.likelihood
    n, columns = kernel.graph_kernel.num_nodes, kernel.nodes[:, 0]
    nodes, own = torch.arange(n), likelihood.own_covariance()
    node_noise = torch.eye(n).double() * own.diagonal().mean()
    node_noise[columns[:, None], columns] = own
    node_noise = node_noise if likelihood.kernel is None else node_noise + likelihood.kernel(nodes).to_dense()
    lags, theta = (times[:, None] - times).abs(), getattr(likelihood, "theta", torch.zeros(()))
    if (lags == lags.round()).all():
        over_time = theta**lags
    else:
        signs = theta.sign() ** times.round()
        over_time = theta.abs() ** lags * torch.outer(signs, signs)
    signal = torch.kron(
        kernel.time_kernel(x).to_dense().contiguous(), kernel.graph_kernel(nodes).to_dense().contiguous()
    )
    cells = (torch.arange(len(model.train_y))[:, None] * n + columns)[~model.train_y.isnan()]
    return signal, torch.kron(over_time, node_noise), cells


def conditioned(model, x, times, noisy, last=None):
    """The posterior of every cell, or of the `last` ones."""
    signal, noise, cells = (part.detach() for part in dense(model, x, times))
    wanted = slice(-last if last else None, None)
    target = (signal + noise if noisy else signal)[:, wanted]
    weights = torch.linalg.solve((signal + noise)[cells][:, cells], target[cells])
    return weights.T @ model.train_y[~model.train_y.isnan()], target[wanted] - target[cells].T @ weights


CASES = [
    {},
    {"missing": False},
    {"missing": "a whole node"},
    {"theta": 0.0},
    {"theta": None, "node_noise": "scalar"},
    {"theta": -0.6, "uneven": True, "node_noise": "full"},
    {"time": "linear", "theta": -0.4},
    {"time": "linear", "missing": False, "uneven": True, "node_noise": "diagonal"},
    {"time": "nystrom"},
    {"time": "compact"},
    {"length": 810, "graph": Graph(nx.path_graph(3)), "read": (2, 0)},  # above 800, GPyTorch would approximate
]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_against_the_dense_gp(case):
    model, x, times = problem(**case)
    y = model.train_y
    n = model.covar_module.graph_kernel.num_nodes
    signal, noise, cells = dense(model, x, times)
    expected = torch.distributions.MultivariateNormal(
        torch.zeros(len(cells)).double(), (signal + noise)[cells][:, cells]
    ).log_prob(y[~y.isnan()])
    with gpytorch.settings.max_cholesky_size(5):
        output = model(model.train_x)
        own = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(output, y) * y.numel()
    assert isinstance(output, gpytorch.distributions.MultitaskMultivariateNormal)
    close(own, expected)
    for pair in zip(*(torch.autograd.grad(value, list(model.parameters())) for value in (own, expected)), strict=True):
        close(*pair, 1e-6)
    latent = model.eval()(x, nodes=torch.arange(n), times=times)
    for noisy, result in enumerate((latent, model.likelihood(latent))):
        mean, covariance = conditioned(model, x, times, noisy, last=20 * n)
        close(result.mean[-20:], mean.view(-1, n), 1e-7)
        close(result.variance[-20:], covariance.diagonal().view(-1, n), 1e-7)
        if len(x) < 100:
            close(result.covariance_matrix, covariance, 1e-7)
            moments_match(result.sample(torch.Size([4000])).flatten(1), mean.numpy(), covariance.numpy())


def test_times_between_and_before_the_training_ones():
    model, x, times = problem(theta=0.7)
    times[-3:] = torch.tensor([-1.5, 2.25, 5.5])
    mean, covariance = conditioned(model, x, times, True)
    result = model.likelihood(model.eval()(x[-3:], nodes=torch.arange(6), times=times[-3:]))
    close(result.mean.flatten(), mean[-18:])
    close(result.variance.flatten(), covariance.diagonal()[-18:])


def test_a_second_reading_under_independent_noise_is_signal_plus_noise():
    model, x, times = problem(theta=None, node_noise="scalar")
    mean, covariance = conditioned(model, x, times, False)
    with torch.no_grad():
        own = model.posterior().marginals(Cells(x, torch.arange(6.0).double()[:, None], times), True, True)
    close(own[0].flatten(), mean)
    close(own[1].flatten(), covariance.diagonal() + model.likelihood.noise)


@pytest.mark.parametrize("factored", [True, False])
def test_sampled_variances_and_exact_means_with_many_gaps(factored, monkeypatch):
    model, x, times = problem(length=120)
    model.train_y[torch.rand(120, 4) < 0.6] = torch.nan
    monkeypatch.setattr(grids, "_EXACT_VARIANCE_FLOPS", 0)
    monkeypatch.setattr(gaps, "MOST_FACTORED", 10_000 if factored else 0)
    mean, covariance = conditioned(model, x, times, True)
    result = model.likelihood(model.eval()(x, nodes=torch.arange(6), times=times))
    unseen = covariance.diagonal() > 1e-6
    errors = (result.variance.flatten() / covariance.diagonal() - 1)[unseen]
    close(result.mean.flatten(), mean, 1e-7)
    assert 0 < errors.square().mean().sqrt() < (2 / model.posterior().gap_draws) ** 0.5 and abs(errors.mean()) < 0.02


def test_a_sampled_gradient_is_announced_and_unbiased(monkeypatch):
    model = problem()[0]
    exact = model.log_marginal_likelihood()
    slope = torch.autograd.grad(exact, model.likelihood.raw_noise)[0]
    monkeypatch.setattr(kronecker, "EXACT_GRADIENT_FLOPS", 0)
    with pytest.warns(GPGraphWarning, match="sampled"):
        sampled = sum(model.log_marginal_likelihood() for _ in range(100)) / 100
    close(sampled, exact)
    close(torch.autograd.grad(sampled, model.likelihood.raw_noise)[0], slope, 0.05)


def test_the_kernel_alone_is_the_kronecker_product():
    model, x, times = problem()
    columns = (torch.arange(len(x))[:, None] * 6 + model.covar_module.nodes[:, 0]).flatten()
    expected = dense(model, x, times)[0][columns][:, columns]
    close(model.covar_module(x).to_dense(), expected)
    close(model.covar_module(x, diag=True), expected.diagonal())


def test_gpytorchs_nan_policy_is_refused():
    model = problem()[0]
    with gpytorch.settings.observation_nan_policy("mask"), pytest.raises(InputError, match="NaN"):
        model(model.train_x)


def test_the_cubic_minimises_its_objective():
    residuals, covariance = torch.randn(30, 3).double().cumsum(0) * 0.3, np.eye(3) + 0.3

    def objective(theta):
        over_time = theta ** np.abs(np.subtract.outer(range(30), range(30)))
        misfit = np.trace(
            np.linalg.solve(over_time, residuals.numpy()) @ np.linalg.solve(covariance, residuals.numpy().T)
        )
        return 3 * np.linalg.slogdet(over_time)[1] + misfit + 90 * 0.01 / (1 - theta**2)

    grid = np.linspace(-0.99, 0.99, 1981)
    close(
        ar1_coefficient(residuals[:, None], torch.tensor(covariance), 0.01),
        grid[np.argmin(list(map(objective, grid)))],
        1e-3,
    )


@pytest.mark.parametrize("share", [0.0, 0.4])
@pytest.mark.parametrize("theta", [0.6, -0.4])
@pytest.mark.parametrize("method", [fit, flip_flop])
def test_simulated_noise_is_recovered(method, theta, share):
    graph, rng, length = random_graph(6, 0), np.random.default_rng(0), 2500
    covariance, x = (
        0.5 * matern(random_graph(6, 1), 1, 2.0) + np.diag(rng.uniform(0.1, 0.5, 6)),
        rng.standard_normal((length, 3)),
    )
    noise = draw(covariance, 0, length)
    for t in range(1, length):
        noise[t] = theta * noise[t - 1] + np.sqrt(1 - theta**2) * noise[t]
    y = torch.tensor(np.where(rng.random(noise.shape) < share, np.nan, x @ draw(matern(graph, 2, 2.0), 1, 3) + noise))
    kernel = GraphMultitaskKernel(stock.LinearKernel(), GraphMaternKernel(graph).requires_grad_(False))
    model = KroneckerGraphGP(torch.tensor(x), y, kernel, MatrixNormalLikelihood(6, "ar1", "full"))
    method(model)
    assert abs(model.likelihood.theta.item() - theta) < 0.04
    assert np.linalg.norm(model.likelihood.own_covariance().detach().numpy() - covariance) < 0.12 * np.linalg.norm(
        covariance
    )


def test_new_training_data_and_fantasies_give_the_dense_posterior():
    whole, x, times = problem(uneven=True)
    mean, covariance = conditioned(whole, x, times, False)
    y = whole.train_targets
    model = KroneckerGraphGP(x[:5], 0 * y[:5], whole.covar_module, whole.likelihood, times[:5]).eval()
    model.set_train_data(targets=y[:5])
    fantasy = model.get_fantasy_model(x[5:11].flip(0), y[5:].flip(0), times[5:11].flip(0))
    assert len(model.train_inputs[0]) == 5 and fantasy.likelihood is not model.likelihood
    close(model.get_fantasy_model([x[5:7]], y[5:7]).times[-3:], times[4] + torch.arange(3))
    with pytest.raises(RuntimeError, match="Cannot modify shape of inputs"):
        model.set_train_data(x[:11], y)
    with pytest.raises(InputError, match="batch"):
        model.get_fantasy_model(x[5:7], y[5:7].expand(3, -1, -1))
    model.set_train_data((x[:11],), y, strict=False, times=times[:11])
    for each in (model, fantasy):
        found = each(x, nodes=torch.arange(6))
        close(found.mean.flatten(), mean)
        close(found.variance.flatten(), covariance.diagonal())


def test_prior_mode_gives_the_prior():
    model, x, times = problem()
    signal, noise, _ = dense(model, x, times)
    with gpytorch.settings.prior_mode(True):
        found = model.likelihood(model.eval()(x, nodes=torch.arange(6), times=times))
    close(found.mean, 0.0)
    close(found.covariance_matrix, signal + noise)
