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
        rates: whether to describe the noiseless rate per unit of exposure, and not a new reading.
        exceeds: the threshold of the column `exceeds`, if that was asked for.
    """

    X: pd.DataFrame
    measurements: Measurements = Measurements()
    level: float = 0.95
    exposure_column: str | None = None
    rates: bool = False
    exceeds: float | None = None
