"""California air quality: 1,256 training days at the stations that are not held out, gaps left as they are."""

import gpytorch
import numpy as np
import pandas as pd
import torch
from sklearn.linear_model import RidgeCV

import gpgraph
from benchmarks.common import isolated, median_time, peak_gb, read, show, timed
from gpgraph.datasets import mesh_graph
from gpgraph.kernels import GraphMaternKernel, GraphMultitaskKernel
from gpgraph.likelihoods import MatrixNormalLikelihood
from gpgraph.metrics import coverage, rmse
from gpgraph.models import KroneckerGraphGP

DAYS = 1256


def load(pollutant, standardise=True):
    """The graph, the features, all log readings, and the training stations.

    `standardise` uses each station's own readings, even a held-out one's. That makes errors comparable between
    stations, but hands a model the level and scale of a station that it has never seen.
    """
    edges = read("california-air/edges.csv")
    graph = gpgraph.Graph(edges.assign(weight=np.exp(-edges.distance_km / 50) + 0.001))
    X, Y = (read(f"california-air/{name}.csv", index_col="date", parse_dates=True) for name in ("features", pollutant))
    Y = np.log1p(Y.clip(lower=0))
    if standardise:
        Y = (Y - Y[:DAYS].mean()) / Y[:DAYS].std()
    held_out = read("california-air/stations.csv", index_col="station").held_out
    return graph, X, Y, Y.columns[held_out[Y.columns] == 0]


def own(graph, X, train, **options):
    model = gpgraph.KernelGraphRegressor(graph, **options).fit(X[: len(train)], train)
    parts = model.reconstruct(return_std=True), model.predict(X[len(train) :], return_std=True)
    return [pd.concat(frames) for frames in zip(*parts, strict=True)]


def ridge_then_harmonic(graph, X, train):
    fitted = {}
    for station, y in train.items():
        y = y.dropna()
        fitted[station] = RidgeCV(alphas=np.logspace(-1, 4, 11)).fit(X.loc[y.index], y).predict(X)
    known = train.reindex(X.index).fillna(pd.DataFrame(fitted, X.index))
    laplacian = pd.DataFrame(graph.laplacian().toarray(), graph.nodes, graph.nodes)
    rest = graph.nodes.difference(train.columns)
    spread = -np.linalg.solve(laplacian.loc[rest, rest], laplacian.loc[rest, train.columns])
    return known.join(pd.DataFrame(known.to_numpy() @ spread.T, X.index, rest)), None


def _blocks(Y, days, stations):
    new = Y.columns.difference(stations)
    return {"days": (Y.index[days:], stations), "stations": (Y.index[:days], new), "both": (Y.index[days:], new)}


def score(Y, days, stations, mean, std):
    row = {}
    blocks = _blocks(Y, days, stations)
    for name, block in blocks.items():
        row[f"new {name}"] = rmse(Y.loc[block], mean.loc[block])
    if std is not None:
        row["coverage"] = " / ".join(f"{coverage(Y.loc[b], mean.loc[b], std.loc[b]):.3f}" for b in blocks.values())
    return row


def _run(pollutant, options):
    graph, X, Y, stations = load(pollutant)
    method = ridge_then_harmonic if options is None else own
    result, seconds = timed(method, graph, X, Y[:DAYS][stations], **(options or {}))
    return score(Y, DAYS, stations, *result) | {"seconds": seconds, "GB": peak_gb()}


def accuracy():
    methods = {
        "ridge, then harmonic": None,
        "gpgraph (AR(1))": {},
        "gpgraph, iid": {"noise": "iid"},
        "gpgraph, flip-flop": {"inference": "flip-flop"},
    }
    for pollutant in ("no2", "pm25"):
        show({name: isolated(_run, pollutant, options) for name, options in methods.items()}, pollutant)


