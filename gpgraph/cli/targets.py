"""The columns of NODES that `regress` fits: the target, and what says how each reading was taken."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gpgraph.cli.jobs import COUNTS, Regress
from gpgraph.cli.loading import EdgeData, NodeData
from gpgraph.cli.report import Report
from gpgraph.errors import InputError, counted, listing
from gpgraph.io import values
from gpgraph.io.table import Table


@dataclass(frozen=True)
class Readings:
    """Places with their covariates, and for each a reading or NaN.

    Attributes:
        X: a row for each reading, with its place and covariates.
        y: the readings.
        exposure: for counts, the population or time at risk; for the binomial likelihood, the number of trials.
        noise_std: the known standard error of each reading.
        below_limit: where `y` is a detection limit that the reading stayed under.
    """

    X: pd.DataFrame
    y: np.ndarray
    exposure: np.ndarray | None = None
    noise_std: np.ndarray | None = None
    below_limit: np.ndarray | None = None

    def __getitem__(self, rows: np.ndarray) -> "Readings":
        columns = {name: column[rows] for name, column in self.fit_arguments.items()}
        return Readings(self.X.iloc[rows], self.y[rows], **columns)

    @property
    def known(self) -> "Readings":
        """The rows that have a reading."""
        return self[~np.isnan(self.y)]

    @property
    def predict_arguments(self) -> dict[str, np.ndarray]:
        """The keyword arguments that describe new readings like these."""
        given = {"exposure": self.exposure, "noise_std": self.noise_std}
        return {name: column for name, column in given.items() if column is not None}

    @property
    def fit_arguments(self) -> dict[str, np.ndarray]:
        """The keyword arguments of `fit`."""
        return self.predict_arguments | ({} if self.below_limit is None else {"below_limit": self.below_limit})


def _refuse(table: Table, wrong: np.ndarray, column: str, problem: str) -> None:
    """Name the first cell that is `wrong`, if there is one. `{}` in `problem` stands for its text."""
    lines = table.cells.index
    wrong = wrong[: len(lines)]  # further entries belong to nodes that the file lacks
    if wrong.any():
        table.complain(lines[wrong], column, problem)


def _two_classes(job: Regress, table: Table, column: str, report: Report) -> np.ndarray:
    """A column of labels as +1 and -1, or for the binomial likelihood as 1 and 0."""
    labels = values.labels(table, column)
    classes = sorted(labels.dropna().unique())
    low = 0.0 if job.likelihood == "binomial" else -1.0
    if job.positive is not None:
        if job.positive not in classes:
            raise InputError(
                f"{job.nodes}, column {column!r} has no {job.positive!r}: give --positive one of {listing(classes)}."
            )
        positive = job.positive
    elif len(classes) == 2 and not any(label[-1].isdigit() for label in classes):  # not two mistyped numbers
        report.say("Classes", f"{classes[0]} is {low:g} and {classes[1]} is +1")
        positive = classes[1]
    else:
        raise InputError(
            f"{job.nodes}, column {column!r}: {listing(classes, 3)} are not numbers; correct them, give --positive, "
            "or use gpgraph classify."
        )
    return np.where(labels.isna(), np.nan, np.where(labels == positive, 1.0, low))


@dataclass(frozen=True)
class Target:
    """A column of NODES as numbers, with a value for each of the file's rows. See `Readings`."""

    y: np.ndarray
    below_limit: np.ndarray | None


def read_target(job: Regress, table: Table, column: str, report: Report) -> Target:
    """Parse the cells of one target. This needs no graph, so a bad cell is refused before one is built."""
    below_limit = None
    if job.likelihood == "censored":
        y, below_limit = values.censored(table, column)
    elif job.positive is None and values.looks_numeric(table, column):
        y = values.readings(table, [column])[:, 0]
    else:
        y = _two_classes(job, table, column, report)
    if job.likelihood in COUNTS:
        _refuse(table, (y < 0) | (y % 1 > 0), column, "{} is no count; give a whole number, with --exposure for a rate")
    if np.isnan(y).all():
        raise InputError(f"{job.nodes}, column {column!r}: every cell is blank; give at least one reading.")
    return Target(y, below_limit)


def _numbers(data: NodeData | EdgeData, column: str) -> np.ndarray:
    return data.padded(values.numbers(data.table, [column])[:, 0]).to_numpy()


def _with_exposure(
    job: Regress, data: NodeData | EdgeData, column: str, readings: Readings, report: Report
) -> Readings:
    """Every count needs an exposure. So does every node without a count, unless only its rate is predicted."""
    table = data.table
    y = readings.y
    exposure = _numbers(data, column)
    blank = np.isnan(exposure)
    problem = "{} is no exposure; give a positive number"
    _refuse(table, (exposure < 0) | (blank & ~np.isnan(y)), column, problem)
    if isinstance(data, NodeData) and not job.rates and blank.any():
        _refuse(table, blank, column, f"{problem}, or ask for --rates")
        raise InputError(
            f"{job.nodes} lacks the exposure of the nodes {listing(data.X.node[blank])}: add their rows, "
            "or ask for --rates."
        )
    empty = exposure == 0
    _refuse(table, empty & (y > 0), column, "{} is no exposure for a count above 0; correct one of the two")
    if job.likelihood == "binomial":
        _refuse(table, (exposure % 1 > 0) | (y > exposure), column, "{} is no number of trials for its count")
    dropped = np.count_nonzero(empty & (y == 0))
    if dropped:
        report.say("Unobserved", f"{counted(dropped, 'row')} with no {column} and no cases")
    return replace(readings, y=np.where(empty, np.nan, y), exposure=exposure)


def _with_noise(data: NodeData | EdgeData, column: str, readings: Readings) -> Readings:
    """Every reading needs a standard error. A new reading where none is given has the median one."""
    std = _numbers(data, column)
    wrong = (std < 0) | (np.isnan(std) & ~np.isnan(readings.y))
    _refuse(data.table, wrong, column, "{} is no standard error; give a positive number")
    return replace(readings, noise_std=np.where(np.isnan(std), np.nanmedian(std), std))


def readings_of(job: Regress, data: NodeData | EdgeData, target: Target, report: Report) -> Readings:
    """The target with its exposures or standard errors, for each row of `data.X`."""
    readings = Readings(data.X, data.padded(target.y).to_numpy())
    if target.below_limit is not None:
        readings = replace(readings, below_limit=data.padded(target.below_limit.astype(float)).to_numpy() == 1)
    if job.exposure is not None:
        readings = _with_exposure(job, data, data.table.require(job.exposure, "--exposure"), readings, report)
    if job.noise_std is not None:
        readings = _with_noise(data, data.table.require(job.noise_std, "--noise-std"), readings)
    return readings


def rows_to_predict(data: NodeData | EdgeData, readings: Readings) -> Readings:
    """Each node once; or the middle of each edge, where a count is for one unit of exposure."""
    if isinstance(data, NodeData):
        return readings[data.once]
    count = len(data.wanted)
    return Readings(data.wanted, np.full(count, np.nan), None if readings.exposure is None else np.ones(count))
