"""Quantile regression forests (Meinshausen, 2006), grown fold by fold."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.ensemble import RandomForestRegressor

from .._utils.typing import Array

_N_TREES, _N_KEPT = 20, 10  # in each fold's forest, and of the values in each leaf


@dataclass(frozen=True)
class QuantileForest:
    """A forest, with a systematic sample of the training values in each of its leaves."""

    forest: Any
    leaf_values: list[Array]  # for each tree, a row for each node

    @classmethod
    def fit(
        cls, features: Array, values: Array, weight: Array, leaf_size: int, seed: int
    ) -> "QuantileForest":
        """Each tree is grown on half of the rows, and its leaves are filled with them all."""
        options = {
            "max_features": 0.5,
            "max_samples": max(len(values) // 2, 1),
            "random_state": seed,
        }
        forest = RandomForestRegressor(_N_TREES, min_samples_leaf=leaf_size // 2, **options)
        forest.fit(features, values, weight if np.ptp(weight) else None)
        rising, leaf_values = values.argsort(kind="stable"), []
        for number, leaves in enumerate(forest.apply(features[rising]).T):
            order = rising[leaves.argsort(kind="stable")]
            totals = np.bincount(leaves, weight[rising], forest[number].tree_.node_count)
            shares = (np.arange(_N_KEPT) + (number + 0.5) / _N_TREES) / _N_KEPT
            wanted = np.cumsum(totals)[:, None] - totals[:, None] * shares
            found = np.cumsum(weight[order]).searchsorted(wanted)
            leaf_values.append(values[order.take(found, mode="clip")])
        return cls(forest, leaf_values)

    def draws(self, features: Array) -> Array:
        """For each row, values that stand for its conditional distribution."""
        leaves = self.forest.apply(features).T
        return np.hstack([own[leaf] for own, leaf in zip(self.leaf_values, leaves, strict=True)])


def quantiles(forests: list[QuantileForest], features: Array, levels: Array) -> Array:
    """The quantiles of the forests' pooled values, at each row."""
    draws = np.sort(np.hstack([forest.draws(features) for forest in forests]), axis=1)
    return draws[:, (levels * draws.shape[1]).astype(np.intp)]
