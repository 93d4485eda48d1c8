"""The weighted mean of three quantile functions of a new reading.

The first is the kriging's own, Q. The second is that of a forest of y. The third is Q(U), where U
is that of a forest of the level at which y falls in Q. Each is held at the same normal scores.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from .._utils.typing import Array
from .._utils.workers import Workers, slices
from .forest import QuantileForest, quantiles

SCORES = np.linspace(-3.8, 3.8, 77)
LEVELS = ndtr(SCORES)
_SHARES = np.diff(ndtr(np.r_[-np.inf, (SCORES[1:] + SCORES[:-1]) / 2, np.inf]))
_N_FOLDS, _LEAF_SIZES = 5, (10, 20)
_LEAST_SCORE = 2.0  # standard errors of the gain in CRPS
_MOST_SQUARED_ERROR = 1.04  # times that of the kriging
_FADING = 0.05  # of a feature's training range, beyond which the forests have no weight
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class Blend:
    """The forests and their weights, with the range of the rows that they know."""

    weights: Array  # of the kriging, the forest of y, and the forest of levels
    of_y: list[QuantileForest]
    of_levels: list[QuantileForest]
    lower: Array  # of each feature
    upper: Array
    bounds: tuple[float, float]  # of y; infinite if there is none
    is_whole: bool  # whether y is a count
    crps: tuple[float, float] = (np.nan, np.nan)  # held out, of the kriging and of the blend
    at_bounds: int = 0  # which of the three says how likely a reading is to lie at a bound

    def quantiles(self, own: Array, features: Array, is_novel: Array) -> Array:
        """The blend at ``LEVELS``. It fades to the kriging's ``own`` where rows are novel.

        Beyond the range of a feature, it keeps the spread of the range's edge if that is wider.
        """
        values = np.clip(own, *self.bounds)
        if self.weights[0] == 1:
            return values
        outside = np.nan_to_num(np.maximum(self.lower - features, features - self.upper))
        novelty = np.max(outside / (_FADING * (self.upper - self.lower) + 1e-300), axis=1)
        for run in slices(len(own), _ROWS_AT_ONCE):
            parts = self.parts(own[run], features[run], slice(None))
            faded = self._faded(parts, np.maximum(novelty[run], is_novel[run]))
            widened = _as_wide_as(faded, self._faded(parts, is_novel[run])).clip(*self.bounds)
            values[run] = np.where(novelty[run, None] > 0, widened, faded)
        return np.asarray(values)

    def _faded(self, parts: Array, novelty: Array) -> Array:
        """The blend, in which the forests' weights fall to zero at a novelty of 1."""
        trust = 1 - novelty.clip(0, 1)
        weights = np.outer(self.weights - [1, 0, 0], trust)
        weights[0] += 1
        return self.mixed(parts, weights[:, :, None], trust[:, None] > 0.5)

    def parts(self, own: Array, features: Array, folds: slice) -> Array:
        """The three quantile functions, from the forests of some folds."""
        scores = quantiles(self.of_levels[folds], features, LEVELS)
        parts = own, quantiles(self.of_y[folds], features, LEVELS), interpolated(own, scores)
        return np.clip(parts, *self.bounds)

    def mixed(self, parts: Array, weights: Array, is_trusted: Any) -> Array:
        """Their weighted mean, in which an exact zero or another bound keeps its probability."""
        values = np.sum(weights * parts, axis=0)
        for bound in filter(np.isfinite, self.bounds):
            values[np.where(is_trusted, parts[self.at_bounds], parts[0]) == bound] = bound
        return np.asarray(np.rint(values) if self.is_whole else values)


