"""The columns of NODES that `regress` fits: the target, and what says how each reading was taken."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gpgraph.cli.jobs import COUNTS, Regress
from gpgraph.cli.loading import EdgeData, NodeData
from gpgraph.cli.report import Report
from gpgraph.errors import InputError, counted, listing
from gpgraph.io import values


@dataclass(frozen=True)
class Readings:
    """Places with their covariates, and for each a reading or NaN.

    Attributes:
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


def _two_classes(job: Regress, data: NodeData | EdgeData, column: str, report: Report) -> np.ndarray:
    """+1 and -1 for a column of labels."""
    labels = values.labels(data.table, column)
    classes = sorted(labels.dropna().unique())
    if job.positive is not None:
        if job.positive not in classes:
            raise InputError(
                f"{job.nodes}, column {column!r} has no {job.positive!r}: give --positive one of {listing(classes)}."
            )
        positive = job.positive
    elif len(classes) == 2 and not any(label[-1].isdigit() for label in classes):  # not two mistyped numbers
        report.say("Classes", f"{classes[0]} is -1 and {classes[1]} is +1")
        positive = classes[1]
    else:
        raise InputError(
            f"{job.nodes}, column {column!r}: {listing(classes, 3)} are not numbers; correct them, give --positive, "
            "or use gpgraph classify."
        )
    return np.where(labels.isna(), np.nan, np.where(labels == positive, 1.0, -1.0))


def _refuse(data: NodeData | EdgeData, wrong: np.ndarray, column: str, problem: str) -> None:
    """Name the line of the first wrong cell, if there is one."""
    lines = data.table.cells.index
    if wrong[: len(lines)].any():
        data.table.complain(lines[wrong[: len(lines)]], column, problem)


def _target(job: Regress, data: NodeData | EdgeData, column: str, report: Report) -> Readings:
    below_limit = None
    if job.likelihood == "censored":
        y, below = values.censored(data.table, column)
        below_limit = data.padded(below.astype(float)).to_numpy() == 1
    elif job.positive is None and values.looks_numeric(data.table, column):
        y = values.readings(data.table, [column])[:, 0]
    else:
        y = _two_classes(job, data, column, report)
        y = (y + 1) / 2 if job.likelihood == "binomial" else y
    if job.likelihood in COUNTS:
        _refuse(data, (y < 0) | (y % 1 > 0), column, "{} is no count; give a whole number, with --exposure for a rate")
    return Readings(data.X, data.padded(y).to_numpy(), below_limit=below_limit)


def _numbers(data: NodeData | EdgeData, column: str) -> np.ndarray:
    return data.padded(values.numbers(data.table, [column])[:, 0]).to_numpy()


def _with_exposure(
    job: Regress, data: NodeData | EdgeData, column: str, readings: Readings, report: Report
) -> Readings:
    exposure = _numbers(data, column)
    needed = ~np.isnan(readings.y) | (
        not job.rates and isinstance(data, NodeData)
    )  # a rate can be predicted without an exposure
    lacking = np.isnan(exposure) & needed
    advice = "{} is no exposure; give a positive number"
    _refuse(data, (exposure < 0) | (lacking & ~np.isnan(readings.y)), column, advice)
    _refuse(data, lacking, column, f"{advice}, or ask for --rates")
    if lacking.any():
        raise InputError(
            f"{job.nodes} lacks the exposure of the nodes {listing(data.X.node[lacking])}: add their rows, "
            "or ask for --rates."
        )
    empty = exposure == 0
    _refuse(data, empty & (readings.y > 0), column, "{} is no exposure for a count above 0; correct one of the two")
    if job.likelihood == "binomial":
        _refuse(data, (exposure % 1 > 0) | (readings.y > exposure), column, "{} is no number of trials for its count")
    if (empty & (readings.y == 0)).any():
        report.say("Unobserved", f"{counted((empty & (readings.y == 0)).sum(), 'row')} with no {column} and no cases")
    return replace(readings, y=np.where(empty, np.nan, readings.y), exposure=exposure)


def _with_noise(data: NodeData | EdgeData, column: str, readings: Readings) -> Readings:
    std = _numbers(data, column)
    _refuse(
        data, (std < 0) | (np.isnan(std) & ~np.isnan(readings.y)), column, "{} is no noise_std; give a positive number"
    )
    return replace(readings, noise_std=np.where(np.isnan(std), np.nanmedian(std), std))


def read_target(job: Regress, data: NodeData | EdgeData, name: str, report: Report) -> Readings:
    """The column `name`, with a row for each row of `data.X`."""
    column = data.table.require(name, "--target")
    readings = _target(job, data, column, report)
    if np.isnan(readings.y).all():
        raise InputError(f"{job.nodes}, column {column!r}: every cell is blank; give at least one reading.")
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
