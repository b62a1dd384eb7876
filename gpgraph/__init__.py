"""Gaussian processes on graphs, for GPyTorch and Pyro."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that `gpgraph --help` need not wait for torch.
_HOMES = {
    "errors": ("GPGraphWarning", "InputError", "NumericalError", "TooLargeError"),
    "graphs": ("Graph", "MetricGraph"),
    "predictive": ("Predictive",),
    "estimators.time.space_time": ("SpaceTimeRegressor",),
    "io": ("read_graph",),
    "estimators.nodes.regressor": ("GraphGPRegressor",),
    "estimators.nodes.classifier": ("GraphGPClassifier",),
    "estimators.time.panel": ("KernelGraphRegressor",),
    "estimators.nodes.variogram": ("VariogramKriging",),
    "estimators.nodes.smoother": ("GraphSmoother",),
    "estimators.nodes.reconstruction": ("KernelRidgeRegressor", "MultiKernelRegressor", "SemiParametricRegressor"),
    "estimators.time.filters": ("KernelKalmanFilter", "KrigedKalmanFilter", "MultiKernelKalmanFilter"),
    "persistence.files": ("load",),
}
_PACKAGES = (
    "datasets",
    "filters",
    "graphs",
    "inference",
    "kernels",
    "likelihoods",
    "metrics",
    "models",
    "plotting",
    "report",
)

__all__ = sorted(name for names in _HOMES.values() for name in names)

if TYPE_CHECKING:
    from gpgraph.errors import GPGraphWarning as GPGraphWarning
    from gpgraph.errors import InputError as InputError
    from gpgraph.errors import NumericalError as NumericalError
    from gpgraph.errors import TooLargeError as TooLargeError
    from gpgraph.estimators.nodes.classifier import GraphGPClassifier as GraphGPClassifier
    from gpgraph.estimators.nodes.reconstruction import KernelRidgeRegressor as KernelRidgeRegressor
    from gpgraph.estimators.nodes.reconstruction import MultiKernelRegressor as MultiKernelRegressor
    from gpgraph.estimators.nodes.reconstruction import SemiParametricRegressor as SemiParametricRegressor
    from gpgraph.estimators.nodes.regressor import GraphGPRegressor as GraphGPRegressor
    from gpgraph.estimators.nodes.smoother import GraphSmoother as GraphSmoother
    from gpgraph.estimators.nodes.variogram import VariogramKriging as VariogramKriging
    from gpgraph.estimators.time.filters import KernelKalmanFilter as KernelKalmanFilter
    from gpgraph.estimators.time.filters import KrigedKalmanFilter as KrigedKalmanFilter
    from gpgraph.estimators.time.filters import MultiKernelKalmanFilter as MultiKernelKalmanFilter
    from gpgraph.estimators.time.panel import KernelGraphRegressor as KernelGraphRegressor
    from gpgraph.estimators.time.space_time import SpaceTimeRegressor as SpaceTimeRegressor
    from gpgraph.graphs import Graph as Graph
    from gpgraph.graphs import MetricGraph as MetricGraph
    from gpgraph.io import read_graph as read_graph
    from gpgraph.persistence.files import load as load
    from gpgraph.predictive import Predictive as Predictive


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"gpgraph.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"gpgraph.{home}"), name)
    raise AttributeError(f"module 'gpgraph' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_PACKAGES]
