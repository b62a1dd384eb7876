"""San Jose traffic speeds: ten splits of 250 training and 75 test nodes."""

import numpy as np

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
    from benchmarks.peer import PeerGP, peer_job

    graph, speeds, parts = load()
    first = parts[0][0].to_numpy(), speeds[parts[0][0]].to_numpy()
    objective = Objective(gpgraph.GraphGPRegressor(graph).fit(*first).model_)
    steps = PeerGP(graph.adjacency, *first).step, lambda z=objective.start(): objective(z)  # noqa: B008
    table = {}
    for name, job, step in zip(("GeometricKernels + GPyTorch", "gpgraph"), (peer_job, own_job), steps, strict=True):
        job(graph.adjacency, *first)
        scores, seconds = [], []
        for train, test in parts:
            (mean, std), took = timed(job, graph.adjacency, train.to_numpy(), speeds[train].to_numpy())
            scores.append(gpgraph.metrics.scores(speeds[test], mean[test], std[test]))
            seconds.append(took)
        table[name] = mean_of(scores) | {"job, s": np.median(seconds), "step, ms": 1000 * median_time(step, 50)}
    peer, own = table.values()
    show(table | {"times faster": {key: peer[key] / own[key] for key in ("job, s", "step, ms")}})
