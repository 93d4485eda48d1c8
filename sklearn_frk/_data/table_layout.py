"""The names and types that the columns of X had, before they became one matrix of floats."""

from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np

from .._utils.typing import Array
from .levels import level_codes

CATEGORY = "category"
ORDERED_CATEGORY = "ordered category"


@dataclass(frozen=True)
class Layout:
    """How to turn rows of floats back into a table like the user's."""

    names: list[str] | None  # None if the columns had none
    dtypes: list[str]  # as NumPy or pandas spells them
    labels: list[list[Any] | None]  # of each group that is not plain numbers, in the user's order

    def select(self, columns: Array) -> "Layout":
        names = self.names and [self.names[column] for column in columns]
        return Layout(names, [self.dtypes[i] for i in columns], [self.labels[i] for i in columns])

    def decoded(self, column: int, codes: Array) -> Array:
        """The labels of a group's codes. Those that are unseen or missing give NaN."""
        if not (labels := self.labels[column]):
            return codes
        known = level_codes(np.array(labels, dtype=object))
        order = known.argsort()
        found = order.take(known[order].searchsorted(codes), mode="clip")
        return np.array([*labels, np.nan], dtype=object)[np.where(known[found] == codes, found, -1)]

    def table(self, X: Array) -> Any:
        """A pandas frame if the columns had names, or else an array, in the original types."""
        if self.names is None or find_spec("pandas") is None:
            if any(self.labels):
                return np.column_stack(list(map(self.decoded, range(X.shape[1]), X.T)))
            return _cast(X, self.dtypes[0]) if len(set(self.dtypes)) == 1 else X
        import pandas

        def column(index: int) -> Any:
            values = pandas.Series(self.decoded(index, X[:, index]))
            dtype = self.dtypes[index]
            if (labels := self.labels[index]) is None:
                return _cast(values, dtype)
            if dtype in (CATEGORY, ORDERED_CATEGORY):
                return values.astype(pandas.CategoricalDtype(labels, dtype == ORDERED_CATEGORY))
            return values.astype(dtype) if dtype.startswith("str") else values

        return pandas.DataFrame({name: column(index) for index, name in enumerate(self.names)})


def _cast(values: Any, dtype: str) -> Any:
    """The values in that type, unless some would change, as interpolated integers would."""
    with suppress(TypeError, ValueError), np.errstate(all="ignore"):
        cast = values.astype(dtype)
        if np.array_equal(np.asarray(cast.astype(float)), np.asarray(values), equal_nan=True):
            return cast
    return values
