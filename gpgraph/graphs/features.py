"""The features on which an additive model's smooth effects and noise depend."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from gpgraph.errors import InputError
from gpgraph.graphs.graph import Graph
from gpgraph.graphs.structure import local_structure, neighbour_averages

# A normal score is interpolated between this many quantiles.
_QUANTILES = 65
# Beyond this many covariates, only as many principal components are averaged over neighbourhoods.
_MOST_AVERAGED = 16
# Values that agree to this many decimals are ties. All columns here have a spread of about 1, or none.
_DECIMALS = 8
# No score is larger, so that one wild value cannot dominate a distance or a noise variance.
LARGEST_SCORE = 4.0


@dataclass(frozen=True, eq=False)
class Score:
    """A monotone transform of a column: the mean of each value's z-score and its normal rank score.

    The rank score removes skew, and the z-score keeps extreme values apart. Between knots the transform is linear.

    Attributes:
        knots: increasing values of the column.
        scores: the score at each knot. A column with two values gets -1 and 1, however rare one of them is.
    """

    knots: np.ndarray
    scores: np.ndarray

    @classmethod
    def learn(cls, column: np.ndarray) -> "Score":
        """Learn the transform from a (rows,) column, which has NaN where the value is unknown."""
        known = np.sort(column[np.isfinite(column)].round(_DECIMALS))
        if not len(known) or known[0] == known[-1]:
            return cls(np.zeros(1), np.zeros(1))
        levels = special.ndtr(np.linspace(-LARGEST_SCORE, LARGEST_SCORE, _QUANTILES))
        knots = np.unique([known[0], *np.quantile(known, levels, method="nearest"), known[-1]])
        if len(knots) == 2:
            return cls(knots, np.array([-1.0, 1.0]))
        ranks = (known.searchsorted(knots, "left") + known.searchsorted(knots, "right") + 1) / 2
        normal = special.ndtri(ranks / (len(known) + 1))
        standard = (knots - known.mean()) / known.std()
        return cls(knots, (normal + standard) / 2)

    def __call__(self, column: np.ndarray) -> np.ndarray:
        """The scores. An unknown value gets 0, and one outside the knots gets the nearest knot's."""
        scores = np.interp(column.round(_DECIMALS), self.knots, self.scores)
        return np.nan_to_num(scores).clip(-LARGEST_SCORE, LARGEST_SCORE)


@dataclass(frozen=True, eq=False)
class NodeFeatures:
    """Scores of the covariates, of their averages one and two hops away, and of the graph's local structure.

    Attributes:
        names: one for each feature. The covariates come first.
        table: (nodes, features that depend on the node alone).
        scores: for each covariate that is read from a kernel's inputs, in the columns after the node number.
        curved: the positions of the covariates that have more than two values, and so can have a curved effect.
    """

    names: tuple[str, ...]
    table: np.ndarray
    scores: tuple[Score, ...] = ()
    curved: tuple[int, ...] = ()

    @classmethod
    def of(
        cls, graph: Graph, covariates: np.ndarray, names: Sequence[str], readings: np.ndarray | None = None
    ) -> "NodeFeatures":
        """Compute the features of a graph.

        Args:
            graph: gives the neighbourhoods and the structure.
            covariates: (nodes, d), with NaN where a value is unknown; d may be 0.
            names: of the d covariates.
            readings: (readings, d) covariates of the training rows. If given, a point's own covariates are read from
                its inputs, so they may differ between two readings of one node. If not, they are the node's.

        Returns:
            The features, without those derived ones that are the same at every node.
        """
        if readings is None:
            spread = np.nan_to_num(np.nanstd(covariates, axis=0))
            covariates = covariates / np.where(spread > 0, spread, 1.0)
        scores = tuple(map(Score.learn, (covariates if readings is None else readings).T))
        own = _scored(scores, covariates)
        averaged, sources = _to_average(np.where(np.isnan(covariates), np.nan, own), list(names))
        near, far = neighbour_averages(graph, averaged)
        found = [
            *zip((f"{name}, one hop away" for name in sources), near.T, strict=True),
            *zip((f"{name}, two hops away" for name in sources), far.T, strict=True),
            *local_structure(graph).items(),
        ]
        scored = [(name, Score.learn(column)(column).astype(np.float32)) for name, column in found]
        varying = [(name, column) for name, column in scored if column.any()]
        fixed = own.astype(np.float32) if readings is None else np.empty((len(graph), 0), dtype=np.float32)
        return cls(
            names=(*names, *(name for name, _ in varying)),
            table=np.column_stack([fixed, *(column for _, column in varying)]),
            scores=() if readings is None else scores,
            curved=tuple(number for number, score in enumerate(scores) if len(score.knots) > 2),
        )

    def __len__(self) -> int:
        return len(self.names)

    def __deepcopy__(self, memo: dict[int, object]) -> "NodeFeatures":
        return self

    def at(self, inputs: np.ndarray) -> np.ndarray:
        """The (..., features) scores at (..., 1 + covariates) inputs, whose first column is the node number."""
        if inputs.shape[-1] <= len(self.scores):
            raise InputError(f"The inputs need {len(self.scores)} columns of covariates after the node number.")
        rows = inputs[..., 0].astype(np.int64)
        if ((rows != inputs[..., 0]) | (rows < 0) | (rows >= len(self.table))).any():
            raise InputError(f"Column 0 must hold node numbers from 0 to {len(self.table) - 1}, as graph.index gives.")
        return np.concatenate([_scored(self.scores, inputs[..., 1:]), self.table[rows]], axis=-1)


def _scored(scores: Sequence[Score], values: np.ndarray) -> np.ndarray:
    result = np.empty((*values.shape[:-1], len(scores)))
    for number, score in enumerate(scores):
        result[..., number] = score(values[..., number])
    return result


def _to_average(scores: np.ndarray, names: list[str]) -> tuple[np.ndarray, list[str]]:
    """The columns to average over neighbourhoods, and their names."""
    if len(names) <= _MOST_AVERAGED:
        return scores, names
    known = np.isfinite(scores).any(axis=1)
    centred = np.nan_to_num(scores - np.nanmean(scores[known], axis=0))
    directions = np.linalg.eigh(centred.T @ centred)[1][:, ::-1][:, :_MOST_AVERAGED]
    directions = directions * np.sign(directions[np.abs(directions).argmax(axis=0), np.arange(_MOST_AVERAGED)])
    components = np.where(known[:, None], centred @ directions, np.nan)
    return components, [f"principal component {number + 1}" for number in range(_MOST_AVERAGED)]
