"""Saving and loading, and the files that commit c21afbb wrote for `KINDS`."""

import datetime
import json
from pathlib import Path

import gpytorch
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import safetensors.numpy

import gpgraph
from gpgraph import InputError, kernels
from gpgraph.estimators.kernels import KERNELS
from gpgraph.persistence import files as saving
from gpgraph.persistence.schema import RECIPES
from tests.reference import close

FIXTURES = Path(__file__).parent.parent / "fixtures"
LABELS = [f"n{k}" for k in range(9)]
GRAPH = gpgraph.Graph(nx.to_numpy_array(nx.lollipop_graph(4, 5)), nodes=LABELS)
X = pd.DataFrame({"node": LABELS, "a": np.cos(range(9)), "b": list("xyxyxyxyy")})
Y = np.sin(np.arange(9) / 2)
HISTORY = pd.DataFrame(
    np.sin(np.add.outer(np.arange(12) / 3, np.arange(8) ** 0.5)) + np.cos(np.arange(96.0) ** 2).reshape(12, 8) / 9
)
HISTORY = (
    HISTORY.where(HISTORY < 0.95)
    .set_axis(LABELS[:8], axis=1)
    .set_axis(pd.date_range("2024-03-30", periods=12, tz="Europe/Paris"))
)


def composed():
    prior, limits = gpytorch.priors.GammaPrior(2.0, 1.0), gpytorch.constraints.Interval(0.1, 9.0)
    on_nodes = kernels.GraphMaternKernel(GRAPH, active_dims=[0], nu_prior=prior)
    return on_nodes * gpytorch.kernels.RBFKernel(active_dims=[1], lengthscale_constraint=limits)


KINDS = {
    "regressor": lambda: gpgraph.GraphGPRegressor(GRAPH, composed()).fit(X[:8], Y[:8], noise_std=np.arange(8) / 50),
    "sparse": lambda: gpgraph.GraphGPRegressor(GRAPH, solver="sparse").fit(LABELS[:7], Y[:7]),
    "large": lambda: gpgraph.GraphGPRegressor(nx.path_graph(1501), solver="sparse").fit(range(7), Y[:7]),
    "counts": lambda: gpgraph.GraphGPRegressor(GRAPH, likelihood="negative-binomial").fit(
        LABELS[:7], [0, 3, 2, 9, 7, 12, 4]
    ),
    "student-t": lambda: gpgraph.GraphGPRegressor(GRAPH, likelihood="student-t").fit(LABELS[:7], Y[:7]),
    "bayesian": lambda: gpgraph.GraphGPRegressor(GRAPH, inference="svi", n_draws=5).fit(LABELS[:7], Y[:7]),
    "classifier": lambda: gpgraph.GraphGPClassifier(GRAPH, features=X.set_index("node")[["a"]]).fit(
        LABELS[::2], list("aabbc")
    ),
    "sparse-classifier": lambda: gpgraph.GraphGPClassifier(GRAPH, solver="sparse").fit(LABELS[::2], [1, 1, 2, 2, 2]),
    "variogram": lambda: gpgraph.VariogramKriging(GRAPH, "random-walk").fit(LABELS[:7], Y[:7]),
    "smoother": lambda: gpgraph.GraphSmoother(GRAPH, "consistency").fit(LABELS[:7], Y[:7]),
    "ridge": lambda: gpgraph.KernelRidgeRegressor(GRAPH).fit(LABELS[:7], Y[:7]),
    "multi-kernel": lambda: gpgraph.MultiKernelRegressor(GRAPH, ["matern", kernels.CovarianceKernel(np.eye(9))]).fit(
        LABELS[:7], Y[:7]
    ),
    "semi-parametric": lambda: gpgraph.SemiParametricRegressor(GRAPH, "epsilon-insensitive").fit(X[:8], Y[:8]),
    "panel": lambda: gpgraph.KernelGraphRegressor(GRAPH, time_kernel="nystrom").fit(None, HISTORY),
    "cycle": lambda: gpgraph.KernelGraphRegressor(GRAPH).fit(
        None, np.tile(HISTORY[:4].fillna(1).assign(n8=0.5), (8, 1)) + np.cos(np.arange(288.0) ** 2).reshape(32, 9) / 9
    ),
    "kernel-filter": lambda: gpgraph.KernelKalmanFilter(GRAPH, rank=4).fit(HISTORY),
    "kriged-filter": lambda: gpgraph.KrigedKalmanFilter(GRAPH, transition=0.8 * np.eye(9)).fit(HISTORY),
    "gains": lambda: gpgraph.KrigedKalmanFilter(GRAPH).fit(HISTORY * 2.0 ** np.arange(8)),
    "multi-kernel-filter": lambda: gpgraph.MultiKernelKalmanFilter(GRAPH, ["matern"], ["diffusion", "matern"]).fit(
        HISTORY
    ),
}


