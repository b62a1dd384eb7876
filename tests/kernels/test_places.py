import copy
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel

from gpgraph import Graph
from gpgraph.errors import InputError
from gpgraph.graphs.metric import MetricGraph
from gpgraph.graphs.segments import typical_gap
from gpgraph.kernels.bym2 import BYM2Kernel
from gpgraph.kernels.evaluation import evaluate, prior_samples
from gpgraph.kernels.whittle import WhittleMaternKernel
from gpgraph.models import ExactGraphGP, MarkovGraphGP

# Parallel edges, a loop, a dead end, and a piece on its own.
ROADS = pd.DataFrame({"source": list("aabcce"), "target": list("bbccdf"), "length": [1.0, 2.0, 0.6, 1.5, 3.0, 0.8]})


def places(count, seed, edges=6):
    rng = np.random.default_rng(seed)
    return torch.tensor(np.column_stack([rng.integers(edges, size=count), rng.integers(21, size=count) / 20]))


def finite_differences(table, x, alpha, lengthscale, cells=200):
    """The covariance from the differential equation itself, on a fine grid."""
    number = {name: k for k, name in enumerate(sorted({*table.source, *table.target}))}
    size = len(number) + len(table) * (cells - 1)
    mass, stiffness, paths = np.zeros(size), np.zeros((size, size)), []
    for k, (source, target, length) in enumerate(table.itertuples(index=False)):
        paths.append([number[source], *(len(number) + k * (cells - 1) + np.arange(cells - 1)), number[target]])
        for pair in zip(paths[-1], paths[-1][1:], strict=False):
            mass[list(pair)] += length / cells / 2
            stiffness[np.ix_(pair, pair)] += np.array([[1, -1], [-1, 1]]) * cells / length
    kappa = (2 * alpha - 1) ** 0.5 / lengthscale
    rows = [paths[int(edge)][round(fraction * cells)] for edge, fraction in x.tolist()]
    green = np.linalg.solve(kappa**2 * np.diag(mass) + stiffness, np.eye(size)[:, rows])
    return 2 * kappa * green[rows] if alpha == 1 else 4 * kappa**3 * (green.T * mass) @ green


@pytest.mark.parametrize("alpha", [1, 2])
def test_the_field_solves_its_equation(alpha):
    x = places(25, 0)
    kernel = WhittleMaternKernel(MetricGraph(ROADS), alpha, 1.3, normalize=False).double()
    expected = finite_differences(ROADS, x, alpha, 1.3)
    np.testing.assert_allclose(evaluate(kernel, x).detach(), expected, atol=3e-4)
    np.testing.assert_allclose(evaluate(kernel, x[:4], x[9:]).detach(), expected[:4, 9:], atol=3e-4)
    np.testing.assert_allclose(kernel(x, diag=True).detach(), expected.diagonal(), atol=3e-4)
    draws = prior_samples(kernel, x, 4000, torch.Generator().manual_seed(0))
    np.testing.assert_allclose(draws.var(1), expected.diagonal(), rtol=0.15)


@pytest.mark.parametrize("alpha", [1, 2])
def test_on_a_long_road_it_is_the_matern_kernel(alpha):
    road = MetricGraph(pd.DataFrame({"source": [0], "target": [1], "length": [1e4]}))
    along = 5000 + torch.tensor([0, 1e-6, 0.01, 0.5, 2, 7], dtype=torch.float64)
    expected = MaternKernel(alpha - 0.5).double()
    expected.lengthscale = 2.0
    found = evaluate(WhittleMaternKernel(road, alpha, 2.0).double(), torch.stack([0 * along, along / 1e4], dim=1))
    np.testing.assert_allclose(found.detach(), evaluate(expected, along[:, None] - 5000).detach(), atol=3e-6)


def summaries(kind, kernel, x, new):
    """The likelihood, its gradient, and the posterior at new points."""
    kernel = ScaleKernel(copy.deepcopy(kernel)).double()
    y = torch.tensor(np.random.default_rng(1).normal(size=len(x)))
    model = kind(x, y, kernel, known_noise=torch.full_like(y, 0.05))
    value = model.log_marginal_likelihood()
    gradient = torch.cat([part.flatten() for part in torch.autograd.grad(value, list(kernel.parameters()))])
    posterior, ones = model.posterior(), torch.ones(len(new), 1, dtype=torch.float64)
    with torch.no_grad():
        parts = [value, gradient, *posterior.marginals(new, ones), posterior.covariance(new, ones, new, ones)]
        return torch.cat([part.flatten() for part in [*parts, *posterior.leave_one_out()]])


@pytest.mark.parametrize("alpha", [1, 2])
def test_the_sparse_solver_matches_the_dense_one_between_readings(alpha):
    kernel = WhittleMaternKernel(MetricGraph(ROADS), alpha, 0.7)
    sparse, dense = (summaries(kind, kernel, places(12, 1), places(30, 2)) for kind in (MarkovGraphGP, ExactGraphGP))
    np.testing.assert_allclose(sparse, dense, atol=2e-6, rtol=1e-6)


