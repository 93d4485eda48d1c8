"""The choice of the Box–Cox transform, by leave-one-out scores on the scale of y."""

import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._data.observations import Observations
from ..._data.rows import Rows
from ..._likelihood.propagation import censored_sides
from ..._observation.censoring import tobit
from ..._observation.observation_models import BoxCox
from ..nearest_kriging import FEWEST_ROWS, NearestKriging, level_indicators
from ..sampling import sample_readings
from ..settings import Settings
from .axis_scales import observe_in_learnt_scales

_POWERS = (0.5, 0.25, 0.75, 0.0, 1.0)  # of those that tie, the first is taken
_GAPS = (0.5, 1.0, 2.0)  # below zero, in standard errors of a prediction
_LEVELS = (np.arange(30) + 0.5) / 30  # of the quantiles from which the CRPS is computed


class _Scores(NamedTuple):
    transform: BoxCox
    crps: float
    brier: float  # of the chance that a reading is not zero
    std: float


def with_best_power(data: Observations, settings: Settings) -> Observations:
    """The data under the Box–Cox transform with the best leave-one-out scores."""
    start = data.training.observation
    if not isinstance(start, BoxCox):
        return data
    training = replace(data.training, observation=_best_transform(start, data, settings.power))
    return observe_in_learnt_scales(training, settings)


def _best_transform(start: BoxCox, data: Observations, power: float | None) -> BoxCox:
    """Choose the gap below zero, and the power unless it is given."""
    total_weight = data.source.reduce(lambda sites, _: sites.weight.sum(), operator.add)
    start = replace(start, v_noise=data.totals.n_rows / float(total_weight))
    rows = sample_readings(data)
    is_small = len(rows) < FEWEST_ROWS + data.design.rank
    if is_small and power is None:
        power = start.power
    powers = _POWERS if power is None else [power]
    if rows.censoring is not None:
        return _by_censored_likelihood(start, data, rows, powers)
    if is_small:
        return replace(start, power=powers[0])
    y = rows.y
    levels = level_indicators(data.design.columns, rows)
    regressors = np.hstack([levels, data.design.regressors(rows)])
    all_rows = NearestKriging.of(data.design.columns.points(rows), np.ones(len(rows)))

    # All the powers get one nugget, since a change among its few values would outweigh theirs.
    kriging = all_rows.fitted_to(regressors, start(y))

    def judged(transform: BoxCox) -> _Scores:
        z = transform(y)
        errors, std = kriging.left_out(regressors, z)
        quantiles = transform.inverse(z - errors + std * ndtri(_LEVELS))
        brier = np.mean((np.mean(quantiles > 0, axis=1, keepdims=True) - (y > 0)) ** 2)
        crps = 2 * np.mean((y - quantiles) * (_LEVELS - (y < quantiles)))
        return _Scores(transform, float(crps), float(brier), float(np.median(std)))

    def at_its_best_gap(power: float) -> _Scores:
        plain = judged(replace(start, power=power))
        if not np.any(y == 0):
            return plain
        with_gaps = (replace(plain.transform, gap=gap * plain.std) for gap in _GAPS)
        return min(map(judged, with_gaps), key=operator.attrgetter("brier"))

    candidates = map(at_its_best_gap, powers)
    return min(candidates, key=operator.attrgetter("crps")).transform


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