def _as_wide_as(values: Array, others: Array) -> Array:
    """Quantiles with the same median, each at least as far from it as the other is from its own."""
    median, their_median = (part[:, [len(SCORES) // 2]] for part in (values, others))
    moved = others - their_median + median
    return np.asarray(np.where(SCORES < 0, np.minimum(values, moved), np.maximum(values, moved)))


def fitted_blend(
    blank: Blend,
    own: Array,
    features: Array,
    y: Array,
    weight: Array,
    folds: Array,
    places: Array,
    workers: Workers,
) -> Blend:
    """Grow the forests without each fold in turn, and weight them by their CRPS in that fold."""
    folds, scores = folds % _N_FOLDS, _scores_of(y, own)
    # Trees split by means, so they see a change of spread only in the size of the scores.
    responses = y[:, None], np.column_stack([scores, np.abs(scores)])

    def grown(task: tuple[int, int]) -> QuantileForest:
        kind, kept = task[0], folds != task[1]
        return QuantileForest.fit(
            features[kept], responses[kind][kept], weight[kept], _LEAF_SIZES[kind], task[1]
        )

    numbers = np.unique(folds).tolist()
    forests = list(workers.map(grown, list(product((0, 1), numbers)), "stacking"))
    blend = replace(blank, of_y=forests[: len(numbers)], of_levels=forests[len(numbers) :])
    parts = np.empty((3, *own.shape))
    for index, fold in enumerate(numbers):
        rows = folds == fold
        parts[:, rows] = blend.parts(own[rows], features[rows], slice(index, index + 1))
    chances = np.isin(parts, blend.bounds) @ _SHARES
    brier = (chances - np.isin(y, blend.bounds)) ** 2 @ weight
    blend = replace(blend, at_bounds=int(brier.argmin()))
    blend = _with_best_weights(blend, parts, y, weight / weight.sum(), places)
    return replace(blend, of_y=[], of_levels=[]) if blend.weights[0] == 1 else blend


def _with_best_weights(blend: Blend, parts: Array, y: Array, weight: Array, places: Array) -> Blend:
    """The weights, in fifths, whose gain in CRPS has the highest lower confidence limit."""

    def losses(weights: Array) -> tuple[Array, float]:
        errors = y[:, None] - blend.mixed(parts, weights[:, None, None], weights[0] < 1)
        crps = 2 * (errors * (LEVELS - (errors < 0))) @ _SHARES
        return crps, float(weight @ (y - weights @ (parts @ _SHARES)) ** 2)

    candidates = np.array([(5 - a - b, a, b) for a in range(6) for b in range(6 - a)]) / 5
    crps, squares = map(np.array, zip(*map(losses, candidates), strict=True))
    gains = crps[0] - crps
    errors = [np.linalg.norm(np.bincount(places, weight * (own - weight @ own))) for own in gains]
    assured = gains @ weight - _LEAST_SCORE * np.array(errors)
    best = int(np.argmax(np.where(squares <= _MOST_SQUARED_ERROR * squares[0], assured, -np.inf)))
    return replace(blend, weights=candidates[best], crps=tuple((crps[[0, best]] @ weight).tolist()))


def _scores_of(y: Array, values: Array) -> Array:
    """The normal score of y among each row's quantiles. Where those tie at y, it is drawn."""
    low, high = (levels_below(values, y[:, None], is_strict)[:, 0] for is_strict in (True, False))
    levels = low + np.random.RandomState(0).random_sample(len(y)) * (high - low)
    # Rounded, or the last digits of a fit would decide between splits that are equally good.
    return np.asarray(ndtri(levels.clip(LEVELS[0], LEVELS[-1])).round(2))


def interpolated(values: Array, scores: Array) -> Array:
    """Each row's quantile function at some normal scores, from its values at ``SCORES``."""
    position = np.interp(scores, SCORES, np.arange(len(SCORES)))
    position = np.broadcast_to(position, (len(values), scores.shape[-1]))
    below = np.minimum(position.astype(np.intp), len(SCORES) - 2)
    low, high = (np.take_along_axis(values, below + step, axis=1) for step in (0, 1))
    return np.asarray(low + (position - below) * (high - low))


def levels_below(values: Array, limits: Array, is_strict: bool = False) -> Array:
    """P(value ≤ limit), or P(value < limit), under each row's quantile function."""
    limits = np.broadcast_to(limits, (len(values), limits.shape[-1]))
    compare = np.less if is_strict else np.less_equal
    count = sum(compare(column[:, None], limits).astype(np.intp) for column in values.T)
    above = np.clip(count, 1, len(SCORES) - 1)
    low, high = (np.take_along_axis(values, above - step, axis=1) for step in (1, 0))
    share = np.divide(limits - low, high - low, np.zeros(limits.shape), where=high > low)
    inside = ndtr(SCORES[above - 1] + share * (SCORES[1] - SCORES[0]))
    return np.where(count == 0, 0, np.where(count == len(SCORES), 1, inside))


def moments_of_quantiles(values: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation under each row's quantile function."""
    mean = values @ _SHARES
    return mean, np.sqrt((values - mean[:, None]) ** 2 @ _SHARES)
