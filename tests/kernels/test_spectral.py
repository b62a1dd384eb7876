import networkx as nx
import numpy as np
import pytest
import scipy.linalg as la
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import inv, matrix_power

from gpgraph import Graph, InputError, NumericalError, TooLargeError, kernels
from gpgraph.datasets import road_graph
from gpgraph.linalg import chebyshev
from tests.models.test_terms import GRAPHS, dense_matern
from tests.reference import close, laplacian, matern, moments_match, random_graph, slopes, unit_variance


def projector(L, keep):
    values, vectors = np.linalg.eigh(L)
    return vectors[:, keep(values)] @ vectors[:, keep(values)].T


def top(L):
    return np.linalg.eigvalsh(L)[-1]


def filtered(name, **options):
    return lambda g, **more: kernels.GraphFilterKernel(g, name, **options, **more)


# Each kernel beside the matrix function that defines it, of the Laplacian L and the identity E.
CASES = {
    "matern": (
        lambda g, **o: kernels.GraphMaternKernel(g, 1.7, lengthscale=2.3, **o),
        lambda L, E: la.fractional_matrix_power(3.4 / 2.3**2 * E + L, -1.7).real,
    ),
    "diffusion": (
        lambda g, **o: kernels.DiffusionKernel(g, lengthscale=1.3, **o),
        lambda L, E: la.expm(-(1.3**2) / 2 * L),
    ),
    "random walk": (lambda g, **o: kernels.RandomWalkKernel(g, 3, 0.7, **o), lambda L, E: matrix_power(E - 0.3 * L, 3)),
    "inverse cosine": (kernels.InverseCosineKernel, lambda L, E: la.cosm(np.pi / 4 * L)),
    "regularised": (
        lambda g, **o: kernels.RegularizedLaplacianKernel(g, lengthscale=1.5, **o),
        lambda L, E: inv(E + 2.25 * L),
    ),
    "bandlimited": (
        lambda g, **o: kernels.BandlimitedKernel(g, 1.1, 4.0, **o),
        lambda L, E: E / 4 + 3.75 * projector(L, lambda v: v <= 1.1),
    ),
    "band-reject": (
        lambda g, **o: kernels.BandRejectKernel(g, 2, 1, 4.0, **o),
        lambda L, E: 4 * E - 3.75 * projector(L, lambda v: slice(1, -1)),
    ),
    "inverse filter": (filtered("inverse", beta=0.7), lambda L, E: matrix_power(E + 0.7 * L, -2)),
    "exponential filter": (filtered("exponential", beta=0.7), lambda L, E: la.expm(-1.4 * L)),
    "relu filter": (
        filtered("relu", beta=0.7),
        lambda L, E: matrix_power(E - 0.7 * L, 2) @ projector(L, lambda v: v < 1 / 0.7),
    ),
    "sigmoid filter": (filtered("sigmoid", beta=0.7), lambda L, E: 4 * matrix_power(E + la.expm(0.7 * L), -2)),
    "cosine filter": (filtered("cosine", beta=1.5), lambda L, E: matrix_power(la.cosm(np.pi / 2 * L / top(L)), 3)),
    "cut-off filter": (filtered("cutoff", beta=1.1), lambda L, E: projector(L, lambda v: v <= 1.1)),
    "polynomial filter": (
        filtered("polynomial", coefficients=[1.0, -0.7, 0.1]),
        lambda L, E: matrix_power(E - 0.7 * L / top(L) + 0.1 * L @ L / top(L) ** 2, 2),
    ),
    "any function": (
        lambda g, **o: kernels.LaplacianSpectralKernel(g, lambda x: 1 / (2 + x**2), **o),
        lambda L, E: inv(2 * E + L @ L),
    ),
}


def matrix(kernel):
    return kernel.double()(torch.arange(kernel.num_nodes)).to_dense()


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_kernels_equal_matrix_functions(name, normalize, graph):
    build, formula = CASES[name]
    for kernel in (build(graph, normalize=normalize), build(graph, normalize=normalize, laplacian="normalized")):
        expected = formula(laplacian(graph, kernel.laplacian == "normalized"), np.eye(30))
        close(matrix(kernel), unit_variance(expected) if normalize else expected)


