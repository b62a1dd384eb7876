"""Pictures. Each function returns a Matplotlib `Figure` and touches no global state; call `.savefig` on it."""

from gpgraph.plotting.charts import plot_reliability, plot_series, plot_variogram
from gpgraph.plotting.maps import layout, plot_classes, plot_regression

__all__ = ["layout", "plot_classes", "plot_regression", "plot_reliability", "plot_series", "plot_variogram"]
