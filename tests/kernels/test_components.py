"""The prior scaled per connected component, and draws that do not depend on the choice of eigenvectors."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import torch
from scipy.stats import ortho_group

import gpgraph
from gpgraph import Graph, GraphGPRegressor, kernels
from gpgraph.datasets import road_graph
from gpgraph.kernels.evaluation import evaluate, prior_samples
from gpgraph.linalg import components
from gpgraph.linalg.dense import draws_from_root
from gpgraph.linalg.eigen import Eigenbasis
from gpgraph.models import ExactGraphGP, MarkovGraphGP
from tests.reference import close, log_likelihood, matern, moments_match, slopes

PIECES = [nx.path_graph(2), nx.empty_graph(2), nx.grid_2d_graph(5, 5), nx.star_graph(3), nx.path_graph(4)]


def shuffled(network):
    order = np.random.default_rng(0).permutation(len(network))
    return Graph(nx.to_numpy_array(network)[np.ix_(order, order)])


def by_component(graph, nu, lengthscale, normalized=False):
    """Each component's own kernel, as if it were the whole graph."""
    matrix = np.zeros((len(graph), len(graph)))
    for label in np.unique(graph.components):
        inside = np.ix_(*[graph.components == label] * 2)
        matrix[inside] = matern(Graph(graph.adjacency.toarray()[inside]), nu, lengthscale, normalized)
    return matrix


@pytest.mark.parametrize("laplacian", ["combinatorial", "normalized"])
@pytest.mark.parametrize(
    ("method", "nu", "tolerance"),
    [("eigen", 1.5, 1e-8), ("chebyshev", 1.5, 1e-5), ("factor", 2, 1e-8), ("rational", 1.5, 3e-3)],
)
def test_each_component_has_its_own_normalised_kernel(method, nu, tolerance, laplacian):
    graph = shuffled(nx.disjoint_union_all(PIECES))
    kernel = kernels.GraphMaternKernel(graph, nu, laplacian, lengthscale=4.0, method=method, scale_components=True)
    kernel = kernel.double()
    expected = by_component(graph, nu, 4.0, laplacian == "normalized")
    x = graph.index()
    close(evaluate(kernel, x), expected, tolerance)
    close(evaluate(kernel, x, diag=True), expected.diagonal(), tolerance)
    moments_match(prior_samples(kernel, x, 3000, torch.Generator().manual_seed(0)).T, 0.0, expected)
    if method == "eigen":
        features = kernel.features(torch.arange(len(graph)))
        close(features @ features.T, expected)


@pytest.mark.parametrize("kind", [ExactGraphGP, MarkovGraphGP])
def test_likelihood_and_gradient(kind):
    graph = shuffled(nx.disjoint_union_all(PIECES))
    rows = np.arange(0, len(graph), 2)
    y = np.sin(rows)
    kernel = kernels.GraphMaternKernel(graph, 2, lengthscale=4.0, scale_components=True).double()
    model = kind(graph.index(rows), y, kernel, trend=None, known_noise=torch.full((len(y),), 0.25))

    def expected(z):
        return log_likelihood(by_component(graph, 2, np.exp(z[0])), rows, y, 0.25)

    value = model.log_marginal_likelihood()
    close(value, expected([np.log(4)]))
    close(torch.autograd.grad(value, kernel.raw_lengthscale)[0].flatten(), slopes(expected, [np.log(4)]), 1e-6)


def test_large_components_are_estimated(monkeypatch):
    monkeypatch.setattr(components, "EXACT_SPECTRUM_NODES", 100)
    blocks = [road_graph(600)[0].adjacency.toarray(), nx.to_numpy_array(nx.grid_2d_graph(20, 20)), [[0.0]]]
    graph = Graph(scipy.linalg.block_diag(*blocks))
    kernel = kernels.GraphMaternKernel(graph, 1, method="factor", scale_components=True).double()
    with torch.no_grad():
        variances = kernel.field_diagonal(graph.index(), graph.index()).numpy()
    close(np.bincount(graph.components, variances) / np.bincount(graph.components), 1.0, 0.03)


def test_a_truncated_or_batched_kernel_is_scaled_too():
    graph = shuffled(nx.disjoint_union_all(PIECES))
    kernel = kernels.DiffusionKernel(graph, num_eigenpairs=9, batch_shape=[2], scale_components=True).double()
    kernel.lengthscale = torch.tensor([1.0, 3.0])
    for variances in kernel(graph.index(), diag=True).detach().numpy():
        close(np.bincount(graph.components, variances) / np.bincount(graph.components), 1.0)


def test_the_option_is_off_unless_asked_for_and_is_saved(tmp_path):
    graph = shuffled(nx.disjoint_union_all(PIECES))
    old = kernels.GraphMaternKernel(graph, 2, lengthscale=4.0).double()
    del old.scale_components  # as in a pickle from before the option
    close(evaluate(pickle.loads(pickle.dumps(old)), graph.index()), matern(graph, 2, 4.0))
    kernel = kernels.GraphMaternKernel(graph, scale_components=True)
    model = GraphGPRegressor(graph, kernel).fit(range(12), np.sin(np.arange(12)))
    model.save(tmp_path / "model")
    close(gpgraph.load(tmp_path / "model").predict(return_std=True), model.predict(return_std=True))


def test_draws_do_not_depend_on_the_choice_of_eigenvectors():
    kernel = kernels.DiffusionKernel(nx.complete_graph(6), lengthscale=0.5).double()
    basis = kernel.operator
    turn = torch.tensor(scipy.linalg.block_diag(-1.0, ortho_group.rvs(5, random_state=0)))
    turned = Eigenbasis(basis.values, basis.vectors @ turn)
    close(*(each.sample(kernel, torch.arange(6), 3, torch.Generator().manual_seed(0)) for each in (basis, turned)))
    for points in (4, 9):
        root = torch.tensor(np.random.default_rng(0).normal(size=(points, 6)))
        close(*(draws_from_root(each, 3, torch.Generator().manual_seed(0)) for each in (root, root @ turn)))
        moments_match(draws_from_root(root, 4000, torch.Generator().manual_seed(0)).T, 0.0, (root @ root.T).numpy())


@pytest.mark.parametrize("name", ["GraphMaternKernel", "BandlimitedKernel", "BandRejectKernel", "GraphFilterKernel"])
def test_pickles_find_each_kernel_in_the_module_where_it_was_released(name):
    assert pickle.loads(f"cgpgraph.kernels.spectral\n{name}\n.".encode()) is getattr(kernels, name)


@pytest.mark.parametrize("method", ["chebyshev", "factor"])
def test_kernels_that_share_an_operator_are_safe_in_threads(method):
    graph = road_graph(150)[0]
    several = [kernels.GraphMaternKernel(graph, 2, lengthscale=k, method=method).double() for k in (1.0, 2.0, 3.0)]

    @torch.no_grad()
    def columns(kernel):
        return evaluate(kernel, graph.index(), graph.index(range(5)))

    expected = torch.stack([columns(kernel) for kernel in several] * 20)
    with ThreadPoolExecutor(3) as pool:
        close(torch.stack(list(pool.map(columns, several * 20))), expected)