def test_six_node_path():
    graph = Graph(nx.path_graph(6))
    close(matrix(kernels.DiffusionKernel(graph, normalize=False, lengthscale=2**0.5)), la.expm(-laplacian(graph)))


def test_matern_tends_to_diffusion(graph):
    close(
        *(
            matrix(k)
            for k in (
                kernels.GraphMaternKernel(graph, 1e9, lengthscale=2.0),
                kernels.DiffusionKernel(graph, lengthscale=2.0),
            )
        ),
        1e-6,
    )


@given(st.sampled_from(sorted(CASES)), st.integers(4, 14), st.floats(0, 1), st.integers(0, 99), st.booleans())
def test_positive_semidefinite_on_random_graphs(name, n, density, seed, normalized):
    rng = np.random.default_rng(seed)
    graph = Graph((rng.random((n, n)) < density) * rng.lognormal(0, 2, (n, n)))
    result = matrix(CASES[name][0](graph, **({"laplacian": "normalized"} if normalized else {}))).detach()
    assert torch.linalg.eigvalsh(result)[0] > -1e-10
    close(result.diagonal().mean(), 1.0)


@pytest.mark.parametrize("p", [1, 2, 3])
def test_even_cycle_at_the_boundary(p):
    graph = Graph(nx.cycle_graph(8))
    kernel = kernels.RandomWalkKernel(graph, p, 0.5, normalize=False)
    close(matrix(kernel), matrix_power(np.eye(8) - laplacian(graph, True) / 2, p))
    matrix(kernel).sum().backward()
    assert kernel.raw_alpha.grad.isfinite().all()


@pytest.mark.parametrize("network", [nx.star_graph(6), nx.complete_graph(5), nx.grid_2d_graph(3, 3)])
def test_gradients_with_repeated_eigenvalues(network):
    graph = Graph(network)
    kernel, weights = (
        kernels.GraphMaternKernel(graph, 1.5, lengthscale=2.0),
        torch.rand(len(graph), len(graph)).double(),
    )
    (matrix(kernel) * weights).sum().backward()
    expected = slopes(lambda z: (matern(graph, *np.exp(z)) * weights.numpy()).sum(), np.log([1.5, 2.0]))
    close([kernel.raw_nu.grad.item(), kernel.raw_lengthscale.grad.item()], expected, 1e-6)


@pytest.mark.parametrize("name", sorted(set(CASES) - {"inverse cosine", "cut-off filter", "any function"}))
def test_every_hyperparameter_has_a_true_gradient(name, graph):
    kernel, weights = CASES[name][0](graph).double(), torch.rand(30, 30).double()
    start = torch.nn.utils.parameters_to_vector(kernel.parameters()).detach()
    own = torch.autograd.grad((matrix(kernel) * weights).sum(), list(kernel.parameters()))

    def value(z):
        torch.nn.utils.vector_to_parameters(torch.tensor(z), kernel.parameters())
        return (matrix(kernel) * weights).sum().item()

    close(torch.cat([part.flatten() for part in own]), slopes(value, start), 1e-5)


def test_truncation(graph):
    values, vectors = np.linalg.eigh(laplacian(graph))
    kernel = kernels.DiffusionKernel(graph, num_eigenpairs=7, lengthscale=1.0)
    close(matrix(kernel), unit_variance(vectors[:, :7] * np.exp(-values[:7] / 2) @ vectors[:, :7].T))
    noisy = kernel(graph.index()).evaluate_kernel().add_diagonal(torch.ones(30).double())
    assert type(noisy).__name__ == "LowRankRootAddedDiagLinearOperator"


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize(("method", "nu"), [("chebyshev", 1.5), ("factor", 2)])
def test_methods_without_an_eigenbasis_on_every_shape_of_graph(method, nu, name):
    graph = GRAPHS[name]()
    kernel = kernels.GraphMaternKernel(graph, nu, method=method, lengthscale=3.0).double()
    own = matrix(kernel)
    expected = dense_matern(kernel)
    close(own, expected, chebyshev.TOLERANCE)
    close(kernel(graph.index(), diag=True), expected.diagonal(), chebyshev.TOLERANCE)
    close(*(torch.autograd.grad(each.sin().sum(), kernel.raw_lengthscale)[0] for each in (own, expected)), 1e-4)


