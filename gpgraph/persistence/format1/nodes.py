"""Format 1's estimators for nodes."""

from collections.abc import Callable

import numpy as np

from gpgraph.data.locations import Points
from gpgraph.data.readings import Measurements
from gpgraph.estimators.nodes import classifier_fit, reconstruction, smoother, variogram
from gpgraph.estimators.nodes.base import NodeEstimator, NodeFit
from gpgraph.estimators.nodes.classifier import GraphGPClassifier
from gpgraph.estimators.nodes.job import SavedJob
from gpgraph.estimators.nodes.penalised import Companion
from gpgraph.estimators.nodes.regression_fit import RegressionFit
from gpgraph.estimators.nodes.regressor import GraphGPRegressor
from gpgraph.inference import Draws
from gpgraph.persistence.format1.capped import CappedFit
from gpgraph.persistence.format1.common import State, Upgrades, encoder, fit_fields
from gpgraph.transforms import Affine


def _node_fields(state: State) -> State:
    return {
        **fit_fields(state),
        "observed": Points(state["graph_"], state["_rows"][:, None], state["_features"]),
        "encoder": encoder(state["_encoding"]),
        "kernel": state["kernel_"],
        "likelihood": state["likelihood_"],
    }


def _kriging_fields(state: State, centre: float | np.ndarray) -> State:
    return {
        **_node_fields(state),
        "y": state["_y"],
        "targets": state["_targets"],
        "scaling": Affine(centre, state["_scale"]),
        "trend_columns": state["_trend_columns"],
        "known_noise": state.get("_known_noise"),
        "variance_factor": state.get("_inflation", 1.0),
    }


def _regression(state: State) -> NodeFit:
    components = state["graph_"].components
    has_unread_component = not np.isin(components, components[state["_rows"]]).all()
    is_capped = has_unread_component and state["_observed"] in ("poisson", "negative-binomial")
    kind = CappedFit if is_capped else RegressionFit
    return kind(
        **_kriging_fields(state, state["_offset"]),
        likelihood_name=state["_observed"],
        needs_exposure=state["_needs_exposure"],
        draws=Draws(**state["_draws"]) if state.get("_draws") else None,
    )


def _classification(state: State) -> NodeFit:
    posterior: classifier_fit.Sites | classifier_fit.Inducing
    if state["solver_"] == "sparse":
        posterior = classifier_fit.Sites(*state["_sites"])
    else:
        posterior = classifier_fit.Inducing(state["_inducing"], tuple(state["_variational"].values()))
    return classifier_fit.ClassifierFit(
        **_node_fields(state), classes=state["classes_"], posterior=posterior, calibration=state["_calibration"]
    )


def _reconstruction(state: State) -> NodeFit:
    return reconstruction.ReconstructionFit(
        **_kriging_fields(state, state["_offset"]),
        companion=Companion(*state["_companion_parts"]),
        mu=state["hyperparameters_"]["mu"],
        kernel_weights=state["weights_"],
    )


def _smoother(state: State) -> NodeFit:
    return smoother.SmootherFit(
        **_kriging_fields(state, state["_fallback"]),
        companion=Companion(*state["_companion_parts"]),
        null_space=state["_null"],
        guessed=state["_guessed"],
        guesses=state["_guess"],
        strength=state["hyperparameters_"]["strength"],
    )


def _variogram(state: State) -> NodeFit:
    return variogram.VariogramFit(
        **_kriging_fields(state, state["_offset"] * state["_trend"]),
        variance=state["hyperparameters_"]["variance"],
        noise_variance=state["hyperparameters_"]["noise"],
        mu=state["_offset"],
        table=state["variogram_"],
    )


def _job(saved: State) -> SavedJob:
    return SavedJob(
        X=saved["X"],
        measurements=Measurements(**saved.get("extra", {})),
        level=saved.get("level", 0.95),
        exposure_column=saved.get("exposure"),
    )


def _upgrade(make_fit: Callable[[State], NodeFit]) -> Callable[[NodeEstimator, State], None]:
    def upgrade(estimator: NodeEstimator, state: State) -> None:
        estimator._fit = make_fit(state)
        estimator._job = _job(state["_job"]) if "_job" in state else None

    return upgrade


UPGRADES: Upgrades = {
    GraphGPRegressor: _upgrade(_regression),
    GraphGPClassifier: _upgrade(_classification),
    reconstruction.KernelRidgeRegressor: _upgrade(_reconstruction),
    reconstruction.MultiKernelRegressor: _upgrade(_reconstruction),
    reconstruction.SemiParametricRegressor: _upgrade(_reconstruction),
    smoother.GraphSmoother: _upgrade(_smoother),
    variogram.VariogramKriging: _upgrade(_variogram),
}
