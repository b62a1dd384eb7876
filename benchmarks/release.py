"""The same jobs in this checkout and in another, whose folder `GPGRAPH_BASELINE` names.

Each job runs in a fresh process, after a tiny one that compiles or loads what it needs. Jobs use released calls only.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import gpgraph
from benchmarks import streams, traffic
from benchmarks.common import median_time, peak_gb, read, show, timed
from benchmarks.simulation import matern_readings
from gpgraph.datasets import mesh_graph, road_graph
from gpgraph.metrics import rmse

HERE = Path(__file__).resolve().parents[1]
_PROGRAM = """
import json, sys
sys.path.insert(0, sys.argv[1])
import gpgraph
sys.path[0] = sys.argv[2]
from benchmarks import release
print(json.dumps(getattr(release, sys.argv[3])(*json.loads(sys.argv[4]))))
"""


def _in_checkout(checkout, job, arguments):
    command = [sys.executable, "-c", _PROGRAM, str(checkout), str(HERE), job.__name__, json.dumps(arguments)]
    return json.loads(subprocess.check_output(command).splitlines()[-1])


def _compare(job, cases):
    """For each case, a row for the baseline and one for this checkout. A job's first figure is its cost."""
    if "GPGRAPH_BASELINE" not in os.environ:
        print("Set GPGRAPH_BASELINE to the folder of another checkout to compare with it.\n")
        return
    table = {}
    for name, arguments in cases.items():
        before = _in_checkout(Path(os.environ["GPGRAPH_BASELINE"]).resolve(), job, arguments)
        now = _in_checkout(HERE, job, arguments)
        cost = next(iter(now))
        table[f"{name}, baseline"] = before
        table[f"{name}, now"] = now | {"times faster": before[cost] / now[cost]}
    show(table, "Job")


def filter_job(kind, readings):
    """Learn and smooth, and score the smoother on a tenth of the readings, which are hidden."""
    small_graph, small_table = streams.simulate(10, 10)
    getattr(gpgraph, kind)(small_graph, progress=False).fit(small_table)
    if readings == "beijing":
        graph = gpgraph.Graph(read("beijing-pm25/edges.csv"))
        truth = read("beijing-pm25/readings.csv.gz", index_col=0, parse_dates=True).rename(columns=int)[graph.nodes]
    else:
        graph, truth = streams.simulate(400, 100)
    rng = np.random.default_rng(1)
    if readings == "unequal":
        truth *= rng.lognormal(0, 0.5, len(graph))
    seen = truth.where(rng.random(truth.shape) > 0.1)
    model, learning = timed(getattr(gpgraph, kind)(graph, progress=False).fit, seen)
    mean, smoothing = timed(model.smooth, seen)
    return {"fit, s": learning, "smooth, s": smoothing, "GB": peak_gb(), "rmse": rmse(truth.where(seen.isna()), mean)}


FILTER_CASES = {
    "kriged, 400 by 100": ("KrigedKalmanFilter", "equal"),
    "kriged, unequal scales": ("KrigedKalmanFilter", "unequal"),
    "kernel": ("KernelKalmanFilter", "equal"),
    "multi-kernel": ("MultiKernelKalmanFilter", "equal"),
    "kriged, Beijing's 36 by 8,759": ("KrigedKalmanFilter", "beijing"),
}


def filters():
    _compare(filter_job, FILTER_CASES)


def nuts_job():
    """On San Jose's first split, over three seeds."""
    graph, speeds, parts = traffic.load()
    train = parts[0][0]
    gpgraph.GraphGPRegressor(graph).fit(train, speeds[train])
    effective = 0.0
    seconds = 0.0
    for seed in range(3):
        model = gpgraph.GraphGPRegressor(graph, inference="nuts", random_state=seed)
        seconds += timed(model.fit, train, speeds[train])[1]
        effective += model.diagnostics_["effective_samples"]
    return {"seconds per effective draw": seconds / effective, "effective draws": effective / 3, "seconds": seconds / 3}


def nuts():
    _compare(nuts_job, {"San Jose": ()})


def _fit_and_predict(adjacency, rows, y, solver="auto"):
    return gpgraph.GraphGPRegressor(gpgraph.Graph(adjacency), solver=solver).fit(rows, y[rows]).predict(return_std=True)


def roads_job(n):
    adjacency, rows, y, _ = matern_readings(road_graph, n)
    return {"seconds": median_time(lambda: _fit_and_predict(adjacency, rows, y))}


def roads():
    _compare(roads_job, {"100,000 road nodes": (10**5,)})


def dense_job(n, share):
    _fit_and_predict(*matern_readings(mesh_graph, 100)[:3], "dense")
    adjacency, rows, y, _ = matern_readings(mesh_graph, n, share)
    (mean, _), seconds = timed(_fit_and_predict, adjacency, rows, y, "dense")
    return {"seconds": seconds, "GB": peak_gb(), "rmse": rmse(np.delete(y, rows), np.delete(mean, rows))}


def dense():
    _compare(dense_job, {"5,200 mesh nodes, 80% read": (5200, 0.8)})
