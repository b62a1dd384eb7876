"""The estimators for nodes."""

from gpgraph.data.locations import Points
from gpgraph.data.readings import Measurements
from gpgraph.estimators.nodes import classifier_fit, reconstruction, smoother, variogram
from gpgraph.estimators.nodes.classifier import GraphGPClassifier
from gpgraph.estimators.nodes.penalised import Companion
from gpgraph.estimators.nodes.regression_fit import RegressionFit, Setting
from gpgraph.estimators.nodes.regressor import GraphGPRegressor
from gpgraph.persistence.format1.capped import CappedFit
from gpgraph.persistence.records import Record
from gpgraph.persistence.schema.core import FIT

_ESTIMATOR = {"fit": "_fit", "job": "_job"}
_NODES = FIT | {
    "points": "observed",
    "covariates": "encoder",
    "features": "features",
    "kernel": "kernel",
    "likelihood": "likelihood",
}
_KRIGING = _NODES | {
    "readings": "y",
    "measurements": "measurements",
    "targets": "targets",
    "transform": "transform",
    "scaling": "scaling",
    "trend": "trend_columns",
    "known_noise": "known_noise",
    "variance_factor": "variance_factor",
    "residual_shape": "residual_shape",
}
_REGRESSION = _KRIGING | {
    "family": "likelihood_name",
    "exposed": "needs_exposure",
    "draws": "draws",
    "settings": "settings",
}
_PENALISED = _KRIGING | {"companion": "companion"}

ENTRIES = [
    Record("points", Points, graph="graph", coordinates="coordinates", covariates="covariates"),
    Record("measurements", Measurements, noise_std="noise_std", exposure="exposure", below_limit="below_limit"),
    Record("GraphGPRegressor", GraphGPRegressor, **_ESTIMATOR),
    Record("regression", RegressionFit, **_REGRESSION),
    Record("capped regression", CappedFit, **_REGRESSION),
    Record(
        "setting",
        Setting,
        weight="weight",
        kernel="kernel",
        likelihood="likelihood",
        targets="targets",
        known_noise="known_noise",
    ),
    Record("GraphGPClassifier", GraphGPClassifier, **_ESTIMATOR),
    Record(
        "classification",
        classifier_fit.ClassifierFit,
        **_NODES,
        classes="classes",
        posterior="posterior",
        calibration="calibration",
        offsets="offsets",
        self_trained="self_trained",
    ),
    Record("class sites", classifier_fit.Sites, targets="targets", variances="variances"),
    Record("inducing variables", classifier_fit.Inducing, inputs="inputs", parameters="parameters"),
    Record("companion", Companion, kernel="kernel", likelihood="likelihood"),
    Record("KernelRidgeRegressor", reconstruction.KernelRidgeRegressor, **_ESTIMATOR),
    Record("MultiKernelRegressor", reconstruction.MultiKernelRegressor, **_ESTIMATOR),
    Record("SemiParametricRegressor", reconstruction.SemiParametricRegressor, **_ESTIMATOR),
    Record("reconstruction", reconstruction.ReconstructionFit, **_PENALISED, mu="mu", weights="kernel_weights"),
    Record("GraphSmoother", smoother.GraphSmoother, **_ESTIMATOR),
    Record(
        "smoother",
        smoother.SmootherFit,
        **_PENALISED,
        null_space="null_space",
        guessed="guessed",
        guesses="guesses",
        strength="strength",
    ),
    Record("VariogramKriging", variogram.VariogramKriging, **_ESTIMATOR),
    Record(
        "variogram",
        variogram.VariogramFit,
        **_KRIGING,
        variance="variance",
        noise="noise_variance",
        mean="mu",
        table="table",
    ),
]
