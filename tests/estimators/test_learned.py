"""Smoothers, multi-kernel and semi-parametric fits against direct minimisers; the variogram where neighbours differ."""

from functools import partial

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy
import torch
from sklearn.metrics import roc_auc_score

import gpgraph
from gpgraph import Graph, GraphSmoother, InputError, metrics
from gpgraph.datasets import mesh_graph
from gpgraph.kernels import CovarianceKernel, DiffusionKernel, GraphMaternKernel, NetworkAutocorrelationKernel
from tests.reference import close, draw, krige, matern, moments_match, random_graph, readings

N = 14
_PARTS = [random_graph(size, 0, 2.0, directed=True).weights for size in (7, 6)]
GRAPHS = {
    "undirected": random_graph(N, 0),
    "directed": random_graph(N, 1, 2.0, directed=True),
    "disconnected": Graph(scipy.sparse.block_diag([*_PARTS, [[0.0]]]), directed=True),
}
AMBIENT = np.cov(np.random.default_rng(0).standard_normal((N, 4)))


def penalty(similarity, mass=None):
    """The matrix of ½ Σ s_ij (z_i/√m_i - z_j/√m_j)²."""
    scale = np.eye(N) if mass is None else np.diag(np.where(mass > 0, mass, np.inf) ** -0.5)
    return (
        sum(similarity[i, j] * np.outer(scale[i] - scale[j], scale[i] - scale[j]) for i in range(N) for j in range(N))
        / 2
    )


def rows_to_one(matrix):
    return matrix / np.maximum(matrix.sum(axis=1, keepdims=True), 1e-300)


def flows(stationary, walk):
    return penalty(stationary[:, None] * walk + (stationary[:, None] * walk).T, stationary)


def objective_of(method, graph):
    """M, X, and whether λ applies to every node."""
    W = graph.weights.toarray()
    both, ones = W + W.T if graph.directed else W, np.ones(N)
    if method == "random-walk":
        walk = 0.9 * np.where(W.sum(axis=1, keepdims=True) > 0, rows_to_one(W), 1 / N) + 0.1 / N
        stationary = np.linalg.matrix_power(walk, 2000)[0]
        return flows(stationary, walk), stationary**0.5, True
    if method == "hub-authority":
        hub, authority = (flows(A.sum(axis=1) / A.sum(), rows_to_one(A) @ rows_to_one(A.T)) for A in (W, W.T))
        return 0.3 * hub + 0.7 * authority, ones, True
    if method == "consistency":
        return penalty(both, both.sum(axis=1)), both.sum(axis=1) ** 0.5, True
    plain = penalty(both)
    return (
        {
            "tikhonov": plain @ plain,
            "interpolated": plain,
            "manifold": AMBIENT + 0.3 * plain,
            "spectral": scipy.linalg.expm(plain / 4),
        }[method],
        ones,
        False,
    )


OPTIONS = {
    "tikhonov": {"power": 2},
    "interpolated": {"strength": None},
    "random-walk": {"teleport": 0.1},
    "consistency": {},
    "hub-authority": {"gamma": 0.3},
    "manifold": {"ambient": AMBIENT, "gamma": 0.3},
    "spectral": {"function": lambda values: np.exp(values / 4)},
}


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize("method", OPTIONS)
def test_kriging_equals_the_direct_minimiser(method, name):
    rows, y = np.array([0, 3, 5, 8, 9, 13]), np.random.default_rng(0).normal(3, 1, 6)
    M, X, everywhere = objective_of(method, GRAPHS[name])
    target = X * np.mean((y / np.where(X > 0, X, np.inf)[rows])[X[rows] > 0])
    target[rows] = y
    pull = np.diag((1e10 if method == "interpolated" else 0.7) * (everywhere | np.isin(range(N), rows)))
    model = GraphSmoother(GRAPHS[name], method, **({"strength": 0.7, "center": False} | OPTIONS[method])).fit(rows, y)
    close(model.predict(), np.linalg.solve(M + pull, pull @ target), 1e-7)
    with torch.no_grad():
        variance = model.model_.posterior().marginals(*model._fitted.inputs(model._fitted.points(None)))[1]
    expected = np.diag(np.linalg.inv(M + pull))
    close(variance / variance.sum(), expected / expected.sum(), 1e-6)


