import subprocess
import sys

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.mlls import VariationalELBO
from torch.utils.data import DataLoader, TensorDataset

from gpgraph import Graph, likelihoods
from gpgraph.estimators.kernels import scaled
from gpgraph.kernels import GraphMaternKernel
from gpgraph.likelihoods.gaussian import gaussian_noise
from gpgraph.models import VariationalGraphGP, greedy_inducing_points
from tests.reference import ROOT, close, krige, log_likelihood, matern, moments_match, readings


@pytest.mark.parametrize("inducing", ["nodes", "eigenvectors"])
def test_the_optimal_elbo_is_the_marginal_likelihood(inducing, graph):
    rows, y, _ = readings(graph, 18)
    kernel, likelihood = scaled(GraphMaternKernel(graph, 2, lengthscale=3.0), 1.3), gaussian_noise(0.1)
    model = VariationalGraphGP(kernel, graph.index() if inducing == "nodes" else 30, covariance="natural")
    bound = VariationalELBO(likelihood, model, num_data=18)
    (-bound(model(graph.index(rows)), torch.tensor(y))).backward()
    gpytorch.optim.NGD(model.variational_parameters(), num_data=18, lr=1.0).step()  # one full step is exact
    prior = 1.3 * matern(graph, 2, 3.0)
    close(18 * bound(model(graph.index(rows)), torch.tensor(y)), log_likelihood(prior, rows, y, 0.1), 1e-6)
    (mean, covariance), posterior = krige(prior, rows, y, 0.1), model.eval()(graph.index())
    close(posterior.mean, mean, 1e-6)
    close(posterior.covariance_matrix, covariance, 1e-6)


def classifier(graph, kind, covariance="diagonal", separate=False, inducing=8):
    kernel = scaled(GraphMaternKernel(graph, batch_shape=[3] if separate else []))
    model = VariationalGraphGP(kernel, graph.index(range(0, 30, 3)) if inducing == "nodes" else inducing, 3, covariance)
    return model, VariationalELBO(kind(3), model, num_data=30), graph.index(), torch.arange(30) // 10


@pytest.mark.parametrize("inducing", ["nodes", 8])
@pytest.mark.parametrize(("covariance", "separate"), [("diagonal", False), ("full", True), ("diagonal", True)])
@pytest.mark.parametrize("kind", [likelihoods.RobustMaxLikelihood, likelihoods.SoftmaxLikelihood])
def test_an_ordinary_loop(kind, covariance, separate, inducing):
    graph = Graph(np.eye(30, k=1))
    model, bound, x, y = classifier(graph, kind, covariance, separate, inducing)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(8):
        for xb, yb in DataLoader(TensorDataset(x, y), batch_size=9, shuffle=True):  # the last batch has three rows
            optimizer.zero_grad()
            (-bound(model(xb), yb)).backward()
            optimizer.step()
    parts = [bound(model(xb), yb) for xb, yb in zip(x.split(3), y.split(3), strict=True)]
    close(sum(parts) / 10, bound(model(x), y))
    with torch.no_grad():
        posterior = model.eval()(x)
        assert (bound.likelihood(posterior).probs.argmax(-1) == y).sum() >= 27
        few = model(x[:4])
        close(few.covariance_matrix.diagonal(), posterior.variance[:4].flatten())
        moments_match(
            few.sample(torch.Size([3000])).flatten(1), few.mean.flatten().numpy(), few.covariance_matrix.numpy()
        )


def test_greedy_inducing_points(graph):
    prior, chosen = matern(graph, 2, 3.0), []
    for _ in range(5):
        left = krige(prior, chosen, np.zeros(len(chosen)), 0.0)[1] if chosen else prior
        chosen.append(np.diag(left).argmax())
    close(greedy_inducing_points(GraphMaternKernel(graph, 2, lengthscale=3.0).double(), graph.index(), 5)[:, 0], chosen)


def test_two_processes_give_the_single_process_gradient():
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d"]
    launch += ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1", "-m", "tests.models.distributed"]
    done = subprocess.run(launch, capture_output=True, text=True, cwd=ROOT, timeout=200)
    assert done.returncode == 0 and done.stdout.count("gradients agree") == 2, done.stderr
