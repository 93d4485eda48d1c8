"""The pattern of the sparse factor, which outlasts changes of the parameters."""

from functools import partial

import numpy as np

from .._basis.bisquare import Basis
from .._linalg import (
    Cholesky,
    Dissection,
    PatternError,
    dissect,
    entries,
    factorise,
)
from .._utils.typing import Array, Matrix
from .._utils.workers import SERIAL, Workers


class Sparsity:
    """The pattern of K⁻¹ + S'WS, analysed once for all nearby values of b.

    It holds any row of data that mixes the basis at places within ``margin`` of one point. The mean
    over an area may reach farther, and then the pattern grows to hold that too.
    """

    def __init__(self, rows: Array, columns: Array, margin: float = 0.0) -> None:
        self.margin = margin
        self._links = rows[rows < columns], columns[rows < columns]  # of K⁻¹
        self._latest: tuple[Array, Dissection] | None = None

    def factorise(self, matrix: Matrix, basis: Basis, workers: Workers = SERIAL) -> Cholesky:
        """Factor K⁻¹ + S'WS."""
        try:
            return factorise(matrix, partial(self.dissection, basis), workers)
        except PatternError:
            rows, columns, _ = entries(matrix)
            links = rows[rows > columns], columns[rows > columns]
            return factorise(matrix, partial(self.dissection, basis, links), workers)

    def dissection(self, basis: Basis, *further: tuple[Array, Array]) -> Dissection:
        """Dissect a pattern that links every two functions that overlap, as prediction needs."""
        b = np.ceil((basis.b - 0.001) * 10) / 10 + 0.001  # just above round values of b
        latest = self._latest  # read once: threads may be trying other values of b
        if further or latest is None or not np.array_equal(latest[0], b):
            found = Basis(basis.knots, b).overlaps(self.margin)
            first, second = map(np.concatenate, zip(found[:2], self._links, *further, strict=True))
            latest = self._latest = b, dissect(found.centres, first, second, found.chords)
        return latest[1]
