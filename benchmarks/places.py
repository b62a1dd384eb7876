"""Disease maps against Stan's published posteriors and PyMC, San Jose's roads, and a city's streets."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import gpgraph
from benchmarks.common import isolated, median_time, peak_gb, read, show, timed

# Posterior means and standard deviations, from Morris et al. (2019) and Stan's example models. Numbers are areas.
STAN = {
    "scotland-lip-cancer": {
        "constant": (-0.217, 0.129),
        "x": (0.365, 0.134),
        "signal_std": (0.514, 0.089),
        "rho": (0.878, 0.144),
        5: (13.8, 3.13),
    },
    "new-york-injuries": {
        "constant": (-6.61, 0.023),
        "signal_std": (1.18, 0.034),
        "rho": (0.540, 0.040),
        500: (21.5, 4.45),
        1: (1.43, 0.97),
    },
}


def disease_map(areas, edges):
    """From two tables to the posterior of the trend, the hyperparameters and every area's expected count."""
    X = areas.filter(["node", "x"])
    model = gpgraph.GraphGPRegressor(gpgraph.Graph(edges), "bym2", likelihood="poisson", inference="integrated")
    model.fit(X, areas.y, exposure=areas.E)
    counts = model.predict_table(X, latent=True, exposure=areas.E).rename(columns={"mean": "estimate"})
    return pd.concat([model.coefficient_table(), model.hyperparameter_table(), counts])


def first_call(function, *args):
    """As `timed`, with the estimator already imported, as the peer's libraries are."""
    gpgraph.GraphGPRegressor  # noqa: B018
    return timed(function, *args)


def tables(name):
    return read(f"{name}/nodes.csv"), read(f"{name}/edges.csv")


def areas():
    for name, published in STAN.items():
        found = disease_map(*tables(name))
        rows = {
            str(quantity): {
                "Stan": mean,
                "its sd": std,
                "gpgraph": found.estimate[quantity],
                "sd": found["std"][quantity],
                "difference, in sds": (found.estimate[quantity] - mean) / std,
                "ratio of sds": found["std"][quantity] / std,
            }
            for quantity, (mean, std) in published.items()
        }
        show(rows, name)
    _, first = isolated(first_call, disease_map, *tables("new-york-injuries"))
    again = median_time(lambda: disease_map(*tables("new-york-injuries")), 3)
    show({"gpgraph": {"first call, s": first, "again, s": again}}, "New York")


def peer(name="new-york-injuries", draws=1000):
    """GPGRAPH_PYMC_PYTHON names a Python with pymc and nutpie, if this one lacks them."""
    python = os.environ.get("GPGRAPH_PYMC_PYTHON", sys.executable)
    folder = Path(os.environ["GPGRAPH_DATA"]) / name
    command = [python, "-P", Path(__file__).with_name("places_peer.py"), folder, str(draws)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        print(f"PyMC with nutpie did not run: {done.stderr.strip().splitlines()[-1]}\n")
        return
    theirs = json.loads(done.stdout.splitlines()[-1])
    found, first = isolated(first_call, disease_map, *tables(name))
    again = median_time(lambda: disease_map(*tables(name)), 3)
    own = {"whole job, s": first, "once compiled, s": again, **found.estimate[["constant", "signal_std", "rho"]]}
    ratios = {key: theirs[key] / own[key] for key in ("whole job, s", "once compiled, s")}
    show({"PyMC with nutpie": theirs, "gpgraph": own, "times faster": ratios}, name)


def road_job(edges, readings, kernel):
    network = gpgraph.MetricGraph(edges, length="length_km")
    model = gpgraph.GraphGPRegressor(network, kernel).fit(readings[["edge", "fraction"]], readings.speed_mph)
    table = model.leave_one_out()
    return gpgraph.metrics.scores(table.observed, table["mean"], table["std"])


def roads():
    given = read("san-jose-roads/roads.csv"), read("san-jose-roads/readings.csv")
    rows = {}
    for kernel in ("matern", "matern-3/2", "matern-1/2"):
        scores, first = isolated(first_call, road_job, *given, kernel)
        again = median_time(lambda kernel=kernel: road_job(*given, kernel), 3)
        rows[kernel] = scores | {"first call, s": first, "again, s": again}
    show(rows, "San Jose, leave-one-out")


def city(side, count):
    """A full grid of streets in degrees, whose factor fills in more than a real city's, and points beside them."""
    import geopandas as gpd
    import shapely

    rng = np.random.default_rng(0)
    number = np.arange(side**2).reshape(side, side)
    ends = np.hstack([[number[1:].ravel(), number[:-1].ravel()], [number[:, 1:].ravel(), number[:, :-1].ravel()]]).T
    junctions = 100.0 * np.column_stack(np.divmod(number.ravel(), side)) + rng.normal(0, 10, (side**2, 2))
    streets = gpd.GeoDataFrame(geometry=shapely.linestrings(junctions[ends] + [5e5, 4e6]), crs=32618)
    beside = shapely.line_interpolate_point(rng.choice(streets.geometry, count), rng.random(count), normalized=True)
    places = shapely.get_coordinates(beside) + rng.normal(0, 5, (count, 2))
    points = gpd.GeoSeries.from_xy(*places.T, crs=32618)
    return streets.to_crs(4326), points.to_crs(4326), np.sin(places[:, 0] / 700) * np.cos(places[:, 1] / 900), rng


def street_job(side, count, likelihood):
    lines, points, signal, rng = city(side, count)
    y = rng.poisson(np.exp(3 + signal)) if likelihood == "poisson" else 3 + signal + 0.3 * rng.normal(size=count)
    network, building = timed(gpgraph.MetricGraph, lines)
    X, snapping = timed(network.snap, points)
    model, fitting = timed(gpgraph.GraphGPRegressor(network, likelihood=likelihood).fit, X, y)
    _, predicting = timed(model.predict_table, latent=True)
    fitted = model.predict(X, latent=True)
    errors = (np.log(fitted) if likelihood == "poisson" else fitted) - 3 - signal
    times = {"build, s": building, "snap, s": snapping, "fit, s": fitting, "predict, s": predicting}
    size = {"edges": len(network), "points": count}
    return size | times | {"total, s": sum(times.values()), "GB": peak_gb(), "signal RMSE": float(errors.std())}


def streets(side=317, count=5000):
    show({name: isolated(street_job, side, count, name) for name in ("gaussian", "poisson")}, "Likelihood")
