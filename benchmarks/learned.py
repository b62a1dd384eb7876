"""Empirical variograms on WebKB Cornell (fifty splits of 95 pages), and the semi-parametric experiment."""

import networkx as nx
import numpy as np
import pandas as pd
from sklearn.cluster import SpectralClustering
from sklearn.metrics import roc_auc_score

import gpgraph
from benchmarks.common import mean_of, peak_gb, read, show, splits, timed
from gpgraph.kernels import DiffusionKernel

# Xu, Dyer and Owen (2010), table 5: the improvement over an AUC of 0.5, in percent of 0.5.
PUBLISHED = {
    "random-walk": {"original smoother": -5.4, "empirical": 43.0, "empirical, rank 5": 40.0, "empirical, rank 1": 29.0},
    "weights": {"original smoother": 8.5, "empirical": 37.5, "empirical, rank 5": 31.9, "empirical, rank 1": 16.3},
}


def webkb():
    y = read("webkb-cornell/nodes.csv", index_col="node").category.eq("student") * 2.0 - 1
    graph, table = gpgraph.Graph(read("webkb-cornell/edges.csv"), nodes=y.index, directed=True), {}
    for similarity, published in PUBLISHED.items():
        models = [gpgraph.GraphSmoother(graph, "tikhonov" if similarity == "weights" else similarity)]
        models += [gpgraph.VariogramKriging(graph, similarity, rank) for rank in (None, 5, 1)]
        for (name, gain), model in zip(published.items(), models, strict=True):
            rows = []
            for train, test in splits("webkb-cornell", y):
                seconds = timed(model.fit, train, y[train])[1]
                rows.append({"auc": roc_auc_score(y[test], model.predict(test)), "seconds": seconds})
            table[f"{similarity}: {name}"] = {"published auc": 0.5 + gain / 200} | mean_of(rows)
    show(table)


def low_rank_memory():
    nodes, graph = read("pubmed/nodes.csv", index_col="node"), gpgraph.Graph(read("pubmed/edges.csv"))
    y = nodes.topic.eq(nodes.topic.iloc[0]) * 2.0 - 1
    train, test, table = y.index[nodes.role != "test"][::4], y.index[nodes.role == "test"], {}
    for similarity in PUBLISHED:
        model, seconds = timed(gpgraph.VariogramKriging(graph, similarity, rank=20).fit, train, y[train])
        auc = roc_auc_score(y[test], model.predict(return_std=True)[0][graph.positions(test)])
        table[similarity] = {"labels": len(train), "auc": auc, "seconds": seconds, "GB": peak_gb()}
    show(table, "PubMed, rank 20")


def _errors(seed, samples, outliers):
    """One draw of the experiment in Ioannidis et al. (2018), section 2.5, at a signal-to-noise ratio of 5 dB."""
    rng, graph = np.random.default_rng(seed), gpgraph.Graph(nx.gnp_random_graph(200, 0.6, seed=seed))
    smooth = np.linalg.eigh(graph.laplacian().toarray())[1][:, :10]
    cluster = SpectralClustering(6, affinity="precomputed", random_state=0).fit_predict(graph.adjacency.toarray())
    basis = np.eye(6)[cluster]
    f = smooth @ rng.standard_normal(10) + basis @ rng.standard_normal(6)
    power = np.mean(f**2)
    y = (
        f
        + rng.normal(0, (power / 10**0.5) ** 0.5, 200)
        + outliers * (rng.random(200) < 0.1) * rng.normal(0, 5 * power**0.5, 200)
    )
    order = rng.permutation(200)
    rows = order[np.argsort(pd.Series(cluster[order]).duplicated().to_numpy(), kind="stable")][:samples]  # all clusters
    X, kernel = (
        pd.DataFrame({"node": range(200), "cluster": pd.Categorical(cluster)}),
        DiffusionKernel(graph, lengthscale=0.3),
    )
    estimates = {
        "parametric": basis @ np.linalg.lstsq(basis[rows], y[rows])[0],
        "bandlimited, 10": smooth @ np.linalg.lstsq(smooth[rows], y[rows])[0],
        "nonparametric": gpgraph.KernelRidgeRegressor(graph, kernel).fit(rows, y[rows]).predict(),
    }
    for loss in ("squared", "epsilon-insensitive"):
        estimates[f"semi-parametric, {loss}"] = (
            gpgraph.SemiParametricRegressor(graph, loss, kernel=kernel).fit(X.iloc[rows], y[rows]).predict(X)
        )
    return {name: np.mean((estimate - f) ** 2) / power for name, estimate in estimates.items()}


def semi_parametric():
    cases = {f"{s} samples{', outliers' * o}": (s, o) for o in (False, True) for s in (40, 120)}
    columns = {name: mean_of([_errors(seed, *case) for seed in range(20)]) for name, case in cases.items()}
    show(pd.DataFrame(columns).to_dict("index"), "NMSE, 20 draws")
