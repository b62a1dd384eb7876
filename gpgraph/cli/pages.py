"""The parts of `--report` that all commands share."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from gpgraph.cli.description import hyperparameter_table
from gpgraph.cli.scores import HeldOut
from gpgraph.cli.sites import Sites
from gpgraph.estimators.estimator import Estimator
from gpgraph.plotting import Layer, plot_calibration
from gpgraph.report import Section

MOST_SUSPECTS = 50  # listed on a page, the worst first
SUGGESTIONS = 5

_SCORE_MEANINGS = {
    "rmse": "RMSE is the typical error.",
    "mae": "MAE is the mean size of an error.",
    "crps": "NLL and CRPS also judge the error bars; lower is better.",
    "coverage": "Coverage is the share of readings inside their interval.",
    "accuracy": "Accuracy is the share of right answers.",
    "ece": "NLL and ECE judge the probabilities; lower is better.",
    "auc": "AUC is 0.5 for a guess and 1 at best.",
}


def round_threshold(typical: float, values: np.ndarray) -> float:
    """A round number near `typical`, within a small share of the spread of `values`."""
    spread = np.nanstd(values)
    if not spread > 0:
        return float(typical)
    return round(float(typical), int(np.ceil(-np.log10(spread / 2))))


def estimate_layers(name: str, summaries: Iterable[np.ndarray], level: float) -> list[Layer]:
    """An estimate, the ends of its interval, and its uncertainty, from the mean, std, lower and upper."""
    mean, std, lower, upper = summaries
    return [
        Layer(name, mean),
        Layer(f"lower end ({100 * level:g}%)", lower, "lower"),
        Layer(f"upper end ({100 * level:g}%)", upper, "upper"),
        Layer("uncertainty (sd)", std, "uncertainty"),
    ]


def exceedance_layer(chances: np.ndarray, threshold: float, what: str = "") -> Layer:
    """The probability of a value above `threshold`."""
    return Layer(f"chance {what}above {threshold:,.10g}", chances, "probability")


def scores_section(scores: pd.DataFrame, method: str) -> Section:
    """Each model's held-out scores, beside the baselines'."""
    meanings = " ".join(meaning for score, meaning in _SCORE_MEANINGS.items() if score in scores)
    table = scores.rename(columns=lambda score: score.upper() if len(score) <= 4 else score)
    return Section("Held-out scores", f"To test the model, {method}. {meanings}", table.reset_index(names="model"))


def held_out_sections(held_out: HeldOut | None) -> list[Section]:
    """The scores and the calibration plot."""
    if held_out is None:
        return [Section("Held-out scores", "There are too few readings to hide any.")]
    text = "Honest intervals follow the diagonal. Below it they are too narrow, and above it too wide."
    calibration = Section("Calibration", text, figure=plot_calibration(held_out.ranks))
    return [scores_section(held_out.scores, held_out.method), calibration]


def terms_section(terms: pd.DataFrame) -> Section:
    """From a model's `terms_`."""
    return Section(
        "Terms",
        "What each part of the model explains, as a share of the variance.",
        terms.round({"share": 3}).reset_index(),
    )


def hyperparameters_section(model: Estimator) -> Section:
    """What the model learned."""
    return Section("The model", f"What {type(model).__name__} learned from the readings.", hyperparameter_table(model))


def suspects_section(
    sites: Sites, places: np.ndarray, details: pd.DataFrame, times: np.ndarray | None = None
) -> Section:
    """Suspect readings, worst first, with the position of each one's place and time."""
    if not len(places):
        return Section("Suspect readings", "No reading is out of line with the others.")
    text = "These are far from what the other readings imply, and are worth checking. Click one to see it on the map."
    if len(places) > MOST_SUSPECTS:
        text += f" They are the worst {MOST_SUSPECTS} of {len(places):,}."
    places = places[:MOST_SUSPECTS]
    table = details.iloc[:MOST_SUSPECTS].copy()
    table.insert(0, sites.noun, sites.titles[places])
    when = [] if times is None else times[:MOST_SUSPECTS].tolist()
    return Section("Suspect readings", text, table, places=places.tolist(), times=when, mark="suspect")


def next_section(sites: Sites, places: np.ndarray, reason: str) -> Section:
    """Where to measure next, best first."""
    if not len(places):
        return Section("Where to measure next", f"Every {sites.noun} has its readings already.")
    table = pd.DataFrame({"rank": [f"{rank}." for rank in range(1, len(places) + 1)], sites.noun: sites.titles[places]})
    return Section("Where to measure next", reason, table, places=places.tolist(), mark="next")
