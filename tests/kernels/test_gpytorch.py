"""Graph kernels inside stock GPyTorch and BoTorch."""

import copy
import pickle
import unittest

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.priors import GammaPrior
from gpytorch.test import base_kernel_test_case

from gpgraph import Graph, InputError, kernels
from gpgraph.kernels import GraphMaternKernel
from gpgraph.kernels.evaluation import evaluate
from tests.reference import close, krige, matern, python, random_graph, readings, unit_variance


class TestConformance(base_kernel_test_case.BaseKernelTestCase, unittest.TestCase):
    graph = random_graph(30, 0)

    def create_kernel_no_ard(self, **kwargs):
        return GraphMaternKernel(self.graph, **kwargs)

    def create_data_no_batch(self):
        return torch.randint(30, (50, 1)).float()

    def create_data_single_batch(self):
        return torch.randint(30, (2, 3, 1)).float()

    def create_data_double_batch(self):
        return torch.randint(30, (3, 2, 50, 1)).float()

    test_active_dims_list = test_active_dims_range = None  # they pick several columns; a graph kernel takes one


def test_cross_covariances_diagonals_and_batches(graph):
    expected, lengthscales = [matern(graph, 1.5, each) for each in (1.0, 4.0)], torch.tensor([1.0, 4.0]).view(2, 1, 1)
    kernel = GraphMaternKernel(graph, batch_shape=[2], lengthscale=lengthscales, active_dims=[1]).double()
    a, b = torch.randint(30, (4, 1, 3, 2)), torch.randint(30, (5, 2))
    full = np.array([[each[np.ix_(rows[0, :, 1], b[:, 1])] for each in expected] for rows in a])
    close(kernel(a, b).to_dense(), full)
    close(kernel(a, b[:3], diag=True), np.einsum("abii->abi", full[..., :3]))
    close(kernel[1](a[0, 0], b).to_dense(), full[0, 1])
    close(kernel.expand_batch(torch.Size([4, 2]))(a, b).to_dense(), full)


@pytest.mark.parametrize("rank", [None, 5])
@pytest.mark.parametrize("combine", [lambda a, b: a + b, lambda a, b: a * b])
def test_sums_and_products_with_rbf(combine, rank, graph):
    x, rbf = torch.cat([graph.index(), torch.randn(30, 1).double()], dim=1), RBFKernel(active_dims=[1]).double()
    rbf.lengthscale = 0.5
    on_nodes = GraphMaternKernel(graph, lengthscale=2.0, num_eigenpairs=rank, active_dims=[0])
    kernel = combine(ScaleKernel(on_nodes), rbf).double()
    spatial = matern(graph, 1.5, 2.0) if rank is None else on_nodes(x).to_dense().detach().numpy()
    expected = combine(np.log(2) * spatial, np.exp(-2 * (x[:, 1:] - x[:, 1]).numpy() ** 2))
    for compute in (
        lambda *points, **o: kernel(*points, **o).to_dense(),
        lambda *points, **o: evaluate(kernel, *points, **o),
    ):
        close(compute(x), expected)
        close(compute(x[:3], x[10:15]), expected[:3, 10:15])
        close(compute(x, diag=True), np.diag(expected))


class UserGP(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.covar_module = kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(torch.zeros_like(x[..., 0]), self.covar_module(x))


@pytest.mark.parametrize("rank", [None, 6])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_in_a_users_exact_gp(dtype, rank, graph):
    rows, y, _ = readings(graph, 20)
    x, y = graph.index(rows).to(dtype), torch.tensor(y, dtype=dtype)
    kernel = ScaleKernel(GraphMaternKernel(graph, nu_prior=GammaPrior(3.0, 2.0), num_eigenpairs=rank))
    model = UserGP(x, y, kernel).to(dtype)
    mll, optimizer, losses = (
        gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model),
        torch.optim.Adam(model.parameters(), 0.1),
        [],
    )
    for _ in range(10):
        optimizer.zero_grad()
        losses.append(-mll(model(x), y))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0]
    posterior = model.eval()(graph.index().to(dtype))
    mean, covariance = krige(
        kernel(graph.index()).to_dense().detach().numpy(), rows, y.numpy(), model.likelihood.noise.item()
    )
    assert posterior.mean.dtype == dtype
    close(posterior.mean, mean, 1e-4)
    close(posterior.variance, np.diag(covariance), 1e-4)


