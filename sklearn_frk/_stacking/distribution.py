"""The distribution of a new reading under a stacked model."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from .._kriging.distributions import at_weights
from .._observation.distributions import Distribution
from .._utils.memory import require_room_for_quantiles
from .._utils.typing import Array
from .blend import LEVELS, Blend, interpolated, levels_below, moments_of_quantiles, spread_ratios


def features_of(own: Array, X: Array) -> Array:
    """The forests' inputs: the kriging's mean, median and log spread, and all of X."""
    low, median, high = interpolated(own, np.array([-1.0, 0, 2])).T
    mean, _ = moments_of_quantiles(own)
    spread = np.log(np.maximum(high - low, 1e-30))
    return np.column_stack([mean, median, spread, X])


class StackedReadings(Distribution):
    """The blended distribution of a new reading at each row."""

    field_shape = ()

    def __init__(self, kriging: Any, blend: Blend, X: Array, novelty: Array, most: Any) -> None:
        """``most`` is the greatest value that each row can have."""
        self._kriging = kriging
        self._blend = blend
        self._X = X
        self._novelty = novelty
        self._most = most
        self.wanted = kriging.wanted
        self._own = kriging.readings()
        # Whether the stack leaves the kriging's distribution exactly as it is.
        self._is_own = blend.weights[0] == 1 and not np.isfinite(blend.bounds).any()

    def __len__(self) -> int:
        return len(self._X)

    def readings(self) -> Distribution:
        return self._own if self._is_own else self

    def mean(self) -> Array:
        return self.moments()[0] if self._blend.weights[0] < 1 else np.asarray(self._kriging.mean())

    def moments(self) -> tuple[Array, Array]:
        """The mean and the deviation. The mean is the kriging's, plus the forests' change to it."""
        change, values = self._tables
        _, std = moments_of_quantiles(values)
        mean = self._kriging.mean()
        if self._blend.weights[0] < 1:
            mean = np.clip(mean + change, *self._blend.bounds)
        return mean, getattr(self._own, "std", std) if self._is_own else std

    def reading_moments(self) -> tuple[Array, Array]:
        return self.moments()

    def quantile(self, levels: Array) -> Array:
        if self._blend.weights[0] == 1:
            return np.asarray(np.clip(self._own.quantile(levels), *self._blend.bounds))
        values = interpolated(self._tables[1], ndtri(levels))
        return np.floor(values) if self._blend.is_whole else values

    def cdf(self, limits: Array) -> Array:
        if self._blend.weights[0] == 1:
            low, high = self._blend.bounds
            return np.where(limits < low, 0, np.where(limits >= high, 1, self._own.cdf(limits)))
        if self._blend.is_whole:
            return levels_below(self._tables[1], np.floor(limits) + 1, is_strict=True)
        return levels_below(self._tables[1], limits)

    def log_density(self, y: Array) -> Array:
        raise TypeError("A stacked model has quantiles, but no density. Use crps_scorer.")

    @cached_property
    def _tables(self) -> tuple[Array, Array]:
        """The forests' change to the mean, and the blend's quantiles at ``LEVELS``."""
        require_room_for_quantiles(len(self), 4 * len(LEVELS))
        blend = self._blend
        own = self._own.quantile(LEVELS)
        usual = own
        if blend.usual_weight is not None:
            usual = at_weights(self._kriging, blend.usual_weight).readings().quantile(LEVELS)
        values = blend.quantiles(usual, features_of(usual, self._X), self._novelty)
        values = np.minimum(values, np.reshape(self._most, (-1, 1)))
        change = moments_of_quantiles(values)[0] - moments_of_quantiles(usual)[0]
        return change, blend.rescaled(values, spread_ratios(own, usual))
