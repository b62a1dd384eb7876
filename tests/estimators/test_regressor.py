import copy
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from gpytorch.kernels import RBFKernel
from gpytorch.priors import LogNormalPrior, UniformPrior
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score

import gpgraph
from gpgraph import GPGraphWarning, Graph, GraphGPRegressor, InputError, metrics
from gpgraph.datasets import road_graph
from gpgraph.estimators.kernels import KERNELS
from gpgraph.kernels import GraphMaternKernel
from tests.reference import close, draw, krige, log_likelihood, matern, moments_match, random_graph, readings, slopes


def fitted_prior(model):
    found = model.hyperparameters_
    correlations = matern(model.graph_, round(found["nu"], 12), found["lengthscale"])
    return found["signal_std"] ** 2 * correlations, found["noise_std"] ** 2


@pytest.mark.parametrize("solver", ["dense", "sparse", "columns", "chebyshev"])
def test_predictions_in_the_users_units(solver, graph):
    (rows, y, _), rng = readings(graph, 22), np.random.default_rng(0)
    X = pd.DataFrame({"node": range(30), "height": rng.normal(500, 80, 30), "kind": rng.choice(["a", "b"], 30)})
    y, known = 100 + 7 * y + 0.1 * X.height[rows].to_numpy(), rng.uniform(0, 2, 22)
    model = GraphGPRegressor(graph, solver=solver).fit(X.iloc[rows], y, noise_std=known)
    (prior, noise), basis = fitted_prior(model), np.column_stack([np.ones(30), X.height, X.kind == "b"])
    mean, covariance = krige(prior, rows, y, noise + known**2, basis)
    new = covariance + np.eye(30) * (noise + np.median(known**2))
    assert model.solver_ == solver
    close(model.predict(X), mean, 1e-5)
    close(model.predict(X[["kind", "node", "height"]], return_std=True), [mean, np.diag(new) ** 0.5], 1e-4)
    close(model.predict(X, return_cov=True, latent=True)[1], covariance, 1e-3)
    close(model.predict(X, return_std=True, noise_std=3.0)[1] ** 2, np.diag(covariance) + noise + 9, 1e-4)
    close(model.predict_table(X).upper, mean + 1.959964 * np.diag(new) ** 0.5, 1e-5)
    moments_match(model.sample(X, 3000), mean, new)
    own = np.linalg.inv(prior[np.ix_(rows, rows)] + np.diag(noise + known**2))
    spread = np.linalg.inv(basis[rows].T @ own @ basis[rows])
    close(model.coefficients_.T, [(spread @ basis[rows].T @ own @ y)[1:], np.diag(spread)[1:] ** 0.5], 1e-4)


def test_the_fit_is_a_mode_of_the_posterior():
    graph = random_graph(80, 0)
    rows, y, _ = readings(graph, 60)
    found, y = GraphGPRegressor(graph).fit(rows, y / y.std()).hyperparameters_, y / y.std()
    centre, width = np.log([1.0, 1.5, 5 / np.median(graph.degrees) ** 0.5, 0.2]), np.array([1.5, 0.75, 1.5, 2.0])

    def log_posterior(z):
        scale, nu, lengthscale, noise = np.exp(z)
        return (
            log_likelihood(scale * matern(graph, nu, lengthscale), rows, y, noise, np.ones((80, 1)))
            - (((z - centre) / width) ** 2).sum() / 2
        )

    point = np.log([found["signal_std"] ** 2, found["nu"], found["lengthscale"], found["noise_std"] ** 2])
    assert np.abs(slopes(log_posterior, point)).max() < 0.15


ESTIMATORS = {
    "gp": GraphGPRegressor,
    "sparse": lambda g: GraphGPRegressor(g, solver="sparse"),
    "student-t": lambda g: GraphGPRegressor(g, likelihood="student-t"),
    "variogram": gpgraph.VariogramKriging,
    "walk variogram": lambda g: gpgraph.VariogramKriging(g, "random-walk"),
    "tikhonov": gpgraph.GraphSmoother,
    "consistency": lambda g: gpgraph.GraphSmoother(g, "consistency"),
    "ridge": gpgraph.KernelRidgeRegressor,
    "multi-kernel": gpgraph.MultiKernelRegressor,
    "semi-parametric": gpgraph.SemiParametricRegressor,
}