PENALISED = [gpgraph.KernelRidgeRegressor, partial(gpgraph.MultiKernelRegressor, cv=2), gpgraph.SemiParametricRegressor]
PENALISED += [partial(GraphSmoother, method=name) for name in ("tikhonov", "interpolated", "consistency", "spectral")]


@pytest.mark.parametrize("kind", PENALISED)
def test_error_bars_hold_at_observed_nodes_too_whatever_the_offset(kind):
    graph, rng = mesh_graph(150)[0], np.random.default_rng(1)
    rows, signal = np.tile(rng.permutation(150)[:70], 2), 1000 + draw(matern(graph, 2, 2.0), 0)
    model = kind(graph).fit(rows, signal[rows] + rng.normal(0, 0.4, 140))
    (mean, std), fresh = model.predict(return_std=True), signal + rng.normal(0, 0.4, (20, 150))
    inside = np.abs(fresh - mean) < 1.96 * std
    assert inside[:, rows].mean() > 0.88 and np.delete(inside, rows, axis=1).mean() > 0.88
    assert metrics.rmse(signal, mean) < 0.9 * signal.std() and len(model.outliers()) <= 1
    moments_match(model.sample(range(4), 3000), *model.predict(range(4), return_cov=True))


def test_a_smoother_on_a_component_with_no_readings():
    y = np.array([1.0, 2.0, 4.0, 5.0])
    mean, std = GraphSmoother(GRAPHS["disconnected"]).fit([0, 2, 4, 6], y).predict(return_std=True)
    close(mean[7:], np.full(7, 3.0))
    assert std[7:].min() >= y.std()
    with pytest.raises(InputError, match="gamma"):
        GraphSmoother(GRAPHS["directed"], gamma=0.5).fit([0], [1.0])


@pytest.fixture
def problem(graph):
    rows, y, _ = readings(graph, 12)
    return graph, rows, (y - y.mean()) / y.std(), [matern(graph, 2, 6.0), matern(graph, 1, 1.0), matern(graph, 3, 2.0)]


def test_kernel_ridge_is_the_gp_mean(problem):
    graph, rows, y, matrices = problem
    model = gpgraph.KernelRidgeRegressor(graph, CovarianceKernel(matrices[0]), mu=0.02, center=False).fit(
        rows, 3 * y + 1
    )
    close(model.predict(), krige(matrices[0], rows, 3 * y + 1, 0.02 * 12)[0])


def test_superposition_reaches_the_group_lasso_optimum(problem):
    graph, rows, y, matrices = problem
    roots = [np.linalg.cholesky(matrix[np.ix_(rows, rows)]) for matrix in matrices]

    def lasso(flat):
        parts = flat.reshape(3, 12)
        error, norms = y - np.hstack(roots) @ flat, np.sqrt((parts**2).sum(axis=1) + 1e-16)
        return error @ error / 12 + 0.1 * norms.sum(), -np.hstack(roots).T @ error / 6 + 0.1 * (
            parts / norms[:, None]
        ).ravel()

    best = scipy.optimize.minimize(lasso, np.full(36, 0.1), jac=True, method="BFGS", tol=1e-12).x.reshape(3, 12)
    model = gpgraph.MultiKernelRegressor(graph, list(map(CovarianceKernel, matrices)), mu=0.1).fit(rows, y)
    close(
        model.predict(),
        sum(K[:, rows] @ np.linalg.solve(root.T, part) for K, root, part in zip(matrices, roots, best, strict=True)),
        1e-5,
    )
    close(model.weights_, np.linalg.norm(best, axis=1), 1e-4)
    assert (model.weights_ == 0).any()


def test_combination_reaches_the_joint_optimum(problem):
    graph, rows, y, matrices = problem

    roots = [np.linalg.cholesky(matrix[np.ix_(rows, rows)]) for matrix in matrices]

    def joint(flat):
        """In the weights' roots s and in b, with f = Σ s_m R_m b_m, so that |f|² is Σ |b_m|²."""
        fitted = sum(s * root @ b for s, root, b in zip(flat[:3], roots, flat[3:].reshape(3, 12), strict=True))
        return np.mean((y - fitted) ** 2) + 0.05 * flat[3:] @ flat[3:] + 0.01 * (flat[:3] ** 4).sum()

    theta = scipy.optimize.minimize(joint, np.full(39, 0.5), method="BFGS", jac="3-point", tol=1e-11).x[:3] ** 2
    model = gpgraph.MultiKernelRegressor(graph, list(map(CovarianceKernel, matrices)), "combination", mu=0.05).fit(
        rows, y
    )
    close(model.weights_, theta, 1e-4)
    close(model.predict(), krige(np.tensordot(theta, matrices, 1), rows, y, 0.05 * 12)[0], 1e-4)