def test_dtypes(graph):
    kernel, x = GraphMaternKernel(graph, nu=2), graph.index()
    assert [kernel(each).to_dense().dtype for each in (x, x.float(), x.long())] == [
        torch.float64,
        torch.float32,
        torch.float32,
    ]
    assert kernel.float()(x).to_dense().dtype == torch.float32
    close(kernel.double()(x.float()).to_dense(), matern(graph, 2, kernel.lengthscale.item()), 1e-12)


def test_copies_share_one_eigenbasis_and_pickle_without_it(graph):
    kernel = GraphMaternKernel(graph, nu_prior=GammaPrior(2.0, 1.0), lengthscale_prior=GammaPrior(2.0, 1.0))
    assert copy.deepcopy(kernel).operator is kernel.operator is kernels.DiffusionKernel(graph).operator
    assert not kernel.is_stationary and all(value.numel() == 1 for value in kernel.state_dict().values())
    restored = pickle.loads(pickle.dumps(kernel))
    assert len(list(restored.named_priors())) == 2
    close(restored(graph.index()).to_dense(), kernel(graph.index()).to_dense())


@pytest.mark.parametrize("bad", [0.5, -1.0, 30.0, float("nan")])
def test_bad_node_numbers_leave_the_kernel_usable(bad, graph):
    kernel = GraphMaternKernel(graph, active_dims=[1])
    with pytest.raises(InputError, match="node number"):
        kernel(torch.tensor([[0.0, bad]]))
    assert kernel.active_dims.tolist() == [1]
    with pytest.raises(InputError, match="node number"):
        ScaleKernel(kernel)(torch.tensor([[0.0, bad]])).to_dense()


def test_float32_cannot_number_huge_graphs(graph):
    kernel = kernels.IdentityKernel(graph)
    kernel.num_nodes = 2**25
    with pytest.raises(InputError, match="float64"):
        kernel(torch.tensor([[2.0**24]]))


def test_a_node_that_is_listed_twice_has_one_draw(graph):
    draws = kernels.IdentityKernel(graph).sample(torch.tensor([4, 1, 4]), 5, None)
    assert torch.equal(draws[0], draws[2]) and not torch.equal(draws[0], draws[1])


def test_covariance_follows_labels():
    graph, table = (
        Graph(np.ones((2, 2)), nodes=["a", "b"]),
        pd.DataFrame([[1.0, 4.0], [2.0, 1.0]], ["b", "a"], ["a", "b"]),
    )
    close(kernels.CovarianceKernel(table, graph)(graph.index()).to_dense(), [[2, 1], [1, 4]])


@pytest.mark.parametrize("alpha", [-0.8, 0.6])
def test_network_autocorrelation(alpha):
    graph = random_graph(12, 0, directed=True)
    weights = graph.weights.toarray()
    root = np.linalg.inv(np.eye(12) - alpha * weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300))
    close(
        kernels.NetworkAutocorrelationKernel(graph, alpha).double()(graph.index()).to_dense(),
        unit_variance(root @ root.T),
    )


def test_botorch_in_its_own_process():
    python(
        """
        import gpytorch, numpy as np, torch
        settings = lambda: (gpytorch.settings.max_cholesky_size.value(), torch.get_default_dtype())
        before = settings()
        import gpgraph.estimators.nodes.regressor, gpgraph.estimators.time.filters
        assert settings() == before

        from botorch.acquisition import LogExpectedImprovement
        from botorch.fit import fit_gpytorch_mll
        from botorch.models import SingleTaskGP
        from botorch.optim import optimize_acqf_discrete
        from tests.reference import random_graph, readings
        from tests.models.test_exact import test_no_change_at_800_observations

        test_no_change_at_800_observations(801)
        graph = random_graph(60, 0)
        rows, y, _ = readings(graph, 15)
        kernel = gpytorch.kernels.ScaleKernel(gpgraph.kernels.GraphMaternKernel(graph))
        model = SingleTaskGP(graph.index(rows), torch.tensor(y)[:, None], covar_module=kernel)
        fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
        acquisition, choices = LogExpectedImprovement(model, y.max()), graph.index(np.setdiff1d(range(60), rows))
        chosen, _ = optimize_acqf_discrete(acquisition, 1, choices)
        assert chosen == choices[np.argmax([acquisition(each[None, None]).item() for each in choices])]
        """
    )


@pytest.mark.parametrize("method", ["chebyshev", "factor"])
def test_methods_without_eigenvectors_follow_float(method, graph):
    found = GraphMaternKernel(graph, 2, method=method).float()(graph.index().float()).to_dense()
    assert found.dtype == torch.float32
    close(found, GraphMaternKernel(graph, 2).double()(graph.index()).to_dense(), 1e-4)