@pytest.fixture(scope="module", params=ESTIMATORS)
def fitted(request):
    """An estimator's maker, a problem, a copy of that problem's arrays from before the fit, and the fit."""
    make = ESTIMATORS[request.param]
    graph = random_graph(24, 1)
    rows, y, _ = readings(graph, 16, 1)
    before = copy.deepcopy((rows, y, graph.adjacency.toarray()))
    return make, graph, rows, y, before, make(graph).fit(rows, y)


@pytest.mark.parametrize(("weight", "unit"), [(1e6, -3e-7), (1e-6, 1e9)])
def test_labels_order_and_units_do_not_matter(fitted, weight, unit):
    make, graph, rows, y, _, model = fitted
    order = np.random.default_rng(0).permutation(24)
    labels = np.array([f"n{k}" for k in range(24)])
    other = Graph(weight * graph.adjacency[order][:, order], nodes=labels[order])
    mean, std = make(other).fit(labels[rows], unit * y).predict(labels, return_std=True)
    close([mean / unit, std / abs(unit)], model.predict(range(24), return_std=True), 1e-4)


def test_scikit_learns_rules(fitted):
    _, graph, rows, y, before, model = fitted
    expected = model.predict(return_std=True)
    twin = clone(model)
    with pytest.raises(NotFittedError):
        twin.predict(rows)
    close(twin.fit(rows, y).predict(return_std=True), expected, 1e-12)
    close(pickle.loads(pickle.dumps(model)).predict(return_std=True), expected)
    with pytest.raises(InputError, match="zebra"):
        model.fit(["zebra"], [1.0])
    close(model.predict(return_std=True), expected)
    assert np.isfinite(cross_val_score(model, rows, y, cv=[(range(10), range(10, 16))])).all()
    for was, now in zip(before, (rows, y, graph.adjacency.toarray()), strict=True):
        close(now, was, 0)


def test_grid_search_with_a_table_and_a_kernel_instance(graph):
    rows, y, _ = readings(graph, 28)
    kernel = GraphMaternKernel(graph)
    search = GridSearchCV(GraphGPRegressor(graph), {"kernel": [kernel, "inverse-cosine"]}, cv=3).fit(
        pd.DataFrame({"node": rows}), y
    )
    assert (
        search.best_params_["kernel"] is kernel
        and kernel.nu.item() == pytest.approx(1.5)
        and not list(kernel.named_priors())
    )


@pytest.mark.parametrize("name", KERNELS)
def test_every_named_kernel_beats_the_mean(name):
    graph = road_graph(120)[0]
    rows, y, signal = readings(graph, 80)
    assert metrics.rmse(signal, GraphGPRegressor(graph, name).fit(rows, y).predict()) < 0.75 * signal.std()


def test_a_product_kernel_sees_the_covariates(graph):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"node": rng.integers(30, size=200), "hour": rng.uniform(0, 6, 200)})
    y = readings(graph, 1)[2][X.node] * np.sin(2 * X.hour)
    model = GraphGPRegressor(graph, GraphMaternKernel(graph) * RBFKernel(active_dims=[1]))
    assert model.fit(X[:150], y[:150]).score(X[150:], y[150:]) > 0.7


@pytest.mark.parametrize("name", sorted(set(ESTIMATORS) - {"variogram", "walk variogram"}))
@pytest.mark.parametrize(
    ("rows", "y"),
    [([3], [5.0]), ([1, 2, 7, 9], [5.0] * 4), ([1, 1, 8], [4.0, 5.0, 6.0])],
    ids=["one", "constant", "twice"],
)
def test_tiny_problems(rows, y, name, graph):
    mean, std = ESTIMATORS[name](graph).fit(rows, y).predict([4], return_std=True)
    assert mean.shape == std.shape == (1,) and 2.5 < mean[0] < 7.5 and 0 < std[0] < np.inf


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_an_unlabelled_component_and_an_isolated_node_get_the_prior(solver):
    graph = Graph(nx.disjoint_union_all([nx.path_graph(30), nx.path_graph(30), nx.empty_graph(1)]))
    y = np.sin(np.arange(30) / 3)
    mean, std = GraphGPRegressor(graph, solver=solver).fit(range(30), y).predict(return_std=True)
    assert np.ptp(mean[30:]) < 1e-6 and std[30:].min() > 0.7 * y.std() > 5 * std[:30].max()


