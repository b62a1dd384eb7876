"""The non-linear term: small neural networks that move a Gaussian prediction's quantiles, learned on hidden readings.

The median moves by a weighted sum of its distances to some other predictions, so that the term scales with the data.
The networks start at no change. Each is trained without one fold, which decides when training stops and how wide the
intervals must be.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import torch
from scipy import special
from torch import Tensor

from gpgraph.models.histories.folds import FOLDS

SCORES = np.array([-2.7, -1.96, -1.0, 0.0, 1.0, 1.96, 2.7])  # the normal scores of the quantiles that are learned
MIDDLE = len(SCORES) // 2

_LOSS_WEIGHTS = (2.0, 1.5, 1.0, 2.0, 1.0, 1.5, 2.0)  # the outer quantiles have small losses, and would be neglected
_FEWEST_EXAMPLES = 400  # with fewer, no network is trained, and only the widths are learned
_LEAST_GAIN = 0.003  # the share of the held-out loss that the networks must remove to be kept
_PRIOR_ERRORS = 30.0  # a prior worth this many held-out errors shrinks each width towards 1
_CHUNK = 512  # cells evaluated at a time, so that the layers stay in the processor's cache

# Training.
_BATCH = 256
_LEARNING_RATE = 6e-3
_WARM_UP_STEPS = 20  # over which the learning rate rises from zero
_WEIGHT_DECAY = 0.7
_EXAMPLES_PER_STEP = 25  # fewer examples get fewer steps, at this rate,
_FEWEST_STEPS = 120  # down to this many
_CHECKS = 8  # how often the held-out loss is computed
_CHECKED_EXAMPLES = 4000  # from each fold, on which it is computed
_PATIENCE = 2  # training stops after this many checks in a row bring no improvement


def gaussian_quantiles(mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """The (cells, len(SCORES)) quantiles of normal distributions."""
    return mean[:, None] + std[:, None] * SCORES


def widen(quantiles: np.ndarray, factors: np.ndarray) -> None:
    """Multiply the distances of (..., len(SCORES)) quantiles from their median by `factors`, in place."""
    median = quantiles[..., [MIDDLE]]
    quantiles -= median
    quantiles *= factors
    quantiles += median


@dataclass(frozen=True)
class Cells:
    """Gaussian predictions for some cells, and what else is known of each.

    Attributes:
        mean: (cells,).
        std: (cells,), positive.
        features: (cells, features).
        alternatives: (cells, alternatives): std · asinh((a - mean) / std) for each other prediction a, such as the
            node's last reading; 0 where there is none.
        node: (cells,), the column of each.
    """

    mean: np.ndarray
    std: np.ndarray
    features: np.ndarray
    alternatives: np.ndarray
    node: np.ndarray

    @classmethod
    def of(
        cls,
        mean: np.ndarray,
        std: np.ndarray,
        features: Sequence[np.ndarray],
        alternatives: Sequence[np.ndarray],
        node: np.ndarray,
    ) -> "Cells":
        """From lists of (cells,) columns. Here the alternatives are predictions, and NaN where there is none."""
        distances = np.arcsinh(np.nan_to_num((np.array(alternatives) - mean) / std).astype(np.float32))
        columns = np.concatenate([np.nan_to_num(np.array(features, dtype=np.float32)), distances])
        return cls(mean, std, columns.T, (distances * std.astype(np.float32)).T, node)

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> "Cells":
        """The cells of all parts, in order."""
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def gaussian(self) -> np.ndarray:
        """The (cells, len(SCORES)) quantiles of the Gaussian predictions."""
        return gaussian_quantiles(self.mean, self.std)


@dataclass(frozen=True)
class Examples:
    """Cells whose readings were hidden.

    Attributes:
        cells: as predicted without those readings.
        truth: (cells,), on the scale of the predictions.
        weight: (cells,), proportional to the change in a reading for a unit change on that scale.
        fold: (cells,), below `FOLDS`. Cells of different folds are nearly independent.
    """

    cells: Cells
    truth: np.ndarray
    weight: np.ndarray
    fold: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Examples"]) -> "Examples":
        """The examples of all parts, in order."""
        arrays = (np.concatenate([getattr(part, name) for part in parts]) for name in ("truth", "weight", "fold"))
        return cls(Cells.joined([part.cells for part in parts]), *arrays)


@dataclass(frozen=True, eq=False)
class Networks:
    """One network per fold, with two hidden layers.

    Attributes:
        centre: (features,), their means in training.
        scale: (features,), their standard deviations.
        limits: (2, features), the range seen in training, to which features are clipped.
        weights: the three layers' matrices and biases in turn, then a bias per node. Each has the fold as its
            first axis.
    """

    centre: np.ndarray
    scale: np.ndarray
    limits: np.ndarray
    weights: tuple[np.ndarray, ...]

    def inputs(self, cells: Cells) -> tuple[Tensor, ...]:
        """The features, alternatives, standard deviations and nodes as `_offsets` takes them, a row for each cell."""
        features = (np.clip(cells.features, *self.limits) - self.centre) / self.scale
        numbers = (features, cells.alternatives, cells.std)
        node = np.minimum(cells.node, self.weights[-1].shape[1] - 1).astype(np.int64)
        return *(torch.from_numpy(np.ascontiguousarray(part, np.float32)) for part in numbers), torch.from_numpy(node)

    def quantiles(self, cells: Cells, fold: np.ndarray | None = None) -> np.ndarray:
        """(cells, len(SCORES)), by the mean of the networks, or by the one that never saw each cell's `fold`."""
        weights = [torch.tensor(part) for part in self.weights]
        inputs = self.inputs(cells)
        if fold is None:
            return cells.mean[:, None] + _mean_offsets(weights, inputs, np.arange(len(cells.mean)))
        offsets = np.empty((len(cells.mean), len(SCORES)))
        for own in range(FOLDS):
            rows = np.flatnonzero(fold == own)
            offsets[rows] = _mean_offsets([part[[own]] for part in weights], inputs, rows)
        return cells.mean[:, None] + offsets


