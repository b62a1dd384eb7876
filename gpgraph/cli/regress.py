"""`gpgraph regress`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from gpgraph.cli import answers, description, models
from gpgraph.cli.comparison import cross_validate
from gpgraph.cli.folds import Folds, choose_folds, scoring
from gpgraph.cli.jobs import COUNTS, PICTURES, Regress, flag
from gpgraph.cli.loading import load_places, names
from gpgraph.cli.parallel import in_parallel, quiet
from gpgraph.cli.report import Report
from gpgraph.cli.scores import HeldOut
from gpgraph.cli.sites import Sites, sites_of
from gpgraph.cli.targets import Readings, read_target, rows_to_predict
from gpgraph.errors import InputError, counted

if TYPE_CHECKING:
    from gpgraph.cli.models import Regressor

_NAMED_SUSPECTS = 3


@dataclass(frozen=True)
class Result:
    """One target's readings, the model fitted to them, its table of predictions, and the readings that look wrong."""

    known: Readings
    model: "Regressor"
    table: pd.DataFrame
    suspects: pd.DataFrame


def _fit(job: Regress, model: "Regressor", known: Readings, wanted: Readings) -> Result:
    from gpgraph.data.readings import Measurements
    from gpgraph.estimators.nodes.job import SavedJob

    models.fit(model, known)
    measurements = Measurements(**wanted.predict_arguments)
    model._job = SavedJob(wanted.X, measurements, job.level, job.exposure, job.rates, job.exceeds)
    return Result(known, model, answers.regression_table(model, model._job), model.outliers())


def _describe_slopes(job: Regress, report: Report, model: "Regressor") -> None:
    slopes = model.coefficient_table(job.level).drop("constant", errors="ignore")
    lines = [
        f"{name} {row.estimate:.3g} ± {row['std']:.2g} ({100 * job.level:g}%: {row.lower:.3g} to {row.upper:.3g})"
        for name, row in slopes.iterrows()
    ]
    if lines:
        report.say("Slopes", "\n".join([*lines, description.slope_units(job, model)]), page=False)


def _describe(job: Regress, report: Report, sites: Sites, name: str, result: Result) -> None:
    model = result.model
    y = result.known.y
    report.say("Readings", f"{len(y):,} of {name}, from {y.min():.4g} to {y.max():.4g}")
    if result.known.below_limit is not None:
        report.say("Censored", f"{counted(result.known.below_limit.sum(), 'reading')} below a detection limit")
    description.describe(report, model)
    if job.is_additive:
        description.describe_terms(report, model.terms_)
    if job.covariates and job.model != "manifold":
        _describe_slopes(job, report, model)
    if job.rates:
        report.say("Results", f"{description.rate_name(job, name)}, without the noise of a count")
    elif job.exposure is not None and sites.noun == "edge":
        report.say("Results", f"a new count with one unit of {job.exposure}")
    if len(result.suspects):
        worst = result.suspects[:_NAMED_SUSPECTS]
        labels = sites.labels[sites.positions(result.known.X.iloc[worst.index])]
        shown = [
            f"{label} (read {row.observed:.4g}, expected {row.mean:.4g})"
            for label, row in zip(labels, worst.itertuples(), strict=True)
        ]
        more = ", ..." if len(result.suspects) > len(worst) else ""
        text = f"{counted(len(result.suspects), 'reading')} out of line with the others: {', '.join(shown)}{more}"
        report.say("Check", text, page=False)
    could_transform = job.model in ("gp", "bym2") and job.likelihood not in COUNTS
    if could_transform and job.transform is None and not job.auto:
        description.ZeroCrossings().add(y, result.table["lower"]).advise(report)


def _held_out(job: Regress, report: Report, sites: Sites, X: pd.DataFrame, result: Result, folds: Folds) -> HeldOut:
    candidates = {f"{job.model} (written)" if job.compare else job.model: result.model}
    if job.compare:
        rivals = models.rivals(job, sites.domain, X, result.known)
        candidates |= {
            name: model for name, model in rivals.items() if not models.same(quiet(model), quiet(result.model))
        }
    held_out, best = cross_validate(job, sites, result.known, folds, candidates)
    if job.compare and best != next(iter(candidates)):
        report.say("Advice", f"'{best}' has a clearly lower CRPS than the written model.")
    report.scores("Held out", held_out.scores)
    return held_out


def run(job: Regress, report: Report) -> None:
    """Fit each target, and write the table and whatever else was asked for."""
    models.check_options(job)
    data = load_places(job, report, names(job.target))
    sites = sites_of(data)
    targets = [job.target] if data.table.find(job.target) else list(dict.fromkeys(names(job.target))) or [job.target]
    for option in (*PICTURES, "report", "save"):
        if len(targets) > 1 and getattr(job, option, None):
            raise InputError(f"{flag(option)} takes one target: run the targets one at a time.")
    readings = [read_target(job, data, name, report) for name in targets]
    wanted = [rows_to_predict(data, each) for each in readings]
    scores_asked = bool(job.cv or job.compare)
    folds = [choose_folds(job, sites, each.known.X, scores_asked) for each in readings]

    template = models.build(job, sites.domain, wanted[0].X)
    if len(targets) == 1:
        results = [_fit(job, template, readings[0].known, wanted[0])]
    else:
        tasks = [(job, quiet(template), each.known, rows) for each, rows in zip(readings, wanted, strict=True)]
        results = in_parallel(job, "Fitting", _fit, tasks)

    held_out = None
    for name, result, its_folds in zip(targets, results, folds, strict=True):
        _describe(job, report, sites, name, result)
        if its_folds is not None:
            with scoring(scores_asked):
                held_out = _held_out(job, report, sites, wanted[0].X, result, its_folds)

    table = results[0].table
    if len(targets) > 1:
        table = pd.concat([result.table for result in results], keys=targets, names=["target", None]).reset_index(0)
    elif any(getattr(job, option, None) for option in (*PICTURES, "report")):
        from gpgraph.cli.regress_maps import draw

        draw(job, report, sites, targets[0], results[0], held_out)
    report.file(job.save, results[0].model.save)
    report.table(table, sites)