def test_weights_across_fifteen_orders_of_magnitude(graph):
    edges = graph.adjacency.tocoo()
    edges.data = 10 ** np.random.default_rng(0).uniform(-6, 9, edges.nnz)
    mean, std = GraphGPRegressor(Graph(edges)).fit(*readings(graph, 20)[:2]).predict(return_std=True)
    assert np.isfinite(mean).all() and (std > 0).all() and np.isfinite(std).all()


def test_leave_one_out_finds_a_wrong_reading():
    graph = road_graph(200)[0]
    rows, y, _ = readings(graph, 150)
    assert GraphGPRegressor(graph).fit(rows, y).outliers().empty
    y[11] += 6
    model = GraphGPRegressor(graph).fit(rows, y)
    prior, noise = fitted_prior(model)
    mean, covariance = krige(prior, np.delete(rows, 11), np.delete(y, 11), noise, np.ones((200, 1)))
    worst = model.outliers().iloc[0]
    close(
        [worst.node, worst["mean"], worst["std"] ** 2],
        [rows[11], mean[rows[11]], covariance[rows[11], rows[11]] + noise],
        1e-6,
    )


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize("likelihood", ["poisson", "negative-binomial"])
def test_intervals_cover_simulated_rates(likelihood, solver):
    graph, rng = road_graph(500)[0], np.random.default_rng(0)
    rate, exposure = np.exp(-4 + 0.8 * draw(matern(graph, 2, 5.0), 0)), rng.uniform(100, 900, 500)
    counts = rng.poisson(rate * exposure * (rng.gamma(5, 0.2, 500) if likelihood != "poisson" else 1))
    rows, rest = np.split(rng.permutation(500), [250])
    model = GraphGPRegressor(graph, solver=solver, likelihood=likelihood).fit(
        rows, counts[rows], exposure=exposure[rows]
    )
    rates, new = model.predict_table(latent=True), model.predict_table(rest, exposure=exposure[rest])
    assert 0.87 < np.mean((rates.lower <= rate) & (rate <= rates.upper)) < 0.997
    assert np.mean((new.lower <= counts[rest]) & (counts[rest] <= new.upper)) > 0.9
    close(model.sample(rest[:5], 20_000, exposure=exposure[rest[:5]]).mean(axis=0), new["mean"][:5], 0.05)
    if likelihood != "poisson":
        assert 0.05 < model.hyperparameters_["dispersion"] < 0.5
    with pytest.raises(InputError, match="exposure"):
        model.predict(rest)


def test_student_t_shrugs_off_outliers():
    graph = road_graph(300)[0]
    rows, y, signal = readings(graph, 200)
    y[:12] += 15
    robust, plain = (
        metrics.rmse(signal, GraphGPRegressor(graph, likelihood=name).fit(rows, y).predict())
        for name in ("student-t", "gaussian")
    )
    assert robust < 0.5 * plain and robust < 1.25 * metrics.rmse(
        signal, GraphGPRegressor(graph).fit(rows[12:], y[12:]).predict()
    )


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_suggest_is_the_greedy_batch(solver, graph):
    rows, y, _ = readings(graph, 8)
    model, chosen = GraphGPRegressor(graph, solver=solver).fit(rows, y), list(rows)
    prior, noise = fitted_prior(model)
    for _ in range(3):
        totals = {
            k: krige(prior, [*chosen, k], np.zeros(len(chosen) + 1), noise, np.ones((30, 1)))[1].trace()
            for k in set(range(30)) - set(chosen)
        }
        chosen.append(min(totals, key=totals.get))
    assert list(model.suggest(3)) == chosen[8:]
    assert set(model.suggest(2, candidates=[0, 1])) == {0, 1}


