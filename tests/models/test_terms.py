"""The sparse solver on sums of terms, against dense formulas."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from gpytorch.kernels import ConstantKernel, LinearKernel, RBFKernel, ScaleKernel

from gpgraph import Graph, GraphGPRegressor, InputError
from gpgraph.datasets import road_graph
from gpgraph.graphs.structure import log_degrees
from gpgraph.inference import markov
from gpgraph.inference.patches import on_patches
from gpgraph.kernels import GraphMaternKernel, IdentityKernel, MarkovSpectrumKernel, TwinKernel
from gpgraph.kernels.evaluation import evaluate, prior_samples
from gpgraph.kernels.fields import MarkovField, Observation, intrinsic_field, intrinsic_variances
from gpgraph.kernels.terms import Term
from gpgraph.linalg import latent
from gpgraph.linalg.sparse import SparseFamily
from gpgraph.models import MarkovGraphGP
from gpgraph.models.markov import is_markov
from gpgraph.models.sparse import MarkovSolver
from tests.reference import close, laplacian, moments_match, random_graph

GRAPHS = {
    "tree": lambda: Graph(nx.balanced_tree(3, 3)),
    "clique": lambda: Graph(nx.complete_graph(15)),
    "star": lambda: Graph(nx.star_graph(25)),
    "pieces": lambda: Graph(
        nx.disjoint_union_all([nx.path_graph(9), nx.empty_graph(3), nx.complete_graph(5), *[nx.path_graph(2)] * 6])
    ),
    "weighted": lambda: random_graph(40, 0),
}

LIBRARIES = ["qdldl", "supernodal"]


def parameter(value):
    return torch.nn.Parameter(torch.tensor(value, dtype=torch.float64))


def nodes_of(x):
    return x[:, 0].long()


def dense_matern(kernel):
    values, vectors = torch.linalg.eigh(torch.tensor(laplacian(kernel.graph)))
    nu = kernel.nu.reshape(())
    density = (2 * nu / kernel.lengthscale.reshape(()) ** 2 + values) ** -nu
    return (vectors * density / density.mean()) @ vectors.T


class ByDegree(GraphMaternKernel):
    def __init__(self, graph):
        super().__init__(graph, 2)
        self.gamma = parameter(-0.3)

    def node_scales(self, rows):
        return torch.tensor(self.graph.degrees + 1)[rows] ** self.gamma


class Intrinsic(Term):
    has_fields = True

    def __init__(self, graph):
        super().__init__()
        self.graph = graph

    def fields(self):
        return [intrinsic_field(self.graph, nodes_of)]


class Interpolated(Term):
    """A chain of 12 knots with a learned precision on each link, read between them, plus 40 learned waves."""

    has_fields = has_basis = True

    def __init__(self):
        super().__init__(active_dims=[1])
        self.links = parameter(np.linspace(0.5, 2, 11))
        self.frequency = parameter(0.3)
        ends = np.arange(11)
        self.family = SparseFamily.of_entries(np.r_[ends, ends + 1, ends, 0], np.r_[ends, ends + 1, ends + 1, 0], 12)

    def hats(self, x):
        return (1 - (11 * x - torch.arange(12)).abs()).clamp_min(0)

    def fields(self):
        values = torch.cat([self.links, self.links, -self.links, torch.ones(1)])
        return [MarkovField(self.family, values, lambda x: Observation(sp.csr_array(self.hats(x).numpy())))]

    def basis(self, x):
        return torch.sin(self.frequency * x * torch.arange(40)) / 5

    def dense(self, x):
        differences = torch.eye(12).double().diff(dim=0)
        precision = differences.T @ (self.links[:, None] * differences) + torch.diag(torch.eye(12)[0])
        return self.hats(x) @ precision.inverse() @ self.hats(x).T + self.basis(x) @ self.basis(x).T


def at(matrix, x):
    return matrix[nodes_of(x)][:, nodes_of(x)]


def by_degree(graph):
    kernel = ByDegree(graph)
    degrees = torch.tensor(graph.degrees + 1)
    return kernel, lambda x: at(dense_matern(kernel) * torch.outer(degrees, degrees) ** kernel.gamma, x)


def additive(graph):
    rough = GraphMaternKernel(graph, 1, lengthscale=1.0)
    smooth = GraphMaternKernel(graph, 3, lengthscale=2.0)
    inner = ScaleKernel(rough) + smooth + ScaleKernel(IdentityKernel(graph))
    linear = LinearKernel(active_dims=[1])
    constant = ConstantKernel()
    kernel = ScaleKernel(inner + linear) + constant

    def dense(x):
        fields = inner.kernels[0].outputscale * dense_matern(rough) + dense_matern(smooth)
        fields = fields + inner.kernels[2].outputscale * torch.eye(len(graph)).double()
        return kernel.kernels[0].outputscale * (at(fields, x) + linear.variance * x[:, 1:] @ x[:, 1:].T) + (
            constant.constant
        )

    return kernel, dense


def convolution(graph):
    kernel = ScaleKernel(Intrinsic(graph)) + IdentityKernel(graph)
    inverse = torch.tensor(np.linalg.pinv(laplacian(graph), 1e-10))
    return kernel, lambda x: at(kernel.kernels[0].outputscale * inverse + torch.eye(len(graph)), x)


def interpolated(graph):
    term = Interpolated()
    field = GraphMaternKernel(graph, 2)
    return term + field, lambda x: term.dense(x[:, 1:]) + at(dense_matern(field), x)


def markov_spectrum(graph):
    """A learned polynomial, scaled by degree, plus what twins and single nodes have of their own."""
    field = MarkovSpectrumKernel(graph, normalize=False)
    field.ratios = [0.2, 1.5]
    twins = ScaleKernel(TwinKernel(graph))
    half = torch.tensor(laplacian(graph, True)) / 2
    identity = torch.eye(len(graph)).double()
    linked = graph.adjacency.toarray() > 0
    are_twins = (linked[:, None] == linked).all(-1) & linked.any(-1) | np.eye(len(graph), dtype=bool)

    def dense(x):
        first, second = field.ratios
        rest = identity - half
        precision = first * second * rest @ rest + 2 * second * half @ rest + half @ half
        scales = (field.degree_exponent * torch.tensor(log_degrees(graph))).exp()
        own = precision.inverse() * torch.outer(scales, scales)
        return at(own + twins.outputscale * torch.tensor(are_twins) + identity, x)

    return field + twins + IdentityKernel(graph), dense


MODELS = [by_degree, additive, convolution, interpolated, markov_spectrum]


def problem(make, graph):
    kernel, dense = make(graph)
    rng = np.random.default_rng(0)
    rows = np.concatenate([rng.integers(len(graph), size=14), np.arange(len(graph))])
    x = torch.tensor(np.column_stack([rows, rng.random(len(rows))]))
    right = torch.tensor(rng.normal(size=(14, 3)))
    noise = torch.tensor(rng.uniform(0.05, 0.5, 14))
    MarkovGraphGP(x[:14], right[:, 0], kernel, known_noise=noise)  # this sets the kernel up
    return kernel, dense, x, right, noise


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize("make", MODELS)
def test_solver_against_dense(make, name, library, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setenv("GPGRAPH_FACTORIZATION", library)
    kernel, dense, x, right, noise = problem(make, GRAPHS[name]())
    free = [noise.requires_grad_(), right.requires_grad_(), *(p for p in kernel.parameters() if p.requires_grad)]
    prior = dense(x)
    inverse = (prior[:14, :14] + noise.diag()).inverse()
    solver = MarkovSolver(kernel, x[:14], noise)
    mixing = torch.arange(9.0).view(3, 3)
    for own, expected in zip(solver.gram(right), (right.T @ inverse @ right, -inverse.logdet()), strict=True):
        close(own, expected)
        both = [
            torch.autograd.grad((value * mixing).sum(), free, retain_graph=True, materialize_grads=True)
            for value in (own, expected)
        ]
        for pair in zip(*both, strict=True):
            close(*pair, 1e-7)

    posterior = prior - prior[:, :14] @ inverse @ prior[:14]
    close(solver.solve(right), inverse @ right)
    close(solver.inverse_diagonal(), inverse.diagonal())
    close(solver.covariance(x[:5], x), posterior[:5])
    close(solver.predict(x[:14], right, True)[1], posterior.diagonal()[:14])
    for most_solves in (1000, 0):  # pairs outside the pattern: by solves, then by a wider pattern
        monkeypatch.setattr(latent, "_MOST_SOLVES", most_solves)
        mean, variance = solver.predict(x, right, True)
        close(mean, prior[:, :14] @ inverse @ right)
        close(variance, posterior.diagonal())


@pytest.mark.parametrize("make", MODELS)
def test_terms_are_ordinary_kernels(make):
    kernel, dense, x, _, _ = problem(make, GRAPHS["pieces"]())
    free = [p for p in kernel.parameters() if p.requires_grad]
    prior = dense(x)
    for own, expected in (
        (evaluate(kernel, x[:5], x), prior[:5]),
        (evaluate(kernel, x, diag=True), prior.diagonal()),
    ):
        close(own, expected)
        both = [torch.autograd.grad(value.sin().sum(), free, retain_graph=True) for value in (own, expected)]
        for pair in zip(*both, strict=True):
            close(*pair, 1e-7)
    with torch.no_grad():
        close(evaluate(pickle.loads(pickle.dumps(kernel)), x, diag=True), prior.diagonal())
    draws = prior_samples(kernel, x[:12], 4000, torch.Generator().manual_seed(0))
    moments_match(draws.T, 0.0, prior[:12, :12].detach().numpy())


@pytest.mark.parametrize("name", GRAPHS)
def test_intrinsic_variances(name):
    graph = GRAPHS[name]()
    close(intrinsic_variances(graph), np.linalg.pinv(laplacian(graph), 1e-10).diagonal())


def test_a_posterior_outlives_other_fits_on_its_graph():
    graph = random_graph(200, 1)
    x = graph.index()
    y = torch.sin(x[::2, 0] / 9)

    def posterior(lengthscale):
        kernel = GraphMaternKernel(graph, 2, lengthscale=lengthscale)
        return MarkovGraphGP(x[::2], y, kernel, known_noise=torch.full((100,), 0.1)).posterior()

    def marginals(each):
        return torch.stack(each.marginals(x, torch.ones(200, 1).double()))

    lengthscales = [1.0, 2.0, 3.0, 4.0] * 4
    expected = torch.stack([marginals(posterior(value)) for value in lengthscales])
    with ThreadPoolExecutor(4) as pool:
        close(torch.stack(list(pool.map(marginals, list(pool.map(posterior, lengthscales))))), expected, 1e-12)


def test_a_dense_summand_is_refused(graph):
    kernel = GraphMaternKernel(graph, 2) + RBFKernel()
    assert not is_markov(kernel) and not is_markov(LinearKernel())
    with pytest.raises(InputError, match="ExactGraphGP"):
        MarkovGraphGP(graph.index(), torch.zeros(len(graph)), kernel, known_noise=torch.ones(len(graph)))


def test_a_truncated_spectrum_keeps_its_truncation(graph):
    kernel = MarkovSpectrumKernel(graph, num_eigenpairs=5).double()
    expected = evaluate(kernel, graph.index())
    total = kernel + IdentityKernel(graph)
    MarkovGraphGP(graph.index(), torch.zeros(len(graph)), total, known_noise=torch.ones(len(graph)))
    close(evaluate(kernel, graph.index()), expected)


def test_a_basis_that_is_not_declared_is_refused():
    class Slope(Term):
        def basis(self, x):
            return x

    with pytest.raises(InputError, match="has_basis = True"):
        Slope()(torch.ones(2, 1)).to_dense()


def test_a_term_takes_batches_of_inputs():
    term = Interpolated()
    x = torch.tensor(np.random.default_rng(0).random((2, 5, 2)))
    close(term(x).to_dense(), torch.stack([term.dense(each[:, 1:]) for each in x]))


def test_a_sum_is_rehearsed_on_patches_and_reaches_the_same_fit(monkeypatch):
    rng = np.random.default_rng(0)
    road, points = road_graph(3000)
    graph = Graph(sp.block_diag([road.adjacency, nx.to_scipy_sparse_array(nx.path_graph(3)), [[0.0]]]))
    X = pd.DataFrame({"node": range(3004), "height": rng.normal(size=3004)})
    y = np.sin(12 * points[:, 0]) + 0.5 * X.height[:3000] + rng.normal(0, 0.3, 3000)

    def predictions():
        field = GraphMaternKernel(graph, 2, scale_components=True, active_dims=[0])
        kernel = ScaleKernel(field) + LinearKernel(active_dims=[1])
        return GraphGPRegressor(graph, kernel, "sparse").fit(X[:3000:2], y[::2]).predict(X, return_std=True)

    direct = predictions()
    copies = []
    monkeypatch.setattr(markov, "_rehearsal", lambda model: copies.append(on_patches(model, 3000)) or copies[-1])
    close(predictions(), direct, 0.05)
    assert 300 < len(copies[0].train_y) < 800
