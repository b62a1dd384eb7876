"""Panels and filters."""

from gpgraph.data.clock import Clock
from gpgraph.estimators.time.axis import TimeAxis, Times
from gpgraph.estimators.time.filters import KernelKalmanFilter, KrigedKalmanFilter, MultiKernelKalmanFilter
from gpgraph.estimators.time.panel import KernelGraphRegressor
from gpgraph.estimators.time.panel_fit import PanelFit
from gpgraph.estimators.time.scales import NodeScales
from gpgraph.estimators.time.stream_fit import Backlog, FilterFit
from gpgraph.filters.dynamics import KernelModel, KrigedModel
from gpgraph.filters.tracker import MultiKernelTracker, StreamState, Tracker
from gpgraph.filters.volatility import Volatility
from gpgraph.filters.weights import KernelWeights
from gpgraph.likelihoods import MatrixNormalLikelihood
from gpgraph.persistence.records import Recipe, Record, recipe
from gpgraph.persistence.schema.core import FIT

ENTRIES = [
    Record("clock", Clock, origin="origin", step="step", calendar="calendar"),
    # Panels
    Record("KernelGraphRegressor", KernelGraphRegressor, fit="_fit"),
    Record(
        "panel",
        PanelFit,
        **FIT,
        axis="axis",
        transform="transform",
        scales="scales",
        columns="columns",
        y="y",
        modelled="modelled",
        kernel="kernel",
        likelihood="likelihood",
        named_time_kernel="named_time_kernel",
        draws="draws",
        working_independence="working_independence",
    ),
    Record("times", Times, labels="labels", x="x", stamps="stamps"),
    Record(
        "time axis", TimeAxis, history="history", clock="clock", features="features", graph="graph", centre="centre"
    ),
    Record(
        "node scales",
        NodeScales,
        standardise="standardise",
        offset_variance="offset_variance",
        scale_variance="scale_variance",
        pivot="pivot",
        log_scale_variance="log_scale_variance",
    ),
    recipe(MatrixNormalLikelihood, "num_nodes time_noise node_noise kernel shrinkage extension"),
    # Filters
    Record("KernelKalmanFilter", KernelKalmanFilter, fit="_fit"),
    Record("KrigedKalmanFilter", KrigedKalmanFilter, fit="_fit"),
    Record("MultiKernelKalmanFilter", MultiKernelKalmanFilter, fit="_fit"),
    Record(
        "filter",
        FilterFit,
        **FIT,
        tracker="tracker",
        transform="transform",
        scaling="scaling",
        clock="clock",
        late="late",
        log_gain_variance="log_gain_variance",
        state="state",
        time="time",
        surprise="surprise",
        backlog="backlog",
    ),
    Record("tracker", Tracker, model="model", basis="basis"),
    Record(
        "multi-kernel tracker",
        MultiKernelTracker,
        model="model",
        basis="basis",
        forgetting="forgetting",
        penalty="penalty",
    ),
    Record(
        "stream state",
        StreamState,
        graph="graph",
        mean="mean",
        covariance="covariance",
        volatility="volatility",
        shifted="shifted",
        was_far="was_far",
        weights="weights",
    ),
    Record(
        "volatility",
        Volatility,
        common_squares="common_squares",
        common_count="common_count",
        squares="squares",
        counts="counts",
        silence="silence",
    ),
    Record("kernel weights", KernelWeights, weights="weights", moment="moment", count="count", silence="silence"),
    Record("backlog", Backlog, history="history", doubtful="doubtful", before="before"),
    Recipe("KernelModel", KernelModel, "kernel"),
    Recipe("KrigedModel", KrigedModel, "kernel state_kernel level_kernel transition instantaneous"),
]
