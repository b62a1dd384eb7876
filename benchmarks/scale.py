"""Large graphs. Unless a part says otherwise, signals are drawn from a Matérn model with nu = 2, plus noise.

Times run from the adjacency matrix to every node's mean and standard deviation. They leave out imports, and
the compiling that happens once after installing.
"""

import networkx as nx
import numpy as np
import qdldl
import scipy.sparse as sp
import threadpoolctl
import torch

import gpgraph
from benchmarks.common import isolated, median_time, peak_gb, read, show, timed
from benchmarks.simulation import NOISE, matern_readings
from benchmarks.traffic import own_job
from gpgraph.datasets import mesh_graph, road_graph
from gpgraph.estimators.kernels import scaled
from gpgraph.graphs import knn_graph
from gpgraph.kernels import GraphMaternKernel
from gpgraph.linalg.fill import has_cholmod
from gpgraph.linalg.sparse import Pencil
from gpgraph.metrics import rmse, scores
from gpgraph.models import ExactGraphGP, MarkovGraphGP

FRACTIONS = (0.6, 1.5, 2.3)


def _yardstick(precision, rows, y):
    """Seconds per qdldl refactorisation, and the RMSE that the true hyperparameters reach."""
    upper = sp.csc_matrix(sp.triu(precision))
    solver = qdldl.Solver(upper, upper=True)
    seconds = median_time(lambda: solver.update(upper, upper=True), 3)
    mean = solver.solve(np.bincount(rows, y[rows], len(y)) / NOISE**2)
    return seconds, rmse(np.delete(y, rows), np.delete(mean, rows))


def _warm_up():
    """Compile or load the loops of both kinds of factor."""
    for graph in (road_graph(100)[0], mesh_graph(6000)[0]):
        kernel = GraphMaternKernel(graph, nu=3)
        gpgraph.GraphGPRegressor(graph, kernel, "sparse", optimize=False).fit(range(9), np.arange(9.0)).predict_table()


def _job(adjacency, rows, y, matern=None, **options):
    """`matern` holds the arguments of a `GraphMaternKernel`, if the default kernel is not wanted."""
    _warm_up()

    def job():
        graph = gpgraph.Graph(adjacency)
        kernel = "matern" if matern is None else GraphMaternKernel(graph, **matern)
        model = gpgraph.GraphGPRegressor(graph, kernel, **options).fit(rows, y[rows])
        return model, model.predict(return_std=True)

    (model, (mean, std)), seconds = timed(job)
    found = scores(*(np.delete(values, rows) for values in (y, mean, std)))
    facts = {"solver": model.solver_, "nu": f"{model.hyperparameters_['nu']:.3g}", "seconds": seconds, "GB": peak_gb()}
    return facts | {key: found[key] for key in ("rmse", "coverage")}


def _measured(maker, n):
    adjacency, rows, y, precision = matern_readings(maker, n)
    unit, best = _yardstick(precision, rows, y)
    row = isolated(_job, adjacency, rows, y)
    return row | {"in qdldl refactorisations": row["seconds"] / unit, "rmse / true model's": row["rmse"] / best}


def roads(sizes=(10**4, 10**5, 10**6)):
    show({n: _measured(road_graph, n) for n in sizes}, "Road nodes")


def meshes(n=10**5):
    show({n: _measured(mesh_graph, n)}, "Mesh nodes")


def million_mesh(n=10**6):
    """With no yardstick, as one qdldl factorisation of this size takes longer than the whole job."""
    show({n: isolated(_job, *matern_readings(mesh_graph, n)[:3])}, "Mesh nodes")


