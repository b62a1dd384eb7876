"""Brittany temperatures (learn on 248 hours, then filter), and the cost of a step."""

import numpy as np
import pandas as pd
import psutil
import torch

import gpgraph
from benchmarks.common import median_time, read, show, timed
from gpgraph.datasets import mesh_graph
from gpgraph.metrics import rmse, scores

HOURS = 248


def load():
    tables = (
        read(f"brittany-temperature/{name}.csv", index_col="time", parse_dates=True)
        for name in ("celsius-sampled", "celsius")
    )
    return gpgraph.Graph(read("brittany-temperature/edges.csv")), *tables


def per_hour(graph, seen):
    rows = [
        gpgraph.GraphGPRegressor(graph).fit(row.dropna().index, row.dropna()).predict(seen.columns, return_std=True)
        for _, row in seen.iterrows()
    ]
    return np.array(rows).transpose(1, 0, 2)


def brittany():
    graph, seen, truth = load()
    hidden = truth.where(seen.isna())[HOURS:]
    table = {
        "last value": {"rmse": rmse(hidden, seen.ffill()[HOURS:])},
        "a GP per hour": scores(hidden, *per_hour(graph, seen[HOURS:])),
    }
    filters = {
        kind.__name__: kind(graph)
        for kind in (gpgraph.KernelKalmanFilter, gpgraph.KrigedKalmanFilter, gpgraph.MultiKernelKalmanFilter)
    }
    filters["KrigedKalmanFilter, no levels"] = gpgraph.KrigedKalmanFilter(graph, levels=False)
    filters["KrigedKalmanFilter, no gains"] = gpgraph.KrigedKalmanFilter(graph, gains=False)
    for name, model in filters.items():
        seconds = timed(model.fit, seen[:HOURS])[1]
        frames = (frame[seen.columns] for frame in model.filter(seen[HOURS:], return_std=True))
        table[name] = scores(hidden, *frames) | {"seconds to learn": seconds}
    show(table)


def simulate(nodes, steps, share=0.3):
    graph, rng = mesh_graph(nodes)[0], np.random.default_rng(0)
    root = np.linalg.inv(graph.laplacian().toarray() + 0.3 * np.eye(nodes))
    Y = rng.standard_normal((steps, nodes)) @ root
    for t in range(1, steps):
        Y[t] += 0.9 * Y[t - 1]
    Y += 0.1 * rng.standard_normal(Y.shape) + rng.standard_normal(nodes) @ root
    return graph, pd.DataFrame(Y).where(rng.random(Y.shape) < share)


def step_speed():
    from filterpy import kalman

    graph, Y = simulate(500, 3)
    row, table = Y.iloc[2].dropna().rename(None), {}
    for levels in (False, True):
        model = gpgraph.KrigedKalmanFilter(graph, levels=levels, optimize=False, normalize_y=False).fit(Y[:2])
        with torch.no_grad():
            dynamics = model.model_.dynamics(graph)
        size, rows = len(dynamics.first), torch.tensor(row.index)
        peer = kalman.KalmanFilter(size, len(row))
        peer.F, peer.Q, peer.H = (
            np.diag(dynamics.transition),
            dynamics.innovation.numpy(),
            dynamics.read(torch.eye(size).double(), rows).numpy(),
        )
        peer.R = dynamics.instant[rows][:, rows].numpy() + dynamics.noise.item() * np.eye(len(row))
        own = median_time(lambda model=model: model.update(row), 50)
        theirs = median_time(lambda peer=peer: (peer.predict(), peer.update(row.to_numpy())), 50)
        table[f"levels={levels}"] = {
            "state": size,
            "filterpy, ms": 1000 * theirs,
            "gpgraph, ms": 1000 * own,
            "times faster": theirs / own,
        }
    show(table, "500 nodes, 30% observed")


def long_run():
    graph, Y = simulate(40, 100_200)
    model, table = gpgraph.KrigedKalmanFilter(graph).fit(Y[:200]), {}
    for start in range(200, len(Y), 10_000):
        seconds = timed(model.filter, Y[start : start + 10_000])[1]
        smallest = torch.linalg.eigvalsh(model._fit.state.covariance)[0].item()
        table[start + 9800] = {
            "ms per step": seconds / 10,
            "resident GB": psutil.Process().memory_info().rss / 1e9,
            "smallest eigenvalue": smallest,
        }
    show({steps: table[steps] for steps in (10_000, 50_000, 100_000)}, "Steps, 40 nodes")
