"""The cross-fitted regressor whose prediction is one more covariate."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .._observation.families import FAMILIES
from .._observation.observation_models import BoxCox
from .._utils.typing import Array
from .table_layout import Layout

_SHRINKING = 0.1  # towards the mean rate, which keeps the link of a predicted rate finite


class MemberShares(Protocol):
    """The rule that says which members predict a row."""

    def shares(self, X: Array) -> Array:
        """The weight of each member at each row. A row's weights sum to 1."""


@dataclass(frozen=True)
class Learner:
    """Copies of a regressor, of which each has been fitted without one fold of the rows."""

    members: list[Any]
    inputs: Array  # the columns of X that the members read
    layout: Layout  # of those columns
    folds: MemberShares | None  # None if the one member was fitted beforehand
    link: str | None = None  # the family whose rate is predicted; None if y has normal errors
    centre: float = 0.0  # the mean of that rate
    transform: BoxCox | None = None  # of the prediction, if a member predicts y and not its power
    offset: float = 0.0  # that was added to the members' target

    def table(self, X: Array) -> Any:
        """The members' input at some rows."""
        return self.layout.table(X[:, self.inputs])

    def __call__(self, X: Array) -> Array:
        """The members' weighted mean prediction, on the scale of the linear predictor."""
        shares = np.ones((len(X), 1)) if self.folds is None else self.folds.shares(X)
        values = np.zeros(len(X))
        for member, share in zip(self.members, shares.T, strict=True):
            rows = np.flatnonzero(share)
            if len(rows):
                values[rows] += share[rows] * np.ravel(member.predict(self.table(X[rows])))
        if not np.isfinite(values).all():
            raise ValueError(
                "The regressor in `mean` predicts NaN or inf. Scale X, or use another."
            )
        if self.link is None and self.transform is None:
            return values - self.offset
        rates = values.clip(0, 1 if self.link == "binomial" else None)
        rates += _SHRINKING * (self.centre - rates)
        return self.transform(rates) if self.transform else FAMILIES[str(self.link)].link(rates)