@dataclass(frozen=True, eq=False)
class Refinement:
    """From Gaussian predictions to quantiles.

    Attributes:
        networks: None if they did not help, or were not asked for.
        widths: (len(SCORES),), the factor on each quantile's distance from the median.
    """

    networks: Networks | None
    widths: np.ndarray

    @classmethod
    def none(cls) -> "Refinement":
        """The refinement that leaves predictions Gaussian."""
        return cls(None, np.ones(len(SCORES)))

    @property
    def is_gaussian(self) -> bool:
        """Whether it changes nothing."""
        return self.networks is None and bool(np.all(self.widths == 1))

    def quantiles(self, cells: Cells, fold: np.ndarray | None = None) -> np.ndarray:
        """(cells, len(SCORES)), increasing. With `fold`, each cell's come from the network that never saw it."""
        found = cells.gaussian() if self.networks is None else self.networks.quantiles(cells, fold)
        return _widened(found, self.widths)


def learn_refinement(
    examples: Examples, width: int, steps: int, nodes: int, seed: int, tick: Callable[[], None] | None = None
) -> Refinement:
    """Train the networks on the quantile loss, then scale the intervals to their held-out errors.

    Args:
        examples: what to learn from.
        width: of the hidden layers.
        steps: of the optimiser, at most; 0 learns only the widths.
        nodes: how many nodes get a bias of their own; 1 for none.
        seed: of the starting weights and the batches.
        tick: called a few times during training.

    Returns:
        The refinement.
    """
    if not len(examples.truth):
        return Refinement.none()
    gaussian = examples.cells.gaussian()
    plain = Refinement(None, _widths(gaussian, examples.truth))
    if not steps or np.bincount(examples.fold, minlength=FOLDS).min() < _FEWEST_EXAMPLES / FOLDS:
        return plain
    with torch.inference_mode(False), torch.enable_grad():
        networks = _train(examples, width, steps, nodes, np.random.default_rng(seed), tick)
    held_out = networks.quantiles(examples.cells, examples.fold)
    refined = Refinement(networks, _widths(held_out, examples.truth))
    to_beat = (1 - _LEAST_GAIN) * quantile_loss(_widened(gaussian, plain.widths), examples)
    return refined if quantile_loss(_widened(held_out, refined.widths), examples) < to_beat else plain


