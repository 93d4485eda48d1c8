"""The weighted mean of three quantile functions of a new reading.

The first is the kriging's own, Q. The second is that of a forest of y. The third is Q(U), where U
is that of a forest of the level at which y falls in Q. Each is held at the same normal scores.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from .._utils.floats import TINY
from .._utils.typing import Array
from .._utils.workers import Workers, slices
from .forest import QuantileForest, quantiles

SCORES = np.linspace(-3.8, 3.8, 77)
LEVELS = ndtr(SCORES)
# The probability for which each score stands.
_SHARES = np.diff(ndtr(np.r_[-np.inf, (SCORES[1:] + SCORES[:-1]) / 2, np.inf]))
_N_FOLDS = 5
_LEAF_SIZE_OF_Y = 10
_LEAF_SIZE_OF_LEVELS = 20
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
    usual_weight: float | None = None  # of the readings that the forests describe, if weighted

    def quantiles(self, own: Array, features: Array, novelty: Array) -> Array:
        """The blend at ``LEVELS``. It fades to the kriging's ``own`` as ``novelty`` rises to 1.

        It also fades beyond the range of a feature, but there it keeps the spread of the range's
        edge if that is wider.
        """
        values = np.clip(own, *self.bounds)
        if self.weights[0] == 1:
            return values
        outside = np.nan_to_num(np.maximum(self.lower - features, features - self.upper))
        excess = np.max(outside / (_FADING * (self.upper - self.lower) + 1e-300), axis=1)
        for run in slices(len(own), _ROWS_AT_ONCE):
            parts = self.parts(own[run], features[run], slice(None))
            faded = self._faded(parts, np.maximum(excess[run], novelty[run]))
            widened = _as_wide_as(faded, self._faded(parts, novelty[run])).clip(*self.bounds)
            values[run] = np.where(excess[run, None] > 0, widened, faded)
        return np.asarray(values)

    def _faded(self, parts: Array, novelty: Array) -> Array:
        """The blend, in which the forests' weights fall to zero at a novelty of 1."""
        trust = 1 - novelty.clip(0, 1)
        weights = np.outer(self.weights - [1, 0, 0], trust)
        weights[0] += 1
        return self.mixed(parts, weights[:, :, None], trust[:, None] > 0.5)

    def rescaled(self, values: Array, ratios: Array) -> Array:
        """Quantile functions whose spread about their means is multiplied by a ratio for each."""
        if self.usual_weight is None:
            return values
        mean = (values @ _SHARES)[:, None]
        spread = np.clip(mean + ratios[:, None] * (values - mean), *self.bounds)
        return np.where(np.isin(values, self.bounds), values, spread)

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
    """Quantile functions, widened about their medians to at least the spread of ``others``."""
    middle = [len(SCORES) // 2]
    moved = others - others[:, middle] + values[:, middle]
    return np.asarray(np.where(SCORES < 0, np.minimum(values, moved), np.maximum(values, moved)))


class HeldOut(NamedTuple):
    """Training rows, each with the kriging's prediction from the other folds of places."""

    own: Array  # the kriging's quantiles at ``LEVELS``
    features: Array
    y: Array
    weight: Array
    folds: Array  # the number of each row's fold
    places: Array  # the number of each row's place
    ratios: Array  # of the spread at each row's own weight to that at the usual one


def fitted_blend(blank: Blend, rows: HeldOut, workers: Workers) -> Blend:
    """Grow the forests without each fold in turn, and weight them by their CRPS in that fold."""
    folds = rows.folds % _N_FOLDS
    numbers = np.unique(folds).tolist()
    scores = _scores_of(rows.y, rows.own)
    # Trees split by means, so they see a change of spread only in the size of the scores.
    kinds = [
        (rows.y[:, None], _LEAF_SIZE_OF_Y),
        (np.column_stack([scores, np.abs(scores)]), _LEAF_SIZE_OF_LEVELS),
    ]

    def grown(task: tuple[tuple[Array, int], int]) -> QuantileForest:
        (responses, leaf_size), fold = task
        kept = folds != fold
        return QuantileForest.fit(
            rows.features[kept], responses[kept], rows.weight[kept], leaf_size, seed=fold
        )

    forests = list(workers.map(grown, list(product(kinds, numbers)), "stacking"))
    blend = replace(
        blank,
        of_y=forests[: len(numbers)],
        of_levels=forests[len(numbers) :],
        lower=np.nan_to_num(np.fmin.reduce(rows.features)),
        upper=np.nan_to_num(np.fmax.reduce(rows.features)),
    )
    parts = np.empty((3, *rows.own.shape))
    for index, fold in enumerate(numbers):
        held = folds == fold
        parts[:, held] = blend.parts(rows.own[held], rows.features[held], slice(index, index + 1))
    chances_of_bound = np.isin(parts, blend.bounds) @ _SHARES
    brier = (chances_of_bound - np.isin(rows.y, blend.bounds)) ** 2 @ rows.weight
    blend = replace(blend, at_bounds=int(brier.argmin()))
    blend = _with_best_weights(blend, parts, rows)
    return replace(blend, of_y=[], of_levels=[]) if blend.weights[0] == 1 else blend


def _with_best_weights(blend: Blend, parts: Array, rows: HeldOut) -> Blend:
    """The blend with the weights, in fifths, whose gain in CRPS has the highest lower limit."""
    shares = rows.weight / rows.weight.sum()

    def crps_of_rows(weights: Array) -> Array:
        mixed = blend.mixed(parts, weights[:, None, None], weights[0] < 1)
        errors = rows.y[:, None] - blend.rescaled(mixed, rows.ratios)
        return np.asarray(2 * (errors * (LEVELS - (errors < 0))) @ _SHARES)

    def mean_squared_error(weights: Array) -> float:
        return float(shares @ (rows.y - weights @ (parts @ _SHARES)) ** 2)

    def standard_error(gain: Array) -> float:
        """Of the mean gain, with the rows of each place as one cluster."""
        return float(np.linalg.norm(np.bincount(rows.places, shares * (gain - shares @ gain))))

    # The first candidate is the kriging alone.
    candidates = np.array([(5 - a - b, a, b) for a in range(6) for b in range(6 - a)]) / 5
    crps = np.array([crps_of_rows(weights) for weights in candidates])
    squares = np.array([mean_squared_error(weights) for weights in candidates])
    gains = crps[0] - crps
    lower_limits = gains @ shares - _LEAST_SCORE * np.array(list(map(standard_error, gains)))
    is_accurate = squares <= _MOST_SQUARED_ERROR * squares[0]
    best = int(np.argmax(np.where(is_accurate, lower_limits, -np.inf)))
    return replace(blend, weights=candidates[best], crps=tuple((crps[[0, best]] @ shares).tolist()))


def _scores_of(y: Array, values: Array) -> Array:
    """The normal score of y among each row's quantiles. Where those tie at y, it is drawn."""
    low = levels_below(values, y[:, None], is_strict=True)[:, 0]
    high = levels_below(values, y[:, None])[:, 0]
    levels = low + np.random.RandomState(0).random_sample(len(y)) * (high - low)
    # Rounded, or the last digits of a fit would decide between splits that are equally good.
    return np.asarray(ndtri(levels.clip(LEVELS[0], LEVELS[-1])).round(2))


def interpolated(values: Array, scores: Array) -> Array:
    """Each row's quantile function at some normal scores, from its values at ``SCORES``."""
    position = np.interp(scores, SCORES, np.arange(len(SCORES)))
    position = np.broadcast_to(position, (len(values), scores.shape[-1]))
    below = np.minimum(position.astype(np.intp), len(SCORES) - 2)
    low = np.take_along_axis(values, below, axis=1)
    high = np.take_along_axis(values, below + 1, axis=1)
    return np.asarray(low + (position - below) * (high - low))


def levels_below(values: Array, limits: Array, is_strict: bool = False) -> Array:
    """P(value ≤ limit), or P(value < limit), under each row's quantile function."""
    limits = np.broadcast_to(limits, (len(values), limits.shape[-1]))
    compare = np.less if is_strict else np.less_equal
    count = sum(compare(column[:, None], limits).astype(np.intp) for column in values.T)
    above = np.clip(count, 1, len(SCORES) - 1)
    low = np.take_along_axis(values, above - 1, axis=1)
    high = np.take_along_axis(values, above, axis=1)
    share = np.divide(limits - low, high - low, np.zeros(limits.shape), where=high > low)
    inside = ndtr(SCORES[above - 1] + share * (SCORES[1] - SCORES[0]))
    return np.where(count == 0, 0, np.where(count == len(SCORES), 1, inside))


def spread_ratios(values: Array, others: Array) -> Array:
    """The standard deviation under each row's quantile function, over that under another."""
    return np.asarray(
        (moments_of_quantiles(values)[1] + TINY) / (moments_of_quantiles(others)[1] + TINY)
    )


def moments_of_quantiles(values: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation under each row's quantile function."""
    mean = values @ _SHARES
    return mean, np.sqrt((values - mean[:, None]) ** 2 @ _SHARES)
