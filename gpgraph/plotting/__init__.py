"""Pictures. Each function returns a Matplotlib `Figure` and touches no global state; call `.savefig` on it."""

from gpgraph.plotting.charts import plot_calibration, plot_effects, plot_reliability, plot_series, plot_variogram
from gpgraph.plotting.layers import Layer
from gpgraph.plotting.maps import plot_classes, plot_map, plot_regression
from gpgraph.plotting.shapes import Shapes, layout

__all__ = [
    "Layer",
    "Shapes",
    "layout",
    "plot_calibration",
    "plot_classes",
    "plot_effects",
    "plot_map",
    "plot_regression",
    "plot_reliability",
    "plot_series",
    "plot_variogram",
]
