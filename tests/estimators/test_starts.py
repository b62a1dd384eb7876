"""Fits that have a poor local optimum near the obvious start."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import gpgraph
from gpgraph.metrics import rmse

PATH = gpgraph.Graph(nx.path_graph(600))
WAVE, FEW = np.sin(np.arange(600) / 100), np.arange(10, 600, 52)


@pytest.mark.parametrize("options", [{}, {"kernel": "diffusion"}, {"solver": "sparse"}])
def test_readings_far_apart_are_still_joined(options):
    assert rmse(WAVE, gpgraph.GraphGPRegressor(PATH, **options).fit(FEW, WAVE[FEW]).predict()) < 0.05


@pytest.mark.parametrize("kind", [gpgraph.KernelRidgeRegressor, gpgraph.SemiParametricRegressor])
def test_a_fixed_kernel_given_by_name_spans_the_gaps(kind):
    assert rmse(WAVE, kind(PATH).fit(FEW, WAVE[FEW]).predict()) < 0.1


def test_there_is_no_cliff_as_readings_get_denser():
    for gap in (6, 12, 20):
        assert rmse(WAVE, gpgraph.GraphGPRegressor(PATH).fit(range(0, 600, gap), WAVE[::gap]).predict()) < 0.02


def test_labels_far_apart_are_still_joined():
    assert gpgraph.GraphGPClassifier(PATH).fit(FEW, WAVE[FEW] > 0).score(None, WAVE > 0) > 0.9


def test_stations_far_apart_are_still_joined():
    truth = np.random.default_rng(0).standard_normal((12, 2)) @ np.stack([WAVE, np.gradient(WAVE) * 100])
    Y = pd.DataFrame(truth)[FEW]
    assert rmse(truth, gpgraph.KernelGraphRegressor(PATH, standardize=False).fit(None, Y).reconstruct()) < 0.2


def test_student_t_tells_a_region_from_outliers():
    rng, graph = np.random.default_rng(0), gpgraph.Graph(nx.to_scipy_sparse_array(nx.grid_2d_graph(14, 14)))
    rows, noise = rng.permutation(196)[:90], rng.normal(0, 0.1, 90)
    model = gpgraph.GraphGPRegressor(graph, likelihood="student-t")
    assert np.median(model.fit(rows, 100.0 * (rows >= 140) + noise).predict(rows[rows >= 140])) > 90
    assert np.abs(model.fit(rows, 100.0 * (np.arange(90) < 8) + noise).predict(rows[:8])).max() < 1


def test_student_t_follows_a_step_on_a_path_and_says_when_it_ignores_much():
    rng, rows = np.random.default_rng(0), np.arange(120)
    model, noise = gpgraph.GraphGPRegressor(nx.path_graph(120), likelihood="student-t"), rng.normal(0, 0.1, 120)
    assert abs(model.fit(rows, 10 * (rows > 100) + noise).predict([115])[0] - 10) < 0.5
    with pytest.warns(gpgraph.GPGraphWarning, match="20 of the 120"):
        model.fit(rows, 10 * (rows % 6 == 0) + noise)