@pytest.mark.parametrize("method", ["superposition", "combination"])
def test_the_true_kernel_is_picked_out(method):
    graphs = [mesh_graph(150, seed)[0] for seed in range(4)]
    y = draw(matern(graphs[2], 3, 3.0), 0) + np.random.default_rng(0).normal(0, 0.1, 150)
    model = gpgraph.MultiKernelRegressor(
        graphs[0], [GraphMaternKernel(each, 3, lengthscale=3.0) for each in graphs], method, cv=2
    )
    weights = model.fit(range(110), y[:110]).weights_
    assert weights[2] > 2 * np.delete(weights, 2).max()
    assert metrics.coverage(y[110:], *model.predict(range(110, 150), return_std=True)) >= 0.85


@pytest.mark.parametrize("loss", ["squared", "epsilon-insensitive"])
def test_semi_parametric_optimum(loss, problem):
    graph, rows, y, (K, *_) = problem
    X, own = pd.DataFrame({"node": range(30), "b": np.cos(range(30))}), K[np.ix_(rows, rows)]
    design = np.column_stack([K[:, rows], np.ones(30), X.b])

    def errors(flat):
        return y - design[rows] @ flat[:14]

    def cost(flat):
        return np.mean(errors(flat) ** 2 if loss == "squared" else flat[14:]) + 0.03 * flat[:12] @ own @ flat[:12]

    slack = {
        "type": "ineq",
        "fun": lambda flat: np.concatenate([flat[14:], flat[14:] + 0.1 - errors(flat), flat[14:] + 0.1 + errors(flat)]),
    }
    best = scipy.optimize.minimize(
        cost, np.zeros(26), method="SLSQP", constraints=slack, tol=1e-15, options={"maxiter": 2000}
    ).x
    model = gpgraph.SemiParametricRegressor(graph, loss, kernel=CovarianceKernel(K), mu=0.03, epsilon=0.1).fit(
        X.iloc[rows], y
    )
    close(model.predict(X), design @ best[:14], 1e-4)
    close(model.coefficients_.estimate, best[13:14], 1e-4)


@pytest.mark.parametrize("size", [12, -999])
def test_the_insensitive_loss_resists_outliers(size):
    graph = mesh_graph(150)[0]
    rows, y, signal = readings(graph, 110)
    y[:8] += size
    squared, robust = (
        gpgraph.SemiParametricRegressor(graph, loss, cv=3).fit(rows, y).predict()
        for loss in ("squared", "epsilon-insensitive")
    )
    assert metrics.rmse(signal, robust) < 0.5 * min(metrics.rmse(signal, squared), 1.2)


def test_learned_covariances_work_where_neighbours_are_unlike():
    graph = Graph(nx.stochastic_block_model([80, 80], [[0.003, 0.06], [0.06, 0.003]], seed=0))
    y, (train, test) = np.repeat([1.0, -1.0], 80), np.split(np.random.default_rng(0).permutation(160), [90])
    models = gpgraph.VariogramKriging(graph), gpgraph.GraphGPRegressor(graph, NetworkAutocorrelationKernel(graph))
    for model in models:
        mean, std = model.fit(train, y[train]).predict(test, return_std=True)
        assert roc_auc_score(y[test], mean) > 0.9 and metrics.coverage(y[test], mean, std) > 0.85
    assert models[0].variogram_.smoothed.diff().iloc[-1] < 0 and models[1].hyperparameters_["alpha"] < -0.5
    fixed = gpgraph.KernelRidgeRegressor(graph, DiffusionKernel(graph, lengthscale=0.5)).fit(train, y[train])
    assert roc_auc_score(y[test], fixed.predict(test)) < 0.5


@pytest.mark.parametrize("similarity", ["weights", "random-walk"])
def test_the_variogram_does_not_depend_on_where_zero_lies(similarity, graph):
    y, model = np.sin(np.arange(20)), gpgraph.VariogramKriging(graph, similarity)
    close(model.fit(range(20), y + 288).predict() - 288, model.fit(range(20), y).predict(), 1e-6)
