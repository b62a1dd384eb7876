"""The one way from a table of covariates to standardised numbers."""

import warnings
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from gpgraph.data.vectors import vector
from gpgraph.errors import GPGraphWarning, InputError, listing
from gpgraph.transforms import standardisation

# A column of the trend whose root mean square is below this, once the earlier ones are removed, adds nothing.
_COLLINEAR = 1e-6


@dataclass(frozen=True)
class Numeric:
    """A covariate that becomes (x - centre) / scale.

    A missing value becomes the centre. If the training rows had any (`has_gaps`), a second column marks them.
    """

    name: Hashable
    centre: float
    scale: float
    has_gaps: bool = False

    @property
    def columns(self) -> list[str]:
        return [str(self.name), f"{self.name} is missing"] if self.has_gaps else [str(self.name)]

    @property
    def units(self) -> list[float]:
        return [self.scale, 1.0] if self.has_gaps else [self.scale]

    def encode(self, column: pd.Series, labels: pd.Index, gaps: bool) -> np.ndarray:
        values = vector(f"The covariate {self.name!r}", column.array, labels, gaps=gaps)
        standardised = np.nan_to_num((values - self.centre) / self.scale)
        return np.column_stack([standardised, np.isnan(values)]) if self.has_gaps else standardised[:, None]


@dataclass(frozen=True)
class Categorical:
    """A covariate that becomes an indicator column for each of its levels but the first.

    Attributes:
        name: its column in the table.
        levels: those of the training rows.
        has_gaps: some training rows lack it, so "missing" is a last level.
        shares: the training means of the indicators, if gaps are allowed. They stand in for a level that no training
            row has.
    """

    name: Hashable
    levels: tuple[Hashable, ...]
    has_gaps: bool = False
    shares: tuple[float, ...] = ()

    @property
    def columns(self) -> list[str]:
        named = [f"{self.name}={level}" for level in self.levels[1:]]
        return [*named, f"{self.name} is missing"] if self.has_gaps else named

    @property
    def units(self) -> list[float]:
        return [1.0] * len(self.columns)

    def encode(self, column: pd.Series, labels: pd.Index, gaps: bool) -> np.ndarray:
        codes = pd.Index(self.levels).get_indexer(column)
        missing = column.isna().to_numpy() & gaps
        unseen = (codes < 0) & ~missing
        if unseen.any():
            first = np.argmax(unseen)
            message = (
                f"The covariate {self.name!r} is {listing([column.iloc[first]])} at {labels.name or 'node'} "
                f"{listing([labels[first]])}, which no reading has"
            )
            if not gaps:
                raise InputError(f"{message}: use one of {listing(self.levels)}.")
            warnings.warn(f"{message}. Such levels count as an average of the others.", GPGraphWarning, stacklevel=6)
        indicators = codes[:, None] == np.arange(1, len(self.levels))
        encoded = (np.column_stack([indicators, missing]) if self.has_gaps else indicators).astype(float)
        if self.shares:
            encoded[unseen | (missing & (not self.has_gaps))] = self.shares
        return encoded


