"""Format 1's panels and filters.

It kept no estimate of how uncertain an unread node's scale is. Such a model therefore gives the error bars that it
gave, until it is fitted again.
"""

import numpy as np

from gpgraph.data.clock import Clock
from gpgraph.estimators.time.axis import TimeAxis, Times
from gpgraph.estimators.time.panel import KernelGraphRegressor
from gpgraph.estimators.time.panel_fit import PanelFit
from gpgraph.estimators.time.scales import NodeScales
from gpgraph.estimators.time.stream_fit import Backlog, FilterFit
from gpgraph.estimators.time.streaming import KalmanFilter
from gpgraph.filters.tracker import MultiKernelTracker, StreamState, Tracker
from gpgraph.filters.volatility import Volatility
from gpgraph.filters.weights import KernelWeights
from gpgraph.inference.draws import Draws
from gpgraph.persistence.format1.common import State, Upgrades, encoder, fit_fields
from gpgraph.transforms import Affine


def _clock(state: State) -> Clock | None:
    saved = state["_clock"]
    return None if saved is None else Clock(saved["origin"], saved["step"], saved.get("calendar"))


def _panel(estimator: KernelGraphRegressor, state: State) -> None:
    named = isinstance(state["time_kernel"], str)
    history = Times(state["_labels"], state["_x"], state["_stamps"])
    centre = float(history.stamps[0] + history.stamps[-1]) / 2 if named else 0.0
    levels = state["_levels"]
    none = np.zeros(len(state["graph_"]))
    scales = NodeScales(
        standardise=Affine(levels["offset"], levels["scale"]),
        offset_variance=levels["offset_variance"],
        scale_variance=levels["scale_variance"],
        pivot=levels["pivot"],
        log_scale_variance=none,
    )
    draws = state.get("_draws")
    estimator._fit = PanelFit(
        **fit_fields(state),
        axis=TimeAxis(history, _clock(state), encoder(state["_encoding"]), state["_time_graph"], centre),
        transform=Affine(),
        scales=scales,
        columns=state["_columns"],
        y=state["_y"],
        modelled=state["_modelled"],
        kernel=state["kernel_"],
        likelihood=state["likelihood_"],
        named_time_kernel=named,
        draws=None if draws is None else Draws(draws["samples"], draws["diverging"]),
        working_independence=bool(state["_lagged_features"]),
    )


def _stream_state(memory: State) -> StreamState:
    nodes = len(memory["graph"])
    volatility = Volatility.initial(nodes)
    if "volatility" in memory:
        common, own = memory["volatility"]
        volatility = Volatility(float(common[0]), float(common[1]), own[0], own[1], volatility.silence)
    shifted, was_far = memory.get("loose", np.zeros((2, nodes), bool))
    weights: tuple[KernelWeights, ...] = ()
    if "weights" in memory:
        pairs = zip(memory["weights"], memory["moments"] or (None, None), strict=True)
        weights = tuple(KernelWeights(own, moment, memory["count"]) for own, moment in pairs)
    return StreamState(memory["graph"], memory["mean"], memory["covariance"], volatility, shifted, was_far, weights)


def _filter_fit(state: State) -> FilterFit:
    tracker = Tracker(state["model_"], state["_basis"])
    if "forgetting" in state:
        tracker = MultiKernelTracker(state["model_"], state["_basis"], state["forgetting"], state["penalty"])
    job = state.get("_job", {})
    before = job.get("before", {})
    return FilterFit(
        **fit_fields(state),
        tracker=tracker,
        transform=Affine(),
        scaling=Affine(state["_offset"], state["_scale"]),
        clock=_clock(state),
        late=state["_unlearned"],
        state=_stream_state(state["_memory"]),
        time=state["time_"],
        surprise=state["surprise_"],
        backlog=Backlog(
            job.get("history"), tuple(job.get("doubtful", ())), _filter_fit(before) if "graph_" in before else None
        ),
    )


def _filter(estimator: KalmanFilter, state: State) -> None:
    estimator._fit = _filter_fit(state)


UPGRADES: Upgrades = {KernelGraphRegressor: _panel, KalmanFilter: _filter}
