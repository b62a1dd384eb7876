"""The additive model on public benchmarks of node regression, beside Matérn and gradient boosting, and at scale."""

import numpy as np
import pandas as pd
import qdldl
import scipy.sparse as sp
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.metrics import r2_score

import gpgraph
from benchmarks import traffic
from benchmarks.common import isolated, mean_of, peak_gb, read, show, timed
from gpgraph.datasets import road_graph
from gpgraph.graphs import knn_graph
from gpgraph.kernels import node_features

AUTO = {"kernel": "auto", "transform": "auto"}
# The folder and target of each task, and the R² of the best graph neural network in Jia and Benson (2020).
TASKS = {
    "income": ("us-counties", "income", 0.795),
    "education": ("us-counties", "education", 0.706),
    "unemployment": ("us-counties", "unemployment", 0.781),
    "election": ("us-counties", "election", 0.691),
    "anaheim": ("anaheim-flows", "y", 0.822),
    "twitch": ("twitch", "y", 0.735),
}


def gaussian_process(graph, covariates, y, train, test, **options):
    """Scores on the test nodes. The time includes the features, the eigenbasis and the predictions."""

    def job():
        model = gpgraph.GraphGPRegressor(gpgraph.Graph(graph), features=covariates, **options).fit(train, y[train])
        return model.predict_distribution(test)

    predictive, seconds = timed(job)
    truth = y[test].to_numpy()
    lower, upper = predictive.interval(0.95)
    errors = truth - predictive.mean.to_numpy()
    return {
        "R²": r2_score(truth, predictive.mean),
        "rmse": np.sqrt(np.mean(errors**2)),
        "nll": -predictive.log_density(truth).mean(),
        "coverage": ((lower <= truth) & (truth <= upper)).mean(),
        "within 1.96 std": (np.abs(errors) <= 1.96 * predictive.std).mean(),
        "seconds": seconds,
    }


def boosting(graph, covariates, y, train, test):
    """Gradient boosting on the additive model's own features, stopped early on a tenth of the training nodes."""

    def job():
        table = node_features(gpgraph.Graph(graph), covariates).table
        model = HistGradientBoostingRegressor(max_iter=2000, learning_rate=0.05, early_stopping=True, random_state=0)
        return model.fit(table[graph.positions(train)], y[train]).predict(table[graph.positions(test)])

    mean, seconds = timed(job)
    return {"R²": r2_score(y[test], mean), "rmse": np.sqrt(np.mean((y[test] - mean) ** 2)), "seconds": seconds}


def compare(name, cases, rivals=True):
    """A row for each method, averaged over the cases."""
    table = {f"{name}: additive": mean_of([gaussian_process(*case, **AUTO) for case in cases])}
    if rivals:
        table[f"{name}: Matérn"] = mean_of([gaussian_process(*case) for case in cases])
    return table | {f"{name}: gradient boosting": mean_of([boosting(*case) for case in cases])}


def task(name, splits):
    folder, target, _ = TASKS[name]
    nodes = read(f"{folder}/nodes.csv", index_col="node")
    roles = read(f"{folder}/splits.csv.gz", index_col="node")
    graph = gpgraph.Graph(read(f"{folder}/edges.csv"), nodes=nodes.index)
    chosen = [roles[f"split{split}"] for split in splits]
    data = (graph, nodes.drop(columns=target), nodes[target])
    return [(*data, role.index[role == "train"], role.index[role == "test"]) for role in chosen]


def _tasks(splits, rivals):
    table = {}
    for name, (_, _, published) in TASKS.items():
        table |= compare(name, task(name, splits), rivals)
        table[f"{name}: graph neural network, published"] = {"R²": published}
    show(table)


def accuracy():
    _tasks([1, 2], rivals=True)


def ten_splits():
    _tasks(range(1, 11), rivals=False)


def pages(name):
    nodes = read(f"wikipedia-{name}/nodes.csv", index_col="node")
    graph = gpgraph.Graph(read(f"wikipedia-{name}/edges.csv.gz"), nodes=nodes.index)
    return [(graph, None, nodes.y, nodes.index[nodes.test == 0], nodes.index[nodes.test == 1])]


def _warm_up():
    """Compile the sparse solver, which happens once after installing."""
    gpgraph.GraphGPRegressor(road_graph(100)[0], "auto", "sparse").fit(range(50), np.arange(50.0)).predict_table()


def wikipedia():
    _warm_up()
    show(compare("chameleon", pages("chameleon")) | compare("crocodile", pages("crocodile")))


def san_jose():
    graph, speeds, parts = traffic.load()
    return [(graph, None, speeds, *part) for part in parts]


def housing():
    nodes = read("california-housing/nodes.csv", index_col="node")
    graph = knn_graph(nodes[["latitude", "longitude"]], 10, metric="haversine")
    return [(graph, None, np.log(nodes.median_house_value), nodes.index[nodes.test == 0], nodes.index[nodes.test == 1])]


def honest():
    """Two tasks with no covariates, on which a Matérn field is already good."""
    _warm_up()
    show(compare("San Jose", san_jose()) | compare("housing", housing()))


def _roads(size):
    """A fifth of the nodes are read. Of ten covariates, four have non-linear effects and one sets the noise."""
    _warm_up()
    graph = road_graph(size)[0]
    rng = np.random.default_rng(1)
    field = qdldl.Solver(sp.csc_matrix(graph.laplacian() + 0.02 * sp.eye_array(size))).solve(rng.standard_normal(size))
    x = rng.standard_normal((size, 10))
    signal = field / field.std() + np.sin(2 * x[:, 0]) + 0.5 * np.abs(x[:, 1]) + 0.5 * x[:, 2] * x[:, 3] + 0.3 * x[:, 4]
    y = pd.Series(signal + 0.3 * np.exp(0.3 * x[:, 5]) * rng.standard_normal(size))
    train, test = np.split(rng.permutation(size), [size // 5])
    case = (graph, pd.DataFrame(x), y, train, test)
    table = {"additive": gaussian_process(*case, **AUTO) | {"GB": peak_gb()}}
    return table | {"Matérn": gaussian_process(*case), "gradient boosting": boosting(*case)}


def scale(size=10**5):
    show(isolated(_roads, size), f"{size:,} road nodes")


def million():
    scale(10**6)
