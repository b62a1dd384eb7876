"""The features, kernels and noise of the additive model, against their definitions."""

import copy
import pickle

import gpytorch
import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import gpgraph
from gpgraph import kernels
from gpgraph.errors import InputError
from gpgraph.graphs.features import Score
from gpgraph.graphs.structure import local_structure, neighbour_averages, twin_classes
from gpgraph.inference.objective import Objective, set_default_priors
from gpgraph.kernels.evaluation import evaluate
from gpgraph.kernels.learned import KNOTS
from gpgraph.likelihoods.varying import VaryingNoiseLikelihood
from gpgraph.models import ExactGraphGP, MarkovGraphGP
from tests import reference
from tests.reference import close

PIECES = nx.disjoint_union_all([nx.star_graph(5), nx.complete_graph(4), nx.empty_graph(2), nx.barbell_graph(3, 2)])


def dense(kernel, graph):
    return evaluate(kernel, graph.index()).detach().numpy()


def degree_scaled(graph, spectrum, exponent):
    values, vectors = np.linalg.eigh(reference.laplacian(graph, True))
    scales = np.where(graph.degrees > 0, graph.degrees, 1.0) ** exponent
    matrix = (vectors * spectrum(values.clip(0, 2))) @ vectors.T * np.outer(scales, scales)
    means = np.bincount(graph.components, np.diag(matrix)) / np.bincount(graph.components)
    return matrix / means[graph.components]


@given(st.integers(2, 14), st.floats(0.05, 0.8), st.integers(0, 99))
def test_structure_agrees_with_networkx(size, density, seed):
    network = nx.gnp_random_graph(size, density, seed=seed)
    graph = gpgraph.Graph(network)
    close(local_structure(graph)["clustering"], [nx.clustering(network, node) for node in network])
    classes = twin_classes(graph)
    for a in network:
        for b in range(a):
            assert (classes[a] == classes[b]) == (set(network[a]) == set(network[b]) != set())


def test_averages_skip_unknown_values_and_the_node_itself():
    values = np.array([[1.0], [np.nan], [3.0], [7.0], [9.0]])
    near, far = neighbour_averages(gpgraph.Graph(nx.path_graph(4), nodes=range(5)), values)
    np.testing.assert_allclose(near[:, 0], [np.nan, 2, 7, 3, np.nan])
    np.testing.assert_allclose(far[:, 0], [3, 7, 1, np.nan, np.nan])


def test_scores_ignore_units_and_tame_outliers():
    column = np.append(np.random.default_rng(0).lognormal(size=200), 1e6)
    scores = Score.learn(column)(column)
    close(Score.learn(5 * column + 2)(5 * column + 2), scores, 1e-6)
    assert (np.diff(scores[np.argsort(column)]) >= 0).all() and scores.max() == 4 and scores[:-1].std() > 0.4


@pytest.mark.parametrize("source", [reference.random_graph(30, 0), PIECES], ids=["weighted", "pieces"])
def test_the_learned_spectrum_is_its_definition(source):
    graph = gpgraph.Graph(source)
    steps = np.random.default_rng(0).normal(0, 0.7, len(KNOTS) - 1)
    kernel = kernels.LearnedSpectrumKernel(graph, lengthscale=3.0).double()
    kernel.steps = steps
    kernel.degree_exponent = 0.4

    def exact(values):
        return (1 + values * 9 / 2.5) ** -1.25 * np.exp(np.interp(values, KNOTS, np.append(0, steps.cumsum())))

    def spectrum(values):
        return np.where(values < 0.08, exact(values), np.interp(values, KNOTS, exact(np.array(KNOTS))))

    expected = degree_scaled(graph, spectrum, 0.4)
    close(dense(kernel, graph), expected)  # as a fit evaluates it
    with torch.no_grad():
        close(dense(kernel, graph), expected)
        close(kernel(graph.index(), diag=True), np.diag(expected))
    for twin in (copy.deepcopy(kernel), pickle.loads(pickle.dumps(kernel))):
        close(dense(twin, graph), expected)


def test_the_learned_spectrum_takes_batches(graph):
    batch = kernels.LearnedSpectrumKernel(graph, batch_shape=[2]).double()
    batch.degree_exponent = torch.tensor([[-0.3], [0.5]], dtype=torch.float64)
    single = kernels.LearnedSpectrumKernel(graph).double()
    single.degree_exponent = 0.5
    close(batch(graph.index()).to_dense()[1], dense(single, graph))


