"""Long histories: gaps, unread nodes and forecasts on Beijing's air and Los Angeles' speeds; cost; and a deep peer."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import gpgraph
from benchmarks.common import isolated, peak_gb, read, show, timed
from gpgraph.datasets import mesh_graph

FITTED_SHARE = 0.7  # of the times, before the first forecast and before unread nodes are scored
ORIGINS = {"Beijing": 200, "LA": 30}  # of forecasts; Beijing's stations move together, so it needs more


def table(name):
    return read(name, index_col="time", parse_dates=True).rename(columns=int).astype(float)


def beijing():
    """The graph, the readings, and the published hidden cells."""
    Y = table("beijing-pm25/readings.csv.gz")
    hidden = read("beijing-pm25/hidden.csv.gz", parse_dates=["time"]).pivot(
        index="time", columns="node", values="value"
    )
    return gpgraph.Graph(read("beijing-pm25/edges.csv"), nodes=Y.columns), Y, hidden.reindex_like(Y)


def los_angeles(mask=None):
    speeds = table("los-angeles-speeds/speeds.csv.gz")
    hide = table(f"los-angeles-speeds/hide-{mask}.csv.gz") == 1 if mask else speeds.isna()
    graph = gpgraph.Graph(read("los-angeles-speeds/edges.csv"), nodes=speeds.columns)
    return graph, speeds.mask(hide), speeds.where(hide)


TASKS = {"Beijing": beijing, "LA point": lambda: los_angeles("point"), "LA block": lambda: los_angeles("block")}


def mae(predicted, truth):
    return float(np.nanmean(np.abs(predicted - truth)))


def scores(expected, truth):
    lower, upper = expected.interval()
    crps = float(np.nanmean(expected.crps(truth)))
    return {
        "MAE": mae(expected.median, truth),
        "RMSE": float(np.sqrt(np.nanmean((expected.mean - truth) ** 2))),
        "CRPS / mean": crps / float(np.nanmean(truth)),
        "Coverage": float(((lower <= truth) & (truth <= upper)).sum().sum() / truth.count().sum()),
        "Least bound": float(lower.min().min()),
    }


def fill(graph, Y, **options):
    """All that `gpgraph fill` computes: the fit, the means and standard deviations, and the intervals."""
    expected = gpgraph.SpaceTimeRegressor(graph, **options).fit(Y).predict_distribution()
    expected.std, expected.interval()  # noqa: B018
    return expected


def gaps(tasks=tuple(TASKS), variants=({}, {"nonlinear": False})):
    for task in tasks:
        graph, Y, truth = TASKS[task]()
        rows = {"linear interpolation": {"MAE": mae(Y.interpolate(limit_direction="both"), truth)}}
        for options in variants:
            expected, seconds = timed(fill, graph, Y, **options)
            rows[f"SpaceTimeRegressor {options or ''}"] = scores(expected, truth) | {"Seconds": seconds}
        show(rows, task)


def unread():
    graph, speeds, _ = los_angeles()
    held = read("los-angeles-speeds/nodes.csv", index_col="node").held_out.reindex(speeds.columns) == 1
    truth = speeds.copy()
    truth.loc[:, ~held] = np.nan
    truth.iloc[: int(FITTED_SHARE * len(truth))] = np.nan
    known = speeds.loc[:, ~held]
    weights = graph.adjacency.toarray()[~held.to_numpy()]
    weights[:, weights.sum(axis=0) == 0] = 1.0
    rows = {"neighbours' weighted mean": {"MAE": mae(known.to_numpy() @ weights / weights.sum(axis=0), truth)}}
    show(rows | {"SpaceTimeRegressor": scores(fill(graph, known), truth)}, "LA, unread nodes")


def forecasts(origins=ORIGINS):
    """Fit on the first times, then add rows by `update` and forecast from origins spread over the rest."""
    for task, count in origins.items():
        graph, Y, _ = beijing() if task == "Beijing" else los_angeles()
        hour = pd.Timedelta(hours=1) // (Y.index[1] - Y.index[0])
        seen = int(FITTED_SHARE * len(Y))
        rows = rolling_forecasts(graph, Y, seen, {"an hour": hour, "a day": 24 * hour}, count)
        show(rows, task)


def rolling_forecasts(graph, Y, seen, horizons, origins):
    model = gpgraph.SpaceTimeRegressor(graph).fit(Y.iloc[:seen])
    longest = max(horizons.values())
    found = {name: [] for name in horizons}
    for origin in np.linspace(seen, len(Y) - longest, origins).astype(int):
        past = Y.iloc[:origin]
        expected = model.update(past.iloc[seen:]).predict_distribution(longest)
        seen = origin
        seasonal = past.groupby(past.index.time).mean()
        tables = (expected.mean, expected.median, *expected.interval())
        for name, ahead in horizons.items():
            truth = Y.iloc[origin + ahead - 1]
            columns = (
                *(each.iloc[ahead - 1] for each in tables),
                past.ffill().iloc[-1],
                seasonal.loc[truth.name.time()],
            )
            found[name].append(np.column_stack([truth, *columns])[truth.notna()])
    rows = {}
    for name, parts in found.items():
        truth, mean, median, lower, upper, last, seasonal = np.concatenate(parts).T
        methods = {"last value": (last, last), "seasonal mean": (seasonal, seasonal), "gpgraph": (median, mean)}
        for method, (middle, average) in methods.items():
            rows[f"{name}: {method}"] = {
                "MAE": mae(middle, truth),
                "RMSE": float(np.mean((average - truth) ** 2) ** 0.5),
            }
        rows[f"{name}: gpgraph"]["Coverage"] = float(np.mean((lower <= truth) & (truth <= upper)))
    return rows


def _simulated(nodes, steps):
    random = np.random.default_rng(0)
    graph, _ = mesh_graph(nodes)
    values = lfilter([0.3], [1, -0.95], random.standard_normal((steps, nodes)), axis=0)
    for _ in range(2):
        values = 0.3 * values + 0.7 * (values @ graph.adjacency) / graph.degrees
    values += 10 + np.sin(2 * np.pi * np.arange(steps) / 24)[:, None] + 0.05 * random.standard_normal(values.shape)
    truth = pd.DataFrame(values, pd.date_range("2020-01-01", periods=steps, freq="h"), graph.nodes)
    Y = truth.mask(random.random(values.shape) < 0.2)
    expected, seconds = timed(fill, graph, Y)
    peak = peak_gb()
    hidden = truth.where(Y.isna())
    plain = mae(Y.interpolate(limit_direction="both"), hidden)
    return {"Seconds": seconds, "Peak GB": peak, "MAE": mae(expected.median, hidden), "MAE, interpolation": plain}


def steps(sizes=((300, 5_000), (300, 50_000))):
    """A fifth of the cells are missing."""
    show({f"{nodes:,} by {count:,}": isolated(_simulated, nodes, count) for nodes, count in sizes}, "Nodes by steps")


def nodes():
    steps(((5_000, 500),))


def peer(tasks=("Beijing", "LA block"), epochs=10):
    """PyPOTS's SAITS: two layers of width 64, on windows of 24 steps at a stride of 6, for a few epochs."""
    from pypots.imputation import SAITS

    def impute(Y):
        values = ((Y - Y.mean()) / Y.std()).to_numpy(np.float32)
        starts = np.unique(np.append(np.arange(0, len(Y) - 24, 6), len(Y) - 24))
        rows = starts[:, None] + np.arange(24)
        sizes = {"n_layers": 2, "d_model": 64, "n_heads": 4, "d_k": 16, "d_v": 16, "d_ffn": 128}
        model = SAITS(24, Y.shape[1], **sizes, epochs=epochs, device="cpu", verbose=False)
        model.fit({"X": values[rows]})
        total = np.zeros(Y.shape)
        np.add.at(total, rows, model.impute({"X": values[rows]}))
        return total / np.bincount(rows.ravel())[:, None] * Y.std().to_numpy() + Y.mean().to_numpy()

    for task in tasks:
        graph, Y, truth = TASKS[task]()
        theirs, their_seconds = timed(impute, Y)
        ours, our_seconds = timed(fill, graph, Y)
        rows = {f"SAITS, {epochs} epochs": {"MAE": mae(theirs, truth), "Seconds": their_seconds}}
        show(rows | {"SpaceTimeRegressor": {"MAE": mae(ours.median, truth), "Seconds": our_seconds}}, task)
