"""What a fitted model learned, in words that a user can act on."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gpgraph.cli.jobs import Regress
from gpgraph.cli.report import Report
from gpgraph.graphs import MetricGraph

if TYPE_CHECKING:
    from gpgraph.estimators.estimator import Estimator
    from gpgraph.estimators.nodes.base import NodeEstimator

# The hyperparameters that the summary shows. The others make sense only beside the model's equations.
_MEANINGS = {
    "lengthscale": "how far along the graph values stay alike",
    "nu": "how smoothly values change: 1 is rough, and 3 or more is very smooth",
    "rho": "the share of the variation between areas that neighbours have in common",
    "signal_std": "the spread that the model explains",
    "noise_std": "the noise in a single reading",
    "dispersion": "variation beyond a Poisson count's; 0 is none",
    "deg_free": "the noise's degrees of freedom; under 5 means many wild readings",
    "alpha": "how strongly neighbours pull together",
    "strength": "the weight of the readings against smoothness",
    "mu": "the weight of smoothness against the readings",
    "weights": "the weight of each kernel",
    "variance": "the variance of the signal",
    "noise": "the variance of the noise",
    "mean": "the level far from any reading",
}
_MEANINGS_ALONG_EDGES = {
    "lengthscale": "how far along the network values stay alike, in the unit of its lengths",
    "alpha": "how smoothly values change: 1 is rough, and 2 is smooth",
}
_SPREADS = ("signal_std", "noise_std")
_MOST_LISTED_VALUES = 8
_NEGLIGIBLE_SHARE = 0.005


def _number(value: float) -> str:
    """Three significant digits, with no exponent below a million."""
    return f"{float(f'{value:.3g}'):g}"


def _brief(value: float | list[float]) -> str:
    array = np.asarray(value)
    if array.size > _MOST_LISTED_VALUES:
        return f"{_number(array.min())} to {_number(array.max())}"
    return "/".join(map(_number, array.ravel()))


def _transform(model: "Estimator") -> str:
    return str(getattr(model, "transform_", "none"))


def _origin_of_nu(model: "NodeEstimator") -> str:
    if any(raw.requires_grad for name, raw in model.kernel_.named_parameters() if name.endswith("raw_nu")):
        return "learned"
    searched = any(sentence.startswith("nu is restricted") for sentence in model.approximations_)
    return "learned, among whole numbers" if searched else "fixed"


def hyperparameter_table(model: "Estimator") -> pd.DataFrame:
    """The `name` and `value` of what the model learned, and its `meaning` where the name is a symbol."""
    from gpgraph.estimators.nodes.base import NodeEstimator

    if not isinstance(model, NodeEstimator):  # a model over time has a summary in words
        summary = getattr(model, "summary_", {})
        return pd.DataFrame({"name": list(summary), "value": [_brief(value) for value in summary.values()]}, dtype=str)
    meanings = _MEANINGS | (_MEANINGS_ALONG_EDGES if isinstance(model.graph_, MetricGraph) else {})
    intervals = None if getattr(model, "inference", "map") == "map" else model.hyperparameter_table()
    rows = []
    for name, value in getattr(model, "hyperparameters_", {}).items():
        if name not in meanings:
            continue
        text = _brief(value)
        if name == "nu":
            text += f" ({_origin_of_nu(model)})"
        if intervals is not None and name in intervals.index and intervals.loc[name, "std"] > 0:
            text += f" (95%: {_number(intervals.at[name, 'lower'])} to {_number(intervals.at[name, 'upper'])})"
        transformed = name in _SPREADS and _transform(model) != "none"
        rows.append((name, text, meanings[name] + (", after the transform" if transformed else "")))
    return pd.DataFrame(rows, columns=["name", "value", "meaning"])


def describe(report: Report, model: "Estimator") -> None:
    """Say which solver was used, what is approximate, and what was learned."""
    report.say("Solver", f"{model.solver_} ({type(model).__name__})")
    for approximation in model.approximations_:
        report.say("Approximate", approximation)
    if _transform(model) != "none":
        report.say("Transform", f"{_transform(model)}; results are in the readings' own units")
    elif getattr(model, "transform", None) is not None:
        report.say("Transform", "none, as no transform fitted clearly better than the plain readings")
    table = hyperparameter_table(model)
    if len(table):
        if "meaning" in table:
            left = table["name"] + "=" + table["value"]
            right = table["meaning"]
        else:
            left = table["name"]
            right = table["value"]
        report.say("Fitted", "\n".join(left.str.ljust(left.str.len().max() + 2) + right), page=False)
    diagnostics = getattr(model, "diagnostics_", None)
    if diagnostics:
        template = "R-hat {r_hat:.3f}, {effective_samples:.0f} effective draws, {divergences} divergences"
        report.say("Sampler", template.format(**diagnostics))


def describe_terms(report: Report, terms: pd.DataFrame) -> None:
    """Say what share of the variance each term explains, largest first."""
    shares = terms["share"].sort_values(ascending=False)
    lines = [f"{share:4.0%}  {name}" for name, share in shares.items() if share >= _NEGLIGIBLE_SHARE]
    negligible = shares.index[shares < _NEGLIGIBLE_SHARE]
    if len(negligible):
        lines.append(f"next to nothing: {', '.join(negligible)}")
    report.say("Terms", "\n".join(lines), page=False)


@dataclass
class ZeroCrossings:
    """Counts the intervals and the readings below zero. It keeps only the counts, so a stream may be endless."""

    intervals: int = 0
    negative_intervals: int = 0
    negative_readings: int = 0

    def add(self, readings: ArrayLike, lower: ArrayLike) -> "ZeroCrossings":
        """Count some readings, and the lower ends of some intervals."""
        self.intervals += np.size(lower)
        self.negative_intervals += int(np.sum(np.asarray(lower) < 0))
        self.negative_readings += int(np.sum(np.asarray(readings) < 0))
        return self

    def advise(self, report: Report) -> None:
        """Point to --transform if intervals reach below zero though no reading does."""
        if self.negative_intervals and not self.negative_readings:
            share = f"{self.negative_intervals:,} of {self.intervals:,} intervals"
            advice = "If readings cannot be negative, give --transform auto."
            report.say("Advice", f"{share} reach below zero, though no reading does. {advice}")


def slope_units(job: Regress, model: "Estimator") -> str:
    """What a slope is a change in."""
    scales = {"poisson": "the log of the rate", "negative-binomial": "the log of the rate", "binomial": "the log odds"}
    plain = "the reading" if _transform(model) == "none" else "the transformed reading"
    return f"each slope is the change in {scales.get(job.likelihood, plain)} per unit of its covariate"


def rate_name(job: Regress, target: str) -> str:
    """What --rates describes."""
    if job.likelihood == "binomial":
        return f"probability of {target}"
    return f"expected {target}" if job.exposure is None else f"{target} per unit of {job.exposure}"
