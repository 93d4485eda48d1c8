"""The transform under which neighbouring sites predict each other best, on the scale of y."""

from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._data.box_cox import BoxCox
from ..._data.observations import Observations
from .nearest import FEWEST_ROWS, NearestKriging

_POWERS = (0.5, 0.25, 0.75, 0.0, 1.0)  # of those that tie, the first is taken
_GAPS = (0.5, 1.0, 2.0)  # below zero, in standard errors of a prediction
_MOST_SITES = 4000
_LEVELS = (np.arange(30) + 0.5) / 30


class _Scores(NamedTuple):
    transform: BoxCox
    crps: float
    brier: float  # of the chance that a reading is not zero
    std: float


def best_transform(data: Observations, power: float | None) -> BoxCox:
    """Choose the gap below zero, and any power that is not given, by leave-one-out scores."""
    start, sites, p = data.design.columns.transform, data.runs(_MOST_SITES), data.design.rank
    assert start is not None
    if len(sites) < FEWEST_ROWS + p:
        return start if power is None else replace(start, power=power)
    y = start.inverse(sites.table[:, p:] + sites.table[:, :p] @ data.design.least_squares)
    y[y < 1e-20 * start.largest] = 0 if start.shift else 1e-20 * start.largest
    everyone = NearestKriging.of(sites.points, sites.weight)

    def judged(transform: BoxCox) -> _Scores:
        z = transform(y)
        errors, std = everyone.left_out(sites.table[:, :p], z)
        quantiles = transform.inverse(z - errors + std * ndtri(_LEVELS))
        brier = np.mean((np.mean(quantiles > 0, axis=1, keepdims=True) - (y > 0)) ** 2)
        crps = 2 * np.mean((y - quantiles) * (_LEVELS - (y < quantiles)))
        return _Scores(transform, float(crps), float(brier), float(np.median(std)))

    def at_its_best_gap(power: float) -> _Scores:
        plain = judged(replace(start, power=power))
        gaps = (replace(plain.transform, gap=gap * plain.std) for gap in _GAPS)
        return min(map(judged, gaps), key=attrgetter("brier")) if np.any(y == 0) else plain

    candidates = map(at_its_best_gap, _POWERS if power is None else [power])
    return min(candidates, key=attrgetter("crps")).transform
