"""Cora and PubMed, beside label spreading and Poisson learning. Every time starts from the adjacency matrix."""

from functools import partial

import networkx as nx
import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy import optimize, special
from scipy.sparse.linalg import splu
from sklearn.semi_supervised import LabelSpreading

import gpgraph
from benchmarks import traffic
from benchmarks.common import mean_of, peak_gb, read, show, splits, timed
from gpgraph.kernels import RandomWalkKernel
from gpgraph.metrics import calibration_error, rmse

# Borovitskiy et al. (2021), table 1: traffic "MSE" and citation accuracy, on their own splits.
PUBLISHED = {
    ("matern", "combinatorial"): (1.37, 0.79),
    ("diffusion", "combinatorial"): (1.38, 0.79),
    ("matern", "normalized"): (1.48, 0.79),
    ("diffusion", "normalized"): (1.49, 0.78),
    ("random-walk", "normalized"): (1.52, 0.78),
    ("inverse-cosine", "normalized"): (1.92, 0.48),
}
EIGENPAIRS = 500
ALPHAS = (0.2, 0.5, 0.8, 0.9, 0.95, 0.99)
FOLDS = 5


def load(largest_component=True):
    nodes = read("cora/nodes.csv", index_col="node")
    topics = nodes.topic[nodes.in_largest_component == 1] if largest_component else nodes.topic
    edges = read("cora/edges.csv")
    graph = gpgraph.Graph(edges[edges.source.isin(topics.index)], nodes=topics.index)
    words = read("cora/words.csv")
    words = words[words.node.isin(topics.index)]
    features = sp.csr_array((np.ones(len(words)), (graph.positions(words.node), words.word)))
    return graph, topics, features, list(splits("cora", topics))


def class_scores(probabilities, classes, truth):
    codes = pd.Index(classes).get_indexer(truth)
    correct = probabilities.argmax(axis=1) == codes
    own = probabilities[np.arange(len(codes)), codes]
    ece = calibration_error(correct, probabilities.max(axis=1))
    return {"accuracy": correct.mean(), "nll": -np.log(np.maximum(own, 1e-12)).mean(), "ece": ece}


def own(graph, topics, train, test, **options):
    model = gpgraph.GraphGPClassifier(graph, **options).fit(train, topics[train])
    return model.predict_proba(test), model.classes_


def spreading_logits(graph, rows, codes, count, alpha):
    """The logarithms of scikit-learn's LabelSpreading distributions, at every node."""
    y = np.full(len(graph), -1)
    y[rows] = codes
    model = LabelSpreading(kernel=lambda *_: sp.csr_matrix(graph.adjacency), alpha=alpha, max_iter=5000)
    shares = np.zeros((len(graph), count))
    shares[:, np.unique(codes)] = model.fit(np.zeros((len(y), 1)), y).label_distributions_
    return np.log(shares + 1e-6)


def poisson_logits(graph, rows, codes, count):
    """Poisson learning (Calder et al., 2020): solve L u = the centred labels, with a degree-weighted mean of zero.

    The method assumes a connected graph. A tiny shift of L extends it to the others.
    """
    sources = np.zeros((len(graph), count))
    sources[rows] = np.eye(count)[codes] - np.bincount(codes, minlength=count) / len(codes)
    shifted = graph.laplacian() + 1e-8 * sp.diags_array(np.maximum(graph.degrees, 1.0))
    factor = splu(sp.csc_matrix(shifted), "MMD_AT_PLUS_A", options={"SymmetricMode": True})
    potentials = factor.solve(sources)
    return potentials / np.median(np.abs(potentials[rows]))


def rival(logits, graph, topics, train, test, calibrated=True):
    """A method's probabilities. Their temperature is fitted to training labels that are held out in folds."""
    classes, codes = np.unique(topics[train], return_inverse=True)
    rows = graph.positions(train)
    sharpness = 1.0
    if calibrated and len(rows) > FOLDS * len(classes):
        held_out = np.empty((len(rows), len(classes)))
        for fold in range(FOLDS):
            out = np.arange(len(rows)) % FOLDS == fold
            held_out[out] = logits(graph, rows[~out], codes[~out], len(classes))[rows[out]]

        def loss(log_sharpness):
            return -special.log_softmax(np.exp(log_sharpness) * held_out, axis=1)[np.arange(len(rows)), codes].mean()

        sharpness = np.exp(optimize.minimize_scalar(loss, bounds=(-20, 6), method="bounded").x)
    return special.softmax(sharpness * logits(graph, rows, codes, len(classes))[graph.positions(test)], axis=1), classes


def over_splits(method, graph, topics, parts, fresh=False, **options):
    """Mean scores. With a `fresh` graph for each split, the seconds include any eigendecomposition."""
    rows = []
    for train, test in parts:
        result, seconds = timed(method, gpgraph.Graph(graph) if fresh else graph, topics, train, test, **options)
        rows.append(class_scores(*result, topics[test]) | ({"seconds": seconds} if fresh else {}))
    return mean_of(rows)