def test_thompson_sampling_looks_near_the_maximum():
    rows = np.arange(0, 60, 3)
    model = GraphGPRegressor(nx.path_graph(60)).fit(rows, np.exp(-(((rows - 40) / 8) ** 2)))
    chosen = model.suggest(4, "thompson")
    assert chosen.is_unique and not chosen.isin(rows).any() and np.abs(chosen - 40).max() < 6


@pytest.mark.parametrize(
    ("options", "X", "y", "message"),
    [
        ({}, [0, 1], [1.0, np.nan], "nan at node 1"),
        ({}, [0, 1], [1.0], "each of the 2"),
        ({}, [], [], "no rows"),
        ({}, pd.DataFrame({"id": [0]}), [1.0], "'node'"),
        ({}, pd.DataFrame({"node": range(4), "a": ["1", "2", "3", "x"]}), range(4), "'x' at node 3"),
        ({"kernel": "mattern"}, [0], [1.0], "matern"),
        ({"kernel": GraphMaternKernel(nx.path_graph(4))}, [0], [1.0], "other nodes"),
        ({"kernel": "diffusion", "solver": "sparse"}, [0], [1.0], "Matérn"),
        ({"likelihood": "poisson"}, [0, 1], [1, 2.5], "whole"),
        ({"likelihood": "poisson", "inference": "nuts"}, [0], [1], "Bayesian"),
        ({"solver": "dense", "num_eigenpairs": 3}, [0], [1.0], "lowrank"),
    ],
)
def test_bad_input(options, X, y, message, graph):
    with pytest.raises(InputError, match=message):
        GraphGPRegressor(graph, **options).fit(X, y)


def test_a_redundant_covariate_is_announced(graph):
    rows, y, _ = readings(graph, 20)
    X = pd.DataFrame({"node": rows, "a": rows, "b": 2 * rows + 1})
    with pytest.warns(GPGraphWarning, match="'b'"):
        model = GraphGPRegressor(graph).fit(X, y)
    close(model.predict(X), GraphGPRegressor(graph).fit(X[["node", "a"]], y).predict(X[["node", "a"]]))


@pytest.mark.parametrize("kind", [GraphGPRegressor, gpgraph.SemiParametricRegressor])
def test_readings_among_the_covariates_are_announced(kind, graph):
    rows, y, _ = readings(graph, 20)
    table = pd.DataFrame({"node": rows, "speed": y})
    with pytest.warns(GPGraphWarning, match="'speed' is the same as y"):
        kind(graph).fit(table, table.speed)


def test_progress_goes_to_standard_error(graph, capsys):
    GraphGPRegressor(graph, progress=True).fit(*readings(graph, 9)[:2])
    printed = capsys.readouterr()
    assert "Fitting" in printed.err and not printed.out


def test_the_sparse_solver_respects_what_is_said_of_nu(graph):
    rows, y = np.arange(30), draw(matern(graph, 3, 4.0), 0)
    for prior, nu in ((UniformPrior(0.5, 1.8), 1), (LogNormalPrior(np.log(2), 0.01), 2)):
        model = GraphGPRegressor(graph, GraphMaternKernel(graph, nu_prior=prior), "sparse").fit(rows, y)
        close(model.hyperparameters_["nu"], nu)
    model = GraphGPRegressor(graph, GraphMaternKernel(graph, 2.5), "sparse", optimize=False).fit(rows, y)
    close(model.hyperparameters_["nu"], 2.5)
    model = GraphGPRegressor(graph, GraphMaternKernel(graph, nu_prior=UniformPrior(1.2, 1.8)), "sparse").fit(rows, y)
    assert 1.2 < model.hyperparameters_["nu"] < 1.8


def test_masked_and_reordered_targets_are_not_taken_at_face_value(graph):
    with pytest.raises(InputError, match="node 1"):
        GraphGPRegressor(graph).fit([0, 1, 2], np.ma.masked_equal([3, -999, 4], -999))
    y = pd.Series([0.0, 1, 1, 0, 1], [3, 9, 4, 20, 7])
    for kind in (GraphGPRegressor, gpgraph.GraphGPClassifier):
        with pytest.raises(InputError, match="another order"):
            kind(graph).fit(y.index[::-1], y.rename_axis("node"))
        with pytest.warns(GPGraphWarning, match="another order"):
            kind(graph).fit(y.index[::-1], y)


