"""`gpgraph regress`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

import gpgraph
from gpgraph.cli import models, validation
from gpgraph.cli.jobs import Regress
from gpgraph.cli.loading import NodeData, load_nodes, names
from gpgraph.cli.report import Report
from gpgraph.errors import InputError, NumericalError, counted, listing
from gpgraph.io import values
from gpgraph.io.text import note


@dataclass
class Readings:
    """Rows of `X` with a target `y`, NaN where unknown, and the per-row keyword arguments of `fit`."""

    X: pd.DataFrame
    y: np.ndarray
    extra: dict[str, np.ndarray]

    def __getitem__(self, rows: Any) -> "Readings":
        return Readings(self.X[rows], self.y[rows], {name: column[rows] for name, column in self.extra.items()})

    def inputs(self, model: Any) -> pd.DataFrame:
        return self.X if models.takes_covariates(model) else self.X[["node"]]

    def fitted(self, model: Any) -> Any:
        return model.fit(self.inputs(model), self.y, **self.extra)


def _target(job: Regress, data: NodeData, name: str, report: Report) -> np.ndarray:
    table, column = data.table, data.table.require(name, "--target")
    if job.positive is not None:
        labels = values.labels(table, column)
        if not (labels == job.positive).any():
            raise InputError(
                f"{job.nodes}, column {column!r} has no {job.positive!r}: "
                f"give --positive one of {listing(labels.dropna().unique())}."
            )
        y = np.where(labels.isna(), np.nan, 2.0 * (labels == job.positive) - 1)
    elif values.looks_numeric(table, column):
        y = values.readings(table, [column])[:, 0]
    elif len(classes := sorted((labels := values.labels(table, column)).dropna().unique())) == 2 and not any(
        c[-1].isdigit() for c in classes
    ):
        y = labels.map({classes[0]: -1.0, classes[1]: 1.0}).to_numpy(float)
        report.say("Classes", f"{classes[0]} is -1 and {classes[1]} is +1")
    else:
        raise InputError(
            f"{job.nodes}, column {column!r}: {listing(classes, 3)} are not numbers; correct them, give --positive, "
            "or use gpgraph classify."
        )
    if np.isnan(y).all():
        raise InputError(f"{job.nodes}, column {column!r}: every cell is blank; give at least one reading.")
    if job.likelihood in ("poisson", "negative-binomial") and (bad := (y < 0) | (y % 1 > 0)).any():
        table.complain(
            table.cells.index[bad], column, "{} is no count; give a whole number, with --exposure for a rate"
        )
    return data.padded(y).to_numpy()


def _extra(job: Regress, data: NodeData, y: np.ndarray) -> dict[str, np.ndarray]:
    table, extra = data.table, {}
    for option in ("exposure", "noise_std"):
        if (name := getattr(job, option)) is None:
            continue
        column = table.require(name, f"--{option.replace('_', '-')}")
        given = data.padded(values.numbers(table, [column])[:, 0]).to_numpy()
        bad = ~(given > 0) if option == "exposure" else (given < 0) | (np.isnan(given) & ~np.isnan(y))
        if bad[: len(table.cells)].any():
            table.complain(
                table.cells.index[bad[: len(table.cells)]], column, f"{{}} is no {option}; give a positive number"
            )
        if bad.any():
            raise InputError(
                f"{job.nodes} lacks the exposure of the nodes {listing(data.X.node[bad])}: add their rows."
            )
        extra[option] = np.where(np.isnan(given), np.nanmedian(given), given)
    return extra


def _held_out(model: Any, known: Readings, held: np.ndarray, may_fail: bool) -> np.ndarray | None:
    test = replace(known[held], X=validation.held_inputs(known.X, held))
    try:
        model = known[~held].fitted(validation.quiet(model))
        table = model.predict_table(test.inputs(model), **test.extra)
        return np.column_stack([table, model.log_density(test.inputs(model), test.y, **test.extra)])
    except (InputError, NumericalError) as error:
        if not may_fail:
            raise InputError(f"In a fold of --cv: {error}") from None
        note(f"A {type(model).__name__} was left out of the comparison: {error}")
        return None


def _cross_validate(job: Regress, data: NodeData, known: Readings, own: Any) -> pd.DataFrame:
    candidates = {f"{job.model} (written)" if job.compare else job.model: own}
    if job.compare:
        rivals = models.rivals(job, data.graph, data.X[data.once], known.y)
        candidates |= {name: model for name, model in rivals.items() if repr(model) != repr(own)}
    folds, y, rows = validation.node_folds(job, data.graph, known.X), known.y, {}
    tasks = [(model, known, held, model is not own) for model in candidates.values() for held in folds]
    results = iter(validation.in_parallel(job, "Cross-validating", _held_out, tasks))
    for name in candidates:
        parts = [next(results) for _ in folds]
        if all(part is not None for part in parts):
            mean, std, lower, upper, density = validation.pooled(folds, parts).T
            rows[name] = gpgraph.metrics.scores(y, mean, np.maximum(std, 1e-300)) | validation.auc(y, mean, folds)
            rows[name] |= {"nll": -density.mean(), "coverage": np.mean((lower <= y) & (y <= upper))}
    table = pd.DataFrame(rows | validation.regression_baselines(data.graph, known.X.node, y, folds)).T
    return table.sort_values("rmse", kind="stable") if job.compare else table


def predictions(model: Any, X: pd.DataFrame, extra: dict[str, np.ndarray], level: float) -> pd.DataFrame:
    table = model.predict_table(X if models.takes_covariates(model) else X[["node"]], level, **extra).reset_index()
    return table.assign(observed=np.isin(model.graph_.positions(X.node), model._fitted.observed.rows))


def _fit(model: Any, rows: Readings, once: np.ndarray, job: Regress) -> tuple[Any, pd.DataFrame]:
    model, wanted = rows[~np.isnan(rows.y)].fitted(model), rows[once]
    from gpgraph.data.readings import Measurements
    from gpgraph.estimators.nodes.job import SavedJob

    model._job = SavedJob(wanted.X, Measurements(**wanted.extra), job.level, job.exposure)
    return model, predictions(model, wanted.X, wanted.extra, job.level)


def run(job: Regress, report: Report) -> None:
    models.check_options(job)
    data = load_nodes(job, report, names(job.target))
    targets = [job.target] if data.table.find(job.target) else list(dict.fromkeys(names(job.target))) or [job.target]
    if len(targets) > 1 and (job.plot or job.save or job.variogram):
        raise InputError("--plot, --variogram and --save take one target: run the targets one at a time.")
    problems = [
        Readings(data.X, y, _extra(job, data, y)) for y in (_target(job, data, name, report) for name in targets)
    ]
    template = models.build(job.model, job, data.graph, data.X[data.once])
    if job.cv or job.compare:
        for rows in problems:
            validation.node_folds(job, data.graph, rows.X[~np.isnan(rows.y)])
    if len(targets) == 1:
        fits = [_fit(template, problems[0], data.once, job)]
    else:
        fits = validation.in_parallel(
            job, "Fitting", _fit, [(validation.quiet(template), rows, data.once, job) for rows in problems]
        )
    for name, rows, (model, _) in zip(targets, problems, fits, strict=True):
        known = rows[~np.isnan(rows.y)]
        report.say("Readings", f"{len(known.y):,} of {name}, from {known.y.min():.4g} to {known.y.max():.4g}")
        report.describe(model)
        if models.takes_covariates(model) and len(slopes := model.coefficients_):
            report.say(
                "Slopes",
                ", ".join(f"{label} {row.estimate:.3g} ± {row['std']:.2g}" for label, row in slopes.iterrows()),
            )
        if job.likelihood == "gaussian" and len(odd := model.outliers()):
            shown = ", ".join(
                f"{row.node} (read {row.observed:.4g}, expected {row.mean:.4g})" for row in odd[:3].itertuples()
            )
            report.say(
                "Check",
                f"{counted(len(odd), 'reading')} out of line with the others: {shown}{', ...' * (len(odd) > 3)}",
            )
        if job.cv or job.compare:
            report.scores("Held out", _cross_validate(job, data, known, template))
    model, table = fits[0]
    mean, std = (data.in_graph_order(table[column]) for column in ("mean", "std"))
    place = {"name": targets[0], "geographic": data.geographic}
    report.picture(
        job.plot,
        lambda: gpgraph.plotting.plot_regression(
            data.graph, mean, std, table.node[table.observed], data.coordinates, **place
        ),
    )
    report.picture(job.variogram, lambda: gpgraph.plotting.plot_variogram(model.variogram_))
    report.file(job.save, model.save)
    if len(targets) > 1:
        table = pd.concat([table for _, table in fits], keys=targets, names=["target", None]).reset_index(0)
    report.table(table)
