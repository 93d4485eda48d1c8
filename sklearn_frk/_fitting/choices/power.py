"""Whether y gets a Box–Cox transform, and which, by leave-one-out scores on the scale of y."""

import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr, ndtri

from ..._data.observations import Observations
from ..._data.rows import Rows
from ..._likelihood.propagation import censored_sides
from ..._observation.censoring import tobit
from ..._observation.observation_models import BOX_COX, BoxCox
from ..._utils.typing import Array
from ..nearest_kriging import FEWEST_ROWS, NearestKriging, level_indicators, robust_std
from ..sampling import sample_readings
from ..settings import Settings
from .axis_scales import observe_in_learnt_scales

# A transform is used unasked if normal errors predict this share of negative readings, and so many
# that to see none would have a chance of under 1%.
_NEGATIVE_SHARE = 0.02
_FEWEST_NEGATIVE = 5
_LEAST_STD_SHARE = 1e-3  # of the plain standard deviation, where most errors are exactly zero
_OFFSET = 0.01  # of the mean, which is added before a low power if some readings are zero
_POWERS = (0.5, 0.25, 0.75, 0.0, 1.0)  # of those that tie, the first is taken
_GAPS = (0.5, 1.0, 2.0)  # below zero, in standard errors of a prediction
_LEVELS = (np.arange(30) + 0.5) / 30  # of the quantiles from which the CRPS is computed


class _Scores(NamedTuple):
    crps: float
    brier: float  # of the chance that a reading is not zero
    std: float


def with_best_power(data: Observations, settings: Settings) -> Observations:
    """The data under the best Box–Cox transform, if one is asked for or y is an amount."""
    if not (settings.family == BOX_COX or settings.may_transform):
        return data
    rows = sample_readings(data)
    if settings.may_transform and not _stops_at_zero(data, rows):
        return data
    transform = _best_transform(_square_root(data), data, rows, settings.power)
    return observe_in_learnt_scales(replace(data.training, observation=transform), settings)


def _stops_at_zero(data: Observations, rows: Rows) -> bool:
    """Whether normal errors would make clearly many readings negative, although none is.

    Each reading is kriged from its neighbours. Presence and absence are no amounts.
    """
    if len(rows) < FEWEST_ROWS or len(np.unique(rows.y)) < 3:
        return False
    regressors = _regressors(data, rows)
    kriging = NearestKriging.of(data.design.columns.points(rows), np.ones(len(rows)))
    errors, std = kriging.fitted_to(regressors, rows.y).left_out(regressors, rows.y)
    robust_std_of_rows = std * max(robust_std(errors / std), _LEAST_STD_SHARE) + 1e-300
    chances = ndtr((errors - rows.y) / robust_std_of_rows)
    return bool(chances.sum() > max(_NEGATIVE_SHARE * len(rows), _FEWEST_NEGATIVE))


def _regressors(data: Observations, rows: Rows) -> Array:
    """The levels and the regressors, or none if the rows are too few to fit them."""
    levels = level_indicators(data.design.columns, rows)
    regressors = np.hstack([levels, data.design.regressors(rows)])
    return regressors if len(rows) >= FEWEST_ROWS + data.design.rank else regressors[:, :0]


def _square_root(data: Observations) -> BoxCox:
    """The transform from which the choice of the power starts."""
    source = data.training.source
    n_zeros, total, weight = source.reduce(_sums, operator.add)
    largest = source.reduce(_largest, max) or 1.0
    mean = float(total / weight) if total else 1.0
    total_weight = data.source.reduce(lambda sites, _: sites.weight.sum(), operator.add)
    v_noise = data.totals.n_rows / float(total_weight)
    return BoxCox(0.5, _OFFSET * mean if n_zeros else 0.0, largest, v_noise=v_noise)


def _largest(rows: Rows) -> float:
    return float(rows.y.max(initial=0))


def _sums(rows: Rows) -> Array:
    y = rows.y[:, 0]
    return np.array([np.sum(y == 0), rows.weight @ y, rows.weight.sum()])


