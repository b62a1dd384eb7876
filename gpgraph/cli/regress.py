"""`gpgraph regress`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from gpgraph.cli import answers, description, models
from gpgraph.cli.comparison import cross_validate
from gpgraph.cli.folds import Folds, choose_folds, scoring
from gpgraph.cli.jobs import COUNTS, PICTURES, Regress, flag
from gpgraph.cli.loading import match_rows, read_nodes_file
from gpgraph.cli.parallel import in_parallel, quiet
from gpgraph.cli.report import Report
from gpgraph.cli.scores import HeldOut
from gpgraph.cli.sites import Sites, sites_of
from gpgraph.cli.targets import Readings, read_target, readings_of, rows_to_predict
from gpgraph.errors import InputError, counted

if TYPE_CHECKING:
    from gpgraph.cli.models import Regressor
    from gpgraph.estimators.nodes.job import SavedJob

_NAMED_SUSPECTS = 3


@dataclass(frozen=True)
class Result:
    """What `regress` found for one target.

    Attributes:
        known: the readings.
        model: the model that was fitted to them.
        wanted: the predictions that were asked for.
        table: those predictions.
        suspects: the readings that look wrong, worst first.
    """

    known: Readings
    model: "Regressor"
    wanted: "SavedJob"
    table: pd.DataFrame
    suspects: pd.DataFrame


def _fit(job: Regress, model: "Regressor", known: Readings, wanted: Readings) -> Result:
    from gpgraph.data.readings import Measurements
    from gpgraph.estimators.nodes.job import SavedJob

    models.fit(model, known)
    measurements = Measurements(**wanted.predict_arguments)
    model._job = SavedJob(wanted.X, measurements, job.level, job.exposure, job.rates, job.exceeds)
    return Result(known, model, model._job, answers.regression_table(model, model._job), model.outliers())


def _describe_slopes(job: Regress, report: Report, model: "Regressor") -> None:
    slopes = model.coefficient_table(job.level).drop("constant", errors="ignore")
    lines = [
        f"{name} {row.estimate:.3g} ± {row['std']:.2g} ({100 * job.level:g}%: {row.lower:.3g} to {row.upper:.3g})"
        for name, row in slopes.iterrows()
    ]
    if not lines:
        return
    lines.append(description.slope_units(job, model))
    if job.is_additive:
        lines.append("a slope is only the straight part of an effect: any curves or smooth effects hold the rest")
    report.say("Slopes", "\n".join(lines), page=False)


def _describe_suspects(report: Report, sites: Sites, result: Result) -> None:
    worst = result.suspects[:_NAMED_SUSPECTS]
    labels = sites.labels[sites.positions(result.known.X.iloc[worst.index])]
    shown = [
        f"{label} (read {row.observed:.4g}, expected {row.mean:.4g})"
        for label, row in zip(labels, worst.itertuples(), strict=True)
    ]
    if len(result.suspects) > len(worst):
        shown.append("...")
    text = f"{counted(len(result.suspects), 'reading')} out of line with the others: {', '.join(shown)}"
    report.say("Check", text, page=False)


def _describe(job: Regress, report: Report, sites: Sites, name: str, result: Result) -> None:
    model = result.model
    y = result.known.y
    report.say("Readings", f"{counted(len(y), 'value')} of {name}, from {y.min():.4g} to {y.max():.4g}")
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
        _describe_suspects(report, sites, result)
    could_transform = job.model in ("gp", "bym2") and job.likelihood not in COUNTS
    if could_transform and job.transform is None and not job.auto:
        description.ZeroCrossings().add(y, result.table["lower"]).advise(report)


def _held_out(job: Regress, report: Report, sites: Sites, X: pd.DataFrame, result: Result, folds: Folds) -> HeldOut:
    """Score the fitted model, and with --compare its rivals. `X` has one row for each place."""
    written = f"{job.model} (written)" if job.compare else job.model
    candidates = {written: result.model}
    rivals = models.rivals(job, sites.domain, X, result.known) if job.compare else {}
    for name, rival in rivals.items():
        if repr(quiet(rival.model)) != repr(quiet(result.model)):
            candidates[name] = rival.model
    held_out, best = cross_validate(job, sites, result.known, folds, candidates)
    if best != written:
        verdict = f"'{best}' has a clearly lower CRPS than the model whose table was written"
        report.say("Advice", f"{verdict}: ask for it with {rivals[best].flags}.")
    report.scores("Held out", held_out.scores)
    return held_out


def run(job: Regress, report: Report) -> None:
    """Fit each target, and write the table and whatever else was asked for."""
    models.check_options(job)
    nodes = read_nodes_file(job)
    pictures = job.paths((*PICTURES, "report"))
    for_one_target = [*pictures, *job.paths(["save"])]
    if for_one_target and len(nodes.targets) > 1:
        raise InputError(f"{flag(for_one_target[0])} takes one target: run the targets one at a time.")
    targets = [read_target(job, nodes.table, column, report) for column in nodes.targets.values()]
    data = match_rows(job, report, nodes)
    sites = sites_of(data)
    readings = [readings_of(job, data, target, report) for target in targets]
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
    for name, result, its_folds in zip(nodes.targets, results, folds, strict=True):
        _describe(job, report, sites, name, result)
        if its_folds is not None:
            with scoring(scores_asked):
                held_out = _held_out(job, report, sites, wanted[0].X, result, its_folds)

    table = results[0].table
    if len(targets) > 1:
        table = pd.concat(
            [result.table for result in results], keys=list(nodes.targets), names=["target", None]
        ).reset_index(0)
    elif pictures:
        from gpgraph.cli.regress_maps import draw

        draw(job, report, sites, next(iter(nodes.targets)), results[0], held_out)
    report.file(job.save, results[0].model.save)
    report.table(table, sites)
