"""`SpaceTimeRegressor` and its parts."""

from gpgraph.data.history_covariates import CovariateTables, HistoryCovariates
from gpgraph.data.timeline import Timeline
from gpgraph.estimators.time.space_time import SpaceTimeRegressor
from gpgraph.estimators.time.space_time_fit import SpaceTimeFit
from gpgraph.estimators.time.space_time_seasons import Seasons
from gpgraph.models.histories.autoregression import Autoregression
from gpgraph.models.histories.baseline import Baseline
from gpgraph.models.histories.blocks import Patch
from gpgraph.models.histories.extension import Extension
from gpgraph.models.histories.history import Expectation, History
from gpgraph.models.histories.model import HistoryModel
from gpgraph.models.histories.network import Networks, Refinement
from gpgraph.models.histories.seasons import Profile
from gpgraph.models.histories.unread import Interpolation
from gpgraph.persistence.records import Record
from gpgraph.persistence.schema.core import FIT


def _keys(names: str) -> dict[str, str]:
    """Keys whose attributes have the same names."""
    return {name: name for name in names.split()}


# A saved network reads its features by position: a change to the features needs a new name for "quantile networks".
ENTRIES = [
    Record("SpaceTimeRegressor", SpaceTimeRegressor, fit="_fit"),
    Record(
        "space-time fit",
        SpaceTimeFit,
        **FIT,
        **_keys("timeline seasons covariates model history readings flags neighbours per_cell"),
    ),
    Record("timeline", Timeline, **_keys("labels steps clock regular")),
    Record("candidate seasons", Seasons, **_keys("calendar periods")),
    Record("covariate tables", CovariateTables, **_keys("per_time per_node per_cell")),
    Record("history covariates", HistoryCovariates, **_keys("tables time_encoder cell_encoder")),
    Record("history", History, **_keys("deviations expected centre scale usual_step period")),
    Record("expectation", Expectation, **_keys("step phase mean spread")),
    Record(
        "history model",
        HistoryModel,
        **_keys("transform read baseline patches fitted_rows filling forecasting tested_horizon growth extension"),
    ),
    Record("history baseline", Baseline, **_keys("slopes seasons spread_seasons gain")),
    Record("seasonal profile", Profile, **_keys("name values")),
    Record("patch of nodes", Patch, **_keys("nodes core model fold_starts")),
    Record("vector autoregression", Autoregression, **_keys("lags covariance start")),
    Record("quantile refinement", Refinement, **_keys("networks widths")),
    Record("quantile networks", Networks, **_keys("centre scale limits weights")),
    Record(
        "extension to unread nodes",
        Extension,
        **_keys("read unread trend slopes scaling interpolation refinement coherence lasting persistence"),
    ),
    Record("local kriging", Interpolation, **_keys("neighbours weights edges std power nugget")),
]
