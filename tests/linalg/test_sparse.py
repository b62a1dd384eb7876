import math

import networkx as nx
import numpy as np
import pytest
import qdldl
import scipy.linalg
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import reverse_cuthill_mckee

from gpgraph import GPGraphWarning, Graph, NumericalError, TooLargeError
from gpgraph.datasets import mesh_graph, road_graph
from gpgraph.linalg import fill
from gpgraph.linalg.eigen import Eigenbasis
from gpgraph.linalg.fill import predict_fill
from gpgraph.linalg.ordering import Elimination, minimum_degree, nested_dissection
from gpgraph.linalg.sparse import Pencil
from gpgraph.linalg.supernodal import schedule
from gpgraph.linalg.supernodal.factor import SupernodalAnalysis
from tests.reference import close, laplacian, random_graph

GRAPHS = {
    "road": lambda: road_graph(300)[0],
    "wide supernodes": lambda: random_graph(500, 0, extra=3.0),
    "tree": lambda: Graph(nx.balanced_tree(3, 4)),
    "clique": lambda: Graph(nx.complete_graph(150)),
    "hub": lambda: Graph(nx.wheel_graph(300)),
    "star": lambda: Graph(nx.star_graph(40)),
    "pieces": lambda: Graph(nx.disjoint_union_all([nx.path_graph(9), nx.empty_graph(3), nx.complete_graph(5)])),
    "no edges": lambda: Graph(np.zeros((3, 3))),
}