def _best_transform(start: BoxCox, data: Observations, rows: Rows, power: float | None) -> BoxCox:
    """Choose the gap below zero, and the power unless it is given."""
    is_small = len(rows) < FEWEST_ROWS
    if is_small and power is None:
        power = start.power
    powers = _POWERS if power is None else [power]
    if rows.censoring is not None:
        return _by_censored_likelihood(start, data, rows, powers)
    if is_small:
        return replace(start, power=powers[0])
    # Zeros are told from amounts by their nearest neighbours, but a power must serve the whole map.
    candidates = [replace(start, power=power) for power in powers]
    if np.any(rows.y == 0):
        candidates = list(map(_Judge(data, rows, start).with_best_gap, candidates))
    if len(candidates) == 1:
        return candidates[0]
    judge = _Judge(data, _spaced_as_a_map(data, rows), start)
    return min(candidates, key=lambda transform: judge.scores(transform).crps)


class _Judge:
    """Leave-one-out scores of transforms, on the scale of y."""

    def __init__(self, data: Observations, rows: Rows, start: BoxCox) -> None:
        self._y = rows.y
        self._regressors = _regressors(data, rows)
        kriging = NearestKriging.of(data.design.columns.points(rows), np.ones(len(rows)))
        # All the powers get one nugget, since a change among its few values would outweigh theirs.
        self._kriging = kriging.fitted_to(self._regressors, start(rows.y))

    def scores(self, transform: BoxCox) -> _Scores:
        y = self._y
        z = transform(y)
        errors, std = self._kriging.left_out(self._regressors, z)
        quantiles = transform.inverse(z - errors + std * ndtri(_LEVELS))
        brier = np.mean((np.mean(quantiles > 0, axis=1, keepdims=True) - (y > 0)) ** 2)
        crps = 2 * np.mean((y - quantiles) * (_LEVELS - (y < quantiles)))
        return _Scores(float(crps), float(brier), float(np.median(std)))

    def with_best_gap(self, transform: BoxCox) -> BoxCox:
        std = self.scores(transform).std
        with_gaps = (replace(transform, gap=gap * std) for gap in _GAPS)
        return min(with_gaps, key=lambda own: self.scores(own).brier)


def _spaced_as_a_map(data: Observations, rows: Rows) -> Rows:
    """Rows at least half as far apart as a map's nodes are from the data, if those are enough.

    Within a cluster, every power predicts about as well.
    """
    distance = data.footprint.usual_distance / 2 + 1e-9 * data.footprint.diameter
    points = data.design.columns.points(rows)
    shuffled = np.random.RandomState(0).permutation(len(rows))
    cells = (points - points.min(axis=0)) // distance
    chosen = shuffled[np.sort(np.unique(cells[shuffled], axis=0, return_index=True)[1])]
    _, later = KDTree(points[chosen]).query_pairs(distance, output_type="ndarray").T
    kept = np.sort(np.delete(chosen, later))
    return rows.take(kept) if len(kept) >= FEWEST_ROWS else rows


def _by_censored_likelihood(
    start: BoxCox, data: Observations, rows: Rows, powers: Sequence[float]
) -> BoxCox:
    """The transform under which a censored regression, without a field, is likeliest."""
    regressors = np.hstack([np.ones((len(rows), 1)), data.design.regressors(rows)])
    y = rows.y[:, 0]
    sides = censored_sides(rows, start)

    def likelihood(transform: BoxCox) -> float:
        _, log_likelihood = tobit(regressors, transform(y), sides)
        log_jacobian = float(transform.log_slope(y[sides == 0]).sum())
        return log_likelihood + log_jacobian

    best = max((replace(start, power=power) for power in powers), key=likelihood)
    is_above = sides[sides != 0] > 0
    if not is_above.any():
        return best
    # The inverse is linear beyond the largest reading, which is hidden above a limit.
    censored, _ = tobit(regressors, best(y), sides)
    tops = censored.outer_quantile(1 / (1 + is_above.sum()))
    unbounded = replace(best, largest=1e6 * best.largest)
    largest = unbounded.inverse(np.median(tops[is_above]))
    return replace(best, largest=max(best.largest, float(largest)))