@pytest.mark.parametrize("laplacian_name", ["combinatorial", "normalized"])
@pytest.mark.parametrize(("method", "nu"), [("chebyshev", 1.5), ("factor", 1), ("factor", 2), ("factor", 3)])
def test_kernels_without_an_eigenbasis(method, nu, laplacian_name):
    graph = random_graph(40, 1)
    kernel = kernels.GraphMaternKernel(graph, nu, laplacian_name, method=method, lengthscale=3.0).double()
    expected, x = matern(graph, nu, 3.0, laplacian_name == "normalized"), graph.index()
    tolerance = chebyshev.TOLERANCE if method == "chebyshev" else 1e-9
    kernel(x[:5], x[3:20]).to_dense().sum().backward()
    slope = slopes(
        lambda z: matern(graph, nu, np.exp(z[0]), laplacian_name == "normalized")[:5, 3:20].sum(), [np.log(3)]
    )
    close(kernel.raw_lengthscale.grad[0], slope, 1e-4)
    with torch.no_grad():
        close(kernel(x, x[:3]).to_dense(), expected[:, :3], tolerance)
        close(kernel(x, diag=True), np.diag(expected), tolerance)
        moments_match(kernel.sample(torch.arange(40), 3000, torch.Generator().manual_seed(0)).T, 0.0, expected)
        kernel.lengthscale = 1.0  # columns that were kept must not outlive their hyperparameters
        close(kernel(x, x[:3]).to_dense(), matern(graph, nu, 1.0, laplacian_name == "normalized")[:, :3], tolerance)


def test_estimated_normalisation_and_diagonal():
    graph = road_graph(1520)[0]
    with torch.no_grad():
        estimate = kernels.GraphMaternKernel(graph, 2, method="factor", lengthscale=5.0).double()(
            graph.index(), diag=True
        )
    errors = estimate.numpy() / np.diag(matern(graph, 2, 5.0)) - 1
    assert abs(errors.mean()) < 0.05 and errors.std() < 0.1


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda g: kernels.GraphMaternKernel(g, nu=-1), InputError, "nu"),
        (lambda g: kernels.MarkovSpectrumKernel(g, method="rational", batch_shape=[2]), InputError, "batch shape"),
        (lambda g: kernels.GraphMaternKernel(g, method="factor"), InputError, "whole nu"),
        (lambda g: kernels.GraphMaternKernel(g, lenghtscale=2), TypeError, "lenghtscale"),
        (lambda g: kernels.DiffusionKernel(g, laplacian="symmetric"), InputError, "normalized"),
        (lambda g: kernels.RandomWalkKernel(g, alpha=0.3), InputError, "alpha.*between 0.5 and 1"),
        (lambda g: kernels.InverseCosineKernel(g, laplacian="combinatorial"), InputError, "normalized"),
        (lambda g: kernels.BandlimitedKernel(g, method="chebyshev"), InputError, "method"),
        (lambda g: matrix(kernels.LaplacianSpectralKernel(g, lambda x: 1 - x)), InputError, "non-negative"),
        (lambda g: matrix(kernels.GraphMaternKernel(g, lengthscale=1e5, method="chebyshev")), NumericalError, "degree"),
        (lambda g: kernels.CovarianceKernel([[1, 2], [2, 1]]), InputError, "semi-definite"),
        (
            lambda g: kernels.DiffusionKernel(nx.path_graph(10_001))(torch.arange(3)).to_dense(),
            TooLargeError,
            "chebyshev",
        ),
    ],
)
def test_refusals(call, error, message, graph):
    with pytest.raises(error, match=message):
        call(graph)