@dataclass(frozen=True)
class CovariateEncoder:
    """How each column of a table becomes numbers. Its `len` is the number of covariates, which may be 0.

    Attributes:
        covariates: a rule for each column, in order.
        allows_gaps: whether missing values are encoded. If not, they are refused.
    """

    covariates: tuple[Numeric | Categorical, ...] = ()
    allows_gaps: bool = False

    @classmethod
    def learn(cls, table: pd.DataFrame, labels: pd.Index, allow_gaps: bool = False) -> "CovariateEncoder":
        """Learn each column's centre and scale, or its levels, from the training rows, which messages call `labels`."""
        rules: list[Numeric | Categorical] = []
        for name, column in table.infer_objects().items():
            has_gaps = allow_gaps and bool(column.isna().any())
            if column.dtype.kind in "biufcmM" or _mostly_numbers(column):
                values = vector(f"The covariate {name!r}", column.array, labels, gaps=allow_gaps)
                scaling = standardisation(np.zeros(1) if np.isnan(values).all() else values)
                rules.append(Numeric(name, float(scaling.centre), float(scaling.scale), has_gaps))
            else:
                rule = Categorical(name, tuple(sorted(column.dropna().unique().tolist(), key=str)), has_gaps)
                shares = rule.encode(column, labels, gaps=True).mean(axis=0).tolist() if allow_gaps else ()
                rules.append(replace(rule, shares=tuple(shares)))
        return cls(tuple(rules), allow_gaps)

    def __len__(self) -> int:
        return len(self.covariates)

    @property
    def names(self) -> list[Hashable]:
        """The columns of the table."""
        return [rule.name for rule in self.covariates]

    @property
    def columns(self) -> list[str]:
        """A name for each encoded column."""
        return [column for rule in self.covariates for column in rule.columns]

    @property
    def units(self) -> np.ndarray:
        """How much of its covariate one unit of each encoded column stands for."""
        return np.array([unit for rule in self.covariates for unit in rule.units])

    @property
    def centres(self) -> np.ndarray:
        """The value of its covariate at which each encoded column is zero."""
        centres = np.zeros(len(self.columns))
        for rule, span in zip(self.covariates, self.spans, strict=True):
            if isinstance(rule, Numeric):
                centres[span.start] = rule.centre
        return centres

    @property
    def spans(self) -> list[slice]:
        """The encoded columns of each covariate."""
        ends = np.cumsum([0, *(len(rule.columns) for rule in self.covariates)]).tolist()
        return [slice(start, end) for start, end in pairwise(ends)]

    def encode(self, table: pd.DataFrame, labels: pd.Index) -> np.ndarray:
        """The (rows, encoded columns) matrix of a table with the same covariates."""
        if set(self.names) != set(table.columns):
            raise InputError(
                f"The model was fitted with the covariates [{listing(self.names, 12)}] but X has "
                f"[{listing(table.columns, 12)}]: pass a DataFrame with the same ones."
            )
        parts = [rule.encode(table[rule.name], labels, self.allows_gaps) for rule in self.covariates]
        return np.column_stack([np.empty((len(labels), 0)), *parts])

    def groups(self, encoded: np.ndarray) -> list[tuple[str, np.ndarray]]:
        """A name and a (rows,) mask for each level of each covariate that is categorical or has two values."""
        found: list[tuple[str, np.ndarray]] = []
        for rule, span in zip(self.covariates, self.spans, strict=True):
            columns = encoded[:, span]
            if isinstance(rule, Categorical):
                found.append((f"{rule.name}={rule.levels[0]}", np.count_nonzero(columns, axis=1) == 0))
                found += [(name, column == 1) for name, column in zip(rule.columns, columns.T, strict=True)]
            elif len(np.unique(columns[:, 0])) == 2:
                for value in np.unique(columns[:, 0]):
                    original = round(rule.centre + value * rule.scale, 9) + 0  # adding 0 turns -0.0 into 0.0
                    found.append((f"{rule.name}={original:g}", columns[:, 0] == value))
        return found


def _mostly_numbers(column: pd.Series) -> bool:
    """Whether most cells are numbers. The others are then refused as typing errors, and not taken for categories."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    return pd.to_numeric(column.dropna(), errors="coerce").notna().mean() > 0.5


def independent_columns(basis: np.ndarray, names: list[str]) -> np.ndarray:
    """The positions of the linearly independent columns of a trend. The others are left out, with a warning.

    Args:
        basis: (readings, columns) the constant and the standardised covariates. Earlier columns are preferred.
        names: one for each column.
    """
    if 1 < basis.shape[1] >= len(basis):
        message = f"{basis.shape[1] - 1} covariates need more than {len(basis)} readings: use fewer covariates."
        name, indicators = Counter(name.partition("=")[0] for name in names).most_common(1)[0]
        if indicators > 1:
            message += f" The categories of {name!r} count as {indicators}; if it is no covariate, drop that column."
        raise InputError(message)
    span = np.empty((len(basis), 0))  # an orthonormal basis of the kept columns, by Gram-Schmidt
    kept = []
    for number, column in enumerate(basis.T):
        rest = column - span @ (span.T @ column)
        size = np.linalg.norm(rest)
        if size > _COLLINEAR * np.sqrt(len(basis)):
            span = np.column_stack([span, rest / size])
            kept.append(number)
    dropped = [name for number, name in enumerate(names) if number not in kept]
    if dropped:
        warnings.warn(
            f"Left out of the trend, being constant or a mix of other covariates at the readings: {listing(dropped)}.",
            GPGraphWarning,
            stacklevel=5,
        )
    return np.array(kept, dtype=np.int64)
