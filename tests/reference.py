"""Dense formulas written from the definitions, with none of gpgraph's algebra, and small simulated problems."""

import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import scipy.linalg
import torch
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import gpgraph

ROOT = Path(__file__).parent.parent


def close(actual, expected, tolerance=1e-8):
    actual, expected = (np.asarray(x.detach() if torch.is_tensor(x) else x, dtype=float) for x in (actual, expected))
    assert actual.shape == expected.shape or not expected.ndim
    assert_allclose(actual, expected, rtol=tolerance, atol=tolerance, equal_nan=False)


def random_graph(n, seed, extra=1.0, directed=False):
    """A path with random extra edges and random weights."""
    rng = np.random.default_rng(seed)
    weights = np.eye(n, k=1) + (rng.random((n, n)) < extra / n)
    return gpgraph.Graph(weights * rng.uniform(0.5, 2.0, (n, n)), directed=directed)


def laplacian(graph, normalized=False):
    weights = graph.adjacency.toarray()
    degrees = weights.sum(axis=1)
    scale = np.where(degrees > 0, degrees, 1.0) ** -0.5 if normalized else np.ones(len(weights))
    return scale[:, None] * (np.diag(degrees) - weights) * scale


def unit_variance(matrix):
    return matrix / np.diag(matrix).mean()


def matern(graph, nu, lengthscale, normalized=False):
    shifted = 2 * nu / lengthscale**2 * np.eye(len(graph)) + laplacian(graph, normalized)
    if nu == round(nu):
        return unit_variance(np.linalg.matrix_power(np.linalg.inv(shifted), int(nu)))
    return unit_variance(scipy.linalg.fractional_matrix_power(shifted, -nu).real)


def draw(covariance, seed, count=None):
    """Through the symmetric root, which does not depend on the signs that a processor gives the eigenvectors."""
    values, vectors = np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    return np.random.default_rng(seed).standard_normal(len(root) if count is None else (count, len(root))) @ root


def readings(graph, count, seed=0, noise=0.2):
    """Some nodes, noisy readings there, and the signal everywhere."""
    rng, signal = np.random.default_rng(seed), draw(matern(graph, 2, 4.0), seed)
    rows = rng.permutation(len(graph))[:count]
    return rows, signal[rows] + rng.normal(0, noise, count), signal


def krige(covariance, rows, y, noise, basis=None):
    """The posterior at all nodes, from the bordered system of universal kriging."""
    basis = np.zeros((len(covariance), 0)) if basis is None else basis
    own = covariance[np.ix_(rows, rows)] + np.diag(np.broadcast_to(noise, len(rows)))
    bordered = np.block([[own, basis[rows]], [basis[rows].T, np.zeros((basis.shape[1],) * 2)]])
    cross = np.vstack([covariance[rows], basis.T])
    weights = np.linalg.solve(bordered, cross)
    return weights[: len(rows)].T @ y, covariance - cross.T @ weights


def log_likelihood(covariance, rows, y, noise, basis=None):
    """With a trend, the density of the contrasts that do not see it, scaled as a flat prior on its coefficients is."""
    own = covariance[np.ix_(rows, rows)] + np.diag(np.broadcast_to(noise, len(rows)))
    if basis is None:
        return multivariate_normal(cov=own).logpdf(y)
    contrasts = np.linalg.svd(basis[rows])[0][:, basis.shape[1] :]
    volume = np.linalg.slogdet(basis[rows].T @ basis[rows])[1] / 2
    return multivariate_normal(cov=contrasts.T @ own @ contrasts).logpdf(contrasts.T @ y) - volume


def slopes(function, point, step=1e-5):
    point = np.asarray(point, dtype=float)
    return np.array([function(point + h) - function(point - h) for h in step * np.eye(len(point))]) / (2 * step)


def moments_match(samples, mean, covariance):
    """Every entry within five standard errors."""
    samples, variance = np.asarray(samples), np.diag(covariance) + 1e-12
    assert (np.abs(samples.mean(axis=0) - mean) < 5 * np.sqrt(variance / len(samples))).all()
    spread = np.sqrt((np.outer(variance, variance) + covariance**2) / len(samples))
    assert (np.abs(np.cov(samples.T) - covariance) < 5 * spread).all()


def python(code, *arguments):
    """Run code in a fresh interpreter, for what changes the state of a whole process."""
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)], capture_output=True, text=True, cwd=ROOT
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