@pytest.mark.parametrize("library", ["qdldl", "supernodal", "cholmod"])
@pytest.mark.parametrize("name", GRAPHS)
def test_factor_against_dense(name, library):
    if library == "cholmod":
        pytest.importorskip("sksparse", reason="the cholmod extra is not installed")
    graph = GRAPHS[name]()
    n = len(graph)
    matrix = torch.tensor(laplacian(graph))
    pencil = Pencil(graph, False, 2, library)
    for weights in ([0.3, 1.0, 0.7], [2.0, 0.1, 0.2]):  # the second reuses the analysis
        a = torch.tensor(weights).double().requires_grad_()
        d = torch.rand(n).double().requires_grad_()
        dense = torch.diag(a[0] + d) + a[1] * matrix + a[2] * matrix @ matrix
        entries = pencil.entries(a).index_add(0, torch.from_numpy(pencil.pattern.diagonal), d)
        own = pencil.pattern.log_determinant(entries)
        expected = dense.logdet()
        close(own, expected)
        for pair in zip(torch.autograd.grad(own, (a, d)), torch.autograd.grad(expected, (a, d)), strict=True):
            close(*pair)
        factor = pencil.factor(a, d)
        inverse = dense.inverse()
        close(factor.solve(np.eye(n)), inverse)
        close(factor.variances, inverse.diagonal())
        root = factor.colour(np.eye(n))
        close(root @ root.T, inverse)


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("seed", range(4))
def test_supernodal_factor_in_any_order_on_any_number_of_threads(seed, threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    monkeypatch.setattr(schedule, "_LEAST_SHARED_WORK", 0)
    rng = np.random.default_rng(seed)
    pieces = [mesh_graph(250, seed)[0], road_graph(80, seed)[0], Graph(np.zeros((3, 3)))][: seed + 1]
    base = sp.block_diag([piece.laplacian() + sp.diags_array(rng.uniform(0.1, 1, len(piece))) for piece in pieces])
    matrix = sp.csr_array(base @ base)
    pattern = matrix.astype(bool)
    upper = sp.csc_array(sp.triu(matrix, format="csc")).sorted_indices()
    inverse = np.linalg.inv(matrix.toarray())
    for order in (nested_dissection(pattern), minimum_degree(pattern, 1e9, 1e12)[2], rng.permutation(len(inverse))):
        elimination = Elimination.of(pattern, order)
        dense = np.linalg.cholesky(matrix.toarray()[np.ix_(elimination.order, elimination.order)])
        close(elimination.counts, np.count_nonzero(dense, axis=0) - 1)
        analysis = SupernodalAnalysis(upper, elimination)
        factor = analysis.decompose(upper.data)
        close(np.log(factor.pivots).sum(), -np.linalg.slogdet(inverse)[1])
        close(factor.selected_inverse(), inverse[upper.tocoo().coords])
        solved = np.eye(len(inverse), 3)
        factor.solve(solved)
        close(solved, inverse[np.ix_(analysis.permutation, analysis.permutation[:3])])
        with pytest.raises(NumericalError):
            analysis.decompose(upper.data - 5.0 * (upper.indices == upper.tocoo().col))


def test_blas_gets_its_threads_back_when_the_last_user_leaves():
    def threads():
        return {pool["num_threads"] for pool in schedule.one_blas_thread._libraries.info()}

    with schedule.one_blas_thread._libraries.limit(limits=2):
        before = threads()
        with schedule.one_blas_thread:
            with schedule.one_blas_thread:
                pass
            assert threads() <= {1}
        assert threads() == before


def test_dissection_is_chosen_for_a_heavy_mesh_and_qdldl_for_roads(monkeypatch):
    monkeypatch.setattr(fill, "_DISSECTION_FLOPS_PER_ENTRY", 100)
    monkeypatch.setattr(fill, "_DISSECTION_FLOPS_PER_ROW", 0)
    mesh = mesh_graph(10_000)[0]
    found = predict_fill(mesh, 2)
    assert found.dissected and found.library == "supernodal"
    assert found.flops < fill.count_fill(fill.pattern_of(mesh, 2), math.inf).flops
    assert predict_fill(road_graph(4000)[0], 2).library == "qdldl"


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize(
    "make", [road_graph, mesh_graph, lambda n: [Graph(nx.barabasi_albert_graph(n // 4, 2, seed=0))]]
)
def test_predicted_fill_is_near_the_real_one(make, power):
    graph = make(4000)[0]
    matrix = sp.linalg.matrix_power(graph.laplacian() + sp.eye_array(len(graph)), power)
    real = qdldl.Solver(sp.csc_matrix(matrix)).factors()[0].nnz
    assert 0.8 < predict_fill(graph, power).entries / real < 1.6


def test_a_factor_that_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setenv("GPGRAPH_MEMORY_GB", "0.02")
    graph = Graph(nx.barabasi_albert_graph(6000, 3, seed=0))
    assert math.isinf(predict_fill(graph, 1).entries)
    with pytest.raises(TooLargeError, match="chebyshev"):
        Pencil.of(graph, False, 1)


def test_long_path_eigenvalues():
    close(
        Eigenbasis.of(Graph(nx.path_graph(20_000)), False, 6).values * 1e8,
        4e8 * np.sin(np.pi * np.arange(6) / 40_000) ** 2,
        1e-6,
    )


def smallest_eigenvalues(matrix, count):
    """By LAPACK's routine for band matrices, which is exact and far quicker than the dense one."""
    order = reverse_cuthill_mckee(sp.csr_matrix(matrix), symmetric_mode=True)
    matrix = matrix[np.ix_(order, order)]
    bands = [np.pad(matrix.diagonal(-k), (0, k)) for k in range(scipy.linalg.bandwidth(matrix)[0] + 1)]
    return scipy.linalg.eigvals_banded(np.array(bands), lower=True, select="i", select_range=(0, count - 1))


def _barbell():
    network = nx.disjoint_union(nx.grid_2d_graph(30, 35), nx.grid_2d_graph(31, 33))
    network.add_edge(0, 1500, weight=1e-6)
    return network


@pytest.mark.parametrize("normalized", [False, True])
@pytest.mark.parametrize(
    "make", [_barbell, lambda: nx.disjoint_union_all([nx.cycle_graph(700)] * 3 + [nx.path_graph(3), nx.empty_graph(2)])]
)
def test_sparse_eigensolver(make, normalized):
    graph = Graph(make())
    basis, matrix = Eigenbasis.of(graph, normalized, 18), laplacian(graph, normalized)
    close(basis.values, smallest_eigenvalues(matrix, 18))
    close(matrix @ basis.vectors.numpy(), basis.vectors * basis.values)
    close(basis.vectors.T @ basis.vectors, np.eye(18))


def test_eigensolver_without_a_factor(monkeypatch):
    graph = Graph(nx.barabasi_albert_graph(2100, 4, seed=0))
    monkeypatch.setenv("GPGRAPH_MEMORY_GB", "0.005")
    close(Eigenbasis.of(graph, True, 8).values, np.linalg.eigvalsh(laplacian(graph, True))[:8])


def test_fewer_eigenpairs_than_components_is_announced():
    with pytest.warns(GPGraphWarning, match="5 components"):
        Eigenbasis.of(GRAPHS["pieces"](), False, 2)