def rivals(graph, topics, parts):
    """LabelSpreading gets the α that does best on the test nodes, which flatters it."""
    methods = {alpha: partial(rival, partial(spreading_logits, alpha=alpha)) for alpha in ALPHAS}
    tried = {alpha: over_splits(method, graph, topics, parts, calibrated=False) for alpha, method in methods.items()}
    best = max(tried, key=lambda alpha: tried[alpha]["accuracy"])
    return {
        f"LabelSpreading, best alpha ({best})": over_splits(methods[best], graph, topics, parts, True),
        "Poisson learning": over_splits(partial(rival, poisson_logits), graph, topics, parts, True),
    }


def ours(graph, topics, parts, suffix="", **options):
    """Only the first split is timed, since each would repeat the same eigendecomposition."""
    table = {}
    for kernel in ("matern", "auto"):
        seconds = over_splits(own, graph, topics, parts[:1], True, kernel=kernel, **options)["seconds"]
        scores = over_splits(own, graph, topics, parts, kernel=kernel, **options)
        table[f"gpgraph, {kernel}{suffix}"] = scores | {"seconds": seconds}
    return table


def cora():
    """The largest component, with ten splits of 140 labels."""
    graph, topics, words, parts = load()
    with_words = ours(graph, topics, parts, ", with the words", features=words)
    show(rivals(graph, topics, parts) | ours(graph, topics, parts) | with_words)


def drawn(topics, per_class, repeats):
    """Splits with the same number of labels in each class."""
    chosen = [topics.groupby(topics).sample(per_class, random_state=seed).index for seed in range(repeats)]
    return [(train, topics.index.difference(train)) for train in chosen]


def few_labels():
    graph, topics, _, _ = load()
    for per_class in (1, 3):
        parts = drawn(topics, per_class, 30)
        show(rivals(graph, topics, parts) | ours(graph, topics, parts), f"Cora, {per_class} per class")


def components():
    """Cora with two fifths of its edges removed, and a sparse block model."""
    whole, topics, _, _ = load(largest_component=False)
    edges = sp.triu(whole.adjacency, format="coo")
    edges.data = edges.data * (np.random.default_rng(0).random(edges.nnz) < 0.6)
    chances = np.where(np.eye(4), 2.0, 0.08) / 500
    blocks = nx.stochastic_block_model([500] * 4, chances.tolist(), seed=0)
    cases = {
        "Thinned Cora": (gpgraph.Graph(edges, nodes=whole.nodes), topics),
        "Block model": (gpgraph.Graph(blocks), pd.Series(np.repeat(range(4), 500))),
    }
    for name, (graph, classes) in cases.items():
        for per_class, repeats in ((1, 20), (20, 5)):
            parts = drawn(classes, per_class, repeats)
            title = f"{name}, {graph.components.max() + 1} components, {per_class} per class"
            show(rivals(graph, classes, parts) | ours(graph, classes, parts), title)


def paper_table():
    """Their table their way, with 500 eigenpairs."""
    graph, topics, _, parts = load()
    table = {}
    for (kernel, laplacian), (error, accuracy) in PUBLISHED.items():
        options = {"kernel": kernel, "laplacian": laplacian, "num_eigenpairs": EIGENPAIRS}
        table[f"{kernel}, {laplacian}"] = {
            "traffic rmse": traffic.held_out(**options)["rmse"],
            "published, as rmse": error * 75**0.5,  # their figure appears to be the error's norm over 75
            "cora accuracy": over_splits(own, graph, topics, parts, **options)["accuracy"],
            "published": f"{accuracy}",
        }
    show(table, "Kernel")


def random_walk(steps=(10, 30, 100, 300)):
    """The paper does not give the walk's number of steps p, which sets how far the kernel reaches."""
    graph, topics, _, parts = load()
    roads, speeds, road_parts = traffic.load()
    table = {}
    for p in steps:
        errors = []
        for train, test in road_parts:
            model = gpgraph.GraphGPRegressor(roads, RandomWalkKernel(roads, p, num_eigenpairs=EIGENPAIRS))
            errors.append(rmse(speeds[test], model.fit(train, speeds[train]).predict(test)))
        kernel = RandomWalkKernel(graph, p, num_eigenpairs=EIGENPAIRS)
        first = gpgraph.GraphGPClassifier(graph, kernel).fit(parts[0][0], topics[parts[0][0]])
        table[p] = {
            "traffic rmse": np.mean(errors),
            "cora accuracy": over_splits(own, graph, topics, parts, kernel=kernel)["accuracy"],
            "alpha on Cora's first split": first.hyperparameters_["alpha"],
        }
    show(table, "Steps")


def pubmed():
    """The standard split, with 60 labels."""
    nodes = read("pubmed/nodes.csv", index_col="node")
    graph = gpgraph.Graph(read("pubmed/edges.csv"))
    parts = [(nodes.index[nodes.role == "train"], nodes.index[nodes.role == "test"])]
    table = {}
    for kernel in ("matern", "auto"):
        table[f"gpgraph, {kernel}"] = over_splits(own, graph, nodes.topic, parts, True, kernel=kernel)
        table[f"gpgraph, {kernel}"]["GB"] = peak_gb()
    show(rivals(graph, nodes.topic, parts) | table)
