"""The folds of a learner as format 3 saved them."""

from dataclasses import dataclass

import numpy as np

from .._data.rows import row_identities
from .._utils.typing import Array


@dataclass(frozen=True)
class HashedFolds:
    """The folds of models that were saved in format 3, which know only the exact places."""

    columns: Array
    place_hashes: Array  # in rising order
    folds: Array

    def shares(self, X: Array) -> Array:
        """At a training place, all goes to the member that lacked it; elsewhere they are equal."""
        own = row_identities(X[:, self.columns])
        count = self.folds.max() + 1
        found = self.place_hashes.searchsorted(own).clip(max=len(self.place_hashes) - 1)
        is_known = self.place_hashes[found] == own
        return np.asarray(np.where(is_known[:, None], np.eye(count)[self.folds[found]], 1 / count))
