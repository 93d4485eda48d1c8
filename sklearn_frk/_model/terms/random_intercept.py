"""An effect for each level of a column that puts the rows into groups."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..._basis.bisquare import Basis
from ..._data.rows import Rows
from ..._data.sources import RowSource
from ..._data.surface import VarianceSurface
from ..._linalg import rows_from
from ..._solver.solution import Block
from ..._utils.typing import Array, Sharing, Sparse, Variances
from ..parameters import Parameter, Scales
from .autoregression import Autoregression
from .term import RowsAt, Term


@dataclass(frozen=True)
class RandomIntercept(Term):
    """An independent N(0, σ²) effect for each level of a grouping column."""

    column: int  # of X
    levels: Array  # its distinct values in the training rows, sorted

    @classmethod
    def of(cls, rows: RowSource, column: int) -> "RandomIntercept":
        return cls(column, rows.reduce(lambda chunk: np.unique(chunk.X[:, column]), np.union1d))

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def name(self) -> str:
        return f"group {self.column}"

    def matrix(self, rows: Rows) -> Sparse:
        """The indicators of the rows' levels. A level that no training row had has none."""
        values = rows.X[:, [self.column]]
        found = self.levels.searchsorted(values).clip(max=len(self) - 1).astype(np.int32)
        return rows_from(found, (self.levels[found] == values).astype(float), len(self))

    def parameters(self, scales: Scales) -> list[Parameter]:
        return [Parameter.variance(self.name, scales.near / 2, scales.variance, scales.floor / 10)]

    def block(self, values: Mapping[str, float], local_variance: VarianceSurface | None) -> Block:
        return Autoregression(np.full(len(self) - 1, np.inf), self.name, values)

    def unrepresented(self, basis: Basis, values: Mapping[str, float], at: RowsAt) -> Variances:
        """The variance of a new level's effect, which all the rows of that level share."""
        is_new = 1 - self.matrix(at.rows).sum(axis=1)
        return {Sharing((), column=self.column): values[f"{self.name}.variance"] * is_new}