def for_later_times(refinement: Refinement, examples: Examples) -> Refinement:
    """The refinement with its widths moved halfway to those that the worst-predicted fold needs.

    The future may differ from the history as much as one fold differs from the others.
    """
    held_out = replace(refinement, widths=np.ones(len(SCORES))).quantiles(examples.cells, examples.fold)
    folds = [examples.fold == fold for fold in np.unique(examples.fold)]
    hardest = np.max([_widths(held_out[rows], examples.truth[rows]) for rows in folds], axis=0)
    return replace(refinement, widths=(refinement.widths + hardest) / 2)


def _widened(quantiles: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """A widened copy. It is sorted, since unequal `widths` can make quantiles cross."""
    found = quantiles.copy()
    widen(found, widths)
    return np.sort(found, axis=1)


def _mean_offsets(weights: Sequence[Tensor], inputs: Sequence[Tensor], rows: np.ndarray) -> np.ndarray:
    """(rows, len(SCORES)), averaged over the networks that `weights` hold."""
    found = np.empty((len(rows), len(SCORES)))
    for start in range(0, len(rows), _CHUNK):
        index = torch.from_numpy(rows[start : start + _CHUNK])
        batch = [part.index_select(0, index).expand(len(weights[0]), -1, *part.shape[1:]) for part in inputs]
        found[start : start + _CHUNK] = _offsets(weights, *batch).mean(dim=0).numpy()
    return found


def _offsets(weights: Sequence[Tensor], features: Tensor, alternatives: Tensor, std: Tensor, node: Tensor) -> Tensor:
    """The networks' quantiles less the Gaussian mean: (folds, cells, len(SCORES)). Inputs are (folds, cells, ...)."""
    first, first_bias, second, second_bias, last, last_bias, embedding = weights
    index = node + embedding.shape[1] * torch.arange(len(node))[:, None]
    bias = (first_bias + embedding).flatten(0, 1).index_select(0, index.ravel()).unflatten(0, node.shape)
    hidden = torch.baddbmm(bias, features, first).relu_()
    hidden = hidden + torch.baddbmm(second_bias, hidden, second).relu_()
    outputs = 0.1 * torch.baddbmm(last_bias, hidden, last)
    gates, shift, stretch, log_slopes = outputs.split([alternatives.shape[2], 1, 1, 2 * MIDDLE], dim=2)
    median = (gates * alternatives).sum(dim=2, keepdim=True) + shift * std[..., None]
    pieces = torch.exp((stretch + log_slopes).clamp(-4.0, 4.0)) * std[..., None]
    return median + pieces @ _SUMS


def _sums() -> Tensor:
    """The (pieces, quantiles) matrix that turns the slopes between quantiles into their distances from the median."""
    is_below = np.arange(len(SCORES) - 1)[:, None] < np.arange(len(SCORES))
    sign = is_below.astype(float) - is_below[:, [MIDDLE]]
    return torch.tensor(np.diff(SCORES)[:, None] * sign, dtype=torch.float32)


_SUMS = _sums()
_LEVELS = torch.tensor(special.ndtr(SCORES), dtype=torch.float32)
_IMPORTANCE = torch.tensor(_LOSS_WEIGHTS, dtype=torch.float32)


def _loss(offsets: Tensor, error: Tensor, weight: Tensor) -> Tensor:
    """The weighted mean of the quantile (pinball) loss."""
    excess = error[..., None] - offsets
    by_quantile = excess * (_LEVELS - (excess < 0).float())
    return (by_quantile @ _IMPORTANCE * weight).mean()


def quantile_loss(quantiles: np.ndarray, examples: Examples) -> float:
    """The loss that the networks are trained on, of (cells, len(SCORES)) quantiles."""
    offsets = torch.tensor(quantiles - examples.truth[:, None], dtype=torch.float32)
    weight = torch.tensor(examples.weight / examples.weight.mean(), dtype=torch.float32)
    return float(_loss(offsets, torch.zeros_like(weight), weight))


def _untrained(cells: Cells, width: int, nodes: int, random: np.random.Generator) -> Networks:
    """Networks whose last layer is zero, so that they start at the Gaussian prediction."""
    count = cells.features.shape[1]
    outputs = cells.alternatives.shape[1] + 2 + 2 * MIDDLE
    weights = (
        random.standard_normal((FOLDS, count, width)) * 0.5 / np.sqrt(count),
        np.zeros((FOLDS, 1, width)),
        random.standard_normal((FOLDS, width, width)) * 0.5 / np.sqrt(width),
        np.zeros((FOLDS, 1, width)),
        np.zeros((FOLDS, width, outputs)),
        np.zeros((FOLDS, 1, outputs)),
        np.zeros((FOLDS, nodes, width)),
    )
    sample = cells.features[:: len(cells.mean) // 20_000 + 1]
    limits = np.quantile(sample, [0.0005, 0.9995], axis=0).astype(np.float32)
    scale = np.maximum(sample.std(axis=0), np.float32(1e-2))
    return Networks(sample.mean(axis=0), scale, limits, tuple(part.astype(np.float32) for part in weights))


def _train(
    examples: Examples, width: int, steps: int, nodes: int, random: np.random.Generator, tick: Callable[[], None] | None
) -> Networks:
    """AdamW with a falling rate. The result is the running average of the weights at its best held-out loss."""
    networks = _untrained(examples.cells, width, nodes, random)
    error = torch.tensor(examples.truth - examples.cells.mean, dtype=torch.float32)
    weight = torch.tensor(examples.weight / np.mean(examples.weight * examples.cells.std), dtype=torch.float32)
    table = (*networks.inputs(examples.cells), error, weight)
    steps = int(np.clip(len(error) // _EXAMPLES_PER_STEP, min(steps, _FEWEST_STEPS), steps))
    training = [np.flatnonzero(examples.fold != fold) for fold in range(FOLDS)]
    held_out = [np.flatnonzero(examples.fold == fold) for fold in range(FOLDS)]
    checked_count = min(_CHECKED_EXAMPLES, max(map(len, held_out)))
    checked = np.array([np.resize(random.permutation(rows), checked_count) for rows in held_out])

    def loss(weights: Sequence[Tensor], rows: np.ndarray) -> Tensor:
        index = torch.from_numpy(rows.ravel())
        batch = [part.index_select(0, index).unflatten(0, rows.shape) for part in table]
        return _loss(_offsets(weights, *batch[:-2]), *batch[-2:])

    weights = [torch.tensor(part, requires_grad=True) for part in networks.weights]
    average = [part.detach().clone() for part in weights]
    optimiser = torch.optim.AdamW(weights, _LEARNING_RATE, betas=(0.9, 0.98), weight_decay=_WEIGHT_DECAY, fused=True)

    def held_out_loss() -> float:
        return sum(float(loss(average, rows)) for rows in np.array_split(checked, checked_count // _CHUNK + 1, axis=1))

    least = held_out_loss()
    setbacks = 0
    for step in range(1, steps + 1):
        optimiser.param_groups[0]["lr"] = _LEARNING_RATE * min(step / _WARM_UP_STEPS, 1.0, 1.5 * (1.05 - step / steps))
        optimiser.zero_grad()
        loss(weights, np.array([rows[random.integers(len(rows), size=_BATCH)] for rows in training])).backward()
        optimiser.step()
        for mean, part in zip(average, weights, strict=True):
            mean.lerp_(part.detach(), min(1.0, 8 / step))
        if step % (steps // _CHECKS) == 0:
            current = held_out_loss()
            setbacks += 1
            if current < least:
                setbacks = 0
                least = current
                networks = replace(networks, weights=tuple(part.numpy().copy() for part in average))
            if tick:
                tick()
            if setbacks == _PATIENCE:
                break
    return networks


def _widths(found: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The widths at which each of the (cells, len(SCORES)) held-out quantiles is exceeded as often as it should be."""
    errors = truth - found[:, MIDDLE]
    widths = np.ones(len(SCORES))
    for knot in np.flatnonzero(SCORES):
        distance = np.maximum(np.abs(found[:, knot] - found[:, MIDDLE]), 1e-12)
        tail = special.ndtr(-abs(SCORES[knot]))
        ratio = np.quantile(np.sign(SCORES[knot]) * errors / distance, 1 - tail, method="higher")
        # A far quantile of few errors is unreliable, so it is shrunk towards the width that their mean square implies.
        moment = np.sqrt(np.mean((errors / distance * SCORES[knot]) ** 2))
        trust = len(errors) * tail / (len(errors) * tail + 3)
        width = trust * max(ratio, 0.05) + (1 - trust) * moment
        widths[knot] = (len(errors) * width + _PRIOR_ERRORS) / (len(errors) + _PRIOR_ERRORS)
    return widths
