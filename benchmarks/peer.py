"""GeometricKernels with stock GPyTorch: all eigenpairs, from nu = 1.5, lengthscale 3, noise 0.01.

It is trained either by 200 Adam steps, or by L-BFGS until it converges.
"""

import logging
import warnings

import geometric_kernels.torch  # noqa: F401
import gpytorch
import torch
from geometric_kernels.frontends.gpytorch import GPyTorchGeometricKernel
from geometric_kernels.kernels import MaternGeometricKernel
from geometric_kernels.spaces import Graph

logging.disable(logging.INFO)
warnings.filterwarnings("ignore", module="geometric_kernels|lab|gpytorch|linear_operator")


class PeerGP(gpytorch.models.ExactGP):
    def __init__(self, adjacency, rows, y):
        self.offset, self.scale = y.mean(), y.std()
        targets = torch.tensor((y - self.offset) / self.scale)
        super().__init__(torch.tensor(rows).unsqueeze(-1), targets, gpytorch.likelihoods.GaussianLikelihood())
        self.size = adjacency.shape[0]
        base = MaternGeometricKernel(Graph(torch.tensor(adjacency.toarray())), num=self.size)
        start = {"nu": torch.tensor([1.5]).double(), "lengthscale": torch.tensor([3.0]).double()}
        self.covar_module = gpytorch.kernels.ScaleKernel(GPyTorchGeometricKernel(base, **start, trainable_nu=True))
        self.covar_module.outputscale, self.likelihood.noise = 1.0, 0.01
        self.double()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(torch.zeros(x.shape[:-1]).double(), self.covar_module(x))

    def step(self):
        """Minus the log likelihood per reading, and its gradient."""
        self.zero_grad()
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(self.likelihood, self)
        loss = -mll(self(*self.train_inputs), self.train_targets)
        loss.backward()
        return loss

    def train_by_adam(self):
        optimizer = torch.optim.Adam(self.parameters(), lr=0.1)
        for _ in range(200):
            self.step()
            optimizer.step()

    def train_to_convergence(self):
        """Stops when a step gains less than 0.001 nats, which is gpgraph's own tolerance."""
        tolerance = 1e-3 / len(self.train_targets)
        options = {"max_iter": 200, "tolerance_change": tolerance, "line_search_fn": "strong_wolfe"}
        torch.optim.LBFGS(self.parameters(), **options).step(self.step)

    @torch.no_grad()
    def predict(self):
        self.eval()
        result = self.likelihood(self(torch.arange(self.size).unsqueeze(-1)))
        return result.mean.numpy() * self.scale + self.offset, result.stddev.numpy() * self.scale


def peer_job(adjacency, rows, y):
    model = PeerGP(adjacency, rows, y)
    model.train_by_adam()
    return model.predict()


def converged_peer_job(adjacency, rows, y):
    model = PeerGP(adjacency, rows, y)
    model.train_to_convergence()
    return model.predict()
