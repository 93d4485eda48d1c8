"""The names and types that the columns of X had, before they became one matrix of floats."""

from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np

from .._utils.typing import Array


@dataclass(frozen=True)
class Layout:
    """How to turn rows of floats back into a table like the user's."""

    names: list[str] | None  # None if the columns had none
    dtypes: list[str]  # as NumPy or pandas spells them

    def select(self, columns: Array) -> "Layout":
        names = self.names and [self.names[column] for column in columns]
        return Layout(names, [self.dtypes[column] for column in columns])

    def table(self, X: Array) -> Any:
        """A pandas frame if the columns had names, or else an array, in the original types."""
        if self.names is None or find_spec("pandas") is None:
            return _cast(X, self.dtypes[0]) if len(set(self.dtypes)) == 1 else X
        import pandas

        columns = map(_cast, map(pandas.Series, X.T), self.dtypes)
        return pandas.DataFrame(dict(zip(self.names, columns, strict=True)))


def _cast(values: Any, dtype: str) -> Any:
    """The values in that type, unless some would change, as interpolated integers would."""
    with suppress(TypeError, ValueError), np.errstate(all="ignore"):
        cast = values.astype(dtype)
        if np.array_equal(np.asarray(cast.astype(float)), np.asarray(values), equal_nan=True):
            return cast
    return values
