"""San Jose traffic speeds: ten splits of 250 training and 75 test nodes."""

from functools import partial

import pandas as pd

import gpgraph
from benchmarks.common import mean_of, median_time, read, show, splits, timed
from gpgraph.inference.objective import Objective


def load():
    speeds = read("san-jose-traffic/nodes.csv", index_col="node").speed_mph.dropna()
    return gpgraph.Graph(read("san-jose-traffic/edges.csv")), speeds, list(splits("san-jose-traffic", speeds))


def held_out(**options):
    graph, speeds, parts = load()
    rows = []
    for train, test in parts:
        model = gpgraph.GraphGPRegressor(graph, **options).fit(train, speeds[train])
        rows.append(gpgraph.metrics.scores(speeds[test], *model.predict(test, return_std=True)))
    return mean_of(rows)


def own_job(adjacency, rows, y):
    """From the adjacency matrix to every node's mean and standard deviation, eigendecomposition included."""
    return gpgraph.GraphGPRegressor(gpgraph.Graph(adjacency)).fit(rows, y).predict(return_std=True)


def accuracy():
    _, speeds, parts = load()
    plain = [gpgraph.metrics.scores(speeds[test], speeds[train].mean(), speeds[train].std()) for train, test in parts]
    show({"training mean": mean_of(plain), "gpgraph": held_out(), "gpgraph, sparse solver": held_out(solver="sparse")})


def speed():
    from benchmarks.peer import PeerGP, converged_peer_job, peer_job

    graph, speeds, parts = load()
    first = parts[0][0].to_numpy(), speeds[parts[0][0]].to_numpy()
    objective = Objective(gpgraph.GraphGPRegressor(graph).fit(*first).model_)
    jobs = {
        "GeometricKernels + GPyTorch, 200 Adam steps": peer_job,
        "GeometricKernels + GPyTorch, L-BFGS to convergence": converged_peer_job,
        "gpgraph": own_job,
    }
    peer_step = PeerGP(graph.adjacency, *first).step
    steps = [peer_step, peer_step, partial(objective, objective.start())]
    scores = {name: [] for name in jobs}
    times = {name: [] for name in jobs}
    for job in jobs.values():
        job(graph.adjacency, *first)
    for train, test in parts:  # in turns, so that a change in the machine's speed falls on all
        for (name, job), step in zip(jobs.items(), steps, strict=True):
            (mean, std), took = timed(job, graph.adjacency, train.to_numpy(), speeds[train].to_numpy())
            scores[name].append(gpgraph.metrics.scores(speeds[test], mean[test], std[test]))
            times[name].append({"job, s": took, "step, ms": 1000 * median_time(step, 10)})
    table = {name: mean_of(scores[name]) | pd.DataFrame(times[name]).median().to_dict() for name in jobs}
    own = table["gpgraph"]["job, s"]
    show({name: row | {"job, over gpgraph's": row["job, s"] / own} for name, row in table.items()})
