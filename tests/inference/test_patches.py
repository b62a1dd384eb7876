"""The steps that all fits on patches share."""

import networkx as nx
import numpy as np
import torch
from gpytorch.likelihoods import GaussianLikelihood

from gpgraph import Graph
from gpgraph.estimators.kernels import scaled
from gpgraph.inference.patches import copy_on_readings, move_to_subgraph, patch_nodes, restate_amplitudes
from gpgraph.kernels import GraphMaternKernel
from gpgraph.kernels.evaluation import evaluate
from gpgraph.models import ExactGraphGP, MarkovGraphGP
from tests.reference import close


def test_a_patch_grows_from_its_centre_and_then_takes_whole_components():
    graph = Graph(nx.disjoint_union_all([nx.path_graph(9), *[nx.path_graph(3)] * 4]))
    ones = np.ones(len(graph))
    random = np.random.RandomState(0)
    assert patch_nodes(graph, np.array([4]), ones, 5, random).tolist() == [2, 3, 4, 5, 6]
    members = patch_nodes(graph, np.array([4]), ones, 15, random)
    assert sorted(np.bincount(graph.components[members], minlength=5)) == [0, 0, 3, 3, 9]


def test_a_category_that_the_patches_lack_leaves_the_trend():
    graph = Graph(nx.path_graph(8))
    trend = torch.tensor([[1.0, node >= 6] for node in range(8)], dtype=torch.float64)
    y = torch.arange(8.0, dtype=torch.float64).sin()
    model = ExactGraphGP(graph.index(), y, GraphMaternKernel(graph), GaussianLikelihood(), trend)
    small = copy_on_readings(model, np.arange(8) < 5)
    close(small.basis.abs(), np.ones((5, 1)))
    close(small.train_y, y[:5])
    assert model.basis.shape == (8, 2) and small.covar_module is not model.covar_module


def test_a_restated_amplitude_gives_the_same_covariance_inside_the_patch():
    graph = Graph(nx.lollipop_graph(12, 60))
    kernel = scaled(GraphMaternKernel(graph, 1, lengthscale=1.0, method="factor"))
    model = MarkovGraphGP(graph.index(), torch.arange(72.0, dtype=torch.float64).sin(), kernel, GaussianLikelihood())
    small = copy_on_readings(model, np.arange(72) >= 30)
    move_to_subgraph(small, graph, np.arange(30, 72))
    middle = graph.index([50, 51])
    expected = evaluate(small.covar_module, middle).detach()
    assert not np.allclose(evaluate(kernel, middle).detach(), expected, rtol=0.05)
    restate_amplitudes(small, model)
    close(evaluate(kernel, middle).detach(), expected, 1e-6)