def in_raw_units(pollutant, transform):
    """Fit the concentrations themselves, so that nothing is known of a held-out station."""
    graph, X, Y, stations = load(pollutant, standardise=False)
    Y = np.expm1(Y)
    model = gpgraph.KernelGraphRegressor(graph, transform=transform).fit(X[:DAYS], Y[:DAYS][stations])
    found = model.predict_distribution(X)
    lower, upper = (end[Y.columns] for end in found.interval(0.95))
    held = ((lower <= Y) & (upper >= Y)).astype(float).where(Y.notna())
    blocks = _blocks(Y, DAYS, stations).values()
    return score(Y, DAYS, stations, found.mean, None) | {
        "coverage": " / ".join(f"{np.nanmean(held.loc[block]):.3f}" for block in blocks),
        "negative bounds": float((lower < 0).mean(axis=None)),
        "chosen": model.transform_,
    }


def raw_units():
    for pollutant in ("no2", "pm25"):
        rows = {f"transform={name!r}": isolated(in_raw_units, pollutant, name) for name in (None, "auto")}
        show(rows, f"{pollutant}, in its own units")


class StockMultitask(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        super().__init__(x, y, gpytorch.likelihoods.MultitaskGaussianLikelihood(y.shape[1]))
        self.covar_module = gpytorch.kernels.MultitaskKernel(gpytorch.kernels.RBFKernel(), y.shape[1], rank=5)
        self.covar_module.data_covar_module.lengthscale = 8.0

    def forward(self, x):
        return gpytorch.distributions.MultitaskMultivariateNormal(
            torch.zeros_like(self.train_targets), self.covar_module(x)
        )


def speed():
    graph, X, Y, stations = load("no2")
    x, y = torch.tensor(X[:DAYS].to_numpy()), torch.tensor(Y[:DAYS][stations].fillna(0.0).to_numpy())
    rbf = gpytorch.kernels.RBFKernel().double()
    rbf.lengthscale = 8.0

    def step(model):
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        return median_time(lambda: mll(model(x), y).backward())

    seconds = {"stock GPyTorch multitask": step(StockMultitask(x, y).double())}
    for noise in ("iid", "ar1"):
        kernel = GraphMultitaskKernel(rbf, GraphMaternKernel(graph), graph.index(stations))
        seconds[f"gpgraph, {noise}"] = step(KroneckerGraphGP(x, y, kernel, MatrixNormalLikelihood(y.shape[1], noise)))
    matrix = rbf(x).to_dense().detach()
    seconds["eigendecomposition of K"] = median_time(lambda: torch.linalg.eigh(matrix))
    seconds["gpgraph, the whole NO2 job"] = isolated(_run, "no2", {})["seconds"]
    stock = seconds["stock GPyTorch multitask"]
    show({name: {"seconds": value, "in stock steps": value / stock} for name, value in seconds.items()}, "One step of")


def _simulated(nodes, times, gaps, options):
    graph, rng = mesh_graph(nodes)[0], np.random.default_rng(0)
    smooth = np.linalg.inv(graph.laplacian().toarray() + 0.5 * np.eye(nodes))
    X = rng.standard_normal((times, 5))
    Y = (X @ rng.standard_normal((5, nodes)) + rng.standard_normal((times, nodes))) @ smooth
    Y += 0.2 * rng.standard_normal(Y.shape)
    Y[rng.random(Y.shape) < gaps] = np.nan
    seconds = timed(lambda: gpgraph.KernelGraphRegressor(graph, **options).fit(X, Y).reconstruct(return_std=True))[1]
    return {"nodes": nodes, "times": times, "gaps": f"{gaps:.0%}", "seconds": seconds, "GB": peak_gb()}


def scaling():
    linear = {"time_kernel": "linear"}
    cases = {"default": (1000, 2000, 0.0, {})}
    cases |= {
        f"linear, {k + 1}": (50, times, gaps, linear)
        for k, (gaps, times) in enumerate([(0, 5000), (0, 50_000), (0.05, 5000), (0.05, 50_000)])
    }
    show({name: isolated(_simulated, *case) for name, case in cases.items()}, "Time kernel")