@pytest.mark.parametrize("alpha", [1, 2])
def test_the_gradient_in_the_lengthscale(alpha):
    def at(log_lengthscale):
        kernel = WhittleMaternKernel(MetricGraph(ROADS), alpha, np.exp(log_lengthscale))
        return summaries(MarkovGraphGP, kernel, places(12, 1), places(1, 2)).numpy()

    assert at(0.0)[2] == pytest.approx((at(1e-4)[0] - at(-1e-4)[0]) / 2e-4, rel=1e-5)


@pytest.mark.parametrize("alpha", [1, 2])
@pytest.mark.parametrize("lengthscale", [0.05, 1.0, 100.0])
@pytest.mark.parametrize("cut", [0.33, 1e-7])
def test_splitting_and_turning_every_edge_changes_nothing(alpha, lengthscale, cut):
    middles = [f"m{k}" for k in range(6)]
    first = pd.DataFrame({"source": ROADS.source, "target": middles, "length": cut * ROADS.length})
    second = pd.DataFrame({"source": ROADS.target, "target": middles, "length": (1 - cut) * ROADS.length})
    whole, split = MetricGraph(ROADS), MetricGraph(pd.concat([first, second], ignore_index=True))

    def moved(x):
        edge, fraction = x.T
        late = fraction > cut
        return torch.stack([edge + 6 * late, torch.where(late, (1 - fraction) / (1 - cut), fraction / cut)], dim=1)

    x, new = places(15, 3), places(20, 4)
    before = summaries(MarkovGraphGP, WhittleMaternKernel(whole, alpha, lengthscale), x, new)
    after = summaries(MarkovGraphGP, WhittleMaternKernel(split, alpha, lengthscale), moved(x), moved(new))
    np.testing.assert_allclose(after[3:], before[3:], atol=1e-3)
    np.testing.assert_allclose(after[:3], before[:3], atol=5e-3)
    gaps = [typical_gap(net, at[:, 0].long().numpy(), at[:, 1].numpy()) for net, at in [(whole, x), (split, moved(x))]]
    assert gaps[0] == pytest.approx(gaps[1])


@pytest.mark.parametrize("alpha", [1, 2])
def test_parallel_edges_of_no_length_make_one_junction(alpha):
    pumps = pd.DataFrame({"source": list("zzzy"), "target": list("cczx"), "length": 0.0})
    pumped = pd.concat([ROADS.assign(source=list("aabcze")), pumps], ignore_index=True)
    x = places(15, 5)
    found, expected = (
        evaluate(WhittleMaternKernel(MetricGraph(table), alpha, 1.0, normalize=False).double(), x, diag=True).detach()
        for table in (pumped, ROADS)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    assert summaries(MarkovGraphGP, WhittleMaternKernel(MetricGraph(pumped), alpha, 1.0), x, x).isfinite().all()


@pytest.mark.parametrize("alpha", [1, 2])
@pytest.mark.parametrize("lengthscale", [0.3, 3.0, 30.0])
@torch.no_grad()
def test_a_town_and_a_stray_lane_have_variances_of_one_order(alpha, lengthscale):
    graph = nx.grid_2d_graph(15, 15)
    graph.add_edge("stray", "lane")
    network = MetricGraph(graph, length=1)
    variances = evaluate(WhittleMaternKernel(network, alpha, lengthscale).double(), network.index(), diag=True)
    assert 0.4 < variances[:-1].mean() < 2.5 and 0.4 < variances[-1] < 2.5


def test_the_field_refuses_what_is_no_place_and_pickles():
    kernel = WhittleMaternKernel(MetricGraph(ROADS))
    for x in ([[6, 0.5]], [[0.5, 0.5]], [[0, 1.5]], [[0]]):
        with pytest.raises(InputError):
            evaluate(kernel, torch.tensor(x))
    x = places(3, 0)
    assert torch.equal(evaluate(kernel, x), evaluate(pickle.loads(pickle.dumps(kernel)), x))


def test_bym2_is_scaled_in_each_component_and_standard_on_islands():
    graph = Graph(nx.disjoint_union_all([nx.grid_2d_graph(3, 4), nx.path_graph(3), nx.empty_graph(2)]))
    spatial = np.eye(len(graph))
    for part in (slice(0, 12), slice(12, 15)):
        inverse = np.linalg.pinv(graph.laplacian().toarray()[part, part], hermitian=True, rcond=1e-9)
        spatial[part, part] = inverse / np.exp(np.log(inverse.diagonal()).mean())
    expected = 0.3 * np.eye(len(graph)) + 0.7 * spatial
    kernel = BYM2Kernel(graph, rho=0.7).double()
    x = graph.index()
    np.testing.assert_allclose(kernel(x).to_dense().detach(), expected, atol=1e-10)
    np.testing.assert_allclose(kernel(x, diag=True).detach(), expected.diagonal(), atol=1e-10)
    sparse, dense = (summaries(kind, kernel, x[[0, 3, 3, 7, 13, 15]], x) for kind in (MarkovGraphGP, ExactGraphGP))
    np.testing.assert_allclose(sparse, dense, atol=1e-8)
