"""A regressor whose cross-fitted prediction is one more covariate."""

from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np

from .._model.observation.families import FAMILIES
from .._utils.typing import Array
from .rows import row_identities

_SHRINKING = 0.1  # towards the mean rate, which keeps the link of a predicted rate finite


@dataclass(frozen=True)
class Learner:
    """Copies of a regressor, of which each has been fitted without one fold of the places."""

    members: list[Any]
    inputs: Array  # the columns of X that they read
    names: list[str] | None  # of those columns
    place_hashes: Array  # of the training places, in rising order
    folds: Array  # of each of those
    link: str | None = None  # the family whose rate they predict, unless y is additive
    centre: float = 0.0  # the mean of that rate

    def table(self, X: Array) -> Any:
        """Give the members' input, as a data frame if its columns have names."""
        if self.names is None or find_spec("pandas") is None:
            return X[:, self.inputs]
        import pandas

        return pandas.DataFrame(X[:, self.inputs], columns=self.names)

    def fold_of(self, coordinates: Array) -> Array:
        """Give the fold of each place, or −1 for a new one."""
        own = row_identities(coordinates)
        found = self.place_hashes.searchsorted(own).clip(max=len(self.place_hashes) - 1)
        return np.where(self.place_hashes[found] == own, self.folds[found], -1)

    def __call__(self, X: Array, coordinates: Array) -> Array:
        """Predict with all the members that have not seen a row's place."""
        folds, values = self.fold_of(coordinates), np.zeros(len(X))
        for fold, member in enumerate(self.members):
            if len(rows := np.flatnonzero((folds == fold) | (folds < 0))):
                values[rows] += np.ravel(member.predict(self.table(X[rows])))
        values[folds < 0] /= len(self.members)
        if not np.isfinite(values).all():
            raise ValueError(
                "The regressor in `mean` predicts NaN or inf. Scale X, or use another."
            )
        if self.link is None:
            return values
        rates = values.clip(0, 1 if self.link == "binomial" else None)
        return FAMILIES[self.link].link(rates + _SHRINKING * (self.centre - rates))
