"""Large graphs. Signals are drawn from a Matérn model with nu = 2, plus noise."""

import os

import networkx as nx
import numpy as np
import qdldl
import scipy.sparse as sp
import torch

import gpgraph
from benchmarks.common import isolated, median_time, peak_gb, read, show, timed
from benchmarks.traffic import own_job
from gpgraph.datasets import mesh_graph, road_graph
from gpgraph.graphs import knn_graph
from gpgraph.kernels import GraphMaternKernel
from gpgraph.metrics import rmse, scores

SHIFT, NOISE = 0.04, 0.3  # a lengthscale of 10 edges


def simulate(maker, n, share=0.1):
    """The adjacency, observed rows, readings at all nodes, and the true posterior's precision."""
    graph, rng = maker(n)[0], np.random.default_rng(1)
    base = sp.csc_matrix(graph.laplacian() + SHIFT * sp.eye_array(n))
    signal = qdldl.Solver(base).solve(rng.standard_normal(n))
    rows = rng.permutation(n)[: int(share * n)]
    evidence = sp.diags_array(np.bincount(rows, minlength=n) / NOISE**2)
    return graph.adjacency, rows, signal / signal.std() + rng.normal(0, NOISE, n), signal.var() * base @ base + evidence


def _yardstick(precision, rows, y):
    """Seconds per qdldl refactorisation, and the RMSE that the true hyperparameters reach."""
    upper = sp.csc_matrix(sp.triu(precision))
    solver = qdldl.Solver(upper, upper=True)
    seconds = median_time(lambda: solver.update(upper, upper=True), 3)
    mean = solver.solve(np.bincount(rows, y[rows], len(y)) / NOISE**2)
    return seconds, rmse(np.delete(y, rows), np.delete(mean, rows))


def _warm_up():
    gpgraph.GraphGPRegressor(road_graph(100)[0], solver="sparse").fit(range(9), np.arange(9.0)).predict(return_std=True)


def _job(adjacency, rows, y, library=None, **options):
    os.environ["GPGRAPH_FACTORIZATION"] = library or ""
    _warm_up()

    def job():
        model = gpgraph.GraphGPRegressor(gpgraph.Graph(adjacency), **options).fit(rows, y[rows])
        return model, model.predict(return_std=True)

    (model, (mean, std)), seconds = timed(job)
    found = scores(*(np.delete(values, rows) for values in (y, mean, std)))
    facts = {"solver": model.solver_, "nu": f"{model.hyperparameters_['nu']:.2g}", "seconds": seconds, "GB": peak_gb()}
    return facts | {key: found[key] for key in ("rmse", "coverage")}


def _measured(maker, n, library):
    adjacency, rows, y, precision = simulate(maker, n)
    unit, best = _yardstick(precision, rows, y)
    row = isolated(_job, adjacency, rows, y, library)
    return row | {"in qdldl refactorisations": row["seconds"] / unit, "rmse / true model's": row["rmse"] / best}


def roads():
    show({n: _measured(road_graph, n, "qdldl") for n in (10**4, 10**5, 10**6)}, "Road nodes")


def meshes():
    show({name: _measured(mesh_graph, 10**5, name) for name in ("qdldl", "cholmod")}, "Mesh of 100,000 nodes")


def against_peer():
    from benchmarks.peer import peer_job

    adjacency, rows, y, _ = simulate(road_graph, 8000)
    _warm_up()
    table = {}
    for name, job in (("gpgraph", own_job), ("GeometricKernels + GPyTorch", peer_job)):
        (mean, std), seconds = timed(job, adjacency, rows, y[rows])
        table[name] = scores(*(np.delete(values, rows) for values in (y, mean, std))) | {"seconds": seconds}
    own, peer = table.values()
    show(table | {"times faster": {"seconds": peer["seconds"] / own["seconds"]}}, "8,000 road nodes")


def housing():
    nodes = read("california-housing/nodes.csv")
    graph, y = knn_graph(nodes[["latitude", "longitude"]], 10, "haversine"), np.log(nodes.median_house_value)
    train, test = nodes.node[nodes.test == 0], nodes.node[nodes.test == 1]
    _warm_up()
    model, seconds = timed(gpgraph.GraphGPRegressor(graph).fit, train, y[train])
    found = scores(y[test], *model.predict(test, return_std=True))
    show({f"gpgraph ({model.solver_}, nu = {model.hyperparameters_['nu']:.0f})": found | {"seconds": seconds}})


def _social_signal(n):
    graph = gpgraph.Graph(nx.barabasi_albert_graph(n, 3, seed=0))
    kernel = GraphMaternKernel(graph, nu=4, lengthscale=4.0, laplacian="normalized", method="chebyshev").double()
    with torch.no_grad():
        return graph.adjacency, kernel.sample(torch.arange(n), 1, torch.Generator().manual_seed(0))[:, 0].numpy()


def _classify(adjacency, rows, labels):
    model, fitting = timed(gpgraph.GraphGPClassifier(gpgraph.Graph(adjacency)).fit, rows, labels[rows])
    predicted, predicting = timed(model.predict)
    accuracy = np.delete(predicted == labels, rows).mean()
    return {"solver": model.solver_, "seconds": fitting + predicting, "GB": peak_gb(), "accuracy": accuracy}


def social():
    adjacency, signal = _social_signal(200_000)
    rng = np.random.default_rng(0)
    rows, y = rng.permutation(len(signal))[:500], signal + rng.normal(0, NOISE, len(signal))
    jobs = {"regression": (_job, y), "two classes": (_classify, signal > np.median(signal))}
    show({name: isolated(job, adjacency, rows, values) for name, (job, values) in jobs.items()}, "Barabási-Albert")


def _with_solver(solver, n, readings):
    adjacency, rows, y, _ = simulate(road_graph, n, readings / n)
    return {"nodes": n, "readings": readings} | _job(adjacency, rows, y, solver=solver)


def limits():
    cases = [("dense", 3000, 300), ("dense", 6000, 600), ("dense", 10_000, 1000)]
    cases += [(solver, 20_000, 500) for solver in ("sparse", "columns", "chebyshev", "lowrank")]
    cases += [(solver, 100_000, 500) for solver in ("sparse", "columns", "lowrank")]
    show({k + 1: isolated(_with_solver, *case) for k, case in enumerate(cases)}, "Road graph")
