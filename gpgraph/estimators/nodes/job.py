"""What a command keeps with the model that it saves."""

from dataclasses import dataclass

import pandas as pd

from gpgraph.data.readings import Measurements


@dataclass(frozen=True, eq=False)
class SavedJob:
    """The predictions that a command was asked for, so that `gpgraph predict` can make them again.

    Attributes:
        X: a row for each prediction, with its `node` and covariates.
        measurements: the exposure or known noise of each row.
        level: the probability of the intervals.
        exposure_column: where a new table of nodes holds its exposures.
    """

    X: pd.DataFrame
    measurements: Measurements = Measurements()
    level: float = 0.95
    exposure_column: str | None = None
