"""Readings with a known law, on a mesh with islands."""

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.signal

import gpgraph
from gpgraph.datasets import mesh_graph
from tests.reference import matern


def with_islands(mainland, islands):
    """The graph, and a correlation matrix under which each island is independent of all else."""
    mesh = mesh_graph(mainland)[0]
    covariance = matern(mesh, 2, 2.5) + 0.1 * np.eye(mainland)
    correlation = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    adjacency = scipy.linalg.block_diag(mesh.adjacency.toarray(), np.zeros((islands, islands)))
    return gpgraph.Graph(adjacency), scipy.linalg.block_diag(correlation, np.eye(islands))


def field(correlation, times, rng):
    """(times, nodes) values of variance 1, with a correlation of about 0.7 from step to step."""
    white = rng.standard_normal((times + 20, len(correlation))) @ np.linalg.cholesky(correlation).T
    lasting = scipy.signal.lfilter([0.6], [1, -0.8], white, axis=0)[20:]
    return pd.DataFrame(0.95 * lasting + 0.3 * rng.standard_normal(lasting.shape))


def skewed(seed, times, mainland=26, islands=4):
    """The graph, all the readings, and those that are seen. A sixth of the nodes, and an island, are never read."""
    rng = np.random.default_rng(seed)
    graph, correlation = with_islands(mainland, islands)
    nodes = len(graph)
    spreads = 0.5 * rng.lognormal(0, 0.3, nodes)
    truth = np.exp(3 + rng.normal(0, 0.4, nodes) + spreads * field(correlation, times, rng))
    seen = truth.where(rng.random(truth.shape) < 0.75)
    return graph, truth, seen.drop(columns=[*range(0, mainland, 6), nodes - 1])


def unequal(seed, times, nodes=45):
    """As `skewed`, but normal, with log-normal scales of σ = 0.7. A third of the nodes are never read."""
    rng = np.random.default_rng(seed)
    graph, correlation = with_islands(nodes, 0)
    truth = field(correlation, times, rng) * rng.lognormal(0, 0.7, nodes)
    return graph, truth, truth.drop(columns=range(0, nodes, 3))


def held(distribution, truth):
    """1 where the 95% interval holds the truth, 0 where it does not, and NaN where `truth` is."""
    lower, upper = distribution.interval(0.95)
    return ((lower <= truth) & (truth <= upper)).astype(float).where(truth.notna())
