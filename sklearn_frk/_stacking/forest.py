"""Quantile regression forests (Meinshausen, 2006), grown fold by fold."""

from dataclasses import dataclass

import numpy as np
from sklearn.ensemble import RandomForestRegressor

from .._utils.typing import Array

_N_TREES = 20  # in each fold's forest
_N_KEPT = 10  # of the values in each leaf
_HUGE = 1e30  # finite in single precision


@dataclass(frozen=True)
class QuantileForest:
    """A forest, with a systematic sample of the training values in each of its leaves.

    The trees are kept as arrays, which any later scikit-learn can load. The nodes of all the trees
    are numbered together.
    """

    roots: Array
    children: Array  # the left and the right one of each node; −1 at a leaf
    features: Array  # that each node splits
    thresholds: Array  # up to which a row goes left
    leaf_values: Array  # a row for each node

    @classmethod
    def fit(
        cls, features: Array, responses: Array, weight: Array, leaf_size: int, seed: int
    ) -> "QuantileForest":
        """Each tree is grown on half of the rows, and its leaves are filled with them all.

        The splits separate the means of all the ``responses``. The leaves hold the first one.
        """
        values = responses[:, 0]
        features = _without_gaps(features)
        forest = RandomForestRegressor(
            _N_TREES,
            min_samples_leaf=leaf_size // 2,
            max_features=0.5,
            max_samples=max(len(values) // 2, 1),
            random_state=seed,
        )
        responses = responses if responses.shape[1] > 1 else values
        forest.fit(features, responses, weight if np.ptp(weight) else None)
        rising = values.argsort(kind="stable")
        leaf_values = []
        for number, leaves in enumerate(forest.apply(features[rising]).T):
            # Evenly spaced weighted quantiles of each leaf, which each tree offsets differently.
            order = rising[leaves.argsort(kind="stable")]
            totals = np.bincount(leaves, weight[rising], forest[number].tree_.node_count)
            shares = (np.arange(_N_KEPT) + (number + 0.5) / _N_TREES) / _N_KEPT
            wanted = np.cumsum(totals)[:, None] - totals[:, None] * shares
            found = np.cumsum(weight[order]).searchsorted(wanted)
            leaf_values.append(values[order.take(found, mode="clip")])
        trees = [member.tree_ for member in forest]
        roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
        children = [np.column_stack([tree.children_left, tree.children_right]) for tree in trees]
        children = [
            np.where(own < 0, -1, own + root) for own, root in zip(children, roots, strict=True)
        ]
        return cls(
            roots=roots,
            children=np.concatenate(children),
            features=np.concatenate([tree.feature for tree in trees]),
            thresholds=np.concatenate([tree.threshold for tree in trees]),
            leaf_values=np.concatenate(leaf_values),
        )

    def draws(self, features: Array) -> Array:
        """The values in each row's leaves, which are a sample of its conditional distribution."""
        features = _without_gaps(features)
        nodes = np.tile(self.roots, len(features))
        moving = np.flatnonzero(self.children[nodes, 0] >= 0)  # those not yet at a leaf
        while len(moving):
            at = nodes[moving]
            goes_right = features[moving // _N_TREES, self.features[at]] > self.thresholds[at]
            nodes[moving] = self.children[at, np.where(goes_right, 1, 0)]
            moving = moving[self.children[nodes[moving], 0] >= 0]
        return np.asarray(self.leaf_values[nodes].reshape(len(features), -1))


def _without_gaps(features: Array) -> Array:
    """Features in the forests' single precision, with a missing value below all others."""
    return np.nan_to_num(features, nan=-_HUGE).clip(-_HUGE, _HUGE).astype(np.float32)


def quantiles(forests: list[QuantileForest], features: Array, levels: Array) -> Array:
    """The quantiles of the forests' pooled values, at each row."""
    draws = np.sort(np.hstack([forest.draws(features) for forest in forests]), axis=1)
    return draws[:, (levels * draws.shape[1]).astype(np.intp)]
