import numpy as np
import pytest
import scipy.sparse as sp

from gpgraph import Graph, GraphGPRegressor, TooLargeError, metrics
from gpgraph.datasets import road_graph
from gpgraph.estimators.kernels import make_kernel
from gpgraph.inference import markov
from gpgraph.inference.planning import Planner
from gpgraph.kernels import GraphMaternKernel
from tests.reference import close, laplacian, readings


def with_hubs(n, links):
    """Each node links to `links` earlier ones, the earliest most often, which gives degrees like a social network's."""
    newer = np.repeat(np.arange(1, n), links)
    older = (newer * np.random.default_rng(0).random(len(newer)) ** 2).astype(int)
    return sp.csr_array((np.ones(len(newer)), (newer, older)), shape=(n, n)).sign()


@pytest.fixture(scope="module")
def graphs():
    return {
        "small": road_graph(300)[0],
        "road": road_graph(13_000)[0],
        "social": Graph(with_hubs(40_000, 6)),
    }


@pytest.mark.parametrize(
    ("graph", "kernel", "count", "solver"),
    [
        ("small", "matern", 100, "dense"),
        ("road", "matern", 5000, "sparse"),
        ("road", "diffusion", 500, "chebyshev"),
        ("road", "bandlimited", 500, "lowrank"),
        ("social", "matern", 500, "chebyshev"),
        ("social", "matern", 9000, "lowrank"),
    ],
)
def test_the_choice(graph, kernel, count, solver, graphs, monkeypatch):
    monkeypatch.setenv("GPGRAPH_MEMORY_GB", "4")
    chosen, notes = Planner(graphs[graph], make_kernel(kernel, graphs[graph]), count).prepare("auto", None)
    assert chosen == solver and bool(notes) == (solver != "dense")


@pytest.mark.parametrize(
    ("solver", "message"), [("auto", "No solver fits"), ("dense", "sparse or lowrank"), ("sparse", "fill in")]
)
def test_a_job_that_cannot_fit_is_refused(solver, message, graphs, monkeypatch):
    monkeypatch.setenv("GPGRAPH_MEMORY_GB", "0.1")
    with pytest.raises(TooLargeError, match=message):
        GraphGPRegressor(graphs["social"], solver=solver).fit(range(2000), np.arange(2000.0))


@pytest.fixture(scope="module")
def road_with_eigenpairs():
    graph = road_graph(1400)[0]
    return graph, *np.linalg.eigh(laplacian(graph))


@pytest.mark.parametrize("nu", [1, 2, 3])
def test_nu_is_chosen_by_likelihood(nu, road_with_eigenpairs):
    graph, values, vectors = road_with_eigenpairs
    spectrum = (2 * nu / 6.0**2 + values) ** -nu
    white = np.random.default_rng(nu).standard_normal(1400)
    signal = vectors @ (np.sqrt(spectrum / spectrum.mean()) * (vectors.T @ white))
    y = signal + np.random.default_rng(0).normal(0, 0.03, 1400)
    close(GraphGPRegressor(graph, solver="sparse").fit(range(1400), y).hyperparameters_["nu"], nu)
    given = GraphGPRegressor(graph, GraphMaternKernel(graph, nu=2), "sparse").fit(range(1400), y)
    close(given.hyperparameters_["nu"], 2)


def test_a_rehearsal_reaches_the_same_fit(monkeypatch):
    graph, rng = road_graph(30_000)[0], np.random.default_rng(0)
    signal = sp.linalg.spsolve(
        sp.csc_array(graph.laplacian() + 0.05 * sp.eye_array(30_000)), rng.standard_normal(30_000)
    )
    y, rows = signal + rng.normal(0, 0.5, 30_000), rng.permutation(30_000)[:9000]
    direct = GraphGPRegressor(graph).fit(rows, y[rows]).predict(return_std=True)
    monkeypatch.setattr(markov, "_REHEARSAL_NODES", 24_000)
    rehearsals, rehearse = [], markov._rehearsal
    monkeypatch.setattr(markov, "_rehearsal", lambda model: rehearsals.append(rehearse(model)) or rehearsals[-1])
    close(GraphGPRegressor(graph).fit(rows, y[rows]).predict(return_std=True), direct, 0.03)
    assert not rehearsals[0].covar_module.base_kernel.scale_components  # patches of one component are not islands
    assert 0.94 < metrics.coverage(*(np.delete(part, rows) for part in (y, *direct))) < 0.96


def test_lowrank_is_named(graph):
    model = GraphGPRegressor(graph, num_eigenpairs=6).fit(*readings(graph, 20)[:2])
    assert model.solver_ == "lowrank" and "6 smoothest" in model.approximations_[0]
    assert np.linalg.matrix_rank(model.predict(return_cov=True, latent=True)[1], 1e-8) == 6