def answers(model):
    if hasattr(model, "update"):
        return np.array([model.update({"n1": value}) for value in (0.3, 0.1)])
    if hasattr(model, "predict_proba"):
        return model.predict_proba()
    if hasattr(model, "reconstruct"):
        return np.hstack([model.reconstruct(return_std=True), model.predict(2, return_std=True)])
    return np.array(model.predict(X if model._fitted.encoder else model.graph_.nodes[:9], return_std=True))


@pytest.mark.parametrize("name", KINDS)
def test_round_trip(name, tmp_path):
    model = KINDS[name]()
    model.save(tmp_path / "model")
    loaded = gpgraph.load(tmp_path / "model")
    assert type(loaded) is type(model) and loaded.hyperparameters_ == model.hyperparameters_
    assert loaded.approximations_ == model.approximations_
    close(answers(loaded), answers(model), 0 if hasattr(model, "update") else 1e-10)


@pytest.mark.parametrize("name", KINDS)
def test_files_of_format_1_open(name):
    folder = FIXTURES / "format-1"
    close(
        answers(gpgraph.load(folder / f"{name}.gpgraph")), json.loads((folder / "answers.json").read_text())[name], 1e-6
    )


@pytest.mark.parametrize("kernel", KERNELS)
def test_every_kernel_is_saved(kernel, tmp_path):
    model = gpgraph.GraphGPRegressor(GRAPH, kernel).fit(LABELS[:7], Y[:7])
    model.save(tmp_path / "model")
    close(answers(gpgraph.load(tmp_path / "model")), answers(model))


@pytest.mark.parametrize("kind", [entry.kind for entry in RECIPES.values() if "ard_num_dims" in entry.arguments])
def test_gpytorchs_kernels_are_saved(kind, tmp_path):
    model = gpgraph.GraphGPRegressor(GRAPH, kernels.DiffusionKernel(GRAPH) * kind(active_dims=[1])).fit(X[:8], Y[:8])
    model.save(tmp_path / "model")
    close(answers(gpgraph.load(tmp_path / "model")), answers(model))


@pytest.mark.parametrize(
    "labels",
    [
        [(0, "a"), (1, ("b",)), 7],
        ["007", "NA", "é"],
        [2**70, 0.5, frozenset([1])],
        [datetime.date(2024, 1, k) for k in (1, 2, 3)],
    ],
)
def test_labels_survive(labels, tmp_path):
    gpgraph.GraphGPClassifier(nx.path_graph(labels)).fit(labels[::2], labels[:2]).save(tmp_path / "model")
    loaded = gpgraph.load(tmp_path / "model")
    assert list(loaded.graph_.nodes) == labels and list(loaded.predict(labels[::2])) == labels[:2]


def test_damaged_foreign_and_newer_files(tmp_path):
    path, whole = tmp_path / "model", (FIXTURES / "format-1/regressor.gpgraph").read_bytes()
    flipped = whole[:-900] + bytes([whole[-900] ^ 1]) + whole[-899:]
    for data in (b"", whole[:200], whole[:-1], flipped, b"\x80\x04pickle", safetensors.numpy.save({"a": np.ones(2)})):
        path.write_bytes(data)
        with pytest.raises(InputError, match="damaged"):
            gpgraph.load(path)
    path.write_bytes(whole.replace(b'"version":"1"', b'"version":"9"'))
    with pytest.raises(InputError, match="upgrade"):
        gpgraph.load(path)


def test_a_manifest_cannot_name_code(tmp_path):
    manifest = {"estimator": "GraphGPRegressor", "state": {"kernel": ["module", "os.system", None, None, None]}}
    arrays = {"manifest": np.frombuffer(json.dumps(manifest).encode(), np.uint8)}
    safetensors.numpy.save_file(
        arrays, tmp_path / "model", {"format": "gpgraph", "version": "1", "sha256": saving._checksum(arrays)}
    )
    with pytest.raises(InputError, match="not a saved"):
        gpgraph.load(tmp_path / "model")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model"
    path.write_text("earlier")
    kernel = kernels.LaplacianSpectralKernel(GRAPH, lambda values: 1 / (1 + values))
    with pytest.raises(InputError, match="storing code"):
        gpgraph.GraphGPRegressor(GRAPH, kernel).fit(LABELS, Y).save(path)
    monkeypatch.setattr("os.fsync", lambda _: (_ for _ in ()).throw(OSError(28, "No space left on device")))
    with pytest.raises(OSError, match="space"):
        KINDS["ridge"]().save(path)
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]