def test_equal_ratios_give_the_matern_kernel(graph):
    kernel = kernels.MarkovSpectrumKernel(graph, order=2, lengthscale=4.0).double()
    kernel.degree_exponent = 0.0
    expected = reference.matern(graph, 2, 4.0, normalized=True)
    close(dense(kernel, graph), expected, 1e-6)
    kernel.use_fields()
    close(dense(kernel, graph), expected, 1e-6)


def test_smooth_effects_and_their_basis(graph):
    features = kernels.node_features(graph, np.random.default_rng(0).normal(size=(30, 2)))
    relevances = np.linspace(0.5, 3, len(features))
    for anchors, tolerance in ((None, 1e-7), (features.table, 1e-5)):
        kernel = kernels.SmoothEffectsKernel(features, anchors).double()
        kernel.relevances = relevances
        kernel.reach = 4.0
        distance = cdist(*[features.table * relevances / 4] * 2)
        close(dense(kernel, graph), (1 + distance) * np.exp(-distance), tolerance)
        close(kernel(graph.index(), diag=True), np.ones(30), tolerance)


def additive_model(kind, graph):
    rng = np.random.default_rng(1)
    features = kernels.node_features(graph, rng.normal(size=(len(graph), 1)))
    if kind is ExactGraphGP:
        kernel = kernels.InteractionKernel(kernels.LearnedSpectrumKernel(graph), kernels.SmoothEffectsKernel(features))
    else:
        kernel = kernels.MarkovSpectrumKernel(graph) + kernels.SmoothEffectsKernel(features, features.table[::4])
    kernel = kernel + kernels.CurvesKernel(features) + gpytorch.kernels.ScaleKernel(kernels.TwinKernel(graph))
    rows = rng.integers(len(graph), size=15)
    model = kind(graph.index(rows), torch.tensor(rng.normal(size=15)), kernel, VaryingNoiseLikelihood(features))
    set_default_priors(model)
    objective = Objective(model)
    objective.assign(objective.start() + torch.tensor(rng.normal(0, 0.3, len(objective.start()))))
    return model, rows, objective


@pytest.mark.parametrize("kind", [ExactGraphGP, MarkovGraphGP])
def test_the_whole_model_has_the_dense_values_gradients_and_variances(kind):
    graph = gpgraph.Graph(PIECES)
    model, rows, objective = additive_model(kind, graph)
    covariance = dense(model.covar_module, graph)
    assert scipy.linalg.eigvalsh(covariance)[0] > -1e-9
    noise = model.likelihood.noise_at(model.train_x).detach().numpy()
    assert np.ptp(noise) > 0
    y = model.train_y.numpy()
    constant = np.ones((len(graph), 1))
    close(model.log_marginal_likelihood(), reference.log_likelihood(covariance, rows, y, noise, constant), 1e-7)
    mean, posterior = reference.krige(covariance, rows, y, noise, constant)
    predicted = model(graph.index())
    close(predicted.mean, mean, 1e-7)
    close(predicted.variance, np.diag(posterior), 1e-7)

    start = objective.start()
    directions = np.random.default_rng(2).normal(size=(len(start), 4))
    numerical = reference.slopes(lambda step: objective(start + torch.tensor(directions @ step))[0], np.zeros(4))
    close(objective(start)[1].numpy() @ directions, numerical, 1e-5)


def test_varying_noise_works_in_gpytorchs_own_loop(graph):
    likelihood = VaryingNoiseLikelihood(kernels.node_features(graph)).double()
    likelihood.noise_covar.noise_effects = 1.0
    x = graph.index()
    prior = gpytorch.distributions.MultivariateNormal(torch.zeros(30).double(), torch.eye(30).double())
    close(likelihood(prior, x).variance, 1 + likelihood.noise_at(x))
    with pytest.raises(InputError, match="pass them too"):
        likelihood(prior)


def test_misuse_is_refused(graph):
    with pytest.raises(InputError, match="normalized"):
        kernels.LearnedSpectrumKernel(graph, laplacian="combinatorial")
    with pytest.raises(InputError, match="node_features"):
        kernels.SmoothEffectsKernel(graph)
    with pytest.raises(InputError, match="more than two values"):
        kernels.CurvesKernel(kernels.node_features(graph))
    with pytest.raises(InputError, match="node numbers"):
        evaluate(kernels.SmoothEffectsKernel(kernels.node_features(graph)), torch.tensor([[0.5]]))
