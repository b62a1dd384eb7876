"""Readings on large simulated graphs, drawn from a Matérn model with nu = 2."""

import numpy as np
import qdldl
import scipy.sparse as sp

SHIFT = 0.04  # a lengthscale of 10 edges
NOISE = 0.3


def matern_readings(maker, n, share=0.1):
    """The adjacency, observed rows, readings at all nodes, and the true posterior's precision."""
    graph, rng = maker(n)[0], np.random.default_rng(1)
    base = sp.csc_matrix(graph.laplacian() + SHIFT * sp.eye_array(n))
    signal = qdldl.Solver(base).solve(rng.standard_normal(n))
    rows = rng.permutation(n)[: int(share * n)]
    evidence = sp.diags_array(np.bincount(rows, minlength=n) / NOISE**2)
    return graph.adjacency, rows, signal / signal.std() + rng.normal(0, NOISE, n), signal.var() * base @ base + evidence