def mesh_factor(n=10**5):
    """The numeric factorisation alone, of the same matrix. CHOLMOD's row names the BLAS that it is linked to."""
    _warm_up()
    adjacency, _, _, precision = matern_readings(mesh_graph, n)
    pattern = Pencil(gpgraph.Graph(adjacency), False, 2, "supernodal").pattern
    local = sp.csr_array(precision)[pattern.order][:, pattern.order]  # both get the order that is kind to the cache
    entries = pattern.entries_of(local)
    analysis = pattern._analysis
    table = {"gpgraph, supernodal": {"seconds": median_time(lambda: analysis.decompose(entries))}}
    if has_cholmod():
        from sksparse import cholmod

        lower = sp.csc_matrix(sp.tril(local))
        factor = cholmod.analyze(lower, mode="supernodal", ordering_method="metis")
        # The wheels of NumPy and SciPy bring their own OpenBLAS, which CHOLMOD does not use.
        tuned = any(pool["prefix"] in ("libopenblas", "libblas") for pool in threadpoolctl.threadpool_info())
        name = "CHOLMOD, METIS, " + ("OpenBLAS" if tuned else "reference BLAS (not a fair peer: install OpenBLAS)")
        table[name] = {"seconds": median_time(lambda: factor.cholesky_inplace(lower))}
        table["gpgraph / CHOLMOD"] = {"seconds": table["gpgraph, supernodal"]["seconds"] / table[name]["seconds"]}
    show(table, f"Mesh of {n:,} nodes")


def fractional_accuracy(n=2000):
    """The largest differences from the dense solver at the same hyperparameters, in its standard deviations."""
    table = {}
    for maker in (road_graph, mesh_graph):
        adjacency, rows, y, _ = matern_readings(maker, n)
        graph = gpgraph.Graph(adjacency)
        noise = torch.full((len(rows),), NOISE**2)
        for nu in FRACTIONS:
            found = []
            for kind in (ExactGraphGP, MarkovGraphGP):
                kernel = GraphMaternKernel(graph, nu, normalize=False, lengthscale=10.0).double()
                amplitude = 1 / kernel(graph.index(), diag=True).mean().item()
                model = kind(graph.index(rows), y[rows], scaled(kernel, amplitude), known_noise=noise)
                found.append(model(graph.index()))
            dense, sparse = found
            table[f"{maker.__name__}, nu = {nu}"] = {
                "means": ((sparse.mean - dense.mean) / dense.stddev).abs().max().item(),
                "standard deviations": (sparse.stddev / dense.stddev - 1).abs().max().item(),
            }
    show(table, f"{n:,} nodes")


def fractional_speed(n=10**5):
    adjacency, rows, y, _ = matern_readings(road_graph, n)
    cases = {f"nu fixed at {nu}": {"nu": nu, "learn_nu": False} for nu in FRACTIONS} | {"nu from 1.5": {"nu": 1.5}}
    show({name: isolated(_job, adjacency, rows, y, matern) for name, matern in cases.items()}, f"{n:,} road nodes")


def against_peer(n=8000):
    """On a signal from neither model: waves and a step, as functions of position in the plane."""
    from benchmarks.peer import converged_peer_job, peer_job

    graph, points = road_graph(n)
    rng = np.random.default_rng(1)
    east, north = points.T
    signal = np.sin(14 * east + 3 * np.sin(9 * north)) + np.cos(25 * east * north) + (east + north > 1.2)
    y = signal / signal.std() + rng.normal(0, NOISE, n)
    rows = rng.permutation(n)[: n // 10]
    _warm_up()
    jobs = {
        "gpgraph": own_job,
        "GeometricKernels + GPyTorch, to convergence": converged_peer_job,
        "GeometricKernels + GPyTorch, 200 Adam steps": peer_job,
    }
    table = {}
    for name, job in jobs.items():
        (mean, std), seconds = timed(job, graph.adjacency, rows, y[rows])
        table[name] = scores(*(np.delete(values, rows) for values in (y, mean, std))) | {"seconds": seconds}
        table[name]["times gpgraph's"] = seconds / table["gpgraph"]["seconds"]
    show(table, f"{n:,} road nodes")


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
    adjacency, rows, y, _ = matern_readings(road_graph, n, readings / n)
    return {"nodes": n, "readings": readings} | _job(adjacency, rows, y, solver=solver)


def limits():
    cases = [("dense", 3000, 300), ("dense", 6000, 600), ("dense", 10_000, 1000)]
    cases += [(solver, 20_000, 500) for solver in ("sparse", "columns", "chebyshev", "lowrank")]
    cases += [(solver, 100_000, 500) for solver in ("sparse", "columns", "lowrank")]
    show({k + 1: isolated(_with_solver, *case) for k, case in enumerate(cases)}, "Road graph")