def test_tiny_targets_that_are_not_normalised(graph):
    y, model = np.sin(np.arange(20)), GraphGPRegressor(graph, normalize_y=False)
    close(
        1e7 * np.array(model.fit(range(20), y / 1e7).predict(None, True)),
        model.fit(range(20), y).predict(None, True),
        1e-4,
    )


def test_counts_with_exposure_can_be_cross_validated(graph):
    exposure = np.linspace(10, 300, 30)[np.random.default_rng(0).permutation(30)]
    with config_context(enable_metadata_routing=True):
        model = GraphGPRegressor(graph, likelihood="poisson").set_fit_request(exposure=True)
        model.set_score_request(exposure=True)
        found = cross_val_score(model, np.arange(30), (2 * exposure).round(), params={"exposure": exposure}, cv=2)
    assert found.min() > 0.95


def test_candidates_need_not_be_among_the_nodes_whose_variance_counts():
    graph = Graph(nx.path_graph(40))
    model = GraphGPRegressor(graph, GraphMaternKernel(graph, 2, lengthscale=5.0), optimize=False).fit([0, 2], [0.0, 1])
    assert list(model.suggest(1, X=[1, 25, 26, 27], candidates=[1, 28, 39])) == [28]


def test_counts_on_a_node_with_no_neighbours_are_like_the_others():
    graph = nx.path_graph(120)
    graph.add_node(120)
    y = np.random.default_rng(0).poisson(5 * np.exp(np.sin(np.arange(120) / 15)))
    model = GraphGPRegressor(graph, likelihood="poisson").fit(range(120), y)
    row = model.predict_table([120]).iloc[0]
    assert y.mean() / 2 < row["mean"] < 2 * y.mean() and row.lower <= 1 and 12 <= row.upper < 60
    close(model.sample([120, 5], 4000).mean(axis=0), model.predict([120, 5]), 0.08)
    assert "no readings" in " ".join(model.approximations_)


@pytest.mark.parametrize("likelihood", ["poisson", "negative-binomial"])
@pytest.mark.parametrize("kinds", ["abbc", "cbba", (0, 1, 1, 1)])
def test_a_category_with_no_events_keeps_a_plausible_rate(likelihood, kinds):
    X = pd.DataFrame({"node": range(40), "kind": list(kinds) * 10})
    y = np.random.default_rng(0).poisson(6, 40) * (X.kind != kinds[0]).to_numpy()
    model = GraphGPRegressor(random_graph(40, 0), likelihood=likelihood).fit(X, y, exposure=2.0)
    rate = model.predict_table(X[:1], latent=True).iloc[0]
    close(rate["mean"] / (0.5 / 20), 1.0, 0.15)  # Jeffreys' posterior, Gamma(1/2, 20), whose 97.5% point is 0.126
    assert 0.08 < rate.upper < 0.25 and f"kind={kinds[0]}," in model.approximations_[-1]


@pytest.mark.parametrize("jitter", [0, 1e-14])
def test_student_t_does_not_collapse_onto_rounded_readings(jitter):
    rng, place = np.random.default_rng(2), np.arange(400)
    y = np.round(3 + (np.sin(place // 20 / 4) + np.cos(place % 20 / 4)) / 2 + rng.normal(0, 0.2, 400))
    y += jitter * (place % 3)
    graph, order = nx.convert_node_labels_to_integers(nx.grid_2d_graph(20, 20)), rng.permutation(400)
    model, test = GraphGPRegressor(graph, likelihood="student-t").fit(order[:300], y[order[:300]]), order[300:]
    table = model.predict_table(test)
    assert model.hyperparameters_["noise_std"] > 12**-0.5
    assert ((table.lower <= y[test]) & (y[test] <= table.upper)).mean() > 0.87


def test_a_search_over_a_kernels_own_arguments_is_refused(graph):
    with pytest.raises(InputError, match="whole kernels"):
        GraphGPRegressor(graph).set_params(kernel__nu=2)
