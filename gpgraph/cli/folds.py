"""Hiding the readings of some places, and the plain guesses that a model must beat there."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from gpgraph.cli.jobs import OnNodes, Regress
from gpgraph.cli.sites import Sites
from gpgraph.errors import InputError, NumericalError
from gpgraph.io.text import note

DEFAULT_FOLDS = 5
_FEWEST_PLACES = 3  # with readings, for any cross-validation
# A page that was asked for without --cv is scored on all folds if they are quick, and otherwise on one.
_QUICK_READINGS = 1000
_QUICK_PLACES = 5000
# Beyond this, even one more fit is too slow, so a regression leaves out each reading in closed form instead.
_REFITTED_PLACES = 50_000
_BASELINE_FOLDS = 20  # beside leave-one-out, so that the baselines too see nearly all the readings
_MOST_HOPS = 5  # if no reading is within this many edges, the neighbours' mean is the mean of all readings


@dataclass(frozen=True)
class Folds:
    """Which readings are hidden.

    Attributes:
        masks: for each fold, the readings that it hides.
        method: a phrase that says how they were chosen.
        refit: whether the model is fitted again for each fold. If not, only the baselines use the folds.
    """

    masks: list[np.ndarray]
    method: str
    refit: bool = True

    @property
    def rows(self) -> np.ndarray:
        """The hidden readings, fold after fold: the order of the folds' results once they are concatenated."""
        return np.concatenate([np.flatnonzero(hidden) for hidden in self.masks])

    @property
    def numbers(self) -> np.ndarray:
        """The fold of each of `rows`."""
        return np.repeat(np.arange(len(self.masks)), [hidden.sum() for hidden in self.masks])


def choose_folds(job: OnNodes, sites: Sites, X: pd.DataFrame, asked: bool) -> Folds | None:
    """Split the readings for cross-validation. All the readings of one place share a fold.

    Args:
        job: the job.
        sites: its places.
        X: the place of each reading.
        asked: whether the user asked for scores. If not, only --report needs them, and they are kept cheap.

    Returns:
        The folds, or None if no scores are needed, or there are too few readings for the page to have any.
    """
    if not asked and job.report is None:
        return None
    count = job.cv or DEFAULT_FOLDS
    places = sites.labels.to_flat_index()[sites.positions(X)]
    if places.nunique() < max(count, _FEWEST_PLACES):
        if not asked:
            return None
        raise InputError(
            f"{job.nodes} has readings at only {places.nunique()} {sites.noun}s, too few for {count} folds: "
            "lower --cv, or leave it out."
        )

    from gpgraph.inference.selection import node_folds

    if not asked and isinstance(job, Regress) and len(sites.labels) > _REFITTED_PLACES:
        method = "each reading was left out in turn, without learning the model's settings again (--cv does)"
        return Folds(node_folds(places, _BASELINE_FOLDS, job.seed), method, refit=False)
    masks = node_folds(places, count, job.seed)
    quick = len(X) <= _QUICK_READINGS and len(sites.labels) <= _QUICK_PLACES
    if asked or (quick and getattr(job, "inference", None) != "nuts"):
        return Folds(masks, f"the readings of each of {count} random groups of {sites.noun}s were hidden in turn")
    return Folds(masks[:1], f"the readings at a random fifth of the {sites.noun}s were hidden (--cv hides all in turn)")


@contextmanager
def scoring(asked: bool) -> Iterator[None]:
    """A fold that cannot be fitted ends the job only if its scores were `asked` for, and not just wanted for a page."""
    try:
        yield
    except (InputError, NumericalError) as error:
        if asked:
            raise
        note(f"The page has no held-out scores. {error}")


def hidden_inputs(X: pd.DataFrame, hidden: np.ndarray) -> pd.DataFrame:
    """The hidden rows, with any category that the other rows lack replaced by their commonest."""
    rest = X[~hidden]
    result = X[hidden].copy()
    for name in X.drop(columns=["node", "edge"], errors="ignore").select_dtypes("category"):
        result[name] = result[name].where(result[name].isin(rest[name]), rest[name].mode().iloc[0])
    return result


def neighbours_mean(
    adjacency: "scipy.sparse.csr_array",
    places: np.ndarray,
    y: np.ndarray,
    hidden: np.ndarray,
    exposure: np.ndarray | None = None,
) -> np.ndarray:
    """For each hidden reading, the weighted mean of the readings that are the fewest edges away from it.

    Args:
        adjacency: the weights between places.
        places: the position of each reading's place.
        y: of shape (readings,) or (readings, classes).
        hidden: a mask of the readings to guess.
        exposure: for counts. The guess is then the neighbours' rate times the reading's own exposure.

    Returns:
        The guesses, shaped as `y[hidden]`.
    """
    weights = np.ones(len(y)) if exposure is None else exposure
    known = np.column_stack([y.reshape(len(y), -1), weights])[~hidden]
    totals = np.zeros((adjacency.shape[0], known.shape[1]))  # of the readings, and in the last column of their weights
    np.add.at(totals, places[~hidden], known)
    largest_degree = adjacency.sum(axis=1).max(initial=np.finfo(float).tiny)  # keeps the totals from overflowing
    for _ in range(_MOST_HOPS):
        totals = np.where(totals[:, -1:] > 0, totals, adjacency @ totals / largest_degree)
    totals = np.where(totals[:, -1:] > 0, totals, known.sum(axis=0))[places[hidden]]
    return (totals[:, :-1] / totals[:, -1:] * weights[hidden, None]).reshape(y[hidden].shape)
